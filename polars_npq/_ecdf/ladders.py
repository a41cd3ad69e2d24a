"""Ladders: each group's values in order, with the cumulative mass at each step.

The steps are rows where sorting is cheap, and buckets elsewhere. A bucket is opened
only when a wanted mass falls in it, and its rows then make a ladder of their own.
Batches here have the columns `value` and, with weights, `weight`. A `Weighing` turns
the weights into masses; it is None without weights.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple, Protocol

import numpy as np

from polars_npq._arrays import segments
from polars_npq._arrays.sorting import sort_rows
from polars_npq._base.errors import OverBudgetError
from polars_npq._base.threads import in_slices, parallel_map
from polars_npq._base.types import Array
from polars_npq._ecdf.grids import Grid, RangeGrid, RoundGrid, SampledGrid
from polars_npq._ecdf.mass import Weighing, amount, running_mass
from polars_npq._rows.rows import WORKING_COPIES, Batch, Fold, Rows

# Up to this many rows in all, or in the mean group, sorting beats narrowing.
SORT_ROWS = 1 << 14
SORT_GROUP_ROWS = 256
# Finer buckets leave fewer rows to sort, but their sums should stay near the cache.
_MOST_WIDTH = 1 << 15
_CACHED_BUCKETS = 1 << 18
# Round numbers may have more, since that saves the passes that gather rows.
_MOST_ROUND_BUCKETS = 1 << 19
_LEAST_WIDTH = 4
_USEFUL_WIDTH = 128
# A bucket's sums in every thread, and what is kept of them.
_BUCKET_BYTES = 256
_ROW_BYTES = 24
# Confidence limits lie near their estimates. So where a pass is costly, the rows within
# this many standard errors of a share, and at least this share, are kept for next time.
_NEAR_ERRORS = 6
_LEAST_NEAR = 0.005
# Keeping more of the rows than this would cost as much as the pass that it may save.
_MOST_NEAR = 0.25


class Located(NamedTuple):
    """Values, with the mass below each and the mass up to and with each."""

    value: Array
    below: Array
    through: Array


class Ladder(Protocol):
    total: Array

    def locate(self, group: Array, target: Array) -> Located:
        """Find the least values whose cumulative mass reaches the targets.

        A target beyond the total finds the greatest. The groups must have rows.
        """
        ...


def _step_reaching(
    cumulative: Array, offsets: Array, group: Array, target: Array
) -> Array:
    return segments.search(cumulative, offsets[group], offsets[group + 1] - 1, target)


def _mass_before(cumulative: Array, position: Array, start: Array) -> Array:
    if not len(cumulative):
        return np.zeros(len(position))
    return np.where(position > start, cumulative.take(position - 1, mode="clip"), 0.0)


class RowLadder:
    """Rows in memory, sorted outright."""

    def __init__(self, batch: Batch, n_groups: int, weighing: Weighing | None) -> None:
        order, self.values, offsets = sort_rows(batch["value"], batch.group, n_groups)
        self.offsets = offsets
        self._cumulative = None if weighing is None else np.empty(len(order))

        def accumulate(chunk: tuple[int, int]) -> None:
            assert weighing is not None and self._cumulative is not None
            local = offsets[chunk[0] : chunk[1] + 1]
            span = slice(local[0], local[-1])
            weight = batch["weight"].take(order[span])
            scale = weighing.scale[chunk[0] : chunk[1]].repeat(np.diff(local))
            mass = weighing.masses(weight, scale)
            self._cumulative[span] = amount(running_mass(mass, local - local[0]))

        if weighing is not None:
            parallel_map(accumulate, segments.chunks_of(offsets))
        self.total = self._before(offsets[1:], offsets[:-1])

    def _before(self, position: Array, start: Array) -> Array:
        if self._cumulative is None:
            return (position - start).astype(np.float64)
        return _mass_before(self._cumulative, position, start)

    def locate(self, group: Array, target: Array) -> Located:
        pieces = in_slices(
            lambda span: self._locate(group[span], target[span]), len(group)
        )
        return Located(*map(np.concatenate, zip(*pieces, strict=True)))

    def _locate(self, group: Array, target: Array) -> Located:
        start, stop = self.offsets[group], self.offsets[group + 1]
        if self._cumulative is None:
            rank = np.ceil(target).clip(1, stop - start).astype(np.intp)
            return self._at(start + rank - 1, start, stop)
        position = _step_reaching(self._cumulative, self.offsets, group, target)
        return self._at(position, start, stop)

    def distinct(self) -> tuple[Array, Located]:
        """Return every distinct value of every group, in order, and its group."""
        group = segments.groups_of(self.offsets)
        position = np.flatnonzero(segments.segment_starts(group, self.values))
        group = group[position]
        return group, self._at(position, self.offsets[group], self.offsets[group + 1])

    def _at(self, position: Array, start: Array, stop: Array) -> Located:
        values = self.values
        value = values[position]
        first, end = position.copy(), position + 1
        tied = np.flatnonzero(
            (values.take(position - 1, mode="wrap") == value)
            | (values.take(end, mode="wrap") == value)
        )
        run = (values, start[tied], stop[tied], value[tied])
        first[tied] = segments.search(*run, "left")
        end[tied] = segments.search(*run, "right")
        return Located(value, self._before(first, start), self._before(end, start))


class BucketLadder:
    """A histogram of rows that may be anywhere. `n` is each group's size, roughly."""

    def __init__(
        self,
        rows: Rows,
        grid: Grid,
        n: Array,
        dtype: np.dtype[np.generic],
        weighing: Weighing | None,
    ) -> None:
        self._grid, self._n, self._dtype, self._weighing = grid, n, dtype, weighing
        self._rows = rows.regrouped(
            "value", lambda b: grid.bucket(b, b["value"]), rows.n_groups * grid.width
        )
        # The steps whose rows are in memory, and those rows, with the steps as groups.
        self._kept: tuple[Array, Rows] | None = None
        weights = self._rows.renamed(weight=None if weighing is None else "weight")
        layers = weights.fold(_histogram(rows.n_groups, grid.width, weighing))
        sums = layers[0] if len(layers) == 1 else layers[0] + 1j * layers[1]
        self._buckets = np.flatnonzero(sums)
        firsts = np.arange(rows.n_groups + 1) * grid.width
        self._offsets = offsets = np.searchsorted(self._buckets, firsts)
        self._cumulative = amount(running_mass(sums[self._buckets], offsets))
        self.total = _mass_before(self._cumulative, offsets[1:], offsets[:-1])

    def locate(self, group: Array, target: Array) -> Located:
        step = _step_reaching(self._cumulative, self._offsets, group, target)
        below = _mass_before(self._cumulative, step, self._offsets[group])
        through = self._cumulative[step]
        sole, value = self._grid.sole_values(self._buckets[step])
        rest = np.flatnonzero(~sole)
        if len(rest):
            wanted = np.zeros(len(self._buckets), dtype=bool)
            wanted[step[rest]] = True
            inner, base = np.cumsum(wanted)[step[rest]] - 1, below[rest]
            steps = np.flatnonzero(wanted)
            if not self._rows.at_hand and not self._holds(steps):
                self._keep(self._near(step))
            found = self._open(steps).locate(inner, target[rest] - base)
            value[rest] = found.value
            below[rest], through[rest] = base + found.below, base + found.through
        return Located(value, below, through)

    def _extent(self, steps: Array) -> tuple[Array, Array, Array]:
        """Return the groups of some steps, and the mass below and through each."""
        group = self._buckets[steps] // self._grid.width
        below = _mass_before(self._cumulative, steps, self._offsets[group])
        return group, below, self._cumulative[steps]

    def _sizes(self, steps: Array) -> Array:
        """Guess the steps' numbers of rows from their masses."""
        group, below, through = self._extent(steps)
        return (through - below) / self.total[group] * self._n[group]

    def _keep(self, steps: Array) -> None:
        """Read the rows of these ascending steps into memory, if there are any."""
        self._kept = None
        if len(steps):
            with suppress(OverBudgetError):
                rows = only_groups(self._rows, self._buckets[steps])
                self._kept = (steps, rows.in_memory())

    def _holds(self, steps: Array) -> bool:
        return self._kept is not None and bool(np.isin(steps, self._kept[0]).all())

    def _rows_at(self, steps: Array) -> Rows:
        """Return the rows of some ascending steps, with the steps as groups."""
        if self._kept is None:
            return only_groups(self._rows, self._buckets[steps])
        return only_groups(self._kept[1], self._kept[0].searchsorted(steps))

    def _near(self, steps: Array) -> Array:
        """Return these steps and their neighbours; none if too many to keep."""
        group, below, through = self._extent(steps)
        total = self.total[group]
        p = (below + through) / (2 * total)
        error = np.sqrt(p * (1 - p) / self._n[group])
        share = np.fmax(_NEAR_ERRORS * error, _LEAST_NEAR)
        # The sizes are guesses, so some room is left over.
        fitting = 0.8 * self._rows.context.budget / (_ROW_BYTES * WORKING_COPIES)
        room = min(fitting, _MOST_NEAR * self._n.sum())
        for halvings in range(5):
            reach = total * share / 2**halvings
            first, last = (
                _step_reaching(self._cumulative, self._offsets, group, mass)
                for mass in (below - reach, through + reach)
            )
            near = segments.covered(np.minimum(first, steps), np.maximum(last, steps))
            # A heap in a bucket of its own is known without its rows.
            near = near[~self._grid.sole_values(self._buckets[near])[0]]
            if self._sizes(near).sum() <= room:
                return near
        return steps[:0]

    def _open(self, steps: Array) -> Ladder:
        """Return a ladder whose groups are the buckets at these steps."""
        rows, n = self._rows_at(steps), self._sizes(steps)
        group, below, through = self._extent(steps)
        weighing = self._weighing and self._weighing.of_groups(group)
        if rows.fits(n.sum() * _ROW_BYTES * WORKING_COPIES):
            # The sizes are guessed from the weights, so the rows may not fit after all.
            with suppress(OverBudgetError):
                rows = rows.in_memory()
                if sorts_faster(n):
                    return RowLadder(rows.load(), rows.n_groups, weighing)
        dtype = self._dtype
        ranges = rows.fold(value_ranges(rows.n_groups, "value", dtype))
        if (ranges[0] == ranges[1]).all():
            return _TiedLadder(ranges[0], through - below)
        grid = RangeGrid.fit(ranges, grid_width(rows, n))
        return BucketLadder(rows, grid, n, dtype, weighing)


