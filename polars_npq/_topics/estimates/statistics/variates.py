"""A variable as the kernels see it, and the layout of results that share a group."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import reduce
from operator import and_
from typing import NamedTuple, TypeAlias

import numpy as np

from polars_npq._arrays.running import Segments
from polars_npq._base.types import Array
from polars_npq._inference.variance.scores import Among, AtMost
from polars_npq._rows.rows import WEIGHT, Batch

# Gives a number for each row of a batch.
Term: TypeAlias = Callable[[Batch], Array]
# The keys within which groups are pooled; None if they are not.
Over: TypeAlias = frozenset[str] | None


@dataclass(frozen=True)
class HasValue:
    """The domain of the rows that have a value in any of some columns."""

    columns: frozenset[str]

    def __call__(self, batch: Batch) -> Array:
        return ~reduce(and_, (np.isnan(batch[name]) for name in self.columns))


@dataclass(frozen=True)
class Ratio:
    """Reads the column by which a tilt multiplies the weights."""

    column: str

    def __call__(self, batch: Batch) -> Array:
        return batch[self.column]


@dataclass(frozen=True)
class Variate:
    """A variable: `y(batch)` gives its values, which are NaN outside its domain."""

    column: str
    # The step in which it was recorded, if its quantiles are interpolated.
    resolution: float | None = None
    # It has a value in every row.
    complete: bool = False
    # A number that the variables under the same conditions share.
    where: int = 0
    over: Over = None
    # Under `balance=`, it has weights of its own.
    tilt: Ratio | None = None
    # The input that `column` was made from, if a tilt has taken some of its rows away.
    source: str | None = None

    def __call__(self, batch: Batch) -> Array:
        return batch[self.column]

    def weighed(self, batch: Batch) -> Batch:
        """Return the rows with the weights that this variable gives them."""
        if self.tilt is None:
            return batch
        weight = batch[WEIGHT] * self.tilt(batch)
        return Batch({**batch.columns, WEIGHT: weight}, batch.group)

    def has_value(self, batch: Batch) -> Array:
        return ~np.isnan(self(batch))

    @property
    def domain(self) -> HasValue | None:
        return domain_of([self])

    def at_most(self, cuts: Array) -> AtMost:
        """Return the scores of the proportions at or below some (groups, m) cuts."""
        return AtMost(self.column, cuts, domain=self.domain, estimand="proportion")


class Label(NamedTuple):
    """One category of a label input."""

    name: str
    code: int

    def indicator(self, y: Variate) -> Among:
        """Return the score of the category's proportion among the rows of y."""
        codes = np.array([self.code])
        return Among(self.name, codes, domain=y.domain, estimand="proportion")


def domain_of(variates: Iterable[Variate]) -> HasValue | None:
    """Return the rows that have any of the variables; None for all rows."""
    listed = list(variates)
    if any(y.complete for y in listed):
        return None
    return HasValue(frozenset(y.column for y in listed))


class CaseGrid:
    """Lays the rows of results, or "cases", out by their groups, and back.

    Several cases may have one group, as comparisons share a reference sample. If
    `compact`, only those groups are laid out, and `place` has each group's row, or −1.
    """

    def __init__(self, group: Array, n_groups: int, *, compact: bool = False) -> None:
        self.n_groups = n_groups
        self.place: Array | None = None
        if compact and len(used := np.unique(group)) < n_groups:
            self.n_groups = max(len(used), 1)
            self.place = np.full(n_groups, -1)
            self.place[used] = np.arange(len(used))
            group = self.place[group]
        self._group = group
        # Each case's place among those of its group.
        order = np.argsort(group, kind="stable")
        self._slot = np.empty_like(order)
        self._slot[order] = Segments(group[order]).position()
        # The most cases that one group has.
        self.width = int(self._slot.max(initial=0)) + 1

    def by_group(self, by_case: Array) -> Array:
        """Lay (cases, m) out as (groups, width·m), with NaN to spare."""
        laid = np.full((self.n_groups, self.width, by_case.shape[1]), np.nan)
        laid[self._group, self._slot] = by_case
        return laid.reshape(self.n_groups, -1)

    def by_case(self, by_group: Array) -> Array:
        """Undo `by_group`."""
        return by_group.reshape(self.n_groups, self.width, -1)[self._group, self._slot]
