"""What the regression needs of the whole sample, whatever the statistics and domains.

The design's variance is a quadratic form in the totals of its leaves. It is kept here as a
sum of terms S·K·S′, where the sparse S adds up leaves into clusters or strata. The copies
of a sample have their leaves one after another.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from polars_npq._arrays.segments import Adder, segment_starts
from polars_npq._base.errors import OverBudgetError
from polars_npq._base.types import Array
from polars_npq._inference.calibration.auxiliaries import (
    BASE_WEIGHTS,
    CATEGORY,
    Auxiliaries,
    CrossProducts,
    auxiliaries_of,
    base_weight,
    null_in,
    squared_weight,
)
from polars_npq._inference.variance.design import (
    DESIGN,
    IMPUTATION_FIELD,
    Stages,
    SurveyDesign,
    read_stages,
)
from polars_npq._rows.rows import WEIGHT, WORKING_COPIES, Batch, Fold, Rows

# One of scipy's CSR arrays.
Sparse: TypeAlias = Any

# A direction of X′WX with less than this share of the largest eigenvalue is collinear.
_COLLINEAR = 1e-12
# Up to this many totals of x, a slot for each is cheaper than sorting.
_MOST_DENSE = 1 << 21
# A matrix with more than this share of its entries is multiplied faster with all of them.
_DENSE_SHARE = 0.1
# The most entries of an array that is made a part at a time.
AT_ONCE = 1 << 16
_SPARSE_ENTRY_BYTES = 12
_WHAT = "the clusters' totals of calibrated_on"


class FormTerm(NamedTuple):
    """The (leaves, parts) S of one term, and its K·S′ times the leaves' totals of w·x."""

    gather: Sparse
    pull: Sparse


@dataclass(frozen=True)
class WholeSample:
    x: Auxiliaries
    design: Stages
    # (copies, columns, columns): a generalised inverse of X′WX, and the variance of Σwx.
    inverse: Array
    variance: Array
    terms: Sequence[FormTerm]
    # By copy: the rank of x over the number of observations.
    leverage: Array

    @property
    def nbytes(self) -> int:
        entries = sum(a.nnz for term in self.terms for a in term)
        return 2 * self.inverse.nbytes + _SPARSE_ENTRY_BYTES * entries


def read_whole_sample(
    rows: Rows,
    sampling: SurveyDesign,
    categorical: Sequence[str],
    numeric: Sequence[str],
    names: Mapping[str, str],
) -> WholeSample:
    """Summarise every row with weight. `names` has the user's name for each input of x."""
    from scipy import sparse

    rows = rows.map(_with_weight)
    x = auxiliaries_of(rows, categorical, numeric, names)
    design, labels = read_stages(sampling, rows.context), rows.context.labels
    copy_of, n_leaves = None, max(len(design.primary.parent), 1)
    if IMPUTATION_FIELD in sampling.columns:
        copy_of = labels[DESIGN].field_codes(IMPUTATION_FIELD).clip(0)
    n_copies = 1 if copy_of is None else int(copy_of.max(initial=0)) + 1
    place = design.leaf_of_label + (0 if copy_of is None else copy_of * n_leaves)

    weights = [_checked_base_weight(rows.context.names.get(BASE_WEIGHTS))]
    if design.primary.cluster is None:
        factor = factor_by_label(design)
        weights.append(lambda b: squared_weight(b) * factor.take(b[DESIGN]))
    rows.reserve(WORKING_COPIES * 16 * n_copies * x.size**2, "the regression")
    size = n_copies * n_leaves * x.size
    dense = size <= _MOST_DENSE and rows.fits(WORKING_COPIES * 8 * size)
    by_leaf = (_dense_totals if dense else _sparse_totals)(
        x, place, n_copies * n_leaves, rows.context.budget
    )
    products, found = rows.fold(
        _products(x, weights, copy_of, n_copies).beside(by_leaf)
    )
    totals = sparse.csr_array(found.T) if dense else found.summed()
    gram, *of_rows = products.matrices()

    start = 0
    for name, count in x.categories.items():
        nulls = start + np.flatnonzero(labels[name].field_codes(CATEGORY) < 0)
        if gram[:, nulls, nulls].any():
            raise null_in(names[name])
        start += count

    variance, terms = sum(of_rows, np.zeros_like(gram)), []
    for gather, kernel in _quadratic_form(design) if labels[DESIGN].size else ():
        gather, kernel = (_for_each_copy(a, n_copies) for a in (gather, kernel))
        by_part = sparse.csr_array(gather.T @ totals)
        terms.append(FormTerm(gather, kernel @ by_part))
        parts = by_part.shape[0] // n_copies
        for copy, own in enumerate(variance):
            span = slice(copy * parts, (copy + 1) * parts)
            own += _cross_product(by_part[span], terms[-1].pull[span])
    inverse = _inverse(gram)
    leverage = (inverse * gram).sum(axis=(1, 2)) * n_copies / products.n
    return WholeSample(x, design, inverse, variance, terms, leverage)


