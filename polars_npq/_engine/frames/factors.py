"""The distinct rows of key columns, and a code for each row, from one read of them.

Each column gives a digit: an integer from a short range, which is equal for equal keys.
Digits combine by arithmetic, so several keys cost little more than one.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import polars as pl

from polars_npq._arrays.segments import narrowest
from polars_npq._base.threads import in_slices
from polars_npq._base.types import Array
from polars_npq._engine.frames.hash_index import HashIndex

_CODE = "__npq_code"
# A table with a slot for every possible code pays while it has at most this many slots,
# in all and for each row.
_MOST_SLOTS = 1 << 22
_SLOTS_PER_ROW = 16
_SPARE_SLOTS = 1 << 14
# Keys are learnt from a sample of so many rows, if it has at most so many distinct ones.
_SAMPLES = {1 << 11: 1 << 7, 1 << 14: 1 << 12}
_WIDE = (pl.UInt64, pl.Int128, pl.UInt128)


class _Digit(NamedTuple):
    # The digits are from 0 to below this. Some may not occur.
    size: int
    # Returns the digits of some rows, as a new intp array that the caller may change.
    of: Callable[[slice], Array]


class Factors(NamedTuple):
    """Distinct keys in no set order, and what is needed to number the rows by them."""

    keys: pl.DataFrame
    # Each key's digit, ascending, and each row's.
    key_digits: Array
    row_digits: Array

    def codes(self, of_key: Array) -> Array:
        """Return each row's entry of `of_key`, which has one for each distinct key."""
        if np.array_equal(of_key, self.key_digits):
            return self.row_digits.astype(of_key.dtype, copy=False)
        table = np.zeros(self.key_digits[-1] + 1, dtype=of_key.dtype)
        table[self.key_digits] = of_key
        codes = np.empty(len(self.row_digits), dtype=of_key.dtype)

        def look_up(span: slice) -> None:
            # Nothing wraps, but only with that mode does numpy write straight to `out`.
            table.take(self.row_digits[span], out=codes[span], mode="wrap")

        in_slices(look_up, len(codes))
        return codes


def is_stored_as_integers(dtype: pl.DataType) -> bool:
    coded = dtype in (pl.Boolean, pl.Date, pl.Enum, pl.Categorical)
    return coded or (dtype.is_integer() and dtype not in _WIDE)


def rows_at(frame: pl.DataFrame, rows: Array) -> pl.DataFrame:
    """Return `frame[rows]`. Polars takes five times as long over a short numpy index."""
    return frame[pl.Series(rows).cast(pl.get_index_type())]


def physical(column: pl.Series) -> pl.Series:
    """Return the integers of a column that is stored as such."""
    if column.dtype.is_integer():
        return column
    return column.cast(pl.UInt8) if column.dtype == pl.Boolean else column.to_physical()


def factors(keys: pl.DataFrame) -> Factors:
    """Find the distinct rows, in no set order, and which of them each row is."""
    n = keys.height
    digits = (digit for column in keys for digit in _digits(column))
    of_all_columns = reduce(partial(_joined, n), digits)
    row_digits, key_digits, rows = _tabulated(of_all_columns, n)
    return Factors(rows_at(keys, rows), key_digits, row_digits)


def positions(keys: pl.DataFrame, among: pl.DataFrame) -> Array:
    """Return each row's position among distinct rows, or -1, by a join."""
    joined = keys.join(
        among.with_row_index(_CODE),
        on=among.columns,
        how="left",
        nulls_equal=True,
        maintain_order="left",
        build_side="force_right",
    )
    codes = joined.get_column(_CODE).cast(pl.Int64)
    return (codes.fill_null(-1) if codes.has_nulls() else codes).to_numpy()


def _fits_a_table(size: int, n: int) -> bool:
    return size <= min(_MOST_SLOTS, _SLOTS_PER_ROW * n + _SPARE_SLOTS)


def _tabulated(digit: _Digit, n: int) -> tuple[Array, Array, Array]:
    """Return every row's digit, the digits that occur, and a row that has each."""
    codes = np.empty(n, dtype=narrowest(digit.size))
    row_of_digit = np.full(digit.size, -1, dtype=np.intp)

    def fill(span: slice) -> None:
        digits = digit.of(span)
        codes[span] = digits
        # Once a short table is full, the other rows can add nothing.
        is_full = digit.size <= len(digits) and row_of_digit.min() >= 0
        if not is_full:
            row_of_digit[digits] = np.arange(span.start, span.stop)

    in_slices(fill, n)
    used = np.flatnonzero(row_of_digit >= 0)
    return codes, used, row_of_digit[used]


