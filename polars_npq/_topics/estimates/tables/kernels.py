"""The kernels of `estimate` and `compare`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from polars_npq._base.types import Array
from polars_npq._rows.caveats import Caveats
from polars_npq._rows.reference import SAMPLE
from polars_npq._rows.results import Coded, Table
from polars_npq._rows.rows import Rows
from polars_npq._topics.estimates.balance.tilts import TARGET_POOL
from polars_npq._topics.estimates.fitting import Size
from polars_npq._topics.estimates.statistics.nodes import Symbol
from polars_npq._topics.estimates.tables.comparisons import (
    Comparisons,
    find_comparisons,
)
from polars_npq._topics.estimates.tables.groups import Groups
from polars_npq._topics.estimates.tables.layout import (
    fields_of_results,
    warn_of_results,
)
from polars_npq._topics.estimates.tables.lines import Line
from polars_npq._topics.estimates.tables.outcomes import LineResult, results_of
from polars_npq._topics.estimates.tables.request import Method, Request
from polars_npq._topics.estimates.tables.samples import Samples, find_samples

_SIZES_UNKNOWN = (
    "the error of a total or count depends on whether the {0}' numbers of rows were fixed "
    "in advance, and these limits, which take them as fixed, may be far too short; say "
    "which with survey=npq.Survey(weights), if they fell out by chance, or with "
    "npq.Survey(weights, strata=...), naming the columns that make the {0}"
)


def estimate_table(rows: Rows, request: Request) -> Table:
    lines = request.lines(rows.context)
    group = np.arange(rows.n_groups)
    groups = Groups(request.prepared(rows), rows.context.pools, sides=[group])
    confidence = request.confidence_of(np.full(rows.n_groups, len(lines)))

    results = results_of(groups, lines, request.method, confidence)
    # An expression knows of groups only when it is handed several.
    if request.grouped or rows.n_groups > 1:
        # A grand total has all the rows, however they fell into groups.
        is_divided = group != rows.context.grand_total
        _add_caveat_of_totals(request.method, lines, results, "groups", is_divided)

    warn_of_results(rows, lines, results, group)
    fields = fields_of_results(request, lines, results, rows.n_groups, Caveats())
    return Table(fields, group.repeat(len(lines)))


def comparison_table(
    rows: Rows, request: Request, reference: Any, *, ratio: bool
) -> Table:
    lines = request.lines(rows.context)
    domains = [line.domain for line in lines] if reference is None else []
    samples = find_samples(request.prepared(rows), request.variates, domains)
    all_comparisons = find_comparisons(rows, samples, lines, reference)
    if not samples.spare:
        # The table has no row on which to hang a line's caveat.
        for line in (line for line in lines if line.caveat is not None):
            rows.warn(np.ones(rows.n_groups, dtype=bool), f"for {line}, {line.caveat}")

    # By row of the table, before it is put in order: its sample, and its line's place.
    sample = np.concatenate([c.sample.repeat(len(c.places)) for c in all_comparisons])
    place = np.concatenate([np.tile(c.places, len(c.sample)) for c in all_comparisons])
    n_intervals = np.bincount(samples.group[sample], minlength=rows.n_groups)
    confidence = request.confidence_of(n_intervals)
    contrast: Symbol = "/" if ratio else "-"
    pieces = [
        _compared(rows, request, lines, samples, comparisons, confidence, contrast)
        for comparisons in all_comparisons
    ]

    fields = pieces[0]
    if len(pieces) > 1:
        order = np.lexsort([place, sample])
        sample = sample[order]
        fields = {
            name: np.ma.hstack([piece[name] for piece in pieces])[order]
            for name in fields
        }
    labels = Coded(SAMPLE, samples.label[sample])
    return Table({**fields, SAMPLE: labels}, samples.group[sample])


def _compared(
    rows: Rows,
    request: Request,
    all_lines: Sequence[Line],
    samples: Samples,
    comparisons: Comparisons,
    confidence: Array,
    contrast: Symbol,
) -> dict[str, Array]:
    """Return the fields of the lines that share references. `confidence` is by group."""
    lines = [all_lines[place] for place in comparisons.places]
    sides = [comparisons.sample, comparisons.reference]
    group = samples.group[comparisons.sample]
    groups = samples.as_groups(request.variates, sides)
    if request.method.balance is not None:
        # A pooled target has the samples of one `by` group. The spare lies in none.
        by_group = np.append(samples.group, -1)
        groups = replace(groups, pool_codes={TARGET_POOL: by_group})

    of_samples = results_of(groups, lines, request.method, confidence[group], contrast)
    results = [
        LineResult(outcome, _size_of_both(size, *sides)) for outcome, size in of_samples
    ]
    _add_caveat_of_totals(request.method, lines, results, "samples")

    warn_of_results(rows, lines, results, group)
    warned = comparisons.caveats.at(group)
    return fields_of_results(request, lines, results, len(group), warned)


def _add_caveat_of_totals(
    method: Method,
    lines: Sequence[Line],
    results: Sequence[LineResult],
    divided: str,
    cases: Array | bool = True,
) -> None:
    """Mark the totals without a design, in the `cases` whose rows are `divided` so."""
    for line, (outcome, _) in zip(lines, results, strict=True):
        if method.design_of(line) is None and line.grows_with_weights:
            outcome.caveats[_SIZES_UNKNOWN.format(divided)] = (
                ~np.isnan(outcome.se) & cases
            )


def _size_of_both(size: Size, sample: Array, reference: Array) -> Size:
    """Return the size of each sample and its reference together."""
    n = size.n[sample] + size.n[reference]
    weight = size.weight[sample] + size.weight[reference]
    # Kish's number is 1/Σ(w/W)². A side's own Σw² is its weight², over its Kish's number.
    squared_shares = sum(
        np.nan_to_num((size.weight[side] / weight) ** 2 / size.n_effective[side])
        for side in (sample, reference)
    )
    return Size(n, weight, np.where(weight > 0, 1 / squared_shares, 0))
