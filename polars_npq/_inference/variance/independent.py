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
        self.layout = Layout(lambda batch: batch.group, np.arange(rows.n_groups), scale)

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
        # The two domains may differ in size, so n and its factor are geometric means.
        inflation = np.sqrt(n_a / (n_a - 1) * n_b / (n_b - 1))
        n = np.sqrt(n_a * n_b)
        centred = spread(products, pairs.a.u[:, pairs.j] * pairs.b.u[:, pairs.k] / n)
        by_group = np.where((n_a > 1) & (n_b > 1), inflation * centred, np.nan)
        return pairs.sum_over_shared_groups(by_group)

    def degrees(self, totals: Totals) -> Degrees:
        return degrees_of_rows(totals)

    def skewness(self, totals: Totals, moments: Array | None) -> Array:
        return skewness_of_rows(totals, moments, self._drawn(totals))


def _as_strata(n: Array, domain: Array, n_domains: int) -> Strata:
    """Describe samples of n independent rows as strata, drawn with replacement."""
    factor = np.where(n > 1, n / (n - 1), 0)
    return Strata(domain, n_domains, factor, 1 / n.clip(1), fraction=np.zeros(len(n)))


def degrees_of_rows(totals: Totals) -> Degrees:
    """Return the degrees of freedom that the rows would have if they were independent."""
    powers = totals.component_powers
    design = totals.combined((powers[:, 0] - 1).clip(0), 0)
    n, weight, squares = totals.combined(powers[:, :3], 0).T
    # Kish's effective number of rows is weight²/squares.
    quantile = np.nan_to_num(design * weight**2 / (squares * n))
    mean = None
    if powers.shape[1] > POWERS:
        size = totals.components.size
        trace, of_square = _as_strata(powers[:, 0], np.arange(size), size).traces(
            powers
        )
        # A component's G counts by the square of its coefficient.
        mean = satterthwaite(totals.combined(trace, 2), totals.combined(of_square, 4))
    return Degrees(design, quantile, mean, unsampled=np.ones(len(n)))


def skewness_of_rows(totals: Totals, moments: Array | None, n: Array) -> Array:
    """Return the skewness of independent rows, where the cells are groups of `n`."""
    assert moments is not None
    components, pools = totals.components, totals.pools
    pool_of_component = np.arange(pools.size) if components is pools else pools.of
    strata = _as_strata(components.sum(n), pool_of_component, pools.size)
    return strata.skewness(*map(components.sum, (totals.u, *moments)))
