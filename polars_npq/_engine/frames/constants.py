"""From the values in an argument to the numbers that a kernel compares with a column."""

from __future__ import annotations

import datetime as dt
from collections.abc import Sequence
from numbers import Number
from typing import Any

import numpy as np
import polars as pl

from polars_npq._base.types import Array
from polars_npq._engine.frames.python_values import python_values
from polars_npq._engine.spec.dtypes import TEXT, check_dtype, comparable
from polars_npq._engine.spec.spec import Input, fields_of, is_stepped, value_dtype
from polars_npq._rows.results import null_where

_NUMBER_TYPES = (Number, np.bool_)
_VALUE_TYPES = (*_NUMBER_TYPES, dt.date, dt.time, dt.timedelta)


def constants(values: pl.Series, like: str, dtype: pl.DataType) -> Array:
    """Return an argument's values as numbers to compare with the column `like`.

    They are int64 in the column's unit if it is a time or an Enum, and float64 otherwise.
    """
    if isinstance(dtype, pl.Enum) and values.dtype in TEXT:
        if strays := set(values.drop_nulls()) - set(dtype.categories):
            raise ValueError(
                f'{values.name} must have categories of column "{like}"; '
                f"got {min(strays)!r}"
            )
    else:
        check_dtype(Input(None, "ordered"), values.name, values.dtype)
    values = values.cast(
        comparable(values.name, values.dtype, like, dtype, constant=True)
    )
    if values.has_nulls() or (values.dtype.is_float() and values.is_nan().any()):
        raise ValueError(
            f"{values.name} must have no null or NaN; got {python_values(values)}"
        )
    return as_numbers(values)


def points(argument: str, items: Sequence[Any], dtype: pl.DataType) -> list[Array]:
    """Return values, or tuples of them for a Struct, as `constants` by variable."""
    variables = fields_of(dtype) or {"values": dtype}
    tuples = [_as_point(argument, item, list(variables.values())) for item in items]
    arrays = []
    for j, (name, variable) in enumerate(variables.items()):
        values = [point[j] for point in tuples]
        # With no values, polars could not tell the dtype.
        series_dtype = None if values else value_dtype(variable)
        series = pl.Series(argument, values, dtype=series_dtype)
        arrays.append(constants(series, name, variable))
    return arrays


def _as_point(argument: str, item: Any, dtypes: Sequence[pl.DataType]) -> list[Any]:
    """Return a checked value for each variable, with numbers as floats."""
    values: Sequence[Any] = item if isinstance(item, tuple | list) else (item,)
    if len(values) != len(dtypes):
        raise ValueError(
            f"{argument} must list points of {len(dtypes)} value(s); got {item!r}"
        )
    for value, dtype in zip(values, dtypes, strict=True):
        if not isinstance(value, str if dtype == pl.Enum else _VALUE_TYPES):
            raise TypeError(
                f"{argument} must have numbers, dates or times, or an Enum's "
                f"categories; got {item!r}"
            )
    return [float(v) if _is_number(v) else v for v in values]


def _is_number(value: Any) -> bool:
    return isinstance(value, _NUMBER_TYPES)


def as_numbers(values: pl.Series) -> Array:
    """Return int64 for times and Enums, and float64 for others, masked at nulls."""
    numbers = (
        values.to_physical().cast(pl.Int64)
        if is_stepped(values.dtype)
        else values.cast(pl.Float64)
    )
    if not values.has_nulls():
        return numbers.to_numpy()
    return null_where(values.is_null().to_numpy(), numbers.fill_null(0).to_numpy())
