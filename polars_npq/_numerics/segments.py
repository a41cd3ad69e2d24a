"""Arithmetic on many groups at once.

Groups are given as a code per row or, when their rows lie together, as offsets: group
g has the rows from `offsets[g]` up to `offsets[g + 1]`.
"""

from __future__ import annotations

from itertools import pairwise
from typing import Literal

import numpy as np

from polars_npq._threads import parallel_map
from polars_npq._types import Array

# Rows sorted at one go: they stay in cache, and their groups fit a 16-bit radix sort.
CHUNK_ROWS = 1 << 14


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


def order_by_group(group: Array, n_groups: int) -> Array | None:
    """Return the stable order that brings groups together; None if they are so."""
    if n_groups == 1 or not (group[1:] < group[:-1]).any():
        return None
    # Sorting the codes with their positions packed in is several times faster than
    # a stable argsort.
    shift = len(group).bit_length()
    packed = group.astype(np.int64) << shift
    packed |= np.arange(len(group))
    packed.sort()
    packed &= (1 << shift) - 1
    return packed


def chunks_of(offsets: Array, rows: int = CHUNK_ROWS) -> list[tuple[int, int]]:
    """Return ranges of whole groups of about `rows` rows; larger groups stand alone."""
    cuts = np.searchsorted(offsets, np.arange(rows, offsets[-1], rows))
    large = np.flatnonzero(np.diff(offsets) >= rows)
    bounds = np.unique(np.concatenate([[0, len(offsets) - 1], cuts, large, large + 1]))
    return list(pairwise(bounds.tolist()))


def order_in_chunk(values: Array, counts: Array) -> Array:
    """Return the order that sorts each group of one chunk. Ties fall in any order."""
    order = np.argsort(values)
    counts = counts[counts > 0]
    if len(counts) <= 1:
        return order
    group = np.repeat(np.arange(len(counts), dtype=np.uint16), counts)
    return order.take(np.argsort(group.take(order), kind="stable"))


def sort_order(values: Array, group: Array, n_groups: int) -> tuple[Array, Array]:
    """Return the order that sorts rows by group and then value, and the offsets."""
    counts = np.zeros(n_groups, dtype=np.intp)
    add_at(counts, group)
    offsets = offsets_of(counts)
    grouped = order_by_group(group, n_groups)
    order = np.empty(len(values), dtype=np.intp)

    def sort(chunk: tuple[int, int]) -> None:
        span = slice(offsets[chunk[0]], offsets[chunk[1]])
        sizes = counts[chunk[0] : chunk[1]]
        if grouped is None:
            order[span] = order_in_chunk(values[span], sizes) + span.start
        else:
            rows = grouped[span]
            order[span] = rows.take(order_in_chunk(values.take(rows), sizes))

    parallel_map(sort, chunks_of(offsets))
    return order, offsets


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
