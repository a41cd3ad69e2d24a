"""The kernels of the five tilt methods."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, TypeAlias

import numpy as np

from polars_npq._arrays.segments import offsets_of
from polars_npq._base.errors import OverBudgetError
from polars_npq._base.types import Array
from polars_npq._ecdf.mass import TOLERANCE
from polars_npq._ecdf.thresholds import sums_up_to
from polars_npq._inference.variance.design import SurveyDesign
from polars_npq._rows.results import PerRow, Ragged, Table, TableInPieces, Value
from polars_npq._rows.rows import Batch, Rows
from polars_npq._topics.tilt import covariance, curves, misfit
from polars_npq._topics.tilt.equality import equality_test, rao_scott_test, wald_test
from polars_npq._topics.tilt.every_value import at_every_value
from polars_npq._topics.tilt.inverses import Inverses
from polars_npq._topics.tilt.model.bases import TERMS, BasisName
from polars_npq._topics.tilt.model.fit import (
    REASONS,
    Fit,
    blank_unless,
    fit_tilt,
    of_equal_samples,
)
from polars_npq._topics.tilt.model.samples import (
    PooledSamples,
    find_samples,
    precomputed_if_small,
    weighted,
)
from polars_npq._topics.tilt.quantile_fields import FittedQuantiles, TiltQuantileOptions
from polars_npq._topics.tilt.sandwich import Sandwich

Null: TypeAlias = Literal["equal", "model"]

_TOO_MANY_TERMS = (
    "the test is null, because the design has fewer degrees of freedom than there are "
    "coefficients to test; pool samples, or use a shorter basis"
)


@dataclass(frozen=True)
class TiltModel:
    """A named basis, or, with None, the inputs `basis.j`; its most terms; and the design."""

    basis: BasisName | None
    size: int
    sampling: SurveyDesign | None

    def terms(self, rows: Rows) -> list[str]:
        names = rows.context.names
        if self.basis is None:
            return [names[f"basis.{j}"] for j in range(self.size)]
        return [pattern.format(names["y"]) for pattern in TERMS[self.basis]]


def _fitted(rows: Rows, model: TiltModel) -> tuple[PooledSamples, Fit]:
    samples = find_samples(rows, model.basis, model.size, model.sampling)
    fit = fit_tilt(samples.rows, samples.n, samples.terms.used, samples.terms.ridge)
    for status, reason in REASONS.items():
        rows.warn(fit.status == status, reason)
    return samples, fit


def _with_chances(samples: PooledSamples, fit: Fit) -> Rows:
    return samples.rows.map(partial(curves.add_chances, fit.tilt))


def _with_kept_chances(samples: PooledSamples, fit: Fit) -> Rows:
    """Do `_with_chances` for rows that are read many times."""
    _, width, size = fit.tilt.theta.shape
    return precomputed_if_small(
        _with_chances(samples, fit), samples.n_rows, width + size
    )


def _reference(samples: PooledSamples, label: Any) -> Array:
    if label is None:
        return np.zeros(len(samples.n), dtype=np.intp)
    return samples.place_of("reference", label)


def _by_sample(
    samples: PooledSamples, listed: Array, fields: dict[str, Array]
) -> Table:
    """Make the rows that a mask lists, from arrays like (groups, samples, m)."""
    shape = np.broadcast_shapes(*(a.shape for a in fields.values()))
    kept = np.broadcast_to(listed, shape)
    group, part, _ = np.nonzero(kept)
    values: dict[str, Value] = {
        k: np.broadcast_to(a, shape)[kept] for k, a in fields.items()
    }
    return Table({"sample": samples.labels(group, part), **values}, group)


def _with_covariance(table: Table, listed: Array, matrix: Array) -> Table:
    """Add each row of a (groups, samples, m, samples, m) matrix, for the listed rows."""
    kept = np.broadcast_to(listed, matrix.shape[:3]).reshape(len(matrix), -1)
    square = matrix.reshape(*kept.shape, -1)
    lengths = kept.sum(axis=1)[np.nonzero(kept)[0]]
    lists = Ragged(offsets_of(lengths), square[kept[:, :, None] & kept[:, None]])
    return Table({**table.fields, "covariance": lists}, table.group)


def _in_turns(
    rows: Rows, fields_at: Callable[[Array], dict[str, Array]], values: Array
) -> dict[str, Array]:
    """Return (groups, samples, values) fields, for as many values at a time as fit.

    Several groups are left for the engine to divide, which reads fewer rows.
    """
    turns: list[dict[str, Array]] = []
    done, step = 0, len(values)
    while not turns or done < len(values):
        try:
            turns.append(fields_at(values[done : done + step]))
            done += step
        except OverBudgetError:
            if rows.context.divisible or step <= 1:
                raise
            step = (step + 1) // 2
    return {name: np.dstack([turn[name] for turn in turns]) for name in turns[0]}


def coefficient_table(
    rows: Rows, model: TiltModel, reference: Any, details: bool
) -> Table:
    """Return (α, β) against the reference, with the errors of Theorem 2.1."""
    terms = ["intercept", *model.terms(rows)]
    if len(set(terms[1:])) < model.size:
        raise ValueError(f"basis must have distinct names; give aliases to {terms[1:]}")
    samples, fit = _fitted(rows, model)
    place = _reference(samples, reference)
    sandwich, known = None, samples.present
    if not samples.plain:
        errors = Sandwich(samples, fit, _with_chances(samples, fit))
        sandwich, _, own_df = errors.of_coefficients()
        known = (own_df > 0) & (own_df[np.arange(len(place)), place, None] > 0)
    estimate, matrix = covariance.coefficients(
        fit, place, samples.terms.to_raw, sandwich
    )
    both_known = known[:, :, None, None, None] & known[:, None, None, :, None]
    matrix = np.where(both_known, matrix, np.nan)
    blank = blank_unless(fit.fitted & (place >= 0))
    others = samples.present & (np.arange(samples.n.shape[1]) != place[:, None])
    listed = others[..., None] & fit.used[:, None]
    fields = {
        "term": np.array(terms[: fit.used.shape[1]], dtype=object),
        "estimate": estimate + blank,
        "se": np.sqrt(np.maximum(np.einsum("gsisi->gsi", matrix), 0)) + blank,
    }
    table = _by_sample(samples, listed, fields)
    if not details:
        return table
    return _with_covariance(table, listed, matrix + blank[..., None, None])


def quantile_table(
    rows: Rows, model: TiltModel, p: Array, reference: Any, options: TiltQuantileOptions
) -> Table:
    """Return each sample's quantiles, and check the tilt at them."""
    samples, fit = _fitted(rows, model)
    chances = _with_kept_chances(samples, fit)
    inverses, place = Inverses(chances, samples), _reference(samples, reference)
    fields_at = FittedQuantiles(samples, fit, chances, inverses, place, options).fields
    fields = fields_at(p) if options.with_covariance else _in_turns(rows, fields_at, p)
    matrix = fields.pop("covariance", None)

    gap, variance, df = (fields.pop(k) for k in ("gap", "gap_variance", "gap_df"))
    n_effective = samples.n_effective[..., None]
    misfits = misfit.misfits(gap, variance, n_effective, df)
    rows.warn(misfits, misfit.misfit_warning(model.basis))
    if options.details:
        fields |= {
            "weight": samples.weight[..., None],
            "n_effective": n_effective,
            "fit_z": misfit.fit_z(gap, variance),
        }
    listed = samples.present[..., None]
    table = _by_sample(samples, listed, {"p": p, **fields})
    return table if matrix is None else _with_covariance(table, listed, matrix)


