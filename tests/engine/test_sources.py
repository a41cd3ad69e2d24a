"""How often a source runs, what is kept between passes, and how files are read."""

import pickle
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import polars_npq as npq
from polars_npq._engine.scans import outline, plans, splitting, windows
from polars_npq._engine.streaming import lazy_source
from polars_npq._engine.streaming.frame_store import held_bytes, stored
from polars_npq._rows import temp_store
from tests.calls import EVERY_CALL, typical
from tests.engine.test_lazy import call, rerun, scripted
from tests.forms import assert_same, quietly, streamed

c = pl.col


@pytest.fixture
def scans(monkeypatch):
    """The columns of each read of a LazyFrame."""
    seen, frames = [], lazy_source.LazySource.frames
    monkeypatch.setattr(
        lazy_source.LazySource,
        "frames",
        lambda self, columns=None: seen.append(columns) or frames(self, columns),
    )
    return seen


@pytest.fixture
def full_disk(monkeypatch):
    usage = shutil.disk_usage(".")._replace(free=100)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)


@pytest.mark.parametrize("method", EVERY_CALL)
def test_a_costly_source_runs_once(method):
    df = typical(4000, 2, method)
    lf, runs = scripted(lambda _: df)
    tight = streamed(lf, 500, memory_limit=1_000_000)
    assert_same(call(tight, method), call(df.npq, method), 1e-7)
    assert len(runs) == 1


@pytest.mark.parametrize("method", ["quantile", "fractile_groups"])
def test_a_costly_source_runs_once_for_groups_too_many_for_the_limit(method):
    df = typical(3000, 60)
    lf, runs = scripted(lambda _: df)
    assert_same(
        call(streamed(lf, 500, memory_limit=120_000), method), call(df.npq, method)
    )
    assert len(runs) == 1


def test_values_centred_by_a_parallel_sum(rng):
    n = 600_000
    df = pl.DataFrame({"g": rng.integers(50, size=n), "y": 1.7e9 + rng.random(n) * 1e3})
    lf = df.lazy()
    centred = lf.join(lf.group_by("g").agg(m=c("y").mean()), on="g")
    got = centred.npq.using(memory_limit="16MB").quantile(c("y") - c("m"), 0.5)
    want = df.select((c("y") - c("y").mean().over("g")).quantile(0.5, "lower")).item()
    assert got.collect()["quantile"].item() == pytest.approx(want, abs=1e-3)


@pytest.mark.usefixtures("either_selection")
@pytest.mark.parametrize("limit", [None, 400_000])
@pytest.mark.parametrize("by", [None, ["text", "s"]])
def test_a_plain_file_is_read_once_keys_and_all(tmp_path, scans, limit, by):
    df = typical(12_000).with_columns(
        c("y").replace(7, None).cast(pl.Int16),
        text=c("g").replace(0, None).cast(pl.String),
    )
    df.write_parquet(tmp_path / "file")
    lazy = streamed(pl.scan_parquet(tmp_path / "file"), 200, memory_limit=limit)
    survey = npq.Survey("w", strata="s", cluster=c("x") % 5)
    for options in ({}, {"weights": None, "survey": survey}):
        scans.clear()
        got = call(lazy, "quantile_interval", by=by, **options)
        assert_same(got, call(df.npq, "quantile_interval", by=by, **options))
        assert len(scans) == 1


@pytest.mark.usefixtures("full_disk", "either_selection")
def test_without_room_on_disk_a_source_is_read_again(tmp_path):
    df, method = typical(6000), "quantile_interval"
    df.write_parquet(tmp_path / "file")
    costly, runs = scripted(lambda _: df)
    for lf in (costly, pl.scan_parquet(tmp_path / "file")):
        got = call(streamed(lf, 200, memory_limit=200_000), method)
        assert_same(got, call(df.npq, method))
    assert len(runs) > 2


