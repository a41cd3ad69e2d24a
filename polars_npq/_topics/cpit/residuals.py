"""Recursive residuals: each row against the fit to the earlier rows of its group.

The columns are swept out one at a time, as in Givens rotations without square roots.
Sweeping a column replaces each later one by its error of prediction from the earlier
rows, and shrinks the row's weight; √weight × error is the recursive residual. Every
step is a running sum, so there is no loop over rows, and every sum is of columns that
are already orthogonal, so no normal equations are formed.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from polars_npq._arrays.running import Segments
from polars_npq._base.types import Array

# A column adds to the rank once a residual stands out from the rounding of the sweep,
# relative to the column's spread, and from that of the data, relative to its level.
_SWEEP_NOISE = 1e-12
_DATA_NOISE = 2 * float(np.finfo(np.float64).eps)
# A residual that adds to the rank while this small may leave only seven good digits.
_DOUBTFUL = 1e-9
# Values within 2 to this power of 1 can be squared and summed as they are.
_SAFE_EXPONENT = 100


class Residual(NamedTuple):
    """One variable, by row. `error` and `squares` are in multiples of `unit`."""

    error: Array
    # 1 − leverage; 0 where the row raises the rank.
    weight: Array
    unit: Array
    # The earlier rows' residual sum of squares, and its degrees of freedom.
    squares: Array | None = None
    df: Array | None = None

    def is_defined(self) -> Array:
        """Say which rows add nothing to the rank and have predecessors with some spread."""
        assert self.squares is not None
        return (self.weight > 0) & (self.squares > 0) & (self.squares < np.inf)


class Sweep:
    """The carried state of every group, for covariates followed by variables.

    With `estimate_scale`, each variable is also swept out of those after it.
    """

    def __init__(
        self,
        n_groups: int,
        n_x: int,
        n_y: int,
        *,
        intercept: bool,
        estimate_scale: bool,
    ) -> None:
        width = n_x + n_y
        self._n_x, self._intercept = n_x, intercept
        self._n_swept = width if estimate_scale else n_x
        self._origin, self._unit, self._total, self._norm, self._df = np.zeros(
            (5, width, n_groups)
        )
        self._products = np.zeros((width, width, n_groups))
        self.doubtful = np.zeros(n_groups, dtype=bool)

    @staticmethod
    def bytes_per_group(width: int) -> int:
        return 8 * width * (width + 5)

    def step(
        self, columns: Sequence[Array], segments: Segments, earlier: Array
    ) -> list[Residual]:
        """Take the next rows; `earlier` counts each one's predecessors."""
        prepared = [
            self._prepare(i, c, segments, earlier) for i, c in enumerate(columns)
        ]
        shifted, units = [p[0] for p in prepared], [p[1] for p in prepared]
        errors, weight = list(shifted), np.ones(len(earlier))
        if self._intercept:
            divisor, weight = np.maximum(earlier, 1), earlier / (earlier + 1)
            for i, column in enumerate(shifted):
                before, _ = segments.sums(column.copy(), self._total[i])
                errors[i] = column - before / divisor

        found = []
        for i in range(len(columns)):
            if i >= self._n_swept:
                found.append(Residual(errors[i], weight, units[i]))
                continue
            error = self._without_noise(
                i, errors[i], weight, shifted[i], segments, earlier
            )
            weighted = weight * error
            before, through = segments.sums(weighted * error, self._products[i, i])
            if i >= self._n_x:
                df, _ = segments.sums(np.sign(weight), self._df[i])
                found.append(Residual(error, weight, units[i], before, df))
            if i + 1 < len(columns):
                lever = np.where(before > 0, error / before, 0)
                for k in range(i + 1, len(columns)):
                    cross, _ = segments.sums(weighted * errors[k], self._products[i, k])
                    errors[k] = errors[k] - lever * cross
                weight = weight * np.where(through > 0, before / through, 1)
        return found

    def mean(self, i: int, n: Array) -> Array:
        """Return a column's mean in each group of n rows, if there is an intercept."""
        return self._origin[i] + self._unit[i] * self._total[i] / n

    def residual_sd(self, i: int) -> tuple[Array, Array]:
        """Return a variable's sd about its fit to all rows, and the degrees of freedom."""
        return self._unit[i] * np.sqrt(self._products[i, i] / self._df[i]), self._df[i]

    @property
    def overflowed(self) -> Array:
        return ~np.all(np.isfinite(self._products), axis=(0, 1))

    def _prepare(
        self, i: int, column: Array, segments: Segments, earlier: Array
    ) -> tuple[Array, Array]:
        """Measure a column from its group's first value, in a unit that squares safely."""
        if self._intercept:
            new = earlier[segments.starts] == 0
            self._origin[i, segments.group[new]] = column[segments.starts[new]]
            column = column - segments.to_rows(self._origin[i, segments.group])
        if not self._unit[i, segments.group].all():
            found, rows = segments.first_where(column != 0)
            exponent = np.frexp(column[rows])[1]
            unit = np.ldexp(
                1.0, np.where(abs(exponent) > _SAFE_EXPONENT, exponent - 1, 0)
            )
            group = segments.group[found]
            self._unit[i, group] = np.where(
                self._unit[i, group], self._unit[i, group], unit
            )
        unit = self._unit[i, segments.group]
        if np.isin(unit, (0, 1)).all():
            return column, np.ones(1)
        unit = segments.to_rows(np.where(unit, unit, 1))
        return column / unit, unit

    def _without_noise(
        self,
        i: int,
        error: Array,
        weight: Array,
        shifted: Array,
        segments: Segments,
        earlier: Array,
    ) -> Array:
        """Zero a column's errors up to the first that is more than rounding."""
        waiting = self._products[i, i, segments.group] == 0
        if not waiting.any():
            return error
        spread = np.sqrt(segments.sums(shifted * shifted, self._norm[i])[1])
        unit = self._unit[i, segments.group]
        level = segments.to_rows(
            abs(self._origin[i, segments.group]) / np.where(unit, unit, 1)
        )
        noise = _SWEEP_NOISE * spread + _DATA_NOISE * level * np.sqrt(earlier + 1)
        size = np.sqrt(weight) * abs(error)
        found, rows = segments.first_where((size > noise) | np.isinf(spread))
        doubtful = waiting[found] & (size[rows] < _DOUBTFUL * spread[rows])
        self.doubtful[segments.group[found[doubtful]]] = True
        first = segments.ends + 1
        first[found] = rows
        first = np.where(waiting, first, 0)
        return np.where(np.arange(len(error)) >= segments.to_rows(first), error, 0)
