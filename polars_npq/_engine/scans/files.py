"""A saved scan of a pattern or a folder, as scans of the files that it has now."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Sequence
from copy import deepcopy
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote

import polars as pl

from polars_npq._engine.scans.plans import local_paths
from polars_npq._engine.scans.saved_plan import SavedPlan, Step

# With any of these, what a file gives depends on its place among the others.
_ACROSS_FILES = (
    "row_index",
    "pre_slice",
    "deletion_files",
    "table_statistics",
    "hive_partitions",
    "row_count",
    "source_sizes",
)
_WILDCARDS = "*?["


@dataclass(frozen=True)
class ScannedFiles:
    """A scan, and the files to which its paths expand. Any method may fail."""

    plan: SavedPlan
    scan: Step
    paths: Sequence[str]
    # Where the folders named key=value may start in a path, in bytes; None if none are read.
    hive_start: int | None

    @classmethod
    def of(
        cls, plan: SavedPlan, scan: Step, known: Collection[str] | None
    ) -> ScannedFiles:
        """List a scan's files, keeping to those that the plan is `known` to have had."""
        paths = plan.expanded_paths(scan)
        if known is not None:
            paths = [path for path in paths if local_paths([path])[0] in known]
        return cls(plan, scan, paths, _hive_start(scan["Scan"], paths))

    def all_named(self) -> Step:
        """Return the scan with each of its files named."""
        return self._scan_of(self.paths)

    def one_by_one(self) -> list[Step] | None:
        """Return a scan of each file, unless those would not add up to the whole."""
        options = self.scan["Scan"]["unified_scan_args"]
        if any(options[name] is not None for name in _ACROSS_FILES):
            return None
        # Left to itself, each scan would infer its dtypes from its one file.
        file_schema = _saved_schema(self._schema_in_files())
        hive_schema = _saved_schema(self._schema_in_paths())
        scans = []
        for path in self.paths:
            scan = self._scan_of([path])
            (format_fields,) = scan["Scan"]["scan_type"].values()
            if "schema" in format_fields["options"]:
                format_fields["options"]["schema"] = file_schema
            if self.hive_start is not None:
                _hive_options(scan["Scan"])["schema"] = hive_schema
            scans.append(scan)
        return scans

    def _scan_of(self, paths: Sequence[str]) -> Step:
        fields: dict[str, Any] = deepcopy({**self.scan["Scan"], "sources": None})
        fields["sources"] = {"Paths": [{"inner": path} for path in paths]}
        # Expanding the paths would also forget where their keys start.
        fields["unified_scan_args"].update(glob=False, expand_paths=False)
        _hive_options(fields).update(
            enabled=self.hive_start is not None, hive_start_idx=self.hive_start or 0
        )
        return {"Scan": fields}

    def _schema_in_files(self) -> pl.Schema:
        scan = self.all_named()
        scan["Scan"]["unified_scan_args"]["include_file_paths"] = None
        _hive_options(scan["Scan"]).update(enabled=False, schema=None)
        return self.plan.load(scan).collect_schema()

    def _schema_in_paths(self) -> pl.Schema:
        if self.hive_start is None:
            return pl.Schema()
        below = self.paths[0].encode()[self.hive_start :].decode()
        *folders, _ = re.split(r"[/\\]", below)
        keys = [unquote(name.partition("=")[0]) for name in folders if "=" in name]
        schema = self.plan.load(self.all_named()).collect_schema()
        return pl.Schema({key: schema[key] for key in keys})


def _hive_options(fields: dict[str, Any]) -> dict[str, Any]:
    options: dict[str, Any] = fields["unified_scan_args"]["hive_options"]
    return options


def _given_paths(fields: dict[str, Any]) -> list[str]:
    return [path["inner"] for path in fields["sources"]["Paths"]]


def _is_pattern(fields: dict[str, Any], path: str) -> bool:
    return fields["unified_scan_args"]["glob"] and any(c in path for c in _WILDCARDS)


def names_its_files(scan: Step) -> bool:
    """Say if a scan has no pattern and no local folder, whose files could change."""
    fields = scan["Scan"]
    given = _given_paths(fields)
    return not any(map(os.path.isdir, local_paths(given))) and not any(
        _is_pattern(fields, path) or path.endswith("/") for path in given
    )


def _hive_start(fields: dict[str, Any], paths: Sequence[str]) -> int | None:
    """Follow polars, which by default reads keys only below a lone folder."""
    given = _given_paths(fields)
    files = set(paths)
    folders = [p for p in given if p not in files and not _is_pattern(fields, p)]
    enabled = _hive_options(fields)["enabled"]
    if enabled is None:
        enabled = len(given) == len(folders) == 1
    if not enabled:
        return None
    if not folders:
        return 0
    folder = folders[0].rstrip("/\\")
    if len(given) > 1 or not all(path.startswith(folder) for path in paths):
        raise NotImplementedError("keys that start at no one place")
    return len(folder.encode())


def _saved_schema(schema: pl.Schema) -> Any:
    return SavedPlan(pl.LazyFrame(schema=schema)).root["DataFrameScan"]["schema"]
