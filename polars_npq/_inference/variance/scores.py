"""Scores: per-row variables z whose weighted means or totals are wanted."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Literal, NamedTuple, Self, TypeAlias

import numpy as np

from polars_npq._arrays.segments import just_below
from polars_npq._base.types import Array
from polars_npq._ecdf.thresholds import Thresholds
from polars_npq._inference.variance.pools import Pools
from polars_npq._rows.rows import Batch

Domain = Callable[[Batch], Array]
Tilt = Callable[[Batch], Array]
# What is estimated:
# - "mean" and "total": the weighted mean and sum over the domain;
# - "relative total": a total in a statistic that is free of the weights' scale;
# - "ratio": a mean, which a replicate divides by its mean of the next variable;
# - "proportion": a mean of zeros and ones, whose rows with each are counted too;
# - "quantile": the share below a quantile, which has degrees of freedom of its own.
Estimand: TypeAlias = Literal[
    "mean", "total", "relative total", "ratio", "proportion", "quantile"
]


class Weighting(NamedTuple):
    """Which rows some scores have, and how they weigh them."""

    domain: Domain | None
    tilt: Tilt | None

    def weight(self, batch: Batch) -> Array | None:
        """Return each row's weight, if it is in the domain; None if all are 1."""
        if self.tilt is None:
            return batch.weight
        factor = np.broadcast_to(self.tilt(batch), len(batch))
        return factor if batch.weight is None else factor * batch.weight


class Sums(NamedTuple):
    """Σw and Σwz, with the variables z along the last axis."""

    weight: Array
    first: Array


@dataclass(frozen=True, eq=False)
class Scores(ABC):
    """`m` variables on the same rows.

    They are summed in a table of `depth` layers, each with `width` slots for every cell.
    """

    _: KW_ONLY
    estimand: Estimand = "mean"
    # Gives the mask of those rows; outside it the variables may be NaN.
    domain: Domain | None = None
    # Gives the factor, of about 1, by which these scores alone multiply each row's weight.
    # The errors take it as fixed. Outside the domain it may be NaN.
    tilt: Tilt | None = None
    # (groups, m) values on which to centre the variables, in place of their means.
    centre: Array | None = None
    # Groups that share one estimate. The variables then see the pools as their groups.
    pools: Pools | None = None

    @property
    def total(self) -> bool:
        return self.estimand in ("total", "relative total")

    @property
    def weighting(self) -> Weighting:
        return Weighting(self.domain, self.tilt)

    @property
    def kind(self) -> Hashable:
        """Return what scores must have in common to be `joined`."""
        centred = self.centre is not None
        return type(self), self.estimand, self.weighting, self.pools, centred

    @classmethod
    def joined(cls, alike: Sequence[Self]) -> Self:
        """Return the variables of several scores of one kind, which then share a table."""
        if len(alike) == 1:
            return alike[0]
        centre = _hstack_if_given([scores.centre for scores in alike])
        return replace(cls._joined_variables(alike), centre=centre)

    @classmethod
    @abstractmethod
    def _joined_variables(cls, alike: Sequence[Self]) -> Self: ...

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """Return the table's depth and width."""

    @property
    @abstractmethod
    def m(self) -> int: ...

    @abstractmethod
    def entries(
        self, batch: Batch, cell: Array
    ) -> tuple[Array, Sequence[Array | None]]:
        """Return each row's slot, and what it adds to each layer; None stands for 1."""

    @abstractmethod
    def sums(self, table: Array, group: Array) -> Sums:
        """Read (..., depth, slots) tables of some cells; `group` is each cell's."""

    @abstractmethod
    def variables(self, batch: Batch, wanted: Array) -> Iterable[Array]:
        """Yield the variables at some ascending positions, by row."""


@dataclass(frozen=True, eq=False)
class Values(Scores):
    """Any variables: `of(batch)` yields `count` arrays."""

    of: Callable[[Batch], Iterable[Array]]
    count: int = 1

    @staticmethod
    def of_terms(
        terms: Sequence[Callable[[Batch], Array]],
        *,
        domain: Domain | None = None,
        estimand: Estimand = "mean",
    ) -> Values:
        """Return the variables that some functions give, one each."""
        return Values(
            lambda batch: (term(batch) for term in terms),
            len(terms),
            domain=domain,
            estimand=estimand,
        )

    @classmethod
    def _joined_variables(cls, alike: Sequence[Self]) -> Self:
        def variables(batch: Batch) -> Iterable[Array]:
            return chain.from_iterable(scores.of(batch) for scores in alike)

        return replace(alike[0], of=variables, count=sum(scores.m for scores in alike))

    @property
    def shape(self) -> tuple[int, int]:
        return self.count + 1, 1

    @property
    def m(self) -> int:
        return self.count

    def entries(
        self, batch: Batch, cell: Array
    ) -> tuple[Array, Sequence[Array | None]]:
        return cell, [None, *self.of(batch)]

    def sums(self, table: Array, group: Array) -> Sums:
        by_cell = np.swapaxes(table[..., : len(group)], -1, -2)
        return Sums(by_cell[..., :1], by_cell[..., 1:])

    def variables(self, batch: Batch, wanted: Array) -> Iterable[Array]:
        return (z for j, z in enumerate(self.of(batch)) if j in wanted)


