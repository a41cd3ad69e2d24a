"""The kernels of `fractile_test` and `fractile_coverage`: section 4 of the paper."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from polars_npq._arrays.segments import segment_starts
from polars_npq._base.types import Array
from polars_npq._ecdf.rounding import lattice
from polars_npq._inference.pearson import SAME, pearson
from polars_npq._inference.variance.design import SurveyDesign
from polars_npq._rows.results import Table, null_where
from polars_npq._rows.rows import COUNTS, Rows
from polars_npq._topics.fractiles import calibration, regions
from polars_npq._topics.fractiles.calibration import Calibration, Verdict
from polars_npq._topics.fractiles.cells import Covariates, FractileCells, regrouped
from polars_npq._topics.fractiles.choice import cuts_for_a_test
from polars_npq._topics.fractiles.regions import CellShares


@dataclass(frozen=True)
class Hypothesis:
    """That the inputs `curve.i` are the quantiles at ascending `p`, and how to test it."""

    p: Array
    calibration: Calibration
    confidence: float
    resolution: float | None
    seed: int
    sampling: SurveyDesign | None = None


class _Tested(NamedTuple):
    cells: FractileCells
    extremes: list[Array]
    shares: CellShares
    # By cell: the (cells, m) shares that count, and their χ², which is 0 without rows.
    share: Array
    chi2: Array
    # By group.
    largest: Array
    verdict: Verdict
    failed: Array


def _shares(cells: FractileCells, null: Hypothesis) -> tuple[CellShares, list[Array]]:
    """Return the cells' shares and ranges, and warn of what distorts the shares."""
    p, m, step = null.p, len(null.p), null.resolution
    checked = regions.uncrossed(cells.rows, p)
    if step is None:
        whole, group = lattice(cells.input.n_groups, "y"), cells.group
        watch = replace(whole, add=lambda s, b: whole.add(s, regrouped(b, group)))
        fold = cells.extremes().beside(watch)
        extremes, seen = checked.fold(fold)
    else:
        extremes = checked.fold(cells.extremes())

    if cells.rows.weighted:
        shares = regions.weigh_below(cells, m, step, null.sampling)
    elif step is None:
        shares = regions.count_below(cells.rows, m)
    else:
        shares = regions.draw_below(cells.rows, m, step, null.seed)

    if step is None:
        regions.warn_of_rounding(cells, seen.steps()[cells.group], p, shares.size)
    else:
        regions.warn_of_blur(cells, step, p, shares.size)
    if _are_taken_one_by_one(cells.rows, null.sampling):
        regions.warn_of_neighbours(cells, step, shares.high)
    return shares, extremes


def _are_taken_one_by_one(rows: Rows, sampling: SurveyDesign | None) -> bool:
    """Say if the rows are single observations, with no design to explain their likeness."""
    if COUNTS in rows.context.names:
        return False
    return sampling is None or not (sampling.columns or sampling.clustered)


def _tested(rows: Rows, x: Covariates, null: Hypothesis) -> _Tested:
    """Return τ², the largest of the cells' χ², and all that leads to it.

    With weights, the curves' shares are not multinomial, so each is tested by itself.
    """
    cuts = x.given_cuts(rows.n_groups) or cuts_for_a_test(rows, x.count)
    cells, p = FractileCells(rows, cuts, x.ties), null.p
    shares, extremes = _shares(cells, null)
    cells.warn_of_sorted_ties(extremes, shares.n[:, 0])
    kept, chances = shares.n[:, 0] > 0, np.diff(p, prepend=0, append=1)
    if rows.weighted:
        share = p.clip(shares.low, shares.high)
        chi2 = (shares.size * (share - p) ** 2 / (p * (1 - p))).max(axis=1)
    else:
        share = regions.best_fitting(shares.low, shares.high, p)
        chi2 = pearson(shares.n * np.diff(share, prepend=0, append=1), chances)
    chi2, largest = np.where(kept, chi2, 0), np.zeros(rows.n_groups)
    np.fmax.at(largest, cells.group, chi2)

    group, size, level = cells.group[kept], shares.size[kept], null.confidence
    k, m = cells.total(kept), len(p)
    if rows.weighted:
        k, m = k * m, 1
    if null.calibration == "chi2":
        verdict = calibration.chi2_verdict(largest, k, m, level)
    elif null.calibration == "gumbel":
        verdict = calibration.gumbel_verdict(largest, k, m, level)
        rows.warn(k == 1, 'calibration="gumbel" needs at least two cells')
    elif rows.weighted:
        df = np.array(np.inf) if null.sampling is None else shares.df[kept]
        verdict = calibration.weighted_verdict(largest, group, size, df, p, level)
    else:
        verdict = calibration.exact_verdict(largest, group, size[:, 0], chances, level)
    failed = cells.crowded(shares.n[:, 0]) | (cells.total(np.isnan(chi2)) > 0)
    return _Tested(cells, extremes, shares, share, chi2, largest, verdict, failed)


def verdict_table(rows: Rows, x: Covariates, null: Hypothesis) -> Table:
    """Return each group's verdict, and the cell that fits worst."""
    found = _tested(rows, x, null)
    cells, failed, n = found.cells, found.failed, found.shares.n[:, 0]
    leading = found.chi2 >= found.largest[cells.group] * (1 - SAME)
    leaders = np.flatnonzero(leading & (n > 0))
    leaders = leaders[segment_starts(cells.group[leaders])]
    worst = np.zeros(rows.n_groups, dtype=np.intp)
    worst[cells.group[leaders]] = leaders

    def at_worst(values: Array) -> Array:
        padded = values if len(values) else np.zeros(1, dtype=values.dtype)
        return null_where(failed, padded[worst])

    def shown(chi2: Array) -> Array:
        return null_where(failed, np.sqrt(chi2) if len(null.p) == 1 else chi2)

    ranges = cells.enclosing(found.extremes)
    return Table(
        {
            "statistic": shown(found.largest),
            "pvalue": null_where(failed, found.verdict.pvalue),
            "critical_value": shown(found.verdict.critical_value),
            "k": cells.total(n > 0),
            "n": cells.total(n),
            "worst_fractile": at_worst(cells.fractile),
            "x_min": x.packed([at_worst(r[0]) for r in ranges]),
            "x_max": x.packed([at_worst(r[1]) for r in ranges]),
        }
    )


def coverage_table(rows: Rows, x: Covariates, null: Hypothesis) -> Table:
    """Return each cell's share at or below each curve, and the limits that τ sets on it.

    A share's z² is at most its cell's χ², so one outside its limits makes the test reject.
    """
    found, p = _tested(rows, x, null), null.p
    shares, se = found.shares, np.sqrt(p * (1 - p) / found.shares.size)
    critical = np.where(found.failed, np.nan, found.verdict.critical_value)
    reach = np.sqrt(critical)[found.cells.group, None] * se
    grids = {
        "p": p,
        "share": found.share,
        "z": (found.share - p) / se,
        "lower": np.maximum(p - reach, 0),
        "upper": np.minimum(p + reach, 1),
        "se": se,
        "df": shares.df,
        "weight": shares.weight,
        "n_effective": shares.n_effective,
    }
    return found.cells.table(x, found.extremes, shares.n[:, 0], len(p), grids)
