"""Columns that go together must have one length. Polars would repeat a lone value."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import polars as pl
from polars.exceptions import PolarsError

_FILTER_BOTH = "filter both in the same way, or filter the frame first"
_FILTER_FRAME = "filter the frame first, which filters both"


def equally_long(exprs: Sequence[pl.Expr], names: Sequence[str]) -> list[pl.Expr]:
    """Return the expressions, made to raise where their lengths differ."""
    exprs = [_constant_as_scalar(expr) for expr in exprs]
    columns = [i for i, expr in enumerate(exprs) if not _is_scalar(expr)]
    resized = [i for i in columns if _may_change_length(exprs[i])]
    if not resized:
        return exprs
    # The others are held to the first column that keeps the frame's length, if any does.
    model = next((i for i in columns if i not in resized), columns[0])
    length = exprs[model].len()
    other = f'column "{names[model]}"'
    for i in resized:
        if i != model:
            exprs[i] = _checked(exprs[i], names[i], length, other, _FILTER_BOTH)
    return exprs


def as_long_as_frame(expr: pl.Expr, name: str, schema: pl.Schema) -> pl.Expr:
    """Return the expression, made to raise unless it has a value for every row."""
    if expr.meta.is_column():
        return expr
    expr = _constant_as_scalar(expr)
    meta = expr.meta
    if meta.is_scalar(schema=schema) or meta.is_length_preserving(schema=schema):
        return expr
    return _checked(expr, name, pl.len(), "the frame", _FILTER_FRAME)


def _is_scalar(expr: pl.Expr) -> bool:
    try:
        return expr.meta.is_scalar()
    except PolarsError:
        return False


def _may_change_length(expr: pl.Expr) -> bool:
    try:
        return not expr.meta.is_length_preserving()
    except PolarsError as error:
        # Polars cannot say for `pl.field`, nor for selectors, outside their context.
        # The check holds a whole column, which a LazyFrame's selector must not cost.
        return "pl.field" in str(error)


def _constant_as_scalar(expr: pl.Expr) -> pl.Expr:
    """Let a literal Series of one value stand for that value."""
    is_series = expr.meta.is_literal(allow_aliasing=True) and not _is_scalar(expr)
    return expr.first() if is_series and pl.select(expr).height == 1 else expr


def _checked(
    expr: pl.Expr, name: str, length: pl.Expr, other: str, advice: str
) -> pl.Expr:
    """Return the expression, made to raise unless it has the `length` of `other`."""
    check = partial(_check, f'column "{name}"', other, advice)
    lists = pl.map_batches(
        [expr.implode(), length], check, pl.self_dtype(), is_elementwise=True
    )
    return lists.explode(empty_as_null=False)


def _check(name: str, other: str, advice: str, given: Sequence[pl.Series]) -> pl.Series:
    """Return the lists, one for each group, if each has the length that is expected."""
    lists, expected = given
    both = pl.select(actual=pl.lit(lists).list.len(), expected=pl.lit(expected))
    wrong = both.filter(pl.col("actual") != pl.col("expected"))
    if wrong.height:
        actual, length = wrong.row(0)
        raise ValueError(
            f"columns must have one length, but {name} has {actual} value(s) and "
            f"{other} has {length}; {advice}"
        )
    return lists
