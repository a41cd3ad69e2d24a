"""The samples of each `by` group as groups of their own, and which are compared."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from polars_npq._base.types import Array
from polars_npq._ecdf.codes import compact, confined
from polars_npq._rows.caveats import Caveats
from polars_npq._rows.reference import SAMPLE, find_references
from polars_npq._rows.rows import Batch, Fold, Rows
from polars_npq._topics.estimates.statistics.variates import Variate, domain_of
from polars_npq._topics.estimates.tables.groups import Groups

# One sample of one group, before any statistic.
_SAMPLE_BYTES = 256


@dataclass(frozen=True)
class Samples:
    """The samples that have a value of any variable, in order of `by` group and label.

    `rows` has a group for each. A spare one comes last, which has no value of any variable,
    and stands in for an absent reference.
    """

    rows: Rows
    # By sample, without the spare: its `by` group, and its label's code.
    group: Array
    label: Array

    @property
    def spare(self) -> int:
        return len(self.group)

    def as_groups(self, variates: Sequence[Variate], sides: Sequence[Array]) -> Groups:
        overs = {y.over for y in variates if y.over is not None}
        pool_codes = {over: self._pool_codes(over) for over in overs}
        return Groups(self.rows, pool_codes, sides)

    def _pool_codes(self, over: frozenset[str]) -> Array:
        """Return a code that the samples share if they are alike in some keys."""
        context = self.rows.context
        code = np.zeros_like(self.group)
        if over in context.pools:
            code = context.pools[over][self.group]
        if context.names[SAMPLE] in over:
            code = code * len(context.labels[SAMPLE]) + self.label
        # The spare is a pool by itself.
        return np.append(code, -1)


def find_samples(rows: Rows, variates: Sequence[Variate]) -> Samples:
    """Find the samples in one pass. A *cell* is any pair of a `by` group and a label."""
    n_labels = max(len(rows.context.labels[SAMPLE]), 1)

    def code_of(batch: Batch) -> Array:
        return batch.group * n_labels + batch[SAMPLE]

    codes, cell_of = compact(rows, code_of, rows.n_groups * n_labels)
    n_cells = len(codes)
    domain = domain_of(variates)

    def mark(has_values: Array, batch: Batch) -> None:
        cell = cell_of(batch)
        has_values[cell if domain is None else cell[domain(batch)]] = True

    has_values = rows.fold(Fold(lambda: np.zeros(n_cells, dtype=bool), mark))
    group, label = np.divmod(codes[has_values], n_labels)
    spare = len(group)
    rows.reserve(_SAMPLE_BYTES * spare)
    sample_of_cell = np.where(has_values, np.cumsum(has_values) - 1, spare)

    def regrouped(batch: Batch) -> Batch:
        sample = sample_of_cell.take(cell_of(batch))
        return Batch(batch.without([SAMPLE]).columns, sample)

    by_sample = confined(rows, code_of, codes).map(regrouped, spare + 1)
    return Samples(by_sample, group, label)


class Comparisons(NamedTuple):
    # By comparison: the places among the `Samples` of its sample and of its reference.
    sample: Array
    reference: Array
    # Those that were warned of, with their masks of `by` groups.
    caveats: Caveats


def find_comparisons(rows: Rows, samples: Samples, reference: Any) -> Comparisons:
    """Set every other sample against its group's reference. `rows` has the `by` groups."""
    is_reference, caveats = find_references(
        rows, samples.group, samples.label, reference
    )
    reference_of_group = np.full(rows.n_groups, samples.spare)
    reference_of_group[samples.group[is_reference]] = np.flatnonzero(is_reference)
    compared = np.flatnonzero(~is_reference)
    return Comparisons(compared, reference_of_group[samples.group[compared]], caveats)
