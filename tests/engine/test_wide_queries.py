"""Queries of wide files under a tight limit: draws, changing files and edited plans."""

import os
import time

import numpy as np
import polars as pl
import polars.selectors as cs
import pytest
from polars.testing import assert_frame_equal

import polars_npq as npq
from polars_npq._engine.scans import plans, saved_plan, windowed_query, windows
from polars_npq._engine.streaming import lazy_source
from tests.forms import assert_same, streamed

c = pl.col
SMALL = pl.LazyFrame({"g": [0, 1, 1, 7], "k": [5, 6, 7, 8]})
SIZES = windows.ReadSizes(window_rows=100, stored_bytes=0, frame_rows=64)
REPLICATES = [f"r{i}" for i in range(10)]
SURVEY = npq.Survey("w", replicates=REPLICATES, scale=0.1)
MEAN = {"mean": npq.of("y").mean()}
DRAW = pl.concat_list("y", 3 * c("y")).list.sample(1).list.first()


def wide(n=400, seed=0):
    rng = np.random.default_rng(seed)
    weights = {name: rng.uniform(1, 3, n) for name in ["w", *REPLICATES]}
    return pl.DataFrame({"y": rng.lognormal(size=n), "g": np.arange(n) % 3, **weights})


@pytest.fixture(autouse=True)
def short_row_groups(monkeypatch):
    for module in (lazy_source, windows):
        monkeypatch.setattr(module, "ROW_GROUP_ROWS", 100)


@pytest.fixture
def scan(tmp_path):
    wide().write_parquet(tmp_path / "a.parquet", row_group_size=100)
    return pl.scan_parquet(tmp_path / "*.parquet")


def tight(lf):
    return streamed(lf, 100, memory_limit=200_000)


def in_windows(lf):
    return pl.concat([lf.clear().collect(), *windowed_query.of_query(lf, SIZES)])


@pytest.mark.parametrize(
    "query",
    [
        lambda lf: lf.filter(c("y") > 1, c("g").is_in([0, 2])),
        lambda lf: lf.filter(c("y") < float("inf")).with_columns(z=float("nan")),
        lambda lf: lf.filter(c("y") < 0),
        lambda lf: lf.filter(pl.when(g=1).then(True)).select("w"),
        lambda lf: lf.drop_nulls("y").rename({"y": "^z$"}).drop("g"),
        lambda lf: lf.with_columns(cs.numeric() * 2, one=1).filter(g=2),
        lambda lf: lf.join(SMALL, on="g").filter(c("k") > 5),
        lambda lf: SMALL.join(lf, on="g", how="full"),
        lambda lf: lf.join(SMALL, on="g", how="anti"),
        lambda lf: lf.join(SMALL, how="cross").select("k"),
        lambda lf: lf.join(lf.group_by("g").agg(top=c("y").max()), on="g"),
        lambda lf: lf.join(SMALL, left_on=c("g") + 1, right_on="g"),
        lambda lf: pl.concat([lf, lf.filter(g=1)]),
        lambda lf: lf.with_row_index().filter(g=1),
        lambda lf: lf.filter(g=1).with_row_index(),
        lambda lf: lf.filter(c("y") > c("y").median()),
        lambda lf: lf.with_columns(c("g").cum_sum(), n=pl.len().over("g")),
        lambda lf: lf.with_columns(z=pl.Series(range(400))),
        lambda lf: lf.head(250).filter(g=1),
        lambda lf: lf.filter(g=1).slice(30, 50),
        lambda lf: lf.select(pl.len()),
    ],
)
def test_windows_give_the_rows_of_any_query(scan, query):
    want = query(scan).collect()
    assert_frame_equal(in_windows(query(scan)), want, check_row_order=False)


def test_windows_keep_the_order_of_the_rows(scan):
    query = pl.concat([scan.filter(g=1), scan])
    assert_frame_equal(in_windows(query), query.collect())


def test_a_python_function_is_not_copied(scan):
    query = scan.with_columns(c("y").map_elements(abs, pl.Float64))
    assert windowed_query.of_query(query, SIZES) is None


def test_a_plan_is_copied_once_for_all_its_windows(scan, monkeypatch):
    sizes, load = [], pl.LazyFrame.deserialize
    monkeypatch.setattr(
        pl.LazyFrame,
        "deserialize",
        lambda file: sizes.append(len(file.getvalue())) or load(file),
    )
    many = pl.int_range(50_000, eager=True).hash().reinterpret(signed=True)
    query = scan.filter(~c("g").is_in(many.implode()))
    assert in_windows(query).height == 400
    assert sum(size > 50_000 for size in sizes) == 1


def test_a_join_that_repeats_rows_is_given_fewer_at_a_time(scan, monkeypatch):
    heights, frames = [], windowed_query._WindowedScan.frames

    def watched(*request):
        return (heights.append(f.height) or f for f in frames(*request))

    monkeypatch.setattr(windowed_query._WindowedScan, "frames", watched)
    table = pl.LazyFrame({"g": np.arange(180) % 3})
    sizes = windows.ReadSizes(window_rows=100, stored_bytes=0, frame_rows=60 * 70)
    for query in (scan.join(table, on="g"), table.join(scan, on="g")):
        heights.clear()
        assert sum(map(len, windowed_query.of_query(query, sizes))) == 60 * 400
        assert max(heights) == 70


