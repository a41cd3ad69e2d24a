"""The sums of scores times the calibration's columns x, in one pass."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from math import prod
from typing import NamedTuple

import numpy as np

from polars_npq._arrays.segments import Adder
from polars_npq._base.types import Array
from polars_npq._inference.calibration.auxiliaries import (
    Auxiliaries,
    CrossProducts,
    Factor,
    base_weight,
    squared_weight,
)
from polars_npq._inference.calibration.whole_sample import WholeSample, factor_by_label
from polars_npq._inference.variance.design import DESIGN
from polars_npq._inference.variance.scores import Indicators, Scores
from polars_npq._inference.variance.tallies import SLOT_BYTES, seen_by
from polars_npq._inference.variance.totals import Totals
from polars_npq._rows.rows import Batch, Fold, Rows


class ScoreSums(NamedTuple):
    """Sums over each group's domain, of variables z less their centres. d is the base weight."""

    # (weights, groups, m, columns of x): Σd·z·x and, if rows are the clusters, Σ factor·w²·z·x.
    crossed: Array
    # (groups, m): Σd·z²; and (groups, 1): Σd.
    squares: Array
    weight: Array


def by_slot(scores: Scores) -> bool:
    """Say if the scores are summed by slot, and centred later. Others are centred by row."""
    return isinstance(scores, Indicators) and scores.tilt is None


class _ScoreCrossing:
    """Sums one `Scores`. It keeps no rows, so it may travel to workers.

    Its two tables have a spare group, for the rows outside the domain. `crossed` is
    (weights, layers, columns of x, slots). `squares` has Σd·z² for each variable and then
    Σd, by group, and is empty for scores that are summed by slot.
    """

    def __init__(self, totals: Totals, x: Auxiliaries, n_weights: int) -> None:
        self._scores = scores = totals.scores
        self._n_groups = n_groups = len(totals.components.of)
        if by_slot(scores):
            depth, width = scores.shape
            n_squares = 0
            self._centres = None
        else:
            depth, width = scores.m, 1
            n_squares = scores.m + 1
            self._centres = totals.components.to_groups(totals.centre).T.copy()
        self.crossed_shape = (n_weights, depth, x.size, (n_groups + 1) * width)
        self._squares_shape = (n_squares, n_groups + 1)

    def start(self) -> tuple[Array, Array]:
        return np.zeros(self.crossed_shape), np.zeros(self._squares_shape)

    def add(
        self,
        tables: tuple[Array, Array],
        batch: Batch,
        factors: Sequence[Factor],
        numbers: Array,
        weights: Sequence[Array],
    ) -> None:
        crossed, squares = tables
        slot, layers = self._entries(batch)
        products = CrossProducts(factors, numbers, slot, crossed.shape[-1])
        by_group = Adder(slot) if len(squares) else None
        for j, z in enumerate(layers):
            weighted = [weight if z is None else weight * z for weight in weights]
            for table, values in zip(crossed[:, j], weighted, strict=True):
                products.add(table, values)
            if by_group is not None:
                by_group.add(squares[j], weighted[0], z)
        if by_group is not None:
            by_group.add(squares[-1], weights[0])

    def _entries(self, batch: Batch) -> tuple[Array, Iterable[Array | None]]:
        """Return the rows' slots, and what they add to each layer; None stands for 1."""
        scores = self._scores
        seen = seen_by(scores, batch)
        cell = batch.group
        if scores.domain is not None:
            cell = np.where(scores.domain(batch), cell, self._n_groups)
        if self._centres is None:
            return scores.entries(seen, cell)
        variables = scores.variables(seen, np.arange(scores.m))
        centred = (
            np.broadcast_to(z - batch.of(centre), len(batch))
            for z, centre in zip(variables, self._centres, strict=True)
        )
        if scores.tilt is None:
            return cell, centred
        # Under the calibrated weights, a tilted score's variable is the tilt times z.
        tilt = scores.tilt(batch)
        return cell, (tilt * z for z in centred)


def score_sums(
    rows: Rows, whole: WholeSample, all_totals: Sequence[Totals]
) -> list[ScoreSums]:
    x = whole.x
    rows_are_clusters = whole.design.primary.cluster is None
    factor = factor_by_label(whole.design) if rows_are_clusters else None
    n_weights = 2 if rows_are_clusters else 1
    crossings = [_ScoreCrossing(totals, x, n_weights) for totals in all_totals]
    n_entries = sum(prod(crossing.crossed_shape) for crossing in crossings)
    rows.reserve(whole.nbytes + SLOT_BYTES * n_entries)

    def add(summary: list[tuple[Array, Array]], batch: Batch) -> None:
        factors = x.factors(batch)
        numbers = x.standardised(batch)
        weights = [base_weight(batch)]
        if factor is not None:
            weights.append(squared_weight(batch) * factor.take(batch[DESIGN]))
        for crossing, tables in zip(crossings, summary, strict=True):
            crossing.add(tables, batch, factors, numbers, weights)

    summary = rows.fold(Fold(lambda: [c.start() for c in crossings], add))
    return [
        _read(totals, x, *tables)
        for totals, tables in zip(all_totals, summary, strict=True)
    ]


def _read(totals: Totals, x: Auxiliaries, crossed: Array, squares: Array) -> ScoreSums:
    scores = totals.scores
    if not by_slot(scores):
        by_group = squares[:, :-1].T
        crossed = np.moveaxis(crossed[..., :-1], -1, 1)
        return ScoreSums(crossed, squares=by_group[:, :-1], weight=by_group[:, -1:])

    assert isinstance(scores, Indicators)
    owner = totals.components.of
    centre = totals.centre[owner]
    # Each column of x now has a table of the scores' own shape.
    tables = crossed.swapaxes(1, 2)
    x_totals, zx_totals = scores.sums(tables, owner)
    # Σd·(z − c)·x = Σd·z·x − c·Σd·x
    centred = np.moveaxis(zx_totals - centre * x_totals, 1, -1)
    # The columns that sum to 1 give the sums without x.
    overall = tables[0, x.constant].sum(axis=0)
    j = np.arange(scores.m)
    squares = scores.centred_products(overall, owner, totals.centre, j, j)
    return ScoreSums(centred, squares, scores.sums(overall, owner).weight)
