"""The kernels: a family's transform, run over batches in order or after a shuffle."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from operator import methodcaller

import numpy as np

from polars_npq._arrays.running import Segments
from polars_npq._arrays.segments import sum_by
from polars_npq._arrays.sortedness import OrderWatch
from polars_npq._arrays.sorting import order_by_group
from polars_npq._base.types import Array
from polars_npq._ecdf.codes import compact
from polars_npq._rows.jitter import HASH, group_hashes, salted, with_hash
from polars_npq._rows.ordering import sorted_rows
from polars_npq._rows.results import PerRow, Table, Value
from polars_npq._rows.rows import Batch, Rows
from polars_npq._topics.cpit import families, recording, uniformity
from polars_npq._topics.cpit.families import Conditional, Model
from polars_npq._topics.cpit.order import shuffled
from polars_npq._topics.cpit.tails import normal_score
from polars_npq._topics.cpit.uniformity import FROM_SUMS, Statistic, pooled

# Reads one array for each variable off the rows' distributions.
Reading = Callable[[Conditional], list[Array]]

# One entry of a table, with the arrays that make it.
_GRID_BYTES = 96
# One limit of a cell, with the arrays that make it and those that wait to be read.
LIMIT_BYTES = 64
_TOO_SMALL = "a group has too few rows, or too little spread, to give any value"
_SORTED = (
    "the rows are sorted by the variable, far beyond chance, so the values will not be "
    "uniform; pass shuffle=True"
)
_UNSCORED = (
    "the first values have no spread, so they and the first that differs were left "
    "unscored, however far it jumps; pass the step in which values are recorded as "
    "resolution=, and they get scores"
)


class Transform:
    """Carries every group's state from one batch of `rows` to the next.

    `owner` is the test that each group is pooled into, among `n_owners`.
    """

    def __init__(
        self,
        rows: Rows,
        model: Model,
        read: Reading,
        seed: int,
        *,
        shuffle: bool,
        owner: Array,
        n_owners: int,
    ) -> None:
        n_groups = rows.n_groups
        self._model, self._read = model, read
        self._owner, self._n_owners = owner, n_owners
        self._family = families.start(model, rows)
        self._order = None if shuffle else OrderWatch(n_groups, model.n_covariates)
        self._rounding = recording.RoundingWatch(model, owner, n_owners)
        self._n = np.zeros(n_groups, dtype=np.int64)
        self._yielded = np.zeros(n_groups, dtype=bool)
        self._unscored = np.zeros(n_groups, dtype=bool)
        self.rows = rows
        if shuffle:
            by_hash = sorted_rows(with_hash(rows, model.columns), HASH)
            self._salt = self._salt_of(by_hash, seed)
            self.rows = shuffled(by_hash, self._salt)
        elif model.resolution is not None:
            self._salt = self._salt_of(with_hash(rows, model.columns), seed)

    def _salt_of(self, hashed: Rows, seed: int) -> Array:
        hashes = group_hashes(hashed)
        if self._model.resolution is not None:
            hashes = recording.told_apart(hashes, self._owner, self._n_owners)
        return salted(hashes, seed)

    def step(self, batch: Batch) -> list[Array]:
        order, batch, segments, earlier = _by_group(batch, self._n)
        if self._order is not None:
            self._order.step([batch["y.0"], *batch.many("x")], segments)
        self._rounding.step(batch, segments)
        if self._model.resolution is not None:
            batch = recording.spread_over_step(batch, self._model, self._salt, earlier)
        conditional = self._family.step(batch, segments, earlier)
        results = self._read(conditional)
        # A test loses little with such a row, but a control chart may lose its signal.
        if self._read is normal_scores:
            jumps = segments.total(conditional.unscored_jumps())
            self._unscored[segments.group] |= jumps > 0
        if not self._yielded[segments.group].all():
            first = results[0] if results[0].ndim == 1 else results[0][:, 0]
            self._yielded[segments.group] |= segments.total(~np.isnan(first)) > 0
        return results if order is None else [_restored(r, order) for r in results]

    @property
    def n(self) -> Array:
        return self._total(self._n)

    def warn(self, rows: Rows, statistic: Statistic | None = None) -> None:
        """Warn about the owners, which are the groups of `rows`."""
        is_sorted = np.zeros(len(self._n), dtype=bool)
        if self._order is not None:
            is_sorted = self._order.sorted_groups()
        unscored = self._total(self._unscored) > 0
        rows.warn(unscored, _UNSCORED)
        # Groups too small to add anything are expected when pooling; `n_uniform` shows them.
        barren = (self.n > 0) & (self._total(self._yielded) == 0)
        rows.warn(barren & ~unscored, _TOO_SMALL)
        for reason, groups in (self._family.caveats() | {_SORTED: is_sorted}).items():
            rows.warn(self._total(groups) > 0, reason)
        fits = self._family.fits(self._n)
        rounding = self._rounding.caveats(fits, statistic, is_sorted)
        rounding.only_where(~unscored).issue(rows)

    def _total(self, by_group: Array) -> Array:
        return sum_by(by_group, self._owner, self._n_owners)


def normal_scores(rows: Conditional) -> list[Array]:
    """Read off Φ⁻¹(u): the Q statistics of Quesenberry (1991)."""
    return [normal_score(logit) for logit in rows.logits()]


def _by_group(batch: Batch, n: Array) -> tuple[Array | None, Batch, Segments, Array]:
    """Bring each group's rows together, and count each row's predecessors on from `n`.

    Returns the order, the rows in it, their segments and those counts. It updates `n`.
    """
    order = order_by_group(batch.group, len(n))
    if order is not None:
        batch = batch.take(order)
    segments = Segments(batch.group)
    earlier = segments.position() + segments.to_rows(n[segments.group])
    n[segments.group] += segments.sizes
    return order, batch, segments, earlier.astype(np.float64)


def _restored(values: Array, order: Array) -> Array:
    restored = np.empty_like(values)
    restored[order] = values
    return restored


def column(
    rows: Rows,
    model: Model,
    read: Reading,
    pack: Callable[[list[Array]], Value],
    seed: int,
    *,
    shuffle: bool,
) -> PerRow | Value:
    """Return a reading for each row."""
    n_groups, source = rows.n_groups, rows
    if shuffle:
        whole = rows.load()
        numbered = Batch({**whole.columns, "row": np.arange(len(whole))}, whole.group)
        # They fit, and only a sort in memory keeps identical rows in their order.
        roomy = replace(rows.context, budget=np.iinfo(np.int64).max)
        source = replace(rows.of_batch(numbered, n_groups), context=roomy)
    transform = Transform(
        source,
        model,
        read,
        seed,
        shuffle=shuffle,
        owner=np.arange(n_groups),
        n_owners=n_groups,
    )
    if not shuffle:
        return PerRow(
            lambda batch: pack(transform.step(batch)),
            ordered=True,
            finish=lambda: transform.warn(rows),
        )
    steps = ([batch["row"], *transform.step(batch)] for batch in transform.rows.scan())
    order, *values = map(np.concatenate, zip(*steps, strict=True))
    transform.warn(rows)
    return pack([_restored(each, order) for each in values])


def family_test(
    rows: Rows,
    model: Model,
    statistic: Statistic,
    chances: Array,
    seed: int,
    *,
    shuffle: bool,
) -> Table:
    """Transform each group, or each of its `within` keys, and test the pooled values."""
    inner, owner = _within(rows)
    read = methodcaller("logits" if statistic == "anderson_darling" else "uniforms")
    transform = Transform(
        inner, model, read, seed, shuffle=shuffle, owner=owner, n_owners=rows.n_groups
    )

    def values_of(batch: Batch) -> Batch:
        return pooled(transform.step(batch), owner.take(batch.group))

    if statistic in FROM_SUMS:
        test = uniformity.from_sums(rows, statistic, chances)
        summary = test.fold.start()
        for values in filter(len, map(values_of, transform.rows.scan())):
            test.fold.add(summary, values)
        outcome = test.finish(summary)
    else:
        kept = replace(transform.rows.in_order(values_of), n_groups=rows.n_groups)
        outcome = uniformity.by_sorting(kept, statistic)
    transform.warn(rows, statistic)
    return Table(outcome._asdict() | {"n": transform.n, "n_uniform": outcome.n})


def _within(rows: Rows) -> tuple[Rows, Array]:
    """Return the rows grouped by their `within` keys too, and each new group's old one."""
    if "within" not in rows.context.labels:
        return rows, np.arange(rows.n_groups)
    n_keys = max(len(rows.context.labels["within"]), 1)
    codes, code_of = compact(
        rows, lambda b: b.group * n_keys + b["within"], rows.n_groups * n_keys
    )
    owner = codes // n_keys if len(codes) else np.zeros(1, dtype=np.intp)
    regrouped = rows.map(
        lambda b: Batch(b.without(["within"]).columns, code_of(b)), len(owner)
    )
    return regrouped, owner


def distribution(rows: Rows, model: Model, at: Array) -> Table:
    """Return the unbiased estimate of each group's distribution function."""
    family, n = families.start(model, rows), np.zeros(rows.n_groups, dtype=np.int64)
    rows.reserve(_GRID_BYTES * rows.n_groups * len(at))
    for batch in rows.scan():
        family.step(*_by_group(batch, n)[1:])
    (fit,) = family.fits(n)
    cdf = fit.unbiased_cdf(at)
    family.caveats().issue(rows)
    rows.warn((n > 0) & np.isnan(cdf[:, 0]), _TOO_SMALL)
    some = np.flatnonzero(n)
    fields = {"value": np.tile(at, len(some)), "cdf": cdf[some].ravel()}
    return Table(fields, some.repeat(len(at)))
