"""The calls of this topic: argument checks, inputs and result schemas."""

from __future__ import annotations

import datetime as dt
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from math import prod
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import polars as pl

from polars_npq._base import checks
from polars_npq._base.checks import Probabilities
from polars_npq._base.types import Array
from polars_npq._ecdf.definitions import check_method
from polars_npq._engine.spec.dtypes import TEXT
from polars_npq._engine.spec.fields import detail_fields, quantile_dtype
from polars_npq._engine.spec.spec import (
    COUNT,
    Column,
    Columns,
    Dtype,
    Dtypes,
    Input,
    Needs,
    Recipe,
    Spec,
    column,
    count_variables,
    fields_of,
    spread_dtype,
    spread_unit,
    value_dtype,
    variables,
)
from polars_npq._engine.spec.survey import Survey, design_inputs, sampling_of
from polars_npq._inference.intervals import Center
from polars_npq._rows.results import PerRow
from polars_npq._rows.rows import COUNTS, WEIGHT, Rows
from polars_npq._topics.fractiles.calibration import Calibration
from polars_npq._topics.fractiles.cells import Covariates, labeller
from polars_npq._topics.fractiles.choice import MOST_COVARIATES
from polars_npq._topics.fractiles.conformal import CellMethod, plain_method
from polars_npq._topics.fractiles.controls import Controls
from polars_npq._topics.fractiles.curves import (
    Hypothesis,
    coverage_table,
    verdict_table,
)
from polars_npq._topics.fractiles.edges import Edges
from polars_npq._topics.fractiles.splits import Cuts, Ties
from polars_npq._topics.fractiles.tables import Limits, mean_table, quantile_table

GroupCounts: TypeAlias = int | Sequence[int]
Shares: TypeAlias = Probabilities | Sequence[Probabilities]
Curve: TypeAlias = float | dt.date | dt.timedelta | Column
Curves: TypeAlias = Mapping[float, Curve] | Mapping[float, tuple[Curve, Curve]]

# Labels are UInt32.
_MOST_CELLS = (1 << 32) - 1

_TEXT_CURVE = "a curve must have the dtype of y, so for an Enum cast it to that Enum"


class Grouping:
    """The checked arguments that say how covariates are split."""

    def __init__(self, k: GroupCounts | None, cuts: Shares | None, ties: Ties) -> None:
        if k is not None and cuts is not None:
            raise ValueError(
                f"k cannot go with cuts, which takes its place; got k={k!r}"
            )
        self._name = "k" if cuts is None else "cuts"
        self._given = repr(k if cuts is None else cuts)
        self._cuts = [] if cuts is None else _checked_cuts(cuts)
        if k is not None:
            counts = [checks.integer("k", each) for each in checks.listed("k", k)]
            self._cuts = [Cuts(np.array([count])) for count in counts]
        checks.choice("ties", ties, Ties)
        self.ties = ties

    def required(self) -> Grouping:
        if not self._cuts:
            raise TypeError("k must be an integer, unless cuts is given; got None")
        return self

    def of(self, dtype: pl.DataType) -> Covariates:
        """Return the split of covariates of this dtype."""
        names, count = list(fields_of(dtype)), count_variables(dtype)
        if len(self._cuts) not in (0, 1, count):
            raise ValueError(
                f"{self._name} must be one {'number' if self._name == 'k' else 'list'}, "
                f"or one for each of the {count} covariates; got {self._given}"
            )
        cuts = self._cuts * count if len(self._cuts) == 1 else self._cuts
        if prod(int(each.k[0]) for each in cuts) > _MOST_CELLS:
            raise ValueError(
                f"{self._name} must make at most {_MOST_CELLS} cells; got {self._given}"
            )
        return Covariates(cuts, self.ties, names if count > 1 else [])


