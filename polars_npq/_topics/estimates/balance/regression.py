"""The regression of tilted scores z on the covariates x, under the tilted weights v."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from polars_npq._arrays.segments import Adder
from polars_npq._base.types import Array
from polars_npq._inference.calibration.auxiliaries import (
    Auxiliaries,
    CrossProducts,
    Predictor,
)
from polars_npq._inference.calibration.gram import GramSums, generalised_inverse
from polars_npq._inference.variance.scores import Values
from polars_npq._inference.variance.tallies import SLOT_BYTES
from polars_npq._rows.rows import WEIGHT, Batch, Fold, Rows, in_one_pass
from polars_npq._topics.estimates.balance.tilts import TiltedRows

# A regression that leaves less than this fraction of a sum of squares leaves only rounding.
_EXACT = 1e-10
# Scores that vary by less than this fraction of their mean are constant.
_CONSTANT = 1e-12


class TiltedScores(NamedTuple):
    """Some scores, whose domains all have the rows of one tilt."""

    tilt: TiltedRows
    scores: Sequence[Values]

    @property
    def m(self) -> int:
        return sum(scores.m for scores in self.scores)


@dataclass(frozen=True)
class TiltRegression:
    """The fit of m variables. Its slopes are 0 in a group that is not tilted."""

    x: Auxiliaries
    # (m, columns of x, groups): b, such that z is about its mean plus b′x.
    slopes: Array
    # (groups, m): the means under v; for zeros and ones, the observations of the rarer
    # outcome; and whether x gives z exactly.
    mean: Array
    rarer: Array
    exact: Array
    # By group: the rows' leverages h, averaged as Σv²h/Σv².
    leverage: Array

    def of_variables(self, span: slice) -> TiltRegression:
        return replace(
            self,
            slopes=self.slopes[span],
            mean=self.mean[:, span],
            rarer=self.rarer[:, span],
            exact=self.exact[:, span],
        )

    def residuals(self, scores: Values) -> Values:
        """Return the variables z − b′x. They keep the mean of z, since b′x has the mean 0."""
        x, slopes = self.x, self.slopes

        def variables(batch: Batch) -> Iterator[Array]:
            factors, numbers = x.factors(batch), x.standardised(batch)
            predictor = Predictor(factors, numbers, batch, slopes.shape[-1])
            for z, b in zip(scores.of(batch), slopes, strict=True):
                yield z - predictor(b)

        # A proportion's outcomes have been counted, and its residuals are not 0 or 1.
        estimand = "mean" if scores.estimand == "proportion" else scores.estimand
        return replace(scores, of=variables, estimand=estimand)


def regressions(rows: Rows, all_scores: Sequence[TiltedScores]) -> list[TiltRegression]:
    """Regress the variables of each tilt, in two passes that all of them share.

    The first finds their means, so that the second can measure them from there. A large
    offset then loses no digits.
    """
    n_groups = rows.n_groups
    sizes = [(scores.tilt.tilting.x.size, scores.m) for scores in all_scores]
    rows.reserve(SLOT_BYTES * n_groups * sum(k * (k + m) for k, m in sizes))
    all_first = rows.fold(in_one_pass([_first_fold(s, n_groups) for s in all_scores]))
    means = [first.weighted / first.weight for first in all_first]
    folds = [_second_fold(s, mean) for s, mean in zip(all_scores, means, strict=True)]
    all_second = rows.fold(in_one_pass(folds))
    return [
        _regression(scores.tilt, first, second)
        for scores, first, second in zip(all_scores, all_first, all_second, strict=True)
    ]


class _FirstSums(NamedTuple):
    """By group: Σv, the observations and, for each variable, Σv·z and the observations' Σz."""

    weight: Array
    n: Array
    weighted: Array
    counted: Array


class _SecondSums(NamedTuple):
    """Sums over the observations of the tilted groups, with z less its mean."""

    # Σv·xx′ and Σv³·xx′; and Σv².
    grams: GramSums
    squared_weight: Array
    # (m, columns of x, groups): Σv·z·x; and (m, groups): Σv·z².
    crossed: Array
    squares: Array


