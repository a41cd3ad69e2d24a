"""A method on a DataFrame, a LazyFrame or partitions."""

from __future__ import annotations

import re
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import polars as pl

from polars_npq._engine.forms.lazy_result import lazy_result
from polars_npq._engine.forms.partitions import check_elementwise
from polars_npq._engine.frames.inputs import Reader, slot
from polars_npq._engine.frames.typed_spec import TypedPrior, TypedSpec
from polars_npq._engine.frames.warner import Warner
from polars_npq._engine.spec.lengths import as_long_as_frame
from polars_npq._engine.spec.settings import UNLIMITED, Settings, default_memory_limit
from polars_npq._engine.spec.spec import (
    Columns,
    Input,
    Recipe,
    Spec,
    columns,
    each_column,
    shown,
)
from polars_npq._engine.spec.text import has_text, refuse_text, without_text
from polars_npq._engine.streaming.lazy_source import BATCHES_PER_FRAME, LazySource
from polars_npq._engine.streaming.out_of_core import OutOfCore
from polars_npq._rows.temp_store import closing_temp_files

# Of a LazyFrame's text column, for the advice in the error.
_ROWS_LOOKED_AT = 10_000


class FrameForm:
    """One call of a frame method: its checked inputs and its result's schema."""

    def __init__(
        self,
        table: pl.DataFrame | pl.LazyFrame,
        target: pl.Expr,
        spec: Spec,
        by: Columns | None,
        name: str | None,
    ) -> None:
        frame = table.lazy()
        for item in spec.inputs.values():
            for argument, expr in item.singles:
                _resolved(frame, argument, expr)
        prior = next((i.prior(frame) for i in spec.inputs.values() if i.prior), None)
        if prior is not None:
            spec = replace(spec, inputs={**prior.inputs, **spec.inputs})
        exprs = {
            key: target if item.expr is None else item.expr
            for key, item in spec.inputs.items()
        }
        names, dtypes = {}, {}
        for key, expr in exprs.items():
            item = spec.inputs[key]
            names[key], dtype = _resolved(frame, key, expr)
            if has_text(item, dtype):
                _look_at_text(table, item, expr)
            exprs[key], dtypes[key] = without_text(item, names[key], expr, dtype)
        reader = Reader(spec.inputs, names, dtypes)
        recipe = spec.recipe(dtypes)

        self._by = [] if by is None else columns("by", by)
        key_schema = frame.select(self._by).collect_schema()
        keys = {slot(f"by{i}"): key for i, key in enumerate(key_schema)}
        added = dict(zip(keys, each_column(frame, self._by), strict=True))
        for key, expr in exprs.items():
            if parts := each_column(frame, spec.inputs[key].parts):
                added |= {slot(f"{key}.{i}"): part for i, part in enumerate(parts)}
            else:
                added[slot(key)] = expr
        schema = frame.collect_schema()
        self._added = [
            as_long_as_frame(expr, shown(expr), schema).alias(private)
            for private, expr in added.items()
        ]
        self._private, self._given = list(added), list(added.values())

        if recipe.shape == "column":
            for taken in added.keys() & frame.collect_schema().keys():
                raise ValueError(
                    f'the name "{taken}" is reserved; give that column an alias'
                )
            recipe = _named(recipe, name, frame.collect_schema())
            self.schema = pl.Schema({**frame.collect_schema(), **recipe.fields})
        else:
            _check_keys(key_schema, recipe)
            self.schema = pl.Schema({**key_schema, **recipe.fields})
        self._typed = TypedSpec(
            spec.name, reader, recipe, Warner.for_caller(spec.name), keys
        )
        if prior is not None:
            run = TypedPrior(Reader(prior.inputs, names, dtypes), prior.kernel)
            self._typed = replace(self._typed, prior=run)

    def _prepared(self, frame: pl.LazyFrame, carried: Sequence[str]) -> pl.LazyFrame:
        """Return the inputs and keys, after the frame's own columns that are `carried`."""
        return frame.with_columns(self._added).select(
            pl.selectors.by_name(*carried, *self._private)
        )

    def _carried(self, needed: Sequence[str] | None = None) -> list[str]:
        """Return those of the frame's columns that go into the result."""
        if self._typed.recipe.shape != "column":
            return []
        own = self.schema.names()[:-1]
        return own if needed is None else [name for name in own if name in needed]

    def eager(self, frame: pl.DataFrame, settings: Settings) -> pl.DataFrame:
        if settings.memory_limit is not None or settings.progress:
            settings = replace(
                settings, memory_limit=settings.memory_limit or UNLIMITED
            )
            results = list(self._results([frame.lazy()], settings, None, None))
            return pl.concat(results or [self.schema.to_frame()])
        typed = replace(self._typed, batch_rows=settings.batch_rows)
        with _without_private_names():
            prepared = self._prepared(frame.lazy(), self._carried())
            frame = prepared.collect(engine="in-memory")
        result = typed.on_frame(frame)
        return result.drop(self._private, strict=False)

    def lazy(self, frames: Sequence[pl.LazyFrame], settings: Settings) -> pl.LazyFrame:
        if len(frames) > 1:
            check_elementwise(self._given, frames[0].collect_schema())
        results = partial(self._results, frames, settings)
        return lazy_result(self._typed.name, self.schema, results, frames)

    def _results(
        self,
        frames: Sequence[pl.LazyFrame],
        settings: Settings,
        needed: Sequence[str] | None,
        n_rows: int | None,
    ) -> Generator[pl.DataFrame, None, None]:
        budget = settings.memory_limit or default_memory_limit()
        # A frame holds several batches, and gets its column as a whole.
        fitting = budget // max(BATCHES_PER_FRAME * self._typed.recipe.row_bytes, 1)
        typed = replace(
            self._typed,
            budget=budget,
            batch_rows=min(settings.batch_rows, max(fitting, 1)),
            warner=self._typed.warner.afresh(),
        )
        prepare = partial(self._prepared, carried=self._carried(needed))
        sources = [
            LazySource(frame, prepare, typed.batch_rows, typed.budget)
            for frame in frames
        ]
        results = OutOfCore(typed, settings, self._private, n_rows).results(sources)
        with _without_private_names():
            for result in closing_temp_files(results):
                yield result.drop(self._private, strict=False)