def _checked_cuts(cuts: Any) -> list[Cuts]:
    items = checks.listed("cuts", cuts)
    nested = all(isinstance(i, Iterable) and not isinstance(i, str) for i in items)
    found = []
    for each in items if nested else [items]:
        shares = checks.probabilities("cuts", each)
        if (np.diff(shares) <= 0).any():
            raise ValueError(f"cuts must ascend; got {shares.tolist()}")
        found.append(Cuts(np.array([len(shares) + 1]), shares[None]))
    return found


class Sample(NamedTuple):
    """The arguments that say which rows are used, and what each stands for."""

    weights: Column | None
    counts: Column | None
    survey: Survey | None = None
    where: Column | None = None

    def inputs(self) -> dict[str, Input]:
        return design_inputs(self.weights, self.survey, self.where, self.counts)


def _covariate_input(x: Columns) -> dict[str, Input]:
    return {"x": Input(variables("x", x), "ranked", several=True)}


def _range_fields(dtype: pl.DataType, *more: str) -> dict[str, Dtype]:
    shown = {name: value_dtype(part) for name, part in fields_of(dtype).items()}
    one = next(iter(shown.values()), value_dtype(dtype))
    return dict.fromkeys(
        ("x_min", "x_max", *more), pl.Struct(shown) if len(shown) > 1 else one
    )


def _cell_fields(
    dtype: pl.DataType,
    own: Mapping[str, Dtype],
    details: Mapping[str, Dtype],
    *more: str,
) -> dict[str, Dtype]:
    """Return the fields of a table of cells; `more` are further ones like `x_min`."""
    fields = {"fractile": pl.UInt32, **_range_fields(dtype, *more), "n": COUNT, **own}
    if count_variables(dtype) > 1:
        fields["path"] = pl.Struct(dict.fromkeys(fields_of(dtype), pl.UInt32))
    return {**fields, **details}


def checked_limits(confidence: float, simultaneous: bool, edges: Edges) -> Limits:
    checks.choice("edges", edges, Edges)
    confidence = checks.probability("confidence", confidence)
    return Limits(confidence, checks.flag("simultaneous", simultaneous), edges)


def _needs(x: Covariates, limits: Limits) -> Needs:
    """Split ties follow the row order, which the moved edges read again."""
    return (
        "one_order" if x.ties == "split" and limits.edges == "estimated" else "passes"
    )


def fractile_groups(grouping: Grouping, sample: Sample) -> Spec:
    grouping.required()
    # Labels have no sampling error, so a design's weights are all that they need.
    given = sample.inputs()
    inputs = {key: given[key] for key in ("where", COUNTS, WEIGHT) if key in given}
    split = grouping.ties == "split"
    if split and COUNTS in inputs:
        raise ValueError(
            'counts cannot go with ties="split" here, because a row gets one label and '
            'its observations might need several; use ties="together"'
        )

    def recipe(dtypes: Dtypes) -> Recipe:
        x = grouping.of(dtypes["x"])

        def kernel(rows: Rows) -> PerRow:
            return PerRow(labeller(rows, x), ordered=split)

        return Recipe(
            "column",
            {"fractile": pl.UInt32},
            kernel,
            needs="one_order" if split and x.count > 1 else "passes",
        )

    inputs = {"x": Input(None, "ranked", several=True), **inputs}
    return Spec("fractile_groups", inputs, recipe, groups_apart=True)


def _check_cell_method(
    method: CellMethod, weighted: bool, resolution: float | None
) -> None:
    checks.choice("method", method, CellMethod)
    if method != "conformal":
        check_method(method, weighted=weighted, resolution=resolution)
    elif weighted:
        raise ValueError(
            'method="conformal" needs rows that were drawn alike, so it takes counts but '
            "no weights or survey"
        )
    elif resolution is not None:
        raise ValueError(
            'method="conformal" bounds the values as they are recorded, and takes no '
            f"resolution; got {resolution!r}"
        )


