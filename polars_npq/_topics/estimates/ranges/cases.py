"""Takes the cases a range at a time, each range with only the rows of its own groups.

What is pooled is fitted once, beforehand, to all the rows.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, partial
from operator import attrgetter
from typing import NamedTuple, TypeVar

import numpy as np

from polars_npq._base.errors import OverBudgetError
from polars_npq._base.types import Array
from polars_npq._inference.score_errors import ScoreErrors
from polars_npq._inference.variance.pools import GroupPairs, Pools
from polars_npq._rows.halving import Halving, copied
from polars_npq._rows.rows import Batch, Rows
from polars_npq._topics.estimates.fitting import fit_leaves
from polars_npq._topics.estimates.ranges.lending import (
    Lender,
    PoolsDoNotFitError,
    RangeErrors,
)
from polars_npq._topics.estimates.statistics.data import Data
from polars_npq._topics.estimates.statistics.nodes import Leaf
from polars_npq._topics.estimates.tables.groups import Groups

T = TypeVar("T")

# Hardly a statistic needs less for each group, so more groups are not even tried.
_LEAST_GROUP_BYTES = 1024
# The first range is as long as fits at this much.
_USUAL_GROUP_BYTES = 4096
# Pools that need more than the limit, at this much each, are themselves taken in ranges.
_POOL_BYTES = 4 * _USUAL_GROUP_BYTES


class CaseRange(NamedTuple):
    """Some cases, and the groups that they need, which `groups` numbers afresh."""

    cases: Array
    members: Array
    groups: Groups
    data: Data
    errors_of: Callable[..., ScoreErrors]


def may_fit_at_once(groups: Groups) -> bool:
    return groups.rows.fits(_LEAST_GROUP_BYTES * groups.rows.n_groups)


def in_ranges(
    groups: Groups, pooled: Sequence[Leaf], work: Callable[[CaseRange], T]
) -> list[T]:
    """Return the work's result for each range of cases. `pooled` has the leaves with `over`."""
    pools_of = cache(groups.pools)
    blocks = _blocks([pools_of(leaf.y.over) for leaf in pooled])
    groups.rows.reserve(_POOL_BYTES * blocks.size, "the groups")
    # To find each row's group among so many is most of the cost of a pass, so it is kept.
    rows = groups.rows if groups.rows.at_hand else copied(groups.rows)
    whole = Data(rows, pools_of, groups.imputation)
    # This comes before the ranges get their rows, since it may add columns.
    fit_leaves(whole, pooled, divisors=[])
    across = GroupPairs(*groups.sides) if len(groups.sides) > 1 else None
    lender = Lender(whole.rows, blocks, groups.imputation, across)

    def needs(cases: Array) -> Array:
        needed = np.zeros(whole.n_groups, dtype=bool)
        for side in groups.sides:
            needed[side[cases]] = True
        return needed

    def of_range(rows: Rows, cases: Array) -> T:
        members = np.flatnonzero(needs(cases))
        some = _only(groups, rows, members, cases)
        data = whole.of_groups(some.rows, members)
        errors_of = partial(RangeErrors, lender, members)
        return work(CaseRange(cases, members, some, data, errors_of))

    n_cases = len(groups.sides[0])
    fitting = whole.rows.context.budget // _USUAL_GROUP_BYTES
    most = max(min((n_cases + 1) // 2, fitting), 1)
    halving = Halving(of_range, attrgetter("group"), needs, most)
    try:
        return list(halving.results(whole.rows, np.arange(n_cases)))
    except PoolsDoNotFitError as error:
        raise OverBudgetError(*error.args) from None


def _blocks(all_pools: Sequence[Pools]) -> Pools:
    """Return the largest sets of groups that share a pool of every kind."""
    first, *others = dict.fromkeys(all_pools)
    blocks = first
    for pools in others:
        codes, block = np.unique(blocks.of * pools.size + pools.of, return_inverse=True)
        blocks = Pools(block, len(codes))
    return blocks


def _only(groups: Groups, rows: Rows, members: Array, cases: Array) -> Groups:
    """Return some cases and their groups, from rows that include those of the groups."""
    place = np.full(groups.rows.n_groups, -1)
    place[members] = np.arange(len(members))

    def renumbered(batch: Batch) -> Batch:
        group = place.take(batch.group)
        batch = Batch(batch.columns, group)
        return batch if group.min(initial=0) >= 0 else batch.take(group >= 0)

    return Groups(
        rows.map(renumbered, len(members)).precomputed(),
        pool_codes={over: codes[members] for over, codes in groups.pool_codes.items()},
        sides=[place[side[cases]] for side in groups.sides],
        imputation=None if groups.imputation is None else groups.imputation[members],
    )
