"""The estimators of randomized variables, and where their errors come from."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from polars_npq._base.rounds import ask
from polars_npq._base.types import Array
from polars_npq._inference.distributions import student_critical
from polars_npq._inference.standard_errors import StandardErrors
from polars_npq._inference.variance.design import SurveyDesign
from polars_npq._inference.variance.scores import (
    Scores,
    Values,
)
from polars_npq._mixtures.answers import Question
from polars_npq._mixtures.means import Estimate
from polars_npq._mixtures.quantiles import MixtureQuantiles
from polars_npq._mixtures.shares import SampleShares, TrueShares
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
# A limit this little beyond 0 or 1 is the rounding of the design's coefficients.
_ROUNDING = 1e-9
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
    def df(self) -> Array: ...

    @property
    def score(self) -> Scores:
        return Values.of_terms([self.term], domain=self.y.domain, estimand="quantile")

    def case_errors(self, errors: StandardErrors, group: Array) -> StandardErrors:
        return replace(
            super().case_errors(errors, group), df=np.nan_to_num(self.df[group])
        )

    def _grid(self, cases: Cases) -> CaseGrid:
        return CaseGrid(cases.group, len(self.df))

    def limit_caveats(
        self, cases: Cases, lacking: Array, sampling: SurveyDesign | None
    ) -> Caveats:
        # Some of these come with the errors, and so after the fit.
        caveats = self.recorded.caveats.map(cases.of)
        return {_NO_LIMIT: lacking} | caveats


@dataclass(frozen=True)
class MixtureMeanEstimator(_WorkedOut, SmoothEstimator):
    found: Pending[Estimate]

    @property
    def df(self) -> Array:
        return self.found.result().df

    def case_errors(self, errors: StandardErrors, group: Array) -> StandardErrors:
        return replace(
            super().case_errors(errors, group), se=self.found.result().se[group]
        )

    def limits(self, cases: Cases) -> tuple[Array, Array]:
        grid = self._grid(cases)
        lower, upper = self.found.result().limits(
            grid.by_group(cases.t), grid.by_group(cases.confidence)
        )
        return grid.by_case(lower), grid.by_case(upper)

    def limit_caveats(
        self, cases: Cases, lacking: Array, sampling: SurveyDesign | None
    ) -> Caveats:
        own = self.found.result().caveats.map(cases.of)
        return super().limit_caveats(cases, lacking, sampling) | own


@dataclass(frozen=True)
class MixtureQuantileEstimator(_WorkedOut):
    found: MixtureQuantiles
    column: int
    stepped: ClassVar[bool] = True

    @property
    def df(self) -> Array:
        return self.found.df[:, None]

    async def moved(self, cases: Cases, position: Array) -> Array:
        grid = self._grid(cases)
        request = self.column, grid.by_group(position * cases.t)
        limit = await ask(self.found.limits_by_column, request)
        return np.where(position == 0, cases.errors.value, grid.by_case(limit))


@dataclass(frozen=True)
class _ShareEstimator(SmoothEstimator):
    """For a share of the true answers, whose error is that of its score."""

    question: Question
    indicator: Scores

    @property
    def score(self) -> Scores:
        return self.indicator

    @abstractmethod
    def _shares(self, errors: StandardErrors, group: Array) -> TrueShares: ...

    @property
    def _slope(self) -> float:
        """Return the share's change with the mean of its score."""
        if isinstance(self.indicator, Values):
            return 1
        return float(self.question.design.coefficients[0])

    def case_errors(self, errors: StandardErrors, group: Array) -> StandardErrors:
        errors, scale = super().case_errors(errors, group), abs(self._slope)
        found = self._shares(errors, group)
        se, unsampled = scale * errors.se, errors.unsampled
        if self.question.design.is_randomized:
            # As in `Answers.errors`, asking everybody leaves the noise of randomizing.
            se = np.sqrt(se**2 + (1 - unsampled).clip(0) * found.variance)
            unsampled = np.maximum(unsampled, 1)
        simple_se = scale * errors.simple_se
        return replace(errors, se=se, unsampled=unsampled, simple_se=simple_se)

    def _limits_at(self, cases: Cases, t: Array) -> tuple[Array, Array]:
        found = self._shares(cases.errors, cases.group)
        effect = found.effect(cases.errors)
        return found.limit(-t, effect), found.limit(t, effect)

    def limits(self, cases: Cases) -> tuple[Array, Array]:
        (lower, upper), value = self._limits_at(cases, cases.t), cases.errors.value
        return np.minimum(lower, value), np.maximum(upper, value)

    def limit_caveats(
        self, cases: Cases, lacking: Array, sampling: SurveyDesign | None
    ) -> Caveats:
        found = super().limit_caveats(cases, lacking, sampling)
        # A distribution function is kept within 0 and 1, and `Answers` checks its coding.
        if np.isinf(self.least):
            t = student_critical(_FIT_CONFIDENCE, cases.errors.df)
            lower, upper = self._limits_at(cases, t)
            found[_MISFIT] = (upper < -_ROUNDING) | (lower > 1 + _ROUNDING)
        return found


@dataclass(frozen=True)
class TalliedShareEstimator(_ShareEstimator):
    found: TrueShares
    # By group, if they are known before the errors.
    df: Array | None

    def case_errors(self, errors: StandardErrors, group: Array) -> StandardErrors:
        errors, sizes = (
            super().case_errors(errors, group),
            self.found.sizes.of_groups(group),
        )
        df = sizes.mean_degrees(errors) if self.df is None else self.df[group]
        df = np.where(np.all(sizes.n > 1, axis=1), df, 0)[:, None]
        return replace(errors, df=df, se=np.where(df > 0, errors.se, np.nan))

    def _shares(self, errors: StandardErrors, group: Array) -> TrueShares:
        return self.found.of_groups(group)


@dataclass(frozen=True)
class ReportEstimator(_ShareEstimator):
    """For a category in one sample with constant chances, which needs no pass of its own."""

    # The category's part of the decoy.
    decoy: float

    def _true(self, recorded: Array) -> Array:
        return (
            self._slope * recorded + self.question.design.decoy_coefficient * self.decoy
        )

    async def estimate(self, data: Data) -> Array:
        return self._true(await super().estimate(data))

    def case_errors(self, errors: StandardErrors, group: Array) -> StandardErrors:
        return super().case_errors(
            replace(errors, value=self._true(errors.value)), group
        )

    def _shares(self, errors: StandardErrors, group: Array) -> TrueShares:
        design, sampling = self.question.design, self.question.sampling
        recorded = ((errors.value - self._true(np.zeros(1))) / self._slope).clip(0, 1)
        return SampleShares(
            SampleSizes(design, sampling, errors.n, errors.n_effective),
            np.array([recorded, np.full_like(recorded, self.decoy)]),
        )
