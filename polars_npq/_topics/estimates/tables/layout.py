"""From the results of a table's lines to its rows and its warnings."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from polars_npq._base.types import Array
from polars_npq._rows.caveats import Caveats
from polars_npq._rows.results import null_where
from polars_npq._rows.rows import Rows
from polars_npq._topics.estimates.combining import Outcome
from polars_npq._topics.estimates.fitting import Size
from polars_npq._topics.estimates.tables.lines import Line
from polars_npq._topics.estimates.tables.outcomes import LineResult
from polars_npq._topics.estimates.tables.request import Request

_OUTCOME_FIELDS = [name for name in Outcome._fields if name != "caveats"]


def fields_of_results(
    request: Request,
    lines: Sequence[Line],
    results: Sequence[LineResult],
    n_cases: int,
    warned: Caveats,
) -> dict[str, Array]:
    """Return a row for each case and line. The results' sizes are by case.

    `warned` has the cases' caveats that are no line's own, and have been issued already.
    """
    fields = {
        "variable": _texts([line.variable for line in lines], n_cases),
        "statistic": _texts([line.label for line in lines], n_cases),
        "part": _texts([line.gap for line in lines], n_cases),
        "at": np.tile([line.at for line in lines], n_cases),
        "level": _texts([line.level for line in lines], n_cases),
    }
    for name in _OUTCOME_FIELDS:
        fields[name] = _by_case([getattr(result.outcome, name) for result in results])
    for name in Size._fields:
        fields[name] = _by_case([getattr(result.size, name) for result in results])
    if not request.has_distance:
        fields["se"] = np.full(len(lines) * n_cases, np.nan)
    if request.lists_warnings:
        caveats = [warned | result.outcome.caveats for result in results]
        fields["warning"] = _by_case([of_line.texts(n_cases) for of_line in caveats])
    return fields


def _by_case(by_line: Sequence[Array]) -> Array:
    """Return the first case's entry for every line, then the second case's, and so on."""
    return np.ma.column_stack(by_line).ravel() if by_line else np.zeros(0)


def _texts(by_line: Sequence[str | None], n_cases: int) -> Array:
    missing = np.array([text is None for text in by_line], dtype=bool)
    texts = np.array(by_line, dtype=object)
    return null_where(np.tile(missing, n_cases), np.tile(texts, n_cases))


def warn_of_results(
    rows: Rows, lines: Sequence[Line], results: Sequence[LineResult], group: Array
) -> None:
    """Issue each caveat once, with the first line that has it. `group` is by case."""
    issued = set()
    for line, result in zip(lines, results, strict=True):
        for text, mask in result.outcome.caveats.items():
            if text not in issued and mask.any():
                issued.add(text)
                concerned = np.bincount(group[mask], minlength=rows.n_groups) > 0
                rows.warn(concerned, f"for {line}, {text}")
