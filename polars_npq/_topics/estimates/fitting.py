"""The parts of some statistics: their estimators, errors and correlations."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from itertools import chain, compress
from typing import Any, NamedTuple

import numpy as np

from polars_npq._base.rounds import Task, run, together
from polars_npq._base.types import Array
from polars_npq._ecdf.first_pass import check_weight
from polars_npq._inference.error_table import Entry, ErrorTable
from polars_npq._inference.pilot import guessed_weight
from polars_npq._inference.score_errors import ScoreErrors
from polars_npq._inference.standard_errors import StandardErrors
from polars_npq._inference.variance.design import SurveyDesign
from polars_npq._inference.variance.pools import GroupPairs
from polars_npq._inference.variance.scores import Scores, constant
from polars_npq._inference.variance.tallies import weight_fold
from polars_npq._topics.estimates.balance.errors import BalancedErrors, BalancedTable
from polars_npq._topics.estimates.statistics.data import Data
from polars_npq._topics.estimates.statistics.estimators import (
    Estimator,
    MeanEstimator,
    QuantileEstimator,
)
from polars_npq._topics.estimates.statistics.nodes import Leaf, Node, denominators
from polars_npq._topics.estimates.statistics.smooth import (
    merged,
    never_negative,
    parts_of,
)
from polars_npq._topics.estimates.statistics.variates import (
    HasValue,
    Ratio,
    Variate,
    domain_of,
)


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


class _ShareBelow(NamedTuple):
    """The key of F at a quantile. The quantile is given that share's design effect."""

    quantile: Part


class _RowsOf(NamedTuple):
    """The key of a constant score, which serves only to count the rows of a domain."""

    domain: HasValue | None
    tilt: Ratio | None


