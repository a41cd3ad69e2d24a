"""A kernel's warnings, issued in the name of the user's line that made the call."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import polars as pl

from polars_npq._base.errors import NpqWarning
from polars_npq._engine.frames.python_values import python_values

# Polars' own frames lie between ours and the user's under `pipe`.
_LIBRARIES = ("polars_npq", "polars")


@dataclass(frozen=True)
class Warner:
    """Remembers where a call was written, since it may run later on another thread."""

    method: str
    filename: str
    line: int
    module: str
    _issued: set[str] = field(default_factory=set)

    @classmethod
    def for_caller(cls, method: str) -> Warner:
        frame = sys._getframe()
        while frame.f_back and _module(frame).partition(".")[0] in _LIBRARIES:
            frame = frame.f_back
        return cls(method, frame.f_code.co_filename, frame.f_lineno, _module(frame))

    def afresh(self) -> Warner:
        """Return the warner of another run of the same call."""
        return replace(self, _issued=set())

    def issue(self, first_group: Mapping[str, int], keys: pl.DataFrame | None) -> None:
        """Give each warning once in a run, naming its first group among `keys`."""
        for text, group in list(first_group.items()):
            if text in self._issued:
                continue
            self._issued.add(text)
            message = f"{self.method}: {text}{first_in(keys, group)}"
            # Python keeps what it has shown for each line in the module's globals.
            scope = getattr(sys.modules.get(self.module), "__dict__", {})
            shown = scope.setdefault("__warningregistry__", {})
            warnings.warn_explicit(
                message, NpqWarning, self.filename, self.line, self.module, shown
            )


def first_in(keys: pl.DataFrame | None, group: int) -> str:
    """Return the end of a message about one of these groups; nothing without keys."""
    if keys is None:
        return ""
    (key,) = python_values(keys[group].to_struct())
    return f" (first in {group_name(key)})"


def group_name(key: Mapping[str, Any]) -> str:
    """Name the group that has these values of the keys, for a message."""
    return "the group " + ", ".join(f"{name}={value!r}" for name, value in key.items())


def _module(frame: Any) -> str:
    return str(frame.f_globals.get("__name__", "<string>"))
