"""Each sample's quantiles and their differences, with the errors of section 4.

Arrays are (groups, samples, p), unless they say otherwise.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from polars_npq._arrays.segments import just_below
from polars_npq._base.types import Array
from polars_npq._ecdf.mass import TOLERANCE
from polars_npq._inference.intervals import level_errors
from polars_npq._inference.zou_donner import extreme_points
from polars_npq._rows.rows import Rows
from polars_npq._topics.tilt import covariance, curves
from polars_npq._topics.tilt.covariance import CdfValues
from polars_npq._topics.tilt.inverses import Inverses, Jumps
from polars_npq._topics.tilt.model.fit import Fit
from polars_npq._topics.tilt.sandwich import Sandwich

# Tied rows are a heap once F jumps there by this many of its plain standard errors.
_HEAP = 0.5
# One row weighs at most 1/n, so a jump of this many such rows shows a tie.
_TIE = 1.001

# From (groups, samples, m) multiples t, with p going round in m, to the quantiles' limits
# at t standard errors from their estimates.
LimitAt = Callable[[Array], Array]


class CdfErrors(NamedTuple):
    """The errors of the fitted distribution functions at their quantiles."""

    se: Array
    # The variance over that of the plain distribution function: section 4's e.
    ratio: Array
    # (groups, blocks, points, points), for the `covariance.blocks_of` the quantiles.
    correlation: Array
    # The plain distribution function less the fitted one, and the variance of that.
    gap: Array
    gap_variance: Array
    # Student's degrees of freedom; infinite for the paper's own, normal, limits.
    df: Array
    # Under weights, if asked for: the errors of the plain F, for a lower and upper limit.
    plain_se: Array | None = None


def is_heaped(jumps: Jumps, p: Array, n: Array) -> Array:
    """Say where a quantile is a heap of tied rows, on which the paper's limit theory fails."""
    n = n[..., None]
    least = np.maximum(_HEAP * np.sqrt(p * (1 - p) / n), _TIE / n)
    return jumps.through - jumps.below > least


def points_of(
    rows: Rows, fit: Fit, jumps: Jumps, p: Array, heaped: Array
) -> list[CdfValues]:
    """Return the points at which to take the errors, and those of the quantiles.

    They differ only at a heap. There F is not p, and the gain over the plain estimate is
    that at the heap's nearer edge, where the quantile would move to the next value.
    """
    lower_edge = heaped & (p - jumps.below < jumps.through - p)
    q = np.nan_to_num(jumps.value)
    edges = [np.where(lower_edge, just_below(q), q)] if lower_edge.any() else []
    found = curves.points_at(rows, fit, *edges, q)
    return [found[0], found[-1]]


def cdf_errors(
    fit: Fit,
    points: CdfValues,
    checked: CdfValues,
    p: Array,
    heaped: Array,
    blocks: Array,
) -> CdfErrors:
    """Return the brackets of (4.6) and (4.7), which take F at the quantile to be p."""
    shape, in_blocks = heaped.shape, points.take(blocks)

    def diagonal(matrices: Array) -> Array:
        return np.einsum("gbii->gib", matrices).reshape(shape)

    residual = covariance.residual_covariance(in_blocks, fit.covariance)
    binomial = p * (1 - p) / np.maximum(fit.tilt.n, 1)[..., None]
    actual = np.where(points.cdf > 1 - TOLERANCE, 1, points.cdf).reshape(shape)
    cdf = np.where(heaped | (diagonal(residual) >= binomial), actual, p)
    plain = covariance.plain_covariance(in_blocks, cdf.reshape(len(cdf), -1)[:, blocks])
    fitted = plain - residual

    # Beyond the last value, neither estimate has an error, and nothing is gained.
    ratio = np.maximum(diagonal(fitted), 0) / diagonal(plain)
    ratio = np.nan_to_num(ratio, nan=1).clip(0, 1)
    variance = np.maximum(np.einsum("gbii->gbi", fitted), 0)
    return CdfErrors(
        np.sqrt(ratio * binomial),
        ratio,
        covariance.correlations(fitted, np.sqrt(variance)),
        checked.gap.reshape(shape),
        covariance.gap_variance(checked, fit.covariance).reshape(shape),
        np.full(shape, np.inf),
    )


def under_design(
    sandwich: Sandwich,
    paper: CdfErrors,
    points: CdfValues,
    checked: CdfValues,
    p: Array,
    *,
    plain_quantile: Array | None,
    every_pair: bool,
) -> CdfErrors:
    """Return the errors under weights or a design, in place of the `paper`'s.

    Where F at a point is further out than p, it shows too small an error. So what its
    binomial variance lacks is added, as for a plain quantile, times the paper's gain.
    A gap's variance is at least the paper's, since few rows may show too little of it.
    """
    se, ratio, gap_variance, df = np.zeros((4, *paper.se.shape))
    correlation, plain_se = paper.correlation.copy(), np.zeros((2, *se.shape))
    for span in [slice(None)] if every_pair else sandwich.turns(len(p), 2):
        level, more, at = p[span], None, points.part(span)
        if plain_quantile is not None:
            q = np.nan_to_num(plain_quantile[..., span])
            more = np.dstack([just_below(q), q]), np.tile(level, (*q.shape[:2], 2))
        found = sandwich.at(
            at, checked.part(span), more_plain=more, every_pair=every_pair
        )
        for s, errors in enumerate(found.plain):
            own, cell = errors.columns(slice(len(level))), (slice(None), s, span)
            shares = np.array([at.cdf[:, at.sample == s], own.value])
            lacking = np.maximum(level * (1 - level) - shares * (1 - shares), 0)
            lacking *= own.unsampled / own.n_effective
            variance = found.variance[:, s] + paper.ratio[cell] * lacking[0]
            se[cell], df[cell] = np.sqrt(variance), own.df
            ratio[cell] = variance / (own.se**2 + lacking[1])
            if more is not None:
                sides = errors.columns(slice(len(level), None))
                plain_se[:, :, s, span] = level_errors(sides, level)
        correlation[:, span] = found.correlation
        gap_variance[..., span] = found.gap_variance
    gap_variance = np.maximum(gap_variance, paper.gap_variance) * (
        paper.gap_variance > 0
    )
    return CdfErrors(se, ratio, correlation, paper.gap, gap_variance, df, plain_se)


