"""The recorded answers of a randomized variable, which its leaves read together."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from polars_npq._arrays.segments import Adder
from polars_npq._base.types import Array
from polars_npq._inference.variance.scores import (
    Among,
    Scores,
    Values,
)
from polars_npq._mixtures import by_row
from polars_npq._mixtures.answers import PART, Answers, Question
from polars_npq._mixtures.quantiles import MixtureQuantiles
from polars_npq._mixtures.shares import SampleShares, TrueShares
from polars_npq._mixtures.signed_cdf import SignedCdf
from polars_npq._rows.caveats import Caveats
from polars_npq._rows.rows import Batch, Fold, Rows, one_group
from polars_npq._topics.estimates.statistics.data import Data
from polars_npq._topics.estimates.statistics.influence import Label
from polars_npq._topics.estimates.statistics.variates import Term, Variate


class Allowed(NamedTuple):
    """The only categories that a label input may have, and how the error for another starts."""

    label: str
    values: frozenset[Any]
    rule: str


@dataclass(frozen=True, eq=False)
class Mixture:
    """A design, whose samples' labels come as Structs so that a null drops no row."""

    question: Question
    allowed: Allowed | None = None

    def recorded(self, data: Data, y: Variate) -> Recorded:
        if (self, y) not in data.known:
            data.known[self, y] = Recorded(self, data, y)
        found: Recorded = data.known[self, y]
        return found


class Report(NamedTuple):
    """One category of the answers, and its place among the design's own if it has one."""

    mixture: Mixture
    label: Label
    place: int | None

    def event(self) -> by_row.Event:
        (name, code), first = self.label, np.array([self.place == 0])
        return by_row.Event(lambda batch: batch[name] == code, first, ~first)