def _with_weight(batch: Batch) -> Batch:
    weighed = batch[WEIGHT] > 0
    return batch if weighed.all() else batch.take(weighed)


def factor_by_label(design: Stages) -> Array:
    """Return what a row's square counts in the variance, where rows are the clusters."""
    stage = design.primary
    return np.append(stage.factor[stage.parent], 0)[design.leaf_of_label]


def _gathering(part: Array) -> Sparse:
    """Return the (leaves, parts) matrix that has a 1 at each leaf's part."""
    from scipy import sparse

    return sparse.csr_array((np.ones(len(part)), part, np.arange(len(part) + 1)))


def _for_each_copy(matrix: Sparse, n_copies: int) -> Sparse:
    from scipy import sparse

    if n_copies > 1:
        matrix = sparse.block_diag([matrix] * n_copies)
    return sparse.csr_array(matrix)


def _quadratic_form(design: Stages) -> Iterator[tuple[Sparse, Sparse]]:
    """Yield each S and K. They leave out the rows' own squares, where rows are clusters."""
    from scipy import sparse

    for stage in design.stages if len(design.primary.parent) else ():
        if stage.cluster is not None:
            parent = stage.parent[segment_starts(stage.cluster)]
            yield _gathering(stage.cluster), sparse.diags_array(stage.factor[parent])
        yield (
            _gathering(stage.parent),
            sparse.diags_array(-stage.factor * stage.centring),
        )
        if stage.adjusted.any():
            # This moves the lonely clusters' centre from 0 to the mean of all clusters.
            lonely = stage.factor * stage.adjusted
            mean = np.full(len(stage.parent), 1 / stage.sampled.sum())
            yield (
                sparse.csr_array(np.column_stack([mean, lonely[stage.parent]])),
                sparse.csr_array([[lonely.sum(), -1], [-1, 0]]),
            )


