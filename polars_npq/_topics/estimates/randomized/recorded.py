"""The recorded answers of a randomized variable, which its leaves read together."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from polars_npq._arrays.segments import Adder
from polars_npq._base.types import Array
from polars_npq._inference.variance.scores import Among, Scores, Values
from polars_npq._mixtures import by_row
from polars_npq._mixtures.answers import ARM, Answers, Question
from polars_npq._mixtures.quantiles import MixtureQuantiles
from polars_npq._mixtures.shares import SampleShares, TrueShares
from polars_npq._mixtures.signed_cdf import SignedCdf
from polars_npq._rows.caveats import Caveats
from polars_npq._rows.pending import Pending
from polars_npq._rows.rows import Batch, Fold, Labels, Rows, one_group
from polars_npq._topics.estimates.statistics.data import Data
from polars_npq._topics.estimates.statistics.variates import Label, Term, Variate


class Allowed(NamedTuple):
    """The only categories that a label input may have, and how the error for another starts."""

    label: str
    values: frozenset[Any]
    rule: str


@dataclass(frozen=True, eq=False)
class Mixture:
    """A mixing, whose samples' labels come as Structs so that a null drops no row."""

    question: Question
    allowed: Allowed | None = None

    def recorded(self, data: Data, y: Variate) -> Recorded:
        if (self, y) not in data.known:
            data.known[self, y] = Recorded(self, data, y)
        recorded: Recorded = data.known[self, y]
        return recorded


class Report(NamedTuple):
    """One category of the answers, and its place among the mixing's own if it has one."""

    mixture: Mixture
    label: Label
    place: int | None

    def event(self) -> by_row.Event:
        name, code = self.label
        first = np.array([self.place == 0])
        return by_row.Event(lambda batch: batch[name] == code, first, ~first)


