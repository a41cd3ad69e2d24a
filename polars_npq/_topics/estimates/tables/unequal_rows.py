"""The warning for a Statistic whose Variables have lost different rows.

Each Variable loses only its own missing rows. So E[xy] − E[x]·E[y] is no covariance if y
has gaps. Variables under different conditions are meant to differ, and are not compared.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from polars_npq._arrays.nulls import is_true_nan
from polars_npq._base.types import Array
from polars_npq._rows.caveats import Caveats
from polars_npq._rows.rows import Batch, Fold
from polars_npq._topics.estimates.fitting import Fits
from polars_npq._topics.estimates.statistics.data import Data
from polars_npq._topics.estimates.statistics.leaves import Count
from polars_npq._topics.estimates.statistics.nodes import Node

_BY_NULLS = (
    "its Variables do not have the same rows, because of nulls in {columns}, and each is "
    "worked out on its own; keep the rows that have them all, with is_not_null() of each "
    "column in {narrowing}"
)
_IF_MEANT = (
    ". If the difference is meant, say so with .where(pl.col(...).is_not_null()) on one "
    "of the Variables"
)
_BY_NAN = (
    "its Variables do not have the same rows, because of NaN in {columns}, which leaves a "
    "row out of that Variable alone; a logarithm gives it for a negative number, and so "
    "does 0 times the logarithm of 0. Leave such rows out of all with {narrowing}, or "
    "give them a value with fill_nan"
)


class UnequalRows:
    """Looks at the rows of some statistics' variables, in a pass that fitting makes anyway."""

    def __init__(
        self, data: Data, nodes: Iterable[Node], narrowing: str = "where="
    ) -> None:
        """`narrowing` names the caller's way to leave rows out."""
        self._narrowing = narrowing
        self._names = data.rows.context.names
        self._sets_of = {node: _under_the_same_conditions(node) for node in nodes}
        distinct = {columns for sets in self._sets_of.values() for columns in sets}
        self._gaps = {
            columns: data.alongside(_gaps_fold(columns, data.n_groups))
            for columns in distinct
        }

    def caveats(self, node: Node, fits: Fits) -> Caveats:
        """Return a statistic's caveats by case."""
        if not self._sets_of[node] or _have_all_its_rows(node, fits):
            return Caveats()
        by_group = self.by_group(node)
        return Caveats.union(by_group.at(side) for side in fits.sides)

    def by_group(self, node: Node) -> Caveats:
        # Under `balance=`, Variables may not differ in their conditions.
        is_tilted = any(leaf.y.tilt is not None for leaf in node.leaves())
        by_nulls = _BY_NULLS if is_tilted else _BY_NULLS + _IF_MEANT
        caveats = Caveats()
        for columns in self._sets_of[node]:
            gaps = self._gaps[columns].result()
            for text, by_column in zip((by_nulls, _BY_NAN), gaps, strict=True):
                lacking = np.array(columns)[by_column.any(axis=1)]
                if len(lacking):
                    named = text.format(
                        columns=self._listed(lacking), narrowing=self._narrowing
                    )
                    caveats.add(named, by_column.any(axis=0))
        return caveats

    def _listed(self, columns: Iterable[str]) -> str:
        names = dict.fromkeys(self._names[column] for column in columns)
        return " and ".join(f'"{name}"' for name in names)


def _under_the_same_conditions(node: Node) -> list[tuple[str, ...]]:
    """Return each set of a statistic's columns that should have the same rows."""
    # A formula of counts alone, such as a response rate, is about the missing rows.
    if all(isinstance(leaf, Count) for leaf in node.leaves()):
        return []
    by_conditions: dict[int, set[str]] = {}
    for leaf in node.leaves():
        for y in leaf.variables:
            by_conditions.setdefault(y.where, set()).add(y.source or y.column)
    return [tuple(sorted(alike)) for alike in by_conditions.values() if len(alike) > 1]


def _have_all_its_rows(node: Node, fits: Fits) -> bool:
    """Say if the parts' own sizes show that their rows are the same. That can save a pass."""
    part_of = {part.node: part for part in fits.estimators}
    n = fits.size(node).n
    return all(
        leaf in part_of
        and leaf.y.over is None
        and np.array_equal(fits.table.errors(part_of[leaf]).n[:, 0], n)
        for leaf in node.leaves()
    )


def _gaps_fold(columns: Sequence[str], n_groups: int) -> Fold[Array]:
    """Return the fold of a (2, columns, groups) mask, for nulls and then for NaN.

    It says where a column lacks a value in a row in which another has one.
    """

    def add(gaps: Array, batch: Batch) -> None:
        missing = [np.isnan(batch[column]) for column in columns]
        if all(np.array_equal(missing[0], other) for other in missing[1:]):
            return
        has_any = ~np.logical_and.reduce(missing)
        for place, column in enumerate(columns):
            rows = np.flatnonzero(missing[place] & has_any)
            kind = is_true_nan(batch[column][rows]).astype(np.intp)
            gaps[kind, place, batch.group[rows]] = True

    return Fold(lambda: np.zeros((2, len(columns), n_groups), dtype=bool), add)
