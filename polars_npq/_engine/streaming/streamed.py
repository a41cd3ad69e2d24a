"""Rows that stay in their sources and are read again for each pass."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import chain
from typing import Any, Self, TypeVar

import numpy as np

from polars_npq._base.errors import OverBudgetError
from polars_npq._base.threads import mapped
from polars_npq._engine.streaming.checksum import Checksum, counted, fingerprint
from polars_npq._engine.streaming.decoding import KeptFrame
from polars_npq._engine.streaming.passes import Passes
from polars_npq._engine.streaming.sources import FrameSource
from polars_npq._rows.memory import MemoryRows, fold_in_threads, summaries_that_fit
from polars_npq._rows.pieces import kept_rows
from polars_npq._rows.rows import (
    WORKING_COPIES,
    Batch,
    Fold,
    Rows,
    concatenate,
    transformed,
)

S = TypeVar("S")
R = TypeVar("R")
Split = Callable[[Any], Iterator[Batch]]

# How many partitions may hold gathered rows that the caller has not yet counted.
_GATHERS_AT_ONCE = 64


@dataclass(frozen=True)
class _Pipeline:
    """From a source's frames to a kernel's batches. It travels to the workers."""

    read: Split
    transforms: Sequence[Callable[[Batch], Batch]]
    checked: bool

    def split(self, frame: Any, prints: list[int]) -> Iterator[Batch]:
        prints.append(counted(len(frame)))
        for batch in self.read(frame):
            if self.checked:
                prints.append(fingerprint(batch.undeferred()))
            yield transformed(batch, self.transforms)


@dataclass(frozen=True)
class StreamedRows(Rows):
    sources: Sequence[FrameSource]
    columns: Sequence[str]
    read: Split
    passes: Passes
    # None for sources that are sure not to change.
    checksum: Checksum | None
    # Returns the rows as an earlier pass kept them, if one did. Given True, it may
    # make that pass now.
    shortcut: Callable[[bool], FrameSource | None] | None = None
    # Another view reads the sources even then, and shares the checksum.
    read_again: bool = False

    def _pipeline(self) -> _Pipeline:
        return _Pipeline(self.read, self.transforms, self.checksum is not None)

    def _pass(
        self, consume: Callable[[Iterator[Any], Split], R], at_once: int
    ) -> Iterator[R]:
        pipeline = self._pipeline()

        def task(frames: Iterator[Any]) -> tuple[R, int]:
            prints: list[int] = []
            with np.errstate(all="ignore"):
                result = consume(frames, lambda frame: pipeline.split(frame, prints))
            return result, sum(prints)

        total = 0
        try:
            for result, part in self.passes.run(
                task, self.sources, at_once, self.columns
            ):
                total += part
                yield result
        except IndexError:
            # Rows that an earlier pass never saw may fall outside a kernel's tables.
            if consume is not _drain:
                list(replace(self, transforms=())._pass(_drain, at_once))
            raise
        self.confirm(total)

    def confirm(self, total: int) -> None:
        """Check the summed fingerprints of a whole pass."""
        if self.checksum is not None:
            self.checksum.confirm(total)

    def fold(self, fold: Fold[S]) -> S:
        at_once = summaries_that_fit(self, fold)

        def consume(frames: Iterator[Any], split: Split) -> S:
            return fold_in_threads(fold, frames, split, at_once)

        return reduce(fold.merge, self._fastest(keep=True)._pass(consume, at_once))

    def _fastest(self, *, keep: bool) -> Self:
        """Return a view of the kept rows if there are any. A lone scan keeps none."""
        source = self.shortcut(keep) if self.shortcut else None
        if source is None:
            return self
        first = self.read_again and self.checksum and self.checksum.seen is None
        return replace(
            self,
            sources=[source],
            read=KeptFrame.batches,
            checksum=self.checksum if first else None,
            shortcut=None,
        )

    def scan(self) -> Iterator[Batch]:
        view = self._fastest(keep=False)
        pipeline = view._pipeline()
        prints: list[int] = []
        for frame in view.passes.frames(view.sources, view.columns):
            yield from pipeline.split(frame, prints)
        view.confirm(sum(prints))

    def load(self) -> Batch:
        room = self.context.budget // WORKING_COPIES

        def consume(frames: Iterator[Any], split: Split) -> Batch:
            parts = mapped(lambda frame: list(split(frame)), frames)
            return _collect(chain.from_iterable(parts), room)

        view = self._fastest(keep=False)
        return _collect(view._pass(consume, _GATHERS_AT_ONCE), room)

    def precomputed(self) -> Rows:
        return self

    def of_batch(self, batch: Batch, n_groups: int) -> Rows:
        return MemoryRows(n_groups, self.context, [batch])

    def keep(self, batches: Iterable[Batch]) -> Rows:
        return kept_rows(self, batches)


def _drain(frames: Iterator[Any], split: Split) -> None:
    deque(chain.from_iterable(map(split, frames)), 0)


def _collect(batches: Iterator[Batch], room: int) -> Batch:
    kept: list[Batch] = []
    for batch in batches:
        room -= batch.nbytes
        if room < 0:
            raise OverBudgetError("the rows")
        kept.append(batch)
    return concatenate(kept)
