"""A statistic is a tree of nodes: numbers and leaves, joined by arithmetic.

A leaf is a statistic that reads variables. To add one, write a `Leaf`, and a method of
`Variable` that makes it.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Literal, TypeAlias

import numpy as np

from polars_npq._base.graphs import each_once, operands_first
from polars_npq._base.rounds import together
from polars_npq._base.types import Array
from polars_npq._topics.estimates.statistics.data import Data
from polars_npq._topics.estimates.statistics.estimators import Cases, Estimator
from polars_npq._topics.estimates.statistics.variates import CaseGrid, Variate

Symbol: TypeAlias = Literal["+", "-", "*", "/"]
# When a leaf may be negative: never, only if some value of y is, or whatever they are.
Sign: TypeAlias = Literal["never", "with y", "any"]
# What a leaf needs of a variable:
# - "finite": numbers, none of them infinite;
# - "order": values that can be sorted, so they may be infinite, or an Enum;
# - "presence": only to know which rows have a value, so any dtype will do.
Need: TypeAlias = Literal["finite", "order", "presence"]
_ZERO_DENOMINATOR = "an estimate is null, because its denominator is zero"


class Node(ABC):
    """Nodes are frozen dataclasses, so equal ones are worked out only once."""

    @property
    def operands(self) -> tuple[Node, ...]:
        return ()

    @property
    def degree(self) -> float:
        """Return d if scaling the weights by k scales this by kᵈ, and else NaN."""
        return 0 if all(node.degree == 0 for node in self.operands) else np.nan

    @property
    def mentions(self) -> int:
        """Return how many leaves it would have if it were written out in full."""
        return isinstance(self, Leaf) + sum(node.mentions for node in self.operands)

    @abstractmethod
    async def estimate(self, data: Data) -> Array:
        """Return the (groups, 1) estimates, before any errors are known."""

    def walk(self) -> Iterator[Node]:
        """Yield the node and all those within it. One that is shared comes once."""
        return each_once(self)

    def leaves(self) -> Iterator[Leaf]:
        return (node for node in self.walk() if isinstance(node, Leaf))


@dataclass(frozen=True)
class Leaf(Node):
    """A statistic of the variable `y`. Further fields hold arguments, or other variables.

    A leaf has one method, `fit`. It awaits what it needs from `data`, such as means or
    quantiles, and returns an `Estimator`. For a smooth statistic that is a `MeanEstimator`
    of its score: the estimate plus the influence function, so that its weighted mean is
    the estimate. Weights, counts, domains, designs, limits and the sharing of passes follow.

    The score may run on other machines, so it must not refer to `data`.
    """

    y: Variate
    # Each field that holds a variable, and what the leaf needs of it. If there are
    # several, they all come with values in the same rows: those that have every one.
    needs: ClassVar[Mapping[str, Need]] = {"y": "finite"}
    # It is a weighted sum, so it grows with the weights.
    is_total: ClassVar[bool] = False
    # It is one of the values of y, which its field `method` says how to pick.
    is_quantile: ClassVar[bool] = False
    # Its estimator is a `MeanEstimator`, whose score may be merged with those of others.
    smooth: ClassVar[bool] = True
    negative: ClassVar[Sign] = "with y"

    @property
    def variables(self) -> list[Variate]:
        return [getattr(self, name) for name in self.needs]

    @property
    def degree(self) -> float:
        return 1 if self.is_total else super().degree

    @abstractmethod
    async def fit(self, data: Data) -> Estimator: ...

    async def fitted(self, data: Data) -> Estimator:
        """Return the result of `fit`, which is kept for all the formulas that use it."""
        return await data.once(self, self.fit)

    async def estimate(self, data: Data) -> Array:
        estimator = await self.fitted(data)
        home = data.home(self.y)
        by_pool = await home.once((self, "estimate"), estimator.estimate)
        return data.pools(self.y).to_groups(by_pool)

    async def never_negative(self, data: Data) -> Array:
        """Say, by the groups of y, if the statistic cannot be negative."""
        y = self.y
        if self.negative == "with y":
            return ~await data.anywhere(y, lambda batch: y(batch) < 0)
        return np.full(data.pools(y).size, self.negative == "never")


@dataclass(frozen=True)
class LeafAt(Leaf):
    """A leaf whose argument `at` may be a statistic, so that its error counts too.

    `fit` takes the argument's estimate as known, from `argument`.
    """

    at: Node
    # The values of y are compared with `at`, so it has their dtype.
    at_is_threshold: ClassVar[bool] = False

    @property
    def operands(self) -> tuple[Node, ...]:
        return (self.at,)

    async def argument(self, data: Data) -> Array:
        """Return the (groups, 1) estimates of `at`."""
        return data.by_pool(self.y, await self.at.estimate(data))

    async def given(self, data: Data, group: Array, at: Array) -> Array:
        """Return what the estimate would be at (cases, m) other values of the argument.

        This fits the leaf anew for each. A leaf that knows a quicker way overrides it.
        """
        pools = data.pools(self.y)
        grid = CaseGrid(group, pools.size)

        async def estimate_at(by_pool: Array) -> Array:
            moved = replace(self, at=_Known(pools.to_groups(by_pool[:, None])))
            estimator = await moved.fit(data)
            return await estimator.estimate(data)

        columns = await together(map(estimate_at, grid.by_group(at).T))
        return grid.by_case(np.hstack(columns))

    async def has_steps(self, cases: Cases, values: Array, at: Array) -> Array:
        """Say if the leaf may jump as its argument moves, given (cases, m) values of both.

        Its limits then come from a sweep of the argument, which widens them a little.
        """
        return np.ones(len(values), dtype=bool)

    async def moved(
        self, estimator: Estimator, cases: Cases, position: Array, at: Array
    ) -> Array:
        """Return the leaf at some positions of its own, and values of its argument."""
        # The leaf's own error, at the estimated argument, adds to its value at the others.
        own_error = await estimator.moved(cases, position) - cases.errors.value
        values = await self.given(cases.data, cases.group, at)
        return estimator.clipped(cases, values + own_error)


@dataclass(frozen=True)
class Number(Node):
    value: float

    async def estimate(self, data: Data) -> Array:
        return np.full((data.n_groups, 1), self.value)


@dataclass(frozen=True, eq=False)
class _Known(Node):
    """A number for each group."""

    values: Array

    async def estimate(self, data: Data) -> Array:
        return self.values


class Calculation(Node):
    """A function of its operands' values."""

    def steps(self) -> tuple[list[Node], list[Calculation]]:
        """Return the leaves and numbers that it starts from, and the steps on the way to it.

        Each step comes after its operands, so the last is this calculation itself.
        """
        root: Node = self
        nodes = operands_first(root, lambda node: not isinstance(node, Calculation))
        starts = [node for node in nodes if not isinstance(node, Calculation)]
        return starts, [node for node in nodes if isinstance(node, Calculation)]

    async def estimate(self, data: Data) -> Array:
        starts, steps = self.steps()
        estimates = await together(node.estimate(data) for node in starts)
        value = dict(zip(starts, estimates, strict=True))
        for step in steps:
            value[step] = step.of(*(value[node] for node in step.operands))
        return value[self]

    @abstractmethod
    def of(self, *values: Array) -> Array:
        """Return the result, which is NaN where there is none."""

    @abstractmethod
    def slopes(self, *values: Array) -> Sequence[Array | float]:
        """Return the derivatives by each operand."""

    def around(self, *values: Array) -> Array:
        """Do `of` for (cases, m) values that the operands may have, the estimates first."""
        return self.of(*values)

    def undefined(self, *values: Array) -> dict[str, Array]:
        """Return the caveats for a result that is null though its operands are not."""
        return {}

    def never_negative(self, *operands: Array) -> Array:
        """Say if the result cannot be negative, given that of the operands."""
        return np.logical_and.reduce(np.broadcast_arrays(*operands))


