"""A formula's estimate alone, as a polars expression."""

from __future__ import annotations

from functools import partial

import polars as pl

from polars_npq._engine.forms.expression import as_expression
from polars_npq._engine.spec.spec import (
    Column,
    Dtypes,
    Input,
    Recipe,
    Spec,
    count_input,
    weight_input,
)
from polars_npq._rows.rows import WEIGHT
from polars_npq._topics.estimates.binding.bound import BoundFormulas
from polars_npq._topics.estimates.binding.inputs import Binding
from polars_npq._topics.estimates.binding.selectors import (
    Selected,
    on_plain_columns,
    with_selected,
)
from polars_npq._topics.estimates.language.formulas import Formula
from polars_npq._topics.estimates.tables.estimates_alone import estimates_alone


def plain_number(
    name: str, formula: Formula, weights: Column | None, counts: Column | None
) -> pl.Expr:
    """Return a Float64 of that name or, for several columns, one named after each."""
    if formula.axes():
        raise ValueError(
            f"to_expr gives one number, but {name} is a curve; ask for one of its points, "
            "or for all of them with npq.estimate"
        )
    if any(inner.over is not None for inner in formula.walk()):
        raise ValueError(
            "over looks past a group, and an expression sees only its own rows; use the "
            "frame method estimate, or make a column first with to_expr().over(keys)"
        )
    formulas = {name: formula}
    sizes = weight_input(weights) | count_input(counts)
    record = with_selected(formulas, partial(_record, formulas, sizes))
    if any(y.alternatives for y in formula.all_variables()):
        return record.struct.unnest()
    return record.struct[0]


def _record(
    formulas: dict[str, Formula], sizes: dict[str, Input], selected: Selected
) -> pl.Expr:
    """Return a Struct with a field for each column that the one formula stands for."""
    plain = on_plain_columns(formulas, selected)
    # With no error to find, a row that has no value is of no use, as under a design.
    binding = Binding(plain, (), weighted=WEIGHT in sizes, designed=True)
    names = [t.label if t.variable is None else t.variable for t in plain]

    def recipe(dtypes: Dtypes) -> Recipe:
        bound = BoundFormulas(binding, dtypes, None)
        # This refuses the quantile of an Enum, which is no number.
        bound.dtype(averaged=True)
        kernel = partial(
            estimates_alone,
            lines_of=bound.lines,
            names=names,
            variates=bound.variates,
            enum_columns=bound.stepped,
        )
        return Recipe("record", dict.fromkeys(names, pl.Float64), kernel)

    spec = Spec("to_expr", binding.inputs(None) | sizes, recipe)
    # The formula names its own columns, so the method is called on none.
    return as_expression(pl.lit(None), spec)
