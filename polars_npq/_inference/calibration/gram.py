"""The matrices X′WX of many groups, which are sums of w·xx′, and their inverses."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from polars_npq._arrays.segments import Adder
from polars_npq._base.types import Array
from polars_npq._inference.calibration.auxiliaries import (
    Auxiliaries,
    CrossProducts,
    Factor,
)

# A direction of X′WX with less than this fraction of the largest eigenvalue is collinear.
_COLLINEAR = 1e-12


class GramSums(NamedTuple):
    """The sums of w·xx′ so far, for each of several weights w."""

    # (weights, columns, groups, columns): the lower triangles, without `indicators`.
    lower: Array
    # (weights, indicators, groups): the diagonal where x is an indicator, and so x² = x.
    indicators: Array

    @classmethod
    def zeros(cls, x: Auxiliaries, n_groups: int, n_weights: int = 1) -> GramSums:
        return cls(
            np.zeros((n_weights, x.size, n_groups, x.size)),
            np.zeros((n_weights, x.first_number, n_groups)),
        )

    def add(
        self,
        factors: Sequence[Factor],
        numbers: Array,
        group: Array,
        weights: Sequence[Array],
    ) -> None:
        """Add some rows, given their `Auxiliaries.factors` and `standardised`."""
        _, size, n_groups, _ = self.lower.shape
        for index, (span, code) in enumerate(factors):
            adder = Adder(code if n_groups == 1 else code * n_groups + group)
            for table, weight in zip(self.indicators, weights, strict=True):
                adder.add(table[span].reshape(-1), weight)
            if span.stop == size:
                continue
            # Two indicators of one factor have the product 0, so only later columns count.
            slot = code + (span.start if n_groups == 1 else span.start + group * size)
            later = CrossProducts(factors[index + 1 :], numbers, slot, n_groups * size)
            for table, weight in zip(self.lower, weights, strict=True):
                later.add(table.reshape(size, -1), weight)
        if len(numbers):
            block = slice(size - len(numbers), size)
            for table, weight in zip(self.lower, weights, strict=True):
                _add_numbers(table[block, :, block], numbers, group, weight)

    def matrices(self) -> Array:
        """Return the sums as whole matrices: (weights, groups, columns, columns)."""
        lower = np.moveaxis(self.lower, 2, 1)
        diagonal = np.arange(self.indicators.shape[1])
        lower[..., diagonal, diagonal] = self.indicators.mT
        return np.tril(lower) + np.tril(lower, -1).mT


def _add_numbers(table: Array, numbers: Array, group: Array, weight: Array) -> None:
    """Add to a (numbers, groups, numbers) table, in a loop over whichever are fewer."""
    n_numbers, n_groups, _ = table.shape
    if n_groups < n_numbers:
        for index in range(n_groups):
            members = slice(None) if n_groups == 1 else group == index
            # X′WX = (√W·X)′(√W·X)
            rooted = numbers[:, members] * np.sqrt(weight[members])
            table[:, index] += rooted @ rooted.T
        return
    adder = Adder(group)
    weighted = numbers * weight
    for column, row in combinations_with_replacement(range(n_numbers), 2):
        adder.add(table[row, :, column], weighted[row], numbers[column])


def generalised_inverse(gram: Array) -> Array:
    """Return an inverse of each matrix. Residuals are the same with any such inverse."""
    # With a diagonal of ones, the columns' units do not decide which are collinear.
    length = np.sqrt(np.diagonal(gram, axis1=1, axis2=2))
    reciprocal = np.where(length > 0, 1 / length, 0)
    scale = reciprocal[:, :, None] * reciprocal[:, None, :]
    scaled = np.nan_to_num(gram * scale, posinf=0, neginf=0)
    return np.linalg.pinv(scaled, _COLLINEAR, hermitian=True) * scale
