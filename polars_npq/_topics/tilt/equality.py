"""Tests that the samples are equal: by the likelihood ratio, Wald's, and Rao and Scott's.

In small or skewed samples the first statistic runs above its χ² limit. Its mean is df + ε,
to order 1/n, so Bartlett's correction divides it by 1 + ε/df for the p-value.
"""

from __future__ import annotations

from itertools import combinations_with_replacement, permutations
from typing import NamedTuple

import numpy as np

from polars_npq._arrays.segments import Adder
from polars_npq._base.types import Array
from polars_npq._inference.distributions import f_tail
from polars_npq._rows.rows import Batch, Fold, Rows
from polars_npq._topics.tilt.model.fit import Fit, inverse_root
from polars_npq._topics.tilt.model.samples import PooledSamples, weighted

# A smaller correction moves the size of a 5% test by a few tenths of a point at most, and
# without it the p-value is the one that every logistic regression reports.
_NEGLIGIBLE = 0.005
# The least eigenvalue of a covariance matrix that is scaled to a unit diagonal.
_SINGULAR = 1e-10


class Leverage(NamedTuple):
    """By group, sums over the hat matrix h of the terms (1, z)."""

    # Σᵢ hᵢᵢ², Σᵢⱼ hᵢᵢ·hᵢⱼ·hⱼⱼ and Σᵢⱼ hᵢⱼ³
    squares: Array
    chains: Array
    cubes: Array


def equality_test(rows: Rows, fit: Fit) -> tuple[Array, Array]:
    """Return twice the gain in log-likelihood, and its p-value."""
    from scipy import special

    statistic, count = 2 * fit.gain, _slopes(fit).sum(axis=1)
    return statistic, special.chdtrc(count, statistic / _bartlett(rows, fit))


def rao_scott_test(
    samples: PooledSamples, equal: Fit, sandwich: Array, df: Array
) -> tuple[Array, Array]:
    """Return twice the gain in weighted log-likelihood, and its p-value under a design.

    The statistic is a sum of χ² variables, each times a design effect δ: an eigenvalue of
    the slopes' `sandwich` over their plain covariance, both for `equal` samples. Over Σδ it
    is taken to be F, on (Σδ)²/Σδ² degrees of freedom and `df` times as many, after Rao and
    Scott (1984). Unlike Wald's test it inverts no sandwich, so it bears many slopes.

    Few rows may show too little of Σδ, so it is at least what the weights alone would give.
    """

    slopes = _slopes(equal)
    root, _ = inverse_root(_among(slopes, equal.covariance), slopes)
    effects = root.mT @ sandwich @ root
    total = np.einsum("gii->g", effects)
    count = total**2 / (effects**2).sum(axis=(1, 2))
    statistic = np.where(np.isnan(df), np.nan, 2 * equal.gain)
    at_least = _effect_of_weights(samples) * (equal.used.sum(axis=1) - 1)
    ratio = statistic / np.maximum(total, at_least)
    return statistic, f_tail(ratio, count, count * df)


def _effect_of_weights(samples: PooledSamples) -> Array:
    """Return Σδ for one term, where rows are independent and weights say nothing of y."""
    n = samples.n
    by_kish = np.where(n > 0, n / samples.n_effective, 0)
    return ((1 - n / n.sum(axis=1, keepdims=True)) * by_kish).sum(axis=1)


def _slopes(fit: Fit) -> Array:
    """Return the (groups, samples × (1 + terms)) mask of the coefficients to test."""
    slopes = (fit.tilt.n > 0)[:, :, None] & fit.used[:, None]
    # The first sample has no coefficients, and the intercepts follow from the slopes.
    slopes[:, 0] = slopes[:, :, 0] = False
    return slopes.reshape(len(slopes), -1)


def _among(slopes: Array, covariance: Array) -> Array:
    return covariance * slopes[:, None] * slopes[..., None]


