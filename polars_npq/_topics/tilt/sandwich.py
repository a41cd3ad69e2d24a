"""The errors of a weighted fit, from each row's score and the shared standard errors.

With πₛ a row's chance of sample s and x = (1, z) its terms, the row's score in the fit's
own equations is e = (1{the row is of r} − πᵣ)·x, over the later samples r. Its score for
F̃ₛ(t) is (πₛ·1{y ≤ t} + a′I⁻¹e)/nₛ, where I is the information and `a` is that of
`covariance.CdfValues`. Each sample's weights were scaled to a fixed sum, so every score is
centred within each sample.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from polars_npq._arrays.segments import Adder
from polars_npq._base.types import Array
from polars_npq._ecdf.thresholds import Thresholds
from polars_npq._inference.error_table import Entry, ErrorTable
from polars_npq._inference.score_errors import ScoreErrors
from polars_npq._inference.standard_errors import StandardErrors
from polars_npq._inference.variance.scores import AtMost, Scores, Values
from polars_npq._rows.rows import Batch, Fold, Rows
from polars_npq._topics.tilt import curves
from polars_npq._topics.tilt.covariance import CdfValues, blocks_of, correlations
from polars_npq._topics.tilt.model.fit import Fit
from polars_npq._topics.tilt.model.samples import PART, PooledSamples

# The key of the fitted scores in a table of errors. Each sample's key is its number.
_FITTED = "fitted"
_NO_DEGREES = (
    "errors are null, because a sample has one row, or no two clusters in one stratum, "
    "and so no degrees of freedom; pool samples"
)
# A batch holds all of a turn's scores at once, in each of a few threads.
_MOST_SCORES, _SCORE_BYTES = 128, 32
_SLOT_BYTES = 64


class FittedErrors(NamedTuple):
    """The errors at each sample's points: arrays of (groups, samples, m)."""

    variance: Array
    # (groups, blocks, points, points), for the `blocks_of` the points that were paired.
    correlation: Array
    # That of `CdfValues.gap`, if it was asked for.
    gap_variance: Array
    # For each sample, those of its own rows' distribution function.
    plain: list[StandardErrors]


def _is_of(sample: int, batch: Batch) -> Array:
    return batch[PART] == sample


def _fit_scores(batch: Batch) -> Iterator[Array]:
    for residual in curves.residuals(batch):
        yield residual
        yield from (residual * z for z in batch.many("z"))


