"""LazyFrames: laziness, sources, memory limits, temporary files and progress."""

import os
import signal
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from weakref import WeakValueDictionary

import numpy as np
import polars as pl
import pytest
from polars.io.plugins import register_io_source

import polars_npq as npq
from polars_npq._engine.scans import windows
from polars_npq._engine.spec.settings import parse_memory_limit
from polars_npq._rows import temp_store
from tests.calls import CALLS, EVERY_CALL, arguments, subject, typical
from tests.forms import assert_same, partitioned, quietly, streamed, tuned

SHARED = WeakValueDictionary()
POOL = ThreadPoolExecutor(1)
methods = pytest.mark.parametrize("method", EVERY_CALL)
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")


def call(namespace, method, **changes):
    with quietly():
        return (
            getattr(namespace, method)(subject(method), **arguments(method, **changes))
            .lazy()
            .collect()
        )


class Shared(list):
    """A list that stays one list when it is pickled for a worker thread."""

    def __reduce__(self):
        SHARED[id(self)] = self
        return shared, (id(self),)


def shared(key):
    return SHARED[key]


def scripted(versions):
    """A source that gives the next frame on each pass, and the list of its passes."""
    passes = Shared()

    def source(columns, *_):
        passes.append(1)
        frame = versions(len(passes))
        yield frame if columns is None else frame.select(columns)

    return register_io_source(source, schema=versions(0).schema), passes


def rerun(lf, batch_rows=100, **settings):
    """The namespace of one partition, which is run again for every pass."""
    return tuned(
        npq.partitioned([lf], executor=POOL), batch_rows=batch_rows, **settings
    )


@methods
def test_building_and_explaining_read_no_data(method):
    df = typical(method=method)
    lf, passes = scripted(lambda _: df)
    plans = [getattr(lf.npq, method)(subject(method), **arguments(method))]
    if method in CALLS and method != "fractile_predict":
        plans.append(
            lf.group_by("g").agg(getattr(pl.col("y").npq, method)(**CALLS[method]))
        )
    for plan in plans:
        assert plan.collect_schema()
        assert plan.explain()
    assert not passes
    assert_same(call(lf.npq, method), call(df.npq, method))
    assert len(passes) == 1


@methods
def test_a_source_may_come_in_another_order_on_each_pass(method):
    df = typical(method=method)
    if method in ("cpit", "cpit_cells", "sequential_quantile", "sequential_path"):
        pytest.skip("it depends on row order")
    lf, _ = scripted(lambda i: df.sample(fraction=1, shuffle=True, seed=i))
    got, want = call(rerun(lf, 50), method), call(df.npq, method)
    if got.height == df.height and "x" in got:
        got, want = got.sort(df.columns), want.sort(df.columns)
    assert_same(got, want)


def test_split_ties_stay_consistent_when_the_order_changes():
    df = pl.DataFrame({"a": 0, "b": np.arange(120) % 7, "y": range(120)})
    lf, _ = scripted(lambda i: df.sample(fraction=1, shuffle=True, seed=i))
    labels = rerun(lf, 11).fractile_groups(["a", "b"], [3, 4], ties="split").collect()
    assert labels["fractile"].unique_counts().to_list() == [10] * 12
    table = (
        rerun(lf, 11)
        .fractile_quantiles("y", ["a", "b"], k=[3, 4], ties="split")
        .collect()
    )
    assert table["n"].to_list() == [10] * 12


