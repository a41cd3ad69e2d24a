"""The one pass over the replicate weights, and the rows that only it sees."""

import os
from collections import Counter
from itertools import count

import numpy as np
import polars as pl
import polars.selectors as cs
import pyarrow as pa
import pytest

import polars_npq as npq
from polars_npq._ecdf import codes
from polars_npq._engine.frames.inputs import Reader
from polars_npq._engine.scans import windows
from polars_npq._engine.scans.plans import plain_scan
from polars_npq._engine.spec.settings import parse_memory_limit
from polars_npq._engine.streaming import lazy_source
from polars_npq._engine.streaming.lazy_source import LazySource
from polars_npq._rows.pending import fold_deferred
from polars_npq._rows.pieces import PieceRows
from polars_npq._rows.rows import Batch, Context, Fold
from tests.calls import CALLS, DESIGN, arguments, subject
from tests.forms import assert_same, in_every_form, partitioned, quietly, streamed

c, Y = pl.col, npq.of("y")
SURVEY = npq.Survey("w", replicates=cs.starts_with("r"), scale=0.3, df=11)


def simulated(n=240):
    """Every seventh row has no weight, except in the replicates."""
    i = np.arange(n)
    df = pl.DataFrame(
        {
            "y": i * 7919 % 1009 + i / 1000,
            "x": i * 31 % 17 + 1.0,
            "g": i % 3,
            "s": i // 3 % 2,
            "curve": 500.0,
            "w": (10 + i * 37 % 23) * (i % 7 > 0),
        }
    )
    return df.with_columns(
        **{f"r{r}": 5 + (i * i * 7 + r * r * 3 + i * r * 11) % 31 for r in range(12)}
    )


ROWS = simulated()


def barely(df):
    """Give the rows without weight a trace of it, so that they take the usual path."""
    return df.with_columns(c("w").cast(float).clip(1e-11))


def test_rows_of_zero_weight_count_in_the_replicates_as_in_r():
    # svrepdesign(type="other", scale=0.3, rscales=1, mse=TRUE) in survey 4.1.1, then
    # svyby(~y, ~g, design, svymean), the same with svytotal, and svyquantile(df=11).
    with quietly():
        both = {"mean": Y.mean(), "total": Y.total()}
        got = in_every_form(ROWS, "estimate", both, survey=SURVEY, by="g")
    assert got["se"][::2].to_list() == pytest.approx(
        [38.70978246, 28.79835771, 43.58100487], rel=1e-8
    )
    assert got["se"][1::2].to_list() == pytest.approx(
        [233812.1669, 196178.5078, 165501.0196], rel=1e-8
    )
    assert got["n"][::2].sum() == ROWS.filter(c("w") > 0).height
    got = ROWS.npq.quantile_interval("y", 0.4, survey=SURVEY, center="cdf")
    assert got["quantile", "lower", "upper"].row(0) == (402.215, 381.136, 426.017)


@pytest.mark.parametrize(
    ("method", "changes"),
    [
        ("estimate", {}),
        ("compare", {}),
        ("compare", {"balance": "x", "target": "pooled"}),
        ("quantile_interval", {"margins": True, "details": True}),
        ("fractile_means", {"controls": None}),
        ("fractile_means", {"ties": "split"}),
        ("rr_estimate", {"statistic": "mean"}),
        ("tilt_fit", {}),
    ],
)
def test_every_method_counts_them_in_its_errors_alone(method, changes):
    options = arguments(method, **changes) | {"weights": None, "survey": SURVEY}
    # They lie beyond every other row, to show in any extreme.
    first = "y" if method in CALLS else {"mean": Y.mean(), "gini": Y.gini()}
    df = ROWS.with_columns(c("x", "y") + 40 * (c("w") == 0))
    with quietly():
        got, trace, without = (
            getattr(frame.npq, method)(first, **options)
            for frame in (df, barely(df), df.filter(c("w") > 0))
        )
        lazy = getattr(streamed(df, 100), method)(first, **options)
        assert_same(lazy.collect(), got)
    errors = cs.by_name("se", "lower", "upper", "pvalue", "z", require_all=False)
    assert_same(got.drop(errors), without.drop(errors))
    assert not np.allclose(got["se"], without["se"], rtol=0.01)
    if method != "tilt_fit":  # It scales each sample's weights to its n.
        assert_same(got["se",], trace["se",], 1e-6)


