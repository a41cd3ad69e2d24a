"""The answers of each group's samples, with the signed weights that make up F̂."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple, TypeAlias

import numpy as np

from polars_npq._arrays.segments import Adder, add_at
from polars_npq._base.types import Array
from polars_npq._ecdf.first_pass import check_weight, first_pass
from polars_npq._inference.score_errors import ScoreErrors
from polars_npq._inference.standard_errors import StandardErrors
from polars_npq._inference.variance.design import SurveyDesign
from polars_npq._inference.variance.scores import Estimand
from polars_npq._inference.variance.tallies import effective_sizes
from polars_npq._mixtures.decoy import count_answers, too_rare
from polars_npq._mixtures.mixing import Mixing
from polars_npq._mixtures.noise import with_noise
from polars_npq._mixtures.sizes import SampleSizes
from polars_npq._rows.pending import Pending
from polars_npq._rows.pieces import PieceRows, kept
from polars_npq._rows.rows import (
    COUNTS,
    WEIGHT,
    WORKING_COPIES,
    Batch,
    Fold,
    Rows,
    one_group,
)

# The column with a row's *arm*: its sample's place in the mixing. A decoy comes last.
ARM = "arm"
# Dividing by a smaller total could overflow, and smaller squares have lost digits.
_LEAST_WEIGHT = 1e-250
_LACKS_A_SAMPLE = (
    "a group has no rows in one of the randomization's samples, so its estimates are "
    "null"
)
_ONE_ROW = (
    "one of the randomization's samples has just one row, which shows no spread, so errors "
    "or limits are null; pool groups"
)
_NO_DEGREES = (
    "errors and limits are null, because the domain has no two clusters in one stratum, "
    "and so no degrees of freedom; widen the domain"
)
# Asks for the errors of some scores.
Ask: TypeAlias = Callable[[ScoreErrors], Pending[StandardErrors]]


@dataclass(frozen=True)
class Question:
    """A mixing bound to its inputs. `decoy` has the decoy's answers, by variable."""

    mixing: Mixing
    decoy: Sequence[Array]
    sampling: SurveyDesign | None
    # The answers' columns, and the label input of the samples.
    columns: Sequence[str] = ("y.0",)
    sample: str = "sample"


def _with_arm(rows: Rows, question: Question) -> Rows:
    mixing, sample = question.mixing, question.sample
    if not mixing.labels:
        return rows.map(lambda b: Batch({**b.columns, ARM: one_group(len(b))}, b.group))
    labels = rows.context.labels[sample].values()
    name = rows.context.names[sample]
    place = {label: index for index, label in enumerate(mixing.labels)}
    arms = np.array([place.get(label, -1) for label in labels], dtype=np.intp)
    # The labels' codes are then the arms already.
    in_order = np.array_equal(arms, np.arange(len(arms)))

    if mixing.unused:
        used = np.array([label not in mixing.unused for label in labels], dtype=bool)
        rows = rows.map(lambda batch: batch.take(used.take(batch[sample])))

    def add_arm(batch: Batch) -> Batch:
        arm = batch[sample] if in_order else arms.take(batch[sample])
        if not in_order and len(arm) and arm.min() < 0:
            stray = labels[batch[sample][arm.argmin()]]
            raise ValueError(
                f'design must have every sample; column "{name}" has {stray!r}, which is '
                f"not among {[*mixing.labels, *mixing.unused]}"
            )
        return Batch({**batch.columns, ARM: arm}, batch.group)

    return rows.map(add_arm)


def _as_cells(rows: Rows, n_arms: int) -> Rows:
    """Make each sample of each group a group of its own."""
    alone = rows.n_groups == 1
    return rows.map(
        lambda b: Batch(b.columns, b[ARM] if alone else b.group * n_arms + b[ARM]),
        rows.n_groups * n_arms,
    )


class _AnswerSums(NamedTuple):
    """By cell: Σw², Σwy for each variable, and Σw of the answers that are not yes or no."""

    squares: Array
    answers: Array
    others: Array


