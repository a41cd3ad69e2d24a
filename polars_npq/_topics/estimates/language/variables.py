"""`of` and `Variable`: how a user starts to write a statistic down."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import polars as pl

from polars_npq._base import checks
from polars_npq._ecdf.definitions import QuantileMethod, check_method
from polars_npq._engine.spec.spec import Column, Columns, column
from polars_npq._engine.spec.spec import columns as each_of
from polars_npq._mixtures.mixing import DesignArgument, Mixing, checked_mixing
from polars_npq._topics.estimates.language.conditions import has_value, is_none_of
from polars_npq._topics.estimates.language.formulas import (
    Categories,
    Formula,
    Randomized,
    VariableSpec,
)
from polars_npq._topics.estimates.language.points import (
    curve,
    poverty_line,
    share_cuts,
    threshold,
)
from polars_npq._topics.estimates.language.several import stands_for_several
from polars_npq._topics.estimates.language.statistic import (
    IMPUTED_CONDITION,
    Immutable,
    Statistic,
    statistic_of,
)
from polars_npq._topics.estimates.language.wording import (
    ANY_COLUMN,
    MethodCall,
    Wording,
    column_wording,
)
from polars_npq._topics.estimates.randomized.leaves import (
    RANDOMIZED,
    RandomizedCategory,
)
from polars_npq._topics.estimates.statistics import (
    association,
    concentration,
    inequality,
    leaves,
)
from polars_npq._topics.estimates.statistics.nodes import (
    Leaf,
)

# The leaf that stands in for each one whose rows another column may rank.
_RANKED: dict[type[Leaf], type[Leaf]] = {
    inequality.Share: concentration.RankedShare,
    inequality.Gini: concentration.RankedGini,
}


def _expression(argument: str, value: Any) -> pl.Expr:
    if isinstance(value, Immutable):
        raise TypeError(
            f"{argument} must be a column name or a polars expression, as in "
            f'pl.col("age") >= 65; got the {type(value).__name__} {value}'
            f"{value._if_imputed()}"
        )
    return column(argument, value)


def _column(argument: str, value: Any) -> tuple[pl.Expr, Wording]:
    """Return one column's expression, and its words."""
    expr = _expression(argument, value)
    if stands_for_several(expr):
        advice = f". {IMPUTED_CONDITION}" if argument == "condition" else ""
        raise ValueError(f"{argument} must be one column; got {expr}{advice}")
    return expr, column_wording(value)


def _check_randomized(kind: type[Leaf], call: MethodCall, mixing: Mixing) -> None:
    if kind is leaves.QuantileAt:
        raise TypeError(f"a randomized Variable takes only numbers as p; got {call}")
    if kind not in RANDOMIZED:
        raise TypeError(
            "a randomized Variable has mean, total, count, proportions, value_counts, cdf, "
            f"quantile and median; got {call}"
        )
    if kind is leaves.Quantile and mixing.by_row:
        raise ValueError(
            "a quantile needs chances that are the same in every row, but got "
            f"{mixing.randomization}; those that differ serve mean, total, cdf and proportions"
        )


