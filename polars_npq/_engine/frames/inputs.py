"""From polars columns to a checked batch of numpy arrays."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import and_
from typing import NamedTuple, cast

import numpy as np
import polars as pl

from polars_npq._base.threads import in_slices
from polars_npq._base.types import Array
from polars_npq._engine.frames.keys import Dictionary
from polars_npq._engine.frames.suspect_values import (
    SAS_ZERO,
    ReadWarnings,
    has_sas_zero,
    mend_zeros,
)
from polars_npq._engine.spec.dtypes import ORDER_ONLY, check_dtype, comparable
from polars_npq._engine.spec.spec import Dtypes, Input, Support, fields_of, is_stepped
from polars_npq._engine.spec.text import quoted
from polars_npq._rows.deferred import Deferred
from polars_npq._rows.rows import WEIGHT, Batch, is_one_group, one_group

# Sums of counts must stay exact as floats.
_MOST_COUNT = 1e15
_NEVER_LEFT_OUT = ("sparse", "sparse_ordered")
# Shorter chunks of deferred columns are joined, since each costs a call for every column.
_LEAST_CHUNK = 1 << 13
# The dtypes that numpy reads where they lie.
_NATIVE = frozenset(
    dtype()
    for family in (
        (pl.Int8, pl.Int16, pl.Int32, pl.Int64),
        (pl.UInt8, pl.UInt16, pl.UInt32, pl.UInt64),
        (pl.Float32, pl.Float64),
    )
    for dtype in family
)


def slot(name: str) -> str:
    """Return the private column name under which an input travels."""
    return f"__npq_{name}"


@dataclass(frozen=True)
class _InputArray:
    """One array of a batch: an input, or one field of an input that takes several."""

    key: str
    source: str
    field: str | None
    name: str
    dtype: pl.DataType
    kind: str
    support: Support | None

    @property
    def wide(self) -> type[np.generic]:
        """Return the dtype that kernels get."""
        if self.kind == "label":
            return np.intp
        if self.kind in _NEVER_LEFT_OUT:
            return np.float64
        exact = self.kind == "ranked" and self.dtype == pl.Int64
        return np.int64 if exact or is_stepped(self.dtype) else np.float64


class Reader:
    """Checks the inputs' dtypes once, and then turns frames into batches."""

    def __init__(
        self, inputs: Mapping[str, Input], names: Mapping[str, str], dtypes: Dtypes
    ) -> None:
        variables = list(_variables(inputs, names, dtypes))
        self.names = {**names, **{v.key: v.name for v in variables}}
        self._variables = [v for v in variables if v.kind != "deferred"]
        # The frames' columns that only `with_deferred` reads, and the input that they make.
        self.deferred = [v.source for v in variables if v.kind == "deferred"]
        self._many = [(k, i.weighs) for k, i in inputs.items() if i.kind == "deferred"]
        self.label_inputs = [key for key, i in inputs.items() if i.kind == "label"]
        # What `Batch.widened` must make of a narrow batch's columns.
        self.dtypes = {v.key: v.wide for v in self._variables} | {WEIGHT: np.float64}
        self.warnings = ReadWarnings()

    def read(
        self, frame: pl.DataFrame, group: Array, labels: Mapping[str, Dictionary]
    ) -> tuple[Batch, Array | None]:
        """Return the usable rows, and their mask unless all rows are usable."""
        codes = {
            key: labels[key].encode(frame.select(slot(key)))
            for key in self.label_inputs
            if slot(key) in frame
        }
        (batch,), used = self.narrow(frame, group, codes, masked=True)
        return batch.widened(self.dtypes), used

    def narrow(
        self,
        frame: pl.DataFrame,
        group: Array,
        codes: Mapping[str, Array],
        size: int | None = None,
        *,
        masked: bool = False,
    ) -> tuple[list[Batch], Array | None]:
        """Return the usable rows, checked, with their columns as narrow as they came.

        `codes` has each label input's codes. With a `size`, that many rows are read at
        a time, in threads. If `masked`, the rows' mask comes too, unless all are usable.
        """
        columns, present = self._columns(frame, codes)

        def read(span: slice) -> _Slice:
            keep = None if present is None else present[span]
            batch = _sliced(columns, group, span, keep)
            return _checked(columns, batch, keep, self.warnings)

        slices = in_slices(read, len(group), size or max(len(group), 1))
        for part in slices:
            if part.fault:
                raise ValueError(part.fault)
        batches = [part.batch for part in slices]
        if sum(map(len, batches)) < len(group):
            used = np.concatenate([part.mask() for part in slices]) if masked else None
            return list(map(_with_counts, batches)), used
        if len(batches) > 1 and all(_is_one_buffer(c) for _, c in columns):
            # One view of the frame lets a kernel load all rows without a copy.
            batches = [_sliced(columns, group, slice(0, len(group)), None)]
        return list(map(_with_counts, batches)), None

    def deferred_spans(self, frame: pl.DataFrame, size: int) -> list[slice]:
        """Cut a frame into spans of up to `size` rows that mostly need no copying."""
        spans, start, stop = [], 0, 0
        for length in frame[self.deferred[0]].chunk_lengths():
            stop += length
            if stop - start >= _LEAST_CHUNK or stop == frame.height:
                spans += [
                    slice(i, min(i + size, stop)) for i in range(start, stop, size)
                ]
                start = stop
        return spans or [slice(0, 0)]

    def with_deferred(
        self, frame: pl.DataFrame, group: Array, codes: Mapping[str, Array], span: slice
    ) -> Batch:
        """Return a span's usable rows, with the deferred columns as they lie in the frame."""
        frame, ((name, weighs),) = frame[span], self._many
        columns, present = self._columns(frame, {k: c[span] for k, c in codes.items()})
        batch = _sliced(columns, group[span], slice(0, frame.height), present)
        many = Deferred.of(
            [_as_array(frame.get_column(source)) for source in self.deferred],
            None if present is None else np.flatnonzero(present.to_numpy()),
        )
        batch = Batch({**batch.columns, name: many}, batch.group)
        part = _checked(
            columns, batch, present, self.warnings, many if weighs else None
        )
        if part.fault:
            raise ValueError(part.fault)
        return _with_counts(part.batch).widened(self.dtypes)

    def _columns(
        self, frame: pl.DataFrame, codes: Mapping[str, Array]
    ) -> tuple[list[tuple[_InputArray, pl.Series]], pl.Series | None]:
        """Return the columns as numbers, and the mask of the rows that they all let in."""
        names = set(frame.columns)
        variables = [v for v in self._variables if v.source in names]
        packed = {v.source for v in variables if v.field is not None}
        fields = {source: frame.get_column(source).struct.unnest() for source in packed}
        columns = [
            (v, frame[v.source] if v.field is None else fields[v.source][v.field])
            for v in variables
        ]
        masks = [mask for v, c in columns if (mask := _present(v, c)) is not None]
        numbers = [
            (v, pl.Series(codes[v.key]) if v.kind == "label" else _numbers(v, c))
            for v, c in columns
            if v.kind != "filter"
        ]
        return numbers, reduce(and_, masks) if masks else None


