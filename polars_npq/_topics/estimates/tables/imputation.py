"""Rubin's (1987) rules, with Barnard and Rubin's (1999) degrees of freedom."""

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
    outcomes: Sequence[Outcome],
    made_at: Array,
    confidence: Array,
    absent: Array | None = None,
) -> Outcome:
    """Return one outcome at `confidence`, from those of m imputations.

    `made_at`, which has the levels of their limits, and `absent` are (m, cases).

    Each limit's distance from the estimate, over its t, stands as the error on that side,
    so that the limits keep their asymmetry.
    """
    m = len(outcomes)
    imputed = _stacked(outcomes)
    lacking = np.isnan(imputed.estimate)
    if absent is not None:
        lacking |= absent
    partly_lacking = np.asarray(lacking.any(axis=0) & ~lacking.all(axis=0))

    estimate = np.where(partly_lacking, np.nan, imputed.estimate.mean(axis=0))
    within = (imputed.se**2).mean(axis=0)
    # (1 + 1/m)·B. Measuring from one of them leaves equal estimates no variance by rounding.
    between = (1 + 1 / m) * (imputed.estimate - imputed.estimate[0]).var(axis=0, ddof=1)
    between = np.where(partly_lacking, np.nan, between)
    total = within + between
    # Rubin's λ.
    due_to_imputing = np.nan_to_num(between / total)
    df = barnard_rubin(imputed.df.mean(axis=0), due_to_imputing, m)
    missing_information = due_to_imputing + (1 - due_to_imputing) * 2 / (df + 3)

    imputed_t = student_critical(made_at, imputed.df)
    t = student_critical(confidence, df)

    def distance_to(limits: Array) -> Array:
        implied_errors = (limits - imputed.estimate) / imputed_t
        return t * np.sqrt((implied_errors**2).mean(axis=0) + between)

    least = imputed.least.min(axis=0)
    most = imputed.most.max(axis=0)
    caveats = imputed.caveats.only_where(~partly_lacking) | {_ABSENT: partly_lacking}
    return Outcome(
        estimate=estimate,
        lower=np.maximum(estimate - distance_to(imputed.lower), least),
        upper=np.minimum(estimate + distance_to(imputed.upper), most),
        se=np.sqrt(total),
        df=np.where(partly_lacking, np.nan, df),
        design_df=imputed.design_df.mean(axis=0),
        deff=imputed.deff.mean(axis=0),
        missing_information=np.where(np.isfinite(total), missing_information, np.nan),
        value=imputed.value.mean(axis=0),
        reference_value=imputed.reference_value.mean(axis=0),
        least=least,
        most=most,
        caveats=caveats,
    )


def _stacked(outcomes: Sequence[Outcome]) -> Outcome:
    """Return arrays of (imputations, cases), and the caveats of any imputation by case."""
    *arrays, caveats = zip(*outcomes, strict=True)
    return Outcome._make([*map(np.array, arrays), Caveats.union(caveats)])


def barnard_rubin(complete_df: Array, due_to_imputing: Array, m: int) -> Array:
    """Return the pooled degrees of freedom, from those that complete data would have."""
    shrinkage = np.where(
        np.isinf(complete_df), 1, (complete_df + 1) / (complete_df + 3)
    )
    observed_df = shrinkage * complete_df * (1 - due_to_imputing)
    # Without sampling error, as in a census, only the imputations have a variance.
    observed_df = np.where(due_to_imputing < 1, observed_df, np.inf)
    df = 1 / (due_to_imputing**2 / (m - 1) + 1 / observed_df)
    return np.where(complete_df > 0, df.clip(1), 0)
