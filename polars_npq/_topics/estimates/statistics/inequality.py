"""Shares of the total, and the Gini index. μ is the mean."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from polars_npq._base.rounds import together
from polars_npq._base.types import Array
from polars_npq._rows.caveats import Caveats
from polars_npq._rows.rows import Batch
from polars_npq._topics.estimates.statistics.data import Data
from polars_npq._topics.estimates.statistics.estimators import Estimator, MeanEstimator
from polars_npq._topics.estimates.statistics.nodes import Leaf
from polars_npq._topics.estimates.statistics.ranks import CdfPoints
from polars_npq._topics.estimates.statistics.variates import Term, Variate

_NEGATIVE = (
    "a share or Gini index has negative values, so it may lie outside 0 to 1; if they are "
    "real, as debts are, keep them and say so; if they are codes for a missing value, "
    "make them null"
)
_ZERO_TOTAL = "a share or Gini index is null, because the values sum to zero"


@dataclass(frozen=True)
class Share(Leaf):
    """(L(high) − L(low))/μ, where L(p) = p·q + the mean of min(y − q, 0).

    q is the p-quantile. L is flat in q there, so the error of q adds nothing.
    """

    low: float
    high: float

    async def fit(self, data: Data) -> Estimator:
        y = self.y
        lower, upper = await together(
            self._up_to(data, p) for p in (self.low, self.high)
        )
        found = await part_of_mean(data, y, lambda b: upper(b) - lower(b))
        cuts = [min(p, 1 - p) for p in (self.low, self.high) if 0 < p < 1]
        cuts *= self.low < self.high
        cut = min(cuts, default=None)
        return replace(found, tail=cut, cut=cut, varies=bool(cuts))

    async def _up_to(self, data: Data, p: float) -> Term:
        if p in (0, 1):
            return self.y if p else lambda batch: np.zeros(len(batch))
        return await self.lorenz_term(data, p)

    async def lorenz_term(self, data: Data, p: float) -> Term:
        """Return the score of L(p)."""
        y, q = self.y, (await data.quantiles(self.y, np.array([p]))).value[:, 0]
        offset = (p - 1) * q
        return lambda batch: np.minimum(y(batch), batch.of(q)) + batch.of(offset)


@dataclass(frozen=True)
class Gini(Leaf):
    """The mean of d(y)/2μ, where d(y) is the mean distance from y to the other values."""

    async def fit(self, data: Data) -> Estimator:
        distance = await data.along(self.y, _mean_distance)
        return replace(await part_of_mean(data, self.y, distance, degree=2), tail=0.5)


def _mean_distance(at: CdfPoints) -> Array:
    return at.y * (2 * at.cdf - 1) + at.mean - 2 * at.partial_mean


async def part_of_mean(
    data: Data, y: Variate, term: Term, degree: int = 1
) -> MeanEstimator:
    """Return the estimator of R = (the mean of `term`)/(degree·μ).

    Its score is (term − R·y)/μ plus a constant. The degree is 2 for a mean over pairs of
    rows, where each row counts as the first of a pair and as the second.
    """
    (mean, part), negative = await together(
        [data.means(y, y, term), data.anywhere(y, lambda batch: y(batch) < 0)]
    )
    unit = 1 / np.where(mean == 0, np.nan, mean)
    ratio = part * unit / degree
    slope, offset = ratio * unit, ratio * (2 - degree)

    def score(batch: Batch) -> Array:
        return (
            term(batch) * batch.of(unit) - y(batch) * batch.of(slope) + batch.of(offset)
        )

    return MeanEstimator(
        y,
        score,
        value=ratio[:, None],
        least=np.where(negative, -np.inf, 0),
        most=np.where(negative, np.inf, 1),
        caveats=Caveats({_NEGATIVE: negative, _ZERO_TOTAL: mean == 0}),
    )
