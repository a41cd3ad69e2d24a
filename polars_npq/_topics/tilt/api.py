"""Namespace methods for density-ratio estimation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import polars as pl

from polars_npq._base.checks import Probabilities
from polars_npq._base.types import Array
from polars_npq._engine.forms.namespace import ExprBase, FrameBase, FrameT
from polars_npq._engine.spec.fields import Details
from polars_npq._engine.spec.spec import Column, Columns
from polars_npq._engine.spec.survey import Survey
from polars_npq._topics.tilt import specs
from polars_npq._topics.tilt.specs import BasisArgument, TiltArguments
from polars_npq._topics.tilt.tables import Null


class TiltExpr(ExprBase):
    def tilt_fit(
        self,
        sample: Column,
        *,
        basis: BasisArgument = "linear",
        weights: Column | None = None,
        counts: Column | None = None,
        reference: Any = None,
        details: bool = False,
    ) -> pl.Expr:
        """Fit the density ratio between samples; returns a List of Structs.

        The arguments and fields are those of the frame method `tilt_fit`.

        See Also
        --------
        polars_npq.frame : Its `tilt_fit` also takes `by`, `where` and `survey`.

        Examples
        --------
        >>> people = npq.datasets.simulated_survey(2000)
        >>> fit = pl.col("food").npq.tilt_fit("region", basis="log")
        >>> people.select(fit.list.len()).item()
        6
        """
        shared = TiltArguments(sample, basis, weights, counts)
        return self._run(specs.tilt_fit(shared, reference, details))

    def tilt_quantiles(
        self,
        sample: Column,
        p: Probabilities = 0.5,
        *,
        basis: BasisArgument = "linear",
        weights: Column | None = None,
        counts: Column | None = None,
        reference: Any = None,
        bandwidth: float | None = None,
        confidence: float = 0.95,
        covariance: bool = False,
        details: Details = False,
    ) -> pl.Expr:
        """Return each sample's quantiles, using all samples, as a List of Structs.

        The arguments and fields are those of the frame method `tilt_quantiles`.

        See Also
        --------
        polars_npq.frame : Its `tilt_quantiles` also takes `by`, `where` and `survey`.

        Examples
        --------
        >>> people = npq.datasets.simulated_survey(2000)
        >>> medians = pl.col("food").npq.tilt_quantiles("region", basis="log")
        >>> people.select(medians).item().struct["quantile"].to_list()
        [5454.03, 5964.74, 6909.87, 7105.15]
        """
        shared = TiltArguments(sample, basis, weights, counts)
        return self._run(
            specs.tilt_quantiles(
                shared, p, reference, bandwidth, confidence, covariance, details
            )
        )

    def tilt_distribution(
        self,
        sample: Column,
        *,
        basis: BasisArgument = "linear",
        weights: Column | None = None,
        counts: Column | None = None,
        at: float | Sequence[float] | Array | None = None,
        bandwidth: float | None = None,
        details: bool = False,
    ) -> pl.Expr:
        """Return each sample's fitted and plain distribution, as a List of Structs.

        The arguments and fields are those of the frame method `tilt_distribution`.

        See Also
        --------
        polars_npq.frame : Its `tilt_distribution` also takes `by`, `where` and `survey`.

        Examples
        --------
        >>> people = npq.datasets.simulated_survey(2000)
        >>> curves = pl.col("food").npq.tilt_distribution("region", basis="log", at=6000)
        >>> people.select(curves).item().struct["cdf"].round(2).to_list()
        [0.58, 0.5, 0.39, 0.37]
        """
        shared = TiltArguments(sample, basis, weights, counts)
        return self._run(specs.tilt_distribution(shared, at, bandwidth, details))

    def tilt_weights(
        self,
        sample: Column,
        target: Any,
        *,
        basis: BasisArgument = "linear",
        weights: Column | None = None,
        counts: Column | None = None,
    ) -> pl.Expr:
        """Return weights that turn the pooled rows into one sample's distribution.

        The arguments are those of the frame method `tilt_weights`.

        See Also
        --------
        polars_npq.frame : Its `tilt_weights` also takes `by`, `where` and `survey`.

        Examples
        --------
        >>> people = npq.datasets.simulated_survey(2000)
        >>> weights = pl.col("food").npq.tilt_weights("region", "west", basis="log")
        >>> people.select(pl.col("food").npq.quantile(0.5, weights=weights)).item()
        7105.15
        """
        shared = TiltArguments(sample, basis, weights, counts)
        return self._run(specs.tilt_weights(shared, target))

    def tilt_test(
        self,
        sample: Column,
        null: Null = "equal",
        *,
        basis: BasisArgument = "linear",
        weights: Column | None = None,
        counts: Column | None = None,
        resamples: int = 499,
        seed: int = 0,
    ) -> pl.Expr:
        """Test that the samples are equal, or that the tilt holds; returns a Struct.

        The arguments and fields are those of the frame method `tilt_test`.

        See Also
        --------
        polars_npq.frame : Its `tilt_test` also takes `by`, `where` and `survey`.

        Examples
        --------
        >>> people = npq.datasets.simulated_survey(2000)
        >>> test = pl.col("food").npq.tilt_test("region", basis="log")
        >>> people.select(test).item()["pvalue"] < 0.001
        True
        """
        shared = TiltArguments(sample, basis, weights, counts)
        return self._run(specs.tilt_test(shared, null, resamples, seed))


class TiltFrame(FrameBase[FrameT]):
    def tilt_fit(
        self,
        y: Column,
        sample: Column,
        *,
        basis: BasisArgument = "linear",
        weights: Column | None = None,
        counts: Column | None = None,
        reference: Any = None,
        details: bool = False,
        by: Columns | None = None,
        survey: Survey | None = None,
        where: Column | None = None,
    ) -> FrameT:
        """Fit the density ratio between samples, after Zhang.

        Each sample's density is taken to be the reference sample's times the "tilt"
        exp(α + r(y)·β), where r(y) is a few known functions of y, the `basis`. Samples
        that do not overlap have no estimate, and give nulls and a warning.

        Parameters
        ----------
        y
            The values.
        sample
            The column of the samples' labels. There may be two or more.
        basis
            r(y): `"linear"` (y), `"quadratic"` (y, y²), `"log"` (log y), `"gamma"`
            (y, log y), or a list of expressions, whose names are the terms. `"ranks"`, our
            own construction, takes powers of z(y), the normal quantile at a row's rank among
            the pooled rows. Use it unless you know that one of the others holds.
        weights
            Sampling weights, which are scaled within each sample to sum to its rows.
        counts
            How many observations each row stands for. The result is that of the
            repeated rows.
        reference
            The label of the reference sample; by default each group's first in sort
            order.
        details
            Add `covariance`, a List of each row's covariances with the rows of its
            group's table.
        by
            The columns whose values make separate fits.
        survey
            The sampling design, in place of `weights`.
        where
            A Boolean expression for the rows to use. The others stay in the design.

        Returns
        -------
        DataFrame or LazyFrame
            The `by` columns, `sample`, `term`, `estimate` and `se`, for the samples
            other than the reference. The first term is `"intercept"`.

        See Also
        --------
        tilt_test : Check that the tilt holds, or test that the samples are equal.
        tilt_quantiles : Each sample's quantiles under the fitted tilt.

        Examples
        --------
        >>> people = npq.datasets.simulated_survey(2000)
        >>> people.npq.tilt_fit("food", "region", basis="log").head(2)
        shape: (2, 4)
        ┌────────┬───────────┬───────────┬──────────┐
        │ sample ┆ term      ┆ estimate  ┆ se       │
        │ ---    ┆ ---       ┆ ---       ┆ ---      │
        │ str    ┆ str       ┆ f64       ┆ f64      │
        ╞════════╪═══════════╪═══════════╪══════════╡
        │ north  ┆ intercept ┆ -3.370363 ┆ 1.147305 │
        │ north  ┆ log(food) ┆ 0.390173  ┆ 0.132814 │
        └────────┴───────────┴───────────┴──────────┘
        """
        shared = TiltArguments(sample, basis, weights, counts, survey, where)
        spec = specs.tilt_fit(shared, reference, details)
        return self._run(y, spec, by)

    def tilt_quantiles(
        self,
        y: Column,
        sample: Column,
        p: Probabilities = 0.5,
        *,
        basis: BasisArgument = "linear",
        weights: Column | None = None,
        counts: Column | None = None,
        reference: Any = None,
        bandwidth: float | None = None,
        confidence: float = 0.95,
        covariance: bool = False,
        details: Details = False,
        by: Columns | None = None,
        survey: Survey | None = None,
        where: Column | None = None,
    ) -> FrameT:
        """Return each sample's quantiles, made sharper by the other samples.

        The gain is real only if the tilt holds, and `basis="ranks"` comes nearest to that
        on most real data. Each quantile is checked against its sample's own distribution,
        and the call warns of a misfit, at the 1% level over a group's table. The other
        arguments are those of `tilt_fit`.

        Parameters
        ----------
        p
            A probability strictly between 0 and 1, or a sequence of them.
        bandwidth
            Gives the paper's interval (4.8), from a density estimate that counts the
            rows within this distance, in the units of `y`. Without it the limits are
            read off the fitted distribution function, which also suits tied values.
        confidence
            The level of each interval.
        covariance
            Add each row's covariances with the rows of its group's table, as a List.
        details
            Add `difference_lower` and `difference_upper`, the interval of the
            difference; `plain_lower` and `plain_upper`, the interval from the sample
            alone; and the sample's `df`, `weight` and `n_effective`. `"all"` also adds
            `fit_z`: the sample's own share at or below the quantile less the fitted
            share, in standard errors.

        Returns
        -------
        DataFrame or LazyFrame
            The `by` columns, `sample`, `p`, `quantile`, `lower`, `upper` and `se`;
            `plain_quantile`, from the sample alone; `variance_ratio`, the variance of
            `quantile` divided by that of `plain_quantile`; and `difference`, from the
            reference sample's quantile, with its standard error `difference_se`.

        See Also
        --------
        tilt_test : Check that the tilt holds.
        quantile_interval : Quantiles and intervals that assume no model.
        polars_npq.plot.estimates : Draw the table.

        Examples
        --------
        >>> people = npq.datasets.simulated_survey(2000)
        >>> medians = people.npq.tilt_quantiles("food", "region", basis="log")
        >>> medians.select("sample", "quantile", "se", "variance_ratio")
        shape: (4, 4)
        ┌────────┬──────────┬────────────┬────────────────┐
        │ sample ┆ quantile ┆ se         ┆ variance_ratio │
        │ ---    ┆ ---      ┆ ---        ┆ ---            │
        │ str    ┆ f64      ┆ f64        ┆ f64            │
        ╞════════╪══════════╪════════════╪════════════════╡
        │ east   ┆ 5454.03  ┆ 126.772738 ┆ 0.749733       │
        │ north  ┆ 5964.74  ┆ 148.387931 ┆ 0.7381         │
        │ south  ┆ 6909.87  ┆ 165.370386 ┆ 0.730207       │
        │ west   ┆ 7105.15  ┆ 157.724837 ┆ 0.729785       │
        └────────┴──────────┴────────────┴────────────────┘
        """
        shared = TiltArguments(sample, basis, weights, counts, survey, where)
        spec = specs.tilt_quantiles(
            shared, p, reference, bandwidth, confidence, covariance, details
        )
        return self._run(y, spec, by)

    def tilt_distribution(
        self,
        y: Column,
        sample: Column,
        *,
        basis: BasisArgument = "linear",
        weights: Column | None = None,
        counts: Column | None = None,
        at: float | Sequence[float] | Array | None = None,
        bandwidth: float | None = None,
        details: bool = False,
        by: Columns | None = None,
        survey: Survey | None = None,
        where: Column | None = None,
    ) -> FrameT:
        """Return each sample's fitted distribution function beside its plain one.

        The other arguments are those of `tilt_fit`.

        Parameters
        ----------
        at
            The values to report, in the order given. `None` gives every distinct value
            of the pooled samples.
        bandwidth
            Add `density`: the fitted share of the sample within this distance of the
            value, divided by twice the distance.
        details
            Add `se`, the standard error of `cdf` at that one value. With `weights` or
            `survey` it needs `at`.

        Returns
        -------
        DataFrame or LazyFrame
            The `by` columns, `sample` and `value`; `cdf`, the fitted share at or below
            the value; and `plain_cdf`, the share of the sample's own rows.

        See Also
        --------
        tilt_test : Test whether the two curves differ by more than chance.
        polars_npq.plot.tilt : Draw them.

        Examples
        --------
        >>> people = npq.datasets.simulated_survey(2000)
        >>> people.npq.tilt_distribution("food", "region", basis="log", at=6000)
        shape: (4, 4)
        ┌────────┬────────┬──────────┬───────────┐
        │ sample ┆ value  ┆ cdf      ┆ plain_cdf │
        │ ---    ┆ ---    ┆ ---      ┆ ---       │
        │ str    ┆ f64    ┆ f64      ┆ f64       │
        ╞════════╪════════╪══════════╪═══════════╡
        │ east   ┆ 6000.0 ┆ 0.57849  ┆ 0.593047  │
        │ north  ┆ 6000.0 ┆ 0.502788 ┆ 0.50823   │
        │ south  ┆ 6000.0 ┆ 0.387791 ┆ 0.380658  │
        │ west   ┆ 6000.0 ┆ 0.365005 ┆ 0.351967  │
        └────────┴────────┴──────────┴───────────┘
        """
        shared = TiltArguments(sample, basis, weights, counts, survey, where)
        spec = specs.tilt_distribution(shared, at, bandwidth, details)
        return self._run(y, spec, by)

    def tilt_weights(
        self,
        y: Column,
        sample: Column,
        target: Any,
        *,
        basis: BasisArgument = "linear",
        weights: Column | None = None,
        counts: Column | None = None,
        by: Columns | None = None,
        survey: Survey | None = None,
        where: Column | None = None,
        name: str = "tilt_weight",
    ) -> FrameT:
        """Add weights that turn the pooled rows into one sample's distribution.

        They sum to 1 in each group. As the `weights` of `quantile` they give the
        estimates of `tilt_quantiles`. The other arguments are those of `tilt_fit`.

        Parameters
        ----------
        target
            The label of the sample.
        name
            The name of the new column.

        See Also
        --------
        tilt_quantiles : Those quantiles, with intervals that allow for the fit.

        Examples
        --------
        >>> people = npq.datasets.simulated_survey(2000)
        >>> weighted = people.npq.tilt_weights("food", "region", "west", basis="log")
        >>> round(weighted["tilt_weight"].sum(), 9)
        1.0
        """
        shared = TiltArguments(sample, basis, weights, counts, survey, where)
        spec = specs.tilt_weights(shared, target)
        return self._run(y, spec, by, name)

    def tilt_test(
        self,
        y: Column,
        sample: Column,
        null: Null = "equal",
        *,
        basis: BasisArgument = "linear",
        weights: Column | None = None,
        counts: Column | None = None,
        resamples: int = 499,
        seed: int = 0,
        by: Columns | None = None,
        survey: Survey | None = None,
        where: Column | None = None,
    ) -> FrameT:
        """Test that the samples are equal, or that the tilt holds.

        The other arguments are those of `tilt_fit`.

        Parameters
        ----------
        null
            `"equal"` is the likelihood-ratio test of β = 0, whose p-value is corrected
            for small or skewed samples; with `weights` or `survey` it is Wald's test,
            or Rao and Scott's for `basis="ranks"`.
            `"model"` checks the tilt itself. Its statistic is the largest gap between a
            sample's `cdf` and `plain_cdf`, times the root of its size, and is compared
            with resamples from the fitted distributions. It takes no `weights`, `counts`
            or `survey`.
        resamples
            For `"model"`. A group's rows times this may be at most 100 million.
        seed
            The seed of the resamples.

        Returns
        -------
        DataFrame or LazyFrame
            The `by` columns, `statistic`, `pvalue` and `n`.

        See Also
        --------
        tilt_distribution : The curves that `"model"` compares.
        tilt_fit : The coefficients that `"equal"` tests.

        Examples
        --------
        >>> people = npq.datasets.simulated_survey(2000)
        >>> people.npq.tilt_test("food", "region", "model", basis="log", resamples=99)
        shape: (1, 3)
        ┌───────────┬────────┬──────┐
        │ statistic ┆ pvalue ┆ n    │
        │ ---       ┆ ---    ┆ ---  │
        │ f64       ┆ f64    ┆ i64  │
        ╞═══════════╪════════╪══════╡
        │ 0.660429  ┆ 0.57   ┆ 1944 │
        └───────────┴────────┴──────┘
        """
        shared = TiltArguments(sample, basis, weights, counts, survey, where)
        spec = specs.tilt_test(shared, null, resamples, seed)
        return self._run(y, spec, by)
