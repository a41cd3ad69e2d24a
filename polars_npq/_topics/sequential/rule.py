"""The stopping rule: (8), (32) and (50) of the paper, as one."""

from __future__ import annotations

from dataclasses import dataclass
from math import exp, lgamma, log, pi
from typing import Literal, TypeAlias

import numpy as np

from polars_npq._base.types import Array
from polars_npq._ecdf.mass import TOLERANCE
from polars_npq._inference.distributions import hall_sheather
from polars_npq._topics.sequential.anytime import limit_ranks

RuleName: TypeAlias = Literal["smooth", "paper"]

# The share of the Hall–Sheather width that the rule `smooth` is defined with.
_SMOOTH_WIDTH = 0.7


def _ceil(values: Array, n: Array) -> Array:
    """Round up, unless rounding error alone lifted a whole number."""
    return np.ceil(values - TOLERANCE * n)


@dataclass(frozen=True)
class Rule:
    p: Array
    coefficients: Array
    # The rule has one of these two, or else it never stops.
    error_cost: float | None
    half_width: float | None
    power: float
    min_n: int
    name: RuleName
    # None without limits.
    confidence: float | None

    @property
    def stops(self) -> bool:
        return self.error_cost is not None or self.half_width is not None

    def ranks(self, n: Array, p: float) -> tuple[list[Array], Array]:
        """Return the ranks below, of and above the quantile, then those of any limits.

        With them comes what turns the spacing of the ranks below and above into an
        estimate of 1/density: NaN if they coincide.
        """
        if len(n) > 2 * (n.max() + 1):
            # Many groups share the same few sizes.
            ranks, factor = self.ranks(np.arange(n.max() + 1), p)
            return [rank.take(n) for rank in ranks], factor.take(n)
        middle = n * p
        if self.name == "paper":
            h = np.sqrt(middle * (1 - p))
            ends = _ceil(middle - h, n), _ceil(middle + h, n)
        else:
            h = _SMOOTH_WIDTH * hall_sheather(np.array(p)) * np.cbrt(n) ** 2
            ends = np.floor(middle - h + 0.5), np.ceil(middle + h + 0.5)
        a, b = (end.clip(1, n) for end in ends)
        factor = n / (2 * h) if self.name == "paper" else (n + 1) / (b - a)
        ranks = [a, _ceil(middle, n).clip(1, n), b]
        if self.confidence is not None:
            ranks += limit_ranks(n, p, (1 - self.confidence) / len(self.p))
        return ranks, np.where(b > a, factor, np.nan)

    def limits(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Return the combination's limits, from (len(p), rows) limits of each quantile."""
        c = self.coefficients[:, None]
        least, most = np.where(c > 0, lower, upper), np.where(c > 0, upper, lower)
        return (c * least).sum(axis=0), (c * most).sum(axis=0)

    def sigma(self, sparsity: Array) -> Array:
        """Return σ, from a (len(p), rows) array of estimates of 1/density."""
        covariance = np.minimum.outer(self.p, self.p) - np.outer(self.p, self.p)
        scaled = self.coefficients[:, None] * sparsity
        return np.sqrt(np.maximum((scaled * (covariance @ scaled)).sum(axis=0), 0))

    def n_needed(self, n: Array, sigma: Array, width: Array) -> Array:
        """Return the size at which to stop, as it looks after n rows."""
        if self.error_cost is not None:
            return self._best_size(self.error_cost, sigma)
        if self.half_width is None:
            return np.full(len(n), np.nan)
        # The width falls about as 1/√n.
        size = n * (width / (2 * self.half_width)) ** 2
        return np.where(np.isinf(width), np.nan, size)

    def _best_size(self, error_cost: float, sigma: Array) -> Array:
        """Return the best fixed sample size (31), with Kᵣ = E|Z|ʳ from (30)."""
        r = self.power
        log_k = lgamma((r + 1) / 2) + r / 2 * log(2) - log(pi) / 2
        constant = exp((log(error_cost) + log(r / 2) + log_k) * 2 / (r + 2))
        return constant * sigma ** (2 * r / (r + 2))
