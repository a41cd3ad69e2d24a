"""Estimators: a part of a statistic, fitted to the rows, and how it moves within its error.

An estimator has a score for every row, whose standard error gives its own limits. At the
*position* 0 it has its estimate, at −1 its lower limit and at 1 its upper one.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import ClassVar, NamedTuple

import numpy as np

from polars_npq._base.rounds import together
from polars_npq._base.types import Array
from polars_npq._inference import intervals, limits
from polars_npq._inference.distributions import normal_critical
from polars_npq._inference.standard_errors import ROUNDING, StandardErrors
from polars_npq._inference.variance.design import SurveyDesign
from polars_npq._inference.variance.scores import (
    AtMost,
    Estimand,
    Scores,
    Values,
)
from polars_npq._rows.caveats import Caveats
from polars_npq._rows.rows import Batch
from polars_npq._topics.estimates.statistics.data import Data, known_cuts
from polars_npq._topics.estimates.statistics.selection import Quantiles
from polars_npq._topics.estimates.statistics.variates import HasValue, Term, Variate
from polars_npq._topics.estimates.tails import THIN_TAIL, Cut

# A heap makes a statistic jump if it holds this many standard errors of F, and rows' worth
# of weight. Following smaller steps would only widen the limits of smooth data.
_JUMP_ERRORS = 0.25
_JUMP_ROWS = 2.5
# A share this far within a heap is clear of its edge, or of its middle, whatever the rounding.
_INSIDE = 1e-6
_OVERFLOW = "a sum is too large for floating point; scale the values or weights down"
NO_VALUES = "a total is 0 only because its variable has no value in the group"
EMPTY = "an estimate is null, because one of its variables has no rows"
NO_ERROR = (
    "a confidence limit is null, because there are too few rows or clusters to show an "
    "error; pool groups, or widen the domain"
)


class Cases(NamedTuple):
    """The results that an estimator is a part of. Arrays have a row for each."""

    data: Data
    # Each one's place among the estimator's groups, and the errors of its score there.
    group: Array
    errors: StandardErrors
    # Columns: Student's critical value, and its confidence.
    t: Array
    confidence: Array

    def of(self, by_group: float | Array) -> Array:
        """Return a column of the cases' entries."""
        values = np.asarray(by_group)
        return values[self.group].reshape(-1, 1) if values.ndim else values


@dataclass(frozen=True)
class Estimator(ABC):
    """Arrays are by the groups of `y`."""

    y: Variate
    _: KW_ONLY
    # The (groups, 1) estimates, where they are known before the errors.
    value: Array | None = None
    # What the statistic cannot pass.
    least: float | Array = -np.inf
    most: float | Array = np.inf
    caveats: Caveats = field(default_factory=Caveats)
    # −1 if the estimate falls as the mean of the score's first column rises.
    sign: int = 1
    # It moves in steps, so its standard error is found from its limits.
    stepped: ClassVar[bool] = False

    @property
    @abstractmethod
    def score(self) -> Scores:
        """Return the score. Its first column gives the correlations with other parts."""

    @abstractmethod
    async def moved(self, cases: Cases, position: Array) -> Array:
        """Return the values at (cases, m) positions; NaN where the sample cannot say."""

    async def estimate(self, data: Data) -> Array:
        if self.value is not None:
            return self.value
        scores = self.score
        weight, sums = await data.sums(self.y, scores)
        return sums if scores.total else sums / weight

    def case_errors(self, errors: StandardErrors, group: Array) -> StandardErrors:
        """Return the errors that `Cases` will hold, given those of the score."""
        value = errors.value if self.value is None else self.value[group]
        se = np.where(np.isinf(errors.se), np.nan, errors.se)
        return replace(errors, value=value, se=se)

    def clipped(self, cases: Cases, values: Array) -> Array:
        """Keep (cases, m) values within what the statistic can be."""
        return values.clip(cases.of(self.least), cases.of(self.most))

    def is_proportion(self) -> bool | Array:
        """Say, by group, if it is the mean of an indicator."""
        return False

    def se(self, cases: Cases, width: Array) -> Array:
        """Return the standard error; `width` is from the position −1 to 1."""
        if self.stepped:
            return limits.error_from_width(width, cases.t)
        return cases.errors.se

    async def jumps(self, cases: Cases, position: Array) -> Array:
        """Return the positions at both ends of the large steps that these lie on, or NaN."""
        return position[:, :0]

    def limit_caveats(
        self, cases: Cases, lacking: Array, sampling: SurveyDesign | None
    ) -> Caveats:
        """Return those of the limits, given where it is `lacking` one. Masks are columns."""
        # A replicate that leaves no error is named in `errors`.
        return cases.errors.caveats | {NO_ERROR: lacking & ~(cases.errors.df > 0)}

    async def rechecked(self, cases: Cases, caveats: Caveats) -> Caveats:
        """Finish the `limit_caveats`. Only where one may be due are the rows read again."""
        return caveats


