"""Formulas as nodes for the kernels, once the dtypes are known."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from polars_npq._engine.frames.constants import points
from polars_npq._engine.spec.spec import Dtype, Dtypes, shown
from polars_npq._inference.variance.design import SurveyDesign
from polars_npq._mixtures.answers import Question
from polars_npq._rows.rows import Context
from polars_npq._topics.estimates.binding.dtypes import check_variables, estimates_dtype
from polars_npq._topics.estimates.binding.inputs import Binding
from polars_npq._topics.estimates.binding.listing import Listing
from polars_npq._topics.estimates.language.formulas import (
    Categories,
    Formula,
    Points,
    Randomized,
    Threshold,
    Title,
    VariableSpec,
    as_level,
)
from polars_npq._topics.estimates.language.wording import LINE_BY_ROW
from polars_npq._topics.estimates.randomized.binding import (
    Reports,
    mixture_of,
)
from polars_npq._topics.estimates.randomized.recorded import Mixture, Report
from polars_npq._topics.estimates.statistics.leaves import simplified
from polars_npq._topics.estimates.statistics.nodes import Node, Number
from polars_npq._topics.estimates.statistics.variates import Label, Over, Variate
from polars_npq._topics.estimates.tables.lines import Line

_NO_CATEGORIES = (
    "there are no categories to list, because the column has only nulls; check its name, "
    "and how the file was read"
)


class _Point(NamedTuple):
    """One point of a curve. By default it stands for any, before the rows are seen."""

    place: int = 0
    level: str = ""
    # Takes the name of a label input and a category, and gives that category's code.
    code: Callable[[str, str], int] = lambda _name, _level: 0


class BoundFormulas:
    """A binding's formulas as nodes for the kernels, if the dtypes suit them.

    A lazy result holds it, so it must stay fit to be pickled.

    Attributes
    ----------
    variates
        Every variable that some leaf reads.
    point_fields
        The columns `at` and `level`, if some curve needs them.
    stepped
        The inputs that are Enums.
    """

    def __init__(
        self, binding: Binding, dtypes: Dtypes, sampling: SurveyDesign | None
    ) -> None:
        check_variables(binding, dtypes)
        self._binding = binding
        self._dtypes = dtypes
        self._sampling = sampling
        # Each of these is made once, since the leaves that share one share its passes.
        self._mixtures: dict[Randomized, Mixture] = {}
        self._known_reports: dict[tuple[Randomized, str], Reports] = {}
        self._where = _numbered_by_conditions(binding.variables)
        self._listing = Listing(binding, dtypes, self._reports)

        formulas = [f for imputations in binding.formulas.values() for f in imputations]
        self.point_fields = self._point_fields(formulas)
        # Binding one point of every curve also checks the arguments against the dtypes.
        nodes = self._nodes(formulas, _Point(), {})
        leaves = (leaf for node in nodes for leaf in node.leaves())
        self.variates = list(
            dict.fromkeys(y for leaf in leaves for y in leaf.variables)
        )
        self.stepped = [name for name in binding.variables if dtypes[name] == pl.Enum]

    def examples(self) -> dict[Title, Node]:
        """Return each title's node, at any one point of its curve."""
        return {
            title: self._nodes(imputations[:1], _Point(), {})[0]
            for title, imputations in self._binding.formulas.items()
        }

    def _point_fields(self, formulas: Sequence[Formula]) -> dict[str, Dtype]:
        needed = set()
        for axis in (axis for formula in formulas for axis in formula.axes()):
            if isinstance(axis, Categories):
                # This refuses a dtype that has no categories.
                self._listing.listed(axis)
                needed.add("level")
            elif axis.shown:
                needed.add("at" if isinstance(axis.shown[0], float) else "level")
        fields = {"at": pl.Float64, "level": pl.String}
        return {name: dtype for name, dtype in fields.items() if name in needed}

    def lines(self, context: Context) -> list[Line]:
        """Return a line for each statistic, or for each point of one that is a curve."""

        @cache
        def codes(name: str) -> dict[str, int]:
            by_value = self._listing.codes(name, context)
            return {as_level(value): code for value, code in by_value.items()}

        def code(name: str, level: str) -> int:
            # A category that no row has comes after those that some have.
            return codes(name).get(level, len(context.labels[name]))

        lines = []
        distinct: dict[Node, Node] = {}
        for title, formulas in self._binding.formulas.items():
            curve = self._listing.points(title, context)
            line = partial(Line, title.label, variable=title.variable)
            columns = _imputed_columns(formulas)
            if not curve:
                nodes = self._nodes(formulas, _Point(code=code), distinct)
                lines.append(line(nodes, caveat=_NO_CATEGORIES))
            for place, point in enumerate(curve):
                nodes = self._nodes(formulas, _Point(place, str(point), code), distinct)
                at = point if isinstance(point, float) else np.nan
                level = point if isinstance(point, str) else None
                lines.append(line(nodes, at, level, imputed_columns=columns))
        return lines

    def _nodes(
        self, formulas: Sequence[Formula], point: _Point, distinct: dict[Node, Node]
    ) -> list[Node]:
        """Return the formulas at one point of their curves.

        Equal nodes become the one object that `distinct` keeps. Two nodes can then be
        compared without going down through all their operands.
        """

        @cache
        def node_of(formula: Formula, over: Over) -> Node:
            if formula.over is not None:
                over = formula.over
            arguments = [bound(argument, over) for argument in formula.arguments]
            node = simplified(formula.kind(*arguments))
            return distinct.setdefault(node, node)

        def bound(argument: Any, over: Over) -> Any:
            match argument:
                case Formula():
                    return node_of(argument, over)
                case VariableSpec():
                    return self._variate(argument, over)
                case Points(values):
                    return bound(values[point.place], over)
                case Categories():
                    return self._category(argument, point)
                case Threshold():
                    return self._threshold(argument)
                case Randomized():
                    return self._mixture(argument)
            return argument

        return [node_of(formula, None) for formula in formulas]

    def _variate(self, variable: VariableSpec, over: Over) -> Variate:
        name = self._binding.column[variable]
        complete = name == self._binding.complete
        return Variate(name, variable.resolution, complete, self._where[name], over)

    def _threshold(self, threshold: Threshold) -> Number:
        dtype = self._dtypes[self._binding.column[threshold.of]]
        if isinstance(threshold.value, str) and dtype.is_numeric():
            raise TypeError(
                "at must have numbers, dates or times, or an Enum's categories; got "
                f"{threshold.value!r}. {LINE_BY_ROW}"
            )
        (numbers,) = points("at", [threshold.value], dtype)
        return Number(float(numbers[0]))

    def _category(self, categories: Categories, point: _Point) -> Label | Report:
        name = self._binding.label[categories]
        label = Label(name, point.code(name, point.level))
        if categories.randomized is None:
            return label
        return self._reports(categories.randomized, name).of(point.level, label)

    def _question(self, randomized: Randomized) -> Question:
        """Return the question, with a blank in place of its decoy answers."""
        name = self._binding.column[randomized.of]
        arm = self._binding.label.get(randomized, "")
        return Question(randomized.mixing, [np.zeros(0)], self._sampling, [name], arm)

    def _mixture(self, randomized: Randomized) -> Mixture:
        if randomized not in self._mixtures:
            name = self._binding.column[randomized.of]
            self._mixtures[randomized] = mixture_of(
                self._question(randomized),
                self._dtypes[name],
                self._binding.chances[randomized],
                finite=name in self._binding.finite,
            )
        return self._mixtures[randomized]

    def _reports(self, randomized: Randomized, label: str) -> Reports:
        if (randomized, label) not in self._known_reports:
            column, dtype = self._listing.column(label)
            prefix = self._binding.chances[randomized]
            self._known_reports[randomized, label] = Reports(
                self._question(randomized), dtype, prefix, label, column
            )
        return self._known_reports[randomized, label]

    def dtype(self, *, averaged: bool) -> pl.DataType:
        """Return the estimates' dtype: an Enum if all are its quantiles, else Float64.

        Estimates that are compared or pooled are `averaged`, so they must be numbers.
        """
        return estimates_dtype(self._binding, self._dtypes, averaged=averaged)


def _imputed_columns(imputations: Sequence[Formula]) -> list[str]:
    """Return a column that differs between the imputations, in each of them, if any does."""
    by_imputation = [
        [variable.y for leaf in formula.leaves() for variable in leaf.variables()]
        for formula in imputations
    ]
    for exprs in zip(*by_imputation, strict=False):
        if all(expr.meta.is_column() for expr in exprs):
            names = [shown(expr) for expr in exprs]
            if len(set(names)) > 1:
                return names
    return []


def _numbered_by_conditions(variables: Mapping[str, VariableSpec]) -> dict[str, int]:
    """Give each input a number that those under the same conditions share."""
    listed = list(variables.values())
    return {
        name: next(j for j, other in enumerate(listed) if other.same_rows_as(variable))
        for name, variable in variables.items()
    }
