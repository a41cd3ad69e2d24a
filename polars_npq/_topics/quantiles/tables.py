"""The kernels of `quantile` and `quantile_interval`."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polars_npq._base.types import Array
from polars_npq._ecdf.definitions import QuantileMethod, check_steps, quantiles
from polars_npq._ecdf.distribution import Distribution
from polars_npq._inference.intervals import Center, intervals
from polars_npq._inference.variance.design import SurveyDesign
from polars_npq._rows.results import Table
from polars_npq._rows.rows import Rows


@dataclass(frozen=True)
class Wanted:
    """Which quantiles of the column `y`, by which definition."""

    p: Array
    method: QuantileMethod
    resolution: float | None

    def distribution(self, rows: Rows) -> Distribution:
        check_steps(rows, "y", self.resolution)
        return Distribution(rows, "y", rows.weight)


def quantile_table(rows: Rows, wanted: Wanted) -> Table:
    p = wanted.p
    values = quantiles(wanted.distribution(rows), p, wanted.method, wanted.resolution)
    return Table.from_grid(rows.n_groups, len(p), {"p": p, "quantile": values})


def median_table(rows: Rows, wanted: Wanted) -> Table:
    table = quantile_table(rows, wanted)
    return Table({"median": table.fields["quantile"]}, table.group)


def interval_table(
    rows: Rows,
    wanted: Wanted,
    *,
    confidence: float,
    center: Center,
    sampling: SurveyDesign | None,
    se_unit: float,
    all_details: bool,
) -> Table:
    distribution = wanted.distribution(rows)
    found = intervals(
        rows,
        distribution,
        wanted.p,
        np.full(rows.n_groups, confidence),
        method=wanted.method,
        resolution=wanted.resolution,
        center=center,
        sampling=sampling,
        deff=all_details,
    )
    found.caveats.issue(rows)
    fields = {
        "p": wanted.p,
        "quantile": found.quantile,
        "lower": found.lower,
        "upper": found.upper,
        "se": found.se * se_unit,
        "n": distribution.n[:, None],
        "df": found.df,
        "weight": found.weight,
        "n_effective": found.n_effective,
    }
    if all_details:
        warning = found.caveats.texts(found.quantile.size)
        fields |= {"design_df": found.design_df, "deff": found.deff}
        fields["warning"] = warning.reshape(found.quantile.shape)
    return Table.from_grid(rows.n_groups, len(wanted.p), fields)