@pytest.mark.usefixtures("full_disk")
def test_a_column_needs_no_room_if_its_files_cannot_be_overwritten(
    tmp_path, monkeypatch
):
    df = typical(6000)
    df.write_parquet(tmp_path / "file")
    tight = streamed(pl.scan_parquet(tmp_path / "file"), 200, memory_limit=200_000)
    with pytest.raises(OSError, match="need more room"):
        call(tight, "fractile_groups")
    # Permissions do not bind the superuser, who may be running the tests.
    monkeypatch.setattr("os.access", lambda *_: False)
    assert_same(call(tight, "fractile_groups"), call(df.npq, "fractile_groups"))


@pytest.mark.usefixtures("full_disk")
def test_without_room_for_a_spill_the_error_says_what_to_do():
    with pytest.raises(OSError, match=r"need more room than .*TMPDIR"):
        call(streamed(typical(4000, 300), 500, memory_limit=100_000), "quantile")


def test_a_file_rewritten_between_passes_is_noticed(tmp_path, monkeypatch):
    df, frames = typical(), lazy_source.LazySource.frames
    df.write_parquet(tmp_path / "file")

    def then_rewrite(self, columns=None):
        yield from frames(self, columns)
        df.with_columns(c("y").reverse() / 3).write_parquet(tmp_path / "file")

    monkeypatch.setattr(lazy_source.LazySource, "frames", then_rewrite)
    with pytest.raises(RuntimeError, match="changed between passes"):
        call(streamed(pl.scan_parquet(tmp_path / "file")), "fractile_groups")


@pytest.mark.parametrize("kind", ["parquet", "ipc"])
@pytest.mark.parametrize("method", ["quantile", "cpit"])
@pytest.mark.parametrize("form", [streamed, rerun])
def test_a_file_replaced_within_a_pass_is_noticed(
    tmp_path, monkeypatch, kind, method, form
):
    df, collected = typical(), windows.collected
    getattr(df, f"write_{kind}")(tmp_path / "file.data")
    getattr(df.reverse().head(99), f"write_{kind}")(tmp_path / "next")

    def then_replace(*window):
        frame = collected(*window)
        with suppress(FileNotFoundError):
            (tmp_path / "next").replace(tmp_path / "file.data")
        return frame

    monkeypatch.setattr(windows, "collected", then_replace)
    with pytest.raises(RuntimeError, match="changed between passes"):
        call(form(getattr(pl, f"scan_{kind}")(tmp_path / "*.data")), method)


def test_a_remote_ipc_file_is_no_plain_scan(tmp_path):
    typical().write_ipc(tmp_path / "file")
    data = (tmp_path / "file").read_bytes()

    class OneFile(BaseHTTPRequestHandler):
        def do_GET(self):
            start, end = self.headers.get("Range", "bytes=0-")[6:].split("-")
            first = int(start) if start else max(len(data) - int(end), 0)
            last = int(end) if start and end else len(data) - 1
            self.send_response(206 if "Range" in self.headers else 200)
            self.send_header("Content-Range", f"bytes {first}-{last}/{len(data)}")
            self.send_header("Content-Length", str(last + 1 - first))
            self.end_headers()
            if self.command == "GET":
                self.wfile.write(data[first : last + 1])

        do_HEAD = do_GET

    with ThreadingHTTPServer(("127.0.0.1", 0), OneFile) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            url = f"http://127.0.0.1:{server.server_port}/file"
            lf = pl.scan_ipc(url)
            assert_same(call(streamed(lf), "cpit"), call(typical().npq, "cpit"))
            assert plans.plain_scan(lf) is None
            _, second = splitting.by_file(pl.scan_ipc([url, url]))
            assert_frame_equal(second.collect(), typical())
        finally:
            server.shutdown()


@pytest.mark.parametrize("name", ["a#b", "a?b", "a b"])
def test_a_file_url_with_any_character(tmp_path, name):
    (df := typical()).write_parquet(path := tmp_path / name)
    for url in (path.as_uri(), f"file://{path}"):
        lf = pl.scan_parquet(url, glob=False)
        assert plans.local_files(lf) == [str(path)]
        assert_same(call(streamed(lf), "cpit"), call(df.npq, "cpit"))


