"""A method on a DataFrame, a LazyFrame or partitions."""

from __future__ import annotations

import re
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import polars as pl

from polars_npq._engine.forms.frame_call import FrameCall
from polars_npq._engine.forms.lazy_result import lazy_result
from polars_npq._engine.forms.partitions import check_elementwise
from polars_npq._engine.forms.plan_detail import plan_detail
from polars_npq._engine.frames.inputs import slot
from polars_npq._engine.spec.settings import UNLIMITED, Settings, default_memory_limit
from polars_npq._engine.streaming.lazy_source import BATCHES_PER_FRAME, LazySource
from polars_npq._engine.streaming.out_of_core import OutOfCore
from polars_npq._rows.temp_store import closing_temp_files


class FrameForm:
    """The ways to run one call."""

    def __init__(self, call: FrameCall) -> None:
        self._call = call

    def eager(self, frame: pl.DataFrame, settings: Settings) -> pl.DataFrame:
        if settings.memory_limit is not None or settings.progress:
            settings = replace(
                settings, memory_limit=settings.memory_limit or UNLIMITED
            )
            results = list(self._results([frame.lazy()], settings, None, None))
            return pl.concat(results or [self._call.schema.to_frame()])
        typed = replace(self._call.typed, batch_rows=settings.batch_rows)
        with _without_private_names():
            prepared = self._call.prepared(frame.lazy(), self._call.carried())
            frame = prepared.collect(engine="in-memory")
        result = typed.on_frame(frame)
        return result.drop(self._call.private, strict=False)

    def lazy(self, frames: Sequence[pl.LazyFrame], settings: Settings) -> pl.LazyFrame:
        schema = frames[0].collect_schema()
        if len(frames) > 1:
            check_elementwise(list(self._call.given.values()), schema)
        results = partial(self._results, frames, settings)
        detail = plan_detail(
            self._call.typed, self._call.given, self._call.dtypes, schema
        )
        return lazy_result(
            self._call.typed.name, detail, self._call.schema, results, frames
        )

    def _results(
        self,
        frames: Sequence[pl.LazyFrame],
        settings: Settings,
        needed: Sequence[str] | None,
        n_rows: int | None,
    ) -> Generator[pl.DataFrame, None, None]:
        budget = settings.memory_limit or default_memory_limit()
        # A frame holds several batches, and gets its column as a whole.
        fitting = budget // max(
            BATCHES_PER_FRAME * self._call.typed.recipe.row_bytes, 1
        )
        typed = replace(
            self._call.typed,
            budget=budget,
            batch_rows=min(settings.batch_rows, max(fitting, 1)),
            warner=self._call.typed.warner.afresh(),
        )
        prepare = partial(self._call.prepared, carried=self._call.carried(needed))
        sources = [
            LazySource(frame, prepare, typed.batch_rows, typed.budget)
            for frame in frames
        ]
        results = OutOfCore(typed, settings, self._call.private, n_rows).results(
            sources
        )
        with _without_private_names():
            for result in closing_temp_files(results):
                yield result.drop(self._call.private, strict=False)


@contextmanager
def _without_private_names() -> Iterator[None]:
    """Take our aliases out of the expressions that polars quotes in an error."""
    try:
        yield
    except Exception as error:
        alias = re.compile(rf'\.alias\("{slot("")}[^"]*"\)')
        error.args = tuple(
            alias.sub("", text) if isinstance(text, str) else text
            for text in error.args
        )
        raise
