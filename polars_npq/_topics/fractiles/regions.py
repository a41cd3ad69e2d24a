"""Counting each cell's rows between the curves `curve.i`, which ascend with p.

A band is a curve with a lower end, `floor.i`, and "below" it then means within it. Either
way, the rows below one curve are among those below the next.

Two things blur a count: rows that lie exactly on a curve, and a `y` that was rounded,
so that a row near a curve may really have been on its other side.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from itertools import pairwise, zip_longest
from typing import NamedTuple

import numpy as np

from polars_npq._arrays.hashing import hash_rows
from polars_npq._arrays.neighbours import CHECKED_ROWS, alike_groups
from polars_npq._arrays.segments import add_at
from polars_npq._base.types import Array
from polars_npq._inference.score_errors import ScoreErrors
from polars_npq._inference.variance.design import SurveyDesign
from polars_npq._inference.variance.scores import Values
from polars_npq._rows.jitter import group_hashes, jittered, noise, with_hash
from polars_npq._rows.rows import COUNTS, WEIGHT, Batch, Fold, Rows, concatenate
from polars_npq._topics.fractiles.cells import FractileCells, Terms, sums

# Moving the z-scores of twenty cells this far takes a 5% test to about 7%.
_TOLERABLE_SHIFT = 0.3
# Rounding and spreading add a variance of h²/6, which moves F by f′·h²/12. Against a
# curve that stays midway between two cuts of the lattice, it is f′·h²/8.
_BLUR = 1 / 10
# Below this, F(1 − F) is the rounding of sums of weights.
_NO_SPREAD = 1e-12

_NO_DEGREES = (
    "a cell has no two clusters in one stratum, so its error is unknown and there is no "
    "verdict; choose fewer groups"
)
_ROUNDED = (
    'column "{}" is rounded so coarsely, for this many rows, that true curves may be '
    "rejected; if the curves are for its unrounded values, pass its step as resolution="
)
_TOO_COARSE = (
    "the resolution is too coarse for this many rows to be spread evenly over each step, "
    "so true curves may be rejected; round the curves to that step, and leave it out"
)
_ALIKE = (
    "neighbouring rows resemble each other, as in a time series, so true curves may be "
    "rejected; number blocks of rows that are far enough apart to be independent, such as "
    "weeks, and pass survey=npq.Survey(cluster=block)"
)


class CellShares(NamedTuple):
    """Each cell's shares below and up to each curve, and what they rest on."""

    # (cells, m).
    low: Array
    high: Array
    # The rest broadcast to that. `size` is the number of independent, equal rows that
    # would give a share its error, and NaN where the design cannot tell.
    size: Array
    n: Array
    df: Array
    weight: Array
    n_effective: Array

    @classmethod
    def counted(cls, n: Array, below: Array, at_most: Array) -> CellShares:
        n = n[:, None].astype(np.int64)
        return cls(below / n, at_most / n, n, n, n - 1, n, n)


def uncrossed(rows: Rows, p: Array) -> Rows:
    """Return a view that refuses a row whose curves are out of order."""
    names = rows.context.names
    banded = "floor.0" in names
    ascending = [(f"floor.{i}", p[i]) for i in reversed(range(len(p))) if banded]
    ascending += [(f"curve.{i}", p[i]) for i in range(len(p))]
    rule = (
        "a band must run upwards, and lie within those of greater p"
        if banded
        else "curves must not cross"
    )

    def check(batch: Batch) -> Batch:
        for (low, low_p), (high, high_p) in pairwise(ascending):
            if (crossed := batch[low] > batch[high]).any():
                at = crossed.argmax()
                raise ValueError(
                    f'{rule}; "{names[low]}", for p={low_p}, is {batch[low][at]} '
                    f'where "{names[high]}", for p={high_p}, is {batch[high][at]}'
                )
        return batch

    return rows.map(check)


def _sides(batch: Batch) -> Iterable[tuple[Array, Array]]:
    """Yield, for each curve or band, which rows lie beyond it and which exactly on it."""
    y = batch["y"]
    for curve, floor in zip_longest(batch.many("curve"), batch.many("floor")):
        if floor is None:
            yield y > curve, y == curve
        else:
            yield (y > curve) | (y < floor), (y == curve) | (y == floor)


def _net(batch: Batch, below: Callable[[Array, Array], Array]) -> Iterable[Array]:
    """Yield `below(curve, y)` for each curve, less that of its floor if it has one."""
    y = batch["y"]
    for curve, floor in zip_longest(batch.many("curve"), batch.many("floor")):
        yield below(curve, y) if floor is None else below(curve, y) - below(floor, y)


