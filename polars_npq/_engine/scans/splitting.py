"""A query of several files, as one query for each file.

That gives the same rows only if every step above the scan treats each row by itself.
Any failure, and any step that is not known to do so, leaves the query as it is.
"""

from __future__ import annotations

from collections.abc import Collection
from contextlib import suppress
from typing import Any

import polars as pl

from polars_npq._engine.scans import outline, plans
from polars_npq._engine.scans.files import ScannedFiles, names_its_files
from polars_npq._engine.scans.outline import ANY_FAILURE
from polars_npq._engine.scans.saved_plan import (
    NewInput,
    SavedPlan,
    Step,
    load_expression,
    replace_step,
)

# Each file's query has a copy of the frames in memory, and reads a join's other side.
_SMALL_TABLE_BYTES = 1 << 20
# For each kind of step, the field that has its expressions.
_EXPRESSIONS = {"Filter": "predicate", "HStack": "exprs", "Select": "expr"}
# The values of a join's arguments with which a left row needs no other left row.
_JOIN_ARGUMENTS = {
    "how": ("Inner", "Left", "Semi", "Anti"),
    "validation": ("ManyToMany", "ManyToOne"),
    "slice": (None,),
    "maintain_order": ("None", "Left", "LeftRight"),
}


class _NotSplitError(Exception):
    """A step of the query needs the rows of several files at once."""


def by_file(frame: pl.LazyFrame) -> list[pl.LazyFrame] | None:
    """Return a query for each file, whose rows in turn are the frame's; or None."""
    with suppress(*ANY_FAILURE):
        if plan := _saved(frame):
            steps = _split(plan, plan.root, _known_files(frame))
            queries = list(map(plan.load, steps))
            schema = frame.collect_schema()
            if all(query.collect_schema() == schema for query in queries):
                return queries
    return None


def with_files_named(frame: pl.LazyFrame) -> pl.LazyFrame:
    """Return a query that reads the same files wherever it is sent, and whenever.

    Polars expands a pattern once, but does so again in every pickled copy.
    """
    with suppress(*ANY_FAILURE):
        plan = _saved(frame)
        if plan is None or plan.has_python:
            return frame
        scans = [scan for scan in plan.steps("Scan") if not names_its_files(scan)]
        if not scans:
            return frame
        known = _known_files(frame)
        for scan in scans:
            replace_step(scan, ScannedFiles.of(plan, scan, known).all_named())
        named = plan.load(plan.root)
        if named.collect_schema() == frame.collect_schema():
            return named
    return frame


def _saved(frame: pl.LazyFrame) -> SavedPlan | None:
    """Save a plan that scans files, unless that would copy a large frame."""
    kinds = outline.source_kinds(frame)
    if "files" not in kinds or "other" in kinds:
        return None
    if "frame" in kinds:
        size = plans.bytes_in_memory(frame)
        if size is None or size > _SMALL_TABLE_BYTES:
            return None
    return SavedPlan(frame)


def _known_files(frame: pl.LazyFrame) -> set[str] | None:
    files = plans.local_files(frame)
    return None if files is None else set(files)


def _split(plan: SavedPlan, step: Step, known: Collection[str] | None) -> list[Step]:
    """Return the step as it stands above each of its files."""
    ((kind, fields),) = step.items()
    if kind == "Scan":
        if scans := ScannedFiles.of(plan, step, known).one_by_one():
            return scans
    elif kind == "Union":
        if not (fields["args"]["diagonal"] or fields["args"]["to_supertypes"]):
            inputs = map(plan.step, fields["inputs"])
            return [piece for one in inputs for piece in _split(plan, one, known)]
    else:
        input_field = "input_left" if kind == "Join" else "input"
        below = plan.step(fields[input_field])
        if _is_by_row(plan, kind, fields, plan.load(below).collect_schema()):
            pieces = map(NewInput, _split(plan, below, known))
            return [{kind: {**fields, input_field: piece}} for piece in pieces]
    raise _NotSplitError


def _is_by_row(
    plan: SavedPlan, kind: str, fields: dict[str, Any], schema: pl.Schema
) -> bool:
    if kind == "MapFunction":
        return "Rename" in fields["function"]
    if kind == "Join":
        # Polars itself requires the keys of a join to be elementwise.
        return _joins_by_row(plan, fields)
    if kind not in _EXPRESSIONS:
        return False
    saved = fields[_EXPRESSIONS[kind]]
    exprs = list(map(load_expression, [saved] if kind == "Filter" else saved))
    varying = [expr for expr in exprs if not _is_constant(expr, schema)]
    if kind == "Select" and not varying:
        # Constants alone make one row, however many the source has.
        return False
    return all(_is_elementwise(expr, schema) for expr in varying)


def _joins_by_row(plan: SavedPlan, fields: dict[str, Any]) -> bool:
    arguments = fields["options"]["args"]
    if any(arguments[name] not in allowed for name, allowed in _JOIN_ARGUMENTS.items()):
        return False
    right = plan.step(fields["input_right"])
    table = plan.load(right)
    # Every file's query must see the same table, which a `unique` would not promise.
    is_steady = "Scan" in right or plans.plain_scan(table) is not None
    return is_steady and plans.is_small(table, _SMALL_TABLE_BYTES)


def _is_constant(expr: pl.Expr, schema: pl.Schema) -> bool:
    meta = expr.meta
    if meta.is_column_selection(allow_aliasing=True):
        return False
    return meta.is_scalar(schema=schema) and meta.is_row_separable(schema=schema)


def _is_elementwise(expr: pl.Expr, schema: pl.Schema) -> bool:
    meta = expr.meta
    if meta.is_column_selection(allow_aliasing=True):
        return True
    return meta.is_row_separable(schema=schema) and meta.is_length_preserving(
        schema=schema
    )