def _cross_product(left: Sparse, right: Sparse) -> Array:
    n, size = left.shape
    if left.nnz <= _DENSE_SHARE * n * size:
        return (left.T @ right).toarray()
    found, step = np.zeros((size, size)), max(size, AT_ONCE // size)
    for span in (slice(start, start + step) for start in range(0, n, step)):
        found += left[span].toarray().T @ right[span].toarray()
    return found


def _inverse(gram: Array) -> Array:
    """Return generalised inverses. The residuals are the same with any of them."""
    length = np.sqrt(np.diagonal(gram, axis1=1, axis2=2))
    unit = np.where(length > 0, 1 / length, 0)
    scale = unit[:, :, None] * unit[:, None, :]
    return np.linalg.pinv(gram * scale, _COLLINEAR, hermitian=True) * scale


def _checked_base_weight(name: str | None) -> Callable[[Batch], Array]:
    def checked(batch: Batch) -> Array:
        base = batch[BASE_WEIGHTS]
        if not (base.min() > 0 and base.max() < np.inf):
            value = base[((base > 0) & (base < np.inf)).argmin()]
            raise ValueError(
                "base_weights must be positive and finite in a row with weight; column "
                f'"{name}" has {"a null or NaN" if np.isnan(value) else value}'
            )
        return base_weight(batch)

    return base_weight if name is None else checked


class _Products(NamedTuple):
    """Sums of weight·xx′, for each of some weights."""

    # (weights, columns, copies, columns): the lower triangles, but for `counts`.
    lower: Array
    # (weights, indicators, copies): the indicators' own squares.
    counts: Array
    n: Array

    def matrices(self) -> Array:
        """Return them whole, as (weights, copies, columns, columns)."""
        lower, own = np.moveaxis(self.lower, 2, 1), np.arange(self.counts.shape[1])
        lower[..., own, own] = self.counts.mT
        return np.tril(lower) + np.tril(lower, -1).mT


def _products(
    x: Auxiliaries,
    weights: Sequence[Callable[[Batch], Array]],
    copy_of: Array | None,
    n_copies: int,
) -> Fold[_Products]:
    size, tail = x.size, slice(x.first_number, None)

    def start() -> _Products:
        lower = np.zeros((len(weights), size, n_copies, size))
        counts = np.zeros((len(weights), x.first_number, n_copies))
        return _Products(lower, counts, np.zeros(1))

    def add(sums: _Products, batch: Batch) -> None:
        factors, numbers = x.factors(batch), x.standardised(batch)
        copy = None if copy_of is None else copy_of.take(batch[DESIGN])
        weighed = [of(batch) for of in weights]
        sums.n[0] += len(batch) if batch.counts is None else batch.counts.sum()
        for index, (span, code) in enumerate(factors):
            adder = Adder(code if copy is None else code * n_copies + copy)
            for counts, weight in zip(sums.counts, weighed, strict=True):
                adder.add(counts[span].reshape(-1), weight)
            if span.stop < size:
                slot = code + (span.start if copy is None else span.start + copy * size)
                later = CrossProducts(
                    factors[index + 1 :], numbers, slot, n_copies * size
                )
                for table, weight in zip(sums.lower, weighed, strict=True):
                    later.add(table.reshape(size, -1), weight)
        for index in range(n_copies if len(numbers) else 0):
            own = slice(None) if copy is None else copy == index
            for table, weight in zip(sums.lower, weighed, strict=True):
                root = numbers[:, own] * np.sqrt(weight[own])
                table[tail, index, tail] += root @ root.T

    return Fold(start, add)


def _dense_totals(x: Auxiliaries, place: Array, n_leaves: int, _: int) -> Fold[Any]:
    own_leaves = np.array_equal(place, np.arange(n_leaves))

    def add(table: Array, batch: Batch) -> None:
        leaf = batch[DESIGN] if own_leaves else place.take(batch[DESIGN])
        products = CrossProducts(
            x.factors(batch), x.standardised(batch), leaf, n_leaves
        )
        products.add(table, batch[WEIGHT])

    return Fold(lambda: np.zeros((x.size, n_leaves)), add)


class _SparseTotals:
    """A (leaves, columns) matrix, and entries that are still to be added to it."""

    def __init__(self, shape: tuple[int, int], budget: int) -> None:
        from scipy import sparse

        self._total, self._budget = sparse.csr_array(shape), budget
        self._waiting: list[tuple[Array, Array, Array]] = []

    def add(self, entries: Sequence[tuple[Array, Array, Array]]) -> None:
        self._waiting += entries
        # Summing when the new entries outweigh the old keeps the work linear.
        waiting = sum(len(values) for values, _, _ in self._waiting)
        if waiting > self._total.nnz + self._total.shape[0]:
            self.summed()

    def summed(self) -> Sparse:
        from scipy import sparse

        if self._waiting:
            values, *index = map(np.concatenate, zip(*self._waiting, strict=True))
            self._total += sparse.csr_array((values, tuple(index)), self._total.shape)
            self._waiting = []
        if WORKING_COPIES * _SPARSE_ENTRY_BYTES * self._total.nnz > self._budget:
            raise OverBudgetError(_WHAT)
        return self._total

    def merge(self, other: _SparseTotals) -> _SparseTotals:
        self._total = self.summed() + other.summed()
        return self


def _sparse_totals(
    x: Auxiliaries, place: Array, n_leaves: int, budget: int
) -> Fold[Any]:
    def add(summary: _SparseTotals, batch: Batch) -> None:
        leaf, weight = place.take(batch[DESIGN]).astype(np.int32), batch[WEIGHT]
        entries = [
            (weight, leaf, (span.start + code).astype(np.int32))
            for span, code in x.factors(batch)
        ]
        for column, values in enumerate(x.standardised(batch), x.first_number):
            entries.append((weight * values, leaf, np.full_like(leaf, column)))
        summary.add(entries)

    return Fold(
        lambda: _SparseTotals((n_leaves, x.size), budget), add, _SparseTotals.merge
    )
