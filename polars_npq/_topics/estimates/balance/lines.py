"""A table's lines under `balance=`: their statistics tilted, and their outcomes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from functools import cache
from typing import Any, TypeAlias, TypeVar

import numpy as np

from polars_npq._base.graphs import operands_first
from polars_npq._base.rounds import Task, together
from polars_npq._base.types import Array
from polars_npq._inference.calibration.targets import CovariateColumns
from polars_npq._inference.variance.pools import Pools
from polars_npq._rows.caveats import Caveats
from polars_npq._rows.rows import WEIGHT, Batch, Fold, Rows
from polars_npq._topics.estimates.balance.errors import BalancedErrors, BalancedTable
from polars_npq._topics.estimates.balance.tilts import (
    TARGET_POOL,
    Balance,
    Target,
    fit_tilts,
    tilted_variate,
    warnings_of_codes,
    with_ratios,
)
from polars_npq._topics.estimates.combining import ROUGH, IntervalKind, Outcome
from polars_npq._topics.estimates.fitting import Fits
from polars_npq._topics.estimates.statistics.data import Data
from polars_npq._topics.estimates.statistics.leaves import Count, Mean, Total
from polars_npq._topics.estimates.statistics.nodes import Node, Operation, Symbol
from polars_npq._topics.estimates.statistics.variates import Variate
from polars_npq._topics.estimates.tables.groups import Groups
from polars_npq._topics.estimates.tables.lines import Line

S = TypeVar("S")
# Makes one node's outcome from some fits, and the contrast of their sides.
OutcomeUnder: TypeAlias = Callable[[Fits, Symbol | None], Task[Outcome]]

_NO_SOLUTION = (
    "an estimate is null, as no weights balance its rows: {}; merge categories, leave a "
    "column out of balance=, or pool groups"
)


class _TiltedData(Data):
    """Answers for each variable under its own weights. `rows` has the tilts' columns."""

    def __init__(self, groups: Groups, rows: Rows) -> None:
        super().__init__(rows, cache(groups.pools), groups.imputation)
        # Rows that came without weights have them now, but only for the tilts' sake.
        self.weighted = groups.rows.weighted

    async def fold(self, fold: Fold[S], y: Variate | None = None) -> S:
        if y is not None and y.tilt is not None:
            add, weighed = fold.add, y.weighed
            fold = replace(
                fold, add=lambda summary, batch: add(summary, weighed(batch))
            )
        return await super().fold(fold, y)


