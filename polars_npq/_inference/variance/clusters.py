"""The variance by linearisation: how the clusters' totals of u spread within strata."""

from __future__ import annotations

from itertools import accumulate
from typing import NamedTuple

import numpy as np

from polars_npq._arrays.segments import offsets_of, segment_starts, sum_by
from polars_npq._base.types import Array
from polars_npq._ecdf.codes import compact
from polars_npq._inference.variance.design import DESIGN, Stage, Stages
from polars_npq._inference.variance.interface import Degrees, Pairs, Variance
from polars_npq._inference.variance.pools import Pools, shared_sums, sum_into
from polars_npq._inference.variance.strata import Strata, satterthwaite, spread
from polars_npq._inference.variance.tallies import POWERS, Layout
from polars_npq._inference.variance.totals import Totals
from polars_npq._rows.rows import Batch, Rows

# Up to this many possible cells, keeping them all is cheaper than reading the rows again.
_FEW_CELLS = 1 << 17
_CELL_BYTES = 2048
_UNEQUAL_CHANCES = (
    "the design has no weights, so every row counts once, but its fpc or fraction says "
    "that some were likelier to be drawn than others; give Survey the weights"
)


class _PartSums(NamedTuple):
    """Sums by pool and then by some part of the design, for the parts that a pool touches."""

    pool: Array
    # Any leaf of the part.
    leaf: Array
    values: Array

    def by(self, part_of_leaf: Array) -> _PartSums:
        starts = np.flatnonzero(segment_starts(self.pool, part_of_leaf[self.leaf]))
        if len(starts) == len(self.pool):
            return self
        sums = np.add.reduceat(self.values, starts, dtype=np.float64)
        return _PartSums(self.pool[starts], self.leaf[starts], sums)

    def of(self, values: Array) -> _PartSums:
        return self._replace(values=values)


class Clusters(Variance):
    """A cell is one group's share of one leaf: a last cluster, or else a stratum.

    Leaves with none of a domain's rows count as zeros, whether or not they have a cell.
    """

    def __init__(self, rows: Rows, design: Stages, scale: Array) -> None:
        self._design, self._n_groups = design, rows.n_groups
        leaf_of, n_leaves = design.leaf_of_label, len(design.primary.parent)
        own_leaves = np.array_equal(leaf_of, np.arange(n_leaves))

        def code_of(batch: Batch) -> Array:
            leaf = batch[DESIGN] if own_leaves else leaf_of.take(batch[DESIGN])
            return batch.group * n_leaves + leaf

        n_codes = rows.n_groups * n_leaves
        few = n_codes <= _FEW_CELLS and rows.fits(n_codes * _CELL_BYTES)
        codes, cell_of = (
            (np.arange(n_codes), code_of)
            if few and not rows.at_hand
            else compact(rows, code_of, n_codes)
        )
        self._n_leaves = max(n_leaves, 1)
        group, self._leaf = np.divmod(codes, self._n_leaves)
        self.layout = Layout(cell_of, group, scale)
        self.between_rows = self.weighed_by_rows = design.primary.cluster is None
        # A stratum of two clusters has no skewness of its own, so its rows stand in.
        self._too_few = (design.primary.sampled <= 2) & (design.primary.factor > 0)
        self.skewed_by_rows = self.between_rows or bool(self._too_few.any())

    def _by_leaf(self, pools: Pools, by_cell: Array) -> _PartSums:
        if pools.apart:
            return _PartSums(self.layout.group, self._leaf, by_cell)
        codes = pools.of[self.layout.group] * self._n_leaves + self._leaf
        codes, place = np.unique(codes, return_inverse=True)
        pool, leaf = np.divmod(codes, self._n_leaves)
        return _PartSums(pool, leaf, sum_into(by_cell, place, len(codes)))

    def covariance(self, pairs: Pairs, products: Array | None) -> Array:
        a, b, j, k, other = pairs
        left = self._by_leaf(a.pools, a.u[:, j])
        right = left if a is b and j is k else self._by_leaf(b.pools, b.u[:, k])
        match = _Match(a.pools, b.pools, other, self._n_leaves)
        covariance = np.zeros((self._n_groups, len(j)))
        for stage in self._design.stages:
            factor, centring = stage.factor[stage.parent], stage.centring[stage.parent]
            if stage.cluster is not None:
                squares = match.products(left, right, stage.cluster, factor)
            else:
                by_group = a.by_group(factor[self._leaf, None] * products)
                squares = shared_sums(by_group, a.pools, b.pools, other)
            means = match.products(left, right, stage.parent, factor * centring)
            if stage.adjusted.any():
                (mean_a, lone_a), (mean_b, lone_b) = (
                    _lonely(stage, left, a.pools)[:, a.pools.of],
                    _lonely(stage, right, b.pools)[:, match.right_pool],
                )
                every = stage.factor[stage.adjusted].sum()
                means += mean_a * lone_b + mean_b * lone_a - every * mean_a * mean_b
            part = spread(squares, means)
            if stage.averaged.any():
                part *= self._averaging(stage, a)[a.pools.of] ** 0.5
                part *= self._averaging(stage, b)[match.right_pool] ** 0.5
            covariance += part
        return covariance

    def _averaging(self, stage: Stage, totals: Totals) -> Array:
        """Return the parents that a domain touches, over those with a variance."""
        held = self._by_leaf(totals.pools, totals.powers[:, :1]).by(stage.parent)
        known = ~stage.averaged[stage.parent[held.leaf], None]
        touched, known = (
            sum_by((held.values > 0) & mask, held.pool, totals.pools.size)
            for mask in (True, known)
        )
        return touched / np.maximum(known, 1)

    def _strata(self, sums: _PartSums, pools: Pools) -> Strata:
        stage = self._design.primary
        own = stage.parent[sums.leaf]
        by_stratum = stage.factor[own], stage.centring[own], stage.fraction[own]
        return Strata(sums.pool, pools.size, *by_stratum)

    def degrees(self, totals: Totals) -> Degrees:
        stage, sums = self._design.primary, self._by_leaf(totals.pools, totals.powers)
        if stage.cluster is not None:
            sums = sums.of(sums.values[:, 1]).by(stage.cluster)
            most = 2 if totals.scores.estimand == "quantile" else POWERS
            each = [sums.values > 0, *accumulate([sums.values] * most, np.multiply)]
            sums = sums.of(np.array(each).T)
        sums = sums.by(stage.parent)
        strata, powers = self._strata(sums, totals.pools), sums.values
        design = strata.sum((powers[:, 0] - 1).clip(0))
        units, weight, squares = strata.sum(powers[:, :3]).T
        quantile = np.nan_to_num(design * weight**2 / (squares * units))
        unsampled = strata.sum(powers[:, 1] * (1 - strata.fraction)) / weight
        mean = None
        if powers.shape[1] > POWERS:
            mean = satterthwaite(*strata.traces(powers))
            # A domain that was taken whole has no error, whatever its degrees of freedom.
            mean = np.where(strata.sum(strata.factor * powers[:, 0]) > 0, mean, design)
        return Degrees(design, quantile, mean, unsampled)

    def skewness(self, totals: Totals, moments: Array | None) -> Array:
        stage, pools = self._design.primary, totals.pools
        sums = self._by_leaf(pools, totals.u)
        first = sums.by(stage.parent)
        strata, higher = self._strata(first, pools), []
        if stage.cluster is not None:
            t = sums.by(stage.cluster)
            squares = t.values * t.values
            higher = [
                t.of(a).by(stage.parent).values for a in (squares, squares * t.values)
            ]
        if moments is not None:
            n, *of_rows = (
                self._by_leaf(pools, a).by(stage.parent).values
                for a in (totals.powers[:, 0], *moments)
            )
            if stage.cluster is None:
                higher = of_rows
            else:
                few = self._too_few[stage.parent[first.leaf]]
                strata.centring[few] = 1 / n[few].clip(1)
                for own, theirs in zip(higher, of_rows, strict=True):
                    own[few] = theirs[few]
        return strata.skewness(first.values, *higher)

    def caveats(self, totals: Totals) -> dict[str, Array]:
        unequal = np.full(totals.pools.size, self._design.needs_weights)
        return {_UNEQUAL_CHANCES: unequal}


