"""From formulas as they were written to formulas on plain columns.

A variable of several columns gives way to each of them in turn, and an imputed one to each
of its imputations. The variables of one leaf are cut down to the rows that have them all.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, lru_cache, partial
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
    Title,
    VariableSpec,
)
from polars_npq._topics.estimates.statistics.nodes import Leaf


def completed(
    formulas: Mapping[str, Formula], each_column: Callable[[pl.Expr], list[pl.Expr]]
) -> dict[Title, list[Formula]]:
    """Return each label's formulas on plain columns: one, or one for each imputation.

    `each_column` gives the columns that an expression selects. The formulas for one
    column come together, in the order of their labels.
    """
    imputations_of = cache(partial(_imputations, each_column=each_column))
    alternatives_of = cache(partial(_alternatives, each_column=each_column))

    # The cache keeps shared arguments shared. It is typed, so that 1 and True stay apart.
    @lru_cache(maxsize=None, typed=True)
    def plain(argument: Any, name: str | None, imputation: int) -> Any:
        inner = partial(plain, name=name, imputation=imputation)
        match argument:
            case Formula():
                arguments = tuple(map(inner, argument.arguments))
                return _on_complete_rows(replace(argument, arguments=arguments))
            case Points():
                return replace(argument, values=tuple(map(inner, argument.values)))
            case VariableSpec() if argument.imputations:
                y = imputations_of(argument)[imputation]
                return replace(argument, y=y, imputations=())
            case VariableSpec() if argument.alternatives and name is not None:
                y = alternatives_of(argument)[name]
                return replace(argument, y=y, alternatives=())
            case Categories(of, randomized):
                return Categories(inner(of), inner(randomized))
            case Threshold() | Randomized():
                return replace(argument, of=inner(argument.of))
        return argument

    by_column: dict[str | None, dict[Title, list[Formula]]] = {}
    for label, formula in formulas.items():
        variables = formula.all_variables()
        names = _shared_names([alternatives_of(y) for y in variables if y.alternatives])
        m = _shared_count([imputations_of(y) for y in variables if y.imputations])
        for name in names:
            by_column.setdefault(name, {})[Title(label, name)] = [
                plain(formula, name=name, imputation=j) for j in range(m)
            ]
    return {
        title: imputations
        for of_column in by_column.values()
        for title, imputations in of_column.items()
    }


def _imputations(
    variable: VariableSpec, each_column: Callable[[pl.Expr], list[pl.Expr]]
) -> list[pl.Expr]:
    columns = [y for selector in variable.imputations for y in each_column(selector)]
    if len(columns) < 2:
        raise ValueError(
            f"imputed needs at least two columns; got {[shown(y) for y in columns]}"
        )
    return columns


def _alternatives(
    variable: VariableSpec, each_column: Callable[[pl.Expr], list[pl.Expr]]
) -> dict[str, pl.Expr]:
    """Return the columns that a variable stands for, by their names."""
    by_name: dict[str, pl.Expr] = {}
    for selector in variable.alternatives:
        columns = each_column(selector)
        if not columns:
            raise ValueError(
                f"npq.of needs at least one column; {selector} matches none"
            )
        for y in columns:
            name = shown(y)
            if name in by_name:
                raise ValueError(
                    f'npq.of has two columns with the name "{name}"; leave one out, or '
                    "give it another with .alias(...)"
                )
            by_name[name] = y
    return by_name


def _shared_names(
    alternatives: Sequence[Mapping[str, pl.Expr]],
) -> Sequence[str | None]:
    """Return the names of the columns that one formula is for; just None if it has no such."""
    if not alternatives:
        return [None]
    first, *others = alternatives
    for other in others:
        if unpaired := first.keys() ^ other.keys():
            raise ValueError(
                "the Variables of several columns in one Statistic are paired by name, so "
                f'they must pick the same columns; only one of them has "{min(unpaired)}"'
            )
    return list(first)


def _shared_count(imputations: Sequence[Sequence[pl.Expr]]) -> int:
    """Return how many imputations one formula has; 1 if it has no imputed variable."""
    counts = set(map(len, imputations))
    if len(counts) > 1:
        raise ValueError(
            "the imputed Variables of one Statistic are paired in order, so they must "
            f"have equally many columns; got {' and '.join(map(str, sorted(counts)))}"
        )
    return max(counts, default=1)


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