@dataclass(frozen=True)
class SmoothEstimator(Estimator):
    """It moves in a straight line from its estimate to each limit (Zou and Donner, 2008)."""

    @abstractmethod
    def limits(self, cases: Cases) -> tuple[Array, Array]:
        """Return the lower and the upper limits, as columns."""

    async def moved(self, cases: Cases, position: Array) -> Array:
        value = cases.errors.value
        lower, upper = self.limits(cases)
        limit = self.clipped(cases, np.where(position < 0, lower, upper))
        # value + |position|·(limit − value), in the form that gives the limit exactly.
        between = limit + (value - limit) * (1 - abs(position))
        return np.where(position == 0, value, between)


@dataclass(frozen=True)
class MeanEstimator(SmoothEstimator):
    """For a statistic that moves as the weighted mean, or total, of its score `term`."""

    term: Term
    _: KW_ONLY
    estimand: Estimand = "mean"
    # The groups in which it is a mean of zeros and ones, and so has Wilson's limits.
    binary: bool | Array = False
    # False if the design may well fix the statistic, as it may a count.
    varies: bool = True
    # For a share or a Gini index: the least share of the weight that it rests on.
    tail: float | None = None
    # A share's cuts. It warns where one has too few rows beyond it.
    cuts: tuple[Cut, ...] = ()
    # False if it is made only of counts, and of totals of the variables `summed`.
    has_amounts: bool = True
    summed: tuple[Variate, ...] = ()
    # The score's rows, if they are not those of y.
    rows: HasValue | None = None
    # For a ratio under replicates: its denominator's term, scaled to a mean of 1.
    divisor: Term | None = None
    # For a formula: the (groups, 1) size of its terms before they cancel.
    magnitude: Array | None = None

    @property
    def domain(self) -> HasValue | None:
        return self.rows or self.y.domain

    @property
    def score(self) -> Scores:
        estimand = "proportion" if np.any(self.binary) else self.estimand
        terms = [self.term] if self.divisor is None else [self.term, self.divisor]
        return Values.of_terms(terms, domain=self.domain, estimand=estimand)

    def case_errors(self, errors: StandardErrors, group: Array) -> StandardErrors:
        # A second column is the divisor's.
        errors = super().case_errors(errors.columns(slice(1)), group)
        if self.magnitude is None:
            return errors
        # A formula that is 0 in any sample has no design effect, whatever its rounding.
        varies = errors.simple_se > ROUNDING * self.magnitude[group]
        return replace(errors, simple_se=errors.simple_se * varies)

    def is_proportion(self) -> bool | Array:
        return self.binary

    def clipped(self, cases: Cases, values: Array) -> Array:
        values = super().clipped(cases, values)
        return np.where(cases.of(self.binary), values.clip(0, 1), values)

    def limits(self, cases: Cases) -> tuple[Array, Array]:
        errors = cases.errors
        if self.tail is not None:
            # The score is fitted to the very rows whose spread it measures, so few
            # clusters, or few rows in the tail, understate the error. This factor is our
            # own: see docs/limits.md.
            widening = 1 + 1 / errors.df + 1 / (self.tail * errors.n_effective)
            errors = replace(errors, se=errors.se * widening)
        return limits.of_mean(errors, cases.t, cases.confidence, cases.of(self.binary))

    def limit_caveats(
        self, cases: Cases, lacking: Array, sampling: SurveyDesign | None
    ) -> Caveats:
        errors = cases.errors
        caveats = super().limit_caveats(cases, lacking, sampling)
        caveats |= limits.mean_caveats(errors, cases.of(self.binary))
        caveats.add(_OVERFLOW, self._overflowed(cases))
        if not self.varies:
            del caveats[limits.NO_SPREAD]
        elif self.estimand in ("total", "relative total"):
            caveats.add(NO_VALUES, errors.n == 0)
        return caveats

    async def rechecked(self, cases: Cases, caveats: Caveats) -> Caveats:
        errors = cases.errors
        thin = await together(
            cut.is_thin(cases.data, cases.group, errors.n) for cut in self.cuts
        )
        caveats = caveats | Caveats.union(
            {THIN_TAIL: mask & (errors.se > 0)} for mask in thin
        )
        skewed = caveats[limits.TOO_SKEWED]
        if not self.has_amounts and skewed.any():
            # A count has no values to cap, and neither has a total of zeros and ones.
            binary = await together(is_binary(y, cases.data) for y in self.summed)
            is_count = cases.of(np.all(binary, axis=0))
            caveats[limits.TOO_SKEWED] = skewed & ~is_count
            caveats[limits.SKEWED_COUNT] = skewed & is_count
        return caveats

    def _overflowed(self, cases: Cases) -> Array:
        """Say where the estimate or its error is not finite, and nothing else says why."""
        errors = cases.errors
        not_finite = ~np.isfinite(errors.value + errors.se) & (errors.df > 0)
        explanations = errors.caveats | self.caveats.map(cases.of)
        return not_finite & ~explanations.anywhere(not_finite.shape)