def _repeated(by_p: Array, like: Array) -> Array:
    return np.tile(by_p, like.shape[2] // by_p.shape[-1])


def limit_by_inversion(inverses: Inverses, p: Array, cdf_se: Array) -> LimitAt:
    """Return the limit F̃⁻¹(p + t·se), which needs no density."""
    return lambda t: inverses.fitted(_repeated(p, t) + t * _repeated(cdf_se, t))


def limit_by_density(quantile: Array, cdf_se: Array, density: Array) -> LimitAt:
    """Return the limit of (4.8): the estimate plus t·se/density."""
    return lambda t: _repeated(quantile, t) + t * _repeated(cdf_se / density, t)


def quantile_covariance(se: Array, correlation: Array) -> Array:
    """Return Corollary 4.1's B, with each 1/density taken from the quantile's own `se`."""
    correlation = correlation.reshape(*se.shape, *se.shape[1:])
    return se[:, :, :, None, None] * se[:, None, None] * correlation


class Differences(NamedTuple):
    estimate: Array
    se: Array
    lower: Array
    upper: Array


def differences(
    q: Array,
    se: Array,
    correlations: Array,
    place: Array,
    heaped: Array,
    limit_at: LimitAt,
    critical: Array,
    *,
    all_limits: bool,
) -> Differences:
    """Return each quantile less that of the reference sample, which is at `place`.

    The error is Corollary 4.1's. At a heap the difference moves in whole steps, so there
    it is raised until estimate ± critical·se holds both limits, for either sample's
    critical value. Limits are found only at heaps, unless all are asked for.
    """
    groups, is_other = np.arange(len(q)), np.arange(q.shape[1]) != place[:, None]
    is_other = is_other[..., None]
    their_q, their_se, their_heap = (a[groups, place, None] for a in (q, se, heaped))
    correlation = _at_the_same_p(correlations, q.shape)[groups, place]

    estimate = q - their_q
    variance = se**2 + their_se**2 - 2 * correlation * se * their_se
    stepwise = heaped | their_heap
    change = np.stack(np.broadcast_arrays(se, -their_se), axis=-1)
    asked = is_other & (stepwise | all_limits)
    both = np.stack(
        np.broadcast_arrays(critical, critical[groups, place, None]), axis=-1
    )
    lower, upper = _limits(limit_at, both, change, correlation, place, asked)
    longer_side = np.where(stepwise, np.maximum(upper - estimate, estimate - lower), 0)
    error = np.maximum(
        np.sqrt(np.maximum(variance, 0)), longer_side / both.min(axis=-1)
    )
    return Differences(
        estimate, *(np.where(is_other, a, 0) for a in (error, lower, upper))
    )


def _at_the_same_p(correlations: Array, shape: tuple[int, ...]) -> Array:
    """Return the (groups, samples, samples, p) correlations, from either kind of block."""
    n_groups, width, m = shape
    n_blocks = correlations.shape[1]
    by_p = correlations.reshape(n_groups, n_blocks, *[width, m // n_blocks] * 2)
    return np.einsum("gbsmrm->grsbm", by_p).reshape(n_groups, width, width, m)


def _limits(
    limit_at: LimitAt,
    critical: Array,
    change: Array,
    correlation: Array,
    place: Array,
    asked: Array,
) -> tuple[Array, Array]:
    """Move each quantile together with the reference's; return the extreme differences."""
    if not asked.any():
        return np.full(asked.shape, np.nan), np.full(asked.shape, np.nan)
    n_groups, n_samples, _ = asked.shape
    groups = np.arange(n_groups)
    matrix = np.where(np.eye(2, dtype=bool), 1, correlation[..., None, None])
    multiples = np.where(
        asked[..., None, None],
        critical[..., None, :] * extreme_points(change, matrix),
        np.nan,
    )
    own, theirs = multiples.transpose(4, 0, 1, 3, 2)

    # Each sample takes its own multiples, and the reference those of all pairs.
    wanted = np.full((n_groups, n_samples, 1 + n_samples, *own.shape[2:]), np.nan)
    wanted[:, :, 0], wanted[groups, place, 1:] = own, theirs
    values = limit_at(wanted.reshape(n_groups, n_samples, -1)).reshape(wanted.shape)
    gaps = values[:, :, 0] - values[groups, place, 1:]
    return gaps.min(axis=2), gaps.max(axis=2)
