"""The tilt of every group to its target, for each set of rows that some variables have."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from polars_npq._base.types import Array
from polars_npq._inference.calibration.auxiliaries import MOST_COLUMNS
from polars_npq._inference.calibration.coded_numbers import codes_fold, codes_warning
from polars_npq._inference.calibration.solver import Tilting, find_weights
from polars_npq._inference.calibration.targets import Covariate, CovariateColumns
from polars_npq._inference.variance.pools import Pools
from polars_npq._rows.caveats import Caveats
from polars_npq._rows.rows import WEIGHT, Batch, Fold, Rows, concatenate
from polars_npq._topics.estimates.statistics.variates import Ratio, Variate

# Where the means of x come from: the user, each case's reference, or a pool of groups.
TargetKind: TypeAlias = Literal["known", "reference", "pooled"]
# The key of that pool, among those of `over`.
TARGET_POOL: frozenset[str] = frozenset()
# A row outside a variable's domain may have any covariates. Its ratio must stay finite, so
# that a product with 0 is 0.
_LARGEST_RATIO = 1e50
# An estimated target needs the covariance of every two of its columns, in every group.
_MOST_ESTIMATED = 200
_NO_TARGET = "the reference has no rows with a value, to give the target"


@dataclass(frozen=True)
class Balance:
    """What `balance=` and `target=` ask for."""

    covariates: Mapping[str, Covariate]
    target: TargetKind
    # The inputs that are read as numbers by their dtype alone, and so may be codes.
    uncast: Sequence[str]

    @property
    def most_columns(self) -> int:
        return MOST_COLUMNS if self.target == "known" else _MOST_ESTIMATED


@dataclass(frozen=True)
class Target:
    """The rows that give each group an estimated target: those of `pools`, at its `group`."""

    group: Array
    pools: Pools

    def totals(self, by_group: Array) -> Array:
        """Return the sums over each group's target."""
        return self.pools.to_groups(self.pools.sum(by_group))[self.group]


@dataclass(frozen=True)
class TiltedRows:
    """The tilt of the rows in which some variables have values. Arrays are by group."""

    # Any one of those variables, as it is without the tilt.
    y: Variate
    # The column of the ratios v/w.
    ratio: Ratio
    tilting: Tilting
    # (groups, columns of x): the target; and Σw, which the tilt keeps.
    means: Array
    weight: Array
    # False in a group that is its own target, has no rows, or has no solution.
    tilted: Array
    # Each cause for which a group has no solution.
    failures: Caveats
    # Some rows lose all their weight, because their category's target is 0.
    empties_rows: bool


def warnings_of_codes(rows: Rows, balance: Balance) -> list[str]:
    """Say which numbers look like the codes of categories, in one pass."""
    if not balance.uncast:
        return []
    all_codes = rows.fold(codes_fold(balance.uncast))
    texts = (
        codes_warning("balance", balance.covariates[key].name, codes)
        for key, codes in zip(balance.uncast, all_codes, strict=True)
    )
    return [text for text in texts if text is not None]


def fit_tilts(
    rows: Rows,
    variates: Sequence[Variate],
    covariates: CovariateColumns,
    wanted: Array,
    target: Target | None,
) -> dict[str, TiltedRows]:
    """Return the tilt of each variable's column, in the `wanted` groups.

    Each set of rows gets groups of its own, so that one search fits them all.
    """
    by_column = {y.column: y for y in variates}
    model_of = _with_same_rows(rows, list(by_column.values()))
    models = list(dict.fromkeys(model_of.values()))
    n_groups = rows.n_groups
    stacked = covariates.narrowed(_stacked(rows, models, list(covariates.inputs)))
    all_totals = covariates.x.totals(stacked)

    totals = all_totals.reshape(len(models), n_groups, -1)
    weight = totals[..., covariates.x.constant].sum(axis=-1)
    wanted = wanted & (weight > 0)
    if target is None:
        means = np.broadcast_to(covariates.known_means(all_totals), totals.shape)
        lacks_target = np.zeros_like(wanted)
    else:
        of_target = np.array([target.totals(of_model) for of_model in totals])
        target_weight = of_target[..., covariates.x.constant].sum(axis=-1)
        means = np.nan_to_num(of_target / target_weight[..., None])
        lacks_target = wanted & (target_weight == 0)
        wanted &= ~lacks_target & ~_is_own_target(target, weight > 0)
    tilting = find_weights(
        stacked,
        covariates,
        all_totals,
        means.reshape(all_totals.shape),
        wanted=wanted.ravel(),
    )

    tilts = {}
    for index, y in enumerate(models):
        of_model = tilting.of_groups(slice(index * n_groups, (index + 1) * n_groups))
        failures = of_model.failures | {_NO_TARGET: lacks_target[index]}
        tilted = wanted[index] & ~failures.anywhere((n_groups,))
        ratio = Ratio(f"ratio{index}")
        emptied = np.isinf(of_model.coefficients.T) & (totals[index] > 0)
        tilts[y] = TiltedRows(
            y,
            ratio,
            of_model,
            means[index],
            weight[index],
            tilted,
            failures,
            empties_rows=bool(emptied.any()),
        )
    return {column: tilts[model_of[y]] for column, y in by_column.items()}