class Variable(Immutable):
    """A column of values, whose methods give its Statistics. `npq.of` makes one.

    A row with a null or NaN is left out of this Variable alone. A Variable holds no data
    and never changes.

    See Also
    --------
    of : Start from a column.
    estimate : Compute Statistics, with their intervals.

    Examples
    --------
    >>> npq.of("income").where("employed").quantile(0.9)
    npq.of('income').where('employed').quantile(0.9)
    """

    _written: VariableSpec
    _randomized: Randomized | None
    # What `share` and `gini` rank the rows by, if not by the values themselves.
    _rank: pl.Expr | None

    def _if_imputed(self) -> str:
        return f". {IMPUTED_CONDITION}" if self._written.imputations else ""

    def _leaf(self, kind: type[Leaf], call: MethodCall, *arguments: Any) -> Statistic:
        """Return the Statistic `kind(self, *arguments)`, or the one that stands in for it."""
        written = self._written
        randomized = self._randomized
        if randomized is not None and kind is leaves.Count:
            written = randomized.everyone
        elif randomized is not None and kind is not RandomizedCategory:
            _check_randomized(kind, call, randomized.mixing)
            kind = RANDOMIZED[kind]
            arguments = (*arguments, randomized)
        if self._rank is not None and kind in _RANKED:
            kind = _RANKED[kind]
            arguments = (*arguments, VariableSpec(self._rank))
        return statistic_of(
            Formula(kind, (written, *arguments)), call.on(self._wording)
        )

    def _written_as(self, call: MethodCall, statistic: Statistic) -> Statistic:
        """Return a Statistic that other methods made, in the words of the user's call."""
        return statistic_of(statistic._formula, call.on(self._wording))

    def _reworded(self, call: MethodCall, suffix: str) -> Wording:
        """Return the words for a Variable made from this, whose name gains a suffix."""
        return Wording(f"{self}.{call}", f"{self._wording.name} {suffix}")

    def where(self, condition: Column) -> Variable:
        """Return the Variable in the subpopulation where a Boolean column is true.

        The other rows stay in the design, and other Variables still use them.

        See Also
        --------
        compare : Differences and ratios between subpopulations.

        Examples
        --------
        >>> df = pl.DataFrame({"y": [1, 2, 6], "age": [30, 70, 80]})
        >>> old = npq.of("y").where(pl.col("age") >= 65)
        >>> df.npq.estimate({"mean": old.mean()}).select("estimate", "n").rows()
        [(4.0, 2)]
        """
        expr, words = _column("condition", condition)
        wording = self._reworded(MethodCall("where", words), f"where {words.name}")
        if self._randomized is None:
            return _variable(self._written.where(expr), wording, rank=self._rank)
        randomized = self._randomized.where(expr)
        return _variable(randomized.of, wording, randomized, self._rank)

    def ranked_by(self, x: Column) -> Variable:
        """Return the Variable whose `share` and `gini` rank the rows by another column.

        They are then the concentration curve and index, of the rows that have both. Rows
        that are tied in `x` are divided. Other statistics are as before.

        See Also
        --------
        share : The part of the total that the lowest-ranked hold.
        fractile_means : The mean of each fractile group.

        Examples
        --------
        >>> food = npq.of("foodexp").ranked_by("income")
        >>> poorest = {"food of the poorest fifth": food.share(0, 0.2)}
        >>> npq.datasets.engel().npq.estimate(poorest)["estimate"].round(3).item()
        0.113
        """
        expr, words = _column("x", x)
        wording = self._reworded(
            MethodCall("ranked_by", words), f"ranked by {words.name}"
        )
        return _variable(self._written, wording, self._randomized, expr)

    def randomized(
        self,
        design: DesignArgument,
        *,
        sample: Column | None = None,
        decoy: Mapping[Any, float] | None = None,
        question: int = 1,
    ) -> Variable:
        """Return the sensitive Variable behind these randomized answers.

        It has `mean`, `total`, `count`, `proportions`, `value_counts`, `cdf`, `quantile`
        and `median`. The arguments and estimates are those of the `rr_` methods. Chances
        that differ by row serve all but the quantiles.

        Parameters
        ----------
        design
            One of `npq.rr`, the chance of a true answer, or each sample's chances of the questions.
        sample
            For a randomization of several samples, the column of their labels.
        decoy
            For a randomization of one chance, each decoy answer's probability.
        question
            Which question to estimate, counted from 1.

        See Also
        --------
        rr_estimate : The randomizations in full, and further statistics.
        compare : Differences in a sensitive prevalence or median between groups.

        Examples
        --------
        >>> df = pl.DataFrame({"yes": [True] * 30 + [False] * 70})
        >>> cheated = npq.of("yes").randomized(0.5, decoy={True: 0.5, False: 0.5})
        >>> df.npq.estimate({"prevalence": cheated.mean()})["estimate"].round(6).item()
        0.1
        """
        if self._randomized is not None or self._written.resolution is not None:
            raise ValueError(
                f"randomized needs answers as they were given, with no resolution; got {self}"
            )
        checked = checked_mixing(design, decoy, question, sampled=sample is not None)
        arm, arm_words = (None, None) if sample is None else _column("sample", sample)
        randomized = _randomized(self._written, checked.without_unused(), arm)
        call = MethodCall(
            "randomized",
            Wording(repr(design), ""),
            sample=arm_words,
            decoy=decoy,
            question=_unless(1, question),
        )
        return _variable(randomized.of, self._reworded(call, "randomized"), randomized)

    def quantile(
        self,
        p: float | Sequence[float] | Statistic,
        *,
        method: QuantileMethod = "inverted_cdf",
    ) -> Statistic:
        """Return the quantile at `p`, which is strictly between 0 and 1.

        A list gives a curve. `p` may be a Statistic, whose own error then counts. `method`
        is as in the frame method `quantile`.

        See Also
        --------
        quantile_interval : The same estimate and limits, for a list of `p`.

        Examples
        --------
        >>> y = npq.of("y")
        >>> spread = {"IQR": y.quantile(0.75) - y.quantile(0.25)}
        >>> pl.DataFrame({"y": range(100)}).npq.estimate(spread)["estimate"].item()
        50.0
        """
        check_method(method, weighted=False, resolution=self._written.resolution)
        if self._randomized is not None and method != "inverted_cdf":
            raise ValueError(
                f"for a randomized Variable, method must be 'inverted_cdf'; got {method!r}"
            )
        shown_method = _unless("inverted_cdf", method)
        if isinstance(p, Statistic):
            call = MethodCall("quantile", p, method=shown_method)
            return self._leaf(leaves.QuantileAt, call, p._formula, method)
        shares = curve("p", p, partial(checks.probability, "p"))
        call = MethodCall("quantile", shares.wording, method=shown_method)
        return self._leaf(leaves.Quantile, call, shares.value, method)

    def median(self, *, method: QuantileMethod = "inverted_cdf") -> Statistic:
        """Return the quantile at 0.5, with `method` as in `quantile`.

        See Also
        --------
        quantile : Any quantile, by any definition.

        Examples
        --------
        >>> df = pl.DataFrame({"y": range(1, 100)})
        >>> df.npq.estimate({"median": npq.of("y").median()}).row(0)[:4]
        ('median', 50.0, 40.0, 60.0)
        """
        call = MethodCall("median", method=_unless("inverted_cdf", method))
        return self._written_as(call, self.quantile(0.5, method=method))

    def cdf(
        self,
        at: Statistic | float | str | Sequence[float] | Sequence[str],
        *,
        strict: bool = False,
    ) -> Statistic:
        """Return the share of the population at or below `at`; if `strict`, below it.

        `at` is a number, a category of an Enum, or a Statistic, whose own error then counts.
        A list of numbers or categories gives a curve.

        See Also
        --------
        quantile : The value at a given share.

        Examples
        --------
        >>> y = npq.of("y")
        >>> poor = {"poverty rate": y.cdf(0.6 * y.median(), strict=True)}
        >>> pl.DataFrame({"y": range(1, 101)}).npq.estimate(poor)["estimate"].item()
        0.29
        """
        strict = checks.flag("strict", strict)
        cuts = curve("at", at, partial(threshold, self._written))
        call = MethodCall("cdf", cuts.wording, strict=_unless(False, strict))
        return self._leaf(leaves.Cdf, call, cuts.value, strict)

    def poverty_gap(
        self, at: Statistic | float | Sequence[float], power: float = 1
    ) -> Statistic:
        """Return the mean of (1 − y/at) to a power where y is below `at`, and of 0 elsewhere.

        These are the indexes of Foster, Greer and Thorbecke: the power 1 gives the depth of
        poverty, 2 its severity, and 0 the poverty rate. The line `at` is a positive number,
        a list of them for a curve, or a Statistic, whose own error then counts.

        See Also
        --------
        cdf : The share below a line.

        Examples
        --------
        >>> df = pl.DataFrame({"y": [5, 5, 10, 20] * 10})
        >>> df.npq.estimate({"gap": npq.of("y").poverty_gap(10)})["estimate"].item()
        0.25
        """
        if (exponent := checks.number("power", power)) < 0:
            raise ValueError(f"power must not be negative; got {power!r}")
        lines = curve("at", at, poverty_line)
        call = MethodCall("poverty_gap", lines.wording, power=_unless(1, power))
        if exponent == 0:
            return self._written_as(call, self.cdf(at, strict=True))
        return self._leaf(leaves.PovertyGap, call, lines.value, exponent)

    def proportions(self) -> Statistic:
        """Return the curve of each category's share of the population with a value.

        The column has text, an Enum, Booleans or whole numbers, with at most 1,000
        categories. Every group lists them all, in the text column `level`, and an Enum its
        unused ones too.

        See Also
        --------
        value_counts : The table of counts.
        cdf : The cumulative shares of an Enum.

        Examples
        --------
        >>> df = pl.DataFrame({"tenure": ["own", "own", "rent", "own"]})
        >>> table = df.npq.estimate({"tenure": npq.of("tenure").proportions()})
        >>> table.select("level", "estimate").rows()
        [('own', 0.75), ('rent', 0.25)]
        """
        kind = leaves.Category if self._randomized is None else RandomizedCategory
        categories = Categories(self._written, self._randomized)
        return self._leaf(kind, MethodCall("proportions"), categories)

    def value_counts(self) -> Statistic:
        """Return the curve of each category's size in the population: the sum of its weights.

        The categories are those of `proportions`, and `n` is the number of rows in each. A
        rare or empty one has limits like a proportion's. A count that the weights were
        calibrated to has limits of no width.

        See Also
        --------
        proportions : The categories' shares.
        count : The size of them all together.

        Examples
        --------
        >>> df = pl.DataFrame({"tenure": ["own", "own", "rent"], "w": [10, 20, 40]})
        >>> homes = {"homes": npq.of("tenure").value_counts()}
        >>> df.npq.estimate(homes, weights="w").select("level", "estimate", "n").rows()
        [('own', 30.0, 2), ('rent', 40.0, 1)]
        """
        call = MethodCall("value_counts")
        if self._randomized is not None:
            # No row is known to be in a category, so every answer bears on each count.
            return self._written_as(call, self.proportions() * self.count())
        return self._leaf(leaves.CategoryCount, call, Categories(self._written))

    def mean(self) -> Statistic:
        """Return the weighted mean.

        That of a Boolean, or of zeros and ones, is a proportion, with Wilson's limits.

        See Also
        --------
        total : The weighted sum.

        Examples
        --------
        >>> df = pl.DataFrame({"age": [30, 50, 70, 80], "w": [3, 3, 1, 1]})
        >>> old = {"65 or over": npq.of(pl.col("age") >= 65).mean()}
        >>> df.npq.estimate(old, weights="w")["estimate"].item()
        0.25
        """
        return self._leaf(leaves.Mean, MethodCall("mean"))

    def var(self, ddof: int = 1) -> Statistic:
        """Return the variance: Σw(y − μ)²/Σw, times n/(n − ddof).

        See Also
        --------
        std : Its square root.

        Examples
        --------
        >>> pl.DataFrame({"y": range(1, 13)}).npq.estimate({"var": npq.of("y").var()}).row(0)[1]
        13.0
        """
        lost = checks.integer("ddof", ddof, least=0)
        return self._leaf(leaves.Spread, MethodCall("var", ddof=_unless(1, ddof)), lost)

    def std(self, ddof: int = 1) -> Statistic:
        """Return the standard deviation, which is the square root of `var`.

        See Also
        --------
        var : The variance.

        Examples
        --------
        >>> df = pl.DataFrame({"y": range(7)})
        >>> df.npq.estimate({"sd": npq.of("y").std(ddof=0)})["estimate"].item()
        2.0
        """
        call = MethodCall("std", ddof=_unless(1, ddof))
        return self._written_as(call, self.var(ddof).sqrt())

    def total(self) -> Statistic:
        """Return the weighted sum.

        See Also
        --------
        count : The sum of the weights alone.

        Examples
        --------
        >>> df = pl.DataFrame({"y": [1, 2, 3], "w": [10, 10, 20]})
        >>> df.npq.estimate({"total": npq.of("y").total()}, weights="w")["estimate"].item()
        90.0
        """
        if self._randomized is not None:
            # The mean knows the randomization, and brings its noise with it.
            return self._written_as(MethodCall("total"), self.mean() * self.count())
        return self._leaf(leaves.Total, MethodCall("total"))

    def count(self) -> Statistic:
        """Return the size of the population with a value: the sum of its weights.

        The column may have any dtype.

        See Also
        --------
        total : The weighted sum of the values.

        Examples
        --------
        >>> df = pl.DataFrame({"y": [1, None, 3], "w": [10, 10, 20]})
        >>> df.npq.estimate({"people": npq.of("y").count()}, weights="w")["estimate"].item()
        30.0
        """
        return self._leaf(leaves.Count, MethodCall("count"))

    def share(
        self, low: float | Sequence[float], high: float | Sequence[float]
    ) -> Statistic:
        """Return the part of the total that is held between two shares of the population.

        `share(0.9, 1)` is the top tenth's part. Rows that are tied at a cut are divided,
        so a tenth is always a tenth. `share(0, p)` is the Lorenz curve at p. A list as either
        argument gives a curve, whose points are that list, or `high` if both are lists.

        See Also
        --------
        gini : One number for the whole Lorenz curve.

        Examples
        --------
        >>> df = pl.DataFrame({"y": [1] * 400 + [6] * 100})
        >>> top = {"top fifth": npq.of("y").share(0.8, 1)}
        >>> df.npq.estimate(top)["estimate"].round(6).item()
        0.6
        """
        lower, upper = share_cuts(low, high)
        call = MethodCall("share", lower.wording, upper.wording)
        return self._leaf(inequality.Share, call, lower.value, upper.value)

    def gini(self) -> Statistic:
        """Return the Gini index: the mean distance between two values, over twice the mean.

        It is 0 if all values are equal, and near 1 if one row holds the whole total.

        See Also
        --------
        share : The part of the total that some of the population holds.

        Examples
        --------
        >>> df = pl.DataFrame({"y": [1] * 40 + [6] * 10})
        >>> df.npq.estimate({"Gini": npq.of("y").gini()})["estimate"].round(6).item()
        0.4
        """
        return self._leaf(inequality.Gini, MethodCall("gini"))

    def corr(self, x: Variable | Columns) -> Statistic:
        """Return Pearson's correlation with `x`, which is a Variable or a column.

        It uses the rows that have both values, and that meet the `where` of both.

        See Also
        --------
        slope : The change in this Variable for one unit of `x`.

        Examples
        --------
        >>> df = pl.DataFrame({"year": [1, 2, 3, 4] * 10, "y": [2, 6, 4, 8] * 10})
        >>> df.npq.estimate({"r": npq.of("y").corr("year")})["estimate"].round(6).item()
        0.8
        """
        other, words = _second_variable(x)
        return self._leaf(association.Correlation, MethodCall("corr", words), other)

    def slope(self, x: Variable | Columns) -> Statistic:
        """Return the least-squares slope on `x`, which is a Variable or a column.

        It uses the same rows as `corr`. Its interval is the usual test of a linear trend.

        See Also
        --------
        corr : The same, with both variables in standard deviations.
        fractile_means : The means along `x`, with no straight line assumed.

        Examples
        --------
        >>> df = pl.DataFrame({"year": [1, 2, 3, 4] * 10, "y": [2, 6, 4, 8] * 10})
        >>> trend = {"per year": npq.of("y").slope("year")}
        >>> df.npq.estimate(trend)["estimate"].round(6).item()
        1.6
        """
        other, words = _second_variable(x)
        return self._leaf(association.Slope, MethodCall("slope", words), other)


