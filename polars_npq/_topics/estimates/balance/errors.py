"""The errors of tilted scores, which allow for the fit of the tilt and for its target.

With v summing to 1, a tilted score's error is that of the total of

    u = v·e in the tilted rows, plus (w/W)·b′(x − t) in the target's rows,

where e and b are the residuals and slopes of its regression on x. The second term is b′T,
with T the error of the target's means. So one ordinary table has the residuals and the
target's x, and the covariance of any two scores follows from theirs.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from polars_npq._base.rounds import places_of
from polars_npq._base.types import Array
from polars_npq._inference.error_table import Entry, ErrorTable
from polars_npq._inference.score_errors import ScoreErrors
from polars_npq._inference.standard_errors import StandardErrors
from polars_npq._inference.variance.pools import GroupPairs
from polars_npq._inference.variance.scores import Among, Domain, Scores, Values
from polars_npq._rows.pending import Pending
from polars_npq._rows.rows import Batch, Rows
from polars_npq._topics.estimates.balance.regression import (
    TiltedScores,
    TiltRegression,
    regressions,
)
from polars_npq._topics.estimates.balance.tilts import Target, TiltedRows
from polars_npq._topics.estimates.statistics.variates import Ratio

# Residuals lack the fraction of the variance that is their leverage. The limits make up for
# no more than the first of these, and a mean leverage above the second is warned of.
_MOST_LEVERAGE = 0.9
_HIGH_LEVERAGE = 0.1
_POOR_OVERLAP = (
    "a few rows decide the balance, because the group is small or overlaps poorly with "
    "its target, so an interval may be too short, or a p-value too small; merge "
    "categories, leave a column out of balance=, or pool groups"
)


class _ResidualsKey(NamedTuple):
    """The key of the residuals of several scores, which are summed as one."""

    residuals: int


class _TargetKey(NamedTuple):
    """The key of some columns of x, in the target's rows of a tilt."""

    ratio: Ratio
    first_column: int


class _TiltedKey(NamedTuple):
    """What is known of the tilted scores that have one key."""

    tilt: TiltedRows
    regression: TiltRegression
    # Where the table has their residuals.
    key: _ResidualsKey
    columns: slice


@dataclass(frozen=True)
class BalancedErrors:
    """Does what `ScoreErrors.table` does, for scores of which some have a `tilt`."""

    tilts: Mapping[Ratio, TiltedRows]
    # None if the targets are known.
    target: Target | None

    @property
    def pools_groups(self) -> bool:
        return self.target is not None and not self.target.pools.apart

    def table(
        self,
        errors: ScoreErrors,
        rows: Rows,
        scores: Mapping[Hashable, Scores],
        *,
        jointly: Iterable[Sequence[Entry]],
        across: GroupPairs | None,
        skewness: bool,
        simple: bool,
    ) -> Pending[BalancedTable]:
        tilted, residuals = self._regressed(rows, scores)
        untilted = {key: scores[key] for key in scores if key not in tilted}
        of_targets: dict[Hashable, Scores] = {}
        if self.target is not None:
            used = dict.fromkeys(known.tilt.ratio for known in tilted.values())
            for ratio in used:
                of_targets |= _target_scores(self.tilts[ratio], self.target)
        entries = _Entries(tilted, of_targets)
        table = errors.table(
            {**untilted, **residuals, **of_targets},
            jointly=list(entries.wanted_pairs(jointly)),
            across=across,
            skewness=skewness,
            simple=simple,
        )
        return Pending(
            lambda: BalancedTable(table.result(), entries, self.target, simple)
        )

    def _regressed(
        self, rows: Rows, scores: Mapping[Hashable, Scores]
    ) -> tuple[dict[Hashable, _TiltedKey], dict[Hashable, Scores]]:
        """Return what is known of each tilted key, and the residuals that stand for them."""
        keys = [key for key in scores if scores[key].tilt is not None]
        values = [_as_values(scores[key]) for key in keys]
        # Scores of one kind have their residuals worked out together.
        kinds = list(places_of(scores.kind for scores in values).values())
        joined = [Values.joined([values[j] for j in places]) for places in kinds]
        by_tilt = places_of(scores.tilt for scores in joined)
        all_scores = [
            TiltedScores(self.tilts[ratio], [joined[k] for k in places])  # type: ignore[index]
            for ratio, places in by_tilt.items()
        ]
        fits = regressions(rows, all_scores)

        tilted: dict[Hashable, _TiltedKey] = {}
        residuals: dict[Hashable, Scores] = {}
        for of_tilt, fit, places in zip(
            all_scores, fits, by_tilt.values(), strict=True
        ):
            for k, span in zip(places, _spans(of_tilt.scores), strict=True):
                key = _ResidualsKey(k)
                of_kind = fit.of_variables(span)
                residuals[key] = of_kind.residuals(joined[k])
                members = [values[j] for j in kinds[k]]
                for j, columns in zip(kinds[k], _spans(members), strict=True):
                    regression = of_kind.of_variables(columns)
                    tilted[keys[j]] = _TiltedKey(of_tilt.tilt, regression, key, columns)
        return tilted, residuals


