"""What the rows say of a curve in the samples of some tests: all that the rule needs.

A *family* is the samples that one test compares: those of a `by` group, in one imputation.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from polars_npq._base.rounds import run, together
from polars_npq._base.types import Array
from polars_npq._ecdf.first_pass import check_weight
from polars_npq._inference.error_table import Entry, ErrorTable
from polars_npq._inference.score_errors import ScoreErrors
from polars_npq._inference.standard_errors import ROUNDING
from polars_npq._inference.variance.design import SurveyDesign
from polars_npq._inference.variance.pools import GroupPairs, Pools
from polars_npq._inference.variance.scores import Among, Scores, constant
from polars_npq._inference.variance.tallies import weight_fold
from polars_npq._rows.caveats import Caveats
from polars_npq._rows.rows import Batch
from polars_npq._topics.estimates.balance.errors import BalancedTable
from polars_npq._topics.estimates.balance.lines import Balanced
from polars_npq._topics.estimates.equality.linearised import (
    Curve,
    Errors,
    linearised,
    table_of,
)
from polars_npq._topics.estimates.equality.moments import (
    SampleMoments,
    moments_of,
    outer,
)
from polars_npq._topics.estimates.statistics.data import Data
from polars_npq._topics.estimates.tables.unequal_rows import UnequalRows

EqualityMethod: TypeAlias = Literal["adjusted", "rao_scott"]

# With fewer rows in one outcome of a sample, a table is sparse. Unequal weights make each
# row count for less, by the ratio of Kish's effective number to the rows.
_SPARSE = 3
# In simulations, the tests that reject too often have a sample with fewer degrees of
# freedom than this, or fewer effective rows for a statistic that is no proportion.
_LEAST_DF = 4
_LEAST_ROWS = 30
_FEW_CLUSTERS = (
    "a sample lies in few clusters, or in very unequal ones, so the p-value may be too "
    "small; pool samples"
)
_FEW_ROWS = (
    "a sample has few rows, or very unequal weights, so the p-value may be too small; "
    "pool samples"
)
_NO_VARIANCE = (
    "the test is null, because the design gives one of the samples no variance, as when "
    "a replicate gives it no weight; pool samples"
)
_OVERFLOW = "a sum is too large for floating point; scale the values or weights down"


class Evidence(NamedTuple):
    """Arrays by test, for k samples and m points. A sample without rows has the share 0."""

    # θ, s, n and S of `rao_scott.pearson`.
    estimates: Array
    shares: Array
    n: Array
    spread: Array
    # V, and the k·m estimates that it is for: θ or, for "rao_scott", the cells' proportions.
    covariance: Array
    covaried: Array
    # The design's conventional degrees of freedom ν.
    design_df: Array
    sparse: Array
    weight: Array
    n_effective: Array
    # Why there is no test, and why to doubt one.
    failures: Caveats
    caveats: Caveats


class _FamilyRows(NamedTuple):
    """The key of a constant score, which gives each family's ν for some domain."""

    domain: Hashable


@dataclass(frozen=True)
class Families:
    """`pools` has each sample's family, and `place` its place among that family's samples."""

    pools: Pools
    place: Array


