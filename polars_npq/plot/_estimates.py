"""Estimates with their intervals: in rows, over time, or as a curve over p."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import polars as pl

from polars_npq._tabulation.reading import POINTS, Frame, collected
from polars_npq.plot import _marks as marks
from polars_npq.plot._axes import Axis, measured
from polars_npq.plot._figure import Figure, Layout, Titles, overlaid, stacked
from polars_npq.plot._keys import Key, combined, count, key, numbered
from polars_npq.plot._layouts import (
    LEAST_FOR_A_CURVE,
    MOST_BANDS,
    Estimates,
    band_notes,
)
from polars_npq.plot._rows import banded
from polars_npq.plot._tables import LIMITS, Kind, Result, read

if TYPE_CHECKING:
    from polars_npq.plot._figure import Chart

TILTED = Kind(
    "tilt_quantiles", ("sample", "p"), ("quantile", "plain_quantile", *LIMITS)
)
_QUANTILES = Kind("quantile_interval, rr_quantile", ("p",), ("quantile", *LIMITS))
_COMPARED = Kind(
    "compare",
    ("sample", "statistic"),
    ("value", "reference_value", "estimate", *LIMITS),
)
# The column `sample` says little about two samples, so it is often dropped.
_COMPARED_PAIR = replace(_COMPARED, index=("statistic",))
_SEQUENTIAL = Kind("sequential_compare", ("p",), (*_COMPARED.values, "pvalue"))
_STATISTICS = Kind("estimate", ("statistic",), ("estimate", *LIMITS))
_SINGLE = Kind("rr_estimate", (), ("estimate", *LIMITS))

# Over imputations, the mean of the ratios is only near the ratio of the means.
_POOLED_RATIO = 0.05


def estimates(
    table: Frame,
    *,
    layout: Layout = "auto",
    title: str | None = None,
    x_title: str | None = None,
    y_title: str | None = None,
) -> Chart:
    """Draw estimates as points, with their confidence intervals.

    Each group has a row, in the table's order. If a key holds years or dates,
    they run along the horizontal axis instead. Eight or more p are drawn as a curve
    over p. A comparison has a line where there would be no difference. If each group
    compares the same two samples, the default titles name them.

    A curve of `estimate` or `compare` is a line with its band, and categories are the
    rows of one panel. What cannot share axes is drawn one below another. The
    parts of a decomposition stand together, as three rows or three colours.

    Parameters
    ----------
    table
        A result of `quantile_interval`, `estimate`, `compare`, `rr_quantile`,
        `rr_estimate`, `tilt_quantiles` or `sequential_compare`.
    layout
        "overlay" draws all the p or statistics on one scale, and "panels" gives each a
        panel with a scale of its own. "auto" overlays p but not statistics, whose units
        may differ. For curves over p it is the groups that are overlaid or put in
        panels, and "auto" overlays up to three. For the curves and categories of
        `estimate` and `compare`, it decides for both statistics and groups. Several
        variables share a statistic's scale, unless it is "panels".
    title, x_title, y_title
        Text in place of the default. An empty string leaves the title out.

    See Also
    --------
    fractiles : Quantiles or means along a covariate.

    Examples
    --------
    >>> people = npq.datasets.simulated_survey(2000)
    >>> table = people.npq.quantile_interval("income", 0.5, weights="weight", by="region")
    >>> chart = npq.plot.estimates(table, x_title="Median income")
    """
    titles, table = Titles(title, x_title, y_title), collected(table)
    if {"fractile", "x_min", "x_max"} <= set(table.columns):
        raise ValueError(
            "table holds fractile groups; draw it with plot.fractiles or plot.coverage"
        )
    if not _SEQUENTIAL.lacking(table) and "statistic" not in table.columns:
        # Its rows are those of `compare`, with a quantile as each statistic.
        names = {p: quantile_title(pl.Series([p])) for p in table["p"].unique()}
        in_words = pl.col("p").replace_strict(names, return_dtype=pl.String)
        table = table.with_columns(in_words).rename({"p": "statistic"})
    optional = _optional_columns(table)
    kinds = (TILTED, _QUANTILES, _COMPARED, _COMPARED_PAIR, _STATISTICS, _SINGLE)
    result = read(table, *(_widened(kind, optional) for kind in kinds))
    if result.kind in (TILTED, _QUANTILES):
        return quantiles(result, layout).chart(titles)
    compared = "reference_value" in result.kind.values
    contrast = _contrast(result.fields) if compared else None
    figures = [
        _figure(read(section, result.kind), point, contrast, layout)
        for point, section in _sections(table, optional)
    ]
    return stacked(figures, titles)


def _optional_columns(table: pl.DataFrame) -> tuple[str, ...]:
    """Return the columns that only some results of `estimate` and `compare` have.

    They are known by their places. Elsewhere their names are the user's own.
    """
    names = table.columns
    if not {"statistic", "estimate"} <= set(names):
        return ()
    place = names.index("statistic")
    between = names[place : names.index("estimate")]
    optional = [name for name in ("part", *POINTS) if name in between]
    if names[:place][-1:] == ["variable"] and table["variable"].dtype == pl.String:
        optional.insert(0, "variable")
    return tuple(optional)


def _widened(kind: Kind, optional: tuple[str, ...]) -> Kind:
    if "statistic" not in kind.index:
        return kind
    return replace(kind, index=kind.index + optional)


def _sections(
    table: pl.DataFrame, optional: tuple[str, ...]
) -> list[tuple[str | None, pl.DataFrame]]:
    """Split a table into what can share axes, each with the column of its points.

    Those are the single statistics, the curves over numbers, and each set of categories.
    """
    points = [name for name in POINTS if name in optional]
    if not points or table.is_empty():
        return [(None, table)]
    curve = ["variable", "statistic"] if "variable" in optional else ["statistic"]
    # Polars reads a text file's empty category as null, so ask the whole curve.
    point = pl.coalesce(
        pl.when(pl.col(name).count().over(curve) > 0).then(pl.lit(name))
        for name in points
    )
    axes = [table.select(point).to_series()]
    if "level" in points:
        level = pl.col("level").cast(pl.String).unique().sort().implode()
        axes.append(table.select(level.over(curve)).to_series())
    codes, first = numbered(axes)
    return [(axes[0][row], table.filter(codes == j)) for j, row in enumerate(first)]


def _figure(
    section: Result, point: str | None, contrast: _Contrast | None, layout: Layout
) -> Figure:
    """Return the figure of a section, whose points are in the column `point`."""
    laid_out = _estimates(section, layout)
    if contrast is not None:
        laid_out = _compared(laid_out, section, contrast, curve=point is not None)
    if point == "at":
        return laid_out.curves(section.fields[point], layout)
    if point == "level":
        return laid_out.categories(_unnamed(section.fields[point]), layout)
    return laid_out.figure(overlaid(layout, False))


def _unnamed(column: pl.Series) -> Key:
    return replace(key(column), name="")


def _estimates(result: Result, layout: Layout) -> Estimates:
    fields, index, groups = result.fields, result.kind.index, result.keys
    value, data = measured("Estimate", result.estimates("estimate"))
    names = [_unnamed(fields["statistic"])] if "statistic" in index else []
    if "variable" in index:
        # The questions of a battery are compared, so they share a scale by default.
        # A statistic of one column has no variable, and its own name stands in.
        variable, statistic = fields["variable"], fields["statistic"].cast(pl.String)
        if layout == "panels" or variable.n_unique() == 1:
            names = [_unnamed((variable + ", ").fill_null("") + statistic)]
        else:
            groups = [_unnamed(variable.fill_null(statistic)), *groups]
    statistics = combined(names)
    if statistics is not None and len(statistics) == 1:
        value = replace(value, title=statistics.labels[0])
        statistics = None
    title = "Estimates, with confidence intervals"
    return Estimates(title, data, value, groups, statistics)


def _compared(
    plain: Estimates, result: Result, contrast: _Contrast, *, curve: bool
) -> Estimates:
    """Add a comparison's samples, its parts, its titles and the line of no difference."""
    fields, index, groups = result.fields, result.kind.index, list(plain.groups)
    parts = [_unnamed(fields["part"])] if "part" in index else []
    heading = f"{contrast.noun}s against the reference"
    named = contrast.noun
    if plain.statistics is None:
        named = f"{contrast.noun} {contrast.preposition} {plain.value.title}"
    if "sample" in index:
        sample = key(fields["sample"])
        if len(sample) == 1 and (groups or parts or curve):
            # As a key, a lone sample would make a legend of one entry.
            label = f"“{sample.labels[0]}”"
            reference = _reference(fields["sample"])
            heading = f"{label} against {reference}"
            formula = f"{label} {contrast.operation} {reference}"
            named = f"{named}: {formula}" if plain.statistics is None else formula
        else:
            groups.append(sample)
    return replace(
        plain,
        title=f"{heading}, with confidence intervals",
        data=plain.data.with_columns(level=pl.lit(contrast.level, pl.Float64)),
        value=replace(plain.value, title=named),
        # The last key is the one that gets the colours.
        groups=groups + parts,
    )


