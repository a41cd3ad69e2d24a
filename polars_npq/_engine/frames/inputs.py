"""From polars columns to a checked batch of numpy arrays.

Rows are left out in two steps. Polars drops those with a null or a false filter, and the
others are *present*. Of those, `screened` keeps the *usable* ones, by their numbers.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from operator import and_
from typing import TypeAlias

import numpy as np
import polars as pl

from polars_npq._arrays.nulls import NULL
from polars_npq._base.threads import in_slices
from polars_npq._base.types import Array
from polars_npq._engine.frames.keys import Dictionary
from polars_npq._engine.frames.screening import InputArray, Screened, screened
from polars_npq._engine.frames.suspect_values import ReadWarnings
from polars_npq._engine.spec.dtypes import check_dtype, comparable
from polars_npq._engine.spec.spec import Dtypes, Input, fields_of, is_stepped
from polars_npq._rows.deferred import Deferred
from polars_npq._rows.rows import WEIGHT, Batch, is_one_group, one_group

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

_Columns: TypeAlias = Sequence[tuple[InputArray, pl.Series]]


def slot(name: str) -> str:
    """Return the private column name under which an input travels."""
    return f"__npq_{name}"


class Reader:
    """Checks the inputs' dtypes once, and then turns frames into batches.

    Attributes
    ----------
    names
        The user's name for each input, and for each array of one that takes several.
    deferred
        The frames' columns that only `with_deferred` reads.
    dtypes
        What `Batch.widened` must make of a narrow batch's columns.
    """

    def __init__(
        self, inputs: Mapping[str, Input], names: Mapping[str, str], dtypes: Dtypes
    ) -> None:
        self.names = dict(names)
        self.deferred: list[str] = []
        self.dtypes: dict[str, type[np.generic]] = {}
        self._arrays: list[InputArray] = []
        for key, item in inputs.items():
            for array in _arrays_of(key, item, names, dtypes):
                self.names[array.key] = array.name
                if item.kind == "deferred":
                    self.deferred.append(array.source)
                else:
                    self._arrays.append(array)
                    self.dtypes[array.key] = array.wide_dtype
        # Counts alone make a weight too.
        self.dtypes[WEIGHT] = np.float64
        # By deferred input, of which a call has at most one: if its columns are weights.
        self._weighs = {k: i.weighs for k, i in inputs.items() if i.kind == "deferred"}
        self.label_inputs = [key for key, i in inputs.items() if i.kind == "label"]
        self.field_names = {key: inputs[key].field_names for key in self.label_inputs}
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
        n_rows = len(group)
        columns, present = self._columns(frame, codes)
        arrays = [array for array, _ in columns]

        def read(span: slice) -> Screened:
            keep = None if present is None else present[span]
            return screened(
                arrays, _batch_of(columns, group, span, keep), self.warnings
            )

        slices = in_slices(read, n_rows, size or max(n_rows, 1))
        batches = list(map(_unless_faulty, slices))
        used = None
        if sum(map(len, batches)) < n_rows:
            used = _used_rows(present, slices) if masked else None
        elif len(batches) > 1 and all(_is_one_buffer(column) for _, column in columns):
            # One view of the frame lets a kernel load all rows without a copy.
            batches = [_batch_of(columns, group, slice(0, n_rows), None)]
        return list(map(_with_counts, batches)), used

    def deferred_spans(self, frame: pl.DataFrame, size: int) -> list[slice]:
        """Cut a frame into spans of up to `size` rows that mostly need no copying."""
        spans = []
        start = stop = 0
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
        frame = frame[span]
        codes = {key: code[span] for key, code in codes.items()}
        columns, present = self._columns(frame, codes)
        batch = _batch_of(columns, group[span], slice(0, frame.height), present)
        deferred = Deferred.of(
            [_as_array(frame.get_column(source)) for source in self.deferred],
            None if present is None else np.flatnonzero(present.to_numpy()),
        )
        ((key, weighs),) = self._weighs.items()
        rows = screened(
            [array for array, _ in columns],
            Batch({**batch.columns, key: deferred}, batch.group),
            self.warnings,
            other_weights=deferred if weighs else None,
        )
        return _with_counts(_unless_faulty(rows)).widened(self.dtypes)

    def _columns(
        self, frame: pl.DataFrame, codes: Mapping[str, Array]
    ) -> tuple[_Columns, pl.Series | None]:
        """Return the columns as numbers, and the mask of the present rows; None for all."""
        numbers, masks = [], []
        for array, column in _find_columns(self._arrays, frame):
            if (mask := array.lets_in(column)) is not None:
                masks.append(mask)
            if array.kind == "label":
                numbers.append((array, pl.Series(codes[array.key])))
            elif array.kind != "filter":
                numbers.append((array, _as_numbers(column, array.dtype)))
        return numbers, reduce(and_, masks) if masks else None


def _arrays_of(
    key: str, item: Input, names: Mapping[str, str], dtypes: Dtypes
) -> Iterator[InputArray]:
    """Yield the arrays that an input makes, once their dtypes are checked."""
    fields: Sequence[tuple[str | None, pl.DataType]] = [(None, dtypes[key])]
    if item.several and isinstance(dtypes[key], pl.Struct):
        fields = list(fields_of(dtypes[key]).items())
    for index, (field, dtype) in enumerate(fields):
        name = names[key] if field is None else field
        check_dtype(item, name, dtype)
        if item.like is not None:
            dtype = comparable(
                name, dtype, names[item.like], dtypes[item.like], constant=item.constant
            )
        array_key = f"{key}.{index}" if item.several else key
        source = slot(key)
        if item.members:
            # Each member travels as a column, and not as a field.
            source = slot(array_key)
            field = None
        yield InputArray(array_key, source, field, name, dtype, item.kind, item.support)


def _find_columns(arrays: Sequence[InputArray], frame: pl.DataFrame) -> _Columns:
    """Return those of the arrays that the frame has, each with its column."""
    names = set(frame.columns)
    unnested: dict[str, pl.DataFrame] = {}
    columns = []
    for array in arrays:
        if array.source not in names:
            continue
        if array.field is None:
            columns.append((array, frame[array.source]))
            continue
        if array.source not in unnested:
            unnested[array.source] = frame[array.source].struct.unnest()
        columns.append((array, unnested[array.source][array.field]))
    return columns


def _as_numbers(column: pl.Series, dtype: pl.DataType) -> pl.Series:
    column = column.cast(dtype)
    return column.to_physical() if is_stepped(dtype) else column


def _is_one_buffer(column: pl.Series) -> bool:
    return column.n_chunks() == 1 and column.dtype in _NATIVE and not column.has_nulls()


def _batch_of(
    columns: _Columns, group: Array, span: slice, keep: pl.Series | None
) -> Batch:
    """Return the rows of a span that a mask keeps.

    Polars drops rows several times faster than numpy.
    """
    if keep is None or keep.all():
        arrays = {array.key: _read(array, column[span]) for array, column in columns}
        return Batch(arrays, group[span])
    arrays = {
        array.key: _read(array, column[span].filter(keep)) for array, column in columns
    }
    if is_one_group(group):
        return Batch(arrays, one_group(int(keep.sum())))
    return Batch(arrays, pl.Series(group[span]).filter(keep).to_numpy())


def _read(array: InputArray, column: pl.Series) -> Array:
    """Do `_as_array`, but let a variable's nulls be told from its NaNs."""
    if array.kind == "sparse_ordered" and column.has_nulls():
        column = column.cast(pl.Float64).fill_null(NULL)
    return _as_array(column)


