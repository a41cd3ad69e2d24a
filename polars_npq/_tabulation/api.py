"""`npq.table`: from a result to the table that is printed."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import polars as pl

from polars_npq._tabulation.cells import DASH, cells
from polars_npq._tabulation.grid import Grid, Side, laid_out
from polars_npq._tabulation.headings import as_text, unique_names
from polars_npq._tabulation.pvalues import pvalue_columns
from polars_npq._tabulation.reading import Reading, read_result
from polars_npq._tabulation.rounding import rounded


def table(
    result: pl.DataFrame | pl.LazyFrame,
    *,
    on: str | Sequence[str] | None = None,
    cell: str | Mapping[str, str] | None = None,
    withhold: pl.Expr | str | None = None,
    tests: pl.DataFrame | pl.LazyFrame | None = None,
) -> pl.DataFrame:
    """Lay out a result for print, as a DataFrame of text.

    Each row of the result becomes a cell. Margins read "All", a null key "missing", and
    a null number is a dash. Groups with no rows are left out. If the result has the
    column `warning`, of `details="all"`, a cell that has one is marked "†".

    The frame's `style` gives a Great Tables object, for HTML and LaTeX, and its
    `write_excel` a workbook.

    Parameters
    ----------
    result
        A result of `estimate`, `compare`, `quantile_interval`, `fractile_quantiles`,
        `fractile_means` or `fractile_coverage`. A LazyFrame is collected. Its keys are
        the columns before its first number, such as the `by` keys, `sample`,
        `statistic`, `level`, `fractile` and `p`.
    on
        The keys that go across, as in `pivot`. The others go down, in the result's order.
    cell
        A format of the result's fields, such as "{estimate:.1%} ({se:.1%})", or a dict
        of formats by statistic. The default is the estimate with its limits. A number
        with no format of its own, as in "{estimate} ({se})", is rounded alike within a
        statistic, to two digits of its typical margin of error.
    withhold
        A condition on the result's columns, such as `pl.col("n") < 30`. Where it is
        true, the cell reads "withheld". Where it is null, the cell is shown.
    tests
        A result of `equality_test`. Its p-values make a last column, each in the first
        row of its statistic.

    See Also
    --------
    plot.estimates : The same result as a chart.

    Examples
    --------
    >>> people = npq.datasets.simulated_survey(2000)
    >>> report = {"income": npq.of("income").median(), "age": npq.of("age").mean()}
    >>> result = people.npq.estimate(report, weights="weight", by="arm", margins=True)
    >>> npq.table(result, on="statistic")
    shape: (3, 3)
    ┌─────┬───────────────────────────┬─────────────────────┐
    │ arm ┆ income                    ┆ age                 │
    │ --- ┆ ---                       ┆ ---                 │
    │ str ┆ str                       ┆ str                 │
    ╞═════╪═══════════════════════════╪═════════════════════╡
    │ A   ┆ 35,000 (35,000 to 38,800) ┆ 51.8 (50.5 to 53.2) │
    │ B   ┆ 35,000 (32,500 to 36,000) ┆ 52.3 (51.0 to 53.6) │
    │ All ┆ 35,000 (35,000 to 36,600) ┆ 52.1 (51.1 to 53.0) │
    └─────┴───────────────────────────┴─────────────────────┘
    """
    reading = read_result(result)
    grid = Grid(reading, _names(on))
    texts = cells(reading, cell, withhold).gather(grid.shown)
    height = len(grid.down.first)
    body = laid_out(texts, grid.down.places, grid.across.places, height, DASH)
    headers = _headers(grid.across, reading.estimate)
    if not body and not grid.across.headings:
        body, headers = [texts], [reading.estimate]

    columns = grid.down.labels()
    if {h.name for h in grid.across.headings} <= {"p"}:
        columns = _with_ranges(columns, reading, grid.down)
    columns += [column.alias(name) for column, name in zip(body, headers, strict=True)]
    if tests is not None:
        columns += pvalue_columns(tests, reading, grid)
    names = unique_names([column.name for column in columns])
    return pl.DataFrame(dict(zip(names, columns, strict=True)))


def _names(on: str | Sequence[str] | None) -> list[str]:
    if on is None or isinstance(on, str):
        return [] if on is None else [on]
    if not isinstance(on, Sequence) or not all(isinstance(name, str) for name in on):
        raise TypeError(f"on must be the name of a key, or a list of them; got {on!r}")
    return list(on)


def _headers(across: Side, unnamed: str) -> list[str]:
    """Join the labels of the keys that go across. A single statistic has no point."""
    labels = [column.to_list() for column in across.labels()]
    return [
        ", ".join(key[j] for key in labels if key[j]) or unnamed
        for j in range(len(across.first))
    ]


def _with_ranges(
    labels: list[pl.Series], result: Reading, down: Side
) -> list[pl.Series]:
    """Put the range of each covariate after the number of a fractile group."""
    names, frame = [column.name for column in labels], result.frame
    if "fractile" not in names or not {"x_min", "x_max"} <= set(frame.columns) - set(
        names
    ):
        return labels
    low, high = frame["x_min"].gather(down.first), frame["x_max"].gather(down.first)
    if low.dtype == pl.Struct:
        ends = zip(low.struct.unnest(), high.struct.unnest(), strict=True)
        ranges = [_range(least, greatest).alias(least.name) for least, greatest in ends]
    else:
        ranges = [_range(low, high).alias("range")]
    place = names.index("fractile") + 1
    return labels[:place] + ranges + labels[place:]


def _range(low: pl.Series, high: pl.Series) -> pl.Series:
    if low.dtype.is_float():
        low, high = rounded([low, high], pl.zeros(len(low), pl.UInt32, eager=True))
    low, high = as_text(low), as_text(high)
    return low.zip_with(low == high, low + " to " + high).fill_null(DASH)
