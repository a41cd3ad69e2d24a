"""For kernels of two rows: each row's weighted sum over its group, in O(n log n)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from polars_npq._arrays.prefix_ranks import earlier_and_smaller
from polars_npq._arrays.running import Segments
from polars_npq._arrays.segments import groups_of, segment_starts
from polars_npq._arrays.sorting import sort_rows
from polars_npq._base.types import Array


def _sums(segments: Segments, values: Array) -> tuple[Array, Array]:
    """Return the sums before each row, and its segment's total."""
    through = segments.accumulate(values)
    return through - values, segments.to_rows(through[segments.ends])


def concordance_sums(
    y: Sequence[Array], weight: Array, group: Array, n_groups: int
) -> Array:
    """Return Σⱼ wⱼ·sign(xᵢ − xⱼ)·sign(yᵢ − yⱼ).

    Ties are first broken so that each tied pair is concordant, and then taken off.
    """
    by_second = sort_rows(y[1], group, n_groups).order
    inner, first, offsets = sort_rows(y[0][by_second], group[by_second], n_groups)
    order, group = by_second[inner], groups_of(offsets)
    second, weight, segments = y[1][order], weight[order], Segments(group)
    ranked, ascending, _ = sort_rows(second, group, n_groups)
    rank = np.empty(len(order), dtype=np.intp)
    rank[ranked] = np.arange(len(order))

    def tied(weights: Array, *keys: Array) -> Array:
        ties = Segments(np.cumsum(segment_starts(group, *keys)))
        return ties.to_rows(ties.total(weights)) - weights

    earlier, total = _sums(segments, weight)
    smaller = _sums(segments, weight[ranked])[0][rank]
    both = earlier_and_smaller(rank, weight)
    # Every row of an earlier group is both earlier and smaller.
    both -= segments.to_rows(both[segments.starts])
    strict = total - weight - 2 * (earlier + smaller) + 4 * both
    ties = (
        tied(weight, first)
        + tied(weight[ranked], ascending)[rank]
        - tied(weight, first, second)
    )
    sums = np.empty(len(order))
    sums[order] = strict - ties
    return sums
