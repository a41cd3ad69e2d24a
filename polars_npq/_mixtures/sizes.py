"""The sizes of each group's samples, and the degrees of freedom that they give."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polars_npq._base.types import Array
from polars_npq._inference.standard_errors import StandardErrors
from polars_npq._inference.variance.design import SurveyDesign
from polars_npq._mixtures.mixing import Mixing


@dataclass(eq=False)
class SampleSizes:
    mixing: Mixing
    sampling: SurveyDesign | None
    # The observations and Kish's size, as (groups, samples).
    n: Array
    n_effective: Array

    def of_groups(self, group: Array | slice) -> SampleSizes:
        return SampleSizes(
            self.mixing, self.sampling, self.n[group], self.n_effective[group]
        )

    def degrees(self, errors: StandardErrors | None = None) -> Array:
        """Return each group's degrees of freedom for a quantile. A design needs `errors`."""
        of_samples = self._satterthwaite()
        if self.sampling is None:
            return of_samples
        assert errors is not None
        of_design = errors.df[:, 0]
        is_stated = self.sampling.df is not None
        return of_design if is_stated else np.fmin(of_design, of_samples)

    def mean_degrees(self, errors: StandardErrors | None) -> Array:
        """Return those for a mean or a proportion, which need `errors` unless `plain`."""
        # A design's own are for the samples as one domain, however small one of them is.
        pooled = self.sampling is not None and self.n.shape[1] > 1
        if errors is None or pooled:
            return self.degrees(errors)
        return errors.df[:, 0] * np.all(self.n > 1, axis=1)

    def _satterthwaite(self) -> Array:
        """Combine the samples' own degrees of freedom, as if their spreads were equal."""
        variances = self.mixing.coefficients**2 / self.n_effective
        by_sample = (self.n - 1) * self.n_effective / self.n
        df = variances.sum(axis=1) ** 2 / (variances**2 / by_sample).sum(axis=1)
        return np.where(df > 0, df.clip(1), 0)
