"""Values as they were recorded: the jitter that undoes rounding, and the watch for it.

Let w be the chance of the fullest step, and N the number of values tested. Rounding
leaves the values of u in clumps up to w apart, and a test sees gaps of about 1/√N. The
bounds below are where simulated 5% tests begin to reject more than about 7%.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from polars_npq._arrays.hashing import mix
from polars_npq._arrays.running import Segments
from polars_npq._arrays.segments import segment_starts, sum_by
from polars_npq._arrays.sorting import sort_rows
from polars_npq._base.types import Array
from polars_npq._rows.caveats import Caveats
from polars_npq._rows.jitter import noise
from polars_npq._rows.rows import Batch
from polars_npq._topics.cpit.families import SCALE_FAMILIES, Model
from polars_npq._topics.cpit.fits import Fit
from polars_npq._topics.cpit.order import TWIN
from polars_npq._topics.cpit.steps import StepFinder
from polars_npq._topics.cpit.uniformity import Statistic

# N·w², beyond which the clumps show.
MOST_CLUMPING = 0.4
# (Σw)²/N over pooled groups, beyond which the clumps of each one's first rows show.
_MOST_POOLED = 0.1
# The share of rows at 0, where u is 0, that any statistic bears; A² bears none.
_MOST_ZEROS = 0.04
# Heaps are taken to be real at this many ties beyond twice what the step explains.
_LEAST_TIES = 4
# ties²/N, beyond which heaps show.
_MOST_HEAPING = 0.1
# Pairs of identical rows, per row: each adds twice itself to the statistics' variance.
_MOST_PAIRS = 0.1
# A wrong family misjudges how many pairs the step explains, so it takes this many times more.
_PAIR_FACTOR = 8

_ZEROS = (
    "some values are exactly 0, which the family gives no chance; if they were rounded, "
    "pass their step as resolution= to cpit or cpit_test"
)
_TOO_COARSE = (
    "the resolution is too coarse for so many rows, even with the jitter, so a rejection "
    "may be due to it alone; test a random sample of the rows"
)
_HEAPED = (
    "there are more ties than one step of rounding explains, so a rejection may be due to "
    "them alone; drop repeated rows, or round heaped values to their coarsest step and "
    "pass it as resolution= to cpit or cpit_test"
)


def rounding_caveats(steps: Array, groups: Array, takers: str) -> Caveats:
    """Return the warning for these groups, which names the first one's step."""
    reason = (
        f"values are rounded to steps of {steps[groups.argmax()]:.3g}, which is coarse "
        f"enough at this sample size to pass for a bad fit; pass the step as resolution= "
        f"to {takers}"
    )
    return Caveats({reason: groups})


def told_apart(hashes: Array, owner: Array, n_owners: int) -> Array:
    """Give pooled groups hashes that differ, and that depend on all the test's values.

    Small rounded groups are often alike, and with one jitter their values would be too.
    """
    order, ordered, _ = sort_rows(hashes.view(np.int64), owner, n_owners)
    twin = Segments(np.cumsum(segment_starts(owner, ordered))).position()
    apart = hashes + mix(sum_by(hashes, owner, n_owners))[owner]
    apart[order] += twin.astype(np.uint64)
    return apart


def spread_over_step(batch: Batch, model: Model, salt: Array, earlier: Array) -> Batch:
    """Move each value to a seeded point of its step, within the family's support."""
    assert model.resolution is not None
    columns = dict(batch.columns)
    for s, step in enumerate(model.resolution):
        y = batch[f"y.{s}"]
        share = noise(batch.of(salt), earlier * model.n_variables + s)
        if model.family in ("normal", "multivariate_normal"):
            columns[f"y.{s}"] = y + step * (share - 0.5)
            continue
        # Near 0 the chance below y grows as y^shape, which is steep for a shape under 1.
        power = min(model.shape, 1)
        low, high = np.maximum(y - step / 2, 0) ** power, (y + step / 2) ** power
        columns[f"y.{s}"] = (low + share * (high - low)) ** (1 / power)
    return Batch(columns, batch.group)


