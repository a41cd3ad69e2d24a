"""The terms of a basis as the fit reads them, and those of the bases that are formulas."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from polars_npq._arrays.segments import Adder, empty_ranges, merge_ranges, widen
from polars_npq._base.types import Array
from polars_npq._rows.rows import Batch, Fold

BasisName: TypeAlias = Literal["ranks", "linear", "quadratic", "log", "gamma"]
MOST_RANK_DEGREE = 8
# Each named basis, as patterns for the names of its terms.
TERMS = {
    "ranks": ["z({})", *(f"z({{}})^{j}" for j in range(2, MOST_RANK_DEGREE + 1))],
    "linear": ["{}"],
    "quadratic": ["{}", "{}^2"],
    "log": ["log({})"],
    "gamma": ["{}", "log({})"],
}


class Terms(NamedTuple):
    """Well-scaled terms z that, with a constant, span the user's basis."""

    columns: Callable[[Batch], list[Array]]
    # (groups, 1 + terms): which of (1, z) each group has. The others are 0 in its rows.
    used: Array
    # (groups, 1 + terms, 1 + terms): from coefficients of (1, z) to the user's own.
    to_raw: Array
    # For orthonormal terms: how many rows each group's prior is worth. See `fit`.
    ridge: Array | None = None


class TermRanges(NamedTuple):
    # (terms, groups) sums of the raw terms, and their (terms, 2, groups) least and greatest.
    totals: Array
    ranges: Array


def _raw_terms(basis: BasisName | None, batch: Batch) -> list[Array]:
    """Return the columns to standardise. The square is taken after that, not before."""
    if basis is None:
        return batch.many("basis")
    if basis == "ranks":
        return []
    y = batch["y"]
    if basis in ("linear", "quadratic"):
        return [y]
    return [np.log(y)] if basis == "log" else [y, np.log(y)]


def term_ranges(
    basis: BasisName | None, n_terms: int, n_groups: int
) -> Fold[TermRanges]:
    """Return the fold for what `standardised` needs to know of the rows."""
    n_raw = 0 if basis == "ranks" else 1 if basis == "quadratic" else n_terms

    def start() -> TermRanges:
        ranges = np.array([empty_ranges(n_groups, np.dtype(np.float64))] * n_raw)
        return TermRanges(np.zeros((n_raw, n_groups)), ranges)

    def add(summary: TermRanges, batch: Batch) -> None:
        adder = Adder(batch.group)
        for j, term in enumerate(_raw_terms(basis, batch)):
            adder.add(summary.totals[j], term)
            widen(summary.ranges[j], batch.group, term)

    def merge(first: TermRanges, second: TermRanges) -> TermRanges:
        ranges = np.array(list(map(merge_ranges, first.ranges, second.ranges)))
        return TermRanges(first.totals + second.totals, ranges)

    return Fold(start, add, merge)


def standardised(
    basis: BasisName | None, n_terms: int, summary: TermRanges, n_rows: Array
) -> Terms:
    """Return a formula's terms, centred and scaled in each group of `n_rows` rows."""
    # The centre keeps the terms accurate; the scale only keeps their powers in range.
    low, high = summary.ranges.transpose(1, 0, 2)
    centre = (summary.totals / np.maximum(n_rows, 1)).clip(low, high)
    scale = np.where(high > low, high / 2 - low / 2, 1)
    centre[:, n_rows == 0] = 0

    def columns(batch: Batch) -> list[Array]:
        raw = zip(_raw_terms(basis, batch), centre, scale, strict=True)
        z = [(term - batch.of(middle)) / batch.of(unit) for term, middle, unit in raw]
        return [z[0], z[0] * z[0]] if basis == "quadratic" else z

    to_raw = np.zeros((len(n_rows), n_terms + 1, n_terms + 1))
    to_raw[:, 0, 0] = 1
    for j in range(len(centre)):
        to_raw[:, 0, j + 1] = -centre[j] / scale[j]
        to_raw[:, j + 1, j + 1] = 1 / scale[j]
    if basis == "quadratic":
        shift, slope = to_raw[:, 0, 1], to_raw[:, 1, 1]
        to_raw[:, :, 2] = np.column_stack(
            [shift * shift, 2 * shift * slope, slope * slope]
        )
    return Terms(columns, np.ones(to_raw.shape[:2], dtype=bool), to_raw)
