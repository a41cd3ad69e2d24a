"""A curve as scores: a row's r is its sample's estimate, plus the row's influence on it.

A single statistic is a curve of one point. Arrays have a row for each sample.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from polars_npq._base.rounds import run, together
from polars_npq._base.types import Array
from polars_npq._inference.error_table import Entry, ErrorTable
from polars_npq._inference.score_errors import ScoreErrors
from polars_npq._inference.standard_errors import StandardErrors
from polars_npq._inference.variance.design import SurveyDesign
from polars_npq._inference.variance.pools import GroupPairs
from polars_npq._inference.variance.scores import Scores, Values, constant
from polars_npq._rows.caveats import Caveats
from polars_npq._rows.rows import Batch
from polars_npq._topics.estimates.balance.errors import BalancedErrors, BalancedTable
from polars_npq._topics.estimates.evaluation import Evaluated, Evaluator, SidedPart
from polars_npq._topics.estimates.fitting import Fits, Plan
from polars_npq._topics.estimates.randomized.estimators import (
    MixtureMeanEstimator,
    MixtureQuantileEstimator,
    MixtureShareEstimator,
)
from polars_npq._topics.estimates.statistics.data import Data
from polars_npq._topics.estimates.statistics.leaves import Category, Cdf
from polars_npq._topics.estimates.statistics.nodes import Leaf, Node, Number, Operation
from polars_npq._topics.estimates.statistics.variates import Variate, domain_of

# A node for each point.
Curve: TypeAlias = tuple[Node, ...]
Errors: TypeAlias = ErrorTable | BalancedTable
# The intervals at this level show how steeply a quantile moves with F.
_CONFIDENCE = 0.95
_RANDOMIZED = MixtureMeanEstimator, MixtureQuantileEstimator, MixtureShareEstimator
_NO_ESTIMATE = (
    "the test is null, because one of the samples has no finite estimate; pool samples, "
    "or leave that one out with where="
)
_NO_LIMIT = (
    "the test is null, because one of the samples has too few rows or clusters to give "
    "its estimate both confidence limits; pool samples, or leave that one out with where="
)


class CurveScores(NamedTuple):
    """The scores r. Plain indicators need nothing more, since their sums show the rest."""

    scores: Scores
    # By sample and point: the estimates, the rows with a proportion's rarer outcome (else
    # NaN), and whether it is made of quantiles and proportions, which have no rounding.
    estimates: Array | None = None
    rarer: Array | None = None
    discrete: Array | None = None
    # By sample: why it has no estimate or no influence, and the caveats of its estimate.
    failures: Mapping[str, Array] = {}
    caveats: Mapping[str, Array] = {}
    # By sample: the fraction that was sampled, if some of the answers were randomized.
    noisy_fraction: Array | None = None


class _Influence(NamedTuple):
    """One part's addition to r: factor·(z − centre), for one variable z of its scores."""

    scores: Scores
    column: int
    centre: Array
    factor: Array


class _LinearPoint(NamedTuple):
    """One point of a curve, with the fields of `CurveScores`."""

    estimate: Array
    influences: list[_Influence]
    failures: Caveats


class _Traits(NamedTuple):
    """What one point's parts are like, in the fields of `CurveScores`."""

    rarer: Array
    discrete: Array
    noisy_fraction: Array
    caveats: Caveats


def linearised(
    data: Data,
    curves: Sequence[Curve],
    design: SurveyDesign | None,
    balanced: BalancedErrors | None,
) -> dict[Curve, CurveScores]:
    """Fit the curves in each sample, in passes that they share."""
    tables = [curve for curve in curves if all(map(_is_indicator, curve))]
    others = [curve for curve in curves if curve not in tables]
    scores = run(together(_indicators(data, curve) for curve in tables))
    by_curve = dict(zip(tables, map(CurveScores, scores), strict=True))
    if others:
        by_curve |= _by_delta_method(data, others, design, balanced)
    return by_curve


def unscaled(node: Node) -> Node:
    """Return a statistic without its constant factor, which makes no difference to a test.

    A table of percentages is then one of indicators.
    """
    match node:
        case Operation("*", Number(factor), inner) | Operation(
            "*" | "/", inner, Number(factor)
        ):
            if factor != 0 and np.isfinite(factor):
                return inner
    return node


def variates_of(curve: Curve) -> list[Variate]:
    """Return a curve's variables. Under `balance=`, a count has no tilt, and cancels out."""
    variates = [leaf.y for node in curve for leaf in node.leaves()]
    return [y for y in variates if y.tilt is not None] or variates


