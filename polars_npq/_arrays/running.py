"""Running sums and maxima within groups whose rows lie together."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from polars_npq._arrays.segments import segment_starts
from polars_npq._base.types import Array


def rounding_error(first: Array, second: Array, total: Array) -> Array:
    """Return exactly what `total = first + second` lost to rounding: Knuth's two-sum."""
    added = total - first
    error = total - added
    np.subtract(first, error, out=error)
    error += np.subtract(second, added, out=added)
    return error


class Segments:
    """The segments of equal codes in `group`.

    Each segment is accumulated by itself, row after row, so a huge value in one group costs
    no other its precision. Segments of like length share a padded matrix.
    """

    def __init__(self, group: Array) -> None:
        n = len(group)
        alone = n > 0 and group[0] == group[-1]
        self.starts = (
            np.zeros(1, np.intp) if alone else np.flatnonzero(segment_starts(group))
        )
        self.sizes = np.diff(self.starts, append=n)
        self.ends = self.starts + self.sizes - 1
        self.group = group[self.starts]

    def to_rows(self, per_segment: Array) -> Array:
        """Return each row's entry of `per_segment`, in a form that broadcasts."""
        return per_segment if len(per_segment) == 1 else per_segment.repeat(self.sizes)

    def position(self) -> Array:
        """Return each row's place in its segment, from 0."""
        return np.arange(self.sizes.sum()) - self.to_rows(self.starts)

    def total(self, values: Array) -> Array:
        if not len(values):
            return np.zeros(0, dtype=np.result_type(values, 0))
        return np.add.reduceat(values, self.starts, dtype=np.result_type(values, 0))

    @cached_property
    def _layout(self) -> tuple[Array, list[tuple[int, int, int]]]:
        """Return each row's padded place, and each matrix's start, stop and width."""
        bits = np.frexp(self.sizes - 1)[1]
        first, matrices, used = np.empty_like(self.starts), [], 0
        for each in np.unique(bits):
            segments = np.flatnonzero(bits == each)
            width = int(self.sizes[segments].max())
            first[segments] = used + width * np.arange(len(segments))
            matrices.append((used, used + width * len(segments), width))
            used += width * len(segments)
        return self.position() + self.to_rows(first), matrices

    def accumulate(self, values: Array, operation: np.ufunc = np.add) -> Array:
        """Return the running results within each segment, each row's own value included."""
        if len(self.starts) <= 1:
            return operation.accumulate(values)
        place, matrices = self._layout
        padded = np.zeros(matrices[-1][1], dtype=values.dtype)
        padded[place] = values
        for start, stop, width in matrices:
            matrix = padded[start:stop].reshape(-1, width)
            operation.accumulate(matrix, axis=1, out=matrix)
        return padded.take(place)

    def accurate_sums(self, terms: Array) -> Array:
        """Return the running sums within each segment, with no drift from rounding."""
        if terms.dtype.kind != "f":
            return self.accumulate(terms.astype(np.int64, copy=False))
        sums = self.accumulate(terms)
        errors = np.empty_like(sums)
        errors[1:] = rounding_error(sums[:-1], terms[1:], sums[1:])
        errors[self.starts] = 0
        sums += self.accumulate(errors)
        return sums

    def previous(self, values: Array, carried: Array) -> Array:
        """Return each row's predecessor. `carried`, by group, is read and updated."""
        before = np.empty_like(values)
        before[1:] = values[:-1]
        before[self.starts] = carried[self.group]
        carried[self.group] = values[self.ends]
        return before

    def sums(self, terms: Array, carried: Array) -> tuple[Array, Array]:
        """Return the sums before and through each row, going on from `carried`.

        It overwrites `terms` and updates `carried`.
        """
        terms[self.starts] += carried[self.group]
        through = self.accumulate(terms)
        return self.previous(through, carried), through

    def first_where(self, mask: Array) -> tuple[Array, Array]:
        """Return the segments in which the mask is ever true, and the first such rows."""
        rows = np.flatnonzero(mask)
        first = np.append(rows, len(mask))[np.searchsorted(rows, self.starts)]
        segments = np.flatnonzero(first <= self.ends)
        return segments, first[segments]
