"""From the lines of a table to their results: fitting, limits, and pooled imputations."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from polars_npq._base.errors import OverBudgetError
from polars_npq._base.rounds import places_of, run, together
from polars_npq._base.types import Array
from polars_npq._inference.score_errors import ScoreErrors
from polars_npq._inference.variance.design import SurveyDesign
from polars_npq._inference.variance.tallies import group_sizes
from polars_npq._topics.estimates.balance.lines import Balanced
from polars_npq._topics.estimates.combining import Outcome, outcome_of
from polars_npq._topics.estimates.counts.sizes import CategorySizes, counts_a_category
from polars_npq._topics.estimates.fitting import Fits, Plan, Size
from polars_npq._topics.estimates.looks import Levels
from polars_npq._topics.estimates.ranges.cases import (
    CaseRange,
    in_ranges,
    may_fit_at_once,
)
from polars_npq._topics.estimates.statistics.data import Data
from polars_npq._topics.estimates.statistics.nodes import Node, Symbol
from polars_npq._topics.estimates.tables.groups import Groups
from polars_npq._topics.estimates.tables.imputation import pooled
from polars_npq._topics.estimates.tables.lines import Line
from polars_npq._topics.estimates.tables.originals import of_columns
from polars_npq._topics.estimates.tables.request import Method
from polars_npq._topics.estimates.tables.stacked import IMPUTATION, Stacked
from polars_npq._topics.estimates.tables.unequal_rows import UnequalRows


class LineResult(NamedTuple):
    """A line's outcome by case, and its size by group."""

    outcome: Outcome
    size: Size


def results_of(
    groups: Groups,
    lines: Sequence[Line],
    method: Method,
    confidence: Array,
    contrast: Symbol | None = None,
) -> list[LineResult]:
    """Return each line's result. `confidence` is by case, and `contrast` joins two sides."""
    levels = Levels(confidence, groups.sides, method.monitoring)
    if IMPUTATION in groups.rows.context.labels:
        results = _of_stacked(groups, lines, method, levels, contrast)
    else:
        by_line = _of_nodes(groups, lines, method, levels, contrast)
        results = [
            _of_side_by_side(line, imputations, levels)
            for line, imputations in zip(lines, by_line, strict=True)
        ]
    return [
        _with_caveat(result, line.caveat)
        for line, result in zip(lines, results, strict=True)
    ]


def _with_caveat(result: LineResult, text: str | None) -> LineResult:
    """Return the result with a caveat in every case, if there is one."""
    if text is None:
        return result
    everywhere = np.ones(len(result.outcome.estimate), dtype=bool)
    caveats = result.outcome.caveats | {text: everywhere}
    return LineResult(result.outcome._replace(caveats=caveats), result.size)


def _of_side_by_side(
    line: Line, imputations: Sequence[LineResult], levels: Levels
) -> LineResult:
    result = _pooled(imputations, levels)
    # A category's count has its own rows, which differ between the imputations.
    if not line.imputed_columns or counts_a_category(line.nodes[0]):
        return result
    n_values = np.array([imputation.size.n.sum() for imputation in imputations])
    return _with_caveat(result, of_columns(line.imputed_columns, n_values))


def _of_stacked(
    groups: Groups,
    lines: Sequence[Line],
    method: Method,
    levels: Levels,
    contrast: Symbol | None,
) -> list[LineResult]:
    """Work out imputations that lie one below another as groups, and then pool them."""
    stacked = Stacked(groups.rows.context)
    m = stacked.m
    chosen = {
        label: stacked.chosen(fields) for label, fields in method.choosers.items()
    }
    caveats = {label: stacked.caveat(kept) for label, kept in chosen.items()}
    split = stacked.split(groups)
    split_levels = Levels(levels.confidence.repeat(m), split.sides, levels.monitoring)
    by_line = _of_nodes(split, lines, method, split_levels, contrast)

    empty = group_sizes(split.rows) == 0
    lacks_a_side = np.any([empty[side] for side in split.sides], axis=0)
    absent = lacks_a_side.reshape(-1, m).T

    results = []
    for line, (of_all,) in zip(lines, by_line, strict=True):
        kept = chosen[line.label]
        imputations = [_at(of_all, slice(j, None, m)) for j in kept]
        result = _pooled(imputations, levels, absent[kept])
        results.append(_with_caveat(result, caveats[line.label]))
    return results


def _at(result: LineResult, index: slice) -> LineResult:
    size = Size._make(field[index] for field in result.size)
    return LineResult(result.outcome.cases(index), size)


def _pooled(
    imputations: Sequence[LineResult], levels: Levels, absent: Array | None = None
) -> LineResult:
    """Pool a line's imputations, if it has several. Its size is that of one, on average."""
    n, weight, n_effective = np.mean([result.size for result in imputations], axis=0)
    size = Size(np.rint(n).astype(np.int64), weight, n_effective)
    outcome = imputations[0].outcome
    if len(imputations) > 1:
        outcomes = [result.outcome for result in imputations]
        made_at = np.array([levels.at(result.size) for result in imputations])
        outcome = pooled(outcomes, made_at, levels.at(size), absent)
    return LineResult(levels.without_early_limits(outcome, size), size)