def _variables(tilted: TiltedScores, batch: Batch) -> Iterator[Array]:
    for scores in tilted.scores:
        for z in scores.of(batch):
            yield np.broadcast_to(z, len(batch))


def _shares(tilt: TiltedRows, batch: Batch) -> Array:
    """Return the rows' tilted weights, scaled to sum to 1 in each group."""
    return batch[WEIGHT] * tilt.ratio(batch) * batch.of(1 / tilt.weight)


def _first_fold(tilted: TiltedScores, n_groups: int) -> Fold[_FirstSums]:
    domain = tilted.scores[0].domain
    is_counted = [s.estimand == "proportion" for s in tilted.scores for _ in range(s.m)]

    def start() -> _FirstSums:
        return _FirstSums(*np.zeros((2, n_groups)), *np.zeros((2, tilted.m, n_groups)))

    def add(sums: _FirstSums, batch: Batch) -> None:
        if domain is not None and not (inside := domain(batch)).all():
            batch = batch.take(inside)
        v = _shares(tilted.tilt, batch)
        adder = Adder(batch.group)
        adder.add(sums.weight, v)
        adder.add(sums.n, batch.counts)
        for j, z in enumerate(_variables(tilted, batch)):
            adder.add(sums.weighted[j], z, v)
            if is_counted[j]:
                adder.add(sums.counted[j], z, batch.counts)

    return Fold(start, add)


def _second_fold(tilted: TiltedScores, means: Array) -> Fold[_SecondSums]:
    tilt = tilted.tilt
    x = tilt.tilting.x
    domain = tilted.scores[0].domain
    m, n_groups = means.shape

    def start() -> _SecondSums:
        return _SecondSums(
            GramSums.zeros(x, n_groups, n_weights=2),
            np.zeros(n_groups),
            np.zeros((m, x.size, n_groups)),
            np.zeros((m, n_groups)),
        )

    def add(sums: _SecondSums, batch: Batch) -> None:
        used = tilt.tilted.take(batch.group)
        if domain is not None:
            used &= domain(batch)
        if not used.any():
            return
        if not used.all():
            batch = batch.take(used)
        factors, numbers = x.factors(batch), x.standardised(batch)
        v = _shares(tilt, batch)
        of_observation = v if batch.counts is None else v / batch.counts
        squared = v * of_observation
        sums.grams.add(factors, numbers, batch.group, [v, squared * of_observation])
        adder = Adder(batch.group)
        adder.add(sums.squared_weight, squared)
        products = CrossProducts(factors, numbers, batch.group, n_groups)
        for j, z in enumerate(_variables(tilted, batch)):
            centred = z - batch.of(means[j])
            weighted = v * centred
            products.add(sums.crossed[j], weighted)
            adder.add(sums.squares[j], weighted, centred)

    return Fold(start, add)


def _regression(
    tilt: TiltedRows, first: _FirstSums, second: _SecondSums
) -> TiltRegression:
    gram, cubed = second.grams.matrices()
    inverse = generalised_inverse(gram)
    # A variable that is null in a group has no slopes there.
    crossed = np.nan_to_num(second.crossed, posinf=0, neginf=0)
    slopes = np.einsum("gik,jkg->jig", inverse, crossed, order="C")
    # A row's leverage is v·x′G⁻x, with G = Σv·xx′. So Σv²h is the trace of G⁻·Σv³xx′.
    leverage = np.einsum("gik,gik->g", inverse, cubed) / second.squared_weight

    mean = first.weighted / first.weight
    residual_squares = second.squares - (slopes * crossed).sum(axis=1)
    varies = second.squares > (_CONSTANT * mean) ** 2
    exact = varies & (residual_squares < _EXACT * second.squares)
    rarer = np.minimum(first.counted, first.n - first.counted)
    return TiltRegression(
        tilt.tilting.x, slopes, mean.T, rarer.T, exact.T, np.nan_to_num(leverage)
    )
