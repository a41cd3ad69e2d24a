"""The sums of scores by cell, in one pass.

A cell is one group's rows in one cluster or stratum, or the whole group without those.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from polars_npq._arrays.segments import Adder, add_at
from polars_npq._base.rounds import places_of
from polars_npq._base.threads import thread_count
from polars_npq._base.types import Array
from polars_npq._inference.variance.scores import Among, Indicators, Scores, Weighting
from polars_npq._rows.rows import WORKING_COPIES, Batch, Fold, Rows

S = TypeVar("S")
_Shape: TypeAlias = tuple[int, int]

# An entry of a table, in every thread and in the arrays made from it.
SLOT_BYTES = 128
# Satterthwaite's formula needs the sums of the weights up to this power.
POWERS = 5
# Below this share of the rows, picking out a domain costs less than summing the others.
_SMALL_DOMAIN = 0.6
# More room than this for one thread's work on a batch gains no speed, and with fewer rows
# than this the time goes to Python.
_MOST_WORKING_BYTES = 64 << 20
_LEAST_SLICE_ROWS = 256


@dataclass(frozen=True)
class Layout:
    """Where rows are summed. It keeps no rows, so it may travel to workers."""

    cell_of: Callable[[Batch], Array]
    # Each cell's group, ascending.
    group: Array
    # By group: a power of two that keeps the powers of the weights in range.
    scale: Array

    def weights(
        self, batch: Batch, weighting: Weighting
    ) -> tuple[Array, Array] | tuple[None, None]:
        """Return each row's scaled weight, and that of one of its observations."""
        weight = weighting.weight(batch)
        if weight is None:
            return None, None
        weight = weight * batch.of(self.scale)
        return weight, weight if batch.counts is None else weight / batch.counts


class Tables(NamedTuple):
    """The sums of one `Scores`. Each has a spare last cell, for rows outside the domain."""

    # By the weights; by their squares; and by the observations. The last two may be empty.
    weighted: Array
    squared: Array
    counted: Array
    # (k, cells): the observations, and then the sums of the weights' powers from 2 on.
    # Those stay 0 without weights.
    sizes: Array


def tally(
    rows: Rows,
    layout: Layout,
    all_scores: Sequence[Scores],
    *,
    squares: bool,
    powers: bool,
) -> list[Tables]:
    """Sum all the scores in one pass.

    With `squares`, indicators are summed by the squared weights too. With `powers`, the
    weights' powers go up to `POWERS` in the domain of any mean.
    """
    n_cells = len(layout.group) + 1
    shapes = [_table_shapes(scores, n_cells, squares) for scores in all_scores]
    rows.reserve(SLOT_BYTES * sum(prod(shape) for three in shapes for shape in three))
    # Scores that weigh the rows alike share their `sizes`, which the first of them keeps.
    by_weighting = places_of(scores.weighting for scores in all_scores)
    for first, *others in by_weighting.values():
        has_mean = any(all_scores[j].estimand != "quantile" for j in (first, *others))
        shapes[first].append((POWERS if powers and has_mean else 2, n_cells))
        for place in others:
            shapes[place].append((0, n_cells))

    def start() -> list[Tables]:
        return [Tables(*map(np.zeros, four)) for four in shapes]

    def add(summary: list[Tables], batch: Batch) -> None:
        for weighting, places in by_weighting.items():
            alike = [(all_scores[j], summary[j]) for j in places]
            _add_alike(alike, weighting, layout, batch)

    all_tables = rows.fold(Fold(start, add))
    for first, *others in by_weighting.values():
        for place in others:
            all_tables[place] = all_tables[place]._replace(
                sizes=all_tables[first].sizes
            )
    return all_tables


def tables_in_use(scores: Scores, *, squares: bool) -> tuple[bool, bool, bool]:
    """Say which of the first three `Tables` some scores have."""
    squared = squares and isinstance(scores, Indicators)
    # The limits of a proportion, or of a category's count, ask if an outcome is rare.
    is_count = isinstance(scores, Among) and scores.total
    return True, squared, scores.estimand == "proportion" or is_count


