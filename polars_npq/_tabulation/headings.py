"""The labels of a table's rows and columns, and their order."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from polars_npq._engine.frames.python_values import python_values
from polars_npq._tabulation.reading import KeyColumn

ALL, MISSING = "All", "missing"
# Enough to tell values apart, and too few to show the 4 of 0.30000000000000004.
_DIGITS = 12


@dataclass(frozen=True)
class Heading:
    """A key's label in each row of a result, and a code for it.

    The codes are in the order of a result as it comes: the values sorted, then null, then
    the margin.
    """

    name: str
    codes: pl.Series
    labels: pl.Series


def heading(key: KeyColumn, null: str = MISSING) -> Heading:
    """Label a key, with `null` for a null that is not a margin."""
    rows = pl.DataFrame({"pooled": key.pooled, "value": key.values})
    levels = (
        rows.unique().sort("pooled", "value", nulls_last=True).with_row_index("code")
    )
    codes = rows.join(
        levels, on=rows.columns, how="left", nulls_equal=True, maintain_order="left"
    )["code"]
    text = pl.col("text")
    ours = pl.when("pooled").then(pl.lit(ALL)).when(text.is_null()).then(pl.lit(null))
    # A value that reads like one of our labels is told from it by quotation marks.
    theirs = pl.when(text.is_in(ours.implode()) & (text != "")).then("“" + text + "”")
    labels = levels.with_columns(text=as_text(levels["value"])).select(
        label=pl.coalesce(ours, theirs, text)
    )["label"]
    return Heading(key.name, codes, labels.gather(codes))


def as_text(values: pl.Series) -> pl.Series:
    """Write each value as a label. A null stays null."""
    dtype = values.dtype
    if dtype.is_integer() or dtype in (pl.String, pl.Categorical, pl.Enum, pl.Date):
        return values.cast(pl.String)
    texts = [None if value is None else _text(value) for value in python_values(values)]
    return pl.Series(values.name, texts, pl.String)


def _text(value: Any) -> str:
    if value is None:
        return MISSING
    if isinstance(value, bool):
        # As polars writes it, and as the categories of `proportions` are.
        return str(value).lower()
    if isinstance(value, float):
        return f"{value:.{_DIGITS}g}"
    if isinstance(value, dict):
        return ", ".join(map(_text, value.values()))
    return str(value)


def first_rows(columns: Sequence[pl.Series], height: int) -> pl.Series:
    """Return for each row the first row that is like it in all the columns."""
    if not columns:
        return pl.zeros(height, pl.UInt32, eager=True)
    frame = _side_by_side(columns)
    first = pl.col("index").min().over(frame.columns)
    return frame.with_row_index().select(first).to_series()


def sorting_order(columns: Sequence[pl.Series]) -> pl.Series:
    """Return the rows in order of the columns. Equal rows keep their order."""
    frame = _side_by_side(columns)
    return frame.select(pl.arg_sort_by(frame.columns, maintain_order=True)).to_series()


def _side_by_side(columns: Sequence[pl.Series]) -> pl.DataFrame:
    """Name the columns by number, since polars may read a user's name as a pattern."""
    return pl.DataFrame({str(i): column for i, column in enumerate(columns)})


def unique_names(names: Sequence[str]) -> list[str]:
    """Number repeated names. Excel takes those that differ only in case for repeats."""
    taken: set[str] = set()
    repeats: dict[str, int] = {}
    unique = []
    for name in names:
        text = name
        while text.casefold() in taken:
            repeats[name] = repeats.get(name, 1) + 1
            text = f"{name} ({repeats[name]})"
        taken.add(text.casefold())
        unique.append(text)
    return unique
