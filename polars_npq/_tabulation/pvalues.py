"""The p-values of a table's statistics, from a result of `equality_test`."""

from __future__ import annotations

import polars as pl

from polars_npq._tabulation.cells import DASH, check_statistics
from polars_npq._tabulation.grid import Grid, laid_out
from polars_npq._tabulation.headings import as_text, first_rows
from polars_npq._tabulation.reading import (
    Frame,
    KeyColumn,
    Reading,
    collected,
    key_columns,
)

_NAME = "p-value"
_LEAST = 0.001


def pvalue_columns(tests: Frame, result: Reading, grid: Grid) -> list[pl.Series]:
    """Return the named columns of p-values. Each stands in its test's first row.

    There is one column, unless some of the tests' keys go across.
    """
    frame = collected(tests, "tests")
    keys = _keys(frame, result, grid)
    test_of = _matched(keys, result).gather(grid.shown)
    cells = pl.DataFrame(
        {
            "test": test_of,
            "row": grid.down.places,
            "column": grid.across.places,
            "source": grid.shown,
        }
    )
    corners = (
        cells.drop_nulls("test").sort("row", "column").unique("test", keep="first")
    )
    corners = corners.sort("column")
    names = [key.name for key in keys]
    across = [h for h in grid.across.headings if h.name in names]
    codes = [h.codes.gather(corners["source"]) for h in across]
    alike = first_rows(codes, corners.height)
    texts = _written(frame["pvalue"].gather(corners["test"]))
    columns = laid_out(
        texts, corners["row"], alike.rank("dense") - 1, len(grid.down.first), ""
    )
    sources = corners["source"].gather(alike.unique().sort())
    return [
        column.alias(", ".join([*(h.labels[source] for h in across), _NAME]))
        for column, source in zip(columns, sources, strict=True)
    ]


def _keys(tests: pl.DataFrame, result: Reading, grid: Grid) -> list[KeyColumn]:
    """Return the keys of the tests, with `statistic`, if they suit the result."""
    names = tests.columns
    if "pvalue" not in names or tests.schema.get("statistic") != pl.String:
        raise ValueError(
            f"tests must be a table from equality_test; got one with the columns {names}"
        )
    check_statistics("tests", tests["statistic"].unique().sort().to_list(), result)
    keys = key_columns(tests.get_columns()[: names.index("statistic") + 1])
    tested = [key.name for key in keys]
    known = [key.name for key in result.groups + result.statistics]
    for name in tested:
        if name not in known:
            raise ValueError(
                f"tests has the key {name!r}, which the result lacks; it has {known}"
            )
    # One key is that of the samples. A further one that goes down would put a test of
    # all its groups beside the first of them.
    others = [name for name in known if name not in tested]
    down = [h.name for h in grid.down.headings if h.name in others]
    if down and len(others) > 1:
        raise ValueError(
            "tests must have every key of the result but that of its samples; it lacks "
            f"{others}, so pass the others to equality_test as by="
        )
    if _comparable(keys).is_duplicated().any():
        raise ValueError(f"tests has several rows for one {' and '.join(tested)}")
    return keys


def _comparable(keys: list[KeyColumn]) -> pl.DataFrame:
    """Return keys as text, so that an Enum matches the same text from a file."""
    columns = {}
    for i, key in enumerate(keys):
        columns[f"text{i}"] = as_text(key.values)
        columns[f"pooled{i}"] = key.pooled
    return pl.DataFrame(columns)


def _matched(keys: list[KeyColumn], result: Reading) -> pl.Series:
    """Return the test of each row of the result, or null."""
    by_name = {key.name: key for key in result.groups + result.statistics}
    rows = _comparable([by_name[key.name] for key in keys])
    tests = _comparable(keys).with_row_index("test")
    return rows.join(
        tests, on=rows.columns, how="left", nulls_equal=True, maintain_order="left"
    )["test"]


def _written(pvalues: pl.Series) -> pl.Series:
    texts = [
        DASH if p is None else f"<{_LEAST}" if p < _LEAST else f"{p:.3f}"
        for p in pvalues.cast(pl.Float64).fill_nan(None).to_list()
    ]
    return pl.Series(texts, dtype=pl.String)
