"""The arguments that the methods of this topic share, and the formulas in them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import TypeAlias

import polars as pl

from polars_npq._engine.spec.fields import Details
from polars_npq._engine.spec.spec import Column, Columns, column, columns
from polars_npq._engine.spec.survey import Survey
from polars_npq._topics.estimates.binding.balancing import Balancing
from polars_npq._topics.estimates.combining import IntervalKind
from polars_npq._topics.estimates.language.completion import completed
from polars_npq._topics.estimates.language.formulas import Formula
from polars_npq._topics.estimates.language.statistic import (
    Statistics,
    formulas_of,
)

# For each of the arguments' `selectors`: the names of the columns that it picks.
Selected: TypeAlias = Sequence[Sequence[str]]
# The arguments that make no group's result rest on other groups, unless it is through the
# inputs that they add, which the engine judges.
_KEEP_GROUPS_APART = {
    *("statistics", "weights", "counts", "survey", "where", "by", "imputation"),
    *("confidence", "simultaneous", "details", "interval"),
}


@dataclass(frozen=True, kw_only=True)
class Arguments:
    """As the user gave them. An expression has no `survey`, `where` or `by`."""

    statistics: Statistics
    weights: Column | None
    counts: Column | None
    confidence: float
    simultaneous: bool
    details: Details
    interval: IntervalKind
    imputation: Column | None
    survey: Survey | None = None
    where: Column | None = None
    by: Columns | None = None
    balancing: Balancing | None = None

    @cached_property
    def formulas(self) -> dict[str, Formula]:
        """Return each label's formula, as it was written."""
        return formulas_of(self.statistics)

    @property
    def groups_apart(self) -> bool:
        """Say so for the `Spec`. Any other argument is taken to look past a group."""
        return not self.overs and all(
            field.name in _KEEP_GROUPS_APART or getattr(self, field.name) is None
            for field in fields(self)
        )

    @property
    def keys(self) -> list[pl.Expr]:
        return [] if self.by is None else columns("by", self.by)

    @property
    def condition(self) -> pl.Expr | None:
        return None if self.where is None else column("where", self.where)

    @property
    def imputation_column(self) -> pl.Expr | None:
        if self.imputation is None:
            return None
        return column("imputation", self.imputation)

    @property
    def overs(self) -> set[frozenset[str]]:
        """Return the keys of each `over`."""
        return {
            inner.over
            for formula in self.formulas.values()
            for inner in formula.walk()
            if inner.over is not None
        }

    @property
    def pools_target(self) -> bool:
        """Say if the target of `balance` is the mix of several groups together."""
        return self.balancing is not None and self.balancing.target_kind == "pooled"

    @property
    def selectors(self) -> list[pl.Expr]:
        """Return the expressions for imputations that only a schema can count."""
        return [
            expr
            for formula in self.formulas.values()
            for variable in formula.imputed()
            for expr in variable.imputations
            if expr.meta.has_multiple_outputs()
        ]

    def completed_formulas(self, selected: Selected) -> dict[str, list[Formula]]:
        """Return each label's formula on plain columns, once for each imputation."""
        names_of = dict(zip(map(id, self.selectors), selected, strict=True))

        def each_column(expr: pl.Expr) -> list[pl.Expr]:
            if id(expr) not in names_of:
                return [expr]
            if expr.meta.is_column_selection():
                return [pl.col(name) for name in names_of[id(expr)]]
            return [pl.struct(expr).struct[name] for name in names_of[id(expr)]]

        written = list(self.formulas.values())
        side_by_side = any(formula.imputed() for formula in written)
        if side_by_side and self.imputation is not None:
            raise ValueError(
                "imputation= is for data sets one below another, and npq.imputed for "
                "columns side by side; use one or the other"
            )
        return dict(zip(self.formulas, completed(written, each_column), strict=True))
