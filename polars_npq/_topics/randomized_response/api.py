"""Namespace methods for randomized response."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import polars as pl

from polars_npq._base.checks import Probabilities
from polars_npq._engine.forms.namespace import ExprBase, FrameBase, FrameT
from polars_npq._engine.spec.spec import Column, Columns
from polars_npq._engine.spec.survey import Survey
from polars_npq._mixtures.mixing import DesignArgument
from polars_npq._topics.randomized_response import specs
from polars_npq._topics.randomized_response.bands import Band
from polars_npq._topics.randomized_response.kernels import Kernel
from polars_npq._topics.randomized_response.specs import RrArguments
from polars_npq._topics.randomized_response.statistics import StatisticName


class RandomizedResponseExpr(ExprBase):
    def rr_distribution(
        self,
        design: DesignArgument,
        *,
        sample: Column | None = None,
        decoy: Mapping[Any, float] | None = None,
        question: int = 1,
        at: Any = None,
        weights: Column | None = None,
        counts: Column | None = None,
        confidence: float = 0.95,
        band: Band = "asymptotic",
        details: bool = False,
    ) -> pl.Expr:
        """Return the distribution of the sensitive answer, as a List of Structs.

        The arguments and fields are those of the frame method `rr_distribution`.

        See Also
        --------
        polars_npq.frame : Its `rr_distribution` also takes `by`, `where` and `survey`.

        Examples
        --------
        >>> people, design = npq.datasets.simulated_survey(2000), {"A": 0.8, "B": 0.2}
        >>> curve = pl.col("answer").npq.rr_distribution(design, sample="arm", at=[5])
        >>> round(people.select(curve).item()[0]["cdf"], 3)
        0.695
        """
        options = RrArguments(
            design, sample, decoy, question, weights, counts, confidence, details
        )
        return self._run(specs.rr_distribution(options, at, band))

    def rr_quantile(
        self,
        p: Probabilities,
        design: DesignArgument,
        *,
        sample: Column | None = None,
        decoy: Mapping[Any, float] | None = None,
        question: int = 1,
        weights: Column | None = None,
        counts: Column | None = None,
        confidence: float = 0.95,
        details: bool = False,
    ) -> pl.Expr:
        """Return quantiles of the sensitive answer, as a List of Structs.

        The arguments and fields are those of the frame method `rr_quantile`.

        See Also
        --------
        polars_npq.frame : Its `rr_quantile` also takes `by`, `where` and `survey`.

        Examples
        --------
        >>> people, design = npq.datasets.simulated_survey(2000), {"A": 0.8, "B": 0.2}
        >>> median = pl.col("answer").npq.rr_quantile(0.5, design, sample="arm")
        >>> people.select(median).item().to_list()
        [{'p': 0.5, 'quantile': 3.4, 'lower': 3.1, 'upper': 3.7}]
        """
        options = RrArguments(
            design, sample, decoy, question, weights, counts, confidence, details
        )
        return self._run(specs.rr_quantile(options, p))

    def rr_estimate(
        self,
        statistic: StatisticName | Kernel,
        design: DesignArgument,
        *,
        sample: Column | None = None,
        decoy: Mapping[Any, float] | None = None,
        question: int = 1,
        weights: Column | None = None,
        counts: Column | None = None,
        degree: int | None = None,
        unbiased: bool = True,
        confidence: float = 0.95,
        details: bool = False,
    ) -> pl.Expr:
        """Estimate a statistic of the sensitive answer; returns a Struct.

        The arguments and fields are those of the frame method `rr_estimate`.

        See Also
        --------
        polars_npq.frame : Its `rr_estimate` also takes `by`, `where` and `survey`.

        Examples
        --------
        >>> people, design = npq.datasets.simulated_survey(2000), {"A": 0.8, "B": 0.2}
        >>> mean = pl.col("answer").npq.rr_estimate("mean", design, sample="arm")
        >>> round(people.select(mean).item()["estimate"], 2)
        4.1
        """
        options = RrArguments(
            design, sample, decoy, question, weights, counts, confidence, details
        )
        return self._run(specs.rr_estimate(options, statistic, degree, unbiased))


class RandomizedResponseFrame(FrameBase[FrameT]):
    def rr_distribution(
        self,
        y: Columns,
        design: DesignArgument,
        *,
        sample: Column | None = None,
        decoy: Mapping[Any, float] | None = None,
        question: int = 1,
        at: Any = None,
        weights: Column | None = None,
        counts: Column | None = None,
        confidence: float = 0.95,
        band: Band = "asymptotic",
        details: bool = False,
        by: Columns | None = None,
        survey: Survey | None = None,
        where: Column | None = None,
    ) -> FrameT:
        """Return the distribution of the sensitive answer, with a band (Sen, 1973).

        In a randomized-response survey, chance decides which question each person
        answers, so the recorded answers are a mixture. This recovers the distribution of
        one question's answers from it.

        Parameters
        ----------
        y
            The recorded answers, or a list of columns for a joint distribution. Only
            their order matters, so they may be an Enum.
        design
            A randomization by name, such as `npq.rr.warner(0.7)`, whose chances may be
            columns. Or for two samples, each one's chance of question 1:
            `{"A": 0.8, "B": 0.2}`. For t samples, each one's chances of the t questions.
            For one sample with a `decoy`, the chance of a true answer.
        sample
            The column of the samples' labels.
        decoy
            What people answer when not asked the sensitive question: each such answer
            with its known probability. For several variables the answers are tuples.
        question
            Which question's distribution to estimate, counting from 1.
        at
            The values to report, in the order given. `None` gives every distinct value.
            Several variables need a list of tuples, each group in memory, and at most
            50 million combinations of their distinct values.
        weights
            Sampling weights, which are normalised within each sample.
        counts
            How many people each row stands for. The result is that of the repeated rows.
        confidence
            The level of the band.
        band
            `"asymptotic"` is Theorem 4.2. `"finite"` holds at any sample size, and is
            wider. With weights both use the effective sample size, and are approximate.
        details
            Add `df`, the degrees of freedom; `weight`, the sum of the weights; and
            `n_effective`, the sum of the samples' effective sizes (Σw)²/Σw².
        by
            The columns whose values make the groups.
        survey
            The sampling design, in place of `weights`. It withholds the band.
        where
            A Boolean expression for the rows to use. The others stay in the design.

        Returns
        -------
        DataFrame or LazyFrame
            The `by` columns and `value`; `cdf`, which never falls and stays in [0, 1];
            `cdf_unbiased`, which may do both, with its pointwise `se`; and the
            simultaneous band `lower` and `upper`, null for several variables.

        See Also
        --------
        rr_quantile : The values at which `cdf` reaches given shares.
        rr_estimate : A mean, a prevalence or another statistic.
        polars_npq.plot.rr_distribution : Draw the table.

        Examples
        --------
        >>> people, design = npq.datasets.simulated_survey(2000), {"A": 0.8, "B": 0.2}
        >>> people.npq.rr_distribution("answer", design, sample="arm", at=[2, 5, 10])
        shape: (3, 6)
        ┌───────┬──────────┬──────────────┬──────────┬──────────┬──────────┐
        │ value ┆ cdf      ┆ cdf_unbiased ┆ se       ┆ lower    ┆ upper    │
        │ ---   ┆ ---      ┆ ---          ┆ ---      ┆ ---      ┆ ---      │
        │ f64   ┆ f64      ┆ f64          ┆ f64      ┆ f64      ┆ f64      │
        ╞═══════╪══════════╪══════════════╪══════════╪══════════╪══════════╡
        │ 2.0   ┆ 0.286582 ┆ 0.286582     ┆ 0.017989 ┆ 0.227294 ┆ 0.34587  │
        │ 5.0   ┆ 0.69539  ┆ 0.69539      ┆ 0.021377 ┆ 0.636102 ┆ 0.754677 │
        │ 10.0  ┆ 0.953689 ┆ 0.953689     ┆ 0.01377  ┆ 0.894401 ┆ 1.0      │
        └───────┴──────────┴──────────────┴──────────┴──────────┴──────────┘
        """
        options = RrArguments(
            design,
            sample,
            decoy,
            question,
            weights,
            counts,
            confidence,
            details,
            survey,
            where,
        )
        return self._run(y, specs.rr_distribution(options, at, band), by)

    def rr_quantile(
        self,
        y: Column,
        p: Probabilities,
        design: DesignArgument,
        *,
        sample: Column | None = None,
        decoy: Mapping[Any, float] | None = None,
        question: int = 1,
        weights: Column | None = None,
        counts: Column | None = None,
        confidence: float = 0.95,
        details: bool = False,
        by: Columns | None = None,
        survey: Survey | None = None,
        where: Column | None = None,
    ) -> FrameT:
        """Return quantiles of the sensitive answer, with confidence intervals.

        It inverts the `cdf` of `rr_distribution`, whose other arguments it shares. The
        chances must be the same in every row.

        Parameters
        ----------
        p
            A probability strictly between 0 and 1, or a sequence of them.
        confidence
            The level of each interval.
        details
            Add `se`, the interval's width divided by twice Student's critical value, and
            `df`, `weight` and `n_effective`.

        Returns
        -------
        DataFrame or LazyFrame
            The `by` columns, `p`, `quantile`, `lower` and `upper`. A limit that the
            sample cannot give is null.

        See Also
        --------
        rr_distribution : The whole distribution function.
        quantile_interval : Quantiles of answers that were given directly.
        polars_npq.plot.estimates : Draw the table.

        Examples
        --------
        >>> people, design = npq.datasets.simulated_survey(2000), {"A": 0.8, "B": 0.2}
        >>> people.npq.rr_quantile("answer", [0.5, 0.75], design, sample="arm")
        shape: (2, 4)
        ┌──────┬──────────┬───────┬───────┐
        │ p    ┆ quantile ┆ lower ┆ upper │
        │ ---  ┆ ---      ┆ ---   ┆ ---   │
        │ f64  ┆ f64      ┆ f64   ┆ f64   │
        ╞══════╪══════════╪═══════╪═══════╡
        │ 0.5  ┆ 3.4      ┆ 3.1   ┆ 3.7   │
        │ 0.75 ┆ 5.6      ┆ 5.1   ┆ 6.2   │
        └──────┴──────────┴───────┴───────┘
        """
        options = RrArguments(
            design,
            sample,
            decoy,
            question,
            weights,
            counts,
            confidence,
            details,
            survey,
            where,
        )
        return self._run(y, specs.rr_quantile(options, p), by)

    def rr_estimate(
        self,
        y: Columns,
        statistic: StatisticName | Kernel,
        design: DesignArgument,
        *,
        sample: Column | None = None,
        decoy: Mapping[Any, float] | None = None,
        question: int = 1,
        weights: Column | None = None,
        counts: Column | None = None,
        degree: int | None = None,
        unbiased: bool = True,
        confidence: float = 0.95,
        details: bool = False,
        by: Columns | None = None,
        survey: Survey | None = None,
        where: Column | None = None,
    ) -> FrameT:
        """Estimate a statistic of the sensitive answer, with its standard error.

        The other arguments are those of `rr_distribution`. With weights, a tuple of
        rows counts by the product of their weights. `survey`, and chances that differ by
        row, need `"mean"`.

        Parameters
        ----------
        statistic
            `"mean"`, which for yes-or-no answers is the prevalence,
            `"variance"` or `"gini_mean_difference"`; for two variables,
            `"covariance"` or `"kendall_tau"` (tau-a); or a vectorised function of
            `degree` arrays, which is symmetrised. For several variables each array has
            a column for each. A function costs rows ** degree terms, and more than a
            billion are refused.
        degree
            How many arrays the function takes, if its signature does not show it.
        unbiased
            True gives the U-statistic, which averages over tuples of different people.
            False gives the V-statistic, in which a person may appear twice.
        confidence
            The level of the interval.

        Returns
        -------
        DataFrame or LazyFrame
            The `by` columns, `estimate`, `se`, `lower`, `upper` and `n`. The limits are
            Wilson's for a prevalence. Otherwise they are Student's, widened on the side
            to which the answers are skewed. A prevalence is not clipped to [0, 1], and
            the call warns if its 95% interval lies wholly outside.

        See Also
        --------
        rr_quantile : Quantiles, which suit skewed answers better.
        compare : Differences between groups, with `Variable.randomized`.
        polars_npq.rr_sample_size : How many people to ask.

        Examples
        --------
        >>> people, design = npq.datasets.simulated_survey(2000), {"A": 0.8, "B": 0.2}
        >>> people.npq.rr_estimate("answer", "mean", design, sample="arm")
        shape: (1, 5)
        ┌──────────┬──────────┬──────────┬──────────┬──────┐
        │ estimate ┆ se       ┆ lower    ┆ upper    ┆ n    │
        │ ---      ┆ ---      ┆ ---      ┆ ---      ┆ ---  │
        │ f64      ┆ f64      ┆ f64      ┆ f64      ┆ i64  │
        ╞══════════╪══════════╪══════════╪══════════╪══════╡
        │ 4.098437 ┆ 0.161827 ┆ 3.780916 ┆ 4.423879 ┆ 2000 │
        └──────────┴──────────┴──────────┴──────────┴──────┘
        """
        options = RrArguments(
            design,
            sample,
            decoy,
            question,
            weights,
            counts,
            confidence,
            details,
            survey,
            where,
        )
        return self._run(y, specs.rr_estimate(options, statistic, degree, unbiased), by)
