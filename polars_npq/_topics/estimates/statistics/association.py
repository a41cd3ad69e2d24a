"""The correlation of two variables, and the least-squares slope of one on the other.

Below, a and b are a row's x and y, each less its mean and over its standard deviation.
Their correlation r is the mean of a·b, and e = b − r·a is the row's residual.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from polars_npq._base.types import Array
from polars_npq._inference.standard_errors import StandardErrors
from polars_npq._inference.variance.scores import Scores, Values
from polars_npq._rows.caveats import Caveats
from polars_npq._rows.rows import Batch
from polars_npq._topics.estimates.statistics.data import Data
from polars_npq._topics.estimates.statistics.estimators import (
    Cases,
    Estimator,
    MeanEstimator,
)
from polars_npq._topics.estimates.statistics.nodes import Leaf, Need, Sign
from polars_npq._topics.estimates.statistics.variates import Term, Variate

_NO_CORRELATION = (
    "a correlation is null, because one of its variables has the same value in all the "
    "complete pairs; pool groups"
)
_NO_SLOPE = (
    "a slope is null, because its x has the same value in all the complete pairs; pool "
    "groups"
)
# A constant misses its rounded mean by one amount in every row. So its variance is less
# than this fraction of the mean square of those misses, and any other variance is more.
_CONSTANT = 1e-6
# Below this, 1 − r² is only rounding, and the rows lie on a line.
_ON_A_LINE = 1e-14
# A row that decides the fit by itself has the leverage 1, but must not divide by zero.
_MOST_LEVERAGE = 1 - 1e-6


class _Standardised(NamedTuple):
    """A variable, with its mean and standard deviation by group. The latter may be 0."""

    variate: Variate
    mean: Array
    sd: Array
    # 1/sd, and 0 for a constant.
    scale: Array

    def __call__(self, batch: Batch) -> Array:
        return (self.variate(batch) - batch.of(self.mean)) * batch.of(self.scale)


class _Pair(NamedTuple):
    """Two variables on their complete pairs. Arrays are by group."""

    a: _Standardised
    b: _Standardised
    # It is 0 if either variable is constant.
    r: Array
    # The rows do not all lie on one line.
    off_line: Array
    weight: Array

    def residual(self, batch: Batch, a: Array) -> Array:
        e = self.b(batch) - batch.of(self.r) * a
        return e * batch.of(self.off_line)

    def weight_share(self, batch: Batch) -> Array:
        """Return the share of the group's weight that one observation of each row has."""
        batch = self.b.variate.weighed(batch)
        weight = 1.0 if batch.weight is None else batch.weight
        if batch.counts is not None:
            weight = weight / batch.counts
        return weight / batch.of(self.weight)


async def _pair(data: Data, y: Variate, x: Variate) -> _Pair:
    """Find the means, and only then the products, so that a large offset loses no digits."""
    rough_x, rough_y = await data.means(y, x, y)

    def terms(batch: Batch) -> list[Array]:
        dx = x(batch) - batch.of(rough_x)
        dy = y(batch) - batch.of(rough_y)
        return [dx, dy, dx * dx, dy * dy, dx * dy]

    weight, sums = await data.sums(y, Values(terms, 5, domain=y.domain))
    # The means of dx and dy would be 0 but for the rounding of the first pass.
    dx, dy, dx_squared, dy_squared, dx_dy = (sums / weight).T
    a = _standardised(x, rough_x, dx, dx_squared)
    b = _standardised(y, rough_y, dy, dy_squared)
    r = (dx_dy - dx * dy) * a.scale * b.scale
    on_line = 1 - r * r < _ON_A_LINE
    return _Pair(a, b, np.where(on_line, np.sign(r), r), ~on_line, weight[:, 0])


def _standardised(
    variate: Variate, rough: Array, miss: Array, squared_miss: Array
) -> _Standardised:
    """Describe a variable, from the means of its distances from `rough` and their squares."""
    variance = np.where(np.isinf(squared_miss), np.nan, squared_miss - miss * miss)
    constant = variance <= _CONSTANT * squared_miss
    sd = np.sqrt(np.where(constant, 0, variance))
    return _Standardised(variate, rough + miss, sd, np.where(constant, 0, 1 / sd))


@dataclass(frozen=True, kw_only=True)
class _ErrorsWithLeverage(StandardErrors):
    # The errors of the influence over 1 less the leverage.
    with_leverage: StandardErrors


