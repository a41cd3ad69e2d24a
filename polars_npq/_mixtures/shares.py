"""Confidence limits of a share of the sensitive answers, such as F̂ at one value.

The share is Σᵢ cᵢGᵢ. Arrays of the Gᵢ have the mixing's arms along their first axis: the
samples, and then the decoy if there is one.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from polars_npq._base.types import Array
from polars_npq._inference.distributions import student_critical
from polars_npq._inference.limits import NO_VARIANCE, wilson
from polars_npq._inference.standard_errors import StandardErrors
from polars_npq._mixtures.mixing import Mixing
from polars_npq._mixtures.sizes import SampleSizes
from polars_npq._rows.pending import Pending

# A limit this little beyond 0 or 1 is the rounding of the mixing's coefficients.
_ROUNDING = 1e-9


def combined(mixing: Mixing, shares: Array) -> Array:
    """Return Σᵢ cᵢGᵢ."""
    return np.einsum("s,s...->...", mixing.arm_coefficients, shares)


def share_limit(mixing: Mixing, shares: Array, sizes: Array, t: Array) -> Array:
    """Return the limit at t standard errors, from each sample's number of observations.

    Each Gᵢ has Wilson's limit on the side that moves the sum as t says, and the distances
    add in squares (Newcombe, 1998). The limit rises with each cᵢGᵢ.
    """
    squares = sum(
        (c * (wilson(share, n, np.sign(c) * t) - share)) ** 2
        for c, share, n in zip(mixing.coefficients, shares, sizes, strict=False)
    )
    return combined(mixing, shares) + np.sign(t) * np.sqrt(squares)


def binomial_sizes(sizes: SampleSizes) -> Array:
    """Return the (samples, groups) sizes m for which G(1 − G)/m estimates G's variance."""
    return (sizes.n_effective * (sizes.n - 1) / sizes.n).T


def binomial_variance(sizes: SampleSizes, shares: Array) -> Array:
    """Return the variance of (groups, m) sums, if the rows were independent.

    With weights it is Kish's approximation.
    """
    c = sizes.mixing.coefficients
    m = binomial_sizes(sizes)[..., None]
    # Σᵢ cᵢ²Gᵢ(1 − Gᵢ)/mᵢ over the samples. A decoy is known, and adds nothing.
    g = shares[: len(c)]
    return np.einsum("s,sgj->gj", c * c, g * (1 - g) / m)


def effect_on_binomial(variance: Array, binomial: Array, least: Array) -> Array:
    """Return the factor by which the design's variance exceeds `binomial_variance`."""
    neutral = np.where(np.isfinite(variance), 1, np.nan)
    ratio = np.where(binomial > NO_VARIANCE, variance / binomial, neutral)
    return np.maximum(ratio, least)


def least_effect(sizes: SampleSizes, errors: StandardErrors) -> Array:
    """Return the (groups, 1) design effect that caps the samples' sizes at their rows."""
    c = sizes.mixing.coefficients
    variance_at_rows = (c * c / sizes.n).sum(axis=1)
    variance_at_kish = (c * c / sizes.n_effective).sum(axis=1)
    return (variance_at_rows / variance_at_kish)[:, None] * errors.unsampled[:, :1]


@dataclass(frozen=True)
class TrueShares(ABC):
    """Some shares in every group, from a (layers, groups, m) table of what they rest on."""

    sizes: SampleSizes
    table: Array

    @property
    @abstractmethod
    def value(self) -> Array: ...

    @property
    @abstractmethod
    def variance(self) -> Array:
        """Return the variance if the rows were independent; with weights, Kish's."""

    @abstractmethod
    def limit(self, t: Array, effect: Array | float = 1) -> Array:
        """Return the limit at t standard errors, under a design effect."""

    def limit_under(self, errors: StandardErrors) -> Callable[[Array], Array]:
        """Return `limit`, under the design effect that these errors show."""
        least = least_effect(self.sizes, errors)
        effect = effect_on_binomial(errors.se**2, self.variance, least)
        return partial(self.limit, effect=effect)

    def of_groups(self, group: Array) -> Self:
        return replace(
            self, sizes=self.sizes.of_groups(group), table=self.table[:, group]
        )

    def columns(self) -> list[Self]:
        """Return each of the m shares by itself."""
        tables = np.dsplit(self.table, self.table.shape[2])
        return [replace(self, table=table) for table in tables]


class SampleShares(TrueShares):
    """The layers are the Gᵢ."""

    @property
    def value(self) -> Array:
        return combined(self.sizes.mixing, self.table)

    @property
    def variance(self) -> Array:
        return binomial_variance(self.sizes, self.table)

    def limit(self, t: Array, effect: Array | float = 1) -> Array:
        sizes = binomial_sizes(self.sizes)[..., None] / effect
        return share_limit(self.sizes.mixing, self.table, sizes, t)


class ShareEstimate(NamedTuple):
    """Arrays of (groups, m), or that broadcast to it."""

    value: Array
    se: Array
    df: Array
    # From t standard errors to the limit, which is the lower one where t is negative.
    limit: Callable[[Array], Array]


def estimated(
    shares: TrueShares,
    asked: Pending[StandardErrors] | None,
    degrees: Callable[[StandardErrors | None], Array],
) -> ShareEstimate:
    """Return shares with their errors, which are None for plain rows."""
    errors = None if asked is None else asked.result()
    df = degrees(errors)[:, None]
    if errors is None:
        return ShareEstimate(shares.value, np.sqrt(shares.variance), df, shares.limit)
    return ShareEstimate(shares.value, errors.se, df, shares.limit_under(errors))


def misfits(
    limit: Callable[[Array], Array], df: Array, confidence: float
) -> tuple[Array, Array]:
    """Say where a share's interval lies wholly below 0, and where wholly above 1."""
    t = student_critical(confidence, df)
    return limit(t) < -_ROUNDING, limit(-t) > 1 + _ROUNDING
