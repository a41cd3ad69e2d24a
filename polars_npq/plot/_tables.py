"""From a result table to the small, plainly named table that a chart draws."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

# Altair refuses more than 5,000 rows, and a screen shows no more anyway.
MOST_ROWS = 4000
MOST_SERIES = 40


@dataclass(frozen=True)
class Drawn:
    """`data` has the wanted fields and `group`, the `by` keys as text.

    Vega reads dots and brackets in a column's name as syntax, so no name of the user's
    becomes one. Their names and values appear only in titles and as data.
    """

    data: pl.DataFrame
    group_title: str | None
    notes: list[str]

    def type_of(self, field: str) -> str:
        return "T" if self.data.schema[field].is_temporal() else "Q"


def collected(table: pl.DataFrame | pl.LazyFrame) -> pl.DataFrame:
    if not isinstance(table, pl.DataFrame | pl.LazyFrame):
        raise TypeError(f"table must be a polars frame; got {type(table).__name__}")
    return table.lazy().collect()


def split_keys(
    table: pl.DataFrame, method: str, fields: Sequence[str]
) -> tuple[pl.DataFrame, list[pl.Series]]:
    """Return a result's fields, and its `by` columns: those before its first field."""
    if missing := [name for name in fields if name not in table.columns]:
        raise ValueError(f"table must be a result of {method}; it lacks {missing}")
    first = min(map(table.columns.index, fields))
    return table.select(fields), table.get_columns()[:first]


def as_text(values: pl.Series) -> pl.Series:
    if values.dtype.is_nested() or values.dtype == pl.Duration:
        return pl.Series([str(value) for value in values.to_list()], dtype=pl.String)
    return values.cast(pl.String).fill_null("null")


def drawn(
    data: pl.DataFrame, keys: Sequence[pl.Series], series: Sequence[str] = ()
) -> Drawn:
    """Label the groups, and thin each series of rows, keeping its two ends."""
    labels = [pl.lit(as_text(key)) for key in keys]
    data = data.with_columns(
        group=pl.concat_str(labels, separator=", ") if keys else pl.lit("")
    )
    notes = []
    if data.select(pl.selectors.duration() | pl.selectors.time()).width:
        notes.append("Times are in seconds.")
        data = data.with_columns(
            pl.selectors.duration().dt.total_seconds(fractional=True),
            pl.selectors.time().cast(pl.Int64) / 1e9,
        )
    floats = pl.selectors.float()
    data = data.with_columns(pl.when(floats.is_finite()).then(floats))

    each = ["group", *series]
    found = data.select(each).unique(maintain_order=True)
    if found.height > MOST_SERIES:
        notes.append(
            f"Only the first {MOST_SERIES} of {found.height:,} series are shown."
        )
        data = data.join(
            found.head(MOST_SERIES), on=each, how="semi", maintain_order="left"
        )
    if data.height > MOST_ROWS:
        notes.append("Thinned for display.")
        room = MOST_ROWS // min(found.height, MOST_SERIES) - 1
        place, size = pl.int_range(pl.len()).over(each), pl.len().over(each)
        data = data.filter(
            (place % ((size + room - 1) // room) == 0) | (place == size - 1)
        )
    return Drawn(data, ", ".join(key.name for key in keys) or None, notes)
