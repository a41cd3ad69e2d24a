"""The replicates' degrees of freedom, from the distinct rows of their factors.

A row's *pattern* is the list of factors by which the replicates multiply its weight. The
rows of one cluster share a pattern, so a few patterns show the clusters.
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
from polars_npq._inference.variance.pools import look_up
from polars_npq._inference.variance.strata import satterthwaite
from polars_npq._rows.deferred import Block

# Patterns kept for each replicate. Any more would almost never raise the rank.
_PATTERNS_PER_REPLICATE = 4
# Factors closer than this are the same, rounded differently. R's tolerance is the same.
_SAME_FACTOR = 1e-5
# Without its last 36 bits, a float is known to about that fraction of itself.
_NOISY_BITS = np.uint64(36)
_HASH_BITS = 30
# The ceiling of a domain that needs no more patterns.
_FULL_RANK = -1
_MATRIX_ENTRIES = 1 << 20
# OpenBLAS gives larger products, and those of an array with itself, to threads of its
# own. Beside ours, they can make a small product a hundred times slower.
_UNTHREADED_PRODUCT = 500_000
_LEAST_STRIP = 8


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


class _PatternList(NamedTuple):
    # The domain in the high bits, and the pattern's hash in the low ones.
    keys: Array
    factors: Array
    # The weight of all the rows with each pattern.
    weight: Array


class Patterns:
    """In each domain, the patterns that hash lowest, whatever the order of the rows.

    A domain with too many to keep them all, and of full rank, needs no more of them.
    """

    def __init__(self, n_domains: int, n_replicates: int, room: int) -> None:
        self._n_replicates = n_replicates
        self._most = _PATTERNS_PER_REPLICATE * n_replicates
        self._room = room
        # The kept patterns are distinct and in order. New ones wait to be sorted in.
        no_factors = np.zeros((0, n_replicates), np.float32)
        self._kept = _PatternList(np.zeros(0, np.int64), no_factors, np.zeros(0))
        self._waiting: list[_PatternList] = []
        self._n_waiting = 0
        # For each domain, the last key that can still be kept.
        self._ceiling = (np.arange(1, n_domains + 1) << _HASH_BITS) - 1
        self._dropped = np.zeros(n_domains, dtype=bool)
        # Random coefficients for a contrast of the replicates, and for a positive sum.
        rng = np.random.default_rng(0)
        self._coefficients = rng.uniform([[-1.0], [0.5]], 1, (2, n_replicates))

    def add(
        self, block: Block, unchanged: Array, memberships: Sequence[tuple[Array, Array]]
    ) -> None:
        """Add a block of a batch's rows, whose factors are their values over `unchanged`.

        Each membership has, by row of the batch, a domain or −1, and a weight.
        """
        unchanged = unchanged[block.rows]
        hashed = None
        for domain, weight in memberships:
            domain = domain[block.rows]
            wanted = (domain >= 0) & (self._ceiling.take(domain) != _FULL_RANK)
            if wanted.any():
                if hashed is None:
                    hashed = self._hashed(block, unchanged)
                self._add_rows(domain, hashed, block, unchanged, weight[block.rows])

    def _hashed(self, block: Block, unchanged: Array) -> Array:
        """Return a hash of each row's pattern, made from its shape and its level.

        Each is rounded relative to the pattern's size, since files scale their replicates
        in many ways. The level tells apart patterns that are multiples of each other.
        """
        sums = np.vecdot(self._coefficients[:, None], block.values)
        contrast, size = sums[:, block.place]
        shape = np.nan_to_num(contrast / size * self._coefficients[1].sum())
        # Adding 0.0 gives both zeros the same bits.
        rounded_shape = np.rint(shape / _SAME_FACTOR) + 0.0
        rounded_level = (size / unchanged + 0.0).view(np.uint64) >> _NOISY_BITS
        hashed = mix(rounded_shape.view(np.uint64) ^ rounded_level)
        return (hashed >> np.uint64(64 - _HASH_BITS)).view(np.int64)

    def _add_rows(
        self,
        domain: Array,
        hashed: Array,
        block: Block,
        unchanged: Array,
        weight: Array,
    ) -> None:
        keys = domain << _HASH_BITS | hashed
        rows = np.flatnonzero((domain >= 0) & (keys <= self._ceiling.take(domain)))
        place, known = look_up(self._kept.keys, keys[rows])
        if known.any():
            add_at(self._kept.weight, place[known], weight[rows[known]])
            rows = rows[~known]
        if not len(rows):
            return
        keys, first, weight = self._lowest(keys[rows], weight[rows])
        rows = rows[first]
        factors = block.values[block.place[rows]] / unchanged[rows, None]
        factors = factors.astype(np.float32)
        self._dropped[keys[~factors.all(axis=1)] >> _HASH_BITS] = True
        self._waiting.append(_PatternList(keys, factors, weight))
        self._n_waiting += len(keys)
        if self._n_waiting > len(self._kept.keys):
            self._sort_in()

    def merge(self, other: Patterns) -> Patterns:
        self._waiting += [other._kept, *other._waiting]
        self._dropped |= other._dropped
        self._ceiling = np.minimum(self._ceiling, other._ceiling)
        self._sort_in()
        return self

    def _lowest(self, keys: Array, weight: Array) -> tuple[Array, Array, Array]:
        """Return each domain's lowest distinct keys, a position of each, and their weights."""
        order = np.argsort(keys)
        equal = Segments(keys[order])
        distinct = equal.group
        domain = distinct >> _HASH_BITS
        low = Segments(domain).position() < self._most
        low &= distinct <= self._ceiling[domain]
        return distinct[low], order[equal.starts[low]], equal.total(weight[order])[low]

    def _sort_in(self) -> None:
        """Join the waiting patterns to the kept, and lower the ceilings of crowded domains."""
        lists = zip(self._kept, *self._waiting, strict=True)
        keys, factors, weight = map(np.concatenate, lists)
        keys, first, weight = self._lowest(keys, weight)
        domains = Segments(keys >> _HASH_BITS)
        crowded = domains.sizes == self._most
        self._ceiling[domains.group[crowded]] = keys[domains.ends[crowded]]
        for some, index in _stacks(domains, crowded, self._n_replicates):
            # Half of the patterns mostly show it. If not, `clustering` takes them all.
            full_rank = _ranks(factors[first[index[:, ::2]]]) == self._n_replicates
            self._ceiling[domains.group[some[full_rank]]] = _FULL_RANK
        needed = self._ceiling[keys >> _HASH_BITS] != _FULL_RANK
        self._kept = _PatternList(keys[needed], factors[first[needed]], weight[needed])
        self._waiting = []
        self._n_waiting = 0
        if self._kept.factors.nbytes > self._room:
            raise OverBudgetError("the summaries")

    def clustering(self, scale: Array) -> Clustering:
        """Take G = Σ x²·gg′ over the patterns, with x their shares of the weight.

        Here g is a pattern's factors less their x-weighted mean, times the root of `scale`.
        The degrees of freedom are (tr G)²/tr(G²).
        """
        self._sort_in()
        keys, factors, weight = self._kept
        n_domains = len(self._ceiling)
        domain = keys >> _HASH_BITS
        x = weight / sum_by(weight, domain, n_domains)[domain]
        full_rank = self._ceiling == _FULL_RANK
        rank = np.where(full_rank, self._n_replicates, 0)
        trace, trace_of_square = np.zeros((2, n_domains))
        domains = Segments(domain)
        for some, index in _stacks(domains, domains.sizes > 0, self._n_replicates):
            stacked = domains.group[some]
            is_pattern = (index >= 0)[..., None]
            matrices = factors[index] * is_pattern
            shares = x[index, None] * is_pattern
            rank[stacked] = _ranks(matrices)
            centred = matrices - (shares * matrices).sum(axis=1, keepdims=True)
            gram = _gram(shares * centred * np.sqrt(scale))
            trace[stacked] = np.einsum("gii->g", gram)
            trace_of_square[stacked] = np.einsum("gij,gij->g", gram, gram)
        n_patterns = np.bincount(domain, minlength=n_domains)
        n_patterns = np.where(
            (n_patterns < self._most) & ~full_rank, n_patterns, np.nan
        )
        evenness = 1 / (n_patterns * sum_by(x**2, domain, n_domains))
        df = satterthwaite(trace, trace_of_square) * (rank > 1)
        return Clustering(rank, n_patterns, evenness, df, self._dropped)


