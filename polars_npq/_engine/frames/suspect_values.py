"""Values that are allowed, but are probably not what the user's file meant."""

from __future__ import annotations

import warnings

import numpy as np

from polars_npq._base.errors import NpqWarning
from polars_npq._base.types import Array
from polars_npq._engine.spec.text import quoted

# What pandas makes of a zero in a SAS transport file, whose floats are in base 16.
SAS_ZERO = 16.0**-65


def has_sas_zero(values: Array, ends: Array) -> bool:
    """Say if any value is `SAS_ZERO`. The least of them, `ends[0]`, mostly decides."""
    if values.dtype != np.float64 or not len(ends) or ends[0] > SAS_ZERO:
        return False
    return bool((values == SAS_ZERO).any())


def mend_zeros(name: str) -> str:
    return (
        "that is how pandas reads a zero from a SAS transport file, and it does not count "
        f"as 0; mend the source column with pl.col({quoted(name)}).replace(16.0**-65, 0)"
    )


class ReadWarnings:
    """Reasons to warn that turn up as rows are read, kept until the call reports them."""

    def __init__(self, *, on_worker: bool = False) -> None:
        self._on_worker = on_worker
        self._reasons: dict[str, None] = {}

    def __reduce__(self) -> tuple[object, tuple[()]]:
        return _on_worker, ()

    def add(self, reason: str) -> None:
        if self._on_worker and reason not in self._reasons:
            # A worker sends back only its summary, so it must speak for itself.
            warnings.warn(reason, NpqWarning, stacklevel=1)
        self._reasons[reason] = None

    def take(self) -> list[str]:
        """Return the reasons so far, and forget them."""
        taken, self._reasons = self._reasons, {}
        return sorted(taken.copy())


def _on_worker() -> ReadWarnings:
    return ReadWarnings(on_worker=True)