def _lonely(stage: Stage, sums: _PartSums, pools: Pools) -> Array:
    """Return the mean of all clusters' totals, and Σ factor·total over the lonely ones."""
    factor = (stage.factor * stage.adjusted)[stage.parent[sums.leaf], None]
    both = [sums.values / stage.sampled.sum(), sums.values * factor]
    return np.array([sum_by(each, sums.pool, pools.size) for each in both])


class _Match:
    """Sets each group's pool of one kind beside a pool of another, part by part."""

    def __init__(self, a: Pools, b: Pools, other: Array | None, n_parts: int) -> None:
        self._a, self._b, self._n_parts = a, b, n_parts
        self._same = a is b and other is None
        self.right_pool = b.of if other is None else b.of[other]

    def products(
        self, left: _PartSums, right: _PartSums, part: Array, factor: Array
    ) -> Array:
        """Return, by group, Σ factor·left·right over the parts; those two are by leaf."""
        a, b, alike = self._a, self._b, right is left
        left = left.by(part)
        right = left if alike else right.by(part)
        if self._same:
            terms = factor[left.leaf, None] * left.values * right.values
            return a.to_groups(sum_by(terms, left.pool, a.size))
        codes, back = np.unique(a.of * b.size + self.right_pool, return_inverse=True)
        sides = zip((left, right), np.divmod(codes, b.size), (a, b), strict=True)
        # The side that touches fewer parts is gone through, so the time follows the rows.
        (few, own, count), (many, theirs, _) = sorted(
            ((s, p, np.bincount(s.pool, minlength=all.size)[p]) for s, p, all in sides),
            key=lambda side: int(side[2].sum()),
        )
        pair = np.arange(len(codes)).repeat(count)
        row = (
            np.arange(len(pair))
            + (few.pool.searchsorted(own) - offsets_of(count)[:-1])[pair]
        )
        keys = many.pool * self._n_parts + part[many.leaf]
        wanted = theirs[pair] * self._n_parts + part[few.leaf[row]]
        found = keys.searchsorted(wanted).clip(max=len(keys) - 1)
        met = np.flatnonzero(keys[found] == wanted)
        row, found = row[met], found[met]
        terms = factor[few.leaf[row], None] * few.values[row] * many.values[found]
        return sum_by(terms, pair[met], len(codes))[back]
