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
from polars_npq._topics.estimates.statistics.inequality import Gini, Share, part_of_mean
from polars_npq._topics.estimates.statistics.nodes import Need, Sign
from polars_npq._topics.estimates.statistics.variates import Term, Variate


@dataclass(frozen=True)
class RankedShare(Share):
    """L(p) is the mean of y·I, where I is the part of a row that lies below the cut.

    Its score is (y − m)·I + m·p, with m the mean of y at the cut. That mean is taken over
    the shares that the cut's own 95% interval spans.
    """

    x: Variate
    needs: ClassVar[Mapping[str, Need]] = {"y": "finite", "x": "order"}

    async def lorenz_term(self, data: Data, p: float) -> Term:
        y, x = self.y, self.x
        reach = normal_critical(0.95) * np.sqrt(
            p * (1 - p) / (await data.count(y)).clip(1)
        )
        shares = (p + reach[:, None] * [-1, 0, 1]).clip(0, 1)
        found = await data.quantiles(x, shares)
        cuts, parts = found.value.T.copy(), found.into_heap.T.copy()

        def below(j: int, batch: Batch) -> Array:
            cut = batch.of(cuts[j])
            return (x(batch) < cut) + (x(batch) == cut) * batch.of(parts[j])

        (near,) = await data.means(y, lambda b: y(b) * (below(2, b) - below(0, b)))
        m = near / (shares[:, 2] - shares[:, 0])
        return lambda b: (y(b) - b.of(m)) * below(1, b) + b.of(m) * p


@dataclass(frozen=True)
class RankedGini(Gini):
    """As the Gini index, with d a row's mean of (y − y′)·sign(x − x′) over the rows."""

    x: Variate
    needs: ClassVar[Mapping[str, Need]] = {"y": "finite", "x": "order"}
    negative: ClassVar[Sign] = "any"

    async def fit(self, data: Data) -> Estimator:
        add = partial(_with_distance, y=self.y, x=self.x, pools=data.pools(self.y))
        distance = await data.derived(add)
        found = await part_of_mean(data, self.y, distance, degree=2)
        return replace(found, tail=0.5, least=np.minimum(found.least, -1))


def _with_distance(rows: Rows, name: str, y: Variate, x: Variate, pools: Pools) -> Rows:
    def with_key(batch: Batch) -> Batch:
        key = np.where(x.has_value(batch), x(batch), 0)
        columns = {**batch.columns, "key": key, "group": batch.group}
        return pools.regrouped(Batch(columns, batch.group))

    def terms(batch: Batch) -> dict[str, Array]:
        weight = y.has_value(batch) * (1.0 if batch.weight is None else batch.weight)
        return {"w": weight, "wy": weight * np.nan_to_num(y(batch))}

    sums = Cumulative(sorted_rows(rows.map(with_key, pools.size), "key"), terms)
    total = sums.total

    def with_column(batch: Batch) -> Batch:
        # The sums over the rows below, less those over the rows above.
        w, wy = (
            batch[f"{t}_below"] + batch[f"{t}_through"] - batch.of(total[t])
            for t in total
        )
        added = [f"{t}_{side}" for t in total for side in ("below", "through")]
        kept = batch.without(["key", "group", *added]).columns
        column = (y(batch) * w - wy) / batch.of(total["w"])
        return Batch({**kept, name: column}, batch["group"])

    found = sums.at_rows().map(with_column, rows.n_groups).precomputed()
    if rows.deferred is None:
        return found
    return replace(
        found, deferred=_with_distance(rows.with_deferred(), name, y, x, pools)
    )
