"""The steps from the tallied totals of some scores to their errors and covariances."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from polars_npq._arrays.segments import offsets_of
from polars_npq._base.types import Array
from polars_npq._inference.error_table import Covariances, WantedPairs
from polars_npq._inference.standard_errors import ROUNDING, StandardErrors, side_by_side
from polars_npq._inference.variance.interface import Degrees, Pairs, Variance
from polars_npq._inference.variance.pools import GroupPairs
from polars_npq._inference.variance.scores import Indicators
from polars_npq._inference.variance.strata import whole_if_near
from polars_npq._inference.variance.totals import Column, Product, Totals, row_sums
from polars_npq._rows.caveats import Caveats
from polars_npq._rows.rows import Rows


class Computed(NamedTuple):
    """The contents of a table of errors."""

    errors: StandardErrors
    covariances: Covariances
    # Those of a simple random sample, if they were asked for.
    simple_covariances: Covariances | None


@dataclass(frozen=True)
class _PairBlock:
    """The wanted pairs of columns that two `Totals` have."""

    pairs: Pairs
    # Their places among all the wanted pairs, and which have the later column first.
    places: Array
    backward: Array

    @cached_property
    def products(self) -> list[Product]:
        """Return the rows' product for each pair. It is the same in either order."""
        a, b, all_j, all_k, _ = self.pairs
        listed = zip(
            all_j.tolist(), all_k.tolist(), self.backward.tolist(), strict=True
        )
        return [
            (Column(b, k), Column(a, j)) if backward else (Column(a, j), Column(b, k))
            for j, k, backward in listed
        ]

    @property
    def is_tallied(self) -> bool:
        """Say if the sums of the products are known without a pass of their own."""
        return self.pairs.a is self.pairs.b and self.pairs.a.has_products


