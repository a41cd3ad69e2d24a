"""What the regression needs of the whole sample, whatever the statistics and domains.

The design's variance is a quadratic form t′At in the totals t of its divisions: its last
clusters or, if it has none, its strata. A is kept here as a sum of terms S·K·S′, where the
sparse S adds up divisions into *blocks*, which are clusters or strata. Each imputation has
all the divisions, and they follow one another.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from polars_npq._arrays.segments import segment_starts
from polars_npq._base.types import Array
from polars_npq._inference.calibration.auxiliaries import (
    BASE_WEIGHTS,
    CATEGORY,
    Auxiliaries,
    auxiliaries_of,
    base_weight,
    null_in,
    squared_weight,
)
from polars_npq._inference.calibration.division_totals import (
    SPARSE_ENTRY_BYTES,
    Sparse,
    as_sparse,
    dense_totals,
    sparse_totals,
)
from polars_npq._inference.calibration.gram import GramSums, generalised_inverse
from polars_npq._inference.variance.design import (
    DESIGN,
    IMPUTATION_FIELD,
    Stages,
    SurveyDesign,
    read_stages,
)
from polars_npq._rows.rows import (
    WEIGHT,
    WORKING_COPIES,
    Batch,
    Context,
    Fold,
    Rows,
    one_group,
)

# Up to this many totals of x, a slot for each is cheaper than sorting.
_MOST_DENSE = 1 << 21
# A matrix with more than this fraction of its entries is multiplied faster with all of them.
_DENSE_SHARE = 0.1
# The most entries of an array that is made a piece at a time.
AT_ONCE = 1 << 16


class FormTerm(NamedTuple):
    """One term S·K·S′ of the quadratic form."""

    # S, which is (divisions, blocks).
    gather: Sparse
    # K·S′ times the divisions' totals of w·x, which is (blocks, columns).
    pull: Sparse


@dataclass(frozen=True)
class WholeSample:
    x: Auxiliaries
    design: Stages
    # (imputations, columns, columns): a generalised inverse of X′WX, and the variance of Σwx.
    inverse: Array
    variance: Array
    terms: Sequence[FormTerm]
    # By imputation: the rank of x over the number of observations.
    leverage: Array

    @property
    def nbytes(self) -> int:
        entries = sum(matrix.nnz for term in self.terms for matrix in term)
        return 2 * self.inverse.nbytes + SPARSE_ENTRY_BYTES * entries


def read_whole_sample(
    rows: Rows,
    sampling: SurveyDesign,
    categorical: Sequence[str],
    numeric: Sequence[str],
    names: Mapping[str, str],
    uncast: Sequence[str],
) -> WholeSample:
    """Summarise every row with weight. `names` has the user's name for each input of x."""
    rows = rows.map(_with_weight)
    context = rows.context
    x = auxiliaries_of(rows, categorical, numeric, names, uncast)
    design = read_stages(sampling, context)

    imputation_of_label = np.zeros(len(context.labels[DESIGN]), dtype=np.intp)
    if IMPUTATION_FIELD in sampling.columns:
        imputation_of_label = context.labels[DESIGN].field_codes(IMPUTATION_FIELD)
        imputation_of_label = imputation_of_label.clip(0)
    n_imputations = int(imputation_of_label.max(initial=0)) + 1
    n_divisions = max(len(design.primary.parent), 1)
    division_of_label = design.division_of_label + imputation_of_label * n_divisions

    rows.reserve(WORKING_COPIES * 16 * n_imputations * x.size**2, "the regression")
    weights = _gram_weights(design, context)
    grams = _gram_fold(x, weights, imputation_of_label, n_imputations)
    by_division = _division_totals_fold(
        rows, x, division_of_label, n_imputations * n_divisions
    )
    (sums, n_observations), totals = rows.fold(grams.beside(by_division))
    gram, *rows_squares = sums.matrices()
    _check_no_null_category(x, gram, context, names)

    form = _quadratic_form(design) if context.labels[DESIGN].size else ()
    variance = rows_squares[0] if rows_squares else np.zeros_like(gram)
    totals = as_sparse(totals)
    terms = [_add_term(variance, gather, core, totals) for gather, core in form]
    inverse = generalised_inverse(gram)
    # The rank of G is the trace of G⁻G.
    rank = (inverse * gram).sum(axis=(1, 2))
    leverage = rank * n_imputations / n_observations
    return WholeSample(x, design, inverse, variance, terms, leverage)


def _with_weight(batch: Batch) -> Batch:
    weighed = batch[WEIGHT] > 0
    return batch if weighed.all() else batch.take(weighed)


def factor_by_label(design: Stages) -> Array:
    """Return what a row's square counts in the variance, where rows are the clusters."""
    stage = design.primary
    return np.append(stage.factor[stage.parent], 0)[design.division_of_label]


