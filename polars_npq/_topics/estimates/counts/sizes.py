"""The size of a category's count: the rows in that category, and not all those with a value."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from polars_npq._arrays.segments import Adder
from polars_npq._base.types import Array
from polars_npq._rows.pending import Pending
from polars_npq._rows.rows import Batch, Fold
from polars_npq._topics.estimates.fitting import Size
from polars_npq._topics.estimates.statistics.data import Data
from polars_npq._topics.estimates.statistics.leaves import CategoryCount
from polars_npq._topics.estimates.statistics.nodes import Node
from polars_npq._topics.estimates.statistics.variates import HasValue, Label, domain_of

# One category of one group: three sums, in every thread.
_CELL_BYTES = 128


class _CategoryRows(NamedTuple):
    domain: HasValue | None
    label: Label


class CategorySizes:
    """Counts the rows of every category of a column at once, alongside another pass."""

    def __init__(self, data: Data, nodes: Iterable[Node]) -> None:
        self._category = {node: _category_of(node) for node in nodes}
        codes: dict[tuple[HasValue | None, str], set[int]] = {}
        for domain, label in filter(None, self._category.values()):
            codes.setdefault((domain, label.name), set()).add(label.code)
        self._slots = {
            column: {code: slot for slot, code in enumerate(wanted)}
            for column, wanted in codes.items()
        }
        self._sums = {
            column: _tally(data, *column, slots)
            for column, slots in self._slots.items()
        }

    def of(self, node: Node) -> Size | None:
        """Return a statistic's size by group, if it is made only of one category's counts."""
        category = self._category[node]
        if category is None:
            return None
        column = category.domain, category.label.name
        slot = self._slots[column][category.label.code]
        n, weight, squares = self._sums[column].result()[:, :, slot]
        n_effective = np.where(n > 0, weight * (weight / squares), 0)
        return Size(np.rint(n).astype(np.int64), weight, n_effective)


def counts_a_category(node: Node) -> bool:
    return _category_of(node) is not None


def _category_of(node: Node) -> _CategoryRows | None:
    leaves = list(node.leaves())
    labels = {
        leaf.label if isinstance(leaf, CategoryCount) else None for leaf in leaves
    }
    if len(labels) != 1 or (label := labels.pop()) is None:
        return None
    return _CategoryRows(domain_of(leaf.y for leaf in leaves), label)


def _tally(
    data: Data, domain: HasValue | None, name: str, slots: dict[int, int]
) -> Pending[Array]:
    """Ask for the (3, groups, slots) sums of the observations, of w and of w²."""
    # A spare slot takes the other categories, and the rows outside the domain.
    spare = len(slots)
    slot_of_code = np.full(len(data.rows.context.labels[name]) + 1, spare)
    slot_of_code[list(slots)] = list(slots.values())
    shape = (3, data.n_groups, spare + 1)
    data.rows.reserve(_CELL_BYTES * shape[1] * shape[2])

    def add(sums: Array, batch: Batch) -> None:
        slot = slot_of_code.take(batch[name])
        if domain is not None:
            slot = np.where(domain(batch), slot, spare)
        weight = batch.weight
        squared = None if weight is None else weight * weight
        if squared is not None and batch.counts is not None:
            # A row's weight is that of all its observations together.
            squared /= batch.counts
        adder = Adder(batch.group * (spare + 1) + slot)
        adder.add_each(sums.reshape(3, -1), [batch.counts, weight, squared], None)

    return data.alongside(Fold(lambda: np.zeros(shape), add))
