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
    """Warnings that turn up as rows are read, kept until the call issues them."""

    def __init__(self, *, on_worker: bool = False) -> None:
        self._on_worker = on_worker
        self._texts: dict[str, None] = {}

    def __reduce__(self) -> tuple[object, tuple[()]]:
        """Let a copy that is sent to a worker know that it is one."""
        return _on_worker, ()

    def add(self, text: str) -> None:
        if self._on_worker and text not in self._texts:
            # A worker sends back only its summary, so it must speak for itself.
            warnings.warn(text, NpqWarning, stacklevel=1)
        self._texts[text] = None

    def take(self) -> list[str]:
        """Return the warnings so far, and forget them."""
        taken = self._texts
        self._texts = {}
        # Another thread may still be adding to the old one.
        return sorted(taken.copy())


def _on_worker() -> ReadWarnings:
    return ReadWarnings(on_worker=True)
