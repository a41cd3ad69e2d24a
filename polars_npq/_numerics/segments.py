"""Arithmetic on many groups at once.

Groups are given as a code per row or, when their rows lie together, as offsets: group
g has the rows from `offsets[g]` up to `offsets[g + 1]`.
"""

from __future__ import annotations

from itertools import pairwise
from typing import Literal

import numpy as np

from polars_npq._threads import BATCH_ROWS
from polars_npq._types import Array


def offsets_of(counts: Array) -> Array:
    offsets = np.zeros(len(counts) + 1, dtype=np.intp)
    np.cumsum(counts, out=offsets[1:])
    return offsets


def groups_of(offsets: Array) -> Array:
    return np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))


def add_at(totals: Array, group: Array, values: Array | None = None) -> None:
    """Add each value to its group's total, in place; without values, count rows."""
    if len(totals) == 1:
        totals[0] += len(group) if values is None else values.sum()
    elif values is None:
        np.add.at(totals, group, totals.dtype.type(1))
    else:
        # Mixed dtypes would leave numpy's fast path.
        np.add.at(totals, group, values.astype(totals.dtype, copy=False))


def empty_ranges(n_groups: int, dtype: np.dtype[np.generic]) -> Array:
    """Return a (2, groups) array of least and greatest values, for `widen`."""
    limits = np.iinfo(np.int64)
    ends = (np.inf, -np.inf) if dtype.kind == "f" else (limits.max, limits.min)
    return np.repeat(np.array(ends, dtype=dtype)[:, None], n_groups, axis=1)


def widen(ranges: Array, group: Array, values: Array) -> None:
    """Stretch each group's range over its values, in place."""
    if ranges.shape[1] == 1 and len(values):
        group, values = group[:1].repeat(2), np.array([values.min(), values.max()])
    np.minimum.at(ranges[0], group, values)
    np.maximum.at(ranges[1], group, values)


def merge_ranges(first: Array, second: Array) -> Array:
    return np.stack([np.minimum(first[0], second[0]), np.maximum(first[1], second[1])])


def run_starts(*columns: Array) -> Array:
    """Return a mask of the rows that differ from the row before in any column."""
    starts = np.zeros(len(columns[0]), dtype=bool)
    starts[:1] = True
    for column in columns:
        starts[1:] |= column[1:] != column[:-1]
    return starts


def search(
    values: Array,
    start: Array,
    stop: Array,
    targets: Array,
    side: Literal["left", "right"] = "left",
) -> Array:
    """Do `np.searchsorted` for each target in its own `values[start:stop]`.

    The positions count from the beginning of `values`.
    """
    position = start.astype(np.intp)
    if not len(position) or not len(values):
        return position
    passes = np.less if side == "left" else np.less_equal
    for bit in reversed(range(int((stop - start).max()).bit_length())):
        probe = position + ((1 << bit) - 1)
        step = passes(values.take(probe, mode="clip"), targets) & (probe < stop)
        position += step.astype(np.intp) << bit
    return position


def chunks_of(offsets: Array, rows: int = BATCH_ROWS) -> list[tuple[int, int]]:
    """Return ranges of whole groups of about `rows` rows; larger groups stand alone."""
    cuts = np.searchsorted(offsets, np.arange(rows, offsets[-1], rows))
    large = np.flatnonzero(np.diff(offsets) >= rows)
    bounds = np.unique(np.concatenate([[0, len(offsets) - 1], cuts, large, large + 1]))
    return list(pairwise(bounds.tolist()))


def sum_by(values: Array, group: Array, n_groups: int) -> Array:
    """Return the sums along the first axis, for ascending group codes."""
    totals = np.zeros((n_groups, *values.shape[1:]), dtype=np.result_type(values, 0))
    if len(group):
        starts = np.flatnonzero(run_starts(group))
        totals[group[starts]] = np.add.reduceat(values, starts, dtype=totals.dtype)
    return totals


def just_below(values: Array) -> Array:
    """Return the next value down that the dtype has; the least stays as it is."""
    if values.dtype.kind == "f":
        return np.nextafter(values, -np.inf)
    return np.minimum(values, values - 1)


def just_above(values: Array) -> Array:
    """Return the next value up that the dtype has; the greatest stays as it is."""
    if values.dtype.kind == "f":
        return np.nextafter(values, np.inf)
    return np.maximum(values, values + 1)


def add_products_at(totals: Array, group: Array, a: Array, b: Array | None) -> None:
    """Add `a * b`, or just `a`, to each group's total, in place."""
    if b is not None and len(totals) == 1:
        # Unlike a dot product, this starts no threads of its own.
        totals[0] += np.einsum("i,i->", a, b)
    else:
        add_at(totals, group, a if b is None else a * b)
