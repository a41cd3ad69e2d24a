"""A frame method's call, bound to the columns of its frame."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import polars as pl

from polars_npq._engine.frames.inputs import Reader, slot
from polars_npq._engine.frames.typed_spec import TypedPrior, TypedSpec
from polars_npq._engine.frames.warner import Warner
from polars_npq._engine.spec.lengths import as_long_as_frame
from polars_npq._engine.spec.spec import (
    SEVERAL_COLUMNS,
    Columns,
    Input,
    PriorRun,
    Recipe,
    Spec,
    check_key_names,
    columns,
    each_column,
    shown,
)
from polars_npq._engine.spec.text import has_text, refuse_text, without_text

# Of a LazyFrame's text column, for the advice in the error.
_ROWS_LOOKED_AT = 10_000


class FrameCall:
    """One call of a frame method: its checked inputs and its result's schema.

    Attributes
    ----------
    given, private
        The keys and inputs as the user gave them, by their private names; those names.
    added
        The same expressions, ready for `with_columns`.
    inputs, dtypes
        The spec's inputs with those of its `PriorRun`, and their dtypes.
    """

    def __init__(
        self,
        table: pl.DataFrame | pl.LazyFrame,
        target: pl.Expr,
        spec: Spec,
        by: Columns | None,
        name: str | None,
    ) -> None:
        frame = table.lazy()
        frame_schema = frame.collect_schema()
        _check_singles(frame, spec)
        prior = _prior_run(frame, spec)
        inputs = spec.inputs if prior is None else {**prior.inputs, **spec.inputs}
        resolved = _resolve(table, target, inputs)
        self.inputs = inputs
        self.dtypes = resolved.dtypes
        self.groups_apart = spec.groups_apart
        reader = Reader(inputs, resolved.names, resolved.dtypes)
        recipe = spec.recipe(resolved.dtypes)

        key_exprs = [] if by is None else columns("by", by)
        key_schema = frame.select(key_exprs).collect_schema()
        key_names = {slot(f"by{i}"): key for i, key in enumerate(key_schema)}
        self.given = dict(zip(key_names, each_column(frame, key_exprs), strict=True))
        self.given |= _by_private_name(frame, inputs, resolved.exprs)
        self.private = list(self.given)
        self.added = [
            as_long_as_frame(expr, shown(expr), frame_schema).alias(private)
            for private, expr in self.given.items()
        ]

        if recipe.shape == "column":
            _check_reserved(self.private, frame_schema)
            recipe = _named(recipe, name, frame_schema)
            self.schema = pl.Schema({**frame_schema, **recipe.fields})
        else:
            check_key_names(key_schema, recipe.fields)
            self.schema = pl.Schema({**key_schema, **recipe.fields})

        typed_prior = None
        if prior is not None:
            prior_reader = Reader(prior.inputs, resolved.names, resolved.dtypes)
            typed_prior = TypedPrior(prior_reader, prior.kernel)
        warner = Warner.for_caller(spec.name)
        self.typed = TypedSpec(
            spec.name, reader, recipe, warner, key_names, prior=typed_prior
        )

    @property
    def adds_column(self) -> bool:
        return self.typed.recipe.shape == "column"

    def carried(self, needed: Sequence[str] | None = None) -> list[str]:
        """Return those of the frame's columns that go into the result."""
        if not self.adds_column:
            return []
        # The method's own column is the last.
        names = self.schema.names()[:-1]
        return names if needed is None else [name for name in names if name in needed]


class _Resolved(NamedTuple):
    """By input: its expression, its name in messages, and its dtype."""

    exprs: dict[str, pl.Expr]
    names: dict[str, str]
    dtypes: dict[str, pl.DataType]


def _resolve(
    table: pl.DataFrame | pl.LazyFrame, target: pl.Expr, inputs: Mapping[str, Input]
) -> _Resolved:
    """Find what each input is in this table. `target` is the method's own column."""
    exprs, names, dtypes = {}, {}, {}
    frame = table.lazy()
    for key, item in inputs.items():
        expr = target if item.expr is None else item.expr
        names[key], dtype = _one_column(frame, key, expr)
        if has_text(item, dtype):
            _look_at_text(table, item, expr)
        exprs[key], dtypes[key] = without_text(item, names[key], expr, dtype)
    return _Resolved(exprs, names, dtypes)


def _check_singles(frame: pl.LazyFrame, spec: Spec) -> None:
    for item in spec.inputs.values():
        for argument, expr in item.singles:
            _one_column(frame, argument, expr)


def _prior_run(frame: pl.LazyFrame, spec: Spec) -> PriorRun | None:
    for item in spec.inputs.values():
        if item.prior is not None:
            return item.prior(frame)
    return None


def _by_private_name(
    frame: pl.LazyFrame, inputs: Mapping[str, Input], exprs: Mapping[str, pl.Expr]
) -> dict[str, pl.Expr]:
    """Return the inputs' columns. A deferred input has one for each that it packs."""
    private: dict[str, pl.Expr] = {}
    for key, item in inputs.items():
        if unpacked := each_column(frame, item.members):
            private |= {slot(f"{key}.{i}"): expr for i, expr in enumerate(unpacked)}
        else:
            private[slot(key)] = exprs[key]
    return private


def _one_column(
    frame: pl.LazyFrame, argument: str, expr: pl.Expr
) -> tuple[str, pl.DataType]:
    """Return the name and dtype of the column that an argument must be."""
    try:
        schema = frame.select(expr).collect_schema()
    except pl.exceptions.InvalidOperationError as error:
        if "at least 1 input" not in str(error):
            raise
        raise ValueError(
            f"{argument} must name at least one column; {expr} has none"
        ) from None
    if len(schema) != 1:
        advice = SEVERAL_COLUMNS if argument == "y" and len(schema) > 1 else ""
        raise ValueError(f"{argument} must be one column; got {schema.names()}{advice}")
    return schema.names()[0], schema.dtypes()[0]


def _look_at_text(
    table: pl.DataFrame | pl.LazyFrame, item: Input, expr: pl.Expr
) -> None:
    """Raise now, and not on collecting, if values at hand show that this is text."""
    whole = isinstance(table, pl.DataFrame)
    values = table.lazy().select(expr)
    if not whole:
        values = values.head(_ROWS_LOOKED_AT)
    seen = values.collect().to_series()
    # An expression may hide some of its column's values, which the advice must suit too.
    refuse_text(item, seen.name, seen, whole=whole and expr.meta.is_column())


def _check_reserved(private: Sequence[str], schema: pl.Schema) -> None:
    for name in private:
        if name in schema:
            raise ValueError(
                f'the name "{name}" is reserved; give that column an alias'
            )


def _named(recipe: Recipe, name: str | None, schema: pl.Schema) -> Recipe:
    """Return the recipe of a column, with the name that the user gave it."""
    if not isinstance(name, str):
        raise TypeError(f"name must be text; got {name!r}")
    if name in schema:
        raise ValueError(
            f'the frame has a column "{name}" already; give the result an alias, '
            f'as in name="{name}_2"'
        )
    (dtype,) = recipe.fields.values()
    return replace(recipe, fields={name: dtype})
