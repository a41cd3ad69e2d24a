"""A plan in the form that polars saves, as data that can be edited and loaded again.

That form is private, so whoever uses it must expect any failure. It is a header and a
MessagePack map. The JSON form would be slow on long literals, and loses infinities.
"""

from __future__ import annotations

import io
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import msgpack
import polars as pl

# One step of a plan: a map from its kind, such as "Filter", to its fields. Where a step
# has an input, that is either another step or a reference to one in the plan's table.
Step: TypeAlias = dict[str, Any]

# The header has the form's version and a hash of its schema.
_HEADER_BYTES = 79
_EMPTY_ENTRY = {"value": None, "version": 0}
_NO_DATAFRAMES = msgpack.packb([_EMPTY_ENTRY])
# The kind of scan whose rows are the paths of its files.
_LISTING = {"ExpandedPaths": {"name": "path"}}
_LISTING_OPTIONS = ("cloud_options", "glob", "expand_paths", "hidden_file_prefix")


@dataclass(frozen=True)
class NewInput:
    """A step that is not in the plan's table, where another step expects a reference."""

    step: Step


class SavedPlan:
    def __init__(self, frame: pl.LazyFrame) -> None:
        saved = frame.serialize()
        self._header = saved[:_HEADER_BYTES]
        sections = _sections(memoryview(saved)[_HEADER_BYTES:])
        # A frame in memory is saved as a list of its bytes, which is best left packed.
        self._dataframes = sections["dataframes"]
        packed_steps = bytes(sections["dsl_plans"])
        self._table = msgpack.unpackb(packed_steps, strict_map_key=False)
        self.root = self.step(msgpack.unpackb(sections["root"]))
        # A loaded plan has a copy of each Python function, with a state of its own.
        self.has_python = b"Anonymous" in packed_steps or b"Python" in packed_steps

    def step(self, reference: dict[str, Any]) -> Step:
        """Return the step that stands as another's input."""
        if "idx" not in reference:
            return reference
        step: Step = self._table[reference["idx"]]["value"]
        return step

    def steps(self, kind: str) -> list[Step]:
        """Return all the steps of one kind. To edit one in place is to edit the plan."""
        return list(_maps_with_key(self._table, kind))

    def expanded_paths(self, scan: Step) -> list[str]:
        """Return the files that a scan's patterns and folders stand for now."""
        fields = scan["Scan"]
        # A listing refuses a scan's other options, so those are left at their defaults.
        options = SavedPlan(pl.scan_lines("any")).root["Scan"]["unified_scan_args"]
        for name in _LISTING_OPTIONS:
            options[name] = fields["unified_scan_args"][name]
        listing = {**fields, "unified_scan_args": options, "scan_type": _LISTING}
        return self.load({"Scan": listing}).collect()["path"].to_list()

    def load(self, step: Step) -> pl.LazyFrame:
        """Return the query that ends with this step."""
        table = self._table_for(step)
        has_dataframes = any(_maps_with_key(table, "DataFrameScan"))
        sections = {
            "root": msgpack.packb({"idx": 1, "version": 1}),
            "dataframes": self._dataframes if has_dataframes else _NO_DATAFRAMES,
            "dsl_plans": msgpack.packb(table),
        }
        file = io.BytesIO()
        file.write(self._header + msgpack.Packer().pack_map_header(len(sections)))
        for name, section in sections.items():
            file.write(msgpack.packb(name))
            file.write(section)
        file.seek(0)
        return pl.LazyFrame.deserialize(file)

    def _table_for(self, last: Step) -> list[dict[str, Any]]:
        """Return a table of this step and those beneath it, and of no others."""
        steps = [last]
        # By each step's id, its place in the new table, whose first entry stays empty.
        places: dict[int, int] = {}

        def reference_to(step: Step) -> dict[str, int]:
            if id(step) not in places:
                steps.append(step)
                places[id(step)] = len(steps)
            return {"idx": places[id(step)], "version": 1}

        def renumbered(item: Any) -> Any:
            if isinstance(item, NewInput):
                return reference_to(item.step)
            if isinstance(item, list):
                return list(map(renumbered, item))
            # A frame in memory refers to the plan's other table.
            if not isinstance(item, dict) or "DataFrameScan" in item:
                return item
            if isinstance(item.get("idx"), int) and "version" in item:
                return reference_to(self.step(item))
            return {key: renumbered(value) for key, value in item.items()}

        # The list grows as the steps' inputs are met.
        entries = [{"value": renumbered(step), "version": 1} for step in steps]
        return [_EMPTY_ENTRY, *entries]


def replace_step(step: Step, other: Step) -> None:
    step.clear()
    step.update(other)


def load_expression(saved: Any) -> pl.Expr:
    return pl.Expr.deserialize(io.BytesIO(msgpack.packb(saved)))


def _sections(packed: memoryview) -> dict[str, memoryview]:
    """Split a packed map into its values, which stay packed."""
    unpacker = msgpack.Unpacker(max_buffer_size=len(packed))
    unpacker.feed(packed)
    sections = {}
    for _ in range(unpacker.read_map_header()):
        name = unpacker.unpack()
        start = unpacker.tell()
        unpacker.skip()
        sections[name] = packed[start : unpacker.tell()]
    return sections


def _maps_with_key(item: Any, key: str) -> Iterator[dict[str, Any]]:
    """Yield the maps, at any depth, whose one key is this."""
    if isinstance(item, dict):
        if list(item) == [key] and isinstance(item[key], dict):
            yield item
        item = list(item.values())
    if isinstance(item, list):
        for inner in item:
            yield from _maps_with_key(inner, key)
