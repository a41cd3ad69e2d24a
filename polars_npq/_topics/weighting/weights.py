"""The kernel of `calibrate`."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from polars_npq._base.errors import GroupError
from polars_npq._base.types import Array
from polars_npq._inference.calibration.ratios import Logit, RatioFunction
from polars_npq._inference.calibration.solver import find_weights
from polars_npq._inference.calibration.targets import (
    Covariate,
    CovariateColumns,
    null_covariate,
)
from polars_npq._rows.results import PerRow
from polars_npq._rows.rows import WEIGHT, Batch, Rows


def calibrated_weights(
    rows: Rows,
    inputs: Mapping[str, Covariate],
    population: float | None,
    function: RatioFunction,
) -> PerRow:
    covariates = CovariateColumns.of("targets", inputs, rows.context)
    rows = covariates.narrowed(rows)
    if covariates.x.numbers:
        rows = rows.map(_with_weight)
    totals = covariates.x.totals(rows)
    _check_numbers(covariates, totals)
    means = np.broadcast_to(covariates.known_means(totals), totals.shape)
    tilting = find_weights(
        rows, covariates, totals, means, new_sum=population, function=function
    )
    for cause, groups in tilting.failures.items():
        advice = _advice(covariates, function)
        raise GroupError(
            f"calibrate cannot meet the targets, because {cause}; {advice}",
            int(groups.argmax()),
        )

    def new_weights(batch: Batch) -> Array:
        weight = batch[WEIGHT]
        new = weight * tilting.ratio(batch)
        # A row without weight may have any covariates, and so any ratio.
        return new if weight.all() else np.where(weight > 0, new, 0)

    return PerRow(new_weights)


def _with_weight(batch: Batch) -> Batch:
    weight = batch[WEIGHT]
    return batch if weight.all() else batch.take(weight > 0)


def _check_numbers(covariates: CovariateColumns, totals: Array) -> None:
    """Refuse a null or an infinity, which shows in its column's total."""
    for key in covariates.x.numbers:
        name = covariates.inputs[key].name
        total = totals[:, covariates.spans[key]]
        if np.isnan(total).any():
            raise null_covariate(name)
        if np.isinf(total).any():
            raise ValueError(
                f'a column with a target must be finite; column "{name}" has '
                f"{total[np.isinf(total)][0]}"
            )


def _advice(covariates: CovariateColumns, function: RatioFunction) -> str:
    cures = ["check the targets"]
    if covariates.x.numbers:
        cures[0] += " (that of a number is its mean, not its total)"
    if isinstance(function, Logit):
        cures.append("widen the bounds")
    if covariates.x.categories:
        cures.append("merge categories")
    return f"{', '.join(cures)}, or leave a column out"
