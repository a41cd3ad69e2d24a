"""Namespace methods for the conditional probability integral transform."""

from __future__ import annotations

from collections.abc import Sequence

import polars as pl

from polars_npq._engine.forms.namespace import ExprBase, FrameBase, FrameT
from polars_npq._engine.spec.spec import Column, Columns
from polars_npq._topics.cpit import specs
from polars_npq._topics.cpit.families import FamilyName
from polars_npq._topics.cpit.specs import (
    Cells,
    Covariance,
    Output,
    Resolution,
    TransformOptions,
)
from polars_npq._topics.cpit.uniformity import Statistic


class CpitExpr(ExprBase):
    def cpit(
        self,
        family: FamilyName = "normal",
        *,
        x: Columns | None = None,
        intercept: bool = True,
        sigma: float | None = None,
        shape: float | None = None,
        cov: Covariance | None = None,
        shuffle: bool = False,
        seed: int = 0,
        resolution: Resolution | None = None,
        output: Output = "uniform",
    ) -> pl.Expr:
        """Return values that are exactly independent and uniform if the family holds.

        The arguments are those of the frame method `cpit`. On a `pl.struct` of several
        variables it returns a Struct.

        See Also
        --------
        cpit_test : Transform the values and test them, in one call.
        uniformity_test : Test the values that this gives.
        cpit_cells : The same information on the data's scale.

        Examples
        --------
        >>> df = pl.DataFrame({"y": [2.0, 6.0, 2.0]})
        >>> df.select(pl.col("y").npq.cpit("exponential").round(4))["y"].to_list()
        [None, 0.75, 0.36]
        """
        options = TransformOptions(
            family, x, intercept, sigma, shape, cov, shuffle, seed, resolution
        )
        return self._run(specs.cpit(options, output))

    def cpit_cells(
        self,
        family: FamilyName = "normal",
        *,
        cells: Cells = 10,
        x: Columns | None = None,
        intercept: bool = True,
        sigma: float | None = None,
        shape: float | None = None,
        cov: Covariance | None = None,
        shuffle: bool = False,
        seed: int = 0,
    ) -> pl.Expr:
        """Return the limits of each row's χ² cells on the data's scale, as a List.

        The arguments are those of the frame method `cpit_cells`.

        See Also
        --------
        cpit : Each row's place in its distribution, between 0 and 1.
        cpit_test : Count the rows in the cells and test the counts, with `"chi2"`.

        Examples
        --------
        >>> df = pl.DataFrame({"y": [2.0, 6.0]})
        >>> df.select(pl.col("y").npq.cpit_cells("exponential", cells=2))["y"].to_list()
        [None, [4.0]]
        """
        options = TransformOptions(
            family, x, intercept, sigma, shape, cov, shuffle, seed
        )
        return self._run(specs.cpit_cells(options, cells))

    def cpit_distribution(
        self,
        family: FamilyName = "normal",
        *,
        at: float | Sequence[float],
        sigma: float | None = None,
        shape: float | None = None,
    ) -> pl.Expr:
        """Estimate a family's distribution function without bias; a List of Structs.

        The arguments and fields are those of the frame method `cpit_distribution`.

        See Also
        --------
        cpit_test : Check the family first.

        Examples
        --------
        >>> df = pl.DataFrame({"y": [2.0, 6.0, 2.0]})
        >>> df.select(pl.col("y").npq.cpit_distribution("exponential", at=5))["y"].to_list()
        [[{'value': 5.0, 'cdf': 0.75}]]
        """
        options = TransformOptions(family, sigma=sigma, shape=shape)
        return self._run(specs.cpit_distribution(options, at))

    def cpit_test(
        self,
        family: FamilyName = "normal",
        *,
        within: Columns | None = None,
        statistic: Statistic = "neyman",
        cells: Cells | None = None,
        x: Columns | None = None,
        intercept: bool = True,
        sigma: float | None = None,
        shape: float | None = None,
        cov: Covariance | None = None,
        shuffle: bool = True,
        seed: int = 0,
        resolution: Resolution | None = None,
        details: bool = False,
    ) -> pl.Expr:
        """Test that the values come from a family; returns a Struct.

        The arguments and fields are those of the frame method `cpit_test`.

        See Also
        --------
        cpit : The transformed values themselves.
        cpit_distribution : Estimate the distribution, once the family has passed.
        fractile_test : Test a quantile curve, with no family assumed.

        Examples
        --------
        >>> test = pl.col("income").npq.cpit_test("normal")
        >>> npq.datasets.engel().select(test).item()["pvalue"] < 0.001
        True
        """
        options = TransformOptions(
            family, x, intercept, sigma, shape, cov, shuffle, seed, resolution
        )
        return self._run(specs.cpit_test(options, within, statistic, cells, details))

    def uniformity_test(
        self,
        statistic: Statistic = "neyman",
        *,
        cells: Cells | None = None,
        resolution: float | None = None,
        seed: int = 0,
        details: bool = False,
    ) -> pl.Expr:
        """Test that the values are uniform on (0, 1); returns a Struct.

        The arguments and fields are those of the frame method `uniformity_test`.

        See Also
        --------
        cpit : Make values that are uniform if a family holds.
        cpit_test : Do that and test them, in one call.

        Examples
        --------
        >>> df = pl.DataFrame({"u": [0.1, 0.4, 0.5, 0.9]})
        >>> df.select(pl.col("u").npq.uniformity_test("ks")).unnest("u")
        shape: (1, 3)
        ┌───────────┬─────────┬─────┐
        │ statistic ┆ pvalue  ┆ n   │
        │ ---       ┆ ---     ┆ --- │
        │ f64       ┆ f64     ┆ i64 │
        ╞═══════════╪═════════╪═════╡
        │ 0.25      ┆ 0.90625 ┆ 4   │
        └───────────┴─────────┴─────┘
        """
        return self._run(
            specs.uniformity_test(statistic, cells, resolution, seed, details)
        )


