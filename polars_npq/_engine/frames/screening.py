"""The values that each kind of input allows, and the rows that it leaves out."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import and_
from typing import NamedTuple, cast

import numpy as np
import polars as pl

from polars_npq._base.types import Array
from polars_npq._engine.frames.suspect_values import (
    SAS_ZERO,
    ReadWarnings,
    has_sas_zero,
    mend_zeros,
)
from polars_npq._engine.spec.dtypes import ORDER_ONLY
from polars_npq._engine.spec.spec import Support, is_stepped
from polars_npq._engine.spec.text import quoted
from polars_npq._rows.deferred import Deferred
from polars_npq._rows.rows import Batch

# Sums of counts must stay exact as floats.
_MOST_COUNT = 1e15
_NEVER_LEFT_OUT = ("sparse", "sparse_ordered")
_WEIGHING = ("weight", "count")


@dataclass(frozen=True)
class InputArray:
    """One array of a batch: an input, or one field of an input that takes several."""

    # Its name in a batch.
    key: str
    # The frame's column that has it and, if that is a Struct, the field.
    source: str
    field: str | None
    # Its name in messages.
    name: str
    dtype: pl.DataType
    kind: str
    support: Support | None

    @property
    def wide_dtype(self) -> type[np.generic]:
        """Return the dtype that kernels get."""
        if self.kind == "label":
            return np.intp
        if self.kind in _NEVER_LEFT_OUT:
            return np.float64
        exact = self.kind == "ranked" and self.dtype == pl.Int64
        return np.int64 if exact or is_stepped(self.dtype) else np.float64

    def lets_in(self, column: pl.Series) -> pl.Series | None:
        """Return the mask of the rows that the column lets in, if it may keep any out.

        This goes by nulls, filters and labels. The numbers are left to `screened`.
        """
        if self.kind == "filter":
            return column.cast(pl.Boolean).fill_null(False)
        if self.kind == "label" and column.dtype.is_float():
            return column.is_not_nan().fill_null(False)
        if column.has_nulls() and self.kind not in _NEVER_LEFT_OUT:
            return column.is_not_null()
        return None


class Screened(NamedTuple):
    """The usable rows of a batch."""

    batch: Batch
    # Their mask among the rows that were screened; None stands for all.
    usable: Array | None
    # The message for the first value that is not allowed, if there is one.
    fault: str | None


def screened(
    arrays: Sequence[InputArray],
    batch: Batch,
    warnings: ReadWarnings,
    other_weights: Deferred | None = None,
) -> Screened:
    """Leave out the rows with a NaN or no weight, and look for values not allowed.

    A row with no weight stays if it has some among `other_weights`.
    """
    masks: list[Array] = []
    suspects = []
    for array in arrays:
        values = batch[array.key]
        ends = _ends(array, values)
        if array.kind != "count" and has_sas_zero(values, ends):
            name = array.name
            warnings.add(f'column "{name}" has {SAS_ZERO:.2g}; {mend_zeros(name)}')
        masks += _usable_masks(array, values, ends, other_weights)
        if _may_have_fault(array, ends):
            suspects.append(array)
    usable = reduce(and_, masks) if masks else None
    if usable is not None:
        batch = batch.take(usable)
    for array in suspects:
        if fault := _fault(array, batch[array.key].astype(np.float64, copy=False)):
            return Screened(batch, usable, fault)
    return Screened(batch, usable, None)


def _ends(array: InputArray, values: Array) -> Array:
    """Return those of the least and greatest values that the checks need; NaN if any is."""
    bounded = array.kind in _WEIGHING or array.support is not None
    needs_check = bounded or values.dtype.kind == "f"
    if not (len(values) and needs_check and array.wide_dtype == np.float64):
        return np.zeros(0)
    if array.kind in ORDER_ONLY and not bounded:
        # Infinities are allowed, and either end would show a NaN.
        return np.array([values.min()], dtype=np.float64)
    return np.array([values.min(), values.max()], dtype=np.float64)


def _usable_masks(
    array: InputArray, values: Array, ends: Array, other_weights: Deferred | None
) -> Iterator[Array]:
    """Yield a mask for each ground on which the array may leave rows out."""
    if np.isnan(ends).any() and array.kind not in _NEVER_LEFT_OUT:
        yield ~np.isnan(values)
    if array.kind in _WEIGHING and not (ends > 0).all():
        has_weight = values != 0
        if array.kind == "weight" and other_weights is not None:
            others = cast(Deferred, other_weights[~has_weight]).gathered()
            has_weight[~has_weight] = (abs(others) > 0).any(axis=0)
        yield has_weight


def _may_have_fault(array: InputArray, ends: Array) -> bool:
    """Say if every value must be looked at. Mostly the ends decide for those between."""
    if array.kind == "count" or np.isnan(ends).any():
        return True
    return len(ends) > 0 and _fault(array, ends) is not None


def _rules(array: InputArray, values: Array) -> Iterator[tuple[str, Array]]:
    """Yield each rule of the input, with the mask of the values that keep it."""
    if array.kind == "weight":
        yield "weights must not be negative", ~(values < 0)
        yield "weights must be finite", np.isfinite(values)
    elif array.kind == "count":
        yield "counts must not be negative", values >= 0
        yield (
            "counts must be whole numbers (pass sampling weights as weights=)",
            values == np.rint(values),
        )
        yield f"counts must be at most {_MOST_COUNT:g}", values <= _MOST_COUNT
    elif array.kind == "finite":
        yield "values must be finite for this method", np.isfinite(values)
    if array.support is not None:
        yield array.support.rule, array.support.holds(values)


def _fault(array: InputArray, values: Array) -> str | None:
    """Describe the first value that the input does not allow."""
    for rule, holds in _rules(array, values):
        if not holds.all():
            value = float(values[holds.argmin()])
            text = "a null or NaN" if np.isnan(value) else repr(value)
            return f'{rule}; column "{array.name}" has {text}{_advice(array, value)}'
    return None


def _advice(array: InputArray, value: float) -> str:
    """Return the way out, for the values that real files are known to bring."""
    column = f"pl.col({quoted(array.name)})"
    if array.kind == "weight" and value < 0:
        return (
            f"; to leave such rows out, pass where={column} > 0 to a frame method that "
            f"takes it, or use {column}.clip(0) as the weights"
        )
    if value == -np.inf:
        return (
            ", which is what the logarithm of 0 gives; if you took one, leave out the "
            "zeros, or use log1p()"
        )
    return f"; {mend_zeros(array.name)}" if value == SAS_ZERO else ""