@pytest.mark.parametrize("limit", [None, 250_000])
@pytest.mark.parametrize("step", [200, 0.001])
def test_the_gini_index_places_them_between_the_other_values(step, limit):
    rounded = (c("y") / step).round() * step
    df = simulated(3000).with_columns(
        y=pl.when(c("w") > 0).then(rounded + 20).when(c("x") > 3).then("y")
    )
    with quietly():
        got = streamed(df, 500, memory_limit=limit).estimate(
            {"gini": Y.gini()}, survey=SURVEY
        )
        se = got.collect()["se"].item()
    rows = df.drop_nulls()
    y, w = rows["y"].to_numpy(), rows["w"].to_numpy() / rows["w"].sum()
    distance, mean = abs(y[:, None] - y) @ w, y @ w
    score = (distance - distance @ w / (2 * mean) * y) / mean
    replicates = rows.select(cs.starts_with("r")).to_numpy()
    gaps = score @ replicates / replicates.sum(axis=0) - score @ w
    assert se == pytest.approx(np.sqrt(0.3 * gaps @ gaps))


@pytest.mark.parametrize("few_codes", [0, 100])
@pytest.mark.parametrize("method", ["compare", "tilt_fit"])
def test_a_sample_of_such_rows_alone_changes_no_other(method, few_codes, monkeypatch):
    monkeypatch.setattr(codes, "_FEW_CODES", few_codes)
    monkeypatch.setattr(codes, "_FEW_PER_GROUP", 0)
    df = ROWS.with_columns(s=pl.when(c("w") > 0).then(2 * c("s")).otherwise(1))
    with quietly():
        got, want = (
            getattr(frame.npq, method)(subject(method), sample="s", survey=SURVEY)
            for frame in (df, df.filter(c("w") > 0))
        )
    assert_same(got, want)


def test_such_a_row_in_an_empty_cell_harms_no_other_cell():
    # The least x with any weight has so much that the first fractile group is empty.
    df = ROWS.with_columns(x=pl.when(c("w") > 0).then(c("x").clip(14)).otherwise(0))
    options = {"x": "x", "k": 4, "controls": "s", "edges": "fixed", "survey": SURVEY}
    with quietly():
        got = df.npq.fractile_means("y", **options)
        assert_same(got, df.filter(c("w") > 0).npq.fractile_means("y", **options))
    assert got["se"].null_count() == 0


def test_rows_that_nothing_weighs_are_not_checked():
    vacant = ROWS.head(3).with_columns(
        cs.starts_with("r") * pl.Series([0, None, 0]),
        y=pl.Series([np.inf, 1, None]),
        w=pl.lit(0, pl.Int64),
    )
    unasked = ROWS[1].with_columns(y=pl.lit(None, float), r3=pl.lit(None, pl.Int64))
    df, mean = pl.concat([vacant, ROWS, unasked]), {"mean": Y.mean()}
    with quietly():
        want = ROWS.npq.estimate(mean, survey=SURVEY)
        assert_same(in_every_form(df, "estimate", mean, survey=SURVEY), want)
    for form in (lambda df: df.npq, streamed, partitioned):
        with pytest.raises(ValueError, match='not null; column "r3" has a null'):
            form(df.fill_null(strategy="zero").with_columns(y=1, r3=df["r3"])).estimate(
                mean, survey=SURVEY
            ).lazy().collect()


NESTED = {
    "poor": Y.cdf(0.6 * Y.median()),
    "ratio": Y.quantile(0.9) / Y.quantile(0.1),
    "top": Y.share(0.9, 1),
    "gini": Y.gini(),
    "other gini": npq.of("x").gini(),
}
TRUE = Y.randomized(**DESIGN)
RANDOMIZED = {
    "mean": TRUE.mean(),
    "low": TRUE.cdf(TRUE.mean() / 2),
    "ratio": TRUE.quantile(0.7) / TRUE.median(),
    "yes": npq.of("s").randomized(npq.rr.warner(0.8)).mean(),
    "by row": npq.of("s").randomized(npq.rr.warner(0.7 + c("x") / 100)).mean(),
}


@pytest.mark.parametrize(
    ("method", "first", "options"),
    [
        ("estimate", NESTED, {"details": "all"}),
        ("compare", NESTED, {"sample": "s"}),
        ("quantile_interval", "y", {"p": [0.1, 0.5], "margins": True}),
        ("fractile_means", "y", {"x": "x", "k": 2, "ties": "split", "edges": "fixed"}),
        (
            "fractile_means",
            "y",
            {"x": "x", "k": 2, "controls": "s", "edges": "estimated"},
        ),
        ("fractile_means", "y", {"x": c("y") % 97, "k": 40, "controls": "s"}),
        ("fractile_quantiles", "y", {"x": ["x", "y"], "k": 2, "edges": "estimated"}),
        ("estimate", RANDOMIZED | NESTED, {}),
        ("rr_quantile", "y", {"p": [0.3, 0.5], **DESIGN}),
        ("tilt_quantiles", "y", {"sample": "s"}),
        ("estimate", [Y.gini(), Y.median()], {"balance": c("s") == 1}),
    ],
)
@pytest.mark.parametrize("form", [streamed, partitioned])
def test_replicates_are_read_once(form, method, first, options, monkeypatch):
    heights, frames = [], LazySource.frames

    def counted(self, columns=None):
        for frame in frames(self, columns):
            heights.append(frame.height * ("__npq_replicates.0" in frame))
            yield frame

    monkeypatch.setattr(LazySource, "frames", counted)
    namespace = form(ROWS, batch_rows=100)
    with quietly():
        getattr(namespace, method)(first, survey=SURVEY, by="g", **options).collect()
    assert sum(heights) == ROWS.height


