"""From tallied sums to estimates, and to the sums of their linearised scores u.

An observation's u is its pull on the estimate: w·(z − mean)/Σw, or w·z for a total.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from itertools import accumulate, chain, pairwise, repeat
from typing import NamedTuple, TypeAlias

import numpy as np

from polars_npq._arrays.segments import Adder, segment_starts, sum_by
from polars_npq._base.types import Array
from polars_npq._inference.variance.pools import Pools
from polars_npq._inference.variance.scores import Indicators, Scores
from polars_npq._inference.variance.tallies import Layout, Tables, in_slices, seen_by
from polars_npq._rows.rows import Batch, Fold, Rows

# One cell's sum of one product, in every thread and in the arrays made from it.
PRODUCT_BYTES = 64
# A matrix product in each cell pays where the cells are no more than this, and a quarter of
# all pairs of columns are wanted, with at least so many for each column.
_MOST_MATRICES = 512
_LEAST_PER_COLUMN = 4
# Such a matrix is made of so many rows at a time. With fewer, the threads wait for the GIL.
_MATRIX_ROWS = 1 << 16


class Totals:
    """One `Scores` after the tally. Weights are in the layout's scale.

    Each of the `pools` has one estimate. With `coefficients` by group, it is
    Σ c·(a component's estimate), and each group is a component. Otherwise a pool has a
    single component: all its rows, taken together.

    Attributes
    ----------
    value, weight, scale, centre
        By component: the estimates, Σw, the scale of w, and what z is measured from.
    factor
        By group: u is w·(z − centre) times this.
    u, powers
        By cell: Σu for each variable, and Σwᵏ for k from 0 to as far as was tallied.
    """

    def __init__(
        self,
        scores: Scores,
        tables: Tables,
        layout: Layout,
        pools: Pools,
        coefficients: Array | None,
    ) -> None:
        self.scores = scores
        self.pools = pools
        self._tables = tables
        self._layout = layout
        self._coefficients = coefficients
        self.components = pools
        if coefficients is not None:
            self.components = Pools.of_one(len(layout.scale))
        self._component_of_cell = component = self.components.of[layout.group]

        by_cell = scores.sums(tables.weighted, component)
        self.weight = self._by_component(by_cell.weight)
        self.scale = np.ones((self.components.size, 1))
        self.scale[self.components.of, 0] = layout.scale
        divisor = self.scale if scores.total else self.weight
        self.value = self._by_component(by_cell.first) / divisor

        centre = self.value if scores.centre is None else scores.centre
        # An empty group's scores are zero, so that it harms no other.
        self.centre = (
            np.zeros_like(self.value) if scores.total else np.nan_to_num(centre)
        )
        self.factor = self.components.to_groups(1 / np.where(divisor, divisor, 1))
        if coefficients is not None:
            self.factor = self.factor * coefficients[:, None]
        # Σw·(z − centre) = Σwz − centre·Σw.
        self.u = by_cell.first - self.centre[component] * by_cell.weight
        self.u *= self.factor[layout.group]

        n, *higher_powers = tables.sizes[:, :-1]
        if not higher_powers[0].any():
            # There were no weights, so every power of them is 1.
            higher_powers = [n] * len(higher_powers)
        self.powers = np.array([n, by_cell.weight[:, 0], *higher_powers]).T

    def seen_from(self, layout: Layout, groups: Array) -> Totals:
        """Return the totals of pools for other rows, whose groups lie within `groups` here.

        They turn those rows' scores into u. What is by cell stays in this layout.
        """
        view = copy(self)
        view._layout = layout
        view._tables = self._tables._replace(squared=np.zeros(0))
        view.pools = view.components = self.pools.of_groups(groups)
        view.scores = replace(self.scores, pools=view.pools)
        view.component_powers = self.component_powers
        # The weights there have another scale, and w·factor must stay as it is.
        ratio = layout.scale[0] / self._layout.scale[0]
        view.scale = self.scale * ratio
        view.weight = self.weight * ratio
        view.factor = self.factor[groups] / ratio
        return view

    def by_group(self, by_cell: Array) -> Array:
        return sum_by(by_cell, self._layout.group, len(self._layout.scale))

    def _by_component(self, by_cell: Array) -> Array:
        return self.components.sum(self.by_group(by_cell))

    def combined(self, by_component: Array, power: int = 1) -> Array:
        """Return each pool's Σ cᵖᵒʷᵉʳ·(a component's entry). The power 0 gives plain sums."""
        if self._coefficients is None:
            return by_component
        return self.pools.sum((by_component.T * self._coefficients**power).T)

    @cached_property
    def component_powers(self) -> Array:
        return self._by_component(self.powers)

    def rarer(self) -> Array:
        """Return how many observations have a proportion's rarer outcome; else NaN."""
        if not len(self._tables.counted):
            return np.full((self.pools.size, 1), np.nan)
        by_cell = self.scores.sums(self._tables.counted, self._component_of_cell)
        n = self.pools.sum(self.by_group(by_cell.weight))
        ones = self.pools.sum(self.by_group(by_cell.first))
        return np.minimum(ones, n - ones)

    @property
    def has_products(self) -> bool:
        """Say if the tally gives `products`, so that they need no pass."""
        return len(self._tables.squared) > 0

    def products(self, j: Array, k: Array) -> Array:
        """Return the (cells, pairs) Σu·u′, for the variables j with the variables k."""
        assert isinstance(self.scores, Indicators)
        table, component = self._tables.squared, self._component_of_cell
        sums = self.scores.centred_products(table, component, self.centre, j, k)
        return sums * self.factor[self._layout.group] ** 2


