"""Rows that are in memory, worked through in cache-sized slices."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Self, TypeVar

from polars_npq._arrays.segments import narrowest
from polars_npq._base.threads import parallel_map, share_out, thread_count
from polars_npq._base.types import Array
from polars_npq._rows.rows import (
    WORKING_COPIES,
    Batch,
    Fold,
    Rows,
    WideDtypes,
    concatenate,
    summary_bytes,
    transformed,
)

S = TypeVar("S")
T = TypeVar("T")

# A summary is held once per thread, once more while merging, and read off afterwards.
_SUMMARY_COPIES = 3


def summaries_that_fit(rows: Rows, fold: Fold[S]) -> int:
    """Return how many of a fold's summaries may be under way at once."""
    size = max(summary_bytes(fold.start()), 1)
    rows.reserve(_SUMMARY_COPIES * size)
    return rows.context.budget // (_SUMMARY_COPIES * size)


def fold_in_threads(
    fold: Fold[S],
    items: Iterable[T],
    batches_of: Callable[[T], Iterable[Batch]],
    workers: int,
) -> S:
    def work(drawn: Iterator[T]) -> S:
        summary = fold.start()
        for item in drawn:
            for batch in batches_of(item):
                if len(batch):
                    fold.add(summary, batch)
        return summary

    return reduce(fold.merge, share_out(work, items, min(workers, thread_count())))


@dataclass(frozen=True)
class MemoryRows(Rows):
    pieces: Sequence[Batch]
    # Pieces may be stored narrow. Each slice is widened to these dtypes as it is read.
    dtypes: WideDtypes = field(default_factory=dict)

    def _slices(self) -> list[Batch]:
        size = self.context.batch_rows
        return [batch for piece in self.pieces for batch in piece.slices(size)]

    def _read(self, batch: Batch) -> Batch:
        return transformed(batch.widened(self.dtypes), self.transforms)

    def fold(self, fold: Fold[S]) -> S:
        slices = self._slices()
        workers = min(len(slices), summaries_that_fit(self, fold))
        return fold_in_threads(fold, slices, lambda b: [self._read(b)], workers)

    def scan(self) -> Iterator[Batch]:
        return map(self._read, self._slices())

    def load(self) -> Batch:
        rows = self.precomputed()
        # Widened, every column has eight bytes a row.
        size = sum(8 * len(p) * (len(p.columns) + 1) for p in rows.pieces)
        self.reserve(WORKING_COPIES * size, "the rows")
        return concatenate(rows.pieces).widened(rows.dtypes)

    def renamed(self, **columns: str | None) -> Self:
        if self.transforms:
            return super().renamed(**columns)
        # Renaming whole pieces keeps `load` free of copies, and widens no other column.
        names = {new: old for new, old in columns.items() if old}
        pieces = [
            Batch({new: piece[old] for new, old in names.items()}, piece.group)
            for piece in self.pieces
        ]
        dtypes = {n: self.dtypes[old] for n, old in names.items() if old in self.dtypes}
        return replace(self, pieces=pieces, dtypes=dtypes, deferred=None)

    @property
    def at_hand(self) -> bool:
        return not self.transforms

    def regrouped(
        self, name: str, code_of: Callable[[Batch], Array], n_groups: int
    ) -> Self:
        dtype = narrowest(n_groups)
        size = dtype.itemsize * sum(map(len, self.pieces))
        view = super().regrouped(name, code_of, n_groups)
        if not (self.at_hand and self.fits(WORKING_COPIES * size)):
            return view

        def regroup(batch: Batch) -> Batch:
            codes = code_of(batch.only(name).widened(self.dtypes))
            return Batch(batch.columns, codes.astype(dtype))

        return replace(
            view, pieces=parallel_map(regroup, self._slices()), transforms=()
        )

    def picked(self, pick: Callable[[Batch], Batch], n_groups: int) -> Self:
        if not self.at_hand:
            return self.map(pick, n_groups)
        # Only the rows that are picked need widening.
        narrow = replace(self, dtypes={}).map(pick, n_groups)
        return narrow.map(partial(Batch.widened, dtypes=self.dtypes))

    def precomputed(self) -> MemoryRows:
        if not self.transforms:
            return self
        pieces = parallel_map(self._read, self._slices())
        return replace(self, pieces=pieces, dtypes={}, transforms=())

    def of_batch(self, batch: Batch, n_groups: int) -> Rows:
        return MemoryRows(n_groups, self.context, [batch])

    def keep(self, batches: Iterable[Batch]) -> Rows:
        return MemoryRows(self.n_groups, self.context, list(batches))
