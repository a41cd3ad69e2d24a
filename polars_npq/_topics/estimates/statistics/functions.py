"""Functions of one statistic."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from polars_npq._base.types import Array
from polars_npq._topics.estimates.statistics.nodes import Calculation, Node

_NO_LOGARITHM = "an estimate is null, because it is the logarithm of zero or less"
_NO_ROOT = "an estimate is null, because it is a root of a negative number"
_TOO_LARGE = (
    "an estimate is infinite, because exp() of it is too large for floating point"
)


@dataclass(frozen=True)
class Function(Calculation):
    operand: Node

    @property
    def operands(self) -> tuple[Node, ...]:
        return (self.operand,)


@dataclass(frozen=True)
class Logarithm(Function):
    def of(self, *values: Array) -> Array:
        (x,) = values
        return np.log(np.where(x > 0, x, np.nan))

    def slopes(self, *values: Array) -> Sequence[Array | float]:
        (x,) = values
        return [1 / x]

    def around(self, *values: Array) -> Array:
        (x,) = values
        # An operand that reaches zero leaves the logarithm open below.
        return np.where(x[:, :1] > 0, np.log(x.clip(0)), np.nan)

    def undefined(self, *values: Array) -> dict[str, Array]:
        (x,) = values
        return {_NO_LOGARITHM: x <= 0}

    def never_negative(self, *operands: Array) -> Array:
        return np.zeros_like(operands[0])


@dataclass(frozen=True)
class Exponential(Function):
    def of(self, *values: Array) -> Array:
        (x,) = values
        return np.exp(x)

    def slopes(self, *values: Array) -> Sequence[Array | float]:
        return [self.of(*values)]

    def undefined(self, *values: Array) -> dict[str, Array]:
        return {_TOO_LARGE: np.isinf(self.of(*values))}

    def never_negative(self, *operands: Array) -> Array:
        return np.ones_like(operands[0])


@dataclass(frozen=True)
class Power(Function):
    # Never negative: that is written as a division.
    exponent: float

    @property
    def degree(self) -> float:
        return self.operand.degree * self.exponent

    @property
    def _is_root(self) -> bool:
        return self.exponent % 1 != 0

    def of(self, *values: Array) -> Array:
        (x,) = values
        # NaN to the power 0 would be 1.
        return np.where(np.isnan(x), np.nan, x**self.exponent)

    def slopes(self, *values: Array) -> Sequence[Array | float]:
        (x,) = values
        if self.exponent == 0:
            return [0.0]
        return [self.exponent * x ** (self.exponent - 1)]

    def around(self, *values: Array) -> Array:
        (x,) = values
        if self._is_root:
            # A root stops at 0, unless the estimate itself is negative.
            return np.where(x[:, :1] < 0, np.nan, self.of(x.clip(0)))
        powers = self.of(x)
        if self.exponent > 0 and self.exponent % 2 == 0:
            # On its way from one sign to the other, an even power passes through 0. That
            # takes the place of the value nearest to it, but never of the estimate.
            crossing = np.flatnonzero((x.min(axis=1) < 0) & (x.max(axis=1) > 0))
            nearest = 1 + abs(x[crossing, 1:]).argmin(axis=1)
            powers[crossing, nearest] = 0
        return powers

    def undefined(self, *values: Array) -> dict[str, Array]:
        (x,) = values
        return {_NO_ROOT: x < 0} if self._is_root else {}

    def never_negative(self, *operands: Array) -> Array:
        # Only an odd power keeps its operand's sign.
        is_odd = self.exponent % 2 == 1
        return operands[0] if is_odd else np.ones_like(operands[0])