def _second_variable(x: Variable | Columns) -> tuple[VariableSpec, Wording]:
    """Return the `x` of a statistic of two variables, and its words."""
    if isinstance(x, Variable):
        if x._randomized is not None:
            raise TypeError(f"x must not be a randomized Variable; got {x}")
        return x._written, x._wording
    if not isinstance(x, str | pl.Expr | list | tuple):
        raise TypeError(
            f"x must be a Variable, a column name or a polars expression; got {x!r}"
        )
    return _columns("x", x)


def _unless(default: Any, value: Any) -> Any:
    """Return an option's value for a `MethodCall`, which leaves a default out."""
    return None if value == default else value


def _randomized(
    answers: VariableSpec, mixing: Mixing, arm: pl.Expr | None
) -> Randomized:
    """Keep the answers whose arm and chances are known."""
    if arm is not None:
        answers = answers.where(arm.is_not_null())
        if all(map(checks.is_number, [*mixing.labels, *mixing.unused])):
            is_nan = arm.cast(pl.Float64, strict=False).is_nan()
            answers = answers.where(is_nan.ne_missing(True))
    if mixing.randomization is not None:
        for chance in mixing.randomization.columns.values():
            answers = answers.where(has_value(chance))
    in_use = answers
    if arm is not None and mixing.unused:
        in_use = answers.where(is_none_of(arm, mixing.unused))
    return Randomized(mixing, arm, of=in_use, everyone=answers)


