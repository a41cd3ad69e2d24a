"""Newton's method in all groups at once, halving any step that loses ground."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polars_npq._base.types import Array
from polars_npq._ecdf.ladders import only_groups
from polars_npq._rows.rows import Rows


class Trial(NamedTuple):
    """A point to try in each of some groups, and the rows of just those groups."""

    rows: Rows
    groups: Array
    point: Array


@dataclass
class NewtonSearch:
    """The search for each group's maximum. Arrays have the groups on their first axis.

    The caller works out the function at each trial. Where the trial is kept, it sets the
    next `step`, or clears `searching`.
    """

    # The best point so far, the function's value there, and the step to try from it.
    best: Array
    value: Array
    step: Array
    searching: Array
    # How far rounding may lower the function's value.
    noise: Array

    def trials(self, rows: Rows, most: int) -> Iterator[Trial]:
        groups = np.arange(rows.n_groups)
        for _ in range(most):
            searching = self.searching[groups]
            if not searching.any():
                return
            # Once most groups are done, it pays to leave their rows out.
            if searching.mean() < 0.5:
                rows = only_groups(rows, np.flatnonzero(searching)).precomputed()
                groups = groups[searching]
            yield Trial(rows, groups, self.best[groups] + self.step[groups])

    def keep_if_better(self, trial: Trial, value: Array) -> Array:
        """Move to the trial, or else halve the step. Return the mask of those that moved."""
        groups = trial.groups
        searching = self.searching[groups]
        better = value >= self.value[groups] - self.noise[groups]
        self.step[groups[searching & ~better]] /= 2
        moved = searching & better
        self.best[groups[moved]] = trial.point[moved]
        self.value[groups[moved]] = value[moved]
        return moved
