"""Sums by pool and by unit of a design, and the sums of their products.

A unit is a stratum or a cluster of any stage. Each is a run of the design's divisions, so
it is given as a code for each division. A pool has sums only in the units that it touches.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from polars_npq._arrays.segments import segment_starts, sum_by
from polars_npq._base.types import Array
from polars_npq._inference.variance.interface import Pairs
from polars_npq._inference.variance.pools import Pools, look_up, runs, spans

# A matrix product gives all the pairs of columns at once. It pays where at least this
# share of them is wanted, and each call has this many products to make.
_DENSE_SHARE = 0.25
_LEAST_PRODUCTS = 2000
# So many units that two pools share may always be listed at once.
_LEAST_UNITS = 1 << 17


class UnitSums(NamedTuple):
    """A row for each pool and unit, in that order."""

    pool: Array
    # Any division of the unit.
    division: Array
    values: Array

    def by(self, unit_of: Array) -> UnitSums:
        """Add the rows up into larger units."""
        starts = np.flatnonzero(segment_starts(self.pool, unit_of[self.division]))
        if len(starts) == len(self.pool):
            return self
        sums = np.add.reduceat(self.values, starts, dtype=np.float64)
        return UnitSums(self.pool[starts], self.division[starts], sums)

    def with_values(self, values: Array) -> UnitSums:
        return self._replace(values=values)


class PairedSums:
    """The totals of u for both estimates of some `Pairs`. Results have the shape of theirs."""

    def __init__(
        self, pairs: Pairs, by_division: Callable[[Pools, Array], UnitSums]
    ) -> None:
        self._pairs = pairs
        # A column is summed once, however many pairs it is in.
        used_a, self._j = np.unique(pairs.j, return_inverse=True)
        used_b, self._k = np.unique(pairs.k, return_inverse=True)
        self._a = self._b = by_division(pairs.a.pools, _columns(pairs.a.u, used_a))
        if pairs.a is not pairs.b or not np.array_equal(used_a, used_b):
            self._b = by_division(pairs.b.pools, _columns(pairs.b.u, used_b))

    def totals(self, factor: Array) -> tuple[Array, Array]:
        """Return Σ factor·t over the divisions, for each of the two estimates."""
        pairs, a, b = self._pairs, self._a, self._b
        of_a = sum_by(factor[a.division, None] * a.values, a.pool, pairs.a.pools.size)
        of_b = sum_by(factor[b.division, None] * b.values, b.pool, pairs.b.pools.size)
        return of_a[pairs.pool_of_a][:, self._j], of_b[pairs.pool_of_b][:, self._k]

    def products(self, unit_of: Array, factor: Array) -> Array:
        """Return Σ factor·t·t′ over some units. Both arguments are by division."""
        pairs = self._pairs
        a = self._a.by(unit_of)
        b = a if self._b is self._a else self._b.by(unit_of)
        if pairs.in_one_pool:
            sums = np.zeros((pairs.a.pools.size, len(self._j)))
            for some in spans(len(a.pool), a.values.shape[1]):
                t_a = factor[a.division[some], None] * a.values[some]
                self._add_products(sums, a.pool[some], t_a, b.values[some])
            return pairs.a.pools.to_groups(sums)

        # Several rows of the results may be about the same two pools.
        size_b = pairs.b.pools.size
        codes = pairs.pool_of_a * size_b + pairs.pool_of_b
        codes, back = np.unique(codes, return_inverse=True)
        pool_a, pool_b = np.divmod(codes, size_b)
        sums = np.zeros((len(codes), len(self._j)))
        for run in _runs_of_pairs(a, pool_a, b, pool_b):
            owner, row_a, row_b = _shared_units(a, pool_a[run], b, pool_b[run], unit_of)
            for some in spans(len(owner), a.values.shape[1]):
                t_a = factor[a.division[row_a[some]], None] * a.values[row_a[some]]
                self._add_products(sums[run], owner[some], t_a, b.values[row_b[some]])
        return sums[back]

    def _add_products(self, sums: Array, owner: Array, t_a: Array, t_b: Array) -> None:
        """Add each row's t_a[j]·t_b[k] to the sums of its owner. The owners ascend."""
        j, k = self._j, self._k
        starts = np.flatnonzero(segment_starts(owner))
        dense = len(j) > max(_DENSE_SHARE * t_a.shape[1] * t_b.shape[1], t_a.shape[1])
        if dense and len(owner) * len(j) >= _LEAST_PRODUCTS * len(starts):
            for start, stop in pairwise([*starts, len(owner)]):
                sums[owner[start]] += (t_a[start:stop].T @ t_b[start:stop])[j, k]
            return
        for some in spans(len(j), len(owner)):
            terms = _columns(t_a, j[some]) * _columns(t_b, k[some])
            sums[owner[starts], some] += np.add.reduceat(terms, starts)


def _columns(array: Array, wanted: Array) -> Array:
    """Return `array[:, wanted]`, without a copy if that is all of it."""
    every = np.array_equal(wanted, np.arange(array.shape[1]))
    return array if every else array[:, wanted]


def _runs_of_pairs(
    a: UnitSums, pool_a: Array, b: UnitSums, pool_b: Array
) -> list[slice]:
    """Cut some pairs of pools into runs, whose shared units take no more room than the sums.

    Where every two of k pools are paired, all those units would take k/2 times as much.
    """
    touched_a = a.pool.searchsorted(pool_a + 1) - a.pool.searchsorted(pool_a)
    touched_b = b.pool.searchsorted(pool_b + 1) - b.pool.searchsorted(pool_b)
    most = max(len(a.pool) + len(b.pool), _LEAST_UNITS)
    run = np.minimum(touched_a, touched_b).cumsum() // most
    starts = np.flatnonzero(segment_starts(run))
    return [slice(start, stop) for start, stop in pairwise([*starts, len(run)])]


def _shared_units(
    a: UnitSums, pool_a: Array, b: UnitSums, pool_b: Array, unit_of: Array
) -> tuple[Array, Array, Array]:
    """List the units that both pools of a pair touch, for each of some pairs of pools.

    Return, for each such unit, the number of its pair, its row in `a` and its row in `b`.
    """
    start_a, stop_a = a.pool.searchsorted([pool_a, pool_a + 1])
    start_b, stop_b = b.pool.searchsorted([pool_b, pool_b + 1])
    count = stop_a - start_a
    # The side that touches fewer units is gone through, so the time follows the rows.
    if count.sum() > (stop_b - start_b).sum():
        pair, row_b, row_a = _shared_units(b, pool_b, a, pool_a, unit_of)
        return pair, row_a, row_b
    pair = np.arange(len(pool_a)).repeat(count)
    row_a = runs(start_a, count)
    n_units = len(unit_of)
    row_b, shared = look_up(
        b.pool * n_units + unit_of[b.division],
        pool_b[pair] * n_units + unit_of[a.division[row_a]],
    )
    return pair[shared], row_a[shared], row_b[shared]
