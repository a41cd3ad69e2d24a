"""Many columns that travel as one, and are not copied when their rows are picked."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from polars_npq._arrays.segments import is_ascending
from polars_npq._base.types import Array

Columns: TypeAlias = Sequence[Array] | Array

# With fewer of a span's rows in use than this, picking them costs less than copying all.
_SPARSE_SHARE = 0.2


class Block(NamedTuple):
    """The values of some rows of a batch, perhaps beside those of rows that it lacks."""

    rows: Array | slice
    # (length, columns) floats, and each row's place among those, ascending.
    values: Array
    place: Array


class Deferred(np.ndarray[Any, np.dtype[np.intp]]):
    """Each row's position in `columns`, which stay as narrow and as long as they came.

    It may be indexed, sliced and tiled like any column of a batch.
    """

    columns: Columns

    @classmethod
    def of(cls, columns: Columns, positions: Array | None = None) -> Deferred:
        made = (np.arange(len(columns[0])) if positions is None else positions).view(
            cls
        )
        made.columns = columns
        return made

    @classmethod
    def joined(cls, pieces: Sequence[Deferred]) -> Deferred:
        return cls.of(np.hstack([piece.gathered() for piece in pieces]))

    def __array_finalize__(self, source: Any) -> None:
        self.columns = getattr(source, "columns", ())

    def __reduce_ex__(self, _protocol: Any) -> tuple[Any, ...]:
        return Deferred.of, (self.gathered(),)

    @property
    def nbytes(self) -> int:
        """Return the size of the stretch of the columns that these rows keep alive."""
        span = int(np.ptp(np.asarray(self))) + 1 if len(self) else 0
        return max(span, len(self)) * sum(column.itemsize for column in self.columns)

    def gathered(self) -> Array:
        """Return a (columns, rows) copy."""
        positions = np.asarray(self)
        if isinstance(self.columns, np.ndarray):
            return self.columns.take(positions, axis=1)
        return np.array([column.take(positions) for column in self.columns])

    def blocks(self, size: int) -> Iterator[Block]:
        """Yield all the rows, in blocks of up to `size` that reuse one array."""
        positions, order = np.asarray(self), None
        if not is_ascending(positions):
            order = np.argsort(positions, kind="stable")
            positions = positions[order]
        room, start = np.empty((size, len(self.columns))), 0
        upright = [column[:, None] for column in self.columns]
        while start < len(positions):
            first = positions[start]
            stop = int(positions.searchsorted(first + size))
            picked: slice | Array = slice(first, positions[stop - 1] + 1)
            place = positions[start:stop] - first
            if len(place) < _SPARSE_SHARE * place[-1]:
                picked = positions[start : start + size]
                stop, place = start + len(picked), np.arange(len(picked))
            values = room[: place[-1] + 1]
            np.concatenate([c[picked] for c in upright], axis=1, out=values)
            rows = slice(start, stop) if order is None else order[start:stop]
            yield Block(rows, values, place)
            start = stop
