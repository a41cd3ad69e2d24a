"""Rao and Scott's second-order test that k samples have the same m values.

Pearson's X² is a quadratic form θ′Qθ in the samples' estimates θ. If they have the
covariance V and do not differ, X² is distributed as Σ δ·χ²(1), where the δ are the
eigenvalues of D = QV: the generalised design effects. In a simple random sample, q of
them are 1 and the rest 0. Satterthwaite's approximation matches the first two moments
of that sum, and an F distribution allows for the noise in V.

Arrays have the tests along their first axis. Matrices of k·m rows go sample by sample.

docs/equality.md states the rule, and docs/papers.md has the references.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from polars_npq._base.types import Array
from polars_npq._inference.distributions import f_tail

# An eigenvalue of a correlation matrix that is less than this is the rounding of 0.
_SINGULAR = 1e-11


class Pearson(NamedTuple):
    """X², its matrix Q, and the degrees of freedom q of a simple random sample."""

    chi_squared: Array
    matrix: Array
    q: Array


class FTest(NamedTuple):
    f: Array
    df1: Array
    df2: Array

    @property
    def pvalue(self) -> Array:
        return f_tail(self.f, self.df1, self.df2)


def pearson(theta: Array, s: Array, n: Array, spread: Array) -> Pearson:
    """Return X² = n·Σ s·(θ − θ̄)′S⁻(θ − θ̄), whose matrix is n·(diag s − ss′) ⊗ S⁻.

    The samples have (tests, k, m) estimates θ, and the shares s of the weight. The `spread`
    S is the covariance of all n rows' scores about θ̄ = Σsθ. For the proportions of a table
    it is diag θ̄ − θ̄θ̄′, and X² is Pearson's own.
    """
    inverse, rank = _generalised_inverse(spread)
    gap = theta - np.einsum("ti,tij->tj", s, theta)[:, None]
    chi_squared = n * np.einsum("ti,tij,tij->t", s, gap @ inverse, gap)
    matrix = n[:, None, None] * _kronecker(_centring(s), inverse)
    k = np.count_nonzero(s, axis=1)
    return Pearson(chi_squared, matrix, q=(k - 1) * rank)


def matrix_of_cells(p: Array, n: Array) -> Array:
    """Return Q for the (tests, k, m) proportions p of a table's cells, as in the 1984 paper.

    It is n·P⁻C(C′P⁻C)⁻C′P⁻. P is diag p, and P⁻ has 0 for an empty cell. The columns of C
    span the interactions of those rows and columns that are not empty.
    """
    contrasts = _kronecker(_contrasts(p.sum(axis=2)), _contrasts(p.sum(axis=1)))
    cells = p.reshape(len(p), -1, 1)
    scaled = contrasts * np.where(cells > 0, 1 / cells, 0)
    inverse, _ = _generalised_inverse(contrasts @ scaled)
    return n[:, None, None] * (scaled @ inverse @ scaled.swapaxes(1, 2))


def trace(effects: Array) -> Array:
    """Return tr D, the sum of the design effects."""
    return np.einsum("tii->t", effects)


def _satterthwaite(effects: Array) -> Array:
    """Return d = (tr D)²/tr(D²)."""
    return trace(effects) ** 2 / np.einsum("tij,tji->t", effects, effects)


def second_order(chi_squared: Array, effects: Array, nu: Array) -> FTest:
    """Return F = X²/tr D, on d and d·ν degrees of freedom. The design has ν."""
    d = _satterthwaite(effects)
    return FTest(chi_squared / trace(effects), d, d * nu)


def adjusted(form: Pearson, effects: Array, nu: Array, sparse: Array) -> FTest:
    """Do `second_order`, with two changes.

    A cell with almost no rows shows almost no variance. So in a `sparse` table tr D is at
    least q, its value in a simple random sample. That rule is our own.

    Noise in V spreads the design effects out, which makes d too small. Huynh and Feldt's
    formula takes that bias away.
    """
    q = form.q
    total = np.where(sparse, np.maximum(trace(effects), q), trace(effects))
    d = _satterthwaite(effects)
    # ((ν + 1)·d − 2)/(ν − d), in a form that allows an infinite ν.
    unbiased = (d + (d - 2) / nu) / (1 - d / nu)
    d = np.where(d < nu, np.minimum(unbiased, q), q)
    return FTest(form.chi_squared / total, d, d * nu)


def _centring(s: Array) -> Array:
    """Return diag s − ss′."""
    return s[:, :, None] * (np.eye(s.shape[1]) - s[:, None, :])


def _contrasts(margin: Array) -> Array:
    """Return a matrix whose columns span the contrasts of a margin's non-empty entries."""
    filled = margin > 0
    return _centring(filled / filled.sum(axis=1, keepdims=True).clip(1))


def _kronecker(a: Array, b: Array) -> Array:
    size = a.shape[1] * b.shape[1]
    return (a[:, :, None, :, None] * b[:, None, :, None, :]).reshape(-1, size, size)


def _generalised_inverse(covariance: Array) -> tuple[Array, Array]:
    """Return one, and the rank. Both come from the correlations, so units do not matter."""
    sd = np.sqrt(np.einsum("tii->ti", covariance))
    scale = np.where(sd > 0, 1 / sd, 0)[:, :, None]
    values, vectors = np.linalg.eigh(covariance * scale * scale.swapaxes(1, 2))
    kept = values > _SINGULAR
    root = scale * vectors * np.where(kept, values**-0.5, 0)[:, None, :]
    return root @ root.swapaxes(1, 2), kept.sum(axis=1)
