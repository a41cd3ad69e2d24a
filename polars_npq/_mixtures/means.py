"""The mean of the sensitive answer, with its limits."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from polars_npq._arrays.segments import Adder
from polars_npq._base.types import Array
from polars_npq._inference.limits import mean_caveats, of_mean
from polars_npq._inference.standard_errors import StandardErrors
from polars_npq._inference.variance.scores import Values
from polars_npq._mixtures import by_row, shares
from polars_npq._mixtures.answers import Answers, yes_and_no
from polars_npq._rows.caveats import Caveats
from polars_npq._rows.pending import Pending
from polars_npq._rows.rows import Batch, Fold

# Answers are checked against the randomization at this level, whatever the call's own, so that
# chance fails at most about 1 group in 40, and only where the prevalence is 0 or 1.
_FIT_CONFIDENCE = 0.95


class Estimate(NamedTuple):
    """Arrays of (groups, 1)."""

    value: Array
    se: Array
    df: Array
    # From (groups, m) critical values, and their confidence, to the two limits.
    limits: Callable[[Array, Array], tuple[Array, Array]]
    # Each reason why those may be too close, with its mask.
    caveats: Caveats


def nearly_normal(answers: Answers, value: Array, errors: StandardErrors) -> Estimate:
    """Return an estimate that has the limits of a mean of its scores."""
    value = value + answers.blank[:, None]
    df = answers.mean_degrees(errors)[:, None]
    errors = replace(errors, value=value, df=df)
    return Estimate(
        value, errors.se, df, partial(of_mean, errors), mean_caveats(errors)
    )


class AskedMean(NamedTuple):
    """A mean is known before its error."""

    value: Array
    estimate: Pending[Estimate]


def mean(answers: Answers) -> AskedMean:
    """Return Σᵢ cᵢ·(sample i's mean). The answers must have been read `with_means`."""
    if answers.mixing.by_row:
        return _by_row(answers)
    yes_or_no = answers.yes_or_no[:, None]
    if yes_or_no.all():
        return _prevalence(answers)
    if not (yes_or_no & answers.complete[:, None]).any():
        return _any_mean(answers)
    # Some groups have only yes and no, and others more answers.
    two = _prevalence(answers)
    many = _any_mean(answers)
    return AskedMean(
        np.where(yes_or_no, two.value, many.value),
        Pending(
            lambda: _either(yes_or_no, two.estimate.result(), many.estimate.result())
        ),
    )


def _either(yes_or_no: Array, two: Estimate, many: Estimate) -> Estimate:
    value, se, df = np.where(yes_or_no, two[:3], many[:3])

    def limits(t: Array, confidence: Array) -> tuple[Array, Array]:
        lower, upper = np.where(
            yes_or_no, two.limits(t, confidence), many.limits(t, confidence)
        )
        return lower, upper

    caveats = many.caveats.only_where(~yes_or_no)
    return Estimate(value, se, df, limits, caveats)


def _any_mean(answers: Answers) -> AskedMean:
    mixing = answers.mixing
    name = answers.question.columns[0]
    # The coefficients sum to 1, so measuring from any centre changes nothing but rounding.
    centre = answers.means[0, :, :1]
    by_cell = centre.repeat(answers.n.shape[1])
    samples = (answers.means[0] - centre) @ mixing.coefficients[:, None]
    decoy = (answers.question.decoy[0] - centre) @ mixing.decoy_chances[:, None]
    value = centre + (samples + mixing.decoy_coefficient * decoy)
    return _of_score(answers, value, lambda batch: batch[name] - batch.of(by_cell))


def _of_score(
    answers: Answers, value: Array, score: Callable[[Batch], Array]
) -> AskedMean:
    scores = Values(lambda batch: [score(batch)])
    asked = answers.errors(lambda errors: errors.of([scores], skewness=True))
    return AskedMean(
        value, Pending(lambda: nearly_normal(answers, value, asked.result()))
    )


def _prevalence(answers: Answers) -> AskedMean:
    """Take Wilson's limits for the samples' rates of yes, and transform them."""
    mixing = answers.mixing
    no, yes = yes_and_no(answers.question)
    by_arm = list(answers.means[0].T)
    if len(mixing.decoy_chances):
        decoy = answers.question.decoy[0] @ mixing.decoy_chances
        by_arm.append(np.full(len(answers.n), decoy))
    rate = ((np.array(by_arm)[..., None] - no) / (yes - no)).clip(0, 1)
    asked = None
    if not answers.plain:
        asked = answers.at_most(np.full((len(answers.n), 1), float(no)), "proportion")
    of_yes = shares.SampleShares(answers, rate)
    estimate = Pending(lambda: shares.estimated(of_yes, asked, answers.mean_degrees))
    return _in_codes(answers, of_yes.value, estimate)


def _by_row(answers: Answers) -> AskedMean:
    """Return the mean where the chances differ by row."""
    question = answers.question
    if len(question.decoy[0]) <= 2:
        yes = by_row.comparing(question, np.equal, yes_and_no(question)[1])
        return _in_codes(answers, *by_row.estimate_events(answers, [yes]))
    score = partial(by_row.answer_score, question)

    def add(sums: Array, batch: Batch) -> None:
        Adder(batch.group).add(sums, score(batch), batch.weight)

    sums = answers.rows.fold(Fold(partial(np.zeros, len(answers.n)), add))
    return _of_score(answers, sums[:, None] / answers.weight, score)


def _in_codes(
    answers: Answers, share: Array, asked: Pending[shares.ShareEstimate]
) -> AskedMean:
    """Return the mean of the two codes, from the share of yes."""
    no, yes = yes_and_no(answers.question)
    value = no + (yes - no) * share

    def limits(t: Array, _: Array) -> tuple[Array, Array]:
        limit = asked.result().limit
        return no + (yes - no) * limit(-t), no + (yes - no) * limit(t)

    def estimate() -> Estimate:
        of_yes = asked.result()
        _warn_of_misfit(answers, of_yes.df, of_yes.limit)
        return Estimate(value, (yes - no) * of_yes.se, of_yes.df, limits, Caveats())

    return AskedMean(value, Pending(estimate))


def _warn_of_misfit(
    answers: Answers, df: Array, limit: Callable[[Array], Array]
) -> None:
    """Warn where a prevalence's limits rule out every share from 0 to 1."""
    below, above = shares.misfits(limit, df, _FIT_CONFIDENCE)
    judged = answers.yes_or_no & answers.complete & ~answers.lacks_decoy
    for side, outside in {"below 0": below, "above 1": above}.items():
        answers.rows.warn(
            judged & outside[:, 0],
            "the answers do not fit the stated randomization, since the prevalence's "
            f"{_FIT_CONFIDENCE:.0%} interval lies wholly {side}; check the chances and the "
            "coding, and whether people followed the instructions. Chance alone does this "
            f"to about 1 group in 40 if the prevalence is {side[-1]}",
        )