@dataclass(frozen=True)
class FromTotals:
    """The columns are counted through `all_totals`."""

    rows: Rows
    variance: Variance
    all_totals: Sequence[Totals]
    wanted: WantedPairs
    # Each run of so many groups is a family, which has one row of results.
    family_size: int
    # The degrees of freedom that the user gave the design, if any.
    stated_df: float | None
    skewness: bool
    simple: bool
    # The sums of those products that the tally's pass has given already.
    known_sums: Mapping[Product, Array]

    def compute(self) -> Computed:
        within = list(self._blocks(self.wanted.within, None))
        across = list(self._blocks(self.wanted.across, self.wanted.groups))
        squares = [_squares(totals) for totals in self.all_totals]
        sums = self._row_sums(squares + within + across)
        variances = [self._covariances(block, sums) for block in squares]
        covariances = self._assembled(
            variances,
            [(block, self._covariances(block, sums)) for block in within + across],
        )

        simple_covariances = None
        simple_variances = [np.full((1, 1), np.nan)] * len(variances)
        if self.simple:
            products = [
                product
                for block in squares + within + across
                if block.pairs.share_rows
                for product in block.products
            ]
            simple_sums = row_sums(
                self.rows, self.variance.layout, products, simple=True
            )
            simple_variances = [_simple(block, simple_sums) for block in squares]
            simple_covariances = self._assembled(
                simple_variances,
                [(block, _simple(block, simple_sums)) for block in within + across],
            )

        errors = [
            self._errors(totals, degrees, variance, simple_variance, sums)
            for totals, degrees, variance, simple_variance in zip(
                self.all_totals,
                self._degrees(),
                variances,
                simple_variances,
                strict=True,
            )
        ]
        return Computed(side_by_side(errors), covariances, simple_covariances)

    def _blocks(self, wanted: Array, groups: GroupPairs | None) -> Iterator[_PairBlock]:
        """Sort some pairs of columns by the two `Totals` that they are in."""
        if not len(wanted):
            return
        n_totals = len(self.all_totals)
        sizes = np.array([totals.scores.m for totals in self.all_totals])
        owner = np.arange(n_totals).repeat(sizes)[wanted]
        column = wanted - offsets_of(sizes)[owner]
        code = owner[:, 0] * n_totals + owner[:, 1]
        order = np.argsort(code, kind="stable")
        for places in np.split(order, np.flatnonzero(np.diff(code[order])) + 1):
            a, b = owner[places[0]]
            j, k = column[places].T
            pairs = Pairs(self.all_totals[a], self.all_totals[b], j, k, groups)
            yield _PairBlock(pairs, places, wanted[places, 0] > wanted[places, 1])

    def _is_skewed(self, totals: Totals) -> bool:
        """Say if the skewness is wanted. The limits of a share have no use for it."""
        scores = totals.scores
        is_share = isinstance(scores, Indicators) or scores.estimand == "quantile"
        return self.skewness and not is_share

    def _row_sums(self, blocks: Sequence[_PairBlock]) -> dict[Product, Array]:
        """Sum those products of the rows' scores that the design needs, if any, in a pass."""
        products: list[Product] = []
        for totals in self.all_totals:
            if self._is_skewed(totals) and self.variance.skewed_by_rows:
                products += _powers(totals, 2) + _powers(totals, 3)
        for block in blocks:
            if self._needs_products(block) and not block.is_tallied:
                products += block.products
        unknown = [product for product in products if product not in self.known_sums]
        return {**self.known_sums, **row_sums(self.rows, self.variance.layout, unknown)}

    def _needs_products(self, block: _PairBlock) -> bool:
        return self.variance.between_rows and block.pairs.share_rows

    def _covariances(self, block: _PairBlock, sums: Mapping[Product, Array]) -> Array:
        pairs = block.pairs
        if not self._needs_products(block):
            return self.variance.covariance(pairs, None)
        if block.is_tallied:
            return self.variance.covariance(pairs, pairs.a.products(pairs.j, pairs.k))
        return self.variance.covariance(pairs, _by_cell(sums, block.products))

    def _assembled(
        self, variances: Sequence[Array], by_block: Sequence[tuple[_PairBlock, Array]]
    ) -> Covariances:
        wanted = self.wanted
        within = np.empty((self.rows.n_groups, len(wanted.within)))
        across = np.empty((len(wanted.groups.first), len(wanted.across)))
        for block, covariances in by_block:
            table = within if block.pairs.groups is None else across
            table[:, block.places] = covariances
        families = slice(None, None, self.family_size)
        return Covariances(np.hstack(variances)[families], within[families], across)

    def _degrees(self) -> Iterator[Degrees]:
        """Yield those of each `Totals`. They depend on the weights, and not on the scores."""
        known: dict[Hashable, Degrees] = {}
        for totals in self.all_totals:
            scores = totals.scores
            key = scores.weighting, totals.pools, scores.estimand == "quantile"
            if key not in known:
                known[key] = self.variance.degrees(totals)
            yield known[key]

    def _degrees_in_use(
        self, totals: Totals, degrees: Degrees, fixed: Array
    ) -> tuple[Array, Array]:
        """Return the conventional degrees of freedom and those for Student's t, by pool."""
        design_df = degrees.design
        df = degrees.mean
        if totals.scores.estimand == "quantile" or df is None:
            df = np.where(design_df > 0, degrees.quantile.clip(1), 0)
        df = whole_if_near(df)
        if self.stated_df is not None:
            # An override cannot give a spread to a domain that has none to show.
            df = design_df = np.where(df > 0, self.stated_df, 0)
        # What is known exactly needs no degrees of freedom, even in a single cluster.
        least = np.where(fixed, 1, 0)
        return np.maximum(design_df[:, None], least), np.maximum(df[:, None], least)

    def _skewness(self, totals: Totals, sums: Mapping[Product, Array]) -> Array:
        """Return the two coefficients of `Strata.skewness`, by pool; 0 if not wanted."""
        if not self._is_skewed(totals):
            return np.zeros((2, totals.pools.size, 1))
        moments = None
        if self.variance.skewed_by_rows:
            moments = np.array([_by_cell(sums, _powers(totals, k)) for k in (2, 3)])
        return self.variance.skewness(totals, moments)

    def _errors(
        self,
        totals: Totals,
        degrees: Degrees,
        variance: Array,
        simple_variance: Array,
        sums: Mapping[Product, Array],
    ) -> StandardErrors:
        families = slice(None, None, self.family_size)
        se = np.sqrt(variance[families].clip(0))

        def as_result(by_pool: Array) -> Array:
            """Give an array a row for each group or family, and a column for each score."""
            by_row = totals.pools.to_groups(by_pool)[families]
            return np.broadcast_to(
                by_row if by_row.ndim > 1 else by_row[:, None], se.shape
            )

        value = as_result(totals.combined(totals.value))
        fixed = self.variance.fixed(totals)
        design_df, df = map(as_result, self._degrees_in_use(totals, degrees, fixed))
        n, scaled_weight, squares = totals.combined(totals.component_powers[:, :3], 0).T
        weight = totals.combined(totals.weight / totals.scale, 0)
        slope, offset = self._skewness(totals, sums)
        # The skewness of a constant score would be that of its rounding.
        varies = se > ROUNDING * abs(value)
        caveats = self.variance.caveats(totals).items()
        return StandardErrors(
            value=value,
            se=np.where(df > 0, se, np.nan),
            design_df=design_df,
            df=df,
            kish_df=as_result(whole_if_near(degrees.quantile)),
            n=as_result(np.rint(n).astype(np.int64)),
            weight=as_result(weight),
            n_effective=as_result(np.nan_to_num(scaled_weight**2 / squares)),
            unsampled=as_result(degrees.unsampled[:, None] * ~fixed),
            skewness=as_result(slope / 2) * varies,
            skewness_offset=as_result(offset) * varies,
            rarer=as_result(totals.rarer()),
            simple_se=np.broadcast_to(np.sqrt(simple_variance[families]), se.shape),
            caveats=Caveats(
                {text: as_result(mask) for text, mask in caveats if mask.any()}
            ),
        )


def _powers(totals: Totals, power: int) -> list[Product]:
    return [(Column(totals, j),) * power for j in range(totals.scores.m)]


def _squares(totals: Totals) -> _PairBlock:
    """Pair each column with itself."""
    j = np.arange(totals.scores.m)
    return _PairBlock(Pairs(totals, totals, j, j), j, np.zeros(len(j), dtype=bool))


def _by_cell(sums: Mapping[Product, Array], products: Sequence[Product]) -> Array:
    """Return the (cells, products) sums."""
    return np.array([sums[product] for product in products]).T


def _simple(block: _PairBlock, sums: Mapping[Product, Array]) -> Array:
    """Return a simple random sample's covariances, from its sums of products."""
    pairs = block.pairs
    if not pairs.share_rows:
        return pairs.zeros()
    return pairs.sum_over_shared_groups(
        pairs.a.by_group(_by_cell(sums, block.products))
    )
