"""The standard errors and covariances of any scores, under any design.

Under a survey design each group is a domain. Without one, each group is a sample of
independent rows.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import groupby

import numpy as np

from polars_npq._base.rounds import places_of
from polars_npq._base.types import Array
from polars_npq._ecdf.first_pass import check_weight
from polars_npq._inference.calibration.residuals import CalibratedClusters
from polars_npq._inference.error_table import Entry, ErrorTable, Numbering, WantedPairs
from polars_npq._inference.from_totals import Computed, FromTotals
from polars_npq._inference.pilot import is_well_scaled, tally_about_guesses
from polars_npq._inference.standard_errors import StandardErrors, side_by_side
from polars_npq._inference.turns import Room, fit_one_turn, gathered, plan_turns
from polars_npq._inference.variance.clusters import Clusters
from polars_npq._inference.variance.design import SurveyDesign, read_stages
from polars_npq._inference.variance.independent import IndependentRows
from polars_npq._inference.variance.interface import Variance
from polars_npq._inference.variance.pools import GroupPairs, Pools
from polars_npq._inference.variance.replicates import Replicates
from polars_npq._inference.variance.scores import AtMost, Estimand, Scores
from polars_npq._inference.variance.tallies import tally, weight_fold
from polars_npq._inference.variance.totals import PRODUCT_BYTES, Product, Totals
from polars_npq._rows.pending import Pending
from polars_npq._rows.rows import Rows

# Larger tables of thresholds are slower than further passes.
_MOST_SLOTS = 1 << 22
# One covariance, and one estimate's errors, with the copies made on the way to them.
_COVARIANCE_BYTES = 32
_ERRORS_BYTES = 384


class ScoreErrors:
    """The groups of `rows` under one design, ready for any scores.

    Parameters
    ----------
    coefficients
        With k of them, each run of k groups is a family, and the results are for each
        family's Σ c·(a group's estimate).
    total_weight
        Each group's, roughly. It saves a pass.
    is_guess
        That weight is a pilot's, and may be far off. There must then be no design.
    pooled
        Scores may have `pools`. That needs a design.
    imputation
        Each group's, as its rank among them, where the design has several. No pool, family
        or pair of groups may span two.
    """

    def __init__(
        self,
        rows: Rows,
        sampling: SurveyDesign | None,
        *,
        coefficients: Array | None = None,
        total_weight: Array | None = None,
        is_guess: bool = False,
        pooled: bool = False,
        imputation: Array | None = None,
    ) -> None:
        self._rows = rows
        self._sampling = sampling
        self._family_size = 1
        self._coefficients = None
        self._pools = Pools.of_one(rows.n_groups)
        if coefficients is not None:
            self._family_size = k = len(coefficients)
            n_families = rows.n_groups // k
            self._coefficients = np.tile(coefficients, n_families)
            self._pools = Pools(np.arange(rows.n_groups) // k, n_families)
        self._is_guess = is_guess
        self._added_together = rows.n_groups if pooled else self._family_size
        scale = _scale_of_weights(rows, total_weight, self._added_together)
        self._variance = _variance_under(sampling, rows, scale, imputation)

    def table(
        self,
        scores: Mapping[Hashable, Scores],
        *,
        jointly: Iterable[Sequence[Entry]] = (),
        across: GroupPairs | None = None,
        skewness: bool = False,
        simple: bool = False,
    ) -> Pending[ErrorTable]:
        """Estimate the means or totals of all the scores, in passes that they share.

        One pass sums the scores, and another takes the rows' own products if those are
        needed. Any replicates are read only when a result is, so a kernel that asks all its
        questions first reads them once.

        Parameters
        ----------
        jointly
            Lists of entries. The covariance of every two in a list is computed, within
            each group.
        across
            Pairs of groups, between which those covariances are computed too.
        skewness
            Add that of the scores that are not indicators.
        simple
            Add the errors and covariances of a simple random sample.
        """
        ordered = in_order_of_kinds(scores)
        sizes = {key: ordered[key].m for key in ordered}
        numbering = Numbering(sizes, jointly, across, self._rows.n_groups)
        wanted = numbering.wanted
        n_covariances = self._rows.n_groups * len(wanted.within)
        n_covariances += len(wanted.groups.first) * len(wanted.across)
        self._rows.reserve(_COVARIANCE_BYTES * n_covariances)
        computed = self._in_turns(list(ordered.values()), wanted, skewness, simple)
        return Pending(lambda: ErrorTable(numbering, *computed.result()))

    def of(
        self,
        all_scores: Sequence[Scores],
        *,
        skewness: bool = False,
        simple: bool = False,
    ) -> Pending[StandardErrors]:
        """Return the errors alone, as `table` has them, with all the scores side by side."""
        table = self.table(
            dict(enumerate(all_scores)), skewness=skewness, simple=simple
        )
        keys = range(len(all_scores))
        return Pending(
            lambda: side_by_side([table.result().errors(key) for key in keys])
        )

    def at_most(
        self,
        value: str,
        thresholds: Array,
        *,
        centre: Array | None = None,
        tied: Array | None = None,
        estimand: Estimand = "quantile",
        simple: bool = False,
    ) -> Pending[StandardErrors]:
        """Estimate the distribution function, as `AtMost`, in as many passes as fit."""
        scores = AtMost(value, thresholds, tied, centre=centre, estimand=estimand)
        # A table has a slot for each threshold, another for its ties, and one for the rest.
        one = scores.only(slice(1))
        fitting = self._rows.context.budget // self._variance.slot_bytes(one)
        n_slots = min(fitting, _MOST_SLOTS // max(len(self._variance.layout.group), 1))
        step = max((n_slots - 1) // (1 if tied is None else 2), 2)
        asked = [
            self.of([scores.only(slice(start, start + step))], simple=simple)
            for start in range(0, max(scores.m, 1), step)
        ]
        return Pending(lambda: side_by_side([some.result() for some in asked]))

    def _in_turns(
        self,
        all_scores: Sequence[Scores],
        wanted: WantedPairs,
        skewness: bool,
        simple: bool,
    ) -> Pending[Computed]:
        """Do `_compute`, for some of the scores at a time if their sums would not fit."""
        rows, variance = self._rows, self._variance
        pair_bytes = 0
        if variance.between_rows or simple:
            pair_bytes = PRODUCT_BYTES * len(variance.layout.group)
        room = Room(rows.context.budget, variance.slot_bytes, pair_bytes)
        # To take fewer groups costs one more copy of the rows, however far they are cut.
        if rows.context.divisible or fit_one_turn(all_scores, wanted, room):
            return self._compute(all_scores, wanted, skewness, simple)
        n_columns = sum(scores.m for scores in all_scores)
        rows.reserve(_ERRORS_BYTES * rows.n_groups * n_columns)
        turns = plan_turns(all_scores, wanted, room)
        asked = [self._compute(t.all_scores, t.wanted, skewness, simple) for t in turns]
        return Pending(lambda: gathered(turns, [some.result() for some in asked]))

    def _compute(
        self,
        all_scores: Sequence[Scores],
        wanted: WantedPairs,
        skewness: bool,
        simple: bool,
    ) -> Pending[Computed]:
        """Work out the errors and covariances of scores whose sums are all held at once."""
        return finished(self.steps(all_scores, wanted, skewness, simple))

    def steps(
        self,
        all_scores: Sequence[Scores],
        wanted: WantedPairs,
        skewness: bool,
        simple: bool,
    ) -> FromTotals:
        """Sum the scores, and return what is left to do."""
        all_totals, known_sums = self._totals(all_scores, wanted)
        if self._is_guess and not all(map(is_well_scaled, all_totals)):
            self._scale_by_true_weight()
            all_totals, known_sums = self._totals(all_scores, wanted)
        return FromTotals(
            self._rows,
            self._variance,
            all_totals,
            wanted,
            self._family_size,
            stated_df=None if self._sampling is None else self._sampling.df,
            skewness=skewness,
            simple=simple,
            known_sums=known_sums,
        )

    def _scale_by_true_weight(self) -> None:
        rows = self._rows
        total_weight = rows.fold(weight_fold(rows.n_groups))
        check_weight(total_weight, rows)
        scale = _scale_of_weights(rows, total_weight, self._added_together)
        self._variance = IndependentRows(rows, scale)
        self._is_guess = False

    def _totals(
        self, all_scores: Sequence[Scores], wanted: WantedPairs
    ) -> tuple[list[Totals], dict[Product, Array]]:
        """Join neighbouring scores of one kind, and sum them all in one pass.

        That pass may give the sums of their powers too.
        """
        variance = self._variance
        joined = []
        for _, neighbours in groupby(all_scores, lambda scores: scores.kind):
            alike = list(neighbours)
            joined.append(alike[0].joined(alike))
        # The products of two variables would need a pass of their own anyway.
        is_alone = len(joined) == 1 and not len(wanted.within)
        if is_alone and self._sampling is None and self._coefficients is None:
            (scores,) = joined
            if tallied := tally_about_guesses(self._rows, variance.layout, scores):
                totals = Totals(
                    scores, tallied.tables, variance.layout, self._pools, None
                )
                return [totals], tallied.products(totals)
        all_tables = tally(
            self._rows,
            variance.layout,
            joined,
            squares=variance.between_rows,
            powers=variance.weighed_by_rows,
        )
        all_totals = [
            Totals(
                scores,
                tables,
                variance.layout,
                scores.pools or self._pools,
                self._coefficients,
            )
            for scores, tables in zip(joined, all_tables, strict=True)
        ]
        return all_totals, {}


def finished(steps: FromTotals) -> Pending[Computed]:
    """Take the steps, after any pass that their variance needs for itself."""
    prepared = steps.variance.prepare(steps.all_totals)
    if prepared is None:
        return Pending.of(steps.compute())

    def compute() -> Computed:
        prepared.result()
        return steps.compute()

    return Pending(compute)


def in_order_of_kinds(scores: Mapping[Hashable, Scores]) -> dict[Hashable, Scores]:
    """Make neighbours of the scores of one kind, since they are summed as one."""
    keys = list(scores)
    kinds = places_of(scores[key].kind for key in keys)
    return {keys[i]: scores[keys[i]] for alike in kinds.values() for i in alike}


def _scale_of_weights(rows: Rows, total_weight: Array | None, run: int) -> Array:
    """Return, by group, the power of two that brings its total weight near 1.

    Each `run` of groups shares one, since their weights may be added.
    """
    if rows.weight is None:
        return np.ones(rows.n_groups)
    if total_weight is None:
        total_weight = rows.fold(weight_fold(rows.n_groups))
    largest = total_weight.reshape(-1, run).max(axis=1).repeat(run)
    _, exponent = np.frexp(largest)
    return np.ldexp(1.0, -exponent.clip(-1000, 1000))


def _variance_under(
    sampling: SurveyDesign | None, rows: Rows, scale: Array, imputation: Array | None
) -> Variance:
    if sampling is None:
        return IndependentRows(rows, scale)
    if sampling.replication is not None:
        return Replicates(rows, sampling.replication, scale)
    if sampling.calibrated:
        return CalibratedClusters(rows, rows.context.prior, scale, imputation)
    return Clusters(rows, read_stages(sampling, rows.context), scale)