@dataclass(frozen=True)
class _FitEstimator(MeanEstimator):
    """For a least-squares fit, whose `term` is the influence.

    A fit bends toward its outlying rows, which then show too little influence. So the
    limits, though not `se`, divide each row's by 1 less its leverage. That is the HC3 of
    MacKinnon and White (1985).
    """

    leverage: Term

    @property
    def score(self) -> Scores:
        def variables(batch: Batch) -> Iterator[Array]:
            influence = self.term(batch)
            yield influence
            yield influence / (1 - np.minimum(self.leverage(batch), _MOST_LEVERAGE))

        return Values(variables, 2, domain=self.domain)

    def case_errors(self, errors: StandardErrors, group: Array) -> StandardErrors:
        plain = super().case_errors(errors, group)
        with_leverage = super().case_errors(errors.columns(slice(1, 2)), group)
        return _ErrorsWithLeverage(**vars(plain), with_leverage=with_leverage)

    def limits(self, cases: Cases) -> tuple[Array, Array]:
        return super().limits(cases._replace(errors=_with_leverage(cases)))


def _with_leverage(cases: Cases) -> StandardErrors:
    assert isinstance(cases.errors, _ErrorsWithLeverage)
    return cases.errors.with_leverage


@dataclass(frozen=True)
class _CorrelationEstimator(_FitEstimator):
    def limits(self, cases: Cases) -> tuple[Array, Array]:
        """Return Student's limits for Fisher's z = artanh r, whose slope is 1/(1 − r²)."""
        errors = _with_leverage(cases)
        r = errors.value
        # On a line z is infinite, and the error is 0.
        half_width = cases.t * errors.se / np.where(abs(r) == 1, 1, 1 - r * r)
        z = np.arctanh(r)
        return np.tanh(z - half_width), np.tanh(z + half_width)


@dataclass(frozen=True)
class _OfTwoVariables(Leaf):
    x: Variate
    needs: ClassVar[Mapping[str, Need]] = {"y": "finite", "x": "finite"}
    # Merged into one score with others, it would lose the allowance for leverage.
    smooth: ClassVar[bool] = False
    negative: ClassVar[Sign] = "any"


@dataclass(frozen=True)
class Correlation(_OfTwoVariables):
    """Pearson's r. A row's influence is a·b − r·(a² + b²)/2."""

    async def fit(self, data: Data) -> Estimator:
        pair = await _pair(data, self.y, self.x)
        r = pair.r
        constant = (pair.a.sd == 0) | (pair.b.sd == 0)
        off_line = pair.off_line
        # The variance of e is 1 − r².
        per_residual_variance = np.where(off_line, 1 / (1 - r * r), 0)

        def influence(batch: Batch) -> Array:
            a = pair.a(batch)
            b = pair.b(batch)
            return (a * b - batch.of(r) * (a * a + b * b) / 2) * batch.of(off_line)

        def leverage(batch: Batch) -> Array:
            # That is on (1, x, y), which span the same as the uncorrelated (1, a, e).
            a = pair.a(batch)
            e = pair.residual(batch, a)
            distance = a * a + e * e * batch.of(per_residual_variance)
            return pair.weight_share(batch) * (1 + distance)

        return _CorrelationEstimator(
            self.y,
            influence,
            leverage,
            value=np.where(constant, np.nan, r)[:, None],
            least=-1,
            most=1,
            caveats=Caveats({_NO_CORRELATION: constant}),
        )


@dataclass(frozen=True)
class Slope(_OfTwoVariables):
    """r·sd(y)/sd(x). A row's influence is a·e·sd(y)/sd(x)."""

    async def fit(self, data: Data) -> Estimator:
        pair = await _pair(data, self.y, self.x)
        constant = pair.a.sd == 0
        unit = pair.b.sd * pair.a.scale

        def influence(batch: Batch) -> Array:
            a = pair.a(batch)
            return a * pair.residual(batch, a) * batch.of(unit)

        def leverage(batch: Batch) -> Array:
            # That is on (1, x).
            return pair.weight_share(batch) * (1 + pair.a(batch) ** 2)

        return _FitEstimator(
            self.y,
            influence,
            leverage,
            value=np.where(constant, np.nan, pair.r * unit)[:, None],
            caveats=Caveats({_NO_SLOPE: constant}),
        )
