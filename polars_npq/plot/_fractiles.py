"""Charts of fractile groups: their quantiles, their means, and a curve's coverage."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Literal, TypeAlias

import polars as pl

from polars_npq._base import checks
from polars_npq._tabulation.reading import Frame
from polars_npq.plot import _marks as marks
from polars_npq.plot._axes import Axis, logarithmic, measured, shares
from polars_npq.plot._estimates import quantile_title
from polars_npq.plot._figure import Figure, Layout, Titles, overlaid
from polars_npq.plot._keys import Key, combined, count, distinct, key, numbered, ranges
from polars_npq.plot._rows import banded
from polars_npq.plot._tables import LIMITS, Kind, Result, read

if TYPE_CHECKING:
    from polars_npq.plot._figure import Chart

XAxis: TypeAlias = Literal["linear", "log", "rank"]

_RANGE = ("x_min", "x_max")
_QUANTILES = Kind(
    "fractile_quantiles", ("fractile", "p"), (*_RANGE, "quantile", *LIMITS)
)
_MEANS = Kind("fractile_means", ("fractile",), (*_RANGE, "x_mean", "mean", *LIMITS))
_COVERAGE = Kind("fractile_coverage", ("fractile", "p"), (*_RANGE, "share", *LIMITS))

# More groups than this hide each other's intervals.
_MOST_OVERLAID = 3
# A cell that has less of the axis than this, some three pixels, is drawn as a point.
_NARROW = 0.006
_IS_NARROW, _IS_WIDE = "datum.narrow", "!datum.narrow"
_STEPS: list[marks.Mark] = [
    partial(marks.boxes, where=_IS_WIDE),
    partial(marks.steps, where=_IS_WIDE),
    partial(marks.bars, where=_IS_NARROW),
    partial(marks.points, where=_IS_NARROW),
    marks.open_ends,
]
_JOINED_POINTS: list[marks.Mark] = [
    partial(marks.line, strokeWidth=1),
    marks.bars,
    marks.points,
    marks.open_ends,
]
# Vega would compare a null limit as if it were zero.
_OUTSIDE = (
    "(isValid(datum.lower) && !inrange(datum.estimate, [datum.lower, datum.upper]))"
)


def fractiles(
    table: Frame,
    *,
    x_axis: XAxis = "linear",
    layout: Layout = "auto",
    title: str | None = None,
    x_title: str | None = None,
    y_title: str | None = None,
) -> Chart:
    """Draw the quantiles or means of y in the fractile groups of x, with their intervals.

    A quantile is a step across its group, or a point if the group holds a single value
    of x. A mean is a point at the group's mean of x. With several covariates the last
    runs along the axis, and the ranges of the others are treated as `by` groups.

    Parameters
    ----------
    table
        A result of `fractile_quantiles` or `fractile_means`.
    x_axis
        "log" spreads out a skewed x, such as income. "rank" gives each group the width
        of its share of the rows. For shares of the weight, make the table with
        `details=True`.
    layout
        "panels" gives each `by` group a panel, and each p a colour. "overlay" gives each
        group a colour, and each p a panel. "auto" overlays up to three groups if there
        is one p.
    title, x_title, y_title
        Text in place of the default. An empty string leaves the title out.

    See Also
    --------
    coverage : Where a quantile curve fails.

    Examples
    --------
    >>> fit = npq.datasets.engel().npq.fractile_quantiles("foodexp", "income", k=5)
    >>> chart = npq.plot.fractiles(fit, x_axis="log", x_title="Income, francs")
    """
    titles, result = Titles(title, x_title, y_title), read(table, _QUANTILES, _MEANS)
    fields, means = result.fields, result.kind is _MEANS
    groups, position, cells = _cells(result, x_axis)
    name = "mean" if means else "quantile"
    p = [] if means or fields["p"].n_unique() < 2 else [key(fields["p"])]
    value, estimates = measured(
        "Mean" if means else quantile_title(fields["p"]), result.estimates(name)
    )
    overlay = overlaid(layout, not p and count(groups) <= _MOST_OVERLAID) and bool(
        groups
    )
    return Figure(
        f"{name.capitalize()}s in fractile groups, with confidence intervals",
        cells.hstack(estimates),
        _JOINED_POINTS if means else _STEPS,
        position,
        value,
        colour=combined(groups if overlay else p),
        panel=combined([k.ascending().spelled_out() for k in p] if overlay else groups),
        dodge=overlay,
    ).chart(titles)


def coverage(
    table: Frame,
    *,
    x_axis: XAxis = "rank",
    title: str | None = None,
    x_title: str | None = None,
    y_title: str | None = None,
) -> Chart:
    """Draw the share of each fractile group that a quantile curve or a band covers.

    A curve covers the rows at or below it, and a band those within it. If it is right, the
    shares stay in the grey range around p. One that leaves it is marked. Each p of each
    `by` group has a panel.

    Parameters
    ----------
    table
        A result of `fractile_coverage`.
    x_axis
        As in `fractiles`.
    title, x_title, y_title
        Text in place of the default. An empty string leaves the title out.

    See Also
    --------
    fractiles : The quantiles themselves.

    Examples
    --------
    >>> curves = {0.5: 0.65 * pl.col("income")}
    >>> table = npq.datasets.engel().npq.fractile_coverage("foodexp", "income", curves)
    >>> chart = npq.plot.coverage(table)
    """
    titles, result = Titles(title, x_title, y_title), read(table, _COVERAGE)
    groups, position, cells = _cells(result, x_axis)
    _, found = measured("", result.fields.select(*LIMITS, estimate="share", level="p"))
    p = key(result.fields["p"]).ascending().spelled_out()
    return Figure(
        "Share covered, and the range that chance allows",
        cells.hstack(banded(found)),
        [
            partial(marks.boxes, color=marks.GREY, where=_IS_WIDE),
            partial(marks.posts, color=marks.GREY, where=_IS_NARROW),
            marks.level,
            partial(marks.points, where=f"!{_OUTSIDE}"),
            partial(marks.points, where=_OUTSIDE, **marks.FLAGGED),
        ],
        position,
        shares("Share covered"),
        panel=combined([*groups, p] if len(p) > 1 else groups),
        columns=len(p) if groups and len(p) > 1 else None,
        own_scales=len(p) > 1,
    ).chart(titles)


def _cells(result: Result, x_axis: XAxis) -> tuple[list[Key], Axis, pl.DataFrame]:
    """Return the groups, the axis of x, and where each row's cell lies on it."""
    checks.choice("x_axis", x_axis, XAxis)
    fields, groups, name = result.fields, result.keys, "Covariate"
    x = fields.select(*_RANGE, *["x_mean"] * (result.kind is _MEANS))
    if isinstance(nested := x.schema["x_min"], pl.Struct):
        *outer, name = (field.name for field in nested.fields)
        groups = [*groups, *(_enclosing(fields, i) for i in range(len(outer)))]
        x = pl.DataFrame({column.name: column.struct[len(outer)] for column in x})
    if x_axis == "rank":
        axis, x = _ranks(result, groups, name)
    else:
        axis, x = measured(name, x)
        axis, x = logarithmic(axis, x) if x_axis == "log" else (axis, x)

    start, end = pl.col("x_min"), pl.col("x_max")
    low, high = (start.log(), end.log()) if x_axis == "log" else (start, end)
    middle = (start * end).sqrt() if x_axis == "log" else (start + end) / 2
    middle = pl.coalesce(pl.col("^x_mean$"), middle, start, end)
    narrow = (high - low <= _NARROW * (high.max() - low.min())).fill_null(True)
    if result.kind is _MEANS:
        return groups, axis, x.select(position=middle)
    return groups, axis, x.select(position=middle, start=start, end=end, narrow=narrow)


