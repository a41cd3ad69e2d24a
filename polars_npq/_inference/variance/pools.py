"""Groups that share one estimate, as the regions share a national median."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polars_npq._arrays.segments import is_ascending, sum_by
from polars_npq._base.types import Array
from polars_npq._rows.rows import Batch, one_group


@dataclass(frozen=True, eq=False)
class Pools:
    """`of` has each group's pool, from 0 to `size`. Arrays have those on their first axis."""

    of: Array
    size: int
    # Each group is its own pool.
    apart: bool = False

    @classmethod
    def of_one(cls, n_groups: int) -> Pools:
        return cls(np.arange(n_groups), n_groups, apart=True)

    def regrouped(self, batch: Batch) -> Batch:
        """Return the rows with their pools as their groups."""
        if self.apart:
            return batch
        alone = self.size == 1
        pool = one_group(len(batch)) if alone else self.of.take(batch.group)
        return Batch(batch.columns, pool)

    def sum(self, by_group: Array) -> Array:
        return by_group if self.apart else sum_into(by_group, self.of, self.size)

    def to_groups(self, by_pool: Array) -> Array:
        """Return each group's entry."""
        return by_pool if self.apart else by_pool[self.of]


def sum_into(values: Array, place: Array, size: int) -> Array:
    """Return the sums along the first axis, for places in any order."""
    order = slice(None) if is_ascending(place) else np.argsort(place, kind="stable")
    return sum_by(values[order], place[order], size)


def shared_sums(by_group: Array, a: Pools, b: Pools, other: Array | None) -> Array:
    """Return, for each group, the sum over the groups that lie in two pools at once.

    Those are its own pool in `a`, and in `b` the pool of its `other` group, or its own.
    """
    if a is b and other is None:
        return a.to_groups(a.sum(by_group))
    pairs, place = np.unique(a.of * b.size + b.of, return_inverse=True)
    wanted = a.of * b.size + (b.of if other is None else b.of[other])
    found = pairs.searchsorted(wanted).clip(max=len(pairs) - 1)
    sums = sum_into(by_group, place, len(pairs))[found]
    return np.where((pairs[found] == wanted)[:, None], sums, 0)
