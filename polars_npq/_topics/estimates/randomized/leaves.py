"""Leaves of the sensitive variable behind randomized answers.

Their estimates are those of `rr_estimate`, `rr_distribution` and `rr_quantile`.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from polars_npq._base.rounds import ask
from polars_npq._base.types import Array
from polars_npq._inference.variance.scores import Among, AtMost, Scores
from polars_npq._mixtures import by_row
from polars_npq._mixtures.answers import Question
from polars_npq._mixtures.means import mean
from polars_npq._rows.rows import Batch
from polars_npq._topics.estimates.randomized.estimators import (
    MixtureMeanEstimator,
    MixtureQuantileEstimator,
    MixtureShareEstimator,
)
from polars_npq._topics.estimates.randomized.recorded import Mixture, Report
from polars_npq._topics.estimates.statistics.data import Data
from polars_npq._topics.estimates.statistics.estimators import Estimator
from polars_npq._topics.estimates.statistics.leaves import Cdf, Mean, Quantile
from polars_npq._topics.estimates.statistics.nodes import Leaf, Need, Sign
from polars_npq._topics.estimates.statistics.variates import CaseGrid, Term


def _has_one_rate(question: Question) -> bool:
    """Say if there is one sample, with the same chances in every row.

    A true share is then a straight line in the recorded one, whose indicator is its score.
    """
    return not (question.mixing.labels or question.mixing.by_row)


def _slope(question: Question) -> float:
    """Return a true share's change with the mean of its score.

    It is negative if a true answer makes its own record less likely, as Warner's may.
    """
    return float(question.mixing.coefficients[0]) if _has_one_rate(question) else 1


@dataclass(frozen=True)
class RandomizedMean(Mean):
    mixture: Mixture
    smooth: ClassVar[bool] = False
    negative: ClassVar[Sign] = "any"

    async def fit(self, data: Data) -> Estimator:
        recorded = self.mixture.recorded(data, self.y)
        answers = recorded.answers
        asked = mean(answers)
        term: Term = partial(by_row.answer_score, recorded.question)
        if not answers.mixing.by_row:
            term = recorded.score(self.y, answers.means[0].T)
        value = asked.value + answers.blank[:, None]
        return MixtureMeanEstimator(self.y, term, recorded, asked.estimate, value=value)


@dataclass(frozen=True)
class RandomizedQuantile(Quantile):
    mixture: Mixture

    async def fit(self, data: Data) -> Estimator:
        y, recorded = self.y, self.mixture.recorded(data, self.y)
        quantiles, column = await ask(recorded.quantiles, self.p)
        value = np.ma.filled(quantiles.value[:, column], np.nan)

        def above(batch: Batch) -> Array:
            return y(batch) > batch.of(value)

        term = recorded.score(above, await ask(recorded.means, above))
        return MixtureQuantileEstimator(
            y, term, recorded, quantiles, column, value=value[:, None]
        )


@dataclass(frozen=True)
class RandomizedCdf(Cdf):
    """The estimate is the running maximum (4.20) of F̂, and the limits lie around F̂ itself."""

    mixture: Mixture

    async def fit(self, data: Data) -> Estimator:
        y, question = self.y, self.mixture.question
        recorded = self.mixture.recorded(data, y)
        at = await self.argument(data)
        cuts = self._cuts(at)
        tallied, value = await ask(recorded.at_most, cuts)
        event = by_row.comparing(question, np.less_equal, cuts[:, 0])
        score: Scores = y.at_most(cuts)
        if not _has_one_rate(question):
            score = recorded.event_score(event, tallied)
        cuts_by_cell = cuts.repeat(len(question.mixing.coefficients), axis=0)
        return MixtureShareEstimator(
            y,
            question,
            score,
            recorded.independent_se(event, AtMost(y.column, cuts_by_cell)),
            slope=_slope(question),
            sign=-1 if _slope(question) < 0 else 1,
            tallied=tallied,
            df=recorded.df,
            value=np.where(np.isnan(at), np.nan, value),
            least=0,
            most=1,
            caveats=recorded.caveats,
        )

    async def given(self, data: Data, group: Array, at: Array) -> Array:
        recorded = self.mixture.recorded(data, self.y)
        grid = CaseGrid(group, data.pools(self.y).size)
        _, value = await ask(recorded.at_most, self._cuts(grid.by_group(at)))
        return np.where(np.isnan(at), np.nan, grid.by_case(value))


@dataclass(frozen=True)
class RandomizedCategory(Leaf):
    """The proportion of one category. Like a prevalence, it is unbiased and not clipped."""

    report: Report
    needs: ClassVar[Mapping[str, Need]] = {"y": "presence"}
    smooth: ClassVar[bool] = False
    negative: ClassVar[Sign] = "any"

    async def fit(self, data: Data) -> Estimator:
        y = self.y
        mixture, label, place = self.report
        question = mixture.question
        recorded = mixture.recorded(data, y)
        event = self.report.event()
        is_recorded = Among(label.name, np.array([label.code]))
        independent_se = recorded.independent_se(event, is_recorded)
        if _has_one_rate(question):
            return MixtureShareEstimator(
                y,
                question,
                label.indicator(y),
                independent_se,
                slope=_slope(question),
                sign=-1 if _slope(question) < 0 else 1,
                decoy=0 if place is None else question.mixing.decoy_chances[place],
            )
        tallied = await ask(recorded.categories, self.report)
        return MixtureShareEstimator(
            y,
            question,
            recorded.event_score(event, tallied),
            independent_se,
            tallied=tallied,
            df=recorded.df,
            value=tallied.value,
            caveats=recorded.caveats,
        )


# The leaf that stands in for each one of numbers that randomized answers allow.
RANDOMIZED: dict[type[Leaf], type[Leaf]] = {
    Mean: RandomizedMean,
    Quantile: RandomizedQuantile,
    Cdf: RandomizedCdf,
}
