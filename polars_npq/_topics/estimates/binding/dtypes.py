"""Whether the dtypes suit the formulas, and which dtype the estimates then have."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cache

import polars as pl

from polars_npq._engine.spec.dtypes import check_dtype
from polars_npq._engine.spec.fields import quantile_dtype
from polars_npq._engine.spec.spec import Dtypes, Input, shown, value_dtype
from polars_npq._topics.estimates.binding.inputs import Binding
from polars_npq._topics.estimates.language.formulas import Formula
from polars_npq._topics.estimates.statistics.nodes import Leaf, LeafAt

_NO_DISTANCE = (
    'column "{}" is an Enum, whose categories have an order but no distance; its quantiles '
    "can be the threshold of its own cdf, or fill a table of estimate by themselves; "
    "otherwise number its categories with .to_physical()"
)


def check_variables(binding: Binding, dtypes: Dtypes) -> None:
    for variable, name in binding.column.items():
        dtype = dtypes[name]
        column = shown(variable.y)
        if dtype != pl.Enum:
            check_dtype(Input(None, "finite"), column, dtype)
        elif name in binding.finite:
            raise TypeError(
                f'column "{column}" must be numeric for a mean, total, share, Gini '
                "index, correlation or slope, but is an Enum; compare it with a category, "
                "or number its categories with .to_physical()"
            )
        # This refuses a resolution for an Enum.
        quantile_dtype(dtype, "inverted_cdf", variable.resolution)


def estimates_dtype(binding: Binding, dtypes: Dtypes, *, averaged: bool) -> pl.DataType:
    """Return an Enum if all the estimates are its quantiles, and otherwise Float64.

    Estimates that are compared or pooled are `averaged`, so they must be numbers.
    """

    def dtype_of_y(leaf: Formula) -> pl.DataType:
        return dtypes[binding.column[leaf.named["y"]]]

    @cache
    def dtype_of(formula: Formula) -> pl.DataType:
        kind = formula.kind
        wanted: pl.DataType = pl.Float64()
        if issubclass(kind, LeafAt) and kind.at_is_threshold:
            wanted = value_dtype(dtype_of_y(formula))
        if any(dtype_of(operand) != wanted for operand in formula.operands):
            raise refusal([formula])
        if issubclass(kind, Leaf) and kind.is_quantile:
            return quantile_dtype(dtype_of_y(formula), formula.named["method"], None)
        return pl.Float64()

    def refusal(formulas: Iterable[Formula]) -> TypeError:
        leaves = (leaf for formula in formulas for leaf in formula.leaves())
        leaf = next(leaf for leaf in leaves if dtype_of_y(leaf) == pl.Enum)
        return TypeError(_NO_DISTANCE.format(shown(leaf.named["y"].y)))

    formulas = [imputations[0] for imputations in binding.formulas.values()]
    first, *others = map(dtype_of, formulas)
    if any(other != first for other in others) or (averaged and first == pl.Enum):
        raise refusal(formulas)
    return first
