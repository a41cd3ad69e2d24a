"""Which dtypes an input may have, and which can be compared."""

from __future__ import annotations

from typing import NoReturn

import polars as pl

from polars_npq._engine.spec.spec import Input, is_stepped

ORDER_ONLY = ("ordered", "ranked", "sparse_ordered")
TEXT = (pl.String, pl.Categorical, pl.Enum)
# How to make numbers of the times that have no epoch.
_IN_UNITS = {
    pl.Duration: "dt.total_seconds(fractional=True)",
    pl.Time: "cast(pl.Int64)",
}
_CONVERSIONS = {"pandas": "pl.from_pandas", "pyarrow": "pl.from_arrow"}


def check_dtype(item: Input, name: str, dtype: pl.DataType) -> None:
    """Raise unless a column's dtype suits an input."""

    def refuse(need: str, advice: str) -> NoReturn:
        raise TypeError(f'column "{name}" must be {need}, but is {dtype}; {advice}')

    if item.kind == "label" or dtype in (pl.Boolean, pl.Null):
        return
    if item.kind == "filter":
        refuse("Boolean", f'compare it with something, as in pl.col("{name}") == 1')
    if dtype.is_numeric() or (is_stepped(dtype) and item.kind in ORDER_ONLY):
        return
    if dtype in TEXT:
        # A column of text is met by `refuse_text` first, so these are constants.
        refuse("numeric", "pass numbers, not text")
    if dtype.is_temporal():
        convert = _IN_UNITS.get(dtype.base_type(), 'dt.epoch("s")')
        refuse("numeric", f'give it a unit, as in pl.col("{name}").{convert}')
    refuse("numeric", "pass one column of numbers")


def comparable(
    name: str,
    dtype: pl.DataType,
    other_name: str,
    other: pl.DataType,
    *,
    constant: bool,
) -> pl.DataType:
    """Return the dtype in which a column can be compared with another."""
    if constant and other.is_float() and dtype.is_numeric():
        # As in polars, the constant 0.1 equals a Float32 column's 0.1.
        return other
    if pl.Null in (dtype, other) or not (is_stepped(dtype) or is_stepped(other)):
        return dtype
    if pl.Enum in (dtype, other):
        is_category = constant and dtype in TEXT and other == pl.Enum
        if dtype == other or is_category:
            return other
        advice = "cast both to one Enum"
    elif _are_times_of_one_kind(dtype, other):
        return other
    else:
        advice = "give both one dtype, and a time zone to both or neither"
    raise TypeError(
        f'column "{name}" is {dtype} and cannot be compared with "{other_name}", '
        f"which is {other}; {advice}"
    )


def _are_times_of_one_kind(first: pl.DataType, second: pl.DataType) -> bool:
    """Say if two dtypes differ at most in their units, or in which time zone they have."""
    if _has_zone(first) != _has_zone(second):
        return False
    kinds = {first.base_type(), second.base_type()}
    return len(kinds) == 1 or kinds == {pl.Date, pl.Datetime}


def _has_zone(dtype: pl.DataType) -> bool:
    return isinstance(dtype, pl.Datetime) and dtype.time_zone is not None


def described(value: object) -> str:
    """Name the type of what came in place of a frame, with its library and a way on."""
    library = type(value).__module__.partition(".")[0]
    name = type(value).__name__
    if library in ("builtins", "polars"):
        return f"a {name}"
    convert = _CONVERSIONS.get(library)
    return f"a {library} {name}" + (f", which {convert} converts" if convert else "")
