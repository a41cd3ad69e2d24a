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
from polars_npq._engine.frames.keys import Dictionary
from polars_npq._engine.frames.outputs import with_gaps
from polars_npq._engine.frames.typed_spec import Coding, TypedSpec
from polars_npq._engine.scans.plans import PlainScan
from polars_npq._engine.spec.settings import Settings, file_cache_bytes
from polars_npq._engine.streaming.checksum import Checksum, counted, fingerprint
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
# The rows kept in memory between passes take at most this share of the limit.
_KEPT_SHARE = 4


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
        return self.sources[0] if isinstance(self.sources[0], RunOnce) else None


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
        self._spec, self._private, self._n_rows = spec, private, n_rows
        # The columns that most passes read.
        self._narrow = [name for name in private if name not in spec.reader.deferred]
        self._passes = Passes(spec.name, settings.progress, settings.executor)
        self._room = spec.budget // WORKING_COPIES
        # What a row of the result adds to a row's size, whose working copies count already.
        self._result_bytes = spec.recipe.row_bytes // WORKING_COPIES
        self._keep = min(self._room, settings.keep_bytes)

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
            raise MemoryError(
                f"{self._spec.name} cannot fit {error} in the memory limit of "
                f"{self._spec.budget:,} bytes; raise it with "
                "npq.using(memory_limit=...), or make the groups smaller with by= "
                f"or a filter{advice and '; ' + advice}"
            ) from None

    def _here(self, source: LazySource) -> Frames:
        """Run a costly source just once, unless the disk has no room for its rows."""
        source.watch()
        if source.scan is None and not (self._too_wide(source) or self._scans_once()):
            once = RunOnce(source.frames(), self._room)
            with suppress(NoRoomError), closing(once.stream):
                return self._run(_Portion([once], self._passes))
            once.close()
        results = self._run(_Portion([source], self._passes))
        source.check_unchanged()
        return results

    def _too_wide(self, source: FrameSource) -> bool:
        """Say if replicate weights are too many to keep, so that it must run again."""
        deferred = bool(self._spec.reader.deferred)
        return (
            deferred and isinstance(source, LazySource) and not source.streams_whole()
        )

    def _scans_once(self) -> bool:
        spec = self._spec
        coded = spec.keys or spec.reader.label_inputs
        return spec.recipe.needs == "one_scan" and not coded

    def _run(self, part: _Portion) -> Frames:
        try:
            return self._in_memory(part) or self._in_passes(part)
        except OverBudgetError as error:
            if not self._spec.keys:
                raise
            # The error itself would keep the failed attempt's arrays alive.
            too_large = error.args
        inventory, coding = self._inventory(part)
        if inventory.found.height == 1:
            raise OverBudgetError(*too_large)
        if part.passes.executor is None or self._spec.recipe.shape == "column":
            return self._through_spill(part, inventory, coding)
        return self._safely(part, self._in_turns(part, inventory, coding))

    def _in_memory(self, part: _Portion) -> Frames | None:
        """Work on all rows at once, unless they are too many or should stay where they are."""
        whole = self._spec.recipe.needs == "whole_groups"
        if not whole and (part.passes.executor is not None or self._scans_once()):
            return None
        frame = self._loaded(part, self._room if whole else self._keep)
        if frame is not None:
            return iter([self._spec.on_frame(frame, part.coding)])
        if whole:
            raise OverBudgetError("the rows")
        return None

    def _loaded(self, part: _Portion, room: int) -> pl.DataFrame | None:
        n_rows = known_rows(part.sources)
        if n_rows is None and self._too_wide(part.sources[0]):
            return None
        if 8 * len(self._private) * (n_rows or 0) > room:
            return None
        frames = []
        for frame in part.frames():
            room -= self._size(frame)
            if room < 0:
                return None
            frames.append(frame)
        return pl.concat(frames)

    def _size(self, frame: pl.DataFrame) -> int:
        return frame_bytes(frame) + self._result_bytes * frame.height

    def _inventory(
        self, part: _Portion, copy: DecodedCopy | None = None
    ) -> tuple[KeyInventory, Coding]:
        """List the keys and labels, once, in a pass that also fills the copy."""
        spec = self._spec
        if part.inventory is None:
            labels = [] if part.coding else spec.reader.label_inputs
            most_groups = max(spec.budget // _BYTES_PER_GROUP, 1)
            found = KeyInventory(list(spec.keys), labels, most_groups, self._room)
            columns = [*spec.keys, *map(slot, labels)]
            if columns and copy:
                found = found.take(part.frames(self._narrow), copy.add)
            elif columns:
                each = part.passes.run(
                    found.take, part.sources, _INVENTORIES_AT_ONCE, columns
                )
                found = reduce(KeyInventory.merge, each)
            part.inventory = found
        if part.coding is None:
            coding = part.inventory.coding()
            if spec.keys:
                spec.check_keys(part.inventory.found)
            spec.check_labels(coding)
            part.coding = self._with_prior(part, coding)
        return part.inventory, part.coding

    def _with_prior(self, whole: _Portion, coding: Coding) -> Coding:
        """Make the call's `PriorRun`, if it has one."""
        spec, prior = self._spec, self._spec.prior
        if prior is None:
            return coding
        labels = {name: coding.dictionaries[name] for name in prior.reader.label_inputs}
        rows = StreamedRows(
            1,
            spec.context(coding),
            whole.sources,
            [name for name in self._private if name in map(slot, prior.reader.dtypes)],
            Decoder(prior.reader, None, labels, spec.batch_rows),
            whole.passes,
            None,
        )
        return prior.added_to(coding, rows, spec.warner)

    def _in_passes(self, part: _Portion) -> Frames:
        copy = self._copy_for(part)
        inventory, coding = self._inventory(part, copy)
        if inventory.too_many:
            raise OverBudgetError("the groups")
        groups = Dictionary(inventory.found) if self._spec.keys else None
        if groups is not None and not len(groups):
            return iter([])
        if part.steady or self._spec.recipe.needs != "one_order":
            # A parallel sum in the source may round another way on each run.
            with suppress(RoundedDifferentlyError):
                return self._streamed(part, groups, coding, copy)
        store = TempStore()
        fixed = StoredSource([stored(store, frame) for frame in part.frames()])
        on_disk = _Portion([fixed], replace(part.passes, executor=None))
        return self._streamed(on_disk, groups, coding, None)

    def _copy_for(self, part: _Portion) -> DecodedCopy | None:
        """Return what keeps the decoded rows between passes, where that can help."""
        spec, source = self._spec, part.sources[0]
        # A column's last pass reads the source again.
        unsafe = spec.recipe.shape == "column" and not source.steady
        alone = spec.recipe.needs == "one_scan"
        if part.coding or part.passes.executor is not None or unsafe or alone:
            return None
        room = spec.budget // _KEPT_SHARE - (part.once.spool.room if part.once else 0)
        on_disk = 0
        if not (isinstance(source, LazySource) and source.scan == PlainScan()):
            # Once a copy outgrows the system's file cache, parquet is faster to read again.
            on_disk = min(free_bytes(), file_cache_bytes()) // 2
        return DecodedCopy(
            spec.reader, spec.batch_rows, room, room + on_disk, source.n_rows
        )

    def _streamed(
        self,
        part: _Portion,
        groups: Dictionary | None,
        coding: Coding,
        copy: DecodedCopy | None,
    ) -> Frames:
        spec, columns = self._spec, self._narrow
        decoder = Decoder(spec.reader, groups, coding.dictionaries, spec.batch_rows)
        held = part.once.spool.held if part.once else 0
        shortcut = None
        if copy is not None:
            held += copy.spool.held if copy.started else copy.spool.room
            shortcut = partial(copy.source, decoder, partial(part.frames, columns))
        rows = StreamedRows(
            1 if groups is None else len(groups),
            replace(spec.context(coding), budget=spec.budget - held),
            part.sources,
            columns,
            decoder,
            part.passes,
            None if part.steady else Checksum(known_rows(part.sources)),
        )
        wide = replace(rows, columns=self._private, read=decoder.with_deferred)
        rows = replace(rows, shortcut=shortcut)
        if spec.reader.deferred:
            rows = replace(rows, deferred=wide, read_again=True)
        if spec.recipe.shape != "column":
            tables = spec.tables(rows, coding, groups)
            return self._safely(part, (spec.with_keys(*t, groups) for t in tables))
        per_row = spec.call(rows, groups)
        assert isinstance(per_row, PerRow)
        if part.once:
            part.once.keeping = False
        return self._safely(part, self._last_pass(rows, per_row, decoder, coding))

    def _safely(self, part: _Portion, results: Frames) -> Frames:
        """Hold back results whose making reads a file that a sink could overwrite."""
        if not any(source.overwritable for source in part.sources):
            return results
        public = (frame.drop(self._private, strict=False) for frame in results)
        return held_back(public, self._room, self._n_rows)

    def _last_pass(
        self, rows: StreamedRows, per_row: PerRow, decoder: Decoder, coding: Coding
    ) -> Frames:
        """Yield the source's frames with the column added."""
        spec, prints = self._spec, []

        def extended(frame: pl.DataFrame) -> pl.DataFrame:
            batch, used = decoder.read(frame)
            if rows.checksum is not None:
                prints.append(fingerprint(batch) + counted(frame.height))
            return frame.hstack([with_gaps(spec.compute(per_row, batch, coding), used)])

        frames = rows.passes.frames(rows.sources)
        for frame in (
            map(extended, frames) if per_row.ordered else mapped(extended, frames)
        ):
            spec.warn(rows, decoder.groups)
            yield frame
        # Rounding has no more effect here than it had on the passes before.
        with suppress(RoundedDifferentlyError):
            rows.confirm(sum(prints))
        spec.finish(per_row)
        spec.warn(rows, decoder.groups)

    def _in_turns(
        self, part: _Portion, inventory: KeyInventory, coding: Coding
    ) -> Frames:
        """Yield the result of each range of groups, for which the workers filter anew."""
        ranges, left = KeyRanges.balanced(inventory, _TURNS), inventory.n_rows
        for index in range(len(ranges)):
            keep = partial(_in_range, ranges, index)
            turn = [FilteredSource(source, keep) for source in part.sources]
            yield from self._run(_Portion(turn, part.passes, coding))
            left -= known_rows(turn) or 0
        if left:
            raise source_changed()

    def _through_spill(
        self, part: _Portion, inventory: KeyInventory, coding: Coding
    ) -> Frames:
        spec, is_column = self._spec, self._spec.recipe.shape == "column"
        # Aim below the room, so that most ranges are read once and kept.
        width = 8 * max(len(self._private), len(spec.reader.names))
        size = inventory.n_rows * (width + self._result_bytes)
        wanted = 1.5 * size / max(self._keep, self._room // 8, 1)
        ranges = KeyRanges.balanced(
            inventory, int(np.clip(wanted + 1, 2, _MOST_RANGES))
        )
        spill = Spill(ranges, self._private, self._room // 2, self._size)
        spill.write(part.frames(), keep_whole=is_column)
        if spill.n_rows != inventory.n_rows:
            raise source_changed()
        if part.once:
            part.once.close()
        here = replace(part.passes, executor=None, progress=False)
        sources = part.passes.counted(spill.parts(), " ranges of groups")
        results = (self._run(_Portion([source], here, coding)) for source in sources)
        if is_column:
            return spill.interleave(results, *spec.recipe.fields)
        return chain.from_iterable(results)


def _in_range(ranges: KeyRanges, index: int, frame: pl.DataFrame) -> pl.DataFrame:
    return frame.filter(pl.Series(ranges.of(frame) == index))
