"""Imputations that lie one below another, and are numbered by a column."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from polars_npq._base.types import Array
from polars_npq._rows.rows import COUNTS, Batch, Context
from polars_npq._topics.estimates.tables.groups import Groups
from polars_npq._topics.estimates.tables.originals import of_nulls, of_rows

# The label input that numbers the imputations, and its field that counts a row's nulls.
IMPUTATION = "imputation"
NULLS = "__npq_nulls"


class Stacked:
    """The imputations of the whole file, before `where` and `by`.

    Attributes
    ----------
    m
        How many they are. A frame with none is taken to have two empty ones.
    """

    def __init__(self, context: Context) -> None:
        self._labels = context.labels[IMPUTATION]
        self._column = context.names[IMPUTATION]
        self._counted = COUNTS in context.names
        # By label: its imputation, or −1 if its number is null.
        self._imputation = self._labels.field_codes(self._column)
        _, first = np.unique(self._imputation, return_index=True)
        labels = self._labels.values()
        self._numbers = [
            labels[code][self._column] for code in first if self._imputation[code] >= 0
        ]
        self.m = max(len(self._numbers), 2)
        if len(self._numbers) == 1:
            raise self._too_few("has", self._numbers[0])

    def _too_few(self, verb: str, number: object) -> ValueError:
        return ValueError(
            f'imputation must number at least two data sets; column "{self._column}" '
            f"{verb} only {number!r}"
        )

    def _sums(self, by_label: Array) -> Array:
        numbered = self._imputation >= 0
        sums = np.bincount(self._imputation[numbered], by_label[numbered], self.m)
        return sums.astype(np.int64)

    def chosen(self, choosers: Sequence[str]) -> Array:
        """Return the imputations that some conditions on their number leave in.

        If they leave none, all are returned, and they have no rows.
        """
        kept = np.ones(self.m, dtype=bool)
        for field in choosers:
            kept &= self._sums(self._labels.field_values(field)) > 0
        if kept.sum() == 1:
            raise self._too_few("keeps, under where,", self._numbers[kept.argmax()])
        return np.flatnonzero(kept) if kept.any() else np.arange(self.m)

    def caveat(self, chosen: Array) -> str | None:
        """Say if one imputation is unlike the others, as an incomplete original is."""
        if not self._numbers:
            return None
        counts = self._labels.counts()
        n_rows = self._sums(counts)
        # An original that was left out still shows that the others are not whole.
        judged = np.union1d(chosen, np.flatnonzero(n_rows > n_rows[chosen].max()))
        text = of_rows(self._column, [self._numbers[j] for j in judged], n_rows[judged])
        # Under `counts=`, the same observations may well take other numbers of rows.
        if text is not None and not self._counted:
            return text
        n_nulls = self._sums(counts * self._labels.field_values(NULLS))
        return of_nulls(
            self._column, [self._numbers[j] for j in chosen], n_nulls[chosen]
        )

    def split(self, groups: Groups) -> Groups:
        """Make m groups of each group, and m cases of each case: one for every imputation."""
        rows = groups.rows
        m = self.m
        imputation_of_label = self._imputation

        def new_group(batch: Batch) -> Array:
            return batch.group * m + imputation_of_label.take(batch[IMPUTATION])

        def split(codes: Array) -> Array:
            return (codes[:, None] * m + np.arange(m)).ravel()

        return Groups(
            rows.regrouped(IMPUTATION, new_group, rows.n_groups * m),
            pool_codes={
                over: split(codes) for over, codes in groups.pool_codes.items()
            },
            sides=[split(side) for side in groups.sides],
            imputation=np.tile(np.arange(m), rows.n_groups),
        )
