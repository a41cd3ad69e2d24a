"""The maximum of the profile likelihood (2.2): a multinomial logistic regression.

Newton's method runs in all groups at once, halving any step that loses ground. Each
group's first sample has its coefficients fixed at zero, whichever is the reference.

Orthonormal terms may ask for a *ridge*: a normal prior on the slopes, about 0, with the
information of that many rows. The maximum is then finite whatever the samples.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import IntEnum
from itertools import combinations_with_replacement

import numpy as np

from polars_npq._arrays.hashing import mix
from polars_npq._arrays.segments import Adder
from polars_npq._base.types import Array
from polars_npq._inference.calibration.newton import NewtonSearch
from polars_npq._rows.rows import Batch, Fold, Rows
from polars_npq._topics.tilt.model.samples import PART, weighted

MOST_ITERATIONS = 100
# A ridge makes sure of a maximum, but distant samples take many halved steps to reach it.
_MOST_WITH_RIDGE = 400
# The Newton decrement per row at which the information, too, is good to nine digits.
_CONVERGED = 1e-18
# At a maximum the decrement is squared by each step. Where samples do not overlap it
# only shrinks by a constant factor, while the coefficients grow without end.
_SMALL, _CRAWL = 1e-12, 0.05
# The least eigenvalues of the information, scaled to a unit diagonal.
_COLLINEAR, _SINGULAR = 1e-11, 1e-14
# Relative rounding error allowed in a log-likelihood.
_NOISE = 1e-11
# Groups of more rows than this start from the fit to about this many.
_SUBSAMPLE_ROWS = 1 << 15
_LARGE = 8 * _SUBSAMPLE_ROWS
_LARGEST = float(np.finfo(np.float64).max)


class Status(IntEnum):
    FITTED = 0
    EMPTY = 1
    ONE_SAMPLE = 2
    COLLINEAR = 3
    NO_OVERLAP = 4
    UNFINISHED = 5


_EXTREME = "one wild value can have the same effect, and may call for a log basis"
REASONS = {
    Status.ONE_SAMPLE: "a group has just one sample, and a tilt needs two",
    Status.COLLINEAR: f"no estimate, as the basis is collinear or constant; {_EXTREME}",
    Status.NO_OVERLAP: f"no finite estimate, as the samples do not overlap; {_EXTREME}",
    Status.UNFINISHED: "the fit did not converge, so the tilt has no estimate",
}


@dataclass(frozen=True)
class Tilt:
    """Coefficients of (1, z), (groups, samples, 1 + terms), and the samples' sizes."""

    theta: Array
    n: Array

    def log_odds(self, batch: Batch) -> list[Array]:
        """Return each later sample's log odds against the first, by row."""
        offset = np.log(self.n / np.where(self.n[:, :1] > 0, self.n[:, :1], 1))
        odds = []
        for s in range(1, self.n.shape[1]):
            eta = batch.of(self.theta[:, s, 0] + offset[:, s])
            for j, z in enumerate(batch.many("z"), start=1):
                eta = eta + batch.of(self.theta[:, s, j]) * z
            odds.append(eta)
        return odds

    def chances(self, batch: Batch) -> list[Array]:
        """Return each sample's chance of having given the row: nₛ times (2.1) or (2.5)."""
        return _softmax(self.log_odds(batch))[0]


def _softmax(odds: list[Array]) -> tuple[list[Array], Array, Array]:
    """Return the chances, and the shift and sum from which their logarithms follow."""
    top = np.maximum(odds[0], 0)
    for eta in odds[1:]:
        np.maximum(top, eta, out=top)
    powers = [np.exp(-top), *(np.exp(eta - top) for eta in odds)]
    total = sum(powers[1:], start=powers[0])
    for power in powers:
        power /= total
    return powers, top, total


@dataclass(frozen=True)
class Fit:
    """A group without an estimate has zero coefficients."""

    tilt: Tilt
    status: Array
    # The gain in log-likelihood over equal samples.
    gain: Array
    # The inverse information, (groups, samples × (1 + terms)) squared.
    covariance: Array
    # Those of the basis's `Terms`.
    used: Array
    ridge: Array | None

    @property
    def fitted(self) -> Array:
        return self.status == Status.FITTED


def blank_unless(known: Array) -> Array:
    """Return 0 for the groups with an estimate and NaN for the rest, to add on."""
    return np.where(known, 0, np.nan)[:, None, None]


