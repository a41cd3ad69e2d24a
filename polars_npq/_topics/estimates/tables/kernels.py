"""The kernels of `estimate` and `compare`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from polars_npq._base.types import Array
from polars_npq._ecdf.definitions import check_steps
from polars_npq._inference.limits import bonferroni
from polars_npq._rows.caveats import Caveats
from polars_npq._rows.reference import SAMPLE
from polars_npq._rows.results import Coded, Table, Value, null_where
from polars_npq._rows.rows import Batch, Context, Rows
from polars_npq._topics.estimates.combining import Outcome
from polars_npq._topics.estimates.fitting import Size
from polars_npq._topics.estimates.results import Groups, Line, Method, results
from polars_npq._topics.estimates.statistics.variates import Variate
from polars_npq._topics.estimates.tables.samples import find_samples

_SIZES_UNKNOWN = (
    "the error of a total or count depends on whether the {0}' numbers of rows were fixed "
    "in advance, and these limits, which take them as fixed, may be far too short; say "
    "which with survey=npq.Survey(weights), if they fell out by chance, or with "
    "npq.Survey(weights, strata=...), naming the columns that make the {0}"
)


@dataclass(frozen=True)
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
    stepped: Sequence[str]
    # False if the estimates are categories, which have no standard error.
    has_distance: bool

    def checked(self, rows: Rows) -> Rows:
        stepped = self.stepped

        def as_floats(batch: Batch) -> Batch:
            floats = {name: batch[name].astype(np.float64) for name in stepped}
            return Batch({**batch.columns, **floats}, batch.group)

        for column, resolution in dict.fromkeys(
            (y.column, y.resolution) for y in self.variates
        ):
            check_steps(rows, column, resolution)
        return rows.map(as_floats) if stepped else rows

    def level(self, claims: Array) -> Array:
        """Return each interval's confidence, in tables that have so many."""
        return bonferroni(self.confidence, claims if self.simultaneous else 0 * claims)


def estimate_table(rows: Rows, request: Request) -> Table:
    group, lines = np.arange(rows.n_groups), request.lines(rows.context)
    groups = Groups(request.checked(rows), rows.context.pools, [group])
    level = request.level(np.full(len(group), len(lines)))
    found, sizes = results(groups, lines, request.method, level)
    # An expression knows of groups only when it is handed several.
    if request.grouped or rows.n_groups > 1:
        _doubt_totals(request, lines, found, "groups")
    return _table(rows, request, lines, group, found, sizes, Caveats())


def comparison_table(
    rows: Rows, request: Request, reference: Any, *, ratio: bool
) -> Table:
    lines = request.lines(rows.context)
    samples = find_samples(request.checked(rows), request.variates, reference)
    sides, family = [samples.own, samples.reference], samples.family[samples.own]
    overs = {y.over for y in request.variates if y.over is not None}
    groups = Groups(samples.rows, {over: samples.pools(over) for over in overs}, sides)
    level = request.level(
        np.bincount(family, minlength=rows.n_groups)[family] * len(lines)
    )
    found, sizes = results(groups, lines, request.method, level, "/" if ratio else "-")
    _doubt_totals(request, lines, found, "samples")
    sizes = [_pooled(size, *sides) for size in sizes]
    told = samples.caveats.at(family)
    table = _table(rows, request, lines, family, found, sizes, told)
    labels = Coded(SAMPLE, samples.label[samples.own].repeat(len(lines)))
    return Table({**table.fields, SAMPLE: labels}, table.group)


def _doubt_totals(
    request: Request, lines: Sequence[Line], found: Sequence[Outcome], divided: str
) -> None:
    for line, outcome in zip(lines, found, strict=True):
        if request.method.design_of(line) is None and line.nodes[0].degree != 0:
            outcome.caveats[_SIZES_UNKNOWN.format(divided)] = ~np.isnan(outcome.se)


def _table(
    rows: Rows,
    request: Request,
    lines: Sequence[Line],
    group: Array,
    found: Sequence[Outcome],
    sizes: Sequence[Size],
    told: Caveats,
) -> Table:
    """Return a row for each case and line. The reasons in `told` were warned of."""

    def by_case(columns: Sequence[Array]) -> Array:
        return np.ma.column_stack(columns).ravel() if columns else np.zeros(0)

    def texts(by_line: list[str | None]) -> Array:
        column = np.tile(np.array(by_line, dtype=object), len(group))
        return null_where(np.equal(column, None), column)  # type: ignore[call-overload]

    fields: dict[str, Value] = {
        "statistic": texts([line.label for line in lines]),
        "at": np.tile([line.at for line in lines], len(group)),
        "level": texts([line.level for line in lines]),
    }
    for records, names in ((found, Outcome._fields[:-1]), (sizes, Size._fields)):
        fields |= {name: by_case([getattr(r, name) for r in records]) for name in names}
    if not request.has_distance:
        fields["se"] = np.full(len(lines) * len(group), np.nan)
    if request.method.deff:
        reasons = [(told | each.caveats).texts(len(group)) for each in found]
        fields["warning"] = by_case(reasons)
    # Each reason is given once, with the first statistic that has it.
    said = set()
    for line, outcome in zip(lines, found, strict=True):
        for reason, mask in outcome.caveats.items():
            if reason not in said and mask.any():
                said.add(reason)
                groups = np.bincount(group[mask], minlength=rows.n_groups) > 0
                rows.warn(groups, f"for {line}, {reason}")
    return Table(fields, group.repeat(len(lines)))


def _pooled(size: Size, own: Array, base: Array) -> Size:
    """Return the size of each sample and its reference together."""
    weight = size.weight[own] + size.weight[base]
    squares = sum(
        np.nan_to_num((size.weight[g] / weight) ** 2 / size.n_effective[g])
        for g in (own, base)
    )
    return Size(
        size.n[own] + size.n[base], weight, np.where(weight > 0, 1 / squares, 0)
    )