class Recorded:
    """Methods that take a sequence answer all the requests of a round in shared passes."""

    def __init__(self, mixture: Mixture, data: Data, y: Variate) -> None:
        self.question = mixture.question
        self._y = y
        self._rows = _rows_of(data, y, self.question)
        self._imputation = None
        if data.imputation is not None:
            self._imputation = data.by_pool(y, data.imputation).astype(np.intp)
        # The scores whose errors in independent rows may be wanted, and those known.
        self._waiting: list[Scores] = []
        self._independent_se: list[Array] = []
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
        if answers.plain:
            return answers.mean_degrees(None)
        # They rest on the weights alone, so any threshold will do.
        any_threshold = np.zeros((len(answers.n), 1))
        return answers.mean_degrees(
            answers.at_most(any_threshold, "proportion").result()
        )

    @cached_property
    def sample_of(self) -> Term:
        """Return the term that gives each row's place among the samples."""
        labels, sample = self.question.mixing.labels, self.question.sample
        if not labels:
            return lambda batch: one_group(len(batch))
        # A label that the mixing lacks is outside the domain, or `Answers` has raised.
        seen = self._rows.context.labels[sample].values()
        places = np.array(
            [labels.index(x) if x in labels else 0 for x in seen], np.intp
        )
        return lambda batch: places.take(batch[sample])

    def score(self, z: Term, means: Array) -> Term:
        """Return the score of Σᵢ cᵢ·(the mean of z in sample i), given (samples, groups) means.

        In sample i it is cᵢ·(z − its mean), over that sample's share of the weight.
        """
        answers, sample_of = self.answers, self.sample_of
        n_samples = answers.n.shape[1]
        share = answers.weight / answers.weight.sum(axis=1, keepdims=True)
        factor = answers.mixing.coefficients / share
        if answers.sampling is None:
            # The samples are independent, and each loses a row to its own mean. So the
            # variance's n/(n − 1) for all the rows gives way to that of the sample.
            n_all = answers.n.sum(axis=1, keepdims=True)
            factor *= np.sqrt((1 - 1 / n_all) / (1 - 1 / answers.n.clip(2)))
        factor_by_cell = factor.ravel()
        mean_by_cell = means[:n_samples].T.ravel()

        def score(batch: Batch) -> Array:
            cell = batch.group * n_samples + sample_of(batch)
            return factor_by_cell.take(cell) * (z(batch) - mean_by_cell.take(cell))

        return score

    def event_score(self, event: by_row.Event, tallied: TrueShares) -> Scores:
        """Return the score of an event's share, for samples or for chances by row."""
        if self.question.mixing.by_row:
            return by_row.scores(self.question, [event], self._y.domain)
        term = self.score(event.recorded, tallied.table[..., 0])
        return Values.of_terms([term], domain=self._y.domain)

    def independent_se(
        self, event: by_row.Event, is_recorded: Scores
    ) -> Pending[Array]:
        """Return the (groups, 1) error that an event's share would have in independent rows.

        `is_recorded` is the event's indicator, by cell. Nothing is read until one of these
        errors is needed, and then all that were asked for share their passes.
        """
        score = is_recorded
        if self.question.mixing.by_row:
            score = by_row.scores(self.question, [event])
        place = len(self._independent_se) + len(self._waiting)
        self._waiting.append(score)

        def work_out() -> Array:
            if place >= len(self._independent_se):
                scores, self._waiting = self._waiting, []
                se = self.answers.independent_se(lambda errors: errors.of(scores))
                self._independent_se += np.hsplit(se, len(scores))
            return self._independent_se[place]

        return Pending(work_out)

    def means(self, terms: Sequence[Term]) -> list[Array]:
        """Return each term's (samples, groups) weighted means."""
        answers = self.answers
        n_samples = answers.n.shape[1]

        def add(sums: Array, batch: Batch) -> None:
            # Terms look their arguments up by group, so the rows cannot come by cell.
            adder = Adder(batch.group * n_samples + batch[ARM])
            for total, z in zip(sums, terms, strict=True):
                adder.add(total, z(batch), batch.weight)

        shape = len(terms), answers.n.size
        sums = answers.rows.fold(Fold(lambda: np.zeros(shape), add))
        return [(total.reshape(answers.n.shape) / answers.weight).T for total in sums]

    def categories(self, reports: Sequence[Report]) -> Sequence[TrueShares]:
        """Return the share of each, for a mixing of samples or with chances by row."""
        answers = self.answers
        if answers.mixing.by_row:
            events = [report.event() for report in reports]
            return by_row.row_shares(answers, events).columns()
        codes = np.array([report.label.code for report in reports])
        among = Among(reports[0].label.name, codes)
        n_cells = answers.n.size
        size = n_cells * among.shape[1]
        answers.rows.reserve(8 * size)

        def add(table: Array, batch: Batch) -> None:
            slot, layers = among.entries(batch, batch.group)
            Adder(slot).add_each(table, layers, batch.weight)

        table = answers.cells.fold(Fold(lambda: np.zeros((1, size)), add))
        weight, sums = among.sums(table, np.arange(n_cells))
        rates = (sums / weight).reshape(*answers.n.shape, len(codes))
        return SampleShares(answers, rates.swapaxes(0, 1)).columns()

    def at_most(self, all_cuts: Sequence[Array]) -> list[tuple[TrueShares, Array]]:
        """Return F̂ at some (groups, m) cuts, and its running maximum (4.20) within 0 and 1."""
        answers = self.answers
        cuts = np.hstack(all_cuts)
        shares: TrueShares
        if answers.mixing.by_row:
            values, shares = self._at_every_answer
            place = values.searchsorted(cuts, side="right")
            highest = np.maximum.accumulate(shares.value, axis=1)
            highest = np.take_along_axis(highest, place, axis=1)
            table = np.take_along_axis(shares.table, place[None], axis=2)
        else:
            table, highest = SignedCdf(answers, cuts).at_points()
            shares = SampleShares(answers, table)
        highest = highest.clip(0, 1) + answers.blank[:, None]

        # Each request gets its own columns back.
        ends = np.cumsum([asked.shape[1] for asked in all_cuts])[:-1]
        by_request = [replace(shares, table=piece) for piece in np.dsplit(table, ends)]
        return list(zip(by_request, np.hsplit(highest, ends), strict=True))

    @cached_property
    def _at_every_answer(self) -> tuple[Array, TrueShares]:
        """Return the possible answers, with F̂ below them all and at each."""
        values = np.sort(self.question.decoy[0])
        events = [by_row.comparing(self.question, np.less, x) for x in values]
        events.append(by_row.comparing(self.question, np.less_equal, values[-1]))
        return values, by_row.row_shares(self.answers, events)

    def quantiles(self, p: Sequence[float]) -> list[tuple[MixtureQuantiles, int]]:
        """Return the quantiles that each p is among, and its column there."""
        quantiles = MixtureQuantiles(self.answers, np.array(p))
        return [(quantiles, column) for column in range(len(p))]


def _rows_of(data: Data, y: Variate, question: Question) -> Rows:
    """Return the rows of y, in its groups."""
    rows = data.given
    labels = dict(rows.context.labels)
    if question.mixing.labels:
        samples = _unpacked(labels[question.sample])
        labels[question.sample] = replace(
            labels[question.sample], values=lambda: samples
        )
    # The warnings are kept apart, and passed on as caveats, since `compare` has them by sample.
    context = replace(rows.context, labels=labels, warnings={}, warned_groups={})
    pools = data.pools(y)
    rows = replace(rows, context=context).map(pools.regrouped, pools.size)
    if y.complete:
        return rows
    return rows.map(lambda batch: batch.take(y.has_value(batch)))


def _unpacked(labels: Labels) -> list[Any]:
    """Return the values of labels that come as Structs of one field."""
    return [value for label in labels.values() for value in label.values()]


def _refuse_strays(rows: Rows, allowed: Allowed) -> None:
    """Raise if one of these rows has another category. Rows that were left out may."""
    name, values, rule = allowed
    seen = _unpacked(rows.context.labels[name])
    is_stray = np.array([x is not None and x not in values for x in seen], dtype=bool)

    def add(_: Array, batch: Batch) -> None:
        if (stray := is_stray.take(batch[name])).any():
            raise ValueError(f"{rule} has {seen[batch[name][stray.argmax()]]!r}")

    if is_stray.any():
        rows.fold(Fold(lambda: np.zeros(0), add))
