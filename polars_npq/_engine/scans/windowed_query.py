"""Any query of large parquet files, with those files read a window at a time.

Polars cannot take a slice beneath a filter or a join, and left to itself it reads far
ahead. So in a copy of the plan each large scan gives way to a source of ours, which
reads windows and hands them over in small frames. Polars runs the rest as it stands.
"""

from __future__ import annotations

import threading
from collections.abc import Generator, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count, pairwise
from typing import Any, TypeAlias
from weakref import WeakValueDictionary

import polars as pl
from polars.io.plugins import register_io_source

from polars_npq._base.errors import source_changed
from polars_npq._base.threads import POLL_SECONDS, on_one_thread, program_has_ended
from polars_npq._engine.scans import plans, windows
from polars_npq._engine.scans.outline import ANY_FAILURE
from polars_npq._engine.scans.plans import PlainScan
from polars_npq._engine.scans.query_stream import as_stream
from polars_npq._engine.scans.saved_plan import (
    SavedPlan,
    Step,
    load_expression,
    replace_step,
)
from polars_npq._engine.scans.windows import ReadSizes, RowGroups

# Copying a plan copies its DataFrames several times over. With more bytes than this,
# that takes more memory than reading ahead does.
_SMALL_TABLE_BYTES = 16 << 20
# Each frame costs a round trip through Python, however few its rows.
_LEAST_FRAME_ROWS = 64

# A window's rows, with the mask of those that the query keeps.
_Masked: TypeAlias = tuple[pl.DataFrame, pl.Series]


@dataclass
class _WindowedScan:
    """What stands in a query for a scan."""

    plain: PlainScan
    schema: pl.Schema
    row_groups: RowGroups
    sizes: ReadSizes
    # Set while the query's reader waits for a frame. Rows that were handed over at other
    # times would fill polars' queues, which hold some forty frames after a join.
    wanted: threading.Event = field(default_factory=threading.Event)

    def frames(
        self, columns: list[str] | None, predicate: pl.Expr | None, n_rows: int | None
    ) -> Iterator[pl.DataFrame]:
        """Yield the rows as polars asks for them of an IO source."""
        nothing = _selected(self.schema.to_frame().lazy(), columns).collect()
        yield nothing
        masked_windows = self._masked_windows(columns, predicate, n_rows)
        with closing(on_one_thread(masked_windows)) as stream:
            for masked in stream:
                if masked is None:
                    # Polars frees its thread, which the read may need, between frames.
                    yield nothing
                else:
                    frames = _kept_rows(*masked, self.sizes.frame_rows)
                    yield from self._when_wanted(frames, nothing)
                # The name would keep this window alive while the next is read.
                del masked

    def _when_wanted(
        self, frames: Iterator[pl.DataFrame], nothing: pl.DataFrame
    ) -> Iterator[pl.DataFrame]:
        for frame in frames:
            while not (self.wanted.wait(POLL_SECONDS) or program_has_ended()):
                yield nothing
            yield frame

    def _masked_windows(
        self, columns: list[str] | None, predicate: pl.Expr | None, n_rows: int | None
    ) -> Generator[_Masked, None, None]:
        is_kept = pl.lit(True) if predicate is None else predicate.fill_null(False)
        for window in self.row_groups.windows(self.sizes):
            if n_rows is not None:
                window = window.head(n_rows)
            # This reads only the predicate's columns, and the others may not be needed.
            masks = window.with_columns(is_kept.alias("kept")).select("kept")
            mask = windows.collected(masks).to_series()
            if mask.any():
                yield self.row_groups.read(_selected(window, columns), self.sizes), mask
            if n_rows is not None:
                n_rows -= len(mask)
                if n_rows <= 0:
                    return


def _selected(frame: pl.LazyFrame, columns: list[str] | None) -> pl.LazyFrame:
    if columns is None:
        return frame
    if not columns:
        # Selecting no columns would lose the height.
        return frame.drop(pl.selectors.all())
    return frame.select(pl.selectors.by_name(columns))


def _kept_rows(
    window: pl.DataFrame, mask: pl.Series, frame_rows: int
) -> Iterator[pl.DataFrame]:
    starts = mask.arg_true().gather_every(frame_rows).to_list()
    for start, stop in pairwise([*starts, window.height]):
        yield window.slice(start, stop - start).filter(mask[start:stop])


# A plan is saved with pickles of its sources, so those hold a number and no more.
_RUNNING: WeakValueDictionary[int, _WindowedScan] = WeakValueDictionary()
_NUMBERS = count()


def _read_running(
    number: int,
    columns: list[str] | None,
    predicate: pl.Expr | None,
    n_rows: int | None,
    _batch_size: int | None,
) -> Iterator[pl.DataFrame]:
    return _RUNNING[number].frames(columns, predicate, n_rows)


