"""Keeps a lazy result's files in its plan, so that polars refuses to sink onto them.

Polars cannot see a scan inside a Python source, and would empty the file first. So the
result is joined, end to end, with a *guard*: a frame of no rows that names the files.
"""

from __future__ import annotations

from collections.abc import Sequence

import polars as pl

from polars_npq._engine.scans.plans import local_files

# It shows in the plan, where it should explain itself.
_COLUMN = "npq: guard against a sink"


def guards_of(sources: Sequence[pl.LazyFrame]) -> list[pl.LazyFrame]:
    """Return frames of no rows and no columns that name the sources' files unread."""
    files: list[str] = []
    hiding = []
    for source in sources:
        paths = local_files(source)
        if paths is None:
            hiding.append(source)
        else:
            files += paths
    guards = [_never_run(hiding)] if hiding else []
    if files:
        distinct = list(dict.fromkeys(files))
        unread = pl.scan_lines(distinct, name=_COLUMN, n_rows=0, glob=False)
        guards.append(unread.drop(_COLUMN))
    return guards


def guarded(
    result: pl.LazyFrame, schema: pl.Schema, guards: Sequence[pl.LazyFrame]
) -> pl.LazyFrame:
    if not guards:
        return result
    blanks = [pl.lit(None, dtype).alias(name) for name, dtype in schema.items()]
    empty = [guard.with_columns(blanks) for guard in guards]
    return pl.concat([*empty, result], parallel=False)


def _never_run(queries: Sequence[pl.LazyFrame]) -> pl.LazyFrame:
    """Return the guard of queries whose files are not known. It holds the queries whole.

    The optimizer would drop them after `head(0)` or `filter(False)`. The in-memory
    engine stops at the first row, and the streaming engine at the slice of no rows.
    """
    place = pl.int_range(pl.len())
    first_row = pl.LazyFrame({_COLUMN: [0]}).filter(place >= 0)
    zero = pl.lit(0, pl.Int64).alias(_COLUMN)
    rows = [query.drop(pl.selectors.all()).with_columns(zero) for query in queries]
    one_row = pl.concat([first_row, *rows], parallel=False).head(1)
    return one_row.select(pl.col(_COLUMN).head(0)).filter(place < 0).drop(_COLUMN)
