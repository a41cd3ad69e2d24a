"""Text where numbers are needed: an error with advice that suits the values at hand."""

from __future__ import annotations

import json
from functools import partial

import polars as pl

from polars_npq._engine.spec.dtypes import ORDER_ONLY, TEXT
from polars_npq._engine.spec.spec import Input, fields_of

_GROUPED_DIGITS = r"^[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?$"
_DECIMAL_COMMA = r"^[-+]?\d*,\d+$"
_AFFIRMATIVE = ("yes", "y", "true", "t")
_MOST_LABELS_TRIED = 12


def has_text(item: Input, dtype: pl.DataType) -> bool:
    """Say if an input is text, or has a variable that is, where it may not be."""
    return _blanked(item, dtype) != dtype


def without_text(
    item: Input, name: str, expr: pl.Expr, dtype: pl.DataType
) -> tuple[pl.Expr, pl.DataType]:
    """Return an input whose text counts as null, and raises if it has any value.

    A reader types a column with no values as text, so the dtype alone cannot decide.
    """
    if not has_text(item, dtype):
        return expr, dtype
    blank = _blanked(item, dtype)
    check = partial(refuse_text, item, name, whole=False)
    return expr.map_batches(check, blank, is_elementwise=True), blank


def _blanked(item: Input, dtype: pl.DataType) -> pl.DataType:
    """Return the dtype with Null in place of any text that the input may not have."""
    if item.several and isinstance(dtype, pl.Struct):
        return pl.Struct({n: _blanked(item, d) for n, d in fields_of(dtype).items()})
    ordered = dtype == pl.Enum and item.kind in ORDER_ONLY
    refused = dtype in TEXT and not ordered and item.kind not in ("label", "filter")
    return pl.Null() if refused else dtype


def refuse_text(item: Input, name: str, values: pl.Series, *, whole: bool) -> pl.Series:
    """Raise for text that has a value, or return it as nulls.

    `whole` says that these are all of the column's values.
    """
    if not has_text(item, values.dtype):
        return values
    if values.dtype == pl.Struct:
        fields = values.struct.unnest()
        checked = [refuse_text(item, f.name, f, whole=whole) for f in fields]
        return pl.DataFrame(checked).to_struct(values.name)
    text = values.drop_nulls().unique(maintain_order=True).cast(pl.String)
    if text.is_empty():
        return pl.Series(values.name, dtype=pl.Null).clear(len(values))
    column = f"pl.col({quoted(name)})"
    if values.dtype != pl.String:
        column += ".cast(pl.String)"
    raise TypeError(
        f'column "{name}" must be numeric, but is {values.dtype.base_type()}'
        f"{_advice(item, column, text, whole)}"
    )


def _advice(item: Input, column: str, text: pl.Series, whole: bool) -> str:
    """Return the end of the error for a column, given its distinct texts."""
    cleaning, numbers = _as_numbers(text)
    others = text.filter(numbers.is_null())
    if others.is_empty():
        more = "" if whole else ', adding strict=False if it has marks such as "NA"'
        return f"; mend it with {column}{cleaning}.cast(pl.Float64){more}"
    example = f" and has {quoted(others[0])}, which is not a number"
    if len(others) < len(text):
        return (
            f"{example}; mend it with {column}{cleaning}.cast(pl.Float64, strict=False), "
            "which makes such values null"
        )
    if item.text_advice:
        return f"{example}; {item.text_advice}"
    # The example is a label that means yes, or else the first.
    label = max(text.head(_MOST_LABELS_TRIED), key=lambda t: t.lower() in _AFFIRMATIVE)
    ordering = ""
    if item.kind in ORDER_ONLY and len(text) > 2:
        ordering = ", or cast it to a pl.Enum that lists its labels from low to high"
    return (
        f"{example}; mend it with {column} == {quoted(label)}, which is 1 for that label "
        f"and 0 for the others{ordering}; categories to group by belong in by="
    )


def _as_numbers(text: pl.Series) -> tuple[str, pl.Series]:
    """Return the code that cleans the text of numbers, and what then reads as one."""
    code = ""
    stripped = text.str.strip_chars()
    if (stripped != text).any():
        code += ".str.strip_chars()"
    grouped = stripped.str.contains(_GROUPED_DIGITS)
    if (stripped.str.contains(_DECIMAL_COMMA) & ~grouped).any():
        code += '.str.replace(",", ".")'
        stripped = stripped.str.replace(",", ".")
    elif grouped.any():
        code += '.str.replace_all(",", "")'
        stripped = stripped.str.replace_all(",", "")
    return code, stripped.cast(pl.Float64, strict=False)


def quoted(text: str) -> str:
    """Return text as a literal that the user can paste into code."""
    return json.dumps(text, ensure_ascii=False)
