"""Confidence intervals for quantiles: by order statistics, and Woodruff's."""

from __future__ import annotations

from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from polars_npq._arrays.segments import just_below
from polars_npq._base.types import Array
from polars_npq._ecdf.definitions import (
    QuantileMethod,
    heap_share,
    quantile_targets,
    quantiles,
)
from polars_npq._ecdf.distribution import Distribution
from polars_npq._ecdf.mass import TOLERANCE
from polars_npq._inference.distributions import normal_critical, student_critical
from polars_npq._inference.limits import by_inversion, width
from polars_npq._inference.score_errors import ScoreErrors
from polars_npq._inference.standard_errors import StandardErrors
from polars_npq._inference.variance.design import SurveyDesign
from polars_npq._rows.caveats import Caveats
from polars_npq._rows.rows import Rows

Center: TypeAlias = Literal["p", "cdf"]

# A share within this many standard errors of p tells of the error at p. Equal weights can
# give exactly two, which rounding must not decide.
_NEAR = 2 + 1e-9
_NULL = "a confidence limit is null, because "
TOO_FEW_ROWS = (
    f"{_NULL}the rows are too few for this p and confidence; pool groups, or ask for a "
    "less extreme p"
)
_DOMINANT_WEIGHT = (
    f"{_NULL}a few rows carry most of the weight; trim the largest weights, or pool "
    "groups"
)
_TOO_FEW_CLUSTERS = (
    f"{_NULL}the domain's clusters are too few, or too unequal, for this p and confidence; "
    "widen the domain"
)
_NO_DEGREES = (
    f"{_NULL}the domain has no two clusters in one stratum, and so no degrees of freedom; "
    "widen the domain"
)
# With fewer clusters' worth beyond a quantile, simulated coverage fell to 90%.
_LEAST_TAIL_CLUSTERS = 0.25
_THIN_TAIL = (
    "p lies so far out, for so few clusters, that the sample may have missed the "
    "clusters that make the tail, and the interval may be too narrow; ask for a less "
    "extreme p, or widen the domain"
)


class Intervals(NamedTuple):
    """Arrays that broadcast to (groups, len(p)), masked where the sample gives nothing."""

    quantile: Array
    lower: Array
    upper: Array
    # How many standard errors each limit stands for.
    multiplier: Array
    df: Array
    weight: Array
    n_effective: Array
    design_df: Array
    # That of the share below the quantile, if it was asked for.
    deff: Array
    caveats: Caveats

    @property
    def se(self) -> Array:
        return width(self.lower, self.upper) / (2 * self.multiplier)


def intervals(
    rows: Rows,
    distribution: Distribution,
    p: Array,
    confidence: Array,
    *,
    method: QuantileMethod = "inverted_cdf",
    resolution: float | None = None,
    center: Center = "p",
    sampling: SurveyDesign | None = None,
    value: str = "y",
    deff: bool = False,
) -> Intervals:
    """Return the quantiles of the column `value`, at one confidence for each group."""
    distribution.reserve(5 * len(p))
    targets, finish = quantile_targets(distribution, p, method, resolution)
    own = targets.shape[1]
    if not distribution.weighted and resolution is None:
        n = distribution.n[:, None]
        ranks = np.hstack(order_statistic_ranks(n, p, confidence[:, None]))
        found = distribution.locate(np.hstack([targets, distribution.at_rank(ranks)]))
        quantile, (lower, upper) = finish(found), np.hsplit(found.value[:, own:], 2)
        caveats = Caveats({TOO_FEW_ROWS: _lacking(quantile, lower, upper)})
        z, df = normal_critical(confidence)[:, None], np.maximum(n - 1, 0)
        # Nothing lies above the greatest value, so the share up to it has no variance.
        varies = found.through[:, : len(p)] < distribution.total[:, None]
        effect = np.where(varies, 1.0, np.nan)
        return Intervals(quantile, lower, upper, z, df, n, n, df, effect, caveats)

    # The scores are those of the inverted distribution function, whatever the method.
    if method == "linear":
        targets = np.hstack([targets, distribution.reaching(p)])
    found = distribution.locate(targets)
    at = slice(own, None) if method == "linear" else slice(len(p))
    q = np.ma.getdata(found.value)[:, at]
    design = ScoreErrors(rows, sampling, total_weight=distribution.weight)
    level = np.broadcast_to(p, q.shape)
    reached, m = found.through[:, at] / distribution.total[:, None], len(p)
    if resolution is not None:
        tied = heap_share(distribution, found, p)
        errors = plain = design.at_most(value, q, tied=tied, simple=deff).result()
        below = above = interpolated_error(errors)
    elif center == "cdf":
        errors = plain = design.at_most(value, q, simple=deff).result()
        level = np.where(reached > 1 - TOLERANCE, 1.0, reached)
        below = above = errors.se
    else:
        cuts = np.hstack([both_sides(q), *[q] * deff])
        centre = np.hstack([level, level, *[reached] * deff])
        errors = design.at_most(value, cuts, centre=centre, simple=deff).result()
        below, above = level_errors(errors.columns(slice(2 * m)), p)
        errors, plain = errors.columns(slice(m)), errors.columns(slice(-m, None))
    df = errors.design_df if center == "cdf" else errors.df
    t = student_critical(confidence[:, None], df)
    lower, upper = by_inversion(
        lambda shares: quantiles(distribution, shares, "inverted_cdf", resolution),
        level,
        t * below,
        t * above,
    )
    quantile = finish(found)
    causes = why_null(_lacking(quantile, lower, upper), errors, p, confidence, sampling)
    sizes = errors.weight, errors.n_effective, errors.design_df
    return Intervals(quantile, lower, upper, t, df, *sizes, plain.deff, causes)


