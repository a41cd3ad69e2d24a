"""How many people to ask."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, overload

import numpy as np

from polars_npq._base import checks
from polars_npq._inference.distributions import normal_critical
from polars_npq._mixtures.mixing import checked_mixing
from polars_npq._mixtures.randomization import Randomization

# Fewer answers show no spread, and so give no interval.
_LEAST_SAMPLE = 2


@overload
def rr_sample_size(
    design: Randomization | float,
    *,
    decoy: Mapping[Any, float] | None = None,
    prevalence: float,
    half_width: float,
    confidence: float = 0.95,
) -> int: ...


@overload
def rr_sample_size(
    design: Mapping[Any, float],
    *,
    decoy: Mapping[Any, float] | None = None,
    prevalence: float,
    half_width: float,
    confidence: float = 0.95,
) -> dict[Any, int]: ...


def rr_sample_size(
    design: Randomization | float | Mapping[Any, float],
    *,
    decoy: Mapping[Any, float] | None = None,
    prevalence: float,
    half_width: float,
    confidence: float = 0.95,
) -> int | dict[Any, int]:
    """Return how many people to ask, to estimate a prevalence by randomized response.

    It is for a yes-or-no question and a simple random sample. For a survey with weights
    or clusters, multiply by the design effect that you expect.

    Parameters
    ----------
    design
        One of `npq.rr`, or the chance of a true answer. For two samples and an unrelated
        question, each sample's chance of the sensitive one: `{"A": 0.8, "B": 0.2}`.
    decoy
        The chances of yes (1) and no (0) when the sensitive question is not answered. For
        two samples it is your guess at the unrelated question's rate. A named randomization
        takes none, and a `design` of 1, which is a direct question, needs none.
    prevalence
        Your guess at the share who would truthfully say yes.
    half_width
        The margin of error: 0.03 for three percentage points either way.
    confidence
        The chance that the estimate falls within that margin.

    Returns
    -------
    int or dict
        The sample's size or, for two samples, each one's size, split so that their sum
        is least.

    See Also
    --------
    polars_npq.frame : Its `rr_estimate` with `"mean"` estimates the prevalence.

    Examples
    --------
    >>> goal = {"prevalence": 0.1, "half_width": 0.03}
    >>> npq.rr_sample_size(npq.rr.forced(1 / 6, 1 / 6), **goal)
    1718
    >>> npq.rr_sample_size({"A": 0.8, "B": 0.2}, decoy={0: 0.7, 1: 0.3}, **goal)
    {'A': 1203, 'B': 380}
    """
    prevalence = checks.probability("prevalence", prevalence, ends=True)
    half_width = checks.probability("half_width", half_width)
    z = normal_critical(checks.probability("confidence", confidence))
    if isinstance(design, Mapping):
        c = checked_mixing(design, None, 1, sampled=True).coefficients
        if len(design) != 2:
            raise ValueError(
                f"design must have one sample or two; got {dict(design)!r}"
            )
        truth = np.array(
            [checks.listed("design", v)[0] for v in design.values()], float
        )
    elif isinstance(design, Randomization):
        if design.columns:
            raise ValueError(
                "chances that differ by row serve estimates from data; here they must be "
                f"numbers, but got {design}"
            )
        named = checked_mixing(design.of_one_category(), decoy, 1, sampled=False)
        c, truth = named.coefficients, 1 / named.coefficients
        decoy = dict(enumerate(named.decoy_chances))
    else:
        if decoy is None and design == 1:
            decoy = {0: 1}
        c = checked_mixing(design, decoy, 1, sampled=False).coefficients
        truth = 1 / c

    yes = truth * prevalence + (1 - truth) * _yes_rate(decoy)
    # The variance Σ spread²/nᵢ is least, for its total, with each nᵢ in step with spread.
    spread = abs(c) * np.sqrt(yes * (1 - yes))
    exact = spread * spread.sum() * (z / half_width) ** 2
    sizes = [max(int(n), _LEAST_SAMPLE) for n in np.ceil(exact)]
    if isinstance(design, Mapping):
        return dict(zip(design, sizes, strict=True))
    return sizes[0]


def _yes_rate(decoy: Mapping[Any, float] | None) -> float:
    if not isinstance(decoy, Mapping) or not set(decoy) <= {0, 1}:
        raise ValueError(
            "decoy must give the chances of yes (1) and no (0) when the sensitive question "
            f"is not answered, such as {{1: 0.3, 0: 0.7}}; got {decoy!r}"
        )
    return float(checks.shares("decoy", decoy.values()) @ np.array(list(decoy), float))
