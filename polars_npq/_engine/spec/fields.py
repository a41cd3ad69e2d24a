"""Result fields, and checks of dtypes, that several topics share."""

from __future__ import annotations

from typing import Any, Literal, TypeAlias

import polars as pl

from polars_npq._base import checks
from polars_npq._ecdf.definitions import QuantileMethod
from polars_npq._engine.spec.spec import Dtype, is_stepped, value_dtype

Details: TypeAlias = bool | Literal["all"]
# The field of `details="all"` that has each row's warnings.
WARNING = "warning"


def all_detail_fields(details: Any) -> dict[str, Dtype]:
    """Do `detail_fields` for a method that also takes `details="all"`."""
    if not isinstance(details, str):
        return detail_fields(details)
    if details != "all":
        raise ValueError(f'details must be True, False or "all"; got {details!r}')
    more = {"design_df": pl.Float64, "deff": pl.Float64, WARNING: pl.String}
    return detail_fields(True) | more


def detail_fields(details: Any) -> dict[str, Dtype]:
    """Return the fields that `details=True` adds wherever there is an interval."""
    if not checks.flag("details", details):
        return {}
    return {"df": pl.Float64, "weight": pl.Float64, "n_effective": pl.Float64}


def quantile_dtype(
    dtype: pl.DataType, method: QuantileMethod, resolution: float | None
) -> pl.DataType:
    """Return the dtype of a quantile, if the definition suits the values."""
    if resolution is not None and is_stepped(dtype):
        raise TypeError(
            f"resolution needs numbers, but the values are {dtype}; "
            "give them a unit first, as with .to_physical()"
        )
    if dtype == pl.Enum and method in ("averaged_inverted_cdf", "linear"):
        raise TypeError(
            f"method {method!r} averages two values, which an Enum's categories do not "
            "allow; use 'inverted_cdf'"
        )
    return value_dtype(dtype)
