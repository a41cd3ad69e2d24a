"""Cell means with controls held at their means (Cattaneo, Crump, Farrell and Feng, 2024).

One least-squares fit of y on the cells' indicators and the controls z gives

    β = A⁻¹ Σ w z̃ y,   A = Σ w z̃ z̃′,   mean of cell j = ȳⱼ − β′(z̄ⱼ − z̄),

with z̃ a row's controls less those of its cell, z̄ⱼ. A row with the residual e adds
w e (1{in j}/Wⱼ − gⱼ′z̃) to that mean, where gⱼ = A⁻¹(z̄ⱼ − z̄) and Wⱼ is the cell's weight.

A category is an indicator for each of its labels, and is never written out as such.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from polars_npq._arrays.orthogonal import Orthogonal, orthogonal
from polars_npq._arrays.running import Segments
from polars_npq._arrays.segments import Adder, offsets_of
from polars_npq._base.types import Array
from polars_npq._inference.score_errors import ScoreErrors
from polars_npq._inference.standard_errors import StandardErrors
from polars_npq._inference.variance.design import SurveyDesign
from polars_npq._inference.variance.scores import Values
from polars_npq._rows.pending import Pending
from polars_npq._rows.rows import Batch, Fold, Rows
from polars_npq._topics.fractiles.cells import FractileCells, regrouped, sums

# A group's matrix has a row for each number and label, and its inverse takes their cube.
_MOST_COLUMNS = 2000
# An entry of such a matrix, in every thread and in the arrays made from it.
_ENTRY_BYTES = 128
# Skewness takes cubes, which must neither overflow nor vanish.
_LARGEST = 1e90
# So many cells' scores are held for a batch at once.
_CELLS_PER_PASS = 32

_INSEPARABLE = (
    "a control is constant within every cell, so its effect cannot be told from the "
    "covariate's and is not removed; leave it out, or choose fewer groups"
)
_LOST = (
    "a control so nearly repeats the others that rounding hides the rest of it, and it is "
    "left out; centre a column before taking its powers"
)


class Controls(NamedTuple):
    """The inputs that are numbers, and those that are labels."""

    numbers: Sequence[str]
    categories: Sequence[str]


def check_size(rows: Rows, name: str, size: Array) -> None:
    """Refuse a column whose typical `size`, by group, has no cube among the floats."""
    if (odd := (size > _LARGEST) | ((size > 0) & (size < 1 / _LARGEST))).any():
        raise ValueError(
            f"values must lie between {1 / _LARGEST:g} and {_LARGEST:g} in size for this "
            f'method; column "{rows.context.names[name]}" has about {size[odd][0]:.0e}, so '
            "change its unit"
        )


class _Term(NamedTuple):
    """A number's values, or else which of a category's indicators is 1, by row."""

    values: Array | None
    code: Array | None

    def times(self, weight: Array | None) -> _Term:
        if weight is None:
            return self
        return _Term(weight if self.values is None else self.values * weight, self.code)


@dataclass(frozen=True)
class _Columns:
    """The columns of a fit: the categories' indicators, and then the numbers."""

    categories: Sequence[str]
    numbers: Sequence[str]
    widths: list[int]
    # The (numbers, groups) means, which keep the sums of products accurate.
    centre: Array
    # The (groups, columns, numbers) mixes that stand in for nearly collinear numbers,
    # and their (groups, numbers) means.
    mixes: tuple[Array, Array] | None = None

    def terms(self, batch: Batch) -> list[_Term]:
        """Return the terms of a batch whose groups are the input's."""
        pairs = zip(self.numbers, self.centre, strict=True)
        terms = [
            *(_Term(None, batch[name]) for name in self.categories),
            *(_Term(batch[name] - batch.of(mean), None) for name, mean in pairs),
        ]
        if self.mixes is not None:
            slopes, means = self.mixes
            mixed = [
                self.combined(batch, terms, slopes[..., j]) - batch.of(mean)
                for j, mean in enumerate(means.T)
            ]
            first = len(self.categories)
            terms[first : first + len(mixed)] = (_Term(each, None) for each in mixed)
        return terms

    def combined(self, batch: Batch, terms: list[_Term], slopes: Array) -> Array:
        """Return each row's sum of the controls times its group's `slopes`."""
        total, firsts = np.zeros(len(batch)), offsets_of(np.array(self.widths))
        for term, first in zip(terms, firsts[firsts < slopes.shape[1]], strict=False):
            if term.code is None:
                total += term.values * batch.of(slopes[:, first])
            else:
                total += slopes[batch.group, first + term.code]
        return total


class _Moments(NamedTuple):
    """Σv and Σvz by group and place of the cell in it, and Σvzz′ by group."""

    weight: Array
    first: Array
    second: Array


def _add_product(table: Array, adder: Adder, index: Array, *terms: _Term) -> None:
    """Add a product of terms to a table with an axis for `index`, and one for each term.

    `adder` is that of `index`.
    """
    factors = [term.values for term in terms if term.values is not None]
    for term, width in zip(terms, table.shape[1:], strict=True):
        if term.code is not None:
            index = index * width + term.code
            adder = Adder(index)
    adder.add(table.reshape(-1), factors[0] if factors else None, *factors[1:])


