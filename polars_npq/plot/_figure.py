"""From rows, axes and marks to an Altair chart, with its colours, panels and titles."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import polars as pl

from polars_npq._base import checks
from polars_npq.plot._axes import PADDING, Axis
from polars_npq.plot._keys import Key
from polars_npq.plot._marks import Mark, Pen, altair, ticks_of
from polars_npq.plot._rows import MOST_SERIES, dodged, drawn
from polars_npq.plot._text import inert

if TYPE_CHECKING:
    from altair import FacetChart, LayerChart, VConcatChart

    Chart: TypeAlias = LayerChart | FacetChart | VConcatChart

Layout: TypeAlias = Literal["auto", "overlay", "panels"]

# Okabe and Ito's colours, which readers who are colour-blind can tell apart.
_COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
_MOST_HUES = 20
# The yellow end of viridis is too pale for a line on white.
_PALEST = 0.7

# Sizes are in pixels, and suit the width of a page.
_WIDTH, _HEIGHT = 480, 300
_PANELS_WIDTH, _NARROWEST, _WIDEST, _MOST_COLUMNS = 630, 130, 290, 6
_GUTTER, _LETTER = 14, 6
_PIXELS_PER_TICK = {"x": 75, "y": 40}


@dataclass(frozen=True)
class Titles:
    """The caller's titles. None leaves the default."""

    title: str | None
    x_title: str | None
    y_title: str | None

    def __post_init__(self) -> None:
        # Vega would run a dict such as {"expr": ...} as code.
        for name, text in vars(self).items():
            if not isinstance(text, str | None):
                raise TypeError(f"{name} must be a string or None; got {text!r}")


def overlaid(layout: Layout, by_default: bool) -> bool:
    checks.choice("layout", layout, Layout)
    return by_default if layout == "auto" else layout == "overlay"


