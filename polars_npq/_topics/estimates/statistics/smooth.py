"""A smooth formula on one domain, as one score: the delta method.

Means, totals, shares and the like are smooth. Quantiles and proportions are not, and stay
parts of their own.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import cast

import numpy as np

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


def parts_of(node: Node, proportions: Collection[Leaf]) -> Iterator[Node]:
    """Yield the largest smooth formulas, and the leaves that are in none.

    A function of one leaf is no such formula, since it can keep that leaf's limits.
    """
    leaves = list(node.leaves())
    if (
        len(leaves) > 1
        and not isinstance(node, Leaf)
        and all(
            x.smooth and x not in proportions and len([*x.leaves()]) == 1
            for x in leaves
        )
        and len({(x.y.where, x.y.over) for x in leaves}) == 1
    ):
        yield node
        return
    if isinstance(node, Leaf):
        yield node
    for operand in node.operands:
        yield from parts_of(operand, proportions)


async def merged(node: Node, data: Data, *, replicated: bool) -> MeanEstimator:
    """Return the estimator whose score is Σ (the slope by a leaf)·(that leaf's score)."""
    leaves = list(dict.fromkeys(node.leaves()))
    fits = [cast(MeanEstimator, await leaf.fitted(data)) for leaf in leaves]
    y, domain = leaves[0].y, domain_of(x.y for x in leaves)
    scores = [fit.score.joined([fit.score]) for fit in fits]  # type: ignore[list-item]
    whole = replace(scores[0], domain=domain)
    *sums, (weight, _) = await together(data.sums(y, each) for each in (*scores, whole))
    values: dict[Node, Array] = {
        leaf: first if each.total else first / held
        for leaf, each, (held, first) in zip(leaves, scores, sums, strict=True)
    }
    value_of = _evaluator(values)
    caveats = Caveats.union(fit.caveats for fit in fits)
    slopes = _slopes(node, value_of, caveats)
    lacks_rows = np.any([held == 0 for held, _ in sums], axis=0) & (weight > 0)
    caveats[EMPTY] = (lacks_rows & np.isnan(value_of(node)))[:, 0]
    for fit, each, (held, _) in zip(fits, scores, sums, strict=True):
        if each.total and fit.varies:
            void = (held == 0) & ~np.isnan(value_of(node))
            caveats.add(NO_VALUES, void[:, 0])

    # What is free of the weights' scale is a mean, so that replicates treat it as one.
    is_mean, terms = node.degree == 0, []
    for leaf, fit, each, (held, _) in zip(leaves, fits, scores, sums, strict=True):
        factor = slopes[leaf] * (weight if is_mean else 1) / (1 if each.total else held)
        centre = np.zeros_like(held) if each.total else values[leaf]
        inside = None if fit.domain == domain else fit.domain
        terms.append((fit.term, inside, centre[:, 0], factor[:, 0]))

    # A replicate divides a ratio by its own total of the denominator, as R's svyratio does.
    estimand: Estimand = "mean" if is_mean else "total"
    divisor, below = None, [*dict.fromkeys(denominators(node))]
    if (
        replicated
        and is_mean
        and len(below) == 1
        and below[0] in values
        and below[0].degree
    ):
        term, inside, *_ = terms[list(values).index(below[0])]
        own = (term, inside, np.zeros(len(weight)), (weight / values[below[0]])[:, 0])
        estimand, divisor = "ratio", partial(_sum_of, [own])

    return MeanEstimator(
        replace(y, complete=domain is None),
        partial(_sum_of, terms),
        estimand=estimand,
        divisor=divisor,
        value=value_of(node),
        varies=any(fit.varies for fit in fits),
        tail=min((fit.tail for fit in fits if fit.tail), default=None),
        cut=min((fit.cut for fit in fits if fit.cut), default=None),
        rows=domain,
        caveats=caveats,
    )


def _sum_of(
    terms: Sequence[tuple[Term, HasValue | None, Array, Array]], batch: Batch
) -> Array:
    """Return Σ (term − centre)·factor, with each term as 0 outside its own domain."""
    total = np.zeros(len(batch))
    for term, inside, centre, factor in terms:
        pull = (term(batch) - batch.of(centre)) * batch.of(factor)
        total += pull if inside is None else np.where(inside(batch), pull, 0)
    return total


def _evaluator(values: Mapping[Node, Array]) -> Callable[[Node], Array]:
    @cache
    def value_of(node: Node) -> Array:
        if isinstance(node, Calculation):
            return node.of(*map(value_of, node.operands))
        return np.full((1, 1), node.value) if isinstance(node, Number) else values[node]

    return value_of


def _slopes(
    node: Node, value_of: Callable[[Node], Array], caveats: Caveats
) -> dict[Node, Array]:
    """Return the derivative by each leaf, and note where the formula is undefined."""
    slopes: dict[Node, Array] = {}
    waiting = [(node, np.ones_like(value_of(node)))]
    while waiting:
        each, slope = waiting.pop()
        if isinstance(each, Calculation):
            values = list(map(value_of, each.operands))
            waiting += zip(
                each.operands, (slope * s for s in each.slopes(*values)), strict=True
            )
            for why, mask in each.undefined(*values).items():
                caveats.add(why, np.broadcast_to(mask, slope.shape)[:, 0])
        else:
            slopes[each] = slopes.get(each, 0) + slope
    return slopes


async def never_negative(node: Node, data: Data) -> Array:
    """Say, by group, if a statistic cannot be negative, whatever the sample."""
    if isinstance(node, Leaf):
        return data.pools(node.y).to_groups(await node.never_negative(data))
    if isinstance(node, Calculation):
        operands = await together(never_negative(each, data) for each in node.operands)
        return node.never_negative(*operands)
    return (await node.estimate(data))[:, 0] >= 0
