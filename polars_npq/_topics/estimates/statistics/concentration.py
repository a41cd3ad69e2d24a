"""The concentration curve and index: y's shares and Gini index, with the rows ranked by x.

Rows that are tied in x are divided.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from polars_npq._base.types import Array
from polars_npq._ecdf.cumulative import Cumulative
from polars_npq._inference.distributions import normal_critical
from polars_npq._inference.variance.pools import Pools
from polars_npq._rows.ordering import sorted_rows
from polars_npq._rows.rows import Batch, Rows
from polars_npq._topics.estimates.statistics.data import Data
from polars_npq._topics.estimates.statistics.estimators import Estimator
from polars_npq._topics.estimates.statistics.inequality import (
    Gini,
    Share,
    ratio_to_mean,
)
from polars_npq._topics.estimates.statistics.nodes import Need, Sign
from polars_npq._topics.estimates.statistics.variates import Term, Variate


@dataclass(frozen=True)
class RankedShare(Share):
    """L(p) is the mean of y·I, where I is the fraction of a row that lies below the cut.

    Its score is (y − m)·I + m·p, with m the mean of y at the cut. That mean is taken over
    the shares that the cut's own 95% interval spans.
    """

    x: Variate
    needs: ClassVar[Mapping[str, Need]] = {"y": "finite", "x": "order"}

    @property
    def ranking(self) -> Variate:
        return self.x

    async def lorenz_term(self, data: Data, p: float) -> Term:
        y = self.y
        n = (await data.count(y)).clip(1)
        half_width = normal_critical(0.95) * np.sqrt(p * (1 - p) / n)
        shares = (p + half_width[:, None] * [-1, 0, 1]).clip(0, 1)
        cuts = await data.quantiles(self.x, shares)
        below_lower, below, below_upper = (
            _fraction_below(
                self.x, cuts.value[:, j].copy(), cuts.into_heap[:, j].copy()
            )
            for j in range(3)
        )

        def y_near_cut(batch: Batch) -> Array:
            return y(batch) * (below_upper(batch) - below_lower(batch))

        (held_near_cut,) = await data.means(y, y_near_cut)
        mean_at_cut = held_near_cut / (shares[:, 2] - shares[:, 0])

        def score(batch: Batch) -> Array:
            m = batch.of(mean_at_cut)
            return (y(batch) - m) * below(batch) + m * p

        return score


def _fraction_below(x: Variate, cut: Array, of_tied: Array) -> Term:
    """Return the term that is 1 below each group's cut, `of_tied` at it, and 0 above."""

    def fraction(batch: Batch) -> Array:
        at = batch.of(cut)
        return (x(batch) < at) + (x(batch) == at) * batch.of(of_tied)

    return fraction


@dataclass(frozen=True)
class RankedGini(Gini):
    """As the Gini index, with d a row's mean of (y − y′)·sign(x − x′) over the rows."""

    x: Variate
    needs: ClassVar[Mapping[str, Need]] = {"y": "finite", "x": "order"}
    negative: ClassVar[Sign] = "any"

    async def fit(self, data: Data) -> Estimator:
        add = partial(_with_distance, y=self.y, x=self.x, pools=data.pools(self.y))
        distance = await data.derived(add)
        estimator = await ratio_to_mean(data, self.y, distance, order=2)
        return replace(estimator, tail=0.5, least=np.minimum(estimator.least, -1))


def _with_distance(rows: Rows, name: str, y: Variate, x: Variate, pools: Pools) -> Rows:
    """Sort the rows by x within its pools, and add the column d of `RankedGini`."""

    def with_key(batch: Batch) -> Batch:
        # A row without a value sorts as 0, and adds nothing to the sums.
        key = np.where(x.has_value(batch), x(batch), 0)
        columns = {**batch.columns, "key": key, "group": batch.group}
        return pools.regrouped(Batch(columns, batch.group))

    def summands(batch: Batch) -> dict[str, Array]:
        batch = y.weighed(batch)
        weight = y.has_value(batch) * (1.0 if batch.weight is None else batch.weight)
        return {"w": weight, "wy": weight * np.nan_to_num(y(batch))}

    sums = Cumulative(sorted_rows(rows.map(with_key, pools.size), "key"), summands)
    total = sums.total

    def signed_sum(batch: Batch, summand: str) -> Array:
        """Return the sum over the rows with a lower x, less that over those with a higher."""
        # The sum over the higher ones is the total less the sum "through" the row's own x.
        below = batch[f"{summand}_below"]
        return below + batch[f"{summand}_through"] - batch.of(total[summand])

    def with_column(batch: Batch) -> Batch:
        # Σ w′·(y − y′)·sign = y·Σ w′·sign − Σ w′y′·sign.
        distance = y(batch) * signed_sum(batch, "w") - signed_sum(batch, "wy")
        scratch = ["key", "group", "w_below", "w_through", "wy_below", "wy_through"]
        kept = batch.without(scratch).columns
        return Batch({**kept, name: distance / batch.of(total["w"])}, batch["group"])

    result = sums.at_rows().map(with_column, rows.n_groups).precomputed()
    if rows.deferred is None:
        return result
    # The rows with replicate weights need the column too.
    deferred = _with_distance(rows.with_deferred(), name, y, x, pools)
    return replace(result, deferred=deferred)
