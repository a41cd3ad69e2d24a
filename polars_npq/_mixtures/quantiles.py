"""Quantiles of the sensitive answer, and their limits.

The estimate is where F̂ first reaches p, which inverts (4.20). F̂ is noisy wherever the
other question has answers, and may reach p there by chance. So the interval keeps every
value that F̂'s own limits do not rule out: it runs from where the upper limit first
reaches p, to where the lower limit reaches p for good.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from polars_npq._arrays.segments import just_below
from polars_npq._base.types import Array
from polars_npq._inference.standard_errors import StandardErrors
from polars_npq._mixtures import shares
from polars_npq._mixtures.answers import Answers
from polars_npq._mixtures.crossings import Crossing
from polars_npq._mixtures.signed_cdf import Crossed, SignedCdf
from polars_npq._rows.pending import Pending
from polars_npq._rows.results import null_where

# In standard errors from p: where the design effect is measured, and how far ahead rows
# are fetched, so that most limits take no pass of their own.
_PROBE = 2.0
_AHEAD = 6.0


class _Effects(NamedTuple):
    """The errors of F̂ over the binomial ones, for the lower limits and for the upper."""

    below: Array
    above: Array
    # Those at the estimates.
    errors: StandardErrors


class MixtureQuantiles:
    """The quantiles at the levels `p` in every group.

    Attributes
    ----------
    value
        The (groups, len(p)) estimates, masked where a group lacks a sample.
    """

    def __init__(self, answers: Answers, p: Array) -> None:
        # With weights or a design, the limits are sought twice.
        searches = (1 + len(p)) * (1 if answers.plain else 2)
        self._answers = answers
        self._cdf = SignedCdf(answers, searches=searches)
        self._p = levels = np.tile(p, (len(answers.n), 1))
        self._sizes = shares.binomial_sizes(answers)
        self._cdf.open_between(self._curve, _AHEAD, levels)
        wanted = [self._cdf.reaching(levels)]
        if not answers.plain:
            probe = np.full(levels.shape, _PROBE)
            wanted += [self._limit(side * probe, levels, side) for side in (-1, 1)]
        estimate, *probes = self._cdf.crossings(wanted)
        self.value = estimate.value
        self._effects = self._measure_effects(estimate, *probes) if probes else None

    @property
    def errors(self) -> StandardErrors | None:
        """Return those of F̂ at the estimates; None for independent rows of equal weight."""
        return None if self._effects is None else self._effects.result().errors

    @cached_property
    def df(self) -> Array:
        return self._answers.degrees(self.errors)

    def _curve(self, by_arm: Array, group: Array, t: Array) -> Array:
        """Return F̂'s limit at t standard errors."""
        sizes = self._sizes.take(group, axis=1)
        return shares.share_limit(self._answers.mixing, by_arm, sizes, t)

    def _limit(self, t: Array, levels: Array, side: int) -> Crossing:
        """Ask for the lower limits, where `side` is −1, or for the upper."""
        # Wilson's limit is furthest from a share when it is itself a half.
        halves = np.full((len(self._sizes), len(t), 1), 0.5)
        margin = abs(t) * np.sqrt(shares.binomial_variance(self._answers, halves))
        return Crossing(self._curve, levels, -t, margin, for_good=side > 0)

    def _measure_effects(
        self, estimate: Crossed, lower: Crossed, upper: Crossed
    ) -> Pending[_Effects]:
        """Take the design effect over both ends of each half of a provisional interval."""
        q = np.ma.getdata(estimate.value)
        # Each end is its thresholds and the Gᵢ there. The inner ones are at the estimate.
        inner_above = q, estimate.through
        inner_below = just_below(q), estimate.below
        outer_above = np.ma.getdata(upper.value), upper.through
        outer_below = just_below(np.ma.getdata(lower.value)), lower.below
        thresholds, by_arm = zip(
            inner_above,
            inner_below,
            _unless_missing(upper, outer_above, inner_above),
            _unless_missing(lower, outer_below, inner_below),
            strict=True,
        )
        answers = self._answers
        asked = answers.at_most(np.hstack(thresholds))
        binomial = shares.binomial_variance(answers, np.dstack(by_arm))

        def over_both_ends(variance: Array) -> Array:
            inner, outer = np.hsplit(variance, 2)
            return inner + outer

        def measured() -> _Effects:
            errors = asked.result()
            # Nothing lies just below −∞, so the error there was read at −∞ itself.
            variance = errors.se**2 * (binomial > 0)
            effect = shares.effect_on_binomial(
                over_both_ends(variance),
                over_both_ends(binomial),
                shares.least_effect(answers, errors),
            )
            above, below = np.hsplit(np.sqrt(effect), 2)
            return _Effects(below, above, errors.columns(slice(q.shape[1])))

        return Pending(measured)

    def limits_by_column(self, requests: Sequence[tuple[int, Array]]) -> list[Array]:
        """Do `limits` once for many requests: a place in p, and (groups, k) values of t."""
        n_groups, m = self._p.shape
        # As p goes round, each request takes the next k free turns of its own p.
        turns_taken = np.zeros(m, dtype=np.intp)
        places = []
        for j, wanted in requests:
            turns = turns_taken[j] + np.arange(wanted.shape[1])
            places.append(turns * m + j)
            turns_taken[j] += len(turns)
        t = np.full((n_groups, turns_taken.max() * m), np.nan)
        for place, (_, wanted) in zip(places, requests, strict=True):
            t[:, place] = wanted
        limits = np.ma.filled(self.limits(t), np.nan)
        return [limits[:, place] for place in places]

    def limits(self, t: Array) -> Array:
        """Return the limits at t standard errors: lower ones where t is negative.

        `t` is (groups, k·len(p)), with p going round k times. At 0 the limit is the
        estimate. It is masked where t is NaN, or if no value can be ruled out.
        """
        turns = t.shape[1] // self._p.shape[1]
        levels = np.tile(self._p, turns)
        # In binomial standard errors.
        reach = t
        if self._effects is not None:
            below, above, _ = self._effects.result()
            reach = t * np.where(t < 0, np.tile(below, turns), np.tile(above, turns))

        # Below all answers, the upper limit of F̂ may have reached p already.
        nothing = np.zeros((len(self._answers.mixing.arm_coefficients), 1, 1))
        passed = self._curve(nothing, np.arange(len(t))[:, None], -reach) >= levels
        wanted = []
        for side in (-1, 1):
            sought = (side * reach > 0) & ~passed
            wanted.append(self._limit(reach, np.where(sought, levels, np.nan), side))

        value = np.tile(np.ma.getdata(self.value), turns)
        known = (reach == 0) & self._answers.complete[:, None]
        for crossed in self._cdf.crossings(wanted):
            here = ~np.ma.getmaskarray(crossed.value)
            value = np.where(here, np.ma.getdata(crossed.value), value)
            known = known | here
        return null_where(~known, value)


def _unless_missing(
    limit: Crossed, outer: tuple[Array, Array], inner: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Return the outer end, or the inner one again where there is no such limit."""
    missing = np.ma.getmaskarray(limit.value)
    return np.where(missing, inner[0], outer[0]), np.where(missing, inner[1], outer[1])
