"""The call of this topic: argument checks, inputs and the result's dtype."""

from __future__ import annotations

from functools import partial
from typing import Any

import polars as pl

from polars_npq._base import checks
from polars_npq._engine.spec.spec import Column, Input, Recipe, Spec, Support
from polars_npq._engine.spec.survey import design_inputs
from polars_npq._engine.spec.targets import read_targets, text_advice
from polars_npq._inference.calibration.ratios import Logit, Raking, RatioFunction
from polars_npq._rows.rows import WEIGHT
from polars_npq._topics.weighting.weights import calibrated_weights

_NOT_NEGATIVE = Support(
    lambda weights: weights >= 0, "weights to calibrate must not be negative"
)


def calibrate(targets: Any, bounds: Any, where: Column | None = None) -> Spec:
    checked = read_targets("targets", targets)
    kernel = partial(
        calibrated_weights,
        inputs=checked.covariates,
        population=checked.population(),
        function=_ratio_function(bounds),
    )
    # A weight of 0 stays 0, and does not become null, since a replicate may have it.
    inputs = {WEIGHT: Input(None, "finite", support=_NOT_NEGATIVE)}
    # These kinds leave no row out, so that a null is met and refused.
    for key, (name, categorical, _) in checked.covariates.items():
        if categorical:
            inputs[key] = Input(pl.struct(pl.col(name)), "label")
        else:
            inputs[key] = Input(pl.col(name), "sparse", text_advice=text_advice(name))
    inputs |= design_inputs(None, None, where)
    recipe = Recipe("column", {"calibrated": pl.Float64}, kernel)
    return Spec("calibrate", inputs, lambda _: recipe)


def _ratio_function(bounds: Any) -> RatioFunction:
    if bounds is None:
        return Raking()
    ends = checks.listed("bounds", bounds)
    if len(ends) != 2:
        raise ValueError(
            "bounds must be a pair: the least and the greatest ratio of a new weight to "
            f"the old; got {bounds!r}"
        )
    lower, upper = (checks.number("bounds", end) for end in ends)
    if not 0 <= lower < upper:
        raise ValueError(f"bounds must have 0 <= lower < upper; got {bounds!r}")
    return Logit(lower, upper)
