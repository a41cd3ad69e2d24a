"""Comparing two samples' quantiles at any stop: Theorem 5 of Howard and Ramdas (2022).

With m(k) the log ratio of `anytime.py` at k rows below the quantile, the two samples'
ratios multiply to one martingale. So the pairs of counts (i, j) with m(i) + m(j) < log(1/α)
hold the true pair at every look. A count k puts a quantile between the order statistics k
and k + 1, ends included, and that is why ties do no harm.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from polars_npq._arrays.running import Segments
from polars_npq._arrays.segments import groups_of, offsets_of, search
from polars_npq._arrays.sorting import sort_rows
from polars_npq._base.types import Array
from polars_npq._ecdf.codes import compact
from polars_npq._ecdf.distribution import Distribution
from polars_npq._rows.reference import SAMPLE, find_references
from polars_npq._rows.results import Coded, Table
from polars_npq._rows.rows import Batch, Rows
from polars_npq._topics.sequential.anytime import limit_ranks, log_ratio

# A smaller p-value is given as this, since it would need ever more of the rows.
_LEAST_PVALUE = 1e-20
# So the counts that one sample rules out at this level can be left out; the other's ratio
# is never small enough to make up the difference. About 11·√n remain for a median.
_RULED_OUT = 1e-5 * _LEAST_PVALUE
# A count's order statistic and ratio, with the arrays of the searches among them.
_COUNT_BYTES = 160

_TOO_FEW = (
    "a confidence limit is null, because a sample has too few rows for this p; take more "
    "rows, or ask for a less extreme p"
)
_BOTH_INFINITE = (
    "both quantiles are infinite, so their difference is null; ask for a less extreme p"
)


class Counts(NamedTuple):
    """Each sample's possible counts k, one sample after another, from `offsets` on.

    A sample ends with one more entry, which only carries its last order statistic.
    """

    offsets: Array
    # The k-th order statistic: −∞ at 0, and ∞ past the last.
    value: Array
    # The entries at 0 and past the last. Any other infinite value is a row's.
    outside: Array
    # m(k), which falls until the sample's entry `best`, and then rises.
    ratio: Array
    best: Array


def _counts(rows: Rows, distribution: Distribution, p: float) -> Counts:
    """Select the two outermost order statistics, and sort only the rows between them."""
    n = distribution.n
    first, last = (r.astype(np.int64) for r in limit_ranks(n, p, _RULED_OUT))
    offsets = offsets_of(last - first + 1)
    rows.reserve(_COUNT_BYTES * offsets[-1], "the rows near the quantiles")
    ranks = np.column_stack([np.maximum(first, 1), np.minimum(last, n)])
    ends = distribution.locate(distribution.at_rank(ranks.astype(np.float64)))
    low, high = np.ma.getdata(ends.value).T.copy()

    def between(batch: Batch) -> Batch:
        y = batch["y"]
        return batch.take((y > batch.of(low)) & (y < batch.of(high)))

    inner = rows.renamed(y="y").map(between).load()
    _, ordered, starts = sort_rows(inner["y"], inner.group, len(n))
    sample = groups_of(offsets)
    k = np.arange(offsets[-1]) + (first - offsets[:-1])[sample]
    place = k - ends.through[sample, 0].astype(np.int64) - 1
    value = np.where(place < 0, low[sample], high[sample])
    inside = np.flatnonzero((place >= 0) & (place < np.diff(starts)[sample]))
    value[inside] = ordered[starts[sample[inside]] + place[inside]]
    value[k == 0], value[k > n[sample]] = -np.inf, np.inf

    ratio = log_ratio(k, n[sample], p)
    ratio[offsets[1:] - 1] = np.inf
    least = np.minimum.reduceat(ratio, offsets[:-1])
    _, best = Segments(sample).first_where(ratio == least[sample])
    return Counts(offsets, value, (k == 0) | (k > n[sample]), ratio, best)


def _contrast(counts: Counts, own: Array, base: Array, alpha: float) -> list[Array]:
    """Return the limits of each sample `own` less its `base`, and the p-value of 0.

    Every count i of the sample is tried, and the reference's counts j are searched.
    """
    offsets, value, outside, ratio, best = counts
    sizes = np.diff(offsets)[own] - 1
    firsts = offsets_of(sizes)
    pair = groups_of(firsts)
    i, base = np.arange(firsts[-1]) + (offsets[own] - firsts[:-1])[pair], base[pair]
    start, stop, best = offsets[base], offsets[base + 1], best[base]

    # The two quantiles can be equal under the counts j from `least` to `most`.
    least = search(value, start + 1, stop, value[i]) - 1
    most = search(value, start, stop - 1, value[i + 1], "right") - 1
    joint = np.where(least <= most, ratio[i] + ratio[best.clip(least, most)], np.inf)
    pvalue = np.exp(-np.minimum.reduceat(joint, firsts[:-1])).clip(_LEAST_PVALUE, 1)

    room = -np.log(alpha) - ratio[i]
    kept = np.flatnonzero(ratio[best] < room)
    i, start, stop, best, room = (a[kept] for a in (i, start, stop, best, room))
    low = search(-ratio, start, best, -room, "right")
    high = search(ratio, best, stop, room)

    def gaps(first: Array, second: Array, unknown: float) -> Array:
        """Subtract entries: NaN if one is outside, and `unknown` for ∞ less ∞."""
        gap = value[first] - value[second]
        gap[np.isnan(gap)] = unknown
        return np.where(outside[first] | outside[second], np.nan, gap)

    pair_starts = Segments(pair[kept]).starts
    lower = np.minimum.reduceat(gaps(i, high, -np.inf), pair_starts)
    upper = np.maximum.reduceat(gaps(i + 1, low, np.inf), pair_starts)
    return [lower, upper, pvalue]


def comparison_table(rows: Rows, p: Array, reference: Any, confidence: float) -> Table:
    """Return each sample's quantiles less those of its group's reference."""
    n_labels = max(len(rows.context.labels[SAMPLE]), 1)
    codes, code_of = compact(
        rows, lambda b: b.group * n_labels + b[SAMPLE], rows.n_groups * n_labels
    )
    samples = rows.regrouped(SAMPLE, code_of, max(len(codes), 1))
    distribution = Distribution(samples, "y", None)
    present = np.flatnonzero(distribution.n)
    group, label = np.divmod(codes[present], n_labels)
    chosen, _ = find_references(rows, group, label, reference)
    reference_of = np.full(rows.n_groups, -1)
    reference_of[group[chosen]] = present[chosen]
    own, group, label = present[~chosen], group[~chosen], label[~chosen]
    base = reference_of[group]
    paired = base >= 0

    quantile = np.ma.filled(distribution.quantile(p), np.nan)
    value, reference_value = quantile[own], quantile[base]
    reference_value[~paired] = np.nan
    found = np.full((3, len(own), len(p)), np.nan)
    for j, share in enumerate(p.tolist() if paired.any() else []):
        counts = _counts(samples, distribution, share)
        found[:, paired, j] = _contrast(
            counts, own[paired], base[paired], 1 - confidence
        )
    lacking = paired & np.isnan(found).any(axis=(0, 2))
    undefined = (np.isinf(value) & (value == reference_value)).any(axis=1)
    for text, mask in {_TOO_FEW: lacking, _BOTH_INFINITE: undefined}.items():
        rows.warn(np.bincount(group[mask], minlength=rows.n_groups) > 0, text)

    n = distribution.n[own] + paired * distribution.n[base]
    grids = dict(zip(("lower", "upper", "pvalue"), found, strict=True))
    grids |= {"p": p, "value": value, "reference_value": reference_value}
    grids |= {"estimate": value - reference_value, "n": n[:, None]}
    fields = Table.from_grid(len(own), len(p), grids).fields
    labels = Coded(SAMPLE, label.repeat(len(p)))
    return Table({**fields, SAMPLE: labels}, group.repeat(len(p)))