class _Slice(NamedTuple):
    """Some usable rows: of those `present`, the ones whose numbers are `valid`."""

    batch: Batch
    present: pl.Series | None
    valid: Array | None
    fault: str | None

    def mask(self) -> Array:
        valid = np.ones(len(self.batch), bool) if self.valid is None else self.valid
        if self.present is None:
            return valid
        mask = self.present.to_numpy(writable=True)
        if self.valid is not None:
            mask[np.flatnonzero(mask)] = valid
        return mask


def _present(variable: _InputArray, column: pl.Series) -> pl.Series | None:
    """Return the mask of the rows that a column lets in, if it may keep any out."""
    if variable.kind == "filter":
        return column.cast(pl.Boolean).fill_null(False)
    if variable.kind == "label" and column.dtype.is_float():
        return column.is_not_nan().fill_null(False)
    if column.has_nulls() and variable.kind not in _NEVER_LEFT_OUT:
        return column.is_not_null()
    return None


def _numbers(variable: _InputArray, column: pl.Series) -> pl.Series:
    column = column.cast(variable.dtype)
    return column.to_physical() if is_stepped(variable.dtype) else column


def _is_one_buffer(column: pl.Series) -> bool:
    return column.n_chunks() == 1 and column.dtype in _NATIVE and not column.has_nulls()


def _sliced(
    columns: Sequence[tuple[_InputArray, pl.Series]],
    group: Array,
    span: slice,
    keep: pl.Series | None,
) -> Batch:
    """Return some rows as arrays. Polars drops rows several times faster than numpy."""
    keep = None if keep is None or keep.all() else keep
    arrays = {}
    for variable, column in columns:
        part = column[span] if keep is None else column[span].filter(keep)
        arrays[variable.key] = _as_array(part)
    if keep is None:
        return Batch(arrays, group[span])
    if is_one_group(group):
        return Batch(arrays, one_group(int(keep.sum())))
    return Batch(arrays, pl.Series(group[span]).filter(keep).to_numpy())


def _as_array(column: pl.Series) -> Array:
    if column.dtype not in _NATIVE or column.has_nulls():
        column = column.cast(pl.UInt8 if _is_plain_boolean(column) else pl.Float64)
    return column.to_numpy()


def _is_plain_boolean(column: pl.Series) -> bool:
    return column.dtype == pl.Boolean and not column.has_nulls()