def fractile_quantiles(
    x: Columns,
    p: Probabilities,
    grouping: Grouping,
    sample: Sample,
    limits: Limits,
    *,
    method: CellMethod,
    resolution: float | None,
    center: Center,
    details: bool,
) -> Spec:
    inputs = {"y": Input(None, "ordered"), **_covariate_input(x), **sample.inputs()}
    shares, extra = checks.probabilities("p", p), detail_fields(details)
    _check_cell_method(method, WEIGHT in inputs, resolution)
    checks.choice("center", center, Center)

    def recipe(dtypes: Dtypes) -> Recipe:
        covariates, y = grouping.of(dtypes["x"]), dtypes["y"]
        if not covariates.cuts and covariates.count > MOST_COVARIATES:
            raise ValueError(
                f"k must be given for more than {MOST_COVARIATES} covariates; got None"
            )
        values = dict.fromkeys(
            ("quantile", "lower", "upper"),
            quantile_dtype(y, plain_method(method), resolution),
        )
        more = {"se": spread_dtype(y), **extra} if extra else {}
        kernel = partial(
            quantile_table,
            x=covariates,
            limits=replace(limits, sampling=sampling_of(sample.survey, dtypes)),
            p=shares,
            method=method,
            resolution=resolution,
            center=center,
            se_unit=spread_unit(y),
        )
        fields = _cell_fields(dtypes["x"], {"p": pl.Float64, **values}, more)
        return Recipe("table", fields, kernel, needs=_needs(covariates, limits))

    return Spec("fractile_quantiles", inputs, recipe, groups_apart=True)


class Means:
    """The checked arguments of `fractile_means`.

    A control is read as a number or as a label, so the inputs wait for the dtypes.
    """

    def __init__(
        self,
        x: Columns,
        controls: Columns | None,
        grouping: Grouping,
        sample: Sample,
        limits: Limits,
        details: bool,
    ) -> None:
        self._inputs = {"y": Input(None, "finite"), **_covariate_input(x)}
        self._inputs |= sample.inputs()
        self._grouping, self._survey = grouping.required(), sample.survey
        self._limits, self._details = limits, detail_fields(details)
        none = controls is None or (isinstance(controls, list | tuple) and not controls)
        self.controls = None if none else variables("controls", controls)

    def spec(self, controls: tuple[pl.Expr, pl.DataType] | None = None) -> Spec:
        """Return the call, given `self.controls` and its dtype."""
        each = [] if controls is None else [controls]
        if controls is not None and (parts := fields_of(controls[1])):
            each = [(controls[0].struct.field(name), t) for name, t in parts.items()]
        inputs = {
            f"control{i}": Input(expr, "label" if dtype in TEXT else "finite")
            for i, (expr, dtype) in enumerate(each)
        }
        labels = [key for key, each in inputs.items() if each.kind == "label"]
        numbers = [key for key in inputs if key not in labels]
        recipe = partial(self._recipe, Controls(numbers, labels))
        return Spec("fractile_means", self._inputs | inputs, recipe, groups_apart=True)

    def _recipe(self, controls: Controls, dtypes: Dtypes) -> Recipe:
        x = self._grouping.of(dtypes["x"])
        parts = fields_of(dtypes["x"]).values() or [dtypes["x"]]
        kernel = partial(
            mean_table,
            x=x,
            limits=replace(self._limits, sampling=sampling_of(self._survey, dtypes)),
            controls=controls,
            averaged=[part != pl.Enum for part in parts],
        )
        own = dict.fromkeys(("mean", "lower", "upper", "se"), pl.Float64)
        fields = _cell_fields(dtypes["x"], own, self._details, "x_mean")
        return Recipe("table", fields, kernel, needs=_needs(x, self._limits))


def _curve_input(argument: str, curve: Any) -> Input:
    if isinstance(curve, dt.date | dt.timedelta):
        expr = pl.lit(curve).alias(str(curve))
    elif not checks.is_number(curve):
        expr = column(f"{argument}, if not a number,", curve)
    elif np.isnan(float(curve)):
        raise ValueError(f"{argument} must not be NaN")
    else:
        expr = pl.lit(float(curve)).alias(str(curve))
    constant = checks.is_number(curve)
    return Input(expr, "ordered", like="y", constant=constant, text_advice=_TEXT_CURVE)


