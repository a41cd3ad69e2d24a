"""The check for neighbouring rows that resemble each other, as those of a time series do.

With r each row's residual, which has mean 0, z = Σrᵢrᵢ₋₁/√Σ(rᵢrᵢ₋₁)². For residuals of one
size that is √n times their lag-1 correlation. This form stays about standard normal, or
below it, under uneven weights and for the indicators of rare events.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from polars_npq._arrays.segments import sum_by
from polars_npq._arrays.sorting import order_by_group
from polars_npq._base.types import Array

# Only a call's first rows are checked, so the cost does not grow with the data. This many
# show a correlation of 0.03.
CHECKED_ROWS = 1 << 15
# The chance that independent rows fail the check, which puts its bound at z = 3.1.
_FALSE_ALARM = 0.001


def alike_groups(
    residual: Array, group: Array, n_groups: int, sort_keys: Sequence[Array]
) -> Array:
    """Return the mask of groups whose successive rows have like residuals, beyond chance.

    A group that is in order of one of the `sort_keys` is passed over, since sorting alone
    makes its neighbours alike.
    """
    from scipy import special

    order = order_by_group(group, n_groups)
    if order is not None:
        residual, group = residual[order], group[order]
        sort_keys = [key[order] for key in sort_keys]
    paired = group[1:] == group[:-1]

    def total(by_pair: Array) -> Array:
        return sum_by(np.where(paired, by_pair, 0.0), group[1:], n_groups)

    products = residual[1:] * residual[:-1]
    sums, squares = total(products), total(products**2)
    judged = squares > 0
    for key in sort_keys:
        judged &= (total(key[1:] > key[:-1]) > 0) & (total(key[1:] < key[:-1]) > 0)
    if not judged.any():
        return judged

    # The groups share the chance of a false alarm.
    bound = -special.ndtri(_FALSE_ALARM / judged.sum())
    alike = judged & (sums > bound * np.sqrt(squares))
    # Short groups may show it only together.
    together = sums[judged].sum() / np.sqrt(squares[judged].sum())
    if not alike.any() and together > -special.ndtri(_FALSE_ALARM):
        return judged & (sums > 0)
    return alike