class Regression:
    """The fit in each group. Arrays by cell are (groups, places), with zeros to fill."""

    def __init__(self, cells: FractileCells, controls: Controls) -> None:
        self._cells, rows = cells, cells.input
        numbers = [*controls.numbers, "y"]
        widths = [len(rows.context.labels[name]) for name in controls.categories]
        if sum(widths) > _MOST_COLUMNS:
            name = rows.context.names[controls.categories[int(np.argmax(widths))]]
            raise ValueError(
                f"controls must have at most {_MOST_COLUMNS} categories in all; column "
                f'"{name}" has {max(widths)}, so merge some'
            )
        widths += [1] * len(numbers)
        self._place = Segments(cells.group).position()
        self._places = int(self._place.max()) + 1
        entries = sum(widths) * (sum(widths) + self._places)
        rows.reserve(_ENTRY_BYTES * rows.n_groups * entries)

        def plain_and_absolute(batch: Batch) -> Iterator[Array]:
            yield from (batch[name] for name in numbers)
            yield from (abs(batch[name]) for name in controls.numbers)

        count = len(numbers)
        total, *found = rows.fold(sums(rows, plain_and_absolute, 2 * count - 1))
        self._total = np.where(total > 0, total, 1)
        means = np.array(found) / self._total
        for name, size in zip(controls.numbers, means[count:], strict=True):
            check_size(rows, name, size)
        with_y = _Columns(controls.categories, numbers, widths, means[:count])
        self._solve(*self._orthogonalise(with_y))

    def _orthogonalise(self, with_y: _Columns) -> tuple[Orthogonal, Array]:
        """Settle the columns. Also return their covariance with y within cells."""
        numbers = with_y.numbers[:-1]
        first = sum(with_y.widths[: len(with_y.categories)])
        within, squares = self._summarise(with_y)
        raw_mean, variance = self._mean, np.maximum(squares - self._mean**2, 0)
        size = np.hypot(with_y.centre[:-1].T, np.sqrt(variance[:, first:]))
        found = orthogonal(within[:, :-1, :-1], squares, raw_mean, size, None)
        # Each round settles the first rough number, at the least.
        for _ in numbers:
            if not found.rough:
                break
            earlier = found.mixes.copy()
            earlier[:, :first, :first] = np.eye(first)
            slopes = earlier[..., first:]
            means = np.einsum("gi,gij->gj", raw_mean, slopes)
            with_y = replace(with_y, mixes=(slopes, means))
            within, squares = self._summarise(with_y)
            found = orthogonal(within[:, :-1, :-1], squares, self._mean, size, earlier)
        self._cells.input.warn(found.lost(variance, first), _LOST)
        self._columns = replace(
            with_y,
            numbers=numbers,
            widths=with_y.widths[:-1],
            centre=with_y.centre[:-1],
        )
        return found, within[:, :-1, -1:]

    def _summarise(self, with_y: _Columns) -> tuple[Array, Array]:
        """Note the means; return the covariance within cells, and the controls' squares."""
        rows = self._cells.rows
        weigh = partial(_share_of_group, total=self._total)
        weight, first, second = self._moments(
            rows, with_y, weigh if rows.weight else lambda *_: None
        )
        if rows.weight is None:
            weight = weight / self._total[:, None]
            first, second = (a / self._total[:, None, None] for a in (first, second))
        mean = np.nan_to_num(first / weight[..., None])
        self._weight, self._cell_mean = weight, mean[..., :-1]
        self._cell_y = mean[..., -1] + with_y.centre[-1, :, None]
        self._mean = first.sum(axis=1)[:, :-1]
        return second - first.swapaxes(1, 2) @ mean, np.einsum("gii->gi", second)[
            :, :-1
        ]

    def _solve(self, found: Orthogonal, with_y: Array) -> None:
        """Find β and each gⱼ."""
        inverse, filled = found.inverse(), self._weight > 0
        apart = (self._cell_mean - self._mean[:, None]) * filled[..., None]
        self._slopes, self._pull = (inverse @ with_y)[..., 0], apart @ inverse
        effect = (apart * self._slopes[:, None]).sum(axis=2)
        self._fitted = np.where(filled, self._cell_y - effect, np.nan)
        self._parameters = (found.left > 0).sum(axis=1) + filled.sum(axis=1)
        self._cells.input.warn(found.inseparable(apart), _INSEPARABLE)

    def _moments(
        self,
        rows: Rows,
        columns: _Columns,
        weigh: Callable[[Batch, Array], Array | None],
    ) -> _Moments:
        """Sum in one pass; `weigh` gets a batch by group, and its rows' cells."""
        group, n_groups, widths = self._cells.group, len(self._total), columns.widths
        pairs = list(combinations_with_replacement(range(len(widths)), 2))

        def start() -> list[Array]:
            return [
                np.zeros(len(group)),
                *(np.zeros((len(group), width)) for width in widths),
                *(np.zeros((n_groups, widths[a], widths[b])) for a, b in pairs),
            ]

        def add(tables: list[Array], batch: Batch) -> None:
            cell, batch = batch.group, regrouped(batch, group)
            terms, weight = columns.terms(batch), weigh(batch, cell)
            in_cell, in_group, table = Adder(cell), Adder(batch.group), iter(tables)
            in_cell.add(next(table), weight)
            weighted = [term.times(weight) for term in terms]
            for term in weighted:
                _add_product(next(table), in_cell, cell, term)
            for a, b in pairs:
                _add_product(next(table), in_group, batch.group, weighted[a], terms[b])

        weight, *tables = rows.fold(Fold(start, add))
        blocks = dict(zip(pairs, tables[len(widths) :], strict=True))
        blocks |= {(b, a): block.swapaxes(1, 2) for (a, b), block in blocks.items()}
        each = range(len(widths))
        return _Moments(
            self._placed(weight),
            self._placed(np.hstack(tables[: len(widths)])),
            np.block([[blocks[a, b] for b in each] for a in each]),
        )

    def _placed(self, by_cell: Array) -> Array:
        placed = np.zeros((len(self._total), self._places, *by_cell.shape[1:]))
        placed[self._cells.group, self._place] = by_cell
        return placed

    def adjusted(self, cells: FractileCells) -> Rows:
        """Return the rows of any cells, with `effect`, β′(z − z̄), taken out of y."""
        columns, slopes, group = self._columns, self._slopes, cells.group
        level = (slopes * self._mean).sum(axis=1)

        def adjust(batch: Batch) -> Batch:
            whole = regrouped(batch, group)
            effect = columns.combined(whole, columns.terms(whole), slopes)
            effect -= whole.of(level)
            changed = {"y": batch["y"] - effect, "effect": effect}
            return Batch({**batch.columns, **changed}, batch.group)

        return cells.rows.map(adjust)

    def standard_errors(
        self,
        adjusted: Rows,
        plain: Pending[StandardErrors],
        sampling: SurveyDesign | None,
    ) -> Array:
        """Return the errors of the `adjusted` cells' means, given those for known slopes."""
        variance = None if sampling is None else self._by_design(adjusted, sampling)
        group, means = self._cells.group, plain.result()
        n = self._cells.total(means.n[:, 0])
        if variance is None:
            inflation = n / (n - self._parameters)
            variance = self._sandwich(adjusted, means.value[:, 0]) * inflation[:, None]
        se = np.sqrt(np.maximum(variance, 0))[group, self._place]
        return np.where((n > self._parameters)[group], se, np.nan)

    def _sandwich(self, rows: Rows, mean: Array) -> Array:
        """Return the sums of the squares of what independent rows add to each mean.

        Expanded like this, they take one pass however many the cells are.
        """
        total = self._total

        def squared(batch: Batch, cell: Array) -> Array:
            score = (batch["y"] - mean.take(cell)) * _share_of_group(batch, cell, total)
            return score**2 if batch.counts is None else score**2 / batch.counts

        own, first, second = self._moments(rows, self._columns, squared)
        centre, pull = self._cell_mean, self._pull
        across = first - own[..., None] * centre
        meat = second - first.swapaxes(1, 2) @ centre - centre.swapaxes(1, 2) @ across
        return (
            own / self._weight**2
            - 2 * (pull * across).sum(axis=2) / self._weight
            + (pull @ meat * pull).sum(axis=2)
        )

    def _by_design(self, rows: Rows, sampling: SurveyDesign) -> Array:
        """Return the design's variances of what the rows add to each mean."""
        columns, group, place = self._columns, self._cells.group, self._place
        pull, own = self._pull, np.nan_to_num(1 / self._weight, posinf=0)[group, place]
        cell_mean, mean = self._cell_mean[group, place], self._fitted[group, place]

        def added(batch: Batch, places: range) -> Iterator[Array]:
            cell, terms = batch["cell"], columns.terms(batch)
            e = batch["y"] - mean.take(cell)
            for j in places:
                level = (cell_mean * pull[group, j]).sum(axis=1) + own * (place == j)
                yield e * (
                    level.take(cell) - columns.combined(batch, terms, pull[:, j])
                )

        rows = rows.map(
            lambda b: Batch({**b.columns, "cell": b.group}, group.take(b.group)),
            len(self._total),
        )
        design, found = ScoreErrors(rows, sampling, total_weight=self._total), []
        for start in range(0, self._places, _CELLS_PER_PASS):
            some = range(start, min(start + _CELLS_PER_PASS, self._places))
            found.append(design.of([Values(partial(added, places=some), len(some))]))
        return np.hstack([each.result().se for each in found]) ** 2


def _share_of_group(batch: Batch, _cell: Array, total: Array) -> Array:
    return (1 if batch.weight is None else batch.weight) / batch.of(total)
