"""Charts of curves: distribution functions, and the path of a sequential estimate."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from polars_npq._inference.distributions import normal_critical
from polars_npq._tabulation.reading import Frame, collected
from polars_npq.plot import _marks as marks
from polars_npq.plot._axes import Axis, measured, shares
from polars_npq.plot._estimates import TILTED, quantiles, samples
from polars_npq.plot._figure import Figure, Layout, Titles, overlaid
from polars_npq.plot._keys import combined, count
from polars_npq.plot._layouts import MOST_BANDS, Estimates
from polars_npq.plot._rows import banded
from polars_npq.plot._tables import LIMITS, Kind, Result, read

if TYPE_CHECKING:
    from polars_npq.plot._figure import Chart

_RANDOMIZED = Kind("rr_distribution", ("value",), ("cdf", *LIMITS))
_FITTED = Kind("tilt_distribution", ("sample", "value"), ("cdf", "plain_cdf"))
_PATH = Kind("sequential_path", ("n",), ("estimate", "se"))

_LEVEL = 0.95
_GRID = 1001
# The bands of randomized answers are wide, so a third one already hides the others.
_MOST_WIDE_BANDS = 2
# Up to this many values are marked, or the last step would have no length to show it.
_FEW_VALUES = 20
# The limits of this first share of a path may leave the frame, or they would flatten it.
_SETTLED = 0.15
_STEPS = "step-after"
_CDF = shares("Share at or below", domain=[0, 1], padding=0)


def rr_distribution(
    table: Frame,
    *,
    layout: Layout = "auto",
    title: str | None = None,
    x_title: str | None = None,
    y_title: str | None = None,
) -> Chart:
    """Draw the distribution of a sensitive answer, with its simultaneous band.

    A yes-or-no answer is drawn as the share of yes, in a row for each group. Its limits
    are the band's, which are wider than one share needs: `rr_estimate` has its own.

    Parameters
    ----------
    table
        A result of `rr_distribution` for one variable.
    layout
        "overlay" gives each `by` group's curve a colour, and "panels" a panel. "auto"
        overlays up to two.
    title, x_title, y_title
        Text in place of the default. An empty string leaves the title out.

    See Also
    --------
    estimates : Draw `rr_quantile` and `rr_estimate`.

    Examples
    --------
    >>> people = npq.datasets.simulated_survey(2000)
    >>> table = people.npq.rr_distribution("answer", {"A": 0.8, "B": 0.2}, sample="arm")
    >>> chart = npq.plot.rr_distribution(table, x_title="Hours a week")
    """
    titles, result = Titles(title, x_title, y_title), read(table, _RANDOMIZED)
    fields, groups = result.fields, result.keys
    overlay = overlaid(layout, count(groups) <= _MOST_WIDE_BANDS)
    if fields.schema["value"] == pl.Struct:
        raise ValueError(
            "table must be the distribution of one variable; got a joint one"
        )
    if _is_yes_or_no(fields):
        return _prevalence(result).chart(titles)
    position, places = measured("Answer", fields.select(position="value"))
    data = banded(measured("", result.estimates("cdf"))[1])
    few = fields["value"].n_unique() <= _FEW_VALUES
    band = ", with its simultaneous band" if data["lower"].count() else ""
    return Figure(
        f"Distribution of the sensitive answer{band}",
        data.hstack(places),
        [
            partial(marks.band, interpolate=_STEPS),
            partial(marks.line, interpolate=_STEPS),
        ]
        + [partial(marks.points)] * few,
        position,
        _CDF,
        colour=combined(groups) if overlay else None,
        panel=None if overlay else combined(groups),
    ).chart(titles)


def _is_yes_or_no(fields: pl.DataFrame) -> bool:
    """Tell an answer of 0 or 1 from a count that was only evaluated `at` those two."""
    if not fields.schema["value"].is_numeric() or set(fields["value"]) != {0, 1}:
        return False
    cdf = "cdf_unbiased" if "cdf_unbiased" in fields.columns else "cdf"
    return fields.filter(pl.col("value") == 1)[cdf].is_close(1).all()


def _prevalence(result: Result) -> Figure:
    """Return the figure of 1 − F(0). A group in which nobody said no has no row at 0."""
    group, no = combined(result.keys), pl.col("value") == 0
    first = pl.col("value") == pl.col("value").min()
    first = first if group is None else first.over(group.codes)
    data = result.fields.select(
        estimate=pl.when(no).then(1 - pl.col("cdf")).otherwise(1.0),
        lower=pl.when(no).then(1 - pl.col("upper")),
        upper=pl.when(no).then(1 - pl.col("lower")).otherwise(1.0),
        wanted=first,
    )
    title = "Share whose true answer is yes, with confidence intervals"
    value = shares("Share of yes", zero=True)
    figure = Estimates(title, data, value, result.keys).figure(overlay=True)
    place = pl.when("wanted").then("position")
    return replace(figure, data=figure.data.with_columns(place).drop("wanted"))


def tilt(
    table: Frame,
    *,
    layout: Layout = "auto",
    title: str | None = None,
    x_title: str | None = None,
    y_title: str | None = None,
) -> Chart:
    """Draw each sample's fitted distribution, and dash the one from its own rows alone.

    If the tilt holds, the two lie close together. Quantiles are drawn as by `estimates`.

    Parameters
    ----------
    table
        A result of `tilt_distribution` or `tilt_quantiles`.
    layout
        "overlay" gives each sample's curve a colour, and each `by` group a panel.
        "panels" gives each sample a panel. "auto" overlays up to three samples.
    title, x_title, y_title
        Text in place of the default. An empty string leaves the title out.

    See Also
    --------
    estimates : Quantiles with their intervals.

    Examples
    --------
    >>> people = npq.datasets.simulated_survey(2000)
    >>> chart = npq.plot.tilt(people.npq.tilt_distribution("food", "region", basis="log"))
    """
    titles, result = Titles(title, x_title, y_title), read(table, _FITTED, TILTED)
    if result.kind is TILTED:
        return quantiles(result, layout).chart(titles)
    fields, sample = result.fields, samples(result)
    overlay = overlaid(layout, len(sample) <= MOST_BANDS)
    position, places = measured("Value", fields.select(position="value"))
    _, data = measured("", fields.select(estimate="cdf", plain="plain_cdf"))
    return Figure(
        "Distributions fitted by the tilt, and each sample's own",
        data.hstack(places),
        [partial(marks.fitted_and_plain, interpolate=_STEPS)],
        position,
        _CDF,
        colour=sample if overlay else None,
        panel=combined(result.keys if overlay else [*result.keys, sample]),
    ).chart(titles)


def sequential(
    table: Frame,
    *,
    layout: Layout = "auto",
    title: str | None = None,
    x_title: str | None = None,
    y_title: str | None = None,
) -> Chart:
    """Draw a sequential estimate as the observations arrive, up to the stop.

    The band is the table's `lower` and `upper`. Without those it is 1.96 standard errors
    each way, at each n by itself.

    Parameters
    ----------
    table
        A result of `sequential_path`.
    layout
        "overlay" gives each `by` group a colour, and "panels" a panel. "auto" overlays
        up to three.
    title, x_title, y_title
        Text in place of the default. An empty string leaves the title out.

    See Also
    --------
    estimates : Draw the estimates at the stop, if they have limits.

    Examples
    --------
    >>> people = npq.datasets.simulated_survey(2000)
    >>> chart = npq.plot.sequential(people.npq.sequential_path("food", 0.5, error_cost=0.01))
    """
    titles, result = Titles(title, x_title, y_title), read(table, _PATH)
    fields, groups = result.fields, result.keys
    overlay = overlaid(layout, count(groups) <= MOST_BANDS)
    if set(LIMITS) <= set(fields.columns):
        band, data = "with confidence limits", result.estimates("estimate")
    else:
        estimate, reach = (
            pl.col("estimate"),
            pl.col("se") * float(normal_critical(_LEVEL)),
        )
        band = "± 1.96 standard errors"
        data = fields.select(estimate, lower=estimate - reach, upper=estimate + reach)
    value, data = measured("Estimate", data)
    data = banded(data).with_columns(position=fields["n"])
    group = combined(groups)
    late = pl.col("position") >= _SETTLED * pl.col("position").max()
    late = late if group is None else late.over(group.codes)
    seen = pl.concat([data["estimate"], *data.filter(late).select(LIMITS)])
    if seen.count():
        value = replace(value, scale=value.scale | {"domain": [seen.min(), seen.max()]})
    endless = "n_needed" in fields.columns and not fields["n_needed"].count()
    return Figure(
        f"The estimate {'after each row' if endless else 'up to the stop'}, {band}",
        data,
        [partial(marks.band, clip=True), partial(marks.line, strokeWidth=1.25)],
        Axis("Observations", {"zero": True, "padding": 0}, {"tickMinStep": 1}),
        value,
        colour=group if overlay else None,
        panel=None if overlay else group,
    ).chart(titles)


def uniformity(
    values: pl.Series | Frame,
    *,
    title: str | None = None,
    x_title: str | None = None,
    y_title: str | None = None,
) -> Chart:
    """Draw how far a column of uniforms, such as `cpit` gives, departs from uniform.

    The line is their distribution function less the uniform one. It stays inside the
    band 95% of the time if the family holds.

    Parameters
    ----------
    values
        A Series, or a frame that has one column or one named `cpit`. A Struct of
        uniforms is pooled.
    title, x_title, y_title
        Text in place of the default. An empty string leaves the title out.

    See Also
    --------
    coverage : Check a quantile curve.

    Examples
    --------
    >>> uniforms = npq.datasets.engel().npq.cpit("income", "lognormal", shuffle=True)
    >>> chart = npq.plot.uniformity(uniforms["cpit"])
    """
    from scipy import stats

    titles, u = Titles(title, x_title, y_title), _uniforms(values)
    grid = np.linspace(0, 1, _GRID if len(u) else 0)
    half = stats.kstwo.ppf(_LEVEL, max(len(u), 1))
    gap = np.searchsorted(u.to_numpy(), grid, side="right") / max(len(u), 1) - grid
    data = pl.DataFrame({"position": grid, "estimate": gap})
    return Figure(
        f"Departure of {len(u):,} values from uniform, with a 95% band",
        data.with_columns(lower=-half, upper=half, level=0.0),
        [partial(marks.band, color=marks.GREY), marks.level, marks.line],
        Axis("u", {"domain": [0, 1], "padding": 0}),
        Axis("Share at or below u, less u"),
    ).chart(titles)


def _uniforms(values: pl.Series | Frame) -> pl.Series:
    """Return the values, checked and sorted."""
    if not isinstance(values, pl.Series):
        frame = collected(values, "values, if not a Series,")
        if frame.width != 1 and "cpit" not in frame.columns:
            raise ValueError(
                f"values must be one column of uniforms; got {frame.columns}"
            )
        values = frame["cpit"] if "cpit" in frame.columns else frame.to_series()
    columns = (
        values.struct.unnest().get_columns() if values.dtype == pl.Struct else [values]
    )
    if not all(
        column.dtype.is_numeric() or column.dtype == pl.Null for column in columns
    ):
        raise TypeError(
            f'column "{values.name}" must be numeric, but is {values.dtype}'
        )
    u = (
        pl.concat([column.cast(pl.Float64) for column in columns])
        .drop_nulls()
        .drop_nans()
        .sort()
    )
    if len(outside := u.filter(~u.is_between(0, 1))):
        raise ValueError(
            f'values must lie between 0 and 1; "{values.name}" has {outside[0]}'
        )
    return u