def _spans(all_scores: Sequence[Scores]) -> Iterator[slice]:
    """Yield the columns of each of some scores that lie side by side."""
    start = 0
    for scores in all_scores:
        yield slice(start, start + scores.m)
        start += scores.m


def _as_values(scores: Scores) -> Values:
    if isinstance(scores, Values):
        return scores
    every = np.arange(scores.m)
    return Values(
        lambda batch: scores.variables(batch, every),
        scores.m,
        estimand=scores.estimand,
        domain=scores.domain,
        tilt=scores.tilt,
        centre=scores.centre,
    )


def _target_scores(tilt: TiltedRows, target: Target) -> dict[Hashable, Scores]:
    """Return the scores of the means of x, in its order. A constant needs none."""
    pools = target.pools
    # The groups of a pool have one target, which the scores see as one group.
    means = np.empty((pools.size, tilt.means.shape[1]))
    means[pools.of] = tilt.means
    x = tilt.tilting.x.centred_on(means)

    def numbers(batch: Batch) -> Iterable[Array]:
        return iter(x.standardised(batch))

    domain: Domain | None = tilt.y.domain
    is_target = np.isin(np.arange(len(target.group)), target.group[tilt.tilted])
    if pools.apart:
        domain = partial(_in_target, is_target, domain)

    by_first_column: dict[int, Scores] = {
        span.start: Among(name, np.arange(x.categories[name]))
        for name, span in x.spans.items()
    }
    if x.numbers:
        by_first_column[x.first_number] = Values(numbers, len(x.numbers))
    # Of all estimands, a quantile needs the fewest sums of the weights.
    return {
        _TargetKey(tilt.ratio, first): replace(
            scores,
            estimand="quantile",
            domain=domain,
            pools=None if pools.apart else pools,
        )
        for first, scores in by_first_column.items()
    }


def _in_target(is_target: Array, domain: Domain | None, batch: Batch) -> Array:
    """Say which rows are in a reference. The other samples' means of x are not needed."""
    inside = is_target.take(batch.group)
    return inside if domain is None else inside & domain(batch)


class _Entries:
    """Says which entries of the ordinary table stand for each of the caller's."""

    def __init__(
        self,
        tilted: Mapping[Hashable, _TiltedKey],
        of_targets: Mapping[Hashable, Scores],
    ) -> None:
        self.tilted = tilted
        self._of_target: dict[Ratio, list[Entry]] = {}
        for key, scores in of_targets.items():
            assert isinstance(key, _TargetKey)
            entries = self._of_target.setdefault(key.ratio, [])
            entries += [Entry(key, column) for column in range(scores.m)]

    def residual(self, entry: Entry) -> Entry:
        """Return a tilted score's residuals. Any other score is its own residual."""
        if entry.key not in self.tilted:
            return entry
        known = self.tilted[entry.key]
        return Entry(known.key, known.columns.start + entry.column)

    def target(self, entry: Entry) -> list[Entry]:
        """Return the means of x in a score's target; none unless that is estimated."""
        if entry.key not in self.tilted:
            return []
        return self._of_target.get(self.tilted[entry.key].tilt.ratio, [])

    def slopes(self, entry: Entry) -> Array:
        """Return the (groups, target's entries) b. A leading constant has no entry."""
        slopes = self.tilted[entry.key].regression.slopes[entry.column]
        return slopes[-len(self.target(entry)) :].T

    def wanted_pairs(self, jointly: Iterable[Sequence[Entry]]) -> Iterator[list[Entry]]:
        """Yield lists for the ordinary table, from those of the caller."""
        # Each variable's own error needs its covariances with its target.
        alone = [
            [Entry(key, column)]
            for key, known in self.tilted.items()
            for column in range(known.regression.mean.shape[1])
        ]
        together: dict[tuple[Entry, ...], None] = {}
        for entries in (*jointly, *alone):
            residuals = [self.residual(entry) for entry in entries]
            targets = dict.fromkeys(t for entry in entries for t in self.target(entry))
            together[tuple(targets)] = None
            yield residuals
            yield from map(list, product(residuals, targets))
        yield from map(list, together)