def _as_step(scan: _WindowedScan) -> Step:
    number = next(_NUMBERS)
    _RUNNING[number] = scan
    source = register_io_source(partial(_read_running, number), schema=scan.schema)
    return SavedPlan(source).root


def of_query(frame: pl.LazyFrame, sizes: ReadSizes) -> Iterator[pl.DataFrame] | None:
    """Stream a query over windows of its large scans; return None if it cannot be."""
    with suppress(*ANY_FAILURE):
        if edited := _with_windowed_scans(frame, sizes):
            query, scans = edited
            return _watched(query, scans, sizes.frame_rows)
    return None


def _watched(
    query: pl.LazyFrame, scans: list[_WindowedScan], frame_rows: int
) -> Iterator[pl.DataFrame]:
    """Stream the query, and raise if its windows may come from two versions of a file."""
    stamps = [scan.plain.stamp() for scan in scans]

    def check_files() -> None:
        if [scan.plain.stamp() for scan in scans] != stamps:
            raise source_changed()

    try:
        yield from _on_demand(as_stream(query, frame_rows), scans)
    except ANY_FAILURE:
        check_files()
        raise
    check_files()


def _on_demand(
    stream: Generator[pl.DataFrame, None, None], scans: list[_WindowedScan]
) -> Iterator[pl.DataFrame]:
    """Yield a query's frames, and pause its scans while each is being used."""
    wanted = threading.Event()
    for scan in scans:
        scan.wanted = wanted
    wanted.set()
    with closing(stream):
        for frame in stream:
            wanted.clear()
            try:
                yield frame
            finally:
                # Also on closing, since a query can stop only at its next frame.
                wanted.set()


def _with_windowed_scans(
    frame: pl.LazyFrame, sizes: ReadSizes
) -> tuple[pl.LazyFrame, list[_WindowedScan]] | None:
    """Return the edited query, and what stands in it for the scans. It may fail."""
    files = plans.local_files(frame)
    in_memory = plans.bytes_in_memory(frame)
    if files is None or in_memory is None or in_memory > _SMALL_TABLE_BYTES:
        return None
    plan = SavedPlan(frame)
    if plan.has_python:
        return None

    scans = []
    for step in plan.steps("Scan"):
        if scan := _windowed(plan.load(step), sizes):
            replace_step(step, _as_step(scan))
            scans.append(scan)
    if not scans:
        return None
    query = plan.load(plan.root)

    # The copy has expanded its patterns anew, and may have met files that came since.
    files_now = set(plans.local_files(query) or [])
    files_now.update(*(scan.plain.files for scan in scans))
    if files_now != set(files):
        return None

    # Polars holds many frames of a join's result, so they must be small there too.
    frame_rows = float(sizes.frame_rows)
    for step in plan.steps("Join"):
        frame_rows /= _repeats_in_join(plan, step["Join"])
    least = min(_LEAST_FRAME_ROWS, sizes.frame_rows)
    for scan in scans:
        scan.sizes = replace(sizes, frame_rows=max(int(frame_rows), least))
    return query, scans


def _windowed(scan: pl.LazyFrame, sizes: ReadSizes) -> _WindowedScan | None:
    """Return what can stand for a scan, if it is of local parquet files and large."""
    plain = plans.plain_scan(scan)
    if plain is None:
        return None
    by_file = plans.file_by_file(scan)
    if by_file is None and len(plain.files) > windows.MOST_FILES:
        return None
    row_groups = RowGroups.of(plain, by_file or [scan])
    if row_groups is None:
        return None
    schema = scan.collect_schema()
    # A small table stays as it is, so that a join can be planned by its size.
    if row_groups.n_rows * len(schema) < windows.ROW_GROUP_ROWS:
        return None
    return _WindowedScan(plain, schema, row_groups, sizes)


def _repeats_in_join(plan: SavedPlan, join: dict[str, Any]) -> float:
    """Return how often a join to a small table is likely to repeat a row, or else 1."""
    is_filter = join["options"]["args"]["how"] in ("Semi", "Anti")
    if is_filter or "Equi" not in join["condition"]:
        return 1
    for side in ("right", "left"):
        table = plan.load(plan.step(join[f"input_{side}"]))
        if plans.is_small(table, _SMALL_TABLE_BYTES):
            keys = map(load_expression, join["condition"]["Equi"][f"{side}_on"])
            return _rows_per_key(table, list(keys))
    return 1


def _rows_per_key(table: pl.LazyFrame, keys: list[pl.Expr]) -> float:
    """Return how many rows have the key of a row taken at random, on average."""
    if not keys:
        # A cross join.
        return max(table.select(pl.len()).collect().item(), 1)
    named = table.select(key.alias(f"key{i}") for i, key in enumerate(keys))
    counts = named.drop_nulls().group_by("*").len().collect()["len"].cast(pl.Float64)
    return float((counts * counts).sum()) / float(counts.sum()) if len(counts) else 1
