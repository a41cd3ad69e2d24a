"""The joint distribution of several variables at given points, (4.21).

The greatest F̂ below a point may lie at any combination of observed coordinates, so F̂
is tabulated on that whole grid.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from polars_npq._arrays.segments import groups_of, search, segment_starts
from polars_npq._arrays.sorting import sort_rows
from polars_npq._base.types import Array
from polars_npq._inference.variance.scores import Values
from polars_npq._mixtures.answers import ARM, Answers, Question
from polars_npq._rows.results import Table, flatten
from polars_npq._rows.rows import WEIGHT, Batch, Rows
from polars_npq._topics.randomized_response.distribution import curve_fields

MOST_GRID_POINTS = 50_000_000
# Small groups are tabulated together, up to this many grid points.
_CHUNK_POINTS = 1 << 20


def _grid_places(
    values: Array, group: Array, n_groups: int, points: Array
) -> tuple[Array, Array, Array]:
    """Number each group's distinct values from 1; place 0 lies below them all.

    Returns the places of the rows and of the (groups, m) points, and the axes' sizes.
    """
    order, ordered, offsets = sort_rows(values, group, n_groups)
    owner = groups_of(offsets)
    new = segment_starts(owner, ordered)
    firsts = np.searchsorted(owner[new], np.arange(n_groups + 1))
    place = np.empty(len(values), dtype=np.intp)
    place[order] = np.cumsum(new) - firsts[owner]
    start, stop = firsts[:-1].repeat(len(points)), firsts[1:].repeat(len(points))
    found = (
        search(ordered[new], start, stop, np.tile(points, n_groups), "right") - start
    )
    return place, found.reshape(n_groups, -1), np.diff(firsts) + 1


def joint_table(
    rows: Rows, question: Question, at: Sequence[Array], names: Sequence[str]
) -> Table:
    answers, n_groups = Answers(rows, question), rows.n_groups
    loaded = answers.shares_and_decoy().load()
    mass = loaded[WEIGHT] * answers.mixing.arm_coefficients[loaded[ARM]]
    group = loaded.group
    axes = [
        _grid_places(loaded[name], group, n_groups, points)
        for name, points in zip(question.columns, at, strict=True)
    ]
    sizes = np.array([size for _, _, size in axes])
    points = sizes.prod(axis=0, dtype=np.float64)
    if points.max() > MOST_GRID_POINTS:
        raise ValueError(
            f"a joint distribution needs a grid of {points.max():,.0f} points, the product "
            f"of the variables' distinct values, and the limit is {MOST_GRID_POINTS:,}; "
            "round the answers, or take the variables one at a time"
        )
    rows.reserve(16 * points.max(), "the grid of a joint distribution")

    # Groups whose axes are of like lengths share an array.
    kinds, kind = np.unique(np.frexp(sizes)[1], axis=1, return_inverse=True)
    unbiased, highest = np.empty((2, n_groups, len(at[0])))
    for index in range(kinds.shape[1]):
        alike = np.flatnonzero(kind.ravel() == index)
        shape = sizes[:, alike].max(axis=1)
        step = max(_CHUNK_POINTS // int(shape.prod()), 1)
        for chunk in np.split(alike, np.arange(step, len(alike), step)):
            inside = np.flatnonzero(np.isin(group, chunk))
            grid = np.zeros((len(chunk), *shape))
            layer = np.searchsorted(chunk, group[inside])
            np.add.at(
                grid, (layer, *(place[inside] for place, _, _ in axes)), mass[inside]
            )
            asked = (
                np.arange(len(chunk))[:, None],
                *(found[chunk] for _, found, _ in axes),
            )
            for operation, result in ((np.add, unbiased), (np.maximum, highest)):
                for axis in range(1, grid.ndim):
                    operation.accumulate(grid, axis=axis, out=grid)
                result[chunk] = grid[asked]

    def at_or_below(batch: Batch) -> Iterator[Array]:
        for point in zip(*at, strict=True):
            pairs = zip(question.columns, point, strict=True)
            yield np.all([batch[name] <= limit for name, limit in pairs], axis=0) * 1.0

    errors = answers.errors(
        lambda each: each.of([Values(at_or_below, len(at[0]))])
    ).result()
    se = errors.se
    blank = answers.blank[:, None]
    fields = curve_fields(unbiased + blank, highest + blank, np.array(np.nan))
    fields |= answers.details(answers.degrees(errors))
    table = Table.from_grid(n_groups, len(at[0]), {"se": se + blank, **fields})
    value = {name: flatten(x, se.shape) for name, x in zip(names, at, strict=True)}
    return Table({"value": value, **table.fields}, table.group)
