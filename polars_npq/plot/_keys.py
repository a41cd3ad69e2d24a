"""Keys: what divides a table's rows among colours, panels or the rows of a chart."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import polars as pl

from polars_npq._engine.frames.python_values import python_values
from polars_npq._tabulation.rounding import YEARS
from polars_npq.plot._text import inert

MISSING, ALL = "(missing)", "All"
# Enough to tell values apart, and too few to show the 4 of 0.30000000000000004.
_DIGITS = 12


@dataclass(frozen=True, eq=False)
class Key:
    """A code for each row of a table, and a distinct label for each code.

    `values` holds each row's number or time, if every row has one. Such a key is in
    order, and so are its colours.
    """

    name: str
    codes: pl.Series
    labels: list[str]
    values: pl.Series | None = None

    def __len__(self) -> int:
        return len(self.labels)

    def ascending(self) -> Key:
        """Return the key with its codes in order of its values, if it has any."""
        if self.values is None:
            return self
        old = self.codes.gather(self.values.arg_sort()).unique(maintain_order=True)
        codes = old.arg_sort().gather(self.codes)
        return replace(self, codes=codes, labels=[self.labels[code] for code in old])

    def spelled_out(self) -> Key:
        """Return the key with its name in each label, as in "p = 0.5"."""
        labels = [f"{self.name} = {label}" for label in self.labels]
        return replace(self, name="", labels=labels)


def key(column: pl.Series, pooled: pl.Series | None = None) -> Key:
    """Return the key of a column, whose `pooled` rows stand for all of its values."""
    pooled = pl.repeat(False, len(column), eager=True) if pooled is None else pooled
    codes, first = numbered([column, pooled])
    labels = [
        ALL if is_pooled else _text(value)
        for value, is_pooled in zip(
            python_values(column.gather(first)), pooled.gather(first), strict=True
        )
    ]
    in_order = column.dtype.is_numeric() or column.dtype.is_temporal()
    values = column if in_order and not column.has_nulls() else None
    return Key(column.name, codes, distinct(labels), values)


def combined(keys: Sequence[Key]) -> Key | None:
    """Return one key for the combinations of several, or None if there is none."""
    if len(keys) < 2:
        return keys[0] if keys else None
    codes, first = numbered([k.codes for k in keys])
    by_key = [[k.labels[code] for code in k.codes.gather(first)] for k in keys]
    labels = [", ".join(texts) for texts in zip(*by_key, strict=True)]
    return Key(", ".join(k.name for k in keys if k.name), codes, distinct(labels))


def count(keys: Sequence[Key]) -> int:
    """Return how many combinations of the keys occur."""
    return len(numbered([k.codes for k in keys])[1]) if keys else 1


def numbered(columns: Sequence[pl.Series]) -> tuple[pl.Series, pl.Series]:
    """Number the distinct rows as they appear. Also return where each first does."""
    frame = pl.DataFrame({f"c{i}": column for i, column in enumerate(columns)})
    first = frame.with_row_index().select(pl.col("index").min().over(frame.columns))
    return first["index"].rank("dense") - 1, first["index"].unique().sort()


def distinct(labels: list[str]) -> list[str]:
    """Make labels inert, and number their repeats, which Vega would draw as one group."""
    found: dict[str, None] = {}
    repeats: dict[str, int] = {}
    for label in map(inert, labels):
        text = label
        while text in found:
            repeats[label] = repeats.get(label, 1) + 1
            text = f"{label} ({repeats[label]})"
        found[text] = None
    return list(found)


def are_years(numbers: pl.Series) -> bool:
    known = numbers.drop_nulls()
    return len(known) > 0 and known.is_between(*YEARS).all()


def ranges(name: str, low: pl.Series, high: pl.Series) -> list[str]:
    """Return labels such as "income 3,300 to 33,600"."""
    ends = pl.concat([low, high])
    if ends.dtype.is_numeric():
        texts = _rounded(ends.cast(pl.Float64))
    else:
        texts = [_text(value) for value in python_values(ends)]
    pairs = zip(texts[: len(low)], texts[len(low) :], strict=True)
    return [f"{name} {a}" if a == b else f"{name} {a} to {b}" for a, b in pairs]


def _rounded(numbers: pl.Series) -> list[str]:
    """Write numbers with the fewest digits, from four, that keep them apart."""
    comma = "" if are_years(numbers) else ","
    for digits in range(4, _DIGITS + 1):
        short = [
            round(x)
            if 1000 <= abs(x) < 1e15 and digits == 4
            else float(f"{x:.{digits}g}")
            for x in numbers
        ]
        if len(set(short)) == numbers.n_unique():
            break
    return [f"{x:{comma}.{_DIGITS}g}" for x in short]


def _text(value: Any) -> str:
    if value is None:
        return MISSING
    if isinstance(value, float):
        return f"{value:.{_DIGITS}g}"
    if isinstance(value, dict):
        return ", ".join(map(_text, value.values()))
    return str(value)
