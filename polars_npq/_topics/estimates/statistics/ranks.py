"""Terms that use F at each row's own value, as the Gini index's score does.

Heaped values are tabulated. Others take a sort of the rows, one for each formula. Replicate
weights stay out of that sort: their pass looks each row up among the sorted values.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from polars_npq._arrays.segments import add_at, groups_of
from polars_npq._arrays.sorting import sort_rows
from polars_npq._base.rounds import Task, ask
from polars_npq._base.types import Array
from polars_npq._ecdf.cumulative import with_running_sums
from polars_npq._ecdf.heaps import Heaps, search_for_heaps
from polars_npq._inference.variance.design import REPLICATES
from polars_npq._inference.variance.pools import Pools
from polars_npq._rows.ordering import sorted_rows
from polars_npq._rows.rows import WEIGHT, WORKING_COPIES, Batch, Fold, Rows
from polars_npq._topics.estimates.statistics.variates import Term, Variate

# One value of one group, in every thread and in the tables made from it.
_HEAP_BYTES = 256


class CdfPoints(NamedTuple):
    """Values y, and the distribution at each, in arrays that broadcast together.

    Values that are tied with y may count as up to it, or only some of them may.
    """

    y: Array
    cdf: Array
    # The means of y′·1{y′ ≤ y} and of y′, over all the values y′.
    partial_mean: Array
    mean: Array


Along: TypeAlias = Callable[[CdfPoints], Array]
_Request: TypeAlias = tuple[Variate, Pools, Along]


class Ranks:
    """Makes the terms `formula(points)`, where the points are the rows' own values.

    Attributes
    ----------
    rows
        The rows, with a column for each formula that took a sort.
    tabulated
        The (groups, values) distribution of each variable that has few values.
    """

    def __init__(self, rows: Rows, prefix: str = "along") -> None:
        self.rows = rows
        self._prefix = prefix
        self.tabulated: dict[Variate, CdfPoints] = {}
        self._column_of: dict[_Request, str] = {}

    async def along(
        self,
        y: Variate,
        pools: Pools,
        formula: Along,
        fold: Callable[[Fold[Any], Variate], Task[Any]],
    ) -> Term:
        most_cells = self.rows.context.budget // _HEAP_BYTES
        search = await fold(search_for_heaps(y.column, most_cells // pools.size), y)
        heaps = search.heaps()
        # A table with more cells than there are rows would cost more than a sort.
        if heaps is None or pools.size * len(heaps.values) > search.n_rows:
            name = await ask(self._sort_all, (y, pools, formula))
            return lambda batch: batch[name]
        table = _HeapTable(y, heaps, pools.size)
        weight = await fold(Fold(table.empty, table.add_weights), y)
        self.tabulated[y] = table.distribution(weight)
        return table.term(self.tabulated[y], formula)

    def _sort_all(self, requests: Sequence[_Request]) -> list[str]:
        for request in requests:
            if request not in self._column_of:
                name = f"{self._prefix}{len(self._column_of)}"
                self._column_of[request] = name
                self.rows = _with_column(self.rows, name, *request)
        return [self._column_of[request] for request in requests]


class _HeapTable(NamedTuple):
    """A flat table with a cell for each distinct value of y in each group."""

    y: Variate
    heaps: Heaps
    n_groups: int

    def cell(self, batch: Batch) -> Array:
        place = self.heaps.place(self.y(batch))
        if self.n_groups == 1:
            return place
        return place + batch.group * len(self.heaps.values)

    def empty(self) -> Array:
        return np.zeros(self.n_groups * len(self.heaps.values))

    def add_weights(self, table: Array, batch: Batch) -> None:
        add_at(table, self.cell(batch), _weight_of(self.y, batch))

    def distribution(self, weight: Array) -> CdfPoints:
        """Return the distribution that a table of weights describes, and use that up."""
        values = self.heaps.values
        share = weight.reshape(self.n_groups, len(values))
        share /= share.sum(axis=1, keepdims=True)
        partial_mean = (share * values).cumsum(axis=1)
        return CdfPoints(
            values, share.cumsum(axis=1), partial_mean, partial_mean[:, -1:]
        )

    def term(self, points: CdfPoints, formula: Along) -> Term:
        by_cell = formula(points).ravel()

        def term(batch: Batch) -> Array:
            by_row = by_cell.take(self.cell(batch))
            if REPLICATES in batch.columns and not batch[WEIGHT].all():
                # Only replicates see a row of zero weight, so it may lie between the heaps.
                rows = np.flatnonzero(batch[WEIGHT] == 0)
                values = self.y(batch)[rows]
                by_row[rows] = formula(
                    _at_any_values(points, values, batch.group[rows])
                )
            return by_row

        return term


def _at_any_values(table: CdfPoints, values: Array, group: Array) -> CdfPoints:
    """Read a (groups, values) distribution at values that it need not have."""
    n_reached = table.y.searchsorted(values, side="right")
    last = group, n_reached - 1
    reaches_any = n_reached > 0
    return CdfPoints(
        values,
        table.cdf[last] * reaches_any,
        table.partial_mean[last] * reaches_any,
        table.mean[group, 0],
    )


def _weight_of(y: Variate, batch: Batch) -> Array:
    """Return each row's weight, which is 0 outside the domain."""
    weight = np.ones(len(batch)) if batch.weight is None else batch.weight
    return weight if y.complete else weight * y.has_value(batch)


