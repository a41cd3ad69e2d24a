"""Confidence intervals for quantiles: by order statistics, and Woodruff's."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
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
from polars_npq._inference import binomial
from polars_npq._inference.distributions import (
    distinct_pairs,
    normal_critical,
    student_critical,
)
from polars_npq._inference.limits import by_inversion, error_from_width, width
from polars_npq._inference.score_errors import ScoreErrors
from polars_npq._inference.standard_errors import StandardErrors
from polars_npq._inference.variance.design import SurveyDesign
from polars_npq._rows.caveats import Caveats
from polars_npq._rows.pending import Pending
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
    critical: Array
    df: Array
    weight: Array
    n_effective: Array
    design_df: Array
    # That of the share below the quantile, if it was asked for.
    deff: Array
    caveats: Caveats

    @property
    def se(self) -> Array:
        return error_from_width(width(self.lower, self.upper), self.critical)


class _ShareErrors(NamedTuple):
    """What Woodruff's interval needs to know of F. Arrays are (groups, len(p))."""

    # The share on which the interval is centred.
    level: Array
    # The standard errors for the lower limit, and for the upper.
    below: Array
    above: Array
    # The sizes, the degrees of freedom and the caveats.
    errors: StandardErrors
    deff: Array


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
    if is_exact(distribution.weighted, resolution):
        return _between_order_statistics(distribution, p, confidence[:, None], method)

    # The scores are those of the inverted distribution function, whatever the method.
    targets, finish = quantile_targets(distribution, p, method, resolution)
    inverted = slice(len(p))
    if method == "linear":
        inverted = slice(targets.shape[1], None)
        targets = np.hstack([targets, distribution.reaching(p)])
    located = distribution.locate(targets)
    q = np.ma.getdata(located.value)[:, inverted]
    cdf_at_q = located.through[:, inverted] / distribution.total[:, None]

    score_errors = ScoreErrors(rows, sampling, total_weight=distribution.weight)
    at_most = partial(score_errors.at_most, value, simple=deff)
    if resolution is not None:
        errors = at_most(q, tied=heap_share(distribution, located, p)).result()
        below, above = share_errors(errors, p, interpolated=True)
        level = np.broadcast_to(p, q.shape)
        of_share = _ShareErrors(level, below, above, errors, errors.deff)
    elif center == "cdf":
        errors = at_most(q).result()
        level = np.where(cdf_at_q > 1 - TOLERANCE, 1.0, cdf_at_q)
        of_share = _ShareErrors(level, errors.se, errors.se, errors, errors.deff)
    else:
        of_share = _centred_on_p(at_most, p, q, cdf_at_q if deff else None)

    errors = of_share.errors
    df = errors.design_df if center == "cdf" else errors.df
    t = student_critical(confidence[:, None], df)
    lower, upper = by_inversion(
        lambda shares: quantiles(distribution, shares, "inverted_cdf", resolution),
        of_share.level,
        t * of_share.below,
        t * of_share.above,
    )
    quantile = finish(located)
    lacking = _lacking(quantile, lower, upper)
    return Intervals(
        quantile,
        lower,
        upper,
        critical=t,
        df=df,
        weight=errors.weight,
        n_effective=errors.n_effective,
        design_df=errors.design_df,
        deff=of_share.deff,
        caveats=quantile_caveats(lacking, errors, p, confidence, sampling),
    )


def is_exact(weighted: bool, resolution: float | None) -> bool:
    """Say if a quantile's limits are order statistics, and not Woodruff's."""
    return not weighted and resolution is None


def _between_order_statistics(
    distribution: Distribution, p: Array, confidence: Array, method: QuantileMethod
) -> Intervals:
    targets, finish = quantile_targets(distribution, p, method, None)
    n = distribution.n[:, None]
    ranks = np.hstack(order_statistic_ranks(n, p, confidence))
    located = distribution.locate(np.hstack([targets, distribution.at_rank(ranks)]))
    quantile = finish(located)
    lower, upper = np.hsplit(located.value[:, targets.shape[1] :], 2)
    # Nothing lies above the greatest value, so the share up to it has no variance.
    varies = located.through[:, : len(p)] < distribution.total[:, None]
    df = np.maximum(n - 1, 0)
    return Intervals(
        quantile,
        lower,
        upper,
        critical=normal_critical(confidence),
        df=df,
        weight=n,
        n_effective=n,
        design_df=df,
        deff=np.where(varies, 1.0, np.nan),
        caveats=Caveats({TOO_FEW_ROWS: _lacking(quantile, lower, upper)}),
    )


def _centred_on_p(
    at_most: Callable[..., Pending[StandardErrors]],
    p: Array,
    q: Array,
    cdf_at_q: Array | None,
) -> _ShareErrors:
    """Return the errors of F on both sides of q. With `cdf_at_q`, add the design effect."""
    m = len(p)
    level = np.broadcast_to(p, q.shape)
    thresholds, centres = [both_sides(q)], [level, level]
    if cdf_at_q is not None:
        # The design effect is that of the plain score, which is centred on F(q).
        thresholds.append(q)
        centres.append(cdf_at_q)
    errors = at_most(np.hstack(thresholds), centre=np.hstack(centres)).result()
    below, above = share_errors(errors.columns(slice(2 * m)), p, interpolated=False)
    deff = errors.columns(slice(-m, None)).deff
    return _ShareErrors(level, below, above, errors.columns(slice(m)), deff)


