"""The variance without a design, where each group is a sample of independent rows."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from polars_npq._base.types import Array
from polars_npq._inference.variance.interface import Degrees, Pairs, Variance
from polars_npq._inference.variance.strata import Strata, satterthwaite, spread
from polars_npq._inference.variance.tallies import POWERS, Layout, group_sizes
from polars_npq._inference.variance.totals import Totals
from polars_npq._rows.rows import Rows


class IndependentRows(Variance):
    """The cells are the groups."""

    between_rows = True

    def __init__(self, rows: Rows, scale: Array) -> None:
        self._rows = rows
        self.layout = Layout(lambda b: b.group, np.arange(rows.n_groups), scale)

    @cached_property
    def _group_sizes(self) -> Array:
        return group_sizes(self._rows)

    def _drawn(self, totals: Totals) -> Array:
        """Return each sample's size. A total also varies with how many fall in its domain."""
        if totals.scores.total and totals.scores.domain is not None:
            return self._group_sizes
        return totals.powers[:, 0]

    def covariance(self, pairs: Pairs, products: Array | None) -> Array:
        """Return n/(n − 1)·(Σu·u′ − Σu·Σu′/n), added up over the samples in common."""
        if products is None:
            return pairs.zeros()
        n_a = self._drawn(pairs.a)[:, None]
        n_b = self._drawn(pairs.b)[:, None]
        # Where the two domains differ in size, each has half a say.
        inflation = np.sqrt(n_a / (n_a - 1) * n_b / (n_b - 1))
        n = np.sqrt(n_a * n_b)
        centred = spread(products, pairs.a.u[:, pairs.j] * pairs.b.u[:, pairs.k] / n)
        by_group = np.where((n_a > 1) & (n_b > 1), inflation * centred, np.nan)
        return pairs.sum_over_shared_groups(by_group)

    def degrees(self, totals: Totals) -> Degrees:
        return degrees_of_rows(totals)

    def skewness(self, totals: Totals, moments: Array | None) -> Array:
        return skewness_of_rows(totals, moments, self._drawn(totals))


def _samples(n: Array, owner: Array, size: int) -> Strata:
    factor = np.where(n > 1, n / (n - 1), 0)
    return Strata(owner, size, factor, 1 / n.clip(1), np.zeros(len(n)))


def degrees_of_rows(totals: Totals) -> Degrees:
    """Return the degrees of freedom that the rows would have if they were independent."""
    powers, size = totals.component_powers, totals.components.size
    design = totals.combined((powers[:, 0] - 1).clip(0), 0)
    n, weight, squares = totals.combined(powers[:, :3], 0).T
    mean = None
    if powers.shape[1] > POWERS:
        first, second = _samples(powers[:, 0], np.arange(size), size).traces(powers)
        mean = satterthwaite(totals.combined(first, 2), totals.combined(second, 4))
    quantile = np.nan_to_num(design * weight**2 / (squares * n))
    return Degrees(design, quantile, mean, np.ones(len(n)))


def skewness_of_rows(totals: Totals, moments: Array | None, n: Array) -> Array:
    """Return the skewness of independent rows, where the cells are groups of `n`."""
    assert moments is not None
    own, pools = totals.components, totals.pools
    owner = np.arange(pools.size) if own is pools else pools.of
    strata = _samples(own.sum(n), owner, pools.size)
    return strata.skewness(*map(own.sum, (totals.u, *moments)))
