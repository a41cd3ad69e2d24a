"""Namespace methods for sequential estimation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import polars as pl

from polars_npq._base.checks import Probabilities
from polars_npq._engine.forms.namespace import ExprBase, FrameBase, FrameT
from polars_npq._engine.spec.spec import Column, Columns
from polars_npq._topics.sequential.rule import RuleName
from polars_npq._topics.sequential.specs import (
    checked_rule,
    sequential,
    sequential_compare,
)


class SequentialExpr(ExprBase):
    def sequential_quantile(
        self,
        p: Probabilities,
        *,
        error_cost: float | None = None,
        power: float = 2,
        coefficients: Sequence[float] | None = None,
        min_n: int | None = None,
        rule: RuleName = "smooth",
        confidence: float | None = None,
        half_width: float | None = None,
        details: bool = False,
    ) -> pl.Expr:
        """Estimate a quantile from no more rows than it needs; returns a Struct.

        The arguments and fields are those of the frame method `sequential_quantile`.

        See Also
        --------
        sequential_path : The state after every row.
        SequentialQuantile : The same rule, for values as they arrive.
        quantile_interval : A narrower interval, for a sample of fixed size.

        Examples
        --------
        >>> food = npq.datasets.simulated_survey(2000).select("food")
        >>> stop = pl.col("food").npq.sequential_quantile(0.5, error_cost=0.002)
        >>> food.select(stop).unnest("food").select("n", "stopped").row(0)
        (180, True)
        """
        checked = checked_rule(
            p, error_cost, power, coefficients, min_n, rule, confidence, half_width
        )
        return self._run(sequential(checked, details, path=False))

    def sequential_path(
        self,
        p: Probabilities,
        *,
        error_cost: float | None = None,
        power: float = 2,
        coefficients: Sequence[float] | None = None,
        min_n: int | None = None,
        rule: RuleName = "smooth",
        confidence: float | None = None,
        half_width: float | None = None,
        details: bool = False,
    ) -> pl.Expr:
        """Return the estimate after each row up to the stop, as a List of Structs.

        The arguments and fields are those of the frame method `sequential_path`.

        See Also
        --------
        sequential_quantile : The state at the stop alone.
        polars_npq.plot.sequential : Draw the path.

        Examples
        --------
        >>> food = npq.datasets.simulated_survey(2000).select("food")
        >>> path = pl.col("food").npq.sequential_path(0.5, error_cost=0.002)
        >>> food.select(path.list.len()).item()
        171
        """
        checked = checked_rule(
            p,
            error_cost,
            power,
            coefficients,
            min_n,
            rule,
            confidence,
            half_width,
            path=True,
        )
        return self._run(sequential(checked, details, path=True))

    def sequential_compare(
        self,
        sample: Column,
        p: Probabilities,
        *,
        reference: Any = None,
        confidence: float = 0.95,
    ) -> pl.Expr:
        """Compare samples' quantiles, as often as you like; returns a List of Structs.

        The arguments and fields are those of the frame method `sequential_compare`.

        See Also
        --------
        sequential_path : One sample's quantile after every row.

        Examples
        --------
        >>> df = pl.DataFrame({"y": [*range(1000), *range(85, 1085)]})
        >>> test = pl.col("y").npq.sequential_compare(pl.row_index() // 1000, 0.5)
        >>> df.select(test).explode("y").unnest("y")["lower", "upper"].row(0)
        (2.0, 168.0)
        """
        return self._run(sequential_compare(sample, p, reference, confidence))


class SequentialFrame(FrameBase[FrameT]):
    def sequential_quantile(
        self,
        y: Column,
        p: Probabilities,
        *,
        error_cost: float | None = None,
        power: float = 2,
        coefficients: Sequence[float] | None = None,
        min_n: int | None = None,
        rule: RuleName = "smooth",
        confidence: float | None = None,
        half_width: float | None = None,
        details: bool = False,
        where: Column | None = None,
        by: Columns | None = None,
    ) -> FrameT:
        """Estimate a quantile, taking rows in order until the estimate is good enough.

        With `half_width`, the rule stops once an interval for the quantile is that
        narrow. With `error_cost`, it stops once more rows would cost more than they
        gain, for the loss `error_cost · |error| ** power + n` (Navarro and Martinsek).

        Rows must be independent and come in random order. Sorted rows bring a warning, and
        so do neighbours that resemble each other. Without `by`, a LazyFrame is read only
        a little beyond the stop.

        Parameters
        ----------
        y
            The observations, in the order that they were made.
        p
            A probability strictly between 0 and 1, or several with `coefficients`.
        error_cost
            The cost of an error of one unit, counted in observations. Give this or
            `half_width`.
        power
            The power of the error in the loss.
        coefficients
            One for each `p`, to estimate a linear combination: `[-1, 1]` with
            `p=[0.25, 0.75]` is the interquartile range.
        min_n
            The least number of rows; by default ⌈5 / min(p, 1 − p)⌉.
        rule
            How the density is estimated. `"smooth"` uses a wider spacing than the
            paper's, `"paper"`, and has less risk.
        confidence
            Add the limits `lower` and `upper`. They hold with this probability at every
            step at once, and so wherever sampling stops, on tied values too.
        half_width
            Stop once the limits are at most twice this apart. `confidence` is then 0.95
            unless given, and `se` is null where ties would make it zero.
        details
            Add `df`, `weight` and `n_effective`, as `quantile_interval` does. Rows are
            unweighted here, so they are n − 1, n and n.
        where
            A Boolean expression for the rows to use.
        by
            The columns whose values make separate sequences.

        Returns
        -------
        DataFrame or LazyFrame
            The `by` columns, `estimate`, `se`, `n`, `n_needed` and `stopped`. If the
            rows end first, `stopped` is false and the rest describes all of them.
            `n_needed` is the size at which the rule expects to stop. With `confidence`
            or `half_width` there are also `lower` and `upper`, null while the rows are
            too few to give them.

        See Also
        --------
        sequential_path : The state after every row.
        SequentialQuantile : The same rule, for values as they arrive.
        quantile_interval : A narrower interval, for a sample of fixed size.

        Examples
        --------
        >>> food = npq.datasets.simulated_survey(2000).select("food")
        >>> food.npq.sequential_quantile("food", 0.5, error_cost=0.002)
        shape: (1, 5)
        ┌──────────┬────────────┬─────┬────────────┬─────────┐
        │ estimate ┆ se         ┆ n   ┆ n_needed   ┆ stopped │
        │ ---      ┆ ---        ┆ --- ┆ ---        ┆ ---     │
        │ f64      ┆ f64        ┆ i64 ┆ f64        ┆ bool    │
        ╞══════════╪════════════╪═════╪════════════╪═════════╡
        │ 6322.47  ┆ 294.361893 ┆ 180 ┆ 176.617136 ┆ true    │
        └──────────┴────────────┴─────┴────────────┴─────────┘
        """
        checked = checked_rule(
            p, error_cost, power, coefficients, min_n, rule, confidence, half_width
        )
        return self._run(y, sequential(checked, details, where, path=False), by)

    def sequential_path(
        self,
        y: Column,
        p: Probabilities,
        *,
        error_cost: float | None = None,
        power: float = 2,
        coefficients: Sequence[float] | None = None,
        min_n: int | None = None,
        rule: RuleName = "smooth",
        confidence: float | None = None,
        half_width: float | None = None,
        details: bool = False,
        where: Column | None = None,
        by: Columns | None = None,
    ) -> FrameT:
        """Return the state of `sequential_quantile` after each row; it has its arguments.

        With `confidence` alone it never stops, and `n_needed` is null.

        Returns
        -------
        DataFrame or LazyFrame
            The `by` columns, `n`, `estimate`, `se` and `n_needed`, from `min_n` to the
            stop or to the last row; with `confidence` or `half_width`, also `lower` and
            `upper`.

        See Also
        --------
        sequential_quantile : The state at the stop alone.
        polars_npq.plot.sequential : Draw the path.

        Examples
        --------
        >>> food = npq.datasets.simulated_survey(2000).select("food")
        >>> food.npq.sequential_path("food", 0.5, error_cost=0.002).tail(2)
        shape: (2, 4)
        ┌─────┬──────────┬────────────┬────────────┐
        │ n   ┆ estimate ┆ se         ┆ n_needed   │
        │ --- ┆ ---      ┆ ---        ┆ ---        │
        │ i64 ┆ f64      ┆ f64        ┆ f64        │
        ╞═════╪══════════╪════════════╪════════════╡
        │ 179 ┆ 6411.07  ┆ 300.223783 ┆ 179.6332   │
        │ 180 ┆ 6322.47  ┆ 294.361893 ┆ 176.617136 │
        └─────┴──────────┴────────────┴────────────┘
        """
        checked = checked_rule(
            p,
            error_cost,
            power,
            coefficients,
            min_n,
            rule,
            confidence,
            half_width,
            path=True,
        )
        return self._run(y, sequential(checked, details, where, path=True), by)

    def sequential_compare(
        self,
        y: Column,
        sample: Column,
        p: Probabilities,
        *,
        reference: Any = None,
        confidence: float = 0.95,
        where: Column | None = None,
        by: Columns | None = None,
    ) -> FrameT:
        """Compare samples' quantiles in an A/B test that may be run after every batch.

        Pass all the rows so far each time. The limits and the p-value hold at all those
        looks at once, so you may stop at any of them (Howard and Ramdas, 2022). They hold
        on tied values too. The rows must be independent, and each sample's distribution
        must stay the same over time.

        Parameters
        ----------
        y
            The observations, such as latencies, in any order. A timeout may be infinity.
        sample
            The column whose labels tell the samples, or arms, apart.
        p
            A probability strictly between 0 and 1, or a sequence of them.
        reference
            The label of the sample to compare the others with; by default the first in
            sorted order.
        confidence
            The level of the limits. It is for each row of the result by itself.
        where
            A Boolean expression for the rows to use.
        by
            The columns whose values make separate tests.

        Returns
        -------
        DataFrame or LazyFrame
            A row for each other sample and p: the `by` columns, `sample`, `p`, its
            quantile `value`, the `reference_value`, their difference `estimate` with
            `lower` and `upper`, the `pvalue` of no difference, and `n`, the rows used in
            both. A limit is null while the rows are too few to give it. A p-value
            below 1e-20 is given as 1e-20.

        See Also
        --------
        compare : With `planned_n`, narrower limits for any statistic, and for clusters.
        sequential_path : One sample's quantile after every row.

        Examples
        --------
        >>> df = pl.DataFrame({"y": [*range(1000), *range(85, 1085)]})
        >>> test = df.npq.sequential_compare("y", pl.row_index() // 1000, 0.5)
        >>> test.select("sample", "estimate", "lower", "upper", "pvalue")
        shape: (1, 5)
        ┌────────┬──────────┬───────┬───────┬──────────┐
        │ sample ┆ estimate ┆ lower ┆ upper ┆ pvalue   │
        │ ---    ┆ ---      ┆ ---   ┆ ---   ┆ ---      │
        │ u32    ┆ f64      ┆ f64   ┆ f64   ┆ f64      │
        ╞════════╪══════════╪═══════╪═══════╪══════════╡
        │ 1      ┆ 85.0     ┆ 2.0   ┆ 168.0 ┆ 0.036426 │
        └────────┴──────────┴───────┴───────┴──────────┘
        """
        spec = sequential_compare(sample, p, reference, confidence, where)
        return self._run(y, spec, by)
