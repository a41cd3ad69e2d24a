"""The variance of the residuals w·(z − x′β) of Deville and Särndal (1992).

A score is 0 outside its domain, but its residual is not, so no residual is formed. With
u = w·z, the variance is V(u) − 2β′Cov(wx, u) + β′V(wx)β. Only V(wx) and X′WX need rows
outside the domain, and `WholeSample` has those.

The degrees of freedom and the skewness stay those of the plain score.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from polars_npq._base.types import Array
from polars_npq._inference.calibration.division_totals import Sparse
from polars_npq._inference.calibration.score_sums import ScoreSums, by_slot, score_sums
from polars_npq._inference.calibration.whole_sample import AT_ONCE, WholeSample
from polars_npq._inference.variance.clusters import Clusters
from polars_npq._inference.variance.interface import Pairs
from polars_npq._inference.variance.scores import Scores
from polars_npq._inference.variance.strata import spread
from polars_npq._inference.variance.tallies import SLOT_BYTES
from polars_npq._inference.variance.totals import Totals
from polars_npq._rows.caveats import Caveats
from polars_npq._rows.rows import Rows

# A regression that leaves less than this fraction of a sum of squares leaves only its rounding.
_EXACT = 1e-10
# Residuals lack the fraction of the variance that is their leverage, and the rows with most
# leverage tend to have most weight. In simulations a 95% interval covers 94% at this mean,
# and 89% at twice as much.
_MOST_LEVERAGE = 0.1
_OVERFITTED = (
    "the calibration has fewer than ten rows for each of its columns and categories, so "
    "the interval may be too short; leave the finest columns out of calibrated_on"
)


class _Fitted(NamedTuple):
    """One `Totals` after its regression. Arrays are (pools, m, …)."""

    slopes: Array
    # Cov(wx, u) − V(wx)β/2. The covariance of two residuals is that of their scores, less
    # each one's slopes times the other's `pull`.
    pull: Array
    # The calibration's columns give the score exactly, so that it has no error.
    fixed: Array


class CalibratedClusters(Clusters):
    """`imputation` has each group's, if the design has several."""

    def __init__(
        self, rows: Rows, whole: WholeSample, scale: Array, imputation: Array | None
    ) -> None:
        super().__init__(rows, whole.design, scale)
        if imputation is None:
            assert len(whole.inverse) == 1
            imputation = np.zeros(rows.n_groups, dtype=np.intp)
        self._rows = rows
        self._whole = whole
        self._imputation = imputation
        self._fits: dict[Totals, _Fitted] = {}

    def slot_bytes(self, scores: Scores) -> int:
        n_weights = 2 if self.between_rows else 1
        n_sums = n_weights * self._whole.x.size * (self._n_groups + 1)
        # Half of the room is left to the sums over the whole sample.
        return max(2 * SLOT_BYTES * n_sums, super().slot_bytes(scores))

    def prepare(self, all_totals: Sequence[Totals]) -> None:
        all_sums = score_sums(self._rows, self._whole, all_totals)
        self._fits |= {
            totals: self._fit(totals, sums)
            for totals, sums in zip(all_totals, all_sums, strict=True)
        }

    def _imputation_of_pool(self, totals: Totals) -> Array:
        imputation = np.zeros(totals.pools.size, dtype=np.intp)
        imputation[totals.pools.of] = self._imputation
        return imputation

    def _division_totals(self, totals: Totals) -> list[Sparse]:
        """Return each variable's (pools, divisions of all imputations) totals of u."""
        from scipy import sparse

        pool, division, u = self._by_division(totals.pools, totals.u)
        column = division + self._imputation_of_pool(totals)[pool] * self._n_divisions
        offsets = pool.searchsorted(np.arange(totals.pools.size + 1))
        shape = totals.pools.size, len(self._whole.inverse) * self._n_divisions
        return [sparse.csr_array((values, column, offsets), shape) for values in u.T]

    def _fit(self, totals: Totals, sums: ScoreSums) -> _Fitted:
        whole = self._whole
        pools = totals.pools
        # By group: u is this times w·(z − centre), in the weights as they were given.
        factor = totals.factor * self.layout.scale[:, None]
        moments, *of_rows = (pools.sum(a * factor[..., None]) for a in sums.crossed)

        # First Cov(wx, u): the rows' own products, and then each term of the quadratic form.
        pull = of_rows[0] if of_rows else np.zeros_like(moments)
        for j, u in enumerate(self._division_totals(totals)):
            for term in whole.terms:
                pull[:, j] += (u @ term.gather @ term.pull).toarray()

        slopes = np.zeros_like(moments)
        imputation = self._imputation_of_pool(totals)
        for index in range(len(whole.inverse)):
            members = imputation == index
            # β = (X′DX)⁻·X′Dz, with the base weights D.
            slopes[members] = np.tensordot(moments[members], whole.inverse[index], 1)
            pull[members] -= np.tensordot(slopes[members], whole.variance[index], 1) / 2

        squares = pools.sum(sums.squares * factor**2)
        residual_squares = squares - (slopes * moments).sum(axis=-1)
        varies = pools.sum(totals.components.to_groups(self._varies(totals, sums))) > 0
        fixed = (residual_squares < _EXACT * squares) & varies
        slopes[fixed] = 0
        pull[fixed] = 0
        return _Fitted(slopes, pull, fixed)

    def _varies(self, totals: Totals, sums: ScoreSums) -> Array:
        """Say if a score shows anything. A constant or a lone row may fit by chance."""
        first = sums.crossed[0][..., self._whole.x.constant].sum(axis=-1)
        first, squares, weight = map(
            totals.components.sum, (first, sums.squares, sums.weight)
        )
        # Σd·(z − mean)² = Σd·z² − (Σd·z)²/Σd. A total varies unless its z is 0.
        variation = squares if totals.scores.total else squares - first**2 / weight
        # The rounding of that is in proportion to the sums that it was made from.
        size = weight if by_slot(totals.scores) else squares
        n = totals.component_powers[:, :1]
        return (variation > _EXACT * size) & (n > 1)

    def fixed(self, totals: Totals) -> Array:
        return self._fits[totals].fixed

    def caveats(self, totals: Totals) -> Caveats:
        leverage = self._whole.leverage[self._imputation_of_pool(totals)]
        overfitted = (leverage > _MOST_LEVERAGE)[:, None] & ~self.fixed(totals)
        return super().caveats(totals) | {_OVERFITTED: overfitted}

    def borrowed(self, lender: Self, totals: Totals, groups: Array) -> Totals:
        view = super().borrowed(lender, totals, groups)
        self._fits[view] = lender._fits[totals]
        return view

    def covariance(self, pairs: Pairs, products: Array | None) -> Array:
        left = self._fits[pairs.a]
        right = self._fits[pairs.b]
        pool_of_a = pairs.pool_of_a[:, None]
        pool_of_b = pairs.pool_of_b[:, None]
        explained = pairs.zeros()
        step = max(AT_ONCE // max(len(explained) * self._whole.x.size, 1), 1)
        for start in range(0, len(pairs.j), step):
            span = slice(start, start + step)
            a = pool_of_a, pairs.j[span]
            b = pool_of_b, pairs.k[span]
            terms = left.slopes[a] * right.pull[b] + left.pull[a] * right.slopes[b]
            explained[:, span] = terms.sum(axis=-1)
        covariance = spread(super().covariance(pairs, products), explained)
        fixed = left.fixed[pool_of_a, pairs.j] | right.fixed[pool_of_b, pairs.k]
        return np.where(fixed, 0, covariance)