def count_below(rows: Rows, m: int) -> CellShares:
    """Count by comparing `y` with the curves."""
    n_cells = rows.n_groups

    def add(tables: Array, batch: Batch) -> None:
        region = batch.group * (m + 1)
        for i, (beyond, level) in enumerate(_sides(batch)):
            region += beyond
            on = batch.only(COUNTS).take(level)
            add_at(tables[1], on.group * (m + 1) + i, on.counts)
        add_at(tables[0], region, batch.counts)

    tables = rows.fold(Fold(lambda: np.zeros((2, n_cells * (m + 1)), np.int64), add))
    between, on_curve = tables.reshape(2, n_cells, m + 1)
    at_most = between.cumsum(axis=1)
    return CellShares.counted(
        at_most[:, m], (at_most - on_curve)[:, :m], at_most[:, :m]
    )


def chance_below(curve: Array, y: Array, step: float | Array, lift: int = 0) -> Array:
    """Return the share of each value's step that lies below the curve, lifted by steps."""
    return (np.where(curve == y, 0, curve - y) / step + (lift + 0.5)).clip(0, 1)


def draw_below(rows: Rows, m: int, step: float, seed: int) -> CellShares:
    """Count as if each observation were moved to a random place in its step."""

    def chances(batch: Batch) -> Batch:
        each = _net(batch, partial(chance_below, step=step))
        columns = {f"chance.{i}": chance for i, chance in enumerate(each)}
        return Batch(
            {**batch.only("y", COUNTS, WEIGHT).columns, **columns}, batch.group
        )

    def in_doubt(batch: Batch) -> Array:
        return np.logical_or.reduce([c % 1 > 0 for c in batch.many("chance")])

    def certain(batch: Batch) -> Iterable[Array]:
        sure = ~in_doubt(batch)
        return (chance * sure for chance in batch.many("chance"))

    spread, names = rows.map(chances), ["y", *(f"chance.{i}" for i in range(m))]
    names += [COUNTS] * (COUNTS in rows.context.names)
    n, *sure = spread.fold(sums(rows, certain, m))
    hashes = group_hashes(with_hash(spread, names))

    # Only the rows within half a step of a curve need noise. They may be all alike, so
    # a hash of the whole cell keeps it fresh.
    def unplaced(batch: Batch) -> Batch:
        batch = batch.take(in_doubt(batch))
        cell, middle = hashes.view(np.int64)[batch.group], np.full(len(batch), 0.5)
        return Batch({**batch.columns, "cell": cell, "place": middle}, batch.group)

    placed = jittered(spread.map(unplaced), "place", 1.0, seed, [*names, "cell"])
    below = (np.array(sure) + np.rint(placed.fold(sums(rows, _drawn, m))[1:])).T
    return CellShares.counted(n, below, below)


def _drawn(batch: Batch) -> Iterable[Array]:
    """Yield the share of each row's observations that falls below each curve."""
    from scipy import stats

    place, chances = batch["place"], batch.many("chance")
    if batch.counts is None:
        yield from (place <= chance for chance in chances)
        return
    salt, below = hash_rows([place]), np.zeros(len(batch))
    for i, (last, chance) in enumerate(pairwise([np.zeros(1), *chances])):
        among_rest = np.where(last < 1, (chance - last) / (1 - last), 0)
        uniform = noise(salt, np.full(len(batch), i))
        below = below + stats.binom.ppf(uniform, batch.counts - below, among_rest)
        yield below / batch.counts


def weigh_below(
    cells: FractileCells, m: int, step: float | None, sampling: SurveyDesign | None
) -> CellShares:
    """Return weighted shares, each with Kish's size over its design effect.

    A cell that strays from p may by the same chance show too little variance. So its
    design effect is at least 1, and at least that of its group's cells together.
    """

    def below(batch: Batch) -> Iterable[Array]:
        if step is None:
            for beyond, level in _sides(batch):
                yield from (~(beyond | level), ~beyond)
        else:
            # The scores allow for a part of a row, so it needs no noise.
            for chance in _net(batch, partial(chance_below, step=step)):
                yield from (chance, chance)

    scores = Values(below, 2 * m, estimand="quantile")
    errors = ScoreErrors(cells.rows, sampling).of([scores]).result()
    share = errors.value.clip(0, 1)
    variances = np.nan_to_num([errors.se**2 * errors.n_effective, share * (1 - share)])
    pooled = np.array([cells.total(each)[cells.group] for each in variances])
    effects = [np.where(b > _NO_SPREAD, a / b, 1) for a, b in (variances, pooled)]
    size = errors.n_effective / np.max(effects, axis=0).clip(1)
    if sampling is not None:
        size[np.isnan(errors.se)] = np.nan
        lone = (errors.n > 0) & (errors.design_df <= 0)
        for reason, mask in {_NO_DEGREES: lone, **errors.caveats}.items():
            cells.warn(np.any(mask, axis=1), reason)
    return CellShares(
        share[:, ::2],
        share[:, 1::2],
        np.minimum(size[:, ::2], size[:, 1::2]),
        *(a[:, :1] for a in (errors.n, errors.df, errors.weight, errors.n_effective)),
    )