def test_a_scan_pauses_while_a_frame_is_being_used(tmp_path, monkeypatch):
    heights, frames = [], windowed_query._WindowedScan.frames

    def watched(*request):
        return (heights.append(f.height) or f for f in frames(*request))

    monkeypatch.setattr(windowed_query._WindowedScan, "frames", watched)
    wide(5000).write_parquet(tmp_path / "a.parquet", row_group_size=100)
    query = pl.scan_parquet(tmp_path / "a.parquet").filter(c("g") > 0)
    stream = windowed_query.of_query(query, SIZES)
    first = next(stream)
    handed_over = sum(heights)
    time.sleep(0.3)
    # One frame may have been on its way.
    assert sum(heights) <= handed_over + SIZES.frame_rows < query.collect().height
    assert first.height + sum(map(len, stream)) == query.collect().height


def test_a_file_that_comes_after_the_call_is_not_read(scan, tmp_path):
    result = tight(scan.filter(c("y") > 0)).estimate(MEAN, survey=SURVEY)
    wide(seed=1).write_parquet(tmp_path / "b.parquet")
    assert_same(result.collect(), wide().npq.estimate(MEAN, survey=SURVEY))


@pytest.mark.parametrize("is_readable", [True, False])
def test_a_file_rewritten_between_a_querys_windows_is_noticed(
    scan, tmp_path, monkeypatch, is_readable
):
    path, collected = tmp_path / "a.parquet", windows.collected
    # Uncompressed, the two versions have one layout, and polars sees nothing amiss.
    options = {"row_group_size": 100, "compression": "uncompressed"}
    wide().write_parquet(path, **options)
    waiting = [wide(seed=1)]

    def then_rewrite(window):
        frame = collected(window)
        if waiting:
            waiting.pop().write_parquet(path, **options)
            if not is_readable:
                path.write_bytes(path.read_bytes()[:99])
        return frame

    monkeypatch.setattr(windows, "collected", then_rewrite)
    with pytest.raises(RuntimeError, match="changed between passes"):
        tight(scan.filter(c("y") > 0)).cpit("y").collect()


@pytest.mark.parametrize("swapped", ["now/rows.ipc", "now"])
def test_a_file_that_is_swapped_and_swapped_back_is_noticed(
    tmp_path, monkeypatch, swapped
):
    for seed, folder in enumerate(["now", "other"]):
        (tmp_path / folder).mkdir()
        wide(seed=seed).write_ipc(tmp_path / folder / "rows.ipc")
    here, there = tmp_path / swapped, tmp_path / swapped.replace("now", "other")
    reads, collected = [], windows.collected

    def swap():
        os.rename(here, tmp_path / "spare")
        os.rename(there, here)
        os.rename(tmp_path / "spare", there)

    def second_from_the_other(window):
        reads.append(window)
        if len(reads) == 2 or (len(reads) == 3 and here.is_dir()):
            swap()
        frame = collected(window)
        if len(reads) == 2 and here.is_file():
            swap()
        return frame

    monkeypatch.setattr(windows, "collected", second_from_the_other)
    with pytest.raises(RuntimeError, match="changed between passes"):
        tight(pl.scan_ipc(tmp_path / "now/rows.ipc")).cpit("y").collect()


@pytest.mark.parametrize("step", [lambda lf: lf, lambda lf: lf.filter(c("w") > 0)])
def test_an_unseeded_draw_is_made_once(scan, step):
    drawn = step(scan).with_columns(y=DRAW).with_columns(twin="y")
    deciles = tight(drawn).fractile_groups("y", 10).collect()
    assert deciles["fractile"].value_counts()["count"].to_list() == [40] * 10
    assert (deciles["y"] == deciles["twin"]).all()


def test_replicates_weigh_the_same_draw_as_the_main_weight(scan):
    """Replicates within 0.3% of the main weight move a mean by about that at most."""
    near = {name: c("w") * (1 + c(name) / 1000) for name in REPLICATES}
    got = tight(scan.with_columns(y=DRAW, **near)).estimate(MEAN, survey=SURVEY)
    assert got.collect()["se"].item() < 0.003


def test_only_known_functions_are_taken_as_repeatable(scan):
    unknown = scan.select(c("y").rank("random"))
    assert not plans.is_repeatable(unknown)
    assert plans.is_repeatable(scan.filter(c("y") > c("y").mean().over("g")))


@pytest.mark.parametrize(
    ("module", "name"), [(plans, "_VERSION"), (saved_plan, "_HEADER_BYTES")]
)
def test_a_polars_whose_plans_cannot_be_read_warns_once_if_it_matters(
    scan, monkeypatch, module, name
):
    want, query = wide().npq.cpit("y"), scan.filter(c("y") > 0)
    monkeypatch.setattr(module, name, 1)
    with pytest.warns(npq.NpqWarning, match="upgrade polars-npq") as caught:
        got = streamed(query, 20, memory_limit=30_000).cpit("y").collect()
    assert len(caught) == 1
    assert_same(got, want)
    assert_same(tight(query).cpit("y").collect(), want)
