"""A query that treats each row of one scan by itself, so that it can run on a slice of it.

Polars cannot take a slice beneath a filter or join, so the serialised plan is edited.
That form is private too: any failure, and any step that is not known, gives None.
"""

from __future__ import annotations

import io
import json
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import polars as pl

from polars_npq._engine.scans.plans import (
    ANY_FAILURE,
    cells_in_memory,
    plain_scan,
    serialised,
)

# The other side of a join is read again for each slice, so it must be small.
_MOST_CELLS = 100_000
_EXPRESSIONS = {"Filter": "predicate", "HStack": "exprs", "Select": "expr"}
_JOIN_ARGUMENTS = {
    "how": ("Inner", "Left", "Semi", "Anti"),
    "validation": ("ManyToMany", "ManyToOne"),
    "slice": (None,),
    "maintain_order": ("None", "Left", "LeftRight"),
}


@dataclass(frozen=True)
class RowSteps:
    scan: pl.LazyFrame
    # From the scan upwards: each step's kind, its fields, and which of them is its input.
    steps: list[tuple[str, dict[str, Any], str]]

    @property
    def joins(self) -> bool:
        return any(kind == "Join" for kind, _, _ in self.steps)

    def on(self, source: pl.LazyFrame) -> pl.LazyFrame:
        """Return the query with another source in the scan's place."""
        plan = json.loads(serialised(source))
        for kind, fields, below in self.steps:
            plan = {kind: {**fields, below: plan}}
        return _frame(plan)


def row_steps(frame: pl.LazyFrame) -> RowSteps | None:
    with suppress(*ANY_FAILURE):
        # A copy of a user's function would not share its state.
        if cells_in_memory(frame) > _MOST_CELLS or b"Anonymous" in (
            text := serialised(frame)
        ):
            return None
        plan, steps = json.loads(text), []
        while "Scan" not in plan:
            ((kind, fields),) = plan.items()
            below = {"IR": "dsl", "Join": "input_left"}.get(kind, "input")
            if kind != "IR":
                if not _is_by_row(kind, fields, _frame(fields[below])):
                    return None
                steps.append((kind, fields, below))
            plan = fields[below]
        return RowSteps(_frame(plan), steps[::-1])
    return None


def _is_by_row(kind: str, fields: dict[str, Any], source: pl.LazyFrame) -> bool:
    if kind == "MapFunction":
        return "Rename" in fields["function"]
    if kind == "Join":
        arguments, right = fields["options"]["args"], _frame(fields["input_right"])
        if any(arguments[name] not in ok for name, ok in _JOIN_ARGUMENTS.items()):
            return False
        if plain_scan(right) is None or _cells(right) > _MOST_CELLS:
            return False
        found = fields["condition"]["Equi"]["left_on"]
    else:
        found = fields[_EXPRESSIONS[kind]]
    exprs = [
        pl.Expr.deserialize(io.StringIO(json.dumps(each)), format="json")
        for each in (found if isinstance(found, list) else [found])
    ]
    schema = source.collect_schema()
    metas = [
        e.meta for e in exprs if not e.meta.is_column_selection(allow_aliasing=True)
    ]
    varying = [meta for meta in metas if not meta.is_scalar(schema=schema)]
    if kind == "Select" and len(metas) == len(exprs) and not varying:
        return False
    return all(meta.is_row_separable(schema=schema) for meta in metas) and all(
        meta.is_length_preserving(schema=schema) for meta in varying
    )


def _cells(frame: pl.LazyFrame) -> int:
    height: int = frame.select(pl.len()).collect().item()
    return height * len(frame.collect_schema())


def _frame(plan: Any) -> pl.LazyFrame:
    text = io.BytesIO(json.dumps(plan).encode())
    return pl.LazyFrame._from_pyldf(pl.LazyFrame()._ldf.deserialize_json(text))
