"""Whether a sample has enough rows beyond a share's cut to show the tail that makes it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from polars_npq._arrays.segments import Adder
from polars_npq._base.types import Array
from polars_npq._rows.rows import Batch, Fold
from polars_npq._topics.estimates.statistics.data import Data
from polars_npq._topics.estimates.statistics.variates import Variate

# With fewer rows beyond a share's cut, the sample may have missed the tail that makes it.
_FEW_IN_TAIL = 25
THIN_TAIL = (
    f"a share has fewer than {_FEW_IN_TAIL} effective rows beyond its cut, so the interval "
    "may be too short; take a wider share, or pool groups"
)


class Cut(NamedTuple):
    """The p-quantile of the variable that ranks the rows. Its tail is the nearer end."""

    ranking: Variate
    p: float

    @property
    def tail(self) -> float:
        """Return the share of the weight that lies beyond it."""
        return min(self.p, 1 - self.p)

    async def is_thin(self, data: Data, group: Array, n: Array) -> Array:
        """Say if the tail has too few rows, in some groups that have a column of n rows.

        Most tails have their share of the rows, or enough of them without it. But a survey
        may oversample the rich, so one that would be thin is looked at.
        """
        thin = np.rint(self.tail * n) < _FEW_IN_TAIL
        if not (data.weighted and np.any(thin & (n >= _FEW_IN_TAIL))):
            return thin
        effective = await self._effective_rows(data)
        return thin & ~(np.rint(effective[group, None]) >= _FEW_IN_TAIL)

    async def _effective_rows(self, data: Data) -> Array:
        """Return Kish's (Σw)²/Σw² of each group's rows beyond the cut."""
        x = self.ranking
        cut = (await data.quantiles(x, np.array([self.p]))).value[:, 0]
        is_beyond = np.less if self.p < 0.5 else np.greater

        def add(sums: Array, batch: Batch) -> None:
            tail = batch.take(is_beyond(x(batch), batch.of(cut)))
            assert tail.weight is not None
            # A row's weight is that of all the observations that it counts for.
            of_one = tail.weight if tail.counts is None else tail.weight / tail.counts
            Adder(tail.group).add_each(sums, [None, of_one], tail.weight)

        weight, squares = await data.fold(Fold(lambda: np.zeros((2, len(cut))), add), x)
        return weight / squares * weight
