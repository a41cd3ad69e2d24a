"""The first pass over a source with keys or labels: which ones does it have?"""

from __future__ import annotations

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
# Enough sampled keys to cut a source into hundreds of parts of about equal size.
_SAMPLE_ROWS = 1 << 14


def _factored(keys: pl.DataFrame) -> tuple[pl.DataFrame, Array]:
    """Return the distinct keys, and each row's position among them."""
    found = factors(keys)
    size = found.keys.height
    return found.keys, found.codes(np.arange(size, dtype=narrowest(size)))


@dataclass
class KeyInventory:
    """The distinct keys while they are few, a sample of all keys, and the labels."""

    keys: Sequence[str]
    label_inputs: Sequence[str]
    most_groups: int
    label_bytes: int
    n_rows: int = 0
    too_many: bool = False
    _found: list[pl.DataFrame] = field(default_factory=list)
    _tallies: dict[str, list[pl.DataFrame]] = field(default_factory=dict)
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

        parts = share_out(work, enumerate(frames), thread_count())
        return reduce(KeyInventory.merge, parts)

    def _add(self, frame: pl.DataFrame, random: np.random.Generator) -> Factored | None:
        factored = {}
        self.n_rows += frame.height
        if self.keys:
            keys = frame[list(self.keys)]
            while keys.height > self._stride * _SAMPLE_ROWS:
                self._halve_sample()
            size = -(-keys.height // self._stride)
            drawn = random.integers(keys.height or 1, size=size)
            if self.too_many:
                self._sample.append(rows_at(keys, drawn))
            else:
                found, codes = factored[GROUP] = _factored(keys)
                self._sample.append(rows_at(found, codes[drawn]))
                self._found.append(found)
        for name in self.label_inputs:
            labels, codes = factored[name] = _factored(frame[[slot(name)]])
            counts = pl.Series(_COUNT, np.bincount(codes, None, len(labels)), pl.Int64)
            self._tallies.setdefault(name, []).append(labels.hstack([counts]))
        self._shrink(fully=False)
        return None if self.too_many else factored

    def merge(self, other: KeyInventory) -> KeyInventory:
        self.n_rows += other.n_rows
        self.too_many |= other.too_many
        self._found += other._found
        for inventory in (self, other):
            while inventory._stride < max(self._stride, other._stride):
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
        if self._found and (fully or _outgrown(self._found)):
            found = distinct(pl.concat(self._found))
            self.too_many |= found.height > self.most_groups
            self._found = [found.head(self.most_groups + 1)]
        while sum(map(len, self._sample)) > 2 * _SAMPLE_ROWS:
            self._halve_sample()
        for name, tallies in self._tallies.items():
            if fully or _outgrown(tallies):
                tally = pl.concat(tallies).group_by(slot(name)).sum()
                if frame_bytes(tally) > self.label_bytes:
                    raise OverBudgetError("the distinct labels")
                self._tallies[name] = [tally]

    @property
    def found(self) -> pl.DataFrame:
        """Return the distinct keys; under `too_many`, just some of them."""
        return self._found[0]

    @property
    def sample(self) -> pl.DataFrame:
        return pl.concat(self._sample)

    def coding(self) -> Coding:
        dictionaries, counts = {}, {}
        for name, (tally,) in self._tallies.items():
            labels = tally.drop(_COUNT)
            dictionaries[name] = Dictionary(labels)
            counts[name] = partial(
                dictionaries[name].tally, labels, tally[_COUNT].to_numpy()
            )
        return Coding(dictionaries, counts)


def _outgrown(parts: list[pl.DataFrame]) -> bool:
    """Say if the newer parts outweigh the merged first, which keeps merging linear."""
    return sum(map(len, parts[1:])) > len(parts[0]) + 64 * len(parts)