class Sandwich:
    """A fit under weights or a design. `chances` are its rows, with `add_chances`."""

    def __init__(self, samples: PooledSamples, fit: Fit, chances: Rows) -> None:
        self._samples, self._fit, self._chances = samples, fit, chances
        prepare, tilt = samples.prepare, fit.tilt

        def as_given(batch: Batch) -> Batch:
            added = curves.add_chances(tilt, prepare(batch)).columns
            return Batch({**added, **batch.columns}, batch.group)

        # Replicates and a calibration go with the weights as they were given. Clusters can
        # take the scaled.
        rows, weight = chances, samples.n.astype(np.float64)
        if samples.source.deferred or (
            samples.sampling and samples.sampling.calibrated
        ):
            rows, weight = samples.source.map(as_given), samples.weight
        total = weight.sum(axis=1)
        self._errors = ScoreErrors(rows, samples.sampling, total_weight=total)
        # It turns a group's weighted mean into a sum with the scaled weights.
        self._factor = np.nan_to_num(total[:, None] / weight * samples.n)
        self._domains = [partial(_is_of, s) for s in range(samples.n.shape[1])]

    def turns(self, m: int, per_value: int) -> list[slice]:
        """Cut m values of each sample into turns, where each takes so many scores."""
        context = self._chances.context
        most = min(context.budget // (_SCORE_BYTES * context.batch_rows), _MOST_SCORES)
        step = max(most // (per_value * len(self._domains)), 1)
        return [slice(start, start + step) for start in range(0, max(m, 1), step)]

    def of_coefficients(self) -> tuple[Array, Array, Array]:
        """Return the counterpart of `Fit.covariance`, and degrees of freedom.

        Those are each group's, and then the (groups, samples) of the samples alone.
        """
        n_groups, width, size = self._fit.tilt.theta.shape
        count, none = (width - 1) * size, np.zeros((n_groups, 0))
        centred = partial(_centred, self._factor.ravel(), self._means(none)[0], width)
        table, plain = self._ask(
            Values(lambda batch: centred(batch)[2], count),
            [(np.zeros((n_groups, 1)), None)] * width,
            [range(count)],
        )
        meat = _covariances(table, range(count), n_groups)
        bread = self._fit.covariance[:, :, size:]
        own = np.hstack([errors.df for errors in plain])
        return bread @ meat @ bread.mT, table.errors(_FITTED).df[:, 0], own

    def at(
        self,
        points: CdfValues,
        checked: CdfValues | None = None,
        *,
        more_plain: tuple[Array, Array] | None = None,
        every_pair: bool = False,
    ) -> FittedErrors:
        """Return the errors of F̃ at `points`, and of the gaps at those `checked`.

        `plain` is for the same values, and then for `more_plain`: further thresholds,
        with the shares on which to centre them. With `checked`, each point is paired
        with those in its place in the other samples, or with `every_pair`.
        """
        n_groups, width = self._samples.n.shape
        count = len(points.sample)
        shape = (n_groups, width, count // width)
        sets = [points] if checked is None else [points, checked]
        blocks = blocks_of(width, shape[2], every_pair=every_pair)
        if checked is None:
            blocks = blocks[:0]
        thresholds = points.value.reshape(shape)
        centre = (points.cdf + points.gap).reshape(shape)
        if more_plain is not None:
            thresholds = np.dstack([thresholds, more_plain[0]])
            centre = np.dstack([centre, more_plain[1]])
        table, plain = self._ask(
            Values(self._scores(sets), count * len(sets)),
            [(thresholds[:, s], centre[:, s]) for s in range(width)],
            blocks.tolist(),
        )
        se = table.errors(_FITTED).se
        variance = se**2
        covariances = np.zeros((n_groups, *blocks.shape, blocks.shape[1]))
        for b, columns in enumerate(blocks.tolist()):
            covariances[:, b] = _covariances(table, columns, n_groups)
        known = np.hstack([errors.df[:, :1] for errors in plain])[..., None] > 0
        own, gaps = (
            np.where(known, part.reshape(shape), np.nan)
            for part in (variance[:, :count], variance[:, -count:])
        )
        return FittedErrors(own, correlations(covariances, se[:, blocks]), gaps, plain)

    def _ask(
        self,
        scores: Scores,
        by_sample: Sequence[tuple[Array, Array | None]],
        paired: Sequence[Sequence[int]],
    ) -> tuple[ErrorTable, list[StandardErrors]]:
        """Return the errors of the scores, and of each sample at its own thresholds.

        The table has the covariances within each of the `paired` sets of scores.
        """
        keyed: dict[Hashable, Scores] = {_FITTED: scores}
        for s, (thresholds, centre) in enumerate(by_sample):
            keyed[s] = AtMost(
                "y",
                thresholds,
                domain=self._domains[s],
                centre=centre,
                estimand="quantile",
            )
        jointly = [[Entry(_FITTED, j) for j in columns] for columns in paired]
        table = self._errors.table(keyed, jointly=jointly).result()
        plain = [table.errors(s) for s in range(len(by_sample))]
        rows, fitted = self._chances, self._fit.fitted
        for key in keyed:
            table.errors(key).caveats.only_where(fitted[:, None]).issue(rows)
        df = np.hstack([errors.df[:, :1] for errors in plain])
        lacking = self._samples.present & ~(df > 0)
        rows.warn(lacking.any(axis=1) & fitted, _NO_DEGREES)
        return table, plain

    def _means(self, values: Array) -> tuple[Array, Array]:
        """Return the means of e, and of each πₛ·1{y ≤ t} at (groups, m) values t.

        They are by cell, which is one sample of one group: (e, cells) and (s, cells, m).
        """
        n, size = self._samples.n, self._fit.tilt.theta.shape[2]
        width, cuts = n.shape[1], Thresholds(values)
        self._chances.reserve(_SLOT_BYTES * width * n.size * cuts.slots)

        def start() -> list[Array]:
            shapes = (((width - 1) * size, n.size), (width, n.size * cuts.slots))
            return [np.zeros(shape) for shape in shapes]

        def add(sums: list[Array], batch: Batch) -> None:
            cell = batch.group * width + batch[PART]
            for tables, places, terms in (
                (sums[0], cell, _fit_scores(batch)),
                (sums[1], cuts.slot(batch, batch["y"], cell), batch.many("chance")),
            ):
                adder = Adder(places)
                for table, term in zip(tables, terms, strict=True):
                    adder.add(table, term, batch.weight)

        fit_sums, tables = self._chances.fold(Fold(start, add))
        group, sizes = np.arange(n.size) // width, np.maximum(n.ravel(), 1)
        up_to = cuts.up_to(tables.reshape(width, n.size, -1), group)
        return fit_sums / sizes, up_to / sizes[:, None]

    def _scores(self, sets: Sequence[CdfValues]) -> Callable[[Batch], Iterator[Array]]:
        """Return the scores of F̃ at the first points, and of the gaps at any second."""
        width, size = self._fit.tilt.theta.shape[1:]
        sample, factor = sets[0].sample, self._factor.ravel()
        count, n = len(sample), sets[0].n
        values = np.hstack([points.value for points in sets])
        fit_means, up_to = self._means(values)
        # By point, and then by cell or group, so that each point's are contiguous.
        means = up_to[np.tile(sample, len(sets)), :, np.arange(values.shape[1])]
        a = np.hstack([points.a.reshape(len(n), count, -1) for points in sets])
        slopes = (a @ self._fit.covariance[:, :, size:]).transpose(1, 2, 0).copy()
        cuts, scales = values.T.copy(), 1 / np.tile(n, len(sets)).T
        plain = (sets[-1].cdf + sets[-1].gap).T.copy()
        shared = np.array_equal(sets[0].value, sets[-1].value)

        def scores(batch: Batch) -> Iterator[Array]:
            cell, weight, fit_scores = _centred(factor, fit_means, width, batch)
            y, chances = batch["y"], batch.many("chance")

            def fitted(i: int) -> Array:
                score: Array = chances[sample[i % count]] * (y <= batch.of(cuts[i]))
                score -= means[i].take(cell)
                score *= weight
                for slope, each in zip(slopes[i], fit_scores, strict=True):
                    score += batch.of(slope) * each
                score *= batch.of(scales[i])
                return score

            found = [fitted(i) for i in range(count)]
            yield from found
            members = [
                weight * (batch[PART] == s) for s in range(width * (len(sets) - 1))
            ]
            for i in range(count, len(cuts)):
                score: Array = (y <= batch.of(cuts[i])) - batch.of(plain[i - count])
                score *= members[sample[i - count]]
                score *= batch.of(scales[i])
                score -= found[i - count] if shared else fitted(i)
                yield score

        return scores


def _centred(
    factor: Array, means: Array, width: int, batch: Batch
) -> tuple[Array, Array, list[Array]]:
    """Return each row's cell and factor, and its e, centred and times that factor."""
    cell = batch.group * width + batch[PART]
    weight = factor.take(cell)
    by_score = zip(_fit_scores(batch), means, strict=True)
    return cell, weight, [(e - mean.take(cell)) * weight for e, mean in by_score]


def _covariances(table: ErrorTable, columns: Sequence[int], n_groups: int) -> Array:
    """Return the (groups, m, m) covariances of some of the fitted scores."""
    entries = [Entry(_FITTED, j) for j in columns]
    return table.matrix(entries, np.arange(n_groups)[:, None])[:, 0, :, 0]
