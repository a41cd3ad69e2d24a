"""The basis "ranks", which is our own: powers of z = Φ⁻¹(a row's pooled mid-rank).

The rows are ranked without a sort. Some quantiles of a group's pooled rows, the *knots*,
cut its values into *bands*: each knot is one, and so is each stretch between knots. The
rows of a band count as tied. Knots and mid-ranks are exact, so z depends on nothing but
the order of the values and their weights.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from polars_npq._arrays.running import Segments
from polars_npq._arrays.segments import groups_of, just_below, offsets_of
from polars_npq._base.types import Array
from polars_npq._ecdf.bins import Bins
from polars_npq._ecdf.distribution import Distribution
from polars_npq._rows.rows import Batch
from polars_npq._topics.tilt.model.bases import MOST_RANK_DEGREE, Terms

# With about 4√n knots a band holds less than the margin of error of a share. Past the
# most, the polynomial departs further from the truth than the bands do.
_KNOT_PAIRS_PER_ROOT = 2
_MOST_KNOT_PAIRS = 128
# A band with a smaller share is empty, but for rounding.
_EMPTY = 1e-12
# A polynomial can often set a few rows of one sample apart from all the others, and the
# likelihood then has no maximum. A ridge of this many rows, times √n, gives it one. It moves
# a share by about that many of its standard errors, for each unit of the slopes.
_RIDGE = 0.001


class _Bands(NamedTuple):
    """Every group's bands, in order."""

    bins: Bins
    group: Array
    # The band's share of its group's weight, and the share below its middle.
    share: Array
    mid_rank: Array


def rank_degree(n: Array) -> Array:
    """Return each group's degree, from its (groups, samples) observations.

    It is the whole part of log n, which is 4 for samples of 100 and 6 for 600. A tilt that
    is too stiff biases a sample by what it borrows. The largest borrows little, so n is
    the size of the second largest.
    """
    second_largest = np.sort(n, axis=1)[:, -2]
    degree = np.floor(np.log(np.maximum(second_largest, 1)))
    return degree.clip(1, MOST_RANK_DEGREE).astype(np.intp)


def rank_terms(pooled: Distribution, n: Array) -> Terms:
    """Return the terms, from the pooled y and the (groups, samples) observations."""
    from scipy import special

    total = np.maximum(n.sum(axis=1), 1)
    bands = _bands(pooled, total)
    # Only the outermost bands can lie further out, and they may be empty.
    outermost = 1 / (4 * total[bands.group])
    z = special.ndtri(bands.mid_rank.clip(outermost, 1 - outermost))
    filled = np.bincount(bands.group, bands.share > _EMPTY, len(n))
    degree = np.minimum(rank_degree(n), np.maximum(filled - 1, 1))
    used = np.arange(degree.max(initial=1) + 1) <= degree[:, None]
    # A constant y gets a term of zeros and no ridge, so that the fit reports it.
    varies = filled > 1
    polynomials, to_raw = _orthonormal(z, bands, used & varies[:, None])
    bins = bands.bins

    def columns(batch: Batch) -> list[Array]:
        band = bins.index(batch["y"], batch.group)
        return [polynomial.take(band) for polynomial in polynomials]

    return Terms(columns, used, to_raw, _RIDGE * np.sqrt(total) * varies)


def _knot_shares(n: Array) -> tuple[Array, Array]:
    """Return each knot's group and share: even steps in z, from the first row to the last.

    Their number is even, since the share ½ would often fall just between two rows.
    """
    from scipy import special

    pairs = np.minimum(np.ceil(_KNOT_PAIRS_PER_ROOT * np.sqrt(n)), _MOST_KNOT_PAIRS)
    count = 2 * pairs.astype(np.intp)
    group = groups_of(offsets_of(count))
    from_first_to_last = Segments(group).position() / (count[group] - 1)
    first_z = special.ndtri(0.5 / n)
    return group, special.ndtr(first_z[group] * (1 - 2 * from_first_to_last))


def _bands(pooled: Distribution, n: Array) -> _Bands:
    group, shares = _knot_shares(n)
    by_knot = pooled.of_groups(group)
    knots = by_knot.locate(by_knot.reaching(shares[:, None]))
    value, below, through = (np.ma.getdata(field)[:, 0] for field in knots)
    # A heap may be the knot of many shares, and an empty group has none.
    is_new = np.r_[True, (np.diff(group) != 0) | (value[1:] != value[:-1])]
    kept = is_new & (by_knot.total > 0)

    # A knot has two edges: one just below it, and one at it.
    edges = np.column_stack([just_below(value), value])[kept].ravel()
    up_to_edge = (np.column_stack([below, through]) / by_knot.total[:, None])[kept]
    offsets = offsets_of(2 * np.bincount(group[kept], minlength=len(n)))
    start = np.insert(up_to_edge.ravel(), offsets[:-1], 0)
    end = np.insert(up_to_edge.ravel(), offsets[1:], 1)
    return _Bands(
        Bins(edges, offsets, closed="right"),
        groups_of(offsets + np.arange(len(offsets))),
        end - start,
        (start + end) / 2,
    )


def _orthonormal(z: Array, bands: _Bands, used: Array) -> tuple[list[Array], Array]:
    """Return polynomials in z of degree 1 and up, by band, and their coefficients.

    They span the powers of z, which would be nearly collinear on heaped values. Each is z
    times the last, less its projections on the last two, scaled to a mean square of 1.
    The coefficients are (groups, powers, polynomials), with the constant first.
    """
    n_groups, size = used.shape

    def mean(term: Array) -> Array:
        return np.bincount(bands.group, bands.share * term, n_groups)

    polynomials = [np.ones(len(z))]
    coefficients = np.zeros((n_groups, size, size))
    coefficients[:, 0, 0] = 1
    for j in range(1, size):
        polynomial = z * polynomials[-1]
        coefficients[:, 1:, j] = coefficients[:, :-1, j - 1]
        for k in range(max(j - 2, 0), j):
            projection = mean(polynomial * polynomials[k])
            polynomial -= projection[bands.group] * polynomials[k]
            coefficients[:, :, j] -= projection[:, None] * coefficients[:, :, k]
        scale = np.where(used[:, j], mean(polynomial**2) ** -0.5, 0)
        polynomials.append(polynomial * scale[bands.group])
        coefficients[:, :, j] *= scale[:, None]
    return polynomials[1:], coefficients