def both_sides(q: Array) -> Array:
    """Return the thresholds for F just below the quantiles, and then at them."""
    return np.hstack([just_below(q), q])


def level_errors(errors: StandardErrors, p: Array) -> list[Array]:
    """Return the errors of F for the lower and upper limits, from `both_sides`.

    A lower value is ruled out if F just below q is clearly under p, and a higher one if F
    at q is clearly over it. So the scores must be centred on p, as those tests assume.
    That keeps the error that one heavy row or cluster would hide by pulling F far from
    p. At the edge of a heap F may be 0 or 1, and show no error, so what its
    binomial variance lacks of p(1 − p) is added. Few clusters give noisy errors, so
    each side takes the other's if that is larger and its F is near p too.
    """
    p, share = np.concatenate([p, p], axis=-1), errors.value
    lacking = np.maximum(p * (1 - p) - share * (1 - share), 0)
    variance = errors.se**2 + lacking * errors.unsampled / errors.n_effective
    own = np.sqrt(variance)
    near = np.where(abs(share - p) <= _NEAR * own, own, 0)
    (below, above), (near_below, near_above) = np.hsplit(own, 2), np.hsplit(near, 2)
    return [np.maximum(below, near_above), np.maximum(above, near_below)]


def interpolated_error(errors: StandardErrors) -> Array:
    """Return the error of F at a quantile within a heap.

    A small sample may lie in one heap and show no error, so one more observation's
    worth is added.
    """
    return np.sqrt(errors.se**2 + errors.unsampled / errors.n_effective**2)


def order_statistic_ranks(n: Array, p: Array, confidence: Array) -> list[Array]:
    """Return the ranks of the exact interval's limits; NaN beyond the sample.

    `n` and `confidence` are columns, with a row for each group.
    """
    from scipy import stats

    pairs, back = np.unique((n + 1j * confidence).ravel(), return_inverse=True)
    size, tail = pairs.real[:, None], (1 - pairs.imag[:, None]) / 2
    lower = stats.binom.ppf(tail, size, p)
    upper = stats.binom.isf(tail, size, p) + 1
    return [
        np.where(lower >= 1, lower, np.nan)[back],
        np.where(upper <= size, upper, np.nan)[back],
    ]


def _lacking(quantile: Array, lower: Array, upper: Array) -> Array:
    mask = np.ma.getmaskarray
    return (mask(lower) | mask(upper)) & ~mask(quantile)


def why_null(
    lacking: Array,
    errors: StandardErrors,
    p: Array,
    confidence: float | Array,
    sampling: SurveyDesign | None,
) -> Caveats:
    """Return the reasons to warn: those of `errors`, a thin tail, and why limits lack.

    The cause is the first thing that would deny the limit by itself: the number of rows,
    then their weights, then their clusters. `confidence` may be given by group, and the
    masks are like `lacking`.
    """
    level = np.reshape(confidence, (-1, 1))

    def too_few(n: Array) -> Array:
        reach = student_critical(level, n - 1) * np.sqrt(p * (1 - p) / (n - 1))
        return ~(reach < np.minimum(p, 1 - p))

    clustered = sampling is not None and sampling.clustered
    tail = (errors.design_df + 1) * np.minimum(p, 1 - p)
    thin = (tail < _LEAST_TAIL_CLUSTERS) & (errors.df > 0) & ~lacking & clustered
    caveats = errors.caveats | {_THIN_TAIL: thin}
    if not lacking.any():
        return caveats
    # An empty replicate leaves no error despite the degrees of freedom, and is named.
    left = lacking & ~(np.isnan(errors.se) & (errors.design_df > 0))
    uneven = errors.n_effective < errors.n / 2
    causes = {}
    for reason, mask in (
        (_NO_DEGREES, (errors.design_df <= 0) & (errors.n > 1)),
        (TOO_FEW_ROWS, too_few(errors.n.astype(np.float64))),
        (_DOMINANT_WEIGHT, uneven & (too_few(errors.n_effective) | (not clustered))),
        (_TOO_FEW_CLUSTERS, np.array(clustered)),
    ):
        causes[reason], left = left & mask, left & ~mask
    causes[TOO_FEW_ROWS] |= left
    return caveats | causes
