"""The kernel of `equality_test`: a test of each curve in each `by` group."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from polars_npq._base.rounds import places_of
from polars_npq._base.types import Array
from polars_npq._inference.variance.pools import Pools, spans
from polars_npq._rows.results import Table, null_where
from polars_npq._rows.rows import Rows
from polars_npq._topics.estimates.balance.lines import Balanced
from polars_npq._topics.estimates.balance.tilts import TARGET_POOL
from polars_npq._topics.estimates.equality.evidence import (
    EqualityMethod,
    Families,
    Summaries,
)
from polars_npq._topics.estimates.equality.linearised import (
    Curve,
    unscaled,
    variates_of,
)
from polars_npq._topics.estimates.equality.results import EqualityResult, result_of
from polars_npq._topics.estimates.statistics.data import Data
from polars_npq._topics.estimates.tables.groups import Groups
from polars_npq._topics.estimates.tables.lines import Line
from polars_npq._topics.estimates.tables.originals import of_columns
from polars_npq._topics.estimates.tables.request import Request
from polars_npq._topics.estimates.tables.samples import Samples, find_samples
from polars_npq._topics.estimates.tables.stacked import IMPUTATION, Stacked

# A test works on square matrices with a row for each sample and point.
MOST_ESTIMATES = 2000
# One entry of such a matrix, in all the arrays of one imputation.
_ENTRY_BYTES = 64


class _TestedCurve(NamedTuple):
    """One statistic, or all the points of a curve."""

    # The first point's.
    line: Line
    # For each imputation: the curve, and its place among the groups made of each sample.
    imputations: Sequence[tuple[Curve, int]]
    # A warning that applies to it in every group.
    caveat: str | None


def equality_table(rows: Rows, request: Request, method: EqualityMethod) -> Table:
    all_lines = request.lines(rows.context)
    by_curve = places_of((line.variable, line.label) for line in all_lines).values()
    samples = find_samples(request.prepared(rows), request.variates)
    n_samples = np.bincount(samples.group, minlength=rows.n_groups)
    longest = [all_lines[place] for place in max(by_curve, key=len)]
    _check_size(rows, int(n_samples.max(initial=0)), longest)

    # An estimated target of `balance=` has the rows of all the `by` groups, as in `estimate`.
    pool_codes = {TARGET_POOL: samples.pool_codes(TARGET_POOL)}
    groups = Groups(samples.rows, pool_codes, sides=[np.arange(samples.spare)])
    stacked = None
    if IMPUTATION in rows.context.labels:
        stacked = Stacked(rows.context)
        groups = stacked.split(groups)
    balanced = None
    if request.method.balance is None:
        data = Data(groups.rows, cache(groups.pools), groups.imputation)
    else:
        balanced = Balanced(groups, all_lines, request.method.balance, contrast=None)
        data = balanced.data
        all_lines = balanced.lines
        _check_tilts(all_lines)
    curves = [[all_lines[place] for place in places] for places in by_curve]
    hypotheses = [_hypothesis(lines, request, stacked) for lines in curves]
    n_stacked = 1 if stacked is None else stacked.m
    summaries = Summaries(
        data,
        list(dict.fromkeys(curve for h in hypotheses for curve, _ in h.imputations)),
        _families(samples, n_stacked),
        request.method.pooling_design,
        method,
        balanced,
    )

    results = [
        _result(summaries, hypothesis, n_samples, n_stacked, method)
        for hypothesis in hypotheses
    ]
    return _table(rows, request, hypotheses, results)


def _check_size(rows: Rows, n_samples: int, lines: Sequence[Line]) -> None:
    size = n_samples * len(lines)
    if size > MOST_ESTIMATES:
        raise ValueError(
            f"equality_test takes at most {MOST_ESTIMATES:,} samples times points; "
            f"{lines[0].statistic} has {len(lines):,} × {n_samples:,} samples, so pool "
            "samples or categories, or take fewer points"
        )
    rows.reserve(_ENTRY_BYTES * size * size)


def _check_tilts(lines: Sequence[Line]) -> None:
    """Refuse a statistic whose variables have different weights, since r can have only one."""
    for line in lines:
        for node in line.nodes:
            if len({y.tilt for y in variates_of((node,))}) > 1:
                raise ValueError(
                    f"equality_test cannot balance {line.statistic}, because its Variables "
                    "do not have the same rows; pass where= with is_not_null() of each "
                    "of its columns"
                )


def _hypothesis(
    lines: Sequence[Line], request: Request, stacked: Stacked | None
) -> _TestedCurve:
    first = lines[0]
    by_point = (map(unscaled, line.nodes) for line in lines)
    curves: list[Curve] = list(zip(*by_point, strict=True))
    if stacked is None:
        return _TestedCurve(first, [(curve, 0) for curve in curves], first.caveat)
    chosen = stacked.chosen(request.method.choosers[first.label])
    imputations = [(curves[0], place) for place in chosen.tolist()]
    return _TestedCurve(first, imputations, first.caveat or stacked.caveat(chosen))


def _families(samples: Samples, n_stacked: int) -> Families:
    """Return those of `n_stacked` groups for each sample, and for the spare."""
    # The spare is a family by itself.
    group = np.append(samples.group, -1)
    codes = (group[:, None] * n_stacked + np.arange(n_stacked)).ravel()
    distinct, family = np.unique(codes, return_inverse=True)
    place = np.arange(samples.spare) - samples.group.searchsorted(samples.group)
    return Families(Pools(family, len(distinct)), np.append(place, 0).repeat(n_stacked))


def _result(
    summaries: Summaries,
    hypothesis: _TestedCurve,
    n_samples: Array,
    n_stacked: int,
    method: EqualityMethod,
) -> EqualityResult:
    """Test a curve in every `by` group. `n_samples` says how many each of those has."""
    line, imputations, caveat = hypothesis
    curves = [curve for curve, _ in imputations]
    groups = []
    pieces = []
    for group, members in _alike(n_samples, n_points=len(curves[0])):
        evidence = [
            summaries.evidence(curve, members * n_stacked + place)
            for curve, place in imputations
        ]
        groups.append(group)
        pieces.append(result_of(evidence, method))
    result = EqualityResult.joined(pieces, groups)

    if line.imputed_columns:
        n_values = np.array([summaries.n_values(curve) for curve in curves])
        caveat = caveat or of_columns(line.imputed_columns, n_values)
    if caveat is not None:
        result.caveats.add(caveat, np.ones(len(n_samples), dtype=bool))
    return result


def _alike(n_samples: Array, n_points: int) -> Iterator[tuple[Array, Array]]:
    """Yield some `by` groups that have k samples, and the (groups, k) array of those."""
    first = np.cumsum(n_samples) - n_samples
    # A group without any has the spare.
    first[n_samples == 0] = n_samples.sum()
    sizes = n_samples.clip(1)
    for k in np.unique(sizes).tolist():
        groups = np.flatnonzero(sizes == k)
        for some in spans(len(groups), (k * n_points) ** 2):
            yield groups[some], first[groups[some], None] + np.arange(k)


def _table(
    rows: Rows,
    request: Request,
    hypotheses: Sequence[_TestedCurve],
    results: Sequence[EqualityResult],
) -> Table:
    """Lay the results out, and issue each caveat once, for the first curve that has it."""
    issued = set()
    for hypothesis, result in zip(hypotheses, results, strict=True):
        for text, mask in result.caveats.items():
            if text not in issued and mask.any():
                issued.add(text)
                rows.warn(mask, f"for {hypothesis.line.statistic}, {text}")

    lines = [hypothesis.line for hypothesis in hypotheses]
    variables = np.array([line.variable for line in lines], dtype=object)
    is_plain = np.array([line.variable is None for line in lines])
    fields = {
        "variable": null_where(is_plain, variables),
        "statistic": np.array([line.label for line in lines], dtype=object),
    }
    for name in EqualityResult._fields[:-1]:
        fields[name] = np.column_stack([getattr(v, name) for v in results])
    if request.lists_warnings:
        texts = [result.caveats.texts(rows.n_groups) for result in results]
        fields["warning"] = np.ma.column_stack(texts)
    return Table.from_grid(rows.n_groups, len(lines), fields)
