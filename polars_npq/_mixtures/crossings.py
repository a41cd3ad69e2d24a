"""Where a curve crosses a level, as far as steps of the Gᵢ can tell.

A step is one value or a bucket of them. A "curve" is a function of the Gᵢ that rises with
each cᵢGᵢ, such as F̂ or its confidence limits. Within a bucket each Gᵢ stays between what
it is at the two ends, and that bounds the curve there.

Limits are costly to work out, and stay within a margin of F̂. So each search starts where
F̂ comes within that margin of the level, and walks on only until the curve crosses.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from polars_npq._arrays.running import Segments
from polars_npq._arrays.segments import search
from polars_npq._base.threads import in_slices
from polars_npq._base.types import Array

# From (arms, ...) Gᵢ, and their groups and numbers of standard errors t, to the curve.
Curve = Callable[[Array, Array, Array], Array]

# This many searches walk together, and at most about so many steps are looked at at once.
_SEARCHES, _STEPS = 1 << 14, 1 << 17


class Crossing(NamedTuple):
    """Asks for the least value at which a curve reaches each of (groups, m) levels.

    With `for_good` it must also stay there at every greater value. NaN asks nothing.
    """

    curve: Curve
    # For each level: the curve's t, and the most that the curve can then be from F̂.
    levels: Array
    t: Array
    margin: Array
    for_good: bool = False


@dataclass(frozen=True)
class Path:
    """The (arms, steps) Gᵢ before and after each step, in order of group and value."""

    group: Array
    single: Array
    below: Array
    through: Array
    coefficients: Array

    @cached_property
    def _segments(self) -> Segments:
        return Segments(self.group)

    def estimate(self, shares: Array, *_: Array) -> Array:
        """Return F̂. It serves as a curve."""
        return np.einsum("s,s...->...", self.coefficients, shares)

    def corner(self, *, greatest: bool, steps: Array | slice = slice(None)) -> Array:
        """Return the Gᵢ that give any curve its most, or its least, within each step."""
        if self._all_single:
            return self.through[:, steps]
        late = ((self.coefficients > 0)[:, None] == greatest) | self.single[steps]
        return np.where(late, self.through[:, steps], self.below[:, steps])

    @cached_property
    def _all_single(self) -> bool:
        return bool(self.single.all())

    def rising(self, values: Array) -> Array:
        """Return the greatest of the values up to each step."""
        return self._segments.accumulate(values, np.maximum)

    @cached_property
    def _most_so_far(self) -> Array:
        return self.rising(self.estimate(self.corner(greatest=True)))

    @cached_property
    def _least_ahead(self) -> Array:
        least = self.estimate(self.corner(greatest=False))[::-1]
        return Segments(self.group[::-1]).accumulate(least, np.minimum)[::-1].copy()

    def crossed(self, crossing: Crossing) -> tuple[Array, Array, Array]:
        """Return a mask of the levels that are reached, and the steps that reach them.

        Third come the buckets within which an answer may lie, until they are opened.
        """
        found = ~np.isnan(crossing.levels + crossing.margin)
        group, segments = np.nonzero(found)[0], self._segments
        own = np.searchsorted(segments.group, group)
        searches = [group, segments.starts[own], segments.ends[own]]
        searches += [crossing.levels[found], crossing.t[found], crossing.margin[found]]
        envelope = self._least_ahead if crossing.for_good else self._most_so_far
        walk = partial(self._walk, crossing, envelope)
        walks = in_slices(
            lambda s: walk(*(a[s] for a in searches)), len(group), _SEARCHES
        )
        place, buckets = (np.concatenate(each) for each in zip(*walks, strict=True))
        found[found] = reached = place <= searches[2]
        return found, place[reached], buckets

    def _walk(
        self, crossing: Crossing, envelope: Array, *searches: Array
    ) -> tuple[Array, Array]:
        """Go up to the first step that ends at the level, or down to the last under it."""
        group, first, last, level, t, margin = searches
        if for_good := crossing.for_good:
            start = search(envelope, first, last, level + margin, "right")
            direction, end, place = -1, first, first.copy()
        else:
            start = search(envelope, first, last, level - margin)
            direction, end, place = 1, last, last + 1
        going, buckets, width = np.arange(len(group)), [start[:0]], 2
        while len(going):
            # Steps are (width, searches). Past the group's end a walk marks time.
            taken = np.arange(width)[:, None]
            left = direction * (end[going] - start)
            steps = start + direction * np.minimum(taken, left)
            asked = group[going], t[going], level[going]
            ends = crossing.curve(self.through.take(steps, axis=1), *asked[:2])
            stops = ends < asked[2] if for_good else ends >= asked[2]
            stopped, at = stops.any(axis=0), stops.argmax(axis=0)
            place[going[stopped]] = (start + direction * at + for_good)[stopped]
            if not self._all_single:
                passed = ~stopped | (taken <= at - for_good)
                passed &= (taken <= left) & ~self.single[steps]
                own = (a[np.nonzero(passed)[1]] for a in asked)
                buckets.append(self._may_cross(crossing, steps[passed], *own))
            more = ~stopped & (left >= width)
            going, start = going[more], start[more] + direction * width
            width = min(2 * width, _STEPS // max(len(going), 1))
        return place, np.concatenate(buckets)

    def _may_cross(
        self, crossing: Crossing, steps: Array, group: Array, t: Array, level: Array
    ) -> Array:
        """Return the buckets within which the curve may reach its level, or dip under it."""
        corner = self.corner(greatest=not crossing.for_good, steps=steps)
        bound = crossing.curve(corner, group, t)
        return steps[bound < level if crossing.for_good else bound >= level]

    def holds_a_level(self, levels: Array, low: Array, high: Array) -> Array:
        """Say for each step if one of its group's levels is above `low` and at most `high`."""
        ascending = np.sort(np.nan_to_num(levels, nan=np.inf)).ravel()
        stop = (self.group + 1) * levels.shape[1]
        ahead = search(ascending, stop - levels.shape[1], stop, low, "right")
        return (ahead < stop) & (ascending.take(ahead, mode="clip") <= high)
