"""The kernels of `fractile_quantiles` and `fractile_means`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from polars_npq._base.types import Array
from polars_npq._ecdf.definitions import check_steps, quantiles
from polars_npq._ecdf.distribution import Distribution
from polars_npq._ecdf.first_pass import first_pass
from polars_npq._ecdf.ladders import value_ranges
from polars_npq._inference.distributions import student_critical
from polars_npq._inference.intervals import Center, Intervals, intervals
from polars_npq._inference.limits import bonferroni, mean_caveats, of_mean
from polars_npq._inference.score_errors import ScoreErrors
from polars_npq._inference.standard_errors import StandardErrors
from polars_npq._inference.variance.design import SurveyDesign
from polars_npq._inference.variance.scores import Estimand, Values
from polars_npq._rows.pending import Pending
from polars_npq._rows.results import Table, null_where
from polars_npq._rows.rows import Rows
from polars_npq._topics.fractiles.cells import (
    Covariates,
    FractileCells,
    regrouped,
    sums,
)
from polars_npq._topics.fractiles.choice import cuts_for_a_fit, cuts_for_prediction
from polars_npq._topics.fractiles.conformal import (
    CellMethod,
    conformal_quantiles,
    plain_method,
    rows_needed,
)
from polars_npq._topics.fractiles.controls import Controls, Regression, check_size
from polars_npq._topics.fractiles.edges import Drift, Edges, drift, edge_errors, gap

_NULL = "a confidence limit is null, because "
_ONE_ROW = f"{_NULL}a cell has just one row; choose fewer groups"
_NO_DEGREES = f"{_NULL}a cell has no two clusters in one stratum; choose fewer groups"
_SATURATED = f"{_NULL}the cells and controls are as many as the rows; use fewer of them"


@dataclass(frozen=True)
class Limits:
    """What the confidence limits of a table of cells are to hold for."""

    confidence: float
    simultaneous: bool
    edges: Edges
    sampling: SurveyDesign | None = None

    def levels(self, claims: Array) -> Array:
        """Return the confidence of each interval, in groups with so many of them."""
        return bonferroni(self.confidence, claims if self.simultaneous else 0 * claims)


def quantile_table(
    rows: Rows,
    x: Covariates,
    limits: Limits,
    *,
    p: Array,
    method: CellMethod,
    resolution: float | None,
    center: Center,
    se_unit: float,
) -> Table:
    """Return the quantiles of `y` in each cell that has rows: the paper's f_nk."""
    check_steps(rows, "y", resolution)
    conformal, plain = method == "conformal", plain_method(method)
    cuts = x.given_cuts(rows.n_groups) or (
        cuts_for_prediction(rows, x.count, rows_needed(p))
        if conformal
        else cuts_for_a_fit(rows, p, x.count, resolution)
    )
    cells = FractileCells(rows, cuts, x.ties)
    sizes = first_pass(cells.rows.n_groups, "y", rows.weight)
    first, extremes = cells.rows.fold(sizes.beside(cells.extremes()))
    levels = limits.levels(cells.total(first.n > 0) * len(p))
    distribution = Distribution(cells.rows, "y", rows.weight, first)
    estimated = limits.edges == "estimated" and first.n.any()
    edges = edge_errors(cells, limits.sampling) if estimated else []
    found = intervals(
        cells.rows,
        distribution,
        p,
        levels[cells.group],
        method=plain,
        resolution=resolution,
        center=center,
        sampling=limits.sampling,
    )
    cells.warn_of_sorted_ties(extremes, first.n)
    crowded = cells.crowded(first.n)
    for reason, mask in found.caveats.items():
        cells.warn(mask.any(axis=1) & ~crowded[cells.group], reason)

    def again(recut: FractileCells) -> Array:
        moved = Distribution(recut.rows, "y", rows.weight)
        return quantiles(moved, p, plain, resolution)

    if estimated:
        moves = drift(cells, found.quantile, again, levels, crowded, edges)
        found = _widened(found, moves, cells)
    if conformal:
        found = found._replace(quantile=conformal_quantiles(cells, distribution, p))
    grids = {
        "p": p,
        "quantile": found.quantile,
        "lower": found.lower,
        "upper": found.upper,
        "se": found.se * se_unit,
        "df": found.df,
        "weight": found.weight,
        "n_effective": found.n_effective,
    }
    return cells.table(x, extremes, first.n, len(p), grids)


def _widened(found: Intervals, moves: Drift, cells: FractileCells) -> Intervals:
    half = np.stack(
        [gap(found.quantile, found.lower), gap(found.upper, found.quantile)]
    )
    more = gap(moves.added_to(half), half)
    lower, upper = np.ma.getdata(found.lower), np.ma.getdata(found.upper)
    if lower.dtype.kind == "f":
        lower, upper = lower - more[0], upper + more[1]
    else:
        # Times and categories move by whole steps, and not past the values that occur.
        rows = cells.input
        ends = rows.fold(value_ranges(rows.n_groups, "y", lower.dtype))
        steps = np.ceil(np.nan_to_num(more)).astype(np.int64)
        lower = np.maximum(lower - steps[0], ends[0, cells.group, None])
        upper = np.minimum(upper + steps[1], ends[1, cells.group, None])
    unknown = np.isnan(more)
    return found._replace(
        lower=null_where(unknown[0], lower), upper=null_where(unknown[1], upper)
    )


