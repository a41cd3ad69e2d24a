"""What a LazyFrame's plan reads, and whether reading it again is cheap.

Polars shows its plans only through the node visitor that it made for other engines,
which is private. This is the one module that uses it. Any failure, and any node or
version that it does not know, gives the answer that assumes the least.
"""

from __future__ import annotations

import io
import json
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote
from urllib.request import url2pathname

import polars as pl

from polars_npq._engine.scans.outline import may_call_python
from polars_npq._engine.scans.repeatable import has_repeatable_expressions

_PROJECTIONS = ("SimpleProjection", "Select", "HStack")
_SCAN_OPTIONS = (
    "n_rows",
    "row_index",
    "cast_columns_policy",
    "missing_columns_policy",
    "extra_columns_policy",
    "deletion_files",
    "column_mapping",
)
# How the visitor names two kinds of scan that it does not show.
_IPC, _BYTES = "ipc scan", "scan with BytesIO"
# The sources in which polars itself sees no path.
_PATHLESS = ("DataFrameScan", "PythonScan")
# The first part of the visitor's version, which changes when its nodes do.
_VERSION = 16
ANY_FAILURE = (Exception, pl.exceptions.PanicException)


def _nodes(frame: pl.LazyFrame, flags: pl.QueryOptFlags) -> Iterator[tuple[Any, Any]]:
    """Yield the visitor at each node, with the node or the reason that it is hidden."""
    if may_call_python(frame):
        # The visitor holds the GIL while it optimises, and would wait for ever.
        raise NotImplementedError("a plan that may call Python")
    visitor = frame._ldf.with_optimizations(flags._pyoptflags).visit()
    if visitor.version()[0] != _VERSION:
        raise NotImplementedError("an unknown version of the visitor")
    waiting, seen = [visitor.get_node()], set()
    while waiting:
        if (index := waiting.pop()) in seen:
            continue
        seen.add(index)
        visitor.set_node(index)
        waiting += visitor.get_inputs()
        try:
            node = visitor.view_current_node()
        except NotImplementedError as error:
            node = str(error)
        yield visitor, node


def _kind(node: Any) -> str:
    return type(node).__name__


def _local(paths: list[str]) -> list[str]:
    # Polars has undone a URL's escapes already, and takes # and ? as part of a name.
    return [
        url2pathname(quote(path.removeprefix("file://"), safe="/:"))
        if path.startswith("file://")
        else path
        for path in paths
        if path.startswith("file://") or "://" not in path
    ]


def local_files(frame: pl.LazyFrame) -> list[str] | None:
    """Return the files on this machine that a plan scans, or None if polars hides any."""
    files = []
    with suppress(*ANY_FAILURE):
        for visitor, node in _nodes(frame, pl.QueryOptFlags.none()):
            if _kind(node) == "Scan":
                files += _local(node.paths)
            elif not (
                visitor.get_inputs() or node == _BYTES or _kind(node) in _PATHLESS
            ):
                return None
        return files
    return None


def reads_row_groups(frame: pl.LazyFrame) -> bool:
    """Say if a plan scans parquet or IPC, which polars reads far ahead."""
    with suppress(*ANY_FAILURE):
        return any(
            node == _IPC or _is_parquet(node)
            for _, node in _nodes(frame, pl.QueryOptFlags.none())
        )
    return True


def _is_parquet(node: Any) -> bool:
    return _kind(node) == "Scan" and node.scan_type[0] == "parquet"


@dataclass(frozen=True)
class PlainScan:
    """A frame in memory, or local parquet or IPC files, under nothing but arithmetic.

    Any slice of it can be read from its place, and reading it again is cheap.
    """

    # A frame in memory has none.
    files: tuple[str, ...] = ()

    def stamp(self) -> list[tuple[int, int, int]]:
        """Return what changes when one of the files is rewritten."""
        found = map(os.stat, self.files)
        return [(each.st_ino, each.st_size, each.st_mtime_ns) for each in found]

    def row_groups(self) -> list[list[int]]:
        """Return the lengths of each file's row groups; none unless all are parquet."""
        from pyarrow import parquet

        def lengths(path: str) -> list[int]:
            # Given a path, pyarrow's allocator would reserve 128 MB of a process's limit.
            with open(path, "rb") as file:
                footer = parquet.read_metadata(file)
            return [footer.row_group(i).num_rows for i in range(footer.num_row_groups)]

        with suppress(*ANY_FAILURE):
            return list(map(lengths, self.files))
        return [[] for _ in self.files]


def plain_scan(frame: pl.LazyFrame) -> PlainScan | None:
    """Describe a plain scan; return None for any other plan."""
    # A slice goes down into the scan only through steps that work row by row.
    flags = pl.QueryOptFlags.none(slice_pushdown=True, projection_pushdown=True)
    with suppress(*ANY_FAILURE):
        for visitor, node in _nodes(frame.slice(1, 1 << 30), flags):
            if _kind(node) == "DataFrameScan":
                return PlainScan()
            if node == _IPC or _is_parquet(node):
                paths = _ipc_paths(frame) if node == _IPC else node.paths
                files = tuple(_local(paths))
                return PlainScan(files) if 0 < len(files) == len(paths) else None
            if _kind(node) not in _PROJECTIONS or not has_repeatable_expressions(visitor):
                break
    return None


def cells_in_memory(frame: pl.LazyFrame) -> int:
    """Return how many values the DataFrames in a plan hold. It may fail."""
    nodes = (node for _, node in _nodes(frame, pl.QueryOptFlags.none()))
    return sum(
        n.df.height() * n.df.width() for n in nodes if _kind(n) == "DataFrameScan"
    )


def serialised(frame: pl.LazyFrame) -> bytes:
    frame._ldf.serialize_json(text := io.BytesIO())
    return text.getvalue()


def _ipc_paths(frame: pl.LazyFrame) -> list[str]:
    """Return the paths of a plan's one scan, which the visitor does not show for IPC."""
    scans = []

    def note(item: dict[str, Any]) -> dict[str, Any]:
        if "unified_scan_args" in item:
            scans.append(item)
        return item

    json.loads(serialised(frame), object_hook=note)
    (scan,) = scans
    given = [path["inner"] for path in scan["sources"]["Paths"]]
    if len(_local(given)) < len(given):
        return given
    # Folders and patterns are expanded alike for every kind of scan.
    lines = pl.scan_lines(given, glob=scan["unified_scan_args"]["glob"])
    ((_, expanded),) = _nodes(lines, pl.QueryOptFlags.none())
    return list(expanded.paths)


def file_by_file(frame: pl.LazyFrame) -> list[pl.LazyFrame] | None:
    """Return a scan of each file, if the frame is `scan_parquet` with no options."""
    with suppress(*ANY_FAILURE):
        ((_, scan), *others) = _nodes(frame, pl.QueryOptFlags.none())
        if others or not _is_parquet(scan):
            return None
        default = pl.scan_parquet(scan.paths, glob=False)
        ((_, usual),) = _nodes(default, pl.QueryOptFlags.none())
        schema = frame.collect_schema()
        if _options(scan) == _options(usual) and schema == default.collect_schema():
            return [pl.scan_parquet(p, glob=False, schema=schema) for p in scan.paths]
    return None


def _options(scan: Any) -> list[Any]:
    options = [getattr(scan.file_options, name) for name in _SCAN_OPTIONS]
    return [scan.scan_type, scan.hive_parts is None, *options]
