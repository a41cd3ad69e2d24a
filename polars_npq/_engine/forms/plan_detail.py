"""The line with which `explain` describes a call."""

from __future__ import annotations

from collections.abc import Sequence

import polars as pl

from polars_npq._engine.forms.frame_call import FrameCall
from polars_npq._engine.forms.pooling import KEYS
from polars_npq._engine.frames.inputs import slot
from polars_npq._engine.spec.spec import fields_of
from polars_npq._engine.spec.text import quoted

# There may be hundreds of replicate weights.
_MOST_NAMES = 8


def plan_detail(call: FrameCall, schema: pl.Schema) -> str:
    """Name the columns that a call reads from a frame of this schema, and its keys."""
    typed = call.typed
    dtypes = call.dtypes
    columns = [
        name
        for private, expr in call.given.items()
        if private not in typed.keys and private != slot(KEYS)
        for name in expr.meta.root_names()
    ]
    # A selector has no root names, but the reader knows what it picked.
    picked = (name for key, name in typed.reader.names.items() if key != KEYS)
    columns += [name for name in picked if name in schema]
    detail = f"columns {_listed(columns)}"
    # With margins or pools, the keys travel as an input.
    keys = list(fields_of(dtypes[KEYS]) if KEYS in dtypes else typed.keys.values())
    return f"{detail} by {_listed(keys)}" if keys else detail


def _listed(names: Sequence[str]) -> str:
    """Return the distinct names on one short line."""
    distinct = list(dict.fromkeys(names))
    items = [quoted(name) for name in distinct[:_MOST_NAMES]]
    if len(distinct) > _MOST_NAMES:
        items.append(f"... {len(distinct) - _MOST_NAMES} more")
    return f"[{', '.join(items)}]"
