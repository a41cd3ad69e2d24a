"""Which samples are compared with which, for each line of a table.

The default reference is a group's first sample with values. That is decided for each
statistic, so that its numbers do not depend on the others in the call.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from polars_npq._base.rounds import places_of
from polars_npq._base.types import Array
from polars_npq._rows.caveats import Caveats
from polars_npq._rows.reference import SAMPLE, find_references
from polars_npq._rows.rows import Rows
from polars_npq._topics.estimates.tables.lines import Line
from polars_npq._topics.estimates.tables.samples import Samples

# Warnings name at most so many pairs of a first sample and the reference in its place.
_MOST_NAMED = 5
_CURE = "pass reference= to choose one for all the statistics"


class Comparisons(NamedTuple):
    """Those of some lines, which have the same reference in every group."""

    # The lines' places in the table.
    places: Sequence[int]
    # By comparison: the places among the `Samples` of its sample and of its reference.
    sample: Array
    reference: Array
    # Those that were warned of, with their masks of `by` groups.
    caveats: Caveats


def find_comparisons(
    rows: Rows, samples: Samples, lines: Sequence[Line], reference: Any
) -> list[Comparisons]:
    """Set every other sample against its group's reference. `rows` has the `by` groups.

    Without a `reference`, the samples must know of each line's domain.
    """
    is_reference, caveats = find_references(
        rows, samples.group, samples.label, reference
    )
    first = np.full(rows.n_groups, samples.spare)
    first[samples.group[is_reference]] = np.flatnonzero(is_reference)
    if reference is not None or not lines:
        compared = np.flatnonzero(~is_reference)
        against = first[samples.group[compared]]
        return [Comparisons(range(len(lines)), compared, against, caveats)]

    domains = [line.domain for line in lines]
    references = {
        domain: _first_with_values(samples, samples.has_values[domain], first)
        for domain in set(domains)
    }
    as_key = {domain: chosen.tobytes() for domain, chosen in references.items()}
    comparisons = []
    for places in places_of(as_key[domain] for domain in domains).values():
        chosen = references[domains[places[0]]]
        moved = _caveats_of_moved(samples, first, chosen)
        for text, mask in moved.items():
            rows.warn(mask, f"for {lines[places[0]].statistic}, {text}")
        against = chosen[samples.group]
        # The samples before a reference have no values, and are left out.
        compared = np.flatnonzero(np.arange(samples.spare) > against)
        comparisons.append(
            Comparisons(places, compared, against[compared], caveats | moved)
        )
    return comparisons


def _first_with_values(samples: Samples, has_values: Array, first: Array) -> Array:
    """Return each group's first sample that has values or, if none has, its `first`."""
    candidates = np.flatnonzero(has_values)
    groups, earliest = np.unique(samples.group[candidates], return_index=True)
    chosen = first.copy()
    chosen[groups] = candidates[earliest]
    return chosen


def _caveats_of_moved(samples: Samples, first: Array, chosen: Array) -> Caveats:
    """Name the references that are not their groups' first samples."""
    moved = np.flatnonzero(chosen != first)
    caveats = Caveats()
    if not len(moved):
        return caveats
    labels = samples.rows.context.labels[SAMPLE].values()
    by_group = samples.label[np.column_stack([first[moved], chosen[moved]])]
    pairs, pair = np.unique(by_group, axis=0, return_inverse=True)
    texts = [
        f"the first sample, {labels[skipped]!r}, has no values, so the reference is "
        f"{labels[stand_in]!r}; {_CURE}"
        for skipped, stand_in in pairs[:_MOST_NAMED]
    ]
    if len(pairs) > _MOST_NAMED:
        texts.append(
            "the first sample has no values, so the reference is the first that has "
            f"some; {_CURE}"
        )
    text_of_group = np.full(len(first), -1)
    text_of_group[moved] = pair.ravel().clip(max=_MOST_NAMED)
    return Caveats({text: text_of_group == j for j, text in enumerate(texts)})