def _gram_weights(design: Stages, context: Context) -> list[Callable[[Batch], Array]]:
    """Return the regression's weight and, if rows are the clusters, that of their squares."""
    weights = [_checked_base_weight(context.names.get(BASE_WEIGHTS))]
    if design.primary.cluster is None:
        factor = factor_by_label(design)
        weights.append(lambda b: squared_weight(b) * factor.take(b[DESIGN]))
    return weights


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


def _gram_fold(
    x: Auxiliaries,
    weights: Sequence[Callable[[Batch], Array]],
    imputation_of_label: Array,
    n_imputations: int,
) -> Fold[tuple[GramSums, Array]]:
    """Sum w·xx′ by imputation, for each of the weights, and count the observations."""

    def start() -> tuple[GramSums, Array]:
        return GramSums.zeros(x, n_imputations, len(weights)), np.zeros(1)

    def add(summary: tuple[GramSums, Array], batch: Batch) -> None:
        sums, n_observations = summary
        imputation = one_group(len(batch))
        if n_imputations > 1:
            imputation = imputation_of_label.take(batch[DESIGN])
        by_row = [weight(batch) for weight in weights]
        sums.add(x.factors(batch), x.standardised(batch), imputation, by_row)
        n_observations += len(batch) if batch.counts is None else batch.counts.sum()

    return Fold(start, add)


def _division_totals_fold(
    rows: Rows, x: Auxiliaries, division_of_label: Array, n_divisions: int
) -> Fold[Any]:
    n_totals = n_divisions * x.size
    if n_totals <= _MOST_DENSE and rows.fits(WORKING_COPIES * 8 * n_totals):
        return dense_totals(x, division_of_label, n_divisions)
    return sparse_totals(x, division_of_label, n_divisions, rows.context.budget)


def _check_no_null_category(
    x: Auxiliaries, gram: Array, context: Context, names: Mapping[str, str]
) -> None:
    # On the diagonal, an indicator has its category's weight.
    weight = np.diagonal(gram, axis1=1, axis2=2)
    for name, span in x.spans.items():
        null_codes = np.flatnonzero(context.labels[name].field_codes(CATEGORY) < 0)
        if weight[:, span][:, null_codes].any():
            raise null_in(names[name])


def _quadratic_form(design: Stages) -> Iterator[tuple[Sparse, Sparse]]:
    """Yield each S and K. They leave out the rows' own squares, where rows are clusters.

    At each stage, a parent adds factor·(Σt² − centring·(Σt)²), over its clusters' totals t.
    """
    from scipy import sparse

    if not len(design.primary.parent):
        return
    for stage in design.stages:
        if stage.cluster is not None:
            parent = stage.parent[segment_starts(stage.cluster)]
            yield _gathering(stage.cluster), sparse.diags_array(stage.factor[parent])
        centring = sparse.diags_array(-stage.factor * stage.centring)
        yield _gathering(stage.parent), centring
        if stage.adjusted.any():
            # Centring the lonely clusters on m, the mean of all clusters, and not on 0,
            # adds m²·Σfactor − 2m·Σfactor·t. The two blocks are m and Σfactor·t.
            lonely = stage.factor * stage.adjusted
            mean = np.full(len(stage.parent), 1 / stage.sampled.sum())
            yield (
                sparse.csr_array(np.column_stack([mean, lonely[stage.parent]])),
                sparse.csr_array([[lonely.sum(), -1], [-1, 0]]),
            )


def _gathering(block: Array) -> Sparse:
    """Return the (divisions, blocks) matrix that has a 1 at each division's block."""
    from scipy import sparse

    return sparse.csr_array((np.ones(len(block)), block, np.arange(len(block) + 1)))


def _add_term(
    variance: Array, gather: Sparse, core: Sparse, totals: Sparse
) -> FormTerm:
    """Add t′·S·K·S′·t to each imputation's variance; S is `gather`, and K is `core`."""
    from scipy import sparse

    n_imputations = len(variance)
    n_blocks = gather.shape[1]
    gather = _for_each_imputation(gather, n_imputations)
    by_block = sparse.csr_array(gather.T @ totals)
    pull = _for_each_imputation(core, n_imputations) @ by_block
    for imputation in range(n_imputations):
        blocks = slice(imputation * n_blocks, (imputation + 1) * n_blocks)
        variance[imputation] += _cross_product(by_block[blocks], pull[blocks])
    return FormTerm(gather, pull)


def _for_each_imputation(matrix: Sparse, n_imputations: int) -> Sparse:
    from scipy import sparse

    if n_imputations > 1:
        matrix = sparse.block_diag([matrix] * n_imputations)
    return sparse.csr_array(matrix)


def _cross_product(left: Sparse, right: Sparse) -> Array:
    """Return left′·right, as a dense matrix."""
    n_blocks, size = left.shape
    if left.nnz <= _DENSE_SHARE * n_blocks * size:
        return (left.T @ right).toarray()
    product = np.zeros((size, size))
    step = max(size, AT_ONCE // size)
    for start in range(0, n_blocks, step):
        blocks = slice(start, start + step)
        product += left[blocks].toarray().T @ right[blocks].toarray()
    return product
