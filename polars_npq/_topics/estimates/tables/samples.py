"""The samples of each `by` group, as groups of their own."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from polars_npq._base.types import Array
from polars_npq._ecdf.codes import compact, confined
from polars_npq._rows.reference import SAMPLE
from polars_npq._rows.rows import Batch, Fold, Rows
from polars_npq._topics.estimates.statistics.variates import (
    HasValue,
    Term,
    Variate,
    domain_of,
)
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
    # For each domain that was asked about: the mask of the samples with a row in it.
    has_values: Mapping[HasValue | None, Array]

    @property
    def spare(self) -> int:
        return len(self.group)

    def as_groups(self, variates: Sequence[Variate], sides: Sequence[Array]) -> Groups:
        overs = {y.over for y in variates if y.over is not None}
        pool_codes = {over: self.pool_codes(over) for over in overs}
        return Groups(self.rows, pool_codes, sides)

    def pool_codes(self, over: frozenset[str]) -> Array:
        """Return a code that the samples share if they are alike in some keys."""
        context = self.rows.context
        code = np.zeros_like(self.group)
        if over in context.pools:
            code = context.pools[over][self.group]
        if context.names[SAMPLE] in over:
            code = code * len(context.labels[SAMPLE]) + self.label
        # The spare is a pool by itself.
        return np.append(code, -1)


def find_samples(
    rows: Rows, variates: Sequence[Variate], domains: Iterable[HasValue | None] = ()
) -> Samples:
    """Find the samples, and which of them have rows in some `domains`, in one pass.

    A *cell* is any pair of a `by` group and a label.
    """
    n_labels = max(len(rows.context.labels[SAMPLE]), 1)

    def code_of(batch: Batch) -> Array:
        return batch.group * n_labels + batch[SAMPLE]

    codes, cell_of = compact(rows, code_of, rows.n_groups * n_labels)
    # The first domain has the rows of all the others.
    distinct = list(dict.fromkeys([domain_of(variates), *domains]))
    in_domain = rows.fold(_occupied(cell_of, len(codes), distinct))
    is_sample = in_domain[0]
    group, label = np.divmod(codes[is_sample], n_labels)
    spare = len(group)
    rows.reserve(_SAMPLE_BYTES * spare)
    sample_of_cell = np.where(is_sample, np.cumsum(is_sample) - 1, spare)

    def regrouped(batch: Batch) -> Batch:
        sample = sample_of_cell.take(cell_of(batch))
        return Batch(batch.without([SAMPLE]).columns, sample)

    by_sample = confined(rows, code_of, codes).map(regrouped, spare + 1)
    has_values = dict(zip(distinct, in_domain[:, is_sample], strict=True))
    return Samples(by_sample, group, label, has_values)


def _occupied(
    cell_of: Term, n_cells: int, domains: Sequence[HasValue | None]
) -> Fold[Array]:
    """Return the fold of a (domains, cells) mask. The first domain contains the others."""

    def mark(occupied: Array, batch: Batch) -> None:
        cell = cell_of(batch)
        for place, domain in enumerate(domains):
            # Most domains soon have every cell that they could have.
            if place == 0 or (occupied[place] != occupied[0]).any():
                occupied[place, cell if domain is None else cell[domain(batch)]] = True

    return Fold(lambda: np.zeros((len(domains), n_cells), dtype=bool), mark)
