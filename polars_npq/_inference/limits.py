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
_MOST_SKEWNESS = 0.3
_NOT_NORMAL = 1.5
# With fewer observations of either outcome, a proportion's own error may be far too small.
FEW_OUTCOMES = 30
# Weights that keep this share of the degrees of freedom are as good as equal.
_NEARLY_ALL = 0.99
# Below these, p(1 − p) and the variance of an estimate of p are the rounding of sums.
_LEAST_VARIANCE = 1e-12
NO_VARIANCE = 1e-24
_FEW_DECIDE = (
    "a few rows or clusters decide the standard error, so the interval may be too short"
)
TOO_SKEWED = (
    f"{_FEW_DECIDE}; cap or transform the values, pool groups, or use quantiles"
)
SKEWED_COUNT = f"{_FEW_DECIDE}; pool groups, or widen the domain"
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


def error_from_width(width: Array, critical: Array) -> Array:
    """Return the standard error for which Wald's interval would be this wide."""
    return width / (2 * critical)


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
    # In standard errors. It is positive if the long tail is on the right.
    johnson = (2 * z * z * errors.skewness + errors.skewness_offset) / 6
    lower = errors.value - errors.se * (t - johnson.clip(max=0))
    upper = errors.value + errors.se * (t + johnson.clip(min=0))
    if np.any(binary):
        lower, upper = np.where(binary, of_proportion(errors, t), (lower, upper))
    return lower, upper


def mean_caveats(errors: StandardErrors, binary: bool | Array = False) -> Caveats:
    """Say where the limits `of_mean` may be too close."""
    not_binary = np.logical_not(binary)
    constant = errors.se <= ROUNDING * abs(errors.value)
    varies = (errors.se > 0) & ~constant
    most_skewness = np.maximum(_MOST_SKEWNESS, _NOT_NORMAL / errors.df**0.5)
    skewed = abs(errors.skewness) > most_skewness
    of_any_mean = {
        TOO_SKEWED: skewed & varies & not_binary,
        NO_SPREAD: constant & (errors.unsampled > 0) & not_binary,
    }
    return of_any_mean | proportion_caveats(errors).only_where(np.asarray(binary))


def wilson(proportion: Array, n: Array, t: Array) -> Array:
    """Return Wilson's limit for a proportion p of `n` independent observations.

    It is (p + t²/2n + t·√(p(1 − p)/n + t²/4n²))/(1 + t²/n), and so the lower limit where
    `t` is negative.
    """
    p = proportion.clip(0, 1)
    t2_over_n = t * t / n
    reach = np.sign(t) * np.sqrt(t2_over_n * (p * (1 - p) + t2_over_n / 4))
    return ((p + t2_over_n / 2 + reach) / (1 + t2_over_n)).clip(0, 1)


def binomial_size(errors: StandardErrors, *, capped: bool = True) -> Array:
    """Return how many independent observations would give a proportion its error.

    If `capped`, and while either outcome is rare, it is at most the observations, unless
    a finite-population correction says more. Where the sample shows no error, it is
    Kish's size.
    """
    variance_of_one = errors.value * (1 - errors.value)
    size = variance_of_one / errors.se**2
    if capped:
        most = np.where(
            errors.rarer < FEW_OUTCOMES, errors.n / errors.unsampled, np.inf
        )
        size = np.minimum(most, size)
    shows_error = (variance_of_one > _LEAST_VARIANCE) & (errors.se**2 > NO_VARIANCE)
    size = np.where(shows_error, size, errors.n_effective / errors.unsampled)
    return np.where(np.isnan(errors.se), np.nan, size)


def of_proportion(errors: StandardErrors, t: Array) -> tuple[Array, Array]:
    """Return Wilson's (1927) limits, at the size that gives the proportion its error."""
    size = binomial_size(errors)
    return wilson(errors.value, size, -t), wilson(errors.value, size, t)


def proportion_caveats(errors: StandardErrors) -> Caveats:
    """Say if a proportion is 0 or 1, under weights or clusters that it then cannot show."""
    at_an_end = np.minimum(errors.value, 1 - errors.value) < ROUNDING
    unequal = errors.df < (errors.n - 1) * _NEARLY_ALL
    has_error = (errors.df > 0) & (errors.unsampled > 0)
    return Caveats({_UNSEEN: at_an_end & unequal & has_error})


def korn_graubard(errors: StandardErrors, confidence: Array) -> tuple[Array, Array]:
    """Return Clopper and Pearson's limits at Korn and Graubard's (1998) effective size."""
    from scipy import special

    t_of_rows = student_critical(confidence, errors.n - 1)
    t_of_design = student_critical(confidence, errors.design_df)
    size = binomial_size(errors, capped=False) * (t_of_rows / t_of_design) ** 2
    tail = (1 - confidence) / 2

    def lower(p: Array) -> Array:
        limit = special.betaincinv(size * p, size * (1 - p) + 1, tail)
        census = np.isinf(size)
        at_zero = (p < ROUNDING) & (size > 0)
        return np.where(census | at_zero, p, limit)

    # The upper limit is 1 less the lower limit of the other outcome.
    proportion = errors.value.clip(0, 1)
    return lower(proportion), 1 - lower(1 - proportion)
