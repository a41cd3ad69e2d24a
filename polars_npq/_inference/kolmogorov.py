"""The distribution of Kolmogorov's statistic Dₙ, for many samples at once."""

from __future__ import annotations

import numpy as np

from polars_npq._arrays.segments import segment_starts
from polars_npq._base.types import Array

# scipy takes each value in turn, which only large samples can afford.
SMALL_SAMPLE = 140
# Beyond n·d² = 4 the two sides both exceed d with a chance below 1e-13.
_ONE_SIDED = 4.0
_MATRIX_ENTRIES = 1 << 20


def kolmogorov_tail(d: Array, n: Array) -> Array:
    """Return P(Dₙ ≥ d), for n of at least 1."""
    from scipy import special, stats

    tail = np.empty(len(d))
    large = n > SMALL_SAMPLE
    tail[large] = stats.kstwo.sf(d[large], n[large])
    # Far out, the two sides cannot both exceed d, so their chances add.
    far = ~large & ((n * d * d > _ONE_SIDED) | (d >= 0.5))
    tail[far] = 2 * special.smirnov(n[far], d[far])
    rest = ~large & ~far
    tail[rest] = 1 - _exact_cdf(d[rest], n[rest])
    return tail.clip(0, 1)


def _exact_cdf(d: Array, n: Array) -> Array:
    """Return P(Dₙ < d). With d = (k − h)/n, samples of equal n and k are taken together."""
    cdf = np.empty(len(d))
    k = np.floor(n * d).astype(np.intp) + 1
    order = np.lexsort((k, n))
    starts = np.flatnonzero(segment_starts(n[order], k[order]))
    for alike in np.split(order, starts)[1:]:
        size, steps = int(n[alike[0]]), int(k[alike[0]])
        entries = len(alike) * (2 * steps) ** 2
        for piece in np.array_split(alike, entries // _MATRIX_ENTRIES + 1):
            cdf[piece] = _durbin(size, steps, steps - size * d[piece])
    return cdf


def _durbin(n: int, k: int, h: Array) -> Array:
    """Return P(Dₙ < (k − h)/n), by the matrix formula of Durbin (1973).

    It is n!/nⁿ times the middle entry of Hⁿ. H has 1/(i − j + 1)! where i − j + 1 ≥ 0,
    with powers of h taken from the 1 in its first column and its last row.
    """
    from scipy import special

    m = 2 * k - 1
    lag = np.arange(m)[:, None] - np.arange(m) + 1
    matrix = np.tile((lag >= 0).astype(np.float64), (len(h), 1, 1))
    powers = h[:, None] ** np.arange(1, m + 1)
    matrix[:, :, 0] -= powers
    matrix[:, -1, :] -= powers[:, ::-1]
    matrix[:, -1, 0] += np.maximum(2 * h - 1, 0) ** m
    matrix /= special.factorial(np.maximum(lag, 0))
    factor = np.exp(special.gammaln(n + 1) - n * np.log(n))
    return np.linalg.matrix_power(matrix, n)[:, k - 1, k - 1] * factor