def distribution_table(
    rows: Rows,
    model: TiltModel,
    at: Array | None,
    bandwidth: float | None,
    details: bool,
) -> Table | TableInPieces:
    """Return (2.3) and (2.5) beside the plain distribution functions."""
    samples, fit = _fitted(rows, model)
    if at is None:
        return at_every_value(samples, fit, bandwidth, with_errors=details)
    many_passes = details and not samples.plain
    chances = (_with_kept_chances if many_passes else _with_chances)(samples, fit)
    fields_at = partial(_distribution_fields, samples, fit, chances, bandwidth, details)
    fields = _in_turns(rows, fields_at, at)
    return _by_sample(samples, samples.present[..., None], {"value": at, **fields})


def _distribution_fields(
    samples: PooledSamples,
    fit: Fit,
    chances: Rows,
    bandwidth: float | None,
    details: bool,
    at: Array,
) -> dict[str, Array]:
    n = samples.n
    by_paper = details and samples.plain
    values = at if bandwidth is None else np.r_[at, at - bandwidth, at + bandwidth]
    sums = sums_up_to(
        chances,
        "y",
        np.tile(values, (len(n), 1)),
        partial(curves.curve_terms, with_errors=by_paper),
        curves.count_curve_terms(fit, with_errors=by_paper),
    )
    by_sample = [
        curves.curve_fields(sums, s, n, fit.covariance, fit.fitted)
        for s in range(n.shape[1])
    ]
    every = {k: np.stack([each[k] for each in by_sample], 1) for k in by_sample[0]}
    fields = {name: array[..., : len(at)] for name, array in every.items()}
    if details and not samples.plain:
        sandwich, se = Sandwich(samples, fit, chances), []
        for span in sandwich.turns(len(at), 1):
            (points,) = curves.points_at(chances, fit, np.tile(at[span], (*n.shape, 1)))
            se.append(np.sqrt(sandwich.at(points).variance))
        # At the last value F̃ is 1, and its error is rounding.
        inside = fields["cdf"] < 1 - TOLERANCE
        fields["se"] = np.dstack(se) * inside + blank_unless(fit.fitted)
    if bandwidth is not None:
        _, low, high = np.dsplit(every["cdf"], 3)
        fields["density"] = curves.density(low, high, bandwidth)
    return fields


