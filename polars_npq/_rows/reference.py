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
    if not len(group):
        return np.zeros(0, dtype=bool), Caveats()
    if reference is None:
        wanted = 0
        is_reference = Segments(group).position() == 0
    else:
        wanted = rows.context.label_code(SAMPLE, "reference", reference)
        is_reference = label == wanted

    n_samples = np.bincount(group, minlength=rows.n_groups)
    lacking = n_samples > 0
    lacking[group[label == wanted]] = False
    caveats = Caveats()
    if reference is not None:
        text = f"a group lacks the reference {reference!r}, so its comparisons are null"
        caveats[text] = lacking
    elif lacking.any():
        stand_ins = label[is_reference & lacking[group]]
        caveats[_lacks_the_first(rows, stand_ins)] = lacking & (n_samples > 1)
    caveats.issue(rows)

    alone = (n_samples == 1) & ~(lacking & (reference is not None))
    rows.warn(alone, "a group has just one sample, so there is nothing to compare")
    incomplete = (n_samples > 1) & (n_samples < len(np.unique(label))) & ~lacking
    rows.warn(
        incomplete, "a sample has no rows in a group, so that comparison is left out"
    )
    return is_reference, caveats


def _lacks_the_first(rows: Rows, stand_ins: Array) -> str:
    """Say that the labels `stand_ins` are the references, and which if they are alike."""
    labels = rows.context.labels[SAMPLE].values()
    alike = (stand_ins == stand_ins[0]).all()
    named = f", {labels[stand_ins[0]]!r}," if alike else ""
    return (
        f"a group lacks the first sample, {labels[0]!r}, so its own first{named} is its "
        "reference; a sample counts only if it has values. Pass reference= to have the "
        "same one in every group"
    )
