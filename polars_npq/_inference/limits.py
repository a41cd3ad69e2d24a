"""From an estimate and its standard error to confidence limits.

`t` is Student's critical value. Limits come as a pair, the lower first.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from polars_npq._base.types import Array
from polars_npq._inference.distributions import normal_critical, student_critical
from polars_npq._inference.standard_errors import ROUNDING, StandardErrors
from polars_npq._rows.caveats import Caveats

# In simulations, most intervals that fall short despite Johnson's term have scores more
# skewed than this. A few normal rows can be so too, which the second limit rules out: it
# is for the skewness times the root of the degrees of freedom.
_MOST_SKEWNESS, _NOT_NORMAL = 0.3, 1.5
# With fewer observations of either outcome, a proportion's own error may be far too small.
_FEW_OUTCOMES = 30
# Weights that keep this share of the degrees of freedom are as good as equal.
_NEARLY_ALL = 0.99
_TOO_SKEWED = (
    "a few rows or clusters decide the standard error, so the interval may be too short; "
    "cap or transform the values, pool groups, or use quantiles"
)
NO_SPREAD = (
    "the sample shows no spread, so the interval has no width and may be too short; pool "
    "groups"
)
_UNSEEN = (
    "a proportion is 0 or 1, and the sample cannot show how heavy or clustered the rows "
    "that it missed are, so the interval may be too short; pool groups"
)


def bonferroni(confidence: float, claims: Array) -> Array:
    """Return the confidence of each of so many intervals that are to hold together."""
    return np.where(
        claims > 1, 1 - (1 - confidence) / np.maximum(claims, 1), confidence
    )


def by_inversion(
    inverse: Callable[[Array], Array], level: Array, below: Array, above: Array
) -> tuple[Array, Array]:
    """Return Woodruff's limits F⁻¹(level − below) and F⁻¹(level + above).

    It calls `inverse` once, with the shares along the last axis.
    """
    limits = inverse(np.concatenate([level - below, level + above], axis=-1))
    m = below.shape[-1]
    return limits[..., :m], limits[..., m:]


def width(lower: Array, upper: Array) -> Array:
    """Return `upper - lower` as floats, NaN where either is masked."""
    return np.ma.filled((upper - lower).astype(np.float64), np.nan)


def of_mean(
    errors: StandardErrors,
    t: Array,
    confidence: float | Array,
    binary: bool | Array = False,
) -> tuple[Array, Array]:
    """Return Student's limits, with Johnson's (1978) term added on the long side alone.

    Where the values are `binary`, the mean is a proportion and has the limits of one.
    """
    z = normal_critical(confidence)
    term = (2 * z * z * errors.skewness + errors.skewness_offset) / 6
    lower = errors.value - errors.se * (t - term.clip(max=0))
    upper = errors.value + errors.se * (t + term.clip(0))
    if np.any(binary):
        lower, upper = np.where(binary, of_proportion(errors, t), (lower, upper))
    return lower, upper


def mean_caveats(errors: StandardErrors, binary: bool | Array = False) -> Caveats:
    """Return the reasons why the limits `of_mean` may be too close."""
    flat, general = errors.se <= ROUNDING * abs(errors.value), np.logical_not(binary)
    most = np.maximum(_MOST_SKEWNESS, _NOT_NORMAL / errors.df**0.5)
    return Caveats(
        {
            _TOO_SKEWED: (abs(errors.skewness) > most)
            & (errors.se > 0)
            & ~flat
            & general,
            NO_SPREAD: flat & (errors.unsampled > 0) & general,
            _UNSEEN: proportion_caveats(errors)[_UNSEEN] & binary,
        }
    )


def wilson(share: Array, n: Array, t: Array) -> Array:
    """Return Wilson's limit for a proportion of `n` independent observations.

    It is the lower one where `t` is negative.
    """
    share, pull = share.clip(0, 1), t * t / n
    reach = np.sign(t) * np.sqrt(pull * (share * (1 - share) + pull / 4))
    return ((share + pull / 2 + reach) / (1 + pull)).clip(0, 1)


def binomial_size(errors: StandardErrors, *, capped: bool = True) -> Array:
    """Return how many independent observations would give a proportion its error.

    If `capped`, and while either outcome is rare, it is at most the observations, unless
    a finite-population correction says more. Where the sample shows no error, it is
    Kish's size.
    """
    variance = errors.value * (1 - errors.value)
    # Below this, a variance is the rounding of sums of weights.
    shown = (variance > 1e-12) & ~(errors.se**2 <= 1e-24)
    rare = capped & (errors.rarer < _FEW_OUTCOMES)
    most = np.where(rare, errors.n / errors.unsampled, np.inf)
    size = np.minimum(most, variance / errors.se**2)
    return np.where(shown, size, errors.n_effective / errors.unsampled + 0 * errors.se)


def of_proportion(errors: StandardErrors, t: Array) -> tuple[Array, Array]:
    """Return Wilson's (1927) limits, at the size that gives the proportion its error."""
    size = binomial_size(errors)
    return wilson(errors.value, size, -t), wilson(errors.value, size, t)


def proportion_caveats(errors: StandardErrors) -> Caveats:
    """Say if a proportion is 0 or 1, under weights or clusters that it then cannot show."""
    at_an_end = np.minimum(errors.value, 1 - errors.value) < ROUNDING
    unequal = errors.df < (errors.n - 1) * _NEARLY_ALL
    return Caveats(
        {_UNSEEN: at_an_end & unequal & (errors.df > 0) & (errors.unsampled > 0)}
    )


def korn_graubard(errors: StandardErrors, confidence: Array) -> tuple[Array, Array]:
    """Return Clopper and Pearson's limits at Korn and Graubard's (1998) effective size."""
    from scipy import special

    t_rows, t = (
        student_critical(confidence, k) for k in (errors.n - 1, errors.design_df)
    )
    size = binomial_size(errors, capped=False) * (t_rows / t) ** 2
    share, tail = errors.value.clip(0, 1), (1 - confidence) / 2

    def lower(p: Array) -> Array:
        limit = special.betaincinv(size * p, size * (1 - p) + 1, tail)
        return np.where(np.isinf(size) | ((p < ROUNDING) & (size > 0)), p, limit)

    return lower(share), 1 - lower(1 - share)
