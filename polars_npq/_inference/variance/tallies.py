"""The sums of scores by cell, in one pass.

A cell is one group's share of one cluster or stratum, or the whole group without those.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from polars_npq._arrays.segments import Adder, add_at
from polars_npq._base.rounds import places_of
from polars_npq._base.types import Array
from polars_npq._inference.variance.scores import Indicators, Scores, Weighting
from polars_npq._rows.rows import Batch, Fold, Rows

# An entry of a table, in every thread and in the arrays made from it.
SLOT_BYTES = 128
# Satterthwaite's formula needs the sums of the weights up to this power.
POWERS = 5
# Below this share of the rows, picking out a domain costs less than summing the others.
_SMALL_DOMAIN = 0.6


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
    ) -> tuple[Array | None, Array | None]:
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
    n_cells = len(layout.group)
    by_domain = places_of(scores.weighting for scores in all_scores)
    shapes = []
    for place, scores in enumerate(all_scores):
        depth, width = scores.shape
        wanted = (True, squares and isinstance(scores, Indicators), _counted(scores))
        tables = [(depth * each, (n_cells + 1) * width) for each in wanted]
        alike = by_domain[scores.weighting]
        means = any(all_scores[j].estimand != "quantile" for j in alike)
        sizes = POWERS if powers and means else 2
        # Only the first scores of a domain keep its sizes.
        shapes.append([*tables, (sizes * (place == alike[0]), n_cells + 1)])
    rows.reserve(SLOT_BYTES * sum(a * b for own in shapes for a, b in own[:-1]))

    def add(summary: list[Tables], batch: Batch) -> None:
        for (domain, _), places in by_domain.items():
            inside, own = None if domain is None else domain(batch), batch
            if inside is not None and inside.mean() < _SMALL_DOMAIN:
                own, inside = batch.take(inside), None
            if len(own):
                add_domain([(all_scores[j], summary[j]) for j in places], own, inside)

    def add_domain(
        alike: list[tuple[Scores, Tables]], batch: Batch, inside: Array | None
    ) -> None:
        cell, (weight, each) = (
            layout.cell_of(batch),
            layout.weights(batch, alike[0][0].weighting),
        )
        if inside is not None:
            cell = np.where(inside, cell, n_cells)
        squared = power = None if weight is None else weight * each
        by_cell, (n, *higher) = Adder(cell), alike[0][1].sizes
        by_cell.add(n, batch.counts)
        for k, sums in enumerate(() if each is None else higher):
            power = power * each if k else power  # type: ignore[operator]
            by_cell.add(sums, power)
        for scores, tables in alike:
            slot, layers = scores.entries(seen_by(scores, batch), cell)
            adder = by_cell if slot is cell else Adder(slot)
            for table, by in zip(tables, (weight, squared, batch.counts), strict=False):
                adder.add_each(table, layers, by)

    found = rows.fold(Fold(lambda: [Tables(*map(np.zeros, s)) for s in shapes], add))
    return [
        tables._replace(sizes=found[by_domain[scores.weighting][0]].sizes)
        for scores, tables in zip(all_scores, found, strict=True)
    ]


def _counted(scores: Scores) -> bool:
    return scores.estimand == "proportion"


def seen_by(scores: Scores, batch: Batch) -> Batch:
    """Return the rows in the groups that the scores know."""
    return batch if scores.pools is None else scores.pools.regrouped(batch)


def weight_fold(n_groups: int) -> Fold[Array]:
    """Return the fold for each group's weight, or its rows if it has none."""
    return Fold(lambda: np.zeros(n_groups), lambda t, b: add_at(t, b.group, b.weight))


def group_sizes(rows: Rows) -> Array:
    """Return each group's observations, which are its rows or their counts, in one pass."""
    empty = partial(np.zeros, rows.n_groups, dtype=np.int64)
    return rows.fold(Fold(empty, lambda n, b: add_at(n, b.group, b.counts)))


def effective_sizes(rows: Rows, total: Array) -> Array:
    """Return Kish's (Σw)²/Σw² by group, in one pass; `total` is Σw."""

    def add(squares: Array, batch: Batch) -> None:
        share = batch.of(1 / total) * (1 if batch.weight is None else batch.weight)
        each = share if batch.counts is None else share / batch.counts
        add_at(squares, batch.group, np.broadcast_to(share * each, len(batch)))

    squares = rows.fold(Fold(lambda: np.zeros(len(total)), add))
    return np.where(total > 0, 1 / squares, 0)