def _curve_inputs(curves: Curves) -> tuple[Array, dict[str, Input]]:
    """Return the ascending p, and the inputs of each one's curve or band."""
    if not isinstance(curves, Mapping):
        raise TypeError(
            f'curves must map each p to its curve, as in {{0.9: "fitted"}}; got {curves!r}'
        )
    if not curves:
        raise ValueError("curves must have at least one curve; got none")
    by_p = {checks.probability("each p in curves", p): c for p, c in curves.items()}
    if len({isinstance(curve, tuple | list) for curve in by_p.values()}) > 1:
        raise ValueError(
            "curves must be all single curves or all (lower, upper) bands; got both, so "
            "make two calls"
        )
    inputs = {}
    for i, (p, curve) in enumerate(sorted(by_p.items())):
        if not isinstance(curve, tuple | list):
            inputs[f"curve.{i}"] = _curve_input(f"curves[{p}]", curve)
            continue
        if len(curve) != 2:
            raise ValueError(
                f"curves[{p}] must be one curve or a (lower, upper) band; got {curve!r}"
            )
        for end, name in enumerate((f"floor.{i}", f"curve.{i}")):
            inputs[name] = _curve_input(f"curves[{p}][{end}]", curve[end])
    return np.array(sorted(by_p)), inputs


class CurveTest:
    """The checked arguments of `fractile_test` and `fractile_coverage`."""

    def __init__(
        self,
        x: Columns,
        curves: Curves,
        grouping: Grouping,
        sample: Sample,
        calibration: Calibration,
        confidence: float,
        resolution: float | None,
        seed: int,
    ) -> None:
        covariates = _covariate_input(x)
        p, curve_inputs = _curve_inputs(curves)
        self._inputs = {"y": Input(None, "ordered"), **covariates, **curve_inputs}
        self._inputs |= sample.inputs()
        self._grouping, self._survey = grouping, sample.survey
        checks.choice("calibration", calibration, Calibration)
        self._null = Hypothesis(
            p,
            calibration,
            checks.probability("confidence", confidence),
            None if resolution is None else checks.positive("resolution", resolution),
            checks.seed(seed),
        )

    def _kernel(self, table: Callable[..., Any], dtypes: Dtypes) -> Callable[..., Any]:
        quantile_dtype(dtypes["y"], "inverted_cdf", self._null.resolution)
        null = replace(self._null, sampling=sampling_of(self._survey, dtypes))
        return partial(table, x=self._grouping.of(dtypes["x"]), null=null)

    def verdict(self) -> Spec:
        if WEIGHT in self._inputs and len(self._null.p) > 1:
            raise ValueError(
                f"with weights or survey, curves must have one curve; got {len(self._null.p)}, "
                "which fractile_coverage can check together"
            )

        def recipe(dtypes: Dtypes) -> Recipe:
            fields: dict[str, Dtype] = {
                **dict.fromkeys(("statistic", "pvalue", "critical_value"), pl.Float64),
                "k": COUNT,
                "n": COUNT,
                "worst_fractile": pl.UInt32,
                **_range_fields(dtypes["x"]),
            }
            return Recipe("record", fields, self._kernel(verdict_table, dtypes))

        return Spec("fractile_test", self._inputs, recipe, groups_apart=True)

    def coverage(self, details: bool) -> Spec:
        extra = detail_fields(details)
        more = {"se": pl.Float64, **extra} if extra else {}

        def recipe(dtypes: Dtypes) -> Recipe:
            own = dict.fromkeys(("p", "share", "z", "lower", "upper"), pl.Float64)
            fields = _cell_fields(dtypes["x"], own, more)
            return Recipe("table", fields, self._kernel(coverage_table, dtypes))

        return Spec("fractile_coverage", self._inputs, recipe, groups_apart=True)
