"""Namespace methods for weighted quantiles."""

from __future__ import annotations

from functools import partial

import polars as pl

from polars_npq._base.checks import Probabilities
from polars_npq._ecdf.definitions import QuantileMethod
from polars_npq._engine.forms.margins import with_margins
from polars_npq._engine.forms.namespace import ExprBase, FrameBase, FrameT
from polars_npq._engine.spec.fields import Details
from polars_npq._engine.spec.spec import Column, Columns
from polars_npq._engine.spec.survey import Survey
from polars_npq._inference.intervals import Center
from polars_npq._topics.quantiles import specs
from polars_npq._topics.quantiles.specs import QuantileOptions


class QuantileExpr(ExprBase):
    def median(
        self,
        *,
        weights: Column | None = None,
        method: QuantileMethod = "inverted_cdf",
        counts: Column | None = None,
        resolution: float | None = None,
    ) -> pl.Expr:
        """Return the exact median, weighted or not.

        The arguments are those of the frame method `median`.

        See Also
        --------
        quantile : Any other quantile.
        quantile_interval : The median, with confidence limits.

        Examples
        --------
        >>> df = pl.DataFrame({"y": [1, 2, 3, 4], "w": [1, 1, 1, 5]})
        >>> df.select(pl.col("y").npq.median(weights="w")).item()
        4.0
        """
        options = QuantileOptions(0.5, weights, counts, method, resolution)
        return self._run(specs.median(options))

    def quantile(
        self,
        p: Probabilities,
        *,
        weights: Column | None = None,
        method: QuantileMethod = "inverted_cdf",
        counts: Column | None = None,
        resolution: float | None = None,
    ) -> pl.Expr:
        """Return the exact quantile, or a List of them for a sequence `p`.

        The arguments are those of the frame method `quantile`.

        See Also
        --------
        quantile_interval : The same quantiles, with confidence limits.

        Examples
        --------
        >>> df = pl.DataFrame({"y": [1, 2, 3, 4], "w": [1, 1, 1, 5]})
        >>> df.select(pl.col("y").npq.quantile(0.5, weights="w")).item()
        4.0
        """
        options = QuantileOptions(p, weights, counts, method, resolution)
        return self._run(specs.quantile(options, bare=True))

    def quantile_interval(
        self,
        p: Probabilities,
        *,
        weights: Column | None = None,
        confidence: float = 0.95,
        center: Center = "p",
        counts: Column | None = None,
        method: QuantileMethod = "inverted_cdf",
        resolution: float | None = None,
        details: Details = False,
    ) -> pl.Expr:
        """Return quantiles with confidence intervals, as a List of Structs.

        The arguments and fields are those of the frame method `quantile_interval`.
        Weights are fixed sampling weights; pass counts of repeated rows as `counts`.

        See Also
        --------
        quantile : The quantiles alone, which is faster.

        Examples
        --------
        >>> interval = pl.col("income").npq.quantile_interval(0.5)
        >>> npq.datasets.engel().select(interval).explode("income").unnest("income")
        shape: (1, 6)
        ┌─────┬────────────┬────────────┬────────────┬──────────┬─────┐
        │ p   ┆ quantile   ┆ lower      ┆ upper      ┆ se       ┆ n   │
        │ --- ┆ ---        ┆ ---        ┆ ---        ┆ ---      ┆ --- │
        │ f64 ┆ f64        ┆ f64        ┆ f64        ┆ f64      ┆ i64 │
        ╞═════╪════════════╪════════════╪════════════╪══════════╪═════╡
        │ 0.5 ┆ 883.984917 ┆ 829.497421 ┆ 939.041806 ┆ 27.94551 ┆ 235 │
        └─────┴────────────┴────────────┴────────────┴──────────┴─────┘
        """
        options = QuantileOptions(p, weights, counts, method, resolution)
        return self._run(specs.quantile_interval(options, confidence, center, details))