def _stored(size: int, codes: Array) -> _Digit:
    return _Digit(size, lambda span: codes[span].astype(np.intp))


def _without_gaps(digit: _Digit, n: int) -> _Digit:
    """Return the digit renumbered, so that each of its values occurs."""
    codes, used, _ = _tabulated(digit, n)
    table = np.zeros(digit.size, dtype=np.intp)
    table[used] = np.arange(len(used))
    return _Digit(max(len(used), 1), lambda span: table.take(codes[span]))


def _joined(n: int, first: _Digit, second: _Digit) -> _Digit:
    """Return the digit that tells apart what either of two digits does."""
    if second.size == 1:
        return first
    if not _fits_a_table(first.size * second.size, n):
        first = _without_gaps(first, n)
        second = _without_gaps(second, n)

    def of(span: slice) -> Array:
        # This is first·size + second, worked out in place.
        digits = first.of(span)
        digits *= second.size
        digits += second.of(span)
        return digits

    if _fits_a_table(first.size * second.size, n):
        return _Digit(first.size * second.size, of)
    return _hashed(pl.Series(np.concatenate(in_slices(of, n))))


def _digits(column: pl.Series) -> Iterator[_Digit]:
    """Yield a column's digit, or one for each field of a Struct."""
    dtype = column.dtype
    all_true = dtype == pl.Boolean and column.all(ignore_nulls=False)
    if all_true or column.null_count() == len(column):
        yield _Digit(1, lambda span: np.zeros(span.stop - span.start, dtype=np.intp))
    elif isinstance(dtype, pl.Struct) and dtype.fields and not column.has_nulls():
        for field in column.struct.unnest():
            yield from _digits(field)
    else:
        digit = _counted(column) if is_stored_as_integers(dtype) else None
        yield digit or _hashed(column)


def _counted(column: pl.Series) -> _Digit | None:
    """Count integers from their least, with null last, unless their range is long."""
    column = physical(column)
    has_nulls = column.has_nulls()
    by_slice = in_slices(lambda s: (column[s].min(), column[s].max()), len(column))
    # A slice of nothing but nulls has no ends.
    ends = [end for pair in by_slice for end in pair if isinstance(end, int)]
    low = min(ends)
    size = max(ends) - low + (2 if has_nulls else 1)
    if not _fits_a_table(size, len(column)):
        return None

    def of(span: slice) -> Array:
        if has_nulls:
            counted = (column[span].cast(pl.Int64) - low).fill_null(size - 1)
            return counted.to_numpy(writable=True)
        digits = column[span].to_numpy().astype(np.intp)
        if low:
            digits -= low
        return digits

    return _Digit(size, of)


def _hashed(column: pl.Series) -> _Digit:
    """Number any values. Those that a sample shows are found without a join."""
    n = len(column)
    if n > max(_SAMPLES) and not column.dtype.is_nested():
        for size, most in _SAMPLES.items():
            known = column[np.random.default_rng(0).integers(n, size=size)].unique()
            if len(known) <= most:
                # In key order, these codes are often final already.
                return _guessed(column, known.sort(nulls_last=True).rechunk())
    return _stored(*_by_join(column))


def _by_join(column: pl.Series) -> tuple[int, Array]:
    """Return how many distinct values there are, and each row's place among them."""
    keys = column.to_frame("key")
    known = keys.unique()
    return known.height, positions(keys, known)


def _guessed(column: pl.Series, known: pl.Series) -> _Digit:
    """Number the known values as they come, and join only the other rows."""
    codes, wrong = HashIndex(known.to_frame("key")).guess(column.to_frame("key"))
    if not len(wrong):
        return _stored(len(known), codes)
    # A value is guessed wrongly in all of its rows or in none, so new codes do no harm.
    n_others, others = _by_join(column[wrong])
    codes = codes.astype(narrowest(len(known) + n_others), copy=False)
    codes[wrong] = len(known) + others
    return _stored(len(known) + n_others, codes)