def _with_column(
    rows: Rows, name: str, y: Variate, pools: Pools, formula: Along
) -> Rows:
    """Sort the rows by y within its pools, and add a formula's column.

    A row without a value stays, since other variables need it. It sorts as 0, and adds
    nothing to the sums.
    """
    key = y.column if y.complete else "key"

    def with_key(batch: Batch) -> Batch:
        columns = {**batch.columns, key: np.nan_to_num(y(batch))}
        if not pools.apart:
            # The row's own group comes back after the sort.
            columns["group"] = batch.group
        return pools.regrouped(Batch(columns, batch.group))

    def summands(batch: Batch) -> dict[str, Array]:
        weight = _weight_of(y, y.weighed(batch))
        return {"w": weight, "wy": weight * batch[key]}

    keyed = rows if y.complete and pools.apart else rows.map(with_key, pools.size)
    ordered, total = with_running_sums(sorted_rows(keyed, key), summands)
    per_weight = 1 / total["w"]
    mean = total["wy"] * per_weight

    def with_formula(batch: Batch) -> Batch:
        scale = batch.of(per_weight)
        cdf = batch["w"] * scale
        partial_mean = batch["wy"] * scale
        column = formula(CdfPoints(y(batch), cdf, partial_mean, batch.of(mean)))
        kept = batch.without(["key", "w", "wy", "group"]).columns
        return Batch({**kept, name: column}, batch.columns.get("group", batch.group))

    result = ordered.map(with_formula, rows.n_groups).precomputed()
    if rows.deferred is None:
        return result
    # The rows with replicate weights need the column too. They look their sums up, if
    # those fit in memory, and otherwise take a sort of their own.
    steps = _steps(ordered, key)
    if steps is None:
        deferred = _with_column(rows.with_deferred(), name, y, pools, formula)
    else:
        with_sums = keyed.with_deferred().map(steps.with_sums)
        deferred = with_sums.map(with_formula, rows.n_groups)
    return replace(result, deferred=deferred)


class _Steps(NamedTuple):
    """Each group's distinct values, with the running sums at them."""

    key: str
    n_groups: int
    # In ascending order, as `_pairs` makes them.
    pairs: Array
    # (2, steps): Σw and Σwy, up to and with each value.
    sums: Array

    def with_sums(self, batch: Batch) -> Batch:
        """Give each row the sums of the last step that its value reaches."""
        # A search for values in order stays in the cache.
        ordered = sort_rows(batch[self.key], batch.group, self.n_groups)
        pairs = _pairs(groups_of(ordered.offsets), ordered.values)
        step = np.empty(len(batch), dtype=np.intp)
        step[ordered.order] = self.pairs.searchsorted(pairs, side="right") - 1
        # A value below all those of its group lands on an earlier group's step.
        in_own_group = self.pairs.real[step] == batch.group
        w, wy = self.sums.take(step, axis=1) * in_own_group
        return Batch({**batch.columns, "w": w, "wy": wy}, batch.group)


def _pairs(group: Array, values: Array) -> Array:
    """Return complex numbers, which sort by group and then by value."""
    pairs = group.astype(np.complex128)
    pairs.imag = values
    return pairs


def _steps(ordered: Rows, key: str) -> _Steps | None:
    """Return the steps of rows with running sums, or None if they would not fit."""
    # A first step, of no group, lies below every row.
    pairs = [np.array([-1 + 0j])]
    sums = [np.zeros((2, 1))]
    n_bytes = 0
    for batch in ordered.scan():
        by_row = _pairs(batch.group, batch[key])
        # Of rows that are tied, the last has the sums of them all.
        last = np.flatnonzero(by_row != np.append(by_row[1:], -1))
        pairs.append(by_row[last])
        sums.append(np.array([batch["w"][last], batch["wy"][last]]))
        n_bytes += pairs[-1].nbytes + sums[-1].nbytes
        if not ordered.fits(WORKING_COPIES * n_bytes):
            return None
    return _Steps(key, ordered.n_groups, np.concatenate(pairs), np.hstack(sums))
