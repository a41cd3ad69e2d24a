"""A smooth formula on one domain, as one score: the delta method.

Means, totals, shares and the like are smooth. Quantiles and proportions are not, and stay
parts of their own.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple, cast

import numpy as np

from polars_npq._base.graphs import each_once
from polars_npq._base.rounds import together
from polars_npq._base.types import Array
from polars_npq._inference.variance.scores import Estimand
from polars_npq._rows.caveats import Caveats
from polars_npq._rows.rows import Batch
from polars_npq._topics.estimates.statistics.data import Data
from polars_npq._topics.estimates.statistics.estimators import (
    EMPTY,
    NO_VALUES,
    MeanEstimator,
)
from polars_npq._topics.estimates.statistics.nodes import (
    Calculation,
    Leaf,
    Node,
    Number,
    denominators,
)
from polars_npq._topics.estimates.statistics.variates import HasValue, Term, domain_of


class _FittedLeaf(NamedTuple):
    """One leaf of a smooth formula. Arrays are (groups, 1)."""

    estimator: MeanEstimator
    is_total: bool
    # That of the rows in which its variable has a value.
    weight: Array
    estimate: Array


class _Summand(NamedTuple):
    """One leaf's addition to a merged score: (term − centre)·factor. Arrays are by group."""

    term: Term
    # Outside it the summand is 0. It is None if the leaf has all the formula's rows.
    domain: HasValue | None
    centre: Array
    factor: Array


def parts_of(node: Node, proportions: Collection[Leaf]) -> Iterator[Node]:
    """Yield the largest smooth formulas, and the leaves that are in none."""
    can_merge = cache(partial(_can_merge, proportions=proportions))
    for inner in each_once(node, stop=can_merge):
        if isinstance(inner, Leaf) or can_merge(inner):
            yield inner


def _can_merge(node: Node, proportions: Collection[Leaf]) -> bool:
    """Say if a node is a formula of smooth leaves under the same `where` and `over`."""
    # A function of one leaf is not merged, since it can keep that leaf's limits.
    if isinstance(node, Leaf) or node.mentions < 2:
        return False
    leaves = list(node.leaves())
    for leaf in leaves:
        has_estimated_argument = leaf.mentions > 1
        if not leaf.smooth or leaf in proportions or has_estimated_argument:
            return False
    # One score has one weight for each row, and each variable has a tilt of its own.
    if any(leaf.y.tilt for leaf in leaves):
        return len({(leaf.y.column, leaf.y.tilt) for leaf in leaves}) == 1
    return len({(leaf.y.where, leaf.y.over) for leaf in leaves}) == 1


async def merged(node: Node, data: Data, *, replicated: bool) -> MeanEstimator:
    """Return the estimator whose score is Σ (the slope by a leaf)·(that leaf's score)."""
    leaves = list(dict.fromkeys(node.leaves()))
    domain = domain_of(leaf.y for leaf in leaves)
    fitted, weight = await _fit(leaves, domain, data)
    value_of = _evaluator({leaf: fit.estimate for leaf, fit in fitted.items()})
    slopes, undefined = _slopes(node, value_of)

    # What is free of the weights' scale is a mean, so that replicates treat it as one.
    # The score of a mean is that of the total, times the weight.
    is_mean = node.degree == 0
    estimand: Estimand = "mean" if is_mean else "total"
    scale = weight if is_mean else 1
    summands = {
        leaf: _summand(fit, slopes[leaf] * scale, domain)
        for leaf, fit in fitted.items()
    }

    divisor = None
    if replicated and is_mean and (total := _lone_denominator(node)) is not None:
        # A replicate divides a ratio by its own total of the denominator, as R's svyratio
        # does. The divisor is that total's term, scaled to a mean of 1.
        to_mean_of_one = weight / fitted[total].estimate
        divisor_summand = summands[total]._replace(
            centre=np.zeros(len(weight)), factor=to_mean_of_one[:, 0]
        )
        estimand = "ratio"
        divisor = partial(_sum_of, [divisor_summand])

    sizes_of_terms = [abs(slopes[leaf] * fit.estimate) for leaf, fit in fitted.items()]
    estimator = MeanEstimator(
        replace(leaves[0].y, complete=domain is None),
        partial(_sum_of, list(summands.values())),
        estimand=estimand,
        divisor=divisor,
        value=value_of(node),
        magnitude=np.sum(sizes_of_terms, axis=0),
        rows=domain,
        caveats=undefined | _lacking_rows(fitted.values(), weight, value_of(node)),
    )
    return _inheriting(estimator, [fit.estimator for fit in fitted.values()])


def _inheriting(
    formula: MeanEstimator, leaves: Sequence[MeanEstimator]
) -> MeanEstimator:
    """Give a formula's estimator what widens its leaves' limits, and what they warn of."""
    return replace(
        formula,
        varies=any(leaf.varies for leaf in leaves),
        # A formula is no surer than the leaf that rests on the fewest rows.
        tail=min((leaf.tail for leaf in leaves if leaf.tail), default=None),
        cuts=tuple(cut for leaf in leaves for cut in leaf.cuts),
        has_amounts=any(leaf.has_amounts for leaf in leaves),
        summed=tuple(y for leaf in leaves for y in leaf.summed),
        caveats=Caveats.union(leaf.caveats for leaf in leaves) | formula.caveats,
    )


