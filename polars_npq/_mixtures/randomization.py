"""Randomizations that are known by name.

Each records an answer that a share π of people would truly give with chance c + d·π. Here
c is the "floor" and d the "slope". They are numbers, or differ from row to row.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from polars_npq._base.types import Array
from polars_npq._rows.rows import Batch

# A smaller slope is the rounding of 0, as in 1 − 0.7 − 0.3.
_LEAST_SLOPE = 1e-12


class Bounds(NamedTuple):
    """What an argument may be, as a test of arrays and in words."""

    holds: Callable[[Array], Array]
    words: str


_CHANCE = Bounds(lambda p: (p >= 0) & (p <= 1), "between 0 and 1")
BOUNDS = dict.fromkeys(("p", "rate", "yes", "no"), _CHANCE) | {
    "epsilon": Bounds(lambda epsilon: epsilon > 0, "positive"),
    "categories": Bounds(
        lambda k: (k >= 2) & (k == np.rint(k)), "a whole number, at least 2"
    ),
}


def _local_dp(epsilon: Array, categories: Array) -> tuple[Array, Array]:
    # In this form a large epsilon cannot overflow.
    other = np.exp(-epsilon)
    total = 1 + (categories - 1) * other
    return other / total, -np.expm1(-epsilon) / total


# From each one's arguments to its floor and slope.
_FORMULAS: dict[str, Callable[..., tuple[Array, Array]]] = {
    "warner": lambda p: (1 - p, 2 * p - 1),
    "crosswise": lambda p: (1 - p, 2 * p - 1),
    "triangular": lambda p: (p, 1 - p),
    "forced": lambda yes, no: (yes, 1 - yes - no),
    "unrelated": lambda p, rate: ((1 - p) * rate, p),
    "local_dp": _local_dp,
}


@dataclass(frozen=True, eq=False, repr=False)
class Randomization:
    """How answers were randomized. The functions of `npq.rr` make one."""

    name: str
    # The call as it was written.
    text: str
    # The arguments that are numbers, and those that are columns. A column is an expression
    # until `reading` names its input.
    numbers: Mapping[str, float]
    columns: Mapping[str, Any]
    # The categories, if they were listed. Otherwise the answers are no and yes, 0 and 1.
    labels: tuple[Any, ...] | None = None

    def __repr__(self) -> str:
        return self.text

    @property
    def answers(self) -> list[Any]:
        return [0, 1] if self.labels is None else list(self.labels)

    @property
    def rule(self) -> str:
        """Return the sentence that says which answers there may be."""
        if self.labels is not None:
            return f"answers must be among the categories of {self}"
        rule = f"answers under {self} must be 1 or True for yes, and 0 or False for no"
        if self.name == "local_dp":
            rule += ", unless categories lists them"
        return rule

    def reading(self, prefix: str) -> Randomization:
        """Return it for a kernel, whose batches have its columns as `prefix.argument`."""
        return replace(
            self, columns={name: f"{prefix}.{name}" for name in self.columns}
        )

    def of_one_category(self) -> Randomization:
        """Return it for answers that say only whether one category was recorded."""
        return replace(self, labels=None)

    def chances(self, batch: Batch | None = None) -> tuple[Array, Array]:
        """Return the floor and the slope: single ones, or by row of a batch."""
        given = {name: np.array([number]) for name, number in self.numbers.items()}
        if batch is not None:
            given |= {name: batch[key] for name, key in self.columns.items()}
        floor, slope = _FORMULAS[self.name](**given)
        if (useless := abs(slope) < _LEAST_SLOPE).any():
            row = useless.argmax()
            values = (f"{k}={float(v[row % len(v)])!r}" for k, v in given.items())
            raise ValueError(
                f"npq.rr.{self.name} must leave the true answer some say in what is "
                f"recorded; got {', '.join(values)}"
            )
        return floor, slope

    def floors(self, floor: Array, slope: Array) -> list[Array]:
        """Return the floor of each of the `answers`. With the slope they sum to 1."""
        if self.labels is None:
            return [1 - slope - floor, floor]
        return [floor] * len(self.labels)
