"""Each group's samples and its standardised basis: the first pass of every method."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from polars_npq._arrays.running import Segments
from polars_npq._arrays.segments import Adder, empty_ranges, merge_ranges, widen
from polars_npq._base.types import Array
from polars_npq._ecdf.codes import compact, confined
from polars_npq._ecdf.first_pass import FirstPass, check_weight, first_pass
from polars_npq._inference.variance.design import DESIGN, SurveyDesign
from polars_npq._inference.variance.tallies import effective_sizes
from polars_npq._rows.results import Coded
from polars_npq._rows.rows import COUNTS, WEIGHT, Batch, Fold, Rows

# The column with the place of a row's sample among those of its group.
PART = "part"
# Dividing by a smaller total could overflow.
_LEAST_WEIGHT = 1e-250

BasisName: TypeAlias = Literal["linear", "quadratic", "log", "gamma"]
# Each named basis, as patterns for the names of its terms.
TERMS = {
    "linear": ["{}"],
    "quadratic": ["{}", "{}^2"],
    "log": ["log({})"],
    "gamma": ["{}", "log({})"],
}


def weighted(batch: Batch, term: Array) -> Array:
    """Return a term times the rows' weights, if they have any."""
    return term if batch.weight is None else term * batch.weight


def _raw_terms(basis: BasisName | None, batch: Batch) -> list[Array]:
    """Return the columns to standardise. The square is taken after that, not before."""
    if basis is None:
        return batch.many("basis")
    y = batch["y"]
    if basis in ("linear", "quadratic"):
        return [y]
    return [np.log(y)] if basis == "log" else [y, np.log(y)]


@dataclass(frozen=True)
class PooledSamples:
    """`rows` have `y`, `PART` and the terms `z.j`.

    With weights or counts they also have weights, which sum to each sample's `n`.
    Arrays by sample are (groups, width), padded for the groups with fewer samples.
    """

    rows: Rows
    prepare: Callable[[Batch], Batch]
    # The rows as they came, and their design.
    source: Rows
    sampling: SurveyDesign | None
    # The observations, the rows that stand for them, and the sum of the given weights.
    n: Array
    n_rows: Array
    weight: Array
    label: Array
    # (groups, 1 + terms, 1 + terms): from coefficients of (1, z) to the user's own.
    to_raw: Array
    # A few rows, with `y` and `PART`. They vary with batching, so only speed may rest on them.
    drawn: Batch

    @property
    def present(self) -> Array:
        return self.n > 0

    @property
    def plain(self) -> bool:
        """Say if the observations are independent and weigh the same, as in the paper."""
        return self.sampling is None and not self.source.weighted

    @cached_property
    def n_effective(self) -> Array:
        """Return Kish's sizes. With weights it takes a pass."""
        if not self.source.weighted:
            return self.n
        width = self.n.shape[1]
        cells = self.rows.map(
            lambda b: Batch(b.columns, b.group * width + b[PART]), self.n.size
        )
        return effective_sizes(cells, self.n.ravel()).reshape(self.n.shape)

    def place_of(self, argument: str, wanted: Any) -> Array:
        """Return a label's place in each group, or -1 where the group lacks it."""
        context = self.rows.context
        code = context.label_code("sample", argument, wanted) if self.n.any() else -1
        match = self.present & (self.label == code)
        lacking = ~match.any(axis=1)
        self.rows.warn(
            lacking & self.n.any(axis=1), f"a group lacks the {argument} {wanted!r}"
        )
        return np.where(lacking, -1, match.argmax(axis=1))

    def labels(self, group: Array, part: Array) -> Coded:
        return Coded("sample", self.label[group, part])


class _TermRanges(NamedTuple):
    # (terms, groups) sums of the raw terms, and their (terms, 2, groups) least and greatest.
    totals: Array
    ranges: Array