class Fits:
    """Some statistics, fitted to the rows, with one table of all their parts' errors.

    Parameters
    ----------
    sides
        Each result's group and, in a comparison, the group of its reference.
    imputation
        Each group's, if there are several.
    ratio
        Each sample's statistic is to be divided by its reference's.
    deff
        Design effects are wanted.
    balanced
        What allows for the tilts, if some variables have one.
    errors_of
        What stands in for `ScoreErrors`, where the data has only a range of the groups.

    Attributes
    ----------
    plans
        For each statistic, plans that between them have every result.
    checks
        For a smooth part, the plans of those denominators in it that may be negative.
    never_negative
        For each denominator, the groups in which it cannot be.
    estimators, table
        Each part's estimator, and the errors of the scores, with the parts as keys.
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
        balanced: BalancedErrors | None = None,
        errors_of: Callable[..., ScoreErrors] = ScoreErrors,
    ) -> None:
        self.data = data
        self.sampling = sampling
        self.sides = sides
        self._all_cases = np.arange(len(sides[0]))

        divisors = [divisor for node in nodes for divisor in denominators(node)]
        if ratio:
            divisors += nodes
        is_independent = sampling is None and balanced is None
        guess = guessed_weight(data.rows) if is_independent else None
        total_weight, self.never_negative = fit_leaves(data, nodes, divisors, guess)

        self.plans = [self._plans(node, ratio) for node in nodes]
        all_plans = list(chain.from_iterable(self.plans))
        self.checks = self._checks(all_plans)
        all_plans += chain.from_iterable(self.checks.values())

        self.estimators = self._estimators(all_plans)
        self._size_key = self._size_keys(nodes)
        pooled = any(e.y.over is not None for e in self.estimators.values())
        errors = errors_of(
            data.rows,
            sampling,
            total_weight=total_weight,
            is_guess=guess is not None,
            pooled=pooled or (balanced is not None and balanced.pools_groups),
            imputation=imputation,
        )
        table_of = (
            errors.table
            if balanced is None
            else partial(balanced.table, errors, data.rows)
        )
        self.table: ErrorTable | BalancedTable = table_of(
            self._scores(deff),
            jointly=[[Entry(part) for part in plan.parts] for plan in all_plans],
            across=GroupPairs(*sides) if len(sides) > 1 else None,
            skewness=True,
            simple=deff,
        ).result()

    def seen_with(
        self,
        *,
        sides: Sequence[Array] | None = None,
        table: BalancedTable | None = None,
    ) -> Fits:
        """Return the same fits, for fewer sides or with other errors."""
        fits = copy(self)
        fits.sides = sides or self.sides
        fits.table = table or self.table
        return fits

    def _plans(self, node: Node, ratio: bool) -> list[Plan]:
        """Divide the results by which of the statistic's means are proportions in them."""
        parts = _parts(node, (), ratio)
        is_proportion = self._proportions_within(parts)
        if not is_proportion or not len(self._all_cases):
            return [Plan(node, self._all_cases, parts)]
        masks = np.array(list(is_proportion.values()))
        combinations, combination = np.unique(masks, axis=1, return_inverse=True)
        plans = []
        for index, chosen in enumerate(combinations.T):
            cases = np.flatnonzero(combination == index)
            proportions = list(compress(is_proportion, chosen))
            plans.append(Plan(node, cases, _parts(node, proportions, ratio)))
        return plans

    def _proportions_within(self, parts: Sequence[Part]) -> dict[Leaf, Array]:
        """Return the smooth formulas' leaves that are proportions, with the results where."""
        masks = {}
        for formula in (part.node for part in parts if not isinstance(part.node, Leaf)):
            for leaf in formula.leaves():
                by_pool = self.data.known[leaf].is_proportion()
                if np.any(by_pool):
                    by_group = self.data.pools(leaf.y).to_groups(by_pool)
                    masks[leaf] = np.all(
                        [by_group[side] for side in self.sides], axis=0
                    )
        return masks

    def _checks(self, plans: Sequence[Plan]) -> dict[Node, list[Plan]]:
        nodes = dict.fromkeys(part.node for plan in plans for part in plan.parts)
        return {
            node: [
                Plan(divisor, self._all_cases, _parts(divisor, (), ratio=False))
                for divisor in denominators(node)
                if not self.never_negative[divisor].all()
            ]
            for node in nodes
            if not isinstance(node, Leaf)
        }

    def _estimators(self, plans: Sequence[Plan]) -> dict[Part, Estimator]:
        parts = dict.fromkeys(part for plan in plans for part in plan.parts)
        replicated = self.sampling is not None and self.sampling.replication is not None
        tasks = (_estimator(part, self.data, replicated) for part in parts)
        return dict(zip(parts, run(together(tasks)), strict=True))

    def _size_keys(self, nodes: Sequence[Node]) -> dict[_RowsOf, Part | _RowsOf]:
        """Return, for each statistic's rows, the key of a score that has just those."""
        keys: dict[_RowsOf, Part | _RowsOf] = {}
        for part, estimator in self.estimators.items():
            y = estimator.y
            if y.over is None:
                domain = (
                    estimator.domain
                    if isinstance(estimator, MeanEstimator)
                    else y.domain
                )
                keys.setdefault(_RowsOf(domain, y.tilt), part)
        for rows in map(_rows_of, nodes):
            keys.setdefault(rows, rows)
        return keys

    def _scores(self, deff: bool) -> dict[Hashable, Scores]:
        scores: dict[Hashable, Scores] = {}
        for part, estimator in self.estimators.items():
            scores[part] = self._as_seen_by(estimator.score, estimator.y)
        for part, estimator in self.estimators.items():
            if deff and isinstance(estimator, QuantileEstimator):
                share = self._as_seen_by(estimator.share_below, estimator.y)
                scores[_ShareBelow(part)] = share
        for key in self._size_key.values():
            if isinstance(key, _RowsOf):
                scores[key] = replace(constant(key.domain), tilt=key.tilt)
        return scores

    def _as_seen_by(self, scores: Scores, y: Variate) -> Scores:
        """Give some scores the tilt and the pools of their variable."""
        pools = self.data.home(y).pools(y)
        if y.tilt is not None:
            scores = replace(scores, tilt=y.tilt)
        return scores if pools.apart else replace(scores, pools=pools)

    def errors(self, part: Part, group: Array) -> tuple[Array, StandardErrors]:
        """Return some groups' places among those of a part's estimator, and its errors there."""
        estimator = self.estimators[part]
        pool = self.data.pools(estimator.y).of[group]
        return pool, estimator.case_errors(self.table.errors(part).groups(group), pool)

    def share_deff(self, part: Part, group: Array) -> Array:
        """Return the design effect of the share below a quantile; NaN for other parts."""
        if _ShareBelow(part) not in self.table:
            return np.full(len(group), np.nan)
        return self.table.errors(_ShareBelow(part)).deff[group, 0]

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
        of_scores = self.table.correlation(
            Entry(a), Entry(b), group, other, simple=simple
        )
        return self.estimators[a].sign * self.estimators[b].sign * of_scores

    def size(self, node: Node) -> Size:
        """Describe each group's own rows that have any of the statistic's variables."""
        errors = self.table.errors(self._size_key[_rows_of(node)])
        return Size(errors.n[:, 0], errors.weight[:, 0], errors.n_effective[:, 0])


