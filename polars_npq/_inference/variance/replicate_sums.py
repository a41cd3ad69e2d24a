"""The one pass over the replicate weights: every score's sum under each of them.

The sums of all the scores are the *places* of one table, with a column for each replicate.
A row adds a term, times its replicate weights, to one place for each layer of the scores.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from polars_npq._arrays.segments import offsets_of
from polars_npq._base.types import Array
from polars_npq._inference.variance.design import REPLICATES, Replication
from polars_npq._inference.variance.patterns import Patterns
from polars_npq._inference.variance.pools import Pools
from polars_npq._inference.variance.scores import Scores, Weighting
from polars_npq._inference.variance.tallies import SLOT_BYTES, in_slices, seen_by
from polars_npq._rows.deferred import Block, Deferred
from polars_npq._rows.pending import Pending, fold_deferred
from polars_npq._rows.rows import WEIGHT, WORKING_COPIES, Batch, Fold, Rows

# So many weights are copied at a time, into a block that stays in the cache. Under a
# tight limit they are fewer.
_BLOCK_ENTRIES = 5 << 16
_LEAST_BLOCK_ROWS = 256
_ENTRY_BYTES = 64
# So many layers are multiplied at a time, which makes the copying of a block a small part
# of the work. Each takes these bytes a row, and so does each domain.
_LAYERS_AT_ONCE = 64
_LAYER_BYTES = 16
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
    n_replicates = len(replication.scale)
    room = rows.context.budget // WORKING_COPIES
    block_entries = min(_BLOCK_ENTRIES, room // _ENTRY_BYTES)
    shapes = [(s.shape[0], (rows.n_groups + 1) * s.shape[1]) for s in all_scores]
    starts = offsets_of(np.prod(shapes, axis=1))
    n_places = int(starts[-1])
    n_layers = sum(depth for depth, _ in shapes)
    n_domains = sum(pools.size for _, pools in domains)
    adder = _ReplicateAdder(
        all_scores,
        starts,
        n_layers,
        domains,
        replication.factors,
        max(block_entries // n_replicates, _LEAST_BLOCK_ROWS),
        rows.context.names,
    )

    def start() -> tuple[Array, Patterns]:
        sums = np.zeros((n_places + 1, n_replicates))
        return sums, Patterns(n_domains, n_replicates, room)

    fold = Fold(start, adder.add, lambda a, b: (a[0] + b[0], a[1].merge(b[1])))
    row_bytes = _LAYER_BYTES * (min(n_layers, _LAYERS_AT_ONCE) + len(domains))
    fold = in_slices(fold, row_bytes, rows.context.budget)
    asked = fold_deferred(rows, fold, n_places * n_replicates * SLOT_BYTES)

    def finish() -> Replicated:
        sums, patterns = asked.result()
        by_scores = zip(np.split(sums[:n_places], starts[1:-1]), shapes, strict=True)
        tables = [table.T.reshape(n_replicates, *shape) for table, shape in by_scores]
        return Replicated(tables, patterns)

    return Pending(finish)


@dataclass(frozen=True)
class _ReplicateAdder:
    all_scores: Sequence[Scores]
    # The first place of each `Scores`. The last is a spare, for what is not wanted.
    starts: Array
    n_layers: int
    domains: Sequence[tuple[Weighting, Pools]]
    # As in `Replication`.
    factors: bool
    block_rows: int
    names: Mapping[str, str]

    def add(self, summary: tuple[Array, Patterns], batch: Batch) -> None:
        sums, patterns = summary
        replicates = cast(Deferred, batch[REPLICATES])
        memberships = list(self._memberships(batch))
        # What a replicate's entry is if it leaves the row as it is.
        unchanged = (
            batch[WEIGHT] if batch.counts is None else batch[WEIGHT] / batch.counts
        )
        if self.factors:
            unchanged = np.ones(len(batch))
        for turn, (places, terms) in enumerate(self._entries(batch)):
            for block in replicates.blocks(self.block_rows):
                self._add_block(sums, places[block.rows], terms[block.rows], block)
                if turn == 0:
                    patterns.add(block, unchanged, memberships)

    def _add_block(
        self, sums: Array, places: Array, terms: Array, block: Block
    ) -> None:
        used, product = _product(places, terms, block, len(sums))
        if not np.isfinite(product).all():
            _check_finite(block, (places != self.starts[-1]).any(axis=1), self.names)
        sums[used] += product

    def _memberships(self, batch: Batch) -> Iterator[tuple[Array, Array]]:
        """Yield each row's number among the patterns' domains, or −1, and its weight."""
        first = 0
        for weighting, pools in self.domains:
            weight = cast(Array, weighting.weight(batch))
            inside = weight > 0
            if weighting.domain is not None:
                inside &= weighting.domain(batch)
            yield np.where(inside, pools.regrouped(batch).group + first, -1), weight
            first += pools.size

    def _entries(self, batch: Batch) -> Iterator[tuple[Array, Array]]:
        """Yield (rows, some layers) places and terms, in arrays that are used again."""
        places = np.empty((min(self.n_layers, _LAYERS_AT_ONCE), len(batch)), np.int32)
        terms = np.empty(places.shape)
        layers = self._layers(batch)
        for start in range(0, self.n_layers, len(places)):
            count = min(len(places), self.n_layers - start)
            for i in range(count):
                places[i], terms[i] = next(layers)
            # Each block is turned round by itself, within the cache.
            yield places[:count].T, terms[:count].T

    def _layers(self, batch: Batch) -> Iterator[tuple[Array, Array | float]]:
        """Yield each layer's places and terms, by row."""
        spare = self.starts[-1]
        for index, scores in enumerate(self.all_scores):
            # Replicates that are complete weights are those of one observation.
            multiplier = batch.weight if self.factors else batch.counts
            if scores.tilt is not None:
                tilt = scores.tilt(batch)
                multiplier = tilt if multiplier is None else multiplier * tilt
            slot, layers = scores.entries(seen_by(scores, batch), batch.group)
            slot = slot.astype(np.int32)
            left_out = _left_out(scores, batch)
            start, stop = self.starts[index : index + 2]
            firsts = range(start, stop, (stop - start) // scores.shape[0])
            for first, z in zip(firsts, layers, strict=True):
                place = slot + first
                if left_out is not None:
                    np.copyto(place, spare, where=left_out)
                if z is None:
                    yield place, 1.0 if multiplier is None else multiplier
                else:
                    yield place, z if multiplier is None else z * multiplier


def _left_out(scores: Scores, batch: Batch) -> Array | None:
    """Return the mask of the rows that add nothing to some scores, if there may be any."""
    outside = None if scores.domain is None else ~scores.domain(batch)
    if batch[WEIGHT].all():
        return outside
    # A row whose main weight is 0 has no score in a group that has no other row.
    weightless = np.flatnonzero(batch[WEIGHT] == 0)
    some = batch.take(weightless)
    _, layers = scores.entries(seen_by(scores, some), some.group)
    has_score = np.ones(len(some), dtype=bool)
    for z in layers:
        if z is not None:
            has_score &= np.isfinite(z)
    if scores.tilt is not None:
        has_score &= np.isfinite(scores.tilt(some))
    left_out = np.zeros(len(batch), dtype=bool) if outside is None else outside
    left_out[weightless[~has_score]] = True
    return left_out


def _check_finite(block: Block, used: Array, names: Mapping[str, str]) -> None:
    values = block.values[block.place[used]]
    faulty = np.argwhere(~np.isfinite(values))
    if len(faulty):
        row, replicate = faulty[0]
        value = float(values[row, replicate])
        shown = "a null or NaN" if np.isnan(value) else repr(value)
        raise ValueError(
            "values must be finite and not null; "
            f'column "{names[f"{REPLICATES}.{replicate}"]}" has {shown}'
        )


def _product(
    places: Array, terms: Array, block: Block, n_places: int
) -> tuple[slice | Array, Array]:
    """Return some of the places, and there the sums of the terms times the replicates.

    That is the product of a sparse (places, rows) matrix of the terms with the block. A
    dense product is no faster even for few places, and it starts threads of its own.
    """
    from scipy import sparse

    used: slice | Array = slice(None)
    if n_places * _ROWS_PER_SUM > len(places):
        # Number the places anew, leaving out those that the block does not touch.
        touched = np.zeros(n_places, dtype=bool)
        touched[places] = True
        used = np.flatnonzero(touched)
        new_number = np.empty(n_places, dtype=np.int32)
        n_places = len(used)
        new_number[used] = np.arange(n_places)
        places = new_number.take(places)
    starts = offsets_of(np.bincount(block.place)).astype(np.int32) * places.shape[1]
    entries = terms.ravel(), places.ravel(), starts
    return used, sparse.csc_array(entries, (n_places, len(block.values))) @ block.values