def _enclosing(fields: pl.DataFrame, covariate: int) -> Key:
    """Return the key of the groups of an earlier covariate, labelled by their ranges."""
    low, high = (fields[end].struct[covariate] for end in _RANGE)
    path = [fields["path"].struct[covariate]] if "path" in fields.columns else []
    codes, first = numbered([low, high, *path])
    labels = ranges(low.name, low.gather(first), high.gather(first))
    return Key("", codes, distinct(labels), low.to_physical())


def _ranks(result: Result, groups: list[Key], name: str) -> tuple[Axis, pl.DataFrame]:
    """Return the share of its group that lies before each cell, and up to its end."""
    fields, group = result.fields, combined(groups)
    sizes = [
        s for s in ("weight", "n") if s in fields.columns and not fields[s].has_nulls()
    ]
    if not sizes:
        raise ValueError('x_axis="rank" needs the table\'s column n or weight')
    cells = fields.select(
        "fractile",
        size=pl.col(sizes[0]).cast(pl.Float64),
        group=0 if group is None else group.codes,
    )
    # A cell has a row for each p, and counts once.
    size = pl.col("size")
    through = (size * pl.col("fractile").is_first_distinct()).cum_sum()
    ends = pl.struct(
        x_min=(through - size) / through.last(), x_max=through / through.last()
    )
    x = cells.select(ends.over("group", order_by="fractile").struct.unnest())
    unit = "weight" if sizes[0] == "weight" else "rows"
    return shares(f"{name} rank, by {unit}", domain=[0, 1], padding=0), x
