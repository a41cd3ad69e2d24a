"""Finding the step in which a column was recorded, in one pass and bounded memory.

Rounded values lie on a lattice: every gap between them is a whole number of steps.
A group's lowest distinct values show it, and they depend on neither order nor batching.
"""

from __future__ import annotations

import numpy as np

from polars_npq._arrays.running import Segments
from polars_npq._arrays.segments import add_at, groups_of, segment_starts
from polars_npq._arrays.sorting import sort_rows
from polars_npq._base.types import Array
from polars_npq._rows.rows import Batch, Fold

# Where rounding is coarse enough to matter, two of so many values are one step apart.
_KEPT = 64
# Without ties, fewer distinct values could lie on a lattice by chance.
_LEAST_DISTINCT = 6
# A gap may miss a whole number of steps by this share, as Float32 values do.
_SLACK = 1e-3
# A gap this far below both the widest and the values is a tie that arithmetic has blurred.
_BLUR = 1e-10
# Values converted to other units and rounded again have gaps such as 0.02 and 0.03. They
# count as steps if so many are below this multiple of the least, as chance hardly gives.
_NEAR, _LEAST_NEAR = 1.6, 16


class Lattice:
    """Each group's lowest distinct finite values, and the step that they show."""

    def __init__(self, n_groups: int) -> None:
        self._n = np.zeros(n_groups, dtype=np.int64)
        # A value from here up is not among its group's lowest.
        self._ceiling = np.full(n_groups, np.inf)
        self._pieces = [(np.zeros(0), np.zeros(0, dtype=np.intp))]

    def add(self, values: Array, group: Array) -> None:
        alone = len(self._n) == 1
        ceiling = self._ceiling if alone else self._ceiling.take(group)
        low = np.flatnonzero((values < ceiling) & (values > -np.inf))
        group = group[low]
        add_at(self._n, group)
        self._pieces.append((values[low].astype(np.float64), group))
        # Sorting when the new pieces outweigh the first keeps the work linear.
        first, *new = (len(piece) for piece, _ in self._pieces)
        if sum(new) > 4 * first:
            self._lowest()

    def merge(self, other: Lattice) -> Lattice:
        self._n += other._n
        self._pieces += other._pieces
        self._lowest()
        return self

    def steps(self) -> Array:
        """Return each group's step, or 0 where its values are not rounded.

        A group with too few values to tell gets the step of all groups together.
        """
        values, group = self._lowest()
        steps = _steps(values, group, self._n)
        unknown = np.isnan(steps)
        if unknown.any() and len(steps) > 1:
            together = Lattice(1)
            together.add(values, np.zeros_like(group))
            steps[unknown] = together.steps()
        return np.nan_to_num(steps)

    def _lowest(self) -> tuple[Array, Array]:
        if len(self._pieces) > 1:
            values, group = map(np.concatenate, zip(*self._pieces, strict=True))
            _, values, offsets = sort_rows(values, group, len(self._n))
            group = groups_of(offsets)
            distinct = segment_starts(group, values)
            values, group = values[distinct], group[distinct]
            place = Segments(group).position()
            last = place == _KEPT - 1
            self._ceiling[group[last]] = values[last]
            self._pieces = [(values[place < _KEPT], group[place < _KEPT])]
        return self._pieces[0]


def _steps(values: Array, group: Array, n: Array) -> Array:
    """Return the step that each group's gaps show: 0 if none, and NaN if unsure."""
    steps = np.full(len(n), np.nan)
    inner = group[1:] == group[:-1]
    gap, segments = np.diff(values)[inner], Segments(group[1:][inner])
    if not len(gap):
        return steps
    # The quartiles give the size of the values, which no outlier may set.
    size, quarter = abs(values[1:][inner]), segments.sizes // 4
    size = np.maximum(size[segments.starts + quarter], size[segments.ends - quarter])
    widest = np.maximum.reduceat(gap, segments.starts)
    real = gap > _BLUR * segments.to_rows(np.minimum(size, widest))
    least = np.minimum.reduceat(np.where(real, gap, np.inf), segments.starts)
    count = gap / segments.to_rows(least)
    off = real & (abs(count - np.rint(count)) > _SLACK * count)
    distinct = segments.total(real) + 1
    # Many rows on a few values tell as much.
    sure = (distinct >= _LEAST_DISTINCT) | (n[segments.group] >= 2 * _LEAST_DISTINCT)
    near = real & (count < _NEAR)
    # Rounding again leaves two sizes of gap; a noisy trend has many.
    other = segments.to_rows(np.maximum.reduceat(count * near, segments.starts))
    near &= (count - 1 < _SLACK) | (other - count < _SLACK)
    n_near = segments.total(near)
    uneven = segments.total(gap * near) / np.where(
        n_near >= _LEAST_NEAR, n_near, np.inf
    )
    found = np.where(segments.total(off) > 0, uneven, least)
    steps[segments.group] = np.where(sure, found, np.nan)
    return steps


def lattice(n_groups: int, name: str) -> Fold[Lattice]:
    """Return the fold that watches a column. It may go `beside` another, to share a pass."""

    def add(summary: Lattice, batch: Batch) -> None:
        summary.add(batch[name], batch.group)

    return Fold(lambda: Lattice(n_groups), add, Lattice.merge)
