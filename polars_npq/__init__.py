"""Nonparametric, distribution-level statistics for polars.

Importing the package registers the namespace `npq` on Expr, DataFrame and LazyFrame.
"""

from polars_npq import datasets, plot
from polars_npq._errors import NpqWarning
from polars_npq._namespaces import expr, frame, partitioned
from polars_npq._sequential.live import SequentialQuantile
from polars_npq._survey.api import Survey

__version__ = "0.1.0"

__all__ = [
    "NpqWarning",
    "SequentialQuantile",
    "Survey",
    "__version__",
    "datasets",
    "expr",
    "frame",
    "partitioned",
    "plot",
]
