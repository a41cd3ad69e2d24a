"""The weights v = w·F(λ′x) under which x has given means t, in all groups at once.

λ maximises N·λ′t − Σw·G(λ′x), where G is the integral of F, and N is the sum that v must
have. The gradient is N·t − Σv·x, so the targets are met at the maximum. Columns of x sum
to 1, so λ has an intercept. With F = exp this is raking (Deville and Särndal, 1992), or
entropy balancing (Hainmueller, 2012).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polars_npq._arrays.segments import Adder
from polars_npq._base.types import Array
from polars_npq._inference.calibration.auxiliaries import Auxiliaries, Predictor
from polars_npq._inference.calibration.failures import Failures
from polars_npq._inference.calibration.gram import GramSums, generalised_inverse
from polars_npq._inference.calibration.newton import NewtonSearch, Trial
from polars_npq._inference.calibration.ratios import Raking, RatioFunction
from polars_npq._inference.calibration.targets import CovariateColumns
from polars_npq._rows.caveats import Caveats
from polars_npq._rows.rows import WEIGHT, WORKING_COPIES, Batch, Fold, Rows

_MOST_STEPS = 100
# Each step squares the Newton decrement. From this one, per unit of N, one more step leaves
# only rounding, and needs no checking.
_CONVERGED = 1e-14
# The rounding error allowed in the function's value, per unit of N.
_NOISE = 1e-11
# A step changes η by about this much at most. A longer one seldom survives the halving.
_LONGEST_STEP = 5.0
# A number that is this near its target in every row, for its size, is a constant.
_CONSTANT = 1e-11


@dataclass(frozen=True)
class Tilting:
    """The ratios v/w. They are 1 in a group that was not wanted, or has no solution."""

    # Its numbers are centred on their targets.
    x: Auxiliaries
    function: RatioFunction
    # (columns of x, groups): λ, which is −∞ for a category whose target is 0.
    coefficients: Array
    # For the groups with no solution: each cause, as a clause for a message.
    failures: Caveats

    def ratio(self, batch: Batch) -> Array:
        eta = _predictor(self.x, batch, self.coefficients.shape[1])(self.coefficients)
        return self.function.ratio(eta)

    def of_groups(self, groups: slice) -> Tilting:
        numbers = {
            name: (centre[groups], scale)
            for name, (centre, scale) in self.x.numbers.items()
        }
        return Tilting(
            Auxiliaries(self.x.categories, numbers),
            self.function,
            self.coefficients[:, groups].copy(),
            self.failures.at(groups),
        )


def _predictor(x: Auxiliaries, batch: Batch, n_groups: int) -> Predictor:
    return Predictor(x.factors(batch), x.standardised(batch), batch, n_groups)


def find_weights(
    rows: Rows,
    covariates: CovariateColumns,
    totals: Array,
    means: Array,
    *,
    wanted: Array | bool = True,
    new_sum: float | None = None,
    function: RatioFunction = Raking(),  # noqa: B008
) -> Tilting:
    """Tilt the `wanted` groups to the (groups, columns) `means` of x.

    `totals` has their Σw·x. The weights keep their sum, unless a `new_sum` is given.
    """
    x = covariates.x.centred_on(means)
    rows.reserve(4 * WORKING_COPIES * 8 * rows.n_groups * x.size**2, "the tilt")
    indicators = np.arange(x.size) < x.first_number
    old_sum = totals[:, x.constant].sum(axis=1)
    size = old_sum if new_sum is None else np.full_like(old_sum, new_sum)
    failures = Failures(covariates, function, wanted & (old_sum > 0))
    # A number is measured from its target, so its total must be 0.
    target = np.where(indicators, means, 0) * size[:, None]
    failures.check_categories(totals[:, indicators], target[:, indicators])

    emptied = np.where(indicators & (target == 0), -np.inf, 0)
    if (np.isinf(emptied) & (totals > 0))[failures.solvable].any():
        rows = _without_emptied(rows, x, emptied.T.copy())
    if not failures.solvable[old_sum > 0].all():
        rows = _only_solvable(rows, failures.solvable.copy())
    problem = _Problem(covariates, function, means, target, size, failures)
    coefficients = problem.solve(rows) + emptied
    coefficients[~failures.solvable] = 0
    return Tilting(x, function, coefficients.T.copy(), failures.causes)


def _only_solvable(rows: Rows, solvable: Array) -> Rows:
    return rows.map(lambda batch: batch.take(solvable.take(batch.group))).precomputed()


def _without_emptied(rows: Rows, x: Auxiliaries, emptied: Array) -> Rows:
    """Leave out the rows of the categories whose coefficient is −∞."""
    n_groups = rows.n_groups
    return rows.map(lambda b: b.take(_predictor(x, b, n_groups)(emptied) == 0))


class _TrialSums(NamedTuple):
    """By group, at one λ."""

    # Σw·G(η), Σw·F(η)·x and Σw·F′(η)·xx′.
    integral: Array
    totals: Array
    hessian: Array
    # The weighted sum of the function's `excess`.
    excess: Array


@dataclass
class _Problem:
    """Arrays are by group. `target` is N·t, with the numbers centred, and `size` is N."""

    covariates: CovariateColumns
    function: RatioFunction
    means: Array
    target: Array
    size: Array
    failures: Failures

    def solve(self, rows: Rows) -> Array:
        """Return λ, and note the groups that have none."""
        if not self.failures.solvable.any():
            return np.zeros_like(self.target)
        self._look_at_rows(rows)
        search = self._first_step()
        for trial in search.trials(rows, _MOST_STEPS):
            self._try(search, trial)
        self.failures.note_unfinished(search.searching)
        return search.best + search.step

    def _look_at_rows(self, rows: Rows) -> None:
        """Find X′WX in one pass, and rule out the groups whose failure that shows."""
        x = self.covariates.x.centred_on(self.means)
        n_groups = rows.n_groups

        def start() -> tuple[GramSums, Array]:
            return GramSums.zeros(x, n_groups), np.zeros((1 + len(x.numbers), n_groups))

        def add(summary: tuple[GramSums, Array], batch: Batch) -> None:
            sums, signs = summary
            factors, numbers = x.factors(batch), x.standardised(batch)
            sums.add(factors, numbers, batch.group, [batch[WEIGHT]])
            if len(numbers):
                Adder(batch.group).add_each(signs, [None, *np.sign(numbers)], None)

        sums, signs = rows.fold(Fold(start, add))
        (gram,) = sums.matrices()
        self._old_sum = gram[:, x.constant, x.constant].sum(axis=(1, 2))
        mean_square = np.diagonal(gram, axis1=1, axis2=2) / self._old_sum[:, None]
        # A number that equals its target in every row needs no tilt.
        self._used = mean_square > (_CONSTANT * self.means) ** 2
        self._gram = _of_used(gram, self._used)
        # The first sum counts the rows. Only signs that are all alike add up to as much.
        one_sided = (abs(signs[1:]) == signs[0]).T
        self.failures.check_numbers(one_sided & self._used[:, x.first_number :])
        self.failures.check_consistency(self._gram, self.target)

    def _first_step(self) -> NewtonSearch:
        """Start where every row has the same ratio, so that X′WX gives the derivatives."""
        constant = self.covariates.x.constant
        solvable = self.failures.solvable
        eta = np.where(solvable, self.function.inverse(self.size / self._old_sum), 0)
        start = np.zeros_like(self.target)
        start[:, constant] = eta[:, None]
        integral, ratio, derivative = self.function.terms(eta)
        gradient = self.target - ratio[:, None] * self._gram[:, constant].sum(axis=1)
        step = _newton_step(self._gram * derivative[:, None, None], gradient)
        return NewtonSearch(
            best=start,
            value=self.size * eta - self._old_sum * integral,
            step=self._shortened(step, np.arange(len(step))) * solvable[:, None],
            searching=solvable.copy(),
            noise=_NOISE * self.size,
        )

    def _try(self, search: NewtonSearch, trial: Trial) -> None:
        sums = self._sums(trial)
        at_target = (trial.point * self.target[trial.groups]).sum(axis=1)
        moved = search.keep_if_better(trial, at_target - sums.integral)

        groups = trial.groups[moved]
        used = self._used[groups]
        gradient = (self.target[groups] - sums.totals[moved]) * used
        step = _newton_step(_of_used(sums.hessian[moved], used), gradient)
        decrement = (step * gradient).sum(axis=1)
        search.step[groups] = self._shortened(step, groups)

        # A direction that the Hessian has lost takes no step, so the balance is checked too.
        converged = np.zeros(len(moved), dtype=bool)
        converged[moved] = decrement < _CONVERGED * self.size[groups]
        unmet = np.zeros(len(moved), dtype=bool)
        unmet[moved] = self.failures.unmet(
            self._gram[groups], gradient, self.size[groups]
        )
        hopeless = np.where(converged, unmet, sums.excess <= 0)
        hopeless &= search.searching[trial.groups]
        lost = trial.groups[hopeless]
        self.failures.note_out_of_reach(lost, self._gram[lost], trial.point[hopeless])
        search.searching[trial.groups[converged | hopeless]] = False

    def _sums(self, trial: Trial) -> _TrialSums:
        """Make the one pass of a step."""
        groups, function = trial.groups, self.function
        n_groups = len(groups)
        x = self.covariates.x.centred_on(self.means[groups])
        coefficients = trial.point.T.copy()
        at_target = (trial.point * self.target[groups]).sum(axis=1) / self.size[groups]
        # Rounding must not prove the targets out of reach where they are just met.
        at_target -= _NOISE * (1 + abs(trial.point[:, : x.first_number]).max(axis=1))
        mean_ratio = self.size[groups] / self._old_sum[groups]
        # The exponential is its own derivative, so one matrix gives both derivatives.
        n_weights = 1 if isinstance(function, Raking) else 2

        def start() -> tuple[GramSums, Array]:
            return GramSums.zeros(x, n_groups, n_weights), np.zeros((2, n_groups))

        def add(summary: tuple[GramSums, Array], batch: Batch) -> None:
            grams, (integral, excess) = summary
            factors, numbers = x.factors(batch), x.standardised(batch)
            weight = batch[WEIGHT]
            eta = Predictor(factors, numbers, batch, n_groups)(coefficients)
            terms = function.terms(eta)
            weights = [weight * f for f in (terms.derivative, terms.ratio)[:n_weights]]
            grams.add(factors, numbers, batch.group, weights)
            adder = Adder(batch.group)
            adder.add(integral, weight, terms.integral)
            beyond = function.excess(eta, batch.of(at_target), batch.of(mean_ratio))
            adder.add(excess, weight * beyond)

        grams, (integral, excess) = trial.rows.fold(Fold(start, add))
        matrices = grams.matrices()
        totals = matrices[-1][:, x.constant].sum(axis=1)
        return _TrialSums(integral, totals, matrices[0], excess)

    def _shortened(self, step: Array, groups: Array) -> Array:
        """Limit the root mean square of the change in η, and its mean in each category."""
        gram = self._gram[groups]
        indicators = slice(self.covariates.x.first_number)
        crossed = np.einsum("gij,gj->gi", gram, step)
        overall = np.sqrt((crossed * step).sum(axis=1) / self._old_sum[groups])
        by_category = abs(crossed / np.diagonal(gram, axis1=1, axis2=2))[:, indicators]
        length = np.fmax(overall, np.fmax.reduce(by_category, axis=1))
        return step / np.fmax(length / _LONGEST_STEP, 1)[:, None]


def _of_used(gram: Array, used: Array) -> Array:
    return np.where(used[:, :, None] & used[:, None, :], gram, 0)


def _newton_step(hessian: Array, gradient: Array) -> Array:
    return np.einsum("gij,gj->gi", generalised_inverse(hessian), gradient)
