"""Passes that a *pilot*, the first batch of some independent rows, can save.

The errors of a mean need three things in turn: a scale for the weights, the mean, and
the powers of the deviations from it. A pilot gives guesses at the first two, so that one
pass can sum everything. The guesses are checked afterwards. Bad ones cost only the passes
that they would have saved.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from math import comb
from typing import NamedTuple

import numpy as np

from polars_npq._arrays.segments import Adder, segment_starts
from polars_npq._base.types import Array
from polars_npq._inference.variance.scores import Scores, Values
from polars_npq._inference.variance.tallies import (
    POWERS,
    SLOT_BYTES,
    Layout,
    Tables,
    weight_fold,
)
from polars_npq._inference.variance.totals import Column, Product, Totals
from polars_npq._rows.rows import Batch, Fold, Rows

# With a scaled total weight within this factor of 1, its fifth power is far from the
# limits of floats.
_MOST_MISJUDGED = 2.0**60
# A guess that is so many standard deviations from the mean costs two digits of a cube.
_MOST_DEVIATIONS = 5
# The pairs (k, j) for which Σwᵏ·dʲ is taken, where d is a value less its guess.
_MOMENTS = ((2, 1), (2, 2), (3, 1), (3, 2), (3, 3))
# Up to so many groups, sorting a batch by group is cheaper than scattering each sum.
_MOST_SORTED_GROUPS = 256
# The arrays made from so many rows stay in the cache.
_SLICE_ROWS = 1 << 16


def guessed_weight(rows: Rows) -> Array | None:
    """Return each group's weight in the pilot, if there is one that can tell a scale."""
    pilot = None if rows.weight is None else rows.pilot()
    if pilot is None:
        return None
    fold = weight_fold(rows.n_groups)
    weight = fold.start()
    with np.errstate(over="ignore"):
        fold.add(weight, pilot)
    if not 0 < weight.max() < np.inf:
        return None
    return np.where(weight > 0, weight, weight.max())


def is_well_scaled(totals: Totals) -> bool:
    """Say if the scale that a guessed weight gave has turned out good enough."""
    weight = totals.weight[totals.component_powers[:, 0] > 0]
    in_range = (weight > 1 / _MOST_MISJUDGED) & (weight < _MOST_MISJUDGED)
    return bool(in_range.all() and np.isfinite(totals.weight / totals.scale).all())


class TallyAboutGuesses(NamedTuple):
    """The tally of some scores, with the moments of their distances from some guesses."""

    tables: Tables
    # (variables, groups)
    guesses: Array
    # (variables, moments, groups), in the order of `_MOMENTS`.
    moments: Array

    def products(self, totals: Totals) -> dict[Product, Array]:
        """Return Σu² and Σu³ by group, for the variables whose guesses were near enough."""
        products: dict[Product, Array] = {}
        for j, moments in enumerate(self.moments):
            sums = dict(zip(_MOMENTS, moments, strict=True))
            sums[2, 0], sums[3, 0] = totals.powers[:, 2:4].T
            shift = totals.centre[:, j] - self.guesses[j]
            # Σwᵏ·(d − shift)ᵏ, by the binomial theorem.
            squares, cubes = (
                sum(comb(k, i) * sums[k, i] * (-shift) ** (k - i) for i in range(k + 1))
                for k in (2, 3)
            )
            is_near = shift**2 * sums[2, 0] <= _MOST_DEVIATIONS**2 * squares
            if is_near.all() and np.isfinite(cubes).all():
                column = Column(totals, j)
                products[column, column] = squares * totals.factor[:, 0] ** 2
                products[column, column, column] = cubes * totals.factor[:, 0] ** 3
        return products