def table_of(
    errors: ScoreErrors,
    data: Data,
    balanced: BalancedErrors | None,
    scores: Mapping[Hashable, Scores],
    jointly: Sequence[Sequence[Entry]] = (),
    across: GroupPairs | None = None,
) -> Errors:
    """Return the errors of some scores, which allow for their tilts if they have any."""
    make = errors.table
    if balanced is not None:
        make = partial(balanced.table, errors, data.rows)  # type: ignore[assignment]
    return make(
        scores, jointly=jointly, across=across, skewness=False, simple=False
    ).result()


def _is_indicator(node: Node) -> bool:
    """Say if it is the proportion in a category, or up to a known threshold."""
    return type(node) in (Category, Cdf) and node.mentions == 1


async def _indicators(data: Data, curve: Curve) -> Scores:
    leaves = [node for node in curve if isinstance(node, Leaf)]
    scores = [(await leaf.fitted(data)).score for leaf in leaves]
    return replace(scores[0].joined(scores), estimand="mean", tilt=leaves[0].y.tilt)


def _by_delta_method(
    data: Data,
    curves: Sequence[Curve],
    design: SurveyDesign | None,
    balanced: BalancedErrors | None,
) -> dict[Curve, CurveScores]:
    nodes = list(dict.fromkeys(node for curve in curves for node in curve))
    sides = [np.arange(data.n_groups)]
    fits = Fits(data, nodes, design, sides, data.imputation, balanced=balanced)
    plans = dict(zip(nodes, fits.plans, strict=True))
    shares = _errors_of_shares(fits, balanced)

    async def of_curve(curve: Curve) -> CurveScores:
        variates = variates_of(curve)
        domain = domain_of(variates)
        weight, _ = await data.sums(variates[0], constant(domain))
        points = await together(
            _point(fits, plans[node], shares, weight[:, 0]) for node in curve
        )
        estimates = np.column_stack([point.estimate for point in points])
        estimates = np.where(np.isfinite(estimates), estimates, 0)
        influences = [point.influences for point in points]
        traits = [_traits(fits, plans[node]) for node in curve]
        r = partial(_r, estimates.T, influences)
        return CurveScores(
            Values(r, len(curve), domain=domain, tilt=variates[0].tilt),
            estimates,
            rarer=np.column_stack([of_point.rarer for of_point in traits]),
            discrete=np.column_stack([of_point.discrete for of_point in traits]),
            failures=Caveats.union(point.failures for point in points),
            caveats=Caveats.union(of_point.caveats for of_point in traits),
            noisy_fraction=np.max([t.noisy_fraction for t in traits], axis=0),
        )

    return dict(zip(curves, run(together(map(of_curve, curves))), strict=True))


def _r(
    estimates: Array, by_point: Sequence[Sequence[_Influence]], batch: Batch
) -> Iterator[Array]:
    for estimate, influences in zip(estimates, by_point, strict=True):
        r = np.zeros(len(batch))
        for scores, column, centre, factor in influences:
            (z,) = scores.variables(batch, np.array([column]))
            by_row = batch.of(factor)
            # Elsewhere z may be NaN.
            counts = by_row != 0
            if scores.domain is not None:
                counts = counts & scores.domain(batch)
            r += np.where(counts, by_row * (z - batch.of(centre)), 0)
        yield r + batch.of(estimate)


def _errors_of_shares(fits: Fits, balanced: BalancedErrors | None) -> Errors | None:
    """Return the errors of F at each quantile and just below it, centred on F itself."""
    scores: dict[Hashable, Scores] = {
        part: replace(estimator.score, centre=None, tilt=estimator.y.tilt)
        for part, estimator in fits.estimators.items()
        if estimator.stepped
    }
    if not scores:
        return None
    data = fits.data
    pooled = balanced is not None and balanced.pools_groups
    errors = ScoreErrors(
        data.rows, fits.sampling, pooled=pooled, imputation=data.imputation
    )
    return table_of(errors, data, balanced, scores)


