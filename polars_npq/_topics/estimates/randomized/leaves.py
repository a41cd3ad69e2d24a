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
from polars_npq._inference.variance.scores import (
    Scores,
)
from polars_npq._mixtures import by_row
from polars_npq._mixtures.answers import Question
from polars_npq._mixtures.means import mean
from polars_npq._rows.rows import Batch
from polars_npq._topics.estimates.randomized.estimators import (
    MixtureMeanEstimator,
    MixtureQuantileEstimator,
    ReportEstimator,
    TalliedShareEstimator,
)
from polars_npq._topics.estimates.randomized.recorded import Mixture, Report
from polars_npq._topics.estimates.statistics.data import Data
from polars_npq._topics.estimates.statistics.estimators import Estimator
from polars_npq._topics.estimates.statistics.leaves import Cdf, Mean, Quantile
from polars_npq._topics.estimates.statistics.nodes import Leaf, Need, Sign
from polars_npq._topics.estimates.statistics.variates import CaseGrid, Term


def _sign(question: Question) -> int:
    """Return −1 if a true answer makes its own record less likely, as Warner's may."""
    design = question.design
    return -1 if not design.labels and design.coefficients[0] < 0 else 1


@dataclass(frozen=True)
class RandomizedMean(Mean):
    mixture: Mixture
    smooth: ClassVar[bool] = False
    negative: ClassVar[Sign] = "any"

    async def fit(self, data: Data) -> Estimator:
        recorded = self.mixture.recorded(data, self.y)
        answers = recorded.answers
        found = mean(answers)
        term: Term = partial(by_row.answer_score, recorded.question)
        if not answers.design.by_row:
            term = recorded.score(self.y, answers.means[0].T)
        value = found.value + answers.blank[:, None]
        return MixtureMeanEstimator(self.y, term, recorded, found.estimate, value=value)


@dataclass(frozen=True)
class RandomizedQuantile(Quantile):
    mixture: Mixture

    async def fit(self, data: Data) -> Estimator:
        y, recorded = self.y, self.mixture.recorded(data, self.y)
        found, j = await ask(recorded.quantiles, self.p)
        value = np.ma.filled(found.value[:, j], np.nan)

        def above(batch: Batch) -> Array:
            return y(batch) > batch.of(value)

        return MixtureQuantileEstimator(
            y,
            recorded.score(above, await ask(recorded.means, above)),
            recorded,
            found,
            j,
            value=value[:, None],
        )


@dataclass(frozen=True)
class RandomizedCdf(Cdf):
    """The estimate is the running maximum (4.20) of F̂, and the limits lie around F̂ itself."""

    mixture: Mixture

    async def fit(self, data: Data) -> Estimator:
        y, recorded = self.y, self.mixture.recorded(data, self.y)
        question, at = recorded.question, await self.argument(data)
        cuts = self._cuts(at)
        found, value = await ask(recorded.at_most, cuts)
        score: Scores = y.at_most(cuts)
        if question.design.labels or question.design.by_row:
            event = by_row.comparing(question, np.less_equal, cuts[:, 0])
            score = recorded.event_score(event, found)
        return TalliedShareEstimator(
            y,
            question,
            score,
            found,
            recorded.df,
            value=np.where(np.isnan(at), np.nan, value),
            least=0,
            most=1,
            sign=_sign(question),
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
        y, (mixture, label, place) = self.y, self.report
        recorded, question = mixture.recorded(data, y), mixture.question
        design = question.design
        if not (design.labels or design.by_row):
            decoy = 0 if place is None else design.decoy_chances[place]
            return ReportEstimator(
                y, question, label.indicator(y), decoy, sign=_sign(question)
            )
        found = await ask(recorded.categories, self.report)
        score = recorded.event_score(self.report.event(), found)
        return TalliedShareEstimator(
            y,
            question,
            score,
            found,
            recorded.df,
            value=found.value,
            caveats=recorded.caveats,
        )


# The leaf that stands in for each one of numbers that randomized answers allow.
RANDOMIZED: dict[type[Leaf], type[Leaf]] = {
    Mean: RandomizedMean,
    Quantile: RandomizedQuantile,
    Cdf: RandomizedCdf,
}