@pytest.mark.parametrize("name", ["", "*", "^a.*$"])
@pytest.mark.parametrize("by", [None, "g"])
def test_a_carried_column_of_any_name(tmp_path, name, by):
    df = typical(3000, 60).with_columns(a=1, b=2, other=c("x")).rename({"other": name})
    df.write_parquet(tmp_path / "file")
    want = call(df.npq, "fractile_groups", by=by)
    assert want.columns == [*df.columns, "fractile"]
    scan = pl.scan_parquet(tmp_path / "file")
    for lf in (scan, scan.filter(c("a") > 0)):
        for namespace in (lf.npq, streamed(lf, 500, memory_limit=120_000)):
            got = call(namespace, "fractile_groups", by=by)
            assert got.columns == want.columns
            assert got.equals(want)


@quietly()
def test_a_scan_of_more_rows_than_polars_can_count(tmp_path):
    path, size = tmp_path / "file", 1 << 22
    pl.select(y=pl.int_range(size, dtype=pl.Int32) % 7).write_parquet(path)
    few, many = (
        pl.scan_parquet([path] * n).npq.sequential_quantile("y", 0.5, error_cost=100)
        for n in (1, 2**32 // size)
    )
    assert_same(many.collect(), few.collect())


@pytest.mark.parametrize(
    ("step", "plain"),
    [
        (lambda lf: lf, True),
        (lambda lf: lf.slice(3, 50).select(z=c("y").log() * 2), True),
        (lambda lf: lf.select(pl.struct("g", "s"), pl.when(s=1).then("y")), True),
        (lambda lf: lf.filter(c("y") > 3), False),
        (lambda lf: lf.sort("y"), False),
        (lambda lf: lf.join(lf, on="g"), False),
        (lambda lf: lf.select(c("y").cum_sum()), False),
        (lambda lf: lf.select(c("y").shuffle()), False),
        (lambda lf: lf.select(pl.concat_list("y", "x").list.sample(1)), False),
        (lambda lf: lf.select(pl.concat_list("y", "x").list.first()), True),
        (lambda lf: lf.select(c("g").cast(pl.String).str.len_chars().sqrt()), True),
        (lambda lf: lf.select(c("y").map_elements(abs, pl.Float64)), False),
    ],
)
def test_polars_still_shows_which_plans_are_plain_scans(tmp_path, step, plain):
    df, path = typical(), str(tmp_path / "file")
    assert plans.plain_scan(step(df.lazy())) == (plans.PlainScan() if plain else None)
    expected = dict.fromkeys(["parquet", "ipc"], plans.PlainScan((path,)))
    for kind in ("parquet", "ipc", "csv"):
        getattr(df, f"write_{kind}")(path)
        lf = step(getattr(pl, f"scan_{kind}")(path))
        assert plans.plain_scan(lf) == (expected.get(kind) if plain else None)
        assert outline.reads_row_groups(lf) == (kind != "csv")


def test_many_wide_files_are_read_one_by_one(tmp_path, monkeypatch):
    df = typical(130_000).with_columns(a=1.0, b=2.0)
    for index, part in enumerate(df.iter_slices(2000)):
        part.write_parquet(tmp_path / f"{index:02}.parquet")
    lf = pl.scan_parquet(tmp_path / "*.parquet")
    assert len(plans.file_by_file(lf)) == 65
    for other in (
        lf.head(9),
        pl.scan_parquet(tmp_path / "*.parquet", row_index_name="i"),
    ):
        assert plans.file_by_file(other) is None
    streams, as_stream = [], lazy_source.as_stream
    monkeypatch.setattr(
        lazy_source, "as_stream", lambda lf, n: streams.append(lf) or as_stream(lf, n)
    )
    assert_same(call(lf.npq.using(memory_limit="8MB"), "cpit"), call(df.npq, "cpit"))
    assert all(len(lf.collect_schema()) < df.width for lf in streams)


@pytest.mark.parametrize("step", [lambda lf: lf, lambda lf: lf.filter(c("x") > 0)])
def test_small_partitions_share_tasks(step):
    tasks = []

    class Counting(ThreadPoolExecutor):
        def submit(self, *task):
            tasks.append(1)
            return super().submit(*task)

    df = typical(1280)
    with Counting(1) as pool:
        parts = npq.partitioned(
            [step(part.lazy()) for part in df.iter_slices(8)], executor=pool
        )
        assert_same(call(parts, "quantile"), call(df.npq, "quantile"))
    assert len(tasks) < 2 * 160


def test_a_column_method_reads_only_the_columns_that_the_query_needs():
    asked, df = [], typical()

    def source(columns, *_):
        asked.append(columns)
        yield df.select(columns or "*")

    lf = pl.io.plugins.register_io_source(source, schema=df.schema)
    lf.npq.cpit("y").filter(c("g") > 0).select("cpit").collect()
    assert [sorted(columns) for columns in asked] == [["g", "y"]]


def test_progress_shows_the_share_done_once_the_rows_are_counted(capsys):
    df = typical(600)
    call(streamed(df, 100).using(progress=True), "quantile")
    assert "pass 1: 100%" in capsys.readouterr().err
    call(streamed(scripted(lambda _: df)[0], 100).using(progress=True), "quantile")
    assert "pass 3: 100%" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("column", "views"),
    [
        (c("text"), 1),
        (c("text").cast(pl.Binary), 1),
        (pl.struct("text", other="text"), 2),
        (c("text").repeat_by(3), 3),
        (pl.struct("text").repeat_by(2).list.to_array(2), 2),
        (c("text").cast(pl.Categorical), 0),
    ],
)
def test_the_size_of_text_counts_its_views(column, views):
    df = pl.DataFrame({"text": ["Y", "N"] * 500}).select(column)
    assert held_bytes(df) == df.estimated_size() + 16 * 1000 * views


