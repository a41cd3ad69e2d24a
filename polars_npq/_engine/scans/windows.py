"""A scan read a window at a time, so that polars cannot read far ahead.

A *window* is a slice of a scan's rows, which is collected at one go.
"""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, count, pairwise

import polars as pl

from polars_npq._engine.scans.plans import PlainScan

# About the length of the row groups that polars writes.
ROW_GROUP_ROWS = 125_000
# For each window polars opens every file before it, so time grows as their square.
MOST_FILES = 64
_COLUMNS_AT_ONCE = 8


@dataclass(frozen=True)
class ReadSizes:
    """How much is read at one go, to stay within a memory limit."""

    # About the most rows of a window.
    window_rows: int
    # The most bytes that a row group may take on disk, to be read in one piece.
    stored_bytes: int
    # The most rows of the frames into which a window is cut.
    frame_rows: int


def collected(window: pl.LazyFrame) -> pl.DataFrame:
    return window.collect(engine="in-memory")


def of_length(frame: pl.LazyFrame, length: int) -> Iterator[pl.DataFrame]:
    for start in count(0, length):
        # A variable would keep this window alive while the next is read.
        holder = [collected(frame.slice(start, length))]
        is_last = holder[0].height < length
        yield holder.pop()
        if is_last:
            return


@dataclass(frozen=True)
class RowGroups:
    """The row groups of a parquet scan, at whose ends its windows are best cut."""

    # A scan of each file, or one of all the files, with the lengths of its row groups.
    scans: Sequence[tuple[pl.LazyFrame, Sequence[int]]]
    # About how many bytes the longest row group takes on disk.
    stored_bytes: float

    @classmethod
    def of(cls, plain: PlainScan, scans: Sequence[pl.LazyFrame]) -> RowGroups | None:
        """Pair scans with their row groups; return None unless the files are parquet."""
        by_file = plain.row_groups()
        lengths = list(chain.from_iterable(by_file))
        if not any(lengths):
            return None
        bytes_per_row = sum(map(os.path.getsize, plain.files)) / sum(lengths)
        by_scan = by_file if len(scans) == len(by_file) else [lengths]
        return cls(list(zip(scans, by_scan, strict=True)), bytes_per_row * max(lengths))

    @property
    def n_rows(self) -> int:
        return sum(sum(lengths) for _, lengths in self.scans)

    def windows(self, sizes: ReadSizes) -> Iterator[pl.LazyFrame]:
        for scan, lengths in self.scans:
            for start, stop in pairwise(_window_edges(lengths, sizes.window_rows)):
                yield scan.slice(start, stop - start)

    def read(self, window: pl.LazyFrame, sizes: ReadSizes) -> pl.DataFrame:
        """Collect a window. Polars holds a row group's stored bytes as it decodes them."""
        if self.stored_bytes <= sizes.stored_bytes:
            return collected(window)
        return _few_columns_at_a_time(window)


def _window_edges(lengths: Sequence[int], most_rows: int) -> list[int]:
    """Join short row groups, and cut those of more than `most_rows` into equal windows."""
    edges = [0]
    waiting = 0
    for length in lengths:
        waiting += length
        if waiting >= ROW_GROUP_ROWS // 2:
            start = edges[-1]
            n_windows = max(round(waiting / most_rows), 1)
            edges += [start + waiting * (i + 1) // n_windows for i in range(n_windows)]
            waiting = 0
    if waiting:
        edges.append(edges[-1] + waiting)
    return edges


def _few_columns_at_a_time(window: pl.LazyFrame) -> pl.DataFrame:
    n_columns = len(window.collect_schema())
    if n_columns <= _COLUMNS_AT_ONCE:
        return collected(window)
    columns = []
    for first in range(0, n_columns, _COLUMNS_AT_ONCE):
        positions = range(first, min(first + _COLUMNS_AT_ONCE, n_columns))
        columns += collected(window.select(pl.nth(positions))).get_columns()
    # A list would have a column named "" renamed.
    return pl.DataFrame({column.name: column for column in columns})
