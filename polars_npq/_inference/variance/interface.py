"""What every way to a variance answers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from polars_npq._base.types import Array
from polars_npq._inference.variance.tallies import Layout
from polars_npq._inference.variance.totals import Totals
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
    """Columns j of one `Totals`, each with a column k of another or the same."""

    a: Totals
    b: Totals
    j: Array
    k: Array
    # For each group, the group whose estimate b is; by default its own.
    other: Array | None = None


class Variance(ABC):
    """One design's variance estimator. It works from `Totals`, and the rows' sums by cell."""

    layout: Layout
    # The rows are the units: `covariance` needs the sums of their scores' products.
    between_rows: bool = False
    # `skewness` needs the rows' Σu² and Σu³.
    skewed_by_rows: bool = True
    # `degrees` needs the higher powers of the rows' weights.
    weighed_by_rows: bool = True

    @property
    def n_cells(self) -> int:
        """Return the cells of all the tables in which a score is summed."""
        return len(self.layout.group)

    def prepare(self, all_totals: Sequence[Totals]) -> Pending[None] | None:  # noqa: B027
        """Make any pass of its own, or ask for one that must end before the rest is called."""

    @abstractmethod
    def covariance(self, pairs: Pairs, products: Array | None) -> Array:
        """Return the (groups, pairs) covariances."""

    @abstractmethod
    def degrees(self, totals: Totals) -> Degrees: ...

    @abstractmethod
    def skewness(self, totals: Totals, moments: Array | None) -> Array:
        """Return `Strata.skewness` by pool, given the (2, cells, m) Σu² and Σu³."""

    def fixed(self, totals: Totals) -> Array:
        """Return the (pools, m) mask of the estimates that a calibration fixes."""
        return np.zeros((totals.pools.size, 1), dtype=bool)

    def caveats(self, totals: Totals) -> dict[str, Array]:
        """Return each reason to warn, with its mask of pools."""
        return {}
