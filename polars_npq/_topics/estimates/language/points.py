"""The arguments of a Variable's methods that may be lists, and then make a curve."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from polars_npq._base import checks
from polars_npq._base.types import Array
from polars_npq._topics.estimates.language.formulas import (
    Formula,
    Points,
    Threshold,
    VariableSpec,
)
from polars_npq._topics.estimates.language.statistic import (
    Immutable,
    Statistic,
    mistaken,
)
from polars_npq._topics.estimates.language.wording import (
    LINE_BY_ROW,
    Wording,
    wording_of,
)
from polars_npq._topics.estimates.statistics.nodes import Number


class CurveArgument(NamedTuple):
    # One checked value, or the `Points` of a list of them.
    value: Any
    wording: Wording


def curve(argument: str, value: Any, checked: Callable[[Any], Any]) -> CurveArgument:
    """Check an argument that is one value or a list. `checked` takes one value."""
    if not _is_list(value):
        return CurveArgument(checked(value), wording_of(value))
    items = checks.listed(argument, value)
    for item in items:
        if isinstance(item, Statistic):
            raise TypeError(
                f"a list as {argument} must have plain values; give each Statistic, such as "
                f"{item}, a label of its own"
            )
    values = tuple(map(checked, items))
    # A short name does not list the points, but says which column of the table has them.
    if all(isinstance(item, str) for item in items):
        return CurveArgument(
            Points(values, tuple(items)), Wording(repr(items), "level")
        )
    if any(isinstance(item, str) for item in items):
        raise TypeError(
            f"{argument} must list numbers or categories, not both; got {items!r}"
        )
    numbers = [float(item) for item in items]
    return CurveArgument(Points(values, tuple(numbers)), Wording(repr(numbers), "at"))


def _is_list(value: Any) -> bool:
    if isinstance(value, Statistic | pl.Expr):
        return False
    return isinstance(value, list | tuple | range | pl.Series) or np.ndim(value) > 0


def threshold(of: VariableSpec, value: Any) -> Formula | Threshold:
    """Check one `at` of a variable's `cdf`."""
    if isinstance(value, Statistic):
        return value._formula
    if not (checks.is_number(value) or isinstance(value, str | bool | np.bool_)):
        raise TypeError(
            "at must be a number, a Statistic or a category of an Enum; got "
            f"{_in_place_of_a_line(value)}"
        )
    if value != value:
        raise ValueError(f"at must not be NaN; got {value!r}")
    return Threshold(value, of)


def poverty_line(value: Any) -> Formula | Number:
    """Check one `at` of `poverty_gap`."""
    if isinstance(value, Statistic):
        return value._formula
    if not checks.is_number(value):
        raise TypeError(
            f"at must be a number or a Statistic; got {_in_place_of_a_line(value)}"
        )
    return Number(checks.positive("at, the poverty line,", value))


def _in_place_of_a_line(value: Any) -> str:
    is_column = isinstance(value, str | pl.Expr | Immutable)
    return f"{mistaken(value)}. {LINE_BY_ROW}" if is_column else mistaken(value)


def share_cuts(low: Any, high: Any) -> tuple[CurveArgument, CurveArgument]:
    """Check the arguments of `share`. If both are lists, the table shows `high`."""
    lower = curve("low", low, partial(checks.probability, "low", ends=True))
    upper = curve("high", high, partial(checks.probability, "high", ends=True))
    lows = _as_array(lower.value)
    highs = _as_array(upper.value)
    if lows.ndim and highs.ndim:
        if len(lows) != len(highs):
            raise ValueError(
                f"low and high must be equally long; got {len(lows)} and {len(highs)} values"
            )
        in_full = lower.wording._replace(name=lower.wording.code)
        lower = CurveArgument(replace(lower.value, shown=None), in_full)
    if (lows > highs).any():
        raise ValueError(
            f"low must not be above high; got low={low!r} and high={high!r}"
        )
    return lower, upper


def _as_array(cut: Points | float) -> Array:
    return np.array(cut.values if isinstance(cut, Points) else cut)
