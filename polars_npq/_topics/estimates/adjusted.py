"""A statistic's default limits, from those of its parts: see `_inference/zou_donner.py`.

They are the least and greatest values that it takes as the parts move together. That
needs no density and no derivative, and it follows the steps of heaped data.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from polars_npq._base.rounds import Task, together
from polars_npq._base.types import Array
from polars_npq._inference import zou_donner
from polars_npq._inference.limits import error_from_width
from polars_npq._topics.estimates.evaluation import Evaluated, Evaluator, SidedPart
from polars_npq._topics.estimates.statistics.nodes import LeafAt

# The positions at which each part is searched for jumps.
_PROBES = np.linspace(-1, 1, 9)
# Those through which a part goes in the argument of a leaf that jumps. They are even in
# angle, since the other parts' room changes fastest near the ends.
_SWEEP = np.sin(np.linspace(-np.pi / 2, np.pi / 2, 41)[1:-1])
_SAME_POSITION = 1e-12


class Adjusted(NamedTuple):
    """The default limits, and what was learnt on the way to them. Arrays are by case."""

    lower: Array
    upper: Array
    se: Array
    # The statistic with its parts moved one at a time.
    evaluated: Evaluated
    # Its (cases, parts) change for one standard error of each part.
    slope: Array
    # For each part: if it lacks one of its own limits, or its estimate.
    part_is_open: list[Array]
    denominator_holds_zero: Array

    @property
    def estimate(self) -> Array:
        return self.evaluated.values[:, 0]

    def opened(self, unbounded: Array) -> Adjusted:
        """Drop both limits where a denominator may lie on either side of zero."""
        return self._replace(
            lower=np.where(unbounded, np.nan, self.lower),
            upper=np.where(unbounded, np.nan, self.upper),
            denominator_holds_zero=self.denominator_holds_zero | unbounded,
        )


class _PartLimits(NamedTuple):
    """One part by itself. Arrays are (cases, 1)."""

    lower: Array
    upper: Array
    se: Array
    is_open: Array


async def adjusted_limits(statistic: Evaluator) -> Adjusted:
    """Move each part alone, then all together, and take the extremes that are met."""
    parts = statistic.parts
    several = len(parts) > 1
    tasks: list[Task[Any]] = [
        statistic.one_at_a_time(),
        together(_own_limits(part) for part in parts),
        together(_jumps(part) for part in parts if several),
    ]
    evaluated, part_limits, jumps = await together(tasks)
    errors = [part.se for part in part_limits]
    slope = statistic.slope(evaluated, errors)

    if several:
        correlation = statistic.correlation()
        stops = await _with_sweeps(parts, evaluated, jumps)
        points = _points(statistic, evaluated, errors, stops, correlation)
        tried = await statistic.at(points)
        se = zou_donner.delta_error(slope, correlation)
    else:
        tried = evaluated
        se = abs(slope[:, 0])

    if evaluated.is_part and not several:
        # These are the part's own, even where they are infinite values of the data.
        lower, upper = part_limits[0].lower[:, 0], part_limits[0].upper[:, 0]
    else:
        ends = np.array(extremes(tried.values))
        lower, upper = np.where(np.isinf(ends), np.nan, ends)
    null = np.isnan(evaluated.values[:, 0])
    holds_zero, unbounded = _denominators_at_zero(statistic, tried)
    lower, upper = np.where(unbounded | null, np.nan, (lower, upper))

    if several and any(part.estimator.stepped for part in parts):
        # Steps have no slope for the delta method, so the error comes from the width.
        se = error_from_width(upper - lower, statistic.t[:, 0])
    return Adjusted(
        lower,
        upper,
        se=np.where(null, np.nan, se),
        evaluated=evaluated,
        slope=slope,
        part_is_open=[part.is_open[:, 0] for part in part_limits],
        denominator_holds_zero=holds_zero,
    )


def extremes(values: Array) -> tuple[Array, Array]:
    """Return the least and the greatest of each case's (cases, m) values."""
    return values.min(axis=1), values.max(axis=1)


