"""A statistic's outcome, from its parts: the limits that were asked for, and the caveats."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from polars_npq._base.rounds import Task, together
from polars_npq._base.types import Array
from polars_npq._inference import limits, zou_donner
from polars_npq._inference.distributions import student_critical
from polars_npq._inference.standard_errors import CANCELLED, design_effect
from polars_npq._rows.caveats import Caveats
from polars_npq._topics.estimates.adjusted import Adjusted, adjusted_limits, extremes
from polars_npq._topics.estimates.evaluation import (
    Evaluated,
    Evaluator,
    SidedPart,
    at_one_part,
)
from polars_npq._topics.estimates.fitting import Fits, Plan
from polars_npq._topics.estimates.statistics.estimators import (
    EMPTY,
    NO_ERROR,
    ProportionEstimator,
)
from polars_npq._topics.estimates.statistics.nodes import Calculation, Symbol

IntervalKind: TypeAlias = Literal["adjusted", "wald", "korn_graubard"]

# With fewer degrees of freedom, simulated contrasts of one sample cover only about 90%. The
# settings are in benchmarks/trust_cases/few_clusters.py.
_LEAST_JOINT_DF = 6
ROUGH = (
    "the clusters or rows are too few or too unequal to show how the statistic's parts "
    "move together, so the interval may be too short; widen the domain"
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
    def joined(outcomes: Sequence[Outcome], cases: Sequence[Array]) -> Outcome:
        """Return the outcome for all the cases, from those for some."""
        if len(outcomes) == 1:
            return outcomes[0]
        *fields, all_caveats = zip(*outcomes, strict=True)
        caveats = Caveats.stacked(all_caveats, [some.shape for some in cases])
        whole = Outcome._make([*map(np.concatenate, fields), caveats])
        return whole.cases(np.argsort(np.concatenate(cases)))


class _ChosenLimits(NamedTuple):
    """The limits that were asked for, with the degrees of freedom that they use."""

    lower: Array
    upper: Array
    df: Array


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
        adjusted_limits(statistic),
        _inner_denominator_holds_zero(fits, plan, confidence),
    ]
    adjusted, unbounded = await together(tasks)
    adjusted = adjusted.opened(unbounded)

    if interval == "adjusted":
        chosen = _ChosenLimits(adjusted.lower, adjusted.upper, statistic.df)
    else:
        chosen = _conventional(statistic, interval, adjusted.estimate, adjusted.se)
    evaluated = adjusted.evaluated
    sides = evaluated.operands if contrast else [evaluated]
    least, most = _bounds(statistic, evaluated, interval)
    not_asked = np.full(statistic.n_cases, np.nan)
    return Outcome(
        estimate=adjusted.estimate,
        lower=chosen.lower,
        upper=chosen.upper,
        se=adjusted.se,
        df=chosen.df,
        design_df=statistic.design_df,
        deff=_deff(fits, statistic, adjusted) if deff else not_asked,
        missing_information=np.zeros(statistic.n_cases),
        value=sides[0].values[:, 0],
        reference_value=sides[-1].values[:, 0],
        least=least,
        most=most,
        caveats=await _caveats(fits, statistic, adjusted, chosen),
    )


async def _inner_denominator_holds_zero(
    fits: Fits, plan: Plan, confidence: Array
) -> Array:
    """Say if a denominator within a smooth part may be negative, and may be zero."""

    async def holds_zero(denominator: Plan, side: Array) -> Array:
        in_these_cases = denominator._replace(cases=plan.cases)
        evaluator = Evaluator(fits, in_these_cases, [side], confidence)
        adjusted = await adjusted_limits(evaluator)
        clear_of_zero = (adjusted.lower > 0) | (adjusted.upper < 0)
        never_negative = fits.never_negative[denominator.node][side[plan.cases]]
        return ~(clear_of_zero | never_negative)

    masks = await together(
        holds_zero(denominator, side)
        for part in plan.parts
        for denominator in fits.checks.get(part.node, ())
        for side in fits.sides
    )
    return np.any([np.zeros(len(plan.cases), dtype=bool), *masks], axis=0)


def _conventional(
    statistic: Evaluator, interval: IntervalKind, estimate: Array, se: Array
) -> _ChosenLimits:
    """Return Wald's limits or, if asked for a lone proportion, Korn and Graubard's."""
    df = statistic.design_df
    half_width = student_critical(statistic.confidence[:, 0], df) * se
    wald = estimate - half_width, estimate + half_width
    (part, _, estimator, cases), *others = statistic.parts
    if interval == "wald" or others or not np.any(estimator.is_proportion()):
        return _ChosenLimits(*wald, df)
    # The statistic may be a function of the proportion, such as a percentage.
    of_proportion = limits.korn_graubard(cases.errors, cases.confidence)
    proportions = np.hstack([cases.errors.value, *of_proportion])
    korn_graubard = extremes(at_one_part(statistic.node, part.node, proportions))
    is_proportion = cases.of(estimator.is_proportion()).T
    lower, upper = np.where(is_proportion, korn_graubard, wald)
    return _ChosenLimits(lower, upper, df)


def _bounds(
    statistic: Evaluator, evaluated: Evaluated, interval: IntervalKind
) -> tuple[Array, Array]:
    """Return the range of a part, or of a function of one part. Others have no bounds."""
    unbounded = np.tile([-np.inf, np.inf], (statistic.n_cases, 1))
    part = evaluated.lone_part()
    if part is None or interval == "wald":
        return unbounded[:, 0], unbounded[:, 1]
    _, _, estimator, cases = statistic.parts[part.index]
    of_part = np.hstack([part.estimate, estimator.clipped(cases, unbounded)])
    least, most = extremes(at_one_part(evaluated.node, part.node, of_part))
    # Where the function has no value at the part's bound, that side is open.
    return np.fmax(least, -np.inf), np.fmin(most, np.inf)


def _deff(fits: Fits, statistic: Evaluator, adjusted: Adjusted) -> Array:
    """Return the variance over that of a simple random sample of as many rows."""
    parts = statistic.parts
    if any(part.estimator.stepped for part in parts):
        if len(parts) > 1:
            return np.full(statistic.n_cases, np.nan)
        return fits.share_deff(parts[0].part, statistic.sides[0])
    # In a simple random sample, a part's error is its own over the root of its deff.
    effects = np.hstack([part.cases.errors.deff for part in parts])
    simple_slope = adjusted.slope * np.nan_to_num(effects**-0.5, posinf=0)
    simple_se = zou_donner.delta_error(simple_slope, statistic.correlation(simple=True))
    # Parts that cancel, as a proportion and its complement do, leave only rounding.
    uncancelled = zou_donner.delta_error(simple_slope, np.eye(len(parts)))
    varies = simple_se > CANCELLED * uncancelled
    return design_effect(adjusted.se, np.where(varies, simple_se, np.nan))


async def _caveats(
    fits: Fits, statistic: Evaluator, adjusted: Adjusted, chosen: _ChosenLimits
) -> Caveats:
    null = np.isnan(adjusted.estimate)
    lacks_limit = (np.isnan(chosen.lower) | np.isnan(chosen.upper)) & ~null
    has_df = statistic.df > 0
    at_zero = adjusted.denominator_holds_zero
    parts_have_limits = ~np.any(adjusted.part_is_open, axis=0)
    # Wald's interval of a proportion of 0 is a point, say, and the default one is not.
    collapsed = (chosen.lower == chosen.upper) & (adjusted.upper > adjusted.lower)
    of_whole = {
        _DOUBTFUL_DENOMINATOR: lacks_limit & at_zero & has_df,
        _OPEN: lacks_limit & ~at_zero & parts_have_limits & (chosen.df > 0),
        NO_ERROR: lacks_limit & (chosen.df <= 0) & has_df,
        limits.NO_SPREAD: collapsed,
        ROUGH: _correlations_are_rough(fits, statistic) & ~(lacks_limit | null),
    }
    of_parts = await _caveats_of_parts(fits, statistic, adjusted, lacks_limit)
    return of_parts | _caveats_of_functions(adjusted.evaluated) | of_whole


def _correlations_are_rough(fits: Fits, statistic: Evaluator) -> Array:
    """Say if a statistic joins parts of one sample, on too few effective clusters.

    One large cluster among many lowers Satterthwaite's `df` too. But Student's t makes up
    for that, and the other clusters still show how the parts move together.
    """
    if len(statistic.parts) == len(fits.sides) or fits.sampling is None:
        return np.zeros(statistic.n_cases, dtype=bool)
    if not fits.sampling.clustered and _is_one_rate(statistic):
        return np.zeros(statistic.n_cases, dtype=bool)
    by_part = [part.cases.errors.kish_df[:, 0] for part in statistic.parts]
    return np.maximum(statistic.df, np.min(by_part, axis=0)) < _LEAST_JOINT_DF


def _is_one_rate(statistic: Evaluator) -> bool:
    """Say if it is the proportion up to an estimated line, such as a poverty rate.

    Without clusters, a proportion's limits hold even in a domain of five rows. Those of
    other formulas, such as the difference of two proportions, do not.
    """
    return statistic.contrast is None and any(
        sided.part.node == statistic.node
        and isinstance(sided.estimator, ProportionEstimator)
        for sided in statistic.parts
    )


async def _caveats_of_parts(
    fits: Fits, statistic: Evaluator, adjusted: Adjusted, lacks_limit: Array
) -> Caveats:
    null = np.isnan(adjusted.estimate)
    n_rows = fits.size(statistic.node).n

    async def of_part(part: SidedPart, is_open: Array) -> Caveats:
        _, side, estimator, cases = part
        has_rows = n_rows[statistic.sides[side]] > 0
        # Without degrees of freedom in another part, this one is not to blame.
        anothers_fault = (statistic.df <= 0) & (cases.errors.df[:, 0] > 0)
        blamed = lacks_limit & is_open & has_rows & ~anothers_fault
        of_limits = estimator.limit_caveats(cases, blamed[:, None], fits.sampling)
        of_limits = await estimator.rechecked(cases, of_limits)
        caveats = (of_limits | estimator.caveats.map(cases.of)).at(np.s_[:, 0])
        return caveats | {EMPTY: null & has_rows & (cases.errors.n[:, 0] == 0)}

    by_part = await together(map(of_part, statistic.parts, adjusted.part_is_open))
    return Caveats.union(by_part)


def _caveats_of_functions(evaluated: Evaluated) -> Caveats:
    """Say where a calculation on the parts has no value, as a logarithm of 0."""
    undefined = (
        step.node.undefined(*(operand.estimate for operand in step.operands))
        for step in evaluated.walk()
        if not step.is_part and isinstance(step.node, Calculation)
    )
    return Caveats.union(undefined).at(np.s_[:, 0])