class Summaries:
    """Some curves in every sample, which are the groups of `data`."""

    def __init__(
        self,
        data: Data,
        curves: Sequence[Curve],
        families: Families,
        design: SurveyDesign | None,
        method: EqualityMethod,
        balanced: Balanced | None,
    ) -> None:
        self._data = data
        self._families = families
        self._design = design
        self._method = method
        self._balanced = balanced
        self._balanced_errors = None if balanced is None else balanced.errors
        # All the points of a curve have the same variables.
        self._unequal_rows = UnequalRows(data, (curve[0] for curve in curves))
        self._linearised = linearised(data, curves, design, self._balanced_errors)

        self._total_weight = data.rows.fold(weight_fold(data.n_groups))
        check_weight(self._total_weight, data.rows)
        tasks = (
            moments_of(data, self._linearised[curve], self._total_weight)
            for curve in curves
        )
        self._moments = dict(zip(curves, run(together(tasks)), strict=True))
        self._of_samples = None if design is None else self._table_of_samples()
        self._of_cells = self._table_of_cells() if method == "rao_scott" else None

    def _table_of_samples(self) -> Errors:
        """Return the design's errors of r, centred on θ̄ and not on each sample's own θ.

        A sample whose own θ is extreme, such as a proportion of 0, shows too little variance
        about it. If the samples do not differ, θ̄ is the better estimate.
        """
        pools = self._families.pools
        scores: dict[Hashable, Scores] = {}
        jointly = []
        for curve, moments in self._moments.items():
            r = self._linearised[curve].scores
            share = moments.weight / pools.to_groups(pools.sum(moments.weight))
            pooled = pools.sum(np.nan_to_num(share)[:, None] * moments.estimates)
            scores[curve] = replace(r, centre=pools.to_groups(pooled))
            scores[_FamilyRows(r.domain)] = replace(constant(r.domain), pools=pools)
            if self._method == "adjusted":
                jointly.append(_entries(curve, r.m))
            else:
                # Only the degrees of freedom and the caveats are read, and one point has them.
                scores[curve] = scores[curve].only(slice(1))
        errors = ScoreErrors(
            self._data.rows,
            self._design,
            total_weight=self._total_weight,
            pooled=True,
            imputation=self._data.imputation,
        )
        across = GroupPairs.within(pools.of)
        table = table_of(
            errors, self._data, self._balanced_errors, scores, jointly, across
        )
        return table.widened() if isinstance(table, BalancedTable) else table

    def _table_of_cells(self) -> ErrorTable:
        """Return the errors of each family's proportions in the cells of its table."""
        pools, place = self._families.pools, self._families.place
        most_samples = place.max() + 1
        names = {curve: f"cell{i}" for i, curve in enumerate(self._linearised)}
        categories = {}
        scores: dict[Hashable, Scores] = {}
        for curve, name in names.items():
            among = self._linearised[curve].scores
            assert isinstance(among, Among)
            categories[name] = among.label, among.codes.max() + 1
            codes = np.arange(most_samples)[:, None] * categories[name][1] + among.codes
            scores[curve] = Among(name, codes.ravel(), domain=among.domain)

        def with_cells(batch: Batch) -> Batch:
            cells = {
                name: batch.of(place) * n_codes + batch[label]
                for name, (label, n_codes) in categories.items()
            }
            return pools.regrouped(Batch({**batch.columns, **cells}, batch.group))

        imputation = None
        if self._data.imputation is not None:
            imputation = np.zeros(pools.size, dtype=np.intp)
            imputation[pools.of] = self._data.imputation
        errors = ScoreErrors(
            self._data.rows.map(with_cells, pools.size),
            self._design,
            total_weight=pools.sum(self._total_weight),
            imputation=imputation,
        )
        jointly = [_entries(curve, cells.m) for curve, cells in scores.items()]
        return errors.table(scores, jointly=jointly).result()

    def evidence(self, curve: Curve, samples: Array) -> Evidence:
        """Return that of the families whose samples are the rows of a (tests, k) array."""
        moments = self._moments[curve].at(samples)
        present = moments.n > 0
        n = moments.n.sum(axis=1)
        weight = moments.weight.sum(axis=1)
        shares = np.nan_to_num(moments.weight / weight[:, None])
        pooled = np.einsum("ti,tij->tj", shares, moments.estimates)[:, None]
        spread = _spread(moments, shares, pooled)
        varies = np.einsum("tjj->tj", spread) > 0

        covaried = moments.estimates
        if self._of_cells is not None:
            covaried = shares[..., None] * moments.estimates
            family = self._families.pools.of[samples[:, :1]]
            entries = _entries(curve, covaried[0].size)
            covariance = self._of_cells.matrix(entries, family)
        else:
            covariance = self._covariance(curve, samples, moments, pooled)
        covaried = covaried.reshape(len(samples), -1)
        covariance = covariance.reshape(*covaried.shape, -1)

        failures = _in_any(self._failures(curve), samples, present)
        overflowed = _any_by_row(~np.isfinite(spread))
        failures.add(_OVERFLOW, overflowed)
        unknown = _any_by_row(~np.isfinite(covariance))
        failures.add(_NO_VARIANCE, unknown & ~overflowed & (present.sum(axis=1) > 1))
        is_rare = _is_rare(moments) & varies[:, None]
        return Evidence(
            estimates=moments.estimates,
            shares=shares,
            n=n,
            spread=np.where(overflowed[:, None, None], 0, spread),
            covariance=covariance,
            covaried=covaried,
            design_df=self._design_df(curve, samples, n),
            sparse=_any_by_row(is_rare),
            weight=weight,
            n_effective=np.where(
                n > 0, 1 / (shares**2 * moments.squares).sum(axis=1), 0
            ),
            failures=failures,
            caveats=_in_any(self._caveats(curve), samples, present),
        )

    def n_values(self, curve: Curve) -> float:
        """Return the observations that a curve uses, in all the samples."""
        return float(self._moments[curve].n.sum())

    def _covariance(
        self, curve: Curve, samples: Array, moments: SampleMoments, pooled: Array
    ) -> Array:
        """Return V, for the samples' totals of (w/W)(r − θ̄), as (tests, k, m, k, m)."""
        if self._of_samples is None:
            return _of_independent_rows(moments, pooled)
        entries = _entries(curve, len(curve))
        covariance = self._of_samples.matrix(entries, samples)
        # A replicate has no mean for a sample without rows.
        present = (moments.n > 0)[:, :, None, None, None]
        covariance = np.where(present & present.swapaxes(1, 3), covariance, 0)
        if isinstance(self._of_samples, BalancedTable):
            # A covariate has only its target's error, which cancels but for rounding.
            exact = self._of_samples.is_exact(curve)[samples]
            varies = np.einsum("tijj->tij", moments.within) > 0
            covariance[_any_by_row(exact) & ~_any_by_row(varies & ~exact)] = 0
        fraction = self._linearised[curve].noisy_fraction
        if fraction is not None and fraction.any():
            # A finite-population correction must leave the noise of randomizing alone.
            noise = fraction[samples][..., None, None] * moments.second
            covariance += _block_diagonal(noise)
        return covariance

    def _design_df(self, curve: Curve, samples: Array, n: Array) -> Array:
        if self._of_samples is None:
            return (n - 1).clip(0)
        key = _FamilyRows(self._linearised[curve].scores.domain)
        return self._of_samples.errors(key).design_df[samples[:, 0], 0]

    def _failures(self, curve: Curve) -> Mapping[str, Array]:
        """Return why each sample has no estimate, with the first cause first."""
        failures = self._linearised[curve].failures
        if self._balanced is None:
            return failures
        return self._balanced.failures(curve[0]) | failures

    def _caveats(self, curve: Curve) -> Caveats:
        """Return those of each sample."""
        moments = self._moments[curve]
        are_proportions = ~np.isnan(moments.rarer).any(axis=1)
        few_rows = np.rint(1 / moments.squares) < _LEAST_ROWS
        caveats = Caveats({_FEW_ROWS: few_rows & ~are_proportions})
        caveats |= self._linearised[curve].caveats
        caveats |= self._unequal_rows.by_group(curve[0])
        for text in () if self._balanced is None else self._balanced.warnings:
            caveats.add(text, np.ones(self._data.n_groups, dtype=bool))
        if self._of_samples is not None:
            errors = self._of_samples.errors(curve)
            caveats |= errors.caveats.map(_any_by_row)
            assert self._design is not None
            if self._design.clustered:
                caveats.add(_FEW_CLUSTERS, errors.df[:, 0] < _LEAST_DF)
        return caveats


