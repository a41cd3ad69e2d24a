"""A method as an expression: one Python call for all groups, through list buffers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
import polars as pl

from polars_npq._arrays.segments import narrowest, offsets_of
from polars_npq._base.types import Array
from polars_npq._engine.frames.inputs import Reader, slot
from polars_npq._engine.frames.outputs import to_lists
from polars_npq._engine.frames.typed_spec import TypedSpec
from polars_npq._engine.frames.warner import Warner
from polars_npq._engine.spec.lengths import equally_long
from polars_npq._engine.spec.spec import Dtype, Recipe, Spec, shown
from polars_npq._engine.spec.text import without_text
from polars_npq._rows.rows import one_group

# Windows that overlap hold many times the frame's rows, so groups are taken in turns.
_ROWS_AT_ONCE = 1 << 21


def as_expression(target: pl.Expr, spec: Spec) -> pl.Expr:
    """Apply a method to each column that `target` selects."""
    exprs = [target if i.expr is None else i.expr for i in spec.inputs.values()]
    return pl.pipe_with_dtype(
        exprs, partial(_build, spec, Warner.for_caller(spec.name))
    )


def _build(
    spec: Spec, warner: Warner, resolved: Sequence[tuple[pl.Expr, pl.DataType]]
) -> pl.Expr:
    """Return the method's expression, now that polars has given the inputs' dtypes."""
    inputs, types, names = {}, {}, {}
    for (key, item), (expr, dtype) in zip(spec.inputs.items(), resolved, strict=True):
        names[key] = shown(expr)
        inputs[key], types[key] = without_text(item, names[key], expr, dtype)
    typed = TypedSpec(
        spec.name,
        Reader(spec.inputs, names, types),
        spec.recipe(types),
        warner,
        whole_input=False,
    )
    # The target comes first and has no alias, so the result takes its name.
    keys = sorted(inputs, key=lambda key: spec.inputs[key].expr is not None)
    target, *others = equally_long([inputs[k] for k in keys], [names[k] for k in keys])
    slots = [slot(key) for key in keys]
    # Polars quotes the expression in its errors, so the aliases are the arguments' names.
    aliased = [e.alias(f"{key}=") for key, e in zip(keys[1:], others, strict=True)]
    packed = pl.struct(target, *aliased)
    # Each list is one whole group, so the call is elementwise and polars may batch it.
    result = packed.implode().map_batches(
        partial(_on_lists, typed, slots), _dtype(typed.recipe), is_elementwise=True
    )
    if typed.recipe.shape == "column":
        return result.explode(empty_as_null=False)
    # Without `first`, a broadcast would rerun the kernel for every batch.
    return result.first()


def _is_bare(recipe: Recipe) -> bool:
    """Say if the result is its one field, and not a Struct."""
    return recipe.bare or recipe.shape == "column"


def _dtype(recipe: Recipe) -> Dtype:
    item = (
        next(iter(recipe.fields.values()))
        if _is_bare(recipe)
        else pl.Struct(recipe.fields)
    )
    return item if recipe.shape == "record" else pl.List(item)


def _on_lists(typed: TypedSpec, slots: Sequence[str], lists: pl.Series) -> pl.Series:
    """Return the result for each list, which has one group's rows as Structs."""
    typed = replace(typed, warner=typed.warner.afresh())
    offsets = offsets_of(lists.list.len().fill_null(0).to_numpy())
    # A turn has the groups that start within one stretch of rows.
    _, first_groups = np.unique(offsets[:-1] // _ROWS_AT_ONCE, return_index=True)
    cuts = [0, *first_groups[1:].tolist(), len(lists)]
    results = []
    for start, stop in pairwise(cuts):
        from_zero = offsets[start : stop + 1] - offsets[start]
        results.append(_on_groups(typed, slots, lists[start:stop], from_zero))
    return pl.concat(results)


def _on_groups(
    typed: TypedSpec, slots: Sequence[str], lists: pl.Series, offsets: Array
) -> pl.Series:
    n_groups = len(lists)
    frame = lists.explode(empty_as_null=False, keep_nulls=False).struct.unnest()
    frame.columns = list(slots)
    group = one_group(frame.height)
    if n_groups > 1:
        group = np.arange(n_groups, dtype=narrowest(n_groups)).repeat(np.diff(offsets))
    result, owner = typed.in_memory(frame, group, n_groups)
    items = result.to_series() if _is_bare(typed.recipe) else result.to_struct()
    if typed.recipe.shape == "record":
        return items
    if typed.recipe.shape == "table":
        offsets = offsets_of(np.bincount(owner, minlength=n_groups))
    return to_lists(items, offsets)
