"""Applies the rule after every row of every group, many rows at a time."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from polars_npq._arrays.neighbours import CHECKED_ROWS, alike_groups
from polars_npq._arrays.prefix_ranks import prefix_order_statistics
from polars_npq._arrays.running import Segments
from polars_npq._arrays.segments import chunks_of, groups_of, offsets_of, search, sum_by
from polars_npq._arrays.sortedness import OrderWatch
from polars_npq._arrays.sorting import order_by_group, sort_rows
from polars_npq._base.threads import parallel_map
from polars_npq._base.types import Array
from polars_npq._rows.caveats import Caveats
from polars_npq._rows.results import Table
from polars_npq._rows.rows import Batch, Rows, concatenate
from polars_npq._topics.sequential.rule import Rule

# A step takes as many new rows as a group has had, so little is done past its stop.
_FIRST_STEP = 128
# A kept value, with the copies made while merging, and a row of the path.
_KEPT_BYTES = 48
_PATH_BYTES = 200
# Groups are judged in chunks of about this many rows, which stay in cache.
_CHUNK_ROWS = 1 << 16
# Many groups take this many batches at a time, to give every thread some chunks.
_BATCHES_AT_ONCE = 8
# A sorted file stops the rule within a few rows, so this many are watched regardless.
_WATCHED_ROWS = 256

_RANDOM_ORDER = "the rule needs them in random order, so shuffle them first"
_ALIKE = (
    "neighbouring rows resemble each other, as in a time series, so the estimate is less "
    "precise than the rule takes it to be; shuffle a finished file first, or take live "
    "values further apart"
)


class Looks(NamedTuple):
    """The state of groups, each after some number of rows."""

    group: Array
    n: Array
    estimate: Array
    se: Array
    n_needed: Array
    lower: Array
    upper: Array
    # Whether a spacing about a quantile is zero, and whether one reaches an infinite value.
    tied: Array
    infinite: Array

    def take(self, index: Array) -> Looks:
        return Looks(*(field[index] for field in self))


def _joined(parts: list[Looks]) -> Looks:
    return Looks(*map(np.concatenate, zip(*parts, strict=True)))


class Monitor:
    """Keeps the values of the groups that have not stopped, sorted."""

    def __init__(self, rule: Rule, n_groups: int, *, keep_path: bool = False) -> None:
        self._rule = rule
        self.stopped = np.zeros(n_groups, dtype=bool)
        self.latest = Looks(
            group=np.arange(n_groups),
            n=np.zeros(n_groups, dtype=np.int64),
            estimate=np.full(n_groups, np.nan),
            se=np.full(n_groups, np.nan),
            n_needed=np.full(n_groups, np.nan),
            lower=np.full(n_groups, np.nan),
            upper=np.full(n_groups, np.nan),
            tied=np.zeros(n_groups, dtype=bool),
            infinite=np.zeros(n_groups, dtype=bool),
        )
        self._path = [self.latest.take(np.arange(0))] if keep_path else None
        self._watch = OrderWatch(n_groups)
        # The first rows as they came, for the check of neighbours.
        self._first_values = np.zeros(0)
        self._first_groups = np.zeros(0, dtype=np.intp)
        self._sorted = np.zeros(0)
        self._offsets = np.zeros(n_groups + 1, dtype=np.intp)

    @property
    def n_kept(self) -> int:
        return len(self._sorted)

    @property
    def nbytes(self) -> int:
        path_rows = sum(len(looks.n) for looks in self._path or [])
        return _KEPT_BYTES * self.n_kept + _PATH_BYTES * path_rows

    def has_enough(self) -> Array:
        """Say which groups have stopped, and have shown enough rows to judge their order."""
        return self.stopped & (self._watch.n >= _WATCHED_ROWS)

    def feed(self, values: Array, group: Array) -> None:
        order = order_by_group(group, len(self.stopped))
        if order is not None:
            values, group = values[order], group[order]
        segments = Segments(group)
        earlier = self._watch.n[segments.group]
        self._watch.step([values], segments)
        start, stop, group = segments.starts, segments.ends + 1, segments.group
        while (going := (start < stop) & ~self.stopped[group]).any():
            start, stop, group = start[going], stop[going], group[going]
            size = np.minimum(
                stop - start, np.maximum(self.latest.n[group], _FIRST_STEP)
            )
            self._step(values[_spans(start, size)], group, size)
            start = start + size
        self._remember(values, segments, earlier)

    def _remember(self, values: Array, segments: Segments, earlier: Array) -> None:
        """Add to the first rows. `earlier` counts each group's rows before these."""
        room = CHECKED_ROWS - len(self._first_values)
        if not room:
            return
        wanted = np.maximum(self.latest.n[segments.group], _WATCHED_ROWS) - earlier
        through = wanted.clip(0, segments.sizes).cumsum().clip(max=room)
        size = np.diff(through, prepend=0)
        new = values[_spans(segments.starts, size)]
        self._first_values = np.append(self._first_values, new)
        self._first_groups = np.append(self._first_groups, segments.group.repeat(size))

    def _alike_groups(self) -> Array:
        """Say where successive rows fall on the same side of the quantiles, beyond chance."""
        values, group = self._first_values, self._first_groups
        rule, n_groups = self._rule, len(self.stopped)
        _, ordered, offsets = sort_rows(values, group, n_groups)
        n, side = np.diff(offsets), np.zeros(len(values))
        for p, coefficient in zip(rule.p, rule.coefficients, strict=True):
            place = offsets[:-1] + np.ceil(n * p).astype(np.intp) - 1
            quantile = ordered[place[group]]
            side += coefficient * (1.0 * (values > quantile) - (values < quantile))
        mean = sum_by(side, group, n_groups) / np.maximum(n, 1)
        return alike_groups(side - mean[group], group, n_groups, [values])

    def _step(self, values: Array, groups: Array, size: Array) -> None:
        offsets = offsets_of(size)

        def look(chunk: tuple[int, int]) -> Looks:
            first, last = chunk
            rows = slice(offsets[first], offsets[last])
            return self._look(values[rows], groups[first:last], size[first:last])

        looks = _joined(parallel_map(look, chunks_of(offsets, _CHUNK_ROWS)))
        segments = Segments(looks.group)
        counts = looks.n >= self._rule.min_n
        stopping, rows = segments.first_where(counts & (looks.n >= looks.n_needed))
        last = segments.ends.copy()
        last[stopping] = rows
        self.stopped[groups[stopping]] = True
        for kept, new in zip(self.latest, looks.take(last), strict=True):
            kept[groups] = new
        if self._path is not None:
            reached = np.arange(len(values)) <= segments.to_rows(last)
            self._path.append(looks.take(counts & reached))
        going = ~self.stopped[looks.group]
        self._keep(values[going], looks.group[going])

    def _look(self, values: Array, groups: Array, size: Array) -> Looks:
        """Return the state after each new row; `size[i]` of them are of `groups[i]`."""
        rule = self._rule
        n = _spans(self.latest.n[groups] + 1, size)
        quantiles, sparsity = np.empty((2, len(rule.p), len(n)))
        limits = np.empty((2, len(rule.p), len(n)))
        infinite = np.zeros(len(n), dtype=bool)
        for i, p in enumerate(rule.p):
            ranks, factor = rule.ranks(n, p)
            ranks[3:], wanted = [rank.clip(1, n) for rank in ranks[3:]], ranks[3:]
            low, quantiles[i], high, *ends = self._at_ranks(values, groups, size, ranks)
            sparsity[i] = (high - low) * factor
            infinite |= np.isinf(low) | np.isinf(high)
            for side, end in enumerate(ends):
                limits[side, i] = np.where(ranks[3 + side] == wanted[side], end, np.nan)
        lower = upper = np.broadcast_to(np.nan, len(n))
        if rule.confidence is not None:
            lower, upper = rule.limits(*limits)
        sigma, tied = rule.sigma(sparsity), (sparsity == 0).any(axis=0)
        sigma[infinite] = np.nan
        if rule.error_cost is None:
            # The stop does not rest on it, so a standard error that ties spoil is left out.
            sigma[tied] = np.nan
        estimate, se = rule.coefficients @ quantiles, sigma / np.sqrt(n)
        n_needed = rule.n_needed(n, sigma, upper - lower)
        group = groups.repeat(size)
        return Looks(group, n, estimate, se, n_needed, lower, upper, tied, infinite)

    def _at_ranks(
        self, values: Array, groups: Array, size: Array, ranks: list[Array]
    ) -> list[Array]:
        """Return, after each new row, its group's values at that row's ranks."""
        offsets = offsets_of(size)
        owner = groups_of(offsets)
        least = np.min([np.minimum.reduceat(r, offsets[:-1]) for r in ranks], axis=0)
        most = np.max([np.maximum.reduceat(r, offsets[:-1]) for r in ranks], axis=0)
        # Only the kept values near these ranks can come to hold one of them.
        skipped = np.maximum(least - size - 1, 0).astype(np.intp)
        window = np.minimum(most, self.latest.n[groups]).astype(np.intp) - skipped
        both = offsets_of(window + size)
        sequence = np.empty(both[-1])
        near = self._sorted[_spans(self._offsets[groups] + skipped, window)]
        sequence[_spans(both[:-1], window)] = near
        sequence[_spans(both[:-1] + window, size)] = values
        below = skipped.take(owner)
        return prefix_order_statistics(
            sequence, both, owner, _spans(window + 1, size), [r - below for r in ranks]
        )

    def _keep(self, values: Array, group: Array) -> None:
        counts = np.diff(self._offsets)
        if counts[self.stopped].any():
            self._sorted = self._sorted[(~self.stopped).repeat(counts)]
            counts[self.stopped] = 0
        old = offsets_of(counts)
        _, values, new = sort_rows(values, group, len(counts))
        places = search(self._sorted, old[group], old[group + 1], values)
        self._sorted, self._offsets = np.insert(self._sorted, places, values), old + new

    def caveats(self) -> Caveats:
        """Return the reasons to warn, each with its mask of groups."""
        latest, rule, watch = self.latest, self._rule, self._watch
        some = (latest.n > 0) & ~latest.infinite
        no_limit = np.isnan(latest.lower) | np.isnan(latest.upper)
        constant = watch.constant_groups() & (watch.n >= _WATCHED_ROWS)
        is_sorted = watch.sorted_groups()
        return Caveats(
            {
                f"the rows are sorted, far beyond chance; {_RANDOM_ORDER}": is_sorted,
                f"the first rows are all equal, as in a sorted file; {_RANDOM_ORDER}": constant,
                _ALIKE: self._alike_groups() & ~is_sorted & ~constant,
                "ties make a spacing of order statistics zero, so se and n_needed are too "
                "small and the rule stops too soon; half_width= in place of error_cost holds "
                "on tied values": latest.tied & (rule.error_cost is not None),
                "infinite values lie at or near the quantile, so se is null and the rule "
                "may never stop; take more rows, or ask for a less extreme p": latest.infinite,
                "there are too few rows for a standard error": some
                & np.isnan(latest.se)
                & ~latest.tied,
                "there are too few rows for both limits; take more rows, or raise min_n": some
                & no_limit
                & (rule.confidence is not None),
            }
        )

    def table(self) -> Table:
        """Return each group's latest state, or its path if that is kept."""
        if self._path is None:
            return Table(_fields(self.latest) | {"stopped": self.stopped})
        path = _joined(self._path)
        order = order_by_group(path.group, len(self.stopped))
        path = path if order is None else path.take(order)
        return Table(_fields(path), path.group)


