"""The columns that some formulas read."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from polars_npq._ecdf.definitions import check_method
from polars_npq._engine.spec.spec import Input, ListedBy, Support, aligned, shown
from polars_npq._topics.estimates.language.conditions import all_of, same
from polars_npq._topics.estimates.language.formulas import (
    Categories,
    Formula,
    Randomized,
    Title,
    VariableSpec,
)
from polars_npq._topics.estimates.randomized.binding import (
    sparse_chances,
)

# A field beside a column of categories: some variable's conditions hold in the row.
USED = "__npq_used"
_FINITE = Support(
    lambda values: ~np.isinf(values),
    "values must be finite for a mean, total, share, Gini index, correlation or slope",
)


def has_totals(formulas: Sequence[Formula]) -> bool:
    leaves = (leaf for formula in formulas for leaf in formula.leaves())
    return any(leaf.leaf_kind.is_total for leaf in leaves)


class Binding:
    """Gives each distinct variable of some formulas an input, under the call's `conditions`.

    A title has one formula, or one for each imputation.

    Attributes
    ----------
    variables
        For each input's name, the first variable that reads it.
    column
        For each variable, the name of its input. Those that read alike share one.
    finite
        The inputs whose values must be finite.
    complete
        The input, if any, without which a row is of no use.
    label
        For categories, and for the arms of a randomization, the name of a label input.
    chances
        For each randomization, the prefix of the inputs of chances that differ by row.
    """

    def __init__(
        self,
        formulas: Mapping[Title, Sequence[Formula]],
        conditions: Sequence[pl.Expr],
        *,
        weighted: bool,
        designed: bool,
    ) -> None:
        self.formulas = formulas
        self.variables: dict[str, VariableSpec] = {}
        self.column: dict[VariableSpec, str] = {}
        self.finite: set[str] = set()
        self.label: dict[Randomized | Categories, str] = {}
        self.chances: dict[Randomized, str] = {}
        self._conditions = conditions
        # The inputs whose values are read, and not just counted.
        self._valued: set[str] = set()
        # What each label input reads.
        self._labelled: dict[str, pl.Expr] = {}
        # The inputs by their columns' names. Only namesakes can read alike, so a battery
        # of questions is spared comparing every pair.
        self._inputs_named: defaultdict[str, list[str]] = defaultdict(list)
        self._labels_named: defaultdict[str, list[str]] = defaultdict(list)

        every = [
            formula for imputations in formulas.values() for formula in imputations
        ]
        for formula in every:
            for leaf in formula.leaves():
                self._add_leaf(leaf, weighted=weighted)

        # Rows that lack every variable can be dropped on reading, which is faster. But
        # without a design, they count in the error of a total.
        self.complete = None
        if designed or not has_totals(every):
            self.complete = self._covering_input()

    def _covering_input(self) -> str | None:
        """Return the input that has all the rows of every other, if that is plain to see."""
        first, *others = self.variables.values()
        if not all(same(first.y, other.y) for other in others):
            return None
        return next(
            (name for name, y in self.variables.items() if not y.conditions), None
        )

    def _add_leaf(self, leaf: Formula, *, weighted: bool) -> None:
        for variable, need in leaf.variables().items():
            name = self._input_of(variable)
            if need == "finite":
                self.finite.add(name)
            if need != "presence":
                self._valued.add(name)
        if leaf.leaf_kind.is_quantile:
            check_method(leaf.named["method"], weighted=weighted)
        for argument in leaf.arguments:
            self._add_argument(argument)

    def _add_argument(self, argument: Any) -> None:
        match argument:
            case Categories(of, randomized):
                self._add_label(argument, of.y)
                self._add_argument(randomized)
            case Randomized(sample=sample):
                self.chances.setdefault(argument, f"chance{len(self.chances)}")
                if sample is not None:
                    self._add_label(argument, sample)

    def _add_label(self, argument: Randomized | Categories, y: pl.Expr) -> None:
        namesakes = self._labels_named[shown(y)]
        name = next((name for name in namesakes if same(self._labelled[name], y)), None)
        if name is None:
            name = f"label{len(self._labelled)}"
            self._labelled[name] = y
            namesakes.append(name)
        self.label[argument] = name

    def _input_of(self, variable: VariableSpec) -> str:
        """Return the name of a variable's input, which is new if no other reads alike."""
        if variable not in self.column:
            namesakes = self._inputs_named[shown(variable.y)]
            alike = (
                name for name in namesakes if self.variables[name].reads_as(variable)
            )
            name = next(alike, None)
            if name is None:
                name = f"y{len(self.variables)}"
                self.variables[name] = variable
                namesakes.append(name)
            self.column[variable] = name
        return self.column[variable]

    def inputs(self, where: pl.Expr | None) -> dict[str, Input]:
        """Return the inputs. `where` is the call's own."""
        inputs = {
            name: Input(
                variable.expr(self._conditions, counted=name not in self._valued),
                "ordered" if name == self.complete else "sparse_ordered",
                support=_FINITE if name in self.finite else None,
            )
            for name, variable in self.variables.items()
        }
        for randomized, prefix in self.chances.items():
            inputs |= sparse_chances(randomized, prefix, self._conditions)
        for name, y in self._labelled.items():
            # As a Struct, a null label drops no row.
            label = pl.struct(y, *self._used(name, y, where))
            # A randomization names its samples.
            listed_by: ListedBy = "dtype" if self._has_categories(name) else "call"
            inputs[name] = Input(label, "label", listed_by=listed_by)
        return inputs

    def _has_categories(self, name: str) -> bool:
        return any(
            label == name and isinstance(argument, Categories)
            for argument, label in self.label.items()
        )

    def _used(self, name: str, y: pl.Expr, where: pl.Expr | None) -> list[pl.Expr]:
        """Return the field `USED` of a label input, if it has categories and conditions."""
        alternatives = []
        for argument, label in self.label.items():
            if label != name:
                continue
            if isinstance(argument, Randomized) or argument.randomized is not None:
                return []
            conditions = [*argument.of.conditions, *([] if where is None else [where])]
            if not conditions:
                return []
            alternatives.append(all_of(aligned([y, *conditions])[1:]))
        return [pl.any_horizontal(alternatives).fill_null(False).alias(USED)]
