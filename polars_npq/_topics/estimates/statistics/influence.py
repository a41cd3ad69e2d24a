"""A category, as the kernels see it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from polars_npq._inference.variance.scores import Among
from polars_npq._topics.estimates.statistics.variates import Variate


class Label(NamedTuple):
    """One category of a label input."""

    name: str
    code: int

    def indicator(self, y: Variate) -> Among:
        """Return the score of the category's proportion among the rows of y."""
        codes = np.array([self.code])
        return Among(self.name, codes, domain=y.domain, estimand="proportion")
