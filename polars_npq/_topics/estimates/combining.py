"""A statistic's limits, from those of its parts: see `_inference/zou_donner.py`.

This needs no density and no derivative, and it follows the steps of heaped data.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from polars_npq._base.rounds import Task, together
from polars_npq._base.types import Array
from polars_npq._inference import limits, zou_donner
from polars_npq._inference.distributions import student_critical
from polars_npq._rows.caveats import Caveats
from polars_npq._topics.estimates.evaluation import (
    Evaluated,
    Evaluator,
    SidedPart,
    at_one_part,
)
from polars_npq._topics.estimates.fitting import Fits, Plan
from polars_npq._topics.estimates.statistics.estimators import EMPTY, NO_ERROR
from polars_npq._topics.estimates.statistics.nodes import Calculation, LeafAt, Symbol

IntervalKind: TypeAlias = Literal["adjusted", "wald", "korn_graubard"]

# The positions at which each part is searched for jumps.
_PROBES = np.linspace(-1, 1, 9)
# Those through which a part goes in the argument of a leaf that jumps. They are even in
# angle, since the other parts' room changes fastest near the ends.
_SWEEP = np.sin(np.linspace(-np.pi / 2, np.pi / 2, 41)[1:-1])
_SAME_POSITION = 1e-12
# With fewer degrees of freedom, simulated contrasts of one sample cover only about 90%.
_LEAST_JOINT_DF = 6
_ROUGH = (
    "the clusters are too few or too unequal to show how the statistic's parts move "
    "together, so the interval may be too short; widen the domain"
)
_DOUBTFUL_DENOMINATOR = (
    "a confidence limit is null, because a denominator's own interval holds zero or has "
    "no limit; estimate a difference instead, or pool groups"
)
_OPEN = (
    "a confidence limit is null, because a part's own interval reaches values for which "
    "the formula has none; pool groups"
)


class Outcome(NamedTuple):
    """Arrays by case."""

    estimate: Array
    lower: Array
    upper: Array
    se: Array
    df: Array
    design_df: Array
    deff: Array
    missing_information: Array
    # The statistic in the first side alone, and in the last.
    value: Array
    reference_value: Array
    # What it cannot pass.
    least: Array
    most: Array
    caveats: Caveats

    def cases(self, index: Array | slice) -> Outcome:
        caveats = self.caveats.at(index)
        return Outcome._make([*(array[index] for array in self[:-1]), caveats])

    @staticmethod
    def joined(parts: Sequence[Outcome], cases: Sequence[Array]) -> Outcome:
        """Return the outcome for all the cases, from those for some."""
        if len(parts) == 1:
            return parts[0]
        *columns, several = zip(*parts, strict=True)
        caveats = Caveats.stacked(several, [p.se.shape for p in parts])
        whole = Outcome._make([*map(np.concatenate, columns), caveats])
        return whole.cases(np.argsort(np.concatenate(cases)))


class _Adjusted(NamedTuple):
    """The default limits, and what was learnt on the way to them."""

    lower: Array
    upper: Array
    se: Array
    alone: Evaluated
    slope: Array
    # For each part: if one of its own limits is null, or its estimate.
    unknown: list[Array]
    # A denominator's interval holds zero.
    at_zero: Array


async def outcome_of(
    fits: Fits,
    plan: Plan,
    confidence: Array,
    contrast: Symbol | None,
    interval: IntervalKind,
    *,
    deff: bool,
) -> Outcome:
    statistic = Evaluator(fits, plan, fits.sides, confidence, contrast)
    tasks: list[Task[Any]] = [
        _adjusted(statistic),
        _doubtful_inside(fits, plan, confidence),
    ]
    found, doubtful = await together(tasks)
    alone, se, df = found.alone, found.se, statistic.df
    lower, upper = np.where(doubtful, np.nan, (found.lower, found.upper))
    estimate, flat = alone.values[:, 0], np.zeros(len(df), dtype=bool)
    if interval != "adjusted":
        flat, df = upper > lower, statistic.design_df
        lower, upper = _conventional(statistic, interval, estimate, se)
        flat &= lower == upper

    null, at_zero = np.isnan(estimate), doubtful | found.at_zero
    lacking = (np.isnan(lower) | np.isnan(upper)) & ~null
    joint = len(statistic.parts) > len(fits.sides) and fits.sampling is not None
    reasons = [
        *_reasons(fits, statistic, found, lacking),
        (_DOUBTFUL_DENOMINATOR, lacking & at_zero & (statistic.df > 0)),
        (_OPEN, lacking & ~at_zero & ~np.any(found.unknown, axis=0) & (df > 0)),
        (NO_ERROR, lacking & (df <= 0) & (statistic.df > 0)),
        (limits.NO_SPREAD, flat),
        (_ROUGH, joint & (statistic.df < _LEAST_JOINT_DF) & ~(lacking | null)),
    ]
    sides = alone.operands if contrast else [alone]
    least, most = _bounds(statistic, alone, interval)
    return Outcome(
        estimate,
        lower,
        upper,
        se,
        df,
        statistic.design_df,
        deff=_deff(fits, statistic, found) if deff else np.full(len(df), np.nan),
        missing_information=np.zeros(len(df)),
        value=sides[0].values[:, 0],
        reference_value=sides[-1].values[:, 0],
        least=least,
        most=most,
        caveats=Caveats.union({why: np.c_[mask][:, 0]} for why, mask in reasons),
    )


async def _adjusted(statistic: Evaluator) -> _Adjusted:
    """Return the least and greatest values met as the parts move together."""
    parts, ends = statistic.parts, np.tile([0.0, -1.0, 1.0], (len(statistic.df), 1))
    tasks: list[Task[Any]] = [
        statistic.alone(),
        together(each.estimator.moved(each.cases, ends) for each in parts),
        together(_jumps(each) for each in parts if len(parts) > 1),
    ]
    alone, own, jumps = await together(tasks)
    errors = [
        each.estimator.se(each.cases, found[:, 2:] - found[:, 1:2])
        for each, found in zip(parts, own, strict=True)
    ]
    slope, tried = statistic.slope(alone, errors), alone
    se = abs(slope[:, 0])
    if len(parts) > 1:
        correlation, stops = (
            statistic.correlation(),
            await _with_sweeps(parts, alone, jumps),
        )
        tried = await statistic.at(
            _points(statistic, alone, errors, stops, correlation)
        )
        se = zou_donner.delta_error(slope, correlation)
    lower, upper = (np.where(np.isinf(a), np.nan, a) for a in _extremes(tried.values))
    if len(parts) == 1 and alone.index >= 0:
        # These are the part's own, even where they are infinite values of the data.
        _, lower, upper = own[0].T

    null = np.isnan(alone.values[:, 0])
    at_zero, unbounded = np.zeros((2, len(null)), dtype=bool)
    for each in tried.denominators():
        least, most = _extremes(each.values)
        at_zero |= (least <= 0) & (most >= 0)
        unbounded |= (least <= 0) & (most >= 0) & ~statistic.never_negative(each)
    lower, upper = np.where(unbounded | null, np.nan, (lower, upper))
    if len(parts) > 1 and any(each.estimator.stepped for each in parts):
        se = (upper - lower) / (2 * statistic.t[:, 0])
    unknown = [np.any(np.isnan(found), axis=1) for found in own]
    return _Adjusted(
        lower, upper, np.where(null, np.nan, se), alone, slope, unknown, at_zero
    )


async def _jumps(part: SidedPart) -> Array:
    """Return the (cases, m) positions on either side of a part's jumps, or NaN."""
    probes = np.broadcast_to(_PROBES, (len(part.cases.group), len(_PROBES)))
    jumps = np.sort(await part.estimator.jumps(part.cases, probes), axis=1)
    # Several probes may lie on one step. Sorting puts the repeats, as NaN, last.
    jumps[:, 1:][np.diff(jumps, axis=1) < _SAME_POSITION] = np.nan
    jumps.sort(axis=1)
    return jumps[:, ~np.isnan(jumps).all(axis=0)]


