"""The inputs for imputations that lie one below another, and are numbered by a column."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import reduce
from operator import add

import polars as pl

from polars_npq._engine.spec.conjunctions import joined_by_and
from polars_npq._engine.spec.spec import Input, aligned
from polars_npq._topics.estimates.language.conditions import (
    all_of,
    has_value,
    same,
)
from polars_npq._topics.estimates.language.formulas import Formula, Title
from polars_npq._topics.estimates.tables.stacked import IMPUTATION, NULLS


class Stacking:
    """Packs into the imputations' label what the kernel must know of the whole file.

    The engine counts the rows of each label before `where` and `by`. So beside its number,
    a row's label says how many nulls it has, and which conditions on the number it meets.

    Attributes
    ----------
    choosers
        For each statistic, the label's fields for its conditions on the number alone.
    """

    def __init__(
        self,
        number: pl.Expr,
        formulas: Mapping[Title, Sequence[Formula]],
        where: pl.Expr | None,
        others: Sequence[pl.Expr],
    ) -> None:
        """`others` are the call's keys, sample and covariates, whose nulls count too."""
        self._number = number
        self._conditions: dict[str, pl.Expr] = {}
        self._read = list(others)
        self.choosers: dict[str, list[str]] = {}
        for title, (formula,) in formulas.items():
            conditions = [] if where is None else [where]
            for variable in formula.all_variables():
                conditions += variable.conditions
                self._read.append(variable.y)
            self._read += conditions
            self.choosers[title.label] = [
                self._field_of(term)
                for condition in conditions
                for term in joined_by_and(condition)
                if self._is_on_number_alone(term)
            ]

    def _is_on_number_alone(self, condition: pl.Expr) -> bool:
        columns = set(condition.meta.root_names())
        return bool(columns) and columns <= set(self._number.meta.root_names())

    def _field_of(self, condition: pl.Expr) -> str:
        alike = (name for name, met in self._conditions.items() if same(met, condition))
        name = next(alike, f"__npq_meets{len(self._conditions)}")
        self._conditions[name] = condition
        return name

    @property
    def inputs(self) -> dict[str, Input]:
        number, *conditions = aligned([self._number, *self._conditions.values()])
        meets = [
            all_of([condition]).fill_null(False).alias(name)
            for name, condition in zip(self._conditions, conditions, strict=True)
        ]
        label = pl.struct(number, _count_nulls(self._read).alias(NULLS), *meets)
        return {
            IMPUTATION: Input(label, "label", singles=[(IMPUTATION, self._number)]),
            # A Struct is never null, so it leaves no row out by itself.
            "numbered": Input(has_value(self._number), "filter"),
        }


def _count_nulls(exprs: Sequence[pl.Expr]) -> pl.Expr:
    """Count each row's nulls and NaNs in the file's columns that some expressions read.

    The expressions' own nulls may rightly depend on the imputed values.
    """
    names = dict.fromkeys(name for expr in exprs for name in expr.meta.root_names())
    zero = pl.lit(0, pl.UInt16)
    one = pl.lit(1, pl.UInt16)
    # This is ten times as fast as `sum_horizontal` of the Booleans.
    lacking = [pl.when(has_value(pl.col(n))).then(zero).otherwise(one) for n in names]
    return reduce(add, lacking) if lacking else zero
