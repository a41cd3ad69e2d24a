"""Finds rows among a few known keys by their hashes, several times faster than a join."""

from __future__ import annotations

from functools import reduce

import numpy as np
import polars as pl

from polars_npq._arrays.segments import narrowest
from polars_npq._base.threads import in_slices
from polars_npq._base.types import Array

# With this many slots, for each known key and in all, few keys share one.
_SLOTS_PER_KEY = 64
_LEAST_SLOTS = 1 << 15
# Each slice takes several calls to polars, so slices are longer than a batch.
_SLICE_ROWS = 1 << 19


class HashIndex:
    """A table from hashes to known keys. Each guess is checked, so hashes may collide."""

    def __init__(self, known: pl.DataFrame) -> None:
        self._known = [column.rechunk() for column in known]
        # A power of two, so that a hash's last bits are its slot.
        size = 1 << max(_SLOTS_PER_KEY * known.height, _LEAST_SLOTS).bit_length()
        self._table = np.zeros(size, dtype=narrowest(known.height))
        self._table[self._slots(self._known)] = np.arange(known.height)

    def _slots(self, columns: list[pl.Series]) -> Array:
        hashes = (column.hash().to_numpy().view(np.int64) for column in columns)
        combined = reduce(lambda so_far, more: 31 * so_far + more, hashes)
        return combined & (len(self._table) - 1)

    def guess(self, keys: pl.DataFrame) -> tuple[Array, Array]:
        """Return a position among the known keys for each row, and the rows it is wrong for."""
        codes = np.empty(keys.height, dtype=self._table.dtype)

        def wrong_rows(span: slice) -> Array:
            columns = keys[span].get_columns()
            self._table.take(self._slots(columns), mode="wrap", out=codes[span])
            guess = pl.Series(codes[span].astype(np.uint32))
            masks = []
            for known, column in zip(self._known, columns, strict=True):
                guessed = known[guess]
                if not guessed.equals(column):
                    masks.append(guessed.ne_missing(column).to_numpy())
            return span.start + np.flatnonzero(np.logical_or.reduce(masks))

        return codes, np.concatenate(in_slices(wrong_rows, keys.height, _SLICE_ROWS))
