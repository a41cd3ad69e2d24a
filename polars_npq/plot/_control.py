"""The self-starting control chart: normal scores in order, or their CUSUM."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import polars as pl

from polars_npq._base import checks
from polars_npq._engine.spec.spec import Column, Columns, column, columns
from polars_npq._tabulation.reading import Frame, collected
from polars_npq.plot import _marks as marks
from polars_npq.plot._axes import Axis, measured
from polars_npq.plot._figure import Figure, Titles
from polars_npq.plot._keys import combined, key

if TYPE_CHECKING:
    from polars_npq.plot._figure import Chart

# Both give a stable process one false signal in about 370 rows, the CUSUM at a slack of ½.
_SCORE_LIMIT, _CUSUM_LIMIT = 3.0, 4.77
_SLACK = 0.5
# So many normal scores all lie between 0 and 1 less than once in a million times.
_SURELY_UNIFORM = 13
# A series with more rows than this is a line without points.
_FEW_ROWS = 60
# The rows that the normal family needs before it can give a score.
_STARTING_ROWS = 2


def control(
    table: Frame,
    score: Column = "cpit",
    *,
    x: Column | None = None,
    by: Columns | None = None,
    cusum: bool = False,
    limit: float | None = None,
    slack: float = _SLACK,
    title: str | None = None,
    x_title: str | None = None,
    y_title: str | None = None,
) -> Chart:
    """Draw a control chart of normal scores, such as `cpit(output="normal")` gives.

    The scores run in row order between two limits, and those beyond are marked as signals.

    Parameters
    ----------
    table
        A frame with the scores. If a series has none by its third row, as after a flat
        start, crosses mark the rows until it has. Other rows without one are passed over.
    score
        The column of scores.
    x
        The numbers or times to put along the axis; by default, each row's place in its group.
    by
        The columns whose values make separate series, each in a panel.
    cusum
        Draw the two cumulative sums that gather evidence of a rise and of a fall. They
        find a small, lasting shift sooner than single scores do.
    limit
        How far from 0 the limits lie: by default 3, or 4.77 for the CUSUM. Either gives a
        stable process one false signal in about 370 rows.
    slack
        What the CUSUM takes off each score: half the shift to look for, in sds.
    title, x_title, y_title
        Text in place of the default. An empty string leaves the title out.

    See Also
    --------
    uniformity : Check that the family fits.

    Examples
    --------
    >>> df = pl.DataFrame({"width": [5.1, 4.9, 5.0, 5.2, 4.8, 5.1, 5.0, 6.9]})
    >>> chart = npq.plot.control(df.npq.cpit("width", output="normal"))
    """
    titles, table = Titles(title, x_title, y_title), collected(table)
    if not checks.flag("cusum", cusum) and slack != _SLACK:
        raise ValueError(f"slack needs cusum=True; got {slack!r}")
    if checks.number("slack", slack) < 0:
        raise ValueError(f"slack must not be negative; got {slack!r}")
    default = _CUSUM_LIMIT if cusum else _SCORE_LIMIT
    limit = default if limit is None else checks.positive("limit", limit)

    keys = [] if by is None else table.select(columns("by", by)).get_columns()
    group = combined([key(each) for each in keys])
    data = pl.DataFrame({"estimate": _scores(_one_column(table, "score", score))})
    data = data.with_columns(group=0 if group is None else group.codes)
    if x is None:
        position = Axis("Observation", ticks={"tickMinStep": 1})
        data = data.with_columns(position=pl.int_range(1, pl.len() + 1).over("group"))
    else:
        places = _one_column(table, "x", x)
        position, found = measured(places.name, places.to_frame("position"))
        data = data.hstack(found)

    z = pl.col("estimate")
    notes = ["An infinite score is drawn as the largest."] * bool(
        data["estimate"].is_infinite().any()
    )
    edge = z.abs().filter(z.is_finite()).max().fill_null(0).clip(2 * (limit + slack))
    waiting = (z.cum_count() == 0) & (pl.int_range(pl.len()) >= _STARTING_ROWS)
    data = data.with_columns(unscored=waiting.over("group"))
    data = data.with_columns(
        z.clip(-edge, edge),
        pl.when(z.is_not_null() | pl.col("unscored")).then("position"),
    )
    lines = {"estimate": z}
    if cusum:
        lines = {"estimate": _cusum(z - slack), "falling": -_cusum(-z - slack)}
    data = data.with_columns(**lines, lower=-limit, upper=limit, level=0.0)
    signal = pl.any_horizontal(pl.col(*lines).abs() > limit)
    data = data.with_columns(signal=signal.fill_null(False))
    few = data.select(pl.len().over("group").max().fill_null(0) <= _FEW_ROWS).item()
    drawn: list[marks.Mark] = [marks.level, _limits]
    drawn += [partial(_series, name=name, dots=few) for name in lines]
    if data["unscored"].any():
        drawn.append(_unscored)
        notes.append("Crosses mark rows with no score, which cannot signal.")
    return Figure(
        f"{'CUSUM' if cusum else 'Control'} chart, with limits at ±{limit:g}",
        data.drop("group"),
        drawn,
        position,
        Axis("Cumulative sum" if cusum else "Normal score"),
        panel=group,
        notes=notes,
    ).chart(titles)


def _one_column(table: pl.DataFrame, argument: str, value: Column) -> pl.Series:
    if isinstance(value, str) and value not in table.columns:
        raise ValueError(
            f"{argument} must be one of the columns {table.columns}; got {value!r}"
        )
    found = table.select(column(argument, value))
    if found.shape != (table.height, 1):
        raise ValueError(
            f"{argument} must be one value for each row; got {found.shape}"
        )
    return found.to_series()


def _scores(values: pl.Series) -> pl.Series:
    if not (values.dtype.is_numeric() or values.dtype == pl.Null):
        raise TypeError(
            f'column "{values.name}" must be numeric, but is {values.dtype}; of several '
            'variables, name one, as in score=pl.col("cpit").struct.field("y")'
        )
    values = values.cast(pl.Float64).fill_nan(None)
    if values.n_unique() > _SURELY_UNIFORM and values.is_between(0, 1).all():
        raise ValueError(
            f'column "{values.name}" lies between 0 and 1, as uniform values do; a control '
            'chart needs normal scores, from cpit(output="normal")'
        )
    return values


def _cusum(steps: pl.Expr) -> pl.Expr:
    """Return Sᵢ = max(0, Sᵢ₋₁ + stepᵢ): the running sum, less its lowest point so far."""
    total = steps.cum_sum()
    return (total - total.cum_min().clip(upper_bound=0)).over("group")


def _limits(pen: marks.Pen) -> list[Any]:
    return [
        layer
        for name in ("lower", "upper")
        for layer in marks.level(pen, name, color=marks.ALARM, strokeDash=[5, 3])
    ]


def _unscored(pen: marks.Pen) -> list[Any]:
    style: dict[str, Any] = {"shape": "cross", "angle": 45, "size": 45, "filled": True}
    return [
        pen.layer("point", "level", where="datum.unscored", color=marks.GREY, **style)
    ]


def _series(pen: marks.Pen, name: str, dots: bool) -> list[Any]:
    beyond = f"abs(datum.{name}) > datum.upper"
    dot: dict[str, Any] = {"filled": True, "opacity": 1, "size": 14}
    return [
        pen.layer("line", name, strokeWidth=1),
        *[pen.layer("point", name, where=f"!({beyond})", **dot)] * dots,
        pen.layer("point", name, where=beyond, **dot | marks.FLAGGED),
    ]
