"""Making controls orthogonal within cells, so that nearly collinear ones are kept.

Sums of products lose twice the digits that the columns lose, so they cannot tell a year's
cube from its lower powers. But they do give a mix of the columns that is much nearer to
orthogonal. The rows are summed again in those mixes, until no more digits are lost.

Arrays are by group, and then by column: the categories' indicators, and then the numbers.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from polars_npq._base.types import Array

# Sums of products cannot show less than this share of a variance.
_COLLINEAR = 1e-11
# A number with less than this share of its variance left over is summed again.
_NEARLY = 1e-6
# What is left of a number is nothing if it is this small against the values in its mix.
_ROUNDING = 8 * float(np.finfo(np.float64).eps)
# A mix with no variance within cells matters if it has this many sds between them.
_CONFOUNDED = 1e-4
# A column takes part in a mix if it gives this share of the mixed number's sd.
_INVOLVED = 1e-3


class Orthogonal(NamedTuple):
    """Mixes of the columns that are uncorrelated within cells, one for each column."""

    # (groups, columns, mixes). A number's mix is itself less its fit to those before it.
    axes: Array
    # The same mixes in terms of the user's controls.
    mixes: Array
    # The variance of each within cells, and 0 for one that is left out of the fit.
    left: Array
    # The least difference between cells that a mix can be said to show.
    visible: Array
    # Whether any mix lost so many digits that the rows should be summed again.
    rough: bool

    def inverse(self) -> Array:
        """Return a generalised inverse of the columns' covariance within cells."""
        scaled = self.axes * _reciprocal(self.left)[:, None]
        return scaled @ self.axes.swapaxes(1, 2)

    def inseparable(self, apart: Array) -> Array:
        """Say where a mix that is left out differs between the cells' means, `apart`."""
        differs = abs(apart @ self.axes).max(axis=1) > self.visible
        return (differs & (self.left == 0)).any(axis=1)

    def lost(self, variance: Array, n_indicators: int) -> Array:
        """Say where a number is left out that may be no exact repeat of the others.

        Rounding hides whatever a high power adds to the lower ones. The sign of that is a
        mix of several columns, one of which is itself nearly collinear. `variance` is that
        of the user's controls.
        """
        numbers, sd = slice(n_indicators, None), np.sqrt(variance)
        contribution = abs(self.mixes[..., numbers]) * sd[..., None]
        involved = contribution > _INVOLVED * sd[:, None, numbers]
        nearly = (self.left > 0) & (self.left < _NEARLY * variance)
        leans = (involved & nearly[..., None])[:, numbers].any(axis=1)
        several = involved.sum(axis=1) > 2
        return ((self.left[:, numbers] == 0) & leans & several).any(axis=1)


def _reciprocal(left: Array) -> Array:
    return np.where(left > 0, 1 / left, 0)


def orthogonal(
    within: Array, squares: Array, mean: Array, size: Array, earlier: Array | None
) -> Orthogonal:
    """Sweep out the indicators together, and then the numbers one by one (Gram–Schmidt).

    `within` is the columns' covariance within cells, and `squares` and `mean` are their
    overall moments. The columns are the `earlier` mixes of the user's controls, if any.
    `size` has the root mean square of each of the user's numbers.
    """
    width = within.shape[1]
    first, variance = width - size.shape[1], np.maximum(squares - mean**2, 0)
    axes, left, visible = np.zeros_like(within), *np.zeros((2, *mean.shape))

    # Scaled to a variance of 1, the indicators show their rank whatever their shares.
    varies = (variance > _COLLINEAR * squares)[:, :first]
    unit = np.where(varies, 1 / np.sqrt(variance[:, :first]), 0)[..., None]
    roots, vectors = np.linalg.eigh(
        within[:, :first, :first] * unit * unit.swapaxes(1, 2)
    )
    axes[:, :first, :first] = vectors * unit
    left[:, :first] = np.where(roots > _COLLINEAR, roots, 0)
    visible[:, :first] = _CONFOUNDED

    mixes, own, rough = axes.copy(), np.einsum("gii->gi", within), False
    for j in range(first, width):
        along = np.einsum("gik,gi->gk", axes, within[..., j])
        slopes = along * _reciprocal(left)
        axis = -np.einsum("gik,gk->gi", axes, slopes)
        axis[:, j] = 1
        axes[..., j] = axis
        mixes[..., j] = (
            axis if earlier is None else np.einsum("gik,gk->gi", earlier, axis)
        )
        rest = own[:, j] - (along * slopes).sum(axis=1)
        noise = _ROUNDING * (abs(mixes[:, first:, j]) * size).sum(axis=1)
        floor = np.maximum(_COLLINEAR * variance[:, j], noise**2)
        gross = (axis**2 * own).sum(axis=1)
        rough |= bool(((own[:, j] > floor) & (rest < _NEARLY * gross)).any())
        left[:, j] = np.where(rest > np.maximum(floor, _COLLINEAR * gross), rest, 0)
        visible[:, j] = np.maximum(
            _CONFOUNDED * np.sqrt(variance[:, j]), noise / _INVOLVED
        )
    return Orthogonal(axes, mixes, left, visible, rough)
