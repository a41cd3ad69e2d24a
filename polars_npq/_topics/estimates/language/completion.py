"""From formulas as they were written to formulas on plain columns."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, lru_cache
from typing import Any

import polars as pl

from polars_npq._engine.spec.spec import shown
from polars_npq._topics.estimates.language.conditions import has_value
from polars_npq._topics.estimates.language.formulas import (
    Categories,
    Formula,
    Points,
    Randomized,
    Ranking,
    Threshold,
    VariableSpec,
)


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
