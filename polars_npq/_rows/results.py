"""What a kernel hands back. It knows no polars.

A value is an array with one entry per result row. NaN and masked entries become null.
A two-dimensional array or a `Ragged` becomes a List, and a dict a Struct.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from polars_npq._base.types import Array
from polars_npq._rows.rows import Batch


@dataclass(frozen=True)
class Coded:
    """Positions in the `Labels` of the input `name`, shown as the labels."""

    name: str
    codes: Array
    # For a Struct: the one field to show.
    field: str | None = None


@dataclass(frozen=True)
class Ragged:
    """Lists of several lengths: row i has `values[offsets[i]:offsets[i + 1]]`."""

    offsets: Array
    values: Array


Value: TypeAlias = "Array | Coded | Ragged | Mapping[str, Value]"


@dataclass(frozen=True)
class Table:
    """A record per group, or, with ascending `group` codes, any number of rows."""

    fields: Mapping[str, Value]
    group: Array | None = None

    @classmethod
    def from_grid(cls, n_groups: int, width: int, fields: Mapping[str, Array]) -> Table:
        """Make `width` rows per group from arrays that broadcast to (groups, width)."""
        shape = (n_groups, width)
        flat = {name: flatten(array, shape) for name, array in fields.items()}
        return cls(flat, np.repeat(np.arange(n_groups), width))


@dataclass(frozen=True)
class TableInPieces:
    """A table that may be larger than memory: one or more `Table`s, in order.

    Each has `group` codes, and a group may go on into the next. The pieces are drawn
    once, and may warn. Reserve memory before returning, because a call whose first rows
    are out cannot be tried again with fewer groups.
    """

    pieces: Iterable[Table]


@dataclass(frozen=True)
class PerRow:
    """A column: `compute` gives a value for each row of a batch.

    With `ordered` it sees every batch once, in row order, and may carry state.
    `finish` runs after the last batch, and may warn.
    """

    compute: Callable[[Batch], Value]
    ordered: bool = False
    finish: Callable[[], None] | None = None


def flatten(array: Array, shape: tuple[int, ...]) -> Array:
    """Broadcast and ravel, keeping any mask."""
    data = np.broadcast_to(np.ma.getdata(array), shape).ravel()
    if not np.ma.is_masked(array):
        return data
    return np.ma.array(data, mask=np.broadcast_to(np.ma.getmask(array), shape).ravel())


def null_where(mask: Array, values: Array) -> Array:
    """Return `values`, null where the mask is true. It suits every dtype."""
    return np.ma.array(values, mask=np.broadcast_to(mask, values.shape).copy())