def _of_nodes(
    groups: Groups,
    lines: Sequence[Line],
    method: Method,
    levels: Levels,
    contrast: Symbol | None,
) -> list[list[LineResult]]:
    """Return the result of every node of every line, for as many cases at a time as fit."""
    leaves = (leaf for line in lines for node in line.nodes for leaf in node.leaves())
    pooled_leaves = [leaf for leaf in leaves if leaf.y.over is not None]
    # Without pools the engine takes fewer groups, and so it does for a balanced target.
    if not pooled_leaves or method.balance is not None or len(groups.sides[0]) < 2:
        return _at_once(groups, lines, method, levels, contrast)
    if may_fit_at_once(groups):
        with suppress(OverBudgetError):
            return _at_once(groups, lines, method, levels, contrast)

    def of_range(some: CaseRange) -> _OfRange:
        confidence = levels.confidence[some.cases]
        of_cases = Levels(confidence, some.groups.sides, levels.monitoring)
        results = _at_once(some.groups, lines, method, of_cases, contrast, some)
        return _OfRange(some.cases, some.members, results)

    ranges = in_ranges(groups, pooled_leaves, of_range)
    return [
        [_joined(ranges, i, j, groups.rows.n_groups) for j in range(len(line.nodes))]
        for i, line in enumerate(lines)
    ]


class _OfRange(NamedTuple):
    """A range's cases and groups, and the result of every node of every line there."""

    cases: Array
    members: Array
    results: list[list[LineResult]]


def _joined(
    ranges: Sequence[_OfRange], line: int, node: int, n_groups: int
) -> LineResult:
    results = [some.results[line][node] for some in ranges]
    size = Size._make(np.zeros(n_groups, field.dtype) for field in results[0].size)
    for some, result in zip(ranges, results, strict=True):
        for field, of_members in zip(size, result.size, strict=True):
            field[some.members] = of_members
    outcomes = [result.outcome for result in results]
    return LineResult(Outcome.joined(outcomes, [some.cases for some in ranges]), size)


def _at_once(
    groups: Groups,
    lines: Sequence[Line],
    method: Method,
    levels: Levels,
    contrast: Symbol | None,
    some: CaseRange | None = None,
) -> list[list[LineResult]]:
    """Do `_of_nodes` for all the cases, or for a range. Nodes of one design share passes."""
    balanced = None
    if some is not None:
        data = some.data
    elif method.balance is None:
        data = Data(groups.rows, cache(groups.pools), groups.imputation)
    else:
        balanced = Balanced(groups, lines, method.balance, contrast)
        data = balanced.data
        lines = balanced.lines
    all_nodes = [node for line in lines for node in line.nodes]
    unequal_rows = UnequalRows(data, all_nodes)
    category_sizes = CategorySizes(data, all_nodes)
    results: dict[Node, LineResult] = {}
    for design, nodes in _by_design(lines, method):
        fits = Fits(
            data,
            nodes,
            design,
            groups.sides,
            groups.imputation,
            ratio=contrast == "/",
            deff=method.deff,
            errors_of=ScoreErrors if some is None else some.errors_of,
            balanced=None if balanced is None else balanced.errors,
        )
        outcomes = _outcomes(nodes, fits, method, levels, contrast, balanced)
        for node, outcome in zip(nodes, outcomes, strict=True):
            caveats = unequal_rows.caveats(node, fits) | outcome.caveats
            size = category_sizes.of(node) or fits.size(node)
            results[node] = LineResult(outcome._replace(caveats=caveats), size)
    return [[results[node] for node in line.nodes] for line in lines]


def _by_design(
    lines: Sequence[Line], method: Method
) -> Iterator[tuple[SurveyDesign | None, list[Node]]]:
    """Yield each design that the lines use, with its distinct nodes."""
    for places in places_of(id(method.design_of(line)) for line in lines).values():
        alike = [lines[place] for place in places]
        nodes = dict.fromkeys(node for line in alike for node in line.nodes)
        yield method.design_of(alike[0]), list(nodes)


def _outcomes(
    nodes: Sequence[Node],
    fits: Fits,
    method: Method,
    levels: Levels,
    contrast: Symbol | None,
    balanced: Balanced | None,
) -> list[Outcome]:
    """Return the outcomes of the nodes that were fitted. Their limits share passes."""
    tasks = [
        partial(_outcome, plans, method, levels.at(fits.size(node)))
        for node, plans in zip(nodes, fits.plans, strict=True)
    ]
    if balanced is None:
        return run(together(task(fits, contrast) for task in tasks))
    return run(balanced.outcomes(nodes, tasks, fits, method.interval))


async def _outcome(
    plans: Sequence[Plan],
    method: Method,
    confidence: Array,
    fits: Fits,
    contrast: Symbol | None,
) -> Outcome:
    """Return a node's outcome in all the cases, of which each plan has some."""
    outcomes = await together(
        outcome_of(fits, plan, confidence, contrast, method.interval, deff=method.deff)
        for plan in plans
    )
    if (monitoring := method.monitoring) is not None:
        outcomes = [
            outcome._replace(caveats=outcome.caveats | monitoring.caveats(fits, plan))
            for plan, outcome in zip(plans, outcomes, strict=True)
        ]
    return Outcome.joined(outcomes, [plan.cases for plan in plans])