def test_sums_that_do_not_fit_together_take_a_pass_each():
    batch = Batch({"y": np.arange(5.0)}, np.zeros(5, np.intp))
    passes = []

    def sums(budget):
        context = Context({}, {}, budget, 10, whole_input=True)
        wide = PieceRows(1, context, [lambda: passes.append(budget) or batch])
        rows = PieceRows(1, context, [], deferred=wide)
        total = Fold(lambda: np.zeros(1), lambda s, b: np.add(s, b["y"].sum(), out=s))
        views = [rows.map(lambda b, k=k: b.take(b["y"] >= k)) for k in range(2, 6)]
        asked = [fold_deferred(view, total, 100) for view in views]
        return [each.result().item() for each in reversed(asked)]

    assert sums(400) == sums(200) == sums(199) == [0, 4, 7, 9]
    assert Counter(passes) == {400: 1, 200: 2, 199: 4}


@pytest.mark.parametrize("limit", ["1MB", "1GB"])
@pytest.mark.parametrize("bulky", [False, True])
@pytest.mark.parametrize(
    "step",
    [lambda lf: lf, lambda lf: lf.filter(c("x") > 2), lambda lf: lf.unique("y")],
    ids=["scan", "filter", "other"],
)
def test_wide_files_of_any_row_groups(tmp_path, monkeypatch, step, limit, bulky):
    if bulky:
        monkeypatch.setattr(
            windows.RowGroups,
            "read",
            lambda _, window, __: windows._few_columns_at_a_time(window),
        )
    for module in (lazy_source, windows):
        monkeypatch.setattr(module, "ROW_GROUP_ROWS", 40)
    for i, (part, size) in enumerate([(ROWS[:50], 7), (ROWS[50:], 130), (ROWS[:0], 9)]):
        part.write_parquet(tmp_path / f"{i}.parquet", row_group_size=size)
    lf, options = step(pl.scan_parquet(tmp_path)), {"survey": SURVEY, "by": "g"}
    with quietly():
        got = streamed(lf, 100, memory_limit=parse_memory_limit(limit))
        got = got.quantile_interval("y", 0.5, **options).collect()
        assert_same(got, lf.collect().npq.quantile_interval("y", 0.5, **options))
    assert "POLARS_ROW_GROUP_PREFETCH_SIZE" not in os.environ


def test_row_groups_are_counted_without_pyarrows_allocator(tmp_path):
    ROWS.write_parquet(tmp_path / "rows.parquet", row_group_size=120)
    scan = plain_scan(pl.scan_parquet(tmp_path / "rows.parquet"))
    if not hasattr(pa.MemoryPool, "num_allocations"):
        pytest.skip("this pyarrow does not count its allocations")
    before = pa.default_memory_pool().num_allocations()
    assert scan.row_groups() == [[120, 120]]
    assert pa.default_memory_pool().num_allocations() == before


def test_a_source_that_changes_before_its_replicates_are_read(tmp_path, monkeypatch):
    monkeypatch.setattr(lazy_source.plans, "is_repeatable", lambda _: True)
    ROWS.write_parquet(tmp_path / "rows.parquet")
    runs = count()
    drifting = c("y").map_batches(lambda y: y + next(runs), pl.Float64)
    lf = pl.scan_parquet(tmp_path / "rows.parquet").with_columns(drifting)
    with pytest.raises(RuntimeError, match="changed between passes"):
        streamed(lf, memory_limit=10_000_000).quantile_interval(
            "y", 0.5, survey=SURVEY, by="g"
        ).collect()


def test_a_spill_reads_the_replicates_of_a_large_group_once(monkeypatch):
    heights, read = [], Reader.with_deferred

    def counted(self, frame, group, codes, span):
        heights.append(frame[span].height)
        return read(self, frame, group, codes, span)

    df = simulated(6000).with_columns(g=pl.int_range(pl.len()).clip(5800))
    options = {"survey": SURVEY, "by": "g"}
    with quietly():
        want = df.npq.quantile_interval("y", 0.5, **options)
        monkeypatch.setattr(Reader, "with_deferred", counted)
        tight = streamed(df, 1000, memory_limit=600_000)
        assert_same(tight.quantile_interval("y", 0.5, **options).collect(), want)
    assert sum(heights) == df.height
