"""Work on as many items at a time as fit in memory, each time with just their rows."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from polars_npq._base.errors import OverBudgetError
from polars_npq._base.types import Array
from polars_npq._rows.rows import Batch, Context, Rows, concatenate
from polars_npq._rows.temp_store import NoRoomError

T = TypeVar("T")

# Each range reads the rows of the one that it is cut from, so one is cut into few.
_MOST_CUTS = 4
# A range that needs more than this fraction of the codes gains nothing from a copy.
_MOST_COPIED = 0.75
# The copies of nested ranges are held together, so each has only this part of the limit.
_COPIES_IN_LIMIT = 8


@dataclass
class Halving(Generic[T]):
    """Tries a range of items, and cuts it up if it does not fit.

    A shorter range gets a copy of the rows that it needs. So, however many the ranges
    are, each row is read only a few times for each halving.
    """

    # Gives the result for a range, from rows that include all that it needs.
    work: Callable[[Rows, Array], T]
    # Each row has a code, and `needs` gives the mask of the codes that a range needs.
    code_of: Callable[[Batch], Array]
    needs: Callable[[Array], Array]
    # The longest range that is worth a try.
    most: int

    def results(self, rows: Rows, items: Array) -> Iterator[T]:
        """Yield the result of each range, in order. `rows` has all that the items need."""
        return self._of_range(rows, items, int(self.needs(items).sum()))

    def _of_range(self, rows: Rows, items: Array, n_codes: int) -> Iterator[T]:
        if len(items) <= self.most:
            try:
                result = self.work(rows, items)
            except OverBudgetError:
                if len(items) <= 1:
                    raise
                self.most = (len(items) + 1) // 2
            else:
                yield result
                return
        n_cuts = min(-(-len(items) // self.most), _MOST_CUTS)
        for shorter in np.array_split(items, n_cuts):
            needed = self.needs(shorter)
            n_needed = int(needed.sum())
            if n_needed > _MOST_COPIED * n_codes:
                yield from self._of_range(rows, shorter, n_codes)
            else:
                yield from self._of_range(self._copy(rows, needed), shorter, n_needed)

    def _copy(self, rows: Rows, needed: Array) -> Rows:
        return copied(rows, lambda batch: batch.take(needed.take(self.code_of(batch))))


def copied(rows: Rows, pick: Callable[[Batch], Batch] | None = None) -> Rows:
    """Keep the rows, or those that are picked. With no room on disk, return them as given."""
    context = rows.context
    tight = replace(context, budget=context.budget // _COPIES_IN_LIMIT)
    source = replace(rows, context=tight).with_deferred()
    batches = source.scan() if pick is None else map(pick, source.scan())
    try:
        copy = source.keep(_rejoined(batches, tight))
        if rows.deferred is not None:
            narrow = source.keep(map(Batch.undeferred, copy.scan()))
            copy = replace(narrow, deferred=copy)
    except NoRoomError:
        return rows
    return replace(copy, context=context)


def _rejoined(batches: Iterable[Batch], context: Context) -> Iterator[Batch]:
    """Join short batches, so that their number falls with that of the rows."""
    waiting: list[Batch] = []
    n_rows = n_bytes = 0
    for batch in batches:
        n_rows += len(batch)
        n_bytes += batch.nbytes
        if waiting and (n_rows > context.batch_rows or n_bytes > context.budget):
            yield concatenate(waiting)
            waiting = []
            n_rows = len(batch)
            n_bytes = batch.nbytes
        waiting.append(batch)
    yield concatenate(waiting)
