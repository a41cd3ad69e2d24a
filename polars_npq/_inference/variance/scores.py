"""Scores: per-row variables z whose weighted means or totals are wanted."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from itertools import chain, islice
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
    def _joined_variables(cls, alike: Sequence[Self]) -> Self:
        """Do `joined`, but for the centres."""

    def only(self, span: slice) -> Scores:
        """Return a run of the variables."""
        centre = None if self.centre is None else self.centre[:, span]
        return replace(self._only_variables(span), centre=centre)

    @abstractmethod
    def _only_variables(self, span: slice) -> Scores:
        """Do `only`, but for the centres."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """Return the table's depth and width."""

    @property
    @abstractmethod
    def m(self) -> int:
        """Return the number of variables."""

    @abstractmethod
    def entries(
        self, batch: Batch, cell: Array
    ) -> tuple[Array, Iterable[Array | None]]:
        """Return each row's slot, and what it adds to each layer; None stands for 1.

        The layers may be made one at a time, so they can be gone through only once.
        """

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

    def _only_variables(self, span: slice) -> Scores:
        start, stop, _ = span.indices(self.count)
        # A subclass may not know how to join a run, so this is plain `Values`.
        return Values(
            lambda batch: islice(self.of(batch), start, stop),
            stop - start,
            estimand=self.estimand,
            domain=self.domain,
            tilt=self.tilt,
            pools=self.pools,
        )

    @property
    def shape(self) -> tuple[int, int]:
        return self.count + 1, 1

    @property
    def m(self) -> int:
        return self.count

    def entries(
        self, batch: Batch, cell: Array
    ) -> tuple[Array, Iterable[Array | None]]:
        return cell, chain([None], self.of(batch))

    def sums(self, table: Array, group: Array) -> Sums:
        by_cell = np.swapaxes(table[..., : len(group)], -1, -2)
        return Sums(by_cell[..., :1], by_cell[..., 1:])

    def variables(self, batch: Batch, wanted: Array) -> Iterable[Array]:
        chosen = set(wanted.tolist())
        return (z for j, z in enumerate(self.of(batch)) if j in chosen)


@dataclass(frozen=True, eq=False)
class Indicators(Scores):
    """Variables that depend only on a row's slot, so that many cost little more than one."""

    @abstractmethod
    def _products(
        self, table: Array, group: Array, sums: Array, j: Array, k: Array
    ) -> Array:
        """Return the sums of the variables j times the variables k, given their own."""

    def centred_products(
        self, table: Array, group: Array, centre: Array, j: Array, k: Array
    ) -> Array:
        """Return the sums of the variables j times k, each less its (groups, m) centre c.

        (z − c)(z′ − c′) = z·z′ − (c·z′ + c′·z) + c·c′.
        """
        weight, sums = self.sums(table, group)
        c_j = centre[:, j].take(group, axis=0)
        c_k = centre[:, k].take(group, axis=0)
        crossed = c_j * sums[:, k] + c_k * sums[:, j]
        return self._products(table, group, sums, j, k) - crossed + c_j * c_k * weight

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

    def _only_variables(self, span: slice) -> Scores:
        tied = None if self.tied is None else self.tied[:, span]
        return replace(self, thresholds=self.thresholds[:, span], tied=tied)

    @cached_property
    def _cuts(self) -> Thresholds:
        below = [] if self.tied is None else [just_below(self.thresholds)]
        return Thresholds(np.hstack([self.thresholds, *below]))

    @property
    def shape(self) -> tuple[int, int]:
        n_cuts = self.m if self.tied is None else 2 * self.m
        return 1, n_cuts + 1

    @property
    def m(self) -> int:
        return self.thresholds.shape[1]

    def entries(
        self, batch: Batch, cell: Array
    ) -> tuple[Array, Iterable[Array | None]]:
        values = batch[self.value]
        if self.domain is not None and values.dtype.kind == "f":
            values = np.where(np.isnan(values), 0.0, values)
        return self._cuts.slot(batch, values, cell), [None]

    def sums(self, table: Array, group: Array) -> Sums:
        up_to, weight = self._cuts.up_to_and_whole(self._by_cell(table, group), group)
        if self.tied is None:
            return Sums(weight, up_to)
        # The sums through each threshold come first, and then those just below it.
        through, below = np.split(up_to, 2, axis=-1)
        return Sums(weight, below + self.tied[group] * (through - below))

    def _products(
        self, table: Array, group: Array, sums: Array, j: Array, k: Array
    ) -> Array:
        # Where the indicator of the lower threshold is not 0, the other is 1.
        of_lower = np.minimum(sums[:, j], sums[:, k])
        if self.tied is None:
            return of_lower
        up_to = self._cuts.up_to(self._by_cell(table, group), group)
        through, below = (half[:, j] for half in np.split(up_to, 2, axis=-1))
        both_tied = (self.tied[:, j] * self.tied[:, k])[group]
        equal = (self.thresholds[:, j] == self.thresholds[:, k])[group]
        return np.where(equal, below + both_tied * (through - below), of_lower)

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

    def _only_variables(self, span: slice) -> Scores:
        return replace(self, codes=self.codes[span])

    @cached_property
    def _slot_of_code(self) -> Array:
        """Return each code's slot. The last slot, and the last entry, are for all others."""
        distinct = np.unique(self.codes.clip(0))
        slot = np.full(distinct[-1] + 2, len(distinct))
        slot[distinct] = np.arange(len(distinct))
        return slot

    @property
    def shape(self) -> tuple[int, int]:
        return 1, int(self._slot_of_code[-1]) + 1

    @property
    def m(self) -> int:
        return len(self.codes)

    def entries(
        self, batch: Batch, cell: Array
    ) -> tuple[Array, Iterable[Array | None]]:
        _, width = self.shape
        slot = self._slot_of_code.take(batch[self.label], mode="clip")
        return cell * width + slot, [None]

    def sums(self, table: Array, group: Array) -> Sums:
        by_cell = self._by_cell(table, group)
        slots = self._slot_of_code[self.codes]
        return Sums(by_cell.sum(-1, keepdims=True), by_cell[..., slots])

    def _products(
        self, table: Array, group: Array, sums: Array, j: Array, k: Array
    ) -> Array:
        return sums[:, j] * (self.codes[j] == self.codes[k])

    def variables(self, batch: Batch, wanted: Array) -> Iterable[Array]:
        return (batch[self.label] == code for code in self.codes[wanted])


def _hstack_if_given(arrays: Sequence[Array | None]) -> Array | None:
    given = [array for array in arrays if array is not None]
    return np.hstack(given) if given else None


def constant(domain: Domain | None) -> Scores:
    """Return a score of 1, which serves only to describe the rows of a domain."""
    # Of all estimands, a quantile needs the fewest sums of the weights.
    return Values.of_terms([_ones], domain=domain, estimand="quantile")


def _ones(batch: Batch) -> Array:
    return np.ones(len(batch))
