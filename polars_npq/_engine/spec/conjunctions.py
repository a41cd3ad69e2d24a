"""A condition taken apart into the conditions that must all hold."""

from __future__ import annotations

from collections.abc import Iterator

import polars as pl


def joined_by_and(condition: pl.Expr) -> Iterator[pl.Expr]:
    """Yield the operands of `a & b & …`, or the condition itself if it has another form."""
    waiting = [condition]
    while waiting:
        expr = waiting.pop().meta.undo_aliases()
        if operands := _operands_of_and(expr):
            waiting += reversed(operands)
        else:
            yield expr


def _operands_of_and(expr: pl.Expr) -> list[pl.Expr]:
    operands = expr.meta.pop()
    if len(operands) < 2:
        return []
    # The order in which polars lists them is not documented.
    for ordered in (operands, operands[::-1]):
        if expr.meta.eq(ordered[0] & ordered[1]):
            return ordered
        if expr.meta.eq(pl.all_horizontal(ordered)):
            return ordered
    return []
