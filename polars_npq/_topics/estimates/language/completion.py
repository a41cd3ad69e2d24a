"""From formulas as they were written to formulas on plain columns.

An imputed variable gives way to each of its imputations in turn, and the variables of
one leaf are cut down to the rows that have them all.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, lru_cache
from typing import Any

import polars as pl

from polars_npq._engine.spec.spec import shown
from polars_npq._topics.estimates.language.conditions import has_value, same
from polars_npq._topics.estimates.language.formulas import (
    Categories,
    Formula,
    Points,
    Randomized,
    Threshold,
    VariableSpec,
)
from polars_npq._topics.estimates.statistics.nodes import Leaf


def completed(
    formulas: Sequence[Formula], each_column: Callable[[pl.Expr], list[pl.Expr]]
) -> list[list[Formula]]:
    """Return each formula on plain columns: once, or once for each imputation.

    `each_column` gives the columns that an expression selects.
    """

    @cache
    def columns_of(variable: VariableSpec) -> list[pl.Expr]:
        columns = [
            y for selector in variable.imputations for y in each_column(selector)
        ]
        if len(columns) < 2:
            raise ValueError(
                f"imputed needs at least two columns; got {[shown(y) for y in columns]}"
            )
        return columns

    # The cache keeps shared arguments shared. It is typed, so that 1 and True stay apart.
    @lru_cache(maxsize=None, typed=True)
    def plain(argument: Any, imputation: int) -> Any:
        match argument:
            case Formula():
                arguments = tuple(plain(a, imputation) for a in argument.arguments)
                return _on_complete_rows(replace(argument, arguments=arguments))
            case Points():
                values = tuple(plain(value, imputation) for value in argument.values)
                return replace(argument, values=values)
            case VariableSpec() if argument.imputations:
                y = columns_of(argument)[imputation]
                return replace(argument, y=y, imputations=())
            case Categories(of, randomized):
                return Categories(plain(of, imputation), plain(randomized, imputation))
            case Threshold() | Randomized():
                return replace(argument, of=plain(argument.of, imputation))
        return argument

    def n_imputations(formula: Formula) -> int:
        counts = {len(columns_of(variable)) for variable in formula.imputed()}
        if len(counts) > 1:
            raise ValueError(
                "the imputed Variables of one Statistic are paired in order, so they must "
                f"have equally many columns; got {' and '.join(map(str, sorted(counts)))}"
            )
        return max(counts, default=1)

    return [
        [plain(formula, imputation) for imputation in range(n_imputations(formula))]
        for formula in formulas
    ]


def _on_complete_rows(formula: Formula) -> Formula:
    """Give each variable of a leaf just the rows in which all of them have a value."""
    if not issubclass(formula.kind, Leaf) or len(formula.kind.needs) == 1:
        return formula
    variables = {name: formula.named[name] for name in formula.kind.needs}
    conditions: list[pl.Expr] = []
    for variable in variables.values():
        for condition in variable.conditions:
            if not any(same(condition, known) for known in conditions):
                conditions.append(condition)
    arguments = dict(formula.named)
    for name, variable in variables.items():
        others = [has_value(other.y) for key, other in variables.items() if key != name]
        arguments[name] = replace(variable, conditions=(*conditions, *others))
    return replace(formula, arguments=tuple(arguments.values()))
