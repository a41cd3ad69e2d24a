"""Results with the columns `part` and `variable`, put together from plain results."""

import polars as pl

import polars_npq as npq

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
    """Return the shape of a decomposition, in which 70% of every gap is explained."""
    shares = dict(zip(PARTS, [1, 0.7, 0.3], strict=True))
    results = {
        part: df.npq.compare(report(npq.of(share * pl.col(y))), sample, **arguments)
        for part, share in shares.items()
    }
    return stacked(results, "part", 1)


def of_variables(results):
    """Return the shape of a result for several variables, from the result of each."""
    return stacked(results, "variable", 0)