def _spread(basis: BasisName | None, shape: tuple[int, int]) -> Fold[_TermRanges]:
    def start() -> _TermRanges:
        ranges = np.array([empty_ranges(shape[1], np.dtype(np.float64))] * shape[0])
        return _TermRanges(np.zeros(shape), ranges)

    def add(spread: _TermRanges, batch: Batch) -> None:
        adder = Adder(batch.group)
        for j, term in enumerate(_raw_terms(basis, batch)):
            adder.add(spread.totals[j], term)
            widen(spread.ranges[j], batch.group, term)

    def merge(first: _TermRanges, second: _TermRanges) -> _TermRanges:
        ranges = np.array(list(map(merge_ranges, first.ranges, second.ranges)))
        return _TermRanges(first.totals + second.totals, ranges)

    return Fold(start, add, merge)


def find_samples(
    source: Rows, basis: BasisName | None, n_terms: int, sampling: SurveyDesign | None
) -> PooledSamples:
    rows = source.without_deferred()
    n_groups, n_labels = rows.n_groups, max(len(rows.context.labels["sample"]), 1)

    def code_of(batch: Batch) -> Array:
        label = batch["sample"]
        return label if n_groups == 1 else batch.group * n_labels + label

    codes, cell_of = compact(rows, code_of, n_groups * n_labels)
    n_raw = 1 if basis == "quadratic" else n_terms

    def add_cells(summary: FirstPass, batch: Batch) -> None:
        by_cell.add(summary, Batch(batch.columns, cell_of(batch)))

    by_cell = first_pass(len(codes), "y", rows.weight)
    first, (totals, ranges) = rows.fold(
        replace(by_cell, add=add_cells).beside(_spread(basis, (n_raw, n_groups)))
    )
    found = np.flatnonzero(first.n_rows)
    source = confined(source, code_of, codes[found])
    group, label = np.divmod(codes[found], n_labels)
    part = np.zeros(len(codes), dtype=np.intp)
    part[found] = Segments(group).position()
    width = max(int(part.max(initial=0)) + 1, 2)
    rows.reserve(64 * n_groups * (width * (n_terms + 1)) ** 2)

    def by_sample(values: Array) -> Array:
        table = np.zeros((n_groups, width), dtype=values.dtype)
        table[group, part[found]] = values
        return table

    n, n_rows = by_sample(first.n[found]), by_sample(first.n_rows[found])
    total = first.n.astype(np.float64) if first.weight is None else first.weight
    weight, rescaling = by_sample(total[found]), first.n / total
    check_weight(weight.sum(axis=1), rows)
    check_weight(weight, rows, _LEAST_WEIGHT)
    # The centre keeps the terms accurate; the scale only keeps their powers in range.
    low, high = ranges.transpose(1, 0, 2)
    centre = (totals / np.maximum(n_rows.sum(axis=1), 1)).clip(low, high)
    scale = np.where(high > low, high / 2 - low / 2, 1)
    centre[:, ~n.any(axis=1)] = 0

    def prepare(batch: Batch) -> Batch:
        raw = zip(_raw_terms(basis, batch), centre, scale, strict=True)
        z = [(term - batch.of(middle)) / batch.of(unit) for term, middle, unit in raw]
        if basis == "quadratic":
            z.append(z[0] * z[0])
        cell = cell_of(batch)
        columns = {**batch.only("y", COUNTS, DESIGN).columns, PART: part.take(cell)}
        if batch.weight is not None:
            columns[WEIGHT] = batch.weight * rescaling.take(cell)
        return Batch(
            columns | {f"z.{j}": term for j, term in enumerate(z)}, batch.group
        )

    to_raw = np.zeros((n_groups, n_terms + 1, n_terms + 1))
    to_raw[:, 0, 0] = 1
    for j in range(n_raw):
        to_raw[:, 0, j + 1], to_raw[:, j + 1, j + 1] = (
            -centre[j] / scale[j],
            1 / scale[j],
        )
    if basis == "quadratic":
        shift, slope = to_raw[:, 0, 1], to_raw[:, 1, 1]
        to_raw[:, :, 2] = np.column_stack(
            [shift * shift, 2 * shift * slope, slope * slope]
        )
    drawn = first.sample if found.size else Batch({"y": np.zeros(0)}, found)
    drawn = Batch(
        {**drawn.columns, PART: part[drawn.group]}, codes[drawn.group] // n_labels
    )
    prepared, sizes = rows.map(prepare).precomputed(), (n, n_rows, weight)
    return PooledSamples(
        prepared, prepare, source, sampling, *sizes, by_sample(label), to_raw, drawn
    )