def tally_about_guesses(
    rows: Rows, layout: Layout, scores: Scores
) -> TallyAboutGuesses | None:
    """Do `tally` and `row_sums` in one pass, for plain means or totals by group.

    Return None, with no pass made, for other scores or without a pilot.
    """
    is_plain = type(scores) is Values and scores.tilt is None and scores.pools is None
    if not is_plain or scores.estimand not in ("mean", "total", "relative total"):
        return None
    # As in a tally, there is a spare last cell.
    n_cells = rows.n_groups + 1
    n_sums = POWERS + 1 + scores.m * (1 + len(_MOMENTS))
    pilot = rows.pilot() if rows.fits(SLOT_BYTES * n_sums * n_cells) else None
    if pilot is None:
        return None
    guesses = _guesses(scores, _in_domain(scores, pilot), rows.n_groups)
    terms = partial(_terms, scores, layout, guesses)

    def add(sums: Array, batch: Batch) -> None:
        _add_by_group(sums, _in_domain(scores, batch), terms)

    sums = rows.fold(Fold(lambda: np.zeros((n_sums, n_cells)), add))
    n, weight, *higher_powers = sums[: POWERS + 1]
    by_variable = sums[POWERS + 1 :].reshape(scores.m, -1, n_cells)
    tables = Tables(
        weighted=np.vstack([weight, by_variable[:, 0]]),
        squared=np.zeros((0, 0)),
        counted=np.zeros((0, 0)),
        sizes=np.array([n, *higher_powers]),
    )
    return TallyAboutGuesses(tables, guesses, by_variable[:, 1:, :-1])


def _in_domain(scores: Scores, batch: Batch) -> Batch:
    return batch if scores.domain is None else batch.take(scores.domain(batch))


def _variables(scores: Scores, batch: Batch) -> Iterator[Array]:
    for z in scores.variables(batch, np.arange(scores.m)):
        yield np.broadcast_to(z, len(batch)).astype(float, copy=False)


def _guesses(scores: Scores, pilot: Batch, n_groups: int) -> Array:
    """Return each variable's plain mean in each group of the pilot, or else in all."""
    guesses = np.zeros((scores.m, n_groups))
    # The scores of a total are measured from 0.
    if scores.total or not len(pilot):
        return guesses
    n = np.bincount(pilot.group, minlength=n_groups)
    with np.errstate(all="ignore"):
        for j, z in enumerate(_variables(scores, pilot)):
            # Measured from one of the values, a constant's mean has no rounding.
            d = z - z[0]
            by_group = np.bincount(pilot.group, d, n_groups) / n
            guesses[j] = z[0] + np.where(n > 0, by_group, d.mean())
    return guesses


def _terms(
    scores: Scores, layout: Layout, guesses: Array, batch: Batch
) -> Iterator[Array]:
    """Yield by row each wᵏ from k = 0, and then for each variable w·z and its moments.

    A term may be overwritten by the next.
    """
    ones = np.broadcast_to(1.0, len(batch))
    weight, of_one = layout.weights(batch, scores.weighting)
    # A row that counts c times, with the weight w each, adds c·wᵏ to Σwᵏ.
    weight_to = [ones if batch.counts is None else batch.counts]
    weight_to.append(ones if weight is None else weight)
    while len(weight_to) <= POWERS:
        weight_to.append(ones if of_one is None else weight_to[-1] * of_one)
    yield from weight_to

    for guess, z in zip(guesses, _variables(scores, batch), strict=True):
        yield weight_to[1] * z
        d = z - batch.of(guess)
        for k, j in _MOMENTS:
            # Each moment comes right after the one with the next lower power of d.
            if j == 1:
                term = weight_to[k] * d
            else:
                term *= d
            yield term


def _add_by_group(
    sums: Array, batch: Batch, terms: Callable[[Batch], Iterator[Array]]
) -> None:
    """Add each term of a batch to its row of the (terms, cells) sums."""
    n_groups = sums.shape[1] - 1
    if n_groups > _MOST_SORTED_GROUPS:
        by_group = Adder(batch.group)
        for row, term in zip(sums, terms(batch), strict=True):
            by_group.add(row, term)
        return
    if n_groups > 1:
        batch = _sorted_by_group(batch)
    for some in batch.slices(_SLICE_ROWS) if len(batch) else []:
        starts = np.flatnonzero(segment_starts(some.group))
        by_run = [np.add.reduceat(term, starts) for term in terms(some)]
        sums[:, some.group[starts]] += by_run


def _sorted_by_group(batch: Batch) -> Batch:
    group = batch.group.astype(np.uint8)
    order = np.argsort(group, kind="stable")
    # With no check of the positions, this is twice as fast as `batch.take`.
    columns = {n: array.take(order, mode="wrap") for n, array in batch.columns.items()}
    return Batch(columns, group.take(order, mode="wrap").astype(np.intp))