def _bartlett(rows: Rows, fit: Fit) -> Array:
    """Return the divisor 1 + ε/df."""
    n, df = fit.tilt.n, _slopes(fit).sum(axis=1)
    intercept_alone = Leverage(*[1 / n.sum(axis=1)] * 3)
    excess = _mean_excess(_leverage(rows, fit.used), n) - _mean_excess(
        intercept_alone, n
    )
    return np.where(excess > _NEGLIGIBLE * df, 1 + excess / df, 1)


def wald_test(fit: Fit, sandwich: Array, df: Array) -> tuple[Array, Array]:
    """Return β′V⁻¹β, and its p-value as Hotelling's T² on `df` degrees of freedom.

    Both are NaN where those are too few to estimate V.
    """

    slopes = _slopes(fit)
    root, least = inverse_root(_among(slopes, sandwich), slopes)
    theta, count = fit.tilt.theta.reshape(slopes.shape), slopes.sum(axis=1)
    statistic = (np.einsum("gi,gij->gj", theta, root) ** 2).sum(axis=1)
    left = df - count + 1
    statistic = np.where((least > _SINGULAR) & (left > 0), statistic, np.nan)
    # F = statistic/count · left/df, written so that df may be infinite.
    f = statistic / count * (1 - (count - 1) / df)
    return statistic, f_tail(f, count, left)


def _mean_excess(h: Leverage, n: Array) -> Array:
    """Return ε = (3ρ₁₃ + 2ρ₂₃ − 3ρ₄)/12 of an exponential family.

    Between equal samples, each standardised cumulant ρ of the sufficient statistic is a
    sum over h times that cumulant of a row's sample, which is one of k categories.
    """
    k = (n > 0).sum(axis=1)
    inverse_shares = np.where(n > 0, n.sum(axis=1, keepdims=True) / n, 0).sum(axis=1)
    rho_13 = h.chains * (inverse_shares - k * k)
    rho_23 = h.cubes * (inverse_shares - 3 * k + 2)
    rho_4 = h.squares * (inverse_shares - k * k - 2 * k + 2)
    return (3 * rho_13 + 2 * rho_23 - 3 * rho_4) / 12


def _leverage(rows: Rows, used: Array) -> Leverage:
    """Make the terms orthonormal, as u, so that hᵢⱼ = uᵢ·uⱼ; and take their moments."""
    n_groups, size = used.shape
    triples = list(combinations_with_replacement(range(size), 3))

    def terms(batch: Batch) -> list[Array]:
        return [np.ones(len(batch)), *batch.many("z")]

    def add_products(gram: Array, batch: Batch) -> None:
        x, adder = terms(batch), Adder(batch.group)
        for j, k in combinations_with_replacement(range(size), 2):
            adder.add(gram[j, k], weighted(batch, x[j]), x[k])

    lower = rows.fold(Fold(lambda: np.zeros((size, size, n_groups)), add_products)).T
    gram = lower + np.tril(lower, -1).mT
    root, _ = inverse_root(gram, used)

    def add_moments(sums: list[Array], batch: Batch) -> None:
        x, adder = terms(batch), Adder(batch.group)
        u = np.zeros((size, len(batch)))
        for j, k in np.ndindex(size, size):
            u[k] += x[j] * batch.of(root[:, j, k])
        hat = (u * u).sum(axis=0)
        adder.add(sums[0], weighted(batch, hat), hat)
        for j, k, m in triples:
            adder.add(sums[1][j, k, m], weighted(batch, u[j] * u[k]), u[m])

    squares, third = rows.fold(
        Fold(
            lambda: [np.zeros(n_groups), np.zeros((size, size, size, n_groups))],
            add_moments,
        )
    )
    for triple in triples:
        for order in permutations(triple):
            third[order] = third[triple]
    chains = (np.einsum("jjkg->kg", third) ** 2).sum(axis=0)
    return Leverage(squares, chains, (third**2).sum(axis=(0, 1, 2)))