class Column(NamedTuple):
    """One variable of some scores."""

    totals: Totals
    j: int


# Two columns, or one column three times. A cube is only asked for with its square.
Product: TypeAlias = tuple[Column, ...]


class _Linearised(NamedTuple):
    """Some variables of one `Scores`, with what turns them into u, by group."""

    scores: Scores
    wanted: Array
    centres: Array
    factor: Array
    simple: bool

    @classmethod
    def of(cls, totals: Totals, wanted: Array, simple: bool) -> _Linearised:
        components = totals.components
        centre, factor = totals.centre, totals.factor[:, 0]
        if simple:
            # The variance of a mean of n draws is Σw·(z − mean)²/Σw over n − 1. With that
            # of a design written as Σu², u is √w·(z − mean)/Σw times √(Σw/(n − 1)).
            weight, n = totals.weight, totals.component_powers[:, :1]
            to_mean = totals.scale / weight if totals.scores.total else 1
            centre = np.nan_to_num(totals.value * to_mean)
            factor = factor * components.to_groups(np.sqrt(weight / (n - 1)))[:, 0]
        centres = np.ascontiguousarray(components.to_groups(centre[:, wanted]).T)
        return cls(totals.scores, wanted, centres, factor, simple)

    def by_row(self, batch: Batch, layout: Layout) -> Iterator[Array]:
        """Yield each variable's u, for one observation of each row."""
        scores = self.scores
        outside = None if scores.domain is None else ~scores.domain(batch)
        if outside is not None and outside.all():
            yield from repeat(np.zeros(len(batch)), len(self.wanted))
            return
        _, weight = layout.weights(batch, scores.weighting)
        factor = batch.of(self.factor)
        if weight is not None:
            factor = (np.sqrt(weight) if self.simple else weight) * factor
        variables = scores.variables(seen_by(scores, batch), self.wanted)
        for centre, z in zip(self.centres, variables, strict=True):
            u = np.broadcast_to(z - batch.of(centre), len(batch)) * factor
            if outside is not None and outside.any():
                u[outside] = 0
            yield u


class _Step(NamedTuple):
    """The work on one column's u. A step's number stands for that column."""

    # The `_Linearised` whose next variable it is, and whether that is its last.
    source: int
    is_last: bool
    # The products that can now be made: the steps of their factors, and their places.
    products: list[tuple[tuple[int, ...], int]]
    # The columns that no later product needs.
    finished: list[int]


class _Adding(NamedTuple):
    """Adds a batch to the (products, cells) sums, and needs so many bytes for each row."""

    add: Callable[[Array, Batch], None]
    row_bytes: int


def row_sums(
    rows: Rows, layout: Layout, products: Sequence[Product], *, simple: bool = False
) -> dict[Product, Array]:
    """Return each product's sum over the observations of each cell, in one pass.

    The products are of the scores u. With `simple`, they are of the scores that give the
    variance of a simple random sample of the same size, drawn with replacement.
    """
    products = list(dict.fromkeys(products))
    if not products:
        return {}
    shape = len(products), len(layout.group)
    rows.reserve(PRODUCT_BYTES * shape[0] * shape[1])
    used: dict[Totals, list[int]] = {}
    for totals, j in dict.fromkeys(
        column for product in products for column in product
    ):
        used.setdefault(totals, []).append(j)
    sources = [_Linearised.of(t, np.sort(wanted), simple) for t, wanted in used.items()]
    n_columns = sum(map(len, used.values()))
    by_matrix = len(products) >= max(_LEAST_PER_COLUMN, n_columns / 8) * n_columns
    if by_matrix and len(layout.group) <= _MOST_MATRICES:
        add, row_bytes = _adding_by_matrix(layout, sources, used, products)
    else:
        add, row_bytes = _adding_in_steps(layout, sources, used, products)
    fold = in_slices(Fold(lambda: np.zeros(shape), add), row_bytes, rows.context.budget)
    return dict(zip(products, rows.fold(fold), strict=True))


