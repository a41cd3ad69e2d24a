"""A lazy result inside a larger query: sinks, later steps, many at once, Ctrl-C."""

import os
import signal
import subprocess
import sys
import textwrap
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import polars_npq as npq
from polars_npq._engine.scans import plans
from tests.calls import arguments, typical
from tests.engine.test_lazy import Shared, rerun, scripted
from tests.forms import quietly, streamed

c = pl.col
engines = pytest.mark.parametrize("engine", ["in-memory", "streaming"])


@pytest.mark.parametrize("kind", ["parquet", "csv", "ipc", "ndjson"])
@pytest.mark.parametrize(
    "query",
    [
        lambda scan, _: scan("b").npq.fractile_groups("y", 4),
        lambda scan, _: scan("*").npq.quantile("y", 0.5),
        lambda scan, _: scan("b").npq.cpit("y").filter(c("cpit") > 0.5).head(3),
        lambda scan, _: (
            scan("b").npq.cpit("y").npq.quantile("cpit", 0.5).select(pl.len())
        ),
        lambda scan, _: scan("a").join(scan("b"), on="y").npq.quantile("y", 0.5),
        lambda scan, pool: npq.partitioned([scan("a"), scan("b")], executor=pool).cpit(
            "y"
        ),
    ],
)
def test_a_sink_onto_the_source_is_refused(tmp_path, kind, query):
    for name in "ab":
        getattr(typical(), f"write_{kind}")(tmp_path / f"{name}.{kind}")
    target, other = tmp_path / f"b.{kind}", tmp_path / f"c.{kind}"
    before = target.read_bytes()

    def scan(name):
        return getattr(pl, f"scan_{kind}")(tmp_path / f"{name}.{kind}")

    with ThreadPoolExecutor(1) as pool:
        plan = query(scan, pool)
        with pytest.raises(pl.exceptions.InvalidOperationError, match="also reads"):
            getattr(plan, f"sink_{kind}")(target)
        assert target.read_bytes() == before
        getattr(plan, f"sink_{kind}")(other)
        assert scan("c").collect().height == plan.collect().height > 0


