"""What a LazyFrame's plan reads, and whether reading it again is cheap.

Polars shows a plan's details only through the node visitor that it made for other
engines, which is private. This is the one module that starts it. Any failure, and any
node or version that it does not know, gives the answer that assumes the least.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote
from urllib.request import url2pathname

import polars as pl

from polars_npq._engine.scans.outline import ANY_FAILURE, may_call_python
from polars_npq._engine.scans.repeatable import has_repeatable_expressions
from polars_npq._engine.scans.saved_plan import SavedPlan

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
_IPC = "ipc scan"
_BYTES = "scan with BytesIO"
# The sources in which polars itself sees no path.
_PATHLESS = ("DataFrameScan", "PythonScan")
# The first number of the visitor's version, which changes when its nodes do.
_VERSION = 16


def _nodes(
    frame: pl.LazyFrame, flags: pl.QueryOptFlags | None = None
) -> Iterator[tuple[Any, Any]]:
    """Yield the visitor at each node, with the node or the reason that it is hidden."""
    if may_call_python(frame):
        # The visitor holds the GIL while it optimises, and would wait for ever.
        raise NotImplementedError("a plan that may call Python")
    flags = flags or pl.QueryOptFlags.none()
    visitor = frame._ldf.with_optimizations(flags._pyoptflags).visit()
    if visitor.version()[0] != _VERSION:
        raise NotImplementedError("an unknown version of the visitor")
    waiting = [visitor.get_node()]
    seen = set()
    while waiting:
        index = waiting.pop()
        if index in seen:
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


def _is_parquet(node: Any) -> bool:
    return _kind(node) == "Scan" and node.scan_type[0] == "parquet"


def local_paths(paths: list[str]) -> list[str]:
    """Return those of the paths that are on this machine, and none as a URL."""
    local = []
    for path in paths:
        if path.startswith("file://"):
            # Polars has undone the escapes already, and takes # and ? as part of a name.
            local.append(url2pathname(quote(path.removeprefix("file://"), safe="/:")))
        elif "://" not in path:
            local.append(path)
    return local


def plans_are_readable() -> bool:
    """Say if this version of polars shows and saves its plans as we expect."""
    with suppress(*ANY_FAILURE):
        saved = SavedPlan(pl.LazyFrame({"y": [1]}))
        return plain_scan(saved.load(saved.root)) is not None
    return False


def local_files(frame: pl.LazyFrame) -> list[str] | None:
    """Return the files on this machine that a plan scans, or None if polars hides any."""
    files = []
    with suppress(*ANY_FAILURE):
        for visitor, node in _nodes(frame):
            is_source = not visitor.get_inputs()
            if _kind(node) == "Scan":
                files += local_paths(node.paths)
            elif is_source and node != _BYTES and _kind(node) not in _PATHLESS:
                return None
        return files
    return None


def bytes_in_memory(frame: pl.LazyFrame) -> int | None:
    """Return the size of a plan's DataFrames, or None if a source may hide others."""
    size = 0
    with suppress(*ANY_FAILURE):
        for visitor, node in _nodes(frame):
            if _kind(node) == "DataFrameScan":
                size += node.df.estimated_size()
            elif _kind(node) != "Scan" and node != _IPC and not visitor.get_inputs():
                return None
        return size
    return None


def is_small(frame: pl.LazyFrame, most_bytes: int) -> bool:
    """Say if a plan is known to read no more than this, from memory and from disk."""
    files = local_files(frame)
    in_memory = bytes_in_memory(frame)
    if files is None or in_memory is None:
        return False
    return in_memory + sum(map(os.path.getsize, files)) <= most_bytes


def is_repeatable(frame: pl.LazyFrame) -> bool:
    """Say if a plan is known to draw nothing at random, and to run no user's code."""
    with suppress(*ANY_FAILURE):
        for visitor, node in _nodes(frame):
            is_hidden = isinstance(node, str) and node not in (_IPC, _BYTES)
            if is_hidden or _kind(node) == "PythonScan":
                return False
            if not has_repeatable_expressions(visitor):
                return False
        return True
    return False


@dataclass(frozen=True)
class PlainScan:
    """A frame in memory, or local parquet or IPC files, under nothing but arithmetic.

    Any slice of it can be read from its place, and reading it again is cheap.
    """

    # A frame in memory has none.
    files: tuple[str, ...] = ()

    def stamp(self) -> list[tuple[int, ...]]:
        """Return what changes when one of the files is rewritten or renamed."""
        # Only the time of the last change of status shows a rename that was undone.
        return [
            (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
            for status in map(os.stat, self.files)
        ]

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
                files = tuple(local_paths(paths))
                return PlainScan(files) if 0 < len(files) == len(paths) else None
            if _kind(node) not in _PROJECTIONS:
                return None
            if not has_repeatable_expressions(visitor):
                return None
    return None


def _ipc_paths(frame: pl.LazyFrame) -> list[str]:
    """Return the paths of a plan's one scan, which the visitor does not show for IPC."""
    plan = SavedPlan(frame)
    (scan,) = plan.steps("Scan")
    return plan.expanded_paths(scan)


def file_by_file(frame: pl.LazyFrame) -> list[pl.LazyFrame] | None:
    """Return a scan of each file, if the frame is `scan_parquet` with no options."""
    with suppress(*ANY_FAILURE):
        ((_, scan), *others) = _nodes(frame)
        if others or not _is_parquet(scan):
            return None
        default = pl.scan_parquet(scan.paths, glob=False)
        ((_, usual),) = _nodes(default)
        schema = frame.collect_schema()
        if _options(scan) == _options(usual) and schema == default.collect_schema():
            return [pl.scan_parquet(p, glob=False, schema=schema) for p in scan.paths]
    return None


def _options(scan: Any) -> list[Any]:
    options = [getattr(scan.file_options, name) for name in _SCAN_OPTIONS]
    return [scan.scan_type, scan.hive_parts is None, *options]