def _stacks(
    domains: Segments, wanted: Array, n_replicates: int
) -> Iterator[tuple[Array, Array]]:
    """Yield some domains with about as many patterns, so that their matrices may be stacked.

    With them come the (domains, most patterns) positions of those, padded with −1.
    """
    _, size_class = np.frexp(domains.sizes - 1)
    for of_class in np.unique(size_class[wanted]):
        alike = np.flatnonzero(wanted & (size_class == of_class))
        place = np.arange(domains.sizes[alike].max())
        step = max(_MATRIX_ENTRIES // (len(place) * n_replicates), 1)
        for some in np.split(alike, range(step, len(alike), step)):
            inside = place < domains.sizes[some, None]
            yield some, np.where(inside, domains.starts[some, None] + place, -1)


def _gram(matrices: Array) -> Array:
    """Return the smaller of AA′ and A′A, which have the same rank and traces."""
    tall = matrices.astype(np.float64, copy=False)
    if tall.shape[1] <= tall.shape[2]:
        tall = tall.mT
    step = max(_UNTHREADED_PRODUCT // tall.shape[2] ** 2, _LEAST_STRIP)
    strips = np.split(tall, range(step, tall.shape[1], step), axis=1)
    return reduce(iadd, (strip.mT.copy() @ strip for strip in strips))


def _ranks(matrices: Array) -> Array:
    """Count each matrix's singular values that are more than the factors' rounding."""
    gram = _gram(matrices)
    least = _SAME_FACTOR**2 * np.einsum("gii->gi", gram).max(axis=1)[:, None]
    # Full rank is the usual answer, and ten times quicker to confirm than to count.
    with suppress(np.linalg.LinAlgError):
        np.linalg.cholesky(gram - least[..., None] * np.eye(gram.shape[1]))
        return np.full(len(gram), gram.shape[1])
    return (np.linalg.eigvalsh(gram) > least).sum(axis=1)
