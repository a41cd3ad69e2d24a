"""The columns that some formulas read."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from polars_npq._ecdf.definitions import check_method
from polars_npq._engine.spec.spec import Input, Support
from polars_npq._topics.estimates.language.conditions import same
from polars_npq._topics.estimates.language.formulas import (
    Categories,
    Formula,
    Randomized,
    VariableSpec,
)
from polars_npq._topics.estimates.randomized.binding import (
    sparse_chances,
)
from polars_npq._topics.estimates.randomized.leaves import RandomizedCategory
from polars_npq._topics.estimates.statistics.leaves import (
    Category,
    Count,
    Quantile,
    QuantileAt,
    Total,
)
from polars_npq._topics.estimates.statistics.nodes import Leaf

_FINITE = Support(
    lambda values: ~np.isinf(values),
    "values must be finite for a mean, total, share or Gini index",
)


def has_totals(formulas: Sequence[Formula]) -> bool:
    return any(
        issubclass(x.kind, Total | Count) for each in formulas for x in each.leaves()
    )


class Binding:
    """Gives each distinct variable of some formulas an input, under the call's `conditions`.

    A label has one formula, or one for each imputation.
    """

    def __init__(
        self,
        formulas: Mapping[str, Sequence[Formula]],
        conditions: Sequence[pl.Expr],
        *,
        weighted: bool,
        designed: bool,
    ) -> None:
        self.formulas, self._conditions = formulas, conditions
        every = [formula for own in formulas.values() for formula in own]
        self.variables: dict[str, VariableSpec] = {}
        self.column: dict[VariableSpec, str] = {}
        # The variables whose values must be finite, and those whose values are read at all.
        self.finite: set[str] = set()
        self._valued: set[str] = set()
        # The label inputs of samples and of categories, and what they read.
        self.label: dict[Randomized | Categories, str] = {}
        self._labelled: dict[str, pl.Expr] = {}
        # The prefix of the inputs of each design's chances, if they differ by row.
        self.chances: dict[Randomized, str] = {}
        for leaf in (leaf for formula in every for leaf in formula.leaves()):
            self._add(leaf, weighted)

        # Rows that lack every variable can be dropped on reading, which is faster. But
        # without a design, they count in the error of a total.
        self.complete = None
        if designed or not has_totals(every):
            variables = self.variables.values()
            for name, whole in self.variables.items():
                if not whole.conditions and all(same(whole.y, v.y) for v in variables):
                    self.complete = name

    def _add(self, leaf: Formula, weighted: bool) -> None:
        assert issubclass(leaf.kind, Leaf)
        name = self._name(leaf.arguments[0])
        if not leaf.kind.order_only:
            self.finite.add(name)
        if not issubclass(leaf.kind, Count | Category | RandomizedCategory):
            self._valued.add(name)
        if leaf.kind in (Quantile, QuantileAt):
            check_method(leaf.arguments[2], weighted=weighted)
        for argument in leaf.arguments[1:]:
            self._add_argument(argument)

    def _add_argument(self, argument: Any) -> None:
        match argument:
            case VariableSpec():
                self._valued.add(self._name(argument))
            case Categories(of, randomized):
                self._add_label(argument, of.y)
                self._add_argument(randomized)
            case Randomized(sample=sample):
                self.chances.setdefault(argument, f"chance{len(self.chances)}")
                if sample is not None:
                    self._add_label(argument, sample)

    def _add_label(self, argument: Randomized | Categories, y: pl.Expr) -> None:
        alike = (name for name, other in self._labelled.items() if same(other, y))
        self.label[argument] = own = next(alike, f"label{len(self._labelled)}")
        self._labelled[own] = y

    def _name(self, variable: VariableSpec) -> str:
        if variable not in self.column:
            alike = (n for n, v in self.variables.items() if v.reads_as(variable))
            self.column[variable] = name = next(alike, f"y{len(self.variables)}")
            self.variables.setdefault(name, variable)
        return self.column[variable]

    @property
    def inputs(self) -> dict[str, Input]:
        inputs = {
            name: Input(
                variable.expr(self._conditions, counted=name not in self._valued),
                "ordered" if name == self.complete else "sparse_ordered",
                support=_FINITE if name in self.finite else None,
            )
            for name, variable in self.variables.items()
        }
        for each, prefix in self.chances.items():
            inputs |= sparse_chances(each, prefix, self._conditions)
        # As a Struct, a null label drops no row.
        return inputs | {
            n: Input(pl.struct(y), "label") for n, y in self._labelled.items()
        }
