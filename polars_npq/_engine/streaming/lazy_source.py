"""A LazyFrame as a source: read whole, as a stream, or a window at a time."""

from __future__ import annotations

import os
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import suppress
from itertools import chain
from operator import methodcaller

import polars as pl

from polars_npq._base.errors import source_changed
from polars_npq._base.threads import one_ahead, thread_count
from polars_npq._engine.scans import windows
from polars_npq._engine.scans.plans import (
    file_by_file,
    plain_scan,
    reads_row_groups,
)
from polars_npq._engine.scans.query_stream import as_stream, without_read_ahead
from polars_npq._engine.scans.windows import ROW_GROUP_ROWS
from polars_npq._engine.streaming.sources import rebatched, row_bytes

# Each frame costs a round trip through polars, so it holds several batches.
BATCHES_PER_FRAME = 4
# Frames wait in queues, and each thread has one beside the copies made of it.
_FRAMES_QUEUED, _FRAMES_PER_THREAD = 8, 4
_LEAST_FRAME_ROWS = 1024
# A polars stream reads about 16 row groups ahead, however wide they are.
_READ_AHEAD_ROWS = 16 * ROW_GROUP_ROWS
# Reading this far ahead is accepted under any limit, rather than run a join again.
_HARMLESS_READ_AHEAD = 96 << 20
_WINDOWS_IN_BUDGET = 5
# A frame with more columns than this is wide: it is read a row group at a time.
_NARROW = 8


class LazySource:
    """The rows of `prepare(table)`."""

    def __init__(
        self,
        table: pl.LazyFrame,
        prepare: Callable[[pl.LazyFrame], pl.LazyFrame],
        batch_rows: int,
        budget: int,
    ) -> None:
        self._frame = prepare(table)
        self._batch_rows, self._budget = batch_rows, budget
        self.scan = plain_scan(self._frame)
        schema = self._frame.collect_schema()
        self._widths = {name: row_bytes([dtype]) for name, dtype in schema.items()}
        self.n_rows: int | None = None
        self._stamp: object = None
        # Windows are taken from each of these in turn; with none, it is all one stream.
        self._parts: list[pl.LazyFrame] = []
        if self.scan is None:
            return
        # Polars can stream 2³² rows or more, but not count them.
        with suppress(pl.exceptions.ComputeError):
            self.n_rows = (
                self._frame.select(pl.len()).collect(engine="in-memory").item()
            )
        files = len(self.scan.files)
        if files > 1 and self._is_tight(sum(self._widths.values())):
            self._parts = list(map(prepare, file_by_file(table) or []))
        if not self._parts and self.n_rows and files <= windows.MOST_FILES:
            self._parts = [self._frame]

    def watch(self) -> None:
        """Notice from now on if a file is rewritten. Other machines would see other inodes."""
        self._stamp = self._stamp_now()

    def _stamp_now(self) -> object:
        return self.scan and self.scan.stamp()

    @property
    def steady(self) -> bool:
        return self._stamp is not None

    @property
    def overwritable(self) -> bool:
        return self.scan is None or any(os.access(f, os.W_OK) for f in self.scan.files)

    def frames(
        self, columns: Sequence[str] | None = None
    ) -> Generator[pl.DataFrame, None, None]:
        frame, *files = (
            each if columns is None else each.select(columns)
            for each in (self._frame, *self._parts)
        )
        stamp, empty = self._stamp or self._stamp_now(), True
        self._check_files(stamp)
        try:
            for part in self._read(frame, files, list(columns or self._widths)):
                empty = False
                yield part
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError):
            self._check_files(stamp)
            raise
        self._check_files(stamp)
        if empty:
            yield frame.collect_schema().to_frame()

    def _read(
        self, frame: pl.LazyFrame, files: Sequence[pl.LazyFrame], columns: Sequence[str]
    ) -> Iterator[pl.DataFrame]:
        scan, n_rows = self.scan, self.n_rows
        width = sum(self._widths[name] for name in columns)
        size, most = self._frame_rows(width, _FRAMES_QUEUED), self._window_rows(width)
        room = self._budget // _WINDOWS_IN_BUDGET
        wide, tight = len(columns) > _NARROW, self._is_tight(width)
        if scan and n_rows is not None and n_rows < ROW_GROUP_ROWS:
            return _sliced(windows.of_length(frame, ROW_GROUP_ROWS), size)
        if wide and files and scan and any(by_file := scan.row_groups()):
            collect = windows.collector(scan, by_file, room)
            return _sliced(
                map(collect, windows.by_row_group(files, by_file, most)), size
            )
        if wide and files and scan and (tight or scan.files):
            return _sliced(windows.of_length(frame, min(most, ROW_GROUP_ROWS)), size)
        if wide and tight and reads_row_groups(frame):
            return _sliced(
                windows.of_query(frame, most, room) or without_read_ahead(frame), size
            )
        if files and tight:
            # Each window is one frame, and only one waits its turn.
            size = self._frame_rows(width, 1)
            read = (windows.of_length(f, max(size, ROW_GROUP_ROWS)) for f in files)
            return _sliced(one_ahead(chain.from_iterable(read)), size)
        return as_stream(frame, size)

    def _window_rows(self, width: int) -> int:
        """Prefer whole row groups, but halve those of which three would not fit."""
        three_fit = 3 * ROW_GROUP_ROWS * width <= self._budget
        least = ROW_GROUP_ROWS if three_fit else ROW_GROUP_ROWS // 2
        return max(self._budget // (2 * _WINDOWS_IN_BUDGET * width), least)

    def _frame_rows(self, width: int, queued: int) -> int:
        in_flight = queued + _FRAMES_PER_THREAD * thread_count()
        fitting = max(self._budget // (in_flight * width), _LEAST_FRAME_ROWS)
        return min(BATCHES_PER_FRAME * self._batch_rows, fitting)

    def streams_whole(self) -> bool:
        """Say if one stream of all the columns stays near the limit."""
        ahead = _READ_AHEAD_ROWS * sum(self._widths.values())
        wide = ahead > max(self._budget // 2, _HARMLESS_READ_AHEAD)
        return not (wide and reads_row_groups(self._frame))

    def _is_tight(self, width: int) -> bool:
        """Say if a stream's read-ahead, which heeds no limit of ours, would strain it."""
        return _WINDOWS_IN_BUDGET * _READ_AHEAD_ROWS * width > self._budget

    def check_unchanged(self) -> None:
        """Raise if a watched file is no longer the same. A pass that ends does this itself."""
        if self.steady:
            self._check_files(self._stamp)

    def _check_files(self, stamp: object) -> None:
        if self._stamp_now() != stamp:
            raise source_changed()


def in_one_query(
    sources: Sequence[object], columns: Sequence[str] | None
) -> Iterator[pl.DataFrame] | None:
    """Read small plain scans together, which is three times faster than one by one."""
    plain = [s._frame for s in sources if isinstance(s, LazySource) and s.scan]
    if len(plain) < len(sources):
        return None
    return iter([pl.concat(plain).select(columns or "*").collect(engine="in-memory")])


def _sliced(read: Iterator[pl.DataFrame], size: int) -> Iterator[pl.DataFrame]:
    slices = chain.from_iterable(map(methodcaller("iter_slices", size), read))
    return rebatched(slices, min(size // BATCHES_PER_FRAME, ROW_GROUP_ROWS // 2))
