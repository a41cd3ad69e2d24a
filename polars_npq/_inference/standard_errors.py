"""What is known of some scores' means or totals: their errors, and how good those are."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any

import numpy as np

from polars_npq._base.types import Array
from polars_npq._rows.caveats import Caveats

# A standard error under this share of its estimate is only the rounding of sums.
ROUNDING = 1e-14
# Where the terms of a variance cancel, its rounding is 1e-16 of them, and the error's is the
# root of that. So an error under this share of that of its terms is 0.
CANCELLED = 1e-7


@dataclass(frozen=True)
class StandardErrors:
    """Arrays of (groups, columns), with a column for each variable of the scores."""

    value: Array
    # NaN without degrees of freedom.
    se: Array
    # The clusters less the strata, the replicates' rank less 1, or the rows less 1.
    design_df: Array
    # For Student's t: Satterthwaite's, or for a quantile those of `Degrees.quantile`.
    df: Array
    # Those of a quantile, whatever the score: they count Kish's effective clusters.
    kish_df: Array
    # The domain's observations, their weight, and Kish's effective number of them.
    n: Array
    weight: Array
    n_effective: Array
    # The finite-population correction, averaged over the domain. It is 0 in a census, and
    # for what a calibration fixes.
    unsampled: Array
    # Johnson's term is se·(2z²·skewness + skewness_offset)/6. Without a correction both
    # are Σu³/(Σu²)^1.5. They are 0 unless they were asked for.
    skewness: Array
    skewness_offset: Array
    # For a proportion, the observations with its rarer outcome.
    rarer: Array
    # The error in a simple random sample of the same size, if it was asked for.
    simple_se: Array
    _: KW_ONLY
    caveats: Caveats

    def columns(self, index: Array | slice) -> StandardErrors:
        return self._at(np.s_[:, index])

    def groups(self, index: Array | slice) -> StandardErrors:
        return self._at(index)

    def _at(self, index: Any) -> StandardErrors:
        arrays = (getattr(self, name)[index] for name in _BY_COLUMN)
        return StandardErrors(*arrays, caveats=self.caveats.at(index))

    @property
    def deff(self) -> Array:
        """Return the design effect: the variance over that of a simple random sample."""
        varies = self.simple_se > ROUNDING * abs(self.value)
        return design_effect(self.se, np.where(varies, self.simple_se, np.nan))


def design_effect(se: Array, simple_se: Array) -> Array:
    """Return the ratio of the variances, which is 0 if the design leaves only rounding."""
    ratio = se / simple_se
    return np.where(ratio < CANCELLED, 0, ratio**2)


_BY_COLUMN = [f.name for f in fields(StandardErrors) if not f.kw_only]


def side_by_side(several: Sequence[StandardErrors]) -> StandardErrors:
    if len(several) == 1:
        return several[0]
    shapes = [errors.n.shape for errors in several]
    caveats = Caveats.stacked([errors.caveats for errors in several], shapes, axis=1)
    arrays = (
        np.hstack([getattr(errors, name) for errors in several]) for name in _BY_COLUMN
    )
    return StandardErrors(*arrays, caveats=caveats)