def quantile_title(p: pl.Series) -> str:
    if p.n_unique() != 1:
        return "Quantile"
    return "Median" if p[0] == 0.5 else f"{key(p).labels[0]} quantile"


def samples(result: Result) -> Key:
    """Return the key of the tilt's samples. Numbers such as 0 and 1 only name them."""
    return replace(key(result.fields["sample"]), values=None)


def quantiles(result: Result, layout: Layout) -> Figure:
    """Return the figure of a table of quantiles: points, or a curve if there are many."""
    fields, groups, tilted = result.fields, result.keys, result.kind is TILTED
    data, p = result.estimates("quantile"), key(fields["p"]).ascending()
    sample = [samples(result)] if tilted else []
    if tilted:
        data = data.with_columns(plain=fields["plain_quantile"])
    value, data = measured(quantile_title(fields["p"]), data)
    title = "Quantiles, with confidence intervals"
    if len(p) < LEAST_FOR_A_CURVE:
        laid_out = Estimates(
            title, data, value, groups + sample, p if len(p) > 1 else None
        )
        return laid_out.figure(overlaid(layout, True))

    inner, outer = (sample, groups) if tilted else (groups, [])
    overlay = overlaid(layout, count(inner) <= MOST_BANDS)
    data = banded(data.with_columns(position=fields["p"]))
    return Figure(
        title,
        data,
        [marks.band, marks.fitted_and_plain if tilted else marks.line],
        Axis("p", {"domain": [0, 1], "padding": 0}),
        value,
        colour=combined(inner) if overlay else None,
        panel=combined(outer if overlay else outer + inner),
        notes=band_notes(data),
    )


