"""What partitions, their executor and the expressions on them must be."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from typing import Any

import polars as pl
from polars.io.plugins import register_io_source

from polars_npq._engine.frames.warner import Warner
from polars_npq._engine.scans import splitting
from polars_npq._engine.spec.dtypes import described
from polars_npq._engine.spec.settings import Settings


def check_executor(executor: Any) -> None:
    if not isinstance(executor, Executor):
        raise TypeError(
            "executor must be a concurrent.futures.Executor (for a Dask client, pass "
            f"client.get_executor()); got {type(executor).__name__}"
        )
    context = getattr(executor, "_mp_context", None)
    if context is not None and context.get_start_method() == "fork":
        raise ValueError(
            "executor must not fork its processes, since polars hangs in them; use "
            'ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn"))'
        )


def partitions_of(frames: Any) -> list[pl.LazyFrame]:
    """Return the partitions of `partitioned`: those listed, or one frame's files."""
    if isinstance(frames, pl.LazyFrame):
        return _by_file(frames)
    # A table of another library would give its columns, or their names, one by one.
    partitions = [frames] if hasattr(frames, "columns") else list(frames)
    if not partitions:
        raise ValueError("frames must have at least one LazyFrame; got none")
    for partition in partitions:
        if not isinstance(partition, pl.LazyFrame):
            raise TypeError(f"frames must be LazyFrames; got {described(partition)}")
    first = partitions[0].collect_schema()
    for index, partition in enumerate(partitions):
        if (schema := partition.collect_schema()) != first:
            raise ValueError(
                f"frames must share one schema; partition 0 has {first} and "
                f"partition {index} {schema}"
            )
    return list(map(splitting.with_files_named, partitions))


def _by_file(frame: pl.LazyFrame) -> list[pl.LazyFrame]:
    # A missing file or column is polars' own error, and no reason to warn.
    frame.collect_schema()
    partitions = splitting.by_file(frame) or [splitting.with_files_named(frame)]
    if len(partitions) == 1:
        _warn(
            "partitioned",
            "this frame cannot be split, so one worker will read it all. Only a scan "
            "of several files can, under steps that treat each row by itself; write "
            "the rows to several files, or pass a list of LazyFrames",
        )
    return partitions


def checked_partitions(
    frames: Sequence[pl.LazyFrame],
    arguments: Sequence[pl.Expr],
    settings: Settings,
    method: str,
) -> Sequence[pl.LazyFrame]:
    """Return partitions on each of which a call's arguments can be worked out alone."""
    schema = frames[0].collect_schema()
    for expr in arguments:
        if _is_elementwise(expr, schema):
            continue
        if not settings.split_by_file:
            raise ValueError(
                f"on partitions every argument must be elementwise, but {expr} looks "
                "beyond its own row, and would see one partition at a time; compute "
                "a total first and pass it as a number, or call the method on "
                "pl.concat(frames). Weights need no scaling to a total"
            )
        _warn(
            method,
            f"{expr} looks beyond its own row, so one worker will read all the files; "
            "compute a total first and pass it as a number",
        )
        return [pl.concat(frames)]
    return frames


def _warn(method: str, text: str) -> None:
    Warner.for_caller(method).issue({text: 0}, None)


def _is_elementwise(expr: pl.Expr, schema: pl.Schema) -> bool:
    meta = expr.meta
    if meta.is_row_separable(schema=schema):
        return meta.is_length_preserving(schema=schema) or meta.is_scalar(schema=schema)
    # That test passes over `is_in` with a Series. The optimizer's own does not: it
    # hands a row limit to the source only through elementwise expressions.
    limits = []

    def source(_: Any, __: Any, n_rows: int | None, ___: Any) -> Iterator[pl.DataFrame]:
        limits.append(n_rows)
        raise _ProbedError

    try:
        register_io_source(source, schema=schema).select(expr).head(1).collect()
    except Exception:
        return limits == [1]
    return False


class _ProbedError(Exception):
    """Ends the probe's query before the expression is run."""
