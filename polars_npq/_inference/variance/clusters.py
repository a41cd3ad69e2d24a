"""The variance by linearisation: how the clusters' totals of u spread within strata."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import accumulate
from typing import Self

import numpy as np

from polars_npq._arrays.segments import sum_by
from polars_npq._base.types import Array
from polars_npq._ecdf.codes import compact
from polars_npq._inference.variance.design import DESIGN, Stage, Stages
from polars_npq._inference.variance.interface import Degrees, Pairs, Variance
from polars_npq._inference.variance.pools import Pools, sum_into
from polars_npq._inference.variance.strata import Strata, satterthwaite, spread
from polars_npq._inference.variance.tallies import POWERS, Layout
from polars_npq._inference.variance.totals import Totals
from polars_npq._inference.variance.unit_sums import PairedSums, UnitSums
from polars_npq._rows.caveats import Caveats
from polars_npq._rows.rows import Batch, Rows

# Up to this many possible cells, keeping them all is cheaper than reading the rows again.
_FEW_CELLS = 1 << 17
_CELL_BYTES = 2048
_UNEQUAL_CHANCES = (
    "the design has no weights, so every row counts once, but its fpc or fraction says "
    "that some were likelier to be drawn than others; give Survey the weights"
)


class Clusters(Variance):
    """A cell is one group's rows in one division of the design.

    The divisions are the clusters of the last stage or, without clusters, the strata. One
    with none of a domain's rows counts as a total of 0, whether or not it has a cell.
    """

    def __init__(self, rows: Rows, design: Stages, scale: Array) -> None:
        self._design = design
        # By the pools of borrowed totals, whose cells are the lender's: its `_by_division`.
        self._lent: dict[Pools, Callable[[Array], UnitSums]] = {}
        self._n_groups = rows.n_groups
        division_of = design.division_of_label
        n_divisions = len(design.primary.parent)
        labels_are_divisions = np.array_equal(division_of, np.arange(n_divisions))

        def code_of(batch: Batch) -> Array:
            label = batch[DESIGN]
            division = label if labels_are_divisions else division_of.take(label)
            return batch.group * n_divisions + division

        n_codes = rows.n_groups * n_divisions
        few = n_codes <= _FEW_CELLS and rows.fits(n_codes * _CELL_BYTES)
        codes, cell_of = (
            (np.arange(n_codes), code_of)
            if few and not rows.at_hand
            else compact(rows, code_of, n_codes)
        )
        self._n_divisions = max(n_divisions, 1)
        group, self._division = np.divmod(codes, self._n_divisions)
        self.layout = Layout(cell_of, group, scale)
        self.between_rows = self.weighed_by_rows = design.primary.cluster is None
        # A stratum of two clusters has no skewness of its own, so its rows stand in.
        self._too_few = (design.primary.sampled <= 2) & (design.primary.factor > 0)
        self.skewed_by_rows = self.between_rows or bool(self._too_few.any())

    def _by_division(self, pools: Pools, by_cell: Array) -> UnitSums:
        """Add up the cells of each pool, division by division."""
        if pools in self._lent:
            return self._lent[pools](by_cell)
        if pools.apart:
            return UnitSums(self.layout.group, self._division, by_cell)
        codes = pools.of[self.layout.group] * self._n_divisions + self._division
        codes, place = np.unique(codes, return_inverse=True)
        pool, division = np.divmod(codes, self._n_divisions)
        return UnitSums(pool, division, sum_into(by_cell, place, len(codes)))

    def borrowed(self, lender: Self, totals: Totals, groups: Array) -> Totals:
        view = super().borrowed(lender, totals, groups)
        self._lent[view.pools] = partial(lender._by_division, totals.pools)
        return view

    def covariance(self, pairs: Pairs, products: Array | None) -> Array:
        """Add up, over each stage and each parent (a stratum, at the first stage),

            (1 − f) · n/(n − 1) · (Σ t·t′ − Σt·Σt′/n).

        The parent has n clusters, drawn with the fraction f, and t and t′ are a cluster's
        totals of the two scores. `Stage.factor` is (1 − f)·n/(n − 1), and `centring` 1/n.
        """
        paired = PairedSums(pairs, self._by_division)
        covariance = pairs.zeros()
        for stage in self._design.stages:
            factor = stage.factor[stage.parent]
            centring = stage.centring[stage.parent]
            if stage.cluster is not None:
                sum_of_products = paired.products(stage.cluster, factor)
            elif products is not None:
                # Each observation is a cluster.
                by_group = pairs.a.by_group(factor[self._division, None] * products)
                sum_of_products = pairs.sum_over_shared_groups(by_group)
            else:
                sum_of_products = pairs.zeros()
            product_of_sums = paired.products(stage.parent, factor * centring)
            if stage.adjusted.any():
                product_of_sums += _centring_of_lonely(stage, paired)
            of_stage = spread(sum_of_products, product_of_sums)
            if stage.averaged.any():
                of_stage *= self._averaging(stage, pairs.a)[pairs.pool_of_a] ** 0.5
                of_stage *= self._averaging(stage, pairs.b)[pairs.pool_of_b] ** 0.5
            covariance += of_stage
        return covariance

    def _averaging(self, stage: Stage, totals: Totals) -> Array:
        """Return the parents that a domain touches, over those of them with a variance.

        This factor gives each lonely parent the mean variance of the others.
        """
        pools = totals.pools
        observations = self._by_division(pools, totals.powers[:, :1]).by(stage.parent)
        touched = observations.values > 0
        has_variance = ~stage.averaged[stage.parent[observations.division], None]
        n_touched = sum_by(touched, observations.pool, pools.size)
        n_with_variance = sum_by(touched & has_variance, observations.pool, pools.size)
        return n_touched / np.maximum(n_with_variance, 1)

    def _strata(self, by_stratum: UnitSums, pools: Pools) -> Strata:
        stage = self._design.primary
        stratum = stage.parent[by_stratum.division]
        return Strata(
            by_stratum.pool,
            pools.size,
            stage.factor[stratum],
            stage.centring[stratum],
            stage.fraction[stratum],
        )

    def _powers_by_stratum(self, totals: Totals) -> UnitSums:
        """Return Σwᵏ for k from 0 up, where w is the weight of a cluster or else of a row."""
        stage = self._design.primary
        if stage.cluster is None:
            return self._by_division(totals.pools, totals.powers).by(stage.parent)
        clusters = self._by_division(totals.pools, totals.powers[:, 1]).by(
            stage.cluster
        )
        weight = clusters.values
        highest = 2 if totals.scores.estimand == "quantile" else POWERS
        powers = [weight > 0, *accumulate([weight] * highest, np.multiply)]
        return clusters.with_values(np.array(powers).T).by(stage.parent)

    def degrees(self, totals: Totals) -> Degrees:
        by_stratum = self._powers_by_stratum(totals)
        strata = self._strata(by_stratum, totals.pools)
        powers = by_stratum.values
        design = strata.sum((powers[:, 0] - 1).clip(0))
        units, weight, squares = strata.sum(powers[:, :3]).T
        # Kish's effective number of units is weight²/squares.
        quantile = np.nan_to_num(design * weight**2 / (squares * units))
        unsampled = strata.sum(powers[:, 1] * (1 - strata.fraction)) / weight
        mean = None
        if powers.shape[1] > POWERS:
            # A domain that was taken whole has no error, whatever its degrees of freedom.
            has_error = strata.sum(strata.factor * powers[:, 0]) > 0
            mean = np.where(has_error, satterthwaite(*strata.traces(powers)), design)
        return Degrees(design, quantile, mean, unsampled)

    def skewness(self, totals: Totals, moments: Array | None) -> Array:
        stage, pools = self._design.primary, totals.pools

        def by_stratum(by_cell: Array) -> Array:
            return self._by_division(pools, by_cell).by(stage.parent).values

        u = self._by_division(pools, totals.u)
        sums = u.by(stage.parent)
        strata = self._strata(sums, pools)
        if stage.cluster is None:
            assert moments is not None
            return strata.skewness(sums.values, *map(by_stratum, moments))

        t = u.by(stage.cluster)
        t_squared = t.values * t.values
        squares = t.with_values(t_squared).by(stage.parent).values
        cubes = t.with_values(t_squared * t.values).by(stage.parent).values
        if moments is not None:
            few = self._too_few[stage.parent[sums.division]]
            strata.centring[few] = 1 / by_stratum(totals.powers[:, 0])[few].clip(1)
            squares[few] = by_stratum(moments[0])[few]
            cubes[few] = by_stratum(moments[1])[few]
        return strata.skewness(sums.values, squares, cubes)

    def caveats(self, totals: Totals) -> Caveats:
        unequal = np.full(totals.pools.size, self._design.needs_weights)
        return Caveats({_UNEQUAL_CHANCES: unequal})


def _centring_of_lonely(stage: Stage, paired: PairedSums) -> Array:
    """Return what comes off Σ factor·t·t′ when lonely clusters are centred on t̄.

    That is the mean of all the clusters' totals, and
    (t − t̄)(t′ − t̄′) = t·t′ − (t̄·t′ + t̄′·t − t̄·t̄′).
    """
    lonely_factor = (stage.factor * stage.adjusted)[stage.parent]
    mean_a, mean_b = paired.totals(np.full(len(stage.parent), 1 / stage.sampled.sum()))
    lonely_a, lonely_b = paired.totals(lonely_factor)
    all_factors = stage.factor[stage.adjusted].sum()
    return mean_a * lonely_b + mean_b * lonely_a - all_factors * mean_a * mean_b