class QuantileFrame(FrameBase[FrameT]):
    def median(
        self,
        y: Column,
        *,
        weights: Column | None = None,
        method: QuantileMethod = "inverted_cdf",
        by: Columns | None = None,
        counts: Column | None = None,
        resolution: float | None = None,
        survey: Survey | None = None,
        where: Column | None = None,
        margins: bool = False,
    ) -> FrameT:
        """Return the exact median, weighted or not. It is `quantile` at 0.5.

        Parameters
        ----------
        y, weights, by, counts, resolution, survey, where, margins
            As in `quantile`.
        method
            As in `quantile`. By default the median is one of the values: the lower of
            two in the middle. `"averaged_inverted_cdf"` goes midway between those, as
            polars' own `median` does.

        Returns
        -------
        DataFrame or LazyFrame
            The `by` columns and `median`.

        See Also
        --------
        quantile : Any other quantile.
        quantile_interval : The median, with confidence limits.

        Examples
        --------
        >>> df = pl.DataFrame({"g": [1, 1, 2, 2], "y": [1, 2, 3, 4], "w": [3, 1, 1, 3]})
        >>> df.npq.median("y", weights="w", by="g").rows()
        [(1, 1.0), (2, 4.0)]
        """
        options = QuantileOptions(
            0.5, weights, counts, method, resolution, survey, where
        )
        return with_margins(partial(self._run, y), specs.median(options), by, margins)

    def quantile(
        self,
        y: Column,
        p: Probabilities,
        *,
        weights: Column | None = None,
        method: QuantileMethod = "inverted_cdf",
        by: Columns | None = None,
        counts: Column | None = None,
        resolution: float | None = None,
        survey: Survey | None = None,
        where: Column | None = None,
        margins: bool = False,
    ) -> FrameT:
        """Return exact quantiles, weighted or not.

        Parameters
        ----------
        y
            The values: numbers, Booleans, dates, datetimes, durations, or an Enum, which
            is taken in the order of its categories.
        p
            A probability from 0 to 1, or a sequence of them.
        weights
            Sampling weights, which must not be negative.
        method
            The definition of a quantile. With F the weighted distribution function,
            `"inverted_cdf"` is the least y with F(y) ≥ p. `"averaged_inverted_cdf"` goes
            midway to the next value where F(y) = p, as SAS and Stata do. `"linear"` is
            numpy's default when the weights are equal. `"floor"` is order statistic
            max(1, ⌊np⌋), and takes no weights.
        by
            The columns whose values make the groups.
        counts
            How many observations each row stands for, in whole numbers. The result is
            that of the repeated rows. It may go with `weights`.
        resolution
            The step in which the values were recorded, such as 1 for whole hours. Each
            value then stands for a step centred on it, and the quantile is interpolated
            within its step.
        survey
            A design, in place of `weights`. Only its weights are used.
        where
            A Boolean expression for the rows to use.
        margins
            Add the totals: the rows for every subset of the `by` keys. A key that is
            pooled is null there, and the text column `pooled` names those keys.

        Returns
        -------
        DataFrame or LazyFrame
            The `by` columns, `p` and `quantile`.

        See Also
        --------
        quantile_interval : The same quantiles, with confidence limits.
        estimate : Ratios and differences of quantiles, and other statistics.

        Examples
        --------
        >>> df = pl.DataFrame({"g": [1, 1, 2, 2], "y": [1, 2, 3, 4], "w": [3, 1, 1, 3]})
        >>> df.npq.quantile("y", 0.5, weights="w", by="g")
        shape: (2, 3)
        ┌─────┬─────┬──────────┐
        │ g   ┆ p   ┆ quantile │
        │ --- ┆ --- ┆ ---      │
        │ i64 ┆ f64 ┆ f64      │
        ╞═════╪═════╪══════════╡
        │ 1   ┆ 0.5 ┆ 1.0      │
        │ 2   ┆ 0.5 ┆ 4.0      │
        └─────┴─────┴──────────┘
        """
        options = QuantileOptions(p, weights, counts, method, resolution, survey, where)
        spec = specs.quantile(options, bare=False)
        return with_margins(partial(self._run, y), spec, by, margins)

    def quantile_interval(
        self,
        y: Column,
        p: Probabilities,
        *,
        weights: Column | None = None,
        confidence: float = 0.95,
        center: Center = "p",
        by: Columns | None = None,
        survey: Survey | None = None,
        where: Column | None = None,
        counts: Column | None = None,
        method: QuantileMethod = "inverted_cdf",
        resolution: float | None = None,
        details: Details = False,
        margins: bool = False,
    ) -> FrameT:
        """Return quantiles with confidence intervals.

        Without weights the interval is the exact one between two order statistics.
        With weights, a survey or a resolution it is Woodruff's: an interval for the share
        of the population below the quantile, mapped back to values.

        Parameters
        ----------
        y
            The values: numbers, Booleans, dates, datetimes, durations, or an Enum, which
            is taken in the order of its categories.
        p
            A probability strictly between 0 and 1, or a sequence of them.
        weights
            Fixed sampling weights. They are not counts of repeated rows: doubling
            them all leaves the interval as it is.
        confidence
            The level of each interval.
        center
            Where Woodruff's interval is centred. `"p"` keeps its coverage on heaped and
            top-coded values, and with very unequal weights or clusters. `"cdf"` centres
            it on the share at or below the quantile, and matches R's `survey`.
        by
            The columns whose values make the groups.
        survey
            The design, in place of `weights`. Groups are then domains of it.
        where
            A Boolean expression for the rows to use. The others stay in the design.
        counts
            How many observations each row stands for, as in `quantile`. They count in
            `n` and in the interval.
        method
            The definition of the estimate, as in `quantile`. The limits do not change.
        resolution
            The step of rounded values, as in `quantile`. The limits are interpolated too.
        details
            Add the fields that suppression rules need: `df`, the degrees of freedom of
            the interval; `weight`, the group's sum of weights; and `n_effective`, Kish's
            effective sample size (Σw)²/Σw². With `"all"`, also add `design_df`, the
            conventional degrees of freedom; `deff`, the design effect of the share below
            the quantile; and `warning`, the row's own reasons to warn.
        margins
            Add the rows for every subset of the `by` keys, as in `quantile`.

        Returns
        -------
        DataFrame or LazyFrame
            The `by` columns, `p`, `quantile`, `lower`, `upper`, `se` and `n`. A limit
            that the sample cannot give is null. `se` is the width over twice the normal
            or t quantile; for dates and times it is a Duration, and for an Enum null.

        See Also
        --------
        quantile : The quantiles alone, which is faster.
        compare : The difference between two samples' quantiles, with its interval.

        Examples
        --------
        >>> npq.datasets.engel().npq.quantile_interval("income", [0.25, 0.5])
        shape: (2, 6)
        ┌──────┬────────────┬────────────┬────────────┬───────────┬─────┐
        │ p    ┆ quantile   ┆ lower      ┆ upper      ┆ se        ┆ n   │
        │ ---  ┆ ---        ┆ ---        ┆ ---        ┆ ---       ┆ --- │
        │ f64  ┆ f64        ┆ f64        ┆ f64        ┆ f64       ┆ i64 │
        ╞══════╪════════════╪════════════╪════════════╪═══════════╪═════╡
        │ 0.25 ┆ 638.671348 ┆ 587.179168 ┆ 696.599054 ┆ 27.913749 ┆ 235 │
        │ 0.5  ┆ 883.984917 ┆ 829.497421 ┆ 939.041806 ┆ 27.94551  ┆ 235 │
        └──────┴────────────┴────────────┴────────────┴───────────┴─────┘
        """
        options = QuantileOptions(p, weights, counts, method, resolution, survey, where)
        spec = specs.quantile_interval(options, confidence, center, details)
        return with_margins(partial(self._run, y), spec, by, margins)
