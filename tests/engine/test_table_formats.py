"""Sources that call Python while polars plans a query: Delta, Iceberg and resolvers."""

import subprocess
import sys
import textwrap

import polars as pl
import pytest

from polars_npq._engine.scans.outline import may_call_python

# In a process of its own, since a deadlock that holds the GIL cannot be interrupted.
SCRIPT = """
    import pathlib, sys
    import polars as pl, polars_npq as npq
    from concurrent.futures import ThreadPoolExecutor
    from polars.lazyframe.resolver import LazyFrameResolver
    from polars.testing import assert_frame_equal
    from pyiceberg.catalog.sql import SqlCatalog

    folder = pathlib.Path(sys.argv[1])
    row = pl.int_range(300)
    df = pl.select(y=row * 7 % 101, g=row % 3, **{f"c{i}": row for i in range(9)})
    df.write_delta(folder / "delta")
    catalog = SqlCatalog("local", uri="sqlite:///:memory:", warehouse=folder.as_uri())
    catalog.create_namespace("survey")
    table = catalog.create_table("survey.rows", schema=df.to_arrow().schema)
    table.append(df.to_arrow())

    class Resolver(LazyFrameResolver):
        def schema(self):
            return df.schema

        def resolve_lazyframe(self, **_):
            return df.lazy()

    def check(got, want):
        assert_frame_equal(got.collect(), want, check_row_order=False)

    delta, names = pl.scan_delta(folder / "delta"), pl.DataFrame({"g": [0, 2]})
    sources = [
        delta,
        pl.scan_delta(folder / "delta", use_pyarrow=True),
        pl.scan_iceberg(table),
        Resolver().lazy(),
        df.lazy().pipe_with_schema(lambda *_: delta),
        df.lazy().pipe_with_schema(lambda lf, _: lf),
    ]
    for lf in sources:
        check(lf.npq.quantile("y", 0.5), df.npq.quantile("y", 0.5))
        joined = names.lazy().join(lf, on="g").npq.using(memory_limit="1MB")
        want = names.join(df, on="g").npq.fractile_groups("y", 4, by="g")
        check(joined.fractile_groups("y", 4, by="g"), want)
    with ThreadPoolExecutor(1) as pool:
        twice = npq.partitioned([delta, delta], executor=pool)
        check(twice.quantile("y", 0.5), df.npq.quantile("y", 0.5))
    print("done")
"""


def test_delta_iceberg_and_resolvers_also_beneath_a_join(tmp_path):
    command = [sys.executable, "-c", textwrap.dedent(SCRIPT), str(tmp_path)]
    assert subprocess.check_output(command, text=True, timeout=90) == "done\n"


@pytest.mark.parametrize("kind", ["parquet", "ipc", "csv", "ndjson"])
def test_local_files_and_frames_call_no_python_whatever_text_they_have(tmp_path, kind):
    text = 'a"]\n  p9[label="RESOLVER s3://'
    df = pl.DataFrame({"text": ["a"]})
    getattr(df, f"write_{kind}")(tmp_path / "file")
    scan = getattr(pl, f"scan_{kind}")((tmp_path / "file").as_uri())
    query = pl.concat([scan.cache(), df.lazy()]).filter(pl.col("text") != text)
    assert not may_call_python(query)
