"""How the true distribution is a mix of the samples' distributions of answers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, TypeAlias

import numpy as np

from polars_npq._base import checks
from polars_npq._base.types import Array
from polars_npq._mixtures.randomization import Randomization

DesignArgument: TypeAlias = (
    Randomization | float | Mapping[Any, float] | Mapping[Any, Sequence[float]]
)

# Beyond this, a matrix of chances is singular but for rounding.
_WORST_CONDITION = 1e10
# A coefficient this much smaller than the largest is the rounding of a 0.
_ROUNDING = 1e-14


@dataclass(frozen=True)
class Mixing:
    """F = Σᵢ cᵢGᵢ, from (5.4), plus a multiple of the decoy's known distribution."""

    # Empty for one sample.
    labels: list[Any]
    coefficients: Array
    decoy_answers: list[Any]
    decoy_chances: Array
    decoy_coefficient: float
    # Samples of the study whose rows are left out, because their coefficient is 0.
    unused: Sequence[Any] = ()
    # If the randomization has a name. Its answers are then the decoy's, and no others.
    randomization: Randomization | None = None

    @property
    def by_row(self) -> bool:
        """Say if the chances differ by row. The coefficients are then a direct question's."""
        return self.randomization is not None and bool(self.randomization.columns)

    @property
    def arm_coefficients(self) -> Array:
        """Return the coefficients of the samples, and then of the decoy if there is one."""
        decoy = [self.decoy_coefficient] if self.decoy_answers else []
        return np.append(self.coefficients, decoy)

    @property
    def is_randomized(self) -> bool:
        """Say if the estimate is more than the answers of a sample that was asked directly."""
        return self.by_row or bool(np.count_nonzero(self.arm_coefficients) > 1)

    def without_unused(self) -> Mixing:
        """Return the mixing of just the samples that enter the estimate."""
        size = abs(self.coefficients)
        used = size > _ROUNDING * size.max()
        return replace(
            self,
            labels=list(compress(self.labels, used)),
            coefficients=self.coefficients[used],
            unused=list(compress(self.labels, ~used)),
        )


def checked_mixing(
    design: DesignArgument,
    decoy: Mapping[Any, float] | None,
    question: int,
    *,
    sampled: bool,
) -> Mixing:
    """Check the arguments; `sampled` says whether a `sample` column was named."""
    if isinstance(design, Randomization):
        if sampled or decoy is not None or question != 1:
            raise ValueError(
                f"the randomization {design} takes no sample, decoy or question"
            )
        return named_mixing(design)
    if isinstance(design, Mapping):
        if not sampled or decoy is not None:
            raise ValueError(
                "a randomization with several samples needs sample=, the column of their "
                "labels, and takes no decoy"
            )
        chances = _chance_matrix(design)
        row = checks.integer("question", question, most=len(chances)) - 1
        return Mixing(list(design), np.linalg.inv(chances)[row], [], np.zeros(0), 0.0)

    if not checks.is_number(design):
        raise TypeError(
            "design must be one of npq.rr, or the chance of a true answer, or map each "
            f"sample to its chances; got {design!r}"
        )
    if not 0 < design <= 1:
        raise ValueError(
            f"design must be a chance above 0 and at most 1; got {design!r}"
        )
    if sampled or not isinstance(decoy, Mapping):
        raise ValueError(
            "a randomization of one chance needs decoy=, which maps each decoy answer to its "
            f"probability, and takes no sample; got decoy={decoy!r}. For a yes-or-no "
            "question, name the randomization, as in npq.rr.warner(0.7)"
        )
    checks.integer("question", question, most=1)
    shares = checks.shares("decoy", decoy.values())
    truth = float(design)
    return Mixing([], np.array([1 / truth]), list(decoy), shares, 1 - 1 / truth)


def named_mixing(randomization: Randomization) -> Mixing:
    """Return the decoy, and the chance of a true answer, that record the same answers.

    That chance is the slope, which Warner's method may make negative.
    """
    answers = randomization.answers
    shares = np.full(len(answers), 1 / len(answers))
    truth = 1.0
    if not randomization.columns:
        floor, slope = randomization.chances()
        floors = np.hstack(randomization.floors(floor, slope)).clip(0)
        truth = slope.item()
        shares = floors / floors.sum() if floors.any() else shares
    coefficients = np.array([1 / truth])
    return Mixing([], coefficients, answers, shares, 1 - 1 / truth, (), randomization)


def _chance_matrix(design: Mapping[Any, Any]) -> Array:
    count = len(design)
    if count < 2:
        raise ValueError(f"design must have at least two samples; got {dict(design)!r}")
    rows = []
    for label, chances in design.items():
        name = f"design[{label!r}]"
        if count == 2 and checks.is_number(chances):
            first = checks.probability(name, chances, ends=True)
            chances = [first, 1 - first]
        listed = checks.listed(name, chances)
        if len(listed) != count:
            raise ValueError(
                f"{name} must have a chance for each of {count} questions, as many as "
                f"there are samples; got {chances!r}"
            )
        rows.append(checks.shares(name, listed))
    matrix = np.array(rows)
    if np.linalg.cond(matrix) > _WORST_CONDITION:
        fault = "equal chances" if count == 2 else "a singular matrix of chances"
        raise ValueError(
            f"design must tell the questions apart, but has {fault}; got {dict(design)!r}"
        )
    return matrix
