"""Warnings of an imputation that is unlike the others.

SPSS, Stata and R's mice store the incomplete original beside the imputations. Pooling it
with them gives a wrong estimate, and a wrong error.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from polars_npq._base.types import Array

# A count that depends on imputed values has a standard deviation of at most its square
# root. Two such counts seldom differ by this many of those.
_BEYOND_CHANCE = 4


def of_rows(column: str, numbers: Sequence[Any], n_rows: Array) -> str | None:
    """Return the warning, if one of the stacked imputations has more or fewer rows."""
    odd = _far_above(n_rows)
    if odd is None:
        odd = _far_above(-n_rows)
    if odd is None:
        return None
    return (
        f'imputation {numbers[odd]!r} of column "{column}" has {n_rows[odd]:,} rows, and '
        f"the others have {_others(n_rows, odd)}; each must be a whole data set, so pick "
        "rows with where= and not by filtering. If only the imputed rows are stacked, as "
        "in Stata's style mlong, save the file after `mi convert flong`"
    )


def of_nulls(column: str, numbers: Sequence[Any], n_nulls: Array) -> str | None:
    """Return the warning, if one of the stacked imputations has more nulls."""
    odd = _far_above(n_nulls)
    if odd is None:
        return None
    condition = f'pl.col("{column}") != {numbers[odd]!r}'
    return (
        f'imputation {numbers[odd]!r} of column "{column}" has {n_nulls[odd]:,} nulls in '
        f"the columns used, and the others have {_others(n_nulls, odd)}; if it is the "
        "incomplete original, which SPSS, Stata and mice put first, leave it out with "
        f"where={condition}, or filter it out"
    )


def of_columns(columns: Sequence[str], n_values: Array) -> str | None:
    """Return the warning, if one of the imputations side by side has fewer values."""
    odd = _far_above(n_values.max() - n_values)
    if odd is None:
        return None
    return (
        f'column "{columns[odd]}" has fewer values than the other imputations; if it is '
        "the incomplete original, leave it out of npq.imputed"
    )


def _far_above(counts: Array) -> int | None:
    """Return the place of the greatest count, if it stands out.

    It does if the others are all equal, or if chance cannot explain its lead.
    """
    greatest = int(counts.argmax())
    others = np.delete(counts, greatest)
    lead = counts[greatest] - others.max()
    if others.min() == others.max():
        return greatest if lead > 0 else None
    return greatest if lead > _BEYOND_CHANCE * np.sqrt(abs(counts).max()) else None


def _others(counts: Array, odd: int) -> str:
    others = np.delete(counts, odd)
    if others.min() == others.max():
        return f"{others[0]:,}"
    return f"{others.min():,} to {others.max():,}"
