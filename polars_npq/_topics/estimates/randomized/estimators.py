"""The estimators of randomized variables, and where their errors come from."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar

import numpy as np

from polars_npq._base.rounds import ask
from polars_npq._base.types import Array
from polars_npq._inference.standard_errors import StandardErrors
from polars_npq._inference.variance.design import SurveyDesign
from polars_npq._inference.variance.scores import Scores, Values
from polars_npq._mixtures.answers import Question
from polars_npq._mixtures.means import Estimate
from polars_npq._mixtures.noise import with_noise
from polars_npq._mixtures.quantiles import MixtureQuantiles
from polars_npq._mixtures.shares import SampleShares, TrueShares, misfits
from polars_npq._mixtures.sizes import SampleSizes
from polars_npq._rows.caveats import Caveats
from polars_npq._rows.pending import Pending
from polars_npq._topics.estimates.randomized.recorded import Recorded
from polars_npq._topics.estimates.statistics.data import Data
from polars_npq._topics.estimates.statistics.estimators import (
    Cases,
    Estimator,
    SmoothEstimator,
)
from polars_npq._topics.estimates.statistics.variates import CaseGrid, Term

_NO_LIMIT = (
    "a confidence limit is null, because the randomized answers are too few to rule out "
    "any value on that side; pool groups"
)
# A table may have a thousand categories whose share is 0, so chance must seldom fail one.
_FIT_CONFIDENCE = 1 - 1e-5
_MISFIT = (
    "the answers do not fit the stated randomization, since a category's share lies far "
    "outside 0 to 1; check the chances and the coding, and whether people followed the "
    "instructions"
)


@dataclass(frozen=True)
class _WorkedOut(Estimator):
    """Its limits are those of an `rr_` method. Its score gives only the correlations."""

    term: Term
    recorded: Recorded

    @property
    @abstractmethod
    def df(self) -> Array:
        """Return the method's (groups, 1) degrees of freedom."""

    @property
    def score(self) -> Scores:
        return Values.of_terms([self.term], domain=self.y.domain, estimand="quantile")

    def case_errors(self, errors: StandardErrors, group: Array) -> StandardErrors:
        df = np.nan_to_num(self.df[group])
        return replace(super().case_errors(errors, group), df=df)

    def _grid(self, cases: Cases) -> CaseGrid:
        """The methods work by group, and a reference sample is in several cases."""
        return CaseGrid(cases.group, len(self.df))

    def limit_caveats(
        self, cases: Cases, lacking: Array, sampling: SurveyDesign | None
    ) -> Caveats:
        # Some of the answers' caveats come with the errors, and so after the fit.
        return {_NO_LIMIT: lacking} | self.recorded.caveats.map(cases.of)


@dataclass(frozen=True)
class MixtureMeanEstimator(_WorkedOut, SmoothEstimator):
    """For a mean, as `rr_estimate` gives it."""

    mean: Pending[Estimate]

    @property
    def df(self) -> Array:
        return self.mean.result().df

    def case_errors(self, errors: StandardErrors, group: Array) -> StandardErrors:
        se = self.mean.result().se[group]
        return replace(super().case_errors(errors, group), se=se)

    def limits(self, cases: Cases) -> tuple[Array, Array]:
        grid = self._grid(cases)
        t, confidence = grid.by_group(cases.t), grid.by_group(cases.confidence)
        lower, upper = self.mean.result().limits(t, confidence)
        return grid.by_case(lower), grid.by_case(upper)

    def limit_caveats(
        self, cases: Cases, lacking: Array, sampling: SurveyDesign | None
    ) -> Caveats:
        of_mean = self.mean.result().caveats.map(cases.of)
        return super().limit_caveats(cases, lacking, sampling) | of_mean


@dataclass(frozen=True)
class MixtureQuantileEstimator(_WorkedOut):
    """For a quantile, as `rr_quantile` gives it."""

    quantiles: MixtureQuantiles
    # Its place among their p.
    column: int
    stepped: ClassVar[bool] = True

    @property
    def df(self) -> Array:
        return self.quantiles.df[:, None]

    async def moved(self, cases: Cases, position: Array) -> Array:
        grid = self._grid(cases)
        request = self.column, grid.by_group(position * cases.t)
        limit = await ask(self.quantiles.limits_by_column, request)
        return np.where(position == 0, cases.errors.value, grid.by_case(limit))


@dataclass(frozen=True)
class MixtureShareEstimator(SmoothEstimator):
    """For a share of the true answers: that of a category, or that up to a threshold.

    Its error is that of its score, times `slope`. The noise of randomizing and the limits
    follow the rules of `_mixtures`, as those of a prevalence in `rr_estimate` do.
    """

    question: Question
    indicator: Scores
    # The error that the share would have in independent rows.
    independent_se: Pending[Array]
    _: KW_ONLY
    # The share's change with the mean of its score.
    slope: float = 1
    # The samples' shares of the recorded answers. A category in one sample needs no pass
    # for them: its score's mean is that share, and `decoy` is the decoy's.
    tallied: TrueShares | None = None
    decoy: float = 0
    # The degrees of freedom by group, if they are known before the errors.
    df: Array | None = None

    @property
    def score(self) -> Scores:
        return self.indicator

    @property
    def _intercept(self) -> float:
        return self.question.mixing.decoy_coefficient * self.decoy

    async def estimate(self, data: Data) -> Array:
        if self.value is not None:
            return self.value
        return self.slope * await super().estimate(data) + self._intercept

    def case_errors(self, errors: StandardErrors, group: Array) -> StandardErrors:
        of_share = replace(
            errors,
            value=self.slope * errors.value + self._intercept,
            se=abs(self.slope) * errors.se,
            simple_se=abs(self.slope) * errors.simple_se,
        )
        errors = with_noise(
            self.question.mixing,
            super().case_errors(of_share, group),
            lambda: self.independent_se.result()[group],
        )
        if self.tallied is None:
            return errors
        sizes = self.tallied.sizes.of_groups(group)
        df = sizes.mean_degrees(errors) if self.df is None else self.df[group]
        # A sample of one row shows no spread.
        df = np.where(np.all(sizes.n > 1, axis=1), df, 0)[:, None]
        return replace(errors, df=df, se=np.where(df > 0, errors.se, np.nan))

    def _limit(self, cases: Cases) -> Callable[[Array], Array]:
        """Return the function from t standard errors to the limit."""
        errors, question = cases.errors, self.question
        if self.tallied is not None:
            return self.tallied.of_groups(cases.group).limit_under(errors)
        recorded = ((errors.value - self._intercept) / self.slope).clip(0, 1)
        table = np.array([recorded, np.full_like(recorded, self.decoy)])
        sizes = SampleSizes(
            question.mixing, question.sampling, errors.n, errors.n_effective
        )
        return SampleShares(sizes, table).limit_under(errors)

    def limits(self, cases: Cases) -> tuple[Array, Array]:
        limit, value = self._limit(cases), cases.errors.value
        # F's estimate is a running maximum, which may lie beyond the limits of F̂ itself.
        return np.minimum(limit(-cases.t), value), np.maximum(limit(cases.t), value)

    def limit_caveats(
        self, cases: Cases, lacking: Array, sampling: SurveyDesign | None
    ) -> Caveats:
        caveats = super().limit_caveats(cases, lacking, sampling)
        # A distribution function is kept within 0 and 1, and `Answers` checks its coding.
        if np.isinf(self.least):
            below, above = misfits(self._limit(cases), cases.errors.df, _FIT_CONFIDENCE)
            caveats.add(_MISFIT, below | above)
        return caveats
