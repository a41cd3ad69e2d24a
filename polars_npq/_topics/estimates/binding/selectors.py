"""The columns that selectors pick, which are known only once there is a schema."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TypeAlias

import polars as pl

from polars_npq._engine.spec.spec import fields_of, shown
from polars_npq._topics.estimates.language.completion import completed
from polars_npq._topics.estimates.language.formulas import Formula, Title

# For each of `selectors_of` some formulas: an expression for every column that it picks.
Selected: TypeAlias = Sequence[Sequence[pl.Expr]]
# Polars refuses a Struct with no field, so each has this one beside the selector's.
_FILLER = "__npq_filler"


def selectors_of(formulas: Mapping[str, Formula]) -> list[pl.Expr]:
    """Return the distinct expressions in some formulas that may pick several columns."""
    selectors = (expr for formula in formulas.values() for expr in formula.selectors())
    return list({id(expr): expr for expr in selectors}.values())


def selected_in(frame: pl.LazyFrame, formulas: Mapping[str, Formula]) -> Selected:
    """Return what the selectors pick in a frame, of which only the schema is read."""
    answers: list[Selected] = [[]]

    def keep(selected: Selected) -> pl.Expr:
        answers.append(selected)
        return pl.lit(None)

    if selectors_of(formulas):
        frame.select(with_selected(formulas, keep)).collect_schema()
    return answers[-1]


def with_selected(
    formulas: Mapping[str, Formula], build: Callable[[Selected], pl.Expr]
) -> pl.Expr:
    """Return the expression that `build` makes, once polars has expanded the selectors."""
    selectors = selectors_of(formulas)
    if not selectors:
        return build([])
    structs = [pl.struct(expr, pl.lit(0).alias(_FILLER)) for expr in selectors]
    return pl.pipe_with_dtype(structs, partial(_built, build))


def _built(
    build: Callable[[Selected], pl.Expr],
    structs: Sequence[tuple[pl.Expr, pl.DataType]],
) -> pl.Expr:
    return build([_members(struct, dtype) for struct, dtype in structs])


def _members(struct: pl.Expr, dtype: pl.DataType) -> list[pl.Expr]:
    """Return the expressions that an expanded Struct packs, in the order of its fields."""
    # Reading each field from the Struct would work all of them out for every one.
    by_name = {shown(member): member for member in struct.meta.pop()}
    return [by_name[name] for name in fields_of(dtype) if name != _FILLER]


def on_plain_columns(
    formulas: Mapping[str, Formula], selected: Selected
) -> dict[Title, list[Formula]]:
    """Return the formulas for each column that they stand for, and each imputation."""
    picked = dict(zip(map(id, selectors_of(formulas)), selected, strict=True))
    return completed(formulas, lambda expr: list(picked.get(id(expr), [expr])))
