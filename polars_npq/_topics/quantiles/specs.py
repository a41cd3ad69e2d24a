"""The calls of this topic: argument checks, inputs and result schemas."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from polars_npq._base import checks
from polars_npq._base.checks import Probabilities
from polars_npq._ecdf.definitions import QuantileMethod, check_method
from polars_npq._engine.spec.fields import Details, all_detail_fields, quantile_dtype
from polars_npq._engine.spec.spec import (
    COUNT,
    Column,
    Dtype,
    Dtypes,
    Input,
    Recipe,
    Spec,
    spread_dtype,
    spread_unit,
)
from polars_npq._engine.spec.survey import Survey, design_inputs, sampling_of
from polars_npq._inference.intervals import Center
from polars_npq._rows.rows import WEIGHT
from polars_npq._topics.quantiles.tables import (
    Wanted,
    interval_table,
    median_table,
    quantile_table,
)


@dataclass(frozen=True)
class QuantileOptions:
    """The arguments that `quantile` and `quantile_interval` share."""

    p: Probabilities
    weights: Column | None
    counts: Column | None
    method: QuantileMethod
    resolution: float | None
    survey: Survey | None = None
    where: Column | None = None

    def checked(self, *, ends: bool) -> tuple[Wanted, dict[str, Input]]:
        shares = checks.probabilities("p", self.p, ends=ends)
        inputs = design_inputs(self.weights, self.survey, self.where, self.counts)
        check_method(self.method, weighted=WEIGHT in inputs, resolution=self.resolution)
        wanted = Wanted(shares, self.method, self.resolution)
        return wanted, {"y": Input(None, "ordered"), **inputs}

    def dtype(self, dtypes: Dtypes) -> pl.DataType:
        return quantile_dtype(dtypes["y"], self.method, self.resolution)


def _for_estimates(options: QuantileOptions) -> tuple[Wanted, dict[str, Input]]:
    wanted, inputs = options.checked(ends=True)
    # An estimate needs nothing of a design but its weights.
    inputs = {k: v for k, v in inputs.items() if v.kind not in ("label", "deferred")}
    return wanted, inputs


def quantile(options: QuantileOptions, *, bare: bool) -> Spec:
    wanted, inputs = _for_estimates(options)
    lone = bare and np.ndim(options.p) == 0 and len(wanted.p) == 1
    kernel = partial(quantile_table, wanted=wanted)

    def recipe(dtypes: Dtypes) -> Recipe:
        fields = {"quantile": options.dtype(dtypes)}
        if bare:
            return Recipe("record" if lone else "table", fields, kernel, bare=True)
        return Recipe("table", {"p": pl.Float64, **fields}, kernel)

    return Spec("quantile", inputs, recipe, groups_apart=True)


def median(options: QuantileOptions) -> Spec:
    wanted, inputs = _for_estimates(options)
    kernel = partial(median_table, wanted=wanted)

    def recipe(dtypes: Dtypes) -> Recipe:
        return Recipe("record", {"median": options.dtype(dtypes)}, kernel, bare=True)

    return Spec("median", inputs, recipe, groups_apart=True)


def quantile_interval(
    options: QuantileOptions, confidence: float, center: Center, details: Details
) -> Spec:
    wanted, inputs = options.checked(ends=False)
    confidence = checks.probability("confidence", confidence)
    checks.choice("center", center, Center)
    extra = all_detail_fields(details)

    def recipe(dtypes: Dtypes) -> Recipe:
        kernel = partial(
            interval_table,
            wanted=wanted,
            confidence=confidence,
            center=center,
            sampling=sampling_of(options.survey, dtypes),
            se_unit=spread_unit(dtypes["y"]),
            all_details="warning" in extra,
        )
        fields: dict[str, Dtype] = {
            "p": pl.Float64,
            **dict.fromkeys(("quantile", "lower", "upper"), options.dtype(dtypes)),
            "se": spread_dtype(dtypes["y"]),
            "n": COUNT,
        }
        return Recipe("table", fields | extra, kernel)

    return Spec("quantile_interval", inputs, recipe, groups_apart=True)
