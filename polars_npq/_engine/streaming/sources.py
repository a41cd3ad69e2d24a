"""Tables that can be read again and again, a frame at a time."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any, Protocol

import polars as pl

from polars_npq._engine.spec.spec import fields_of
from polars_npq._engine.streaming.frame_store import (
    VIEW_BYTES,
    WITH_VIEWS,
    Fetch,
    held_bytes,
    spooled,
)
from polars_npq._rows.temp_store import SpooledStore


class FrameSource(Protocol):
    # None until it is known. A pass that reads every row fills it in.
    n_rows: int | None

    @property
    def steady(self) -> bool:
        """Say if every pass is sure to get the same rows in the same order, or an error."""
        ...

    @property
    def overwritable(self) -> bool:
        """Say if a pass may read a file that a sink of the result could overwrite."""
        ...

    def frames(self, columns: Sequence[str] | None = None) -> Iterator[Any]:
        """Yield the rows in order, in at least one frame; `columns` must be there."""
        ...


@dataclass
class StoredSource:
    """Frames that were put away, each with the function that fetches it."""

    fetchers: Sequence[Callable[[Sequence[str] | None], Any]]
    n_rows: int | None = None
    steady = True
    overwritable = False

    def frames(self, columns: Sequence[str] | None = None) -> Iterator[Any]:
        return (fetch(columns) for fetch in self.fetchers)


class RunOnce:
    """A source that is costly to run. Its frames are kept as they are first read."""

    steady = True

    def __init__(self, frames: Generator[pl.DataFrame, None, None], room: int) -> None:
        self.n_rows: int | None = None
        self.spool = SpooledStore(room)
        # Turned off for the last pass, whose frames nobody will ask for again.
        self.keeping = True
        self.overwritable = True
        self.stream = frames
        self._kept: list[Fetch] = []

    def frames(self, columns: Sequence[str] | None = None) -> Iterator[pl.DataFrame]:
        for index in count():
            if index < len(self._kept):
                yield self._kept[index](columns)
                continue
            frame = next(self.stream, None)
            if frame is None:
                self.overwritable = False
                return
            if self.keeping:
                self._kept.append(spooled(self.spool, frame))
            yield frame if columns is None else frame[list(columns)]

    def close(self) -> None:
        self.stream.close()
        self._kept.clear()
        self.spool.close()
        self.spool = SpooledStore(0)


@dataclass
class FilteredSource:
    """Some of the rows of a source, which are picked anew on each pass."""

    source: FrameSource
    keep: Callable[[pl.DataFrame], pl.DataFrame]
    n_rows: int | None = None
    steady = False
    overwritable = True

    def frames(self, columns: Sequence[str] | None = None) -> Iterator[pl.DataFrame]:
        return map(self.keep, self.source.frames(columns))


def known_rows(sources: Sequence[FrameSource]) -> int | None:
    """Return the number of rows in all, or None while that of any source is unknown."""
    total = 0
    for source in sources:
        if source.n_rows is None:
            return None
        total += source.n_rows
    return total


def row_bytes(dtypes: Iterable[pl.DataType]) -> int:
    """Return a row's size once its columns are widened to numpy's eight bytes."""
    return sum(map(_value_bytes, dtypes))


def _value_bytes(dtype: pl.DataType) -> int:
    if fields := fields_of(dtype):
        return row_bytes(fields.values())
    return VIEW_BYTES if dtype in WITH_VIEWS else 8


def frame_bytes(frame: pl.DataFrame) -> int:
    """Return a frame's size once its columns are widened to numpy's eight bytes."""
    return max(held_bytes(frame), 8 * frame.width * frame.height)


def rebatched(
    frames: Iterable[pl.DataFrame],
    least: int,
    size_of: Callable[[pl.DataFrame], int] = len,
) -> Iterator[pl.DataFrame]:
    """Join frames until each has at least this size, by default in rows."""
    waiting: list[pl.DataFrame] = []
    size = 0
    for frame in frames:
        waiting.append(frame)
        size += size_of(frame)
        if size >= least:
            joined = pl.concat(waiting)
            waiting = []
            size = 0
            yield joined
    if waiting:
        yield pl.concat(waiting)
