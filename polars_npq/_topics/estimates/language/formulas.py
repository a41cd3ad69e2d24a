"""What the user wrote: variables, and formulas of their statistics."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date, time, timedelta
from functools import cache, cached_property, lru_cache, partial, reduce
from numbers import Number
from operator import and_
from typing import Any

import numpy as np
import polars as pl

from polars_npq._engine.spec.dtypes import TEXT, check_dtype
from polars_npq._engine.spec.spec import Input, aligned, shown
from polars_npq._mixtures.design import Design
from polars_npq._topics.estimates.statistics.nodes import Leaf, Node


@dataclass(frozen=True, eq=False)
class VariableSpec:
    """A variable: the values `y`, in the rows where all the conditions hold."""

    y: pl.Expr
    conditions: tuple[pl.Expr, ...] = ()
    resolution: float | None = None
    # For an imputed one, in place of `y`: expressions that select the imputations.
    imputations: tuple[pl.Expr, ...] = ()
    # What its rows are ranked by, if not by itself.
    rank: pl.Expr | None = None

    def where(self, condition: pl.Expr) -> VariableSpec:
        return replace(self, conditions=(*self.conditions, condition))

    def reads_as(self, other: VariableSpec) -> bool:
        return same(self.y, other.y) and self.same_rows_as(other)

    def same_rows_as(self, other: VariableSpec) -> bool:
        own, others = self.conditions, other.conditions
        return len(own) == len(others) and all(map(same, own, others))

    def expr(self, conditions: Sequence[pl.Expr], *, counted: bool) -> pl.Expr:
        """Return the values under further conditions. If only `counted`, any dtype will do."""
        y = pl.pipe_with_dtype([self.y], _countable) if counted else self.y
        if not (conditions := (*self.conditions, *conditions)):
            return y
        y, *conditions = aligned([y, *conditions])
        return pl.when(all_of(conditions)).then(y)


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


def as_level(value: Any) -> str:
    """Return a category as polars would write it."""
    return str(value).lower() if isinstance(value, bool) else str(value)


def all_of(conditions: Sequence[pl.Expr]) -> pl.Expr:
    return pl.pipe_with_dtype(list(conditions), _all_of)


def _all_of(conditions: Sequence[tuple[pl.Expr, pl.DataType]]) -> pl.Expr:
    for expr, dtype in conditions:
        check_dtype(Input(None, "filter"), shown(expr), dtype)
    return reduce(and_, (expr.cast(pl.Boolean) for expr, _ in conditions))


def same(first: pl.Expr, second: pl.Expr) -> bool:
    return first is second or first.meta.eq(second)


@dataclass(frozen=True, eq=False)
class Threshold:
    """A value to compare a variable with, which takes that variable's dtype."""

    value: Any
    of: VariableSpec


@dataclass(frozen=True, eq=False)
class Randomized:
    """How the answers `of` a variable were randomized."""

    design: Design
    sample: pl.Expr | None
    of: VariableSpec
    # Those, with the rows of samples that the estimate has no use for.
    everyone: VariableSpec

    def where(self, condition: pl.Expr) -> Randomized:
        of = self.of.where(condition)
        alike = self.everyone is self.of
        return replace(
            self, of=of, everyone=of if alike else self.everyone.where(condition)
        )


@dataclass(frozen=True, eq=False)
class Categories:
    """An argument that runs through the categories `of` a variable."""

    of: VariableSpec
    randomized: Randomized | None = None


@dataclass(frozen=True, eq=False)
class Ranking:
    """An argument that stands for what the rows `of` a variable are ranked by."""

    of: VariableSpec


@dataclass(frozen=True, eq=False)
class Points:
    """An argument that has a value for each point of a curve."""

    values: tuple[Any, ...]
    # The points as the table shows them; None if another argument's are shown.
    shown: tuple[float, ...] | tuple[str, ...] | None


@dataclass(frozen=True, eq=False)
class Formula:
    """`kind(*arguments)`, once the variables and formulas among those are bound."""

    kind: type[Node]
    arguments: tuple[Any, ...]
    # The keys within which it pools the groups, if it does.
    over: frozenset[str] | None = None

    @cached_property
    def depth(self) -> int:
        inner = (each.depth for each in self.arguments if isinstance(each, Formula))
        return max(inner, default=-1) + 1

    def walk(self) -> Iterator[Formula]:
        yield self
        for argument in self.arguments:
            if isinstance(argument, Formula):
                yield from argument.walk()

    def leaves(self) -> Iterator[Formula]:
        return (each for each in self.walk() if issubclass(each.kind, Leaf))

    def axes(self) -> list[Points | Categories]:
        """Return the arguments that say which points a curve has; none if it is no curve."""
        return [
            each
            for formula in self.walk()
            for each in formula.arguments
            if isinstance(each, Categories) or (isinstance(each, Points) and each.shown)
        ]

    def imputed(self) -> list[VariableSpec]:
        return [x.arguments[0] for x in self.leaves() if x.arguments[0].imputations]


def completed(
    formulas: Sequence[Formula], each_column: Callable[[pl.Expr], list[pl.Expr]]
) -> list[list[Formula]]:
    """Return each formula on plain columns: once, or once for each imputation.

    `each_column` gives the columns that an expression selects.
    """

    @cache
    def columns_of(variable: VariableSpec) -> list[pl.Expr]:
        found = [one for each in variable.imputations for one in each_column(each)]
        if len(found) < 2:
            raise ValueError(
                f"imputed needs at least two columns; got {[shown(each) for each in found]}"
            )
        return found

    # Typed, so that the arguments 1 and True stay apart.
    @lru_cache(maxsize=None, typed=True)
    def plain(argument: Any, j: int) -> Any:
        match argument:
            case Formula():
                return replace(
                    argument, arguments=tuple(plain(a, j) for a in argument.arguments)
                )
            case Points():
                return replace(
                    argument, values=tuple(plain(a, j) for a in argument.values)
                )
            case VariableSpec(imputations=(_, *_)):
                return plain(
                    replace(argument, y=columns_of(argument)[j], imputations=()), 0
                )
            case VariableSpec(rank=pl.Expr() as x):
                return replace(argument, rank=None).where(has_value(x))
            case Ranking(VariableSpec(rank=pl.Expr() as x) as of):
                has_y = has_value(plain(of, j).y)
                return VariableSpec(x, (*of.conditions, has_y))
            case Categories(of, randomized):
                return Categories(plain(of, j), plain(randomized, j))
            case Threshold() | Randomized():
                return replace(argument, of=plain(argument.of, j))
        return argument

    found = []
    for formula in formulas:
        counts = {len(columns_of(variable)) for variable in formula.imputed()} or {1}
        if len(counts) > 1:
            raise ValueError(
                "the imputed Variables of one Statistic are paired in order, so they must "
                f"have equally many columns; got {' and '.join(map(str, sorted(counts)))}"
            )
        found.append([plain(formula, j) for j in range(counts.pop())])
    return found
