"""Reading a result: which method it is from, and which of its columns are keys."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import polars as pl

from polars_npq._engine.forms.margins import POOLED
from polars_npq._engine.spec.dtypes import described

Frame: TypeAlias = pl.DataFrame | pl.LazyFrame
POINTS = ("at", "level")


# The name of each kind of result's estimate, and other columns that mark that kind.
_ESTIMATES: tuple[tuple[str, set[str]], ...] = (
    ("quantile", {"p"}),
    ("estimate", set()),
    ("share", {"fractile", "p"}),
    ("mean", {"fractile"}),
)
# These columns may stand before the estimate, and are no keys.
_FIELDS = {"n", "se"}
_FRACTILE_FIELDS = {"x_min", "x_max", "x_mean"}
_COMPARED_FIELDS = {"value", "reference_value"}


@dataclass(frozen=True)
class KeyColumn:
    """A column that tells rows apart, and the rows of margins, which pool its values."""

    values: pl.Series
    pooled: pl.Series

    @property
    def name(self) -> str:
        return self.values.name


@dataclass(frozen=True)
class Reading:
    """A result, with the name of its estimate and the columns that tell its rows apart.

    `groups` say which rows of the data were used: the `by` keys, the sample and the
    fractile. `measures` say what was estimated from them: the variable, the statistic,
    the part of a decomposition, and the point of a curve or p.
    """

    frame: pl.DataFrame
    estimate: str
    groups: list[KeyColumn]
    measures: list[KeyColumn]

    @property
    def statistics(self) -> list[KeyColumn]:
        """The keys that name a statistic. The numbers of one statistic share a unit."""
        return [k for k in self.measures if k.name in ("variable", "statistic")]

    @property
    def has_limits(self) -> bool:
        # Those of `fractile_coverage` are the range that chance allows, not the share's.
        return self.estimate != "share" and {"lower", "upper"} <= set(
            self.frame.columns
        )


def collected(frame: Frame, argument: str = "table") -> pl.DataFrame:
    if not isinstance(frame, Frame):
        raise TypeError(f"{argument} must be a polars frame; got {described(frame)}")
    return frame.lazy().collect()


def read_result(result: Frame) -> Reading:
    frame = collected(result, "result")
    estimate = _estimate_name(frame.columns)
    before = frame.columns[: frame.columns.index(estimate)]
    fields = _fields_among(before)
    keys = key_columns([frame[name] for name in before if name not in fields])
    measured = _measures([key.name for key in keys], estimate)
    groups = [key for key in keys if key.name not in measured]
    measures = [key for key in keys if key.name in measured]
    return Reading(frame, estimate, groups, measures)


def _estimate_name(names: list[str]) -> str:
    for estimate, marks in _ESTIMATES:
        if estimate in names and marks <= set(names):
            return estimate
    advice = ". Pass the tests beside one, as tests=" if "df1" in names else ""
    raise ValueError(
        "result must be a table from estimate, compare, quantile_interval, "
        f"fractile_quantiles or fractile_means; got one with the columns {names}{advice}"
    )


def _after(name: str, names: list[str]) -> list[str]:
    return names[names.index(name) + 1 :] if name in names else []


def _fields_among(names: list[str]) -> set[str]:
    """A field is known by its place too, since elsewhere a key may have its name."""
    compared = _COMPARED_FIELDS.intersection(
        _after("statistic", names) + _after("p", names)
    )
    return _FIELDS | compared | _FRACTILE_FIELDS.intersection(_after("fractile", names))


def _measures(keys: list[str], estimate: str) -> set[str]:
    """Return the keys that say what was estimated."""
    if estimate != "estimate" or "statistic" not in keys:
        return {"p"} if estimate != "mean" else set()
    before = {"variable"}.intersection(keys[: keys.index("statistic")][-1:])
    after = {"part", *POINTS}.intersection(_after("statistic", keys))
    return {*before, "statistic", *after}


def key_columns(columns: Sequence[pl.Series]) -> list[KeyColumn]:
    """Return the keys. The `pooled` of `margins=True` is none, but marks the totals."""
    names = [column.name for column in columns]
    if POOLED in names:
        place = names.index(POOLED)
        if masks := _pooled_rows(columns[:place], columns[place]):
            by = [KeyColumn(*pair) for pair in zip(columns[:place], masks, strict=True)]
            return by + [_without_margins(column) for column in columns[place + 1 :]]
    return [_without_margins(column) for column in columns]


def _without_margins(column: pl.Series) -> KeyColumn:
    return KeyColumn(column, pl.repeat(False, len(column), eager=True))


def _pooled_rows(by: Sequence[pl.Series], pooled: pl.Series) -> list[pl.Series]:
    """Return where each key is pooled, or nothing if `pooled` is a column of the user's."""
    if not by or pooled.dtype != pl.String:
        return []
    # A CSV file may give the empty text back as null.
    pooled = pooled.fill_null("")
    listed = ", " + pooled + ", "
    masks = [
        column.is_null() & listed.str.contains(f", {column.name}, ", literal=True)
        for column in by
    ]
    consistent = pl.select((pl.any_horizontal(masks) == (pooled != "")).all()).item()
    return masks if consistent else []
