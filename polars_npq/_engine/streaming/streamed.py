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
from polars_npq._engine.streaming.checksum import Checksum, fingerprint, row_count_term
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
# Turns one of a source's frames into batches.
Split = Callable[[Any], Iterator[Batch]]

# How many partitions may hold gathered rows that the caller has not yet counted.
_GATHERS_AT_ONCE = 64


@dataclass(frozen=True)
class _Pipeline:
    """From a source's frames to a kernel's batches. It travels to the workers."""

    read: Split
    transforms: Sequence[Callable[[Batch], Batch]]
    checked: bool

    def split(self, frame: Any, fingerprints: list[int]) -> Iterator[Batch]:
        """Yield a frame's batches, and add their fingerprints to the list."""
        fingerprints.append(row_count_term(len(frame)))
        for batch in self.read(frame):
            if self.checked:
                fingerprints.append(fingerprint(batch.undeferred()))
            yield transformed(batch, self.transforms)


@dataclass(frozen=True)
class StreamedRows(Rows):
    """The rows of some columns of the sources."""

    sources: Sequence[FrameSource]
    columns: Sequence[str]
    read: Split
    passes: Passes
    # None for sources that are sure not to change.
    checksum: Checksum | None
    # Returns the rows as an earlier pass kept them, if one did. Given True, it may
    # make that pass now.
    from_copy: Callable[[bool], FrameSource | None] | None = None
    # The view with the replicate weights reads the sources even then. It shares the
    # checksum, which must therefore see the copy once.
    read_again: bool = False

    def _pipeline(self) -> _Pipeline:
        return _Pipeline(self.read, self.transforms, self.checksum is not None)

    def _pass(
        self, consume: Callable[[Iterator[Any], Split], R], at_once: int
    ) -> Iterator[R]:
        """Yield what `consume` makes of each stretch of frames, then check the pass."""
        pipeline = self._pipeline()

        def task(frames: Iterator[Any]) -> tuple[R, int]:
            fingerprints: list[int] = []
            with np.errstate(all="ignore"):
                result = consume(
                    frames, lambda frame: pipeline.split(frame, fingerprints)
                )
            return result, sum(fingerprints)

        total = 0
        try:
            outcomes = self.passes.run(task, self.sources, at_once, self.columns)
            for result, stretch_total in outcomes:
                total += stretch_total
                yield result
        except IndexError:
            # Rows that an earlier pass never saw may fall outside a kernel's tables.
            # A pass with no kernel then raises the better error, that the source changed.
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

        summaries = self._fastest(keep=True)._pass(consume, at_once)
        return reduce(fold.merge, summaries)

    def _fastest(self, *, keep: bool) -> Self:
        """Return a view of the copy if there is one, which `keep` allows to be made."""
        source = self.from_copy(keep) if self.from_copy else None
        if source is None:
            return self
        is_unchecked = self.checksum is not None and self.checksum.first is None
        return replace(
            self,
            sources=[source],
            read=KeptFrame.batches,
            checksum=self.checksum if self.read_again and is_unchecked else None,
            from_copy=None,
        )

    def scan(self) -> Iterator[Batch]:
        view = self._fastest(keep=False)
        pipeline = view._pipeline()
        fingerprints: list[int] = []
        for frame in view.passes.frames(view.sources, view.columns):
            yield from pipeline.split(frame, fingerprints)
        view.confirm(sum(fingerprints))

    def pilot(self) -> Batch | None:
        view = self._fastest(keep=True)
        source = view.sources[0]
        if not source.steady:
            # It is on a worker, or is costly to start.
            return None
        frame = next(source.frames(view.columns))
        with np.errstate(all="ignore"):
            return next(view._pipeline().split(frame, []), None)

    def load(self) -> Batch:
        room = self.context.budget // WORKING_COPIES

        def consume(frames: Iterator[Any], split: Split) -> Batch:
            by_frame = mapped(lambda frame: list(split(frame)), frames)
            return _collect(chain.from_iterable(by_frame), room)

        view = self._fastest(keep=False)
        return _collect(view._pass(consume, _GATHERS_AT_ONCE), room)

    def precomputed(self) -> Rows:
        return self

    def of_batch(self, batch: Batch, n_groups: int) -> Rows:
        return MemoryRows(n_groups, self.context, [batch])

    def keep(self, batches: Iterable[Batch]) -> Rows:
        return kept_rows(self, batches)


def _drain(frames: Iterator[Any], split: Split) -> None:
    """Make every batch, and keep none."""
    deque(chain.from_iterable(map(split, frames)), maxlen=0)


def _collect(batches: Iterator[Batch], room: int) -> Batch:
    kept: list[Batch] = []
    for batch in batches:
        room -= batch.nbytes
        if room < 0:
            raise OverBudgetError("the rows")
        kept.append(batch)
    return concatenate(kept)
