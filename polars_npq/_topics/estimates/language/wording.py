"""How a Variable or Statistic is put into words: as code, and as a short name."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import polars as pl

from polars_npq._topics.estimates.language.several import selections_in

# How tightly each kind of text binds, from the loosest. That decides its brackets.
SUM, PRODUCT, NEGATION, POWER, CALL = range(5)
# A formula that uses its own result twice doubles its text, so a longer one is cut.
_MOST_CHARACTERS = 20_000
# In this order, they turn polars' `[(col("age")) >= (dyn int: 65)]` into `age >= 65`.
_TIDYING = (
    (r"\.log\(\[dyn float: 2\.718281828459045\]\)", ".log()"),
    (r"dyn (?:int|float): ", ""),
    (r'(?<!\w)\(col\("([^"]*)"\)\)', r"\1"),
    (r'col\("([^"]*)"\)', r"\1"),
    (r'(?<!\w)\((-?[\w.]+|"[^"]*")\)', r"\1"),
    (r"\(\[([^][]*)\]\)", r"(\1)"),
    (r"^\[([^][]*)\]$", r"\1"),
    (r"\.is_in\(\[(\[[^][]*\])\]\)", r".is_in(\1)"),
)
# In a short name, it stands for the column that the table has under that heading.
ANY_COLUMN = "variable"
LINE_BY_ROW = (
    'If each row has a line of its own, divide by it: npq.of(pl.col("y") / '
    'pl.col("line")) has its line at 1, as in .cdf(1, strict=True) or .poverty_gap(1)'
)


class Wording(NamedTuple):
    """Such as the code `npq.of('income').median()`, with the name `median(income)`."""

    code: str
    name: str
    tightness: int = CALL

    def at_least(self, tightness: int) -> Wording:
        """Return the words in brackets, if they bind less tightly than their place needs."""
        return self if self.tightness >= tightness else filled("({})", self)


def filled(template: str, *pieces: Wording, tightness: int = CALL) -> Wording:
    """Put pieces into the braces of a template, in the code and in the name alike."""
    code = template.format(*(piece.code for piece in pieces))
    name = template.format(*(piece.name for piece in pieces))
    return Wording(_shortened(code), _shortened(name), tightness)


def _shortened(text: str) -> str:
    if len(text) <= _MOST_CHARACTERS:
        return text
    kept = _MOST_CHARACTERS // 4
    return f"{text[:kept]} ... {text[-kept:]}"


def wording_of(value: Any) -> Wording:
    """Return the words for an argument that is not a column."""
    if isinstance(value, Wording):
        return value
    if isinstance(wording := getattr(value, "_wording", None), Wording):
        return wording
    text = repr(value) if isinstance(value, str) else str(value)
    return Wording(text, text)


def column_wording(column: str | pl.Expr) -> Wording:
    """Return the words for a column. An expression is named by its alias, or in full."""
    if isinstance(column, str):
        return Wording(repr(column), column)
    if not column.meta.undo_aliases().meta.eq(column):
        alias = column.meta.output_name(raise_if_undetermined=False)
        return Wording(str(column), alias or str(column))
    # Its output name would not do: that of `age >= 65` is `age`.
    name = str(column)
    for selection in selections_in(column):
        name = name.replace(str(selection), ANY_COLUMN)
    for pattern, replacement in _TIDYING:
        name = re.sub(pattern, replacement, name)
    return Wording(str(column), name)


class MethodCall:
    """A method with its arguments. An option that is None has its default, and is not shown."""

    def __init__(self, method: str, /, *arguments: Any, **options: Any) -> None:
        self._method = method
        self._arguments = [wording_of(argument) for argument in arguments]
        for option, value in options.items():
            if value is not None:
                self._arguments.append(filled(option + "={}", wording_of(value)))

    def __str__(self) -> str:
        return f"{self._method}({', '.join(a.code for a in self._arguments)})"

    def on(self, subject: Wording) -> Wording:
        """Return the code `subject.method(…)`, with the name `method(subject, …)`."""
        code = f"{subject.at_least(CALL).code}.{self}"
        names = ", ".join(piece.name for piece in [subject, *self._arguments])
        return Wording(_shortened(code), _shortened(f"{self._method}({names})"))
