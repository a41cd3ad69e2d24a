"""The watch for sorted rows, for methods that need them in random order."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from polars_npq._arrays.running import Segments
from polars_npq._base.types import Array

# "Far beyond chance": random order looks this sorted less than once in a million times.
_LOG_CHANCE = np.log(1e-6)
_FAR_Z = 7.0


class OrderWatch:
    """Counts each group's rises and falls, in one variable and in the covariates."""

    def __init__(self, n_groups: int, n_covariates: int = 0) -> None:
        self._last = np.full((1 + n_covariates, n_groups), np.nan)
        self._rises, self._falls = np.zeros((2, 1 + n_covariates, n_groups))
        self.n = np.zeros(n_groups, dtype=np.int64)
        # In the variable: the ties that the latest run has had, and Σ log(run length)!.
        self._ties, self._log_orders = np.zeros((2, n_groups))

    def step(self, columns: Sequence[Array], segments: Segments) -> None:
        """Take the next rows of the variable and then of each covariate."""
        group = segments.group
        self.n[group] += segments.sizes
        for i, values in enumerate(columns):
            before = segments.previous(values, self._last[i])
            self._rises[i, group] += segments.total(values > before)
            self._falls[i, group] += segments.total(values < before)
            if not i and (self._rises[0, group] * self._falls[0, group] == 0).any():
                self._count_runs(values == before, segments)

    def _count_runs(self, tied: Array, segments: Segments) -> None:
        group = segments.group
        if not tied.any():
            self._ties[group] = 0
            return
        so_far = segments.accumulate(tied.astype(np.float64))
        so_far += segments.to_rows(self._ties[group])
        ties = so_far - segments.accumulate(so_far * ~tied, np.maximum)
        self._ties[group] = ties[segments.ends]
        self._log_orders[group] += segments.total(np.log1p(ties))

    def constant_groups(self) -> Array:
        return self._rises[0] + self._falls[0] == 0

    def sorted_groups(self) -> Array:
        from scipy import special

        moves = self._rises + self._falls
        monotone = (moves > 0) & ((self._rises == 0) | (self._falls == 0))
        # Sorting by a covariate is harmless, and the variable may well follow it.
        free = ~monotone[1:].any(axis=0)
        judged = free & (moves[0] > 1)
        suspect = judged & monotone[0]
        # Chernoff's bound on so many monotone groups among those judged.
        seen = suspect.sum()
        expected = np.exp(np.log(2) - special.gammaln(moves[0, judged] + 2)).sum()
        if (
            seen > expected
            and seen * (1 + np.log(expected / seen)) - expected < _LOG_CHANCE
        ):
            return suspect
        # The share of a group's n! orders that rise, or fall, throughout.
        log_chance = np.log(2) + self._log_orders - special.gammaln(self.n + 1)
        alone = log_chance + np.log(max(judged.sum(), 1)) < _LOG_CHANCE
        z = abs(self._rises[0] - self._falls[0]) / np.sqrt((moves[0] + 2) / 3)
        return (free & monotone[0] & alone) | ((z > _FAR_Z) & (len(moves) == 1))