async def _with_sweeps(
    parts: Sequence[SidedPart], alone: Evaluated, jumps: Sequence[Array]
) -> list[Array]:
    """Add the positions of a sweep, for each part in the argument of a leaf that jumps."""
    leaves = [
        (x, x.node) for x in alone.walk() if x.operands and isinstance(x.node, LeafAt)
    ]
    found = await together(
        leaf.has_steps(parts[x.index].cases, x.values, x.operands[0].values)
        for x, leaf in leaves
    )
    swept = np.zeros((len(parts), len(alone.values), 1), dtype=bool)
    for (leaf, _), stepped in zip(leaves, found, strict=True):
        inside = [each.index for each in leaf.operands[0].walk() if each.index >= 0]
        swept[inside] |= stepped[:, None]
    return [
        np.hstack([own, np.where(mask, _SWEEP, np.nan)]) if mask.any() else own
        for own, mask in zip(jumps, swept, strict=True)
    ]


def _points(
    statistic: Evaluator,
    alone: Evaluated,
    errors: Sequence[Array],
    stops: Sequence[Array],
    correlation: Array,
) -> Array:
    """Return the points to try, of which the first gives the estimate."""

    def direction(node: Evaluated) -> Array:
        # The change from end to end only stands in for the slope. In a ratio of two
        # totals that move together, its curvature outweighs all that sets them apart.
        slope = statistic.slope(node, errors)
        return np.where(
            np.isfinite(slope).all(axis=1, keepdims=True), slope, node.change()
        )

    up, down = alone.changes()
    points = [
        np.zeros_like(correlation[:, :1]),
        zou_donner.extreme_points(alone.change(), correlation),
        zou_donner.one_sided(up, down, correlation),
    ]
    # A denominator's own limits must be met too, to see if they hold zero.
    for each in [alone, *alone.denominators()]:
        if each.operands:
            point = zou_donner.steepest(direction(each), correlation)
            points += [point, -point]
    # A quantile of coarse values reaches its next value long before the position 1, and
    # so does F at a threshold. The other parts then still have room to move.
    for i, own in enumerate(stops):
        if own.size:
            points.append(zou_donner.holding(i, own, direction(alone), correlation))
    return np.concatenate(points, axis=1)


