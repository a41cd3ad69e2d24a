"""The kernel of `to_expr`: estimates with no errors or limits."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from polars_npq._base.rounds import run, together
from polars_npq._rows.caveats import Caveats
from polars_npq._rows.results import Table
from polars_npq._rows.rows import Context, Rows
from polars_npq._topics.estimates.fitting import fit_leaves
from polars_npq._topics.estimates.statistics.data import Data
from polars_npq._topics.estimates.statistics.variates import Variate
from polars_npq._topics.estimates.tables.groups import Groups
from polars_npq._topics.estimates.tables.lines import Line
from polars_npq._topics.estimates.tables.request import prepared
from polars_npq._topics.estimates.tables.unequal_rows import UnequalRows


def estimates_alone(
    rows: Rows,
    lines_of: Callable[[Context], list[Line]],
    names: Sequence[str],
    variates: Sequence[Variate],
    enum_columns: Sequence[str],
) -> Table:
    """Return a record for each group, with each line's estimate under one of `names`."""
    group = np.arange(rows.n_groups)
    groups = Groups(prepared(rows, variates, enum_columns), {}, sides=[group])
    data = Data(groups.rows, cache(groups.pools))
    lines = lines_of(rows.context)
    nodes = [node for line in lines for node in line.nodes]
    unequal_rows = UnequalRows(data, nodes, narrowing="filter()")
    fit_leaves(data, nodes, divisors=[])
    estimates = run(together(node.estimate(data) for node in nodes))
    estimate_of = dict(zip(nodes, estimates, strict=True))
    for line in lines:
        caveats = Caveats.union(unequal_rows.by_group(node) for node in line.nodes)
        for text, mask in caveats.items():
            rows.warn(mask, f"for {line}, {text}")

    # By Rubin's rules, the estimate is the mean of those in the imputations.
    fields = {
        name: np.mean([estimate_of[node][:, 0] for node in line.nodes], axis=0)
        for name, line in zip(names, lines, strict=True)
    }
    return Table(fields, group)