class RoundingWatch:
    """Judges the rounding of each test's values. `owner` is each group's test."""

    def __init__(self, model: Model, owner: Array, n_owners: int) -> None:
        self._model, self._owner, self._n_owners = model, owner, n_owners
        self._finders = [StepFinder(owner, n_owners) for _ in range(model.n_variables)]
        self._last = np.full((model.n_variables, len(owner)), np.nan)
        self._ties = np.zeros((model.n_variables, len(owner)))
        self._zeros, self._pairs = np.zeros((2, len(owner)))

    def step(self, batch: Batch, segments: Segments) -> None:
        owner = np.broadcast_to(batch.of(self._owner), batch.group.shape)
        if TWIN in batch.columns:
            self._pairs[segments.group] += segments.total(batch[TWIN])
        for s, y in enumerate(batch.many("y")):
            before = segments.previous(y, self._last[s])
            ties = y == before
            if ties.any():
                self._ties[s, segments.group] += segments.total(ties)
            if self._model.resolution is None:
                self._finders[s].add(y, before, owner, segments)
                if self._model.family in SCALE_FAMILIES:
                    self._zeros[segments.group] += segments.total(y == 0)

    def caveats(
        self, fits: Sequence[Fit], statistic: Statistic | None, is_sorted: Array
    ) -> Caveats:
        """Return the reasons to warn, each with its mask of tests.

        Without a statistic, any may follow. Sorted rows tie with their neighbours anyway.
        """
        caveats = Caveats()
        for s, fit in enumerate(fits):
            judge = partial(self._caveats, s, fit, statistic, is_sorted)
            caveats |= judge(self._steps(s, judge))
        return caveats

    def _steps(self, s: int, judge: Callable[[Array], Caveats]) -> Array:
        """Return each test's step, or 0 where it has no ties and no step could matter."""
        if self._model.resolution is not None:
            return np.full(self._n_owners, self._model.resolution[s])
        widest = self._finders[s].widest()
        wanted = np.isnan(widest) | (self._total(self._ties[s] + self._pairs) > 0)
        for tests in judge(np.nan_to_num(widest)).values():
            wanted |= tests
        return self._finders[s].steps(wanted)

    def _caveats(
        self,
        s: int,
        fit: Fit,
        statistic: Statistic | None,
        is_sorted: Array,
        steps: Array,
    ) -> Caveats:
        resolution = self._model.resolution
        w = fit.fullest_step(steps[self._owner])
        # A group with no spread gives no values.
        df = np.where(np.isfinite(w), fit.df, 0)
        w = np.where(df > 0, np.minimum(w, 1), 0)
        n = self._total(df)
        blurring = self._total(df * w / fit.most_blurring() ** 0.25) / n
        blurred = n * blurring**4 > 1
        if resolution is not None:
            found, coarse = Caveats({_TOO_COARSE: blurred}), blurred
        else:
            is_normal = self._model.family in ("normal", "multivariate_normal")
            if is_normal and statistic == "neyman":
                # Smooth polynomials average over the clumps, once a group has some rows.
                coarse = blurred | (self._total(w) ** 2 / n > _MOST_POOLED)
            else:
                coarse = self._total(df * w * w) > MOST_CLUMPING
            most = 0 if statistic in ("anderson_darling", None) else _MOST_ZEROS * n
            zeros = (self._total(self._zeros) > most) & (n > 0) & ~coarse
            found = rounding_caveats(steps, coarse, "cpit or cpit_test") | {
                _ZEROS: zeros
            }
            coarse = coarse | zeros
        return found | {_HEAPED: self._heaped(s, df, w, is_sorted) & ~coarse}

    def _heaped(self, s: int, df: Array, w: Array, is_sorted: Array) -> Array:
        """Find large heaps by ties between neighbours, and small ones by identical rows."""
        n = self._total(df)
        ties = self._total(np.where(is_sorted | (df == 0), 0, self._ties[s]))
        many_ties = ties >= 2 * self._total(df * w) + _LEAST_TIES
        pairs = self._total(np.where(df == 0, 0, self._pairs))
        many_pairs = pairs >= _PAIR_FACTOR * self._total(df * df * w / 2) + _LEAST_TIES
        return (many_ties & (ties**2 > _MOST_HEAPING * n)) | (
            many_pairs & (pairs > _MOST_PAIRS * n)
        )

    def _total(self, by_group: Array) -> Array:
        return sum_by(by_group, self._owner, self._n_owners)
