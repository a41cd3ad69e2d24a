"""The variables x on which weights were calibrated, and sums of their products."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polars_npq._arrays.segments import Adder, empty_ranges, merge_ranges
from polars_npq._base.types import Array
from polars_npq._inference.calibration.coded_numbers import codes_fold, codes_warning
from polars_npq._rows.rows import WEIGHT, Batch, Fold, Rows, one_group

BASE_WEIGHTS = "base_weights"
# The one field of a label input that holds categories. Unlike a column, it keeps its nulls.
CATEGORY = "category"
# The regression takes memory as the square of this, and time as its cube.
MOST_COLUMNS = 1000


class Factor(NamedTuple):
    """The indicators of one column's categories: their place in x, and each row's code."""

    span: slice
    code: Array


@dataclass(frozen=True)
class Auxiliaries:
    """x has an indicator for each category, or else a constant, and then the numbers."""

    # By input: how many categories it has.
    categories: Mapping[str, int]
    # By input: a centre for each group, or one for all, and a scale. They keep sums accurate.
    numbers: Mapping[str, tuple[Array, float]]

    @property
    def first_number(self) -> int:
        return max(sum(self.categories.values()), 1)

    @property
    def size(self) -> int:
        return self.first_number + len(self.numbers)

    @property
    def spans(self) -> dict[str, slice]:
        """Return the columns of x that hold each categorical input's indicators."""
        spans = {}
        start = 0
        for name, count in self.categories.items():
            spans[name] = slice(start, start + count)
            start += count
        return spans

    @property
    def constant(self) -> slice:
        """Return some columns of x that sum to 1 in every row."""
        return slice(0, next(iter(self.categories.values()), 1))

    def factors(self, batch: Batch) -> list[Factor]:
        """Return the indicators of x. The constant counts as a lone category."""
        if not self.categories:
            return [Factor(self.constant, one_group(len(batch)))]
        return [Factor(span, batch[name]) for name, span in self.spans.items()]

    def standardised(self, batch: Batch) -> Array:
        """Return the (numbers, rows) end of x."""
        numbers = np.empty((len(self.numbers), len(batch)))
        for index, (name, (centre, scale)) in enumerate(self.numbers.items()):
            np.subtract(batch[name], batch.of(centre), out=numbers[index])
            numbers[index] /= scale
        return numbers

    def centred_on(self, means: Array) -> Auxiliaries:
        """Return x with its numbers measured from the (groups, columns) means."""
        centres = means[:, self.first_number :].T.copy()
        numbers = zip(self.numbers, centres, strict=True)
        return Auxiliaries(self.categories, {k: (c, 1.0) for k, c in numbers})

    def totals(self, rows: Rows) -> Array:
        """Return the (groups, columns) sums of w·x, in one pass."""
        n_groups = rows.n_groups

        def add(table: Array, batch: Batch) -> None:
            factors, numbers = self.factors(batch), self.standardised(batch)
            products = CrossProducts(factors, numbers, batch.group, n_groups)
            products.add(table, batch[WEIGHT])

        return rows.fold(Fold(lambda: np.zeros((self.size, n_groups)), add)).T


class Predictor:
    """Gives the rows' values of b′x, for (columns of x, groups) coefficients b."""

    def __init__(
        self, factors: Sequence[Factor], numbers: Array, batch: Batch, n_groups: int
    ) -> None:
        self._numbers = numbers
        self._batch = batch
        self._slots = [
            (span, code if n_groups == 1 else code * n_groups + batch.group)
            for span, code in factors
        ]

    def __call__(self, coefficients: Array) -> Array:
        (span, slot), *others = self._slots
        predicted = coefficients[span].ravel().take(slot)
        for span, slot in others:
            predicted += coefficients[span].ravel().take(slot)
        slopes = coefficients[len(coefficients) - len(self._numbers) :]
        for slope, number in zip(slopes, self._numbers, strict=True):
            predicted += self._batch.of(slope) * number
        return predicted


class CrossProducts:
    """Adds x times some values to a (columns of x, slots) table, at each row's slot."""

    def __init__(
        self, factors: Sequence[Factor], numbers: Array, slot: Array, n_slots: int
    ) -> None:
        self._numbers = numbers
        self._by_slot = Adder(slot) if len(numbers) else None
        # An indicator is 1 in just one category, so each row adds to one entry of a factor.
        self._factors = [
            (span, Adder(code if n_slots == 1 else code * n_slots + slot))
            for span, code in factors
        ]

    def add(self, table: Array, values: Array) -> None:
        for span, adder in self._factors:
            adder.add(table[span].reshape(-1), values)
        if self._by_slot is not None:
            self._by_slot.add_each(table[-len(self._numbers) :], self._numbers, values)


