"""A statistic's values as its parts move from their estimates toward their own limits.

A *case* is one row of the result. A *side* is the case's group or, in a comparison, its
reference. A *point* gives every part a position from −1 to 1: see `zou_donner.py`.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from polars_npq._base.graphs import each_once, operands_first
from polars_npq._base.rounds import Once, together
from polars_npq._base.types import Array
from polars_npq._inference.distributions import student_critical
from polars_npq._topics.estimates.fitting import Fits, Part, Plan
from polars_npq._topics.estimates.statistics.estimators import Cases, Estimator
from polars_npq._topics.estimates.statistics.nodes import (
    Calculation,
    LeafAt,
    Node,
    Number,
    Operation,
    Symbol,
)

# One position of one part, with the arrays made from it.
_POSITION_BYTES = 96


class SidedPart(NamedTuple):
    """One part in the sample, which is side 0, or in its reference."""

    part: Part
    side: int
    estimator: Estimator
    cases: Cases


@dataclass(frozen=True, eq=False)
class Evaluated:
    """A node's (cases, points) values in one side, with those of its operands.

    The first point is the estimate.
    """

    node: Node
    side: int
    values: Array
    operands: Sequence[Evaluated] = ()
    # For a part: its place among `Evaluator.parts`.
    index: int = -1

    @property
    def is_part(self) -> bool:
        return self.index >= 0

    @property
    def estimate(self) -> Array:
        return self.values[:, :1]

    def walk(self) -> Iterator[Evaluated]:
        return each_once(self)

    def denominators(self) -> list[Evaluated]:
        """Return those between parts. One within a smooth part has no values of its own."""
        divisions = (x for x in self.walk() if not x.is_part and _divides(x.node))
        return [division.operands[1] for division in divisions]

    def lone_part(self) -> Evaluated | None:
        """Return the part of which this is a function, if just one stands in it, and once."""
        if self.is_part:
            return self
        varying = [operand for operand in self.operands if operand.node.mentions]
        return varying[0].lone_part() if len(varying) == 1 else None

    def changes(self) -> list[Array]:
        """Return the (cases, parts) changes as each part goes to 1, and to −1.

        The values must be those of `Evaluator.one_at_a_time`.
        """
        return np.hsplit(self.values[:, 1:] - self.estimate, 2)

    def change(self) -> Array:
        """Return the change from end to end, or twice that to one end if the other is open."""
        up, down = self.changes()
        if_up_is_known = np.where(np.isfinite(down), up - down, 2 * up)
        return np.where(np.isfinite(up), if_up_is_known, -2 * down)


class Evaluator:
    """One plan in one side or, joined by `contrast`, in a sample and its reference.

    `sides` and `confidence` are for all the results, of which the plan has some.

    Attributes
    ----------
    df, design_df
        By case: the least of the parts'. Every part takes its limits at that `t`.
    """

    def __init__(
        self,
        fits: Fits,
        plan: Plan,
        sides: Sequence[Array],
        confidence: Array,
        contrast: Symbol | None = None,
    ) -> None:
        self._fits = fits
        self.node = plan.node
        self.contrast = contrast
        self.sides = [side[plan.cases] for side in sides]
        self.confidence = confidence[plan.cases, None]

        sided = list(product(range(len(sides)), plan.parts))
        located = [fits.errors(part, self.sides[side]) for side, part in sided]
        all_errors = [errors for _, errors in located]
        self.df = np.min([errors.df[:, 0] for errors in all_errors], axis=0)
        self.design_df = np.min(
            [errors.design_df[:, 0] for errors in all_errors], axis=0
        )
        self.t = student_critical(self.confidence, self.df[:, None])

        self.parts: list[SidedPart] = []
        for (side, part), (group, errors) in zip(sided, located, strict=True):
            estimator = fits.estimators[part]
            data = fits.data.home(estimator.y)
            cases = Cases(data, group, errors, self.t, self.confidence)
            self.parts.append(SidedPart(part, side, estimator, cases))
        self._index = {(part.node, side): i for i, (side, part) in enumerate(sided)}

    @property
    def n_cases(self) -> int:
        return len(self.df)

    async def one_at_a_time(self) -> Evaluated:
        """Return the estimate, then the values with each part alone at 1, and then at −1."""
        k = len(self.parts)
        points = np.vstack([np.zeros(k), np.eye(k), -np.eye(k)])
        return await self.at(np.broadcast_to(points, (self.n_cases, *points.shape)))

    async def at(self, points: Array) -> Evaluated:
        """Return the values at (cases, points, parts) positions."""
        self._fits.data.rows.reserve(_POSITION_BYTES * points.size)
        by_side = await together(
            self._read(self.node, side, points, Once())
            for side in range(len(self.sides))
        )
        if self.contrast is None:
            return by_side[0]
        contrast = Operation(self.contrast, self.node, self.node)
        return self._calculated(contrast, 0, by_side)

    async def _read(
        self, node: Node, side: int, points: Array, once: Once[Node, Evaluated]
    ) -> Evaluated:
        """Return a node's values. `once` has those of the nodes that were met before."""
        return await once.result(
            node, partial(self._read_new, node, side, points, once)
        )

    async def _read_new(
        self, node: Node, side: int, points: Array, once: Once[Node, Evaluated]
    ) -> Evaluated:
        if isinstance(node, Number):
            return Evaluated(node, side, np.full(points.shape[:2], node.value))
        if (node, side) in self._index:
            return await self._read_part(node, side, points, once)
        assert isinstance(node, Calculation)
        operands = await together(
            self._read(operand, side, points, once) for operand in node.operands
        )
        return self._calculated(node, side, operands)

    async def _read_part(
        self, node: Node, side: int, points: Array, once: Once[Node, Evaluated]
    ) -> Evaluated:
        index = self._index[node, side]
        part = self.parts[index]
        position = points[..., index]
        if isinstance(node, LeafAt) and any(node.at.leaves()):
            at = await self._read(node.at, side, points, once)
            values = await node.moved(part.estimator, part.cases, position, at.values)
            return Evaluated(node, side, values, [at], index)
        values = await part.estimator.moved(part.cases, position)
        # Where the sample gives no limit, the part may be anything on that side.
        has_estimate_and_df = ~np.isnan(values[:, :1]) & ~np.isnan(self.t)
        is_open = np.isnan(values) & has_estimate_and_df
        values = np.where(is_open, position * np.inf, values)
        return Evaluated(node, side, values, (), index)

    def _calculated(
        self, node: Calculation, side: int, operands: Sequence[Evaluated]
    ) -> Evaluated:
        values = [operand.values for operand in operands]
        if _divides(node):
            # A denominator that cannot be negative stops at 0, wherever its limit lies.
            floor = np.where(self.never_negative(operands[1]), 0, -np.inf)
            values[1] = np.maximum(values[1], floor[:, None])
        return Evaluated(node, side, node.around(*values), operands)

    def never_negative(self, denominator: Evaluated) -> Array:
        """Say, by case, if a denominator cannot be negative, whatever the sample."""
        by_group = self._fits.never_negative.get(denominator.node)
        if by_group is None:
            return np.zeros(self.n_cases, dtype=bool)
        return by_group[self.sides[denominator.side]]

    def slope(self, evaluated: Evaluated, errors: Sequence[Array]) -> Array:
        """Return a node's (cases, parts) change for one standard error of each part.

        `evaluated` comes from `one_at_a_time`, and `errors` has each part's.
        """
        slopes: dict[Evaluated, Array] = {}
        for step in operands_first(evaluated):
            slope = np.zeros((self.n_cases, len(self.parts)))
            if step.is_part:
                for argument in step.operands:
                    slope = _secant(step, argument) * slopes[argument]
                slope[:, step.index] = errors[step.index][:, 0]
            elif isinstance(step.node, Calculation):
                derivatives = step.node.slopes(*(x.estimate for x in step.operands))
                for derivative, operand in zip(derivatives, step.operands, strict=True):
                    inner = slopes[operand]
                    # A part that the operand lacks adds 0, even at an infinite derivative.
                    slope += np.where(inner == 0, 0, derivative * inner)
            slopes[step] = slope
        return slopes[evaluated]

    def correlation(self, *, simple: bool = False) -> Array:
        """Return the (cases, parts, parts) correlations."""
        k = len(self.parts)
        self._fits.data.rows.reserve(_POSITION_BYTES * self.n_cases * k * k)
        matrix = np.tile(np.eye(k), (self.n_cases, 1, 1))
        for (i, a), (j, b) in combinations(enumerate(self.parts), 2):
            other = None if a.side == b.side else self.sides[b.side]
            matrix[:, i, j] = matrix[:, j, i] = self._fits.correlation(
                a.part, b.part, self.sides[a.side], other, simple=simple
            )
        return matrix


def _secant(leaf: Evaluated, argument: Evaluated) -> Array:
    """Return a leaf's rise over the run of its argument, as a column.

    It stands in for the derivative, which a distribution function lacks. Rise and run
    are summed over the parts that move the argument, each in the argument's direction.
    """
    rise, run = leaf.change(), argument.change()
    secant = (rise * np.sign(run)).sum(axis=1) / abs(run).sum(axis=1)
    return np.where(np.any(run, axis=1), secant, 0)[:, None]


def _divides(node: Node) -> bool:
    return isinstance(node, Operation) and node.symbol == "/"


def at_one_part(node: Node, part: Node, values: Array) -> Array:
    """Return a function of one part, at (cases, m) values of that part."""
    known = {part: values}
    for step in operands_first(node, stop=lambda step: step == part):
        if isinstance(step, Number):
            known[step] = np.full((1, 1), step.value)
        elif step != part:
            assert isinstance(step, Calculation)
            known[step] = step.around(*(known[operand] for operand in step.operands))
    return known[node]