async def _fit(
    leaves: Sequence[Leaf], domain: HasValue | None, data: Data
) -> tuple[dict[Node, _FittedLeaf], Array]:
    """Return the fitted leaves, and the weight of the `domain` that holds all their rows."""
    estimators = [cast(MeanEstimator, await leaf.fitted(data)) for leaf in leaves]
    scores = [estimator.score for estimator in estimators]
    on_domain = replace(scores[0], domain=domain)
    *sums, (domain_weight, _) = await together(
        data.sums(leaves[0].y, score) for score in (*scores, on_domain)
    )
    fitted: dict[Node, _FittedLeaf] = {}
    for leaf, estimator, score, (weight, total) in zip(
        leaves, estimators, scores, sums, strict=True
    ):
        estimate = total if score.total else total / weight
        fitted[leaf] = _FittedLeaf(estimator, score.total, weight, estimate)
    return fitted, domain_weight


def _summand(fit: _FittedLeaf, slope: Array, domain: HasValue | None) -> _Summand:
    """Return the slope times a row's influence on the leaf.

    That influence is the term for a total, and (term − mean)/weight for a mean.
    """
    estimator = fit.estimator
    narrower = None if estimator.domain == domain else estimator.domain
    if fit.is_total:
        return _Summand(estimator.term, narrower, np.zeros(len(slope)), slope[:, 0])
    factor = slope / fit.weight
    return _Summand(estimator.term, narrower, fit.estimate[:, 0], factor[:, 0])


def _sum_of(summands: Sequence[_Summand], batch: Batch) -> Array:
    score = np.zeros(len(batch))
    for term, domain, centre, factor in summands:
        influence = (term(batch) - batch.of(centre)) * batch.of(factor)
        score += influence if domain is None else np.where(domain(batch), influence, 0)
    return score


def _lone_denominator(node: Node) -> Leaf | None:
    """Return the total or count by which a formula divides, if it divides by nothing else."""
    match list(dict.fromkeys(denominators(node))):
        case [Leaf() as leaf] if leaf.degree:
            return leaf
    return None


def _lacking_rows(
    fitted: Collection[_FittedLeaf], weight: Array, estimate: Array
) -> Caveats:
    """Say where a leaf has no rows, which makes a mean null and a total 0."""
    null = np.isnan(estimate)
    some_lack_rows = np.any([fit.weight == 0 for fit in fitted], axis=0)
    caveats = Caveats({EMPTY: some_lack_rows & (weight > 0) & null})
    for fit in fitted:
        if fit.is_total and fit.estimator.varies:
            caveats.add(NO_VALUES, (fit.weight == 0) & ~null)
    return caveats.at(np.s_[:, 0])


def _evaluator(estimates: Mapping[Node, Array]) -> Callable[[Node], Array]:
    """Return a function that gives any formula of the leaves that have these estimates."""

    @cache
    def value_of(node: Node) -> Array:
        if isinstance(node, Calculation):
            return node.of(*map(value_of, node.operands))
        if isinstance(node, Number):
            return np.full((1, 1), node.value)
        return estimates[node]

    return value_of


def _slopes(
    formula: Node, value_of: Callable[[Node], Array]
) -> tuple[dict[Node, Array], Caveats]:
    """Return the derivative by each node, by the chain rule, and where it is undefined."""
    slopes: dict[Node, Array] = {formula: np.ones_like(value_of(formula))}
    undefined = Caveats()
    assert isinstance(formula, Calculation)
    _, steps = formula.steps()
    # In this order, a node has heard from all that use it before it passes its slope on.
    for node in reversed(steps):
        slope = slopes[node]
        values = [value_of(operand) for operand in node.operands]
        for operand, inner in zip(node.operands, node.slopes(*values), strict=True):
            slopes[operand] = slopes.get(operand, 0) + slope * inner
        undefined |= Caveats(node.undefined(*values)).broadcast_to(slope.shape)
    return slopes, undefined.at(np.s_[:, 0])


async def never_negative(node: Node, data: Data) -> Array:
    """Say, by group, if a statistic cannot be negative, whatever the sample."""
    if isinstance(node, Leaf):
        by_pool = await data.home(node.y).once((node, "sign"), node.never_negative)
        return data.pools(node.y).to_groups(by_pool)
    if isinstance(node, Calculation):
        starts, steps = node.steps()
        signs = await together(never_negative(start, data) for start in starts)
        known = dict(zip(starts, signs, strict=True))
        for step in steps:
            known[step] = step.never_negative(*(known[x] for x in step.operands))
        return known[node]
    return (await node.estimate(data))[:, 0] >= 0