@dataclass(frozen=True)
class Figure:
    """What a chart shows.

    Attributes
    ----------
    data
        `position` and `estimate`, and whatever else the marks draw, as floats.
    position, value
        The axis of `position`, and that of `estimate` and its limits.
    row_height
        If given, positions run down the side, this many pixels apart.
    own_scales, own_positions
        Whether each panel has a value axis of its own, and an axis of positions.
    dodge
        Whether to set apart the points of different colours at one label. On an axis
        of numbers or times they are never moved, as that would change what they say.
    """

    title: str
    data: pl.DataFrame
    marks: Sequence[Mark]
    position: Axis
    value: Axis
    colour: Key | None = None
    panel: Key | None = None
    row_height: int | None = None
    columns: int | None = None
    own_scales: bool = False
    own_positions: bool = False
    dodge: bool = False
    notes: Sequence[str] = ()

    def chart(self, titles: Titles) -> Chart:
        colour = None if self.colour is None else self.colour.ascending()
        data, notes = drawn(self.data, colour, self.panel)
        if self.dodge and self.position.labels is not None:
            data = dodged(data)
        pen = Pen(data, self.position, self.value, self.row_height is not None)
        panels = 0 if self.panel is None else data["panel_order"].n_unique()
        columns, size = self._grid(panels)

        chart = self._layered(pen, colour, titles, size)
        if panels:
            chart = self._faceted(chart, pen, columns, size["x"])
        _attach_labels(chart, pen, in_panels=panels > 0)

        notes += [*self.notes, *self.position.notes, *self.value.notes, *pen.notes]
        title = self.title if titles.title is None else titles.title
        chart.title = _heading(inert(title), list(dict.fromkeys(notes)))
        return chart

    def _layered(
        self, pen: Pen, colour: Key | None, titles: Titles, size: dict[str, int]
    ) -> Chart:
        """Return the marks on their axes, as one panel."""
        layers = [layer for mark in self.marks for layer in mark(pen)]
        given = {"x": titles.x_title, "y": titles.y_title}
        # Layers name only their fields. Titles and scales stand here, above the layers,
        # which is where the caller's own `.encode(...)` replaces them.
        shared = {c: _channel(c, pen.axes[c], given[c], size[c]) for c in "xy"}
        if colour is not None:
            shared["color"] = _colours(colour, pen.data)
        chart = altair().layer(*layers, data=pen.data).encode(**shared)
        return chart.properties(width=size["x"], height=size["y"])

    def _faceted(self, chart: Chart, pen: Pen, columns: int, width: int) -> Chart:
        """Return the chart repeated for each panel."""
        assert self.panel is not None
        chart = _in_panels(chart, self.panel, columns, width)
        if self.own_scales:
            chart = chart.resolve_scale(**{pen.across: "independent"})
        if self.own_positions:
            chart = chart.resolve_scale(**{pen.along: "independent"})
        return chart

    def _grid(self, panels: int) -> tuple[int, dict[str, int]]:
        """Return the number of columns, and a panel's size, so that all fit on a page."""
        square = panels if panels <= 3 else math.ceil(math.sqrt(panels))
        columns = max(1, min(self.columns or square, panels, _MOST_COLUMNS))
        width, height = _WIDTH, _HEIGHT
        if columns > 1:
            width = min(max(_PANELS_WIDTH // columns, _NARROWEST), _WIDEST)
            height = width * 3 // 4
        if self.row_height is not None:
            height = self.row_height * max(len(self.position.labels or ()), 1)
        return columns, {"x": width, "y": height}


def stacked(figures: Sequence[Figure], titles: Titles) -> Chart:
    """Return the chart of figures one below another, under the first one's title."""
    if len(figures) == 1:
        return figures[0].chart(titles)
    charts = [each.chart(replace(titles, title="")) for each in figures[:MOST_SERIES]]
    whole: Chart = altair().vconcat(*charts).resolve_scale(color="independent")
    notes = [f"Only the first {MOST_SERIES} of {len(figures):,} sections are shown."]
    title = figures[0].title if titles.title is None else titles.title
    whole.title = _heading(inert(title), notes * (len(figures) > MOST_SERIES))
    return whole


def _attach_labels(chart: Any, pen: Pen, *, in_panels: bool) -> None:
    """Give the chart the labels of its axes, as parameters."""
    labels = {a.parameter: a.labels for a in pen.axes.values() if a.labels is not None}
    if not labels:
        return
    if in_panels:
        # To set such a chart beside another, Altair needs a name that is its own.
        digest = hashlib.sha256(pen.data.write_csv().encode()).hexdigest()
        chart.spec.layer[0].name = f"marks{digest[:12]}"
    chart.params = [
        altair().VariableParameter(name=name, value=value)
        for name, value in labels.items()
    ]


def _channel(channel: str, axis: Axis, title: str | None, pixels: int) -> Any:
    alt = altair()
    scale = {"padding": PADDING, "nice": False} | (
        {} if axis.temporal else {"zero": False}
    )
    count = max(4, pixels // _PIXELS_PER_TICK[channel])
    # Vega would drop some of the given ticks to meet a count.
    ticks = {} if "values" in axis.ticks else {"tickCount": count}
    return getattr(alt, channel.upper())(
        title=inert(axis.title if title is None else title) or None,
        scale=alt.Scale(**scale | axis.scale),
        axis=ticks_of(replace(axis, ticks=ticks | axis.ticks)),
    )


def _colours(colour: Key, data: pl.DataFrame) -> Any:
    alt = altair()
    labels = [colour.labels[code] for code in data["colour_order"].unique().sort()]
    palette: dict[str, Any] = {"range": _COLOURS}
    if colour.values is not None or len(labels) > _MOST_HUES:
        # Vega keeps one step clear of each end of the extent.
        step = _PALEST / max(len(labels) - 1, 1)
        palette = {"scheme": {"name": "viridis", "extent": [-step, _PALEST + step]}}
    elif len(labels) > len(_COLOURS):
        palette = {"scheme": "tableau20"}
    return alt.Color(
        title=inert(colour.name) or None,
        scale=alt.Scale(domain=labels, **palette),
        legend=alt.Legend(symbolOpacity=1, labelLimit=260, symbolLimit=0),
    )


def _in_panels(chart: Any, panel: Key, columns: int, width: int) -> Any:
    alt = altair()
    # A label too long for its panel takes a line for each of its keys.
    long = max(map(len, panel.labels)) * _LETTER > width
    facet = alt.Facet(
        field="panel",
        type="nominal",
        title=inert(panel.name) or None,
        sort=alt.EncodingSortField("panel_order", op="min"),
        header=alt.Header(
            labelFontSize=11,
            labelPadding=4,
            titlePadding=4,
            labelLimit=_WIDEST,
            labelExpr="split(datum.value, ', ')" if long else alt.Undefined,
        ),
    )
    return chart.facet(facet, columns=columns, spacing=_GUTTER).resolve_axis(
        x="independent"
    )


def _heading(title: str, notes: list[str]) -> Any:
    """Return the title. The notes stay without one, as they say what is not shown."""
    alt = altair()
    if title:
        subtitle = notes or alt.Undefined
        return alt.Title(title, subtitle=subtitle, anchor="start", offset=10)
    if notes:
        return alt.Title(notes, anchor="start", fontWeight="normal", fontSize=11)
    return alt.Undefined