@dataclass(frozen=True)
class Operation(Calculation):
    """Only here does a formula branch, so what is found from both sides is cached."""

    symbol: Symbol
    left: Node
    right: Node

    @property
    def operands(self) -> tuple[Node, ...]:
        return self.left, self.right

    @cached_property
    def degree(self) -> float:
        left = self.left.degree
        right = self.right.degree
        if self.symbol == "*":
            return left + right
        if self.symbol == "/":
            return left - right
        # A negation is written as 0 − x.
        return right if left == right or self.left == Number(0) else np.nan

    @cached_property
    def mentions(self) -> int:
        return self.left.mentions + self.right.mentions

    @cached_property
    def _hash(self) -> int:
        return hash((self.symbol, self.left, self.right))

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[type[Operation], tuple[Symbol, Node, Node]]:
        # Texts hash differently in another process, so the cached hash must not travel.
        return Operation, (self.symbol, self.left, self.right)

    def of(self, *values: Array) -> Array:
        a, b = values
        match self.symbol:
            case "+":
                return a + b
            case "-":
                return a - b
            case "*":
                return a * b
            case "/":
                return a / np.where(b == 0, np.nan, b)

    def slopes(self, *values: Array) -> Sequence[Array | float]:
        a, b = values
        match self.symbol:
            case "+":
                return 1, 1
            case "-":
                return 1, -1
            case "*":
                return b, a
            case "/":
                return 1 / b, -a / b / b

    def around(self, *values: Array) -> Array:
        a, b = values
        if self.symbol != "/":
            return self.of(a, b)
        # A denominator that reaches zero leaves the ratio open on that side.
        return np.where(b[:, :1] == 0, np.nan, a / b)

    def undefined(self, *values: Array) -> dict[str, Array]:
        return {_ZERO_DENOMINATOR: values[1] == 0} if self.symbol == "/" else {}

    def never_negative(self, *operands: Array) -> Array:
        return super().never_negative(*operands) & (self.symbol != "-")


def denominators(node: Node) -> list[Node]:
    """Return all that a statistic divides by, except for constants."""
    divisions = (x for x in node.walk() if isinstance(x, Operation) and x.symbol == "/")
    return [division.right for division in divisions if division.right.mentions]