async def _doubtful_inside(fits: Fits, plan: Plan, confidence: Array) -> Array:
    """Say if a denominator within a smooth part may be negative, and may be zero."""

    async def holds_zero(check: Plan, side: Array) -> Array:
        found = await _adjusted(
            Evaluator(fits, check._replace(cases=plan.cases), [side], confidence)
        )
        clear = (found.lower > 0) | (found.upper < 0)
        return ~(clear | fits.never_negative[check.node][side[plan.cases]])

    checks = [check for part in plan.parts for check in fits.checks.get(part.node, ())]
    found = await together(holds_zero(check, s) for check in checks for s in fits.sides)
    return np.any([np.zeros(len(plan.cases), dtype=bool), *found], axis=0)


def _conventional(
    statistic: Evaluator, interval: IntervalKind, estimate: Array, se: Array
) -> tuple[Array, Array]:
    """Return Wald's limits or, if asked for a lone proportion, Korn and Graubard's."""
    reach = student_critical(statistic.confidence[:, 0], statistic.design_df) * se
    wald = estimate - reach, estimate + reach
    (part, _, estimator, cases), *others = statistic.parts
    if interval == "wald" or others or not np.any(estimator.is_proportion()):
        return wald
    ends = np.hstack(
        [cases.errors.value, *limits.korn_graubard(cases.errors, cases.confidence)]
    )
    found = _extremes(at_one_part(statistic.node, part.node, ends))
    lower, upper = np.where(cases.of(estimator.is_proportion()).T, found, wald)
    return lower, upper


def _bounds(
    statistic: Evaluator, alone: Evaluated, interval: IntervalKind
) -> tuple[Array, Array]:
    """Return the range of a part, or of a function of one part."""
    ends = np.tile([-np.inf, np.inf], (len(alone.values), 1))
    part, *others = alone.outermost_parts()
    if others or interval == "wald":
        return ends[:, 0], ends[:, 1]
    _, _, estimator, cases = statistic.parts[part.index]
    own = np.hstack([part.estimate, estimator.clipped(cases, ends)])
    least, most = _extremes(at_one_part(alone.node, part.node, own))
    return np.fmax(least, ends[:, 0]), np.fmin(most, ends[:, 1])


def _deff(fits: Fits, statistic: Evaluator, found: _Adjusted) -> Array:
    first, *others = statistic.parts
    if any(each.estimator.stepped for each in statistic.parts):
        own = fits.share_deff(first.part, statistic.sides[0])
        return np.full_like(own, np.nan) if others else own
    effects = np.hstack([each.cases.errors.deff for each in statistic.parts])
    slope = found.slope * np.nan_to_num(effects**-0.5, posinf=0)
    simple = zou_donner.delta_error(slope, statistic.correlation(simple=True))
    return (found.se / np.where(simple > 0, simple, np.nan)) ** 2


def _reasons(
    fits: Fits, statistic: Evaluator, found: _Adjusted, lacking: Array
) -> list[tuple[str, Array]]:
    """Return the reasons to warn of the parts and functions, given the cases that lack a limit."""
    reasons: list[tuple[str, Array]] = []
    null, sizes = np.isnan(found.alone.values[:, 0]), fits.size(statistic.node).n
    for (_, side, estimator, cases), unknown in zip(
        statistic.parts, found.unknown, strict=True
    ):
        errors, has_rows = cases.errors, sizes[statistic.sides[side]] > 0
        # Without degrees of freedom in another part, this one is not to blame.
        blamed = (
            ((statistic.df > 0) | (errors.df[:, 0] <= 0)) & unknown & lacking & has_rows
        )
        reasons += estimator.reasons(cases, blamed[:, None], fits.sampling).items()
        reasons += [(why, cases.of(mask)) for why, mask in estimator.caveats.items()]
        reasons.append((EMPTY, null & has_rows & (errors.n[:, 0] == 0)))
    for each in found.alone.walk():
        if each.index < 0 and isinstance(each.node, Calculation):
            reasons += each.node.undefined(*(x.estimate for x in each.operands)).items()
    return reasons


def _extremes(values: Array) -> tuple[Array, Array]:
    return values.min(axis=1), values.max(axis=1)
