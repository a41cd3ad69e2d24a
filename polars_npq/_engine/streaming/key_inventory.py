"""The first pass over a source with keys or labels: which ones does it have?"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import TypeAlias

import numpy as np
import polars as pl

from polars_npq._arrays.segments import narrowest
from polars_npq._base.errors import OverBudgetError
from polars_npq._base.threads import alone, share_out, thread_count
from polars_npq._base.types import Array
from polars_npq._engine.frames.factors import factors, rows_at
from polars_npq._engine.frames.inputs import slot
from polars_npq._engine.frames.keys import Dictionary, distinct
from polars_npq._engine.frames.typed_spec import Coding
from polars_npq._engine.streaming.sources import frame_bytes

# Distinct keys and one frame's positions among them, under GROUP and each label input's name.
Factored: TypeAlias = Mapping[str, tuple[pl.DataFrame, Array]]
# Gets each frame with its place, and with None once the groups are too many.
Listener: TypeAlias = Callable[[int, pl.DataFrame, Factored | None], None]

GROUP = "__npq_group"
_COUNT = "__npq_count"
# Enough sampled keys to cut a source into hundreds of ranges of about equal size.
_SAMPLE_ROWS = 1 << 14
# A merge has a fixed cost, which frames with so few distinct values do not repay.
_ROWS_LEFT_WAITING = 64


def _factored(keys: pl.DataFrame) -> tuple[pl.DataFrame, Array]:
    """Return the distinct keys, and each row's position among them."""
    factored = factors(keys)
    size = factored.keys.height
    return factored.keys, factored.codes(np.arange(size, dtype=narrowest(size)))


@dataclass
class KeyInventory:
    """The distinct keys while they are few, a sample of all keys, and the labels."""

    keys: Sequence[str]
    label_inputs: Sequence[str]
    most_groups: int
    label_bytes: int
    n_rows: int = 0
    # There are more than `most_groups` distinct keys.
    too_many: bool = False
    # In these lists the first frame is merged, and the others wait to be merged with it.
    _distinct: list[pl.DataFrame] = field(default_factory=list)
    _tallies: dict[str, list[pl.DataFrame]] = field(default_factory=dict)
    # The keys of one row in `_stride`, drawn at random.
    _sample: list[pl.DataFrame] = field(default_factory=list)
    _stride: int = 1

    def take(
        self, frames: Iterator[pl.DataFrame], then: Listener | None = None
    ) -> KeyInventory:
        """Return an inventory like this one of the frames, and pass each one on."""

        def work(drawn: Iterator[tuple[int, pl.DataFrame]]) -> KeyInventory:
            inventory = KeyInventory(
                self.keys, self.label_inputs, self.most_groups, self.label_bytes
            )
            for index, frame in drawn:
                with alone():
                    factored = inventory._add(frame, np.random.default_rng(index))
                    if then is not None:
                        then(index, frame, factored)
            inventory._shrink(fully=True)
            return inventory

        by_thread = share_out(work, enumerate(frames), thread_count())
        return reduce(KeyInventory.merge, by_thread)

    def _add(self, frame: pl.DataFrame, random: np.random.Generator) -> Factored | None:
        factored = {}
        self.n_rows += frame.height
        if self.keys:
            keys = frame[list(self.keys)]
            sampled = self._sampled_rows(keys.height, random)
            if self.too_many:
                self._sample.append(rows_at(keys, sampled))
            else:
                distinct_keys, codes = _factored(keys)
                factored[GROUP] = (distinct_keys, codes)
                self._sample.append(rows_at(distinct_keys, codes[sampled]))
                self._distinct.append(distinct_keys)
        for name in self.label_inputs:
            labels, codes = _factored(frame[[slot(name)]])
            factored[name] = (labels, codes)
            counts = np.bincount(codes, minlength=len(labels))
            tally = labels.hstack([pl.Series(_COUNT, counts, pl.Int64)])
            self._tallies.setdefault(name, []).append(tally)
        self._shrink(fully=False)
        return None if self.too_many else factored

    def _sampled_rows(self, height: int, random: np.random.Generator) -> Array:
        """Return the positions of a frame's rows that join the sample."""
        while height > self._stride * _SAMPLE_ROWS:
            self._halve_sample()
        return random.integers(max(height, 1), size=math.ceil(height / self._stride))

    def merge(self, other: KeyInventory) -> KeyInventory:
        self.n_rows += other.n_rows
        self.too_many |= other.too_many
        self._distinct += other._distinct
        # Two samples can be joined only if they were drawn at one rate.
        stride = max(self._stride, other._stride)
        for inventory in (self, other):
            while inventory._stride < stride:
                inventory._halve_sample()
        self._sample += other._sample
        for name, tallies in other._tallies.items():
            self._tallies.setdefault(name, []).extend(tallies)
        self._shrink(fully=True)
        return self

    def _halve_sample(self) -> None:
        if self._sample:
            self._sample = [pl.concat(self._sample).gather_every(2)]
        self._stride *= 2

    def _shrink(self, *, fully: bool) -> None:
        """Merge the frames that wait: all of them, or those that have piled up."""
        if self._distinct and (fully or _piled_up(self._distinct)):
            merged = distinct(pl.concat(self._distinct))
            self.too_many |= merged.height > self.most_groups
            self._distinct = [merged.head(self.most_groups + 1)]
        while sum(map(len, self._sample)) > 2 * _SAMPLE_ROWS:
            self._halve_sample()
        for name, tallies in self._tallies.items():
            if fully or _piled_up(tallies):
                tally = pl.concat(tallies).group_by(slot(name)).sum()
                if frame_bytes(tally) > self.label_bytes:
                    raise OverBudgetError("the distinct labels")
                self._tallies[name] = [tally]

    @property
    def distinct_keys(self) -> pl.DataFrame:
        """Return the distinct keys; under `too_many`, just some of them."""
        return self._distinct[0]

    @property
    def sample(self) -> pl.DataFrame:
        return pl.concat(self._sample)

    def coding(self) -> Coding:
        dictionaries = {}
        counts = {}
        for name, (tally,) in self._tallies.items():
            labels = tally.drop(_COUNT)
            dictionary = Dictionary(labels)
            dictionaries[name] = dictionary
            counts[name] = partial(dictionary.tally, labels, tally[_COUNT].to_numpy())
        return Coding(dictionaries, counts)


def _piled_up(frames: list[pl.DataFrame]) -> bool:
    """Say if the waiting frames outweigh the merged first, which keeps merging linear."""
    merged, *waiting = frames
    return sum(map(len, waiting)) > len(merged) + _ROWS_LEFT_WAITING * len(frames)
