"""The arguments that the methods of this topic share, and the formulas in them."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property

import polars as pl

from polars_npq._engine.spec.fields import Details
from polars_npq._engine.spec.spec import Column, Columns, column, columns
from polars_npq._engine.spec.survey import Survey
from polars_npq._topics.estimates.binding.balancing import Balancing
from polars_npq._topics.estimates.binding.selectors import Selected, on_plain_columns
from polars_npq._topics.estimates.combining import IntervalKind
from polars_npq._topics.estimates.language.formulas import Formula, Title
from polars_npq._topics.estimates.language.statistic import (
    IMPUTED_CONDITION,
    Immutable,
    Statistics,
    formulas_of,
)

# The arguments that make no group's result rest on other groups, unless it is through the
# inputs that they add, which the engine judges.
_KEEP_GROUPS_APART = {
    *("statistics", "weights", "counts", "survey", "where", "by", "imputation"),
    *("confidence", "simultaneous", "details", "interval", "planned_n"),
}


@dataclass(frozen=True, kw_only=True)
class Arguments:
    """As the user gave them. An expression has no `survey`, `where` or `by`."""

    statistics: Statistics
    weights: Column | None
    counts: Column | None
    confidence: float = 0.95
    simultaneous: bool = False
    details: Details
    interval: IntervalKind = "adjusted"
    imputation: Column | None
    planned_n: int | None = None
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

    def check_where(self, frame: pl.LazyFrame) -> None:
        """Refuse a `where` on plausible values, and name the way round."""
        where: object = self.where
        if isinstance(where, Immutable) and where._if_imputed():
            raise TypeError(
                f"where must be a column name or an expression; got {where}"
                f"{where._if_imputed()}"
            )
        if isinstance(where, pl.Expr) and where.meta.has_multiple_outputs():
            names = frame.select(where).collect_schema().names()
            if len(names) > 1:
                raise ValueError(
                    f"where must be one column; got {names}. {IMPUTED_CONDITION}"
                )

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

    def completed_formulas(self, selected: Selected) -> dict[Title, list[Formula]]:
        """Return the formulas on plain columns, once for each imputation."""
        side_by_side = any(formula.imputed() for formula in self.formulas.values())
        if side_by_side and self.imputation is not None:
            raise ValueError(
                "imputation= is for data sets one below another, and npq.imputed for "
                "columns side by side; use one or the other"
            )
        return on_plain_columns(self.formulas, selected)