def base_weight(batch: Batch) -> Array:
    """Return each row's weight in the regression, its count included."""
    if (base := batch.get(BASE_WEIGHTS)) is None:
        return batch[WEIGHT]
    return base if batch.counts is None else base * batch.counts


def squared_weight(batch: Batch) -> Array:
    """Return the sum of the squared weights of each row's observations."""
    squared = batch[WEIGHT] ** 2
    return squared if batch.counts is None else squared / batch.counts


def check_size(
    sizes: Mapping[str, int],
    argument: str = "calibrated_on",
    advice: str = "Merge categories, or use replicate weights",
    most: int = MOST_COLUMNS,
) -> None:
    """Refuse a regression that is too large, given what each column adds to it."""
    if (size := sum(sizes.values())) <= most:
        return
    name = max(sizes, key=sizes.__getitem__)
    largest = ""
    if sizes[name] > 1:
        largest = f', of which column "{name}" has {sizes[name]:,}'
    raise ValueError(
        f"{argument} takes at most {most:,} numeric columns and categories in "
        f"all; got {size:,}{largest}. {advice}"
    )


def null_in(name: str) -> ValueError:
    return ValueError(
        f'calibrated_on must not be null in a row with weight; column "{name}" has a null '
        "or NaN. Fill it with the value that the calibration used"
    )


def auxiliaries_of(
    rows: Rows,
    categorical: Sequence[str],
    numeric: Sequence[str],
    names: Mapping[str, str],
    uncast: Sequence[str],
) -> Auxiliaries:
    """Count the categories of some inputs, and centre others in one pass.

    That pass also shows if the `uncast` among the numeric inputs look like categories.
    """
    sizes = {name: max(len(rows.context.labels[name]), 1) for name in categorical}
    check_size({names[name]: sizes.get(name, 1) for name in (*categorical, *numeric)})
    if not numeric:
        return Auxiliaries(sizes, {})

    summary, all_codes = rows.fold(
        _number_summaries(numeric).beside(codes_fold(uncast))
    )
    for name, codes in zip(uncast, all_codes, strict=True):
        if text := codes_warning("calibrated_on", names[name], codes):
            rows.warn(np.ones(rows.n_groups, dtype=bool), text)
    numbers = {}
    for index, name in enumerate(numeric):
        least, greatest = summary.ranges[:, index]
        _check_range(names[name], least, greatest)
        mean = summary.sums[index] / max(summary.n[0], 1)
        # A constant says no more than the population's size. This scale makes it 0.
        scale = greatest - least if greatest > least else np.inf
        numbers[name] = (np.array([mean]), scale)
    return Auxiliaries(sizes, numbers)


class _NumberSummaries(NamedTuple):
    """The count of rows and, for some inputs, their sums and (2, inputs) extremes."""

    n: Array
    sums: Array
    ranges: Array


def _number_summaries(inputs: Sequence[str]) -> Fold[_NumberSummaries]:
    def start() -> _NumberSummaries:
        ranges = empty_ranges(len(inputs), np.dtype(np.float64))
        return _NumberSummaries(np.zeros(1), np.zeros(len(inputs)), ranges)

    def add(summary: _NumberSummaries, batch: Batch) -> None:
        extremes = np.array([(batch[k].min(), batch[k].max()) for k in inputs]).T
        summary.n[0] += len(batch)
        summary.sums[:] += [batch[k].sum() for k in inputs]
        summary.ranges[:] = merge_ranges(summary.ranges, extremes)

    def merge(a: _NumberSummaries, b: _NumberSummaries) -> _NumberSummaries:
        ranges = merge_ranges(a.ranges, b.ranges)
        return _NumberSummaries(a.n + b.n, a.sums + b.sums, ranges)

    return Fold(start, add, merge)


def _check_range(column: str, least: float, greatest: float) -> None:
    if np.isnan(least):
        raise null_in(column)
    if least == -np.inf or greatest == np.inf:
        infinity = least if least == -np.inf else greatest
        raise ValueError(
            f'calibrated_on must be finite; column "{column}" has {infinity}'
        )
