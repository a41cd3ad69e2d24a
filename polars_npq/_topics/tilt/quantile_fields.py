"""The fields of `tilt_quantiles`, for all of its p or for some."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polars_npq._base.types import Array
from polars_npq._inference.distributions import normal_critical, student_critical
from polars_npq._inference.intervals import order_statistic_ranks
from polars_npq._inference.limits import by_inversion
from polars_npq._rows.rows import Rows
from polars_npq._topics.tilt import covariance, curves, quantiles
from polars_npq._topics.tilt.inverses import Inverses, Jumps
from polars_npq._topics.tilt.model.fit import Fit, blank_unless
from polars_npq._topics.tilt.model.samples import PooledSamples
from polars_npq._topics.tilt.sandwich import Sandwich

_TOO_FEW = (
    "a confidence limit is null, because a sample has too few rows or clusters for this "
    "p and confidence"
)
_HEAPED = (
    "many rows are tied at a quantile, so it has no density and the interval from "
    "bandwidth= may be far too short; leave bandwidth out"
)
# An entry of a covariance matrix, with the arrays made on the way to it.
_ENTRY_BYTES = 64


class TiltQuantileOptions(NamedTuple):
    bandwidth: float | None
    confidence: float
    with_covariance: bool
    details: bool


@dataclass(frozen=True)
class FittedQuantiles:
    """What every p shares. `chances` are the rows, with `add_chances`."""

    samples: PooledSamples
    fit: Fit
    chances: Rows
    inverses: Inverses
    # The place of each group's reference sample, or −1.
    reference: Array
    options: TiltQuantileOptions

    def fields(self, p: Array) -> dict[str, Array]:
        """Return (groups, samples, p) arrays, with the errors of Corollaries 4.1 and 4.2.

        Beside the table's fields there are `gap`, `gap_variance` and `gap_df`, for the check
        of the tilt. Any `covariance` has two more axes, for the other sample and p.
        """
        samples, inverses, options = self.samples, self.inverses, self.options
        n, blank = samples.n, blank_unless(self.fit.fitted)
        levels = np.tile(p, (*n.shape, 1))
        plain_limits = []
        if options.details and samples.plain:
            plain_limits = _plain_limits(n, p, options.confidence)
        jumps, plain = inverses.jumps(
            levels + blank, np.dstack([levels, *plain_limits])
        )
        plain_quantile, *plain_ends = np.dsplit(plain, plain.shape[2] // len(p))
        q, heaped = jumps.value, quantiles.is_heaped(jumps, p, samples.n_effective)

        errors = self._errors(p, jumps, heaped, plain_quantile)
        if samples.plain:
            critical = np.full(q.shape, normal_critical(options.confidence))
            df = np.broadcast_to(n[..., None] - 1, q.shape)
        else:
            critical = student_critical(options.confidence, errors.df)
            df = errors.df
        if options.bandwidth is None:
            limit_at = quantiles.limit_by_inversion(inverses, levels + blank, errors.se)
        else:
            density = curves.density_at(
                self.chances, n, np.nan_to_num(q), options.bandwidth
            )
            limit_at = quantiles.limit_by_density(q, errors.se, density)
            self.chances.warn(np.any(heaped, axis=(1, 2)), _HEAPED)
        ends = by_inversion(limit_at, np.zeros(q.shape), critical, critical)
        lower, upper = map(_finite, ends)
        se = (upper - lower) / (2 * critical)
        lacking = np.isnan(se) & ~np.isnan(q) & ~np.isnan(errors.se)
        self.chances.warn(lacking.any(axis=(1, 2)), _TOO_FEW)

        difference = quantiles.differences(
            q,
            se,
            errors.correlation,
            self.reference,
            heaped,
            limit_at,
            critical,
            all_limits=options.details,
        )
        unreferenced = blank_unless(self.fit.fitted & (self.reference >= 0))
        fields = {
            "quantile": q,
            "lower": lower,
            "upper": upper,
            "se": se,
            "plain_quantile": plain_quantile,
            "variance_ratio": errors.ratio + blank,
            "difference": difference.estimate + unreferenced,
            "difference_se": _finite(difference.se) + unreferenced,
            "gap": errors.gap + blank,
            "gap_variance": errors.gap_variance,
            "gap_df": errors.df,
        }
        if options.details:
            if errors.plain_se is not None:
                ends = by_inversion(inverses.plain, levels, *critical * errors.plain_se)
                plain_ends = list(map(_finite, ends))
            fields |= {
                "difference_lower": _finite(difference.lower) + unreferenced,
                "difference_upper": _finite(difference.upper) + unreferenced,
                "plain_lower": plain_ends[0],
                "plain_upper": plain_ends[1],
                "df": df,
            }
        if options.with_covariance:
            fields["covariance"] = quantiles.quantile_covariance(se, errors.correlation)
        return fields

    def _errors(
        self, p: Array, jumps: Jumps, heaped: Array, plain_quantile: Array
    ) -> quantiles.CdfErrors:
        n_groups, width = self.samples.n.shape
        every_pair = self.options.with_covariance
        blocks = covariance.blocks_of(width, len(p), every_pair=every_pair)
        self.chances.reserve(_ENTRY_BYTES * n_groups * blocks.size * blocks.shape[1])
        points, checked = quantiles.points_of(self.chances, self.fit, jumps, p, heaped)
        errors = quantiles.cdf_errors(self.fit, points, checked, p, heaped, blocks)
        if self.samples.plain:
            return errors
        return quantiles.under_design(
            Sandwich(self.samples, self.fit, self.chances),
            errors,
            points,
            checked,
            p,
            plain_quantile=plain_quantile if self.options.details else None,
            every_pair=every_pair,
        )


def _finite(values: Array) -> Array:
    """Make the open end of an interval null."""
    return np.where(np.isinf(values), np.nan, values)


def _plain_limits(n: Array, p: Array, confidence: float) -> list[Array]:
    """Return the shares at which each sample alone has its exact interval's limits."""
    ranks = order_statistic_ranks(n.reshape(-1, 1), p, np.array(confidence))
    return [rank.reshape(*n.shape, -1) / n[..., None] for rank in ranks]