def test_a_stored_frame_comes_back_without_its_categories_on_disk():
    labels = pl.Enum([f"label {i}" for i in range(20_000)])
    enum = pl.Series(["label 7", None, "label 0"], dtype=labels)
    df = pl.DataFrame(
        {"e": enum, "whole": enum.fill_null("label 1"), "x": [1.5, np.nan, 2]}
    )
    df = df.with_columns(
        pair=pl.struct("e", "x"),
        listed=pl.concat_list("e"),
        category=c("e").cast(pl.String).cast(pl.Categorical),
        day=pl.date(2020, 1, 2),
        nothing=None,
    )
    store = temp_store.TempStore()
    fetch = stored(store, df)
    assert_frame_equal(fetch(None), df)
    assert_frame_equal(fetch(["x", "e"]), df["x", "e"])
    assert store.put(None) < len(pickle.dumps(enum)) / 10


@pytest.mark.parametrize("by", ["g", "s"])
def test_an_object_column_goes_through_a_spill(by):
    things = [lambda: None for _ in range(4000)]
    df = typical(4000, 300).with_columns(thing=pl.Series(things, dtype=pl.Object))
    costly = df.lazy().filter(c("x") > 0)
    got = call(streamed(costly, 500, memory_limit=100_000), "fractile_groups", by=by)
    assert got["thing"].to_list() == things
    assert_same(got.drop("thing"), call(df.drop("thing").npq, "fractile_groups", by=by))


def test_a_store_works_without_positioned_reads_and_writes(monkeypatch):
    monkeypatch.delattr("os.pwrite", raising=False)
    monkeypatch.delattr("os.preadv", raising=False)
    store = temp_store.TempStore()
    items = [np.arange(7, dtype=np.int8), np.zeros(0), np.arange(9.0)[::2]]
    places = [store.put(item) for item in items]
    for item, place in zip(items, places, strict=True):
        np.testing.assert_array_equal(store.get(place), item)


@pytest.mark.parametrize(
    "x", [c("x", "w"), ["s", pl.sum_horizontal(pl.selectors.by_name("x", "w"))]]
)
def test_a_selector_in_an_argument_leaves_the_source_streaming(x):
    drawn, df = [], typical(20_000)

    def source(columns, *_):
        for _ in range(300):
            drawn.append(1)
            yield df.select(columns or "*")

    lf = pl.io.plugins.register_io_source(source, schema=df.schema)
    lf.npq.using(memory_limit="8MB").cpit("y", x=x).head(1).collect()
    assert len(drawn) < 300
