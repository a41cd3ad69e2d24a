"""Every sample's fitted and plain quantile function, selected in the same passes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from polars_npq._base.types import Array
from polars_npq._ecdf.distribution import Distribution
from polars_npq._ecdf.first_pass import FirstPass
from polars_npq._rows.rows import Batch, Rows
from polars_npq._topics.tilt.model.samples import (
    PART,
    PooledSamples,
    first_pass_from,
    weighted,
)


class Jumps(NamedTuple):
    """Values, with the distribution function just below each and at it."""

    value: Array
    below: Array
    through: Array


def _first_pass(rows: Rows, samples: PooledSamples) -> FirstPass:
    """Return the first pass of the plain and fitted distributions, without reading a row.

    A fitted distribution has all of its group's rows, weighs as much as its sample, and
    is like it.
    """
    n, drawn = samples.n, samples.drawn
    cell = drawn.group * (2 * n.shape[1]) + drawn[PART]
    both = Batch({"y": np.tile(drawn["y"], 2)}, np.append(cell, cell + n.shape[1]))
    pooled = samples.n_rows.sum(axis=1, keepdims=True) * (n > 0)
    n_rows = np.hstack([pooled, samples.n_rows]).ravel()
    return first_pass_from(rows, both, n_rows, np.tile(n, 2).ravel())


class Inverses:
    """One `Distribution`, whose groups are the fitted and the plain samples.

    Shares are (groups, samples, m). Those below 0 or above 1 give ∓∞, and NaN gives NaN.
    """

    def __init__(self, rows: Rows, samples: PooledSamples) -> None:
        width = samples.n.shape[1]

        def stack(batch: Batch) -> Batch:
            first = batch.group * (2 * width)
            cells = [*(first + s for s in range(width)), first + width + batch[PART]]
            masses = [*batch.many("chance"), np.ones(len(batch))]
            columns = {
                "y": np.tile(batch["y"], width + 1),
                "mass": np.concatenate([weighted(batch, mass) for mass in masses]),
            }
            return Batch(columns, np.concatenate(cells))

        stacked = rows.map(stack, rows.n_groups * 2 * width)
        self._distribution = Distribution(
            stacked, "y", "mass", _first_pass(rows, samples)
        )

    def jumps(self, fitted: Array, plain: Array) -> tuple[Jumps, Array]:
        """Return the fitted functions' jumps at some shares, and plain values at others."""
        n_groups, width, m = fitted.shape
        shares = np.full((n_groups, 2, width, max(m, plain.shape[2])), np.nan)
        shares[:, 0, :, :m], shares[:, 1, :, : plain.shape[2]] = fitted, plain
        flat, distribution = (
            shares.reshape(n_groups * 2 * width, -1),
            self._distribution,
        )
        found = distribution.locate(distribution.reaching(flat))
        value = np.select(
            [flat < 0, flat > 1], [-np.inf, np.inf], np.ma.filled(found.value, np.nan)
        )
        total = distribution.total[:, None]
        every = [
            part.reshape(shares.shape)
            for part in (value, found.below / total, found.through / total)
        ]
        jumps = Jumps(*(part[:, 0, :, :m] for part in every))
        return jumps, every[0][:, 1, :, : plain.shape[2]]

    def fitted(self, shares: Array) -> Array:
        """Return the fitted quantiles."""
        return self.jumps(shares, shares[:, :, :0])[0].value

    def plain(self, shares: Array) -> Array:
        """Return the quantiles of each sample alone."""
        return self.jumps(shares[:, :, :0], shares)[1]
