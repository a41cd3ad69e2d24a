"""Passes over sources, here or on an executor's workers, with their progress bars."""

from __future__ import annotations

import math
import pickle
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from typing import Any, TypeAlias, TypeVar

from polars_npq._base.threads import check_cancelled, result_of
from polars_npq._engine.streaming.lazy_source import in_one_query
from polars_npq._engine.streaming.sources import FrameSource, known_rows, rebatched

R = TypeVar("R")
# What a worker sends back: the task's result, and the number of rows of each source.
_Outcome: TypeAlias = Future[tuple[Any, list[int]]]

# A task costs some milliseconds however few rows it has, so small partitions share
# one, up to this many rows.
_TASK_ROWS = 1 << 17
# Few rows may still be slow to make, so sharing leaves at least this many tasks.
_LEAST_TASKS = 32
_PICKLED_BYTES = 8 << 20


class _Pickles:
    """Sources are pickled once for all passes, while that takes little memory."""

    def __init__(self) -> None:
        # By each source's id, which stays its own as long as the source is held here.
        self._known: dict[int, tuple[FrameSource, bytes]] = {}
        self._room = _PICKLED_BYTES

    def of(self, source: FrameSource) -> bytes:
        if id(source) in self._known:
            return self._known[id(source)][1]
        pickled = _dumps(source)
        if len(pickled) <= self._room:
            self._room -= len(pickled)
            self._known[id(source)] = source, pickled
        return pickled


def _dumps(item: object) -> bytes:
    # Closures need cloudpickle, which not every executor uses of itself.
    import cloudpickle

    return bytes(cloudpickle.dumps(item))


@dataclass(frozen=True)
class Passes:
    """Where one call's passes run, and how they show their progress."""

    name: str
    progress: bool
    executor: Executor | None
    pass_numbers: Iterator[int] = field(default_factory=lambda: count(1))
    pickles: _Pickles = field(default_factory=_Pickles)

    @contextmanager
    def _bar(self, unit: str, total: int | None) -> Iterator[Callable[[int], Any]]:
        """Show the next pass's bar, and give the function that moves it on."""
        if not self.progress:
            yield lambda _: None
            return
        from tqdm.auto import tqdm

        title = f"{self.name}, pass {next(self.pass_numbers)}"
        with tqdm(
            desc=title, unit=unit, total=total, unit_scale=unit == " rows"
        ) as bar:
            yield bar.update

    def counted(self, items: Sequence[R], unit: str) -> Iterator[R]:
        """Yield the items under one bar."""
        with self._bar(unit, len(items)) as advance:
            for item in items:
                yield item
                advance(1)

    def frames(
        self, sources: Sequence[FrameSource], columns: Sequence[str] | None = None
    ) -> Iterator[Any]:
        """Read the sources here, in turn."""
        with self._bar(" rows", known_rows(sources)) as advance:
            for frame in _frames(sources, columns):
                advance(len(frame))
                yield frame

    def run(
        self,
        task: Callable[[Iterator[Any]], R],
        sources: Sequence[FrameSource],
        at_once: int,
        columns: Sequence[str] | None = None,
    ) -> Iterator[R]:
        """Yield a task's results on stretches of frames that make up the sources.

        They come in order, and at most `at_once` are under way.
        """
        if self.executor is None:
            yield task(self.frames(sources, columns))
            return
        submit = partial(self._submit, self.executor, _dumps(task), columns)
        unsent = deque(_bundles(sources))
        under_way: deque[tuple[list[FrameSource], _Outcome]] = deque()
        try:
            with self._bar(" partitions", len(sources)) as advance:
                while unsent or under_way:
                    while unsent and len(under_way) < max(at_once, 1):
                        bundle = unsent.popleft()
                        under_way.append((bundle, submit(bundle)))
                    # It stays in the queue while we wait, to be cancelled with the rest.
                    result, heights = result_of(under_way[0][1])
                    bundle = under_way.popleft()[0]
                    for source, height in zip(bundle, heights, strict=True):
                        source.n_rows = height
                    yield result
                    advance(len(bundle))
        finally:
            for _, future in under_way:
                future.cancel()

    def _submit(
        self,
        executor: Executor,
        task: bytes,
        columns: Sequence[str] | None,
        bundle: Sequence[FrameSource],
    ) -> _Outcome:
        pickled = tuple(map(self.pickles.of, bundle))
        # Dask reuses the result of an equal call, stale or not.
        call_id = uuid.uuid4().hex
        return executor.submit(_on_worker, task, pickled, columns, call_id)


def _frames(
    sources: Sequence[FrameSource], columns: Sequence[str] | None
) -> Iterator[Any]:
    for source in sources:
        n_rows = 0
        for frame in source.frames(columns):
            check_cancelled()
            n_rows += len(frame)
            yield frame
        source.n_rows = n_rows


def _bundles(sources: Sequence[FrameSource]) -> Iterator[list[FrameSource]]:
    """Yield runs of neighbouring sources, each for one task."""
    most_sources = math.ceil(len(sources) / _LEAST_TASKS)
    bundle: list[FrameSource] = []
    room = _TASK_ROWS
    for source in sources:
        # A source of unknown size gets a task to itself.
        size = _TASK_ROWS + 1 if source.n_rows is None else source.n_rows
        if bundle and (size > room or len(bundle) == most_sources):
            yield bundle
            bundle = []
            room = _TASK_ROWS
        bundle.append(source)
        room -= size
    yield bundle


def _on_worker(
    task: bytes, bundle: Sequence[bytes], columns: Sequence[str] | None, _call_id: str
) -> tuple[Any, list[int]]:
    sources = list(map(pickle.loads, bundle))
    frames = _frames(sources, columns)
    if len(sources) > 1:
        frames = in_one_query(sources, columns) or rebatched(frames, _TASK_ROWS)
    result = pickle.loads(task)(frames)
    return result, [source.n_rows for source in sources]
