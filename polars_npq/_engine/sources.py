"""Tables that can be read again and again, a frame at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import polars as pl

from polars_npq._engine.job import Job
from polars_npq._engine.spool import Spool

# Each frame costs a round trip through polars, so it holds several batches.
_BATCHES_PER_FRAME = 4
# Frames wait in polars' queue and in every thread, beside the copies made of them.
_FRAMES_IN_FLIGHT = 32
_LEAST_FRAME_ROWS = 1024


class Source(Protocol):
    def frames(self, columns: Sequence[str] | None = None) -> Iterator[Any]:
        """Yield the rows in order, in at least one frame; `columns` must be there."""
        ...


@dataclass(frozen=True)
class LazySource:
    frame: pl.LazyFrame
    frame_rows: int

    @classmethod
    def sized(cls, frame: pl.LazyFrame, job: Job) -> LazySource:
        row_bytes = 8 * max(len(frame.collect_schema()), len(job.reader.names))
        fitting = max(job.budget // (_FRAMES_IN_FLIGHT * row_bytes), _LEAST_FRAME_ROWS)
        return cls(frame, min(_BATCHES_PER_FRAME * job.batch_rows, fitting))

    def frames(self, columns: Sequence[str] | None = None) -> Iterator[pl.DataFrame]:
        frame = self.frame if columns is None else self.frame.select(columns)
        empty = True
        for part in frame.collect_batches(chunk_size=self.frame_rows):
            empty = False
            yield part
        if empty:
            yield frame.collect_schema().to_frame()


@dataclass(frozen=True)
class SpooledSource:
    spool: Spool
    places: Sequence[int]

    @classmethod
    def of(cls, frames: Iterable[Any]) -> SpooledSource:
        spool = Spool()
        return cls(spool, [spool.put(frame) for frame in frames])

    def frames(self, columns: Sequence[str] | None = None) -> Iterator[Any]:
        return (self.spool.get(place) for place in self.places)


@dataclass(frozen=True)
class FilteredSource:
    source: Source
    keep: Callable[[pl.DataFrame], pl.DataFrame]

    def frames(self, columns: Sequence[str] | None = None) -> Iterator[pl.DataFrame]:
        return map(self.keep, self.source.frames(columns))


def frame_bytes(frame: pl.DataFrame) -> int:
    """Return a frame's size once its columns are widened to numpy's eight bytes."""
    return max(int(frame.estimated_size()), 8 * frame.width * frame.height)


def rebatched(frames: Iterable[pl.DataFrame], n_bytes: int) -> Iterator[pl.DataFrame]:
    """Join frames until each holds about `n_bytes`."""
    waiting: list[pl.DataFrame] = []
    size = 0
    for frame in frames:
        waiting.append(frame)
        size += frame_bytes(frame)
        if size >= n_bytes:
            joined, waiting, size = pl.concat(waiting), [], 0
            yield joined
    if waiting:
        yield pl.concat(waiting)
