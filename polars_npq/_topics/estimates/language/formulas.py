"""What the user wrote: variables, and formulas of their statistics."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import polars as pl

from polars_npq._base.graphs import each_once
from polars_npq._engine.spec.spec import aligned
from polars_npq._mixtures.mixing import Mixing
from polars_npq._topics.estimates.language.conditions import all_of, countable, same
from polars_npq._topics.estimates.statistics.nodes import Leaf, Need, Node


@dataclass(frozen=True, eq=False)
class VariableSpec:
    """A variable: the values `y`, in the rows where all the conditions hold."""

    y: pl.Expr
    conditions: tuple[pl.Expr, ...] = ()
    resolution: float | None = None
    # For an imputed one, in place of `y`: expressions that select the imputations.
    imputations: tuple[pl.Expr, ...] = ()
    # For one that stands for each of several columns, in place of `y`: what selects those.
    alternatives: tuple[pl.Expr, ...] = ()

    def where(self, condition: pl.Expr) -> VariableSpec:
        return replace(self, conditions=(*self.conditions, condition))

    def reads_as(self, other: VariableSpec) -> bool:
        """Say if one input can serve both."""
        return same(self.y, other.y) and self.same_rows_as(other)

    def same_rows_as(self, other: VariableSpec) -> bool:
        if len(self.conditions) != len(other.conditions):
            return False
        return all(map(same, self.conditions, other.conditions))

    def expr(self, conditions: Sequence[pl.Expr], *, counted: bool) -> pl.Expr:
        """Return the values under further conditions. If only `counted`, any dtype will do."""
        y = countable(self.y) if counted else self.y
        conditions = [*self.conditions, *conditions]
        if not conditions:
            return y
        y, *conditions = aligned([y, *conditions])
        return pl.when(all_of(conditions)).then(y)


def as_level(value: Any) -> str:
    """Return a category as polars would write it."""
    return str(value).lower() if isinstance(value, bool) else str(value)


@dataclass(frozen=True, eq=False)
class Threshold:
    """A value to compare a variable with, which takes that variable's dtype."""

    value: Any
    of: VariableSpec


@dataclass(frozen=True, eq=False)
class Randomized:
    """How the answers `of` a variable were randomized."""

    mixing: Mixing
    sample: pl.Expr | None
    of: VariableSpec
    # The same, with the arms that the estimate has no use for. They count in `count`.
    everyone: VariableSpec

    def where(self, condition: pl.Expr) -> Randomized:
        of = self.of.where(condition)
        if self.everyone is self.of:
            return replace(self, of=of, everyone=of)
        return replace(self, of=of, everyone=self.everyone.where(condition))


@dataclass(frozen=True, eq=False)
class Categories:
    """An argument that runs through the categories `of` a variable."""

    of: VariableSpec
    randomized: Randomized | None = None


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
    def operands(self) -> list[Formula]:
        return [
            argument for argument in self.arguments if isinstance(argument, Formula)
        ]

    @cached_property
    def depth(self) -> int:
        return max((operand.depth for operand in self.operands), default=-1) + 1

    @cached_property
    def named(self) -> dict[str, Any]:
        """Return the arguments, by the names of the fields that they fill."""
        names = (field.name for field in fields(self.kind))  # type: ignore[arg-type]
        return dict(zip(names, self.arguments, strict=True))

    @property
    def leaf_kind(self) -> type[Leaf]:
        assert issubclass(self.kind, Leaf)
        return self.kind

    def variables(self) -> dict[VariableSpec, Need]:
        """Return a leaf's own variables, and what it needs of each."""
        return {self.named[name]: need for name, need in self.leaf_kind.needs.items()}

    def walk(self) -> Iterator[Formula]:
        """Yield the formula and all those within it. One that is shared comes once."""
        return each_once(self)

    def leaves(self) -> Iterator[Formula]:
        return (formula for formula in self.walk() if issubclass(formula.kind, Leaf))

    def axes(self) -> list[Points | Categories]:
        """Return the arguments that say which points a curve has; none if it is no curve."""
        return [
            argument
            for formula in self.walk()
            for argument in formula.arguments
            if isinstance(argument, Categories)
            or (isinstance(argument, Points) and argument.shown)
        ]

    def all_variables(self) -> list[VariableSpec]:
        """Return the variables of all its leaves."""
        variables = (y for leaf in self.leaves() for y in leaf.variables())
        return list(dict.fromkeys(variables))

    def imputed(self) -> list[VariableSpec]:
        return [y for y in self.all_variables() if y.imputations]

    def selectors(self) -> list[pl.Expr]:
        """Return the expressions whose columns only a schema can list."""
        return [
            expr
            for y in self.all_variables()
            for expr in (*y.imputations, *y.alternatives)
            if expr.meta.has_multiple_outputs()
        ]


class Title(NamedTuple):
    """Tells the formulas of one call apart."""

    label: str
    # For a Statistic of several columns: the name of the one that this formula is for.
    variable: str | None = None
