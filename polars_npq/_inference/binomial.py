"""Quantiles of the binomial distribution, without `scipy.stats`, which is slow to import."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from polars_npq._base.types import Array


def lower_quantile(tail: Array, n: Array, p: Array) -> Array:
    """Return the least k with P(X ≤ k) ≥ tail, for n trials of chance p."""
    from scipy import special

    def is_reached(k: Array, tail: Array, n: Array, p: Array) -> Array:
        return np.asarray(special.betaincc(k + 1, n - k, p) >= tail)

    return _least(is_reached, special.ndtri(tail), tail, n, p)


def upper_quantile(tail: Array, n: Array, p: Array) -> Array:
    """Return the least k with P(X > k) ≤ tail."""
    from scipy import special

    def is_reached(k: Array, tail: Array, n: Array, p: Array) -> Array:
        return np.asarray(special.betainc(k + 1, n - k, p) <= tail)

    return _least(is_reached, -special.ndtri(tail), tail, n, p)


def _least(
    is_reached: Callable[..., Array], z: Array, tail: Array, n: Array, p: Array
) -> Array:
    """Search from 0 to n for the least k that is reached. It is NaN where an argument is.

    The search starts where the normal quantile `z` puts k, and mostly ends in two steps.
    """
    shape = np.broadcast_shapes(tail.shape, n.shape, np.shape(p))
    z, tail, n, p = (np.broadcast_to(a, shape).ravel() for a in (z, tail, n, p))
    # Cornish and Fisher's expansion, to the term for skewness.
    guess = n * p + z * np.sqrt(n * p * (1 - p)) + (1 - 2 * p) * (z * z - 1) / 6
    probe = np.floor(guess)
    # The answer lies above `low`, and at or below `high`.
    low = np.full(len(n), -1.0)
    high = np.where(np.isnan(guess), np.nan, n)
    step = 1.0
    while True:
        middle = np.floor((low + high) / 2)
        at = np.flatnonzero((low < middle) & (middle < high))
        if not len(at):
            return high.reshape(shape)
        # Steps double until they leave the bracket, which is then halved.
        k = np.where((low < probe) & (probe < high), probe, middle)[at]
        reached = is_reached(k, tail[at], n[at], p[at])
        high[at[reached]] = k[reached]
        low[at[~reached]] = k[~reached]
        probe[at] = np.where(reached, k - step, k + step)
        step *= 2