def _variable(
    written: VariableSpec,
    wording: Wording,
    randomized: Randomized | None = None,
    rank: pl.Expr | None = None,
) -> Variable:
    variable = object.__new__(Variable)
    vars(variable).update(
        _written=written, _wording=wording, _randomized=randomized, _rank=rank
    )
    return variable


def of(y: Columns, *, resolution: float | None = None) -> Variable:
    """Return a column as a `Variable`, whose methods give its Statistics.

    Parameters
    ----------
    y
        A name or an expression: numbers, Booleans, or an Enum, which is taken in the
        order of its categories and has just `cdf` and quantiles. Text has `proportions`,
        as those do, and any dtype has `count`.

        A selector or a list stands for each of its columns. A table then has the
        Statistic's rows for every one, and names it in a column `variable`.
    resolution
        The step in which the values were recorded. Quantiles are then interpolated
        within their step, as in `quantile`. Other statistics use the recorded values.

    See Also
    --------
    estimate : Compute Statistics, with their intervals.
    compare : Their differences or ratios between samples.

    Examples
    --------
    >>> income = npq.of("income")
    >>> ratio = {"P90/P10": income.quantile(0.9) / income.quantile(0.1)}
    >>> npq.datasets.engel().npq.estimate(ratio)["estimate"].round(2).item()
    3.06
    >>> both = npq.of(["income", "foodexp"]).median()
    >>> npq.datasets.engel().npq.estimate(both).select("variable", "statistic").rows()
    [('income', 'median(variable)'), ('foodexp', 'median(variable)')]
    """
    return _started("of", *_columns("y", y), resolution)


