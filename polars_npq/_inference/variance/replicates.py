"""The variance from replicate weights: Σ scale·(a replicate's estimate − the estimate)²."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from weakref import WeakKeyDictionary

import numpy as np

from polars_npq._arrays.segments import offsets_of
from polars_npq._base.types import Array
from polars_npq._inference.variance.design import REPLICATES, Replication
from polars_npq._inference.variance.independent import degrees_of_rows, skewness_of_rows
from polars_npq._inference.variance.interface import Degrees, Pairs, Variance
from polars_npq._inference.variance.patterns import Clustering
from polars_npq._inference.variance.pools import Pools, spans
from polars_npq._inference.variance.replicate_sums import Replicated, replicate_sums
from polars_npq._inference.variance.scores import Scores, Weighting
from polars_npq._inference.variance.tallies import SLOT_BYTES, Layout, group_sizes
from polars_npq._inference.variance.totals import Totals
from polars_npq._rows.caveats import Caveats
from polars_npq._rows.pending import Pending
from polars_npq._rows.rows import Rows

# The share of bootstrap replicates that may be left out of a domain.
_SPARE = 0.01
# Replicates that total this many times the main weights, or that many times less, are odd.
_ODD_RATIO = 1.1
# A column is unlike the rest if its sum is this many times theirs, or as many times less.
# In a domain of few clusters, a true replicate may be so too.
_ODD_COLUMN, _ENOUGH_CLUSTERS = 3, 10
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


class Replicates(Variance):
    """The cells are the groups."""

    def __init__(self, rows: Rows, replication: Replication, scale: Array) -> None:
        self._rows, self._replication = rows, replication
        self.layout = Layout(lambda b: b.group, np.arange(rows.n_groups), scale)
        # The (pools, m, replicates) gaps, times the roots of their scales.
        self._gaps = WeakKeyDictionary[Totals, Array]()
        self._clustering = WeakKeyDictionary[Totals, Clustering]()
        self._caveats = WeakKeyDictionary[Totals, Caveats]()

    def slot_bytes(self, scores: Scores) -> int:
        n_sums = len(self._replication.scale) * (self._rows.n_groups + 1)
        return max(SLOT_BYTES * n_sums, super().slot_bytes(scores))

    def prepare(self, all_totals: Sequence[Totals]) -> Pending[None]:
        own = self._domains(all_totals)
        domains = list(dict.fromkeys(own.values()))
        all_scores = [totals.scores for totals in all_totals]
        asked = replicate_sums(self._rows, self._replication, all_scores, domains)
        firsts = offsets_of(np.array([pools.size for _, pools in domains]))
        by_domain = dict(zip(domains, pairwise(firsts), strict=True))
        span_of = {totals: slice(*by_domain[own[totals]]) for totals in all_totals}
        return Pending(lambda: self._take(asked.result(), span_of))

    def _take(self, found: Replicated, span_of: dict[Totals, slice]) -> None:
        """`span_of` says which of the patterns' domains each has."""
        clustering = found.patterns.clustering(self._replication.scale)
        for (totals, span), table in zip(span_of.items(), found.tables, strict=True):
            self._clustering[totals] = Clustering(*(a[span] for a in clustering))
            by_group = totals.scores.sums(table, totals.components.of)
            held, sums = (
                totals.components.sum(np.moveaxis(a, 0, -1)) for a in by_group
            )
            self._caveats[totals] = self._find_caveats(totals, held[:, 0])
            self._keep(totals, totals.combined(_gaps(totals, held, sums)))

    def _domains(
        self, all_totals: Sequence[Totals]
    ) -> dict[Totals, tuple[Weighting, Pools]]:
        """Variables with no nulls, as imputed ones are, share the domain of all the rows."""
        several = len({totals.scores.domain for totals in all_totals}) > 1
        n = group_sizes(self._rows).sum() if several else -1
        domains = {}
        for totals in all_totals:
            weighting = totals.scores.weighting
            if totals.powers[:, 0].sum() == n:
                weighting = weighting._replace(domain=None)
            domains[totals] = weighting, totals.pools
        return domains

    def _name(self, replicate: int) -> str:
        return self._rows.context.names[f"{REPLICATES}.{replicate}"]

    def _keep(self, totals: Totals, gaps: Array) -> None:
        """A gap is NaN where its replicate gives the domain no weight."""
        empty, count = np.isnan(gaps), gaps.shape[-1]
        lost = empty.sum(axis=-1, keepdims=True)
        spared = lost <= (
            _SPARE * count if self._replication.method == "bootstrap" else 0
        )
        scale = self._replication.scale * (count - 1) / (count - 1 - lost)
        self._gaps[totals] = (
            np.where(empty, 0, gaps) * np.where(spared, scale, np.nan) ** 0.5
        )
        for mask, outcome in (
            (spared & (lost > 0), "so it is left out of that domain's variance"),
            (
                ~spared & (lost < count),
                "so a confidence limit is null; widen the domain",
            ),
        ):
            if (pools := mask.any(axis=(1, 2))).any():
                name = self._name(int(empty[mask[..., 0]][0].argmax()))
                reason = f'the replicate "{name}" gives a domain no weight, {outcome}'
                self._caveats[totals][reason] = pools

    def _find_caveats(self, totals: Totals, held: Array) -> Caveats:
        """Judge the replicates by their (domains, replicates) sums."""
        scale, powers = totals.scale[:, 0], totals.component_powers
        weight, n = powers[:, 1] / scale, powers[:, 0]
        present, caveats = totals.combined(n, 0) > 0, Caveats()
        sums, clustering = held.sum(axis=0), self._clustering[totals]

        # Factors read as weights total about n, and weights read as factors about Σw².
        as_factors, gap = self._replication.factors, np.log(sums.mean() / weight.sum())
        other = (powers[:, 2] / scale / scale).sum() if as_factors else n.sum()
        if (
            abs(gap) > np.log(_ODD_RATIO)
            and abs(np.log(sums.mean() / other)) < abs(gap) / 2
        ):
            return Caveats({_COMPLETE if as_factors else _FACTORS: present})

        # A replicate that gives a mean no weight is named for that.
        judged = np.where((sums != 0) | totals.scores.total, sums / np.median(sums), 1)
        apart = np.nan_to_num(abs(np.log(judged)), nan=np.inf)
        others = np.delete(sums, apart.argmax()).mean()
        if (
            apart.max() > np.log(_ODD_COLUMN)
            and np.median(apart) < np.log(_ODD_RATIO)
            and clustering.rank.max() >= _ENOUGH_CLUSTERS
            # A jackknife that drops a large cluster makes up for it in the others.
            and abs(others - weight.sum()) < abs(sums.mean() - weight.sum())
        ):
            reason = (
                f'the replicate "{self._name(int(apart.argmax()))}" has a sum unlike the '
                "others', so it may be no replicate weight, and the errors may be far off; "
                "check which columns replicates= selects"
            )
            return Caveats({reason: present})

        if totals.scores.estimand == "total":
            ratio = held.mean(axis=1) / weight
            beyond_chance = abs(held.mean(axis=1) - weight) > held.std(axis=1)
            for text, odd in (
                ("more", ratio > _ODD_RATIO),
                ("less", ratio < 1 / _ODD_RATIO),
            ):
                reason = _OTHER_SCALE.format(f"much {text} than")
                caveats[reason] = totals.combined(odd & beyond_chance, 0) > 0
        if totals.scores.estimand != "quantile" and self._replication.perturbs:
            few = clustering.patterns <= _MOST_CLUSTERS_TOO_FEW
            caveats[_THREE_CLUSTERS] = few & (clustering.df > 0)
        if self._replication.method == "brr" and not self._replication.perturbs:
            caveats[_FAYS] = ~clustering.dropped & (clustering.rank > 1)
        return caveats

    def covariance(self, pairs: Pairs, products: Array | None) -> Array:
        """Return Σ scale·(a replicate's gap in one estimate)·(its gap in the other)."""
        gaps_a, gaps_b = self._gaps[pairs.a], self._gaps[pairs.b]
        pool_a, pool_b = pairs.pool_of_a[:, None], pairs.pool_of_b[:, None]
        covariance = pairs.zeros()
        for some in spans(len(covariance), len(pairs.j) * gaps_a.shape[-1]):
            first = gaps_a[pool_a[some], pairs.j]
            second = gaps_b[pool_b[some], pairs.k]
            covariance[some] = np.einsum("gjr,gjr->gj", first, second)
        return covariance

    def degrees(self, totals: Totals) -> Degrees:
        of_rows, found = degrees_of_rows(totals), self._clustering[totals]
        design, shown = (found.rank - 1.0).clip(0), found.patterns > 0
        quantile = np.minimum(
            design * np.where(shown, found.evenness, 1), of_rows.quantile
        )
        mean = of_rows.mean
        if mean is not None:
            mean = np.where(shown, found.df, np.minimum(design, mean))
        return Degrees(design, quantile, mean, of_rows.unsampled)

    def skewness(self, totals: Totals, moments: Array | None) -> Array:
        return skewness_of_rows(totals, moments, totals.powers[:, 0])

    def caveats(self, totals: Totals) -> Caveats:
        return self._caveats[totals]


def _gaps(totals: Totals, held: Array, sums: Array) -> Array:
    """Return each replicate's estimate less the full sample's, from its Σw and Σwz.

    Only a plain total depends on the replicates' scale against the main weights.
    """
    value, usual = totals.value[..., None], held.mean(axis=-1, keepdims=True)
    if totals.scores.estimand == "total":
        return sums - value
    if totals.scores.total:
        weight = (totals.weight / totals.scale)[..., None]
        return sums * np.where(usual > 0, weight / usual, 1) - value
    if totals.scores.estimand == "ratio":
        held = sums[:, 1::2].repeat(2, axis=1)
    # Away from their mean, the scores also feel a change in the total weight.
    drift = (value - totals.centre[..., None]) * (held / usual - 1)
    return sums / np.where(held, held, np.nan) - value + drift
