"""Shares of the sensitive answer, where the randomization's chances differ by row.

An event, such as "yes", is recorded with chance c + d·π. So a row's score is its record
less c, over d, and the estimate is the weighted mean of the scores. If the share is π, a
score's variance is A + B·π − π², with A = c(1 − c)/d² and B = (1 − 2c)/d. The limits are
the shares that this variance does not rule out, which for constant chances are Wilson's.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import NamedTuple, Self

import numpy as np

from polars_npq._arrays.segments import Adder
from polars_npq._base.types import Array
from polars_npq._inference.variance.scores import Domain, Estimand, Values
from polars_npq._mixtures import shares
from polars_npq._mixtures.answers import Answers, Question
from polars_npq._rows.pending import Pending
from polars_npq._rows.rows import Batch, Fold

# A variance under this share of the mean square is the rounding of a difference.
_ROUNDING = 1e-12


class Event(NamedTuple):
    """Some of the possible answers. Its arrays are by group, or have one entry."""

    recorded: Callable[[Batch], Array]
    # Whether the first answer is among them, and how many of the rest, which share a floor.
    first: Array
    others: Array


class RowShares(shares.TrueShares):
    """The layers are the weighted means of the score, of its square, of A and of B."""

    @property
    def value(self) -> Array:
        return self.table[0]

    @property
    def _spread(self) -> Array:
        spread = self.table[1] - self.value**2
        return spread * (spread > _ROUNDING * self.table[1])

    @property
    def variance(self) -> Array:
        return self._spread / shares.binomial_sizes(self.sizes).T

    def limit(self, t: Array, effect: Array | float = 1) -> Array:
        value, _, a, b = self.table
        # Where the arms of a study disagree, the scores spread more than the model says.
        variance = np.maximum(a + b * value - value**2, self._spread)
        # The limits π solve (π − value)² = k·(A + B·π − π²), with k = t²/size. That is a
        # quadratic in π − value, in which `variance` stands for the bracket at the value.
        k = t * t * effect / shares.binomial_sizes(self.sizes).T
        shift = k * (b - 2 * value) / 2
        reach = np.sqrt(shift**2 + k * (1 + k) * variance)
        return value + (shift + np.sign(t) * reach) / (1 + k)


def chances(question: Question, batch: Batch) -> tuple[list[Array], Array]:
    """Return the rows' floors of each possible answer, and their slope."""
    randomization = question.mixing.randomization
    assert randomization is not None
    floor, slope = randomization.chances(batch)
    return randomization.floors(floor, slope), slope


def answer_score(question: Question, batch: Batch) -> Array:
    """Return each answer less what chance adds to it, over the slope: the mean's score."""
    (first, other, *_), slope = chances(question, batch)
    known = question.decoy[0]
    added = known[0] * first + known[1:].sum() * other
    return (batch[question.columns[0]] - added) / slope


def comparing(question: Question, compare: np.ufunc, value: float | Array) -> Event:
    """Return the event that the answer compares so with a value, or with its group's."""
    name, values = question.columns[0], np.atleast_1d(value)
    inside = compare(question.decoy[0][:, None], values)
    return Event(
        lambda batch: compare(batch[name], batch.of(values)),
        inside[:1].sum(axis=0),
        inside[1:].sum(axis=0),
    )


def _read(
    question: Question, events: Sequence[Event], batch: Batch
) -> Iterator[tuple[Array, Array, Array]]:
    """Yield each event's score, floor and slope, by row."""
    (first, other, *_), slope = chances(question, batch)
    for event in events:
        floor = batch.of(event.first) * first + batch.of(event.others) * other
        yield (event.recorded(batch) - floor) / slope, floor, slope


@dataclass(frozen=True, eq=False, kw_only=True)
class _EventScores(Values):
    """Those of one question join by their events, so that its chances are read just once."""

    question: Question
    events: Sequence[Event]

    @property
    def kind(self) -> Hashable:
        return super().kind, id(self.question)

    @classmethod
    def _joined_variables(cls, alike: Sequence[Self]) -> Self:
        events = [event for some in alike for event in some.events]
        joined = scores(alike[0].question, events)
        return replace(alike[0], of=joined.of, count=len(events), events=events)


def scores(
    question: Question, events: Sequence[Event], domain: Domain | None = None
) -> Values:
    return _EventScores(
        lambda batch: (score for score, _, _ in _read(question, events, batch)),
        len(events),
        domain=domain,
        question=question,
        events=events,
    )


def row_shares(answers: Answers, events: Sequence[Event]) -> RowShares:
    """Return the shares of some events, in one pass."""
    question = answers.question
    shape = (len(events), 4, len(answers.n))
    answers.rows.reserve(8 * prod(shape))

    def add(sums: Array, batch: Batch) -> None:
        adder = Adder(batch.group)
        for totals, (score, c, d) in zip(
            sums, _read(question, events, batch), strict=True
        ):
            terms = score, score**2, c * (1 - c) / d**2, (1 - 2 * c) / d
            for total, term in zip(totals, terms, strict=True):
                adder.add(total, np.broadcast_to(term, len(batch)), batch.weight)

    sums = answers.rows.fold(Fold(lambda: np.zeros(shape), add))
    return RowShares(answers, sums.transpose(1, 2, 0) / answers.weight)


def estimate_events(
    answers: Answers, events: Sequence[Event], estimand: Estimand = "mean"
) -> tuple[Array, Pending[shares.ShareEstimate]]:
    """Return the shares, and the same with their errors."""
    asked = None
    if not answers.plain:
        of_events = replace(scores(answers.question, events), estimand=estimand)
        asked = answers.errors(lambda errors: errors.of([of_events]))
    degrees = answers.degrees if estimand == "quantile" else answers.mean_degrees
    tallied = row_shares(answers, events)
    return tallied.value, Pending(lambda: shares.estimated(tallied, asked, degrees))