def mean_table(
    rows: Rows,
    x: Covariates,
    limits: Limits,
    *,
    controls: Controls,
    averaged: Sequence[bool],
) -> Table:
    """Return the mean of `y` in each cell that has rows: Mahalanobis's fractile graph.

    `averaged` says which covariates have a mean.
    """
    cells, sampling = (
        FractileCells(rows, x.given_cuts(rows.n_groups), x.ties),
        limits.sampling,
    )
    x_sums = sums(cells.rows, lambda b: b.many("x"), x.count)
    y_ranges = value_ranges(len(cells.group), "y", np.dtype(np.float64))
    ((weight, *x_totals), y_range), extremes = cells.rows.fold(
        x_sums.beside(y_ranges).beside(cells.extremes())
    )
    cells.warn_of_sorted_ties(extremes, weight)
    largest = np.zeros(rows.n_groups)
    np.maximum.at(
        largest, cells.group, np.where(weight > 0, abs(y_range).max(axis=0), 0)
    )
    check_size(rows, "y", largest)
    fit = Regression(cells, controls) if any(controls) and weight.any() else None
    outcomes = cells.rows if fit is None else fit.adjusted(cells).precomputed()
    proportion = _proportions(cells, y_range) & (fit is None)
    estimand: Estimand = "proportion" if proportion.any() else "mean"
    asked = _mean_of("y", outcomes, sampling, weight, estimand)
    estimated, lift = limits.edges == "estimated" and weight.any(), None
    edges = edge_errors(cells, sampling) if estimated else []
    if estimated and fit is not None:
        # The controls' means are estimated too, and their error lifts all cells alike.
        whole = outcomes.map(
            partial(regrouped, group_of_cell=cells.group), rows.n_groups
        )
        lift = _mean_of("effect", whole, sampling, cells.total(weight))
    adjusted = None if fit is None else fit.standard_errors(outcomes, asked, sampling)
    errors = asked.result()
    mean, se, n = errors.value, errors.se, errors.n[:, 0]
    if adjusted is not None:
        se = np.where(np.isnan(se), np.nan, adjusted[:, None])

    levels, crowded = limits.levels(cells.total(n > 0)), cells.crowded(n)
    t = student_critical(levels[cells.group, None], errors.df)
    # Equal values have no error, though their weighted sums are rounded.
    se = se * ((y_range[0] != y_range[1])[:, None] | (fit is not None))
    saturated, errors = np.isnan(se) & ~np.isnan(errors.se), replace(errors, se=se)
    half = abs(
        np.array(of_mean(errors, t, levels[cells.group, None], proportion)) - mean
    )
    _warn_of_means(cells, errors, saturated, proportion, crowded)

    if estimated:
        moves = drift(cells, mean, partial(_means, fit), levels, crowded, edges)
        if lift is not None:
            reach = t * lift.result().se[cells.group]
            moves = moves._replace(squares=moves.squares + reach**2)
        half, se = moves.added_to(half), moves.added_to(t * se).mean(axis=0) / t

    lower, upper = mean - half[0], mean + half[1]
    grids = {
        "mean": mean,
        "lower": np.where(proportion, lower.clip(0), lower),
        "upper": np.where(proportion, upper.clip(max=1), upper),
        "se": se,
        "df": errors.df,
        "weight": errors.weight,
        "n_effective": errors.n_effective,
    }
    table = cells.table(x, extremes, n, 1, grids)
    # Rounding must not take a mean of equal values out of their range.
    x_means = [
        null_where(np.array(not has_mean), np.clip(total / weight, *ends)[n > 0])
        for total, ends, has_mean in zip(
            x_totals, cells.enclosing(extremes), averaged, strict=True
        )
    ]
    return Table({**table.fields, "x_mean": x.packed(x_means)}, table.group)


def _mean_of(
    name: str,
    rows: Rows,
    sampling: SurveyDesign | None,
    weight: Array,
    estimand: Estimand = "mean",
) -> Pending[StandardErrors]:
    score_errors = ScoreErrors(rows, sampling, total_weight=weight)
    return score_errors.of(
        [Values(lambda b: [b[name]], estimand=estimand)], skewness=True
    )


def _means(fit: Regression | None, cells: FractileCells) -> Array:
    """Return the means of other cells, with the controls' slopes left as they are."""
    rows = cells.rows if fit is None else fit.adjusted(cells)
    weight, total = rows.fold(sums(rows, lambda batch: [batch["y"]], 1))
    return (total / weight)[:, None]


def _proportions(cells: FractileCells, y_range: Array) -> Array:
    """Return a column that says if each cell's group has nothing but zeros and ones."""
    others = cells.total((y_range[0] < 0) | (y_range[1] > 1))
    if not others.all():
        _, between = cells.rows.fold(sums(cells.rows, lambda b: [b["y"] % 1 > 0], 1))
        others = others + cells.total(between)
    return (others == 0)[cells.group, None]


def _warn_of_means(
    cells: FractileCells,
    errors: StandardErrors,
    saturated: Array,
    proportion: Array,
    crowded: Array,
) -> None:
    """Name the first cause of each null limit, and the reasons to doubt the others."""
    left = (errors.n > 0) & ~crowded[cells.group, None]
    causes = {
        _ONE_ROW: errors.n == 1,
        _NO_DEGREES: errors.df <= 0,
        **errors.caveats,
        _SATURATED: saturated,
        **mean_caveats(errors, proportion),
    }
    for reason, mask in causes.items():
        cells.warn((left & mask)[:, 0], reason)
        left = left & ~(mask & np.isnan(errors.se))
