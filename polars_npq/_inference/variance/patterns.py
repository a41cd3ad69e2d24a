"""The replicates' degrees of freedom, from the distinct rows of their factors.

The rows of one cluster share a pattern of factors, so a few patterns show the clusters.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import reduce
from operator import iadd
from typing import NamedTuple

import numpy as np

from polars_npq._arrays.hashing import mix
from polars_npq._arrays.running import Segments
from polars_npq._arrays.segments import add_at, sum_by
from polars_npq._base.errors import OverBudgetError
from polars_npq._base.types import Array
from polars_npq._inference.variance.strata import satterthwaite
from polars_npq._rows.deferred import Block

# Patterns kept for each replicate. Any more would almost never raise the rank.
_PATTERNS_PER_REPLICATE = 4
# Factors closer than this are the same, rounded differently. R's tolerance is the same.
_SAME_FACTOR = 1e-5
_HASH_BITS = 30
_MATRIX_ENTRIES = 1 << 20
# OpenBLAS gives larger products, and those of an array with itself, to threads of its
# own. Beside ours, they can make a small product a hundred times slower.
_UNTHREADED_PRODUCT, _LEAST_STRIP = 500_000, 8


class Clustering(NamedTuple):
    """What the patterns of each domain show."""

    rank: Array
    # Their number; NaN if they were too many to keep.
    patterns: Array
    # Their effective number over their number, and Satterthwaite's degrees of freedom.
    evenness: Array
    df: Array
    # Some replicate gives one of them no weight.
    dropped: Array


class _Found(NamedTuple):
    # The domain in the high bits, and the pattern's hash in the low ones.
    keys: Array
    factors: Array
    # The weight of all the rows with each pattern.
    weight: Array


class Patterns:
    """In each domain, the patterns that hash lowest, whatever the order of the rows.

    A domain with too many to keep them all, and of full rank, needs no more of them.
    """

    def __init__(self, n_domains: int, count: int, room: int) -> None:
        self._count, self._most = count, _PATTERNS_PER_REPLICATE * count
        self._room, self._waiting = room, 0
        none = np.zeros(0, np.int64), np.zeros((0, count), np.float32), np.zeros(0)
        self._found = [_Found(*none)]
        # For each domain, the last key that can still be kept; −1 once it has full rank.
        self._ceiling = (np.arange(1, n_domains + 1) << _HASH_BITS) - 1
        self._dropped = np.zeros(n_domains, dtype=bool)
        self._directions = np.random.default_rng(0).uniform(
            [[-1.0], [0.5]], 1, (2, count)
        )

    def add(
        self, block: Block, unchanged: Array, memberships: Sequence[tuple[Array, Array]]
    ) -> None:
        """Add a block of a batch's rows, whose factors are their values over `unchanged`.

        Each membership has, by row of the batch, a domain or −1, and a weight.
        """
        hashed = None
        for domain, weight in memberships:
            domain = domain[block.rows]
            if ((domain >= 0) & (self._ceiling.take(domain) >= 0)).any():
                hashed = self.hashed(block) if hashed is None else hashed
                self._add(
                    domain, hashed, block, unchanged[block.rows], weight[block.rows]
                )

    def hashed(self, block: Block) -> Array:
        """Return a hash of each row's weights, whatever their scale."""
        turn, size = np.vecdot(self._directions[:, None], block.values)[:, block.place]
        ratio = np.nan_to_num(turn / size * self._directions[1].sum())
        hashed = mix(np.rint(ratio / _SAME_FACTOR) + 0.0)
        return (hashed >> np.uint64(64 - _HASH_BITS)).view(np.int64)

    def _add(
        self, domain: Array, hashed: Array, block: Block, unit: Array, weight: Array
    ) -> None:
        """Add a block's rows, whose factors are their values over `unit`."""
        keys = domain << _HASH_BITS | hashed
        row = np.flatnonzero((domain >= 0) & (keys <= self._ceiling.take(domain)))
        if len((old := self._found[0]).keys):
            at = old.keys[:-1].searchsorted(keys[row])
            known = old.keys.take(at) == keys[row]
            add_at(old.weight, at[known], weight[row[known]])
            row = row[~known]
        if not len(row):
            return
        keys, first, weight = self._lowest(keys[row], weight[row])
        row = row[first]
        factors = (block.values[block.place[row]] / unit[row, None]).astype(np.float32)
        self._found.append(_Found(keys, factors, weight))
        self._dropped[keys[~factors.all(axis=1)] >> _HASH_BITS] = True
        self._waiting += len(keys)
        if self._waiting > len(self._found[0].keys):
            self._sort_in()

    def merge(self, other: Patterns) -> Patterns:
        self._found += other._found
        self._dropped |= other._dropped
        self._ceiling = np.minimum(self._ceiling, other._ceiling)
        self._sort_in()
        return self

    def _lowest(self, keys: Array, weight: Array) -> tuple[Array, Array, Array]:
        """Return each domain's lowest distinct keys, a position of each, and their weights."""
        order = np.argsort(keys)
        same = Segments(keys[order])
        kept = Segments(same.group >> _HASH_BITS).position() < self._most
        kept &= same.group <= self._ceiling[same.group >> _HASH_BITS]
        return (
            same.group[kept],
            order[same.starts[kept]],
            same.total(weight[order])[kept],
        )

    def _sort_in(self) -> None:
        keys, factors, weight = map(np.concatenate, zip(*self._found, strict=True))
        keys, first, weight = self._lowest(keys, weight)
        domains = Segments(keys >> _HASH_BITS)
        crowded = domains.sizes == self._most
        self._ceiling[domains.group[crowded]] = keys[domains.ends[crowded]]
        for some, index in _stacks(domains, crowded, self._count):
            # Half of the patterns mostly show it. If not, `clustering` takes them all.
            full = _ranks(factors[first[index[:, ::2]]]) == self._count
            self._ceiling[domains.group[some[full]]] = -1
        kept = self._ceiling[keys >> _HASH_BITS] >= 0
        self._found = [_Found(keys[kept], factors[first[kept]], weight[kept])]
        self._waiting = 0
        if self._found[0].factors.nbytes > self._room:
            raise OverBudgetError("the summaries")

    def clustering(self, scale: Array) -> Clustering:
        """Take G = Σ x²·gg′ over the patterns, with x their shares of the weight.

        Here g is a pattern's factors less their x-weighted mean, times the root of `scale`.
        """
        self._sort_in()
        (keys, factors, weight), size = self._found[0], len(self._ceiling)
        domain = keys >> _HASH_BITS
        x, domains = weight / sum_by(weight, domain, size)[domain], Segments(domain)
        rank, traces = np.where(self._ceiling < 0, self._count, 0), np.zeros((2, size))
        for some, index in _stacks(domains, domains.sizes > 0, self._count):
            inside, own = (index >= 0)[..., None], domains.group[some]
            matrix, shares = factors[index] * inside, x[index, None] * inside
            rank[own] = _ranks(matrix)
            g = matrix - (shares * matrix).sum(axis=1, keepdims=True)
            gram = _gram(shares * g * np.sqrt(scale))
            traces[:, own] = (
                np.einsum("gii->g", gram),
                np.einsum("gij,gij->g", gram, gram),
            )
        count = np.bincount(domain, minlength=size)
        count = np.where((count < self._most) & (self._ceiling >= 0), count, np.nan)
        evenness = 1 / (count * sum_by(x**2, domain, size))
        df = satterthwaite(*traces) * (rank > 1)
        return Clustering(rank, count, evenness, df, self._dropped)