def _table_shapes(scores: Scores, n_cells: int, squares: bool) -> list[_Shape]:
    depth, width = scores.shape
    in_use = tables_in_use(scores, squares=squares)
    return [(depth, n_cells * width) if used else (0, 0) for used in in_use]


def _add_alike(
    alike: Sequence[tuple[Scores, Tables]],
    weighting: Weighting,
    layout: Layout,
    batch: Batch,
) -> None:
    """Add a batch to the tables of some scores that have one weighting."""
    inside = None if weighting.domain is None else weighting.domain(batch)
    if inside is not None and inside.mean() < _SMALL_DOMAIN:
        batch = batch.take(inside)
        inside = None
    if not len(batch):
        return
    cell = layout.cell_of(batch)
    if inside is not None:
        cell = np.where(inside, cell, len(layout.group))
    by_cell = Adder(cell)

    # A row that counts c times, with the weight w each, adds c·wᵏ to Σwᵏ.
    n, *higher_powers = alike[0][1].sizes
    by_cell.add(n, batch.counts)
    weight, of_one = layout.weights(batch, weighting)
    squared = None
    if weight is not None:
        squared = power = weight * of_one
        by_cell.add(higher_powers[0], squared)
        for sums in higher_powers[1:]:
            power = power * of_one
            by_cell.add(sums, power)

    for scores, tables in alike:
        slot, layers = scores.entries(seen_by(scores, batch), cell)
        adder = by_cell if slot is cell else Adder(slot)
        weighed_by = zip(tables[:3], (weight, squared, batch.counts), strict=True)
        in_use = [(table, factor) for table, factor in weighed_by if len(table)]
        # Each layer is dropped before the next is made, since a curve may have thousands.
        for depth, layer in enumerate(layers):
            for table, factor in in_use:
                adder.add_each(table[depth:], [layer], factor)


def seen_by(scores: Scores, batch: Batch) -> Batch:
    """Return the rows in the groups that the scores know."""
    return batch if scores.pools is None else scores.pools.regrouped(batch)


def in_slices(fold: Fold[S], row_bytes: int, budget: int) -> Fold[S]:
    """Make a fold that needs so many bytes for each row take only as many rows as fit."""
    room = budget // max(WORKING_COPIES, 2 * thread_count())
    n_rows = max(min(room, _MOST_WORKING_BYTES) // row_bytes, _LEAST_SLICE_ROWS)

    def add(summary: S, batch: Batch) -> None:
        for some in batch.slices(n_rows) if len(batch) > n_rows else [batch]:
            fold.add(summary, some)

    return replace(fold, add=add)


def weight_fold(n_groups: int) -> Fold[Array]:
    """Return the fold for each group's weight, or its rows if it has none."""
    return Fold(
        partial(np.zeros, n_groups),
        lambda total, batch: add_at(total, batch.group, batch.weight),
    )


def group_sizes(rows: Rows) -> Array:
    """Return each group's observations, which are its rows or their counts, in one pass."""
    empty = partial(np.zeros, rows.n_groups, dtype=np.int64)
    return rows.fold(Fold(empty, lambda n, batch: add_at(n, batch.group, batch.counts)))


def effective_sizes(rows: Rows, total: Array) -> Array:
    """Return Kish's (Σw)²/Σw² by group, in one pass; `total` is Σw."""

    def add(squares: Array, batch: Batch) -> None:
        share = batch.of(1 / total) * (1 if batch.weight is None else batch.weight)
        of_one = share if batch.counts is None else share / batch.counts
        add_at(squares, batch.group, np.broadcast_to(share * of_one, len(batch)))

    squares = rows.fold(Fold(lambda: np.zeros(len(total)), add))
    return np.where(total > 0, 1 / squares, 0)
