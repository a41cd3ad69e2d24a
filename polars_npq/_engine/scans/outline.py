"""The kinds of source that a plan reads, from the graph that polars draws of it.

Drawing needs no optimising and copies no frame, so it is safe on any plan.
"""

from __future__ import annotations

import re
from contextlib import suppress

import polars as pl

ANY_FAILURE = (Exception, pl.exceptions.PanicException)

# The two kinds of line in the graph. Polars escapes the line breaks in a label.
_NODE = re.compile(r'^  (\S+)\[label="(.*)"\]$', re.MULTILINE)
_ARROW = re.compile(r"^  \S+ -> (\S+)$", re.MULTILINE)
# How the labels of sources start. Formats without row groups are read little ahead.
_WITH_ROW_GROUPS = ("Parquet SCAN", "Ipc SCAN")
_TEXT_FILES = ("Csv SCAN", "NDJson SCAN", "Lines SCAN")
_IN_MEMORY = "TABLE"
_WITHOUT_ROW_GROUPS = (*_TEXT_FILES, _IN_MEMORY, "PYTHON")
_REMOTE = re.compile(r"(?<!file)://")


def _source_labels(frame: pl.LazyFrame) -> list[str]:
    """Return the labels of the nodes that have no input. It may fail."""
    graph = frame.show_graph(optimized=False, raw_output=True, plan_stage="ir") or ""
    with_input = set(_ARROW.findall(graph))
    labels = [label for node, label in _NODE.findall(graph) if node not in with_input]
    if not labels:
        raise NotImplementedError("an unknown kind of graph")
    return labels


def source_kinds(frame: pl.LazyFrame) -> set[str]:
    """Say which of "files", "frame" and "other" a plan's sources are. It may fail."""
    kinds = set()
    for label in _source_labels(frame):
        if label.startswith(_WITH_ROW_GROUPS + _TEXT_FILES):
            kinds.add("files")
        else:
            kinds.add("frame" if label.startswith(_IN_MEMORY) else "other")
    return kinds


def may_call_python(frame: pl.LazyFrame) -> bool:
    """Say if polars may call Python from another thread while it optimises a plan.

    It does so to list the files of a Delta or Iceberg table, to run a resolver, and
    to get the credentials for a remote file. Any unknown source may do the same.
    """
    with suppress(*ANY_FAILURE):
        return any(
            _REMOTE.search(label)
            or not label.startswith(_WITH_ROW_GROUPS + _WITHOUT_ROW_GROUPS)
            for label in _source_labels(frame)
        )
    return True


def reads_row_groups(frame: pl.LazyFrame) -> bool:
    """Say if a plan may scan parquet or IPC, which polars reads far ahead."""
    with suppress(*ANY_FAILURE):
        labels = _source_labels(frame)
        return not all(label.startswith(_WITHOUT_ROW_GROUPS) for label in labels)
    return True
