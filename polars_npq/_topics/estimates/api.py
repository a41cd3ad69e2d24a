"""`estimate` and `compare`, as frame methods and as expressions, and `equality_test`."""

from __future__ import annotations

from collections.abc import Callable, Sequence, Set
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import polars as pl

from polars_npq._engine.forms.expression import as_expression
from polars_npq._engine.forms.frame_only import refusing_frame_arguments
from polars_npq._engine.forms.margins import with_margins
from polars_npq._engine.forms.namespace import FrameBase, FrameT
from polars_npq._engine.spec.fields import Details
from polars_npq._engine.spec.spec import Column, Columns, Spec
from polars_npq._engine.spec.survey import Survey
from polars_npq._topics.estimates import specs
from polars_npq._topics.estimates.balance.tilts import TARGET_POOL
from polars_npq._topics.estimates.binding.arguments import Arguments
from polars_npq._topics.estimates.binding.balancing import (
    BalanceArgument,
    Balancing,
    TargetArgument,
)
from polars_npq._topics.estimates.binding.selectors import (
    Selected,
    selected_in,
    with_selected,
)
from polars_npq._topics.estimates.combining import IntervalKind
from polars_npq._topics.estimates.equality.evidence import EqualityMethod
from polars_npq._topics.estimates.language.statistic import Statistics

# The Statistics name their own columns, so these methods are called on none.
_NO_COLUMN = pl.lit(None)
# Makes a call's spec, once a schema has told which columns its selectors pick.
SpecOf: TypeAlias = Callable[[Arguments, Selected], Spec]


@refusing_frame_arguments
def estimate(
    statistics: Statistics,
    *,
    weights: Column | None = None,
    counts: Column | None = None,
    confidence: float = 0.95,
    simultaneous: bool = False,
    details: Details = False,
    interval: IntervalKind = "adjusted",
    imputation: Column | None = None,
    balance: BalanceArgument | None = None,
    planned_n: int | None = None,
) -> pl.Expr:
    """Return Statistics with confidence intervals, as an expression named "estimate".

    It gives a List of Structs. The arguments and fields are those of the frame method
    `estimate`.

    See Also
    --------
    of : Write the Statistics.
    compare : Their differences or ratios between samples.

    Examples
    --------
    >>> df = pl.DataFrame({"g": [1, 1, 2, 2], "y": [1, 2, 4, 8]})
    >>> mean = npq.estimate({"mean": npq.of("y").mean()})
    >>> table = df.group_by("g").agg(mean).explode("estimate").unnest("estimate")
    >>> table.sort("g").select("g", "estimate", "se").rows()
    [(1, 1.5, 0.5), (2, 6.0, 2.0)]
    """
    arguments = Arguments(
        statistics=statistics,
        weights=weights,
        counts=counts,
        confidence=confidence,
        simultaneous=simultaneous,
        details=details,
        interval=interval,
        imputation=imputation,
        planned_n=planned_n,
        balancing=Balancing.of_estimate(balance),
    )
    if arguments.pools_target:
        raise ValueError(
            "balance= with a list of columns gives each group the mix of them all, and "
            "inside group_by an expression sees only its own rows; give the targets as a "
            "dict, or use the frame method, as in frame.npq.estimate(statistics, by=...)"
        )
    return _expression(arguments, specs.estimate).alias("estimate")


@refusing_frame_arguments
def compare(
    statistics: Statistics,
    sample: Column,
    *,
    reference: Any = None,
    ratio: bool = False,
    weights: Column | None = None,
    counts: Column | None = None,
    confidence: float = 0.95,
    simultaneous: bool = False,
    details: Details = False,
    interval: IntervalKind = "adjusted",
    imputation: Column | None = None,
    balance: BalanceArgument | None = None,
    target: TargetArgument = "reference",
    decompose: bool = False,
    planned_n: int | None = None,
) -> pl.Expr:
    """Return each sample's Statistics less a reference's, as an expression named "compare".

    It gives a List of Structs. The arguments and fields are those of the frame method
    `compare`.

    See Also
    --------
    of : Write the Statistics.
    estimate : The Statistics themselves.

    Examples
    --------
    >>> df = pl.DataFrame({"year": [2019, 2019, 2024, 2024], "y": [1, 2, 4, 8]})
    >>> change = npq.compare({"mean": npq.of("y").mean()}, "year")
    >>> table = df.select(change).explode("compare").unnest("compare")
    >>> table.select("sample", "estimate").rows()
    [(2024, 4.5)]
    """
    arguments = Arguments(
        statistics=statistics,
        weights=weights,
        counts=counts,
        confidence=confidence,
        simultaneous=simultaneous,
        details=details,
        interval=interval,
        imputation=imputation,
        planned_n=planned_n,
        balancing=Balancing.of_compare(balance, target, decompose),
    )
    spec_of = partial(specs.compare, sample=sample, reference=reference, ratio=ratio)
    return _expression(arguments, spec_of).alias("compare")


