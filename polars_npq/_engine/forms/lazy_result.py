"""A result as a LazyFrame, which does its work when polars asks for its rows."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from typing import NamedTuple

import polars as pl
from polars.io.plugins import register_io_source

from polars_npq._base.threads import on_one_thread
from polars_npq._engine.forms.sink_guard import guarded, guards_of

_ABOUT_GUARDS = (
    "; the plans before this one read nothing, and guard its files from a sink"
)


class Demand(NamedTuple):
    """What a query needs of a result. None stands for all of it."""

    columns: Sequence[str] | None = None
    # The first so many rows, of which the predicate then picks some.
    n_rows: int | None = None
    predicate: pl.Expr | None = None


# Yields at least what is demanded.
Results = Callable[[Demand], Generator[pl.DataFrame, None, None]]


def lazy_result(
    name: str,
    detail: str,
    schema: pl.Schema,
    results: Results,
    sources: Sequence[pl.LazyFrame],
) -> pl.LazyFrame:
    """Return the result of a method. `explain` shows its name, and a line of detail."""

    def read(
        wanted: list[str] | None,
        predicate: pl.Expr | None,
        n_rows: int | None,
        _batch_size: int | None,
    ) -> Generator[pl.DataFrame, None, None]:
        needed = wanted
        if wanted is not None and predicate is not None:
            needed = [*wanted, *predicate.meta.root_names()]
        nothing = _projected(schema.to_frame(), wanted)
        empty = True
        demand = Demand(needed, n_rows, predicate)
        with closing(on_one_thread(results(demand))) as stream:
            for result in stream:
                if result is None:
                    # Polars heeds Ctrl-C, and frees its thread, only between frames.
                    yield nothing
                    continue
                if n_rows is not None:
                    result = result.head(n_rows)
                    n_rows -= result.height
                if predicate is not None:
                    result = result.filter(predicate)
                empty = False
                yield _projected(result, wanted)
                if n_rows == 0:
                    return
        if empty:
            yield nothing

    guards = guards_of(sources)
    if guards:
        detail += _ABOUT_GUARDS
    result = register_io_source(
        lambda *request: _closed_quietly(read(*request)),
        schema=schema,
        is_pure=True,
        explain_name=f"npq.{name}",
        explain_detail=detail,
    )
    return guarded(result, schema, guards)


def _closed_quietly(
    frames: Generator[pl.DataFrame, None, None],
) -> Iterator[pl.DataFrame]:
    """Yield the frames, and close their generator with no traceback after Ctrl-C.

    Polars raises the interrupt itself, and drops this generator. Python then raises it
    again in the first function that it enters, which would be our cleaning up.
    """
    try:
        # `yield from` would start the cleaning up before the handler below.
        for frame in frames:  # noqa: UP028
            yield frame
    except GeneratorExit:
        # `suppress` is a Python function, and would itself be interrupted.
        try:  # noqa: SIM105
            _take_pending_interrupt()
        except KeyboardInterrupt:
            pass
        frames.close()


def _take_pending_interrupt() -> None:
    """Do nothing. Python looks for signals whenever it enters a function."""


def _projected(frame: pl.DataFrame, wanted: list[str] | None) -> pl.DataFrame:
    if wanted is None:
        return frame
    # Selecting no columns would lose the height.
    return frame[wanted] if wanted else frame.drop(frame.columns)