def _is_own_target(target: Target, has_rows: Array) -> Array:
    """Say, for each set of rows, which groups have all the rows of their targets."""
    n_with_rows = target.totals(has_rows.T.astype(np.intp)).T
    return (n_with_rows == 1) & (target.group == np.arange(len(target.group)))


def _with_same_rows(rows: Rows, variates: Sequence[Variate]) -> dict[Variate, Variate]:
    """Return, for each variable, the first that has values in just the same rows."""
    m = len(variates)
    if m == 1:
        return {y: y for y in variates}

    def add(shared: Array, batch: Batch) -> None:
        # Sums of zeros and ones are exact.
        present = np.array([y.has_value(batch) for y in variates], dtype=np.float64)
        shared += present @ present.T

    shared = rows.fold(Fold(lambda: np.zeros((m, m)), add))
    n = np.diagonal(shared)
    first = ((shared == n) & (shared == n[:, None])).argmax(axis=1)
    return {y: variates[index] for y, index in zip(variates, first, strict=True)}


def _stacked(rows: Rows, models: Sequence[Variate], covariates: Sequence[str]) -> Rows:
    """Return the rows of each variable in turn, each under group codes of its own."""
    n_groups = rows.n_groups
    kept = [*covariates, WEIGHT]
    if len(models) == 1 and models[0].complete:
        return rows

    def rows_of(index: int, batch: Batch) -> Batch:
        present = models[index].has_value(batch)
        batch = batch.only(*kept) if present.all() else batch.only(*kept).take(present)
        return Batch(batch.columns, batch.group + index * n_groups) if index else batch

    def stack(batch: Batch) -> Batch:
        return concatenate([rows_of(index, batch) for index in range(len(models))])

    # The passes then read only these columns.
    needed = {name: name for name in (*kept, *(y.column for y in models))}
    return rows.renamed(**needed).map(stack, len(models) * n_groups)


def tilted_variate(y: Variate, tilt: TiltedRows) -> Variate:
    """Return a variable under its tilt. It has no value in a row that loses its weight."""
    if tilt.empties_rows:
        y = replace(y, column=_kept_column(y.column), complete=False, source=y.column)
    return replace(y, tilt=tilt.ratio)


def _kept_column(column: str) -> str:
    return f"{column}_kept"


def with_ratios(rows: Rows, tilts: Mapping[str, TiltedRows]) -> Rows:
    """Return the rows with the columns that the tilted variables read."""
    tilting_of = {tilt.ratio: tilt.tilting for tilt in tilts.values()}
    emptied = {name: tilt.ratio for name, tilt in tilts.items() if tilt.empties_rows}

    def add_columns(batch: Batch) -> Batch:
        columns = dict(batch.columns)
        for ratio, tilting in tilting_of.items():
            columns[ratio.column] = np.minimum(tilting.ratio(batch), _LARGEST_RATIO)
        for name, ratio in emptied.items():
            kept = columns[ratio.column] > 0
            columns[_kept_column(name)] = np.where(kept, batch[name], np.nan)
        return Batch(columns, batch.group)

    return rows.map(add_columns).precomputed()
