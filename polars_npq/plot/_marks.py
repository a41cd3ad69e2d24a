"""The marks that charts are made of. Each is a function from a Pen to Altair layers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

import polars as pl

from polars_npq.plot._axes import Axis

_INK, GREY = "#0072B2", "#555555"
ALARM = "#D55E00"
# The style of a point that lies outside its limits.
FLAGGED: dict[str, Any] = {"color": ALARM, "shape": "diamond", "size": 90}
_SHADE = 0.2
_POINT = 40
# Pixels of room for the dots beyond an estimate that is itself the outermost value.
_OPEN_END = 24


def altair() -> Any:
    try:
        import altair
    except ImportError as error:
        raise ImportError(
            "npq.plot needs Altair, which comes with the extra: install polars-npq[plot]"
        ) from error
    return altair


def ticks_of(axis: Axis) -> Any:
    ticks = {
        "gridOpacity": 0.5,
        "labelFlush": False,
        "labelSeparation": 4,
        **axis.ticks,
    }
    if axis.labels is not None:
        ticks["labelExpr"] = f"{axis.parameter}[datum.value]"
    return altair().Axis(**ticks)


class Pen:
    """Makes the layers of one chart. Positions run `along` a channel, values `across`."""

    def __init__(
        self, data: pl.DataFrame, position: Axis, value: Axis, sideways: bool
    ) -> None:
        self.data = data
        self.along, self.across = ("y", "x") if sideways else ("x", "y")
        self.axes = {self.along: position, self.across: value}
        self.notes: list[str] = []

    def layer(
        self,
        mark: str,
        value: str,
        to: Any = None,
        *,
        position: str = "position",
        end: str | None = None,
        where: str | None = None,
        **style: Any,
    ) -> Any:
        """Draw the field `value`, perhaps `to` another, in the rows `where` holds.

        `where` is a Vega expression, and so must never hold a user's text.
        """
        alt = altair()
        channels = {
            self.along: self._field(self.along, position),
            self.across: self._field(self.across, value),
        }
        if to is not None:
            channels[f"{self.across}2"] = to
        if end is not None:
            channels[f"{self.along}2"] = end
        elif "shift" in self.data.columns:
            style[f"{self.along}Offset"] = alt.ExprRef("datum.shift")
        if "colour" in self.data.columns and "color" not in style:
            order = alt.EncodingSortField("colour_order", op="min")
            channels["color"] = alt.Color(field="colour", type="nominal", sort=order)
        # Without a description, Vega-Lite builds one as an expression from the titles.
        style = {"color": _INK, "description": value, **style}
        layer = alt.Chart(mark=alt.MarkDef(mark, **style)).encode(**channels)
        return layer if where is None else layer.transform_filter(where)

    def _field(self, channel: str, name: str) -> Any:
        alt, axis = altair(), self.axes[channel]
        # Bare positions would mean nothing, so labels outlast the caller's `.encode`.
        ticks = alt.Undefined if axis.labels is None else ticks_of(axis)
        kind = "temporal" if axis.temporal else "quantitative"
        return getattr(alt, channel.upper())(field=name, type=kind, axis=ticks)


Mark: TypeAlias = Callable[[Pen], list[Any]]


def line(pen: Pen, **style: Any) -> list[Any]:
    return [pen.layer("line", "estimate", **{"strokeWidth": 1.75, **style})]


def band(pen: Pen, **style: Any) -> list[Any]:
    """Shade between the limits. A row must have both or neither."""
    style = {"opacity": _SHADE, "orient": "vertical", **style}
    return [pen.layer("area", "lower", "upper", **style)]


def points(pen: Pen, where: str | None = None, **style: Any) -> list[Any]:
    style = {"filled": True, "opacity": 1, "size": _POINT, **style}
    return [pen.layer("point", "estimate", where=where, **style)]


def bars(pen: Pen, where: str = "true") -> list[Any]:
    """Draw a bar from the estimate to each limit that there is."""
    style: dict[str, Any] = {"strokeWidth": 1.5}
    if "colour" in pen.data.columns and "shift" not in pen.data.columns:
        # Bars of several colours lie on one another, and each must show through.
        style = {"strokeWidth": 2.5, "opacity": 0.5}
    return [
        pen.layer(
            "rule",
            "estimate",
            limit,
            where=f"{where} && isValid(datum.{limit})",
            **style,
        )
        for limit in ("lower", "upper")
    ]


def boxes(pen: Pen, where: str = "true", **style: Any) -> list[Any]:
    """Shade each cell between its limits, or from its estimate to the one it has."""
    layer = pen.layer(
        "rect",
        "low",
        "high",
        position="start",
        end="end",
        where=where,
        **{"opacity": _SHADE, **style},
    )
    return [
        layer.transform_calculate(
            low="isValid(datum.lower) ? datum.lower : datum.estimate",
            high="isValid(datum.upper) ? datum.upper : datum.estimate",
        )
    ]


def steps(pen: Pen, where: str) -> list[Any]:
    return [
        pen.layer(
            "rule", "estimate", position="start", end="end", where=where, strokeWidth=2
        )
    ]


def open_ends(pen: Pen, only: str | None = None) -> list[Any]:
    """Dot the way to the frame where a limit is null, lest the interval look short.

    `only` names a Boolean field, which picks the rows.
    """
    known, picked = pen.data.drop_nulls("estimate"), ""
    if only is not None:
        known = known.filter(only)
        picked = f"datum.{only} && "
    edges = (0, "width") if pen.across == "x" else ("height", 0)
    layers = [
        pen.layer(
            "rule",
            "estimate",
            altair().value(edge),
            where=f"{picked}!isValid(datum.{limit})",
            strokeDash=[2, 3],
            strokeWidth=1.25,
        )
        for limit, edge in zip(("lower", "upper"), edges, strict=True)
        if known[limit].has_nulls()
    ]
    if layers:
        axis = pen.axes[pen.across]
        pen.axes[pen.across] = replace(axis, scale={"padding": _OPEN_END, **axis.scale})
        pen.notes.append("A dotted line runs where the sample gives no limit.")
    return layers


def fitted_and_plain(pen: Pen, **style: Any) -> list[Any]:
    """Draw the tilt's two estimates: black dashes show even on top of a broad line."""
    alt = altair()
    layers = {
        "all samples": pen.layer(
            "line", "estimate", strokeWidth=3.5, opacity=0.55, **style
        ),
        "one alone": pen.layer(
            "line", "plain", strokeWidth=1.25, color="black", **style
        ),
    }
    dash = alt.StrokeDash(
        "source:N",
        title="estimate from",
        scale=alt.Scale(domain=list(layers), range=[[1, 0], [5, 3]]),
        legend=alt.Legend(symbolStrokeColor=GREY, symbolSize=400, symbolOpacity=1),
    )
    return [
        layer.transform_calculate(source=repr(source)).encode(
            strokeDash=dash, detail="colour_order:N"
        )
        for source, layer in layers.items()
    ]


def level(pen: Pen, name: str = "level", **style: Any) -> list[Any]:
    """Rule a line across each panel, at its value of the field `name`."""
    alt = altair()
    mark = alt.MarkDef("rule", **{"color": GREY, "description": name, **style})
    layer = alt.Chart(mark=mark).encode(**{pen.across: f"{name}:Q"})
    return [layer.transform_aggregate(rows="count()", groupby=[name])]


def posts(pen: Pen, **style: Any) -> list[Any]:
    """Shade between the limits of cells that have no width of their own."""
    return [
        pen.layer("rule", "lower", "upper", opacity=_SHADE, strokeWidth=10, **style)
    ]


def plain_points(pen: Pen) -> list[Any]:
    pen.notes.append("A ring marks the estimate from one sample alone.")
    return [pen.layer("point", "plain", color="black", size=2 * _POINT, strokeWidth=1)]
