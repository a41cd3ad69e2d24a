"""Each group's samples and the terms of its basis: the first passes of every method."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from polars_npq._arrays.running import Segments
from polars_npq._base.types import Array
from polars_npq._ecdf.codes import compact, confined
from polars_npq._ecdf.distribution import Distribution
from polars_npq._ecdf.first_pass import FirstPass, check_weight, first_pass
from polars_npq._inference.variance.design import DESIGN, SurveyDesign
from polars_npq._inference.variance.tallies import effective_sizes
from polars_npq._rows.results import Coded
from polars_npq._rows.rows import COUNTS, WEIGHT, Batch, Rows
from polars_npq._topics.tilt.model import bases, ranks
from polars_npq._topics.tilt.model.bases import BasisName, Terms

# The column with the place of a row's sample among those of its group.
PART = "part"
# Dividing by a smaller total could overflow.
_LEAST_WEIGHT = 1e-250
# An entry of a group's information matrix, with the arrays made from it.
_INFORMATION_BYTES = 64


def weighted(batch: Batch, term: Array) -> Array:
    """Return a term times the rows' weights, if they have any."""
    return term if batch.weight is None else term * batch.weight


def precomputed_if_small(rows: Rows, n_rows: Array, n_columns: int) -> Rows:
    """Work out some further columns once, if that takes under a third of the limit."""
    return rows.precomputed() if rows.fits(3 * 8 * n_columns * n_rows.sum()) else rows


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
    terms: Terms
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


def first_pass_from(
    rows: Rows, drawn: Batch, n_rows: Array, weight: Array | None
) -> FirstPass:
    """Return what selection's first pass would find, from what is known already."""
    summary = rows.of_batch(drawn, len(n_rows)).fold(first_pass(len(n_rows), "y", None))
    total = None if weight is None else weight.astype(np.float64)
    return replace(summary, n_rows=n_rows, weight=total, whole=False)


def _pooled(rows: Rows, drawn: Batch, n: Array, n_rows: Array) -> Distribution:
    """Return each group's distribution of y, over all its samples."""
    weight = None if rows.weight is None else n.sum(axis=1)
    first = first_pass_from(rows, drawn, n_rows.sum(axis=1), weight)
    return Distribution(rows, "y", rows.weight, first)


def find_samples(
    source: Rows, basis: BasisName | None, n_terms: int, sampling: SurveyDesign | None
) -> PooledSamples:
    rows = source.without_deferred()
    n_groups, n_labels = rows.n_groups, max(len(rows.context.labels["sample"]), 1)

    def code_of(batch: Batch) -> Array:
        label = batch["sample"]
        return label if n_groups == 1 else batch.group * n_labels + label

    codes, cell_of = compact(rows, code_of, n_groups * n_labels)

    def add_cells(summary: FirstPass, batch: Batch) -> None:
        by_cell.add(summary, Batch(batch.columns, cell_of(batch)))

    by_cell = first_pass(len(codes), "y", rows.weight)
    first, ranges = rows.fold(
        replace(by_cell, add=add_cells).beside(
            bases.term_ranges(basis, n_terms, n_groups)
        )
    )
    filled = np.flatnonzero(first.n_rows)
    source = confined(source, code_of, codes[filled])
    group, label = np.divmod(codes[filled], n_labels)
    part = np.zeros(len(codes), dtype=np.intp)
    part[filled] = Segments(group).position()
    width = max(int(part.max(initial=0)) + 1, 2)

    def reserve_fit(n_terms: int) -> None:
        rows.reserve(_INFORMATION_BYTES * n_groups * (width * (n_terms + 1)) ** 2)

    reserve_fit(1 if basis == "ranks" else n_terms)

    def by_sample(values: Array) -> Array:
        table = np.zeros((n_groups, width), dtype=values.dtype)
        table[group, part[filled]] = values
        return table

    n, n_rows = by_sample(first.n[filled]), by_sample(first.n_rows[filled])
    total = first.n.astype(np.float64) if first.weight is None else first.weight
    weight, rescaling = by_sample(total[filled]), first.n / total
    check_weight(weight.sum(axis=1), rows)
    check_weight(weight, rows, _LEAST_WEIGHT)
    drawn = first.sample if filled.size else Batch({"y": np.zeros(0)}, filled)
    drawn = Batch(
        {**drawn.columns, PART: part[drawn.group]}, codes[drawn.group] // n_labels
    )

    def rescaled(batch: Batch) -> Batch:
        cell = cell_of(batch)
        columns = {**batch.only("y", COUNTS, DESIGN).columns, PART: part.take(cell)}
        if batch.weight is not None:
            columns[WEIGHT] = batch.weight * rescaling.take(cell)
        return Batch(columns, batch.group)

    if basis == "ranks":
        reserve_fit(int(ranks.rank_degree(n).max(initial=1)))
        scaled = rows if rows.weight is None else rows.map(rescaled)
        terms = ranks.rank_terms(_pooled(scaled, drawn, n, n_rows), n)
    else:
        terms = bases.standardised(basis, n_terms, ranges, n_rows.sum(axis=1))

    def prepare(batch: Batch) -> Batch:
        z = {f"z.{j}": term for j, term in enumerate(terms.columns(batch))}
        return Batch({**rescaled(batch).columns, **z}, batch.group)

    prepared = precomputed_if_small(rows.map(prepare), n_rows, terms.used.shape[1])
    sizes = (n, n_rows, weight)
    return PooledSamples(
        prepared, prepare, source, sampling, *sizes, by_sample(label), terms, drawn
    )
