"""Which expressions stand for each of several columns, whatever the schema turns out to be."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import polars as pl

from polars_npq._topics.estimates.language.conditions import same

# These make one column of all that a selector picks.
_HORIZONTAL: tuple[Callable[..., pl.Expr], ...] = (
    pl.sum_horizontal,
    partial(pl.sum_horizontal, ignore_nulls=False),
    pl.mean_horizontal,
    partial(pl.mean_horizontal, ignore_nulls=False),
    pl.min_horizontal,
    pl.max_horizontal,
    pl.all_horizontal,
    pl.any_horizontal,
    pl.coalesce,
    pl.concat_list,
)


def selections_in(expr: pl.Expr) -> Iterator[pl.Expr]:
    """Yield the pieces of an expression for each of whose columns it is repeated.

    Polars' `has_multiple_outputs` is true of `sum_horizontal` of a selector too.
    """
    if not expr.meta.has_multiple_outputs() or _is_horizontal(expr):
        return
    operands = [e for e in expr.meta.pop() if e.meta.has_multiple_outputs()]
    if not operands:
        yield expr
    for operand in operands:
        yield from selections_in(operand)


def stands_for_several(expr: pl.Expr) -> bool:
    return any(True for _ in selections_in(expr))


def _is_horizontal(expr: pl.Expr) -> bool:
    operands = expr.meta.pop()
    # The order in which polars lists them is not documented.
    orders = (operands, operands[::-1]) if operands else ()
    return any(same(expr, join(order)) for join in _HORIZONTAL for order in orders)
