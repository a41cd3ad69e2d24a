"""The calls of this topic: argument checks, inputs and result schemas."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import polars as pl

from polars_npq._base import checks
from polars_npq._engine.forms.margins import keys_of
from polars_npq._engine.spec.fields import Details, all_detail_fields
from polars_npq._engine.spec.spec import (
    COUNT,
    Column,
    Columns,
    Dtype,
    Dtypes,
    Input,
    Recipe,
    Spec,
    column,
    columns,
    shown,
)
from polars_npq._engine.spec.survey import Survey, design_inputs, sampling_of
from polars_npq._inference.variance.design import DESIGN
from polars_npq._rows.reference import SAMPLE
from polars_npq._rows.results import Table
from polars_npq._rows.rows import WEIGHT
from polars_npq._topics.estimates.binding.bound import BoundFormulas
from polars_npq._topics.estimates.binding.inputs import Binding, has_totals
from polars_npq._topics.estimates.combining import IntervalKind
from polars_npq._topics.estimates.language.completion import completed
from polars_npq._topics.estimates.language.conditions import all_of
from polars_npq._topics.estimates.language.formulas import Formula
from polars_npq._topics.estimates.language.statistic import Statistic, formulas_of
from polars_npq._topics.estimates.results import IMPUTATION, Method
from polars_npq._topics.estimates.tables.kernels import (
    Request,
    comparison_table,
    estimate_table,
)


@dataclass(frozen=True)
class Arguments:
    """Those that `estimate` and `compare` share."""

    statistics: Mapping[str, Statistic]
    weights: Column | None
    counts: Column | None
    confidence: float
    simultaneous: bool
    details: Details
    interval: IntervalKind
    imputation: Column | None
    survey: Survey | None = None
    where: Column | None = None
    by: Columns | None = None

    @cached_property
    def formulas(self) -> dict[str, Formula]:
        return formulas_of(self.statistics)

    @property
    def overs(self) -> set[frozenset[str]]:
        """Return the keys of each `over`."""
        every = (each for formula in self.formulas.values() for each in formula.walk())
        return {each.over for each in every if each.over is not None}

    @property
    def selectors(self) -> list[pl.Expr]:
        """Return the expressions for imputations that only a schema can count."""
        imputed = (v for formula in self.formulas.values() for v in formula.imputed())
        return [
            e for v in imputed for e in v.imputations if e.meta.has_multiple_outputs()
        ]


def estimate(arguments: Arguments, names: Sequence[Sequence[str]]) -> Spec:
    """`names` has the columns of each of the arguments' `selectors`."""
    return _spec("estimate", arguments, names, {}, estimate_table)


def compare(
    arguments: Arguments,
    names: Sequence[Sequence[str]],
    sample: Column,
    reference: Any,
    ratio: bool,
) -> Spec:
    if isinstance(reference, pl.Expr | Statistic):
        raise TypeError(f"reference must be one of the labels; got {reference!r}")
    ratio = checks.flag("ratio", ratio)
    kernel = partial(comparison_table, reference=reference, ratio=ratio)
    label = {SAMPLE: Input(column("sample", sample), "label")}
    return _spec("compare", arguments, names, label, kernel)


