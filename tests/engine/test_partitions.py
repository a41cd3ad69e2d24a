"""Partitions on executors: threads, processes and a Dask cluster on loopback."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import cloudpickle
import numpy as np
import polars as pl
import pytest

import polars_npq as npq
from tests.calls import CALLS, EVERY_CALL, typical
from tests.engine.test_lazy import call
from tests.forms import assert_same, partitioned, uneven_parts


def scans(df, folder):
    for index, part in enumerate(uneven_parts(df)):
        part.sink_parquet(folder / f"{index}.parquet")
        yield pl.scan_parquet(folder / f"{index}.parquet")


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, processes=True, **options) as cluster,
        distributed.Client(cluster.scheduler_address) as client,
    ):
        yield client


@pytest.mark.parametrize("method", EVERY_CALL)
def test_partitions_equal_memory(method):
    df = typical(400, 3, method)
    assert_same(call(partitioned(df), method), call(df.npq, method))


def test_a_dask_cluster_equals_memory(client, tmp_path):
    df = typical(600, 3).with_columns(pl.col("g").cast(pl.String).cast(pl.Categorical))
    namespace = npq.partitioned(scans(df, tmp_path), executor=client.get_executor())
    for method in sorted(set(CALLS) - {"uniformity_test"}):
        assert_same(call(namespace, method), call(df.npq, method))
    survey = npq.Survey("w", strata="s", cluster="x")
    options = {"survey": survey, "weights": None}
    assert_same(*(call(n, "quantile_interval", **options) for n in (namespace, df.npq)))
    with pytest.raises(ValueError, match="must not be negative"):
        call(namespace, "quantile", weights=-pl.col("w"))


def test_a_worker_killed_during_a_pass_changes_nothing(client, tmp_path):
    df, marker, caller = typical(100_000), str(tmp_path / "killed"), os.getpid()

    def die_once(values):
        if os.getpid() != caller and not os.path.exists(marker):
            open(marker, "w").close()
            os._exit(1)
        return values

    fatal = pl.col("y").map_batches(die_once, pl.Float64, is_elementwise=True)
    parts = [part.with_columns(fatal) for part in scans(df, tmp_path)]
    got = call(
        npq.partitioned(parts, executor=client.get_executor()), "quantile_interval"
    )
    assert os.path.exists(marker)
    assert_same(got, call(df.npq, "quantile_interval"))


def test_a_process_pool(tmp_path):
    df = typical(600)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        got = call(
            npq.partitioned(scans(df, tmp_path), executor=pool), "fractile_quantiles"
        )
    assert_same(got, call(df.npq, "fractile_quantiles"))


def test_raw_rows_stay_on_the_workers(rng, tmp_path):
    sent = []

    class Counting(ThreadPoolExecutor):
        def submit(self, *call):
            future = super().submit(*call)
            sent.append(len(cloudpickle.dumps(future.result())))
            return future

    y = rng.normal(size=4_000_000)
    for index, half in enumerate(np.split(y, 2)):
        pl.DataFrame({"y": half}).write_ipc(tmp_path / f"{index}")
    parts = [pl.scan_ipc(tmp_path / f"{index}") for index in range(2)]
    with Counting(1) as pool:
        got = npq.partitioned(parts, executor=pool).quantile("y", 0.3).collect()
    assert got["quantile"].item() == np.quantile(y, 0.3, method="inverted_cdf")
    assert sum(sent) < y.nbytes / 20


def test_clear_errors():
    lf = pl.LazyFrame({"y": [1]})
    with ThreadPoolExecutor(1) as pool:
        with pytest.raises(ValueError, match="at least one LazyFrame"):
            npq.partitioned([], executor=pool)
        with pytest.raises(TypeError, match="must be LazyFrames; got a DataFrame"):
            npq.partitioned([lf.collect()], executor=pool)
        with pytest.raises(ValueError, match="share one schema"):
            npq.partitioned([lf, lf.cast(pl.String)], executor=pool)
    with pytest.raises(TypeError, match=r"client\.get_executor\(\)"):
        npq.partitioned([lf], executor="tcp://scheduler")


@pytest.mark.parametrize(
    "options",
    [
        {"weights": pl.col("w") / pl.col("w").sum()},
        {"weights": pl.col("w").mean()},
        {"weights": pl.len()},
        {"by": pl.int_range(pl.len()) // 7},
        {"by": pl.col("g", "s").rank()},
        {"where": pl.col("x") > pl.col("x").mean().over("g")},
        {"survey": npq.Survey("w", cluster=pl.col("g").rle_id())},
        {"survey": npq.Survey("w", replicates=["x", pl.col("y").shift()], scale=1)},
    ],
)
def test_an_argument_that_looks_beyond_its_row_is_refused(options):
    with pytest.raises(ValueError, match=r"must be elementwise.*pl\.concat"):
        partitioned(typical()).quantile_interval("y", 0.5, **options)


def test_elementwise_arguments_are_taken():
    df = typical()
    options = {
        "weights": pl.lit(2),
        "by": pl.col("g").replace_strict({0: "a", 1: "b"}),
        "where": pl.col("s").is_in(pl.Series([1]).implode()),
    }
    assert_same(
        *(call(n, "quantile_interval", **options) for n in (partitioned(df), df.npq))
    )


@pytest.mark.skipif(
    "fork" not in multiprocessing.get_all_start_methods(), reason="nothing forks here"
)
def test_a_pool_that_forks_is_refused():
    with (
        ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool,
        pytest.raises(ValueError, match="mp_context"),
    ):
        npq.partitioned([pl.LazyFrame({"y": [1]})], executor=pool)
