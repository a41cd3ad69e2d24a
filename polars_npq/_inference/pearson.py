"""The null distribution of Pearson's χ² for multinomial counts, at any sample size.

Two regions are exact, by the binomial. More are exact while their outcomes can be
listed, or the regions are equal and the sample small. Beyond that the tail comes from a
seeded importance sample or, once every expected count is large, from the gamma curve
with the exact first three moments.
"""

from __future__ import annotations

from collections.abc import Iterator
from copy import deepcopy
from functools import lru_cache
from itertools import product
from math import comb

import numpy as np

from polars_npq._arrays.segments import groups_of, offsets_of, search, segment_starts
from polars_npq._base.types import Array

# Statistics within this relative distance are the same outcome, rounded differently.
SAME = 1e-10
_MOST_OUTCOMES = 100_000
_SMALL_SAMPLE = 64
# The draws of each proposal, and how many times the null's variance each one has. The
# wide ones reach the far tail, which the largest of many statistics needs.
_DRAWS = 1 << 14
_INFLATIONS = (1.0, 2.5, 6.0)
# A sample's table keeps this many steps, equally spaced in the log of the tail.
_TABLE_STEPS = 1 << 12
# They reach down to this tail, whose logarithm is about −28.
_LEAST_TAIL = 1e-12
_LOG_RANGE = 28
_LARGE_COUNT = 100.0
# So many counts are drawn at a time, which bounds the memory for any number of regions.
_COUNTS_AT_ONCE = 1 << 18


def pearson(counts: Array, chances: Array) -> Array:
    """Return χ² for counts along the last axis."""
    expected = counts.sum(axis=-1, keepdims=True) * chances
    return ((counts - expected) ** 2 / expected).sum(axis=-1)


class PearsonTail:
    """The tail of χ² for samples of several sizes, all with the same chances.

    `large_count` is the least expected count at which the gamma curve takes over.
    """

    def __init__(
        self, n: Array, chances: Array, large_count: float = _LARGE_COUNT
    ) -> None:
        self._n = n
        self._chances = chances
        if len(chances) == 2:
            return
        sizes, self._table_of = np.unique(n, return_inverse=True)
        tables = []
        for size in sizes.tolist():
            has_small_counts = size * chances.min() < large_count
            if size > 0 and (has_small_counts or _can_list(size, len(chances))):
                tables.append(_table(size, tuple(chances)))
            else:
                tables.append(np.zeros((2, 0)))
        lengths = np.array([table.shape[1] for table in tables], dtype=np.intp)
        self._has_table = lengths > 0
        # The tables lie end to end. A spare step keeps a position past the last in range.
        self._offsets = offsets_of(lengths)
        self._values, self._at_least = np.hstack([*tables, np.zeros((2, 1))])

    def above(self, t: Array, which: Array | slice = slice(None)) -> Array:
        """Return P(χ² > t) for each sample, or for those at the positions `which`."""
        n = self._n[which]
        if len(self._chances) == 2:
            return _binomial_above(t, n, self._chances[0])
        table = self._table_of[which]
        start, stop = self._offsets[table], self._offsets[table + 1]
        position = search(self._values, start, stop, t, "right")
        tail = np.where(position < stop, self._at_least[position], 0.0)
        by_curve = ~self._has_table[table]
        tail[by_curve] = _gamma_above(t[by_curve], n[by_curve], self._chances)
        return tail

    def at_least(self, t: Array) -> Array:
        """Return P(χ² ≥ t) for each sample."""
        return np.where(t > SAME, self.above(t * (1 - SAME)), 1.0)


def _binomial_above(t: Array, n: Array, p: float) -> Array:
    from scipy import special

    # χ² exceeds t where the first count is at most `low`, or at least `high`.
    reach = np.sqrt(t * n * p * (1 - p))
    low = np.ceil(n * p - reach) - 1
    high = np.floor(n * p + reach) + 1
    below = np.where(low >= 0, special.betainc(n - low, low + 1, 1 - p), 0)
    above = np.where(high <= n, special.betainc(high, n - high + 1, p), 0)
    return np.minimum(below + above, 1)


def _gamma_above(t: Array, n: Array, chances: Array) -> Array:
    """Use the shifted gamma curve that has the three moments of Haldane (1937)."""
    from scipy import special

    k = len(chances)
    r1 = (1 / chances).sum()
    r2 = (1 / chances**2).sum()
    n = n.astype(np.float64)
    mean = k - 1
    variance = 2 * (k - 1) + (r1 - k * k - 2 * k + 2) / n
    third_moment = (
        8 * (k - 1)
        + (22 * r1 - 2 * (9 * k * k + 18 * k - 16)) / n
        + (r2 - (3 * k + 22) * r1 + 2 * (k**3 + 9 * k * k + 14 * k - 12)) / n**2
    )
    scale = third_moment / (2 * variance)
    shape = variance / scale**2
    return special.gammaincc(shape, np.maximum((t - mean) / scale + shape, 0))


def _can_list(n: int, regions: int) -> bool:
    """Say if the ways to put n rows into the regions are few enough to list."""
    return comb(n + regions - 1, regions - 1) <= _MOST_OUTCOMES


@lru_cache(maxsize=16)
def _table(n: int, chance_list: tuple[float, ...]) -> Array:
    """Return the statistic's ascending values over the chance of each or more."""
    chances = np.array(chance_list)
    equal = np.ptp(chances) < SAME / len(chances)
    if _can_list(n, len(chances)):
        return _tail_table(*_outcomes(n, chances))
    if equal and n <= _SMALL_SAMPLE:
        # In k equal regions, χ² = k·Σcount²/n − n.
        by_squares = _equal_regions(len(chances))[n]
        squares = np.flatnonzero(by_squares)
        return _tail_table(len(chances) * squares / n - n, by_squares[squares])
    return _thinned(_tail_table(*_sample(n, chances)))


