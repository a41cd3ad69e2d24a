"""Sorting rows by group and value.

Sorting integers is several times faster than finding an order. So each row's group,
the leading bits of its value and its position are packed into one integer. The few
rows whose leading bits agree while their values do not are put right afterwards.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from polars_npq._arrays.segments import chunks_of, is_ascending, segment_starts
from polars_npq._base.threads import in_slices, parallel_map, thread_count
from polars_npq._base.types import Array

_SIGN = np.int64(-(1 << 63))
# A thread's piece of a sort has at least this many rows.
_PIECE_ROWS = 1 << 17


class Sorted(NamedTuple):
    order: Array
    values: Array
    offsets: Array


def sort_in_threads(values: Array) -> None:
    """Sort in place: halve the values at their median until each thread has a piece."""
    pieces = [values]
    while len(pieces) < min(thread_count(), len(values) // _PIECE_ROWS):
        parallel_map(lambda piece: piece.partition(len(piece) // 2), pieces)
        pieces = [
            half for piece in pieces for half in np.split(piece, [len(piece) // 2])
        ]
    parallel_map(np.ndarray.sort, pieces)


def order_keys(values: Array) -> Array:
    """Return int64 keys that sort as the values do. Both zeros get one key."""
    if values.dtype.kind != "f":
        return values
    bits = (values + 0.0).view(np.int64)
    bits ^= (bits >> 63) & ~_SIGN
    return bits


def order_by_group(group: Array, n_groups: int) -> Array | None:
    """Return the stable order that brings groups together; None if they are so."""
    if _together(group, n_groups):
        return None
    shift = len(group).bit_length()
    packed = group.astype(np.int64) << shift
    packed |= np.arange(len(group))
    sort_in_threads(packed)
    packed &= (1 << shift) - 1
    return packed


def sort_rows(values: Array, group: Array, n_groups: int) -> Sorted:
    """Sort float64 or int64 values within their groups. Ties keep their row order."""
    n = len(values)
    if not n:
        return Sorted(np.zeros(0, np.intp), values, np.zeros(n_groups + 1, np.intp))
    row_bits, group_shift = n.bit_length(), 63 - (n_groups - 1).bit_length()
    low, high = order_keys(np.array([values.min(), values.max()])).tolist()
    dropped = np.uint64(max((high - low).bit_length() - (group_shift - row_bits), 0))
    packed = np.empty(n, dtype=np.int64)

    def pack(span: slice) -> None:
        bits = (order_keys(values[span]) - low).view(np.uint64)
        bits >>= dropped
        bits <<= np.uint64(row_bits)
        piece = np.bitwise_or(bits.view(np.int64), np.arange(span.start, span.stop))
        np.bitwise_or(piece, group[span] << group_shift, out=packed[span])

    in_slices(pack, n)
    if n_groups > 1 and _together(group, n_groups):
        offsets = np.searchsorted(group, np.arange(n_groups + 1))
        chunks = [packed[offsets[a] : offsets[b]] for a, b in chunks_of(offsets)]
        parallel_map(np.ndarray.sort, chunks)
    else:
        sort_in_threads(packed)
        offsets = np.append(
            np.searchsorted(packed, np.arange(n_groups) << group_shift), n
        )
    order, ordered = np.empty(n, dtype=np.intp), np.empty_like(values)

    def unpack(span: slice) -> None:
        np.bitwise_and(packed[span], (1 << row_bits) - 1, out=order[span])
        values.take(order[span], out=ordered[span], mode="wrap")
        packed[span] >>= row_bits

    in_slices(unpack, n)
    if dropped:
        _mend(packed, order, ordered)
    return Sorted(order, ordered, offsets)


def _mend(prefix: Array, order: Array, ordered: Array) -> None:
    """Sort the segments of one prefix in which the values fall, in place."""

    def falls_in(span: slice) -> Array:
        after = slice(span.start + 1, span.stop + 1)
        falling = (ordered[after] < ordered[span]) & (prefix[after] == prefix[span])
        return span.start + np.flatnonzero(falling)

    falls = np.concatenate(in_slices(falls_in, len(order) - 1))
    if not len(falls):
        return
    segments = prefix[falls]
    segments = segments[segment_starts(segments)]
    start = np.searchsorted(prefix, segments)
    size = np.searchsorted(prefix, segments, side="right") - start
    segment = np.repeat(np.arange(len(segments)), size)
    rows = np.arange(len(segment)) + (start - (np.cumsum(size) - size))[segment]
    # Measured from the segment's least value, the bits that were dropped lead.
    keys = order_keys(ordered[rows])
    keys -= np.minimum.reduceat(keys, np.cumsum(size) - size)[segment]
    again = rows[sort_rows(keys, segment, len(segments)).order]
    order[rows], ordered[rows] = order[again], ordered[again]


def _together(group: Array, n_groups: int) -> bool:
    return n_groups == 1 or (is_ascending(group[:64]) and is_ascending(group))
