"""What a statistic may ask of the rows. Questions of one round share their passes."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, TypeVar

import numpy as np

from polars_npq._arrays.segments import Adder, just_below
from polars_npq._base.rounds import Task, ask
from polars_npq._base.types import Array
from polars_npq._ecdf.definitions import QuantileMethod
from polars_npq._ecdf.thresholds import Thresholds
from polars_npq._inference.variance.pools import Pools
from polars_npq._inference.variance.scores import Scores, Values
from polars_npq._rows.pending import Pending
from polars_npq._rows.rows import WEIGHT, Batch, Fold, Rows, in_one_pass
from polars_npq._topics.estimates.statistics.ranks import Along, Ranks
from polars_npq._topics.estimates.statistics.selection import (
    Quantiles,
    Selection,
    Shares,
)
from polars_npq._topics.estimates.statistics.variates import (
    CaseGrid,
    Over,
    Term,
    Variate,
)

S = TypeVar("S")


class Data:
    """The rows of some groups.

    A variable's groups are its pools, if it has any. Arrays have those along their first
    axis, and a term sees them as the groups of its batch. Where a method takes `group`,
    its arrays have a row for each entry of that instead.
    """

    def __init__(
        self,
        rows: Rows,
        pools_of: Callable[[Over], Pools],
        imputation: Array | None = None,
    ) -> None:
        self.n_groups = rows.n_groups
        self.weighted = rows.weighted
        # The rows as they came. `rows` may differ.
        self.given = rows
        self._pools_of = pools_of
        # Each group's imputation, if there are several.
        self.imputation = imputation
        # A place for what several leaves work out alike.
        self.known: dict[Hashable, Any] = {}
        self._ranks = Ranks(rows)
        # The data of all the groups, if these are only some of them.
        self._whole: Data | None = None
        self._selection = Selection(rows)
        self._derived_numbers = itertools.count()
        # The folds that wait to go `alongside`, each with a place for its summary.
        self._waiting: list[tuple[Fold[Any], list[Any]]] = []

    @property
    def rows(self) -> Rows:
        """Return the given rows, which may gain columns and lose their order in `along`."""
        return self._ranks.rows

    def of_groups(self, rows: Rows, groups: Array) -> Data:
        """Return the data of some groups, from their rows, which number them afresh.

        The pools stay those of all the groups, and are worked out here. See `home`.
        """

        @cache
        def pools_of(over: Over) -> Pools:
            if over is None:
                return Pools.of_one(len(groups))
            return self._pools_of(over).of_groups(groups)

        imputation = None if self.imputation is None else self.imputation[groups]
        some = Data(rows, pools_of, imputation)
        some._whole = self
        some.known = dict(self.known)
        # The rows have the columns that were added here, whose names are taken.
        some._derived_numbers = self._derived_numbers
        some._ranks = Ranks(rows, prefix="range")
        return some

    def home(self, y: Variate) -> Data:
        """Return the data that has all the rows of y's groups. Questions on y go there."""
        return self if y.over is None or self._whole is None else self._whole

    async def once(self, key: Hashable, work: Callable[[Data], Task[S]]) -> S:
        """Return `work(self)`, which is kept in `known`."""
        if key not in self.known:
            self.known[key] = await work(self)
        result: S = self.known[key]
        return result

    def pools(self, y: Variate) -> Pools:
        return self._pools_of(y.over)

    def by_pool(self, y: Variate, by_group: Array) -> Array:
        """Return an array for y's groups, from one that is alike within each of them."""
        pools = self.pools(y)
        by_pool = np.empty((pools.size, *by_group.shape[1:]))
        by_pool[pools.of] = by_group
        return by_pool

    async def fold(self, fold: Fold[S], y: Variate | None = None) -> S:
        """Return any summary of the rows, in the groups of y if that is given."""
        if y is not None and not self.pools(y).apart:
            fold = _in_pools(fold, self.pools(y))
        summary: S = await ask(self._fold_all, fold)
        return summary

    def alongside(self, fold: Fold[S]) -> Pending[S]:
        """Return a summary that the next pass of `fold` makes too.

        It gets a pass of its own only if it is needed before there has been one.
        """
        summary: list[S] = []
        self._waiting.append((fold, summary))

        def made() -> S:
            if not summary:
                self._fold_all([])
            return summary[0]

        return Pending(made)

    async def anywhere(self, y: Variate, test: Term) -> Array:
        """Say, by group, if any row passes a test."""
        n_groups = self.pools(y).size

        def add(passed: Array, batch: Batch) -> None:
            if not passed.all():
                passed[batch.group[test(batch)]] = True

        return await self.fold(Fold(lambda: np.zeros(n_groups, dtype=bool), add), y)

    async def count(self, y: Variate) -> Array:
        """Return each group's observations of y."""
        n_groups = self.pools(y).size

        def add(n: Array, batch: Batch) -> None:
            has = None if y.complete else y.has_value(batch)
            Adder(batch.group).add_each(n[None], [has], batch.counts)

        return await self.fold(Fold(lambda: np.zeros(n_groups), add), y)

    async def means(self, y: Variate, *terms: Term) -> Array:
        """Return each term's weighted mean over the domain of y, as (terms, groups)."""
        values = Values.of_terms(terms, domain=y.domain)
        weight, sums = await self.sums(y, values)
        return (sums / weight).T

    async def sums(self, y: Variate, scores: Scores) -> tuple[Array, Array]:
        """Return the (groups, 1) weight of some scores' domain, and their weighted sums."""
        n_groups = self.pools(y).size
        depth, width = scores.shape

        def add(table: Array, batch: Batch) -> None:
            cell = batch.group
            if scores.domain is not None:
                # Rows outside the domain go to a spare group.
                cell = np.where(scores.domain(batch), cell, n_groups)
            slot, layers = scores.entries(batch, cell)
            Adder(slot).add_each(table, layers, scores.weighting.weight(batch))

        shape = (depth, (n_groups + 1) * width)
        table = await self.fold(Fold(lambda: np.zeros(shape), add), y)
        return scores.sums(table, np.arange(n_groups))

    async def moments_up_to(
        self, y: Variate, group: Array, cuts: Array, degree: int = 0
    ) -> Array:
        """Return the means of yᵏ·1{y ≤ cut} for k from 0 to `degree`, along a first axis."""
        tabulated = self._ranks.tabulated.get(y)
        if degree == 0 and tabulated is not None:
            n_reached = tabulated.y.searchsorted(cuts, side="right")
            cdf = tabulated.cdf[group[:, None], n_reached - 1]
            return (cdf * (n_reached > 0))[None]

        # Only the groups that are asked about have a place in the table.
        grid = CaseGrid(group, self.pools(y).size, compact=True)
        n_groups, place = grid.n_groups, grid.place
        thresholds = Thresholds(known_cuts(grid.by_group(cuts), strict=False))

        def add(table: Array, batch: Batch) -> None:
            if place is not None:
                batch = Batch(
                    batch.only(y.column, WEIGHT).columns, place.take(batch.group)
                )
                batch = batch.take(batch.group >= 0)
            values, cell = y(batch), batch.group
            if not y.complete:
                # Rows without a value go to a spare group.
                missing = np.isnan(values)
                values = np.where(missing, 0, values)
                cell = np.where(missing, n_groups, cell)
            powers = [None, *(values**k for k in range(1, degree + 1))]
            adder = Adder(thresholds.slot(batch, values, cell))
            adder.add_each(table, powers, batch.weight)

        shape = (degree + 1, (n_groups + 1) * thresholds.slots)
        table = await self.fold(Fold(lambda: np.zeros(shape), add), y)
        table = table.reshape(degree + 1, n_groups + 1, -1)[:, :n_groups]
        weight = table[0].sum(axis=1, keepdims=True)
        return np.array(
            [grid.by_case(sums / weight) for sums in thresholds.up_to(table)]
        )

    async def quantiles(
        self,
        y: Variate,
        shares: Array,
        method: QuantileMethod = "inverted_cdf",
        group: Array | None = None,
    ) -> Quantiles:
        """Return the quantiles at shares that broadcast to (groups, m); none at NaN."""
        pools = self.pools(y)
        group = np.arange(pools.size) if group is None else group
        shares = np.broadcast_to(shares, (len(group), shares.shape[-1]))
        return await ask(
            self._selection.answer, Shares(y, pools, group, shares, method)
        )

    async def along(self, y: Variate, formula: Along) -> Term:
        """Return the term `formula(points)`, which may use F at each row's own value."""
        return await self._ranks.along(y, self.pools(y), formula, self.fold)

    async def derived(self, add: Callable[[Rows, str], Rows]) -> Term:
        """Return the term that reads a new column, which `add` makes under a given name."""
        name = await ask(self._add_all, add)
        return lambda batch: batch[name]

    def _add_all(self, adders: Sequence[Callable[[Rows, str], Rows]]) -> list[str]:
        names = [f"derived{next(self._derived_numbers)}" for _ in adders]
        for add, name in zip(adders, names, strict=True):
            self._ranks.rows = add(self.rows, name)
        return names

    def _fold_all(self, folds: Sequence[Fold[Any]]) -> list[Any]:
        waiting = self._waiting
        self._waiting = []
        summaries = self.rows.fold(
            in_one_pass([*folds, *(fold for fold, _ in waiting)])
        )
        for (_, place), summary in zip(waiting, summaries[len(folds) :], strict=True):
            place.append(summary)
        return summaries[: len(folds)]


def _in_pools(fold: Fold[S], pools: Pools) -> Fold[S]:
    """Return a fold that sees the pools as its groups."""
    return replace(fold, add=lambda summary, b: fold.add(summary, pools.regrouped(b)))


def known_cuts(thresholds: Array, *, strict: bool) -> Array:
    """Return the cuts that a value must be at or below; any number stands in for NaN."""
    cuts = np.where(np.isnan(thresholds), 0.0, thresholds)
    return just_below(cuts) if strict else cuts
