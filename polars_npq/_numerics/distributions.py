"""Distribution functions. scipy loads on first use, to keep the import quick."""

from __future__ import annotations

import numpy as np

from polars_npq._types import Array


def normal_limit(confidence: float | Array) -> Array:
    """Return z such that ±z holds a standard normal with this probability."""
    from scipy import special

    return np.asarray(-special.ndtri((1 - confidence) / 2))


def student_limit(confidence: float | Array, df: Array) -> Array:
    """Return the same for Student's t; NaN without degrees of freedom."""
    from scipy import special

    # Groups mostly share a few sizes, and the inverse is slow.
    pairs, back = np.unique(df + 1j * np.asarray(confidence), return_inverse=True)
    limits = -special.stdtrit(pairs.real, (1 - pairs.imag) / 2)
    return np.where(pairs.real > 0, limits, np.nan)[back].reshape(np.shape(df))


def hall_sheather(p: Array) -> Array:
    """Return the half-width in probability for estimating 1/density, times n^(1/3)."""
    from scipy import special

    z = special.ndtri(p)
    density = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    return 1.96 ** (2 / 3) * (1.5 * density**2 / (2 * z * z + 1)) ** (1 / 3)
