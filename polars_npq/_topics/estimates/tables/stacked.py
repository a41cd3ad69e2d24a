"""Imputations that lie one below another, and are numbered by a column."""

from __future__ import annotations

import numpy as np

from polars_npq._base.types import Array
from polars_npq._rows.rows import Batch, Context
from polars_npq._topics.estimates.tables.groups import Groups

# The label input that numbers the imputations.
IMPUTATION = "imputation"


def count_imputations(context: Context) -> int:
    """Return how many there are. A frame with none is taken to have two empty ones."""
    labels = context.labels[IMPUTATION].values()
    # A NaN is not equal to itself. Like a null, it sorts last and numbers no imputation.
    numbers = [label for label in labels if label is not None and label == label]
    if len(numbers) == 1:
        raise ValueError(
            "imputation must number at least two data sets; column "
            f'"{context.names[IMPUTATION]}" has only {numbers[0]!r}'
        )
    return max(len(numbers), 2)


def split_by_imputation(groups: Groups, m: int) -> Groups:
    """Make m groups of each group, and m cases of each case: one for every imputation."""
    rows = groups.rows

    def new_group(batch: Batch) -> Array:
        return batch.group * m + batch[IMPUTATION]

    def split(codes: Array) -> Array:
        return (codes[:, None] * m + np.arange(m)).ravel()

    return Groups(
        rows.regrouped(IMPUTATION, new_group, rows.n_groups * m),
        pool_codes={over: split(codes) for over, codes in groups.pool_codes.items()},
        sides=[split(side) for side in groups.sides],
        imputation=np.tile(np.arange(m), rows.n_groups),
    )