def _fields(looks: Looks) -> dict[str, Array]:
    # Every row counts once.
    n = looks.n
    return looks._asdict() | {"df": np.maximum(n - 1, 0), "weight": n, "n_effective": n}


def _spans(start: Array, size: Array) -> Array:
    """Return the positions of `size[i]` rows from each `start[i]`."""
    offsets = offsets_of(size)
    return np.arange(offsets[-1]) + (start - offsets[:-1]).repeat(size)


def run(rows: Rows, rule: Rule, *, keep_path: bool) -> Table:
    """Read the column `y` in order, until every group has stopped."""
    monitor = Monitor(rule, rows.n_groups, keep_path=keep_path)
    waiting: list[Batch] = []
    least = min(
        _BATCHES_AT_ONCE * rows.context.batch_rows,
        rows.context.budget // _PATH_BYTES // 2,
    )

    def flush() -> None:
        batch = concatenate(waiting)
        waiting.clear()
        monitor.feed(batch["y"], batch.group)
        rows.reserve(monitor.nbytes, "the rows before the stop")

    for batch in rows.scan():
        waiting.append(batch.take(~monitor.has_enough().take(batch.group)))
        # A step merges all that is kept, so many groups wait for as many new rows.
        if rows.n_groups == 1 or sum(map(len, waiting)) >= max(monitor.n_kept, least):
            flush()
            if monitor.has_enough().all():
                break
    if waiting:
        flush()
    monitor.caveats().issue(rows)
    n = monitor.latest.n
    aim = "to stop" if rule.stops else "for a path"
    rows.warn(
        (n > 0) & (n < rule.min_n),
        f"there are too few rows {aim}, as min_n is {rule.min_n}",
    )
    return monitor.table()
