"""A LazyFrame as a source: read whole, as a stream, or a window at a time."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import suppress
from itertools import chain
from operator import methodcaller

import polars as pl

from polars_npq._base.errors import NpqWarning, source_changed
from polars_npq._base.threads import one_ahead, thread_count
from polars_npq._engine.scans import plans, windows
from polars_npq._engine.scans.outline import reads_row_groups
from polars_npq._engine.scans.query_stream import as_stream, without_read_ahead
from polars_npq._engine.scans.windowed_query import of_query
from polars_npq._engine.scans.windows import ROW_GROUP_ROWS, ReadSizes, RowGroups
from polars_npq._engine.streaming.sources import rebatched, row_bytes

# Each frame costs a round trip through polars, so it holds several batches.
BATCHES_PER_FRAME = 4
# Frames wait in queues, and each thread has one beside the copies made of it.
_FRAMES_QUEUED = 8
_FRAMES_PER_THREAD = 4
_LEAST_FRAME_ROWS = 1024
# For each of its threads, a polars stream fetches this many bytes of a file ahead, and
# holds about this many decoded row groups, however wide they are.
_FETCHED_PER_THREAD = 32 << 20
_DECODED_PER_THREAD = 4
# A query's rows are kept, rather than made again, if a row takes no more bytes than
# this, or if a stream's decoded row groups take at most a quarter of the limit.
_HARMLESS_WIDTH = 50
_KEEPING_DIVISOR = 4
# Reading may take one in so many of the limit's bytes.
_READING_DIVISOR = 5
# A frame with more columns than this is wide: it is read a row group at a time.
_MOST_NARROW_COLUMNS = 8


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
        self._batch_rows = batch_rows
        self._budget = budget
        self.scan = plans.plain_scan(self._frame)
        schema = self._frame.collect_schema()
        # The bytes that each column adds to a row. Their sum is a row's *width*.
        self._widths = {name: row_bytes([dtype]) for name, dtype in schema.items()}
        self.n_rows: int | None = None
        self._stamp: object = None
        self._has_warned = False
        # The scans from which windows can be taken in turn, if there are any.
        self._sliceable: list[pl.LazyFrame] = []
        if self.scan is None:
            return
        # Polars can stream 2³² rows or more, but not count them.
        with suppress(pl.exceptions.ComputeError):
            counted = self._frame.select(pl.len()).collect(engine="in-memory")
            self.n_rows = counted.item()
        n_files = len(self.scan.files)
        is_wide = len(schema) > _MOST_NARROW_COLUMNS
        if n_files > 1 and (is_wide or self._is_tight(sum(self._widths.values()))):
            self._sliceable = list(map(prepare, plans.file_by_file(table) or []))
        if not self._sliceable and self.n_rows and n_files <= windows.MOST_FILES:
            self._sliceable = [self._frame]

    @property
    def steady(self) -> bool:
        return self._stamp is not None

    @property
    def overwritable(self) -> bool:
        if self.scan is None:
            return True
        return any(os.access(file, os.W_OK) for file in self.scan.files)

    def watch(self) -> None:
        """Notice from now on if a file is rewritten. Other machines would see other inodes."""
        self._stamp = self._stamp_now()

    def check_unchanged(self) -> None:
        """Raise if a watched file is no longer the same. A pass that ends does this itself."""
        if self.steady:
            self._check_files(self._stamp)

    def _stamp_now(self) -> object:
        return None if self.scan is None else self.scan.stamp()

    def _check_files(self, stamp: object) -> None:
        if self._stamp_now() != stamp:
            raise source_changed()

    def frames(
        self, columns: Sequence[str] | None = None
    ) -> Generator[pl.DataFrame, None, None]:
        stamp = self._stamp or self._stamp_now()
        # A folder that is swapped and swapped back shows only while it is away.
        check_often = self.scan and len(self.scan.files) <= windows.MOST_FILES
        self._check_files(stamp)
        is_empty = True
        try:
            for frame in self._read(columns):
                if check_often:
                    self._check_files(stamp)
                is_empty = False
                yield frame
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError):
            self._check_files(stamp)
            raise
        self._check_files(stamp)
        if is_empty:
            yield _selected(self._frame, columns).collect_schema().to_frame()

    def _read(self, columns: Sequence[str] | None) -> Iterator[pl.DataFrame]:
        """Read the columns in the way that suits the source, their width and the limit."""
        query = _selected(self._frame, columns)
        scans = [_selected(scan, columns) for scan in self._sliceable]
        names = columns or list(self._widths)
        width = sum(self._widths[name] for name in names)
        sizes = self._read_sizes(width)
        is_wide = len(names) > _MOST_NARROW_COLUMNS
        is_tight = self._is_tight(width)

        if self.n_rows is not None and self.scan and self.n_rows < ROW_GROUP_ROWS:
            return _short_scan_at_once(query, sizes)
        if is_wide and (frames := self._wide_scan(query, scans, sizes, is_tight)):
            return frames
        if is_wide and is_tight and reads_row_groups(query):
            return self._wide_query(query, sizes, width)
        if scans and is_tight:
            # Each window is one frame, and only one waits its turn.
            return _narrow_scans_in_windows(scans, self._frame_rows(width, queued=1))
        return as_stream(query, sizes.frame_rows)

    def _wide_scan(
        self,
        query: pl.LazyFrame,
        scans: Sequence[pl.LazyFrame],
        sizes: ReadSizes,
        is_tight: bool,
    ) -> Iterator[pl.DataFrame] | None:
        """Read a plain scan in windows, unless it is in memory and the limit is ample."""
        if self.scan is None or not scans:
            return None
        if row_groups := RowGroups.of(self.scan, scans):
            return _wide_parquet_by_row_group(row_groups, sizes)
        if is_tight or self.scan.files:
            return _wide_scan_in_windows(query, sizes)
        return None

    def _wide_query(
        self, query: pl.LazyFrame, sizes: ReadSizes, width: int
    ) -> Iterator[pl.DataFrame]:
        """Stream a query over windows of its scans, or else with the least read-ahead."""
        if frames := of_query(query, sizes):
            yield from _in_frames(frames, sizes.frame_rows)
            return
        should_warn = not self._has_warned and not plans.plans_are_readable()
        bytes_read = 0
        for frame in _in_frames(without_read_ahead(query), sizes.frame_rows):
            bytes_read += frame.height * width
            if should_warn and bytes_read > self._budget:
                should_warn = False
                self._has_warned = True
                _warn_of_unreadable_plans()
            yield frame

    def _read_sizes(self, width: int) -> ReadSizes:
        reading_bytes = self._budget // _READING_DIVISOR
        # Prefer whole row groups, but halve those of which three would not fit.
        three_fit = 3 * ROW_GROUP_ROWS * width <= self._budget
        least_window = ROW_GROUP_ROWS if three_fit else ROW_GROUP_ROWS // 2
        return ReadSizes(
            # One window is still in use while the next is read.
            window_rows=max(reading_bytes // (2 * width), least_window),
            stored_bytes=reading_bytes,
            frame_rows=self._frame_rows(width, _FRAMES_QUEUED),
        )

    def _frame_rows(self, width: int, queued: int) -> int:
        in_flight = queued + _FRAMES_PER_THREAD * thread_count()
        fitting = max(self._budget // (in_flight * width), _LEAST_FRAME_ROWS)
        return min(BATCHES_PER_FRAME * self._batch_rows, fitting)

    def _is_tight(self, width: int) -> bool:
        """Say if a stream's read-ahead, which heeds no limit of ours, would strain it."""
        ahead = _decoded_ahead(width)
        if self.scan is None or self.scan.files:
            ahead += pl.thread_pool_size() * _FETCHED_PER_THREAD
        return ahead > self._budget // _READING_DIVISOR

    def is_better_run_again(self) -> bool:
        """Say if the rows are too wide to keep, and another run would give the same."""
        width = sum(self._widths.values())
        return (
            width > _HARMLESS_WIDTH
            and _decoded_ahead(width) > self._budget // _KEEPING_DIVISOR
            and reads_row_groups(self._frame)
            and plans.is_repeatable(self._frame)
        )


