"""F̂ = Σᵢ cᵢGᵢ as steps, and the values at which it crosses a level, without a full sort.

A step is one value or a bucket of them. Most buckets cannot affect an answer, as
`crossings` can tell from their ends. Only the others are opened.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np

from polars_npq._arrays.running import Segments
from polars_npq._arrays.segments import add_at, groups_of, search, segment_starts, widen
from polars_npq._arrays.sorting import sort_rows
from polars_npq._base.errors import OverBudgetError
from polars_npq._base.threads import in_slices, parallel_map
from polars_npq._base.types import Array
from polars_npq._ecdf import ladders
from polars_npq._ecdf.grids import Grid, RangeGrid
from polars_npq._ecdf.mass import TOLERANCE, amount, mass_scale, running_mass, to_mass
from polars_npq._mixtures.answers import ARM, Answers
from polars_npq._mixtures.crossings import Crossing, Curve, Path
from polars_npq._rows.results import null_where
from polars_npq._rows.rows import WORKING_COPIES, Batch, Fold, Rows

_ROW_BYTES = 32
# A step's fields for each arm, and the bounds made from them.
_STEP_BYTES = 64
# A bucket costs about this many times as much here as in a plain distribution.
_COARSER = 4
# Sorting more than this share of the rows costs more than the passes that it saves.
_WORTH_OPENING = 1 / 16


class Crossed(NamedTuple):
    """The values, masked where there is none, and the Gᵢ just below them and at them."""

    value: Array
    below: Array
    through: Array


@dataclass(frozen=True)
class SignedSteps:
    """Steps in order of group and value, along the last axis."""

    group: Array
    # (arms, steps)
    mass: Array
    # Whether the step is a single value, and then which.
    single: Array
    value: Array
    # Whether it holds a point of `at`.
    asked: Array
    # Its group among the rows of the round that made it.
    code: Array

    def take(self, index: Array) -> SignedSteps:
        return SignedSteps(*(getattr(self, f.name)[..., index] for f in fields(self)))

    def spliced(self, opened: Array, inner: SignedSteps) -> tuple[SignedSteps, Array]:
        """Put steps in the place of those that were opened; also return a mask of them."""
        others = np.delete(np.arange(len(self.group)), opened)
        places = opened[inner.group]
        order = np.argsort(np.append(others, places), kind="stable")
        pieces = self.take(others), replace(inner, group=self.group[places])
        joined = (np.hstack([getattr(p, f.name) for p in pieces]) for f in fields(self))
        return SignedSteps(*joined).take(order), order >= len(others)

    def path(self, coefficients: Array) -> Path:
        groups = Segments(self.group)
        offsets = np.append(groups.starts, len(self.group))
        through = np.empty(self.mass.shape)

        def accumulate(arm: int) -> None:
            sums = amount(running_mass(self.mass[arm].copy(), offsets))
            np.divide(sums, groups.to_rows(sums[groups.ends]), out=through[arm])

        parallel_map(accumulate, range(len(through)))
        below = np.roll(through, 1, axis=1)
        below[:, groups.starts] = 0
        return Path(self.group, self.single, below, through, coefficients)


@dataclass(frozen=True)
class _SignedTerms:
    """Rows of `value`, `ARM` and perhaps `mass`; beside them the decoy's answers and `at`."""

    rows: Rows
    extra: Batch
    n_arms: int

    def map(self, transform: Callable[[Batch], Batch], n_groups: int) -> _SignedTerms:
        rows = self.rows.map(transform, n_groups)
        return _SignedTerms(rows, transform(self.extra), self.n_arms)

    def sorted_steps(self) -> SignedSteps:
        rows, extra = self.rows.load(), self.extra
        self.rows.reserve(len(rows) * self.n_arms * _STEP_BYTES, "the rows")

        def both(own: Array, others: Array) -> Array:
            return np.append(own, others) if len(extra) else own

        order, values, offsets = sort_rows(
            both(rows["value"], extra["value"]),
            both(rows.group, extra.group),
            self.rows.n_groups,
        )
        group = groups_of(offsets)
        starts = np.flatnonzero(segment_starts(group, values))
        own = rows.columns.get("mass", np.ones(len(rows)))
        weight, arm = both(own, extra["mass"]), both(rows[ARM], extra[ARM])
        mass = np.empty((self.n_arms, len(order)), dtype=np.complex128)

        def gather(span: slice) -> None:
            is_of = arm.take(order[span]) == np.arange(self.n_arms)[:, None]
            np.multiply(to_mass(weight.take(order[span])), is_of, out=mass[:, span])

        in_slices(gather, len(order))
        asked = np.zeros(len(order), dtype=bool)
        if extra["asked"].any():
            asked = both(asked[: len(rows)], extra["asked"])[order]
        if len(starts) < len(order):
            mass, asked = (
                np.add.reduceat(a, starts, -1, a.dtype) for a in (mass, asked)
            )
            group, values = group[starts], values[starts]
        return SignedSteps(group, mass, np.ones(len(group), bool), values, asked, group)

    def bucket_steps(self, grid: Grid) -> tuple[SignedSteps, _SignedTerms]:
        size, n_arms = self.rows.n_groups * grid.width, self.n_arms
        inner = self.map(lambda b: Batch(b.columns, grid.bucket(b, b["value"])), size)

        def add(sums: Array, batch: Batch) -> None:
            mass = batch.get("mass")
            place = batch.group * n_arms + batch[ARM]
            add_at(sums, place, None if mass is None else to_mass(mass))

        kind = np.int64 if self.rows.weight is None else np.complex128
        sums = inner.rows.fold(Fold(lambda: np.zeros(size * n_arms, dtype=kind), add))
        add(sums := sums.astype(np.complex128), inner.extra)
        mass, asked = sums.reshape(size, n_arms).T, np.zeros(size, dtype=bool)
        asked[inner.extra.group[inner.extra["asked"]]] = True
        kept = np.flatnonzero(mass.any(axis=0) | asked)
        single, value = grid.sole_values(kept)
        group = kept // grid.width
        return SignedSteps(
            group, mass[:, kept], single, value, asked[kept], kept
        ), inner

    def within(self, steps: SignedSteps, opened: Array) -> _SignedTerms:
        """Return the rows of some of the buckets that these terms made, as the groups."""
        picker = ladders.group_picker(self.rows.n_groups, steps.code[opened])
        return self.map(picker, len(opened))