@pytest.mark.usefixtures("either_selection")
@pytest.mark.parametrize(
    "method",
    [
        "quantile",
        "quantile_interval",
        "fractile_groups",
        "fractile_quantiles",
        "rr_quantile",
        "rr_estimate",
        "tilt_quantiles",
        "tilt_weights",
    ],
)
@pytest.mark.parametrize(
    "change",
    [
        lambda df: df.head(150),
        lambda df: df.with_columns(pl.col("y").reverse()),
        lambda df: df.with_columns(pl.col("y") * 1e6),
        lambda df: df.with_columns(pl.col("g") + 5),
    ],
)
def test_a_source_that_changes_raises_and_never_misleads(method, change):
    before, after = typical(), change(typical())
    lf, passes = scripted(lambda _: before)
    call(rerun(lf), method)
    raised = 0
    for turn in sorted({2, 3, 4, len(passes)} & set(range(len(passes) + 1))):
        lf, _ = scripted(lambda i, turn=turn: before if i < turn else after)
        try:
            got = call(rerun(lf), method)
        except RuntimeError as error:
            raised += "changed between passes" in str(error)
        else:
            assert_same(got, call(after.npq, method))
    assert raised


@pytest.mark.usefixtures("either_selection")
@pytest.mark.parametrize(
    "method", ["quantile_interval", "fractile_groups", "tilt_quantiles"]
)
def test_a_source_that_only_rounds_differently_is_copied_once(rng, method):
    df = typical().with_columns(y=rng.normal(size=160))
    lf, _ = scripted(lambda i: df.with_columns(pl.col("y", "w") * (1 + i * 2.0**-52)))
    assert_same(call(rerun(lf), method), call(df.npq, method))


@methods
@pytest.mark.parametrize(
    "form", [streamed, partial(partitioned, few=True)], ids=["streamed", "partitioned"]
)
def test_groups_too_many_for_the_limit_are_taken_a_few_at_a_time(method, form):
    # This limit has room for 19 groups at the most.
    df = typical(1000, 20, method).with_columns(pl.col("g").replace(3, None))
    tight = form(df, batch_rows=500, memory_limit=80_000)
    assert_same(call(tight, method), call(df.npq, method), 1e-7)


