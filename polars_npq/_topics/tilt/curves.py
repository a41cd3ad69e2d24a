"""The fitted distribution functions (2.3) and (2.5), and the sums behind their errors."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from polars_npq._base.types import Array
from polars_npq._ecdf.thresholds import sums_up_to
from polars_npq._rows.rows import Batch, Rows
from polars_npq._topics.tilt import covariance
from polars_npq._topics.tilt.covariance import CdfValues
from polars_npq._topics.tilt.model.fit import Fit, Tilt
from polars_npq._topics.tilt.model.samples import PART, weighted

# An entry of the points' `a`, with the arrays made on the way to it.
_ENTRY_BYTES = 64


def add_chances(tilt: Tilt, batch: Batch) -> Batch:
    """Add each sample's chance of the row, as the columns `chance.s`."""
    chances = {f"chance.{s}": c for s, c in enumerate(tilt.chances(batch))}
    return Batch({**batch.columns, **chances}, batch.group)


def residuals(batch: Batch) -> list[Array]:
    """Return whether a row is of each later sample, less its chance of being so."""
    chances = batch.many("chance")
    return [(batch[PART] == s) - chances[s] for s in range(1, len(chances))]


def points_at(rows: Rows, fit: Fit, *sets: Array) -> list[CdfValues]:
    """Return the points of each sample at its own (groups, samples, m) values.

    Several sets of values share a pass.
    """
    n_groups, width, m = sets[0].shape
    size, sample = fit.tilt.theta.shape[2], np.arange(width).repeat(m)
    rows.reserve(_ENTRY_BYTES * n_groups * width**2 * m * size)
    values, n = np.stack(sets, axis=1), np.maximum(fit.tilt.n, 1)[:, sample]
    terms = partial(curve_terms, with_errors=True)
    count = count_curve_terms(fit, with_errors=True)
    sums = sums_up_to(rows, "y", values.reshape(n_groups, -1), terms, count)

    def points(value: Array, sums: Array) -> CdfValues:
        fitted, plain, pairs = np.split(sums, [width, 2 * width])
        a = np.hstack([covariance.a_of(s, width, pairs[:, :, s]) for s in range(width)])
        cdf, gap = (
            np.einsum("sgsm->gsm", each).reshape(n.shape) / n
            for each in (fitted, plain - fitted)
        )
        return CdfValues(sample, value.reshape(n.shape), n, a, cdf, gap)

    sums = sums.reshape(count, *values.shape)
    return [points(value, sums[:, :, i]) for i, value in enumerate(sets)]


def _fitted_terms(batch: Batch) -> list[Array]:
    return [weighted(batch, chance) for chance in batch.many("chance")]


def density(low: Array, high: Array, bandwidth: float) -> Array:
    """Return the paper's g̃(t), from F̃ at t − bandwidth and at t + bandwidth."""
    return (high - low) / (2 * bandwidth)


def density_at(rows: Rows, n: Array, values: Array, bandwidth: float) -> Array:
    """Return each sample's `density` at its own (groups, samples, m) values."""
    n_groups, width, _ = values.shape
    ends = np.stack([values - bandwidth, values + bandwidth], axis=1)
    sums = sums_up_to(rows, "y", ends.reshape(n_groups, -1), _fitted_terms, width)
    low, high = np.einsum("sgesm->egsm", sums.reshape(width, *ends.shape))
    return density(low, high, bandwidth) / n[..., None]


def curve_terms(batch: Batch, *, with_errors: bool) -> Iterator[Array]:
    """Yield the terms whose sums up to a value give `curve_fields` there."""
    fitted = _fitted_terms(batch)
    yield from fitted
    yield from (weighted(batch, batch[PART] == s) for s in range(len(fitted)))
    if with_errors:
        yield from covariance.pair_terms(batch)


def count_curve_terms(fit: Fit, *, with_errors: bool) -> int:
    _, width, size = fit.tilt.theta.shape
    return 2 * width + with_errors * covariance.count_pair_terms(width, size)


def curve_fields(
    sums: Array, sample: int, n: Array, inverse_information: Array, fitted: Array
) -> dict[str, Array]:
    """Return one sample's estimates from the (terms, groups, m) sums of `curve_terms`."""
    width, own = n.shape[1], n[:, sample, None]
    cdf = np.where(fitted[:, None], np.minimum(sums[sample] / own, 1), np.nan)
    fields = {"cdf": cdf, "plain_cdf": sums[width + sample] / own}
    if len(sums) > 2 * width:
        a = covariance.a_of(sample, width, sums[2 * width :])
        fields["se"] = covariance.pointwise_se(cdf, own, sample, a, inverse_information)
    return fields
