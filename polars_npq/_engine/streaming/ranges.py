"""Ranges of group keys, for taking the groups a few at a time and in sorted order."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import polars as pl

from polars_npq._base.types import Array
from polars_npq._ecdf.bins import Bins
from polars_npq._engine.frames.keys import as_integers, in_key_order
from polars_npq._engine.streaming.key_inventory import KeyInventory

_COUNT = "__npq_count"


@dataclass(frozen=True)
class KeyRanges:
    """Range i holds the keys above `ends[i - 1]`, up to and with `ends[i]`."""

    ends: pl.DataFrame

    @classmethod
    def balanced(cls, inventory: KeyInventory, n_ranges: int) -> KeyRanges:
        """Cut two or more groups into ranges with about equal numbers of rows."""
        sample = in_key_order(inventory.sample.group_by(inventory.keys).len(_COUNT))
        # Each sampled key's rows, in ranges: 0.5 is enough to fill half of one.
        sizes = sample[_COUNT].to_numpy() * (n_ranges / sample[_COUNT].sum())
        # A range ends where the running total passes a whole number.
        is_end = np.diff(np.floor(np.cumsum(sizes)), prepend=0) > 0
        # A large group gets a range of its own, so that it is not stored twice.
        is_end[:-1] |= sizes[1:] >= 1
        is_end[-1] = False
        sampled_ends = sample.drop(_COUNT).filter(pl.Series(is_end))
        # The middle key is not the last, so with it no range has all the groups.
        keys = in_key_order(inventory.distinct_keys)
        middle = keys.slice((keys.height - 1) // 2, 1)
        return cls(in_key_order(pl.concat([sampled_ends, middle]).unique()))

    def __len__(self) -> int:
        return self.ends.height + 1

    def of(self, frame: pl.DataFrame) -> Array:
        """Return the range of each row."""
        keys = frame.select(self.ends.columns)
        values = as_integers(keys)
        ends = as_integers(self.ends)
        # A Categorical sorts by its text and not by its integers.
        if values is not None and ends is not None and keys.dtypes != [pl.Categorical]:
            return Bins(ends, closed="right").index(values).astype(np.uint16)
        # Sort the rows and the ends together. A row's range is the number of ends that
        # come before it, and it comes before an end that equals it.
        by_key = pl.arg_sort_by(keys.columns, nulls_last=True, maintain_order=True)
        order = pl.concat([keys, self.ends]).select(by_key).to_series().to_numpy()
        ranges = np.empty(len(order), dtype=np.uint16)
        ranges[order] = np.cumsum(order >= keys.height)
        return ranges[: keys.height]