def _adding_by_matrix(
    layout: Layout,
    sources: Sequence[_Linearised],
    used: dict[Totals, list[int]],
    products: Sequence[Product],
) -> _Adding:
    """Find all the pairs' sums in a cell at once, as U·U′ for its rows."""
    columns = [Column(totals, j) for totals in used for j in sorted(used[totals])]
    number = {column: index for index, column in enumerate(columns)}
    factors = [[number[column] for column in product] for product in products]
    pairs = [place for place, listed in enumerate(factors) if len(listed) == 2]
    j, k = np.array([factors[place] for place in pairs]).T
    cubes = {place: x[0] for place, x in enumerate(factors) if len(x) == 3}
    n_columns = len(columns)

    def add_ordered(sums: Array, batch: Batch) -> None:
        cell = layout.cell_of(batch)
        u = np.empty((n_columns, len(batch)))
        by_row = chain.from_iterable(x.by_row(batch, layout) for x in sources)
        for index, values in enumerate(by_row):
            u[index] = values
        counted = u if batch.counts is None else u * batch.counts
        starts = np.flatnonzero(segment_starts(cell))
        for start, stop in pairwise([*starts, len(cell)]):
            matrix = counted[:, start:stop] @ u[:, start:stop].T
            sums[pairs, cell[start]] += matrix[j, k]
        adder = Adder(cell)
        for place, index in cubes.items():
            adder.add(sums[place], u[index] * u[index], counted[index])

    def add(sums: Array, batch: Batch) -> None:
        order = np.argsort(layout.cell_of(batch).astype(np.uint16), kind="stable")
        for start in range(0, len(order), _MATRIX_ROWS):
            add_ordered(sums, batch.take(order[start : start + _MATRIX_ROWS]))

    return _Adding(add, row_bytes=16 * n_columns)


def _adding_in_steps(
    layout: Layout,
    sources: Sequence[_Linearised],
    used: dict[Totals, list[int]],
    products: Sequence[Product],
) -> _Adding:
    """Make the products one by one, each as soon as its columns are there."""
    steps = _steps(used, products)

    def add(sums: Array, batch: Batch) -> None:
        adder = Adder(layout.cell_of(batch))
        variables = {
            i: source.by_row(batch, layout) for i, source in enumerate(sources)
        }
        u: dict[int, Array] = {}
        for number, step in enumerate(steps):
            u[number] = next(variables[step.source])
            if step.is_last:
                del variables[step.source]
            for factors, place in step.products:
                if len(factors) == 2:
                    product = u[factors[0]] * u[factors[1]]
                else:
                    # A cube comes right after its square.
                    product = product * u[number]
                adder.add(sums[place], product, batch.counts)
            for finished in step.finished:
                del u[finished]

    # Each column is held until its last product, and each source until its last column.
    most_held = max(accumulate(1 - len(step.finished) for step in steps))
    most_held += 1 + 2 * sum(len(wanted) > 1 for wanted in used.values())
    return _Adding(add, row_bytes=8 * most_held)


def _steps(used: dict[Totals, list[int]], products: Sequence[Product]) -> list[_Step]:
    """Order the work so that few columns are held at once.

    The scores take turns to give a column, since curves are mostly paired point by point.
    """
    in_order = sorted(
        (rank, source, rank == len(wanted) - 1, Column(totals, j))
        for source, (totals, wanted) in enumerate(used.items())
        for rank, j in enumerate(sorted(wanted))
    )
    steps = [_Step(source, is_last, [], []) for _, source, is_last, _ in in_order]
    step_of = {column: number for number, (*_, column) in enumerate(in_order)}
    last_use = list(range(len(steps)))
    for place, product in enumerate(products):
        factors = tuple(sorted(step_of[column] for column in product))
        steps[factors[-1]].products.append((factors, place))
        last_use[factors[0]] = max(last_use[factors[0]], factors[-1])
    for number, step in enumerate(steps):
        step.products.sort()
        steps[last_use[number]].finished.append(number)
    return steps
