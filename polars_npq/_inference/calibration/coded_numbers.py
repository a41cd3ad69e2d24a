"""Numbers that are probably the codes of categories, as they come in an SPSS file."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from polars_npq._base.types import Array
from polars_npq._rows.rows import Batch, Fold

# For two values, a total says the same as their counts. With many, a total is likely meant.
_FEWEST_CODES = 3
_MOST_CODES = 20
# So many rows mostly show that a column has no codes, or else show all of them.
_FIRST_ROWS = 128


def codes_fold(inputs: Sequence[str]) -> Fold[list[Array | None]]:
    """Return the fold of each input's distinct values, or None if they cannot be codes."""

    def add(codes: list[Array | None], batch: Batch) -> None:
        for index, name in enumerate(inputs):
            of_first_rows = _with(codes[index], batch[name][:_FIRST_ROWS])
            codes[index] = _with(of_first_rows, batch[name])

    def merge(a: list[Array | None], b: list[Array | None]) -> list[Array | None]:
        return [_with(first, second) for first, second in zip(a, b, strict=True)]

    return Fold(lambda: [np.zeros(0) for _ in inputs], add, merge)


def _with(codes: Array | None, values: Array | None) -> Array | None:
    if codes is None or values is None:
        return None
    codes = np.union1d(codes, values[np.isin(values, codes, invert=True)])
    return codes if len(codes) <= _MOST_CODES and (codes % 1 == 0).all() else None


def codes_warning(argument: str, column: str, codes: Array | None) -> str | None:
    """Return the warning for a column that `argument` takes as a number, if it needs one."""
    if codes is None or len(codes) < _FEWEST_CODES:
        return None
    return (
        f'{argument} takes column "{column}" as one number, but it has just {len(codes)} '
        f"values, all whole, from {codes[0]:g} to {codes[-1]:g}; if those are the codes "
        f'of categories, pass pl.col("{column}").cast(pl.String), and if its total or '
        f'mean is meant, pl.col("{column}").cast(pl.Float64)'
    )
