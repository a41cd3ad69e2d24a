"""A null among floats. Like R's NA, it is a NaN with a mark that arithmetic never makes."""

from __future__ import annotations

import numpy as np

from polars_npq._base.types import Array

_NULL_BITS = np.uint64(0x7FF8_0000_0000_0001)
NULL = float(_NULL_BITS.view(np.float64))


def is_true_nan(values: Array) -> Array:
    """Say which of a sparse input's values were NaN in the frame, and not null."""
    return np.isnan(values) & (values.view(np.uint64) != _NULL_BITS)