def _rows_of(node: Node) -> _RowsOf:
    """Return a statistic's rows. They have tilted weights if it has one tilted variable."""
    variates = [leaf.y for leaf in node.leaves()]
    alike = len({(y.column, y.tilt) for y in variates}) == 1
    return _RowsOf(domain_of(variates), variates[0].tilt if alike else None)


def _parts(node: Node, proportions: Sequence[Leaf], ratio: bool) -> list[Part]:
    """Divide a statistic into parts, where some leaves must stay parts by themselves."""
    scale_free = node.degree == 0 or (ratio and np.isfinite(node.degree))
    return [
        Part(part, relative=bool(scale_free and part.degree != 0))
        for part in dict.fromkeys(parts_of(node, proportions))
    ]


def fit_leaves(
    data: Data,
    nodes: Sequence[Node],
    divisors: Sequence[Node],
    guess: Array | None = None,
) -> tuple[Array | None, dict[Node, Array]]:
    """Fit each leaf once, after those in its argument.

    The same passes give each group's weight, unless a `guess` at it will do, and where
    each divisor cannot be negative.
    """

    async def total_weight() -> Array | None:
        if data.rows.weight is None or guess is not None:
            return guess
        total = await data.fold(weight_fold(data.n_groups))
        check_weight(total, data.rows)
        return total

    def is_ready(leaf: Leaf) -> bool:
        return all(inner is leaf or inner in data.known for inner in leaf.leaves())

    async def leaves() -> None:
        waiting = list(dict.fromkeys(leaf for node in nodes for leaf in node.leaves()))
        while waiting := [leaf for leaf in waiting if leaf not in data.known]:
            ready = list(filter(is_ready, waiting))
            await together(leaf.fitted(data) for leaf in ready)

    divisors = list(dict.fromkeys(divisors))
    tasks: list[Task[Any]] = [total_weight(), leaves()]
    tasks += [never_negative(divisor, data) for divisor in divisors]
    total, _, *signs = run(together(tasks))
    return total, dict(zip(divisors, signs, strict=True))


async def _estimator(part: Part, data: Data, replicated: bool) -> Estimator:
    if isinstance(part.node, Leaf):
        estimator = await part.node.fitted(data)
    else:
        home = data.home(next(part.node.leaves()).y)
        merge = partial(merged, part.node, replicated=replicated)
        estimator = await home.once((part.node, replicated), merge)
    if part.relative and isinstance(estimator, MeanEstimator):
        return replace(estimator, estimand="relative total")
    return estimator
