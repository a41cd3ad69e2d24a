"""The reference among a group's samples, against which the others are compared."""

from __future__ import annotations

from typing import Any

import numpy as np

from polars_npq._arrays.running import Segments
from polars_npq._base.types import Array
from polars_npq._rows.caveats import Caveats
from polars_npq._rows.rows import Rows

# The label input that names each row's sample.
SAMPLE = "sample"


def find_references(
    rows: Rows, group: Array, label: Array, reference: Any
) -> tuple[Array, Caveats]:
    """Pick out each group's reference among its samples, and warn of absent ones.

    `group` and `label` list the samples that have rows, in order of both. The warnings
    that bear on the comparisons that remain come back too, with their masks of groups.
    """
    context, labels = rows.context, rows.context.labels[SAMPLE]
    count = np.bincount(group, minlength=rows.n_groups)
    if not len(group):
        return np.zeros(0, dtype=bool), Caveats()
    if reference is None:
        chosen, code = Segments(group).position() == 0, label.min()
    else:
        code = context.label_code(SAMPLE, "reference", reference)
        chosen = label == code

    lacking = (count > 0) & (
        np.bincount(group[label == code], minlength=len(count)) == 0
    )
    caveats = Caveats()
    if reference is not None:
        reason = (
            f"a group lacks the reference {reference!r}, so its comparisons are null"
        )
        caveats[reason] = lacking
    elif lacking.any():
        reason = (
            f"a group lacks the first sample, {labels.values()[code]!r}, so its own first "
            "is its reference; pass reference= to have the same one in every group"
        )
        caveats[reason] = lacking & (count > 1)
    caveats.issue(rows)
    alone = (count == 1) & ~(lacking & (reference is not None))
    rows.warn(alone, "a group has just one sample, so there is nothing to compare")
    rows.warn(
        (count > 1) & (count < len(np.unique(label))) & ~lacking,
        "a sample has no rows in a group, so that comparison is left out",
    )
    return chosen, caveats
