"""Limits for the population's fractiles, whose edges the sample only estimates.

Every cut c of a covariate moves to c − t·s, and then to c + t·s, with s the error of the
covariate's distribution function there. A cell's greatest fall adds to its lower
half-width, and its greatest rise to the upper, in quadrature. Covariates move one at a
time, so that their effects cannot cancel.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from polars_npq._base.types import Array
from polars_npq._inference.distributions import normal_critical, student_critical
from polars_npq._inference.intervals import both_sides, level_errors
from polars_npq._inference.score_errors import ScoreErrors
from polars_npq._inference.standard_errors import StandardErrors
from polars_npq._inference.variance.design import SurveyDesign
from polars_npq._rows.pending import Pending
from polars_npq._topics.fractiles.cells import FractileCells, Level
from polars_npq._topics.fractiles.splits import Cuts

Edges: TypeAlias = Literal["fixed", "estimated"]

_UNPLACED = (
    "a confidence limit is null, because an outer fractile is narrower than the error of "
    'its edge; choose fewer groups, or edges="fixed"'
)


class Drift(NamedTuple):
    """How far the edges may move each estimate: (2, cells, m) arrays, down and then up.

    A heap crosses a cut whole or not at all, and the estimate then has its usual error
    about a new value. So such `jumps` add to a half-width outright. NaN is unknown.
    """

    squares: Array
    jumps: Array

    def added_to(self, half_widths: Array) -> Array:
        return np.sqrt(half_widths**2 + self.squares) + self.jumps


def gap(high: Array, low: Array) -> Array:
    """Return `high − low` as floats: 0 between equal infinities, NaN where masked."""
    a, b = np.ma.getdata(high), np.ma.getdata(low)
    masked = np.ma.getmaskarray(high) | np.ma.getmaskarray(low)
    return np.where(masked, np.nan, np.where(a == b, 0, a - b))


def edge_errors(
    cells: FractileCells, sampling: SurveyDesign | None
) -> list[Pending[StandardErrors] | None]:
    """Ask for the errors of F at each covariate's cuts; None where they are binomial."""

    def of(level: Level, x: str) -> Pending[StandardErrors] | None:
        distribution, shares = level.distribution, level.split.cuts.shares()
        if not (distribution.weighted and shares.size):
            return None
        filled = np.nan_to_num(shares, nan=0.5)
        marks = np.ma.getdata(distribution.quantile(filled))
        score_errors = ScoreErrors(
            level.parents, sampling, total_weight=distribution.weight
        )
        return score_errors.at_most(x, both_sides(marks), centre=np.tile(filled, 2))

    return [of(level, f"x.{j}") for j, level in enumerate(cells.levels)]


def drift(
    cells: FractileCells,
    estimate: Array,
    again: Callable[[FractileCells], Array],
    confidence: Array,
    crowded: Array,
    asked: Sequence[Pending[StandardErrors] | None],
) -> Drift:
    """Move the cuts, and see what `again` makes of the (cells, m) `estimate`.

    `confidence` is by group, as is the mask of the groups with too many cells to try.
    """
    squares, jumps = np.zeros((2, 2, *estimate.shape))
    jumps[:, crowded[cells.group]] = np.nan
    if crowded.all():
        return Drift(squares, jumps)
    for j, level in enumerate(cells.levels):
        shares, reach, heaped = _reach(level, confidence, asked[j])
        change = np.zeros_like(squares)
        for moved in (shares - reach, shares + reach):
            recut = cells.recut(j, Cuts(level.split.cuts.k, np.sort(moved.clip(0, 1))))
            rise = gap(_matched(cells, recut, again(recut)), estimate)
            change = np.fmax(change, [-rise, rise])

        own = cells.ancestors[j]
        at_heap = _beside(level, heaped & (cells.ties == "together"))[own, None]
        squares += np.where(at_heap, 0, change**2)
        jumps += np.where(at_heap, change, 0)
        # A cut that leaves the range empties its outer cell. Only the other move is then
        # known, and this one would have gone the opposite way.
        first, last = level.label == 1, level.label == level.split.cuts.k[level.parent]
        lost = first & _beside(level, shares - reach <= 0)
        lost |= last & _beside(level, shares + reach >= 1)
        unknown = lost[own, None] & (change[::-1] > 0)
        jumps[unknown] = np.nan
        cells.warn(unknown.any(axis=(0, 2)) & ~crowded[cells.group], _UNPLACED)
        confidence = confidence[level.parent]
    return Drift(squares, jumps)


def _reach(
    level: Level, confidence: Array, asked: Pending[StandardErrors] | None
) -> tuple[Array, Array, Array]:
    """Return the cuts, their t·s, and whether a value within that weighs more than s."""
    distribution, shares = level.distribution, level.split.cuts.shares()
    if asked is not None:
        errors = asked.result()
        error = np.maximum(*level_errors(errors, np.nan_to_num(shares, nan=0.5)))
        t = student_critical(confidence[:, None], errors.df[:, :1])
    else:
        error = np.sqrt(shares * (1 - shares) / distribution.n[:, None])
        t = normal_critical(confidence)[:, None]
    reach = np.nan_to_num(t * error)
    near = np.hstack([shares - reach, shares, shares + reach]).clip(0, 1)
    found = distribution.locate(distribution.reaching(near))
    heap = (found.through - found.below) / distribution.total[:, None]
    return shares, reach, np.max(np.hsplit(heap, 3), axis=0) > error


def _beside(level: Level, by_cut: Array) -> Array:
    """Say for each of a level's cells if a mask holds at the cut below or above it."""
    padded = np.pad(by_cut, [(0, 0), (1, 1)])
    return padded[level.parent, level.label - 1] | padded[level.parent, level.label]


def _matched(cells: FractileCells, recut: FractileCells, values: Array) -> Array:
    """Return the values of the other cells that have the same labels; masked if none."""
    wanted, known = (each.group << 32 | each.fractile for each in (cells, recut))
    place = np.searchsorted(known, wanted).clip(max=len(known) - 1)
    found = np.ma.array(values[place])
    found[known[place] != wanted] = np.ma.masked
    return found
