"""What every way to a variance answers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from polars_npq._base.types import Array
from polars_npq._inference.variance.pools import GroupPairs, look_up, sum_into
from polars_npq._inference.variance.scores import Scores
from polars_npq._inference.variance.tallies import SLOT_BYTES, Layout, tables_in_use
from polars_npq._inference.variance.totals import Totals
from polars_npq._rows.caveats import Caveats
from polars_npq._rows.pending import Pending


class Degrees(NamedTuple):
    """Degrees of freedom, by pool."""

    # The conventional count: clusters less strata, the replicates' rank less 1, or n − 1.
    design: Array
    # That count, times the effective share of the clusters or rows.
    quantile: Array
    # Satterthwaite's; None unless the weights' powers were tallied.
    mean: Array | None
    # The finite-population correction, averaged over the domain: 1 without one.
    unsampled: Array


class Pairs(NamedTuple):
    """The estimates whose covariances are wanted: columns j of `a` with columns k of `b`.

    Results have a row for each pair of `groups`, or without those for each group with
    itself. They have a column for each j and its k.
    """

    a: Totals
    b: Totals
    j: Array
    k: Array
    groups: GroupPairs | None = None

    @property
    def pool_of_a(self) -> Array:
        """Return, for each row of the results, the pool whose estimate of `a` it is about."""
        pools = self.a.pools
        return pools.of if self.groups is None else pools.of[self.groups.first]

    @property
    def pool_of_b(self) -> Array:
        pools = self.b.pools
        return pools.of if self.groups is None else pools.of[self.groups.second]

    @property
    def in_one_pool(self) -> bool:
        """Say if the two estimates of each row of the results are those of one pool."""
        return self.groups is None and self.a.pools is self.b.pools

    @property
    def share_rows(self) -> bool:
        """Say if two estimates may have observations in common."""
        return self.groups is None or not (self.a.pools.apart and self.b.pools.apart)

    def zeros(self) -> Array:
        return np.zeros((len(self.pool_of_a), len(self.j)))

    def sum_over_shared_groups(self, by_group: Array) -> Array:
        """Add up the groups that lie both in the pool of `a` and in that of `b`."""
        a, b = self.a.pools, self.b.pools
        if self.in_one_pool:
            return a.to_groups(a.sum(by_group))
        overlaps, overlap = np.unique(a.of * b.size + b.of, return_inverse=True)
        place, overlapping = look_up(overlaps, self.pool_of_a * b.size + self.pool_of_b)
        sums = sum_into(by_group, overlap, len(overlaps))
        return np.where(overlapping[:, None], sums[place], 0)


class Variance(ABC):
    """One design's variance estimator. It works from `Totals`, and the rows' sums by cell."""

    layout: Layout
    # The rows are the units: `covariance` needs the sums of their scores' products.
    between_rows: bool = False
    # `skewness` needs the rows' Σu² and Σu³.
    skewed_by_rows: bool = True
    # `degrees` needs the higher powers of the rows' weights.
    weighed_by_rows: bool = True

    def slot_bytes(self, scores: Scores) -> int:
        """Return the room that each slot of some scores needs, in the pass that needs most."""
        n_tables = sum(tables_in_use(scores, squares=self.between_rows))
        return SLOT_BYTES * n_tables * (len(self.layout.group) + 1)

    def prepare(self, all_totals: Sequence[Totals]) -> Pending[None] | None:  # noqa: B027
        """Make any pass of its own, or ask for one that must end before the rest is called."""

    def borrowed(self, lender: Self, totals: Totals, groups: Array) -> Totals:
        """Return another variance's totals of pools, fit for `covariance` with those here.

        Each of the groups here lies within one of the lender's, which `groups` names.
        """
        return totals.seen_from(self.layout, groups)

    @abstractmethod
    def covariance(self, pairs: Pairs, products: Array | None) -> Array:
        """Return the covariances.

        `products` has the (cells, pairs) sums over the observations of u·u′. It is None
        unless the variance is `between_rows` and the estimates `share_rows`.
        """

    @abstractmethod
    def degrees(self, totals: Totals) -> Degrees: ...

    @abstractmethod
    def skewness(self, totals: Totals, moments: Array | None) -> Array:
        """Return `Strata.skewness` by pool, given the (2, cells, m) Σu² and Σu³."""

    def fixed(self, totals: Totals) -> Array:
        """Return the (pools, m) mask of the estimates that a calibration fixes."""
        return np.zeros((totals.pools.size, 1), dtype=bool)

    def caveats(self, totals: Totals) -> Caveats:
        """Return the caveats, whose masks are by pool."""
        return Caveats()
