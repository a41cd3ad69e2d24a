"""A source written to disk by ranges of keys, and a column put back in row order."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
import polars as pl

from polars_npq._arrays.segments import offsets_of
from polars_npq._base.types import Array
from polars_npq._engine.streaming.frame_store import (
    Fetch,
    Packed,
    packed,
    stored,
    unpacked,
)
from polars_npq._engine.streaming.ranges import KeyRanges
from polars_npq._engine.streaming.sources import StoredSource, frame_bytes, rebatched
from polars_npq._rows.temp_store import TempStore

# So many frames of joined pieces would fill a buffer.
_FRAMES_PER_BUFFER = 4


@dataclass(frozen=True)
class _Buffer:
    """Some consecutive rows of the source, stored as one piece for each range."""

    # For each range, its piece's number of rows and its place in the store.
    lengths: Array
    places: Array
    # The dtypes of the columns that are stored as bare arrays. The others are pickled.
    array_dtypes: dict[str, np.dtype[np.generic]]


class Spill:
    """Each buffer of rows is cut into one piece for each range.

    The pieces grow in number as the square of the rows, so each is kept cheap: it is
    written at one go, takes two integers here, and is joined to others when it is read.
    A pass reads only the columns that it asks for.
    """

    def __init__(
        self,
        ranges: KeyRanges,
        columns: Sequence[str],
        buffer_bytes: int,
        size_of: Callable[[pl.DataFrame], int] = frame_bytes,
    ) -> None:
        self._ranges = ranges
        self._columns = columns
        self._buffer_bytes = buffer_bytes
        self._size_of = size_of
        self._store = TempStore()
        self._schema = pl.Schema()
        self._row_bytes = 1
        self._buffers: list[_Buffer] = []
        # Each buffer as it came, with the place of the order that sorts it by range.
        self._whole: list[tuple[Fetch, int]] = []

    def write(self, frames: Iterable[pl.DataFrame], *, keep_whole: bool) -> None:
        """Store the rows by range, in order; `keep_whole` allows `interleave`."""
        for frame in rebatched(frames, self._buffer_bytes, self._size_of):
            if frame.is_empty():
                continue
            range_of_row = self._ranges.of(frame)
            order = np.argsort(range_of_row, kind="stable")
            lengths = np.bincount(range_of_row, minlength=len(self._ranges))
            self._write_pieces(frame.select(self._columns).rechunk()[order], lengths)
            if keep_whole:
                self._whole.append((stored(self._store, frame), self._store.put(order)))

    def _write_pieces(self, by_range: pl.DataFrame, lengths: Array) -> None:
        """Store a buffer whose rows are sorted by their ranges."""
        self._schema = by_range.schema
        row_bytes = self._size_of(by_range) // by_range.height
        self._row_bytes = max(self._row_bytes, row_bytes)
        columns = {column.name: packed(column) for column in by_range}
        places = np.zeros(len(lengths), dtype=np.int64)
        for index, (start, end) in enumerate(pairwise(offsets_of(lengths).tolist())):
            if start < end:
                piece = [_as_bytes(column[start:end]) for column in columns.values()]
                places[index] = self._store.put_blocks(piece)
        array_dtypes = {
            name: column.dtype
            for name, column in columns.items()
            if isinstance(column, np.ndarray)
        }
        self._buffers.append(_Buffer(lengths, places, array_dtypes))

    @property
    def _lengths(self) -> Array:
        """Return the pieces' lengths, with a row for each buffer and a column a range."""
        return np.array([buffer.lengths for buffer in self._buffers])

    @property
    def n_rows(self) -> int:
        return int(self._lengths.sum())

    def sources(self) -> list[StoredSource]:
        """Return a source for each range that has rows, in key order."""
        frame_rows = self._buffer_bytes // (_FRAMES_PER_BUFFER * self._row_bytes)
        sources = []
        for index, lengths in enumerate(self._lengths.T):
            buffers = np.flatnonzero(lengths)
            if not len(buffers):
                continue
            # Pieces that start within the same `frame_rows` rows make one frame.
            frame_of_piece = offsets_of(lengths[buffers])[:-1] // max(frame_rows, 1)
            by_frame = np.split(buffers, np.flatnonzero(np.diff(frame_of_piece)) + 1)
            fetchers = [partial(self._joined, index, some) for some in by_frame]
            sources.append(StoredSource(fetchers, int(lengths.sum())))
        return sources

    def _joined(
        self, range_index: int, buffers: Array, names: Sequence[str] | None
    ) -> pl.DataFrame:
        """Return one range's pieces of some buffers, end to end."""
        pieces: dict[str, list[Packed]] = {name: [] for name in names or self._columns}
        positions = list(map(self._columns.index, pieces))
        for buffer_index in buffers.tolist():
            buffer = self._buffers[buffer_index]
            blocks = self._store.get_blocks(int(buffer.places[range_index]), positions)
            for name, block in zip(pieces, blocks, strict=True):
                pieces[name].append(_from_bytes(block, buffer.array_dtypes.get(name)))
        return pl.DataFrame(
            {name: unpacked(pieces[name], self._schema[name]) for name in pieces}
        )

    def interleave(
        self, results: Iterable[Iterator[pl.DataFrame]], name: str
    ) -> Iterator[pl.DataFrame]:
        """Yield the whole frames, with the column `name` of each range's results."""
        lengths = self._lengths
        # First store each range's column, cut into pieces as its rows were.
        places = np.zeros_like(lengths)
        with_rows = np.flatnonzero(lengths.any(axis=0))
        for index, frames in zip(with_rows, results, strict=True):
            buffers = np.flatnonzero(lengths[:, index]).tolist()
            columns = (frame[name] for frame in frames)
            pieces = _recut(columns, lengths[buffers, index].tolist())
            for buffer, piece in zip(buffers, pieces, strict=True):
                dtype = piece.dtype
                places[buffer, index] = self._store.put(packed(piece))
        # Then join each buffer's pieces, and undo its sort by range.
        for buffer, (fetch, order_place) in enumerate(self._whole):
            piece_places = places[buffer, lengths[buffer] > 0].tolist()
            by_range = unpacked(list(map(self._store.get, piece_places)), dtype)
            order = self._store.get(order_place)
            position = np.empty_like(order)
            position[order] = np.arange(len(order))
            yield fetch(None).hstack([by_range.alias(name)[position]])


def _as_bytes(column: Packed) -> memoryview:
    if isinstance(column, np.ndarray):
        return column.data.cast("B")
    return memoryview(pickle.dumps(column))


def _from_bytes(block: memoryview, dtype: np.dtype[np.generic] | None) -> Packed:
    if dtype is not None:
        return np.frombuffer(block, dtype)
    column: pl.Series = pickle.loads(block)
    return column


def _recut(columns: Iterator[pl.Series], lengths: Sequence[int]) -> Iterator[pl.Series]:
    """Yield the same values in pieces of the given lengths."""
    rest = next(columns)
    for length in lengths:
        while len(rest) < length:
            rest = pl.concat([rest, next(columns)])
        yield rest.slice(0, length)
        rest = rest.slice(length)
    # The source's last steps are its checks and warnings.
    for _ in columns:
        pass
