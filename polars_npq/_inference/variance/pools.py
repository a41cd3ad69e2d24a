"""Groups that share one estimate, as the regions share a national median."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polars_npq._arrays.segments import is_ascending, offsets_of, sum_by
from polars_npq._base.types import Array
from polars_npq._rows.rows import Batch, one_group

# So many floats stay in the cache.
_ENTRIES_AT_ONCE = 1 << 17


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

    def of_groups(self, groups: Array) -> Pools:
        """Return the same pools, for rows that have only these groups, numbered afresh."""
        return Pools(self.of[groups], self.size)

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


class GroupPairs(NamedTuple):
    """Groups whose estimates are set against each other: `first[i]` and `second[i]`."""

    first: Array
    second: Array

    @classmethod
    def within(cls, family: Array) -> GroupPairs:
        """Pair every two groups that have one code. A negative code is in no family."""
        members = np.flatnonzero(family >= 0)
        members = members[np.argsort(family[members], kind="stable")]
        codes = family[members]
        following = np.arange(1, len(members) + 1)
        n_later = codes.searchsorted(codes, side="right") - following
        return cls(members.repeat(n_later), members[runs(following, n_later)])


def runs(starts: Array, lengths: Array) -> Array:
    """Return the whole numbers of several ranges, one range after another."""
    offsets = offsets_of(lengths)
    return np.arange(offsets[-1]) + (starts - offsets[:-1]).repeat(lengths)


def spans(n_rows: int, row_entries: int) -> list[slice]:
    """Cut the rows of a large array into spans that are worked out one at a time."""
    step = max(_ENTRIES_AT_ONCE // max(row_entries, 1), 1)
    return [slice(start, start + step) for start in range(0, n_rows, step)]


def look_up(ascending: Array, wanted: Array) -> tuple[Array, Array]:
    """Return the places of some codes, and the mask of those that are there at all."""
    if not len(ascending):
        return np.zeros(wanted.shape, dtype=np.intp), np.zeros(wanted.shape, dtype=bool)
    place = ascending[:-1].searchsorted(wanted)
    return place, ascending[place] == wanted
