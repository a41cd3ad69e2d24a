"""Formulas as nodes for the kernels, once the dtypes are known."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from polars_npq._engine.frames.constants import points
from polars_npq._engine.spec.spec import Dtypes, fields_of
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
    VariableSpec,
    as_level,
)
from polars_npq._topics.estimates.randomized.binding import (
    Reports,
    mixture_of,
)
from polars_npq._topics.estimates.randomized.recorded import Mixture
from polars_npq._topics.estimates.results import Line
from polars_npq._topics.estimates.statistics.influence import Label
from polars_npq._topics.estimates.statistics.leaves import (
    simplified,
)
from polars_npq._topics.estimates.statistics.nodes import Number
from polars_npq._topics.estimates.statistics.variates import Over, Variate


class _Point(NamedTuple):
    """One point of a curve. `code` gives a category's code in a label input."""

    place: int = 0
    level: str = ""
    code: Callable[[str, str], int] = lambda _name, _level: 0


class BoundFormulas:
    """A binding's formulas as nodes for the kernels, if the dtypes suit them.

    Attributes
    ----------
    variates
        Every variable that some leaf reads.
    point_fields
        The columns `at` and `level`, if some curve needs them.
    """

    def __init__(
        self, binding: Binding, dtypes: Dtypes, sampling: SurveyDesign | None
    ) -> None:
        self._binding, self._dtypes, self._sampling = binding, dtypes, sampling
        check_variables(binding, dtypes)
        self._variate, self._mixture = (
            cache(self._new_variate),
            cache(self._new_mixture),
        )
        self._reports = cache(self._new_reports)
        self._listing = Listing(binding, dtypes, self._reports)
        kinds = set()
        self.variates: dict[Variate, None] = {}
        for formulas in binding.formulas.values():
            axes = [axis for formula in formulas for axis in formula.axes()]
            for axis in axes:
                levels = (
                    self._listing.listed(axis)
                    if isinstance(axis, Categories)
                    else axis.shown
                )
                kinds.add("at" if levels and isinstance(levels[0], float) else "level")
            nodes = [self._bound(formula, _Point(), None) for formula in formulas]
            self.variates |= dict.fromkeys(
                y for node in nodes for leaf in node.leaves() for y in leaf.variables
            )
        fields = {"at": pl.Float64, "level": pl.String}
        self.point_fields = {
            name: dtype for name, dtype in fields.items() if name in kinds
        }
        self.stepped = [name for name in binding.variables if dtypes[name] == pl.Enum]

    def _new_variate(self, variable: VariableSpec, over: Over) -> Variate:
        binding, name = self._binding, self._binding.column[variable]
        where = [v.same_rows_as(variable) for v in binding.variables.values()].index(
            True
        )
        return Variate(name, variable.resolution, name == binding.complete, where, over)

    def _question(self, each: Randomized) -> Question:
        name, arm = self._binding.column[each.of], self._binding.label.get(each, "")
        return Question(each.design, [np.zeros(0)], self._sampling, [name], arm)

    def _new_mixture(self, each: Randomized) -> Mixture:
        binding, name = self._binding, self._binding.column[each.of]
        return mixture_of(
            self._question(each),
            self._dtypes[name],
            binding.chances[each],
            finite=name in binding.finite,
        )

    def _new_reports(self, each: Randomized, label: str) -> Reports:
        ((column, dtype),) = fields_of(self._dtypes[label]).items()
        prefix = self._binding.chances[each]
        return Reports(self._question(each), dtype, prefix, label, column)

    def _bound(self, argument: Any, point: _Point, over: Over) -> Any:
        """Return an argument at one point of its curve."""
        match argument:
            case Formula(kind, arguments):
                over = over if argument.over is None else argument.over
                return simplified(
                    kind(*(self._bound(a, point, over) for a in arguments))
                )
            case VariableSpec():
                return self._variate(argument, over)
            case Points(values):
                return self._bound(values[point.place], point, over)
            case Categories(_, randomized):
                name = self._binding.label[argument]
                label = Label(name, point.code(name, point.level))
                if randomized is None:
                    return label
                return self._reports(randomized, name).of(point.level, label)
            case Threshold(value, of):
                (numbers,) = points(
                    "at", [value], self._dtypes[self._binding.column[of]]
                )
                return Number(float(numbers[0]))
            case Randomized():
                return self._mixture(argument)
        return argument

    def lines(self, context: Context) -> list[Line]:
        @cache
        def codes(name: str) -> dict[str, int]:
            found = self._listing.codes(name, context)
            return {as_level(v): code for v, code in found.items() if v is not None}

        def code(name: str, level: str) -> int:
            # A category that no row has comes after those that some have.
            return codes(name).get(level, len(context.labels[name]))

        lines = []
        for label, formulas in self._binding.formulas.items():
            for j, point in enumerate(self._listing.points(label, context)):
                here = _Point(j, str(point), code)
                nodes = [self._bound(formula, here, None) for formula in formulas]
                level = point if isinstance(point, str) else None
                lines.append(
                    Line(
                        label,
                        nodes,
                        point if isinstance(point, float) else np.nan,
                        level,
                    )
                )
        return lines

    def dtype(self, *, averaged: bool) -> pl.DataType:
        """Return the estimates' dtype: an Enum if all are its quantiles, else Float64.

        Estimates that are compared or pooled are `averaged`, so they must be numbers.
        """
        return estimates_dtype(self._binding, self._dtypes, averaged=averaged)