def _expression(arguments: Arguments, spec_of: SpecOf) -> pl.Expr:
    if arguments.overs:
        raise ValueError(
            "over looks past a group, and inside group_by an expression sees only its own "
            "rows; use the frame method, as in frame.npq.estimate(statistics, by=...)"
        )
    if not (structs := _listed_covariates(arguments)):
        return _with_selectors(arguments, spec_of)

    def with_dtypes(resolved: Sequence[tuple[pl.Expr, pl.DataType]]) -> pl.Expr:
        dtypes = [dtype for _, dtype in resolved]
        return _with_selectors(_with_covariate_dtypes(arguments, dtypes), spec_of)

    return pl.pipe_with_dtype(structs, with_dtypes)


def _listed_covariates(arguments: Arguments) -> list[pl.Expr]:
    """Return a Struct for each entry of a list in `balance`, whose dtypes must be known."""
    listed = [] if arguments.balancing is None else arguments.balancing.listed
    return [pl.struct(expr) for expr in listed]


def _with_covariate_dtypes(
    arguments: Arguments, dtypes: Sequence[pl.DataType]
) -> Arguments:
    assert arguments.balancing is not None
    return replace(arguments, balancing=replace(arguments.balancing, dtypes=dtypes))


def _with_selectors(arguments: Arguments, spec_of: SpecOf) -> pl.Expr:
    return with_selected(
        arguments.formulas,
        lambda selected: as_expression(_NO_COLUMN, spec_of(arguments, selected)),
    )


