"""From the lines of a table to their outcomes: fitting, combining and pooling."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from polars_npq._base.rounds import places_of, run, together
from polars_npq._base.types import Array
from polars_npq._inference.variance.design import SurveyDesign
from polars_npq._inference.variance.pools import Pools
from polars_npq._inference.variance.tallies import group_sizes
from polars_npq._rows.rows import Batch, Rows
from polars_npq._topics.estimates.combining import IntervalKind, Outcome, outcome_of
from polars_npq._topics.estimates.fitting import Fits, Size
from polars_npq._topics.estimates.statistics.data import Data
from polars_npq._topics.estimates.statistics.nodes import Node, Symbol
from polars_npq._topics.estimates.statistics.variates import Over
from polars_npq._topics.estimates.tables.imputation import pooled

# The label input that numbers completed data sets, one below another.
IMPUTATION = "imputation"


@dataclass(frozen=True)
class Line:
    """A statistic, or one point of a curve."""

    label: str
    # One, or one for each imputation where those lie side by side.
    nodes: Sequence[Node]
    at: float = np.nan
    level: str | None = None

    def __str__(self) -> str:
        point = self.at if self.level is None else self.level
        return repr(self.label) + (f" at {point!r}" if point == point else "")


@dataclass(frozen=True)
class Method:
    """How the errors and limits are to be made."""

    sampling: SurveyDesign | None
    # The design for statistics that pool groups, which are then domains of one sample.
    pooling: SurveyDesign | None
    interval: IntervalKind
    deff: bool

    def design_of(self, line: Line) -> SurveyDesign | None:
        pools = any(leaf.y.over is not None for leaf in line.nodes[0].leaves())
        return self.pooling if pools else self.sampling


class Groups(NamedTuple):
    rows: Rows
    # For each `over`, a code that the groups of a pool share; none if all are one pool.
    pools: Mapping[frozenset[str], Array]
    # Each result's group and, in a comparison, the group of its reference.
    sides: Sequence[Array]
    # Each group's data set, if there are several.
    imputation: Array | None = None


def results(
    groups: Groups,
    lines: Sequence[Line],
    method: Method,
    confidence: Array,
    contrast: Symbol | None = None,
) -> tuple[list[Outcome], list[Size]]:
    """Return each line's outcome by case, and its size by group."""
    if IMPUTATION not in groups.rows.context.labels:
        found, sizes = _complete(groups, lines, method, confidence, contrast)
        outcomes = [
            own[0] if len(own) == 1 else pooled(own, confidence) for own in found
        ]
        return outcomes, [_mean_size(np.array(own)) for own in sizes]

    groups, m = _by_imputation(groups)
    found, sizes = _complete(groups, lines, method, confidence.repeat(m), contrast)
    empty = group_sizes(groups.rows) == 0
    absent = np.any([empty[side] for side in groups.sides], axis=0).reshape(-1, m).T
    outcomes = [
        pooled([whole.cases(slice(j, None, m)) for j in range(m)], confidence, absent)
        for (whole,) in found
    ]
    by_imputation = (np.reshape(own, (len(Size._fields), -1, m)) for (own,) in sizes)
    return outcomes, [_mean_size(np.moveaxis(own, -1, 0)) for own in by_imputation]


def _by_imputation(groups: Groups) -> tuple[Groups, int]:
    """Make m groups of each, and m results of each: one for every data set."""
    rows, context = groups.rows, groups.rows.context
    labels = context.labels[IMPUTATION].values()
    known = np.array(
        [label is not None and label == label for label in labels], dtype=bool
    )
    if known.sum() == 1:
        raise ValueError(
            f'imputation must number at least two data sets; column "{context.names[IMPUTATION]}" '
            f"has only {labels[known.argmax()]!r}"
        )
    m, place = max(int(known.sum()), 2), np.cumsum(known) - 1

    def code_of(batch: Batch) -> Array:
        return batch.group * m + place.take(batch[IMPUTATION])

    def each(codes: Array) -> Array:
        return (codes[:, None] * m + np.arange(m)).ravel()

    return Groups(
        rows.regrouped(IMPUTATION, code_of, rows.n_groups * m),
        {over: each(codes) for over, codes in groups.pools.items()},
        [each(side) for side in groups.sides],
        np.tile(np.arange(m), rows.n_groups),
    ), m


def _complete(
    groups: Groups,
    lines: Sequence[Line],
    method: Method,
    confidence: Array,
    contrast: Symbol | None,
) -> tuple[list[list[Outcome]], list[list[Size]]]:
    """Return the outcome and size of every node of every line. They share their passes."""
    n_groups = groups.rows.n_groups

    @cache
    def pools_of(over: Over) -> Pools:
        if over is None:
            return Pools.of_one(n_groups)
        whole = np.zeros(n_groups) if groups.imputation is None else groups.imputation
        codes, pool = np.unique(groups.pools.get(over, whole), return_inverse=True)
        return Pools(pool, len(codes))

    data, found, sizes = Data(groups.rows, pools_of, groups.imputation), {}, {}
    for places in places_of(id(method.design_of(line)) for line in lines).values():
        nodes = list(dict.fromkeys(node for j in places for node in lines[j].nodes))
        design, ratio = method.design_of(lines[places[0]]), contrast == "/"
        fits = Fits(
            data,
            nodes,
            design,
            groups.sides,
            groups.imputation,
            ratio=ratio,
            deff=method.deff,
        )
        outcomes = run(
            together(
                together(
                    outcome_of(
                        fits,
                        plan,
                        confidence,
                        contrast,
                        method.interval,
                        deff=method.deff,
                    )
                    for plan in plans
                )
                for plans in fits.plans
            )
        )
        for node, plans, own in zip(nodes, fits.plans, outcomes, strict=True):
            found[node] = Outcome.joined(own, [plan.cases for plan in plans])
            sizes[node] = fits.size(node)
    return (
        [[found[node] for node in line.nodes] for line in lines],
        [[sizes[node] for node in line.nodes] for line in lines],
    )


def _mean_size(sizes: Array) -> Size:
    """Return the size of one imputation, from (imputations, fields, groups)."""
    n, weight, n_effective = sizes.mean(axis=0)
    return Size(np.rint(n).astype(np.int64), weight, n_effective)
