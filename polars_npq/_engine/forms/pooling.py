"""Runs a kernel on groups that share pools, as the regions share a national median.

The rows come as one group, with their keys as a label. They are regrouped here, and the
kernel learns from `context.pools` which groups lie in one pool.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from operator import itemgetter
from typing import NamedTuple, TypeAlias

import numpy as np

from polars_npq._base.types import Array
from polars_npq._rows.halving import Halving
from polars_npq._rows.results import Table, Value
from polars_npq._rows.rows import Batch, Rows

# The label input that has the `by` keys, as a Struct.
KEYS = "pooled_keys"
# For the keys of each `over`: by group, a code that the groups of one pool share.
PoolCodes: TypeAlias = Mapping[frozenset[str], Array]


class RangeResult(NamedTuple):
    """What the kernel gave for a range of groups."""

    fields: Mapping[str, Value]
    # The group of each row of the fields, or −1 for a row that is not wanted.
    group: Array
    # Each warning's text, with the first group that it is about.
    warnings: Mapping[str, int]


def number_rows(matrix: Array) -> Array:
    """Return each row's place among the distinct rows, sorted. No entry is below −1."""
    place = np.zeros(len(matrix), dtype=np.intp)
    for column in matrix.T:
        # The places so far and this column are the two digits of one number.
        base = column.max(initial=0) + 2
        _, place = np.unique(place * base + column + 1, return_inverse=True)
    return place


def in_ranges(
    rows: Rows, kernel: Callable[[Rows], object], group_of: Array, pools: PoolCodes
) -> Iterator[RangeResult]:
    """Run the kernel on the groups of `group_of`, with pools as many at a time as fit.

    `group_of` is (subsets, labels): a row counts in one group for each subset of the keys.
    """
    groups, place_of = np.unique(group_of, return_inverse=True)
    place_of = place_of.reshape(group_of.shape)
    pools = {over: codes[groups] for over, codes in pools.items()}
    places = np.arange(len(groups))
    if not pools:
        return iter([_run(rows, kernel, place_of, groups, places, pools)])

    def run(rows: Rows, wanted: Array) -> RangeResult:
        return _run(rows, kernel, place_of, groups, np.sort(wanted), pools)

    def labels_needed(wanted: Array) -> Array:
        in_their_pools = _needed_pools(wanted, pools).max(axis=1) >= 0
        return np.asarray(in_their_pools[place_of].any(axis=0))

    # In the order of the smallest pools, a range needs the fewest other groups.
    largest_first = sorted(pools.values(), key=lambda codes: len(np.unique(codes)))
    halving = Halving(run, itemgetter(KEYS), labels_needed, most=len(places))
    return halving.results(rows, np.lexsort(largest_first))


def _run(
    rows: Rows,
    kernel: Callable[[Rows], object],
    place_of: Array,
    groups: Array,
    wanted: Array,
    pools: PoolCodes,
) -> RangeResult:
    """Run the kernel for the `wanted` places among the groups."""
    code_of_place = np.arange(len(groups))
    if len(wanted) < len(groups):
        code_of_place, pools = _with_rest_of_pools(wanted, len(groups), pools)
    n_codes = int(code_of_place.max()) + 1
    is_grand_total = groups[wanted] == rows.context.grand_total
    grand_total = int(is_grand_total.argmax()) if is_grand_total.any() else -1
    context = replace(rows.context, warnings={}, pools=pools, grand_total=grand_total)
    rows = replace(rows, context=context)
    rows = _regrouped(rows, code_of_place[place_of], n_codes)
    table = kernel(rows)
    assert isinstance(table, Table)

    group_of_code = np.full(n_codes, -1)
    group_of_code[: len(wanted)] = groups[wanted]
    warnings = {
        text: int(group_of_code[code])
        for text, code in rows.context.warnings.items()
        if code < len(wanted)
    }
    group = group_of_code if table.group is None else group_of_code[table.group]
    return RangeResult(table.fields, group, warnings)


def _needed_pools(wanted: Array, pools: PoolCodes) -> Array:
    """Return, by group and `over`, its pool, or −1 if no wanted group lies in that."""
    return np.column_stack(
        [np.where(np.isin(pool, pool[wanted]), pool, -1) for pool in pools.values()]
    )


def _with_rest_of_pools(
    wanted: Array, n_groups: int, pools: PoolCodes
) -> tuple[Array, PoolCodes]:
    """Return a new code for each group, and the pools by those codes.

    The wanted groups come first. The other groups of their pools follow, joined into as
    few as the pools allow. A group in none of their pools gets −1.
    """
    needed_pool = _needed_pools(wanted, pools)
    is_rest = needed_pool.max(axis=1) >= 0
    is_rest[wanted] = False
    code = np.full(n_groups, -1)
    code[wanted] = np.arange(len(wanted))
    code[is_rest] = len(wanted) + number_rows(needed_pool[is_rest])

    kept = np.flatnonzero(code >= 0)
    any_member = np.zeros(code.max() + 1, dtype=np.intp)
    any_member[code[kept]] = kept
    # Kernels keep negative codes for groups of their own making.
    by_code = needed_pool[any_member] + 1
    return code, dict(zip(pools, by_code.T, strict=True))


def _regrouped(rows: Rows, code_of: Array, n_codes: int) -> Rows:
    """Return the rows under the (subsets, labels) codes; −1 leaves a row out."""
    if len(code_of) == 1 and (code_of >= 0).all():
        return rows.regrouped(KEYS, lambda batch: code_of[0].take(batch[KEYS]), n_codes)

    def once_for_each_subset(batch: Batch) -> Batch:
        codes = code_of.take(batch[KEYS], axis=1).ravel()
        kept = np.flatnonzero(codes >= 0)
        repeated = batch.without([KEYS]).take(kept % max(len(batch), 1))
        return Batch(repeated.columns, codes[kept])

    return rows.map(once_for_each_subset, n_codes)
