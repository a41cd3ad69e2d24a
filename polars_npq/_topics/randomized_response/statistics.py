"""U-statistics (3.12) and V-statistics (3.15) of the question's distribution.

The variance is (3.24): degree² times that of Σᵢ cᵢ·(sample i's mean of h), where h is a
row's average of the kernel over the other rows. A decoy is one more sample, which is
known, may meet itself, and adds no variance. Rows here are weighted by their shares of
their samples.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np

from polars_npq._arrays.pair_sums import concordance_sums
from polars_npq._arrays.segments import Adder, add_at
from polars_npq._base.threads import parallel_map
from polars_npq._base.types import Array
from polars_npq._ecdf.cumulative import Cumulative
from polars_npq._inference.variance.scores import Values
from polars_npq._mixtures.answers import ARM, Answers
from polars_npq._mixtures.means import Estimate, nearly_normal
from polars_npq._rows.ordering import sorted_rows
from polars_npq._rows.rows import COUNTS, WEIGHT, Batch, Fold, Rows

StatisticName: TypeAlias = Literal[
    "mean", "variance", "gini_mean_difference", "covariance", "kendall_tau"
]
# The working arrays of Kendall's tau, for each row.
_KENDALL_ROW_BYTES = 400


def from_averages(answers: Answers, value: Array, rows: Rows, degree: int) -> Estimate:
    """Return an estimate with the error (3.24), from the samples' rows and their `h`."""
    scores = Values(lambda batch: [batch["h"]])
    errors = answers.errors(
        lambda each: each.of([scores], skewness=True), rows
    ).result()
    errors = replace(errors, se=degree * errors.se)
    return nearly_normal(answers, value[:, None], errors)


def without_decoy(answers: Answers, rows: Rows) -> Rows:
    n_samples = answers.n.shape[1]
    if not answers.mixing.decoy_answers:
        return rows
    return rows.map(lambda batch: batch.take(batch[ARM] < n_samples))


def single_share(batch: Batch) -> Array:
    """Return the share of one of the observations that a row stands for."""
    return batch[WEIGHT] / batch.columns.get(COUNTS, 1.0)


class PairKernel:
    """A kernel of two rows that is 0 on a row and itself.

    Each row has two sums of the kernel: `mixed`, against F̂, and `own`, against its own
    sample's G. A V-statistic averages the first. A U-statistic leaves each row out of its
    own sample, which scales up the second.
    """

    def __init__(self, answers: Answers, *, unbiased: bool) -> None:
        c = answers.mixing.coefficients
        # The weight of a sample's pairs of distinct rows is 1 − 1/(Kish's size).
        gain = np.where(answers.n > 1, c / (answers.n_effective - 1), 0)
        decoy = np.zeros((len(gain), 1))
        self.coefficients = answers.mixing.arm_coefficients
        self._left_out = np.append(c * unbiased, 0)
        self.gain = np.hstack([gain * unbiased, decoy])[:, : len(self.coefficients)]

    def term(self, batch: Batch, mixed: Array, own: Array) -> Array:
        """Return each row's term of (3.12) or (3.15)."""
        arm = batch[ARM]
        average = mixed + self.gain[batch.group, arm] * own
        return self.coefficients.take(arm) * batch[WEIGHT] * average

    def h(self, batch: Batch, mixed: Array, own: Array) -> Array:
        share = single_share(batch)
        growth = np.where(share < 1, share / (1 - share), 0)
        return mixed + self._left_out.take(batch[ARM]) * growth * own


def pair_statistic(
    answers: Answers, name: StatisticName, *, unbiased: bool
) -> Estimate:
    """Return a built-in statistic of degree 2."""
    pairs = PairKernel(answers, unbiased=unbiased)
    if name in ("variance", "covariance"):
        return _covariance(answers, pairs)
    sums_of = _concordances if name == "kendall_tau" else _distances
    n_groups = answers.rows.n_groups

    def finish(batch: Batch, mixed: Array, own: Array) -> Batch:
        columns = {
            "term": pairs.term(batch, mixed, own),
            "h": pairs.h(batch, mixed, own),
        }
        return Batch(
            {**batch.only(ARM, WEIGHT, COUNTS).columns, **columns}, batch.group
        )

    rows = sums_of(answers, finish).precomputed()
    value = rows.fold(
        Fold(
            lambda: np.zeros(n_groups), lambda sums, b: add_at(sums, b.group, b["term"])
        )
    )
    return from_averages(answers, value, without_decoy(answers, rows), 2)


