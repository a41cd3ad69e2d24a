"""The inputs that say which rows a call uses, and how they were sampled."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import polars as pl

from polars_npq._engine.spec.conjunctions import joined_by_and
from polars_npq._engine.spec.spec import Column, Dtypes, Input, aligned
from polars_npq._engine.spec.survey import Survey, design_inputs, sampling_of
from polars_npq._inference.variance.design import DESIGN, SurveyDesign
from polars_npq._topics.estimates.binding.arguments import Arguments
from polars_npq._topics.estimates.binding.inputs import has_totals
from polars_npq._topics.estimates.language.conditions import all_of

# Without a design, the groups that are pooled are domains of one sample of rows.
_ONE_SAMPLE = Survey(lonely="certainty")


class Sampling:
    """What a call's `weights`, `counts`, `survey` and `where` come to.

    With `one_sample`, the groups are domains of one sample even if none are pooled.

    Attributes
    ----------
    inputs
        The columns that they read.
    conditions
        The call's `where`, if it must narrow each variable and leave no row out.
    """

    def __init__(self, arguments: Arguments, *, one_sample: bool = False) -> None:
        self._arguments = arguments
        pools = one_sample or bool(arguments.overs) or arguments.pools_target
        self._pools_without_design = arguments.survey is None and pools
        self.inputs = self._inputs_under(arguments.survey, arguments.weights)
        self.conditions: tuple[pl.Expr, ...] = ()

        # A total's error depends on how many rows lie outside `where`. A design counts
        # them by itself. Without one, they must reach the kernel.
        narrowed = arguments.survey is None and "where" in self.inputs
        if narrowed and has_totals(list(arguments.formulas.values())):
            where = self.inputs.pop("where").expr
            assert where is not None
            self.conditions = (where,)
            self.inputs = _lenient_outside(where, self.inputs)
        if self._pools_without_design:
            self.inputs[DESIGN] = self._inputs_under(_ONE_SAMPLE, None)[DESIGN]

    def _inputs_under(
        self, survey: Survey | None, weights: Column | None
    ) -> dict[str, Input]:
        arguments = self._arguments
        return design_inputs(
            weights,
            survey,
            arguments.where,
            arguments.counts,
            imputation=arguments.imputation_column,
        )

    def inside_where(self, label: pl.Expr) -> pl.Expr:
        """Return a label that is null in the rows which `where` leaves out.

        Where those rows bear on a total's error, only whole samples can be left out.
        """
        if "where" in self.inputs:
            where = self.inputs["where"].expr
            assert where is not None
            terms = [where]
        elif self._pools_without_design:
            # The samples are then domains of one sample, all of whose rows count.
            terms = []
        else:
            terms = [
                term
                for condition in self.conditions
                for term in joined_by_and(condition)
                if _picks_whole_samples(term, label)
            ]
        if not terms:
            return label
        label, *terms = aligned([label, *terms])
        return pl.when(all_of(terms)).then(label)

    def designs(
        self, dtypes: Dtypes
    ) -> tuple[SurveyDesign | None, SurveyDesign | None]:
        """Return the call's design, and that of the statistics which pool groups."""
        imputation = self._arguments.imputation_column
        design = sampling_of(self._arguments.survey, dtypes, imputation=imputation)
        if self._pools_without_design:
            return design, sampling_of(_ONE_SAMPLE, dtypes, imputation=imputation)
        return design, design


def _picks_whole_samples(condition: pl.Expr, label: pl.Expr) -> bool:
    """Say if a condition depends on nothing but the row's label."""
    columns = set(condition.meta.root_names())
    if not label.meta.is_column() or columns != set(label.meta.root_names()):
        return False
    try:
        return condition.meta.is_row_separable()
    except pl.exceptions.PolarsError:
        # Of some functions, such as those in Python, polars cannot tell without a schema.
        return False


def _lenient_outside(where: pl.Expr, inputs: Mapping[str, Input]) -> dict[str, Input]:
    """Make null, outside `where`, the weights and counts that would be refused."""
    lenient = {}
    for name, given in inputs.items():
        assert given.expr is not None
        number = given.expr.cast(pl.Float64, strict=False)
        usable = all_of([where]) | ((number > 0) & number.is_finite())
        lenient[name] = replace(given, expr=pl.when(usable).then(given.expr))
    return lenient
