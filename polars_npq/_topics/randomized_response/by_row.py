"""The kernel of `rr_distribution`, where the chances differ by row."""

from __future__ import annotations

import numpy as np

from polars_npq._arrays.segments import Adder
from polars_npq._base.types import Array
from polars_npq._mixtures import by_row
from polars_npq._mixtures.answers import Answers, Question
from polars_npq._rows.results import Table
from polars_npq._rows.rows import Batch, Fold, Rows
from polars_npq._topics.randomized_response.bands import Band
from polars_npq._topics.randomized_response.distribution import (
    curve_fields,
    group_half_width,
)

# A batch holds the scores of this many values at once.
_VALUES_AT_ONCE = 16


def distribution_table(
    rows: Rows,
    question: Question,
    at: Array | None,
    band: Band,
    confidence: float,
) -> Table:
    """Work out F̂ at each possible answer, and read any other values off those."""
    answers, values = Answers(rows, question), np.sort(question.decoy[0])
    events = [by_row.comparing(question, np.less_equal, each) for each in values[:-1]]
    asked = [
        by_row.estimate_events(answers, events[j : j + _VALUES_AT_ONCE], "quantile")
        for j in range(0, len(events), _VALUES_AT_ONCE)
    ]
    found = [each.result() for _, each in asked]
    # Below the first answer F̂ is 0, and at the last it is 1.
    blank, none = answers.blank[:, None], 0 * found[0].se[:, :1]
    unbiased = np.hstack([blank, *(each.value for each in found), blank + 1])
    se = np.hstack([none, *(each.se for each in found), none])
    half = group_half_width(answers, band, confidence) * _noise(answers)
    highest = np.maximum.accumulate(unbiased, axis=1)
    points = values if at is None else at
    place = np.searchsorted(values, points, "right")
    fields = curve_fields(unbiased[:, place], highest[:, place], half[:, None])
    fields |= {
        "value": points,
        "se": se[:, place],
        **answers.details(found[0].df[:, 0]),
    }
    # Without `at`, a group with no answers has no rows.
    groups = np.flatnonzero(answers.complete | (at is not None))
    shape = (rows.n_groups, len(points))
    flat = {k: np.broadcast_to(v, shape)[groups].ravel() for k, v in fields.items()}
    return Table(flat, groups.repeat(len(points)))


def _noise(answers: Answers) -> Array:
    """Return the root of Σ(w/d)²/Σw², by which the band exceeds a direct question's."""
    inverse, question = 1 / answers.weight[:, 0], answers.question

    def add(sums: Array, batch: Batch) -> None:
        share = batch.of(inverse) * (1 if batch.weight is None else batch.weight)
        squares = share * share / (1 if batch.counts is None else batch.counts)
        terms = squares / by_row.chances(question, batch)[1] ** 2
        Adder(batch.group).add(sums, terms)

    sums = answers.rows.fold(Fold(lambda: np.zeros(len(inverse)), add))
    return np.sqrt(sums * answers.n_effective[:, 0])