def _as_array(column: pl.Series) -> Array:
    """Return a column as it lies if numpy can read it so. Nulls become NaN."""
    if column.has_nulls():
        column = column.cast(pl.Float64)
    elif column.dtype not in _NATIVE:
        column = column.cast(pl.UInt8 if column.dtype == pl.Boolean else pl.Float64)
    return column.to_numpy()


def _unless_faulty(rows: Screened) -> Batch:
    if rows.fault:
        raise ValueError(rows.fault)
    return rows.batch


def _used_rows(present: pl.Series | None, slices: Sequence[Screened]) -> Array:
    """Return the mask of a frame's usable rows, given the slices of its present ones."""
    usable = np.concatenate(
        [
            np.ones(len(rows.batch), dtype=bool) if rows.usable is None else rows.usable
            for rows in slices
        ]
    )
    if present is None:
        return usable
    used = present.to_numpy(writable=True)
    if not usable.all():
        used[np.flatnonzero(used)] = usable
    return used


def _with_counts(batch: Batch) -> Batch:
    """Return the rows with their counts multiplied into their weights."""
    if batch.counts is None:
        return batch
    whole = np.multiply(batch.counts, batch.columns.get(WEIGHT, 1), dtype=np.float64)
    return Batch({**batch.columns, WEIGHT: whole}, batch.group)
