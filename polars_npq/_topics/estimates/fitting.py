"""The parts of some statistics: their estimators, errors and correlations."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from polars_npq._base.rounds import Task, places_of, run, together
from polars_npq._base.types import Array
from polars_npq._ecdf.first_pass import check_weight
from polars_npq._inference.score_errors import ScoreErrors
from polars_npq._inference.standard_errors import StandardErrors
from polars_npq._inference.variance.design import SurveyDesign
from polars_npq._inference.variance.pools import Pools
from polars_npq._inference.variance.tallies import weight_fold
from polars_npq._topics.estimates.statistics.data import Data
from polars_npq._topics.estimates.statistics.estimators import (
    Estimator,
    MeanEstimator,
    QuantileEstimator,
)
from polars_npq._topics.estimates.statistics.influence import Score, TermScore
from polars_npq._topics.estimates.statistics.nodes import Leaf, Node, denominators
from polars_npq._topics.estimates.statistics.smooth import (
    merged,
    never_negative,
    parts_of,
)
from polars_npq._topics.estimates.statistics.variates import HasValue, domain_of


class Part(NamedTuple):
    """A leaf, or a smooth formula of several, that has limits of its own."""

    node: Node
    # It is a total, in a statistic that is free of the weights' scale.
    relative: bool


class Plan(NamedTuple):
    """The parts that one statistic has in some of the results.

    A mean is a proportion, and so a part by itself, only where it has zeros and ones.
    """

    node: Node
    cases: Array
    parts: list[Part]


class Size(NamedTuple):
    """By group: the observations that a statistic uses, their weight and Kish's number."""

    n: Array
    weight: Array
    n_effective: Array


class Fits:
    """`sides` has each result's group and, in a comparison, the group of its reference.

    `imputation` has each group's data set, if there are several.

    Attributes
    ----------
    plans
        For each statistic, plans that between them have every result.
    checks
        For a smooth part, the plans of those denominators in it that may be negative.
    never_negative
        For each denominator, the groups in which it cannot be.
    """

    def __init__(
        self,
        data: Data,
        nodes: Sequence[Node],
        sampling: SurveyDesign | None,
        sides: Sequence[Array],
        imputation: Array | None,
        *,
        ratio: bool = False,
        deff: bool = False,
    ) -> None:
        self.data, self.sampling, self.sides = data, sampling, sides
        divisors = [d for node in nodes for d in denominators(node)] + [*nodes] * ratio
        total, self.never_negative = _fit_leaves(data, nodes, divisors)
        self.plans = [list(self._plans(node, ratio)) for node in nodes]
        plans = [plan for own in self.plans for plan in own]
        self.checks = {
            part.node: [
                Plan(d, np.arange(len(sides[0])), self._parts(d, (), False))
                for d in denominators(part.node)
                if not self.never_negative[d].all()
            ]
            for plan in plans
            for part in plan.parts
            if not isinstance(part.node, Leaf)
        }
        plans += [plan for own in self.checks.values() for plan in own]
        parts = list(dict.fromkeys(part for plan in plans for part in plan.parts))
        replicated = sampling is not None and sampling.replication is not None
        found = run(together(_estimator(part, data, replicated) for part in parts))
        self.estimators = dict(zip(parts, found, strict=True))

        apart = data.pools(replace(found[0].y, over=None))
        scores: dict[Hashable, tuple[Score, Pools]] = {
            part: (each.score, data.pools(each.y))
            for part, each in self.estimators.items()
        }
        self._size_of: dict[HasValue | None, Hashable] = {}
        for part, each in self.estimators.items():
            domain = each.domain if isinstance(each, MeanEstimator) else each.y.domain
            if each.y.over is None:
                self._size_of.setdefault(domain, part)
            if deff and isinstance(each, QuantileEstimator):
                scores[part, "share"] = each.share_below, data.pools(each.y)
        for domain in map(_domain, nodes):
            if self._size_of.setdefault(domain, ("size", domain)) not in scores:
                ones = TermScore(domain, "quantile", lambda batch: np.ones(len(batch)))
                scores["size", domain] = ones, apart
        bundles, self._column = _bundled(scores)

        shared = sorted(
            {
                (self._column[a], self._column[b])
                for plan in plans
                for a, b in product(plan.parts, repeat=2)
            }
        )
        pairs, across, other = [(j, k) for j, k in shared if j < k], [], None
        if len(sides) > 1 and sampling is not None:
            across, other = shared, np.arange(data.n_groups)
            other[sides[0]] = sides[1]
        self._pair = {(*pair, False): place for place, pair in enumerate(pairs)}
        self._pair |= {
            (*pair, True): place for place, pair in enumerate(across, len(pairs))
        }
        pooled = any(each.y.over is not None for each in found)
        design = ScoreErrors(
            data.rows,
            sampling,
            total_weight=total,
            pooled=pooled,
            imputation=imputation,
        )
        self._errors = design.of(
            bundles, pairs=pairs, across=across, other=other, skewness=True, simple=deff
        ).result()

    def _parts(
        self, node: Node, proportions: Sequence[Leaf], ratio: bool
    ) -> list[Part]:
        scale_free = node.degree == 0 or (ratio and np.isfinite(node.degree))
        return [
            Part(part, bool(scale_free and part.degree != 0))
            for part in dict.fromkeys(parts_of(node, proportions))
        ]

    def _plans(self, node: Node, ratio: bool) -> list[Plan]:
        every, whole = np.arange(len(self.sides[0])), self._parts(node, (), ratio)
        binary = {}
        for leaf in (
            x for p in whole if not isinstance(p.node, Leaf) for x in p.node.leaves()
        ):
            if np.any(found := self.data.known[leaf].is_proportion()):
                by_group = self.data.pools(leaf.y).to_groups(found)
                binary[leaf] = np.all([by_group[side] for side in self.sides], axis=0)
        if not binary or not len(every):
            return [Plan(node, every, whole)]
        kinds, kind = np.unique(
            np.array(list(binary.values())), axis=1, return_inverse=True
        )
        return [
            Plan(
                node,
                every[kind.ravel() == index],
                self._parts(
                    node,
                    [x for x, is_so in zip(binary, own, strict=True) if is_so],
                    ratio,
                ),
            )
            for index, own in enumerate(kinds.T)
        ]

    def errors(self, part: Part, group: Array) -> tuple[Array, StandardErrors]:
        """Return some groups' places among those of a part's estimator, and its errors there."""
        j, estimator = self._column[part], self.estimators[part]
        errors = self._errors.columns(slice(j, j + estimator.score.m)).groups(group)
        own = self.data.pools(estimator.y).of[group]
        return own, estimator.own(errors, own)

    def share_deff(self, part: Part, group: Array) -> Array:
        """Return the design effect of the share below a quantile; NaN for other parts."""
        if (j := self._column.get((part, "share"))) is None:
            return np.full(len(group), np.nan)
        return self._errors.columns(slice(j, j + 1)).deff[group, 0]

    def correlation(
        self,
        a: Part,
        b: Part,
        group: Array,
        other: Array | None,
        *,
        simple: bool = False,
    ) -> Array:
        """Return the correlation of a in some groups with b there, or in their references.

        With `simple`, it is that in a simple random sample.
        """
        errors, j, k = self._errors, self._column[a], self._column[b]
        key = (min(j, k), max(j, k), False) if other is None else (j, k, True)
        if key not in self._pair:
            return np.zeros(len(group))
        se = errors.simple_se if simple else errors.se
        covariance = errors.simple_covariance if simple else errors.covariance
        found = covariance[group, self._pair[key]] / se[group, j]
        found = found / se[group if other is None else other, k]
        sign = self.estimators[a].sign * self.estimators[b].sign
        return sign * np.nan_to_num(found, posinf=0, neginf=0).clip(-1, 1)

    def size(self, node: Node) -> Size:
        """Describe each group's own rows that have any of the statistic's variables."""
        errors, j = self._errors, self._column[self._size_of[_domain(node)]]
        return Size(errors.n[:, j], errors.weight[:, j], errors.n_effective[:, j])