# From rows and their sums `mixed` and `own`, to the rows that are kept.
Finish = Callable[[Batch, Array, Array], Batch]


def _covariance(answers: Answers, pairs: PairKernel) -> Estimate:
    """Use moments for the kernel ½(xᵢ − xⱼ)(yᵢ − yⱼ), where x may be y."""
    names, c = answers.question.columns, pairs.coefficients
    origins = answers.means[:, :, 0]
    n_groups, n_arms = pairs.gain.shape

    def centred(batch: Batch) -> tuple[Array, Array]:
        found = [batch[n] - batch.of(o) for n, o in zip(names, origins, strict=True)]
        return found[0], found[-1]

    def add(sums: Array, batch: Batch) -> None:
        (x, y), adder = centred(batch), Adder(batch.group * n_arms + batch[ARM])
        for total, term in zip(sums, (x, y, x * y), strict=True):
            adder.add(total, term, batch.weight)

    rows = answers.shares()
    by_cell = rows.fold(Fold(lambda: np.zeros((3, n_groups * n_arms)), add))
    add(by_cell, answers.decoy_rows())
    # The means of x, y and xy: in each arm, and under F̂.
    own = by_cell.reshape(3, n_groups, n_arms)
    mixed = own @ c
    value = (
        mixed[2] - mixed[0] * mixed[1] + ((own[2] - own[0] * own[1]) * pairs.gain) @ c
    )

    def with_h(batch: Batch) -> Batch:
        (x, y), cell = centred(batch), batch.group * n_arms + batch[ARM]
        sums = [
            (x * (y - mean_y) - y * mean_x + mean_xy) / 2
            for mean_x, mean_y, mean_xy in (map(batch.of, mixed), by_cell.take(cell, 1))
        ]
        columns = batch.only(ARM, WEIGHT, COUNTS).columns
        return Batch({**columns, "h": pairs.h(batch, *sums)}, batch.group)

    return from_averages(answers, value, rows.map(with_h).precomputed(), 2)


def _distances(answers: Answers, finish: Finish) -> Rows:
    """Use running sums: Σⱼ wⱼ|y − yⱼ| is y(2W(y) − W) + M − 2M(y), where M sums wⱼyⱼ."""
    name, c = answers.question.columns[0], answers.mixing.arm_coefficients
    origin = answers.means[0, :, 0]

    def terms(batch: Batch) -> dict[str, Array]:
        y = batch[name] - batch.of(origin)
        weights = {f"w{s}": batch[WEIGHT] * (batch[ARM] == s) for s in range(len(c))}
        return weights | {f"m{s}": w * y for s, w in enumerate(weights.values())}

    sums = Cumulative(sorted_rows(answers.shares_and_decoy(), name), terms)
    total = sums.total

    def distances(batch: Batch) -> Batch:
        y, mixed, own = batch[name] - batch.of(origin), *np.zeros((2, len(batch)))
        for s, coefficient in enumerate(c):
            w, m = (
                2 * batch[f"{k}{s}_through"] - batch.of(total[f"{k}{s}"]) for k in "wm"
            )
            distance = y * w - m
            mixed += coefficient * distance
            own += distance * (batch[ARM] == s)
        return finish(batch, mixed, own)

    return sums.at_rows().map(distances)


def _concordances(answers: Answers, finish: Finish) -> Rows:
    c, n_groups = answers.mixing.arm_coefficients, answers.rows.n_groups
    answers.rows.reserve(
        answers.first_pass.n_rows.sum() * _KENDALL_ROW_BYTES, "the rows"
    )
    batch = answers.shares_and_decoy().load()
    y = [batch[name] for name in answers.question.columns]
    jobs = [
        (batch[WEIGHT] * c[batch[ARM]], batch.group, n_groups),
        (batch[WEIGHT], batch.group * len(c) + batch[ARM], n_groups * len(c)),
    ]
    mixed, own = parallel_map(lambda job: concordance_sums(y, *job), jobs)
    return answers.rows.of_batch(finish(batch, mixed, own), n_groups)