def _stacks(
    domains: Segments, wanted: Array, count: int
) -> Iterator[tuple[Array, Array]]:
    """Yield domains with about as many patterns, and those's positions, padded with −1."""
    bits = np.frexp(domains.sizes - 1)[1]
    for each in np.unique(bits[wanted]):
        alike = np.flatnonzero(wanted & (bits == each))
        place = np.arange(domains.sizes[alike].max())
        step = max(_MATRIX_ENTRIES // (len(place) * count), 1)
        for some in np.split(alike, range(step, len(alike), step)):
            inside = place < domains.sizes[some, None]
            yield some, np.where(inside, domains.starts[some, None] + place, -1)


def _gram(matrices: Array) -> Array:
    """Return the smaller of AA′ and A′A, which have the same rank and traces."""
    a = matrices.astype(np.float64, copy=False)
    a = a if a.shape[1] > a.shape[2] else a.mT
    step = max(_UNTHREADED_PRODUCT // a.shape[2] ** 2, _LEAST_STRIP)
    strips = np.split(a, range(step, a.shape[1], step), axis=1)
    return reduce(iadd, (strip.mT.copy() @ strip for strip in strips))


def _ranks(matrices: Array) -> Array:
    gram = _gram(matrices)
    least = _SAME_FACTOR**2 * np.einsum("gii->gi", gram).max(axis=1)[:, None]
    # Full rank is the usual answer, and ten times quicker to confirm than to count.
    with suppress(np.linalg.LinAlgError):
        np.linalg.cholesky(gram - least[..., None] * np.eye(gram.shape[1]))
        return np.full(len(gram), gram.shape[1])
    return (np.linalg.eigvalsh(gram) > least).sum(axis=1)
