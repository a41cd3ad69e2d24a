"""Runs a call on sources in bounded memory, in the first of three ways that fits.

1. The rows are read once, and worked on in memory.
2. The kernel makes passes over them, or over a narrow copy that the first pass keeps.
3. The groups are cut into ranges of keys, and each range is run in the same way:
   spilled to disk here, or filtered in turns on an executor.

No row of the result leaves while a file that a sink could overwrite is still to be read.
Polars does not guard a partitioned sink, which empties a file when its first row comes.
"""

from __future__ import annotations

from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import chain
from typing import TypeAlias

import numpy as np
import polars as pl

from polars_npq._base.errors import (
    OverBudgetError,
    RoundedDifferentlyError,
    source_changed,
)
from polars_npq._base.threads import mapped
from polars_npq._engine.frames.inputs import slot
from polars_npq._engine.frames.keys import Dictionary, distinct
from polars_npq._engine.frames.outputs import with_gaps
from polars_npq._engine.frames.typed_spec import Coding, TypedSpec
from polars_npq._engine.scans.plans import PlainScan
from polars_npq._engine.spec.settings import Settings, file_cache_bytes
from polars_npq._engine.streaming.checksum import Checksum, fingerprint, row_count_term
from polars_npq._engine.streaming.decoding import DecodedCopy, Decoder
from polars_npq._engine.streaming.frame_store import held_back, stored
from polars_npq._engine.streaming.key_inventory import KeyInventory
from polars_npq._engine.streaming.lazy_source import LazySource
from polars_npq._engine.streaming.passes import Passes
from polars_npq._engine.streaming.ranges import KeyRanges
from polars_npq._engine.streaming.sources import (
    FilteredSource,
    FrameSource,
    RunOnce,
    StoredSource,
    frame_bytes,
    known_rows,
)
from polars_npq._engine.streaming.spill import Spill
from polars_npq._engine.streaming.streamed import StreamedRows
from polars_npq._rows.results import PerRow
from polars_npq._rows.rows import WORKING_COPIES
from polars_npq._rows.temp_store import NoRoomError, TempStore, free_bytes

# With less than this for each group, narrowing would take too many passes.
_BYTES_PER_GROUP = 4096
# More ranges at one go would make the spilled pieces tiny; a range can be cut again.
_MOST_RANGES = 256
# Each turn on an executor reads every partition again, so they are cut sparingly.
_TURNS = 4
_INVENTORIES_AT_ONCE = 64
# The rows kept in memory between passes take at most a quarter of the limit.
_KEPT_DIVISOR = 4
# Ranges are cut this many times smaller than would just fit, since they come out uneven.
_RANGE_MARGIN = 1.5

Frames: TypeAlias = Iterator[pl.DataFrame]


@dataclass
class _Portion:
    """The whole input, or a range of its groups."""

    sources: Sequence[FrameSource]
    passes: Passes
    # A range is given the labels of the whole, which finds them in its inventory.
    coding: Coding | None = None
    inventory: KeyInventory | None = None

    def frames(self, columns: Sequence[str] | None = None) -> Frames:
        return self.passes.frames(self.sources, columns)

    @property
    def steady(self) -> bool:
        return all(source.steady for source in self.sources)

    @property
    def once(self) -> RunOnce | None:
        """Return the source, if it is a costly one whose frames are being kept."""
        source = self.sources[0]
        return source if isinstance(source, RunOnce) else None


