"""The bases of the topics' namespace classes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Generic, Self, TypeVar

import polars as pl

from polars_npq._base import checks
from polars_npq._engine.forms.expression import as_expression
from polars_npq._engine.forms.frame import FrameForm
from polars_npq._engine.forms.frame_call import FrameCall
from polars_npq._engine.forms.frame_only import refusing_frame_arguments
from polars_npq._engine.spec.settings import Settings, parse_memory_limit
from polars_npq._engine.spec.spec import Columns, Spec, column, variables

FrameT = TypeVar("FrameT", pl.DataFrame, pl.LazyFrame)


class ExprBase:
    def __init_subclass__(cls) -> None:
        for name, method in list(vars(cls).items()):
            if not name.startswith("_"):
                setattr(cls, name, refusing_frame_arguments(method))

    def __init__(self, expr: pl.Expr) -> None:
        self._expr = expr

    def _run(self, spec: Spec) -> pl.Expr:
        return as_expression(self._expr, spec)


class FrameBase(Generic[FrameT]):
    def __init__(self, frame: FrameT) -> None:
        # Several frames are the partitions of one table.
        self._frames: Sequence[FrameT] = [frame]
        self._settings = Settings()

    def _derive(self, frames: Sequence[FrameT], settings: Settings) -> Self:
        derived = type(self)(frames[0])
        derived._frames, derived._settings = frames, settings
        return derived

    def using(
        self, *, memory_limit: int | str | None = None, progress: bool | None = None
    ) -> Self:
        """Return this namespace with other settings. There are no global ones.

        A setting that is left out keeps its value from an earlier `using`.

        Parameters
        ----------
        memory_limit
            The most working memory that a method may take, in bytes or as text such
            as `"512MB"` or `"2GiB"`. Polars' own buffers for reading the source come
            on top. For a LazyFrame the default is a quarter of the memory that the
            process may use; a DataFrame has no limit by default.
        progress
            Show a bar on stderr for each pass over the data. It is off by default.

        See Also
        --------
        partitioned : Spread the passes over several processes or machines.

        Examples
        --------
        >>> lf = npq.datasets.engel().lazy()
        >>> lf.npq.using(memory_limit="64MB").quantile("income", 0.5).collect()
        shape: (1, 2)
        ┌─────┬────────────┐
        │ p   ┆ quantile   │
        │ --- ┆ ---        │
        │ f64 ┆ f64        │
        ╞═════╪════════════╡
        │ 0.5 ┆ 883.984917 │
        └─────┴────────────┘
        """
        settings = self._settings
        if memory_limit is not None:
            settings = replace(settings, memory_limit=parse_memory_limit(memory_limit))
        if progress is not None:
            settings = replace(settings, progress=checks.flag("progress", progress))
        return self._derive(self._frames, settings)

    def _run(
        self, y: Columns, spec: Spec, by: Columns | None, name: str | None = None
    ) -> FrameT:
        """Run a method on the column or columns `y`; `name` is for a column result."""
        several = any(i.several for i in spec.inputs.values() if i.expr is None)
        target = variables("y", y) if several else column("y", y)
        first = self._frames[0]
        form = FrameForm(FrameCall(first, target, spec, by, name))
        if isinstance(first, pl.DataFrame):
            return form.eager(first, self._settings)
        return form.lazy([frame.lazy() for frame in self._frames], self._settings)