def _sums(n_cells: int, question: Question, with_means: bool) -> Fold[_AnswerSums]:
    columns = question.columns if with_means else []
    no, yes = yes_and_no(question)

    def start() -> _AnswerSums:
        squares, others = np.zeros((2, n_cells))
        return _AnswerSums(squares, np.zeros((len(columns), n_cells)), others)

    def add(sums: _AnswerSums, batch: Batch) -> None:
        adder, weight = Adder(batch.group), batch.weight
        if weight is not None:
            of_one = weight if batch.counts is None else weight / batch.counts
            adder.add(sums.squares, weight, of_one)
        for total, name in zip(sums.answers, columns, strict=True):
            adder.add(total, batch[name], weight)
        if len(columns) == 1:
            y = batch[columns[0]]
            add_at(sums.others, batch.group, (y != no) & (y != yes))

    return Fold(start, add)


def yes_and_no(question: Question) -> tuple[float, float]:
    """Return the two codes of a yes-or-no answer: the decoy's if it has two, else 0 and 1."""
    codes = np.unique(question.decoy[0])
    return (codes[0], codes[1]) if len(codes) == 2 else (0, 1)


class Answers(SampleSizes):
    """What one pass tells of the rows. A "cell" is one sample of one group.

    `imputation` has each group's imputation, if there are several.

    Attributes
    ----------
    rows, cells
        The rows, with the column `ARM`, grouped by group and by cell.
    n, weight, n_effective
        Each cell's observations, their weight, and Kish's size, as (groups, samples).
    complete
        The groups that have rows in every sample. The others have no estimates.
    lacks_decoy
        The groups that were warned of having far too few of one of the decoy's answers.
    means, yes_or_no
        With `with_means`: the (variables, groups, samples) weighted means, and the groups
        in which a lone variable has only the two codes of `yes_and_no`.
    """

    def __init__(
        self,
        rows: Rows,
        question: Question,
        *,
        with_means: bool = False,
        imputation: Array | None = None,
    ) -> None:
        self.question = question
        self.mixing = question.mixing
        self.sampling = question.sampling
        n_samples = len(self.mixing.coefficients)
        self._imputation = None if imputation is None else imputation.repeat(n_samples)
        self.rows = _with_arm(rows, question)
        self.cells = _as_cells(self.rows, n_samples)

        n_cells = self.cells.n_groups
        names = {name: rows.context.names[name] for name in question.columns}
        (self.first_pass, sums), decoy_counts = self.cells.fold(
            first_pass(n_cells, question.columns[0], rows.weight)
            .beside(_sums(n_cells, question, with_means))
            .beside(count_answers(n_cells, names, self.mixing, question.decoy))
        )

        shape = (rows.n_groups, n_samples)
        self.n = self.first_pass.n.reshape(shape)
        weight = self.first_pass.weight
        self.weight = self.n.astype(float) if weight is None else weight.reshape(shape)
        check_weight(self.weight.sum(axis=1), rows)
        check_weight(self.weight, rows, _LEAST_WEIGHT)
        self.complete = np.all(self.n > 0, axis=1)
        self.n_effective = self._effective_sizes(sums.squares.reshape(shape))
        self.means = sums.answers.reshape(-1, *shape) / self.weight
        self.yes_or_no = np.all(sums.others.reshape(shape) == 0, axis=1)
        self.yes_or_no &= np.isin(question.decoy[0], yes_and_no(question)).all()

        rare = too_rare(self.mixing, question.decoy, decoy_counts, self.n[:, 0])
        self.lacks_decoy = rare.anywhere((rows.n_groups,))
        of_sizes = {
            _LACKS_A_SAMPLE: np.any(self.n, axis=1) & ~self.complete,
            _ONE_ROW: np.any(self.n == 1, axis=1) & self.complete,
        }
        (of_sizes | rare).issue(rows)

    def _effective_sizes(self, squares: Array) -> Array:
        """Return Kish's (Σw)²/Σw² by cell."""
        if not self.rows.weighted:
            return self.n.astype(np.float64)
        in_range = (squares > _LEAST_WEIGHT) & (squares < np.inf)
        if in_range[self.n > 0].all():
            return np.nan_to_num(self.weight / squares * self.weight)
        # The squares are out of range, so take them again, of the shares.
        return effective_sizes(self.cells, self.weight.ravel()).reshape(self.n.shape)

    @property
    def blank(self) -> Array:
        """Return 0 by group, and NaN where a sample is lacking, to add to estimates."""
        return np.where(self.complete, 0.0, np.nan)

    @property
    def plain(self) -> bool:
        """Say if the observations are independent and weigh the same."""
        return self.question.sampling is None and not self.rows.weighted

    def decoy_rows(self) -> Batch:
        """Return the decoy's answers for each complete group, weighted by their chances."""
        groups = np.flatnonzero(self.complete)
        chances = self.mixing.decoy_chances
        of_one = dict(zip(self.question.columns, self.question.decoy, strict=True))
        of_one[WEIGHT] = chances
        of_one[COUNTS] = np.ones(len(chances))
        of_one[ARM] = np.full(len(chances), self.n.shape[1])
        columns = {name: np.tile(array, len(groups)) for name, array in of_one.items()}
        return Batch(columns, groups.repeat(len(chances)))

    def shares(self) -> Rows:
        """Return the answers, each weighted by its share of its sample, without the design.

        The weights are 0 in a group that lacks a sample.
        """
        inverse = np.where(self.complete[:, None], 1 / self.weight, 0).ravel()
        names = [*self.question.columns, ARM, COUNTS]
        n_arms = self.n.shape[1]

        def with_share(batch: Batch) -> Batch:
            share = inverse.take(batch.group * n_arms + batch[ARM])
            share = share if batch.weight is None else share * batch.weight
            return Batch({**batch.only(*names).columns, WEIGHT: share}, batch.group)

        return self.rows.without_deferred().map(with_share)

    def shares_and_decoy(self) -> Rows:
        """Return `shares` and `decoy_rows` together. With a decoy it takes a pass."""
        rows, decoy = self.shares(), self.decoy_rows()
        if not len(decoy):
            return rows
        if COUNTS not in rows.context.names:
            decoy = decoy.without([COUNTS])
        pieces = kept(
            chain(rows.scan(), [decoy]), rows.context.budget // WORKING_COPIES
        )
        return PieceRows(rows.n_groups, rows.context, pieces)

    def errors(self, ask: Ask, shares: Rows | None = None) -> Pending[StandardErrors]:
        """Return the errors of Σᵢ cᵢ·(sample i's mean), by group. Scores are asked by cell.

        `shares` may stand in for the rows, if there is no survey design.
        """
        asked = ask(self._score_errors(self.question.sampling, shares))

        def finished() -> StandardErrors:
            errors = asked.result()
            errors.caveats.only_where(self.complete[:, None]).issue(self.rows)
            lacks_df = np.any(errors.df <= 0, axis=1) & np.all(self.n > 1, axis=1)
            self.rows.warn(lacks_df, _NO_DEGREES)
            return with_noise(self.mixing, errors, lambda: self.independent_se(ask))

        return Pending(finished)

    def independent_se(self, ask: Ask) -> Array:
        """Return the standard errors that `errors` would have without the survey design."""
        return ask(self._score_errors(None)).result().se

    def _score_errors(
        self, sampling: SurveyDesign | None, shares: Rows | None = None
    ) -> ScoreErrors:
        coefficients = self.mixing.coefficients
        cells, weight = self.cells, self.weight.ravel()
        if shares is not None:
            cells, weight = _as_cells(shares, len(coefficients)), np.ones_like(weight)
        return ScoreErrors(
            cells,
            sampling,
            coefficients=coefficients,
            total_weight=weight,
            imputation=self._imputation,
        )

    def at_most(
        self, thresholds: Array, estimand: Estimand = "quantile"
    ) -> Pending[StandardErrors]:
        """Return the errors of F̂ at (groups, m) thresholds."""
        value = self.question.columns[0]
        by_cell = thresholds.repeat(self.n.shape[1], axis=0)
        return self.errors(
            lambda errors: errors.at_most(value, by_cell, estimand=estimand)
        )

    def details(self, df: Array) -> dict[str, Array]:
        """Return the fields of `details=True`, as (groups, 1)."""
        fields = {
            "df": df + self.blank,
            "weight": self.weight.sum(axis=1),
            "n_effective": self.n_effective.sum(axis=1),
        }
        return {name: array[:, None] for name, array in fields.items()}
