"""Any query as a stream of frames, from polars' streaming engine."""

from __future__ import annotations

import os
import threading
from collections.abc import Generator, Iterator
from concurrent.futures import Future
from contextlib import closing, contextmanager, suppress
from itertools import islice
from queue import Empty, Full, Queue

import polars as pl

from polars_npq._base.threads import (
    POLL_SECONDS,
    THREAD_NAME,
    check_cancelled,
    program_has_ended,
)

# Polars has no argument for how far it reads ahead, only these variables.
_PREFETCH = ("POLARS_ROW_GROUP_PREFETCH_SIZE", "POLARS_RECORD_BATCH_PREFETCH_SIZE")


def without_read_ahead(frame: pl.LazyFrame) -> Iterator[pl.DataFrame]:
    """Stream a query whose scans cannot be read in windows, as those of a Delta table."""
    frames = as_stream(frame, None)
    # Polars reads the variables as a scan starts, so they are set until the first frame.
    with _least_prefetch():
        holder = list(islice(frames, 1))
    with closing(frames):
        if holder:
            yield holder.pop()
        yield from frames


@contextmanager
def _least_prefetch() -> Iterator[None]:
    """Have the scans that start now read one row group ahead, unless the user has chosen."""
    ours = [name for name in _PREFETCH if name not in os.environ]
    os.environ.update(dict.fromkeys(ours, "1"))
    try:
        yield
    finally:
        for name in ours:
            os.environ.pop(name, None)


def as_stream(
    frame: pl.LazyFrame, frame_rows: int | None
) -> Generator[pl.DataFrame, None, None]:
    """Run a query on a thread of ours, and yield its frames.

    `collect_batches` would hold one of polars' own threads for the whole query, and
    some hundreds of those at once leave it none to work with.
    """
    # The frames, and after them the outcome, which holds the query's error if any.
    queue: Queue[pl.DataFrame | Future[None]] = Queue(1)
    stopped = threading.Event()

    def hand_over(item: pl.DataFrame | Future[None]) -> bool:
        """Wait for room in the queue, and say if the query should stop."""
        while not stopped.is_set():
            with suppress(Full):
                queue.put(item, timeout=POLL_SECONDS)
                return False
            if program_has_ended():
                stopped.set()
        return True

    def run() -> None:
        outcome: Future[None] = Future()
        try:
            frame.sink_batches(hand_over, chunk_size=frame_rows, engine="streaming")
            outcome.set_result(None)
        except BaseException as error:
            outcome.set_exception(error)
        hand_over(outcome)

    threading.Thread(target=run, name=THREAD_NAME).start()
    try:
        while True:
            check_cancelled()
            try:
                item = queue.get(timeout=POLL_SECONDS)
            except Empty:
                if stopped.is_set():
                    raise RuntimeError("the program ended during the call") from None
                continue
            if isinstance(item, Future):
                return item.result()
            yield item
    finally:
        stopped.set()
        # Making room wakes the query's thread at once.
        with suppress(Empty):
            queue.get_nowait()
