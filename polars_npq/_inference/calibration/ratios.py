"""How the ratio of a new weight to the old depends on η = λ′x (Deville and Särndal, 1992)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from polars_npq._base.types import Array


class RatioTerms(NamedTuple):
    """The ratio F(η), with its integral and its derivative."""

    integral: Array
    ratio: Array
    derivative: Array


@dataclass(frozen=True)
class Raking:
    """F(η) = exp(η): the tilt, which is raking."""

    lower: float = 0.0
    upper: float = np.inf

    def ratio(self, eta: Array) -> Array:
        return np.exp(eta)

    def terms(self, eta: Array) -> RatioTerms:
        ratio = np.exp(eta)
        return RatioTerms(ratio, ratio, ratio)

    def inverse(self, ratio: Array) -> Array:
        return np.log(ratio)

    def excess(self, eta: Array, at_target: Array, mean_ratio: Array) -> Array:
        """Return terms whose weighted sum is positive if any weights reach the targets.

        `at_target` is λ′t. No mean of the rows' η is that large if every η is smaller.
        """
        return eta >= at_target


@dataclass(frozen=True)
class Logit:
    """F(η) = L + (U − L)/(1 + exp(−η)), which lies between the bounds L and U.

    Deville and Särndal also shift and scale η. That changes λ, but not the weights.
    """

    lower: float
    upper: float

    def ratio(self, eta: Array) -> Array:
        return self.lower + (self.upper - self.lower) / (1 + np.exp(-eta))

    def terms(self, eta: Array) -> RatioTerms:
        width = self.upper - self.lower
        integral = self.lower * eta + width * np.logaddexp(0, eta)
        return RatioTerms(integral, self.ratio(eta), width / (2 + 2 * np.cosh(eta)))

    def inverse(self, ratio: Array) -> Array:
        return np.log((ratio - self.lower) / (self.upper - ratio))

    def excess(self, eta: Array, at_target: Array, mean_ratio: Array) -> Array:
        """Do `Raking.excess`. Within the bounds, Σv·η is at most Σw·max(Lη, Uη)."""
        return np.maximum(self.lower * eta, self.upper * eta) - mean_ratio * at_target


RatioFunction: TypeAlias = Raking | Logit
