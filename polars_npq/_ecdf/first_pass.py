"""The first pass of selection: each group's size and weight, and a small sample."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from polars_npq._arrays.segments import add_at
from polars_npq._base.types import Array
from polars_npq._rows.rows import WEIGHT, Batch, Fold, Rows, concatenate

# A grid needs just the deciles of each group, roughly, and the heavy ties.
_SAMPLE_PER_GROUP = 16
_LEAST_SAMPLE = 1 << 11
_MOST_SAMPLE = 1 << 15


@dataclass
class FirstPass:
    n_rows: Array
    # The plain sum of the weights, and None without weights.
    weight: Array | None
    # The sum of the rows' counts, and 0 without counts.
    _counted: Array
    # Whether every weight is a whole number.
    whole: bool = True
    _drawn: list[Batch] = field(default_factory=list)
    _stride: int = 1
    _random: np.random.Generator = field(
        default_factory=lambda: np.random.default_rng(0)
    )

    @property
    def n(self) -> Array:
        """Return each group's observations: its rows, or the sum of their counts."""
        return np.maximum(self.n_rows, self._counted)

    @property
    def sample(self) -> Batch:
        """Return some rows. They vary with batching, so only speed may rest on them."""
        return concatenate(self._drawn)

    def _thin(self, size: int) -> None:
        while sum(map(len, self._drawn)) > 2 * size:
            sample = self.sample
            self._drawn = [sample.take(np.arange(0, len(sample), 2))]
            self._stride *= 2


def check_weight(total: Array, rows: Rows, least: float = 0.0) -> None:
    """Check that the groups' total weights are finite, and 0 or above `least`."""
    name = rows.context.names.get(WEIGHT)
    if not np.isfinite(total).all():
        raise ValueError(f'weights must have a finite sum; scale column "{name}" down')
    if ((total > 0) & (total < least)).any():
        raise ValueError(
            f'weights must sum to at least {least}; scale column "{name}" up'
        )


def first_pass(n_groups: int, value: str, weight: str | None) -> Fold[FirstPass]:
    size = min(max(_SAMPLE_PER_GROUP * n_groups, _LEAST_SAMPLE), _MOST_SAMPLE)

    def start() -> FirstPass:
        n_rows, counted = np.zeros((2, n_groups), dtype=np.int64)
        total = None if weight is None else np.zeros(n_groups)
        return FirstPass(n_rows, total, counted)

    def add(summary: FirstPass, batch: Batch) -> None:
        add_at(summary.n_rows, batch.group)
        if batch.counts is not None:
            add_at(summary._counted, batch.group, batch.counts)
        if summary.weight is not None and weight is not None:
            weights = batch[weight]
            add_at(summary.weight, batch.group, weights)
            summary.whole = summary.whole and bool((weights == np.rint(weights)).all())
        while len(batch) > 2 * size * summary._stride and not summary._drawn:
            summary._stride *= 2
        drawn = summary._random.integers(
            len(batch), size=len(batch) // summary._stride + 1
        )
        summary._drawn.append(batch.only(value).take(drawn))
        summary._thin(size)

    def merge(first: FirstPass, second: FirstPass) -> FirstPass:
        first.n_rows += second.n_rows
        first._counted += second._counted
        if first.weight is not None and second.weight is not None:
            first.weight += second.weight
        first.whole &= second.whole
        first._drawn += second._drawn
        first._thin(size)
        return first

    return Fold(start, add, merge)
