"""Frames on disk. Pickle alone would repeat an Enum's categories, and fail on objects."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeAlias

import numpy as np
import polars as pl

from polars_npq._base.types import Array
from polars_npq._engine.spec.spec import fields_of
from polars_npq._rows.temp_store import SpooledStore, TempStore

# Returns the named columns of a frame that was put away, or all of them.
Fetch: TypeAlias = Callable[[Sequence[str] | None], pl.DataFrame]
# A column's values in a form that can be sliced and stored cheaply.
Packed: TypeAlias = Array | pl.Series

# Each value of these dtypes has a view of this size, however short it is.
WITH_VIEWS = (pl.String, pl.Binary)
VIEW_BYTES = 16
# Without nulls, these dtypes are packed as numpy arrays.
_AS_ARRAYS = (
    *(pl.Int8, pl.Int16, pl.Int32, pl.Int64, pl.Float32, pl.Float64),
    *(pl.UInt8, pl.UInt16, pl.UInt32, pl.UInt64),
)


def held_bytes(frame: pl.DataFrame) -> int:
    """Return a frame's size in memory, with the views that `estimated_size` leaves out."""
    return int(frame.estimated_size()) + VIEW_BYTES * sum(map(_count_views, frame))


def _count_views(column: pl.Series) -> int:
    if isinstance(column.dtype, pl.Struct):
        return sum(map(_count_views, column.struct.unnest()))
    if isinstance(column.dtype, pl.List | pl.Array):
        return _count_views(column.explode(empty_as_null=False, keep_nulls=False))
    return len(column) if column.dtype in WITH_VIEWS else 0


def stored(store: TempStore, frame: pl.DataFrame) -> Fetch:
    """Write a frame, so that each column can be read by itself."""
    fetchers = {column.name: _stored_column(store, column) for column in frame}

    def fetch(names: Sequence[str] | None) -> pl.DataFrame:
        return pl.DataFrame({name: fetchers[name]() for name in names or fetchers})

    return fetch


def spooled(spool: SpooledStore, frame: pl.DataFrame) -> Fetch:
    """Keep a frame in memory if the spool has room, and else on disk."""
    if spool.reserve(held_bytes(frame)):
        return lambda names: frame if names is None else frame[list(names)]
    return stored(spool.store, frame)


def held_back(
    frames: Iterable[pl.DataFrame], room: int, n_rows: int | None
) -> Iterator[pl.DataFrame]:
    """Make all the frames now, or enough for `n_rows`, and keep them until they are drawn."""
    spool = SpooledStore(room)
    waiting: deque[Fetch] = deque()
    n_made = 0
    for frame in frames:
        waiting.append(spooled(spool, frame))
        n_made += frame.height
        if n_rows is not None and n_made >= n_rows:
            break
    # A frame that has been drawn is let go.
    return (waiting.popleft()(None) for _ in range(len(waiting)))


def _stored_column(store: TempStore, column: pl.Series) -> Callable[[], pl.Series]:
    dtype = column.dtype
    if dtype == pl.Object:
        # The objects are in memory whatever we do, and this is a pointer to each.
        return lambda: column
    place = store.put(packed(column))
    return lambda: unpacked([store.get(place)], dtype)


def packed(column: pl.Series) -> Packed:
    dtype = column.dtype
    plain = column.to_physical() if dtype == pl.Enum else column.cast(_as_text(dtype))
    # An array needs no encoding, and so is several times faster.
    is_array = plain.dtype in _AS_ARRAYS and not plain.has_nulls()
    return plain.to_numpy() if is_array else plain


def unpacked(pieces: Sequence[Packed], dtype: pl.DataType) -> pl.Series:
    """Return packed pieces of a column, end to end."""
    if len(pieces) > 1 and all(isinstance(piece, np.ndarray) for piece in pieces):
        pieces = [np.concatenate(pieces)]
    series = pl.concat([pl.Series("", piece) for piece in pieces], rechunk=True)
    return series.cat.to(dtype) if dtype == pl.Enum else series.cast(dtype)


def _as_text(dtype: pl.DataType) -> pl.DataType:
    """Return a nested dtype with text in place of its Enums."""
    if isinstance(dtype, pl.Struct):
        return pl.Struct({name: _as_text(d) for name, d in fields_of(dtype).items()})
    if isinstance(dtype, pl.List) and isinstance(dtype.inner, pl.DataType):
        return pl.List(_as_text(dtype.inner))
    return pl.String() if dtype == pl.Enum else dtype
