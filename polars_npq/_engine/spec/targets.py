"""The targets of `calibrate` and `balance=`, checked."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from polars_npq._base import checks
from polars_npq._inference.calibration.targets import Covariate, check_covariates

# Published shares are rounded, so their sum may miss 1, or 100, by this fraction.
_ROUNDED_SHARES = 0.02
# Counts may be rounded too, so two columns' sums may differ by this fraction.
_ROUNDED_COUNTS = 1e-6


class Targets(NamedTuple):
    # By input, with the targets of categories as shares.
    covariates: dict[str, Covariate]
    # By column: the sum of its targets, if they came as counts.
    counts: dict[str, float]

    def population(self) -> float | None:
        """Return the sum that the weights must have, if the targets give one."""
        if not self.counts:
            return None
        (first, size), *others = self.counts.items()
        for name, other in others:
            if abs(other - size) > _ROUNDED_COUNTS * size:
                raise ValueError(
                    f'targets that are counts must have one sum, but those of "{first}" '
                    f'sum to {size:.10g} and those of "{name}" to {other:.10g}. Shares '
                    "must sum to about 1, or to about 100"
                )
        return size


def covariate_input(index: int) -> str:
    return f"covariate{index}"


def read_targets(argument: str, targets: Any) -> Targets:
    if not isinstance(targets, Mapping):
        raise TypeError(
            f"{argument} must be a dict from column names to their targets, such as "
            f'{{"sex": {{"f": 0.51, "m": 0.49}}, "age": 47.2}}; got {targets!r}'
        )
    if not targets:
        raise ValueError(f"{argument} must name at least one column; got {targets!r}")
    covariates = {}
    counts = {}
    sizes = {}
    for index, (name, target) in enumerate(targets.items()):
        if not isinstance(name, str):
            raise TypeError(
                f"the keys of {argument} must be column names; got {name!r}"
            )
        key = covariate_input(index)
        if not isinstance(target, Mapping):
            covariates[key] = Covariate(name, False, _mean(name, target))
            sizes[name] = 1
            continue
        amounts = _amounts(name, target)
        total = sum(amounts.values())
        shares = {category: amount / total for category, amount in amounts.items()}
        covariates[key] = Covariate(name, True, shares)
        sizes[name] = len(shares)
        if all(abs(total / whole - 1) > _ROUNDED_SHARES for whole in (1, 100)):
            counts[name] = total
    check_covariates(sizes, argument)
    return Targets(covariates, counts)


def text_advice(name: str) -> str:
    """Return the advice for a column of text whose target is one number."""
    return f'give "{name}" a dict with the share or count of each category'


def _mean(name: str, target: Any) -> float:
    if not checks.is_number(target):
        raise TypeError(
            f'the target of "{name}" must be its mean, or a dict with the share or count '
            f"of each category; got {target!r}"
        )
    return checks.number(f'the target of "{name}"', target)


def _amounts(name: str, target: Mapping[Any, Any]) -> dict[Any, float]:
    amounts = {}
    for category, amount in target.items():
        if category is None or category != category:
            raise ValueError(
                f'the targets of "{name}" must not include {category!r}; give the nulls a '
                "category of their own with fill_null"
            )
        described = f'the target of {category!r} in "{name}"'
        amounts[category] = checks.number(described, amount)
        if amounts[category] < 0:
            raise ValueError(f"{described} must not be negative; got {amount!r}")
    if not any(amounts.values()):
        raise ValueError(
            f'the targets of "{name}" must have a positive sum; got {target!r}'
        )
    return amounts