def _domain(node: Node) -> HasValue | None:
    return domain_of(leaf.y for leaf in node.leaves())


def _fit_leaves(
    data: Data, nodes: Sequence[Node], divisors: Sequence[Node]
) -> tuple[Array | None, dict[Node, Array]]:
    """Fit each leaf once, after those in its argument. Other questions share the passes."""

    async def total_weight() -> Array | None:
        if data.rows.weight is None:
            return None
        total = await data.fold(weight_fold(data.n_groups))
        check_weight(total, data.rows)
        return total

    async def leaves() -> None:
        waiting = list(dict.fromkeys(leaf for node in nodes for leaf in node.leaves()))
        while waiting := [leaf for leaf in waiting if leaf not in data.known]:
            ready = [
                x for x in waiting if all(y is x or y in data.known for y in x.leaves())
            ]
            await together(leaf.fitted(data) for leaf in ready)

    divisors = list(dict.fromkeys(divisors))
    tasks: list[Task[Any]] = [total_weight(), leaves()]
    total, _, *signs = run(
        together([*tasks, *(never_negative(d, data) for d in divisors)])
    )
    return total, dict(zip(divisors, signs, strict=True))


async def _estimator(part: Part, data: Data, replicated: bool) -> Estimator:
    node = part.node
    found = await (
        node.fitted(data)
        if isinstance(node, Leaf)
        else merged(node, data, replicated=replicated)
    )
    if part.relative and isinstance(found, MeanEstimator):
        return replace(found, estimand="relative total")
    return found


def _bundled(
    scores: dict[Hashable, tuple[Score, Pools]],
) -> tuple[list[Any], dict[Hashable, int]]:
    """Return the scores, those of a kind joined, and each one's first column."""
    keys, bundles, columns, used = list(scores), [], {}, 0
    for (_, pools), places in places_of(
        (s.kind, p) for s, p in scores.values()
    ).items():
        alike: list[Any] = [scores[keys[place]][0] for place in places]
        bundles.append(
            replace(alike[0].joined(alike), pools=None if pools.apart else pools)
        )
        for place, score in zip(places, alike, strict=True):
            columns[keys[place]], used = used, used + score.m
    return bundles, columns