def _terms_of(answers: Answers, at: Array | None) -> _SignedTerms:
    rows, name = answers.rows, answers.question.columns[0]
    scale, n_samples = mass_scale(answers.weight.ravel()), answers.n.shape[1]

    def as_terms(batch: Batch) -> Batch:
        columns = {"value": batch[name], ARM: batch[ARM]}
        if batch.weight is not None:
            cell = batch.group * n_samples + batch[ARM]
            columns["mass"] = batch.weight * scale.take(cell)
        return Batch(columns, batch.group)

    decoy = answers.decoy_rows()
    assert decoy.weight is not None
    points = decoy[name][:0] if at is None else at.ravel()
    rows.reserve(len(points) * n_samples * _STEP_BYTES, "the points")
    none = np.zeros(len(points), dtype=np.intp)
    extra = {
        "value": np.append(decoy[name], points),
        ARM: np.append(decoy[ARM], none),
        "mass": np.append(decoy.weight * mass_scale(np.ones(1)), none),
        "asked": np.arange(len(decoy) + len(points)) >= len(decoy),
    }
    owners = np.arange(rows.n_groups).repeat(0 if at is None else at.shape[1])
    return _SignedTerms(
        rows.map(as_terms),
        Batch(extra, np.append(decoy.group, owners)),
        len(answers.mixing.arm_coefficients),
    )


