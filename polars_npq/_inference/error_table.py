"""The errors of any scores, and their covariances in any groups, asked for by key."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from polars_npq._base.types import Array
from polars_npq._inference.standard_errors import StandardErrors
from polars_npq._inference.variance.pools import GroupPairs, look_up


class Entry(NamedTuple):
    """One variable of the scores that have a key."""

    key: Hashable
    column: int = 0


class WantedPairs(NamedTuple):
    """The covariances to compute. Each row of an array has the numbers of two columns."""

    # Within each group; the first number is the smaller.
    within: Array
    # The first column in the first of two `groups`, with the second in the second.
    across: Array
    groups: GroupPairs


class Covariances(NamedTuple):
    """Those of the `WantedPairs`, and the variances."""

    # (groups, columns), (groups, pairs) and (pairs of groups, pairs).
    variance: Array
    within: Array
    across: Array


class Numbering:
    """The place of each key's variables among a table's columns, and of each covariance."""

    def __init__(
        self,
        sizes: Mapping[Hashable, int],
        jointly: Iterable[Sequence[Entry]],
        across: GroupPairs | None,
        n_groups: int,
    ) -> None:
        self.columns_of: dict[Hashable, range] = {}
        self.n_columns = 0
        for key, m in sizes.items():
            self.columns_of[key] = range(self.n_columns, self.n_columns + m)
            self.n_columns += m
        self._n_groups = n_groups

        # Each pair has a code, by which it is looked up.
        listed = [np.zeros(0, dtype=np.intp)]
        for entries in jointly:
            columns = np.array(self.of(entries), dtype=np.intp)
            listed.append(self._code(columns[:, None], columns).ravel())
        pairs = np.sort(np.concatenate(listed))
        pairs = pairs[np.diff(pairs, prepend=-1) > 0]
        j, k = np.divmod(pairs, max(self.n_columns, 1))
        self._within = pairs[j < k]
        self._across = self._groups = np.zeros(0, dtype=np.intp)
        if across is not None:
            self._across = pairs
            codes = across.first * n_groups + across.second
            self._groups = np.unique(codes[across.first != across.second])
        self.wanted = WantedPairs(
            np.column_stack(np.divmod(self._within, max(self.n_columns, 1))),
            np.column_stack(np.divmod(self._across, max(self.n_columns, 1))),
            GroupPairs(*np.divmod(self._groups, max(n_groups, 1))),
        )

    def of(self, entries: Iterable[Entry]) -> list[int]:
        return [self.columns_of[key][column] for key, column in entries]

    def _code(self, j: Array, k: Array) -> Array:
        return j * self.n_columns + k

    def within(self, j: Array, k: Array) -> Array:
        """Return the places of some pairs of distinct columns in `Covariances.within`."""
        codes = self._code(np.minimum(j, k), np.maximum(j, k))
        return _places(self._within, codes, "scores")

    def across(self, j: Array, k: Array) -> Array:
        """Return the columns of `Covariances.across` that have some pairs of columns."""
        return _places(self._across, self._code(j, k), "scores")

    def groups(self, first: Array, second: Array) -> tuple[Array, Array]:
        """Return the rows of `Covariances.across`, and the mask of those in this order."""
        forward = first * self._n_groups + second
        backward = second * self._n_groups + first
        _, in_order = look_up(self._groups, forward)
        codes = np.where(in_order, forward, backward)
        return _places(self._groups, codes, "groups"), in_order


def _places(computed: Array, wanted: Array, what: str) -> Array:
    place, known = look_up(computed, wanted)
    if not known.all():
        raise LookupError(f"the covariance of these two {what} was not computed")
    return place


class ErrorTable:
    """What `ScoreErrors.table` computed. Asking for anything else raises `LookupError`.

    With `simple`, a method answers for a simple random sample of the same size.
    """

    def __init__(
        self,
        numbering: Numbering,
        errors: StandardErrors,
        covariances: Covariances,
        simple_covariances: Covariances | None,
    ) -> None:
        self._numbering = numbering
        self._errors = errors
        self._covariances = covariances
        self._simple_covariances = simple_covariances

    def __contains__(self, key: Hashable) -> bool:
        return key in self._numbering.columns_of

    def errors(self, key: Hashable) -> StandardErrors:
        """Return the (groups, m) errors of one key's scores."""
        columns = self._numbering.columns_of[key]
        return self._errors.columns(slice(columns.start, columns.stop))

    def covariance(
        self,
        a: Entry,
        b: Entry,
        group: Array,
        other: Array | None = None,
        *,
        simple: bool = False,
    ) -> Array:
        """Return the covariance of a in each `group` with b in its `other`, or in itself."""
        j, k = np.array(self._numbering.of([a, b]))[:, None]
        return self._read(j, k, group, group if other is None else other, simple)[:, 0]

    def covariances(
        self,
        a: Sequence[Entry],
        b: Sequence[Entry],
        group: Array,
        other: Array | None = None,
        *,
        simple: bool = False,
    ) -> Array:
        """Do `covariance` for each of a with each of b, as (groups, len(a), len(b))."""
        j = np.repeat(self._numbering.of(a), len(b))
        k = np.tile(self._numbering.of(b), len(a))
        flat = self._read(j, k, group, group if other is None else other, simple)
        return flat.reshape(len(group), len(a), len(b))

    def correlation(
        self,
        a: Entry,
        b: Entry,
        group: Array,
        other: Array | None = None,
        *,
        simple: bool = False,
    ) -> Array:
        """Do `covariance` for correlations. They are 0 where an error is 0 or unknown."""
        j, k = self._numbering.of([a, b])
        se = self._errors.simple_se if simple else self._errors.se
        covariance = self.covariance(a, b, group, other, simple=simple)
        ratio = covariance / se[group, j] / se[group if other is None else other, k]
        return np.nan_to_num(ratio, posinf=0, neginf=0).clip(-1, 1)

    def matrix(
        self, entries: Sequence[Entry], groups: Array, *, simple: bool = False
    ) -> Array:
        """Return the (n, k, m, k, m) covariances of m entries in each row of (n, k) groups."""
        columns = np.array(self._numbering.of(entries), dtype=np.intp)
        n, k = groups.shape
        m = len(columns)
        first = groups.repeat(k, axis=1).ravel()
        second = np.tile(groups, k).ravel()
        flat = self._read(columns.repeat(m), np.tile(columns, m), first, second, simple)
        return flat.reshape(n, k, k, m, m).swapaxes(2, 3)

    def _read(
        self, j: Array, k: Array, first: Array, second: Array, simple: bool
    ) -> Array:
        """Return the covariances of columns j in the groups `first` with k in `second`."""
        computed = self._simple_covariances if simple else self._covariances
        if computed is None:
            raise LookupError("a simple random sample's covariances were not computed")
        numbering = self._numbering
        covariance = np.empty((len(first), len(j)))

        rows = np.flatnonzero(first == second)[:, None]
        if len(rows):
            same, distinct = np.flatnonzero(j == k), np.flatnonzero(j != k)
            pair = numbering.within(j[distinct], k[distinct])
            covariance[rows, same] = computed.variance[first[rows], j[same]]
            covariance[rows, distinct] = computed.within[first[rows], pair]

        rows = np.flatnonzero(first != second)
        if len(rows):
            place, in_order = numbering.groups(first[rows], second[rows])
            # Where the groups were computed the other way round, so were the columns.
            pair = np.where(
                in_order[:, None], numbering.across(j, k), numbering.across(k, j)
            )
            covariance[rows] = computed.across[place[:, None], pair]
        return covariance
