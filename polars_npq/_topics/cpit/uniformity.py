"""Tests that the values `u` of each group are independent and uniform on (0, 1)."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from polars_npq._arrays.running import Segments
from polars_npq._arrays.segments import add_at
from polars_npq._base.types import Array
from polars_npq._ecdf.bins import Bins
from polars_npq._inference.kolmogorov import kolmogorov_tail
from polars_npq._inference.pearson import PearsonTail, pearson
from polars_npq._rows.ordering import sorted_rows
from polars_npq._rows.rows import Batch, Fold, Rows, concatenate

Statistic: TypeAlias = Literal["neyman", "chi2", "ks", "anderson_darling", "watson"]
# The other statistics need the values in order.
FROM_SUMS = ("neyman", "chi2")

_NEYMAN_ORDER = 4
# One test reads no far tail, so the smooth curve for χ² serves from smaller counts on.
_LARGE_COUNT = 20.0
# Each sample size may have a table of χ² of over a megabyte, so they take turns.
_SIZES_AT_ONCE = 8
# Terms and nodes for the tail of A²; below the least value, that tail is 1 to 1e-8.
_TERMS, _NODES, _LEAST_A2 = 12, 24, 0.06


class UniformityResult(NamedTuple):
    statistic: Array
    pvalue: Array
    n: Array
    # For `chi2`: the (groups, cells) counts.
    counts: Array | None = None


class Test(NamedTuple):
    fold: Fold[Array]
    finish: Callable[[Array], UniformityResult]


def from_sums(rows: Rows, statistic: Statistic, chances: Array) -> Test:
    """Return the test for the groups of `rows`; `chances` are the cells of `chi2`."""
    if statistic == "neyman":
        return _neyman(rows.n_groups)
    rows.reserve(64 * rows.n_groups * len(chances))
    return _chi2(rows.n_groups, chances)


def pooled(variables: list[Array], group: Array) -> Batch:
    """Return the values of all variables that are not NaN, as the column `u`."""
    batches = [Batch({"u": u}, group) for u in variables]
    return concatenate(
        [p.take(~gaps) if (gaps := np.isnan(p["u"])).any() else p for p in batches]
    )


def _neyman(n_groups: int) -> Test:
    """Sum the first Legendre polynomials, by their recurrence."""

    def add(sums: Array, batch: Batch) -> None:
        x = 2 * batch["u"] - 1
        add_at(sums[0], batch.group)
        older, polynomial = 1.0, x
        for j in range(1, _NEYMAN_ORDER + 1):
            add_at(sums[j], batch.group, polynomial)
            if j < _NEYMAN_ORDER:
                newer = ((2 * j + 1) * x * polynomial - j * older) / (j + 1)
                older, polynomial = polynomial, newer

    def finish(sums: Array) -> UniformityResult:
        from scipy import special

        statistic = (2 * np.arange(1, _NEYMAN_ORDER + 1) + 1) @ sums[1:] ** 2 / sums[0]
        pvalue = special.chdtrc(_NEYMAN_ORDER, statistic)
        return UniformityResult(statistic, pvalue, sums[0].astype(np.int64))

    return Test(Fold(lambda: np.zeros((_NEYMAN_ORDER + 1, n_groups)), add), finish)


def inner_limits(chances: Array) -> Array:
    """Return the limits between the cells. Equal cells get i/k, free of drift."""
    if not np.ptp(chances):
        return np.arange(1, len(chances)) / len(chances)
    return np.cumsum(chances)[:-1]


def _chi2(n_groups: int, chances: Array) -> Test:
    """Count into the cells of (3.3), for the statistic (3.4)."""
    k, bins = len(chances), Bins(inner_limits(chances), closed="right")

    def add(counts: Array, batch: Batch) -> None:
        add_at(counts, bins.index(batch["u"]) + batch.group * k)

    def finish(flat: Array) -> UniformityResult:
        counts = flat.reshape(n_groups, k)
        n, statistic = counts.sum(axis=1), pearson(counts, chances)
        pvalue = np.empty(n_groups)
        turn = np.unique(n, return_inverse=True)[1] // _SIZES_AT_ONCE
        order = np.argsort(turn)
        for some in np.split(order, np.flatnonzero(np.diff(turn[order])) + 1):
            tail = PearsonTail(n[some], chances, _LARGE_COUNT)
            pvalue[some] = tail.at_least(statistic[some])
        return UniformityResult(statistic, np.where(n > 0, pvalue, np.nan), n, counts)

    return Test(Fold(lambda: np.zeros(n_groups * k, dtype=np.int64), add), finish)


def by_sorting(values: Rows, statistic: Statistic) -> UniformityResult:
    """Compare the i-th of each group's n values with (i − ½)/n.

    For `anderson_darling` the column holds log(u/(1 − u)), which keeps both tails.
    """
    ordered = sorted_rows(values, "u")
    n = np.where(ordered.n > 0, ordered.n, np.nan)

    def with_middle(batch: Batch) -> Batch:
        middle = (batch["rank"] + 0.5) / batch.of(n)
        return Batch({"u": batch["u"], "middle": middle}, batch.group)

    test = {"ks": _ks, "watson": _watson, "anderson_darling": _anderson_darling}
    value, pvalue = test[statistic](ordered.numbered("rank").map(with_middle), n)
    return UniformityResult(value, pvalue, ordered.n)


def _ks(rows: Rows, n: Array) -> tuple[Array, Array]:
    def add(largest: Array, batch: Batch) -> None:
        segments = Segments(batch.group)
        gap = np.maximum.reduceat(abs(batch["u"] - batch["middle"]), segments.starts)
        largest[segments.group] = np.maximum(largest[segments.group], gap)

    d = rows.fold(Fold(lambda: np.zeros(len(n)), add, np.maximum)) + 0.5 / n
    pvalue, some = np.full(len(n), np.nan), n > 0
    pvalue[some] = kolmogorov_tail(d[some], n[some].astype(np.int64))
    return d, pvalue


def _watson(rows: Rows, n: Array) -> tuple[Array, Array]:
    from scipy import special

    def add(sums: Array, batch: Batch) -> None:
        gap = batch["u"] - batch["middle"]
        add_at(sums[0], batch.group, gap)
        add_at(sums[1], batch.group, gap * gap)

    total, squares = rows.fold(Fold(lambda: np.zeros((2, len(n))), add))
    u2 = squares - total**2 / n + 1 / (12 * n)
    # Stephens' (1970) correction for the sample size.
    adjusted = np.maximum((u2 - 0.1 / n + 0.1 / n**2) * (1 + 0.8 / n), 0)
    return u2, special.kolmogorov(np.pi * np.sqrt(adjusted))


def _anderson_darling(rows: Rows, n: Array) -> tuple[Array, Array]:
    def add(total: Array, batch: Batch) -> None:
        logit, middle = batch["u"], batch["middle"]
        # −log u and −log(1 − u) share this part, and the smaller tail's has |logit| more.
        shared = np.log1p(np.exp(-abs(logit)))
        smaller = np.where(logit < 0, middle, 1 - middle) * abs(logit)
        add_at(total, batch.group, 2 * (shared + smaller) - 1)

    a2 = np.where(n > 0, rows.fold(Fold(lambda: np.zeros(len(n)), add)), np.nan)
    return a2, _anderson_darling_tail(a2)


def _anderson_darling_tail(a2: Array) -> Array:
    """Return the limiting tail, by Smirnov's alternating series of integrals."""
    j = 2 * np.arange(_TERMS)[:, None] + 1
    low, high = j * (j + 1), (j + 1) * (j + 2)
    angle = (np.arange(_NODES) + 0.5) * np.pi / _NODES
    y = low + (high - low) * (1 - np.cos(angle)) / 2
    determinant = np.cos(np.pi / 2 * np.sqrt(1 + 4 * y)) / (np.pi * y)
    weight = np.sqrt((y - low) * (high - y) / abs(determinant)) / (y * _NODES)
    weight[1::2] *= -1
    tail = np.zeros(len(a2))
    for nodes, weights in zip(y, weight, strict=True):
        tail += np.exp(-np.outer(a2, nodes / 2)) @ weights
    return np.where(a2 < _LEAST_A2, 1.0, tail.clip(0, 1))
