"""Grids: quick maps from values to buckets that keep the order within each group.

A grid only decides how soon selection ends. No result depends on it.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from polars_npq._arrays.sorting import order_keys, sort_rows
from polars_npq._base.types import Array
from polars_npq._rows.rows import Batch

# A value with this share of a sample gets a bucket of its own, which needs no opening.
_ATOM_SHARE = 0.05
# Each costs two comparisons per row.
_MOST_ATOMS = 3
# With fewer sampled rows than this, a group borrows the range of all groups.
_LEAST_SAMPLE = 5
# Groups share one range, which saves two lookups per row, if the typical group's own
# range is at least this much of it.
_ALIKE = 0.6
# Up to this width a grid reaches only so far beyond the deciles, relative to their gap.
# A normal sample then has about as many rows in each end bucket as in the middle one.
_COARSE = 512
_COARSE_MARGIN = 0.35
# A grid of round numbers must reach this share of a sample, all below this size.
_ROUND_SHARE, _EXACT = 0.95, 2.0**50


@dataclass(frozen=True)
class SampledGrid:
    """Equal steps over the bulk of a sample. Outliers fall in the end buckets."""

    n_groups: int
    width: int
    low: Array
    scale: Array
    # Step through the bits of positive floats, which go like their logarithms.
    logarithmic: bool
    atoms: Array

    @classmethod
    def fit(cls, values: Array, group: Array, n_groups: int, width: int) -> SampledGrid:
        distinct, counts = np.unique(values, return_counts=True)
        heaviest = np.argsort(counts)[::-1][: min(_MOST_ATOMS, width // 4)]
        heavy = counts[heaviest] >= max(_ATOM_SHARE * len(values), 2)
        atoms = np.sort(distinct[heaviest[heavy]])
        rest = ~np.isin(values, atoms)
        values, group = values[rest], group[rest]
        logarithmic = values.dtype.kind == "f" and bool((values > 0).all())
        places = (values.view(np.int64) if logarithmic else values).astype(np.float64)

        low, high = _bulk(places, group, n_groups)
        # A coarse grid spares few buckets for the tails, if its range is well known.
        beyond = 1 if len(low) > 1 or width > _COARSE else _COARSE_MARGIN
        margin = (high - low) * beyond
        scale = (width - 2 * len(atoms)) / (high - low + 2 * margin)
        start = np.maximum(low - margin, 1.0) if logarithmic else low - margin
        usable = np.isfinite(start) & np.isfinite(scale) & (scale > 0)
        start, scale = np.where(usable, start, 1.0), np.where(usable, scale, 1.0)
        return cls(n_groups, width, start, scale, logarithmic, atoms)

    def bucket(self, batch: Batch, values: Array) -> Array:
        """Return each row's bucket, counted through all groups."""
        bits = values.view(np.int64) if self.logarithmic else values
        place = bits - batch.of(self.low)
        place *= batch.of(self.scale)
        place.clip(0, self.width - 2 * len(self.atoms) - 1, out=place)
        bucket = place.astype(np.intp)
        if len(self.atoms):
            passed = np.zeros(len(values), dtype=np.uint8)
            for atom in self.atoms:
                passed += (values >= atom).view(np.uint8)
                passed += (values > atom).view(np.uint8)
            bucket += passed
        if self.n_groups > 1:
            bucket += batch.group * self.width
        return bucket

    def sole_values(self, buckets: Array) -> tuple[Array, Array]:
        """Return a mask of the buckets that can hold just one value, and that value."""
        sole = np.zeros(len(buckets), dtype=bool)
        values = np.zeros(len(buckets), dtype=self.atoms.dtype)
        owners = Batch({}, buckets // self.width)
        for atom in self.atoms:
            here = self.bucket(owners, np.full(len(buckets), atom)) == buckets
            sole |= here
            values[here] = atom
        return sole, values


def _bulk(places: Array, group: Array, n_groups: int) -> tuple[Array, Array]:
    """Return each group's first and last decile, or one pair for all groups."""
    if not len(places):
        return np.zeros(1), np.zeros(1)
    pooled = np.quantile(places, [0.1, 0.9], method="nearest")
    _, ordered, offsets = sort_rows(places, group, n_groups)
    counts = np.diff(offsets)
    trim = counts // 10
    low = ordered.take(offsets[:-1] + np.maximum(trim, 1), mode="clip")
    high = ordered.take(offsets[1:] - 1 - np.maximum(trim, 1), mode="clip")
    own = (counts >= _LEAST_SAMPLE) & (high > low)
    if not own.any() or np.median((high - low)[own]) >= _ALIKE * (
        pooled[1] - pooled[0]
    ):
        return pooled[:1], pooled[1:]
    return np.where(own, low, pooled[0]), np.where(own, high, pooled[1])


@dataclass(frozen=True)
class RoundGrid:
    """A bucket for each multiple of a whole step, and one for each gap beside them.

    Where values are heaped on the multiples, the histogram is the whole answer.
    """

    width: int
    step: int
    # The least multiple that has a bucket, in steps.
    first: int
    dtype: np.dtype[np.generic]

    @classmethod
    def fit(cls, sample: Array, most_width: int) -> RoundGrid | None:
        """Return the grid of a sample of whole numbers, if nearly all fit the width."""
        floats = sample.astype(np.float64)
        if (
            not len(sample)
            or not ((abs(floats) < _EXACT) & (floats == np.rint(floats))).all()
        ):
            return None
        whole = sample.astype(np.int64)
        step = max(int(np.gcd.reduce(whole)), 1)
        steps = np.sort(whole // step)
        # For each sampled value: where a grid that starts there would have to stop.
        stop = steps.searchsorted(steps + (most_width - 1) // 2)
        start = int((stop - np.arange(len(steps))).argmax())
        if stop[start] - start < _ROUND_SHARE * len(steps):
            return None
        first, last = int(steps[start]), int(steps[stop[start] - 1])
        return cls(2 * (last - first) + 3, step, first, sample.dtype)

    def bucket(self, batch: Batch, values: Array) -> Array:
        """Return each row's bucket, counted through all groups."""
        # A rounded quotient is whole only for a multiple, unless it underflows to zero.
        try:
            with np.errstate(under="raise"):
                place = values / self.step
        except FloatingPointError:
            place = np.where(abs(values) < 1, np.sign(values) / 2, values / self.step)
        place.clip(self.first - 0.5, self.first + self.width // 2 - 0.5, out=place)
        twice = np.floor(place)
        twice += np.ceil(place, out=place)
        twice += 1 - 2 * self.first
        bucket = twice.astype(np.intp)
        bucket += batch.group * self.width
        return bucket

    def sole_values(self, buckets: Array) -> tuple[Array, Array]:
        """Return a mask of the buckets that can hold just one value, and that value."""
        multiple, sole = np.divmod(buckets % self.width, 2)
        return sole == 1, ((self.first + multiple) * self.step).astype(self.dtype)


@dataclass(frozen=True)
class RangeGrid:
    """Equal steps of the order keys over each group's whole range.

    The least and greatest value never share a bucket, so narrowing always ends.
    """

    width: int
    ranges: Array
    low: Array
    shift: Array

    @classmethod
    def fit(cls, ranges: Array, width: int) -> RangeGrid:
        low, high = order_keys(ranges).view(np.uint64)
        bits = np.frexp((high - low).astype(np.float64))[1]
        shift = np.clip(bits - (width.bit_length() - 1), 0, 63).astype(np.uint64)
        return cls(width, ranges, low, shift)

    def bucket(self, batch: Batch, values: Array) -> Array:
        """Return each row's bucket, counted through all groups."""
        place = order_keys(values).view(np.uint64) - batch.of(self.low)
        place >>= batch.of(self.shift)
        np.minimum(place, np.uint64(self.width - 1), out=place)
        return place.astype(np.intp) + batch.group * self.width

    def sole_values(self, buckets: Array) -> tuple[Array, Array]:
        """Return a mask of the buckets that can hold just one value, and that value."""
        low, high = self.ranges[:, buckets // self.width]
        return low == high, low


Grid: TypeAlias = SampledGrid | RoundGrid | RangeGrid
