"""Rubin's rules, with Barnard and Rubin's (1999) degrees of freedom."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from polars_npq._base.types import Array
from polars_npq._inference.distributions import student_critical
from polars_npq._rows.caveats import Caveats
from polars_npq._topics.estimates.combining import Outcome

_ABSENT = (
    "an estimate is null, because some of the imputations lack the group or give it no "
    "estimate; pool groups"
)


def pooled(
    each: Sequence[Outcome], confidence: Array, absent: Array | None = None
) -> Outcome:
    """Return one outcome from those of m imputations; `absent` is (m, cases).

    Each side's half-width over its t stands as that side's error, so that the limits keep
    their asymmetry.
    """
    *arrays, reasons = zip(*each, strict=True)
    found, m = Outcome._make([*map(np.array, arrays), {}]), len(each)
    lacking = np.isnan(found.estimate) | (False if absent is None else absent)
    partly = np.any(lacking, axis=0) & ~np.all(lacking, axis=0)
    blank = np.where(partly, np.nan, 0)
    estimate = found.estimate.mean(axis=0) + blank
    # Measuring from one of them leaves equal estimates no variance by rounding.
    between = (1 + 1 / m) * (found.estimate - found.estimate[0]).var(
        axis=0, ddof=1
    ) + blank
    within = (found.se**2).mean(axis=0)
    share = np.nan_to_num(between / (within + between))

    complete = found.df.mean(axis=0)
    observed = (
        np.where(np.isinf(complete), 1, (complete + 1) / (complete + 3)) * complete
    )
    # Without sampling error, as in a census, only the imputations have a variance.
    observed = np.where(share < 1, observed * (1 - share), np.inf)
    df = np.where(complete > 0, (1 / (share**2 / (m - 1) + 1 / observed)).clip(1), 0)

    own_t, t = student_critical(confidence, found.df), student_critical(confidence, df)
    below, above = (
        t * np.sqrt((((limit - found.estimate) / own_t) ** 2).mean(axis=0) + between)
        for limit in (found.lower, found.upper)
    )
    least, most = found.least.min(axis=0), found.most.max(axis=0)
    caveats = Caveats.union(reasons).only_where(~partly)
    return Outcome(
        estimate,
        np.maximum(estimate - below, least),
        np.minimum(estimate + above, most),
        np.sqrt(within + between),
        df + blank,
        found.design_df.mean(axis=0),
        found.deff.mean(axis=0),
        share + (1 - share) * 2 / (df + 3) + 0 * (within + between),
        found.value.mean(axis=0),
        found.reference_value.mean(axis=0),
        least,
        most,
        caveats | {_ABSENT: partly},
    )