class _Contrast(NamedTuple):
    """The words for what `compare` gave, and its `level` where samples do not differ."""

    noun: str
    preposition: str
    operation: str
    level: float | None


def _contrast(fields: pl.DataFrame) -> _Contrast:
    """Tell from its numbers whether a table holds differences or ratios."""
    value, reference = pl.col("value"), pl.col("reference_value")
    estimate = pl.col("estimate")
    difference, ratio, near = fields.select(
        difference=estimate.is_close(value - reference, rel_tol=1e-6).mean(),
        ratio=estimate.is_close(value / reference, rel_tol=1e-6).mean(),
        near=estimate.is_close(value / reference, rel_tol=_POOLED_RATIO).mean(),
    ).row(0)
    if difference == ratio == 0 and near > 0.5:
        ratio = near
    if difference == ratio:
        return _Contrast("Comparison", "in", "against", None)
    if difference > ratio:
        return _Contrast("Difference", "in", "minus", 0)
    return _Contrast("Ratio", "of", "over", 1)


def _reference(sample: pl.Series) -> str:
    """Name a lone sample's reference. The table lacks it, but a dtype may leave no choice."""
    labels: list[bool] | list[str] = []
    if sample.dtype == pl.Boolean:
        labels = [False, True]
    elif isinstance(sample.dtype, pl.Enum):
        labels = sample.dtype.categories.to_list()
    others = [label for label in labels if label != sample[0]]
    return f"“{others[0]}”" if len(others) == 1 else "the reference"
