"""The settings of one call: memory, progress and where the work runs."""

from __future__ import annotations

import re
import sys
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from pathlib import Path, PurePosixPath
from typing import Any

import psutil

from polars_npq._base import checks
from polars_npq._base.threads import BATCH_ROWS

UNLIMITED = sys.maxsize
# The default limit is the memory divided by this. The rest is left for polars' own scan,
# the interpreter and the caller's data.
_MEMORY_PER_LIMIT = 4
# A process limit also counts the memory that allocators reserve and leave untouched.
_RESERVED_PER_USED = 2
# By the controller's name, which is empty in version 2 of control groups.
_LIMIT_FILES = {"": ("memory.max", "memory.high"), "memory": ("memory.limit_in_bytes",)}
_UNITS = {"": 1, "b": 1} | {
    f"{prefix}{suffix}": base**power
    for power, prefix in enumerate("kmgt", start=1)
    for suffix, base in (("b", 1000), ("ib", 1024))
}


@dataclass(frozen=True)
class Settings:
    memory_limit: int | None = None
    progress: bool = False
    executor: Executor | None = None
    # The partitions are the files of a frame that the user gave whole.
    split_by_file: bool = False
    batch_rows: int = BATCH_ROWS
    # A LazyFrame up to this size, and within the limit, is read once and kept.
    keep_bytes: int = 256 << 20


def parse_memory_limit(value: Any) -> int:
    """Return bytes, from a number or from text such as "512MB" or "2 GiB"."""
    if isinstance(value, str):
        match = re.fullmatch(r"\s*(\d+(?:\.\d+)?)\s*([a-z]*)\s*", value.lower())
        if not match or match[2] not in _UNITS:
            raise ValueError(
                "memory_limit must be bytes, or text such as '512MB' or '2GiB'; "
                f"got {value!r}"
            )
        value = float(match[1]) * _UNITS[match[2]]
    return max(int(checks.positive("memory_limit", value)), 1)


def default_memory_limit() -> int:
    """Return a fraction of what the machine, control group and process limits allow."""
    caps = [psutil.virtual_memory().total, *control_group_limits()]
    with suppress(ImportError):
        import resource

        kinds = (resource.RLIMIT_DATA, resource.RLIMIT_AS)
        caps += [resource.getrlimit(kind)[0] // _RESERVED_PER_USED for kind in kinds]
    return int(min(cap for cap in caps if cap > 0)) // _MEMORY_PER_LIMIT


def file_cache_bytes() -> int:
    """Return how much of a temporary file the system could keep in memory."""
    return int(min([psutil.virtual_memory().available, *control_group_limits()]))


def control_group_limits(root: Path = Path("/")) -> Iterator[int]:
    """Yield the memory limits of this process's control group and of those above it.

    Containers, Slurm and systemd set these on Linux. psutil does not read them.
    """
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, path = line.split(":", 2)
        for controller in controllers.split(","):
            group = PurePosixPath(path.lstrip("/"))
            names = _LIMIT_FILES.get(controller, ())
            for name, level in product(names, (group, *group.parents)):
                # A level may be hidden from a container, and "max" means no limit.
                with suppress(ValueError, OSError):
                    file = root / "sys/fs/cgroup" / controller / level / name
                    yield int(file.read_text())
