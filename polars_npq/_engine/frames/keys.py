"""Group keys and labels as integer codes, in sorted order with nulls last."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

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


class Dictionary:
    """The sorted distinct keys; a key's code is its position."""

    def __init__(self, distinct_keys: pl.DataFrame) -> None:
        self.keys = in_key_order(distinct_keys)
        self._lookup: tuple[int, Array] | None = None
        values = as_integers(self.keys)
        # A Categorical's integers differ from one process to the next.
        if values is None or self.keys.dtypes[0] == pl.Categorical:
            return
        low, high = int(values[0]), int(values[-1])
        if high - low < _LOOKUP_RANGE:
            # The -1 at each end catches keys outside the range.
            table = np.full(high - low + 3, -1, dtype=np.intp)
            table[values - low + 1] = np.arange(len(values))
            self._lookup = (low, table)

    @classmethod
    def of(cls, keys: pl.DataFrame) -> tuple[Dictionary, Array]:
        """Return the dictionary of some rows, and their codes in a narrow dtype."""
        found = factors(keys)
        dictionary = cls(found.keys)
        of_key = dictionary.find(found.keys).astype(narrowest(len(dictionary)))
        return dictionary, found.codes(of_key)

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
        values = as_integers(keys) if self._lookup else None
        if self._lookup and values is not None:
            start, table = self._lookup
            # The keys 0, 1, 2… are their own codes.
            if (
                start == 0
                and values.view(np.uint64).max() < len(self) == len(table) - 2
            ):
                return values
            codes = np.empty(len(values), dtype=np.intp)

            def look_up(part: slice) -> None:
                table.take(values[part] - start + 1, mode="clip", out=codes[part])

            in_slices(look_up, len(values))
            return codes
        if keys.is_empty() or keys.equals(self.keys):
            return np.arange(keys.height)
        if keys.height < max(_MANY_ROWS, _MANY_REPEATS * len(self)):
            return positions(keys, self.keys)
        found = factors(keys)
        return found.codes(positions(found.keys, self.keys))

    def labels(self, counts: Callable[[], Array]) -> Labels:
        key = self.keys.to_series()

        def field_codes(name: str) -> Array:
            # Polars would take a name such as ^a.*$ for a pattern.
            field = key.struct.unnest().get_column(name).alias("field")
            if field.dtype.is_float():
                field = field.fill_nan(None)
            codes = field.rank("dense").cast(pl.Int64).fill_null(0) - 1
            return codes.to_numpy()

        return Labels(
            len(key),
            counts,
            partial(python_values, key),
            field_codes,
            lambda n: key.struct.unnest().get_column(n).to_numpy(),
        )
