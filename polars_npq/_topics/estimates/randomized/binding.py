"""How a randomization is bound to the dtypes of its columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from polars_npq._base import checks
from polars_npq._engine.frames.constants import points
from polars_npq._engine.spec.dtypes import TEXT
from polars_npq._engine.spec.randomization import chance_inputs, mixing_for
from polars_npq._engine.spec.spec import Input, Support
from polars_npq._mixtures.answers import Question
from polars_npq._topics.estimates.language.conditions import has_value
from polars_npq._topics.estimates.language.formulas import (
    Randomized,
    VariableSpec,
    as_level,
)
from polars_npq._topics.estimates.randomized.recorded import Allowed, Mixture, Report
from polars_npq._topics.estimates.statistics.variates import Label

_CODED_ALIKE = "decoy must be coded as the answers are"


def sparse_chances(
    randomized: Randomized, prefix: str, conditions: Sequence[pl.Expr]
) -> dict[str, Input]:
    """Return the chances that differ by row. Outside the variable's rows they are null."""
    if (named := randomized.mixing.randomization) is None:
        return {}
    inside = (*randomized.of.conditions, has_value(randomized.of.y))
    inputs = {}
    for key, given in chance_inputs(named, prefix).items():
        assert given.expr is not None and given.support is not None
        holds = partial(_holds_or_lacks, given.support)
        inputs[key] = Input(
            VariableSpec(given.expr, inside).expr(conditions, counted=False),
            "sparse",
            support=Support(holds, given.support.rule),
        )
    return inputs


def _holds_or_lacks(support: Support, values: Any) -> Any:
    return support.holds(values) | np.isnan(values)


def mixture_of(
    question: Question, dtype: pl.DataType, prefix: str, *, finite: bool
) -> Mixture:
    """Return the mixture of numbers or of an Enum. `question` still lacks its decoy."""
    mixing = mixing_for(question.mixing, dtype, prefix)
    argument = "categories" if mixing.randomization else "decoy"
    (decoy,) = points(argument, mixing.decoy_answers, dtype)
    if finite and not np.isfinite(decoy).all():
        raise ValueError(f"decoy must have finite answers; got {mixing.decoy_answers}")
    return Mixture(replace(question, mixing=mixing, decoy=[decoy.astype(np.float64)]))


class Reports:
    """The categories of randomized answers, which a `label` input reads from a `column`."""

    def __init__(
        self,
        question: Question,
        dtype: pl.DataType,
        prefix: str,
        label: str,
        column: str,
    ) -> None:
        self._column = column
        # Given just their number, `local_dp` takes whatever labels there are.
        self._n_unlisted = None
        named = question.mixing.randomization
        if named and named.labels is None and dtype in TEXT:
            self._n_unlisted = named.numbers.get("categories")
        coding = pl.Int64() if self._n_unlisted else dtype
        mixing = mixing_for(question.mixing, coding, prefix)
        self._named = mixing.randomization

        # The answers that the randomization lists, as the column holds them.
        listed = [] if self._n_unlisted else mixing.decoy_answers
        self._answers = [self._coded(answer, dtype) for answer in listed]
        self._places = {as_level(value): j for j, value in enumerate(self._answers)}
        allowed = None
        if self._named and not self._n_unlisted:
            rule = f'{self._named.rule}; column "{column}"'
            allowed = Allowed(label, frozenset(self._answers), rule)
        self._mixture = Mixture(replace(question, mixing=mixing), allowed)

    def _coded(self, answer: Any, dtype: pl.DataType) -> Any:
        """Return one of the randomization's answers as the column would hold it."""
        if dtype == pl.Null:
            return answer
        if isinstance(answer, str):
            if _holds_text(dtype, answer):
                return answer
        elif checks.is_number(answer) or isinstance(answer, bool | np.bool_):
            if dtype == pl.Boolean and answer in (0, 1):
                return bool(answer)
            if dtype.is_integer() and answer % 1 == 0:
                return int(answer)
        rule = self._named.rule if self._named else _CODED_ALIKE
        raise TypeError(
            f'{rule}; column "{self._column}" is {dtype}, and cannot hold {answer!r}'
        )

    def categories(
        self, listed: list[str], seen: set[Any]
    ) -> tuple[list[str], set[Any]]:
        """Let the randomization amend the categories that a dtype lists, and those that occur."""
        if not self._named:
            return listed, seen | set(self._answers)
        if not self._n_unlisted:
            return list(self._places), set()
        if (count := len({*listed, *seen})) > self._n_unlisted:
            raise ValueError(
                f'column "{self._column}" has {count} categories, which is more than those of '
                f"{self._named}; list the right ones in place of their number"
            )
        return listed, seen

    def of(self, level: str, label: Label) -> Report:
        # An unlisted category is the "yes" of a randomization for one.
        place = 1 if self._n_unlisted else self._places.get(level)
        return Report(self._mixture, label, place)


def _holds_text(dtype: pl.DataType, text: str) -> bool:
    if isinstance(dtype, pl.Enum):
        return text in dtype.categories
    return dtype in TEXT
