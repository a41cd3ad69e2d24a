"""What a call asks of its kernel, once its arguments are checked and its dtypes known."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from polars_npq._base.types import Array
from polars_npq._ecdf.definitions import check_steps
from polars_npq._inference.limits import bonferroni
from polars_npq._inference.variance.design import SurveyDesign
from polars_npq._rows.rows import Batch, Context, Rows
from polars_npq._topics.estimates.balance.tilts import Balance
from polars_npq._topics.estimates.combining import IntervalKind
from polars_npq._topics.estimates.looks import Monitoring
from polars_npq._topics.estimates.statistics.variates import Variate
from polars_npq._topics.estimates.tables.lines import Line


@dataclass(frozen=True)
class Method:
    """How the errors and limits are to be made."""

    design: SurveyDesign | None
    # The design for statistics that pool groups, which are then domains of one sample.
    pooling_design: SurveyDesign | None
    interval: IntervalKind
    # The design effects are wanted.
    deff: bool
    # Under `imputation=`, for each label: the fields that say which imputations it keeps.
    choosers: Mapping[str, Sequence[str]]
    balance: Balance | None
    monitoring: Monitoring | None

    def design_of(self, line: Line) -> SurveyDesign | None:
        pools_target = self.balance is not None and self.balance.target == "pooled"
        return self.pooling_design if line.pools_groups or pools_target else self.design


@dataclass(frozen=True, kw_only=True)
class Request:
    # The lines of one group's table, which may depend on the categories that occur.
    lines: Callable[[Context], list[Line]]
    variates: Sequence[Variate]
    method: Method
    confidence: float
    simultaneous: bool
    # The call has `by` keys.
    grouped: bool
    # The columns that come as whole numbers: the positions of an Enum's categories.
    enum_columns: Sequence[str]
    # False if the estimates are categories, which have no standard error.
    has_distance: bool
    # The table has a column for each row's own warnings.
    lists_warnings: bool

    def prepared(self, rows: Rows) -> Rows:
        return prepared(rows, self.variates, self.enum_columns)

    def confidence_of(self, n_intervals: Array) -> Array:
        """Return each interval's confidence, given how many its `by` group has."""
        if self.simultaneous:
            return bonferroni(self.confidence, n_intervals)
        return np.full(len(n_intervals), self.confidence)


def prepared(
    rows: Rows, variates: Sequence[Variate], enum_columns: Sequence[str]
) -> Rows:
    """Check each variable against its resolution, and return them all as floats."""
    recorded = dict.fromkeys((y.column, y.resolution) for y in variates)
    for column, resolution in recorded:
        check_steps(rows, column, resolution)

    def as_floats(batch: Batch) -> Batch:
        floats = {name: batch[name].astype(np.float64) for name in enum_columns}
        return Batch({**batch.columns, **floats}, batch.group)

    return rows.map(as_floats) if enum_columns else rows
