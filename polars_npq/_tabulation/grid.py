"""Where each row of a result goes: in which row and column of the table."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from polars_npq._tabulation.headings import Heading, first_rows, heading, sorting_order
from polars_npq._tabulation.reading import POINTS, Reading

# Each combination of the keys that go down and across is a cell, even if it is empty.
_MOST_CELLS = 100_000_000


@dataclass(frozen=True)
class Side:
    """The rows of a table, or its columns.

    `places` has the place of each row of the result that is shown, and `first` has, for
    each place, the first row of the result that goes there.
    """

    headings: list[Heading]
    places: pl.Series
    first: pl.Series

    def labels(self) -> list[pl.Series]:
        return [h.labels.gather(self.first).alias(h.name) for h in self.headings]


class Grid:
    """The two sides of a table. `shown` lists the rows of the result that it has."""

    def __init__(self, result: Reading, on: Sequence[str]) -> None:
        groups = [heading(key) for key in result.groups]
        # A single statistic has no point, and that of one column no variable.
        measures = [
            heading(key, null="") if key.name in (*POINTS, "variable") else heading(key)
            for key in result.measures
        ]
        by_name = {h.name: h for h in groups + measures}
        _check_on(on, list(by_name))
        _check_distinct(result, groups + measures)
        self.shown = _rows_of_groups_with_data(result, groups)
        down = [h for h in by_name.values() if h.name not in on]
        across = [by_name[name] for name in on]

        # Labels stand in the order in which they appear. But the first group may lack
        # some, so keys that are sorted in the result are sorted in the table too.
        in_order = {h.name for h in groups} if _is_sorted(groups) else set()
        self.down = self._side(down, [h.codes for h in down if h.name in in_order])
        ranks = [
            h.codes if h.name in in_order else first_rows([h.codes], len(h.codes))
            for h in across
        ]
        self.across = self._side(across, ranks)

    def _side(self, headings: list[Heading], ranks: list[pl.Series]) -> Side:
        """Number the combinations of some keys, by `ranks` and then as they appear."""
        shown = self.shown
        alike = first_rows([h.codes.gather(shown) for h in headings], len(shown))
        first = alike.unique().sort()
        if ranks:
            rows = shown.gather(first)
            first = first.gather(sorting_order([rank.gather(rows) for rank in ranks]))
        place_of = pl.zeros(len(shown), pl.UInt32, eager=True)
        place_of.scatter(first, pl.int_range(len(first), dtype=pl.UInt32, eager=True))
        return Side(headings, place_of.gather(alike), shown.gather(first))


def laid_out(
    texts: pl.Series, rows: pl.Series, columns: pl.Series, height: int, empty: str
) -> list[pl.Series]:
    """Return columns of text, each of which has its `texts` in their `rows`."""
    width = columns.n_unique()
    if height * width > _MOST_CELLS:
        raise ValueError(
            f"the table would have {height:,} rows and {width:,} columns; name in on= "
            "only keys that have few values"
        )
    source = np.full((width, height), len(texts), dtype=np.uint32)
    source[columns.to_numpy(), rows.to_numpy()] = np.arange(len(texts))
    filled = texts.extend_constant(empty, 1).gather(source.ravel())
    return [filled.slice(j * height, height) for j in range(width)]


def _check_on(on: Sequence[str], keys: list[str]) -> None:
    for name in on:
        if name not in keys:
            raise ValueError(f"on must name keys of the result, {keys}; got {name!r}")
    if len(set(on)) < len(on):
        raise ValueError(f"on must name each key once; got {list(on)}")


def _check_distinct(result: Reading, headings: list[Heading]) -> None:
    """Refuse results that were stacked without a key: one would hide the other."""
    height = result.frame.height
    if first_rows([h.codes for h in headings], height).n_unique() < height:
        keys = " and ".join(h.name for h in headings) or "estimate"
        raise ValueError(
            f"result has several rows for one {keys}; put the columns that tell them "
            "apart in front"
        )


def _rows_of_groups_with_data(result: Reading, groups: list[Heading]) -> pl.Series:
    """An empty category has no rows either, but its group has, so it stays."""
    frame = result.frame
    if "n" not in frame.columns or not frame["n"].dtype.is_numeric():
        return pl.int_range(frame.height, dtype=pl.UInt32, eager=True)
    group = first_rows([h.codes for h in groups], frame.height)
    has_rows = pl.col("n").ne_missing(0).any().over(group)
    return (frame.select(has_rows).to_series() & ~_lacks_categories(result)).arg_true()


def _lacks_categories(result: Reading) -> pl.Series:
    """Mark the row that stands for a column without values, in a table of several."""
    if not {"variable", "level"} <= {key.name for key in result.measures}:
        return pl.repeat(False, result.frame.height, eager=True)
    level = pl.col("level")
    others_have_some = level.is_not_null().any().over("statistic")
    lacks = level.is_null() & pl.col("n").eq_missing(0) & others_have_some
    return result.frame.select(lacks).to_series()


def _is_sorted(headings: list[Heading]) -> bool:
    return bool(headings) and sorting_order([h.codes for h in headings]).is_sorted()
