"""The points of each curve, and above all its categories."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import polars as pl

from polars_npq._engine.spec.dtypes import TEXT
from polars_npq._engine.spec.spec import Dtypes, fields_of, shown
from polars_npq._rows.rows import Context
from polars_npq._topics.estimates.binding.inputs import Binding
from polars_npq._topics.estimates.language.formulas import (
    Categories,
    Points,
    Randomized,
    as_level,
)
from polars_npq._topics.estimates.randomized.binding import (
    Reports,
)

# Each category is a row of every group's table, and a sum in every cluster.
_MOST_CATEGORIES = 1000


class Listing:
    """Lists the points of a binding's curves. `reports` describes randomized categories."""

    def __init__(
        self,
        binding: Binding,
        dtypes: Dtypes,
        reports: Callable[[Randomized, str], Reports],
    ) -> None:
        self._binding, self._dtypes, self._reports = binding, dtypes, reports

    def listed(self, axis: Categories) -> list[str] | None:
        """Return the categories, if the dtype lists them."""
        ((name, dtype),) = fields_of(self._dtypes[self._binding.label[axis]]).items()
        if isinstance(dtype, pl.Enum):
            return dtype.categories.to_list()
        if dtype == pl.Boolean:
            return ["false", "true"]
        if not (dtype in TEXT or dtype.is_integer() or dtype == pl.Null):
            raise TypeError(
                f'proportions needs categories, but column "{name}" is {dtype}; cut it into '
                f'bands with pl.col("{name}").bin_intervals(...), or cast codes to an '
                "integer or text"
            )
        return None

    def codes(self, name: str, context: Context) -> dict[Any, int]:
        """Return the code of each value of a label input."""
        _refuse_too_many(len(context.labels[name]) - 1, context.names[name])
        packed = context.labels[name].values()
        return {
            value: code for code, label in enumerate(packed) for value in label.values()
        }

    def points(self, label: str, context: Context) -> Sequence[Any]:
        """Return a curve's points. A category of any imputation is one of them all."""
        found = []
        for axes in zip(
            *(f.axes() for f in self._binding.formulas[label]), strict=True
        ):
            if isinstance(first := axes[0], Points):
                found.append(list(first.shown or ()))
                continue
            listed: dict[str, None] = {}
            seen: set[Any] = set()
            for axis in axes:
                assert isinstance(axis, Categories)
                name, own = self._binding.label[axis], self.listed(axis) or []
                met = self.codes(name, context).keys() - {None}
                if axis.randomized is not None:
                    own, met = self._reports(axis.randomized, name).categories(own, met)
                listed |= dict.fromkeys(own)
                seen |= met
            ordered = sorted(seen, key=lambda value: (isinstance(value, str), value))
            found.append(list(listed | dict.fromkeys(map(as_level, ordered))))
            _refuse_too_many(len(found[-1]), shown(first.of.y))
        for other in found[1:]:
            if other != found[0]:
                raise ValueError(
                    f"the curves in {label!r} must have the same points; got {found[0]} and "
                    f"{other}; for categories, cast the columns to one Enum"
                )
        return found[0] if found else [None]


def _refuse_too_many(count: int, column: str) -> None:
    if count > _MOST_CATEGORIES:
        raise ValueError(
            f'proportions takes at most {_MOST_CATEGORIES:,} categories; column "{column}" '
            "has more; join some of them, or pass the column as by= with count()"
        )