def share_errors(
    errors: StandardErrors, p: Array, *, interpolated: bool
) -> tuple[Array, Array]:
    """Return the errors of F that give Woodruff's lower limit, and his upper one.

    The limits are the quantiles at t times these below and above p. `errors` is for the
    thresholds `both_sides`, unless the quantile is `interpolated` within its heap.
    """
    if not interpolated:
        below, above = level_errors(errors, p)
        return below, above
    # A small sample may lie in one heap and show no error, so one more observation's
    # worth is added.
    se = np.sqrt(errors.se**2 + errors.unsampled / errors.n_effective**2)
    return se, se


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
    p = np.concatenate([p, p], axis=-1)
    share = errors.value
    shortfall = np.maximum(p * (1 - p) - share * (1 - share), 0)
    se = np.sqrt(errors.se**2 + shortfall * errors.unsampled / errors.n_effective)
    se_if_near = np.where(abs(share - p) <= _NEAR * se, se, 0)
    below, above = np.hsplit(se, 2)
    below_if_near, above_if_near = np.hsplit(se_if_near, 2)
    return [np.maximum(below, above_if_near), np.maximum(above, below_if_near)]


def order_statistic_ranks(n: Array, p: Array, confidence: Array) -> list[Array]:
    """Return the ranks of the exact interval's limits; NaN beyond the sample.

    `n` and `confidence` are columns, with a row for each group.
    """
    # Groups mostly share a few sizes, and the binomial's inverse is slow.
    size, level, pair = distinct_pairs(n, confidence)
    size, tail = size[:, None], (1 - level[:, None]) / 2
    lower = binomial.lower_quantile(tail, size, p)
    upper = binomial.upper_quantile(tail, size, p) + 1
    return [
        np.where(lower >= 1, lower, np.nan)[pair],
        np.where(upper <= size, upper, np.nan)[pair],
    ]


def exact_reach(n: Array, p: Array, confidence: Array) -> tuple[Array, Array]:
    """Return how far below p, and above it, F⁻¹ gives the exact interval's limits."""
    lower, upper = order_statistic_ranks(n, p, confidence)
    # A limit beyond the sample is one rank past its end.
    lower = np.where(np.isnan(lower), 0, lower)
    upper = np.where(np.isnan(upper), n + 1, upper)
    # The value of rank r is F⁻¹ from (r − 1)/n to r/n. The middle is safe from rounding.
    return p - (lower - 0.5) / n, (upper - 0.5) / n - p


def _lacking(quantile: Array, lower: Array, upper: Array) -> Array:
    """Say where there is a quantile, but not both of its limits."""
    is_null = np.ma.getmaskarray
    return (is_null(lower) | is_null(upper)) & ~is_null(quantile)


def quantile_caveats(
    lacking: Array,
    errors: StandardErrors,
    p: Array,
    confidence: float | Array,
    sampling: SurveyDesign | None,
) -> Caveats:
    """Return those of `errors`, that of a thin tail, and why limits are `lacking`.

    `confidence` may be given by group, and the masks are like `lacking`.
    """
    clustered = sampling is not None and sampling.clustered
    clusters_in_tail = (errors.design_df + 1) * np.minimum(p, 1 - p)
    thin = (clusters_in_tail < _LEAST_TAIL_CLUSTERS) & (errors.df > 0) & clustered
    caveats = errors.caveats | {_THIN_TAIL: thin & ~lacking}
    if not lacking.any():
        return caveats
    confidence = np.reshape(confidence, (-1, 1))
    return caveats | _why_lacking(lacking, errors, p, confidence, clustered)


def _why_lacking(
    lacking: Array, errors: StandardErrors, p: Array, confidence: Array, clustered: bool
) -> Caveats:
    """Blame the first thing that would deny a limit by itself.

    That is the number of rows, then their weights, then their clusters.
    """

    def too_few(n: Array) -> Array:
        """Say if the interval of F from n independent rows would pass 0 or 1."""
        reach = student_critical(confidence, n - 1) * np.sqrt(p * (1 - p) / (n - 1))
        return ~(reach < np.minimum(p, 1 - p))

    uneven = errors.n_effective < errors.n / 2
    suspects = {
        _NO_DEGREES: (errors.design_df <= 0) & (errors.n > 1),
        TOO_FEW_ROWS: too_few(errors.n.astype(np.float64)),
        _DOMINANT_WEIGHT: uneven & (too_few(errors.n_effective) | (not clustered)),
        _TOO_FEW_CLUSTERS: np.array(clustered),
    }
    # An empty replicate leaves no error despite the degrees of freedom, and is named.
    unexplained = lacking & ~(np.isnan(errors.se) & (errors.design_df > 0))
    caveats = Caveats()
    for text, mask in suspects.items():
        caveats.add(text, unexplained & mask)
        unexplained = unexplained & ~mask
    caveats.add(TOO_FEW_ROWS, unexplained)
    return caveats
