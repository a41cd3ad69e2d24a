"""The kernel of `uniformity_test`, whose values are given and may be rounded."""

from __future__ import annotations

import numpy as np

from polars_npq._base.types import Array
from polars_npq._ecdf.rounding import lattice
from polars_npq._rows.jitter import jittered
from polars_npq._rows.results import Table
from polars_npq._rows.rows import Batch, Rows
from polars_npq._topics.cpit import recording, uniformity
from polars_npq._topics.cpit.uniformity import FROM_SUMS, Statistic, pooled


def uniformity_table(
    rows: Rows,
    statistic: Statistic,
    chances: Array,
    resolution: float | None,
    seed: int,
) -> Table:
    values = rows.map(lambda batch: pooled(batch.many("u"), batch.group))
    if resolution is not None:
        values = jittered(values, "u", resolution, seed).map(_reflected)
    watch = lattice(rows.n_groups, "u")
    if statistic in FROM_SUMS:
        test = uniformity.from_sums(rows, statistic, chances)
        summary, seen = values.fold(test.fold.beside(watch))
        outcome = test.finish(summary)
    else:
        seen = values.fold(watch)
        is_logit = statistic == "anderson_darling"
        outcome = uniformity.by_sorting(
            values.map(_logits) if is_logit else values, statistic
        )
    steps = seen.steps()
    coarse = outcome.n * steps**2 > recording.MOST_CLUMPING
    coarse |= np.isinf(outcome.statistic) & (steps > 0)
    recording.rounding_caveats(steps, coarse, "this test").issue(rows)
    return Table(outcome._asdict())


def _reflected(batch: Batch) -> Batch:
    """Fold back what a jitter moved beyond 0 or 1."""
    u = abs(batch["u"])
    return Batch({"u": np.where(u > 1, 2 - u, u)}, batch.group)


def _logits(batch: Batch) -> Batch:
    return Batch({"u": np.log(batch["u"]) - np.log1p(-batch["u"])}, batch.group)
