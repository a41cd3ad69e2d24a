"""Nonparametric, distribution-level statistics for polars.

Importing the package registers the namespace `npq` on Expr, DataFrame and LazyFrame.
"""

from polars_npq import datasets, plot, rr
from polars_npq._base.errors import NpqWarning
from polars_npq._engine.spec.survey import Survey
from polars_npq._namespaces import expr, frame, partitioned
from polars_npq._tabulation.api import table
from polars_npq._topics.estimates.api import compare, estimate
from polars_npq._topics.estimates.language.statistic import Statistic
from polars_npq._topics.estimates.language.variables import Variable, imputed, of
from polars_npq._topics.randomized_response.planning import rr_sample_size
from polars_npq._topics.sequential.live import SequentialQuantile

__version__ = "0.1.0"

__all__ = [
    "NpqWarning",
    "SequentialQuantile",
    "Statistic",
    "Survey",
    "Variable",
    "__version__",
    "compare",
    "datasets",
    "estimate",
    "expr",
    "frame",
    "imputed",
    "of",
    "partitioned",
    "plot",
    "rr",
    "rr_sample_size",
    "table",
]