def weight_column(rows: Rows, model: TiltModel, target: Any) -> PerRow:
    """Return (2.1) or (2.5): the target's fitted probability of each row."""
    samples, fit = _fitted(rows, model)
    place = samples.place_of("target", target)
    size = np.where(
        fit.fitted & (place >= 0), samples.n[np.arange(len(place)), place], np.nan
    )

    def compute(batch: Batch) -> Array:
        batch = samples.prepare(batch)
        chances = np.array(fit.tilt.chances(batch))
        chance = chances[batch.of(place), np.arange(len(batch))]
        return weighted(batch, chance) / batch.of(size)

    return PerRow(compute)


def _weighted_equality(
    samples: PooledSamples, fit: Fit, basis: BasisName | None
) -> tuple[Array, Array]:
    """Test equality under weights or a design."""
    assumed = of_equal_samples(fit) if basis == "ranks" else fit
    errors = Sandwich(samples, assumed, _with_chances(samples, assumed))
    sandwich, df, own_df = errors.of_coefficients()
    known = np.all((own_df > 0) | ~samples.present, axis=1)
    if basis == "ranks":
        least = np.where(samples.present, own_df, np.inf).min(axis=1)
        return rao_scott_test(
            samples, assumed, sandwich, np.where(known, least, np.nan)
        )
    statistic, pvalue = wald_test(fit, sandwich, np.where(known, df, np.nan))
    samples.rows.warn(fit.fitted & known & np.isnan(pvalue), _TOO_MANY_TERMS)
    return statistic, pvalue


def tilt_test_table(
    rows: Rows, model: TiltModel, null: Null, resamples: int, seed: int
) -> Table:
    samples, fit = _fitted(rows, model)
    if null == "model":
        statistic, pvalue = misfit.model_test(samples.rows, fit, resamples, seed)
    elif samples.plain:
        statistic, pvalue = equality_test(samples.rows, fit)
    else:
        statistic, pvalue = _weighted_equality(samples, fit, model.basis)
    blank = blank_unless(fit.fitted).ravel()
    return Table(
        {
            "statistic": statistic + blank,
            "pvalue": pvalue + blank,
            "n": samples.n.sum(axis=1),
        }
    )
