"""The standard errors and covariances of any scores, under any design.

Under a survey design each group is a domain. Without one, each group is a sample of
independent rows.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from polars_npq._base.rounds import places_of
from polars_npq._base.types import Array
from polars_npq._inference.calibration.residuals import CalibratedClusters
from polars_npq._inference.standard_errors import ROUNDING, StandardErrors, side_by_side
from polars_npq._inference.variance.clusters import Clusters
from polars_npq._inference.variance.design import SurveyDesign, read_stages
from polars_npq._inference.variance.independent import IndependentRows
from polars_npq._inference.variance.interface import Degrees, Pairs, Variance
from polars_npq._inference.variance.pools import Pools, shared_sums
from polars_npq._inference.variance.replicates import Replicates
from polars_npq._inference.variance.scores import AtMost, Estimand, Scores, Values
from polars_npq._inference.variance.strata import whole_if_near
from polars_npq._inference.variance.tallies import SLOT_BYTES, tally, weight_fold
from polars_npq._inference.variance.totals import Column, Product, Totals, row_sums
from polars_npq._rows.caveats import Caveats
from polars_npq._rows.pending import Pending
from polars_npq._rows.rows import Rows

# Larger tables of thresholds are slower than further passes.
_MOST_SLOTS = 1 << 22


class ScoreErrors:
    """The groups of `rows` under one design, ready for any scores.

    With k `coefficients`, each run of k groups is a family, and the results are for each
    family's Σ c·(a group's estimate). `total_weight`, each group's roughly, saves a pass.
    Scores may have `pools` only if the groups are `pooled`, and there is a design.
    Where the design has imputations of the sample, `imputation` has each group's, as its rank among
    them. No pool, family or pair may span two.
    """

    def __init__(
        self,
        rows: Rows,
        sampling: SurveyDesign | None,
        *,
        coefficients: Array | None = None,
        total_weight: Array | None = None,
        pooled: bool = False,
        imputation: Array | None = None,
    ) -> None:
        self._rows, self._sampling, n_groups = rows, sampling, rows.n_groups
        self._parts, self._coefficients, self._pools = 1, None, Pools.of_one(n_groups)
        if coefficients is not None:
            self._parts = parts = len(coefficients)
            self._coefficients = np.tile(coefficients, n_groups // parts)
            self._pools = Pools(np.arange(n_groups) // parts, n_groups // parts)
        scale = np.ones(n_groups)
        if rows.weight is not None:
            if total_weight is None:
                total_weight = rows.fold(weight_fold(n_groups))
            # Groups whose weights are added share one scale.
            run = n_groups if pooled else self._parts
            largest = total_weight.reshape(-1, run).max(axis=1).repeat(run)
            scale = np.ldexp(1.0, -np.frexp(largest)[1].clip(-1000, 1000))
        self._variance: Variance
        if sampling is None:
            self._variance = IndependentRows(rows, scale)
        elif sampling.replication is not None:
            self._variance = Replicates(rows, sampling.replication, scale)
        elif sampling.calibrated:
            self._variance = CalibratedClusters(
                rows, rows.context.prior, scale, imputation
            )
        else:
            self._variance = Clusters(rows, read_stages(sampling, rows.context), scale)

    def at_most(
        self,
        value: str,
        thresholds: Array,
        *,
        centre: Array | None = None,
        tied: Array | None = None,
        estimand: Estimand = "quantile",
        simple: bool = False,
    ) -> Pending[StandardErrors]:
        """Estimate the distribution function, as `AtMost`, in as many passes as fit."""
        replication = None if self._sampling is None else self._sampling.replication
        tables = 2 if replication is None else 1 + len(replication.scale)
        cells = max(self._variance.n_cells, 1) * tables
        slots = min(self._rows.context.budget // SLOT_BYTES, _MOST_SLOTS * tables)
        step, found = max(slots // (cells * (1 if tied is None else 2)) - 1, 2), []
        for start in range(0, max(thresholds.shape[1], 1), step):
            span = slice(start, start + step)
            own, part = (None if a is None else a[:, span] for a in (centre, tied))
            scores = AtMost(
                value, thresholds[:, span], part, centre=own, estimand=estimand
            )
            found.append(self.of([scores], simple=simple))
        return Pending(lambda: side_by_side([each.result() for each in found]))

    def of(
        self,
        all_scores: Sequence[Scores],
        *,
        pairs: Sequence[tuple[int, int]] = (),
        across: Sequence[tuple[int, int]] = (),
        other: Array | None = None,
        skewness: bool = False,
        simple: bool = False,
    ) -> Pending[StandardErrors]:
        """Estimate the means or totals of all the scores, in passes that they share.

        Columns are counted through the scores. The covariances are of `pairs` of them, and
        then of the pairs `across`, whose second column is that of each group's `other`.
        `skewness` is for `Values`, and `simple` adds a simple random sample's errors.

        One pass sums the scores, and another takes the rows' own products if those are
        needed. Any replicates are read only when a result is, so a kernel that asks all its
        questions first reads them once.
        """
        rows, variance, layout = self._rows, self._variance, self._variance.layout
        tables = tally(
            rows,
            layout,
            all_scores,
            squares=variance.between_rows,
            powers=variance.weighed_by_rows,
        )
        all_totals = [
            Totals(s, own, layout, s.pools or self._pools, self._coefficients)
            for s, own in zip(all_scores, tables, strict=True)
        ]
        del tables
        finish = partial(
            self._of_totals, all_totals, pairs, across, other, skewness, simple
        )
        if (prepared := variance.prepare(all_totals)) is None:
            return Pending.of(finish())
        return Pending(lambda: prepared.result() or finish())

    def _of_totals(
        self,
        all_totals: Sequence[Totals],
        pairs: Sequence[tuple[int, int]],
        across: Sequence[tuple[int, int]],
        other: Array | None,
        skewness: bool,
        simple: bool,
    ) -> StandardErrors:
        rows, variance, layout = self._rows, self._variance, self._variance.layout
        columns = [Column(t, j) for t in all_totals for j in range(t.scores.m)]
        asked = [(columns[j], columns[k]) for j, k in (*pairs, *across)]
        apart = [i >= len(pairs) for i in range(len(asked))]
        # Two groups have no row in common, unless one of the columns pools them.
        overlapping = [
            pair
            for pair, between in zip(asked, apart, strict=True)
            if not between or any(c.totals.scores.pools for c in pair)
        ]
        skewed = [t for t in all_totals if skewness and isinstance(t.scores, Values)]

        products: list[Product] = []
        for column in columns:
            if column.totals in skewed and variance.skewed_by_rows:
                products += [(column,) * 2, (column,) * 3]
            elif variance.between_rows and column.totals.squares is None:
                products.append((column,) * 2)
        sums = row_sums(rows, layout, products + overlapping * variance.between_rows)
        plain = None
        if simple:
            products = [(column,) * 2 for column in columns]
            plain = row_sums(rows, layout, products + overlapping, simple=True)

        degrees: dict[Any, Degrees] = {}
        found = []
        for totals in all_totals:
            key = (
                totals.scores.domain,
                totals.pools,
                totals.scores.estimand == "quantile",
            )
            if key not in degrees:
                degrees[key] = variance.degrees(totals)
            found.append(
                self._errors(totals, degrees[key], sums, plain, totals in skewed)
            )
        covariances = np.zeros((2, rows.n_groups, len(asked)))
        kinds = (
            (a.totals, b.totals, x) for (a, b), x in zip(asked, apart, strict=True)
        )
        for (a, b, between), places in places_of(kinds).items():
            own = [asked[place] for place in places]
            j, k = np.array([(first.j, second.j) for first, second in own]).T
            both = Pairs(a, b, j, k, other if between else None)
            covariances[0][:, places] = variance.covariance(
                both, self._of_rows(sums, own)
            )
            if plain is not None:
                covariances[1][:, places] = self._simple(
                    both, self._stacked(plain, own)
                )
        covariance, simple_covariance = covariances[:, :: self._parts]
        return replace(
            side_by_side(found),
            covariance=covariance,
            simple_covariance=simple_covariance,
        )

    def _stacked(
        self, sums: Mapping[Product, Array], wanted: Sequence[Product]
    ) -> Array:
        none = np.zeros(len(self._variance.layout.group))
        return (
            np.array([sums.get(p, none) for p in wanted])
            .reshape(len(wanted), len(none))
            .T
        )

    def _of_rows(
        self, sums: Mapping[Product, Array], wanted: Sequence[Product]
    ) -> Array | None:
        return self._stacked(sums, wanted) if self._variance.between_rows else None

    def _simple(self, pairs: Pairs, products: Array) -> Array:
        a, b, _, _, other = pairs
        return shared_sums(a.by_group(products), a.pools, b.pools, other)

    def _errors(
        self,
        totals: Totals,
        degrees: Degrees,
        sums: Mapping[Product, Array],
        plain: Mapping[Product, Array] | None,
        skewed: bool,
    ) -> StandardErrors:
        variance, pools, m = self._variance, totals.pools, totals.scores.m
        j = np.arange(m)
        each = Pairs(totals, totals, j, j)
        squares, cubes = ([(Column(totals, j),) * k for j in range(m)] for k in (2, 3))
        products = totals.squares
        if products is None:
            products = self._of_rows(sums, squares)
        se = np.sqrt(variance.covariance(each, products).clip(0))
        simple_se = np.full((len(se), 1), np.nan)
        if plain is not None:
            simple_se = np.sqrt(self._simple(each, self._stacked(plain, squares)))
        skew = np.zeros((2, pools.size, 1))
        if skewed:
            moments = None
            if variance.skewed_by_rows:
                moments = np.array([self._stacked(sums, k) for k in (squares, cubes)])
            skew = variance.skewness(totals, moments)

        design_df, df = degrees.design, degrees.mean
        if totals.scores.estimand == "quantile" or df is None:
            df = np.where(design_df > 0, degrees.quantile.clip(1), 0)
        df = whole_if_near(df)
        if self._sampling is not None and self._sampling.df is not None:
            # An override cannot give a spread to a domain that has none to show.
            df = design_df = np.where(df > 0, self._sampling.df, 0)
        fixed = variance.fixed(totals)
        # What is known exactly needs no degrees of freedom, even in a single cluster.
        df, design_df = (
            np.where(fixed, a.clip(1)[:, None], a[:, None]) for a in (df, design_df)
        )
        n, weight, squared = totals.combined(totals.own_powers[:, :3], 0).T

        def wide(by_pool: Array) -> Array:
            by_group = pools.to_groups(by_pool)[:: self._parts]
            by_group = by_group if by_group.ndim > 1 else by_group[:, None]
            return np.broadcast_to(by_group, (len(by_group), m))

        value, se = wide(totals.combined(totals.own_value)), se[:: self._parts]
        # The skewness of a constant score would be that of its rounding.
        varies = se > ROUNDING * abs(value)
        return StandardErrors(
            value,
            np.where(wide(df) > 0, se, np.nan),
            wide(design_df),
            wide(df),
            wide(np.rint(n).astype(np.int64)),
            wide(totals.combined(totals.own_weight / totals.own_scale, 0)),
            wide(np.nan_to_num(weight**2 / squared)),
            wide(degrees.unsampled[:, None] * ~fixed),
            wide(skew[0] / 2) * varies,
            wide(skew[1]) * varies,
            wide(totals.rarer()),
            np.broadcast_to(simple_se[:: self._parts], se.shape),
            caveats=Caveats(
                {
                    reason: wide(mask)
                    for reason, mask in variance.caveats(totals).items()
                    if mask.any()
                }
            ),
        )