class OutOfCore:
    """One run of a call, of whose result the query needs `n_rows`, or all for None.

    The methods that return `Frames` do their work first, so that a way that does not
    fit fails before any of its result is out.
    """

    def __init__(
        self,
        spec: TypedSpec,
        settings: Settings,
        private: Sequence[str],
        n_rows: int | None,
    ) -> None:
        self._spec = spec
        # The columns of the inputs and keys, under our own names.
        self._private = private
        self._n_rows = n_rows
        # The columns that most passes read: all but the replicate weights.
        self._narrow = [name for name in private if name not in spec.reader.deferred]
        self._passes = Passes(spec.name, settings.progress, settings.executor)
        # The bytes of rows that can be worked on in memory.
        self._room = spec.budget // WORKING_COPIES
        # Rows of more bytes than this are worked on in passes, where a method can.
        self._load_bytes = min(self._room, settings.keep_bytes)
        # What a row of the result adds to a row's size, whose working copies count already.
        self._result_bytes = spec.recipe.row_bytes // WORKING_COPIES

    def results(
        self, sources: Sequence[LazySource]
    ) -> Generator[pl.DataFrame, None, None]:
        """Yield the result in order, a frame at a time."""
        try:
            if self._passes.executor is None:
                yield from self._here(*sources)
            else:
                yield from self._run(_Portion(sources, self._passes))
        except OverBudgetError as error:
            advice = self._spec.recipe.memory_advice
            ending = f"; {advice}" if advice else ""
            raise MemoryError(
                f"{self._spec.name} cannot fit {error} in the memory limit of "
                f"{self._spec.budget:,} bytes; raise it with "
                "npq.using(memory_limit=...), or make the groups smaller with by= "
                f"or a filter{ending}"
            ) from None

    def _here(self, source: LazySource) -> Frames:
        """Run a costly source just once, unless the disk has no room for its rows."""
        source.watch()
        is_costly = source.scan is None
        if is_costly and not self._too_wide(source) and not self._needs_one_pass():
            once = RunOnce(source.frames(), self._room)
            with suppress(NoRoomError), closing(once.stream):
                return self._run(_Portion([once], self._passes))
            once.close()
        results = self._run(_Portion([source], self._passes))
        source.check_unchanged()
        return results

    def _too_wide(self, source: FrameSource) -> bool:
        """Say if replicate weights are too many to keep, so that it must run again."""
        if not self._spec.reader.deferred:
            return False
        return isinstance(source, LazySource) and source.is_better_run_again()

    def _needs_one_pass(self) -> bool:
        """Say if the kernel reads the rows once, and no inventory has to come first."""
        spec = self._spec
        needs_inventory = spec.keys or spec.reader.label_inputs
        return spec.recipe.needs == "one_scan" and not needs_inventory

    def _run(self, portion: _Portion) -> Frames:
        """Run a portion in the first of the three ways that fits."""
        try:
            return self._in_memory(portion) or self._in_passes(portion)
        except OverBudgetError as error:
            if not self._spec.keys:
                raise
            # The error itself would keep the failed attempt's arrays alive.
            too_large = error.args
        inventory, coding = self._inventory(portion)
        if inventory.distinct_keys.height == 1:
            raise OverBudgetError(*too_large)
        if portion.passes.executor is None or self._spec.recipe.shape == "column":
            return self._through_spill(portion, inventory, coding)
        return self._safely(portion, self._in_turns(portion, inventory, coding))

    def _in_memory(self, portion: _Portion) -> Frames | None:
        """Work on all rows at once, unless they are too many or should stay where they are."""
        if self._spec.recipe.needs == "whole_groups":
            frame = self._loaded(portion, self._room)
            if frame is None:
                raise OverBudgetError("the rows")
        elif portion.passes.executor is not None or self._needs_one_pass():
            return None
        else:
            frame = self._loaded(portion, self._load_bytes)
            if frame is None:
                return None
        return iter([self._spec.on_frame(frame, portion.coding)])

    def _loaded(self, portion: _Portion, room: int) -> pl.DataFrame | None:
        """Return all the rows, or None as soon as they are known to exceed the room."""
        n_rows = known_rows(portion.sources)
        if n_rows is None and self._too_wide(portion.sources[0]):
            return None
        if n_rows is not None and 8 * len(self._private) * n_rows > room:
            return None
        frames = []
        for frame in portion.frames():
            room -= self._size(frame)
            if room < 0:
                return None
            frames.append(frame)
        return pl.concat(frames)

    def _size(self, frame: pl.DataFrame) -> int:
        return frame_bytes(frame) + self._result_bytes * frame.height

    def _inventory(
        self, portion: _Portion, copy: DecodedCopy | None = None
    ) -> tuple[KeyInventory, Coding]:
        """Return a portion's keys and the codes of its labels, which are found once."""
        if portion.inventory is None:
            portion.inventory = self._take_inventory(portion, copy)
        if portion.coding is None:
            coding = portion.inventory.coding()
            if self._spec.keys:
                self._spec.check_keys(portion.inventory.distinct_keys)
            self._spec.check_labels(coding)
            portion.coding = self._with_prior(portion, coding)
        return portion.inventory, portion.coding

    def _take_inventory(
        self, portion: _Portion, copy: DecodedCopy | None
    ) -> KeyInventory:
        """List the keys and labels, if there are any, in a pass that also fills the copy."""
        spec = self._spec
        labels = [] if portion.coding else spec.reader.label_inputs
        most_groups = max(spec.budget // _BYTES_PER_GROUP, 1)
        empty = KeyInventory(list(spec.keys), labels, most_groups, self._room)
        columns = [*spec.keys, *map(slot, labels)]
        if not columns:
            return empty
        if copy is not None:
            return empty.take(portion.frames(self._narrow), copy.add)
        inventories = portion.passes.run(
            empty.take, portion.sources, _INVENTORIES_AT_ONCE, columns
        )
        return reduce(KeyInventory.merge, inventories)

    def _with_prior(self, whole: _Portion, coding: Coding) -> Coding:
        """Make the call's `PriorRun`, if it has one."""
        spec = self._spec
        prior = spec.prior
        if prior is None:
            return coding
        labels = {name: coding.dictionaries[name] for name in prior.reader.label_inputs}
        inputs = set(map(slot, prior.reader.dtypes))
        rows = StreamedRows(
            n_groups=1,
            context=spec.context(coding),
            sources=whole.sources,
            columns=[name for name in self._private if name in inputs],
            read=Decoder(prior.reader, None, labels, spec.batch_rows),
            passes=whole.passes,
            checksum=None,
        )
        return prior.added_to(coding, rows, spec.warner)

    def _in_passes(self, portion: _Portion) -> Frames:
        copy = None if self._reads_files_once(portion) else self._copy_for(portion)
        inventory, coding = self._inventory(portion, copy)
        if inventory.too_many:
            raise OverBudgetError("the groups")
        groups = Dictionary(inventory.distinct_keys) if self._spec.keys else None
        if groups is not None and not len(groups):
            return iter([])
        if portion.steady or self._spec.recipe.needs != "one_order":
            # A parallel sum in the source may round another way on each run.
            with suppress(RoundedDifferentlyError):
                return self._streamed(portion, groups, coding, copy)
        # The source's order or last digits may vary, so one run of it is put on disk.
        store = TempStore()
        fixed = StoredSource([stored(store, frame) for frame in portion.frames()])
        on_disk = _Portion([fixed], replace(portion.passes, executor=None))
        return self._streamed(on_disk, groups, coding, None)

    def _reads_files_once(self, portion: _Portion) -> bool:
        """Say if the kernel will likely read a plain scan once, so that no copy pays.

        With keys, this lists them from their columns alone, and keeps the list if so.
        """
        spec = self._spec
        source = portion.sources[0]
        is_plain_scan = isinstance(source, LazySource) and source.steady
        if not (spec.recipe.likely_one_pass and is_plain_scan):
            return False
        if spec.reader.label_inputs:
            return False
        if not spec.keys:
            return True
        inventory = self._take_inventory(portion, None)
        if not inventory.too_many:
            pilot_keys = next(source.frames(list(spec.keys))).head(spec.batch_rows)
            if distinct(pilot_keys).height < inventory.distinct_keys.height:
                return False
        portion.inventory = inventory
        return True

    def _copy_for(self, portion: _Portion) -> DecodedCopy | None:
        """Return what keeps the decoded rows between passes, where that can help."""
        spec = self._spec
        source = portion.sources[0]
        # A range is in a spill already, and the rows of partitions stay on the workers.
        if portion.coding or portion.passes.executor is not None:
            return None
        if spec.recipe.needs == "one_scan":
            return None
        # A column's last pass reads the source again, and must meet the same rows.
        if spec.recipe.shape == "column" and not source.steady:
            return None
        room = spec.budget // _KEPT_DIVISOR
        if portion.once:
            room -= portion.once.spool.room
        on_disk = 0
        is_in_memory = isinstance(source, LazySource) and source.scan == PlainScan()
        if not is_in_memory:
            # Once a copy outgrows the system's file cache, parquet is faster to read again.
            on_disk = min(free_bytes(), file_cache_bytes()) // 2
        return DecodedCopy(
            spec.reader, spec.batch_rows, room, room + on_disk, source.n_rows
        )

    def _streamed(
        self,
        portion: _Portion,
        groups: Dictionary | None,
        coding: Coding,
        copy: DecodedCopy | None,
    ) -> Frames:
        """Run the kernel on rows that it reads in passes."""
        spec = self._spec
        decoder = Decoder(spec.reader, groups, coding.dictionaries, spec.batch_rows)
        rows = self._rows(portion, decoder, coding, copy)
        if spec.recipe.shape != "column":
            tables = spec.tables(rows, coding, groups)
            with_keys = (spec.with_keys(*table, groups) for table in tables)
            return self._safely(portion, with_keys)
        per_row = spec.call(rows, groups)
        assert isinstance(per_row, PerRow)
        if portion.once:
            portion.once.keeping = False
        return self._safely(portion, self._last_pass(rows, per_row, decoder, coding))

    def _rows(
        self,
        portion: _Portion,
        decoder: Decoder,
        coding: Coding,
        copy: DecodedCopy | None,
    ) -> StreamedRows:
        """Return the kernel's view of a portion, with what the kept rows leave of the limit."""
        spec = self._spec
        budget = spec.budget
        if portion.once:
            budget -= portion.once.spool.held
        if copy is not None:
            budget -= copy.spool.held if copy.started else copy.spool.room
        rows = StreamedRows(
            n_groups=1 if decoder.groups is None else len(decoder.groups),
            context=replace(spec.context(coding), budget=budget),
            sources=portion.sources,
            columns=self._narrow,
            read=decoder,
            passes=portion.passes,
            checksum=None if portion.steady else Checksum(known_rows(portion.sources)),
        )
        if spec.reader.deferred:
            wide = replace(rows, columns=self._private, read=decoder.with_deferred)
            rows = replace(rows, deferred=wide, read_again=True)
        if copy is not None:
            read = partial(portion.frames, self._narrow)
            rows = replace(rows, from_copy=partial(copy.source, decoder, read))
        return rows

    def _safely(self, portion: _Portion, results: Frames) -> Frames:
        """Hold back results whose making reads a file that a sink could overwrite."""
        if not any(source.overwritable for source in portion.sources):
            return results
        public = (frame.drop(self._private, strict=False) for frame in results)
        return held_back(public, self._room, self._n_rows)

    def _last_pass(
        self, rows: StreamedRows, per_row: PerRow, decoder: Decoder, coding: Coding
    ) -> Frames:
        """Yield the source's frames with the column added."""
        spec = self._spec
        fingerprints = []

        def extended(frame: pl.DataFrame) -> pl.DataFrame:
            batch, used = decoder.read(frame)
            if rows.checksum is not None:
                fingerprints.append(fingerprint(batch) + row_count_term(frame.height))
            return frame.hstack([with_gaps(spec.compute(per_row, batch, coding), used)])

        frames = rows.passes.frames(rows.sources)
        # A column that carries state from row to row cannot be made in threads.
        apply = map if per_row.ordered else mapped
        for frame in apply(extended, frames):
            spec.warn(rows, decoder.groups)
            yield frame
        # Rounding has no more effect here than it had on the passes before.
        with suppress(RoundedDifferentlyError):
            rows.confirm(sum(fingerprints))
        spec.finish(per_row)
        spec.warn(rows, decoder.groups)

    def _in_turns(
        self, portion: _Portion, inventory: KeyInventory, coding: Coding
    ) -> Frames:
        """Yield the result of each range of groups, for which the workers filter anew."""
        ranges = KeyRanges.balanced(inventory, _TURNS)
        rows_left = inventory.n_rows
        for index in range(len(ranges)):
            keep = partial(_in_range, ranges, index)
            turn = [FilteredSource(source, keep) for source in portion.sources]
            yield from self._run(_Portion(turn, portion.passes, coding))
            rows_left -= known_rows(turn) or 0
        if rows_left:
            raise source_changed()

    def _through_spill(
        self, portion: _Portion, inventory: KeyInventory, coding: Coding
    ) -> Frames:
        """Write the rows to disk by ranges of groups, and run each range from there."""
        spec = self._spec
        is_column = spec.recipe.shape == "column"
        ranges = KeyRanges.balanced(inventory, self._n_ranges(inventory.n_rows))
        spill = Spill(ranges, self._private, self._room // 2, self._size)
        spill.write(portion.frames(), keep_whole=is_column)
        if spill.n_rows != inventory.n_rows:
            raise source_changed()
        if portion.once:
            portion.once.close()
        here = replace(portion.passes, executor=None, progress=False)
        sources = portion.passes.counted(spill.sources(), " ranges of groups")
        results = (self._run(_Portion([source], here, coding)) for source in sources)
        if is_column:
            return spill.interleave(results, *spec.recipe.fields)
        return chain.from_iterable(results)

    def _n_ranges(self, n_rows: int) -> int:
        """Return so many ranges that most can be read once and worked on in memory."""
        n_columns = max(len(self._private), len(self._spec.reader.names))
        size = n_rows * (8 * n_columns + self._result_bytes)
        range_bytes = max(self._load_bytes, self._room // 8, 1)
        return int(np.clip(_RANGE_MARGIN * size / range_bytes + 1, 2, _MOST_RANGES))


def _in_range(ranges: KeyRanges, index: int, frame: pl.DataFrame) -> pl.DataFrame:
    return frame.filter(pl.Series(ranges.of(frame) == index))
