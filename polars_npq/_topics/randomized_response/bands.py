"""Half-widths of the simultaneous bands around F̂."""

from __future__ import annotations

from functools import cache
from typing import Literal, TypeAlias

import numpy as np

from polars_npq._base.types import Array
from polars_npq._inference.kolmogorov import SMALL_SAMPLE, kolmogorov_tail

Band: TypeAlias = Literal["asymptotic", "finite"]

# √n·Dₙ exceeds this with a chance of about 1e-13.
_REACH = 4.0
# Points on which the convolution is done; the half-width is good to about four digits.
_POINTS = 1024
_SIZES_AT_ONCE = 256


def half_width(coefficients: Array, n: Array, band: Band, confidence: float) -> Array:
    """Return each group's half-width, from its samples' sizes `n`."""
    from scipy import special

    if band == "asymptotic":  # Theorem 4.2
        return special.kolmogi(1 - confidence) * np.sqrt(
            (coefficients**2 / n).sum(axis=1)
        )
    used = coefficients != 0
    sizes, back = np.unique(np.rint(n[:, used]), axis=0, return_inverse=True)
    pieces = np.array_split(sizes, len(sizes) // _SIZES_AT_ONCE + 1)
    widths = [_finite(abs(coefficients[used]), piece, confidence) for piece in pieces]
    return np.concatenate(widths)[back.ravel()]


def _finite(factors: Array, n: Array, confidence: float) -> Array:
    """Return the quantile of Σᵢ|cᵢ|·Dᵢ, which is (4.31), by convolution."""
    spread = factors / np.sqrt(n)
    step = _REACH * spread.sum(axis=1, keepdims=True) / _POINTS
    # Each term is rounded to the nearest point, so their sum stays on the grid.
    tops = (np.arange(_POINTS + len(factors)) + 0.5) * step
    spectrum = np.ones(1, dtype=np.complex128)
    for size, unit in zip(n.T, spread.T, strict=True):
        chances = np.diff(_scaled_cdf(tops / unit[:, None], size), prepend=0)
        spectrum = spectrum * np.fft.rfft(chances, 2 * _POINTS)
    cdf = np.cumsum(np.fft.irfft(spectrum), axis=1)
    reached = np.maximum((cdf < confidence).sum(axis=1, keepdims=True), 1).clip(
        max=_POINTS
    )
    low, high = (np.take_along_axis(cdf, reached + i, axis=1) for i in (-1, 0))
    return ((reached - 0.5 + ((confidence - low) / (high - low)).clip(0, 1)) * step)[
        :, 0
    ]


def _scaled_cdf(x: Array, n: Array) -> Array:
    """Return P(√n·Dₙ ≤ x), with one n for each row of x."""
    from scipy import special

    root = np.sqrt(n)[:, None]
    # The limit, with the correction of Vrbik (2018).
    cdf = 1 - special.kolmogorov(x + 1 / (6 * root) + (x - 1) / (4 * root**2))
    for size in np.unique(n[n <= SMALL_SAMPLE]):
        cdf[n == size] = np.interp(x[n == size], *_small_table(int(size)))
    return cdf


@cache
def _small_table(n: int) -> tuple[Array, Array]:
    x = np.linspace(0, min(_REACH, np.sqrt(n)), _POINTS // 2)
    return x, 1 - kolmogorov_tail(x / np.sqrt(n), np.full(len(x), n))
