"""The errors of a range of groups, beside those of pools that reach beyond the range.

A pool's scores are summed over all the rows just once, by a `Lender`. Each range borrows
those sums, and reads only its own rows for its covariances with them.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from polars_npq._base.errors import OverBudgetError
from polars_npq._base.types import Array
from polars_npq._inference.error_table import (
    Covariances,
    Entry,
    ErrorTable,
    Numbering,
    WantedPairs,
)
from polars_npq._inference.from_totals import Computed, FromTotals
from polars_npq._inference.score_errors import ScoreErrors, finished, in_order_of_kinds
from polars_npq._inference.standard_errors import side_by_side
from polars_npq._inference.variance.design import SurveyDesign
from polars_npq._inference.variance.interface import Variance
from polars_npq._inference.variance.pools import GroupPairs, Pools
from polars_npq._inference.variance.scores import Scores
from polars_npq._inference.variance.totals import Totals
from polars_npq._rows.pending import Pending
from polars_npq._rows.rows import Rows


class PoolsDoNotFitError(Exception):
    """The pools' own sums exceed the memory limit, so shorter ranges would not help."""


class _Loan(NamedTuple):
    """The errors of some scores of pools, by block, and what they were made from."""

    table: ErrorTable
    # The entry of each of the table's columns.
    entries: Sequence[Entry]
    computed: Computed
    variance: Variance
    all_totals: Sequence[Totals]


class Lender:
    """The rows of all the groups.

    It needs to tell apart only `blocks` of groups, each of which lies in one pool of every
    kind, and in one imputation. `across` has every pair of groups that a range may ask for.
    """

    def __init__(
        self,
        rows: Rows,
        blocks: Pools,
        imputation: Array | None,
        across: GroupPairs | None,
    ) -> None:
        self.blocks = blocks
        self._rows = rows.map(blocks.regrouped, blocks.size)
        _, self._any_group = np.unique(blocks.of, return_index=True)
        self._imputation = None if imputation is None else imputation[self._any_group]
        self._across = across and GroupPairs(*(blocks.of[side] for side in across))
        self._loans: dict[Hashable, _Loan] = {}

    def loan(
        self,
        sampling: SurveyDesign | None,
        scores: Mapping[Hashable, Scores],
        jointly: Iterable[Sequence[Entry]],
        skewness: bool,
        simple: bool,
    ) -> _Loan:
        """Work some scores out, unless an earlier range has asked for the same keys."""
        listed = [[e for e in entries if e.key in scores] for entries in jointly]
        request = tuple(scores), frozenset(map(frozenset, listed)), skewness, simple
        if request not in self._loans:
            try:
                self._loans[request] = self._new(
                    sampling, scores, listed, skewness, simple
                )
            except OverBudgetError as error:
                raise PoolsDoNotFitError(*error.args) from None
        return self._loans[request]

    def _new(
        self,
        sampling: SurveyDesign | None,
        scores: Mapping[Hashable, Scores],
        jointly: Iterable[Sequence[Entry]],
        skewness: bool,
        simple: bool,
    ) -> _Loan:
        errors = ScoreErrors(
            self._rows, sampling, pooled=True, imputation=self._imputation
        )
        sizes = {key: scores[key].m for key in scores}
        numbering = Numbering(sizes, jointly, self._across, self.blocks.size)
        by_block = _for_groups(scores.values(), self._any_group)
        steps = errors.steps(by_block, numbering.wanted, skewness, simple)
        computed = finished(steps).result()
        table = ErrorTable(numbering, *computed)
        entries = [Entry(key, j) for key, m in sizes.items() for j in range(m)]
        return _Loan(table, entries, computed, steps.variance, steps.all_totals)


def _for_groups(all_scores: Iterable[Scores], groups: Array) -> list[Scores]:
    """Return scores of pools for rows that have only these groups, numbered afresh."""

    # Scores that shared their pools must still do so, to be of one kind.
    @cache
    def narrowed(pools: Pools) -> Pools:
        return pools.of_groups(groups)

    return [replace(scores, pools=narrowed(scores.pools)) for scores in all_scores]