class EstimateFrame(FrameBase[FrameT]):
    def estimate(
        self,
        statistics: Statistics,
        *,
        weights: Column | None = None,
        survey: Survey | None = None,
        where: Column | None = None,
        by: Columns | None = None,
        counts: Column | None = None,
        confidence: float = 0.95,
        simultaneous: bool = False,
        details: Details = False,
        margins: bool = False,
        interval: IntervalKind = "adjusted",
        imputation: Column | None = None,
        balance: BalanceArgument | None = None,
        planned_n: int | None = None,
    ) -> FrameT:
        """Return any statistics of the population, with confidence intervals.

        Parameters
        ----------
        statistics
            A Statistic, such as `npq.of("income").median()`, or a list of them. Each row
            is labelled with its Statistic's `alias` or short name. A dictionary gives the
            labels itself. The rows keep this order, and share their passes over the data.
        weights
            Fixed sampling weights. Each group is then a sample of independent rows.
        survey
            The design, in place of `weights`. Groups are then domains of it.
        where
            A Boolean expression for the rows to use. The others stay in the design.
        by
            The columns whose values make the groups.
        counts
            How many observations each row stands for, as in `quantile`.
        confidence
            The level of each interval.
        simultaneous
            Widen the intervals, by Bonferroni's rule, so that all those of one group hold
            together.
        details
            Add `df`, the degrees of freedom of the interval; `weight`, the sum of the
            weights of the rows used; and `n_effective`, Kish's (Σw)²/Σw². With `"all"`,
            also add `design_df`, the conventional degrees of freedom; `deff`, the design
            effect; and `warning`, the row's own reasons to warn.
        margins
            Add the rows for every subset of the `by` keys, as in `quantile`.
        interval
            `"adjusted"` allows for skewness, unequal weights and heaped values. `"wald"`
            gives the estimate ± t·se on the conventional degrees of freedom, as most
            published tables do. `"korn_graubard"` gives Korn and Graubard's limits for a
            lone proportion, and Wald's for the rest.
        imputation
            The column that numbers completed data sets, which lie one below another. The
            results are pooled by Rubin's rules, and `details="all"` adds
            `missing_information`. For imputations side by side, use `npq.imputed`.
        balance
            Reweight each group to one mix of other columns, as in age standardisation. A
            dict gives a standard population, as the `targets` of `calibrate` do. A list of
            float and categorical columns gives the mix of all the groups together, whose
            own error then counts. Each Variable is balanced on the rows in which it has a
            value, and a row with a null in these columns is left out. A group that cannot
            be balanced gets nulls. There may be 1,000 categories and numbers in a dict,
            and 200 in a list.
        planned_n
            For rows that are still coming in: the `n` that a row of the result should have
            at the end. The limits then hold at every look at once, so you may call this as
            often as you like on the rows so far, and stop or go on for any reason. They are
            about 1.6 times as wide as usual from a fifth of the plan on, and null in its
            first 0.6%. Keep the same number for all the looks. It needs the default
            `interval`.

        Returns
        -------
        DataFrame or LazyFrame
            The `by` columns, `statistic`, `estimate`, `lower`, `upper`, `se` and `n`, the
            rows that the statistic used. The limits need not be symmetric, so use them
            rather than a multiple of `se`. One that the sample cannot give is null. A curve
            has a row for each point, which is in a column `at` or `level` after `statistic`.
            A Variable of several columns adds `variable`, their names, before `statistic`.

        See Also
        --------
        of : Write the Statistics.
        compare : Their differences or ratios between samples.
        quantile_interval : Quantiles alone, of dates and times too.
        plot.estimates : Draw the table.

        Examples
        --------
        >>> income = npq.of("income")
        >>> report = {"median": income.median(), "mean": income.mean()}
        >>> npq.datasets.engel().npq.estimate(report)
        shape: (2, 6)
        ┌───────────┬────────────┬────────────┬─────────────┬───────────┬─────┐
        │ statistic ┆ estimate   ┆ lower      ┆ upper       ┆ se        ┆ n   │
        │ ---       ┆ ---        ┆ ---        ┆ ---         ┆ ---       ┆ --- │
        │ str       ┆ f64        ┆ f64        ┆ f64         ┆ f64       ┆ i64 │
        ╞═══════════╪════════════╪════════════╪═════════════╪═══════════╪═════╡
        │ median    ┆ 883.984917 ┆ 829.497421 ┆ 939.041806  ┆ 27.94551  ┆ 235 │
        │ mean      ┆ 982.473044 ┆ 915.742191 ┆ 1058.095203 ┆ 33.870888 ┆ 235 │
        └───────────┴────────────┴────────────┴─────────────┴───────────┴─────┘
        """
        arguments = Arguments(
            statistics=statistics,
            weights=weights,
            counts=counts,
            confidence=confidence,
            simultaneous=simultaneous,
            details=details,
            interval=interval,
            imputation=imputation,
            planned_n=planned_n,
            survey=survey,
            where=where,
            by=by,
            balancing=Balancing.of_estimate(balance),
        )
        if not arguments.pools_target:
            return self._table(arguments, specs.estimate, margins)
        if not arguments.keys:
            raise ValueError(
                "balance= with a list of columns gives each group the mix of them all, "
                "so it needs by=; for a standard population, give the targets as a dict"
            )
        return self._table(arguments, specs.estimate, margins, {TARGET_POOL})

    def compare(
        self,
        statistics: Statistics,
        sample: Column,
        *,
        reference: Any = None,
        ratio: bool = False,
        weights: Column | None = None,
        survey: Survey | None = None,
        where: Column | None = None,
        by: Columns | None = None,
        counts: Column | None = None,
        confidence: float = 0.95,
        simultaneous: bool = False,
        details: Details = False,
        margins: bool = False,
        interval: IntervalKind = "adjusted",
        imputation: Column | None = None,
        balance: BalanceArgument | None = None,
        target: TargetArgument = "reference",
        decompose: bool = False,
        planned_n: int | None = None,
    ) -> FrameT:
        """Return each sample's statistics less those of a reference, with intervals.

        Samples that share clusters are correlated, and the interval allows for that. It
        is also the test: the samples differ if it leaves out 0, or 1 for a ratio.

        Parameters
        ----------
        statistics
            One or more Statistics, as in `estimate`. Each is worked out within each
            sample, and so is any threshold in it.
        sample
            The column whose labels make the samples, such as years or sexes.
        reference
            The label to compare with. By default it is the first in sort order
            that has values for the statistic.
        ratio
            Divide by the reference's value, and do not subtract it.
        weights, survey, where, by, counts, confidence, simultaneous
            As in `estimate`.
        details, margins, interval, imputation
            As in `estimate`.
        balance
            Compare like with like. With a list of float and categorical columns, each
            sample is reweighted to its reference's mix of them. With a dict, every sample
            is reweighted to those targets. The rest is as in `estimate`.
        target
            For a list in `balance`: `"pooled"` reweights every sample, the reference too,
            to the mix of all the samples together.
        decompose
            For a list in `balance`: split each gap, in three rows with a column `part`.
            `"total"` is the sample less the reference; `"explained"` is the sample less
            its reweighted self; and `"unexplained"` is that less the reference. With
            `ratio` the last two multiply to the first.
        planned_n
            As in `estimate`; it counts the rows of a sample and its reference together. An
            experiment may then stop as soon as the limits leave out 0. If users were
            randomized and may return, pass `survey=npq.Survey(cluster="user")` too.

        Returns
        -------
        DataFrame or LazyFrame
            A row for each statistic in each sample but the reference: the `by` columns,
            `sample`, `statistic`, `value` and `reference_value`; their difference or ratio
            as `estimate`, with `lower`, `upper` and `se`; and `n`, the rows used in both.

        See Also
        --------
        of : Write the Statistics.
        estimate : The Statistics themselves, with their own intervals.
        equality_test : One p-value for all the samples, or for a whole curve.
        plot.estimates : Draw the table.
        tilt_quantiles : Quantiles of small samples that borrow strength from each other.

        Examples
        --------
        >>> people = npq.datasets.simulated_survey(2000)
        >>> design = npq.Survey("weight", strata="stratum", cluster="cluster")
        >>> median = {"median": npq.of("income").median()}
        >>> gaps = people.npq.compare(median, "region", reference="north", survey=design)
        >>> gaps.select("sample", "value", "estimate", "lower", "upper")
        shape: (3, 5)
        ┌────────┬─────────┬──────────┬──────────┬─────────┐
        │ sample ┆ value   ┆ estimate ┆ lower    ┆ upper   │
        │ ---    ┆ ---     ┆ ---      ┆ ---      ┆ ---     │
        │ str    ┆ f64     ┆ f64      ┆ f64      ┆ f64     │
        ╞════════╪═════════╪══════════╪══════════╪═════════╡
        │ east   ┆ 28000.0 ┆ -4000.0  ┆ -10000.0 ┆ 700.0   │
        │ south  ┆ 38000.0 ┆ 6000.0   ┆ -900.0   ┆ 15000.0 │
        │ west   ┆ 41300.0 ┆ 9300.0   ┆ 800.0    ┆ 18100.0 │
        └────────┴─────────┴──────────┴──────────┴─────────┘
        """
        arguments = Arguments(
            statistics=statistics,
            weights=weights,
            counts=counts,
            confidence=confidence,
            simultaneous=simultaneous,
            details=details,
            interval=interval,
            imputation=imputation,
            planned_n=planned_n,
            survey=survey,
            where=where,
            by=by,
            balancing=Balancing.of_compare(balance, target, decompose),
        )
        spec_of = partial(
            specs.compare, sample=sample, reference=reference, ratio=ratio
        )
        return self._table(arguments, spec_of, margins)

    def equality_test(
        self,
        statistics: Statistics,
        sample: Column,
        *,
        method: EqualityMethod = "adjusted",
        weights: Column | None = None,
        survey: Survey | None = None,
        where: Column | None = None,
        by: Columns | None = None,
        counts: Column | None = None,
        details: Details = False,
        margins: bool = False,
        imputation: Column | None = None,
        balance: BalanceArgument | None = None,
    ) -> FrameT:
        """Test that a statistic, or a whole curve, is the same in all the samples.

        With `proportions()` this is the chi-squared test of association in a two-way
        table, and with a mean it is an analysis of variance. Rao and Scott's second-order
        correction allows for weights, clusters and strata.

        Parameters
        ----------
        statistics
            One or more Statistics, as in `estimate`. A curve is one hypothesis. Totals
            and counts, which grow with the weights, are refused, and so is `over`. The
            samples times the points of a curve may be at most 2,000.
        sample
            The column whose labels make the samples. One without values is left out.
        method
            `"rao_scott"` gives the default of R's `svychisq`, and takes only
            `proportions()`. It rejects too often where the samples are sets of whole
            clusters, which `"adjusted"` allows for.
        weights, survey, where, by, counts, margins, imputation
            As in `estimate`. Without a design, the rows of a group are one sample of
            independent rows.
        details
            Add `weight` and `n_effective`, as in `estimate`. With `"all"`, also add
            `design_df`; `deff`, the mean of the generalised design effects; and `warning`.
        balance
            Test the samples at one mix of other columns, as with age-standardised rates.
            It is read as in `estimate`, so a list gives the mix of all the call's rows.
            The Variables of one Statistic must then have values in the same rows.

        Returns
        -------
        DataFrame or LazyFrame
            A row for each group and statistic: the `by` columns; `statistic`; the test
            statistic `f`, with its degrees of freedom `df1` and `df2`; `pvalue`; and `n`,
            the rows used. A test that cannot be made is null, with a warning.

        See Also
        --------
        of : Write the Statistics.
        compare : How large the differences are. Near the 5% line its interval and this
            test can disagree.
        table : Set the p-values beside the estimates.

        Examples
        --------
        >>> people = npq.datasets.simulated_survey(2000)
        >>> design = npq.Survey("weight", strata="stratum", cluster="cluster")
        >>> income = npq.of("income")
        >>> report = {"median": income.median(), "bands": income.cdf([20_000, 50_000])}
        >>> tests = people.npq.equality_test(report, "region", survey=design)
        >>> tests.with_columns(pl.col(pl.Float64).round(3))
        shape: (2, 6)
        ┌───────────┬───────┬───────┬─────────┬────────┬──────┐
        │ statistic ┆ f     ┆ df1   ┆ df2     ┆ pvalue ┆ n    │
        │ ---       ┆ ---   ┆ ---   ┆ ---     ┆ ---    ┆ ---  │
        │ str       ┆ f64   ┆ f64   ┆ f64     ┆ f64    ┆ i64  │
        ╞═══════════╪═══════╪═══════╪═════════╪════════╪══════╡
        │ median    ┆ 3.848 ┆ 2.069 ┆ 148.957 ┆ 0.022  ┆ 1910 │
        │ bands     ┆ 8.401 ┆ 4.486 ┆ 322.971 ┆ 0.0    ┆ 1910 │
        └───────────┴───────┴───────┴─────────┴────────┴──────┘
        """
        arguments = Arguments(
            statistics=statistics,
            weights=weights,
            counts=counts,
            details=details,
            imputation=imputation,
            survey=survey,
            where=where,
            by=by,
            balancing=Balancing.of_estimate(balance),
        )
        spec_of = partial(specs.equality_test, sample=sample, method=method)
        pools = {TARGET_POOL} if arguments.pools_target else set()
        return self._table(arguments, spec_of, margins, pools)

    def _table(
        self,
        arguments: Arguments,
        spec_of: SpecOf,
        margins: bool,
        pools: Set[frozenset[str]] = frozenset(),
    ) -> FrameT:
        """`pools` has the keys of those pools of groups that no `over` asks for."""
        frame = self._frames[0].lazy()
        arguments.check_where(frame)
        if structs := _listed_covariates(arguments):
            dtypes = [frame.select(s).collect_schema().dtypes()[0] for s in structs]
            arguments = _with_covariate_dtypes(arguments, dtypes)
        spec = spec_of(arguments, selected_in(frame, arguments.formulas))
        run = partial(self._run, _NO_COLUMN)
        return with_margins(run, spec, arguments.by, margins, arguments.overs | pools)
