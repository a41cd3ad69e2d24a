"""From a kernel's arrays to polars columns."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import polars as pl

from polars_npq._base.types import Array
from polars_npq._engine.frames.keys import Dictionary, struct_field
from polars_npq._engine.spec.spec import Dtype
from polars_npq._rows.results import Coded, Ragged, Value


def to_series(
    name: str, value: Value, dtype: Dtype, labels: Mapping[str, Dictionary]
) -> pl.Series:
    """Return a kernel's value as a column. `labels` has what `Coded` values stand for."""
    if isinstance(value, Coded):
        return _decoded(name, value, labels[value.name])
    if isinstance(value, Mapping):
        assert isinstance(dtype, pl.Struct)
        return to_frame(value, dtype.to_schema(), labels).to_struct(name)
    if isinstance(value, Ragged):
        assert isinstance(dtype, pl.List)
        items = to_series(name, value.values, dtype.inner, labels)
        return to_lists(items, value.offsets)
    if value.ndim == 2:
        return _rows_to_lists(name, value, dtype, labels)
    return _flat(name, value, dtype)


def _decoded(name: str, value: Coded, dictionary: Dictionary) -> pl.Series:
    labels = dictionary.keys.to_series()
    if value.field is not None:
        labels = struct_field(labels, value.field)
    return labels.gather(_flat(name, value.codes, pl.Int64)).alias(name)


def _flat(name: str, value: Array, dtype: Dtype) -> pl.Series:
    """Convert an array of one dimension. Times come as steps, and Enums as positions."""
    if dtype.is_temporal() and value.dtype.kind == "f":
        value = np.rint(value)
    series = _with_nulls(name, value)
    if isinstance(dtype, pl.Enum):
        categories = dtype.categories.cast(dtype)
        return categories.gather(series.cast(pl.Int64)).alias(name)
    if dtype.is_temporal():
        series = series.cast(pl.Int64)
    return series.cast(dtype)


def _with_nulls(name: str, value: Array) -> pl.Series:
    """Return an array's entries, null where they are masked or NaN."""
    data = np.ma.getdata(value)
    missing = np.ma.getmask(value)
    if data.dtype.kind == "f":
        missing = missing | np.isnan(data)
    any_missing = missing.any()
    if data.dtype.kind == "O":
        series = pl.Series(name, data.tolist())
    elif any_missing:
        # What lies beneath a null must survive a cast.
        series = pl.Series(name, np.where(missing, data.dtype.type(0), data))
    else:
        series = pl.Series(name, data)
    return series.set(pl.Series(np.asarray(missing)), None) if any_missing else series


def _rows_to_lists(
    name: str, value: Array, dtype: Dtype, labels: Mapping[str, Dictionary]
) -> pl.Series:
    """Make a list of each row; a row of nothing but NaN is a null list."""
    offsets = np.arange(len(value) + 1) * value.shape[1]
    lists = to_series(name, Ragged(offsets, value.ravel()), dtype, labels)
    if value.dtype.kind == "f" and value.shape[1]:
        blank = np.all(np.isnan(value), axis=1)
        if blank.any():
            rows = pl.Series(np.arange(len(value)))
            return lists.gather(rows.set(pl.Series(blank), None))
    return lists


def to_frame(
    values: Mapping[str, Value],
    fields: Mapping[str, Dtype],
    labels: Mapping[str, Dictionary],
) -> pl.DataFrame:
    return pl.DataFrame(
        [to_series(name, values[name], dtype, labels) for name, dtype in fields.items()]
    )


def to_lists(items: pl.Series, offsets: Array) -> pl.Series:
    """Wrap items as a List column around the same buffers."""
    if len(offsets) == 2:
        return items.implode()
    import pyarrow as pa

    values = items.rechunk().to_arrow(compat_level=pl.CompatLevel.newest())
    lists = pa.LargeListArray.from_arrays(offsets.astype(np.int64), values)
    return pl.Series(items.name, lists).cast(pl.List(items.dtype))


def with_gaps(values: pl.Series, used: Array | None) -> pl.Series:
    """Give each row that was used its value, and the other rows nulls."""
    if used is None:
        return values
    if values.is_empty():
        return values.clear(len(used))
    position = pl.Series(np.cumsum(used) - 1).set(pl.Series(~used), None)
    return values.gather(position)
