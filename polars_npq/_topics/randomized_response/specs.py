"""The calls of this topic: argument checks, inputs and result schemas."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Literal

import numpy as np
import polars as pl

from polars_npq._base import checks
from polars_npq._base.checks import Probabilities
from polars_npq._engine.frames.constants import points
from polars_npq._engine.spec.fields import detail_fields
from polars_npq._engine.spec.randomization import chance_inputs, mixing_for
from polars_npq._engine.spec.spec import (
    COUNT,
    Column,
    Dtype,
    Dtypes,
    Input,
    Recipe,
    Spec,
    column,
    count_variables,
    fields_of,
    spread_dtype,
    spread_unit,
    value_dtype,
)
from polars_npq._engine.spec.survey import Survey, design_inputs, sampling_of
from polars_npq._mixtures.answers import Question
from polars_npq._mixtures.mixing import DesignArgument, checked_mixing
from polars_npq._mixtures.randomization import Randomization
from polars_npq._rows.results import Table, TableInPieces
from polars_npq._topics.randomized_response import by_row
from polars_npq._topics.randomized_response.bands import Band
from polars_npq._topics.randomized_response.distribution import (
    distribution_table,
    quantile_table,
)
from polars_npq._topics.randomized_response.estimates import estimate_table
from polars_npq._topics.randomized_response.joint import joint_table
from polars_npq._topics.randomized_response.kernels import Kernel
from polars_npq._topics.randomized_response.statistics import StatisticName

# The prefix of the inputs of chances that differ by row.
_CHANCES = "chance"
# Each built-in statistic's degree and number of variables.
_BUILT_IN = {
    "mean": (1, 1),
    "variance": (2, 1),
    "gini_mean_difference": (2, 1),
    "covariance": (2, 2),
    "kendall_tau": (2, 2),
}


class RrArguments:
    """The arguments that the three methods share, checked."""

    def __init__(
        self,
        design: DesignArgument,
        sample: Column | None,
        decoy: Mapping[Any, float] | None,
        question: int,
        weights: Column | None,
        counts: Column | None,
        confidence: float,
        details: bool,
        survey: Survey | None = None,
        where: Column | None = None,
    ) -> None:
        self._mixing = checked_mixing(
            design, decoy, question, sampled=sample is not None
        ).without_unused()
        self.confidence = checks.probability("confidence", confidence)
        self.details = detail_fields(details)
        self.survey = survey
        self._inputs = design_inputs(weights, survey, where, counts)
        if sample is not None:
            self._inputs["sample"] = Input(
                column("sample", sample), "label", listed_by="call"
            )
        if isinstance(design, Randomization):
            self._inputs |= chance_inputs(design, _CHANCES)

    def refuse_by_row(self, what: str) -> None:
        if self._mixing.by_row:
            raise ValueError(
                f"{what} needs chances that are the same in every row, but got "
                f"{self._mixing.randomization}; those that differ serve rr_distribution, "
                'and rr_estimate with "mean"'
            )

    def inputs(self, *, order_only: bool) -> dict[str, Input]:
        kind: Literal["ordered", "finite"] = "ordered" if order_only else "finite"
        return {
            "y": Input(None, kind, several=True),
            **self._inputs,
        }

    def question(self, dtypes: Dtypes, *, order_only: bool = True) -> Question:
        mixing, argument = self._mixing, "decoy"
        if (named := mixing.randomization) is not None:
            _check_variables(str(named), 1, dtypes["y"])
            mixing = mixing_for(mixing, _lone_dtype(dtypes["y"]), _CHANCES)
            argument = "categories"
        decoy = points(argument, mixing.decoy_answers, dtypes["y"])
        if not order_only and not np.isfinite(decoy).all():
            raise ValueError(
                f"decoy must have finite answers; got {self._mixing.decoy_answers}"
            )
        columns = [f"y.{j}" for j in range(len(decoy))]
        return Question(mixing, decoy, sampling_of(self.survey, dtypes), columns)


def _lone_dtype(dtype: pl.DataType) -> pl.DataType:
    return next(iter(fields_of(dtype).values()), dtype)


def rr_distribution(options: RrArguments, at: Any, band: Band) -> Spec:
    checks.choice("band", band, Band)
    listed = None if at is None else checks.listed("at", at)

    def recipe(dtypes: Dtypes) -> Recipe:
        question, variables = options.question(dtypes), fields_of(dtypes["y"])
        fields: dict[str, Dtype] = {"value": value_dtype(_lone_dtype(dtypes["y"]))}
        fields |= dict.fromkeys(
            ("cdf", "cdf_unbiased", "se", "lower", "upper"), pl.Float64
        )
        fields |= options.details
        asked = None if listed is None else points("at", listed, dtypes["y"])
        if len(variables) <= 1:
            table: Callable[..., Table | TableInPieces] = by_row.distribution_table
            if not question.mixing.by_row:
                table = partial(distribution_table, details=bool(options.details))
            kernel = partial(
                table,
                question=question,
                at=None if asked is None else asked[0],
                band=band,
                confidence=options.confidence,
            )
            return Recipe("table", fields, kernel)
        if asked is None:
            raise ValueError("several variables need at=, a list of points; got None")
        fields["value"] = pl.Struct({k: value_dtype(v) for k, v in variables.items()})
        joint = partial(joint_table, question=question, at=asked, names=list(variables))
        return Recipe("table", fields, joint)

    return Spec(
        "rr_distribution", options.inputs(order_only=True), recipe, groups_apart=True
    )


def _check_variables(name: str, wanted: int, dtype: pl.DataType) -> None:
    if (count := count_variables(dtype)) != wanted:
        raise ValueError(f"{name} takes {wanted} variable(s); got {count}")


def rr_quantile(options: RrArguments, p: Probabilities) -> Spec:
    shares = checks.probabilities("p", p)
    options.refuse_by_row("rr_quantile")

    def recipe(dtypes: Dtypes) -> Recipe:
        _check_variables("rr_quantile", 1, dtypes["y"])
        dtype = _lone_dtype(dtypes["y"])
        fields: dict[str, Dtype] = {"p": pl.Float64}
        fields |= dict.fromkeys(("quantile", "lower", "upper"), value_dtype(dtype))
        if options.details:
            fields |= {"se": spread_dtype(dtype), **options.details}
        kernel = partial(
            quantile_table,
            question=options.question(dtypes),
            p=shares,
            confidence=options.confidence,
            se_unit=spread_unit(dtype),
        )
        return Recipe("table", fields, kernel)

    return Spec(
        "rr_quantile", options.inputs(order_only=True), recipe, groups_apart=True
    )


def _degree(statistic: StatisticName | Kernel, degree: int | None) -> int:
    if not callable(statistic):
        checks.choice("statistic", statistic, StatisticName)
        own = _BUILT_IN[statistic][0]
        if degree not in (None, own):
            raise ValueError(
                f"statistic {statistic!r} has degree {own}; got {degree!r}"
            )
        return own
    if degree is not None:
        return checks.integer("degree", degree)
    if inspect.isfunction(statistic):
        given = inspect.signature(statistic).parameters.values()
        if given and all(
            a.kind <= a.POSITIONAL_OR_KEYWORD and a.default is a.empty for a in given
        ):
            return len(given)
    raise ValueError("degree must say how many arrays this statistic takes; got None")


def rr_estimate(
    options: RrArguments,
    statistic: StatisticName | Kernel,
    degree: int | None,
    unbiased: bool,
) -> Spec:
    order, unbiased = _degree(statistic, degree), checks.flag("unbiased", unbiased)
    if options.survey is not None and statistic != "mean":
        raise ValueError(f"survey needs the statistic 'mean'; got {statistic!r}")
    if statistic != "mean":
        options.refuse_by_row(f"the statistic {statistic!r}")
    order_only = statistic == "kendall_tau"

    def recipe(dtypes: Dtypes) -> Recipe:
        if not callable(statistic):
            _check_variables(
                f"statistic {statistic!r}", _BUILT_IN[statistic][1], dtypes["y"]
            )
        fields = dict.fromkeys(("estimate", "se", "lower", "upper"), pl.Float64)
        kernel = partial(
            estimate_table,
            question=options.question(dtypes, order_only=order_only),
            statistic=statistic,
            degree=order,
            unbiased=unbiased,
            confidence=options.confidence,
        )
        return Recipe("record", {**fields, "n": COUNT, **options.details}, kernel)

    return Spec(
        "rr_estimate", options.inputs(order_only=order_only), recipe, groups_apart=True
    )
