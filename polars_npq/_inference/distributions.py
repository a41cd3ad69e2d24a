"""Distribution functions. scipy loads on first use, to keep the import quick."""

from __future__ import annotations

from functools import cache

import numpy as np

from polars_npq._base.threads import in_slices, thread_count
from polars_npq._base.types import Array

# From here on, and short of the far tail, the expansions are good to about 1e-12.
_EXPANSION_DF = 30
_EXPANSION_REACH = 36
_SERIES_DF = 2000
# The finite series gives a tail by subtraction, and this one still has eleven digits.
_LEAST_FINITE_TAIL = 1e-4
# A tangent beyond this is a right angle to a float, and its square might overflow.
_STEEPEST = 1e100
# The distribution function is slow enough to share one batch between threads.
_THREAD_ROWS = 1 << 15
# Beyond so many degrees of freedom, the tail of F is within about 1e-9 of its limit.
_AS_IF_INFINITE_DF = 1e9


def normal_critical(confidence: float | Array) -> Array:
    """Return z such that ±z holds a standard normal with this probability."""
    from scipy import special

    return np.asarray(-special.ndtri((1 - confidence) / 2))


def student_critical(confidence: float | Array, df: Array) -> Array:
    """Return the same for Student's t; NaN without degrees of freedom."""
    from scipy import special

    # Groups mostly share a few sizes, and the inverse is slow.
    degrees, level, pair = distinct_pairs(df, np.asarray(confidence))
    critical = -special.stdtrit(degrees, (1 - level) / 2)
    return np.where(degrees > 0, critical, np.nan)[pair].reshape(np.shape(df))


def f_tail(f: Array, df1: Array, df2: Array) -> Array:
    """Return the upper tail of the F distribution. `df2` may be infinite."""
    from scipy import special

    # In the limit, df1·F is chi-squared. Older versions of scipy lose digits on the way.
    limit = special.chdtrc(df1, df1 * f)
    return np.where(df2 > _AS_IF_INFINITE_DF, limit, special.fdtrc(df1, df2, f))


def distinct_pairs(a: Array, b: Array) -> tuple[Array, Array, Array]:
    """Return the distinct pairs of two arrays that broadcast, and each entry's pair."""
    # A complex number holds a pair, and sorts much faster than the rows of a matrix.
    pairs, pair = np.unique((a + 1j * b).ravel(), return_inverse=True)
    return pairs.real, pairs.imag, pair


def hall_sheather(p: Array) -> Array:
    """Return the half-width in probability for estimating 1/density, times n^(1/3)."""
    from scipy import special

    z = special.ndtri(p)
    density = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    return 1.96 ** (2 / 3) * (1.5 * density**2 / (2 * z * z + 1)) ** (1 / 3)


def student_cdf(t: Array, df: Array) -> Array:
    """Return Student's distribution function for whole `df`, faster than scipy does."""
    # The series takes its slice apart by df, so that slice is as long as threads allow.
    size = _THREAD_ROWS
    if df.min(initial=np.inf) < _EXPANSION_DF:
        size = max(size, len(t) // thread_count() + 1)
    return np.concatenate(in_slices(lambda s: _student_cdf(t[s], df[s]), len(t), size))


def _student_cdf(t: Array, df: Array) -> Array:
    from scipy import special

    if df.min(initial=np.inf) >= _EXPANSION_DF:
        cdf, far = _by_expansion(t, df)
    else:
        # Rows of equal df are brought together, and those for the expansion come last.
        capped = np.minimum(df, _EXPANSION_DF).astype(np.uint8)
        sizes = np.bincount(capped, minlength=_EXPANSION_DF)[:_EXPANSION_DF]
        *rows_by_df, rest = np.split(np.argsort(capped, kind="stable"), sizes.cumsum())
        cdf = np.empty(len(t))
        for degrees, rows in enumerate(rows_by_df):
            if len(rows):
                cdf[rows] = _by_finite_series(t.take(rows), degrees)
        far = cdf < _LEAST_FINITE_TAIL
        cdf[rest], far[rest] = _by_expansion(t.take(rest), df.take(rest))
    # Neither shortcut is accurate in the far tail.
    slow = np.flatnonzero(far)
    cdf[slow] = special.stdtr(df[slow], t[slow])
    return cdf


def _by_expansion(t: Array, df: Array) -> tuple[Array, Array]:
    """Use the normalising expansion of Hill (1970). Also say where t is beyond it."""
    from scipy import special

    # The letters are the paper's. z is the normal value with the same tail as t.
    a = df - 0.5
    b = 48 * a * a
    y = a * np.log1p(t * t / df)
    correction = (((0.4 * y + 3.3) * y + 24) * y + 85.5) / (0.8 * y * y + 100 + b)
    z = np.sqrt(y) * (1 + (y + 3 - correction) / b)
    return special.ndtr(np.copysign(z, t)), y > _EXPANSION_REACH


def _by_finite_series(t: Array, df: int) -> Array:
    """Sum the series in cos²θ, with tan θ = t/√df. It is good to 1e-15, and no further.

    With P its polynomial, F − ½ is P·sin θ/2 for even df, and (θ + P·sin θ·cos θ)/π for odd.
    """
    tangent = (t / np.sqrt(df)).clip(-_STEEPEST, _STEEPEST)
    squared_cosine = 1 / (1 + tangent * tangent)
    # Horner's rule gives P. With the tangent it is P·tan θ, and sin θ = tan θ·cos θ.
    total = np.zeros(len(t))
    for coefficient in _finite_series(df):
        total *= squared_cosine
        total += coefficient
    total *= tangent
    if df % 2:
        return 0.5 + (np.arctan(tangent) + total * squared_cosine) / np.pi
    return 0.5 + total * np.sqrt(squared_cosine) / 2


@cache
def _finite_series(df: int) -> list[float]:
    """Return the coefficients of P, from the highest power down.

    From the lowest they are 1, 1/2, (1·3)/(2·4), … for even df, and 1, 2/3, (2·4)/(3·5), …
    for odd.
    """
    steps = np.arange(df % 2, df - 1, 2)
    ratios = np.maximum(steps - 1, 0) / np.maximum(steps, 1)
    ratios[:1] = 1
    return list(np.cumprod(ratios)[::-1].tolist())


def student_quantiles(df: Array, p: Array) -> Array:
    """Return the (len(df), len(p)) quantiles of Student's t."""
    from scipy import special

    z = special.ndtri(p)
    s = z * z
    # Fisher's series in 1/df, with s = z². Row k has the coefficient of 1/dfᵏ.
    series = z * np.array(
        [
            np.ones_like(s),
            (s + 1) / 4,
            ((5 * s + 16) * s + 3) / 96,
            (((3 * s + 19) * s + 17) * s - 15) / 384,
            ((((79 * s + 776) * s + 1482) * s - 1920) * s - 945) / 92160,
        ]
    )
    quantiles = np.vander(1 / df, len(series), increasing=True) @ series
    slow = df < _SERIES_DF
    distinct, back = np.unique(df[slow], return_inverse=True)
    quantiles[slow] = special.stdtrit(distinct[:, None], p)[back]
    return quantiles