def _entries(key: Hashable, m: int) -> list[Entry]:
    return [Entry(key, column) for column in range(m)]


def _any_by_row(mask: Array) -> Array:
    return np.asarray(mask.any(axis=tuple(range(1, mask.ndim))))


def _in_any(by_sample: Mapping[str, Array], samples: Array, present: Array) -> Caveats:
    """Return the caveats of some tests, from those of their samples that have rows."""
    return Caveats(by_sample).map(lambda mask: _any_by_row(mask[samples] & present))


def _is_rare(moments: SampleMoments) -> Array:
    """Say, by sample and point, if a proportion has few effective rows in one outcome."""
    efficiency = np.round(1 / (moments.squares * moments.n), 9)
    return moments.rarer * efficiency[..., None] < _SPARSE


def _spread(moments: SampleMoments, shares: Array, pooled: Array) -> Array:
    """Return S, the covariance of r over all the rows, with 0 for a point that is constant.

    Where no sample has a spread of its own, the gaps between them may be mere rounding. They
    count only for quantiles and proportions, which have none.
    """
    gap = moments.estimates - pooled
    within = np.einsum("ti,tijk->tjk", shares, moments.within)
    spread = within + np.einsum("ti,tij,tik->tjk", shares, gap, gap)
    discrete = (moments.discrete | (shares == 0)[..., None]).all(axis=1)
    variance = np.einsum("tjj->tj", np.where(outer(discrete, discrete), spread, within))
    varies = ~(np.sqrt(variance.clip(0)) <= ROUNDING * abs(pooled[:, 0]))
    return np.where(outer(varies, varies), spread, 0)


def _of_independent_rows(moments: SampleMoments, pooled: Array) -> Array:
    """Return n/(n − 1)·(Σuu′ − Σu·Σu′/n), for u = a·(r − θ̄) in each sample's own rows.

    The rows of a family are one sample of independent rows, and its samples are domains.
    """
    n = moments.n.sum(axis=1).clip(2)[:, None, None, None, None]
    totals = (moments.estimates - pooled) * (moments.n > 0)[..., None]
    product_of_sums = np.einsum("tia,tjb->tiajb", totals, totals)
    sum_of_products = _block_diagonal(moments.products_about(pooled))
    return n / (n - 1) * (sum_of_products - product_of_sums / n)


def _block_diagonal(blocks: Array) -> Array:
    """Lay (tests, k, m, m) covariances out as those of k independent samples."""
    return np.einsum("tiab,ij->tiajb", blocks, np.eye(blocks.shape[1]))