@dataclass(frozen=True)
class ProportionEstimator(SmoothEstimator):
    """For the mean of an indicator. It is null in the groups that are `unknown`."""

    indicator: Scores
    unknown: bool | Array = False

    @property
    def score(self) -> Scores:
        return self.indicator

    async def estimate(self, data: Data) -> Array:
        return np.where(self.unknown, np.nan, await super().estimate(data))

    def case_errors(self, errors: StandardErrors, group: Array) -> StandardErrors:
        unknown = np.asarray(self.unknown)
        if unknown.ndim:
            unknown = unknown[group]
        return replace(errors, value=np.where(unknown, np.nan, errors.value.clip(0, 1)))

    def clipped(self, cases: Cases, values: Array) -> Array:
        return values.clip(0, 1)

    def is_proportion(self) -> bool | Array:
        return True

    def limits(self, cases: Cases) -> tuple[Array, Array]:
        return limits.of_proportion(cases.errors, cases.t)

    def limit_caveats(
        self, cases: Cases, lacking: Array, sampling: SurveyDesign | None
    ) -> Caveats:
        caveats = super().limit_caveats(cases, lacking, sampling)
        return caveats | limits.proportion_caveats(cases.errors)


@dataclass(frozen=True)
class QuantileEstimator(Estimator):
    """For a quantile. It is F⁻¹ at shares that run to those of `quantile_interval`."""

    # One number, or a column.
    p: float | Array
    # By the inverse of F; `value` is by the user's definition.
    inverted: Quantiles
    # The limits are order statistics, and not Woodruff's.
    exact: bool
    sign: int = field(default=-1, kw_only=True)
    stepped: ClassVar[bool] = True

    @property
    def _interpolated(self) -> bool:
        return self.y.resolution is not None

    @property
    def _at_is_nearer(self) -> Array:
        """Say if F at the quantile is nearer to p than F just below it."""
        return self.inverted.into_heap > 0.5 + _INSIDE

    @property
    def share_below(self) -> AtMost:
        """Return the plain score of F at the quantile."""
        q = known_cuts(self.inverted.value, strict=False)
        tied = np.nan_to_num(self.inverted.into_heap) if self._interpolated else None
        return AtMost(self.y.column, q, tied, domain=self.y.domain, estimand="quantile")

    @property
    def score(self) -> Scores:
        plain = self.share_below
        if self._interpolated:
            return plain
        # The side that is nearer to p comes first, since its score moves the quantile.
        sides = intervals.both_sides(plain.thresholds)
        sides = np.where(self._at_is_nearer, sides[:, ::-1], sides)
        centre = np.broadcast_to(self.p, sides.shape)
        return replace(plain, thresholds=sides, centre=centre)

    def _p(self, cases: Cases) -> Array:
        return np.atleast_1d(cases.of(self.p))

    def _reach(self, cases: Cases) -> tuple[Array, Array]:
        """Return how far the share goes below p, and above it."""
        errors, p = cases.errors, self._p(cases)
        if self.exact:
            return intervals.exact_reach(errors.n[:, :1], p, cases.confidence)
        first, second = intervals.share_errors(
            errors, p, interpolated=self._interpolated
        )
        # Undo the order of the score's columns.
        swapped = cases.of(self._at_is_nearer)
        below = np.where(swapped, second, first)
        above = np.where(swapped, first, second)
        return cases.t * below, cases.t * above

    def shift(self, cases: Cases, position: Array) -> Array:
        """Return how far the share is from p."""
        below, above = self._reach(cases)
        shift = position * np.where(position < 0, below, above)
        # The estimate stands even where the reach is unknown.
        return np.where(position == 0, 0, shift)

    async def moved(self, cases: Cases, position: Array) -> Array:
        assert self.value is not None
        at_estimate = position == 0
        shares = self._p(cases) + self.shift(cases, position)
        wanted = np.where(at_estimate, np.nan, shares)
        moved = await cases.data.quantiles(self.y, wanted, group=cases.group)
        return np.where(at_estimate, cases.of(self.value), moved.quantile)

    def case_errors(self, errors: StandardErrors, group: Array) -> StandardErrors:
        # They stay those of F, from which the limits come.
        return errors

    def se(self, cases: Cases, width: Array) -> Array:
        critical = normal_critical(cases.confidence) if self.exact else cases.t
        return limits.error_from_width(width, critical)

    async def jumps(self, cases: Cases, position: Array) -> Array:
        if self._interpolated:
            return position[:, :0]
        below, above = self._reach(cases)
        shift = self.shift(cases, position)
        shares = self._p(cases) + shift
        met = await cases.data.quantiles(self.y, shares, group=cases.group)
        least = _least_jump(cases, np.minimum(below, above) / cases.t)
        heap = np.where(met.heap > least, met.heap, np.nan)
        # The shifts that lie just within the foot of each heap, and just within its top.
        foot = shift + heap * (_INSIDE - met.into_heap)
        top = shift + heap * (1 - _INSIDE - met.into_heap)
        shifts = np.hstack([foot, top])
        return (shifts / np.where(shifts < 0, below, above)).clip(-1, 1)

    def limit_caveats(
        self, cases: Cases, lacking: Array, sampling: SurveyDesign | None
    ) -> Caveats:
        errors = cases.errors.columns(slice(1))
        return intervals.quantile_caveats(
            lacking, errors, self._p(cases), cases.confidence, sampling
        )