class CpitFrame(FrameBase[FrameT]):
    def cpit(
        self,
        y: Columns,
        family: FamilyName = "normal",
        *,
        x: Columns | None = None,
        intercept: bool = True,
        sigma: float | None = None,
        shape: float | None = None,
        cov: Covariance | None = None,
        shuffle: bool = False,
        seed: int = 0,
        resolution: Resolution | None = None,
        output: Output = "uniform",
        where: Column | None = None,
        by: Columns | None = None,
        name: str = "cpit",
    ) -> FrameT:
        """Add values that are exactly independent and uniform if the family holds.

        This is the conditional probability integral transform (CPIT) of O'Reilly and
        Quesenberry (1973). A row's value is its percentile, from 0 to 1, in the
        distribution that the earlier rows of its group predict for it. The family's
        parameters need not be known.

        A row is null where the earlier rows cannot predict it: at the start of a group,
        while all values are equal, and at the first row of a new category in `x`.

        Parameters
        ----------
        y
            The variable, or a list of them for `"multivariate_normal"`.
        family
            `"normal"`, `"lognormal"`, `"exponential"`, `"gamma"`, `"weibull"` or
            `"multivariate_normal"`.
        x
            Numeric covariates of a linear regression, for the normal families.
        intercept
            Whether the mean of a normal family has an unknown constant.
        sigma
            The standard deviation, if known; for `"lognormal"`, that of log y.
        shape
            The known shape, which `"gamma"` and `"weibull"` need.
        cov
            The covariance matrix of `"multivariate_normal"`, if known.
        shuffle
            Take each group's rows in a pseudo-random order. Sorted data needs it. The
            values still land on their own rows, but each group must fit in memory.
        seed
            The seed of the shuffle, and of the jitter that `resolution` adds.
        resolution
            The step to which the values were rounded, such as 1 for whole days; for
            several variables, one step or one for each. Each value is first moved to a
            pseudo-random point within half a step of it, which is called a jitter.
            Without this, a warning says when the rounding is coarse enough to matter.
        output
            `"normal"` turns the uniform values into standard normal scores, which make
            a control chart that needs no known mean or spread. A jump after a flat start
            gets a score only with `resolution`, and the call warns if one has none.
        where
            A Boolean expression for the rows to use. The others get null.
        by
            The columns whose values make groups, each with its own parameters.
        name
            The name of the new column: Float64, or a Struct for several variables.

        See Also
        --------
        cpit_test : Transform the values and test them, in one call.
        uniformity_test : Test the values that this gives.
        cpit_cells : The same information on the data's scale.
        polars_npq.plot.control : Draw the normal scores.

        Examples
        --------
        >>> pl.DataFrame({"y": [4.1, 5.3, 4.7, 9.0]}).npq.cpit("y")
        shape: (4, 2)
        ┌─────┬──────────┐
        │ y   ┆ cpit     │
        │ --- ┆ ---      │
        │ f64 ┆ f64      │
        ╞═════╪══════════╡
        │ 4.1 ┆ null     │
        │ 5.3 ┆ null     │
        │ 4.7 ┆ 0.5      │
        │ 9.0 ┆ 0.987505 │
        └─────┴──────────┘
        """
        options = TransformOptions(
            family, x, intercept, sigma, shape, cov, shuffle, seed, resolution, where
        )
        return self._run(y, specs.cpit(options, output), by, name)

    def cpit_cells(
        self,
        y: Columns,
        family: FamilyName = "normal",
        *,
        cells: Cells = 10,
        x: Columns | None = None,
        intercept: bool = True,
        sigma: float | None = None,
        shape: float | None = None,
        cov: Covariance | None = None,
        shuffle: bool = False,
        seed: int = 0,
        where: Column | None = None,
        by: Columns | None = None,
        name: str = "cpit_cells",
    ) -> FrameT:
        """Add the limits of each row's χ² cells, on the data's scale.

        The limits cut the row's distribution into cells of known probability (Theorem
        3.1 of O'Reilly and Quesenberry, 1973). Counting the rows between their own
        limits equals binning the values of `cpit`, whose other arguments this method
        shares. The new column is a List of the limits between cells or, for several
        variables, a Struct of such Lists.

        Parameters
        ----------
        cells
            The number of equally likely cells, or their probabilities.

        See Also
        --------
        cpit : Each row's place in its distribution, between 0 and 1.
        cpit_test : Count the rows in the cells and test the counts, with `"chi2"`.

        Examples
        --------
        >>> pl.DataFrame({"y": [2.0, 6.0]}).npq.cpit_cells("y", "exponential", cells=4)
        shape: (2, 2)
        ┌─────┬─────────────────┐
        │ y   ┆ cpit_cells      │
        │ --- ┆ ---             │
        │ f64 ┆ list[f64]       │
        ╞═════╪═════════════════╡
        │ 2.0 ┆ null            │
        │ 6.0 ┆ [2.0, 4.0, 6.0] │
        └─────┴─────────────────┘
        """
        options = TransformOptions(
            family, x, intercept, sigma, shape, cov, shuffle, seed, where=where
        )
        return self._run(y, specs.cpit_cells(options, cells), by, name)

    def cpit_distribution(
        self,
        y: Column,
        family: FamilyName = "normal",
        *,
        at: float | Sequence[float],
        sigma: float | None = None,
        shape: float | None = None,
        where: Column | None = None,
        by: Columns | None = None,
    ) -> FrameT:
        """Estimate the share of the population at or below some values, given its family.

        If the family is right, the estimate has no bias at any sample size, and no other
        unbiased estimate has less variance. It is the F̃ₙ of O'Reilly and Quesenberry
        (1973). It needs three rows for a normal or lognormal of unknown `sigma`, and
        otherwise two.

        Parameters
        ----------
        y
            The variable.
        family
            `"normal"`, `"lognormal"`, `"exponential"`, `"gamma"` or `"weibull"`.
        at
            The value, or values, at which to estimate the share.
        sigma
            The standard deviation, if known; for `"lognormal"`, that of log y.
        shape
            The known shape, which `"gamma"` and `"weibull"` need.
        where
            A Boolean expression for the rows to use.
        by
            The columns whose values make groups, each with its own parameters.

        Returns
        -------
        DataFrame or LazyFrame
            The `by` columns, `value` and `cdf`, with a row for each of `at`.

        See Also
        --------
        cpit_test : Check the family first.
        quantile : Describe a distribution without assuming a family.

        Examples
        --------
        >>> lifetimes = pl.DataFrame({"hours": [2.0, 6.0, 2.0]})
        >>> lifetimes.npq.cpit_distribution("hours", "exponential", at=[1, 5])
        shape: (2, 2)
        ┌───────┬──────┐
        │ value ┆ cdf  │
        │ ---   ┆ ---  │
        │ f64   ┆ f64  │
        ╞═══════╪══════╡
        │ 1.0   ┆ 0.19 │
        │ 5.0   ┆ 0.75 │
        └───────┴──────┘
        """
        options = TransformOptions(family, sigma=sigma, shape=shape, where=where)
        return self._run(y, specs.cpit_distribution(options, at), by)

    def cpit_test(
        self,
        y: Columns,
        family: FamilyName = "normal",
        *,
        within: Columns | None = None,
        statistic: Statistic = "neyman",
        cells: Cells | None = None,
        x: Columns | None = None,
        intercept: bool = True,
        sigma: float | None = None,
        shape: float | None = None,
        cov: Covariance | None = None,
        shuffle: bool = True,
        seed: int = 0,
        resolution: Resolution | None = None,
        details: bool = False,
        where: Column | None = None,
        by: Columns | None = None,
    ) -> FrameT:
        """Test that the values come from a family, whatever its parameters.

        It applies `uniformity_test` to the values of `cpit`, whose other arguments it
        shares. It shuffles by default, so the incoming row order does not matter. A
        small p-value is evidence against the family.

        Parameters
        ----------
        within
            Columns whose groups each have their own parameters and are pooled in one
            test. `by` gives separate tests instead.
        statistic
            As in `uniformity_test`.
        cells
            As in `uniformity_test`.
        details
            As in `uniformity_test`.

        Returns
        -------
        DataFrame or LazyFrame
            The `by` columns, `statistic`, `pvalue`, `n` (the rows used) and `n_uniform`
            (the values tested); with `details`, also `counts`.

        See Also
        --------
        cpit : The transformed values themselves.
        cpit_distribution : Estimate the distribution, once the family has passed.
        fractile_test : Test a quantile curve, with no family assumed.

        Examples
        --------
        >>> npq.datasets.engel().npq.cpit_test("income", "lognormal")
        shape: (1, 4)
        ┌───────────┬──────────┬─────┬───────────┐
        │ statistic ┆ pvalue   ┆ n   ┆ n_uniform │
        │ ---       ┆ ---      ┆ --- ┆ ---       │
        │ f64       ┆ f64      ┆ i64 ┆ i64       │
        ╞═══════════╪══════════╪═════╪═══════════╡
        │ 3.718501  ┆ 0.445441 ┆ 235 ┆ 233       │
        └───────────┴──────────┴─────┴───────────┘
        """
        options = TransformOptions(
            family, x, intercept, sigma, shape, cov, shuffle, seed, resolution, where
        )
        return self._run(
            y, specs.cpit_test(options, within, statistic, cells, details), by
        )

    def uniformity_test(
        self,
        y: Columns,
        statistic: Statistic = "neyman",
        *,
        cells: Cells | None = None,
        resolution: float | None = None,
        seed: int = 0,
        details: bool = False,
        where: Column | None = None,
        by: Columns | None = None,
    ) -> FrameT:
        """Test that independent values are uniform on (0, 1).

        Parameters
        ----------
        y
            The values. Those of a Struct or a list of columns are pooled, nulls aside.
        statistic
            `"neyman"` is the smooth test of order 4, which looks at location, spread,
            skewness and tails. `"chi2"` compares counts in cells. `"ks"`
            (Kolmogorov–Smirnov), `"anderson_darling"` and `"watson"` compare
            distribution functions, and need a sort. `"anderson_darling"` gives the
            tails the most weight.
        cells
            For `"chi2"`: the number of equal cells, 10 by default, or their
            probabilities.
        resolution
            The step to which the values were rounded, as in `cpit`.
        seed
            The seed of the jitter that `resolution` adds.
        details
            For `"chi2"`: add `counts`, a List of the number of values in each cell.
        where
            A Boolean expression for the rows to use.
        by
            The columns whose values make separate tests.

        Returns
        -------
        DataFrame or LazyFrame
            The `by` columns, `statistic`, `pvalue` and `n`, the number of values; with
            `details`, also `counts`.

        See Also
        --------
        cpit : Make values that are uniform if a family holds.
        cpit_test : Do that and test them, in one call.

        Examples
        --------
        >>> pl.DataFrame({"u": [0.1, 0.4, 0.5, 0.9]}).npq.uniformity_test("u", "ks")
        shape: (1, 3)
        ┌───────────┬─────────┬─────┐
        │ statistic ┆ pvalue  ┆ n   │
        │ ---       ┆ ---     ┆ --- │
        │ f64       ┆ f64     ┆ i64 │
        ╞═══════════╪═════════╪═════╡
        │ 0.25      ┆ 0.90625 ┆ 4   │
        └───────────┴─────────┴─────┘
        """
        spec = specs.uniformity_test(statistic, cells, resolution, seed, details, where)
        return self._run(y, spec, by)
