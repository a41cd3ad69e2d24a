"""The one pass over the replicate weights: every score's sum under each of them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple, cast

import numpy as np

from polars_npq._arrays.segments import offsets_of
from polars_npq._base.types import Array
from polars_npq._inference.variance.design import REPLICATES, Replication
from polars_npq._inference.variance.patterns import Patterns
from polars_npq._inference.variance.pools import Pools
from polars_npq._inference.variance.scores import Scores, Weighting
from polars_npq._inference.variance.tallies import SLOT_BYTES, seen_by
from polars_npq._rows.deferred import Block, Deferred
from polars_npq._rows.pending import Pending, fold_deferred
from polars_npq._rows.rows import WEIGHT, WORKING_COPIES, Batch, Fold, Rows

# So many weights are copied at a time, into a block that stays in the cache. Under a
# tight limit they are fewer.
_BLOCK_ENTRIES, _LEAST_BLOCK_ROWS, _ENTRY_BYTES = 5 << 16, 256, 64
# With fewer rows in a block for each sum, it pays to find which sums they touch.
_ROWS_PER_SUM = 4


class Replicated(NamedTuple):
    # For each `Scores`, its (replicates, depth, slots) table by group.
    tables: list[Array]
    # Those of each domain in turn, pool by pool.
    patterns: Patterns


def replicate_sums(
    rows: Rows,
    replication: Replication,
    all_scores: Sequence[Scores],
    domains: Sequence[tuple[Weighting, Pools]],
) -> Pending[Replicated]:
    """Multiply each block of the replicates by a matrix of the scores by slot."""
    count, n_groups = len(replication.scale), rows.n_groups
    shapes = [(s.shape[0], (n_groups + 1) * s.shape[1]) for s in all_scores]
    starts = offsets_of(np.prod(shapes, axis=1))
    firsts = offsets_of(np.array([pools.size for _, pools in domains]))
    room, names = rows.context.budget // WORKING_COPIES, rows.context.names
    block_rows = max(
        min(_BLOCK_ENTRIES, room // _ENTRY_BYTES) // count, _LEAST_BLOCK_ROWS
    )
    # The place, after all the tables, for what is not wanted.
    spare = starts[-1]

    def entries(batch: Batch) -> tuple[Array, Array]:
        """Return the (rows, terms) places in all the tables, and what is added there."""
        places = np.empty((sum(depth for depth, _ in shapes), len(batch)), np.int32)
        terms, row = np.empty(places.shape), 0
        for scores, start, (_, slots) in zip(all_scores, starts, shapes, strict=False):
            slot, layers = scores.entries(seen_by(scores, batch), batch.group)
            own = slice(row, row + len(layers))
            for layer, z in enumerate(layers):
                np.add(slot, start + layer * slots, out=places[row])
                terms[row], row = 1 if z is None else z, row + 1
            if scores.tilt is not None:
                terms[own] *= scores.tilt(batch)
            if scores.domain is not None:
                np.copyto(places[own], spare, where=~scores.domain(batch))
            if not batch[WEIGHT].all():
                # A row of zero weight has no score in a cell that has no other row.
                lost = (batch[WEIGHT] == 0) & ~np.isfinite(terms[own]).all(axis=0)
                np.copyto(places[own], spare, where=lost)
        multiplier = batch.weight if replication.factors else batch.counts
        if multiplier is not None:
            terms *= multiplier
        # Each block is turned round by itself, within the cache.
        return places.T, terms.T

    def add(summary: tuple[Array, Patterns], batch: Batch) -> None:
        (sums, patterns), (places, terms) = summary, entries(batch)
        weight, unit = batch[WEIGHT], np.ones(len(batch))
        if not replication.factors:
            unit = weight if batch.counts is None else weight / batch.counts
        owners = []
        for (weighting, pools), first in zip(domains, firsts, strict=False):
            tilted = cast(Array, weighting.weight(batch))
            inside = tilted > 0
            if weighting.domain is not None:
                inside &= weighting.domain(batch)
            owner = np.where(inside, pools.regrouped(batch).group + first, -1)
            owners.append((owner, tilted))
        for block in cast(Deferred, batch[REPLICATES]).blocks(block_rows):
            span = block.rows
            used, product = _product(places[span], terms[span], block, len(sums))
            if not np.isfinite(product).all():
                _check_finite(block, (places[span] != spare).any(axis=1), names)
            sums[used] += product
            if open_ := [
                (o[span], w[span]) for o, w in owners if patterns.wants(o[span]).any()
            ]:
                hashed = patterns.hashed(block)
                for owner, tilted in open_:
                    patterns.add(owner, hashed, block, unit[span], tilted)

    fold = Fold(
        lambda: (np.zeros((spare + 1, count)), Patterns(firsts[-1], count, room)),
        add,
        lambda a, b: (a[0] + b[0], a[1].merge(b[1])),
    )
    asked = fold_deferred(rows, fold, spare * count * SLOT_BYTES)

    def finish() -> Replicated:
        sums, patterns = asked.result()
        tables = zip(np.split(sums[:spare], starts[1:-1]), shapes, strict=True)
        return Replicated([t.T.reshape(count, *shape) for t, shape in tables], patterns)

    return Pending(finish)


def _check_finite(block: Block, used: Array, names: Mapping[str, str]) -> None:
    values = block.values[block.place[used]]
    for row, replicate in np.argwhere(~np.isfinite(values))[:1]:
        value = float(values[row, replicate])
        found = "a null or NaN" if np.isnan(value) else repr(value)
        raise ValueError(
            "values must be finite and not null; "
            f'column "{names[f"{REPLICATES}.{replicate}"]}" has {found}'
        )


def _product(
    places: Array, terms: Array, block: Block, size: int
) -> tuple[slice | Array, Array]:
    """Return some of `size` places, and there the sums of the terms times the replicates.

    A dense product is no faster even for few places, and it starts threads of its own.
    """
    from scipy import sparse

    used: slice | Array = slice(None)
    if size * _ROWS_PER_SUM > len(places):
        seen, position = np.zeros(size, dtype=bool), np.empty(size, dtype=np.int32)
        seen[places] = True
        used = np.flatnonzero(seen)
        position[used] = np.arange(size := len(used))
        places = position.take(places)
    starts = offsets_of(np.bincount(block.place)).astype(np.int32) * places.shape[1]
    entries = terms.ravel(), places.ravel(), starts
    return used, sparse.csc_array(entries, (size, len(block.values))) @ block.values
