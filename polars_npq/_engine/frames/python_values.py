"""Keys and labels as Python values. Polars has dates and durations that Python has not."""

from __future__ import annotations

import datetime as dt
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

_EPOCH = dt.datetime(1970, 1, 1)
_DAY = dt.timedelta(days=1)
_MILLISECOND = dt.timedelta(milliseconds=1)
_PER_DAY = {"D": 1, "ms": 86_400_000, "us": 86_400_000_000}


@dataclass(frozen=True)
class OutOfRange:
    """Stands for a value beyond Python's range, such as a date in the year 10000."""

    text: str

    def __repr__(self) -> str:
        return self.text


def python_values(column: pl.Series) -> list[Any]:
    """Return `column.to_list()`, with an `OutOfRange` wherever that would fail."""
    dtype = column.dtype
    if not _may_be_out_of_range(dtype):
        return column.to_list()
    if isinstance(dtype, pl.Struct):
        fields = column.struct.unnest()
        rows = zip(*map(python_values, fields), strict=True)
        return [
            None if is_null else dict(zip(fields.columns, row, strict=True))
            for row, is_null in zip(rows, column.is_null(), strict=True)
        ]
    if isinstance(dtype, pl.List | pl.Array):
        return [None if items is None else python_values(items) for items in column]
    in_range = _in_range(column)
    values = _null_unless(in_range, column).to_list()
    steps = column.to_physical()
    for row in (~in_range).arg_true():
        values[row] = OutOfRange(_text(steps[row], dtype))
    return values


def _may_be_out_of_range(dtype: Any) -> bool:
    if isinstance(dtype, pl.Struct):
        return any(_may_be_out_of_range(field.dtype) for field in dtype.fields)
    if isinstance(dtype, pl.List | pl.Array):
        return _may_be_out_of_range(dtype.inner)
    # 64 bits of finer units end within Python's range.
    return dtype in (pl.Date, pl.Duration("ms")) or (
        isinstance(dtype, pl.Datetime) and dtype.time_unit != "ns"
    )


def _in_range(column: pl.Series) -> pl.Series:
    """Return the mask of the times that Python can hold, which is null at nulls."""
    dtype, steps = column.dtype, column.to_physical()
    if dtype == pl.Duration:
        return steps.is_between(
            dt.timedelta.min // _MILLISECOND, dt.timedelta.max // _MILLISECOND
        )
    first_day = (dt.datetime.min - _EPOCH) // _DAY
    last_day = (dt.datetime.max - _EPOCH) // _DAY
    in_range = (steps // _PER_DAY[_unit(dtype)]).is_between(first_day, last_day)
    # A time zone may carry a time past the first or the last year.
    local_year = _null_unless(in_range, column).dt.year()
    return in_range & local_year.is_between(dt.MINYEAR, dt.MAXYEAR)


def _null_unless(mask: pl.Series, column: pl.Series) -> pl.Series:
    return pl.select(pl.when(mask).then(column)).to_series()


def _unit(dtype: pl.DataType) -> Any:
    """Return numpy's name for one step of a date, time or duration."""
    return getattr(dtype, "time_unit", "D")


def _text(steps: int, dtype: pl.DataType) -> str:
    if dtype == pl.Duration:
        return f"{steps}{_unit(dtype)}"
    zone = " UTC" if getattr(dtype, "time_zone", None) else ""
    return f"{np.datetime64(steps, _unit(dtype))}{zone}"
