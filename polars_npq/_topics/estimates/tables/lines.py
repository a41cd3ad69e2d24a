"""A line of a table, as the binding hands it to the kernels."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from polars_npq._rows.rows import Context
from polars_npq._topics.estimates.statistics.nodes import Node
from polars_npq._topics.estimates.statistics.variates import HasValue, domain_of

GAPS = ("total", "explained", "unexplained")


@dataclass(frozen=True)
class Line:
    """A statistic, or one point of a curve."""

    label: str
    # One, or one for each imputation where those lie side by side.
    nodes: Sequence[Node]
    at: float = np.nan
    level: str | None = None
    # A warning that applies to it in every group.
    caveat: str | None = None
    # For imputations side by side that are the file's own columns: the name of each.
    imputed_columns: Sequence[str] = ()
    # In a decomposition: one of `GAPS`, which the table shows as its `part`.
    gap: str | None = None
    # For a Statistic of several columns: the name of the one that this line is for.
    variable: str | None = None

    @property
    def statistic(self) -> str:
        """Return the name by which warnings call its whole curve."""
        if self.variable is None:
            return repr(self.label)
        return f'{self.label!r} of column "{self.variable}"'

    def __str__(self) -> str:
        """Return the name by which warnings call it."""
        if self.level is not None:
            return f"{self.statistic} at {self.level!r}"
        if not np.isnan(self.at):
            return f"{self.statistic} at {self.at!r}"
        return self.statistic

    @property
    def domain(self) -> HasValue | None:
        """Return the rows that have any of its variables; None for all rows."""
        leaves = (leaf for node in self.nodes for leaf in node.leaves())
        return domain_of(y for leaf in leaves for y in leaf.variables)

    @property
    def pools_groups(self) -> bool:
        """Say if some of it is worked out `over` several groups."""
        return any(leaf.y.over is not None for leaf in self.nodes[0].leaves())

    @property
    def grows_with_weights(self) -> bool:
        """Say if it depends on the weights' scale, as a total does."""
        return self.nodes[0].degree != 0


def decomposed(
    lines_of: Callable[[Context], list[Line]], context: Context
) -> list[Line]:
    """Return a line for each of the three gaps of each line."""
    return [replace(line, gap=gap) for line in lines_of(context) for gap in GAPS]
