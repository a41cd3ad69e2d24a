"""The groups in which statistics are worked out, and the cases that are made of them.

A *case* is what has one result for each line: a `by` group or, in a comparison, one of
its samples with the reference.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from polars_npq._base.types import Array
from polars_npq._inference.variance.pools import Pools
from polars_npq._rows.rows import Rows
from polars_npq._topics.estimates.statistics.variates import Over


@dataclass(frozen=True)
class Groups:
    rows: Rows
    # For each `over`, a code that the groups of a pool share; none if all are one pool.
    pool_codes: Mapping[frozenset[str], Array]
    # Each case's group and then, in a comparison, the group of its reference.
    sides: Sequence[Array]
    # Each group's imputation, where those lie one below another.
    imputation: Array | None = None

    def pools(self, over: Over) -> Pools:
        """Return the pools of a statistic. None of them spans two imputations."""
        n_groups = self.rows.n_groups
        if over is None:
            return Pools.of_one(n_groups)
        if over in self.pool_codes:
            code = self.pool_codes[over]
        elif self.imputation is not None:
            code = self.imputation
        else:
            code = np.zeros(n_groups)
        distinct, pool = np.unique(code, return_inverse=True)
        return Pools(pool, len(distinct))
