"""The quantiles that one round of questions asks for, found in passes that they share."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from polars_npq._arrays.segments import offsets_of
from polars_npq._base.rounds import places_of
from polars_npq._base.types import Array
from polars_npq._ecdf.definitions import QuantileMethod, heap_share, quantile_targets
from polars_npq._ecdf.distribution import Distribution
from polars_npq._ecdf.ladders import Located
from polars_npq._inference.variance.pools import Pools
from polars_npq._rows.rows import COUNTS, WEIGHT, Batch, Rows, concatenate
from polars_npq._topics.estimates.statistics.variates import Variate


class Shares(NamedTuple):
    """A request for quantiles at (cases, m) shares, in each case's group."""

    y: Variate
    pools: Pools
    group: Array
    shares: Array
    method: QuantileMethod


class Quantiles(NamedTuple):
    """(cases, m) arrays, NaN where there is no quantile."""

    # By the definition that was asked for.
    quantile: Array
    # The rest is for "inverted_cdf": the least value at which F reaches the share,
    value: Array
    # the share of the weight that is tied at it,
    heap: Array
    # and how far into that heap the share lies, from 0 to 1.
    into_heap: Array


class Selection:
    """Keeps each variable's distribution from one round to the next."""

    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        self._stack_of: dict[Variate, _Stack] = {}

    def answer(self, requests: Sequence[Shares]) -> list[Quantiles]:
        new = {r.y: r.pools for r in requests if r.y not in self._stack_of}
        if self._rows.at_hand:
            # Rows that lie ready in memory gain nothing from sharing a pass.
            for y, pools in new.items():
                self._stack_of[y] = _Stack(self._rows, {y: pools})
        elif new:
            self._stack_of |= dict.fromkeys(new, _Stack(self._rows, new))

        answers: dict[int, Quantiles] = {}
        for stack, places in places_of(self._stack_of[r.y] for r in requests).items():
            quantiles = stack.quantiles([requests[place] for place in places])
            answers.update(zip(places, quantiles, strict=True))
        return [answers[place] for place in range(len(requests))]


class _JoinedRequests(NamedTuple):
    """The requests for one variable by one method, with a row for each share not NaN."""

    requests: Sequence[Shares]
    # Each row's group in the stack, its share as a column, and that group's distribution.
    group: Array
    p: Array
    distribution: Distribution
    # (rows, k) cumulative weights to locate, and what makes quantiles of the result.
    targets: Array
    finish: Callable[[Located], Array]

    def answers(self, located: Located) -> list[Quantiles]:
        """Return each request's quantiles, from what was located for the targets."""
        columns = Quantiles(
            quantile=self.finish(located),
            value=located.value,
            heap=(located.through - located.below) / self.distribution.total[:, None],
            into_heap=heap_share(self.distribution, located, self.p),
        )
        by_row = np.array([np.ma.filled(column[:, 0], np.nan) for column in columns])
        answers = []
        start = 0
        for request in self.requests:
            asked = ~np.isnan(request.shares)
            stop = start + asked.sum()
            fields = np.full((len(columns), *asked.shape), np.nan)
            fields[:, asked] = by_row[:, start:stop]
            answers.append(Quantiles(*fields))
            start = stop
        return answers


class _Stack:
    """Several variables' distributions, which share passes by being groups of one.

    The groups of the first variable come first, then those of the second, and so on.
    """

    def __init__(self, rows: Rows, pools_of: Mapping[Variate, Pools]) -> None:
        *starts, n_groups = offsets_of(
            np.array([pools.size for pools in pools_of.values()])
        ).tolist()
        self._first_group = dict(zip(pools_of, starts, strict=True))
        (y, pools), *others = pools_of.items()
        if y.complete and y.tilt is None and pools.apart and not others:
            self._distribution = Distribution(rows, y.column, rows.weight)
        else:
            stacked = _stacked(rows, pools_of, self._first_group, n_groups)
            self._distribution = Distribution(stacked, "value", stacked.weight)

    def quantiles(self, requests: Sequence[Shares]) -> list[Quantiles]:
        """Answer all the requests with one `locate`, which has a row for each target."""
        # Requests of a kind are joined, since a table may have hundreds.
        kinds = list(places_of((r.y, r.method) for r in requests).values())
        lookups = [self._lookup([requests[j] for j in places]) for places in kinds]
        group = np.concatenate([x.group.repeat(x.targets.shape[1]) for x in lookups])
        targets = np.concatenate([x.targets.reshape(-1, 1) for x in lookups])
        located = self._distribution.of_groups(group).locate(targets)

        answers: dict[int, Quantiles] = {}
        start = 0
        for places, lookup in zip(kinds, lookups, strict=True):
            stop = start + lookup.targets.size
            fields = (a[start:stop].reshape(lookup.targets.shape) for a in located)
            answers.update(zip(places, lookup.answers(Located(*fields)), strict=True))
            start = stop
        return [answers[place] for place in range(len(requests))]

    def _lookup(self, alike: Sequence[Shares]) -> _JoinedRequests:
        groups = []
        shares = []
        for request in alike:
            case, column = np.nonzero(~np.isnan(request.shares))
            groups.append(request.group[case])
            shares.append(request.shares[case, column])
        y = alike[0].y
        group = np.concatenate(groups) + self._first_group[y]
        p = np.concatenate(shares)[:, None]
        distribution = self._distribution.of_groups(group)
        targets, finish = quantile_targets(
            distribution, p, alike[0].method, y.resolution
        )
        return _JoinedRequests(alike, group, p, distribution, targets, finish)


def _stacked(
    rows: Rows,
    pools_of: Mapping[Variate, Pools],
    first_group: Mapping[Variate, int],
    n_groups: int,
) -> Rows:
    """Return a row for each value of each variable, with it in the column "value"."""

    def rows_of(y: Variate, batch: Batch) -> Batch:
        columns = {**y.weighed(batch).only(WEIGHT, COUNTS).columns, "value": y(batch)}
        result = pools_of[y].regrouped(Batch(columns, batch.group))
        if not y.complete:
            result = result.take(y.has_value(batch))
        if first_group[y]:
            result = Batch(result.columns, result.group + first_group[y])
        return result

    def stack(batch: Batch) -> Batch:
        return concatenate([rows_of(y, batch) for y in pools_of])

    # The passes then read only these columns.
    needed = {y.column: y.column for y in pools_of}
    needed |= {y.tilt.column: y.tilt.column for y in pools_of if y.tilt}
    if COUNTS in rows.context.names:
        needed[COUNTS] = COUNTS
    return rows.renamed(**needed, **{WEIGHT: rows.weight}).map(stack, n_groups)
