"""The statistics of one variable. F is its distribution function, and μ its mean."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import comb
from typing import ClassVar

import numpy as np

from polars_npq._base.rounds import together
from polars_npq._base.types import Array
from polars_npq._ecdf.definitions import QuantileMethod
from polars_npq._ecdf.mass import TOLERANCE
from polars_npq._inference.intervals import is_exact
from polars_npq._rows.caveats import Caveats
from polars_npq._topics.estimates.counts.estimator import CountEstimator
from polars_npq._topics.estimates.statistics.data import Data, known_cuts
from polars_npq._topics.estimates.statistics.estimators import (
    Cases,
    Estimator,
    MeanEstimator,
    ProportionEstimator,
    QuantileEstimator,
    is_binary,
    meets_a_heap,
)
from polars_npq._topics.estimates.statistics.nodes import (
    Leaf,
    LeafAt,
    Need,
    Node,
    Number,
    Operation,
    Sign,
)
from polars_npq._topics.estimates.statistics.variates import Label, Variate

_NO_MORE_THAN_DDOF = "a variance is null, because its rows are no more than ddof"
_NO_SHARE = "a quantile is null, because its p is not strictly between 0 and 1"
_NO_LINE = "a poverty gap is null, because its line is at or below zero"
# Up to this whole power, a poverty gap at many lines comes from the same few sums.
_MOST_EXPANDED = 3


@dataclass(frozen=True)
class Mean(Leaf):
    async def fit(self, data: Data) -> Estimator:
        y = self.y
        return MeanEstimator(y, term=y, binary=await is_binary(y, data))


@dataclass(frozen=True)
class Total(Leaf):
    is_total: ClassVar[bool] = True

    async def fit(self, data: Data) -> Estimator:
        y = self.y
        return MeanEstimator(
            y, term=y, estimand="total", has_amounts=False, summed=(y,)
        )


@dataclass(frozen=True)
class Count(Leaf):
    needs: ClassVar[Mapping[str, Need]] = {"y": "presence"}
    is_total: ClassVar[bool] = True
    negative: ClassVar[Sign] = "never"

    async def fit(self, data: Data) -> Estimator:
        return MeanEstimator(
            self.y,
            lambda batch: np.ones(len(batch)),
            estimand="total",
            least=0,
            varies=False,
            has_amounts=False,
        )


@dataclass(frozen=True)
class Spread(Leaf):
    """The variance: the mean of (y − μ)², times n/(n − ddof)."""

    ddof: int
    negative: ClassVar[Sign] = "never"

    async def fit(self, data: Data) -> Estimator:
        y = self.y
        (mean,), n = await together([data.means(y, y), data.count(y)])
        factor = n / np.where(n > self.ddof, n - self.ddof, np.nan)
        return MeanEstimator(
            y,
            lambda batch: (y(batch) - batch.of(mean)) ** 2 * batch.of(factor),
            least=0,
            caveats=Caveats({_NO_MORE_THAN_DDOF: (n > 0) & (n <= self.ddof)}),
        )


@dataclass(frozen=True)
class Category(Leaf):
    """The proportion of one category."""

    label: Label
    needs: ClassVar[Mapping[str, Need]] = {"y": "presence"}
    smooth: ClassVar[bool] = False
    negative: ClassVar[Sign] = "never"

    async def fit(self, data: Data) -> Estimator:
        return ProportionEstimator(self.y, self.label.indicator(self.y))


@dataclass(frozen=True)
class CategoryCount(Leaf):
    """The size of the population in one category."""

    label: Label
    needs: ClassVar[Mapping[str, Need]] = {"y": "presence"}
    is_total: ClassVar[bool] = True
    smooth: ClassVar[bool] = False
    negative: ClassVar[Sign] = "never"

    async def fit(self, data: Data) -> Estimator:
        return CountEstimator.of(self.y, self.label)


def simplified(node: Node) -> Node:
    """Return a total over its own count as the mean, which may be a proportion."""
    match node:
        case Operation("/", numerator, Count(y)):
            return _per_head(numerator, y) or node
    return node


def _per_head(numerator: Node, y: Variate) -> Node | None:
    """Return a numerator over the count of y, in terms of the mean; None if it cannot be."""
    if numerator == Total(y):
        return Mean(y)
    match numerator:
        case CategoryCount(counted, label) if counted == y:
            return Category(y, label)
        case Operation("*", Number() as factor, CategoryCount(counted, label)) if (
            counted == y
        ):
            return Operation("*", factor, Category(y, label))
        # A randomized total is its own kind of mean, times the count.
        case Operation("*", Mean() as mean, count) if count == Count(y):
            return mean
        case Operation("*", Number() as factor, total) if total == Total(y):
            return Operation("*", factor, Mean(y))
        case Operation("*", total, Number() as factor) if total == Total(y):
            return Operation("*", factor, Mean(y))
    return None


@dataclass(frozen=True)
class Quantile(Leaf):
    p: float
    method: QuantileMethod
    needs: ClassVar[Mapping[str, Need]] = {"y": "order"}
    is_quantile: ClassVar[bool] = True
    smooth: ClassVar[bool] = False

    async def fit(self, data: Data) -> Estimator:
        weighted = data.weighted or self.y.tilt is not None
        exact = is_exact(weighted, self.y.resolution)
        return await _quantile(data, self.y, self.p, self.method, exact=exact)


async def _quantile(
    data: Data, y: Variate, p: float | Array, method: QuantileMethod, *, exact: bool
) -> QuantileEstimator:
    # The scores are those of the inverse of F, whatever the method.
    methods: list[QuantileMethod] = [method, "inverted_cdf"]
    answers = await together(
        data.quantiles(y, np.atleast_1d(p), m) for m in dict.fromkeys(methods)
    )
    by_method = answers[0]
    by_inverse = answers[-1]
    return QuantileEstimator(y, p, by_inverse, exact, value=by_method.quantile)


@dataclass(frozen=True)
class QuantileAt(LeafAt):
    """The quantile whose p is a statistic."""

    method: QuantileMethod
    needs: ClassVar[Mapping[str, Need]] = {"y": "order"}
    is_quantile: ClassVar[bool] = True
    smooth: ClassVar[bool] = False

    async def fit(self, data: Data) -> Estimator:
        p = await self.argument(data)
        outside = (p <= 0) | (p >= 1)
        estimator = await _quantile(
            data, self.y, np.where(outside, np.nan, p), self.method, exact=False
        )
        return replace(estimator, caveats=Caveats({_NO_SHARE: outside[:, 0]}))

    async def moved(
        self, estimator: Estimator, cases: Cases, position: Array, at: Array
    ) -> Array:
        # Its own error moves the share too, and so the steps of F⁻¹ are followed once.
        assert isinstance(estimator, QuantileEstimator) and estimator.value is not None
        shares = at + estimator.shift(cases, position)
        quantiles = await cases.data.quantiles(self.y, shares, group=cases.group)
        # A share beyond 0 or 1 leaves the quantile open on that side.
        values = np.select(
            [shares < 0, shares > 1], [-np.inf, np.inf], quantiles.quantile
        )
        # The estimate itself is by the user's method.
        estimate = cases.of(estimator.value)
        unmoved = (position == 0) & (at == at[:, :1])
        return np.where(unmoved | np.isnan(estimate), estimate, values)

    async def has_steps(self, cases: Cases, values: Array, at: Array) -> Array:
        return await meets_a_heap(self.y, cases, at)


@dataclass(frozen=True)
class Cdf(LeafAt):
    """F at a threshold."""

    strict: bool
    needs: ClassVar[Mapping[str, Need]] = {"y": "order"}
    at_is_threshold: ClassVar[bool] = True
    smooth: ClassVar[bool] = False
    negative: ClassVar[Sign] = "never"

    async def fit(self, data: Data) -> Estimator:
        at = await self.argument(data)
        indicator = self.y.at_most(self._cuts(at))
        return ProportionEstimator(self.y, indicator, unknown=np.isnan(at))

    async def given(self, data: Data, group: Array, at: Array) -> Array:
        (shares,) = await data.moments_up_to(self.y, group, self._cuts(at))
        return np.where(np.isnan(at), np.nan, shares)

    async def has_steps(self, cases: Cases, values: Array, at: Array) -> Array:
        return await meets_a_heap(self.y, cases, values)

    def _cuts(self, at: Array) -> Array:
        """Let a mean, or a product like 0.6 × 2.5, equal a recorded 1.5 despite rounding."""
        if not isinstance(self.at, Number | Quantile):
            slack = TOLERANCE * np.where(np.isfinite(at), abs(at), 0)
            at = at - slack if self.strict else at + slack
        return known_cuts(at, strict=self.strict)


@dataclass(frozen=True)
class PovertyGap(LeafAt):
    """The mean of (1 − y/line) to a positive power, where y is below the line."""

    power: float
    negative: ClassVar[Sign] = "never"

    async def fit(self, data: Data) -> Estimator:
        y = self.y
        power = self.power
        at = (await self.argument(data))[:, 0]
        line = np.where(at > 0, at, np.nan)
        return MeanEstimator(
            y,
            lambda batch: (1 - y(batch) / batch.of(line)).clip(0) ** power,
            least=0,
            caveats=Caveats({_NO_LINE: at <= 0}),
        )

    async def given(self, data: Data, group: Array, at: Array) -> Array:
        if self.power % 1 or self.power > _MOST_EXPANDED:
            gaps = await super().given(data, group, at)
        else:
            # By the binomial theorem, (1 − y/line)ᵖ = Σ C(p, k)·yᵏ/(−line)ᵏ.
            power = int(self.power)
            cuts = known_cuts(at, strict=True)
            moments = await data.moments_up_to(self.y, group, cuts, power)
            terms = [
                comb(power, k) * mean / (-at) ** k for k, mean in enumerate(moments)
            ]
            gaps = np.sum(terms, axis=0)
        # A line that falls to 0 leaves nobody poor.
        return np.select([at <= 0, np.isnan(at)], [0, np.nan], gaps)

    async def has_steps(self, cases: Cases, values: Array, at: Array) -> Array:
        return np.zeros(len(values), dtype=bool)
