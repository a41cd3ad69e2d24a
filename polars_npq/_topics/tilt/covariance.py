"""The covariances of the coefficients, and (4.5) of the fitted distribution functions.

Both are for any number of samples.

A "point" is a sample s and a value t, at which the fitted F̃ₛ(t) is taken. With πₛ a
row's chance of coming from sample s, and x = (1, z) its terms, the point has

    a[r] = Σ (δₛᵣ·πₛ − πₛ·πᵣ)·x over the rows with y ≤ t,

which for two samples is the paper's (A₁₁(t), A₁₂(t)), times n₁. The plain estimate at a
point exceeds the fitted one by a sum of residuals that is independent of the fitted
one. So the fitted covariance is the plain one less that of the residuals.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from polars_npq._base.types import Array
from polars_npq._rows.rows import Batch
from polars_npq._topics.tilt.model.fit import Fit
from polars_npq._topics.tilt.model.samples import weighted

# F̃ is 1 at the last value, and has no error there, but for this much rounding.
_ROUNDING = 1e-12
# The information is good to nine digits, so a smaller share of a variance is none.
_FORCED = 1e-7


def coefficients(
    fit: Fit, place: Array, to_raw: Array, sandwich: Array | None
) -> tuple[Array, Array]:
    """Return (α, β) against the sample at `place`, and their covariance: Theorem 2.1(a).

    They are (groups, samples, 1 + terms), and that twice over, in the user's own terms.
    Under weights or a design, `sandwich` stands in for the inverse information.
    """
    theta, n = fit.tilt.theta, np.maximum(fit.tilt.n, 1)
    n_groups, width, size = theta.shape
    contrast = np.eye(width) - np.eye(width)[place][:, None]
    change = np.einsum("gsr,gij->gsirj", contrast, to_raw).reshape(fit.covariance.shape)
    estimate = change @ theta.reshape(n_groups, -1, 1)
    inner = fit.covariance if sandwich is None else sandwich
    matrix = (change @ inner @ change.mT).reshape(*theta.shape, width, size)
    if sandwich is None:
        # The samples' sizes are fixed, which a logistic regression does not know.
        matrix[:, :, 0, :, 0] -= contrast / n[:, None] @ contrast.mT
    return estimate.reshape(theta.shape), matrix


class CdfValues(NamedTuple):
    """Arrays whose first axes are (groups, points), apart from `sample`."""

    sample: Array
    value: Array
    # The size of the point's sample.
    n: Array
    # (groups, points, samples, 1 + terms)
    a: Array
    # The fitted distribution function, and the plain one less that.
    cdf: Array
    gap: Array

    def part(self, span: slice) -> CdfValues:
        """Return the points at some of each sample's values."""
        index = np.arange(len(self.sample)).reshape(self.a.shape[2], -1)
        return self.take(index[:, span].ravel())

    def take(self, index: Array) -> CdfValues:
        """Return the points at some positions, whose axes replace that of the points."""
        return CdfValues(self.sample[index], *(array[:, index] for array in self[1:]))


def blocks_of(width: int, m: int, *, every_pair: bool) -> Array:
    """Return the (blocks, points) positions of the points whose covariances are wanted.

    Each of `width` samples has m points. A block has all of them, or else those that are
    in the same place in their samples, which is all that a difference needs.
    """
    index = np.arange(width * m).reshape(width, m)
    return index.reshape(1, -1) if every_pair else index.T


def plain_covariance(blocks: CdfValues, cdf: Array) -> Array:
    """Return F(s)(1 − F(t))/n for s ≤ t in one sample, and 0 across samples."""
    first, second = cdf[..., None], cdf[..., None, :]
    same = blocks.sample[..., None] == blocks.sample[:, None]
    return same * (np.minimum(first, second) - first * second) / blocks.n[..., None]


def residual_covariance(blocks: CdfValues, inverse_information: Array) -> Array:
    """Return the second term of (4.5), which is (2.9), between the points of each block."""
    # The residuals of two points share the rows up to the lesser value.
    shared = blocks.a[..., blocks.sample[0], 0]
    lesser = blocks.value[..., None] <= blocks.value[..., None, :]
    shared = np.where(lesser, shared, shared.mT)
    a = blocks.a.reshape(*blocks.value.shape, -1)
    explained = a @ inverse_information[:, None] @ a.mT
    return (shared - explained) / (blocks.n[..., None] * blocks.n[..., None, :])


def correlations(covariances: Array, se: Array) -> Array:
    """Return the correlations within each block: 0 with a point that has no error."""
    ratio = covariances / (se[..., None] * se[..., None, :])
    ratio = np.nan_to_num(ratio, posinf=0, neginf=0).clip(-1, 1)
    return np.where(np.eye(se.shape[-1], dtype=bool), 1, ratio)


def gap_variance(points: CdfValues, inverse_information: Array) -> Array:
    """Return (2.9) at s = t: the variance of each point's `gap`.

    It is 0 where the fit forces the two functions to agree, as at the last value.
    """
    shared = points.a[:, np.arange(len(points.sample)), points.sample, 0]
    a = points.a.reshape(*points.value.shape, -1)
    left = shared - ((a @ inverse_information) * a).sum(axis=-1)
    return np.where(left > _FORCED * shared, left, 0) / points.n**2


def pointwise_se(
    cdf: Array, n: Array, sample: int, a: Array, inverse_information: Array
) -> Array:
    """Return the root of (4.5) at s = t, for points of one sample."""
    flat = a.reshape(*cdf.shape, inverse_information.shape[-1])
    explained = ((flat @ inverse_information) * flat).sum(axis=-1)
    variance = cdf * (1 - cdf) / n - (a[..., sample, 0] - explained) / n**2
    return np.sqrt(np.maximum(variance, 0)) * (cdf < 1 - _ROUNDING)


def pair_terms(batch: Batch) -> Iterator[Array]:
    """Yield each row's πₛ·πᵣ·x for s < r. Their sums up to t make up every `a`."""
    for first, second in combinations(batch.many("chance"), 2):
        yield (product := weighted(batch, first * second))
        yield from (product * term for term in batch.many("z"))


def count_pair_terms(width: int, size: int) -> int:
    return width * (width - 1) // 2 * size


def a_of(sample: int, width: int, pair_sums: Array) -> Array:
    """Return one sample's (..., samples, 1 + terms) `a`, from sums of `pair_terms`."""
    pairs = list(combinations(range(width), 2))
    size = len(pair_sums) // len(pairs)
    by_pair = pair_sums.reshape(len(pairs), size, *pair_sums.shape[1:])
    a = np.zeros((width, *by_pair.shape[1:]))
    for pair, sums in zip(pairs, by_pair, strict=True):
        if sample in pair:
            # The chances sum to 1, so πₛ − πₛ² is the sum of πₛ·πᵣ over the others.
            a[sample] += sums
            a[sum(pair) - sample] -= sums
    return np.moveaxis(a, (0, 1), (-2, -1))
