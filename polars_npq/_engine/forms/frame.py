"""A method on a DataFrame, a LazyFrame or partitions."""

from __future__ import annotations

import re
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import polars as pl

from polars_npq._engine.forms import pushdown
from polars_npq._engine.forms.frame_call import FrameCall
from polars_npq._engine.forms.lazy_result import Demand, lazy_result
from polars_npq._engine.forms.partitions import checked_partitions
from polars_npq._engine.forms.plan_detail import plan_detail
from polars_npq._engine.frames.inputs import slot
from polars_npq._engine.spec.settings import UNLIMITED, Settings, default_memory_limit
from polars_npq._engine.streaming.frame_store import held_back
from polars_npq._engine.streaming.lazy_source import BATCHES_PER_FRAME, LazySource
from polars_npq._engine.streaming.out_of_core import OutOfCore
from polars_npq._engine.streaming.passes import Passes
from polars_npq._rows.rows import WORKING_COPIES
from polars_npq._rows.temp_store import closing_temp_files


class FrameForm:
    """The ways to run one call."""

    def __init__(self, call: FrameCall) -> None:
        self._call = call

    def eager(self, frame: pl.DataFrame, settings: Settings) -> pl.DataFrame:
        call = self._call
        if settings.memory_limit is not None or settings.progress:
            limit = settings.memory_limit or UNLIMITED
            settings = replace(settings, memory_limit=limit)
            results = list(self._results([frame.lazy()], settings, Demand()))
            return pl.concat(results or [call.schema.to_frame()])
        prepare = pushdown.with_inputs(call, Demand())
        with _without_private_names():
            frame = prepare(frame.lazy()).collect(engine="in-memory")
        result = replace(call.typed, batch_rows=settings.batch_rows).on_frame(frame)
        return result.drop(call.private, strict=False)

    def lazy(self, frames: Sequence[pl.LazyFrame], settings: Settings) -> pl.LazyFrame:
        call = self._call
        schema = frames[0].collect_schema()
        if len(frames) > 1:
            arguments = list(call.given.values())
            frames = checked_partitions(frames, arguments, settings, call.typed.name)
        results = partial(self._results, frames, settings)
        detail = plan_detail(call, schema)
        return lazy_result(call.typed.name, detail, call.schema, results, frames)

    def _results(
        self, frames: Sequence[pl.LazyFrame], settings: Settings, demand: Demand
    ) -> Generator[pl.DataFrame, None, None]:
        budget = settings.memory_limit or default_memory_limit()
        if pushdown.drops_column(self._call, demand):
            results = self._passed_through(frames, settings, demand, budget)
        else:
            results = self._worked_out(frames, settings, demand, budget)
        with _without_private_names():
            for result in closing_temp_files(results):
                yield result.drop(self._call.private, strict=False)

    def _worked_out(
        self,
        frames: Sequence[pl.LazyFrame],
        settings: Settings,
        demand: Demand,
        budget: int,
    ) -> Generator[pl.DataFrame, None, None]:
        """Run the method, in bounded memory."""
        call = self._call
        # A frame holds several batches, and gets its column as a whole.
        fitting = budget // max(BATCHES_PER_FRAME * call.typed.recipe.row_bytes, 1)
        typed = replace(
            call.typed,
            budget=budget,
            batch_rows=min(settings.batch_rows, max(fitting, 1)),
            warner=call.typed.warner.afresh(),
        )
        prepare = pushdown.with_inputs(call, demand)
        sources = [
            LazySource(frame, prepare, typed.batch_rows, budget) for frame in frames
        ]
        return OutOfCore(typed, settings, call.private, demand.n_rows).results(sources)

    def _passed_through(
        self,
        frames: Sequence[pl.LazyFrame],
        settings: Settings,
        demand: Demand,
        budget: int,
    ) -> Generator[pl.DataFrame, None, None]:
        """Yield the frames' own rows, without the column that the method would add."""
        prepare = pushdown.without_inputs(self._call, demand)
        sources = [
            LazySource(frame, prepare, settings.batch_rows, budget) for frame in frames
        ]
        rows = Passes(self._call.typed.name, settings.progress, None).frames(sources)
        if any(source.overwritable for source in sources):
            # A partitioned sink would empty a file that is still to be read.
            rows = held_back(rows, budget // WORKING_COPIES, demand.n_rows)
        yield from rows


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