def best_fitting(low: Array, high: Array, p: Array) -> Array:
    """Return the (cells, m) shares between `low` and `high` with the least χ² against p.

    A row on a curve may count on either side of it. Plotted against p, the best shares
    are the taut string from (0, 0) to (1, 1) through those gates. From each gate it heads
    for the end, unless a gate on the way turns it; the nearest has the last word.
    """
    shares, share, at = np.empty(low.shape), np.zeros(len(low)), 0.0
    for i in range(len(p)):
        slope = (1 - share) / (1 - at)
        for j in reversed(range(i, len(p))):
            run = p[j] - at
            slope = slope.clip((low[:, j] - share) / run, (high[:, j] - share) / run)
        share = shares[:, i] = (share + slope * (p[i] - at)).clip(low[:, i], high[:, i])
        at = p[i]
    return shares


def warn_of_neighbours(cells: FractileCells, step: float | None, share: Array) -> None:
    """Warn where successive rows fall on the same side of the curves, beyond chance.

    Each row is measured from its cell's (cells, m) `share`, so a wrong curve is no cause.
    """
    batch = _first_rows(cells.rows, CHECKED_ROWS)
    if step is None:
        below: Iterable[Array] = (~beyond for beyond, _ in _sides(batch))
    else:
        below = _net(batch, partial(chance_below, step=step))
    residual = sum(below) - share.sum(axis=1).take(batch.group)
    if batch.weight is not None:
        residual *= batch.weight / batch.weight.max(initial=0)
    group, sort_keys = cells.group.take(batch.group), [batch["y"], *batch.many("x")]
    alike = alike_groups(residual, group, cells.input.n_groups, sort_keys)
    cells.input.warn(alike, _ALIKE)


def _first_rows(rows: Rows, count: int) -> Batch:
    """Return the first `count` rows, and read no further."""
    batches = []
    for batch in rows.scan():
        batches.append(batch.take(slice(count)))
        count -= len(batches[-1])
        if not count:
            break
    return concatenate(batches)


def warn_of_rounding(cells: FractileCells, steps: Array, p: Array, size: Array) -> None:
    """Warn where spreading the rows over their `steps` would move the z-scores far."""

    def moved(batch: Batch) -> Iterable[Array]:
        step = batch.of(steps)

        def change(curve: Array, y: Array) -> Array:
            spread = chance_below(curve, y, step) - (y <= curve)
            return np.where((y != curve) & (step > 0), spread, 0)

        return _net(batch, change)

    if steps.any():
        name = cells.rows.context.names["y"]
        _warn_of_shift(cells, moved, p, size, _ROUNDED.format(name))


def warn_of_blur(cells: FractileCells, step: float, p: Array, size: Array) -> None:
    """Warn where the density slopes too much within a step for even spreading."""

    def change(curve: Array, y: Array) -> Array:
        low, at, high = (chance_below(curve, y, step, i) for i in (-1, 0, 1))
        return _BLUR * (high - 2 * at + low)

    _warn_of_shift(cells, partial(_net, below=change), p, size, _TOO_COARSE)


def _warn_of_shift(
    cells: FractileCells, moved: Terms, p: Array, size: Array, reason: str
) -> None:
    """Judge a change in each row's count, for each curve, by the cells' effective size."""

    def terms(batch: Batch) -> Iterable[Array]:
        for change in moved(batch):
            yield from (change, change**2)

    found = cells.rows.fold(sums(cells.rows, terms, 2 * len(p)))
    mean, square = (found[1::2] / found[0]).T, (found[2::2] / found[0]).T
    # The part of a shift that is noise does the test no harm.
    squared_z = (size * mean**2 - (square - mean**2)) / (p * (1 - p))
    excess = np.where(size > 0, squared_z - _TOLERABLE_SHIFT**2, 0)
    cells.warn(cells.total(excess).max(axis=1)[cells.group] > 0, reason)
