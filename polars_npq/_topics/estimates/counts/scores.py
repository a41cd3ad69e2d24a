"""The scores of the categories' counts, and of the count of them all."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from polars_npq._base.types import Array
from polars_npq._inference.variance.scores import Among, Sums
from polars_npq._rows.rows import Batch

# In place of a category's code, it stands for any.
ANY = -1


@dataclass(frozen=True, eq=False)
class AmongOrAny(Among):
    """The indicators of some categories. That of the code `ANY` is 1 in every row."""

    def sums(self, table: Array, group: Array) -> Sums:
        weight, in_category = super().sums(table, group)
        return Sums(weight, np.where(self.codes == ANY, weight, in_category))

    def _products(
        self, table: Array, group: Array, sums: Array, j: Array, k: Array
    ) -> Array:
        products = super()._products(table, group, sums, j, k)
        products = np.where(self.codes[j] == ANY, sums[:, k], products)
        return np.where(self.codes[k] == ANY, sums[:, j], products)

    def variables(self, batch: Batch, wanted: Array) -> Iterable[Array]:
        label = batch[self.label]
        return ((label == code) | (code == ANY) for code in self.codes[wanted])
