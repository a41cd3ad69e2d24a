"""Small data sets for trying the methods."""

from polars_npq.datasets._engel import engel
from polars_npq.datasets._simulated import simulated_survey

__all__ = ["engel", "simulated_survey"]
