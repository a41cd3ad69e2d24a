"""The table of each sample's distribution functions at every value, in bounded memory."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterator, Sequence

import numpy as np

from polars_npq._arrays.segments import search
from polars_npq._arrays.sorting import order_by_group
from polars_npq._base.types import Array
from polars_npq._ecdf.cumulative import Cumulative
from polars_npq._rows.ordering import sorted_rows
from polars_npq._rows.pieces import Piece, kept
from polars_npq._rows.results import Table, TableInPieces, Value
from polars_npq._rows.rows import WORKING_COPIES, Batch, concatenate
from polars_npq._topics.tilt import curves
from polars_npq._topics.tilt.model.fit import Fit
from polars_npq._topics.tilt.model.samples import PooledSamples

# Each value takes a copy of its group's covariance matrix; this many entries at a time.
_MOST_ENTRIES = 1 << 20


def at_every_value(
    samples: PooledSamples, fit: Fit, bandwidth: float | None, *, with_errors: bool
) -> TableInPieces:
    """Return the rows by group, then sample, then value."""
    room = samples.rows.context.budget // WORKING_COPIES
    pieces = kept(_estimates(samples, fit, with_errors), room)
    if bandwidth is not None:
        pieces = kept(_with_density(pieces, bandwidth), room)
    return TableInPieces(_sample_by_sample(pieces, samples))


def _estimates(samples: PooledSamples, fit: Fit, with_errors: bool) -> Iterator[Batch]:
    """Yield the distinct values in order, with sample s's fields as `cdf.s` and so on."""
    count = curves.count_curve_terms(fit, with_errors=with_errors)

    def terms(batch: Batch) -> dict[str, Array]:
        batch = curves.add_chances(fit.tilt, batch)
        found = curves.curve_terms(batch, with_errors=with_errors)
        return {str(j): term for j, term in enumerate(found)}

    def fields(values: Batch) -> Batch:
        sums = np.array([values[f"{j}_through"] for j in range(count)])[..., None]
        n, fitted = values.of(samples.n), values.of(fit.fitted)
        matrix = values.of(fit.covariance) if with_errors else fit.covariance
        columns = {
            f"{name}.{s}": column[:, 0]
            for s in range(n.shape[1])
            for name, column in curves.curve_fields(sums, s, n, matrix, fitted).items()
        }
        return Batch({"y": values["y"], **columns}, values.group)

    step = max(_MOST_ENTRIES // fit.covariance[0].size, 1)
    values = Cumulative(sorted_rows(samples.rows, "y"), terms).at_values()
    return values.map(lambda v: concatenate(list(map(fields, v.slices(step))))).scan()


def _with_density(pieces: Sequence[Piece], bandwidth: float) -> Iterator[Batch]:
    """Add `density.s`, by looking the fitted functions up on either side of each value."""
    filled, firsts = [], []
    for piece in pieces:
        if len(batch := piece()):
            filled.append(piece)
            firsts.append((batch.group[0], batch["y"][0]))

    def cdf_at(batch: Batch, shift: float) -> Array:
        group, y = batch.group, batch["y"] + shift
        cdf = np.zeros((len(batch.many("cdf")), len(batch)))
        ends = [(group[i], y[i]) for i in (0, -1)] if len(batch) else [(0, 0)] * 2
        first, last = (bisect_right(firsts, end) for end in ends)
        for piece in filled[max(first - 1, 0) : last]:
            known = piece()
            start, stop = (np.searchsorted(known.group, group + i) for i in (0, 1))
            place = search(known["y"], start, stop, y, "right")
            found = place > start
            cdf[:, found] = np.array(known.many("cdf"))[:, place[found] - 1]
        return cdf

    for piece in pieces:
        batch = piece()
        low, high = cdf_at(batch, -bandwidth), cdf_at(batch, bandwidth)
        by_sample = enumerate(curves.density(low, high, bandwidth))
        columns = {f"density.{s}": column for s, column in by_sample}
        yield Batch({**batch.columns, **columns}, batch.group)


def _sample_by_sample(
    pieces: Sequence[Piece], samples: PooledSamples
) -> Iterator[Table]:
    """Yield the table. A group that spans pieces is read again for each of its samples."""
    width = samples.n.shape[1]
    spanned: list[Piece] = []
    group = -1

    def spanning() -> Iterator[Table]:
        for s in range(width):
            for piece in spanned:
                batch = piece()
                own = slice(*np.searchsorted(batch.group, [group, group + 1]))
                yield _table(batch.take(own), samples, [s])

    for piece in pieces:
        batch = piece()
        spanned.append(piece)
        if len(batch) and batch.group[-1] != group:
            yield from spanning()
            within = slice(*np.searchsorted(batch.group, [group + 1, batch.group[-1]]))
            yield _table(batch.take(within), samples, range(width))
            spanned, group = [piece], batch.group[-1]
    yield from spanning()


def _table(values: Batch, samples: PooledSamples, parts: Sequence[int]) -> Table:
    """Make rows of some samples, in the groups that have them."""
    names = [name[:-2] for name in values.columns if name.endswith(".0")]
    batches = []
    for s in parts:
        columns = {name: values[f"{name}.{s}"] for name in names}
        columns |= {"value": values["y"], "sample": np.full(len(values), s)}
        batch, present = Batch(columns, values.group), samples.present[:, s]
        batches.append(batch if present.all() else batch.take(present[values.group]))
    rows = concatenate(batches)
    order = order_by_group(rows.group, len(samples.n))
    rows = rows if order is None else rows.take(order)
    labels: Value = samples.labels(rows.group, rows["sample"])
    return Table({**rows.columns, "sample": labels}, rows.group)