def _columns(argument: str, value: Any) -> tuple[VariableSpec, Wording]:
    """Return the variable of one column, or that which stands for each of several."""
    if not isinstance(value, list | tuple):
        expr = _expression(argument, value)
        words = column_wording(value)
        if not stands_for_several(expr):
            return VariableSpec(expr), words
        if expr.meta.is_column_selection():
            words = words._replace(name=ANY_COLUMN)
        return VariableSpec(expr, alternatives=(expr,)), words
    if not value:
        raise ValueError(f"{argument} must name at least one column; got {value!r}")
    exprs = tuple(_expression(argument, item) for item in value)
    code = f"[{', '.join(column_wording(item).code for item in value)}]"
    return VariableSpec(exprs[0], alternatives=exprs), Wording(code, ANY_COLUMN)


def imputed(columns: Columns, *, resolution: float | None = None) -> Variable:
    """Return the `Variable` whose imputations, or plausible values, lie side by side.

    Each Statistic is worked out on every column, and the results are pooled by Rubin's
    rules. Two such Variables in one Statistic are paired in order.

    Parameters
    ----------
    columns
        A list of names or expressions, or a selector: at least two columns.
    resolution
        As in `of`.

    See Also
    --------
    of : A column that is complete.
    estimate : Its `imputation=` is for completed data sets one below another.

    Examples
    --------
    >>> df = pl.DataFrame({"pv1": [1, 2, 3, 6], "pv2": [2, 3, 4, 7]})
    >>> score = npq.imputed(["pv1", "pv2"])
    >>> df.npq.estimate({"mean": score.mean()}).select("estimate", "n").row(0)
    (3.5, 4)
    """
    exprs = each_of("columns", columns)
    if len(exprs) < 2 and not any(expr.meta.has_multiple_outputs() for expr in exprs):
        raise ValueError(f"imputed needs at least two columns; got {columns!r}")
    items: Any = columns if isinstance(columns, list | tuple) else [columns]
    words = [column_wording(item) for item in items]
    code = f"[{', '.join(word.code for word in words)}]"
    name = words[0].name if len(words) == 1 else f"{words[0].name} to {words[-1].name}"
    written = VariableSpec(exprs[0], imputations=tuple(exprs))
    return _started("imputed", written, Wording(code, name), resolution)


def _started(
    function: str, written: VariableSpec, columns: Wording, resolution: float | None
) -> Variable:
    if resolution is not None:
        written = replace(written, resolution=checks.positive("resolution", resolution))
    call = MethodCall(function, columns, resolution=resolution)
    return _variable(written, Wording(f"npq.{call}", columns.name))