@dataclass(frozen=True, eq=False)
class Indicators(Scores):
    """Variables that depend only on a row's slot, so that many cost little more than one."""

    @abstractmethod
    def sums(self, table: Array, group: Array, power: int = 1) -> Sums:
        """Return the sums of the variables to a power."""

    def _by_cell(self, table: Array, group: Array) -> Array:
        by_cell = table.reshape(*table.shape[:-2], -1, self.shape[1])
        return by_cell[..., : len(group), :]


@dataclass(frozen=True, eq=False)
class AtMost(Indicators):
    """The indicators of `value ≤ threshold`, for (groups, m) thresholds in any order.

    With `tied`, a row at its threshold counts by that fraction.
    """

    value: str
    thresholds: Array
    tied: Array | None = None

    @property
    def kind(self) -> Hashable:
        return super().kind, self.value, self.tied is None

    @classmethod
    def _joined_variables(cls, alike: Sequence[Self]) -> Self:
        thresholds = np.hstack([scores.thresholds for scores in alike])
        tied = _hstack_if_given([scores.tied for scores in alike])
        return replace(alike[0], thresholds=thresholds, tied=tied)

    @cached_property
    def _cuts(self) -> Thresholds:
        below = [] if self.tied is None else [just_below(self.thresholds)]
        return Thresholds(np.hstack([self.thresholds, *below]))

    @property
    def shape(self) -> tuple[int, int]:
        return 1, self._cuts.slots

    @property
    def m(self) -> int:
        return self.thresholds.shape[1]

    def entries(
        self, batch: Batch, cell: Array
    ) -> tuple[Array, Sequence[Array | None]]:
        values = batch[self.value]
        if self.domain is not None and values.dtype.kind == "f":
            values = np.where(np.isnan(values), 0.0, values)
        return self._cuts.slot(batch, values, cell), [None]

    def sums(self, table: Array, group: Array, power: int = 1) -> Sums:
        up_to, weight = self._cuts.up_to_and_whole(self._by_cell(table, group), group)
        if self.tied is None:
            return Sums(weight, up_to)
        through, below = np.split(up_to, 2, axis=-1)
        return Sums(weight, below + self.tied[group] ** power * (through - below))

    def variables(self, batch: Batch, wanted: Array) -> Iterable[Array]:
        values = batch[self.value]
        for j in wanted:
            threshold = batch.of(self.thresholds[:, j])
            if self.tied is None:
                yield values <= threshold
            else:
                tied = batch.of(self.tied[:, j])
                yield (values < threshold) + tied * (values == threshold)


@dataclass(frozen=True, eq=False)
class Among(Indicators):
    """The indicators of a label input's being each of some `codes`."""

    label: str
    codes: Array

    @property
    def kind(self) -> Hashable:
        return super().kind, self.label

    @classmethod
    def _joined_variables(cls, alike: Sequence[Self]) -> Self:
        codes = np.concatenate([scores.codes for scores in alike])
        return replace(alike[0], codes=codes)

    @property
    def shape(self) -> tuple[int, int]:
        # The last slot is for all greater codes.
        return 1, int(self.codes.max()) + 2

    @property
    def m(self) -> int:
        return len(self.codes)

    def entries(
        self, batch: Batch, cell: Array
    ) -> tuple[Array, Sequence[Array | None]]:
        _, width = self.shape
        return cell * width + np.minimum(batch[self.label], width - 1), [None]

    def sums(self, table: Array, group: Array, power: int = 1) -> Sums:
        by_cell = self._by_cell(table, group)
        return Sums(by_cell.sum(-1, keepdims=True), by_cell[..., self.codes])

    def variables(self, batch: Batch, wanted: Array) -> Iterable[Array]:
        return (batch[self.label] == code for code in self.codes[wanted])


def _hstack_if_given(arrays: Sequence[Array | None]) -> Array | None:
    given = [array for array in arrays if array is not None]
    return np.hstack(given) if given else None
