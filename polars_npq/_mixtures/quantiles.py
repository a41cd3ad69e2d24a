"""Quantiles of the sensitive answer, and their limits.

The estimate is where F̂ first reaches p, which inverts (4.20). F̂ is noisy wherever the
other question has answers, and may reach p there by chance. So the interval keeps every
value that F̂'s own limits do not rule out: it runs from where the upper limit first
reaches p, to where the lower limit reaches p for good.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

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
_PROBE, _AHEAD = 2.0, 6.0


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
        self._answers, self._cdf = answers, SignedCdf(answers, searches=searches)
        self._p = levels = np.tile(p, (len(answers.n), 1))
        self._sizes, every = shares.binomial_sizes(answers), np.ones(levels.shape)
        self._cdf.open_between(self._curve, _AHEAD, levels)
        wanted = [self._cdf.reaching(levels)]
        if not answers.plain:
            wanted += [
                self._limit(side * _PROBE * every, levels, side) for side in (-1, 1)
            ]
        found, *probes = self._cdf.crossings(wanted)
        self.value = found.value
        self._design = self._measure_design(found, *probes) if probes else None

    @property
    def errors(self) -> StandardErrors | None:
        """Return those of F̂ at the estimates; None for independent rows of equal weight."""
        return None if self._design is None else self._design.result()[1]

    @cached_property
    def df(self) -> Array:
        return self._answers.degrees(self.errors)

    def _curve(self, found: Array, group: Array, t: Array) -> Array:
        """Return F̂'s limit at t standard errors."""
        sizes = self._sizes.take(group, axis=1)
        return shares.share_limit(self._answers.design, found, sizes, t)

    def _limit(self, t: Array, levels: Array, side: int) -> Crossing:
        """Ask for the lower limits, where `side` is −1, or for the upper."""
        # Wilson's limit is furthest from a share when it is itself a half.
        halves = np.full((len(self._sizes), len(t), 1), 0.5)
        margin = abs(t) * np.sqrt(shares.binomial_variance(self._answers, halves))
        return Crossing(self._curve, levels, -t, margin, for_good=side > 0)

    def _measure_design(
        self, found: Crossed, lower: Crossed, upper: Crossed
    ) -> Pending[tuple[Array, StandardErrors]]:
        """Return the design's errors over the binomial ones, for each limit, and `errors`.

        The design effect is taken over both ends of each half of a provisional interval.
        """
        q = np.ma.getdata(found.value)
        values, at = [q, just_below(q)], [found.through, found.below]
        for probe, own in ((upper, upper.through), (lower, lower.below)):
            missing, value = np.ma.getmaskarray(probe.value), np.ma.getdata(probe.value)
            value = value if probe is upper else just_below(value)
            values.append(np.where(missing, values[-2], value))
            at.append(np.where(missing, at[-2], own))
        answers, asked = self._answers, self._answers.at_most(np.hstack(values))
        binomial = shares.binomial_variance(answers, np.dstack(at))

        def measured() -> tuple[Array, StandardErrors]:
            errors = asked.result()
            # Nothing lies just below −∞, so the error there was read at −∞ itself.
            variance = errors.se**2 * (binomial > 0)
            own, plain = (np.add(*np.hsplit(a, 2)) for a in (variance, binomial))
            effect = shares.effect_on_binomial(
                own, plain, shares.least_effect(answers, errors)
            )
            above, below = np.hsplit(np.sqrt(effect), 2)
            return np.array([below, above]), errors.columns(slice(q.shape[1]))

        return Pending(measured)

    def limits_by_column(self, requests: Sequence[tuple[int, Array]]) -> list[Array]:
        """Do `limits` once for many requests: a place in p, and (groups, k) values of t."""
        used, places = np.zeros(self._p.shape[1], dtype=np.intp), []
        for j, own in requests:
            places.append((used[j] + np.arange(own.shape[1])) * len(used) + j)
            used[j] += own.shape[1]
        t = np.full((len(self._p), used.max() * len(used)), np.nan)
        for place, (_, own) in zip(places, requests, strict=True):
            t[:, place] = own
        found = np.ma.filled(self.limits(t), np.nan)
        return [found[:, place] for place in places]

    def limits(self, t: Array) -> Array:
        """Return the limits at t standard errors: lower ones where t is negative.

        `t` is (groups, k·len(p)), with p going round k times. At 0 the limit is the
        estimate. It is masked where t is NaN, or if no value can be ruled out.
        """
        rounds = t.shape[1] // self._p.shape[1]
        reach = t
        if self._design is not None:
            reach = t * np.where(t < 0, *np.tile(self._design.result()[0], rounds))
        levels, value = (
            np.tile(self._p, rounds),
            np.tile(np.ma.getdata(self.value), rounds),
        )
        known = (reach == 0) & self._answers.complete[:, None]
        # Below all answers, the upper limit of F̂ may have reached p already.
        nothing = np.zeros((len(self._answers.design.arm_coefficients), 1, 1))
        passed = self._curve(nothing, np.arange(len(t))[:, None], -reach) >= levels
        wanted = [
            self._limit(
                reach, np.where(passed | ~(side * reach > 0), np.nan, levels), side
            )
            for side in (-1, 1)
        ]
        for found in self._cdf.crossings(wanted):
            here = ~np.ma.getmaskarray(found.value)
            value, known = (
                np.where(here, np.ma.getdata(found.value), value),
                known | here,
            )
        return null_where(~known, value)
