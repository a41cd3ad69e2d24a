"""How estimates and their intervals are laid out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import polars as pl

from polars_npq.plot import _marks as marks
from polars_npq.plot._axes import Axis, labelled, measured
from polars_npq.plot._figure import Figure, Layout, overlaid
from polars_npq.plot._keys import Key, are_years, combined, count
from polars_npq.plot._rows import DODGE, banded

_LEAST_FOR_A_TREND = 3
MOST_BANDS = 3
# The deciles make a curve, and the seven p of a box plot with whiskers do not.
LEAST_FOR_A_CURVE = 8
_MOST_COLOURS = 5
_MOST_LINES = 100
# Pixels. A row of several colours also needs a wider gap, to be seen as one row.
_ROW_HEIGHT, _ROW_GAP = 22, 3
_ROW_LABELS = {
    "labelOverlap": False,
    "labelLimit": 260,
    "labelPadding": 6,
    "ticks": False,
    "domain": False,
}
_POINTS: list[marks.Mark] = [marks.bars, marks.open_ends, marks.points]


def band_notes(data: pl.DataFrame) -> list[str]:
    gaps = banded(data).drop_nulls("estimate")["lower"].has_nulls()
    return ["There is no band where the sample lacks a limit."] * gaps


@dataclass(frozen=True)
class Estimates:
    """Estimates for `groups`. `statistics` tells those of one group apart, by name or p."""

    title: str
    data: pl.DataFrame
    value: Axis
    groups: Sequence[Key]
    statistics: Key | None = None

    @property
    def _level(self) -> list[marks.Mark]:
        return [marks.level] if "level" in self.data.columns else []

    def figure(self, overlay: bool) -> Figure:
        """Return the figure, with the statistics in colours if `overlay`, or else in panels."""
        drawn = [*self._level, *_POINTS]
        if "plain" in self.data.columns:
            drawn.append(marks.plain_points)
        statistics = [] if self.statistics is None else [self.statistics]
        colours, panels = (statistics, []) if overlay else ([], statistics)
        panels = [k.spelled_out() if k.name else k for k in panels]
        figure = Figure(
            self.title, self.data, drawn, Axis(""), self.value, own_scales=bool(panels)
        )
        if time := next(filter(_is_time, self.groups), None):
            return self._over_time(figure, time, colours, panels)
        groups = list(self.groups)
        if not groups:
            groups, colours = colours, []
        elif not colours and len(groups) > 1 and len(groups[-1]) <= _MOST_COLOURS:
            colours = [groups.pop()]
        return self._in_rows(figure, groups, colours, panels)

    def curves(self, at: pl.Series, layout: Layout) -> Figure:
        """Return the figure of lines over `at`.

        A curve of many points has a band. One of few has points with bars, since a
        band would show limits between them, where nothing was estimated.
        """
        position, places = measured(at.name, at.to_frame("position"))
        colours, panels = self._divided(layout, MOST_BANDS)
        statistic = pl.lit(0) if self.statistics is None else self.statistics.codes
        few = pl.col("position").n_unique().over(statistic) < LEAST_FOR_A_CURVE
        data = self.data.hstack(places).with_columns(few=few)
        long = data.remove("few")
        drawn = self._level
        if long.height:
            drawn += [partial(marks.band, where="!datum.few")]
        drawn += [marks.line]
        if data["few"].any():
            drawn += [
                partial(marks.bars, where="datum.few"),
                partial(marks.open_ends, only="few"),
                partial(marks.points, where="datum.few"),
            ]
        apart = self.statistics in panels
        return Figure(
            self.title,
            banded(data, unless=pl.col("few")),
            drawn,
            position,
            self.value,
            colour=combined(colours),
            panel=combined(panels),
            own_scales=apart,
            own_positions=apart,
            dodge=long.is_empty() and bool(colours),
            notes=band_notes(long),
        )

    def categories(self, level: Key, layout: Layout) -> Figure:
        """Return the figure that has a row for each category."""
        colours, panels = self._divided(layout, _MOST_COLOURS)
        drawn, apart = [*self._level, *_POINTS], self.statistics in panels
        figure = Figure(
            self.title, self.data, drawn, Axis(""), self.value, own_scales=apart
        )
        return self._in_rows(figure, [level], colours, panels)

    def _divided(self, layout: Layout, most: int) -> tuple[list[Key], list[Key]]:
        """Return the keys of colours and of panels. Up to `most` groups may be colours."""
        groups, statistics = (
            list(self.groups),
            [] if self.statistics is None else [self.statistics],
        )
        if layout != "auto":
            every = statistics + groups
            return (every, []) if overlaid(layout, False) else ([], every)
        colours, rest = _coloured(groups, most)
        return colours, statistics + rest

    def _over_time(
        self, figure: Figure, time: Key, colours: list[Key], panels: list[Key]
    ) -> Figure:
        others = [group for group in self.groups if group is not time]
        assert time.values is not None
        position, places = measured(time.name, time.values.to_frame("position"))
        if colours:
            panels = others + panels
        else:
            colours, rest = _coloured(others, _MOST_COLOURS)
            panels = rest + panels
        return replace(
            figure,
            data=self.data.hstack(places),
            marks=[partial(marks.line, strokeWidth=1), *figure.marks],
            position=position,
            colour=combined(colours),
            panel=combined(panels),
        )

    def _in_rows(
        self, figure: Figure, groups: list[Key], colours: list[Key], panels: list[Key]
    ) -> Figure:
        rows = combined(groups)
        name, labels = ("", [""]) if rows is None else (rows.name, rows.labels)
        place = pl.lit(0 if rows is None else rows.codes)
        axis = labelled(name, labels[:_MOST_LINES])
        notes = [f"Only the first {_MOST_LINES} of {len(labels):,} rows are shown."]
        return replace(
            figure,
            data=self.data.with_columns(
                position=pl.when(place < _MOST_LINES).then(place)
            ),
            position=replace(
                axis,
                scale=axis.scale | {"reverse": True},
                ticks=axis.ticks | _ROW_LABELS,
            ),
            colour=combined(colours),
            panel=combined(panels),
            row_height=_ROW_HEIGHT + (DODGE + _ROW_GAP) * (count(colours) - 1),
            columns=1 if rows is None else None,
            dodge=bool(colours),
            notes=notes * (len(labels) > _MOST_LINES),
        )


def _coloured(groups: list[Key], most: int) -> tuple[list[Key], list[Key]]:
    """Return the keys that make up to `most` colours, all or the last, and the rest."""
    if count(groups) <= most:
        return groups, []
    if len(groups[-1]) <= most:
        return groups[-1:], groups[:-1]
    return [], groups


def _is_time(key: Key) -> bool:
    if key.values is None or len(key) < _LEAST_FOR_A_TREND:
        return False
    return key.values.dtype.is_temporal() or are_years(key.values)
