"""Exact weighted selection: each group's distribution function, inverted."""

from __future__ import annotations

from contextlib import suppress
from copy import copy

import numpy as np

from polars_npq._base.errors import OverBudgetError
from polars_npq._base.types import Array
from polars_npq._ecdf import ladders
from polars_npq._ecdf.first_pass import FirstPass, check_weight, first_pass
from polars_npq._ecdf.ladders import BucketLadder, Ladder, Located, RowLadder
from polars_npq._ecdf.mass import TOLERANCE, Weighing
from polars_npq._rows.results import null_where
from polars_npq._rows.rows import WEIGHT, Rows

# The working arrays of one wanted value, on its way down the ladders.
_TARGET_BYTES = 160


class Distribution:
    """The empirical distribution of the column `value` in each group.

    Making it takes two passes, and a question at least one more: ask for many values
    at once. A later question about values near the last answers is cheap.

    Weights must not be negative. Pass `first`, the result of `first_pass`, if that pass
    was shared with another fold.

    Attributes
    ----------
    n
        Each group's number of observations: its rows, or the sum of their counts.
    weighted
        Whether observations have weights of their own. Counts alone give none.
    weight
        Each group's plain sum of weights; None without weights.
    scale, total
        Masses are weights times the group's `scale`, and sum to its `total`. Without
        weights they are counts, and `scale` is None.
    """

    def __init__(
        self,
        rows: Rows,
        value: str,
        weight: str | None,
        first: FirstPass | None = None,
    ) -> None:
        if first is None:
            first = rows.fold(first_pass(rows.n_groups, value, weight))
        self.n, self.weight = first.n, first.weight
        self.weighted = rows.weighted if weight == WEIGHT else weight is not None
        self._weighing: Weighing | None = None
        if self.weight is not None:
            check_weight(self.weight, rows)
            self._weighing = Weighing.fit(self.weight, whole=first.whole)
        self.scale = None if self._weighing is None else self._weighing.scale
        self._rows = rows.renamed(value=value, weight=weight)
        self._ladder = self._first_ladder(first)
        self.total, self._groups = self._ladder.total, np.arange(rows.n_groups)

    def _first_ladder(self, first: FirstPass) -> Ladder:
        rows = self._rows
        if ladders.sorts_faster(first.n_rows) or not self.n.any():
            with suppress(OverBudgetError):
                return RowLadder(rows.load(), rows.n_groups, self._weighing)
        sample = first.sample
        (values,) = sample.columns.values()
        grid = ladders.first_grid(rows, first.n_rows, sample)
        return BucketLadder(rows, grid, first.n_rows, values.dtype, self._weighing)

    def of_groups(self, groups: Array) -> Distribution:
        """Return the view whose groups are these, in any order and with repeats."""
        view = copy(self)
        for name in ("n", "total", "weight", "scale", "_groups"):
            if (by_group := getattr(self, name)) is not None:
                setattr(view, name, by_group[groups])
        return view

    def reserve(self, per_group: int) -> None:
        """Check that this many values in each group can be asked for."""
        self._rows.reserve(_TARGET_BYTES * len(self.n) * per_group, "the quantiles")

    def reaching(self, share: Array) -> Array:
        """Return the targets for the least values with F at or above `share`.

        `share` broadcasts to (groups, m). Outside [0, 1] there is no target: NaN.
        """
        self.reserve(share.shape[-1])
        target = self.total[:, None] * share * (1 - TOLERANCE)
        # The ends are the extremes, however little those weigh.
        target = np.where(share == 1, np.inf, np.where(share == 0, -np.inf, target))
        return np.where((share >= 0) & (share <= 1), target, np.nan)

    def passing(self, share: Array) -> Array:
        """Return the targets for the least values with F above `share`."""
        return self.reaching(share) * (1 + 2 * TOLERANCE)

    def at_rank(self, rank: Array) -> Array:
        """Return the targets for order statistics, counted from 1.

        With weights, the k-th of n is the least value with F at or above k/n.
        """
        if self.weighted:
            n = np.maximum(self.n, 1)[:, None]
            return self.reaching((rank / n).clip(0, 1))
        return rank if self.scale is None else rank * self.scale[:, None]

    def locate(self, targets: Array) -> Located:
        """Return the least values whose cumulative mass reaches (groups, m) targets.

        A NaN target or an empty group gives a masked value.
        """
        self.reserve(targets.shape[1])
        asked = ~np.isnan(targets) & (self.total > 0)[:, None]
        found = self._ladder.locate(self._groups[np.nonzero(asked)[0]], targets[asked])
        value, below, through = (np.zeros(asked.shape, field.dtype) for field in found)
        # Adding zero turns -0.0 into 0.0, whichever of the two was met first.
        value[asked] = found.value + value.dtype.type(0)
        below[asked], through[asked] = found.below, found.through
        return Located(null_where(~asked, value), below, through)

    def quantile(self, share: Array) -> Array:
        """Return the inverse of F at shares that broadcast to (groups, m)."""
        return self.locate(self.reaching(share)).value

    def distinct(self) -> tuple[Array, Located]:
        """Return the group and place of every distinct value. It loads the rows."""
        if isinstance(self._ladder, RowLadder):
            return self._ladder.distinct()
        return RowLadder(self._rows.load(), len(self.n), self._weighing).distinct()