def _spec(
    name: str,
    arguments: Arguments,
    names: Sequence[Sequence[str]],
    label: Mapping[str, Input],
    kernel: Callable[..., Table],
) -> Spec:
    formulas, survey = _formulas(arguments, names), arguments.survey
    imputation = (
        None
        if arguments.imputation is None
        else column("imputation", arguments.imputation)
    )
    imputed = imputation is not None or any(len(own) > 1 for own in formulas.values())
    sizes = arguments.where, arguments.counts
    design = design_inputs(arguments.weights, survey, *sizes, imputation=imputation)
    # Without a design, the groups that are pooled are domains of one sample.
    pooling = (
        Survey(lonely="certainty") if survey is None and arguments.overs else survey
    )
    conditions: tuple[pl.Expr, ...] = ()
    if (
        survey is None
        and "where" in design
        and has_totals(list(arguments.formulas.values()))
    ):
        conditions, design = _as_domain(design)
    binding = Binding(
        formulas, conditions, weighted=WEIGHT in design, designed=survey is not None
    )
    if pooling is not survey:
        design[DESIGN] = design_inputs(None, pooling, *sizes, imputation=imputation)[
            DESIGN
        ]
    if imputation is not None:
        design[IMPUTATION] = Input(imputation, "label")
    confidence = checks.probability("confidence", arguments.confidence)
    simultaneous = checks.flag("simultaneous", arguments.simultaneous)
    extra = all_detail_fields(arguments.details)
    if imputed and "warning" in extra:
        extra["missing_information"] = pl.Float64
    checks.choice("interval", arguments.interval, IntervalKind)

    def recipe(dtypes: Dtypes) -> Recipe:
        keys = [
            *keys_of(dtypes),
            *(shown(i.expr) for i in label.values() if i.expr is not None),
        ]
        for key in sorted(frozenset().union(*arguments.overs) - set(keys)):
            raise ValueError(
                f"over takes the names of by={' or of sample=' * bool(label)}, which are {keys}; "
                f"got {key!r}"
            )
        sampling = sampling_of(survey, dtypes, imputation=imputation)
        bound = BoundFormulas(binding, dtypes, sampling)
        dtype = bound.dtype(averaged=bool(label) or imputed)
        if dtype == pl.Enum and arguments.interval != "adjusted":
            raise TypeError(
                f"interval={arguments.interval!r} needs a standard error, which the quantiles "
                "of an Enum lack; number its categories with .to_physical()"
            )
        fields: dict[str, Dtype] = {"statistic": pl.String, **bound.point_fields}
        if label:
            values = dict.fromkeys(("value", "reference_value"), dtype)
            fields = {SAMPLE: dtypes[SAMPLE], **fields, **values}
        fields |= dict.fromkeys(("estimate", "lower", "upper"), dtype)
        fields |= {"se": pl.Float64, "n": COUNT}
        pooled = (
            sampling
            if pooling is survey
            else sampling_of(pooling, dtypes, imputation=imputation)
        )
        request = Request(
            bound.lines,
            list(bound.variates),
            Method(sampling, pooled, arguments.interval, deff="warning" in extra),
            confidence,
            simultaneous,
            grouped=arguments.by is not None and bool(columns("by", arguments.by)),
            stepped=bound.stepped,
            has_distance=dtype != pl.Enum,
        )
        return Recipe("table", fields | extra, partial(kernel, request=request))

    return Spec(name, {**binding.inputs, **label, **design}, recipe)


def _formulas(
    arguments: Arguments, names: Sequence[Sequence[str]]
) -> dict[str, list[Formula]]:
    """Return each label's formula on plain columns, once for each imputation."""
    selected = dict(zip(map(id, arguments.selectors), names, strict=True))

    def each_column(expr: pl.Expr) -> list[pl.Expr]:
        if id(expr) not in selected:
            return [expr]
        if expr.meta.is_column_selection():
            return [pl.col(name) for name in selected[id(expr)]]
        return [pl.struct(expr).struct[name] for name in selected[id(expr)]]

    formulas = arguments.formulas
    if arguments.imputation is not None and any(f.imputed() for f in formulas.values()):
        raise ValueError(
            "imputation= is for data sets one below another, and npq.imputed for columns "
            "side by side; use one or the other"
        )
    return dict(
        zip(formulas, completed(list(formulas.values()), each_column), strict=True)
    )


def _as_domain(design: Mapping[str, Input]) -> tuple[tuple[pl.Expr], dict[str, Input]]:
    """Turn `where` into a condition of every variable, so that the other rows stay.

    A total's error depends on how many they are. Weights that would be refused go.
    """
    where, kept = design["where"].expr, {}
    assert where is not None
    for name, each in design.items():
        if name != "where" and (size := each.expr) is not None:
            number = size.cast(pl.Float64, strict=False)
            usable = all_of([where]) | ((number > 0) & number.is_finite())
            kept[name] = replace(each, expr=pl.when(usable).then(size))
    return (where,), kept