def _derivatives(rows: Rows, tilt: Tilt) -> tuple[Array, Array, Array]:
    """Return the log-likelihood, score and information for the samples after the first."""
    n_groups, width, size = tilt.theta.shape
    free = width - 1
    pairs = list(combinations_with_replacement(range(size), 2))

    def start() -> list[Array]:
        shapes = ((), (free, size), (free, size, free, size))
        return [np.zeros((*shape, n_groups)) for shape in shapes]

    def add(sums: list[Array], batch: Batch) -> None:
        x: list[Array | None] = [None, *batch.many("z")]
        odds, adder = tilt.log_odds(batch), Adder(batch.group)
        chances, top, total = _softmax(odds)
        log_chance = -top - np.log(total)
        for s, eta in enumerate(odds):
            member = batch[PART] == s + 1
            # An absent sample's log odds are infinite, and it has no members.
            log_chance += member * np.maximum(eta, -_LARGEST)
            residual = weighted(batch, member - chances[s + 1])
            for j in range(size):
                adder.add(sums[1][s, j], residual, x[j])
            for r in range(s, free):
                spread = weighted(batch, chances[s + 1] * ((r == s) - chances[r + 1]))
                terms = [spread if z is None else spread * z for z in x]
                for j, k in pairs:
                    adder.add(sums[2][s, j, r, k], terms[j], x[k])
        adder.add(sums[0], log_chance, batch.weight)

    likelihood, score, information = rows.fold(Fold(start, add))
    for j, k in pairs:
        information[:, k, :, j] = information[:, j, :, k]
    for s, r in combinations_with_replacement(range(free), 2):
        information[r, :, s] = information[s, :, r]
    flat = free * size
    return likelihood, score.reshape(flat, -1).T, information.reshape(flat, flat, -1).T


def _information_of_a_row(n: Array, used: Array) -> Array:
    """Return it for the later samples, where the samples are equal and terms orthonormal."""
    shares = n[:, 1:] / np.maximum(n.sum(axis=1, keepdims=True), 1)
    between = shares[:, :, None] * (np.eye(shares.shape[1]) - shares[:, None])
    blocks = np.einsum("gsr,gi,ij->gsirj", between, used, np.eye(used.shape[1]))
    return blocks.reshape(len(n), shares.shape[1] * used.shape[1], -1)


def _with_ridge(
    derivatives: tuple[Array, Array, Array], tilt: Tilt, used: Array, ridge: Array
) -> tuple[Array, Array, Array]:
    """Add the prior's logarithm, −θ′Pθ/2, to the log-likelihood and its derivatives."""
    likelihood, score, information = derivatives
    slopes = used & (np.arange(used.shape[1]) > 0)
    precision = ridge[:, None, None] * _information_of_a_row(tilt.n, slopes)
    theta = tilt.theta[:, 1:].reshape(len(used), -1)
    pull = np.einsum("gij,gj->gi", precision, theta)
    return (
        likelihood - (pull * theta).sum(axis=1) / 2,
        score - pull,
        information + precision,
    )


def _free(n: Array, used: Array) -> Array:
    """Return the mask of each group's coefficients, for the samples after the first."""
    return ((n[:, 1:, None] > 0) & used[:, None]).reshape(len(n), -1)


def of_equal_samples(fit: Fit) -> Fit:
    """Return the fit with every coefficient 0. Its terms must be orthonormal."""
    n, size = fit.tilt.n, fit.used.shape[1]
    information = n.sum(axis=1)[:, None, None] * _information_of_a_row(n, fit.used)
    root, _ = inverse_root(information, _free(n, fit.used))
    covariance = np.zeros_like(fit.covariance)
    covariance[fit.fitted, size:, size:] = (root @ root.mT)[fit.fitted]
    return replace(
        fit, tilt=Tilt(np.zeros_like(fit.tilt.theta), n), covariance=covariance
    )


def inverse_root(matrix: Array, used: Array) -> tuple[Array, Array]:
    """Return R with RR′ the inverse, zero for unused terms, and the least eigenvalues."""
    unit = np.sqrt(np.where(used, np.einsum("gii->gi", matrix), 1))
    scaled = matrix / (unit[:, :, None] * unit[:, None, :])
    scaled += np.eye(used.shape[1]) * ~used[:, None]
    values, vectors = np.linalg.eigh(np.nan_to_num(scaled, posinf=0, neginf=0))
    root = vectors / np.sqrt(values[:, None]) * (used / unit)[:, :, None]
    return root, values[:, 0]