@pytest.mark.parametrize(
    "by",
    [
        pl.col("g").cast(pl.String),
        pl.col("g").cast(pl.String).cast(pl.Categorical),
        pl.col("g").cast(pl.String).cast(pl.Enum([str(i) for i in range(300)][::-1])),
        pl.col("g").cast(pl.Date),
        (pl.col("g") - 100) * 10**15,
        (pl.col("g") % 150) / (pl.col("g") % 150 > 0) - 7,
        pl.col("g") * pl.col("s"),
        [
            (pl.col("g") // 20).replace(2, None).alias("tens"),
            pl.col("g").cast(pl.String),
            "s",
        ],
        pl.selectors.by_name("g", "s"),
    ],
)
def test_keys_of_any_kind_come_sorted_from_disk(by):
    df = typical(4000, 300)
    want = df.group_by(by).agg(npq.expr("y").quantile(0.5).alias("quantile"))
    want = want.sort(want.columns[:-1], nulls_last=True)
    for namespace in (df.npq, streamed(df, 500, memory_limit=250_000)):
        assert_same(
            namespace.quantile("y", 0.5, by=by).lazy().collect().drop("p"), want
        )
        labels = namespace.fractile_groups("y", 2, by=by).lazy().collect()
        assert_same(
            labels,
            df.with_columns(
                fractile=npq.expr("y").fractile_groups(2).over(pl.struct(by))
            ),
        )


@pytest.mark.parametrize("kind", ["parquet", "hive", "csv", "ipc"])
def test_files_after_a_filter_and_a_join(tmp_path, kind):
    df, path = typical(900, 5), tmp_path / "data"
    if kind == "hive":
        df.write_parquet(path, partition_by="g")
        lf = pl.scan_parquet(path, hive_partitioning=True)
    else:
        getattr(df, f"write_{kind}")(path)
        lf = getattr(pl, f"scan_{kind}")(path)
    names = pl.LazyFrame({"g": [0, 1, 2, 4], "name": list("abab")})
    joined = lf.filter(pl.col("x") > 9).join(names, on="g", maintain_order="left")
    for method in sorted(set(CALLS) - {"uniformity_test"}):
        want = call(joined.collect().npq, method, by="name")
        assert_same(call(streamed(joined, 200), method, by="name"), want)


@pytest.mark.parametrize("kind", ["parquet", "ipc"])
@pytest.mark.parametrize("rows", [0, 250_000, 290_000])
def test_a_tight_limit_reads_files_in_windows(tmp_path, monkeypatch, kind, rows):
    df, paths = typical(rows + 1).head(rows), [tmp_path / "first", tmp_path / "second"]
    for part, path in zip((df[:1000], df[1000:]), paths, strict=True):
        getattr(part, f"write_{kind}")(path)
    lf = getattr(pl, f"scan_{kind}")(paths)

    def check(step):
        for method in ("quantile", "cpit"):
            assert_same(
                call(step(lf).npq.using(memory_limit="8MB"), method),
                call(step(df).npq, method),
            )

    check(lambda frame: frame.filter(pl.col("x") > 5))
    check(lambda frame: frame.with_columns(pl.col("y").cum_sum() % 99))
    check(lambda frame: frame.slice(3, 200_000))
    monkeypatch.delattr(pl.LazyFrame, "collect_batches")
    check(lambda frame: frame.with_columns(pl.col("y") * 2))


@pytest.mark.parametrize(("limit", "parts"), [("8MB", True), ("1GB", False)])
def test_a_bulky_row_group_is_read_a_few_columns_at_a_time(
    tmp_path, monkeypatch, limit, parts
):
    df = typical(130_000).with_columns(**{f"c{j}": pl.col("x") + j for j in range(20)})
    df.write_parquet(path := tmp_path / "wide.parquet", row_group_size=df.height)
    widths, collected = set(), windows.collected
    monkeypatch.setattr(
        windows,
        "collected",
        lambda w: widths.add(len(w.collect_schema())) or collected(w),
    )
    limited = pl.scan_parquet(path).npq.using(memory_limit=limit)
    assert_same(call(limited, "fractile_groups"), call(df.npq, "fractile_groups"))
    assert (max(widths) < df.width) == parts


def test_a_column_method_streams_to_a_sink(tmp_path):
    df = typical(30_000, 400)
    plan = df.lazy().npq.using(memory_limit="500kB").cpit("y", by="g")
    plan.sink_parquet(tmp_path / "out.parquet")
    assert_same(pl.read_parquet(tmp_path / "out.parquet"), df.npq.cpit("y", by="g"))


def test_temporary_files_close_on_success_and_on_error(monkeypatch):
    opened, make = [], temp_store.tempfile.TemporaryFile
    monkeypatch.setattr(
        temp_store.tempfile,
        "TemporaryFile",
        lambda **k: opened.append(make(**k)) or opened[-1],
    )
    df = typical(4000, 300)
    call(streamed(df, 500, memory_limit=100_000), "quantile")
    tight = streamed(df, 500, memory_limit=150_000)
    call(tight, "fractile_quantiles", by=None, ties="split")
    costly = df.lazy().filter(pl.col("x") > 0)
    call(streamed(costly, 500, memory_limit=100_000), "quantile", by="s")
    faulty = df.with_columns(w=pl.when(g=299).then(-1).otherwise("w"))
    with pytest.raises(ValueError, match="negative"):
        call(streamed(faulty, 500, memory_limit=100_000), "quantile")
    assert len(opened) >= 3
    assert all(file.closed for file in opened)


@linux_only
def test_an_interrupt_stops_the_work_and_its_temporary_files(tmp_path):
    script = """
        import itertools, os, time, numpy as np, polars as pl, polars_npq
        from polars.io.plugins import register_io_source

        def spilled():
            links = [f"/proc/self/fd/{fd}" for fd in os.listdir("/proc/self/fd")]
            return any(os.path.realpath(link).startswith(os.environ["TMPDIR"]) for link in links)

        def source(columns, *_):
            for i in itertools.count():
                if i > 20 and not spilled():
                    return
                if i == 30:
                    print("spilling", flush=True)
                time.sleep(0.005)
                yield pl.DataFrame({"g": np.arange(5000), "y": 1.0}).select(columns or "*")

        lf = register_io_source(source, schema={"g": pl.Int64, "y": pl.Float64})
        try:
            try:
                lf.npq.using(memory_limit="1MB").quantile("y", 0.5, by="g").collect()
            finally:
                time.sleep(0.01)  # Polars raises the interrupt, and Python may again.
        except KeyboardInterrupt:
            deadline = time.monotonic() + 30
            while spilled() and time.monotonic() < deadline:
                time.sleep(0.05)
            print("still open" if spilled() else "closed", flush=True)
            os._exit(0)
    """
    command = [sys.executable, "-c", textwrap.dedent(script)]
    env = {**os.environ, "TMPDIR": str(tmp_path)}
    with subprocess.Popen(
        command, env=env, stdout=subprocess.PIPE, text=True
    ) as process:
        try:
            assert process.stdout.readline() == "spilling\n"
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=90)[0] == "closed\n"
        finally:
            process.kill()
    assert not list(tmp_path.glob("polars-npq*"))