def _checked(
    columns: Sequence[tuple[_InputArray, pl.Series]],
    batch: Batch,
    present: pl.Series | None,
    warnings: ReadWarnings,
    other_weights: Deferred | None = None,
) -> _Slice:
    """Leave out the rows with a NaN or no weight, and look for values not allowed."""
    masks, suspects = [], []
    for v, _ in columns:
        values = batch[v.key]
        ends = _ends(values, v)
        has_nan = np.isnan(ends).any()
        if v.kind != "count" and has_sas_zero(values, ends):
            warnings.add(f'column "{v.name}" has {SAS_ZERO:.2g}; {mend_zeros(v.name)}')
        if has_nan and v.kind not in _NEVER_LEFT_OUT:
            masks.append(~np.isnan(values))
        if v.kind in ("weight", "count") and not (ends > 0).all():
            masks.append(weighed := values != 0)
            if v.kind == "weight" and other_weights is not None:
                others = cast(Deferred, other_weights[~weighed]).gathered()
                weighed[~weighed] = (abs(others) > 0).any(axis=0)
        # The ends decide for all values between them, so most columns stop there.
        if v.kind == "count" or has_nan or (len(ends) and _fault(ends, v)):
            suspects.append(v)
    valid = reduce(and_, masks) if masks else None
    if valid is not None:
        batch = batch.take(valid)
    faults = (_fault(batch[v.key].astype(np.float64, copy=False), v) for v in suspects)
    return _Slice(batch, present, valid, next(filter(None, faults), None))


def _ends(values: Array, variable: _InputArray) -> Array:
    """Return the extremes that the checks need; NaN if any value is."""
    kind, is_float = variable.kind, values.dtype.kind == "f"
    bounded = kind in ("weight", "count") or variable.support is not None
    if not len(values) or variable.wide != np.float64 or not (bounded or is_float):
        return np.zeros(0)
    if kind in ORDER_ONLY and not bounded:
        return np.array([values.min()], dtype=np.float64)
    return np.array([values.min(), values.max()], dtype=np.float64)


def _with_counts(batch: Batch) -> Batch:
    if batch.counts is None:
        return batch
    whole = np.multiply(batch.counts, batch.columns.get(WEIGHT, 1), dtype=np.float64)
    return Batch({**batch.columns, WEIGHT: whole}, batch.group)


def _fault(values: Array, variable: _InputArray) -> str | None:
    """Describe the first value that the input does not allow."""
    rules = []
    if variable.kind == "weight":
        rules.append((~(values < 0), "weights must not be negative"))
        rules.append((np.isfinite(values), "weights must be finite"))
    elif variable.kind == "count":
        rules.append((values >= 0, "counts must not be negative"))
        whole = "counts must be whole numbers (pass sampling weights as weights=)"
        rules.append((values == np.rint(values), whole))
        rules.append((values <= _MOST_COUNT, f"counts must be at most {_MOST_COUNT:g}"))
    elif variable.kind == "finite":
        rules.append((np.isfinite(values), "values must be finite for this method"))
    if variable.support is not None:
        rules.append((variable.support.holds(values), variable.support.rule))
    for holds, rule in rules:
        if not holds.all():
            value = float(values[holds.argmin()])
            found = "a null or NaN" if np.isnan(value) else repr(value)
            return f'{rule}; column "{variable.name}" has {found}{_advice(value, variable)}'
    return None


def _advice(value: float, variable: _InputArray) -> str:
    """Return the way out, for the values that real files are known to bring."""
    column = f"pl.col({quoted(variable.name)})"
    if variable.kind == "weight" and value < 0:
        return (
            f"; to leave such rows out, pass where={column} > 0 to a frame method that "
            f"takes it, or use {column}.clip(0) as the weights"
        )
    if value == -np.inf:
        return (
            ", which is what the logarithm of 0 gives; if you took one, leave out the "
            "zeros, or use log1p()"
        )
    return f"; {mend_zeros(variable.name)}" if value == SAS_ZERO else ""


def _variables(
    inputs: Mapping[str, Input], names: Mapping[str, str], dtypes: Dtypes
) -> Iterator[_InputArray]:
    for key, spec in inputs.items():
        dtype = dtypes[key]
        parts: list[tuple[str | None, pl.DataType]] = [(None, dtype)]
        if spec.several and isinstance(dtype, pl.Struct):
            parts = list(fields_of(dtype).items())
        for index, (field, part) in enumerate(parts):
            name = names[key] if field is None else field
            check_dtype(spec, name, part)
            if spec.like is not None:
                part = comparable(
                    name,
                    part,
                    names[spec.like],
                    dtypes[spec.like],
                    constant=spec.constant,
                )
            full_key = f"{key}.{index}" if spec.several else key
            source, inner = (
                (slot(full_key), None) if spec.members else (slot(key), field)
            )
            yield _InputArray(
                full_key, source, inner, name, part, spec.kind, spec.support
            )
