"""A result as a LazyFrame, which does its work when polars asks for its rows."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing

import polars as pl
from polars.io.plugins import register_io_source

from polars_npq._base.threads import on_one_thread
from polars_npq._engine.scans.plans import local_files

# Gets the columns and the number of rows that the query needs, or None for all, and
# yields at least those.
Results = Callable[
    [Sequence[str] | None, int | None], Generator[pl.DataFrame, None, None]
]


def lazy_result(
    name: str, schema: pl.Schema, results: Results, sources: Sequence[pl.LazyFrame]
) -> pl.LazyFrame:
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
        with closing(on_one_thread(results(needed, n_rows))) as stream:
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

    result = register_io_source(
        lambda *request: _closed_quietly(read(*request)),
        schema=schema,
        is_pure=True,
        explain_name=f"npq.{name}",
    )
    return _showing_files(result, schema, sources)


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


def _showing_files(
    result: pl.LazyFrame, schema: pl.Schema, sources: Sequence[pl.LazyFrame]
) -> pl.LazyFrame:
    """Put the sources' files in the plan, so that polars refuses to sink onto them.

    It cannot see a scan inside a Python source, and would empty the file first.
    """
    scans, files = [], []
    for source in sources:
        found = local_files(source)
        files += found or []
        if found is None:
            scans.append(source)
    if files:
        scans.append(pl.scan_lines(list(dict.fromkeys(files)), glob=False))
    if not scans:
        return result
    blanks = [pl.lit(None, dtype).alias(name) for name, dtype in schema.items()]
    return pl.concat([_never_run(scans).with_columns(blanks), result], parallel=False)


def _never_run(scans: Sequence[pl.LazyFrame]) -> pl.LazyFrame:
    """Return a frame of no rows whose plan keeps the scans, though none is read.

    The optimizer would drop them after `head(0)` or `filter(False)`. The in-memory
    engine stops at the first row, and the streaming engine at the slice of no rows.
    """
    place = pl.int_range(pl.len())
    first = pl.LazyFrame({"row": [0]}).filter(place >= 0)
    rows = [
        scan.drop(pl.selectors.all()).with_columns(row=pl.lit(0, pl.Int64))
        for scan in scans
    ]
    joined = pl.concat([first, *rows], parallel=False).head(1)
    return joined.select(pl.col("row").head(0)).filter(place < 0).drop("row")
