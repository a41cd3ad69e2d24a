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
from polars_npq._topics.estimates.tails import Cut

_NEGATIVE = (
    "a share or Gini index has negative values, so it may lie outside 0 to 1; if they are "
    "real, as debts are, keep them and say so; if they are codes for a missing value, "
    "make them null"
)
_ZERO_TOTAL = "a share or Gini index is null, because the values sum to zero"


@dataclass(frozen=True)
class Share(Leaf):
    """(L(high) − L(low))/μ, where L(p) is the mean of y over the lowest p, times p.

    With q the p-quantile, L(p) = p·q + the mean of min(y − q, 0). That is flat in q at
    the quantile, so the error of q adds nothing.
    """

    low: float
    high: float

    async def fit(self, data: Data) -> Estimator:
        lower, upper = await together(
            self._up_to(data, p) for p in (self.low, self.high)
        )
        estimator = await ratio_to_mean(
            data, self.y, lambda batch: upper(batch) - lower(batch)
        )
        cuts = tuple(Cut(self.ranking, p) for p in (self.low, self.high) if 0 < p < 1)
        if self.low == self.high or not cuts:
            # Nobody holds nothing, and everybody all, in any sample.
            return replace(estimator, varies=False)
        return replace(estimator, tail=min(cut.tail for cut in cuts), cuts=cuts)

    @property
    def ranking(self) -> Variate:
        """Return the variable by which the rows are cut."""
        return self.y

    async def _up_to(self, data: Data, p: float) -> Term:
        if p == 0:
            return lambda batch: np.zeros(len(batch))
        if p == 1:
            return self.y
        return await self.lorenz_term(data, p)

    async def lorenz_term(self, data: Data, p: float) -> Term:
        """Return the score of L(p), for p strictly between 0 and 1."""
        y = self.y
        q = (await data.quantiles(y, np.array([p]))).value[:, 0]
        # p·q + min(y − q, 0), with one step fewer for each row.
        offset = (p - 1) * q
        return lambda batch: np.minimum(y(batch), batch.of(q)) + batch.of(offset)


@dataclass(frozen=True)
class Gini(Leaf):
    """The mean of d(y)/2μ, where d(y) is the mean distance from y to the other values."""

    async def fit(self, data: Data) -> Estimator:
        distance = await data.along(self.y, _mean_distance)
        estimator = await ratio_to_mean(data, self.y, distance, order=2)
        return replace(estimator, tail=0.5)


def _mean_distance(at: CdfPoints) -> Array:
    # The values up to y add y·F − partial_mean, and those above it add
    # (mean − partial_mean) − y·(1 − F).
    return at.y * (2 * at.cdf - 1) + at.mean - 2 * at.partial_mean


async def ratio_to_mean(
    data: Data, y: Variate, term: Term, order: int = 1
) -> MeanEstimator:
    """Return the estimator of R = T/(order·μ), where T is the mean of `term`.

    The order is 1 for a mean over rows. It is 2 for a mean over pairs of rows, in which a
    row counts as the first of a pair and as the second, and so has twice the influence.
    """
    (mean, mean_term), has_negative = await together(
        [data.means(y, y, term), data.anywhere(y, lambda batch: y(batch) < 0)]
    )
    per_mean = 1 / np.where(mean == 0, np.nan, mean)
    ratio = mean_term * per_mean / order
    # The score is R + (term − T)/μ − R·(y − μ)/μ. Its constants add up to R·(2 − order).
    slope = ratio * per_mean
    constant = ratio * (2 - order)

    def score(batch: Batch) -> Array:
        varying = term(batch) * batch.of(per_mean) - y(batch) * batch.of(slope)
        return varying + batch.of(constant)

    return MeanEstimator(
        y,
        score,
        value=ratio[:, None],
        least=np.where(has_negative, -np.inf, 0),
        most=np.where(has_negative, np.inf, 1),
        caveats=Caveats({_NEGATIVE: has_negative, _ZERO_TOTAL: mean == 0}),
    )
