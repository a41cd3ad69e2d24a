"""Numbering the codes that occur, when far more are possible."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from polars_npq._arrays.segments import offsets_of, segment_starts
from polars_npq._base.errors import OverBudgetError
from polars_npq._base.types import Array
from polars_npq._ecdf.bins import Bins
from polars_npq._rows.rows import WORKING_COPIES, Batch, Fold, Rows

# Up to this many possible codes, keeping them all is cheaper than a pass.
_FEW_CODES = 1 << 14
_FEW_PER_GROUP = 4
# Up to this many, a slot for each is cheaper than sorting. It takes this much in all.
_MOST_SLOTS = 1 << 25
_SLOT_BYTES = 32
# Beyond this, a table of positions leaves the cache, and one of bits is faster.
_MOST_POSITIONS = 1 << 20


def compact(
    rows: Rows, code_of: Callable[[Batch], Array], n_codes: int
) -> tuple[Array, Callable[[Batch], Array]]:
    """Return ascending codes that include every row's, and each row's position there.

    Rows that come only `with_deferred` must be `confined` to those codes.
    """
    if n_codes <= max(_FEW_CODES, _FEW_PER_GROUP * rows.n_groups):
        return np.arange(n_codes), code_of
    if n_codes <= _MOST_SLOTS and rows.fits(_SLOT_BYTES * n_codes):
        return _by_table(rows, code_of, n_codes)
    return _by_sorting(rows, code_of)


def confined(rows: Rows, code_of: Callable[[Batch], Array], codes: Array) -> Rows:
    """Leave out the rows of zero weight whose codes are not among those of the others."""

    def known(batch: Batch) -> Batch:
        if batch.weight is None or batch.weight.all():
            return batch
        return batch.take(np.isin(code_of(batch), codes))

    return replace(rows, deferred=rows.deferred and rows.deferred.map(known))


def _by_table(
    rows: Rows, code_of: Callable[[Batch], Array], n_codes: int
) -> tuple[Array, Callable[[Batch], Array]]:
    def add(seen: Array, batch: Batch) -> None:
        seen[code_of(batch)] = True

    seen = rows.fold(Fold(lambda: np.zeros(n_codes, dtype=bool), add))
    if n_codes <= _MOST_POSITIONS:
        position = np.cumsum(seen) - 1
        return np.flatnonzero(seen), lambda batch: position.take(code_of(batch))
    bits = np.packbits(seen, bitorder="little")
    before = offsets_of(np.bitwise_count(bits))

    def position_of(batch: Batch) -> Array:
        code = code_of(batch)
        byte, below = code >> 3, (1 << (code & 7).astype(np.uint8)) - 1
        return before.take(byte) + np.bitwise_count(bits.take(byte) & below)

    return np.flatnonzero(seen), position_of


def _by_sorting(
    rows: Rows, code_of: Callable[[Batch], Array]
) -> tuple[Array, Callable[[Batch], Array]]:
    budget = rows.context.budget

    def merge(first: list[Array], second: list[Array]) -> list[Array]:
        first += second
        # Merge when the newer pieces outweigh the first, to keep the work linear.
        if sum(map(len, first[1:])) > len(first[0]):
            first[:] = [_distinct(np.concatenate(first))]
            if first[0].nbytes * WORKING_COPIES > budget:
                raise OverBudgetError("the summaries")
        return first

    def add(found: list[Array], batch: Batch) -> None:
        merge(found, [_distinct(code_of(batch))])

    found = rows.fold(Fold(lambda: [np.zeros(0, dtype=np.int64)], add, merge))
    codes = _distinct(np.concatenate(found))
    bins = Bins(codes[:-1], closed="right")
    return codes, lambda batch: bins.index(code_of(batch))


def _distinct(codes: Array) -> Array:
    codes = np.sort(codes)
    return codes[segment_starts(codes)]
