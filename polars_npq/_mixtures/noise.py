"""The noise of randomizing, which a finite-population correction must leave alone."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from polars_npq._base.types import Array
from polars_npq._inference.standard_errors import StandardErrors
from polars_npq._mixtures.mixing import Mixing


def with_noise(
    mixing: Mixing, errors: StandardErrors, independent_se: Callable[[], Array]
) -> StandardErrors:
    """Give back to the errors what a correction took of the noise of randomizing.

    Asking everybody would not remove that noise. It is at most the variance of independent
    rows, so that is added, times the fraction sampled. `independent_se` may take a pass,
    and is called only if some group has a correction.
    """
    corrected = errors.unsampled < 1
    if not (mixing.is_randomized and corrected.any()):
        return errors
    sampled = 1 - errors.unsampled
    se = np.sqrt(errors.se**2 + sampled * independent_se() ** 2)
    return replace(
        errors,
        se=np.where(corrected, se, errors.se),
        unsampled=np.maximum(errors.unsampled, 1),
    )