@contextmanager
def _without_private_names() -> Iterator[None]:
    """Take our aliases out of the expressions that polars quotes in an error."""
    try:
        yield
    except Exception as error:
        alias = re.compile(rf'\.alias\("{slot("")}[^"]*"\)')
        error.args = tuple(
            alias.sub("", part) if isinstance(part, str) else part
            for part in error.args
        )
        raise


def _resolved(
    frame: pl.LazyFrame, argument: str, expr: pl.Expr
) -> tuple[str, pl.DataType]:
    try:
        found = frame.select(expr).collect_schema()
    except pl.exceptions.InvalidOperationError as error:
        if "at least 1 input" not in str(error):
            raise
        raise ValueError(
            f"{argument} must name at least one column; {expr} has none"
        ) from None
    if len(found) != 1:
        raise ValueError(f"{argument} must be one column; got {found.names()}")
    return found.names()[0], found.dtypes()[0]


def _look_at_text(
    table: pl.DataFrame | pl.LazyFrame, item: Input, expr: pl.Expr
) -> None:
    """Raise now, and not on collecting, if values at hand show that this is text."""
    values, whole = table.lazy().select(expr), isinstance(table, pl.DataFrame)
    seen = (values if whole else values.head(_ROWS_LOOKED_AT)).collect().to_series()
    # An expression may hide some of its column's values, which the advice must suit too.
    refuse_text(item, seen.name, seen, whole=whole and expr.meta.is_column())


def _named(recipe: Recipe, name: str | None, schema: pl.Schema) -> Recipe:
    if not isinstance(name, str):
        raise TypeError(f"name must be text; got {name!r}")
    if name in schema:
        raise ValueError(
            f'the frame has a column "{name}" already; give the result an alias, '
            f'as in name="{name}_2"'
        )
    (dtype,) = recipe.fields.values()
    return replace(recipe, fields={name: dtype})


def _check_keys(keys: pl.Schema, recipe: Recipe) -> None:
    for key in keys:
        if key in recipe.fields:
            raise ValueError(
                f'the by column "{key}" is named like a field of the result; give it '
                f'an alias, as in by=pl.col("{key}").alias("{key}_group")'
            )