@dataclass(frozen=True)
class _WithBorrowed(FromTotals):
    """Has further columns, which only take part in pairs. See `Variance.borrowed`."""

    borrowed: Sequence[Totals]

    def _blocks(self, wanted: Array, groups: GroupPairs | None) -> Iterator[Any]:
        every = replace(self, all_totals=[*self.all_totals, *self.borrowed])
        return FromTotals._blocks(every, wanted, groups)


class RangeErrors(ScoreErrors):
    """Does `ScoreErrors.table` for some of a lender's `groups`, which `rows` number afresh.

    The `pools` of any scores are those of all the lender's groups.
    """

    def __init__(
        self,
        lender: Lender,
        groups: Array,
        rows: Rows,
        sampling: SurveyDesign | None,
        **options: Any,
    ) -> None:
        super().__init__(rows, sampling, **options)
        self._lender = lender
        self._block = lender.blocks.of[groups]

    def table(
        self,
        scores: Mapping[Hashable, Scores],
        *,
        jointly: Iterable[Sequence[Entry]] = (),
        across: GroupPairs | None = None,
        skewness: bool = False,
        simple: bool = False,
    ) -> Pending[ErrorTable]:
        ordered = in_order_of_kinds(scores)
        of_groups = {key: s for key, s in ordered.items() if s.pools is None}
        of_pools = {key: s for key, s in ordered.items() if s.pools is not None}
        if not of_pools:
            return super().table(
                scores, jointly=jointly, across=across, skewness=skewness, simple=simple
            )
        jointly = list(jointly)
        loan = self._lender.loan(self._sampling, of_pools, jointly, skewness, simple)
        # The borrowed columns come last.
        sizes = {key: s.m for key, s in (of_groups | of_pools).items()}
        numbering = Numbering(sizes, jointly, across, self._rows.n_groups)
        steps = self.steps(list(of_groups.values()), numbering.wanted, skewness, simple)
        borrowed = [
            self._variance.borrowed(loan.variance, totals, self._block)
            for totals in loan.all_totals
        ]
        computed = finished(_WithBorrowed(**vars(steps), borrowed=borrowed)).result()
        completed = self._completed(computed, loan, numbering.wanted)
        return Pending.of(ErrorTable(numbering, *completed))

    def _completed(
        self, computed: Computed, loan: _Loan, wanted: WantedPairs
    ) -> Computed:
        """Add what concerns the pools alone, which only the lender knows."""
        lent = loan.computed
        errors = side_by_side([computed.errors, lent.errors.groups(self._block)])
        covariances = self._with_lent(computed.covariances, loan, wanted, simple=False)
        simple = computed.simple_covariances
        if simple is not None:
            simple = self._with_lent(simple, loan, wanted, simple=True)
        return Computed(errors, covariances, simple)

    def _with_lent(
        self,
        covariances: Covariances,
        loan: _Loan,
        wanted: WantedPairs,
        *,
        simple: bool,
    ) -> Covariances:
        """Return a range's covariances, with the lender's for any two borrowed columns."""
        block = self._block
        n_unpooled = covariances.variance.shape[1]
        first, second = (block[side] for side in wanted.groups)
        for table, pairs, blocks in (
            (covariances.within, wanted.within, (block, block)),
            (covariances.across, wanted.across, (first, second)),
        ):
            for place in np.flatnonzero(pairs.min(axis=1) >= n_unpooled):
                a, b = (loan.entries[j - n_unpooled] for j in pairs[place])
                table[:, place] = loan.table.covariance(a, b, *blocks, simple=simple)
        lent = [loan.table.covariance(a, a, block, simple=simple) for a in loan.entries]
        return covariances._replace(
            variance=np.column_stack([covariances.variance, *lent])
        )