def _histogram(n_groups: int, width: int, weighing: Weighing | None) -> Fold[Array]:
    """Return the fold for the parts of each bucket's mass. Rows have buckets as groups."""
    size = n_groups * width
    if weighing is None or weighing.whole:
        return Fold(
            lambda: np.zeros((1, size)),
            lambda sums, b: segments.add_at(sums[0], b.group, b.get("weight")),
        )
    # One scale for all groups saves a lookup per row.
    scale, shared = weighing.scale, not np.ptp(weighing.scale)

    def add(layers: Array, batch: Batch) -> None:
        own = scale[0] if shared else scale.take(batch.group // width)
        scaled, adder = batch["weight"] * own, segments.Adder(batch.group)
        whole = np.rint(scaled)
        adder.add(layers[0], whole)
        adder.add(layers[1], np.subtract(scaled, whole, out=scaled))

    return Fold(lambda: np.zeros((2, size)), add)


class _TiedLadder:
    """Groups of one repeated value each."""

    def __init__(self, values: Array, total: Array) -> None:
        self._values, self.total = values, total

    def locate(self, group: Array, target: Array) -> Located:
        return Located(self._values[group], np.zeros(len(group)), self.total[group])


def group_picker(n_groups: int, groups: Array) -> Callable[[Batch], Batch]:
    """Return the map to the rows of some ascending groups, numbered afresh."""
    wanted = np.zeros(n_groups, dtype=bool)
    wanted[groups] = True
    number = np.cumsum(wanted, dtype=np.int32)

    def pick(batch: Batch) -> Batch:
        picked = batch.take(wanted.take(batch.group, mode="clip"))
        return Batch(picked.columns, number.take(picked.group).astype(np.intp) - 1)

    return pick


def only_groups(rows: Rows, groups: Array) -> Rows:
    return rows.picked(group_picker(rows.n_groups, groups), len(groups))


def value_ranges(n_groups: int, name: str, dtype: np.dtype[np.generic]) -> Fold[Array]:
    """Return the fold for each group's least and greatest value of a column."""
    return Fold(
        lambda: segments.empty_ranges(n_groups, dtype),
        lambda ranges, batch: segments.widen(ranges, batch.group, batch[name]),
        segments.merge_ranges,
    )


def sorts_faster(n: Array, searches: int = 1) -> bool:
    return bool(n.sum() <= max(SORT_ROWS, searches * SORT_GROUP_ROWS * len(n)))


def first_grid(rows: Rows, n: Array, sample: Batch) -> Grid:
    """Return the grid that suits a sample of the values."""
    (values,) = sample.columns.values()
    width = grid_width(rows, n)
    # Rows at hand are so cheap to gather that a bucket for each value does not pay.
    if not rows.at_hand:
        most = min(
            _MOST_ROUND_BUCKETS, n.sum() // 4, rows.context.budget // _BUCKET_BYTES
        )
        if grid := RoundGrid.fit(values, int(most) // rows.n_groups):
            return grid
    return SampledGrid.fit(values, sample.group, rows.n_groups, width)


def grid_width(rows: Rows, n: Array) -> int:
    """Return how many buckets to give each group, a power of two."""
    rows.reserve(rows.n_groups * _LEAST_WIDTH * _BUCKET_BYTES)
    width = min(
        _MOST_WIDTH,
        int(n.sum()) // (4 * rows.n_groups),
        max(_CACHED_BUCKETS // rows.n_groups, _USEFUL_WIDTH),
        rows.context.budget // (_BUCKET_BYTES * rows.n_groups),
    )
    return 1 << (max(width, _LEAST_WIDTH).bit_length() - 1)
