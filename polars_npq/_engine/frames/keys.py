"""Group keys and labels as integer codes, in sorted order with nulls last."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from polars_npq._arrays.segments import narrowest
from polars_npq._base.errors import source_changed
from polars_npq._base.threads import in_slices
from polars_npq._base.types import Array
from polars_npq._engine.frames.factors import (
    factors,
    is_stored_as_integers,
    physical,
    positions,
)
from polars_npq._engine.frames.python_values import python_values
from polars_npq._rows.rows import Labels

# Integer keys within a range this wide are coded by lookup, 10 times faster than a join.
_LOOKUP_RANGE = 1 << 21
# With this many rows, and this many to a key, it pays to join just the distinct keys.
_MANY_ROWS = 1 << 14
_MANY_REPEATS = 16


def as_integers(keys: pl.DataFrame) -> Array | None:
    """Return a lone, complete key column as integers, if it is stored as such."""
    if keys.width != 1 or keys.is_empty():
        return None
    key = keys.to_series()
    if key.has_nulls() or not is_stored_as_integers(key.dtype):
        return None
    return physical(key).cast(pl.Int64).to_numpy()


def distinct(keys: pl.DataFrame) -> pl.DataFrame:
    """Return the distinct rows, in no set order."""
    if all(map(is_stored_as_integers, keys.dtypes)):
        return factors(keys).keys
    return keys.unique()


def in_key_order(keys: pl.DataFrame) -> pl.DataFrame:
    return keys.sort(pl.all(), nulls_last=True)


class _Lookup(NamedTuple):
    """The codes of integer keys, in a table with a slot for each integer of their range."""

    least: int
    # It has a −1 at each end, which catches the keys outside the range.
    table: Array
    # The keys are 0, 1, 2… with no gap, and so are their own codes.
    is_identity: bool

    @classmethod
    def of(cls, keys: pl.DataFrame) -> _Lookup | None:
        """Return the lookup of sorted, distinct keys, if they suit one."""
        values = as_integers(keys)
        # A Categorical's integers differ from one process to the next.
        if values is None or keys.dtypes[0] == pl.Categorical:
            return None
        least = int(values[0])
        n_slots = int(values[-1]) - least + 1
        if n_slots > _LOOKUP_RANGE:
            return None
        table = np.full(n_slots + 2, -1, dtype=np.intp)
        table[values - least + 1] = np.arange(len(values))
        return cls(least, table, least == 0 and n_slots == len(values))

    def codes(self, values: Array) -> Array:
        # Read as unsigned, a negative value is too large, so one pass tests both ends.
        if self.is_identity and values.view(np.uint64).max() < len(self.table) - 2:
            return values
        codes = np.empty(len(values), dtype=np.intp)

        def look_up(span: slice) -> None:
            self.table.take(values[span] - self.least + 1, mode="clip", out=codes[span])

        in_slices(look_up, len(values))
        return codes


class Dictionary:
    """The sorted distinct keys; a key's code is its position."""

    def __init__(self, distinct_keys: pl.DataFrame) -> None:
        self.keys = in_key_order(distinct_keys)
        self._lookup = _Lookup.of(self.keys)

    @classmethod
    def of(cls, keys: pl.DataFrame) -> tuple[Dictionary, Array]:
        """Return the dictionary of some rows, and their codes in a narrow dtype."""
        factored = factors(keys)
        dictionary = cls(factored.keys)
        of_key = dictionary.find(factored.keys).astype(narrowest(len(dictionary)))
        return dictionary, factored.codes(of_key)

    def __len__(self) -> int:
        return self.keys.height

    def encode(self, keys: pl.DataFrame) -> Array:
        """Return the codes of keys that an earlier pass has seen."""
        codes = self.find(keys)
        if len(codes) and codes.min() < 0:
            raise source_changed()
        return codes

    def tally(self, keys: pl.DataFrame, repeats: Array | None = None) -> Array:
        """Return how often each key occurs."""
        return np.bincount(self.encode(keys), repeats, len(self)).astype(np.int64)

    def find(self, keys: pl.DataFrame) -> Array:
        """Return each row's code, or -1."""
        if self._lookup is not None and (values := as_integers(keys)) is not None:
            return self._lookup.codes(values)
        if keys.is_empty() or keys.equals(self.keys):
            return np.arange(keys.height)
        if keys.height < max(_MANY_ROWS, _MANY_REPEATS * len(self)):
            return positions(keys, self.keys)
        factored = factors(keys)
        return factored.codes(positions(factored.keys, self.keys))

    def labels(self, counts: Callable[[], Array]) -> Labels:
        """Return the keys of a label input as a kernel sees them."""
        key = self.keys.to_series()
        return Labels(
            size=len(key),
            counts=counts,
            values=partial(python_values, key),
            field_codes=partial(_field_codes, key),
            field_values=partial(_field_values, key),
        )


def struct_field(struct: pl.Series, name: str) -> pl.Series:
    """Return a field under a plain name. Polars would take ^a.*$ for a pattern."""
    return struct.struct.unnest().get_column(name).alias("field")


def _field_codes(struct: pl.Series, name: str) -> Array:
    field = struct_field(struct, name)
    if field.dtype.is_float():
        field = field.fill_nan(None)
    codes = field.rank("dense").cast(pl.Int64).fill_null(0) - 1
    return codes.to_numpy()


def _field_values(struct: pl.Series, name: str) -> Array:
    return struct_field(struct, name).to_numpy()
