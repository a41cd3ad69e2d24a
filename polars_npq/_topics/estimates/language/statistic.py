"""`Statistic`, and the arithmetic of Statistics."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NoReturn, TypeAlias

import polars as pl

from polars_npq._base import checks
from polars_npq._engine.spec.spec import Column
from polars_npq._topics.estimates.binding.plain_number import plain_number
from polars_npq._topics.estimates.language.formulas import (
    Formula,
    Points,
)
from polars_npq._topics.estimates.language.wording import (
    CALL,
    NEGATION,
    POWER,
    PRODUCT,
    SUM,
    MethodCall,
    Wording,
    filled,
    wording_of,
)
from polars_npq._topics.estimates.statistics.functions import (
    Exponential,
    Logarithm,
    Power,
)
from polars_npq._topics.estimates.statistics.nodes import (
    Number,
    Operation,
    Symbol,
)

_TIGHTNESS = {"+": SUM, "-": SUM, "*": PRODUCT, "/": PRODUCT}
# Statistics are worked out by recursion, and each level takes a few of Python's 1,000.
_MOST_DEPTH = 120
_EXAMPLE = 'npq.of("income").median()'
IMPUTED_CONDITION = (
    "A condition on plausible values differs between the imputations, so write it into "
    'each: npq.imputed([pl.when(pl.col(pv) > 500).then("y") for pv in columns]) is y '
    "where they are above 500"
)


class Immutable:
    """Prints as it was written, and is never mistaken for a value or an expression."""

    _wording: Wording
    _advice = ", which only estimate and compare take, as in {'median': y.median()}"
    # Makes numpy's numbers leave arithmetic to our own reflected operators.
    __array_ufunc__ = None

    def __init__(self) -> None:
        raise TypeError(
            f"a {type(self).__name__} is not made directly; start from npq.of, as in "
            f"{_EXAMPLE}"
        )

    def __repr__(self) -> str:
        return self._wording.code

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise AttributeError(f"a {type(self).__name__} cannot be changed")

    def _refuse(self, use: str) -> NoReturn:
        raise TypeError(
            f"{self} is a {type(self).__name__}, which holds no data, so it cannot {use}; "
            "compute statistics with frame.npq.estimate or npq.estimate, or in a query "
            "with .to_expr(), and pick rows with a polars expression in where; the share "
            "below a Statistic is y.cdf(it)"
            f"{self._if_imputed()}"
        )

    def _if_imputed(self) -> str:
        """Return the end of a message that refuses it as a condition, or in one."""
        return ""

    def __bool__(self) -> NoReturn:
        self._refuse("be true or false")

    def __lt__(self, other: object) -> NoReturn:
        self._refuse("be compared")

    __le__ = __gt__ = __ge__ = __lt__

    def __eq__(self, other: object) -> bool:
        if checks.is_number(other):
            self._refuse("be compared")
        return self is other

    __hash__ = object.__hash__


class Statistic(Immutable):
    """A number that describes a population, for `estimate` and `compare`.

    The methods of a `Variable` make one. Statistics combine with each other and with
    numbers by `+`, `-`, `*` and `/`, and `**` takes a number. The result has an interval
    of its own. A Statistic holds no data and never changes. It is not a polars expression,
    so polars refuses it as a literal; `to_expr` and `npq.estimate` make expressions of it.

    A *curve* is a Statistic with a value at each of several points. It combines with
    numbers, with single Statistics and with curves on the same points.

    See Also
    --------
    of : Start from a column.
    estimate : Compute Statistics, with their intervals.

    Examples
    --------
    >>> income = npq.of("income")
    >>> 100 * (income.mean() / income.median() - 1)
    100 * (npq.of('income').mean() / npq.of('income').median() - 1)
    """

    _formula: Formula

    def __add__(self, other: Statistic | float) -> Statistic:
        return _joined("+", self, other)

    def __radd__(self, other: float) -> Statistic:
        return _joined("+", other, self)

    def __sub__(self, other: Statistic | float) -> Statistic:
        return _joined("-", self, other)

    def __rsub__(self, other: float) -> Statistic:
        return _joined("-", other, self)

    def __mul__(self, other: Statistic | float) -> Statistic:
        return _joined("*", self, other)

    def __rmul__(self, other: float) -> Statistic:
        return _joined("*", other, self)

    def __truediv__(self, other: Statistic | float) -> Statistic:
        return _joined("/", self, other)

    def __rtruediv__(self, other: float) -> Statistic:
        return _joined("/", other, self)

    def __neg__(self) -> Statistic:
        wording = filled("-{}", self._wording.at_least(POWER), tightness=NEGATION)
        return statistic_of((0 - self)._formula, wording)

    def __pow__(self, exponent: float) -> Statistic:
        if isinstance(exponent, Statistic):
            raise TypeError(
                f"** takes a number; for the Statistic {exponent}, write (b * a.log()).exp()"
            )
        number = checks.number("the exponent of **", exponent)
        formula = Formula(Power, (self._formula, abs(number)))
        if number < 0:
            formula = Formula(Operation, ("/", Number(1), formula))
        base = self._wording.at_least(CALL)
        wording = filled("{} ** {}", base, wording_of(exponent), tightness=POWER)
        return statistic_of(formula, wording)

    def _called(self, method: str, formula: Formula) -> Statistic:
        return statistic_of(formula, MethodCall(method).on(self._wording))

    def log(self) -> Statistic:
        """Return the natural logarithm. That of zero or less is null, with a warning.

        See Also
        --------
        exp : Its inverse.

        Examples
        --------
        >>> y, log_y = npq.of("y"), npq.of(pl.col("y").log())
        >>> index = {"mean log deviation": y.mean().log() - log_y.mean()}
        >>> pl.DataFrame({"y": range(20, 80)}).npq.estimate(index)["estimate"].round(3).item()
        0.069
        """
        return self._called("log", Formula(Logarithm, (self._formula,)))

    def exp(self) -> Statistic:
        """Return the exponential.

        See Also
        --------
        log : Its inverse.

        Examples
        --------
        >>> geometric = {"mean": npq.of(pl.col("y").log()).mean().exp()}
        >>> pl.DataFrame({"y": [1, 10, 100]}).npq.estimate(geometric)["estimate"].round(6).item()
        10.0
        """
        return self._called("exp", Formula(Exponential, (self._formula,)))

    def sqrt(self) -> Statistic:
        """Return the square root. That of a negative number is null, with a warning.

        See Also
        --------
        Variable.std : The root of the variance.

        Examples
        --------
        >>> root = {"root mean square": npq.of(pl.col("y") ** 2).mean().sqrt()}
        >>> pl.DataFrame({"y": [1, 7]}).npq.estimate(root)["estimate"].item()
        5.0
        """
        return self._called("sqrt", Formula(Power, (self._formula, 0.5)))

    def over(self, *keys: str) -> Statistic:
        """Return the Statistic of all the rows that share some keys with the group.

        Its error counts, and so does its covariance with the group's own statistics.
        Expressions refuse it, since they see one group at a time.

        Parameters
        ----------
        *keys
            Names of `by` columns, or of the `sample` of `compare`. The other keys are
            pooled, so with none it is the Statistic of all rows. The call's `where` still
            applies.

        See Also
        --------
        Variable.where : A Statistic of fewer rows.

        Examples
        --------
        >>> df = pl.DataFrame({"region": ["a", "b"] * 50, "y": range(100)})
        >>> y = npq.of("y")
        >>> poor = {"rate": y.cdf(0.6 * y.median().over(), strict=True)}
        >>> df.npq.estimate(poor, by="region").select("region", "estimate", "n").rows()
        [('a', 0.3, 50), ('b', 0.3, 50)]
        """
        names = _key_names(keys)
        call = MethodCall("over", *names)
        for inner in self._formula.walk():
            if inner.over is not None and not inner.over <= set(names):
                raise ValueError(
                    f"{call} pools groups in which {self} has several values; an inner "
                    "over may have only keys of the outer one"
                )
        formula = self._formula
        # What is pooled already is the same in every group of the new, narrower pools.
        if formula.over is None:
            formula = replace(formula, over=frozenset(names))
        wording = filled(
            "{}.{}", self._wording.at_least(CALL), Wording(f"{call}", f"{call}")
        )
        return statistic_of(formula, wording)

    def alias(self, name: str) -> Statistic:
        """Return the Statistic under a name, which labels it where no dictionary does.

        Without one it has a short name, such as `median(income)`.

        See Also
        --------
        estimate : Takes a Statistic, a list of them, or a dictionary.

        Examples
        --------
        >>> y = npq.of("income")
        >>> report = [y.median(), (y.quantile(0.9) / y.quantile(0.1)).alias("P90/P10")]
        >>> npq.datasets.engel().npq.estimate(report)["statistic"].to_list()
        ['median(income)', 'P90/P10']
        """
        if not isinstance(name, str):
            raise TypeError(f"alias takes a name, as text; got {name!r}")
        code = MethodCall("alias", name).on(self._wording).code
        return statistic_of(self._formula, Wording(code, name))

    def to_expr(
        self, weights: Column | None = None, counts: Column | None = None
    ) -> pl.Expr:
        """Return the estimate alone, as a Float64 expression with the Statistic's name.

        Like polars' own `mean`, it is one number for each group, in `agg`, `over` and
        `filter`. It works out no errors, and where there is no estimate it is just null.
        Its one warning is that the Variables of a formula have lost different rows. A
        curve and `over` are refused. A Variable of several columns gives an expression
        named after each.

        Parameters
        ----------
        weights, counts
            As in `estimate`.

        See Also
        --------
        estimate : The same estimate, with its interval.

        Examples
        --------
        >>> df = pl.DataFrame({"g": [1, 1, 2, 2], "y": [1, 3, 5, 5], "w": [1, 1, 2, 3]})
        >>> gini = npq.of("y").gini().to_expr(weights="w")
        >>> df.group_by("g").agg(gini.round(6)).sort("g").rows(named=True)
        [{'g': 1, 'gini(y)': 0.25}, {'g': 2, 'gini(y)': 0.0}]
        """
        return plain_number(self._wording.name, self._formula, weights, counts)


def _key_names(keys: Sequence[Any]) -> list[str]:
    """Check the arguments of `over`, which may also come as a list."""
    names: list[Any] = []
    for key in keys:
        names += key if isinstance(key, list | tuple) else [key]
    for name in names:
        if not isinstance(name, str):
            raise TypeError(f"over takes the names of keys, as text; got {name!r}")
    return names


def statistic_of(formula: Formula, wording: Wording) -> Statistic:
    """Check a formula, and make the Statistic that holds it."""
    if formula.depth > _MOST_DEPTH:
        raise ValueError(
            f"a Statistic may nest at most {_MOST_DEPTH} operations; add up a long list "
            "in parts, as in sum(first_half) + sum(second_half)"
        )
    listed = [axis.shown for axis in formula.axes() if isinstance(axis, Points)]
    for other in listed[1:]:
        if other != listed[0]:
            raise ValueError(
                f"curves combine only on the same points; got {list(listed[0] or ())} and "
                f"{list(other or ())}"
            )
    statistic = object.__new__(Statistic)
    vars(statistic).update(_formula=formula, _wording=wording)
    return statistic


def _joined(symbol: Symbol, left: Any, right: Any) -> Statistic:
    operands: list[Formula | Number] = []
    for operand in (left, right):
        if isinstance(operand, Statistic):
            operands.append(operand._formula)
        elif checks.is_number(operand):
            operands.append(Number(checks.number(f"an operand of {symbol}", operand)))
        else:
            raise TypeError(
                f"{symbol} joins a Statistic with a Statistic or a number; got "
                f"{mistaken(operand)}"
            )
    tightness = _TIGHTNESS[symbol]
    # Equals bind to the left, so a − (b − c) needs its brackets and (a − b) − c does not.
    wording = filled(
        f"{{}} {symbol} {{}}",
        wording_of(left).at_least(tightness),
        wording_of(right).at_least(tightness + 1),
        tightness=tightness,
    )
    return statistic_of(Formula(Operation, (symbol, *operands)), wording)


def mistaken(value: Any) -> str:
    """Say what came in place of a Statistic, and how to make one of it."""
    if isinstance(value, pl.Expr):
        return f"the polars expression {value}; start from npq.of, as in {_EXAMPLE}"
    if isinstance(value, Immutable):
        return f"the Variable {value}; ask for one of its statistics, as with .median()"
    return repr(value)


# The argument `statistics`. Outside a dictionary, each is labelled with its own name.
Statistics: TypeAlias = Statistic | Sequence[Statistic] | Mapping[str, Statistic]


def formulas_of(statistics: Any) -> dict[str, Formula]:
    """Check the argument `statistics`, and return each label's formula."""
    if isinstance(statistics, Statistic):
        statistics = [statistics]
    if isinstance(statistics, list | tuple):
        statistics = _by_name(statistics)
    if not isinstance(statistics, Mapping):
        raise TypeError(
            f"statistics must be a Statistic, such as {_EXAMPLE}, a list of them, or a "
            f"dictionary from labels to them; got {mistaken(statistics)}"
        )
    if not statistics:
        raise ValueError(
            f"statistics must have at least one entry, such as {_EXAMPLE}; got none"
        )
    for label, statistic in statistics.items():
        if not isinstance(label, str):
            raise TypeError(f"statistics must have text labels; got {label!r}")
        _check_entry(label, statistic)
    return {label: statistic._formula for label, statistic in statistics.items()}


def _by_name(statistics: Sequence[Any]) -> dict[str, Statistic]:
    named: dict[str, Statistic] = {}
    for place, statistic in enumerate(statistics):
        _check_entry(place, statistic)
        name = statistic._wording.name
        if name in named:
            raise ValueError(
                f"two Statistics have the name {name!r}: {named[name]} and {statistic}; "
                "give one of them another with .alias(...)"
            )
        named[name] = statistic
    return named


def _check_entry(key: str | int, statistic: Any) -> None:
    if not isinstance(statistic, Statistic):
        raise TypeError(
            f"statistics[{key!r}] must be a Statistic; got {mistaken(statistic)}"
        )
