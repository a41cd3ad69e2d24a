"""Warnings that are not yet given: each text, with the mask of where it applies."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np

from polars_npq._base.types import Array
from polars_npq._rows.results import null_where
from polars_npq._rows.rows import Rows


class Caveats(dict[str, Array]):
    """The texts in the order that they were met, each with a boolean array.

    Unlike a plain dict's, `a | b` keeps both masks of a text that is in both: the caveat
    then applies wherever either says so.
    """

    def add(self, text: str, mask: Array) -> None:
        """Let a caveat apply here too."""
        self[text] = self[text] | mask if text in self else mask

    def __or__(self, other: Mapping[str, Array]) -> Caveats:  # type: ignore[override]
        return Caveats.union([self, other])

    def __ror__(self, other: Mapping[str, Array]) -> Caveats:  # type: ignore[override]
        return Caveats.union([other, self])

    def __ior__(self, other: Mapping[str, Array]) -> Caveats:  # type: ignore[override]
        return self | other

    @staticmethod
    def union(several: Iterable[Mapping[str, Array]]) -> Caveats:
        merged = Caveats()
        for caveats in several:
            for text, mask in caveats.items():
                merged.add(text, mask)
        return merged

    @staticmethod
    def stacked(
        several: Sequence[Mapping[str, Array]],
        shapes: Sequence[tuple[int, ...]],
        axis: int = 0,
    ) -> Caveats:
        """Concatenate the masks of results that have these shapes."""
        stacked = Caveats()
        for text in dict.fromkeys(text for caveats in several for text in caveats):
            masks = [
                np.broadcast_to(caveats.get(text, False), shape)
                for caveats, shape in zip(several, shapes, strict=True)
            ]
            stacked[text] = np.concatenate(masks, axis=axis)
        return stacked

    def map(self, change: Callable[[Array], Array]) -> Caveats:
        return Caveats({text: change(mask) for text, mask in self.items()})

    def at(self, index: Any) -> Caveats:
        """Index every mask, as `mask[index]`."""
        return self.map(lambda mask: mask[index])

    def broadcast_to(self, shape: tuple[int, ...]) -> Caveats:
        return self.map(lambda mask: np.broadcast_to(mask, shape))

    def only_where(self, kept: Array) -> Caveats:
        return self.map(lambda mask: mask & kept)

    def anywhere(self, shape: tuple[int, ...]) -> Array:
        """Return the mask of where at least one applies."""
        applies = np.zeros(shape, dtype=bool)
        for mask in self.values():
            applies = applies | mask
        return applies

    def issue(self, rows: Rows) -> None:
        """Warn of each group that has a caveat anywhere. The masks' first axis is groups."""
        for text, mask in self.items():
            other_axes = tuple(range(1, mask.ndim))
            rows.warn(np.asarray(mask.any(axis=other_axes)), text)

    def texts(self, n_rows: int) -> Array:
        """Return the caveats of each row of a result as one text; null if it has none."""
        met = {text: mask.ravel() for text, mask in self.items() if mask.any()}
        masks = np.array(list(met.values()), dtype=bool).reshape(len(met), n_rows)
        # Rows with the same caveats share one text. `np.unique` needs a mask to compare.
        padded = np.vstack([masks, np.zeros(n_rows, dtype=bool)])
        combinations, combination = np.unique(padded, axis=1, return_inverse=True)
        joined = [". ".join(compress(met, applies)) for applies in combinations.T]
        by_row = np.array(joined, dtype=object)[combination.ravel()]
        return null_where(masks.sum(axis=0) == 0, by_row)
