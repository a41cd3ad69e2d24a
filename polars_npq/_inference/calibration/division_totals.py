"""The totals of w·x in each of a design's divisions, as a sparse matrix."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from polars_npq._base.errors import OverBudgetError
from polars_npq._base.types import Array
from polars_npq._inference.calibration.auxiliaries import Auxiliaries, CrossProducts
from polars_npq._inference.variance.design import DESIGN
from polars_npq._rows.rows import WEIGHT, WORKING_COPIES, Batch, Fold

# One of scipy's CSR arrays.
Sparse: TypeAlias = Any

SPARSE_ENTRY_BYTES = 12


def as_sparse(summary: Array | _SparseTotals) -> Sparse:
    """Return the (divisions, columns) totals, from the summary of either fold."""
    from scipy import sparse

    if isinstance(summary, _SparseTotals):
        return summary.summed()
    return sparse.csr_array(summary.T)


def dense_totals(
    x: Auxiliaries, division_of_label: Array, n_divisions: int
) -> Fold[Array]:
    labels_are_divisions = np.array_equal(division_of_label, np.arange(n_divisions))

    def add(table: Array, batch: Batch) -> None:
        label = batch[DESIGN]
        division = label if labels_are_divisions else division_of_label.take(label)
        products = CrossProducts(
            x.factors(batch), x.standardised(batch), division, n_divisions
        )
        products.add(table, batch[WEIGHT])

    return Fold(lambda: np.zeros((x.size, n_divisions)), add)


class _Addends(NamedTuple):
    """Values to add to a matrix, each with its place."""

    values: Array
    division: Array
    column: Array


class _SparseTotals:
    """A (divisions, columns) matrix, and values that are still to be added to it."""

    def __init__(self, shape: tuple[int, int], budget: int) -> None:
        from scipy import sparse

        self._total = sparse.csr_array(shape)
        self._budget = budget
        self._waiting: list[_Addends] = []

    def add(self, addends: Sequence[_Addends]) -> None:
        self._waiting += addends
        # Summing when the new entries outweigh the old keeps the work linear.
        n_waiting = sum(len(waiting.values) for waiting in self._waiting)
        if n_waiting > self._total.nnz + self._total.shape[0]:
            self.summed()

    def summed(self) -> Sparse:
        from scipy import sparse

        if self._waiting:
            values, division, column = map(
                np.concatenate, zip(*self._waiting, strict=True)
            )
            self._total += sparse.csr_array(
                (values, (division, column)), self._total.shape
            )
            self._waiting = []
        if WORKING_COPIES * SPARSE_ENTRY_BYTES * self._total.nnz > self._budget:
            raise OverBudgetError("the clusters' totals of calibrated_on")
        return self._total

    def merge(self, other: _SparseTotals) -> _SparseTotals:
        self._total = self.summed() + other.summed()
        return self


def sparse_totals(
    x: Auxiliaries, division_of_label: Array, n_divisions: int, budget: int
) -> Fold[_SparseTotals]:
    def add(summary: _SparseTotals, batch: Batch) -> None:
        division = division_of_label.take(batch[DESIGN]).astype(np.int32)
        weight = batch[WEIGHT]
        addends = [
            _Addends(weight, division, (span.start + code).astype(np.int32))
            for span, code in x.factors(batch)
        ]
        for column, values in enumerate(x.standardised(batch), x.first_number):
            addends.append(
                _Addends(weight * values, division, np.full_like(division, column))
            )
        summary.add(addends)

    return Fold(
        lambda: _SparseTotals((n_divisions, x.size), budget), add, _SparseTotals.merge
    )