class SignedCdf:
    """F̂ of one variable in every group. Making it takes a pass, and a question mostly one.

    `at` has the (groups, m) points for `at_points`. The more `searches` are to come in
    each group, the larger the groups that are better sorted outright.
    """

    def __init__(
        self, answers: Answers, at: Array | None = None, *, searches: int = 1
    ) -> None:
        self._answers, self._at = answers, at
        self._coefficients = coefficients = answers.mixing.arm_coefficients
        # The coefficients are themselves rounded, the more so the larger they are.
        self._slack = 4 * TOLERANCE * abs(coefficients).sum() ** 2
        self._n_rows = answers.first_pass.n_rows.reshape(answers.n.shape)
        self._steps, self._terms = self._first_steps(_terms_of(answers, at), searches)
        self._path = self._steps.path(coefficients)

    def _first_steps(
        self, terms: _SignedTerms, searches: int
    ) -> tuple[SignedSteps, _SignedTerms]:
        n = self._n_rows.sum(axis=1)
        if ladders.sorts_faster(n, searches):
            with suppress(OverBudgetError):
                return terms.sorted_steps(), terms
        sample = self._answers.first_pass.sample
        by_group = Batch(sample.columns, sample.group // self._n_rows.shape[1])
        grid = ladders.first_grid(terms.rows, n // _COARSER, by_group)
        return terms.bucket_steps(grid)

    def reaching(self, levels: Array) -> Crossing:
        """Return the question of where F̂ itself first reaches some levels."""
        none = np.zeros(levels.shape)
        return Crossing(self._path.estimate, levels, none, none)

    def _rows_in(self, path: Path, opened: Array) -> Array:
        """Guess the rows in some buckets, from their shares of each sample."""
        shares = (path.through - path.below)[: self._n_rows.shape[1], opened]
        return np.nan_to_num(shares * self._n_rows[path.group[opened]].T).sum(axis=0)

    def _settled(
        self, matters: Callable[[SignedSteps, Path], Array]
    ) -> tuple[SignedSteps, Path]:
        """Open buckets until none is left that matters."""
        steps, path, terms = self._steps, self._path, self._terms
        # As bounds tighten, a bucket that was passed over never comes to matter.
        closed = ~steps.single
        while closed.any() and len(
            opened := np.flatnonzero(closed & matters(steps, path))
        ):
            n, terms = self._rows_in(path, opened), terms.within(steps, opened)
            inner, terms = self._open(terms, n)
            steps, fresh = steps.spliced(opened, inner)
            path, closed = steps.path(self._coefficients), fresh & ~steps.single
        return steps, path

    def _open(self, terms: _SignedTerms, n: Array) -> tuple[SignedSteps, _SignedTerms]:
        if (steps := _sorted_if_they_fit(terms, n)) is not None:
            return steps, terms
        rows, dtype = terms.rows, self._steps.value.dtype
        ranges = rows.fold(ladders.value_ranges(rows.n_groups, "value", dtype))
        widen(ranges, terms.extra.group, terms.extra["value"])
        return terms.bucket_steps(RangeGrid.fit(ranges, ladders.grid_width(rows, n)))

    def open_between(self, curve: Curve, t: float, levels: Array) -> None:
        """Open for good the buckets where the curve at ±t may hold a level, if few.

        Crossings at any smaller t then take no pass.
        """
        steps, path = self._steps, self._path
        if steps.single.all():
            return
        floor, ceiling = (
            curve(path.corner(greatest=side > 0), path.group, np.array(side * t))
            for side in (-1, 1)
        )
        opened = np.flatnonzero(
            path.holds_a_level(levels, floor, ceiling) & ~steps.single
        )
        n = self._rows_in(path, opened)
        if 0 < n.sum() <= _WORTH_OPENING * self._n_rows.sum():
            inner = _sorted_if_they_fit(self._terms.within(steps, opened), n)
            if inner is not None:
                self._steps, _ = steps.spliced(opened, inner)
                self._path = self._steps.path(self._coefficients)

    def at_points(self) -> tuple[Array, Array]:
        """Return the (arms, groups, m) Gᵢ at the points, and F̂'s running maximum there."""
        assert self._at is not None

        def highest(path: Path) -> Array:
            return path.rising(np.maximum(path.estimate(path.through), 0))

        def matters(steps: SignedSteps, path: Path) -> Array:
            asked, index = np.flatnonzero(steps.asked), np.arange(len(steps.group))
            following = asked.take(np.cumsum(steps.asked) - steps.asked, mode="clip")
            ahead = (following > index) & (steps.group[following] == steps.group)
            ceiling = path.estimate(path.corner(greatest=True))
            return steps.asked | (ahead & (ceiling > highest(path)[following - 1]))

        steps, path = self._settled(matters)
        asked = np.flatnonzero(steps.asked)
        group = np.arange(len(self._at)).repeat(self._at.shape[1])
        start, stop = (np.searchsorted(steps.group[asked], group + i) for i in (0, 1))
        found = search(steps.value[asked], start, stop, self._at.ravel())
        place = asked[found].reshape(self._at.shape)
        return path.through[:, place], highest(path)[place]

    def crossings(self, wanted: Sequence[Crossing]) -> list[Crossed]:
        """Answer several questions in the same passes."""
        slack, blank = self._slack, self._answers.blank[:, None]
        wanted = [
            each._replace(levels=np.maximum(each.levels - slack, slack) + blank)
            for each in wanted
        ]

        def matters(steps: SignedSteps, path: Path) -> Array:
            mask = np.zeros(len(steps.group), dtype=bool)
            for crossing in wanted:
                mask[path.crossed(crossing)[2]] = True
            return mask

        steps, path = self._settled(matters)
        return [_crossed(steps, path, crossing) for crossing in wanted]


def _crossed(steps: SignedSteps, path: Path, crossing: Crossing) -> Crossed:
    found, place, _ = path.crossed(crossing)
    value = np.zeros(found.shape, dtype=steps.value.dtype)
    below, through = np.zeros((2, len(steps.mass), *found.shape))
    # Adding zero turns -0.0 into 0.0.
    value[found] = steps.value[place] + value.dtype.type(0)
    for shares, own in zip(
        (*below, *through), (*path.below, *path.through), strict=True
    ):
        shares[found] = own.take(place)
    return Crossed(null_where(~found, value), below, through)


def _sorted_if_they_fit(terms: _SignedTerms, n: Array) -> SignedSteps | None:
    if terms.rows.fits(n.sum() * _ROW_BYTES * WORKING_COPIES):
        # The sizes are guessed from the weights, so the rows may not fit after all.
        with suppress(OverBudgetError):
            return terms.sorted_steps()
    return None
