"""The calls of this topic: argument checks, inputs and result schemas."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal, TypeAlias

import polars as pl

from polars_npq._base import checks
from polars_npq._base.checks import Probabilities
from polars_npq._engine.frames.constants import points
from polars_npq._engine.spec.fields import Details, detail_fields
from polars_npq._engine.spec.spec import (
    COUNT,
    Column,
    Dtype,
    Dtypes,
    Input,
    Recipe,
    Spec,
    Support,
    column,
    columns,
)
from polars_npq._engine.spec.survey import Survey, design_inputs, sampling_of
from polars_npq._inference.variance.design import DESIGN, REPLICATES
from polars_npq._rows.results import Table
from polars_npq._topics.tilt import tables
from polars_npq._topics.tilt.model.bases import TERMS, BasisName
from polars_npq._topics.tilt.quantile_fields import TiltQuantileOptions
from polars_npq._topics.tilt.tables import Null, TiltModel

BasisArgument: TypeAlias = BasisName | Sequence[Column]


class TiltArguments:
    """The arguments that the five methods share, checked."""

    def __init__(
        self,
        sample: Column,
        basis: BasisArgument,
        weights: Column | None,
        counts: Column | None,
        survey: Survey | None = None,
        where: Column | None = None,
    ) -> None:
        self.inputs = {
            "y": Input(None, "finite"),
            "sample": Input(column("sample", sample), "label"),
            **design_inputs(weights, survey, where, counts),
        }
        self.counted, self._survey = counts is not None, survey
        self.weighted = weights is not None or survey is not None
        self._basis: BasisName | None = None
        if isinstance(basis, str):
            checks.choice("basis, unless a list of expressions,", basis, BasisName)
            self._basis, self._size = basis, len(TERMS[basis])  # type: ignore[assignment]
            if basis in ("log", "gamma"):
                rule = f"basis {basis!r} needs positive values"
                support = Support(lambda y: y > 0, rule)
                self.inputs["y"] = Input(None, "finite", support=support)
        else:
            terms = columns("basis", basis)
            if not terms:
                raise ValueError(f"basis must have at least one term; got {basis!r}")
            self._size = len(terms)
            for j, term in enumerate(terms):
                self.inputs[f"basis.{j}"] = Input(term, "finite")

    def drop_design(self) -> None:
        """Read just a survey's weights, for a result that has no errors."""
        self._survey = None
        for name in (DESIGN, REPLICATES):
            self.inputs.pop(name, None)

    def model(self, dtypes: Dtypes) -> TiltModel:
        return TiltModel(self._basis, self._size, sampling_of(self._survey, dtypes))


def _floats(*names: str) -> dict[str, Dtype]:
    return dict.fromkeys(names, pl.Float64)


def _table(
    name: str,
    shared: TiltArguments,
    fields: dict[str, Dtype],
    kernel: Callable[..., Table],
) -> Spec:
    """Return a method whose table begins with the sample's label."""

    def recipe(dtypes: Dtypes) -> Recipe:
        bound = partial(kernel, model=shared.model(dtypes))
        return Recipe("table", {"sample": dtypes["sample"], **fields}, bound)

    return Spec(name, shared.inputs, recipe)


def _bandwidth(bandwidth: float | None) -> float | None:
    return None if bandwidth is None else checks.positive("bandwidth", bandwidth)


def tilt_fit(
    shared: TiltArguments,
    reference: Any,
    details: bool,
) -> Spec:
    fields = {"term": pl.String, **_floats("estimate", "se")}
    if checks.flag("details", details):
        fields["covariance"] = pl.List(pl.Float64)
    kernel = partial(tables.coefficient_table, reference=reference, details=details)
    return _table("tilt_fit", shared, fields, kernel)


def tilt_quantiles(
    shared: TiltArguments,
    p: Probabilities,
    reference: Any,
    bandwidth: float | None,
    confidence: float,
    covariance: bool,
    details: Details,
) -> Spec:
    fields = _floats("p", "quantile", "lower", "upper", "se", "plain_quantile")
    fields |= _floats("variance_ratio", "difference", "difference_se")
    if checks.flag("covariance", covariance):
        fields["covariance"] = pl.List(pl.Float64)
    if isinstance(details, str):
        checks.choice("details, unless True or False,", details, Literal["all"])
    if details == "all" or checks.flag("details", details):
        fields |= _floats("difference_lower", "difference_upper")
        fields |= _floats("plain_lower", "plain_upper") | detail_fields(True)
    if details == "all":
        fields |= _floats("fit_z")
    kernel = partial(
        tables.quantile_table,
        p=checks.probabilities("p", p),
        reference=reference,
        options=TiltQuantileOptions(
            bandwidth=_bandwidth(bandwidth),
            confidence=checks.probability("confidence", confidence),
            with_covariance=covariance,
            details=bool(details),
        ),
    )
    return _table("tilt_quantiles", shared, fields, kernel)


def tilt_distribution(
    shared: TiltArguments,
    at: Any,
    bandwidth: float | None,
    details: bool,
) -> Spec:
    listed = None if at is None else checks.listed("at", at)
    bandwidth, fields = _bandwidth(bandwidth), _floats("value", "cdf", "plain_cdf")
    if checks.flag("details", details):
        fields["se"] = pl.Float64
        if shared.weighted and at is None:
            raise ValueError(
                "details=True with weights or survey needs at=, the values at which to "
                "work out the error; got None"
            )
    else:
        shared.drop_design()
    if bandwidth is not None:
        fields["density"] = pl.Float64

    def recipe(dtypes: Dtypes) -> Recipe:
        kernel = partial(
            tables.distribution_table,
            model=shared.model(dtypes),
            at=None if listed is None else points("at", listed, dtypes["y"])[0],
            bandwidth=bandwidth,
            details=details,
        )
        return Recipe("table", {"sample": dtypes["sample"], **fields}, kernel)

    return Spec("tilt_distribution", shared.inputs, recipe)


def tilt_weights(
    shared: TiltArguments,
    target: Any,
) -> Spec:
    if target is None or isinstance(target, pl.Expr):
        raise TypeError(f"target must be one of the samples' labels; got {target!r}")
    shared.drop_design()

    def recipe(dtypes: Dtypes) -> Recipe:
        kernel = partial(
            tables.weight_column, model=shared.model(dtypes), target=target
        )
        return Recipe("column", _floats("tilt_weight"), kernel)

    return Spec("tilt_weights", shared.inputs, recipe)


def tilt_test(shared: TiltArguments, null: Null, resamples: int, seed: int) -> Spec:
    checks.choice("null", null, Null)
    if null == "model" and (shared.weighted or shared.counted):
        raise ValueError(
            "the model test resamples single, independent rows, so it takes no weights, "
            "counts or survey; tilt_quantiles checks the tilt under them, and with "
            'details="all" gives fit_z'
        )
    kernel = partial(
        tables.tilt_test_table,
        null=null,
        resamples=checks.integer("resamples", resamples),
        seed=checks.seed(seed),
    )
    fields = {**_floats("statistic", "pvalue"), "n": COUNT}

    def recipe(dtypes: Dtypes) -> Recipe:
        return Recipe("record", fields, partial(kernel, model=shared.model(dtypes)))

    return Spec("tilt_test", shared.inputs, recipe)