@pytest.mark.parametrize("kind", ["parquet", "ipc"])
def test_a_partitioned_sink_onto_the_source_loses_no_row(tmp_path, kind):
    row = pl.int_range(150_000)
    df = pl.select(y=row, g=row // 30_000, text=pl.format("a long text {}", row))
    target = pl.PartitionBy(tmp_path, key="g")
    getattr(df.lazy(), f"sink_{kind}")(target)
    scan = getattr(pl, f"scan_{kind}")
    # The first rows to leave overwrite the file that is read last.
    labelled = scan(tmp_path).npq.using(memory_limit="2MB").fractile_groups("y", 4)
    moved = labelled.with_columns(g=4 - c("g"))
    want = moved.collect()
    assert want.height == df.height
    at_once = {"row_group_size" if kind == "parquet" else "record_batch_size": 1000}
    getattr(moved, f"sink_{kind}")(target, **at_once)
    assert_frame_equal(scan(tmp_path).collect().sort("y"), want)


@pytest.mark.parametrize("form", [streamed, rerun])
@pytest.mark.parametrize(
    ("method", "by"), [("cpit", None), ("fractile_groups", None), ("quantile", "g")]
)
def test_no_row_leaves_while_the_source_is_still_to_be_read(form, method, by):
    df, events = typical(3000, 60), Shared()

    def source(columns, *_):
        for frame in df.select(columns or "*").iter_slices(100):
            events.append("read")
            yield frame

    lf = pl.io.plugins.register_io_source(source, schema=df.schema)
    namespace = form(lf, 100, memory_limit=120_000)
    result = getattr(namespace, method)("y", **arguments(method, by=by))
    with quietly():
        result.sink_batches(lambda f: events.extend(["left"] * f.height), chunk_size=1)
    assert "read" not in events[events.index("left") :]


def unknown_nodes(monkeypatch):
    monkeypatch.setattr(plans, "_kind", lambda node: f"Renamed{type(node).__name__}")


def unknown_version(monkeypatch):
    monkeypatch.setattr(plans, "_VERSION", -1)


def any_exception(monkeypatch):
    monkeypatch.setattr(plans, "_kind", lambda _: 1 / 0)


@pytest.mark.parametrize("change", [unknown_nodes, unknown_version, any_exception])
def test_a_plan_that_cannot_be_read_is_guarded_too(tmp_path, monkeypatch, change):
    typical().write_parquet(path := tmp_path / "file")
    change(monkeypatch)
    plan = pl.scan_parquet(path).npq.cpit("y")
    with pytest.raises(pl.exceptions.InvalidOperationError, match="also reads"):
        plan.sink_parquet(path)
    assert_frame_equal(plan.collect(), typical().npq.cpit("y"))


def test_a_literal_that_python_cannot_hold():
    df = typical().with_columns(d=pl.date(2020, 1, 1))
    got = df.lazy().npq.quantile_interval("y", 0.5, where=c("d") < pl.date(10000, 1, 1))
    assert_frame_equal(
        got.collect(), df.npq.quantile_interval("y", 0.5, where=c("x") > -1)
    )


@engines
@pytest.mark.parametrize("kind", ["parquet", "ipc"])
def test_the_guard_against_such_a_sink_runs_nothing(tmp_path, kind, engine):
    getattr(typical(), f"write_{kind}")(tmp_path / "file")
    costly, runs = scripted(lambda _: pl.DataFrame({"g": [0, 1]}))
    joined = getattr(pl, f"scan_{kind}")(tmp_path / "file").join(costly.sort("g"), "g")
    assert joined.npq.cpit("y").collect(engine=engine).height == typical().height
    assert len(runs) == 1


@engines
def test_a_result_whose_columns_are_not_needed_keeps_its_height(engine):
    lf = pl.LazyFrame({"y": [1, 2, 3, 4]})
    total = lf.join(lf.npq.quantile("y", 0.5), how="cross").select(c("y").sum())
    assert total.collect(engine=engine).item() == 10
    for result, n in [(lf.npq.quantile("y", [0.1, 0.5]), 2), (lf.npq.cpit("y"), 4)]:
        counted = result.with_row_index().select(pl.len())
        assert counted.collect(engine=engine).item() == n


STEPS = [
    lambda f, _: f.head(5),
    lambda f, _: f.head(0),
    lambda f, _: f.slice(1, 3),
    lambda f, _: f.tail(4),
    lambda f, _: f.reverse(),
    lambda f, _: f.gather_every(2),
    lambda f, name: f.filter(c(name) > 0.5),
    lambda f, name: f.filter(c(name).is_null() | (c(name) < c(name).mean())),
    lambda f, name: f.select(name),
    lambda f, name: f.drop(name).with_columns(one=1),
    lambda f, _: f.select(pl.len()),
    lambda f, name: f.select(c(name).sum()),
    lambda f, _: f.drop("index", strict=False).with_row_index(),
    lambda f, _: f.drop("index", strict=False).with_row_index().select("index"),
    lambda f, name: f.sort(name, descending=True, maintain_order=True),
    lambda f, name: f.unique(name, keep="first", maintain_order=True),
    lambda f, name: f.group_by(key=name, maintain_order=True).agg(size=pl.len()),
    lambda f, name: f.with_columns(c(name).cum_sum()),
    lambda f, _: pl.concat([f, f.head(2)]),
    lambda f, _: (
        pl.LazyFrame({"k": [1]})
        .join(f.select(c("*").name.suffix("_")), how="cross", maintain_order="right")
        .select("k")
    ),
    lambda f, name: f.join(
        f.head(3).select(name), on=name, how="semi", maintain_order="left"
    ),
]


@engines
def test_any_chain_of_later_steps_equals_the_same_on_the_collected_result(
    tmp_path, engine
):
    rng, df = np.random.default_rng(3), typical(40, 4)
    df.write_parquet(tmp_path / "file")
    results = [
        df.lazy().npq.quantile("y", [0.2, 0.8], by="g"),
        pl.scan_parquet(tmp_path / "file").npq.quantile("y", [0.2, 0.8], by="g"),
        pl.scan_parquet(tmp_path / "file").npq.fractile_groups("y", 3),
        streamed(df, 15).cpit("y"),
    ]
    collected = [result.collect() for result in results]
    for trial in range(100):
        lazy, plain = results[trial % 4], collected[trial % 4]
        chosen = rng.integers(len(STEPS), size=rng.integers(1, 5))
        for index in chosen:
            name = str(rng.choice(plain.columns))
            lazy = STEPS[index](lazy, name)
            plain = STEPS[index](plain.lazy(), name).collect()
        assert_frame_equal(lazy.collect(engine=engine), plain)


def run(script, **options):
    command = [sys.executable, "-c", textwrap.dedent(script)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **options)


def test_more_results_at_once_than_polars_has_threads_for():
    script = """
        import polars as pl, polars_npq
        frames = [pl.LazyFrame({"y": [i]}).filter(pl.col("y") >= 0) for i in range(60)]
        results = pl.collect_all(lf.npq.quantile("y", 0.5) for lf in frames)
        print(sum(result["quantile"].item() for result in results))
    """
    with run(script, env={**os.environ, "POLARS_MAX_BLOCKING_THREAD_COUNT": "32"}) as p:
        try:
            assert float(p.communicate(timeout=40)[0]) == sum(range(60))
        finally:
            p.kill()


def test_a_thread_that_outlives_the_main_one_gets_its_answers():
    script = """
        import threading, polars as pl, polars_npq

        df = pl.select(y=pl.int_range(1, 400_001))
        # A result that is left half read must not keep the process alive.
        costly = df.lazy().filter(pl.col("y") > 0).npq.using(memory_limit="1MB")
        abandoned = iter(costly.cpit("y").head(9).collect_batches())
        next(abandoned)

        def late():
            threading.main_thread().join()
            for namespace in (df.npq, costly, df.lazy().npq.using(memory_limit="4MB")):
                print(namespace.quantile("y", 0.5).lazy().collect()["quantile"].item())

        threading.Thread(target=late).start()
    """
    with run(script) as process:
        try:
            assert process.communicate(timeout=40)[0].split() == ["200000.0"] * 3
        finally:
            process.kill()


@pytest.mark.skipif(sys.platform == "win32", reason="it sends SIGINT")
@pytest.mark.parametrize(
    "form", ["lf.npq", "npq.partitioned([lf] * 2, executor=Stuck())"]
)
def test_an_interrupt_ends_work_that_would_take_minutes(form):
    script = f"""
        import concurrent.futures as futures, numpy as np, polars as pl, polars_npq as npq

        class Stuck(futures.Executor):
            def submit(self, *_):
                return futures.Future()

        rng = np.random.default_rng(0)
        lf = pl.LazyFrame({{"y": rng.normal(size=10_000), "s": np.arange(10_000) % 2}})
        query = {form}.tilt_test("y", "s", "model", resamples=9_999)
        print("started", flush=True)
        query.collect()
    """
    with run(script, stderr=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline() == "started\n"
            time.sleep(1)
            process.send_signal(signal.SIGINT)
            # The process ends only once all of its threads have.
            printed = process.communicate(timeout=20)[1]
            assert "KeyboardInterrupt" in printed
            assert "Exception ignored" not in printed
        finally:
            process.kill()