@linux_only
def test_peak_memory_stays_far_below_the_size_of_the_source():
    script = """
        import numpy as np, polars as pl, polars_npq
        from polars.io.plugins import register_io_source

        def source(columns, *_):
            for start in range(0, 60_000_000, 100_000):
                yield pl.DataFrame({"y": np.arange(start, start + 100_000) + 1.0, "w": 0.1})

        def peak():
            return int(dict(l.split(":") for l in open("/proc/self/status"))["VmHWM"].split()[0])

        lf, before = register_io_source(source, schema={"y": pl.Float64, "w": pl.Float64}), peak()
        result = lf.npq.using(memory_limit="64MB").quantile("y", 0.07, weights="w").collect()
        print(result["quantile"].item(), (peak() - before) // 1024)
    """
    env = {**os.environ, "POLARS_MAX_THREADS": "2"}
    output = subprocess.check_output(
        [sys.executable, "-c", textwrap.dedent(script)], env=env
    )
    answer, grown_mib = map(float, output.split())
    assert answer == 4_200_000
    assert grown_mib < 300  # The source is 915 MiB.


def test_progress_shows_each_pass_and_is_silent_by_default(capsys):
    df = typical()
    call(streamed(df), "quantile")
    assert capsys.readouterr() == ("", "")
    call(streamed(df).using(progress=True), "quantile")
    out, err = capsys.readouterr()
    assert not out
    assert "quantile, pass 1" in err
    assert "quantile, pass 3" in err
    call(partitioned(df).using(progress=True), "quantile")
    assert "5/5" in capsys.readouterr().err
    assert_same(call(df.npq.using(progress=True), "quantile"), call(df.npq, "quantile"))


def test_memory_limits_as_text():
    texts = ["512MB", "1.5 GiB", "2kb", "77", 1e6]
    assert list(map(parse_memory_limit, texts)) == [
        512 * 10**6,
        3 << 29,
        2000,
        77,
        10**6,
    ]
    for bad in ("lots", "5 M B", 0, "0MB", True):
        with pytest.raises((TypeError, ValueError), match="memory_limit must be"):
            pl.LazyFrame().npq.using(memory_limit=bad)


@pytest.mark.parametrize("limit", [None, 50_000])
def test_a_design_is_never_that_of_an_earlier_version(limit):
    df = typical(600, 30)
    # The first pass lists the design.
    lf, _ = scripted(lambda i: df if i < 2 else df.head(500))
    options = {"survey": npq.Survey("w", strata="s"), "weights": None}
    with pytest.raises(RuntimeError, match="changed between passes"):
        call(rerun(lf, memory_limit=limit), "quantile_interval", **options)
