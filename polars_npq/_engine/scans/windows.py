"""A scan read a window at a time, so that polars cannot read far ahead."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, count, pairwise

import polars as pl

from polars_npq._base.errors import source_changed
from polars_npq._engine.scans.plans import PlainScan, file_by_file, plain_scan
from polars_npq._engine.scans.steps import row_steps

# About the length of the row groups that polars writes.
ROW_GROUP_ROWS = 125_000
# For each window polars opens every file before it, so time grows as their square.
MOST_FILES = 64
_COLUMNS_AT_ONCE = 8


def of_length(frame: pl.LazyFrame, length: int) -> Iterator[pl.DataFrame]:
    for start in count(0, length):
        # No name of ours may keep a window alive while the next is read.
        read = [collected(frame.slice(start, length))]
        is_last = read[0].height < length
        yield read.pop()
        if is_last:
            return


def by_row_group(
    files: Sequence[pl.LazyFrame], by_file: Sequence[Sequence[int]], most: int
) -> Iterator[pl.LazyFrame]:
    """Yield windows of about `most` rows at most, which end with row groups where they can.

    `files` has a scan of each file, or one of them all.
    """
    if len(files) != len(by_file):
        by_file = [list(chain(*by_file))]
    for file, groups in zip(files, by_file, strict=True):
        for start, stop in pairwise(_edges(groups, most)):
            yield file.slice(start, stop - start)


def _edges(groups: Sequence[int], most: int) -> list[int]:
    """Join short row groups, and cut those of more than `most` rows into equal parts."""
    edges, waiting = [0], 0
    for length in groups:
        waiting += length
        if waiting >= ROW_GROUP_ROWS // 2:
            pieces, start = max(round(waiting / most), 1), edges[-1]
            edges += [start + waiting * (i + 1) // pieces for i in range(pieces)]
            waiting = 0
    return [*edges, edges[-1] + waiting] if waiting else edges


def of_query(
    frame: pl.LazyFrame, most: int, room: int
) -> Iterator[pl.DataFrame] | None:
    """Run a query that is no plain scan on a row group at a time, if that is the same."""
    steps = row_steps(frame)
    scan = None if steps is None else plain_scan(steps.scan)
    if steps is None or scan is None:
        return None
    stamp, by_file, files = scan.stamp(), scan.row_groups(), file_by_file(steps.scan)
    if not any(by_file) or (files is None and len(by_file) > MOST_FILES):
        return None

    # A join might give each part of the columns in another order.
    collect = collected if steps.joins else collector(scan, by_file, room)

    def windows() -> Iterator[pl.DataFrame]:
        for window in by_row_group(files or [steps.scan], by_file, most):
            yield collect(steps.on(window))
        if scan.stamp() != stamp:
            raise source_changed()

    return windows()


def collector(
    scan: PlainScan, by_file: Sequence[Sequence[int]], room: int
) -> Callable[[pl.LazyFrame], pl.DataFrame]:
    """Say how to read windows. Polars holds a row group's stored bytes as it decodes them."""
    groups = list(chain(*by_file))
    stored = sum(map(os.path.getsize, scan.files)) * max(groups) / max(sum(groups), 1)
    return collected if stored <= room else _in_parts


def collected(window: pl.LazyFrame) -> pl.DataFrame:
    return window.collect(engine="in-memory")


def _in_parts(window: pl.LazyFrame) -> pl.DataFrame:
    width, columns = len(window.collect_schema()), []
    for first in range(0, width, _COLUMNS_AT_ONCE):
        some = pl.nth(range(first, min(first + _COLUMNS_AT_ONCE, width)))
        columns += collected(window.select(some)).get_columns()
    # A list would have a column named "" renamed.
    return pl.DataFrame({column.name: column for column in columns})
