"""The variance of the residuals w·(z − x′β) of Deville and Särndal (1992).

A score is 0 outside its domain, but its residual is not, so no residual is formed. With
u = w·z, the variance is V(u) − 2β′Cov(wx, u) + β′V(wx)β. Only V(wx) and X′WX need rows
outside the domain, and `WholeSample` has those.

The degrees of freedom and the skewness stay those of the plain score.
"""

from __future__ import annotations

from collections.abc import Sequence
from math import prod
from typing import NamedTuple

import numpy as np

from polars_npq._arrays.segments import Adder
from polars_npq._base.types import Array
from polars_npq._inference.calibration.auxiliaries import (
    CrossProducts,
    base_weight,
    squared_weight,
)
from polars_npq._inference.calibration.whole_sample import (
    AT_ONCE,
    Sparse,
    WholeSample,
    factor_by_label,
)
from polars_npq._inference.variance.clusters import Clusters
from polars_npq._inference.variance.design import DESIGN
from polars_npq._inference.variance.interface import Pairs
from polars_npq._inference.variance.scores import Indicators, Scores
from polars_npq._inference.variance.strata import spread
from polars_npq._inference.variance.tallies import SLOT_BYTES, seen_by
from polars_npq._inference.variance.totals import Totals
from polars_npq._rows.caveats import Caveats
from polars_npq._rows.rows import Batch, Fold, Rows

# A regression that leaves less than this of a sum of squares leaves only its rounding.
_EXACT = 1e-10
# Residuals lack the share of the variance that is their leverage, and the rows with most
# leverage tend to have most weight. In simulations a 95% interval covers 94% at this mean,
# and 89% at twice as much.
_MOST_LEVERAGE = 0.1
_OVERFITTED = (
    "the calibration has fewer than ten rows for each of its columns and categories, so "
    "the interval may be too short; leave the finest columns out of calibrated_on"
)


class _ScoreSums(NamedTuple):
    """Sums over each group's domain, of variables z less their centres. d is the base weight."""

    # (groups, m, columns of x): Σd·z·x and, if rows are the clusters, Σ factor·w²·z·x.
    crossed: Array
    # (groups, m): Σd·z²; and (groups, 1): Σd.
    squares: Array
    weight: Array


class _Fitted(NamedTuple):
    """One `Totals` after its regression. Arrays are (pools, m, …)."""

    slopes: Array
    # Cov(wx, u) − V(wx)β/2. Its product with other slopes comes off a covariance.
    pull: Array
    fixed: Array


