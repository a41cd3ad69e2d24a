"""Each sample's means and covariances of the scores r, in one pass."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from polars_npq._arrays.segments import Adder
from polars_npq._base.types import Array
from polars_npq._inference.standard_errors import ROUNDING
from polars_npq._inference.variance.scores import Indicators, Scores
from polars_npq._inference.variance.tallies import in_slices
from polars_npq._rows.rows import Batch, Fold
from polars_npq._topics.estimates.equality.linearised import CurveScores
from polars_npq._topics.estimates.statistics.data import Data

# One sum, in every thread and in the arrays made from it.
_SUM_BYTES = 128
# A constant misses its rounded mean by one amount in every row. So its variance is less
# than this fraction of the mean square of those misses, and any other variance is more.
_CONSTANT = 1e-6


class SampleMoments(NamedTuple):
    """Arrays by sample. An observation has the share a of its sample's weight, and e = r − θ.

    A sample without rows has zeros.
    """

    n: Array
    weight: Array
    # θ, and Σa·ee′.
    estimates: Array
    within: Array
    # Σa², Σa²·e and Σa²·ee′.
    squares: Array
    first: Array
    second: Array
    # As in `CurveScores`.
    rarer: Array
    discrete: Array

    def at(self, samples: Array) -> SampleMoments:
        return SampleMoments._make(field[samples] for field in self)

    def products_about(self, centre: Array) -> Array:
        """Return Σa²·(r − centre)(r − centre)′."""
        gap = self.estimates - centre
        crossed = outer(self.first, gap) + outer(gap, self.first)
        return self.second + crossed + self.squares[..., None, None] * outer(gap, gap)


def outer(a: Array, b: Array) -> Array:
    """Return the outer products along the last axis."""
    return a[..., :, None] * b[..., None, :]


async def moments_of(
    data: Data, curve: CurveScores, total_weight: Array
) -> SampleMoments:
    """`total_weight` is each sample's, roughly. It keeps the weights' squares in range."""
    scores = curve.scores
    data.rows.reserve(_SUM_BYTES * data.n_groups * (scores.m + 1) ** 2)
    _, exponent = np.frexp(total_weight)
    scale = np.ldexp(1.0, -exponent.clip(-1000, 1000))
    if isinstance(scores, Indicators):
        moments = await _of_indicators(data, scores, scale)
    else:
        moments = await _of_values(data, curve, scale)
    return moments._replace(weight=moments.weight / scale)


def _cells_and_weights(
    scores: Scores, scale: Array, batch: Batch
) -> tuple[Array, list[Array | None]]:
    """Return each row's sample or a spare one, and its observations' count, Σw and Σw²."""
    cell = batch.group
    if scores.domain is not None:
        cell = np.where(scores.domain(batch), cell, len(scale))
    weight = scores.weighting.weight(batch)
    weight = (np.ones(len(batch)) if weight is None else weight) * batch.of(scale)
    squared = weight * weight
    if batch.counts is not None:
        squared /= batch.counts
    return cell, [batch.counts, weight, squared]


async def _of_indicators(data: Data, scores: Indicators, scale: Array) -> SampleMoments:
    """Sum the rows by slot, from which every product follows."""
    sample = np.arange(len(scale))
    m = scores.m

    def add(tables: Array, batch: Batch) -> None:
        cell, weights = _cells_and_weights(scores, scale, batch)
        slot, _ = scores.entries(batch, cell)
        adder = Adder(slot)
        for table, weight in zip(tables, weights, strict=True):
            adder.add(table[0], weight)

    shape = (3, 1, (len(scale) + 1) * scores.shape[1])
    counted, weighted, squared = await data.fold(Fold(lambda: np.zeros(shape), add))
    n, ones = scores.sums(counted, sample)
    weight, sums = scores.sums(weighted, sample)
    squares, squared_sums = scores.sums(squared, sample)
    per_weight = np.where(weight > 0, 1 / weight, 0)
    estimates = np.nan_to_num(sums / weight)
    j, k = np.divmod(np.arange(m * m), m)
    within = scores.centred_products(weighted, sample, estimates, j, k) * per_weight
    second = scores.centred_products(squared, sample, estimates, j, k) * per_weight**2
    return SampleMoments(
        n=n[:, 0],
        weight=weight[:, 0],
        estimates=estimates,
        within=within.reshape(-1, m, m),
        squares=(squares * per_weight**2)[:, 0],
        first=(squared_sums - estimates * squares) * per_weight**2,
        second=second.reshape(-1, m, m),
        rarer=np.minimum(ones, n - ones),
        discrete=np.ones(estimates.shape, dtype=bool),
    )


async def _of_values(data: Data, curve: CurveScores, scale: Array) -> SampleMoments:
    """Sum the products of every two of 1 and the e, by the weights and by their squares."""
    scores, estimates, rarer, discrete, *_ = curve
    assert estimates is not None and rarer is not None and discrete is not None
    size = scores.m + 1
    pairs = list(zip(*np.triu_indices(size), strict=True))

    def add(tables: Array, batch: Batch) -> None:
        cell, (counts, weight, squared) = _cells_and_weights(scores, scale, batch)
        all_r = scores.variables(batch, np.arange(scores.m))
        columns = [np.ones(len(batch))]
        columns += [r - batch.of(at) for r, at in zip(all_r, estimates.T, strict=True)]
        adder = Adder(cell)
        adder.add(tables[0, 0, 0], counts)
        for j, k in pairs:
            product = columns[j] * columns[k]
            adder.add(tables[1, j, k], product, weight)
            adder.add(tables[2, j, k], product, squared)

    shape = (3, size, size, len(scale) + 1)
    fold = Fold(lambda: np.zeros(shape), add)
    tables = await data.fold(in_slices(fold, 8 * size, data.rows.context.budget))
    counted, *triangles = np.moveaxis(tables[..., :-1], -1, 1)
    weighted, squared = (
        upper + np.triu(upper, 1).swapaxes(1, 2) for upper in triangles
    )
    weight = weighted[:, 0, 0]
    per_weight = np.where(weight > 0, 1 / weight, 0)[:, None, None]
    squared = squared * per_weight**2
    return SampleMoments(
        n=counted[:, 0, 0],
        weight=weight,
        estimates=estimates,
        within=_without_rounding(weighted * per_weight, estimates),
        squares=squared[:, 0, 0],
        first=squared[:, 0, 1:],
        second=squared[:, 1:, 1:],
        rarer=rarer,
        discrete=discrete,
    )


def _without_rounding(means: Array, estimates: Array) -> Array:
    """Return Σa·ee′, with 0 for a constant, from the mean products of 1 and the e."""
    miss = means[:, 0, 1:]
    products = means[:, 1:, 1:]
    square = np.einsum("sjj->sj", products)
    least = np.maximum(_CONSTANT * square, (ROUNDING * estimates) ** 2)
    varies = ~(square - miss**2 <= least)
    return products * outer(varies, varies)