def _decoded_ahead(width: int) -> int:
    """Return the bytes of the decoded row groups that a stream holds."""
    return pl.thread_pool_size() * _DECODED_PER_THREAD * ROW_GROUP_ROWS * width


def _selected(frame: pl.LazyFrame, columns: Sequence[str] | None) -> pl.LazyFrame:
    return frame if columns is None else frame.select(columns)


def _short_scan_at_once(scan: pl.LazyFrame, sizes: ReadSizes) -> Iterator[pl.DataFrame]:
    return _in_frames(windows.of_length(scan, ROW_GROUP_ROWS), sizes.frame_rows)


def _wide_parquet_by_row_group(
    row_groups: RowGroups, sizes: ReadSizes
) -> Iterator[pl.DataFrame]:
    read = (row_groups.read(window, sizes) for window in row_groups.windows(sizes))
    return _in_frames(read, sizes.frame_rows)


def _wide_scan_in_windows(
    scan: pl.LazyFrame, sizes: ReadSizes
) -> Iterator[pl.DataFrame]:
    """Read IPC files or a frame in memory, whose row groups are not known."""
    length = min(sizes.window_rows, ROW_GROUP_ROWS)
    return _in_frames(windows.of_length(scan, length), sizes.frame_rows)


def _narrow_scans_in_windows(
    scans: Sequence[pl.LazyFrame], frame_rows: int
) -> Iterator[pl.DataFrame]:
    """Read each window while the one before it is worked on."""
    length = max(frame_rows, ROW_GROUP_ROWS)
    read = chain.from_iterable(windows.of_length(scan, length) for scan in scans)
    return _in_frames(one_ahead(read), frame_rows)


def _in_frames(read: Iterator[pl.DataFrame], frame_rows: int) -> Iterator[pl.DataFrame]:
    """Cut long frames to `frame_rows`, and join those that are shorter than a batch."""
    # Unlike a loop, `map` holds no window while the next is read.
    slices = chain.from_iterable(map(methodcaller("iter_slices", frame_rows), read))
    return rebatched(slices, min(frame_rows // BATCHES_PER_FRAME, ROW_GROUP_ROWS // 2))


def _warn_of_unreadable_plans() -> None:
    warnings.warn(
        f"polars-npq cannot read the plans of polars {pl.__version__}, so it cannot "
        "keep polars from reading ahead, and the call may take twice its usual memory; "
        "upgrade polars-npq, or go back to an earlier polars",
        NpqWarning,
        stacklevel=1,
    )


def in_one_query(
    sources: Sequence[object], columns: Sequence[str] | None
) -> Iterator[pl.DataFrame] | None:
    """Read small plain scans together, which is three times faster than one by one."""
    plain = [
        source._frame
        for source in sources
        if isinstance(source, LazySource) and source.scan
    ]
    if len(plain) < len(sources):
        return None
    return iter([_selected(pl.concat(plain), columns).collect(engine="in-memory")])