def fit_tilt(rows: Rows, n: Array, used: Array, ridge: Array | None) -> Fit:
    """Fit rows with `PART` and `z.j`; `n` has the (groups, samples) sizes."""
    start = np.zeros((*n.shape, used.shape[1]))
    if n.sum(axis=1).max() > _LARGE:
        start = _from_subsample(rows, n, used, ridge)
    return _newton(rows, n, start, used, ridge)


def _from_subsample(rows: Rows, n: Array, used: Array, ridge: Array | None) -> Array:
    """Return starting values. They depend on batching, but the maximum does not."""
    n_groups, width = n.shape
    size = used.shape[1]
    large = n.sum(axis=1) > _LARGE
    stride = int(n.sum(axis=1)[large].min()) // _SUBSAMPLE_ROWS
    stride = max(stride, 512 * (size + 2) * int(n.sum()) // rows.context.budget + 1)

    def thin(batch: Batch) -> Batch:
        drawn = mix(np.arange(len(batch) // stride)) % np.uint64(max(len(batch), 1))
        batch = batch.take(drawn.astype(np.intp))
        return batch.take(large.take(batch.group))

    batch = rows.map(thin).load()
    cell = batch.group * width + batch[PART]
    sizes = np.bincount(cell, batch.weight, minlength=n.size).reshape(n.shape)
    sizes[((sizes > 0) != (n > 0)).any(axis=1)] = 0
    zeros = np.zeros((*n.shape, size))
    subsample = rows.of_batch(batch, n_groups)
    return _newton(subsample, sizes, zeros, used, ridge).tilt.theta


def _newton(
    rows: Rows, n: Array, theta: Array, used: Array, ridge: Array | None
) -> Fit:
    n_groups, width, size = theta.shape
    total, n_samples = n.sum(axis=1), (n > 0).sum(axis=1)
    status = np.select(
        [n_samples == 0, n_samples == 1],
        [Status.EMPTY, Status.ONE_SAMPLE],
        Status.UNFINISHED,
    )
    level = np.where(n > 0, n * np.log(n / total[:, None]), 0).sum(axis=1)
    free = _free(n, used)
    covariance = np.zeros((n_groups, width * size, width * size))
    # The best point is at first that of equal samples, and the first step leads to theta.
    search = NewtonSearch(
        best=np.zeros_like(theta),
        value=level.copy(),
        step=theta.copy(),
        searching=status == Status.UNFINISHED,
        noise=_NOISE * total,
    )
    decrement = np.full(n_groups, np.inf)
    most = MOST_ITERATIONS if ridge is None else _MOST_WITH_RIDGE
    for trial in search.trials(rows, most):
        tilt = Tilt(trial.point, n[trial.groups])
        derivatives = _derivatives(trial.rows, tilt)
        if ridge is not None:
            g = trial.groups
            derivatives = _with_ridge(derivatives, tilt, used[g], ridge[g])
        value, score, information = derivatives
        moved = search.keep_if_better(trial, value)
        g = trial.groups[moved]
        root, least = inverse_root(information[moved], free[g])
        inverse = root @ root.mT
        newton = np.einsum("gij,gj->gi", inverse, score[moved])
        gained = np.einsum("gi,gi->g", newton, score[moved])
        first = np.isinf(decrement[g])
        status[g] = np.select(
            [
                first & (least < _COLLINEAR),
                (least < _SINGULAR)
                | ((gained < _SMALL) & (gained > _CRAWL * decrement[g])),
                (gained < _CONVERGED * total[g]) & (gained <= _CRAWL * decrement[g]),
            ],
            [Status.COLLINEAR, Status.NO_OVERLAP, Status.FITTED],
            Status.UNFINISHED,
        )
        decrement[g] = gained
        covariance[g, size:, size:] = inverse
        search.step[g, 1:] = newton.reshape(len(g), width - 1, size)
        search.searching[g] = status[g] == Status.UNFINISHED

    fitted = status == Status.FITTED
    theta = np.where(fitted[:, None, None], search.best + search.step, 0)
    covariance[~fitted] = 0
    gain = np.maximum(search.value - level, 0)
    return Fit(Tilt(theta, n), status, gain, covariance, used, ridge)
