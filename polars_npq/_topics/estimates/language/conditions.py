"""Expressions that say which rows a variable has, whatever the dtypes turn out to be."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import date, time, timedelta
from functools import partial, reduce
from numbers import Number
from operator import and_
from typing import Any

import numpy as np
import polars as pl

from polars_npq._engine.spec.dtypes import TEXT, check_dtype
from polars_npq._engine.spec.spec import Input, shown


def countable(y: pl.Expr) -> pl.Expr:
    """Return numbers that are null where `y` is, though `y` may have any dtype."""
    return pl.pipe_with_dtype([y], _countable)


def _countable(resolved: Sequence[tuple[pl.Expr, pl.DataType]]) -> pl.Expr:
    ((y, dtype),) = resolved
    return y if dtype.is_numeric() else pl.when(y.is_not_null()).then(y.is_not_null())


def has_value(y: pl.Expr) -> pl.Expr:
    return pl.pipe_with_dtype([y], _has_value)


def _has_value(resolved: Sequence[tuple[pl.Expr, pl.DataType]]) -> pl.Expr:
    ((y, dtype),) = resolved
    return y.is_not_nan() if dtype.is_float() else y.is_not_null()


def is_none_of(column: pl.Expr, labels: Sequence[Any]) -> pl.Expr:
    return pl.pipe_with_dtype([column], partial(_is_none_of, labels))


def _is_none_of(
    labels: Sequence[Any], resolved: Sequence[tuple[pl.Expr, pl.DataType]]
) -> pl.Expr:
    """Compare as Python would: a label of another kind than the column equals nothing."""
    ((column, dtype),) = resolved
    kind: Any = date | time | timedelta if dtype.is_temporal() else Number | np.bool_
    if dtype in TEXT:
        column, kind = column.cast(pl.String), str
    elif dtype == pl.Boolean:
        column = column.cast(pl.Int8)
    differs = (column != label for label in labels if isinstance(label, kind))
    return reduce(and_, differs, column.is_not_null())


def all_of(conditions: Sequence[pl.Expr]) -> pl.Expr:
    return pl.pipe_with_dtype(list(conditions), _all_of)


def _all_of(conditions: Sequence[tuple[pl.Expr, pl.DataType]]) -> pl.Expr:
    for expr, dtype in conditions:
        check_dtype(Input(None, "filter"), shown(expr), dtype)
    return reduce(and_, (expr.cast(pl.Boolean) for expr, _ in conditions))


def same(first: pl.Expr, second: pl.Expr) -> bool:
    return first is second or first.meta.eq(second)
