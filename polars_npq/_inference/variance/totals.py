"""From tallied sums to estimates, and to the sums of their linearised scores u.

An observation's u is its pull on the estimate: w·(z − mean)/Σw, or w·z for a total.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from polars_npq._arrays.segments import Adder, sum_by
from polars_npq._base.types import Array
from polars_npq._inference.variance.pools import Pools
from polars_npq._inference.variance.scores import Indicators, Scores
from polars_npq._inference.variance.tallies import (
    SLOT_BYTES,
    Layout,
    Tables,
    seen_by,
)
from polars_npq._rows.rows import Batch, Fold, Rows


class Totals:
    """One `Scores` after the tally. Weights are in the layout's scale.

    Each of the `pools` has one estimate. It is that of the pool's rows taken together
    or, with `coefficients` by group, Σ c·(each group's own estimate).

    Attributes
    ----------
    own
        The groups whose rows are taken together.
    own_value, own_weight, centre
        By those: the estimates, Σw, and what the variables are measured from.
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
        self.scores, self.pools, self._tables = scores, pools, tables
        self.components = own = (
            pools if coefficients is None else Pools.of_one(len(layout.scale))
        )
        self._coefficients, self._layout = coefficients, layout
        self._owner = own.of[layout.group]
        by_cell = scores.sums(tables.weighted, self._owner)
        self.weight, first = (own.sum(self.by_group(a)) for a in by_cell)
        self.scale = np.ones((own.size, 1))
        self.scale[own.of, 0] = layout.scale
        divisor = self.scale if scores.total else self.weight
        self.value = first / divisor
        self.centre = self.value if scores.centre is None else scores.centre
        if scores.total:
            self.centre = np.zeros_like(self.value)
        # An empty group's scores are zero, so that it harms no other.
        self.centre = np.nan_to_num(self.centre)
        self.factor = own.to_groups(1 / np.where(divisor, divisor, 1))
        if coefficients is not None:
            self.factor = self.factor * coefficients[:, None]
        self.u = by_cell.first - self.centre[self._owner] * by_cell.weight
        self.u *= self.factor[layout.group]
        n, *higher = tables.sizes[:, :-1]
        higher = higher if higher[0].any() else [n] * len(higher)
        self.powers = np.array([n, by_cell.weight[:, 0], *higher]).T

    def by_group(self, by_cell: Array) -> Array:
        return sum_by(by_cell, self._layout.group, len(self._layout.scale))

    def combined(self, by_own: Array, power: int = 1) -> Array:
        """Return the pools' sums of cᵖᵒʷᵉʳ times something of their own estimates."""
        if self._coefficients is None:
            return by_own
        return self.pools.sum((by_own.T * self._coefficients**power).T)

    @cached_property
    def component_powers(self) -> Array:
        return self.components.sum(self.by_group(self.powers))

    def rarer(self) -> Array:
        """Return how many observations have a proportion's rarer outcome; else NaN."""
        if not len(self._tables.counted):
            return np.full((self.pools.size, 1), np.nan)
        by_cell = self.scores.sums(self._tables.counted, self._owner)
        n, ones = (self.pools.sum(self.by_group(a)) for a in by_cell)
        return np.minimum(ones, n - ones)

    @cached_property
    def squares(self) -> Array | None:
        """Return Σu² by cell, if the tally gives it without another pass."""
        scores, table = self.scores, self._tables.squared
        if not (isinstance(scores, Indicators) and len(table)):
            return None
        (plain, once), (_, twice) = (scores.sums(table, self._owner, k) for k in (1, 2))
        centre, factor = self.centre[self._owner], self.factor[self._layout.group]
        return (twice - 2 * centre * once + centre**2 * plain) * factor**2


class Column(NamedTuple):
    """One variable of some scores."""

    totals: Totals
    j: int


Product: TypeAlias = tuple[Column, ...]


class _Scaling(NamedTuple):
    """Some variables of one `Scores`, and by group their (z − centre)·factor."""

    scores: Scores
    wanted: Array
    centres: Array
    factor: Array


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
    n_cells = len(layout.group)
    rows.reserve(n_cells * len(products) * SLOT_BYTES)
    used: dict[Totals, list[int]] = {}
    for totals, j in dict.fromkeys(column for each in products for column in each):
        used.setdefault(totals, []).append(j)
    columns = [Column(totals, j) for totals, own in used.items() for j in sorted(own)]
    place = {column: index for index, column in enumerate(columns)}
    terms = [tuple(place[column] for column in each) for each in products]
    scalings = [_scaling(t, np.sort(own), simple) for t, own in used.items()]

    def add(sums: Array, batch: Batch) -> None:
        u = []
        for scores, wanted, centres, factor in scalings:
            _, each = layout.weights(batch, scores.weighting)
            weight = 1.0 if each is None else np.sqrt(each) if simple else each
            outside = None if scores.domain is None else ~scores.domain(batch)
            scaled = weight * batch.of(factor)
            variables = scores.variables(seen_by(scores, batch), wanted)
            for centre, z in zip(centres, variables, strict=True):
                u.append(np.broadcast_to(z - batch.of(centre), len(batch)) * scaled)
                if outside is not None:
                    u[-1][outside] = 0
        adder, last = Adder(layout.cell_of(batch)), (terms[0][:1], u[terms[0][0]])
        for totals, term in zip(sums, terms, strict=True):
            # A cube comes right after its square.
            head = last[1] if term[:-1] == last[0] else u[term[0]]
            for index in () if term[:-1] == last[0] else term[1:-1]:
                head = head * u[index]
            last = term, head * u[term[-1]]
            adder.add(totals, last[1], batch.counts)

    found = rows.fold(Fold(lambda: np.zeros((len(terms), n_cells)), add))
    return dict(zip(products, found, strict=True))


def _scaling(totals: Totals, wanted: Array, simple: bool) -> _Scaling:
    centre, factor, own = totals.centre, totals.factor[:, 0], totals.components
    if simple:
        weight, n = totals.weight, totals.component_powers[:, :1]
        per_weight = totals.scale / weight if totals.scores.total else 1
        centre = np.nan_to_num(totals.value * per_weight)
        factor = factor * own.to_groups(np.sqrt(weight / (n - 1)))[:, 0]
    centres = np.ascontiguousarray(own.to_groups(centre[:, wanted]).T)
    return _Scaling(totals.scores, wanted, centres, factor)