def _tail_table(values: Array, weights: Array) -> Array:
    """Return the distinct values in order, over the share of the weight at each or more."""
    order = np.argsort(values)
    values = values[order]
    at_least = np.cumsum(weights[order][::-1])[::-1]
    at_least /= at_least[0]
    distinct = np.diff(values, prepend=-1) > SAME / 100 * values
    return np.stack([values[distinct], at_least[distinct]])


def _thinned(table: Array) -> Array:
    """Join steps whose tails are nearly equal."""
    values, at_least = table
    log_tail = np.log(np.maximum(at_least, _LEAST_TAIL))
    step = np.floor(log_tail * (_TABLE_STEPS / _LOG_RANGE))
    first = np.flatnonzero(segment_starts(step))
    last = np.append(first[1:], len(step)) - 1
    # A joined step takes the chance of its first value, which errs on the safe side.
    return np.stack([values[last], at_least[first]])


@lru_cache(maxsize=4)
def _equal_regions(k: int) -> Array:
    """Return the relative chance of each sample size and sum of squared counts.

    The regions are added one at a time. One with c rows multiplies a chance by 1/(c!·kᶜ).
    """
    n_sizes = _SMALL_SAMPLE + 1
    weights = np.zeros((n_sizes, _SMALL_SAMPLE**2 + 1))
    weights[0, 0] = 1
    for _ in range(k):
        before = weights.copy()
        factor = 1.0
        for count in range(1, n_sizes):
            factor /= count * k
            # The earlier regions hold at most the other rows, which bounds their squares.
            n_squares = (_SMALL_SAMPLE - count) ** 2 + 1
            earlier = before[: n_sizes - count, :n_squares]
            weights[count:, count**2 : count**2 + n_squares] += factor * earlier
    return weights


def _outcomes(n: int, chances: Array) -> tuple[Array, Array]:
    """Return the χ² and the chance of every outcome, filling one region at a time."""
    from scipy import special

    log_factorial = special.gammaln(np.arange(n + 1) + 1)
    # Each unfinished outcome: its rows that are left to place, and its sums so far.
    left = np.array([n])
    chi2 = np.zeros(1)
    log_chance = log_factorial[n:]
    # An empty region adds its expected count to χ². This is for all the later regions.
    expected_later = n * np.append(np.cumsum(chances[:0:-1])[::-1], 0)
    finished = []
    for chance, later in zip(chances, expected_later, strict=True):
        if later:
            # Each outcome branches into one for every count from 0 to its rows left.
            offsets = offsets_of(left + 1)
            parent = groups_of(offsets)
            count = np.arange(offsets[-1]) - offsets[parent]
            left, chi2, log_chance = left[parent], chi2[parent], log_chance[parent]
        else:
            count = left
        left = left - count
        chi2 = chi2 + (count - n * chance) ** 2 / (n * chance)
        log_chance = log_chance + count * np.log(chance) - log_factorial[count]
        done = left == 0
        finished.append([chi2[done] + later, np.exp(log_chance[done])])
        left, chi2, log_chance = left[~done], chi2[~done], log_chance[~done]
    values, weights = np.hstack(finished)
    return values, weights


def _sample(n: int, chances: Array) -> tuple[Array, Array]:
    """Draw from a mix of the null and wider Dirichlet-multinomials; give χ² and weights."""
    from scipy import special

    # The tail of many regions is reached with less widening of each.
    narrowing = min(1.0, np.sqrt(6 / len(chances)))
    priors = [chances * n / ((wide - 1) * narrowing) for wide in _INFLATIONS[1:]]
    values, log_ratios = [], []
    for counts in _draws(n, chances, priors):
        under_null = counts @ np.log(chances)
        wider = [_log_dirichlet(prior, counts, n) - under_null for prior in priors]
        values.append(pearson(counts, chances))
        log_ratios.append([np.zeros(len(counts)), *wider])
    # A draw's weight is its chance under the null over the sum of those under the mix.
    weights = np.exp(-special.logsumexp(np.hstack(log_ratios), axis=0))
    return np.concatenate(values), weights


def _draws(n: int, chances: Array, priors: list[Array]) -> Iterator[Array]:
    """Yield the (draws, regions) counts under the null and each prior, a few at a time."""
    random = np.random.default_rng(n)
    step = max(_COUNTS_AT_ONCE // len(chances), 1)
    sizes = np.diff(np.arange(0, _DRAWS, step), append=_DRAWS)
    # The Dirichlet draws lead the stream. They are passed over here and replayed below.
    replay = deepcopy(random)
    for prior, size in product(priors, sizes):
        random.dirichlet(prior, size)
    yield from (random.multinomial(n, chances, size) for size in sizes)
    for prior, size in product(priors, sizes):
        yield random.multinomial(n, replay.dirichlet(prior, size))


def _log_dirichlet(prior: Array, counts: Array, n: int) -> Array:
    """Return the log chance, under a Dirichlet prior, of one sequence with these counts."""
    from scipy import special

    if (most := counts.max()) < len(counts):
        # Few counts occur, and the gamma function is slow.
        table = special.gammaln(prior[:, None] + np.arange(most + 1))
        rising = table[np.arange(len(prior)), counts]
    else:
        rising = special.gammaln(prior + counts)
    whole = special.gammaln(prior.sum() + n) - special.gammaln(prior.sum())
    return (rising - special.gammaln(prior)).sum(axis=1) - whole
