"""Results with the columns `part` and `variable`."""

import polars as pl

import polars_npq as npq
from tests.forms import quietly

PARTS = ["total", "explained", "unexplained"]


def stacked(results, column, offset):
    """Stack results by label, with the labels in a `column` near `statistic`."""
    first = next(iter(results.values()))
    place = first.columns.index("statistic") + offset
    return pl.concat(
        result.clone().insert_column(place, pl.lit(label).alias(column))
        for label, result in results.items()
    )


def decomposed(df, report, y, sample, **arguments):
    """Return the decomposition of some gaps, by the column `answer`."""
    with quietly():
        return df.npq.compare(
            report(npq.of(y)), sample, balance="answer", decompose=True, **arguments
        )


def of_variables(results):
    """Return the shape of a result for several variables, from the result of each."""
    return stacked(results, "variable", 0)