class Recorded:
    """Methods that take a sequence answer all the requests of a round in shared passes."""

    def __init__(self, mixture: Mixture, data: Data, y: Variate) -> None:
        self.question, self._y = mixture.question, y
        self._rows = _own_rows(data, y, self.question)
        self._imputation = None
        if data.imputation is not None:
            self._imputation = data.by_pool(y, data.imputation).astype(np.intp)
        if mixture.allowed is not None:
            _refuse_strays(self._rows, mixture.allowed)

    @cached_property
    def answers(self) -> Answers:
        return Answers(
            self._rows, self.question, with_means=True, imputation=self._imputation
        )

    @property
    def caveats(self) -> Caveats:
        return Caveats(self.answers.rows.context.warned_groups or {})

    @cached_property
    def df(self) -> Array | None:
        """Return the degrees of freedom of independent samples, which one score cannot show."""
        answers = self.answers
        if answers.sampling is not None or answers.n.shape[1] == 1:
            return None
        errors = None
        if not answers.plain:
            errors = answers.at_most(
                np.zeros((len(answers.n), 1)), "proportion"
            ).result()
        return answers.mean_degrees(errors)

    @cached_property
    def sample_of(self) -> Term:
        """Return the term that gives each row's place among the samples."""
        labels, sample = self.question.design.labels, self.question.sample
        if not labels:
            return lambda batch: one_group(len(batch))
        # A label that the design lacks is outside the domain, or `Answers` has raised.
        found = self._rows.context.labels[sample].values()
        places = np.array(
            [labels.index(x) if x in labels else 0 for x in found], np.intp
        )
        return lambda batch: places.take(batch[sample])

    def score(self, z: Term, means: Array) -> Term:
        """Return the score of Σᵢ cᵢ·(the mean of z in sample i), given (samples, groups) means."""
        answers, sample_of = self.answers, self.sample_of
        n, count = answers.n, answers.n.shape[1]
        share = answers.weight / answers.weight.sum(axis=1, keepdims=True)
        factor = answers.design.coefficients / share
        if answers.sampling is None:
            # The samples are independent, and each loses a row to its own mean.
            factor *= np.sqrt(
                (1 - 1 / n.sum(axis=1, keepdims=True)) / (1 - 1 / n.clip(2))
            )
        centre, factor = means[:count].T.ravel(), factor.ravel()

        def score(batch: Batch) -> Array:
            cell = batch.group * count + sample_of(batch)
            return factor.take(cell) * (z(batch) - centre.take(cell))

        return score

    def event_score(self, event: by_row.Event, found: TrueShares) -> Scores:
        """Return the score of an event's share, for samples or for chances by row."""
        if self.question.design.by_row:
            return by_row.scores(self.question, [event], self._y.domain)
        term = self.score(event.recorded, found.table[..., 0])
        return Values.of_terms([term], domain=self._y.domain)

    def means(self, terms: Sequence[Term]) -> list[Array]:
        """Return each term's (samples, groups) weighted means."""
        answers = self.answers
        n_cells, count = answers.n.size, answers.n.shape[1]

        def add(sums: Array, batch: Batch) -> None:
            # Terms look their arguments up by group.
            adder = Adder(batch.group * count + batch[PART])
            for total, z in zip(sums, terms, strict=True):
                adder.add(total, z(batch), batch.weight)

        sums = answers.rows.fold(Fold(lambda: np.zeros((len(terms), n_cells)), add))
        return [(each.reshape(answers.n.shape) / answers.weight).T for each in sums]

    def categories(self, reports: Sequence[Report]) -> Sequence[TrueShares]:
        """Return the share of each, for a design of samples or with chances by row."""
        answers = self.answers
        if answers.design.by_row:
            return by_row.row_shares(answers, [r.event() for r in reports]).each()
        codes = np.array([report.label.code for report in reports])
        among, n_cells = Among(reports[0].label.name, codes), answers.n.size
        size = n_cells * among.shape[1]
        answers.rows.reserve(8 * size)

        def add(table: Array, batch: Batch) -> None:
            slot, layers = among.entries(batch, batch.group)
            Adder(slot).add_each(table, layers, batch.weight)

        table = answers.cells.fold(Fold(lambda: np.zeros((1, size)), add))
        weight, sums = among.sums(table, np.arange(n_cells))
        rates = (sums / weight).reshape(*answers.n.shape, len(codes))
        return SampleShares(answers, rates.swapaxes(0, 1)).each()

    def at_most(self, all_cuts: Sequence[Array]) -> list[tuple[TrueShares, Array]]:
        """Return F̂ at some (groups, m) cuts, and its running maximum (4.20) within 0 and 1."""
        answers, cuts = self.answers, np.hstack(all_cuts)
        found: TrueShares
        if answers.design.by_row:
            values, found = self._at_every_answer
            place = values.searchsorted(cuts, side="right")
            highest = np.maximum.accumulate(found.value, axis=1)
            highest = np.take_along_axis(highest, place, 1)
            table = np.take_along_axis(found.table, place[None], 2)
        else:
            table, highest = SignedCdf(answers, cuts).at_points()
            found = SampleShares(answers, table)
        highest = highest.clip(0, 1) + answers.blank[:, None]
        ends = np.cumsum([each.shape[1] for each in all_cuts])[:-1]
        parts = zip(np.dsplit(table, ends), np.hsplit(highest, ends), strict=True)
        return [(replace(found, table=own), value) for own, value in parts]

    @cached_property
    def _at_every_answer(self) -> tuple[Array, TrueShares]:
        """Return the possible answers, with F̂ below them all and at each."""
        values = np.sort(self.question.decoy[0])
        events = [by_row.comparing(self.question, np.less, x) for x in values]
        events.append(by_row.comparing(self.question, np.less_equal, values[-1]))
        return values, by_row.row_shares(self.answers, events)

    def quantiles(self, p: Sequence[float]) -> list[tuple[MixtureQuantiles, int]]:
        """Return the quantiles that each p is among, and its column there."""
        found = MixtureQuantiles(self.answers, np.array(p))
        return [(found, j) for j in range(len(p))]


def _own_rows(data: Data, y: Variate, question: Question) -> Rows:
    """Return the rows of y, in its groups."""
    rows, sample, pools = data.given, question.sample, data.pools(y)
    labels = dict(rows.context.labels)
    if question.design.labels:
        values = [
            value for label in labels[sample].values() for value in label.values()
        ]
        labels[sample] = replace(labels[sample], values=lambda: values)
    # These warnings are by sample if samples are compared, so they are passed on.
    context = replace(rows.context, labels=labels, warnings={}, warned_groups={})
    rows = replace(rows, context=context).map(pools.regrouped, pools.size)
    return (
        rows if y.complete else rows.map(lambda batch: batch.take(y.has_value(batch)))
    )


def _refuse_strays(rows: Rows, allowed: Allowed) -> None:
    """Raise if one of these rows has another category. Rows that were left out may."""
    name, values, rule = allowed
    found = [x for label in rows.context.labels[name].values() for x in label.values()]
    is_stray = np.array([x is not None and x not in values for x in found], dtype=bool)

    def add(_: Array, batch: Batch) -> None:
        if (stray := is_stray.take(batch[name])).any():
            raise ValueError(f"{rule} has {found[batch[name][stray.argmax()]]!r}")

    if is_stray.any():
        rows.fold(Fold(lambda: np.zeros(0), add))
