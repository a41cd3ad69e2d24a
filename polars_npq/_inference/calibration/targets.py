"""The covariates x to which weights are tilted, and the means that they must have."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from math import prod
from typing import Any, NamedTuple

import numpy as np

from polars_npq._arrays.segments import add_at
from polars_npq._base.types import Array
from polars_npq._inference.calibration.auxiliaries import (
    MOST_COLUMNS,
    Auxiliaries,
    check_size,
)
from polars_npq._rows.rows import WEIGHT, WORKING_COPIES, Batch, Context, Fold, Rows

# Up to this many cells, in all groups together, summing the weights by cell pays.
_MOST_CELLS = 1 << 20
_MOST_SHOWN = 5


class Covariate(NamedTuple):
    """One column of the user's, with its target if that is known."""

    name: str
    categorical: bool
    # The share of each category, or the mean of a number.
    target: Mapping[Any, float] | float | None = None


@dataclass(frozen=True)
class CovariateColumns:
    """The columns of x, with the user's names for them."""

    # The argument that gave them, and the covariates by input.
    argument: str
    inputs: Mapping[str, Covariate]
    x: Auxiliaries
    # By categorical input: the category of each indicator.
    categories: Mapping[str, Sequence[Any]]

    @classmethod
    def of(
        cls,
        argument: str,
        inputs: Mapping[str, Covariate],
        context: Context,
        most_columns: int = MOST_COLUMNS,
    ) -> CovariateColumns:
        """Give each label an indicator, and also each category that only a target has."""
        sizes = {
            covariate.name: len(context.labels[key]) if covariate.categorical else 1
            for key, covariate in inputs.items()
        }
        check_covariates(sizes, argument, most_columns)
        categories = {}
        numbers = {}
        for key, covariate in inputs.items():
            if not covariate.categorical:
                numbers[key] = (np.zeros(1), 1.0)
                continue
            labels = list(map(_category, context.labels[key].values()))
            listed = covariate.target if isinstance(covariate.target, Mapping) else ()
            # An input with no rows still needs a column.
            categories[key] = list(dict.fromkeys([*labels, *listed])) or [None]
        counts = {key: len(values) for key, values in categories.items()}
        return cls(argument, inputs, Auxiliaries(counts, numbers), categories)

    @property
    def spans(self) -> dict[str, slice]:
        """Return the columns of x that each input has."""
        numbers = enumerate(self.x.numbers, self.x.first_number)
        return self.x.spans | {key: slice(j, j + 1) for j, key in numbers}

    def indicator_name(self, column: int) -> str:
        """Say, for a message, what category an indicator stands for."""
        for key, span in self.x.spans.items():
            if span.start <= column < span.stop:
                category = self.categories[key][column - span.start]
                return f'the category {category!r} of column "{self.inputs[key].name}"'
        return "the whole"

    def known_means(self, totals: Array) -> Array:
        """Return the targets as means of x. `totals` has each group's Σw·x."""
        # Without categories, the first column is the constant 1.
        means = np.ones(self.x.size)
        for key, span in self.spans.items():
            target = self.inputs[key].target
            if isinstance(target, Mapping):
                self._check_listed(key, target, totals[:, span].sum(axis=0))
                means[span] = [target.get(c, 0) for c in self.categories[key]]
            else:
                means[span] = target
        return means

    def _check_listed(
        self, key: str, target: Mapping[Any, float], weight: Array
    ) -> None:
        name = self.inputs[key].name
        met = compress(self.categories[key], weight > 0)
        unlisted = [category for category in met if category not in target]
        if None in unlisted:
            raise null_covariate(name)
        if unlisted:
            raise ValueError(
                f'{self.argument} must list every category of column "{name}"; it has '
                f"{_some_of(list(target))}, but lacks {_some_of(unlisted)}. Leave "
                "such rows out with where=, or give their category the target 0"
            )

    def narrowed(self, rows: Rows) -> Rows:
        """Return rows that have the same sums of w·f(x), and are quick to read again.

        If every covariate is categorical, there is one row for each cell that has weight.
        """
        inputs = list(self.inputs)
        shape = (rows.n_groups, *self.x.categories.values())
        n_cells = prod(shape)
        n_bytes = WORKING_COPIES * 8 * n_cells * (len(shape) + 1)
        if self.x.numbers or n_cells > _MOST_CELLS or not rows.fits(n_bytes):
            return rows.renamed(**{key: key for key in (*inputs, WEIGHT)})

        def add(table: Array, batch: Batch) -> None:
            cell = batch.group
            for key, size in zip(inputs, shape[1:], strict=True):
                cell = cell * size + batch[key]
            add_at(table, cell, batch[WEIGHT])

        weight = rows.fold(Fold(lambda: np.zeros(n_cells), add))
        cells = np.flatnonzero(weight)
        group, *codes = np.unravel_index(cells, shape)
        columns = {WEIGHT: weight[cells], **dict(zip(inputs, codes, strict=True))}
        return rows.of_batch(Batch(columns, group), rows.n_groups)


def check_covariates(
    sizes: Mapping[str, int], argument: str, most: int = MOST_COLUMNS
) -> None:
    """Refuse too many columns of x, given how many each covariate makes."""
    check_size(sizes, argument, "Merge categories, or leave a column out", most)


def null_covariate(name: str) -> ValueError:
    return ValueError(
        f'a column with a target must not be null in a row with weight; column "{name}" '
        "has a null or NaN. Leave such rows out with where=, or fill it in: unknown answers "
        "can be a category, whose target is its share of the sample"
    )


def _category(label: Any) -> Any:
    """Return a label's category. An input that keeps its nulls is a Struct of one field."""
    if isinstance(label, dict) and len(label) == 1:
        (label,) = label.values()
    return None if label != label else label


def _some_of(categories: Sequence[Any]) -> str:
    shown = ", ".join(map(repr, categories[:_MOST_SHOWN]))
    more = len(categories) - _MOST_SHOWN
    return f"{shown} and {more:,} more" if more > 0 else shown