def _by_pair(factors: Array) -> Array:
    """Return the (n, k, m, k, m) products of every two of some (n, k, m) factors."""
    return np.asarray(factors[:, :, :, None, None] * factors[:, None, None])


@dataclass(frozen=True)
class BalancedTable:
    """Answers as an `ErrorTable` does."""

    _table: ErrorTable
    _entries: _Entries
    _target: Target | None
    _has_simple: bool
    # The errors are those for the default limits.
    _widened: bool = False
    _errors: dict[Hashable, StandardErrors] = field(default_factory=dict)

    def widened(self) -> BalancedTable:
        """Return the table with each tilted error over 1 less its mean leverage."""
        return replace(self, _widened=True)

    def __contains__(self, key: Hashable) -> bool:
        return key in self._entries.tilted or key in self._table

    def errors(self, key: Hashable) -> StandardErrors:
        errors = self._unwidened_errors(key)
        if not (self._widened and key in self._entries.tilted):
            return errors
        return replace(errors, se=errors.se * self._widening(key))

    def _widening(self, key: Hashable) -> Array:
        """Return the (groups, 1) factor that makes up for the leverage."""
        leverage = self._entries.tilted[key].regression.leverage[:, None]
        return np.asarray(1 / (1 - leverage.clip(max=_MOST_LEVERAGE)))

    def _unwidened_errors(self, key: Hashable) -> StandardErrors:
        if key not in self._entries.tilted:
            return self._table.errors(key)
        if key not in self._errors:
            self._errors[key] = self._tilted_errors(key)
        return self._errors[key]

    def _tilted_errors(self, key: Hashable) -> StandardErrors:
        known = self._entries.tilted[key]
        regression = known.regression
        errors = self._table.errors(known.key).columns(known.columns)
        entries = [Entry(key, column) for column in range(errors.se.shape[1])]
        groups = np.arange(len(errors.se))

        def errors_of_entries(*, simple: bool) -> Array:
            variances = [self.covariance(e, e, groups, simple=simple) for e in entries]
            return np.sqrt(np.column_stack(variances).clip(0))

        se = np.where(np.isnan(errors.se), np.nan, errors_of_entries(simple=False))
        # The skewness is known of the residuals alone, and the target's term thins it out.
        thinning = np.nan_to_num(errors.se / se, posinf=0).clip(max=1) ** 3
        thinning *= ~self._exact(known)
        # What the tilt fixes at a known target is known as well as in a census.
        fixed = self._exact(known) & (self._target is None)
        poor_overlap = (regression.leverage > _HIGH_LEVERAGE)[:, None]
        errors = replace(
            errors,
            value=regression.mean,
            se=se,
            unsampled=errors.unsampled * ~fixed,
            skewness=errors.skewness * thinning,
            skewness_offset=errors.skewness_offset * thinning,
            rarer=regression.rarer,
            caveats=errors.caveats
            | {_POOR_OVERLAP: np.broadcast_to(poor_overlap, se.shape)},
        )
        if self._has_simple:
            errors = replace(errors, simple_se=errors_of_entries(simple=True))
        return self._with_df_of_target(errors, entries[0])

    def _with_df_of_target(
        self, errors: StandardErrors, entry: Entry
    ) -> StandardErrors:
        """Allow no more degrees of freedom than an estimated target has."""
        if self._target is None:
            return errors
        first, *_ = self._entries.target(entry)
        of_target = self._table.errors(first.key).columns(slice(1))
        of_target = of_target.groups(self._target.group)
        tilted = self._entries.tilted[entry.key].tilt.tilted[:, None]
        df, design_df = (
            np.where(tilted, np.minimum(of_rows, limit), of_rows)
            for of_rows, limit in (
                (errors.df, of_target.df),
                (errors.design_df, of_target.design_df),
            )
        )
        return replace(errors, df=df, design_df=design_df)

    @staticmethod
    def _exact(known: _TiltedKey) -> Array:
        """Say where a score is a function of x. Few rows may fit by chance, and do not count."""
        regression = known.regression
        return regression.exact & (regression.leverage <= _HIGH_LEVERAGE)[:, None]

    def is_exact(self, key: Hashable) -> Array:
        """Say, by group and variable, where a tilted score is a function of x."""
        return self._exact(self._entries.tilted[key])

    def _has_residuals(self, entry: Entry, group: Array) -> Array | bool:
        known = self._entries.tilted.get(entry.key)
        return known is None or ~self._exact(known)[group, entry.column]

    def covariance(
        self,
        a: Entry,
        b: Entry,
        group: Array,
        other: Array | None = None,
        *,
        simple: bool = False,
    ) -> Array:
        """Return Cov(e + b′T, e′ + b′′T′), as its four terms. The groups share a target."""
        other = group if other is None else other
        entries = self._entries
        residuals = entries.residual(a), entries.residual(b)
        covariance = self._table.covariance(*residuals, group, other, simple=simple)
        covariance *= self._has_residuals(a, group) & self._has_residuals(b, other)
        covariance += self._residuals_with_target(a, group, b, other, simple)
        covariance += self._residuals_with_target(b, other, a, group, simple)
        if self._target is not None and entries.target(a) and entries.target(b):
            of_targets = self._table.covariances(
                entries.target(a),
                entries.target(b),
                self._target.group[group],
                simple=simple,
            )
            slopes_a, slopes_b = entries.slopes(a)[group], entries.slopes(b)[other]
            term = np.einsum("gi,gik,gk->g", slopes_a, of_targets, slopes_b)
            covariance += np.where(slopes_a.any(axis=1) & slopes_b.any(axis=1), term, 0)
        return covariance

    def _residuals_with_target(
        self, a: Entry, group: Array, b: Entry, other: Array, simple: bool
    ) -> Array | float:
        """Return the covariance of a's residuals with b's term of the target."""
        entries = self._entries
        if self._target is None or not entries.target(b):
            return 0.0
        covariances = self._table.covariances(
            [entries.residual(a)],
            entries.target(b),
            group,
            self._target.group[group],
            simple=simple,
        )
        slopes = entries.slopes(b)[other]
        term = (covariances[:, 0] * slopes).sum(axis=1) * self._has_residuals(a, group)
        # A group that is not tilted owes nothing to the target, even if its error is unknown.
        return np.where(slopes.any(axis=1), term, 0)

    def matrix(self, entries: Sequence[Entry], groups: Array) -> Array:
        """Return the (n, k, m, k, m) covariances of m entries in each row of (n, k) groups.

        These are the four terms of `covariance`, for one tilt and groups that share a target.
        """
        residuals = [self._entries.residual(entry) for entry in entries]
        kept = np.stack([self._has_residuals(e, groups) for e in entries], axis=-1)
        matrix = self._table.matrix(residuals, groups) * _by_pair(kept)
        if self._target is not None:
            target = self._entries.target(entries[0])
            of_target = self._target.group[groups]
            slopes = np.stack(
                [self._entries.slopes(e)[groups] for e in entries], axis=2
            )
            with_target = self._table.covariances(
                residuals, target, groups.ravel(), of_target.ravel()
            )
            with_target = with_target.reshape(slopes.shape) * kept[..., None]
            crossed = np.einsum("niax,njbx->niajb", with_target, slopes)
            matrix += crossed + crossed.transpose(0, 3, 4, 1, 2)
            of_means = self._table.covariances(target, target, of_target[:, 0])
            matrix += np.einsum("niax,njbx->niajb", slopes @ of_means[:, None], slopes)
        if self._widened:
            matrix *= _by_pair(self._widening(entries[0].key)[groups])
        return np.asarray(matrix)

    def correlation(
        self,
        a: Entry,
        b: Entry,
        group: Array,
        other: Array | None = None,
        *,
        simple: bool = False,
    ) -> Array:
        """Do `covariance` for correlations. They are 0 where an error is 0 or unknown."""
        ratio = self.covariance(a, b, group, other, simple=simple)
        for entry, groups in ((a, group), (b, group if other is None else other)):
            errors = self._unwidened_errors(entry.key)
            ratio /= (errors.simple_se if simple else errors.se)[groups, entry.column]
        return np.nan_to_num(ratio, posinf=0, neginf=0).clip(-1, 1)