async def _point(
    fits: Fits, plans: Sequence[Plan], shares: Errors | None, weight: Array
) -> _LinearPoint:
    """Join a statistic's parts by the delta method. Each plan is for some of the samples."""
    n_samples = len(weight)
    confidence = np.full(n_samples, _CONFIDENCE)
    statistics = [Evaluator(fits, plan, fits.sides, confidence) for plan in plans]
    all_evaluated = await together(s.one_at_a_time() for s in statistics)

    estimate = np.full(n_samples, np.nan)
    lacks_slope = np.zeros(n_samples, dtype=bool)
    influences = []
    for plan, statistic, evaluated in zip(
        plans, statistics, all_evaluated, strict=True
    ):
        estimate[plan.cases] = evaluated.estimate[:, 0]
        unit = np.ones((len(plan.cases), 1))
        by_part = statistic.slope(evaluated, [unit] * len(statistic.parts))
        for step in (step for step in evaluated.walk() if step.is_part):
            sided = statistic.parts[step.index]
            by_score = _slopes_of_part(sided, step, shares)
            slopes = np.zeros((n_samples, by_score.shape[1]))
            slopes[plan.cases] = by_part[:, [step.index]] * by_score
            lacks_slope |= ~np.isfinite(slopes).all(axis=1)
            errors = fits.table.errors(sided.part)
            influences += _influences(sided.estimator.score, errors, slopes, weight)
    lacks_estimate = ~np.isfinite(estimate)
    failures = {_NO_ESTIMATE: lacks_estimate, _NO_LIMIT: lacks_slope & ~lacks_estimate}
    return _LinearPoint(estimate, influences, Caveats(failures))


def _slopes_of_part(
    part: SidedPart, evaluated: Evaluated, shares: Errors | None
) -> Array:
    """Return a part's changes with the means, or totals, of its score's first variables."""
    estimator = part.estimator
    if estimator.stepped:
        assert shares is not None
        return _slopes_of_quantile(part, evaluated, shares.errors(part.part))
    slope = estimator.slope if isinstance(estimator, MixtureShareEstimator) else 1
    return np.full((len(part.cases.group), 1), slope)


def _slopes_of_quantile(
    part: SidedPart, evaluated: Evaluated, errors: StandardErrors
) -> Array:
    """Return a quantile's change with F. It has a column for each side of its heap.

    The change is the longer side of the quantile's interval, over t times the error of F.
    Half of the width would be too little for heaped values. Only the side with the larger
    error counts, since F may be 0 or 1 on the other.
    """
    up, down = (abs(change[:, [evaluated.index]]) for change in evaluated.changes())
    se = errors.se[part.cases.group]
    largest = se.max(axis=1, keepdims=True)
    slope = np.maximum(up, down) / (
        part.cases.t * np.where(largest == 0, np.inf, largest)
    )
    is_larger = np.arange(se.shape[1]) == se.argmax(axis=1, keepdims=True)
    return part.estimator.sign * slope * is_larger


def _influences(
    scores: Scores, errors: StandardErrors, slopes: Array, weight: Array
) -> list[_Influence]:
    """Return a part's influences on a mean over rows of some `weight`, which include its own.

    `slopes` are the statistic's, by the mean or total of each variable of the scores.
    """
    centre = np.zeros_like(errors.value) if scores.total else errors.value
    divisor = 1 if scores.total else errors.weight[:, :1]
    factors = slopes * (weight[:, None] / divisor)
    factors = np.where(np.isfinite(factors), factors, 0)
    return [
        _Influence(scores, column, centre[:, column], factor)
        for column, factor in enumerate(factors.T)
        if factor.any()
    ]


def _traits(fits: Fits, plans: Sequence[Plan]) -> _Traits:
    n_samples = fits.data.n_groups
    rarer = np.full(n_samples, np.nan)
    discrete = np.ones(n_samples, dtype=bool)
    noisy_fraction = np.zeros(n_samples)
    caveats = Caveats()
    for plan in plans:
        sample = plan.cases
        for part in plan.parts:
            estimator = fits.estimators[part]
            errors = fits.table.errors(part).groups(sample)
            is_proportion = np.broadcast_to(estimator.is_proportion(), n_samples)[
                sample
            ]
            discrete[sample] &= is_proportion | estimator.stepped
            has_outcomes = is_proportion | isinstance(estimator, MixtureShareEstimator)
            of_part = np.where(has_outcomes, errors.rarer[:, 0], np.nan)
            rarer[sample] = np.fmin(rarer[sample], of_part)
            caveats |= estimator.caveats.map(np.ravel)
            if isinstance(estimator, MixtureMeanEstimator | MixtureQuantileEstimator):
                caveats |= estimator.recorded.caveats
            if isinstance(estimator, _RANDOMIZED):
                noisy_fraction[sample] = 1 - np.nan_to_num(
                    errors.unsampled[:, 0], nan=1
                )
    return _Traits(rarer, discrete, noisy_fraction, caveats)
