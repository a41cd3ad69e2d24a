"""From the evidence of one or more imputations to a test's result, or to why it has none."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from polars_npq._base.types import Array
from polars_npq._inference.standard_errors import CANCELLED
from polars_npq._rows.caveats import Caveats
from polars_npq._topics.estimates.equality import rao_scott
from polars_npq._topics.estimates.equality.evidence import EqualityMethod, Evidence
from polars_npq._topics.estimates.tables.imputation import barnard_rubin

_ONE_SAMPLE = (
    "the test is null, because fewer than two samples have values; check sample= and "
    "where=, or pool groups"
)
_ABSENT = (
    "the test is null, because some of the imputations lack one of the samples; pool "
    "samples"
)
_NO_SPREAD = "the test is null, because the statistic shows no spread in the samples; pool groups"
_NO_DF = (
    "the test is null, because there are too few rows or clusters to show an error; pool "
    "groups, or widen the domain"
)
_NO_ERROR = (
    "the test is null, because the design leaves the differences no sampling error, as "
    "in a census or for a column of balance=; compare the estimates themselves"
)


class EqualityResult(NamedTuple):
    """Arrays by test, named as the result's fields."""

    f: Array
    df1: Array
    df2: Array
    pvalue: Array
    n: Array
    weight: Array
    n_effective: Array
    design_df: Array
    deff: Array
    caveats: Caveats

    @staticmethod
    def joined(
        results: Sequence[EqualityResult], groups: Sequence[Array]
    ) -> EqualityResult:
        """Return the result for all the groups, from those for some."""
        *fields, all_caveats = zip(*results, strict=True)
        order = np.argsort(np.concatenate(groups))
        caveats = Caveats.stacked(all_caveats, [some.shape for some in groups])
        arrays = (np.concatenate(field)[order] for field in fields)
        return EqualityResult._make([*arrays, caveats.at(order)])


def result_of(
    imputations: Sequence[Evidence], method: EqualityMethod
) -> EqualityResult:
    """Test the mean of the imputations' estimates, with Rubin's total covariance as V."""
    evidence = _mean(imputations)
    theta, shares, n = evidence.estimates, evidence.shares, evidence.n
    form = rao_scott.pearson(theta, shares, n, evidence.spread)
    matrix = form.matrix
    if method == "rao_scott":
        matrix = rao_scott.matrix_of_cells(shares[..., None] * theta, n)

    effects = matrix @ evidence.covariance
    nu = evidence.design_df
    if len(imputations) > 1:
        due_to_imputing = matrix @ _between(imputations)
        effects += due_to_imputing
        # Rubin's λ, as a mean over the directions that the test weighs.
        fraction = rao_scott.trace(due_to_imputing) / rao_scott.trace(effects)
        nu = barnard_rubin(nu, np.nan_to_num(fraction), len(imputations))

    if method == "rao_scott":
        test = rao_scott.second_order(form.chi_squared, effects, nu)
    else:
        test = rao_scott.adjusted(form, effects, nu, evidence.sparse)
    deff = rao_scott.trace(effects) / form.q

    has_error = (deff > CANCELLED**2) | (evidence.sparse & (method == "adjusted"))
    failures = _first_only(
        Caveats({_ONE_SAMPLE: np.count_nonzero(shares, axis=1) < 2})
        | {_NO_DF: nu <= 0}
        | evidence.failures
        | {_NO_SPREAD: form.q == 0, _NO_ERROR: ~has_error}
    )
    null = failures.anywhere(n.shape)
    f, df1, df2, pvalue, deff = np.where(null, np.nan, (*test, test.pvalue, deff))
    return EqualityResult(
        f=f,
        df1=df1,
        df2=df2,
        pvalue=pvalue,
        n=np.rint(n).astype(np.int64),
        weight=evidence.weight,
        n_effective=evidence.n_effective,
        design_df=evidence.design_df,
        deff=deff,
        # A group without rows has nulls in every method, and no warning.
        caveats=failures.only_where(n > 0) | evidence.caveats.only_where(~null),
    )


def _mean(imputations: Sequence[Evidence]) -> Evidence:
    if len(imputations) == 1:
        return imputations[0]
    *arrays, failures, caveats = zip(*imputations, strict=True)
    present = np.array([imputation.shares > 0 for imputation in imputations])
    absent = np.asarray((present != present[0]).any(axis=(0, 2)))
    means = [sum(field) / len(field) for field in arrays]
    all_failures = Caveats.union([{_ABSENT: absent}, *failures])
    mean = Evidence._make([*means, all_failures, Caveats.union(caveats)])
    return mean._replace(sparse=mean.sparse > 0)


def _between(imputations: Sequence[Evidence]) -> Array:
    """Return Rubin's (1 + 1/m)·B, where B is the covariance of m imputations' estimates."""
    m = len(imputations)
    estimates = np.stack([imputation.covaried for imputation in imputations], axis=2)
    gaps = estimates - estimates.mean(axis=2, keepdims=True)
    return (1 + 1 / m) * (gaps @ gaps.swapaxes(1, 2)) / (m - 1)


def _first_only(failures: Caveats) -> Caveats:
    """Keep one cause for each test, since the later ones follow from the earlier."""
    first = Caveats()
    for text, mask in failures.items():
        first[text] = mask & ~first.anywhere(mask.shape)
    return first
