"""The points of each curve, and above all its categories."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import polars as pl

from polars_npq._engine.spec.dtypes import TEXT
from polars_npq._engine.spec.spec import Dtypes, fields_of, shown
from polars_npq._rows.rows import Context
from polars_npq._topics.estimates.binding.inputs import USED, Binding
from polars_npq._topics.estimates.language.formulas import (
    Categories,
    Points,
    Randomized,
    Title,
    as_level,
)
from polars_npq._topics.estimates.randomized.binding import Reports

# Each category is a row of every group's table, and a sum in every cluster.
_MOST_CATEGORIES = 1000


class Listing:
    """Lists the points of a binding's curves. `reports` describes randomized categories.

    A curve has the categories of the whole file, so that a subpopulation shows its empty
    ones. If those are too many, it has just the ones in the rows that it uses.
    """

    def __init__(
        self,
        binding: Binding,
        dtypes: Dtypes,
        reports: Callable[[Randomized, str], Reports],
    ) -> None:
        self._binding = binding
        self._dtypes = dtypes
        self._reports = reports

    def column(self, name: str) -> tuple[str, pl.DataType]:
        """Return the column of a label input, and the dtype that its categories have."""
        column, dtype = next(iter(fields_of(self._dtypes[name]).items()))
        return column, pl.Int64() if _may_have_fractions(dtype) else dtype

    def listed(self, axis: Categories) -> list[str] | None:
        """Return the categories, if the dtype lists them."""
        column, dtype = self.column(self._binding.label[axis])
        if isinstance(dtype, pl.Enum):
            return dtype.categories.to_list()
        if dtype == pl.Boolean:
            return ["false", "true"]
        if not (dtype in TEXT or dtype.is_integer() or dtype == pl.Null):
            raise _no_categories(column, f"is {dtype}")
        return None

    def codes(self, name: str, context: Context) -> dict[Any, int]:
        """Return the code that each category of a label input has in the rows used."""
        return {
            category: code
            for code, category, used in self._occurring(name, context)
            if used
        }

    def _occurring(self, name: str, context: Context) -> list[tuple[int, Any, bool]]:
        """Return each label's code and category, and if its rows are used. Nulls are none."""
        labels = context.labels[name]
        fields = fields_of(self._dtypes[name])
        column = next(iter(fields))
        used = np.ones(len(labels), dtype=bool)
        if USED in fields:
            used = labels.field_values(USED)
        present = labels.field_codes(column) >= 0

        numbered = _may_have_fractions(fields[column])
        if numbered:
            # Every number in an SPSS file is a float, and so are many in Stata's.
            numbers = labels.field_values(column).astype(np.float64)
            fractions = present & (numbers % 1 != 0)
            if (fractions & used).any():
                example = numbers[(fractions & used).argmax()]
                raise _no_categories(column, f"is {fields[column]} and has {example}")
            present &= ~fractions
        _refuse_too_many(int((present & used).sum()), column)

        values = [label[column] for label in labels.values()]
        return [
            (code, int(values[code]) if numbered else values[code], used[code])
            for code in np.flatnonzero(present).tolist()
        ]

    def points(self, title: Title, context: Context) -> Sequence[Any]:
        """Return a curve's points, or just None for a statistic that is no curve."""
        by_imputation = (formula.axes() for formula in self._binding.formulas[title])
        all_axes = list(zip(*by_imputation, strict=True))
        if not all_axes:
            return [None]
        curves = [self._points(axes, context, everywhere=True) for axes in all_axes]
        if any(map(_too_many_categories, all_axes, curves)):
            curves = [
                self._points(axes, context, everywhere=False) for axes in all_axes
            ]

        for axes, curve in zip(all_axes, curves, strict=True):
            if isinstance(axes[0], Categories):
                _refuse_too_many(len(curve), shown(axes[0].of.y))
            if curve != curves[0]:
                raise ValueError(
                    f"the curves in {title.label!r} must have the same points; got {curves[0]} "
                    f"and {curve}; for categories, cast the columns to one Enum"
                )
        return curves[0]

    def _points(
        self, axes: Sequence[Points | Categories], context: Context, *, everywhere: bool
    ) -> list[Any]:
        """Return the points of one argument, given as its axis in each imputation.

        A category of any imputation is one of them all.
        """
        if isinstance(axes[0], Points):
            return list(axes[0].shown or ())
        in_order: dict[str, None] = {}
        to_sort: set[Any] = set()
        for axis in axes:
            assert isinstance(axis, Categories)
            name = self._binding.label[axis]
            listed = self.listed(axis) or []
            met = {
                category
                for _, category, used in self._occurring(name, context)
                if used or everywhere
            }
            if not everywhere and USED in fields_of(self._dtypes[name]):
                listed = [category for category in listed if category in met]
            if axis.randomized is not None:
                listed, met = self._reports(axis.randomized, name).categories(
                    listed, met
                )
            in_order |= dict.fromkeys(listed)
            to_sort |= met
        ordered = sorted(to_sort, key=lambda value: (isinstance(value, str), value))
        return list(in_order | dict.fromkeys(map(as_level, ordered)))


def _may_have_fractions(dtype: pl.DataType) -> bool:
    return dtype.is_numeric() and not dtype.is_integer()


def _too_many_categories(axes: Sequence[Points | Categories], curve: list[Any]) -> bool:
    return isinstance(axes[0], Categories) and len(curve) > _MOST_CATEGORIES


def _no_categories(column: str, fault: str) -> TypeError:
    return TypeError(
        f'value_counts or proportions needs categories, but column "{column}" {fault}; '
        f'cut it into bands with pl.col("{column}").bin_intervals(...), or '
        "cast codes to an integer or text"
    )


def _refuse_too_many(count: int, column: str) -> None:
    if count > _MOST_CATEGORIES:
        raise ValueError(
            f"value_counts or proportions takes at most {_MOST_CATEGORIES:,} categories; "
            f'column "{column}" has more; '
            "join some of them, or pass the column as by= with count()"
        )
