"""Checks of the tilt itself: the plain distribution functions against the fitted ones.

One looks at each quantile, and the other at the largest gap, by resampling.
"""

from __future__ import annotations

import numpy as np

from polars_npq._arrays.hashing import hash_rows, hash_seed, mix
from polars_npq._arrays.running import Segments
from polars_npq._arrays.segments import (
    add_at,
    chunks_of,
    groups_of,
    offsets_of,
    search,
    segment_starts,
)
from polars_npq._arrays.sorting import sort_rows
from polars_npq._base.types import Array
from polars_npq._rows.rows import Batch, Rows
from polars_npq._topics.tilt.model.bases import BasisName
from polars_npq._topics.tilt.model.fit import Fit, Tilt, fit_tilt
from polars_npq._topics.tilt.model.samples import PART

# A group's rows times its resamples: about a minute's work.
MOST_RESAMPLED_ROWS = 100_000_000
# Resamples are fitted together, up to this many rows, or what the memory limit allows.
_CHUNK_ROWS = 1 << 19
_ROW_BYTES = 256
# A resample may repeat the data, whose statistic must then count as reached.
_SAME = 1e-7
_MISFIT = (
    "the tilt does not fit: at a quantile, a sample's own distribution is further from "
    "the fitted one than chance allows, so the quantiles may be biased and their "
    'intervals miss; {cure}. details="all" shows where, as fit_z. Chance alone does this '
    "to about 1 group in 100"
)
_LEVEL = 0.01


def misfit_warning(basis: BasisName | None) -> str:
    if basis == "ranks":
        return _MISFIT.format(cure="use quantile_interval, which needs no tilt")
    return _MISFIT.format(cure='pass basis="ranks", or use quantile_interval')


def fit_z(gap: Array, variance: Array) -> Array:
    """Return the gaps in standard errors; NaN where the fit leaves a gap no freedom."""
    return gap / np.sqrt(np.where(variance > 0, variance, np.nan))


def misfits(gap: Array, variance: Array, n: Array, df: Array) -> Array:
    """Say which groups have a gap too large for chance, among all (samples, p) of theirs.

    A gap counts rows, of which few may be expected, so half a row is taken off it.
    The table's rows share the level equally, as in Bonferroni's bound.
    """
    from scipy import special

    z = fit_z(np.maximum(abs(gap) - 0.5 / n, 0), variance)
    tests = np.isfinite(z).sum(axis=(1, 2), keepdims=True)
    # Most gaps are far too small to need Student's tail, which is slow.
    large = z > -special.ndtri(_LEVEL / 2)
    pvalue = np.ones_like(z)
    pvalue[large] = 2 * special.stdtr(np.broadcast_to(df, z.shape)[large], -z[large])
    return np.any(large & (pvalue * tests < _LEVEL), axis=(1, 2))


def _largest_gap(batch: Batch, tilt: Tilt) -> Array:
    """Return maxₛ √nₛ·sup|fitted − plain| by group, from rows sorted by group and y."""
    groups, sizes = Segments(batch.group), np.sqrt(np.maximum(tilt.n, 1))
    ends_a_value = np.roll(segment_starts(batch.group, batch["y"]), -1)
    largest = np.zeros(len(tilt.n))
    for s, chance in enumerate(tilt.chances(batch)):
        gap = abs(groups.accumulate(chance - (batch[PART] == s))) * ends_a_value
        gap /= batch.of(sizes[:, s])
        np.maximum.at(largest, groups.group, np.maximum.reduceat(gap, groups.starts))
    return largest


def model_test(rows: Rows, fit: Fit, resamples: int, seed: int) -> tuple[Array, Array]:
    """Return the statistic and its p-value by group.

    The draws are hashes of the seed and the samples' values, so neither the order of
    the rows, the samples' labels nor the other groups have any say.
    """
    n, n_groups = fit.tilt.n, rows.n_groups
    width, total = n.shape[1], n.sum(axis=1)
    if (work := int(total.max()) * resamples) > MOST_RESAMPLED_ROWS:
        raise ValueError(
            f"the model test would resample {work:,} rows, and the limit is "
            f"{MOST_RESAMPLED_ROWS:,}; ask for fewer resamples, or test a random sample"
        )
    rows.reserve(_ROW_BYTES * total.sum(), "the rows")
    batch = rows.load()
    # Ties in y may differ in a basis of the user's own.
    n_terms = len(batch.many("z"))
    for key in [*(f"z.{j}" for j in range(n_terms)), "y"]:
        batch = batch.take(sort_rows(batch[key], batch.group, n_groups).order)
    observed = _largest_gap(batch, fit.tilt)

    keys = np.zeros(n.size, dtype=np.uint64)
    add_at(keys, batch.group * width + batch[PART], hash_rows([batch["y"]]))
    keys = keys.reshape(n.shape)
    # Samples with the same values still need draws of their own.
    twins = (
        np.tril(keys[:, :, None] == keys[:, None, :], -1).sum(axis=2).astype(np.uint64)
    )
    keys = mix(mix(keys + twins) ^ keys.sum(axis=1, keepdims=True) ^ hash_seed(seed))
    segments, offsets = Segments(batch.group), offsets_of(total)
    cumulative = np.concatenate(
        [segments.accumulate(c) for c in fit.tilt.chances(batch)]
    )

    reached, valid = np.zeros((2, n_groups))
    groups = np.flatnonzero(fit.fitted)
    chunk_rows = min(_CHUNK_ROWS, max(rows.context.budget // _ROW_BYTES, 1))
    for first, last in chunks_of(offsets_of(total[groups] * resamples), chunk_rows):
        step = max(chunk_rows // max(int(total[groups[first:last]].sum()), 1), 1)
        for done in range(0, resamples if last > first else 0, step):
            numbers = np.arange(done, min(done + step, resamples), dtype=np.uint64)
            owner = groups[first:last].repeat(len(numbers))
            seeds = mix(keys[owner] + mix(np.tile(numbers, last - first))[:, None])
            drawn = _resampled(batch, cumulative, offsets, owner, n[owner], seeds)
            resampled = rows.of_batch(drawn, len(owner))
            ridge = None if fit.ridge is None else fit.ridge[owner]
            refit = fit_tilt(resampled, n[owner], fit.used[owner], ridge)
            beyond = _largest_gap(drawn, refit.tilt) >= observed[owner] - _SAME
            valid += np.bincount(owner, refit.fitted, n_groups)
            reached += np.bincount(owner, beyond & refit.fitted, n_groups)
    return observed, (reached + 1) / (valid + 1)


def _resampled(
    batch: Batch,
    cumulative: Array,
    offsets: Array,
    owner: Array,
    n: Array,
    seeds: Array,
) -> Batch:
    """Draw each sample afresh from its fitted distribution; the rows come sorted."""
    cell = groups_of(offsets_of(n.ravel()))
    resample, part = np.divmod(cell, n.shape[1])
    bits = mix(seeds.ravel().take(cell) + Segments(cell).position().astype(np.uint64))
    target = (bits >> np.uint64(11)) * 2.0**-53 * n.ravel().take(cell)
    base, group = part * len(batch), owner.take(resample)
    start, stop = base + offsets.take(group), base + offsets.take(group + 1)
    row = search(cumulative, start, stop - 1, target, "right") - base
    order, row, _ = sort_rows(row, resample, len(owner))
    return Batch({**batch.take(row).columns, PART: part.take(order)}, resample)