class CalibratedClusters(Clusters):
    """`copy` has each group's copy of the sample, if there are several."""

    def __init__(
        self, rows: Rows, whole: WholeSample, scale: Array, copy: Array | None
    ) -> None:
        super().__init__(rows, whole.design, scale)
        assert copy is not None or len(whole.inverse) == 1
        self._rows, self._whole = rows, whole
        self._copy = np.zeros(rows.n_groups, dtype=np.intp) if copy is None else copy
        self._fits: dict[Totals, _Fitted] = {}

    @property
    def n_cells(self) -> int:
        return super().n_cells + self._n_groups * self._whole.x.size

    def prepare(self, all_totals: Sequence[Totals]) -> None:
        found = zip(all_totals, self._sums(all_totals), strict=True)
        self._fits = {totals: self._fit(totals, sums) for totals, sums in found}

    def _sums(self, all_totals: Sequence[Totals]) -> list[_ScoreSums]:
        """Cross all the scores with x, in one pass."""
        x, n_groups = self._whole.x, self._n_groups
        factor = factor_by_label(self._design) if self.between_rows else None
        # Many indicators share one layer. Other variables are centred row by row.
        asked, shapes = [], []
        for totals in all_totals:
            scores, plain = totals.scores, not isinstance(totals.scores, Indicators)
            depth, width = (scores.m, 1) if plain else scores.shape
            asked.append(
                (
                    scores,
                    totals.own.to_groups(totals.centre).T.copy() if plain else None,
                )
            )
            crossed = 1 + self.between_rows, depth, x.size, (n_groups + 1) * width
            shapes.append((crossed, ((depth + 1) * plain, n_groups + 1)))
        entries = sum(prod(crossed) for crossed, _ in shapes)
        self._rows.reserve(self._whole.nbytes + SLOT_BYTES * entries)

        def add(summary: list[list[Array]], batch: Batch) -> None:
            factors, numbers = x.factors(batch), x.standardised(batch)
            weights = [base_weight(batch)]
            if factor is not None:
                weights.append(squared_weight(batch) * factor.take(batch[DESIGN]))
            for (scores, centres), (crossed, squares) in zip(
                asked, summary, strict=True
            ):
                slot, layers = _entries(scores, centres, batch, n_groups)
                products = CrossProducts(factors, numbers, slot, crossed.shape[-1])
                by_group = None if centres is None else Adder(slot)
                for j, z in enumerate(layers):
                    weighed = [
                        weight if z is None else weight * z for weight in weights
                    ]
                    for table, values in zip(crossed[:, j], weighed, strict=True):
                        products.add(table, values)
                    if by_group is not None:
                        by_group.add(squares[j], weighed[0], z)
                if by_group is not None:
                    by_group.add(squares[-1], weights[0])

        tables = self._rows.fold(
            Fold(lambda: [list(map(np.zeros, s)) for s in shapes], add)
        )
        return [self._read(t, *own) for t, own in zip(all_totals, tables, strict=True)]

    def _read(self, totals: Totals, crossed: Array, squares: Array) -> _ScoreSums:
        scores, owner = totals.scores, totals.own.of
        if not isinstance(scores, Indicators):
            squares = squares[:, :-1].T
            crossed = np.moveaxis(crossed[..., :-1], -1, 1)
            return _ScoreSums(crossed, squares[:, :-1], squares[:, -1:])
        table, centre = crossed.swapaxes(1, 2), totals.centre[owner]
        weight, first = scores.sums(table, owner)
        overall = table[0, self._whole.x.constant].sum(axis=0)
        (plain, once), (_, twice) = (scores.sums(overall, owner, k) for k in (1, 2))
        return _ScoreSums(
            np.moveaxis(first - centre * weight, 1, -1),
            twice - 2 * centre * once + centre**2 * plain,
            plain,
        )

    def _copy_of_pool(self, totals: Totals) -> Array:
        copy = np.zeros(totals.pools.size, dtype=np.intp)
        copy[totals.pools.of] = self._copy
        return copy

    def _by_leaf_of_copy(self, totals: Totals) -> list[Sparse]:
        """Return each variable's (pools, leaves) totals of u."""
        from scipy import sparse

        pool, leaf, u = self._by_division(totals.pools, totals.u)
        leaf = leaf + self._copy_of_pool(totals)[pool] * self._n_divisions
        offsets = pool.searchsorted(np.arange(totals.pools.size + 1))
        shape = totals.pools.size, len(self._whole.inverse) * self._n_divisions
        return [sparse.csr_array((own, leaf, offsets), shape) for own in u.T]

    def _fit(self, totals: Totals, sums: _ScoreSums) -> _Fitted:
        whole, pools, copy = self._whole, totals.pools, self._copy_of_pool(totals)
        unit = totals.factor * self.layout.scale[:, None]
        moments, *of_rows = (pools.sum(a * unit[..., None]) for a in sums.crossed)
        pull = of_rows[0] if of_rows else np.zeros_like(moments)
        for j, u in enumerate(self._by_leaf_of_copy(totals)):
            for term in whole.terms:
                pull[:, j] += (u @ term.gather @ term.pull).toarray()
        slopes = np.zeros_like(moments)
        for index, (inverse, variance) in enumerate(
            zip(whole.inverse, whole.variance, strict=True)
        ):
            own = copy == index
            slopes[own] = np.tensordot(moments[own], inverse, 1)
            pull[own] -= np.tensordot(slopes[own], variance, 1) / 2
        squares = pools.sum(sums.squares * unit**2)
        exact = squares - (slopes * moments).sum(axis=-1) < _EXACT * squares
        fixed = exact & (
            pools.sum(totals.own.to_groups(self._varies(totals, sums))) > 0
        )
        slopes[fixed] = pull[fixed] = 0
        return _Fitted(slopes, pull, fixed)

    def _varies(self, totals: Totals, sums: _ScoreSums) -> Array:
        """Say if a score shows anything. A constant or a lone row may fit by chance."""
        first = sums.crossed[0][..., self._whole.x.constant].sum(axis=-1)
        first, squares, weight = map(totals.own.sum, (first, sums.squares, sums.weight))
        size = weight if isinstance(totals.scores, Indicators) else squares
        left = squares if totals.scores.total else squares - first**2 / weight
        return (left > _EXACT * size) & (totals.own_powers[:, :1] > 1)

    def fixed(self, totals: Totals) -> Array:
        return self._fits[totals].fixed

    def caveats(self, totals: Totals) -> Caveats:
        crowded = self._whole.leverage[self._copy_of_pool(totals)] > _MOST_LEVERAGE
        return super().caveats(totals) | {
            _OVERFITTED: crowded[:, None] & ~self.fixed(totals)
        }

    def covariance(self, pairs: Pairs, products: Array | None) -> Array:
        a, b, j, k, _ = pairs
        left, right = self._fits[a], self._fits[b]
        ours = pairs.pool_of_a[:, None]
        theirs = pairs.pool_of_b[:, None]
        explained = pairs.zeros()
        step = max(AT_ONCE // max(len(explained) * self._whole.x.size, 1), 1)
        for start in range(0, len(j), step):
            span = slice(start, start + step)
            one, two = (ours, j[span]), (theirs, k[span])
            both = (
                left.slopes[one] * right.pull[two] + left.pull[one] * right.slopes[two]
            )
            explained[:, span] = both.sum(axis=-1)
        found = spread(super().covariance(pairs, products), explained)
        return np.where(left.fixed[ours, j] | right.fixed[theirs, k], 0, found)


def _entries(
    scores: Scores, centres: Array | None, batch: Batch, n_groups: int
) -> tuple[Array, Sequence[Array | None]]:
    """Return the rows' slots and layers. Rows outside the domain go to a spare group."""
    cell, seen = batch.group, seen_by(scores, batch)
    if scores.domain is not None:
        cell = np.where(scores.domain(batch), cell, n_groups)
    if centres is None:
        return scores.entries(seen, cell)
    variables = zip(scores.variables(seen, np.arange(scores.m)), centres, strict=True)
    return cell, [np.broadcast_to(z - batch.of(c), len(batch)) for z, c in variables]
