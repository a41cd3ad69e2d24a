"""The variance from replicate weights: Σ scale·(a replicate's estimate − the estimate)²."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple, Self
from weakref import WeakKeyDictionary

import numpy as np

from polars_npq._arrays.segments import offsets_of
from polars_npq._base.types import Array
from polars_npq._inference.variance.design import REPLICATES, Replication
from polars_npq._inference.variance.independent import degrees_of_rows, skewness_of_rows
from polars_npq._inference.variance.interface import Degrees, Pairs, Variance
from polars_npq._inference.variance.patterns import Clustering
from polars_npq._inference.variance.pools import Pools, spans
from polars_npq._inference.variance.replicate_sums import replicate_sums
from polars_npq._inference.variance.scores import Scores, Weighting
from polars_npq._inference.variance.tallies import SLOT_BYTES, Layout, group_sizes
from polars_npq._inference.variance.totals import Totals
from polars_npq._rows.caveats import Caveats
from polars_npq._rows.pending import Pending
from polars_npq._rows.rows import Rows

# The fraction of bootstrap replicates that may be left out of a domain.
_SPARE = 0.01
# Replicates that total this many times the main weights, or that many times less, are odd.
_ODD_RATIO = 1.1
# A column is unlike the rest if its sum is this many times theirs, or as many times less.
_ODD_COLUMN = 3
# In a domain of fewer clusters than this, a true replicate may be so too.
_ENOUGH_CLUSTERS = 10
_MOST_CLUSTERS_TOO_FEW = 3
_THREE_CLUSTERS = (
    "the domain lies in three clusters or fewer, where Fay's and successive-difference "
    "replicates give an interval that may be too short; widen the domain"
)
_OTHER_SCALE = (
    "the replicates sum to {} the main weights, so the error of a total or count is far "
    "too large; if the main weights were divided, as when years or imputations are "
    "pooled, or if either has implied decimals, scale the replicates to match"
)
_FAYS = (
    "no replicate gives a row a weight of zero, as half-samples would, so they look like "
    "Fay's and the errors may be far too small; pass Fay's factor to Survey, as in fay=0.5"
)
_COMPLETE = (
    "the replicates are about as large as the main weights, so they look like complete "
    "weights and the errors may be far off; drop replicate_factors=True"
)
_FACTORS = (
    "the replicates average about 1, unlike the main weights, so they look like factors "
    "and the errors may be far off; pass replicate_factors=True to Survey"
)

_UNLIKE = (
    'the replicate "{}" has a sum unlike the others\', so it may be no replicate weight, '
    "and the errors may be far off; check which columns replicates= selects"
)
_LEFT_OUT = (
    'the replicate "{}" gives a domain no weight, so it is left out of that '
    "domain's variance"
)
_NO_WEIGHT = (
    'the replicate "{}" gives a domain no weight, so a confidence limit is null; widen '
    "the domain"
)


class _Findings(NamedTuple):
    """What the replicates showed of one `Totals`, by pool."""

    # (pools, m, replicates): each replicate's estimate less the full sample's, times the
    # root of its scale.
    gaps: Array
    clustering: Clustering
    caveats: Caveats


class Replicates(Variance):
    """The cells are the groups."""

    def __init__(self, rows: Rows, replication: Replication, scale: Array) -> None:
        self._rows = rows
        self._replication = replication
        self.layout = Layout(lambda batch: batch.group, np.arange(rows.n_groups), scale)
        self._findings = WeakKeyDictionary[Totals, _Findings]()

    def slot_bytes(self, scores: Scores) -> int:
        n_sums = len(self._replication.scale) * (self._rows.n_groups + 1)
        return max(SLOT_BYTES * n_sums, super().slot_bytes(scores))

    def prepare(self, all_totals: Sequence[Totals]) -> Pending[None]:
        domain_of = self._domains(all_totals)
        # The patterns have the pools of each distinct domain, one domain after another.
        domains = list(dict.fromkeys(domain_of))
        firsts = offsets_of(np.array([pools.size for _, pools in domains]))
        span_of = dict(zip(domains, pairwise(firsts), strict=True))
        all_scores = [totals.scores for totals in all_totals]
        asked = replicate_sums(self._rows, self._replication, all_scores, domains)

        def finish() -> None:
            tables, patterns = asked.result()
            of_all = patterns.clustering(self._replication.scale)
            for totals, table, domain in zip(
                all_totals, tables, domain_of, strict=True
            ):
                span = slice(*span_of[domain])
                clustering = Clustering(*(field[span] for field in of_all))
                self._findings[totals] = self._read(totals, table, clustering)

        return Pending(finish)

    def _domains(self, all_totals: Sequence[Totals]) -> list[tuple[Weighting, Pools]]:
        """Variables with no nulls, as imputed ones are, share the domain of all the rows."""
        several = len({totals.scores.domain for totals in all_totals}) > 1
        n_observations = group_sizes(self._rows).sum() if several else None
        domains = []
        for totals in all_totals:
            weighting = totals.scores.weighting
            if totals.powers[:, 0].sum() == n_observations:
                weighting = weighting._replace(domain=None)
            domains.append((weighting, totals.pools))
        return domains

    def _name(self, replicate: int) -> str:
        return self._rows.context.names[f"{REPLICATES}.{replicate}"]

    def _read(self, totals: Totals, table: Array, clustering: Clustering) -> _Findings:
        components = totals.components
        by_group = totals.scores.sums(table, components.of)
        weights = components.sum(np.moveaxis(by_group.weight, 0, -1))
        sums = components.sum(np.moveaxis(by_group.first, 0, -1))
        gaps, of_gaps = self._scaled(totals.combined(_gaps(totals, weights, sums)))
        of_weights = self._judged(totals, weights[:, 0], clustering)
        return _Findings(gaps, clustering, of_weights | of_gaps)

    def _scaled(self, gaps: Array) -> tuple[Array, Caveats]:
        """Multiply the gaps by the roots of their scales.

        A gap is NaN where its replicate gives the domain no weight. A few replicates of a
        bootstrap may then be left out. Otherwise the variance is unknown.
        """
        empty = np.isnan(gaps)
        count = gaps.shape[-1]
        n_lost = empty.sum(axis=-1, keepdims=True)
        most_lost = _SPARE * count if self._replication.method == "bootstrap" else 0
        usable = n_lost <= most_lost
        scale = self._replication.scale * (count - 1) / (count - 1 - n_lost)
        scaled = np.where(empty, 0, gaps) * np.where(usable, scale, np.nan) ** 0.5

        caveats = Caveats()
        masks = {
            _LEFT_OUT: usable & (n_lost > 0),
            _NO_WEIGHT: ~usable & (n_lost < count),
        }
        for text, mask in masks.items():
            if mask.any():
                first_empty = int(empty[mask[..., 0]][0].argmax())
                caveats[text.format(self._name(first_empty))] = mask.any(axis=(1, 2))
        return scaled, caveats

    def _judged(
        self, totals: Totals, weights: Array, clustering: Clustering
    ) -> Caveats:
        """Judge the replicates by the (components, replicates) sums of their weights."""
        misread = self._misread(totals, weights) or self._unlike(
            totals, weights, clustering
        )
        if misread:
            present = totals.combined(totals.component_powers[:, 0], 0) > 0
            return Caveats({misread: present})
        replication = self._replication
        caveats = Caveats()
        if totals.scores.estimand == "total":
            caveats = _on_another_scale(totals, weights)
        if totals.scores.estimand != "quantile" and replication.perturbs:
            few = clustering.patterns <= _MOST_CLUSTERS_TOO_FEW
            caveats[_THREE_CLUSTERS] = few & (clustering.df > 0)
        if replication.method == "brr" and not replication.perturbs:
            caveats[_FAYS] = ~clustering.dropped & (clustering.rank > 1)
        return caveats

    def _misread(self, totals: Totals, weights: Array) -> str | None:
        """Return a caveat if factors were taken for complete weights, or the reverse."""
        scale, powers = totals.scale[:, 0], totals.component_powers
        # Complete weights that are read as factors total about Σw², and the reverse about n.
        if self._replication.factors:
            text, if_misread = _COMPLETE, (powers[:, 2] / scale / scale).sum()
        else:
            text, if_misread = _FACTORS, powers[:, 0].sum()
        total = weights.sum(axis=0).mean()
        from_main = abs(np.log(total / _main_weights(totals).sum()))
        from_misread = abs(np.log(total / if_misread))
        is_misread = from_main > np.log(_ODD_RATIO) and from_misread < from_main / 2
        return text if is_misread else None

    def _unlike(
        self, totals: Totals, weights: Array, clustering: Clustering
    ) -> str | None:
        """Return a caveat if one column's sum stands far from the others', which agree."""
        sums = weights.sum(axis=0)
        # A replicate that gives a mean no weight is named for that.
        ratio = np.where((sums != 0) | totals.scores.total, sums / np.median(sums), 1)
        distance = np.nan_to_num(abs(np.log(ratio)), nan=np.inf)
        farthest = int(distance.argmax())
        main = _main_weights(totals).sum()
        is_unlike = (
            distance.max() > np.log(_ODD_COLUMN)
            and np.median(distance) < np.log(_ODD_RATIO)
            and clustering.rank.max() >= _ENOUGH_CLUSTERS
            # A jackknife that drops a large cluster makes up for it in the others.
            and abs(np.delete(sums, farthest).mean() - main) < abs(sums.mean() - main)
        )
        return _UNLIKE.format(self._name(farthest)) if is_unlike else None

    def borrowed(self, lender: Self, totals: Totals, groups: Array) -> Totals:
        view = super().borrowed(lender, totals, groups)
        self._findings[view] = lender._findings[totals]
        return view

    def covariance(self, pairs: Pairs, products: Array | None) -> Array:
        """Return Σ scale·(a replicate's gap in one estimate)·(its gap in the other)."""
        gaps_a, gaps_b = self._findings[pairs.a].gaps, self._findings[pairs.b].gaps
        pool_a, pool_b = pairs.pool_of_a[:, None], pairs.pool_of_b[:, None]
        covariance = pairs.zeros()
        for some in spans(len(covariance), len(pairs.j) * gaps_a.shape[-1]):
            first = gaps_a[pool_a[some], pairs.j]
            second = gaps_b[pool_b[some], pairs.k]
            covariance[some] = np.einsum("gjr,gjr->gj", first, second)
        return covariance

    def degrees(self, totals: Totals) -> Degrees:
        """Take them from the patterns or, if those are too many to keep, from the rows."""
        of_rows = degrees_of_rows(totals)
        clustering = self._findings[totals].clustering
        design = (clustering.rank - 1.0).clip(0)
        shown = clustering.patterns > 0
        evenness = np.where(shown, clustering.evenness, 1)
        quantile = np.minimum(design * evenness, of_rows.quantile)
        mean = None
        if of_rows.mean is not None:
            mean = np.where(shown, clustering.df, np.minimum(design, of_rows.mean))
        return Degrees(design, quantile, mean, of_rows.unsampled)

    def skewness(self, totals: Totals, moments: Array | None) -> Array:
        return skewness_of_rows(totals, moments, totals.powers[:, 0])

    def caveats(self, totals: Totals) -> Caveats:
        return self._findings[totals].caveats


def _main_weights(totals: Totals) -> Array:
    """Return each component's Σw, in the weights as they were given."""
    return totals.weight[:, 0] / totals.scale[:, 0]


def _on_another_scale(totals: Totals, weights: Array) -> Caveats:
    """Warn where the replicates' sums differ from the main weights' by more than chance."""
    main = _main_weights(totals)
    mean = weights.mean(axis=1)
    beyond_chance = abs(mean - main) > weights.std(axis=1)
    masks = {
        "much more than": mean / main > _ODD_RATIO,
        "much less than": mean / main < 1 / _ODD_RATIO,
    }
    caveats = Caveats()
    for words, odd in masks.items():
        caveats[_OTHER_SCALE.format(words)] = (
            totals.combined(odd & beyond_chance, 0) > 0
        )
    return caveats


def _gaps(totals: Totals, weights: Array, sums: Array) -> Array:
    """Return each replicate's estimate less the full sample's, from its Σw and Σwz.

    Only a plain total depends on the replicates' scale against the main weights.
    """
    estimand = totals.scores.estimand
    value = totals.value[..., None]
    mean_weight = weights.mean(axis=-1, keepdims=True)
    if estimand == "total":
        return sums - value
    if estimand == "relative total":
        main = _main_weights(totals)[:, None, None]
        return sums * np.where(mean_weight > 0, main / mean_weight, 1) - value
    if estimand == "ratio":
        # Every second variable is a denominator, whose total stands in for Σw.
        weights = sums[:, 1::2].repeat(2, axis=1)
    means = sums / np.where(weights == 0, np.nan, weights)
    # Scores that are centred away from their mean also feel a change in the total weight.
    drift = (value - totals.centre[..., None]) * (weights / mean_weight - 1)
    return means - value + drift