async def is_binary(y: Variate, data: Data) -> Array:
    """Say, by group, if a variable has only zeros and ones."""

    def is_neither(batch: Batch) -> Array:
        # Only those two are their own squares. A missing value gives False too.
        values = y(batch)
        return abs(values * values - values) > 0

    # If a pilot shows some other value in every group, no pass is needed.
    pilot = data.rows.pilot() if y.over is None else None
    if pilot is not None:
        shown = np.bincount(pilot.group[is_neither(pilot)], minlength=data.n_groups)
        if shown.all():
            return np.zeros(data.n_groups, dtype=bool)
    return ~await data.anywhere(y, is_neither)


def _least_jump(cases: Cases, se: Array) -> Array:
    """Return the least share of the weight that makes a heap a jump, given F's error."""
    return np.maximum(_JUMP_ERRORS * se, _JUMP_ROWS / cases.errors.n_effective[:, :1])


async def meets_a_heap(y: Variate, cases: Cases, shares: Array) -> Array:
    """Say if F jumps anywhere between the least and the greatest of (cases, m) shares."""
    shares = shares.clip(0, 1)
    low = np.fmin.reduce(shares, axis=1, keepdims=True)
    high = np.fmax.reduce(shares, axis=1, keepdims=True)
    # A range is about four standard errors, so no jump falls between these.
    n_probes = int(4 / _JUMP_ERRORS) + 1
    probes = low + (high - low) * np.linspace(_INSIDE, 1 - _INSIDE, n_probes)
    as_recorded = replace(y, resolution=None)
    met = await cases.data.quantiles(as_recorded, probes, group=cases.group)
    return np.any(met.heap > _least_jump(cases, cases.errors.se[:, :1]), axis=1)
