"""The kernel of `rr_estimate`."""

from __future__ import annotations

import numpy as np

from polars_npq._inference.distributions import student_critical
from polars_npq._mixtures.answers import Answers, Question
from polars_npq._mixtures.means import mean
from polars_npq._rows.results import Table
from polars_npq._rows.rows import Rows
from polars_npq._topics.randomized_response.kernels import Kernel, kernel_statistic
from polars_npq._topics.randomized_response.statistics import (
    StatisticName,
    pair_statistic,
)

# With fewer rows in a sample, the interval of a variance covers less than 92%.
_FEW_ROWS = 20
# A pair of heavy rows counts by the product of their weights. Intervals fall short once
# the weights leave a sample this few effective rows, and cut them by this factor.
_FEW_EFFECTIVE, _UNEVEN = 30, 3


def estimate_table(
    rows: Rows,
    question: Question,
    statistic: StatisticName | Kernel,
    *,
    degree: int,
    unbiased: bool,
    confidence: float,
) -> Table:
    with_means = not callable(statistic) and statistic != "kendall_tau"
    answers = Answers(rows, question, with_means=with_means)
    if callable(statistic):
        found = kernel_statistic(answers, statistic, degree, unbiased=unbiased)
    elif statistic == "mean":
        found = mean(answers).estimate.result()
    else:
        found = pair_statistic(answers, statistic, unbiased=unbiased)
    t = student_critical(confidence, found.df)
    lower, upper = found.limits(t, np.array(confidence))

    enough = np.all(answers.n >= (degree if unbiased else 1), axis=1)
    rows.warn(answers.complete & ~enough, f"a sample has fewer than {degree} rows")
    for reason, mask in found.caveats.items():
        rows.warn(enough & answers.complete & mask[:, 0], reason)
    fewest = answers.n.min(axis=1)
    rows.warn(
        enough & (fewest > 1) & (fewest < _FEW_ROWS) & (degree > 1),
        f"a sample has under {_FEW_ROWS} rows, so the interval of a statistic of several "
        "rows may be too short; pool groups",
    )
    dominated = answers.n_effective < np.minimum(_FEW_EFFECTIVE, answers.n / _UNEVEN)
    rows.warn(
        enough & np.any(dominated, axis=1) & (degree > 1),
        "a few rows carry most of the weight, so the interval of a statistic of several "
        "rows may be too short; trim the largest weights, or pool groups",
    )
    estimates = {
        "estimate": found.value,
        "se": found.se,
        "lower": lower,
        "upper": upper,
    }
    fields = {k: np.where(enough[:, None], v, np.nan) for k, v in estimates.items()}
    fields |= {"n": answers.n.sum(axis=1)[:, None], **answers.details(found.df[:, 0])}
    return Table({name: array[:, 0] for name, array in fields.items()})
