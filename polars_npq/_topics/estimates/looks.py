"""Limits that hold however often the rows so far are looked at: `planned_n`.

They are the usual limits, at a higher level that depends on the number of rows. That makes
an asymptotic confidence sequence (Waudby-Smith and others, 2024).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polars_npq._base.types import Array
from polars_npq._rows.caveats import Caveats
from polars_npq._topics.estimates.combining import Outcome
from polars_npq._topics.estimates.fitting import Fits, Plan, Size
from polars_npq._topics.estimates.statistics.estimators import MeanEstimator

# Beyond so many standard errors, floating point cannot tell the level from 1.
_MOST_Z = 8
_TOO_EARLY = (
    "the limits are null, because the rows so far are too small a start on planned_n; look "
    "again later"
)
_ONLY_ZEROS = (
    "every value so far is 0, so the limits are those of a proportion, and may be far too "
    "short for amounts; look again later or, for yes and no, cast the column to Boolean"
)


@dataclass(frozen=True)
class Monitoring:
    """A call's `planned_n`, and the columns that are known to hold only yes and no."""

    planned_n: int
    booleans: frozenset[str]

    def critical(self, confidence: Array, n: Array) -> Array:
        """Return the z for which ±z standard errors hold at every n at once.

        It is Robbins's (1970) normal mixture: z² = (1 + 1/r)·log((1 + r)/α²), with r in
        proportion to n. That is least at the r* which solves r = log((1 + r)/α²), and r*
        is put at half of the plan.
        """
        from scipy import special

        alpha = 1 - confidence
        # With x = −(1 + r*), the equation is x·eˣ = −α²/e, which Lambert's W solves.
        best_r = -special.lambertw(-(alpha**2) / np.e, k=-1).real - 1
        r = best_r * n / (self.planned_n / 2)
        return np.sqrt((1 + 1 / r) * np.log((1 + r) / alpha**2))

    def caveats(self, fits: Fits, plan: Plan) -> Caveats:
        """Say in which of a plan's cases a mean of what may be amounts has met only zeros.

        Once it has met a few others, it warns of their skewness.
        """
        only_zeros = np.zeros(len(plan.cases), dtype=bool)
        for part in plan.parts:
            estimator = fits.estimators[part]
            if not isinstance(estimator, MeanEstimator):
                continue
            if estimator.y.column in self.booleans or not np.any(estimator.binary):
                continue
            for side in fits.sides:
                group, errors = fits.errors(part, side[plan.cases])
                is_binary = np.asarray(estimator.binary)[group]
                only_zeros |= is_binary & (errors.value[:, 0] == 0)
        return Caveats({_ONLY_ZEROS: only_zeros})


class Levels(NamedTuple):
    """The level at which each case's limits are made. Sizes are by group."""

    # By case: that which was asked for, after any division among simultaneous intervals.
    confidence: Array
    sides: Sequence[Array]
    monitoring: Monitoring | None

    def at(self, size: Size) -> Array:
        from scipy import special

        if self.monitoring is None:
            return self.confidence
        z = self._critical(size)
        # Limits that will be withheld are made as usual, for the sake of the other fields.
        return np.where(z <= _MOST_Z, 1 - 2 * special.ndtr(-z), self.confidence)

    def without_early_limits(self, outcome: Outcome, size: Size) -> Outcome:
        if self.monitoring is None:
            return outcome
        early = ~(self._critical(size) <= _MOST_Z)
        return outcome._replace(
            lower=np.where(early, np.nan, outcome.lower),
            upper=np.where(early, np.nan, outcome.upper),
            caveats=outcome.caveats | {_TOO_EARLY: early & ~np.isnan(outcome.estimate)},
        )

    def _critical(self, size: Size) -> Array:
        assert self.monitoring is not None
        n = np.sum([size.n[side] for side in self.sides], axis=0)
        return self.monitoring.critical(self.confidence, n)
