"""The samples that `compare` sets against a reference, as groups of their own."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from polars_npq._base.types import Array
from polars_npq._ecdf.codes import compact, confined
from polars_npq._rows.caveats import Caveats
from polars_npq._rows.reference import SAMPLE, find_references
from polars_npq._rows.rows import Batch, Fold, Rows
from polars_npq._topics.estimates.statistics.variates import Variate, domain_of

# One sample of one group, before any statistic.
_SAMPLE_BYTES = 256


class Samples(NamedTuple):
    """The rows, with a group for each sample of each family, which is a former group.

    One more comes last. It has no value of any variable, and stands for absent references.
    """

    rows: Rows
    # By new group: its family and its label's code, or −1.
    family: Array
    label: Array
    # For each comparison, in order: the new groups of its sample and of its reference.
    own: Array
    reference: Array
    # Each reason that was warned of, with its mask of families.
    caveats: Caveats

    def pools(self, over: frozenset[str]) -> Array:
        """Return a code that the new groups share if they are alike in some keys."""
        context = self.rows.context
        code = (
            context.pools[over][self.family]
            if over in context.pools
            else 0 * self.family
        )
        if context.names[SAMPLE] in over:
            code = code * len(context.labels[SAMPLE]) + self.label
        return np.where(self.family < 0, -1, code)


def find_samples(rows: Rows, variates: Sequence[Variate], reference: Any) -> Samples:
    """Find, in one pass, the samples of each group that have a value of any variable."""
    n_groups, n_labels = rows.n_groups, max(len(rows.context.labels[SAMPLE]), 1)

    def code_of(batch: Batch) -> Array:
        return batch.group * n_labels + batch[SAMPLE]

    codes, cell_of = compact(rows, code_of, n_groups * n_labels)
    n_cells, domain = len(codes), domain_of(variates)

    def add(seen: Array, batch: Batch) -> None:
        seen[cell_of(batch)[slice(None) if domain is None else domain(batch)]] = True

    seen = rows.fold(Fold(lambda: np.zeros(n_cells, dtype=bool), add))
    family, label = np.divmod(codes[seen], n_labels)
    spare = len(family)
    rows.reserve(_SAMPLE_BYTES * spare)
    chosen, caveats = find_references(rows, family, label, reference)
    base = np.full(n_groups, spare)
    base[family[chosen]] = np.flatnonzero(chosen)
    new_group = np.where(seen, np.cumsum(seen) - 1, spare)

    def regrouped(batch: Batch) -> Batch:
        return Batch(batch.without([SAMPLE]).columns, new_group.take(cell_of(batch)))

    own = np.flatnonzero(~chosen)
    return Samples(
        confined(rows, code_of, codes).map(regrouped, spare + 1),
        np.append(family, -1),
        np.append(label, -1),
        own,
        base[family[own]],
        caveats,
    )
