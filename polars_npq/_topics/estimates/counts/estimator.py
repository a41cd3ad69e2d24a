"""The count of one category, with limits like a proportion's."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from polars_npq._base.types import Array
from polars_npq._inference import limits
from polars_npq._inference.standard_errors import StandardErrors
from polars_npq._inference.variance.design import SurveyDesign
from polars_npq._inference.variance.scores import Scores
from polars_npq._rows.caveats import Caveats
from polars_npq._rows.rows import Batch
from polars_npq._topics.estimates.counts.scores import ANY, AmongOrAny
from polars_npq._topics.estimates.statistics.estimators import (
    NO_VALUES,
    Cases,
    Estimator,
    MeanEstimator,
)
from polars_npq._topics.estimates.statistics.variates import Label, Variate

_UNSEEN = (
    "a category has none of the rows or all of them, and the sample cannot show how heavy "
    "or clustered the rows that it missed are, so the interval may be too short; pool "
    "groups or categories"
)


@dataclass(frozen=True, kw_only=True)
class CountErrors(StandardErrors):
    """Those of a category's count, with the error of the count of all the categories."""

    se_of_all: Array


@dataclass(frozen=True, kw_only=True)
class CountEstimator(MeanEstimator):
    """For the total of a category's indicator, over all the rows of y."""

    label: Label

    @classmethod
    def of(cls, y: Variate, label: Label) -> CountEstimator:
        def indicator(batch: Batch) -> Array:
            return batch[label.name] == label.code

        return cls(y, indicator, estimand="total", least=0, label=label)

    @property
    def score(self) -> Scores:
        # Unlike their terms, the indicators of all the categories are summed at one go.
        codes = np.array([self.label.code, ANY])
        return AmongOrAny(
            self.label.name, codes, domain=self.domain, estimand=self.estimand
        )

    def case_errors(self, errors: StandardErrors, group: Array) -> StandardErrors:
        of_category = super().case_errors(errors, group)
        return CountErrors(**vars(of_category), se_of_all=errors.se[:, 1:])

    def limits(self, cases: Cases) -> tuple[Array, Array]:
        assert isinstance(cases.errors, CountErrors)
        return count_limits(cases.errors, cases.t)

    def limit_caveats(
        self, cases: Cases, lacking: Array, sampling: SurveyDesign | None
    ) -> Caveats:
        errors = cases.errors
        as_proportion = replace(errors, value=errors.value / errors.weight)
        unseen = limits.proportion_caveats(as_proportion).anywhere(errors.value.shape)
        # Those of a mean do not apply: these limits need neither spread nor symmetry.
        caveats = Estimator.limit_caveats(self, cases, lacking, sampling)
        return caveats | {_UNSEEN: unseen, NO_VALUES: errors.n == 0}

    async def rechecked(self, cases: Cases, caveats: Caveats) -> Caveats:
        return caveats


def count_limits(errors: CountErrors, t: Array) -> tuple[Array, Array]:
    """Return the counts T that lie within t errors of the estimate, by their own errors.

    This is Wilson's (1927) rule, with the variance V(T) = c·T·(1 − q·T/N). N is the count
    of all the categories. If the design fixes N, then q is 1 and V is a binomial count's.
    If N is as free as a Poisson count, q is 0. Going between the two is our own.
    """
    count = errors.value
    everyone = errors.weight
    # The c of independent rows: what one of Kish's effective rows stands for.
    c_of_rows = errors.unsampled * everyone / errors.n_effective
    # This makes V(N) the variance of N.
    q = np.nan_to_num(1 - errors.se_of_all**2 / (c_of_rows * everyone)).clip(0, 1)
    q_over_everyone = np.nan_to_num(q / everyone, posinf=0)

    # This makes V(count) the variance of the estimate.
    c = errors.se**2 / (count * (1 - q_over_everyone * count))
    # The guards of `limits.binomial_size`: a rare outcome shows too little of its error,
    # and one that all the rows have, or none, shows only that of N.
    c_of_equal_rows = errors.unsampled * everyone / errors.n
    c = np.where(errors.rarer < limits.FEW_OUTCOMES, np.fmax(c, c_of_equal_rows), c)
    c = np.where(errors.rarer == 0, np.fmax(c_of_rows, errors.se**2 / count), c)
    c = np.where(np.isnan(errors.se), np.nan, np.nan_to_num(c))

    # The roots of (count − T)² = t²·V(T).
    t2c = t * t * c
    binomial_part = count * (1 - q_over_everyone * count).clip(0)
    reach = np.sqrt(t2c * (binomial_part + t2c / 4))
    shrinkage = 1 + t2c * q_over_everyone
    lower = (count + t2c / 2 - reach) / shrinkage
    upper = (count + t2c / 2 + reach) / shrinkage
    # Rounding must not put the estimate outside its limits.
    return lower.clip(0, count), upper.clip(count)
