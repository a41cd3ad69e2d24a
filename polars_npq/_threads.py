"""Threads for numpy work, as many as polars uses."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np
import polars as pl

T = TypeVar("T")
R = TypeVar("R")


def thread_count() -> int:
    return pl.thread_pool_size()


def share_out(
    work: Callable[[Iterator[T]], R], items: Iterable[T], workers: int
) -> list[R]:
    """Run `work` in each of `workers` threads, all drawing from one stream of items.

    The threads live for one call, so that calls may nest and a fork is safe.
    """
    stream = iter(items)
    lock = threading.Lock()
    failed = threading.Event()

    def draw() -> Iterator[T]:
        while not failed.is_set():
            with lock:
                try:
                    item = next(stream)
                except StopIteration:
                    return
            yield item

    def run() -> R:
        try:
            with np.errstate(all="ignore"):
                return work(draw())
        except BaseException:
            failed.set()
            raise

    if workers <= 1:
        return [run()]
    with ThreadPoolExecutor(workers - 1) as pool:
        others = [pool.submit(run) for _ in range(workers - 1)]
        return [run(), *(other.result() for other in others)]


def parallel_map(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Return `[function(item) for item in items]`, computed in threads."""
    results: dict[int, R] = {}

    def work(indices: Iterator[int]) -> None:
        for index in indices:
            results[index] = function(items[index])

    share_out(work, range(len(items)), min(len(items), thread_count()))
    return [results[index] for index in range(len(items))]