class Balanced:
    """The tilts of some groups, and the lines that are to be worked out under them.

    Attributes
    ----------
    data
        The groups' rows, with the columns of the tilts.
    lines
        The lines, on tilted variables. A decomposition's total keeps the plain ones, and
        what it explains is the plain statistic against the tilted, in the sample alone.
    errors
        What makes the table of errors.
    warnings
        Those that apply to every tilted statistic.
    """

    def __init__(
        self,
        groups: Groups,
        lines: Sequence[Line],
        balance: Balance,
        contrast: Symbol | None,
    ) -> None:
        rows = _with_weights(groups.rows)
        self._contrast = contrast
        leaves = (leaf for line in lines for n in line.nodes for leaf in n.leaves())
        variates = [y for leaf in leaves for y in leaf.variables]
        covariates = CovariateColumns.of(
            "balance", balance.covariates, rows.context, balance.most_columns
        )
        wanted = np.isin(np.arange(rows.n_groups), groups.sides)
        target = _target(groups, balance)
        self._tilts = fit_tilts(rows, variates, covariates, wanted, target)
        self.warnings = warnings_of_codes(rows, balance)
        self._by_ratio = {tilt.ratio: tilt for tilt in self._tilts.values()}

        self.data = _TiltedData(groups, with_ratios(rows, self._tilts))
        self.errors = BalancedErrors(self._by_ratio, target)
        self._tilted: dict[Node, Node] = {}
        self._explained: set[Node] = set()
        self.lines = [
            replace(line, nodes=[self._node(n, line.gap) for n in line.nodes])
            for line in lines
        ]

    def _node(self, plain: Node, gap: str | None) -> Node:
        if gap == "total":
            return plain
        for node in operands_first(plain):
            if node not in self._tilted:
                self._tilted[node] = self._on_tilted_variables(node)
        if gap != "explained":
            return self._tilted[plain]
        assert self._contrast is not None
        explained = Operation(self._contrast, plain, self._tilted[plain])
        self._explained.add(explained)
        return explained

    def _on_tilted_variables(self, node: Node) -> Node:
        """Return a node under the tilts, once that has been done for its operands."""
        # A tilt keeps the sum of the weights, so a total changes only by its mean.
        if isinstance(node, Count):
            return node
        if isinstance(node, Total):
            return Operation(
                "*", self._on_tilted_variables(Mean(node.y)), Count(node.y)
            )
        changes: dict[str, Any] = {}
        for field in fields(node):  # type: ignore[arg-type]
            value = getattr(node, field.name)
            if isinstance(value, Variate):
                changes[field.name] = tilted_variate(value, self._tilts[value.column])
            elif isinstance(value, Node):
                changes[field.name] = self._tilted[value]
        return replace(node, **changes)  # type: ignore[type-var]

    async def outcomes(
        self,
        nodes: Sequence[Node],
        makers: Sequence[OutcomeUnder],
        fits: Fits,
        interval: IntervalKind,
    ) -> list[Outcome]:
        """Return the outcome of each node of the `lines`."""
        listed = await together(
            self._outcome(node, fits, interval, outcome_under)
            for node, outcome_under in zip(nodes, makers, strict=True)
        )
        outcomes = dict(zip(nodes, listed, strict=True))
        # What is explained lies between the sample's own value and its tilted one.
        for node in self._explained:
            plain, tilted = (outcomes[operand] for operand in node.operands)
            outcome = outcomes[node]
            # Those two stand as the sides of a comparison do, and not as parts of one side.
            rough = plain.caveats[ROUGH] & ~np.isnan(outcome.estimate)
            outcomes[node] = outcome._replace(
                value=plain.value,
                reference_value=tilted.value,
                caveats=Caveats({**outcome.caveats, ROUGH: rough}),
            )
        return list(outcomes.values())

    async def _outcome(
        self,
        node: Node,
        fits: Fits,
        interval: IntervalKind,
        outcome_under: OutcomeUnder,
    ) -> Outcome:
        contrast = self._contrast
        if node in self._explained:
            fits = fits.seen_with(sides=fits.sides[:1])
            contrast = None
        is_tilted = any(leaf.y.tilt is not None for leaf in node.leaves())
        if interval == "adjusted" and is_tilted:
            # Only the default limits allow for leverage, and not the standard error.
            assert isinstance(fits.table, BalancedTable)
            widened = fits.seen_with(table=fits.table.widened())
            plain, outcome = await together(
                [outcome_under(fits, contrast), outcome_under(widened, contrast)]
            )
            outcome = outcome._replace(se=plain.se, deff=plain.deff)
        else:
            outcome = await outcome_under(fits, contrast)
        outcome = self._without_failures(node, outcome, fits.sides)
        for text in self.warnings if is_tilted else ():
            outcome.caveats.add(text, np.ones(len(outcome.estimate), dtype=bool))
        return outcome

    def failures(self, node: Node) -> Caveats:
        """Return each cause for which a group has no solution to one of a node's tilts."""
        ratios = dict.fromkeys(leaf.y.tilt for leaf in node.leaves())
        causes = Caveats.union(self._by_ratio[r].failures for r in ratios if r)
        return Caveats({_NO_SOLUTION.format(text): causes[text] for text in causes})

    def _without_failures(
        self, node: Node, outcome: Outcome, sides: Sequence[Array]
    ) -> Outcome:
        """Make the cases null in which a tilt has no solution, and say only that of them."""
        failures = self.failures(node)
        by_side = [failures.at(side) for side in sides]
        side_failed = [side.anywhere(outcome.estimate.shape) for side in by_side]
        failed = np.any(side_failed, axis=0)
        caveats = outcome.caveats.only_where(~failed) | Caveats.union(by_side)
        nulls: dict[str, Any] = {
            name: np.where(failed, np.nan, getattr(outcome, name))
            for name in ("estimate", "lower", "upper", "se", "df", "deff")
        }
        return outcome._replace(
            **nulls,
            value=np.where(side_failed[0], np.nan, outcome.value),
            reference_value=np.where(side_failed[-1], np.nan, outcome.reference_value),
            caveats=caveats,
        )


def _target(groups: Groups, balance: Balance) -> Target | None:
    if balance.target == "known":
        return None
    group = np.arange(groups.rows.n_groups)
    if balance.target == "pooled":
        return Target(group, groups.pools(TARGET_POOL))
    sample, reference = groups.sides
    group[sample] = reference
    return Target(group, Pools.of_one(len(group)))


def _with_weights(rows: Rows) -> Rows:
    """Return rows that have weights, if only of 1, since a tilt makes them unequal."""
    if rows.weighted:
        return rows

    def with_ones(batch: Batch) -> Batch:
        return Batch({**batch.columns, WEIGHT: np.ones(len(batch))}, batch.group)

    if rows.weight is None:
        rows = rows.map(with_ones)
    names = {**rows.context.names, WEIGHT: WEIGHT}
    return replace(rows, context=replace(rows.context, names=names))