async def _own_limits(part: SidedPart) -> _PartLimits:
    positions = np.tile([0.0, -1.0, 1.0], (len(part.cases.group), 1))
    values = await part.estimator.moved(part.cases, positions)
    _, lower, upper = np.hsplit(values, 3)
    se = part.estimator.se(part.cases, upper - lower)
    return _PartLimits(lower, upper, se, np.any(np.isnan(values), axis=1)[:, None])


def _denominators_at_zero(
    statistic: Evaluator, tried: Evaluated
) -> tuple[Array, Array]:
    """Say if a denominator's interval holds zero, and if it may also be negative.

    The first leaves a ratio open on one side, and the second on both.
    """
    holds_zero = np.zeros(statistic.n_cases, dtype=bool)
    unbounded = np.zeros(statistic.n_cases, dtype=bool)
    for denominator in tried.denominators():
        least, most = extremes(denominator.values)
        at_zero = (least <= 0) & (most >= 0)
        holds_zero |= at_zero
        unbounded |= at_zero & ~statistic.never_negative(denominator)
    return holds_zero, unbounded


async def _jumps(part: SidedPart) -> Array:
    """Return the (cases, m) positions on either side of a part's jumps, or NaN."""
    probes = np.broadcast_to(_PROBES, (len(part.cases.group), len(_PROBES)))
    jumps = np.sort(await part.estimator.jumps(part.cases, probes), axis=1)
    # Several probes may lie on one step. Sorting puts the repeats, as NaN, last.
    repeated = np.diff(jumps, axis=1) < _SAME_POSITION
    jumps[:, 1:][repeated] = np.nan
    jumps.sort(axis=1)
    return jumps[:, ~np.isnan(jumps).all(axis=0)]


async def _with_sweeps(
    parts: Sequence[SidedPart], evaluated: Evaluated, jumps: Sequence[Array]
) -> list[Array]:
    """Return each part's *stops*: the positions at which it is held while the others move.

    They are its jumps and, if it is in the argument of a leaf that jumps, a sweep.
    """
    arguments, questions = [], []
    for step in evaluated.walk():
        if isinstance(step.node, LeafAt) and step.operands:
            (argument,) = step.operands
            cases = parts[step.index].cases
            arguments.append(argument)
            questions.append(step.node.has_steps(cases, step.values, argument.values))

    swept = np.zeros((len(parts), len(evaluated.values), 1), dtype=bool)
    for argument, has_steps in zip(arguments, await together(questions), strict=True):
        inside = [step.index for step in argument.walk() if step.is_part]
        swept[inside] |= has_steps[:, None]

    stops = list(jumps)
    for i, is_swept in enumerate(swept):
        if is_swept.any():
            stops[i] = np.hstack([jumps[i], np.where(is_swept, _SWEEP, np.nan)])
    return stops


def _points(
    statistic: Evaluator,
    evaluated: Evaluated,
    errors: Sequence[Array],
    stops: Sequence[Array],
    correlation: Array,
) -> Array:
    """Return the points to try, of which the first gives the estimate."""

    def direction(step: Evaluated) -> Array:
        # The change from end to end only stands in for the slope. In a ratio of two
        # totals that move together, its curvature outweighs all that sets them apart.
        slope = statistic.slope(step, errors)
        has_slope = np.isfinite(slope).all(axis=1, keepdims=True)
        return np.where(has_slope, slope, step.change())

    up, down = evaluated.changes()
    points = [
        np.zeros_like(correlation[:, :1]),
        zou_donner.extreme_points(evaluated.change(), correlation),
        zou_donner.one_sided(up, down, correlation),
    ]
    # A denominator's own limits must be met too, to see if they hold zero.
    for step in [evaluated, *evaluated.denominators()]:
        if step.operands:
            point = zou_donner.steepest(direction(step), correlation)
            points += [point, -point]
    # A quantile of coarse values reaches its next value long before the position 1, and
    # so does F at a threshold. The other parts then still have room to move.
    for i, positions in enumerate(stops):
        if positions.size:
            slope = direction(evaluated)
            points.append(zou_donner.holding(i, positions, slope, correlation))
    return np.concatenate(points, axis=1)
