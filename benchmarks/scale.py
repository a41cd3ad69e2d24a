"""LazyFrames on simulated files: against memory, against DuckDB, and under a 1 GiB cap.

    python benchmarks/scale.py                     the usual sections
    python benchmarks/scale.py peer files          just those sections
    python benchmarks/scale.py cap --only tilt     just the jobs whose names start so
    python benchmarks/scale.py --rows 10_000_000   a smaller run

The sections `sorting` and `uncapped` take minutes each, and run only when named.
"""

import argparse
import re
import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path
from unittest import mock

import cloudpickle
import duckdb
import numpy as np
import polars as pl
from harness import (
    DATA,
    FILE_ROWS,
    capped,
    heading,
    parquet,
    row,
    simulated,
    survey_shaped,
    timed,
)

import polars_npq as npq

RR = '{0: 0.8, 1: 0.2}, sample="sample"'
FIT = 'pl.DataFrame({"fractile": [1, 2], "x_max": [0.0, 9.0], "p": 0.5, "quantile": [-1.0, 1.0]})'
P = "[0.1, 0.25, 0.5, 0.75, 0.9]"
CURVE = '{0.5: 0.5 * pl.col("x") + 0.2}'
INCOME = 'npq.of(pl.col("y").exp())'
INDICATORS = (
    f'{{"poor": {INCOME}.cdf(0.6 * {INCOME}.median()), "top": {INCOME}.share(0.9, 1)}}'
)
UNIFORM = '(pl.col("w") - 0.5) / 1.5'

# Each job is a call on the namespace `f`.
JOBS = {
    "quantile, 50 groups": f'f.quantile("y", {P}, weights="w", by="g")',
    "quantile, 1M groups": 'f.quantile("y", 0.5, weights="w", by="key")',
    "quantile_interval": 'f.quantile_interval("y", 0.5, weights="w", by="g")',
    "fractile_groups": 'f.fractile_groups("x", 100).select("fractile")',
    "fractile_quantiles": 'f.fractile_quantiles("y", "x", [0.1, 0.5, 0.9], k=100)',
    "fractile_means": 'f.fractile_means("y", "x", k=100)',
    "fractile_test": f'f.fractile_test("y", "x", {CURVE}, k=100)',
    "fractile_coverage": f'f.fractile_coverage("y", "x", {CURVE}, k=100)',
    "fractile_predict": f'f.fractile_predict("x", {FIT}).select("fractile")',
    "cpit": 'f.cpit("x").select("cpit")',
    "cpit_cells": 'f.cpit_cells("x", cells=2).select(pl.col("cpit_cells").list.first())',
    "cpit_distribution": 'f.cpit_distribution("x", at=[-1, 0, 1])',
    "cpit_test, unshuffled": 'f.cpit_test("x", shuffle=False)',
    "uniformity_test": f"f.uniformity_test({UNIFORM})",
    "rr_distribution": f'f.rr_distribution("y", {RR}, at=np.linspace(-3, 3, 100))',
    "rr_quantile": f'f.rr_quantile("y", {P}, {RR})',
    "rr_estimate": f'f.rr_estimate("y", "variance", {RR})',
    "tilt_fit": 'f.tilt_fit("y", "sample")',
    "tilt_quantiles": 'f.tilt_quantiles("y", "sample")',
    "tilt_distribution": 'f.tilt_distribution("y", "sample", at=[-1, 0, 1])',
    "tilt_weights": 'f.tilt_weights("y", "sample", 1).select(pl.col("tilt_weight") ** 2)',
    "tilt_test": 'f.tilt_test("y", "sample")',
    "estimate": f'f.estimate({INDICATORS}, weights="w", by="g")',
    "compare": 'f.compare({"median": npq.of("y").median()}, "sample", weights="w")',
    "sequential_quantile": 'f.sequential_quantile("y", 0.5, error_cost=1e6, by="g")',
    "sequential_path": 'f.sequential_path("y", 0.5, error_cost=1e6, by="g")',
}
# These put all rows of one group in order.
SORTING_JOBS = {
    "cpit_test": 'f.cpit_test("x")',
    "uniformity_test, anderson_darling": f'f.uniformity_test({UNIFORM}, "anderson_darling")',
    "rr_estimate, Gini mean difference": f'f.rr_estimate("y", "gini_mean_difference", {RR})',
    "estimate, Gini": f'f.estimate({{"Gini": {INCOME}.gini()}}, weights="w")',
    "tilt_distribution, every value": 'f.tilt_distribution("y", "sample")',
}
# Each column's sum stands for the result, however many rows that has.
SUMS = ".select(pl.selectors.numeric().cast(pl.Float64).sum()).collect().row(0)"
SHAPES = {
    "continuous, integer key": (simulated, "y", "w", "g"),
    "survey-shaped, text key": (survey_shaped, "income", "weight", "state"),
}
SHARES = [0.1, 0.5, 0.9]


def files_of(n, make=simulated):
    """Return parquet files with `n` rows in all."""
    if n >= FILE_ROWS:
        return parquet(n, make)
    DATA.mkdir(exist_ok=True)
    make(n).write_parquet(path := DATA / f"{make.__name__}-first-{n}.parquet")
    return [str(path)]


def lz4_files(n):
    """Return three of those columns under a codec that is quick to read."""
    paths = []
    for source in map(Path, files_of(n)):
        path = source.with_suffix(".lz4")
        if not path.exists():
            rows = pl.read_parquet(source, columns=["y", "w", "g"])
            rows.write_parquet(path, compression="lz4")
        paths.append(str(path))
    return paths


def run(code, frame):
    return eval(f"{code}.lazy(){SUMS}", globals() | {"f": npq.frame(frame)})


def run_capped(code, files):
    return capped(f"f = lf.npq; answer = {code}{SUMS}", files)


def same(ours, theirs):
    np.testing.assert_allclose(
        np.array(ours, float), np.array(theirs, float), 1e-6, 1e-9
    )


def scan(lf, columns):
    return sum(map(len, lf.select(columns).collect_batches()))


class Baseline:
    """The time of one bare scan of a job's columns, plus the job on rows in memory."""

    def __init__(self, lf, in_memory):
        self.in_memory, self.names = in_memory, lf.collect_schema().names()
        self.scan = cache(lambda columns: timed(lambda: scan(lf, columns), 2)[0])

    def __call__(self, code):
        used = tuple(sorted(set(re.findall(r'"(\w+)"', code)) & set(self.names)))
        seconds, answer = self.in_memory(code)
        return self.scan(used) + seconds, answer


@cache
def in_memory(n):
    """Return the function that times a job on `n` rows in memory, once for all sections."""
    df = pl.read_parquet(files_of(n))

    @cache
    def measure(code):
        # A first call imports parts of scipy, which is no part of the job.
        run(code, df.head(20_000))
        return timed(lambda: run(code, df), 1)

    return measure


def cap(n, jobs):
    heading(
        f"Every method under a 1 GiB cap, on {n:,} rows of parquet and on a tenth of them",
        *("job", "one scan + in memory", "lazily", "ratio"),
        *("a tenth of the rows", "growth of time", "of memory"),
    )
    baseline = Baseline(pl.scan_parquet(files_of(n)), in_memory(n))
    for job, code in jobs(JOBS):
        least, answer = baseline(code)
        small, large = (run_capped(code, files_of(size)) for size in (n // 10, n))
        same(large[2], answer)
        row(
            f"`{job}`",
            f"{least:.1f} s",
            f"{large[0]:.1f} s, {large[1]:.0f} MiB",
            f"{large[0] / least:.1f}×",
            f"{small[0]:.1f} s, {small[1]:.0f} MiB",
            f"{large[0] / small[0]:.1f}×",
            f"{large[1] / small[1]:.2f}×",
        )


def beside_memory(title, lf, n, jobs):
    heading(title, "job", "one scan + in memory", "lazily", "ratio")
    baseline = Baseline(lf, in_memory(n))
    for job, code in jobs(JOBS):
        least, expected = baseline(code)
        seconds, answer = timed(partial(run, code, lf), 1)
        same(answer, expected)
        row(f"`{job}`", f"{least:.1f} s", f"{seconds:.1f} s", f"{seconds / least:.1f}×")


def uncapped(n, jobs):
    title = f"Every method with the default limit, on {n:,} rows of parquet"
    beside_memory(title, pl.scan_parquet(files_of(n)), n, jobs)


def csv(n, jobs):
    n //= 5
    with tempfile.TemporaryDirectory() as folder:
        pl.scan_parquet(files_of(n)).sink_csv(path := f"{folder}/rows.csv")
        title = f"Every method with the default limit, on {n:,} rows of CSV"
        beside_memory(title, pl.scan_csv(path), n, jobs)


def sorting(n, jobs):
    heading(
        f"One group of {n:,} rows put in order, under a 1 GiB cap",
        *("job", "time", "memory"),
    )
    for job, code in jobs(SORTING_JOBS):
        # In memory all the rows would take many gigabytes, so a part is compared.
        part = files_of(n // 20)
        same(run_capped(code, part)[2], run(code, pl.read_parquet(part)))
        seconds, peak, _ = run_capped(code, files_of(n))
        row(f"`{job}`", f"{seconds:.1f} s", f"{peak:.0f} MiB")


def quantiles(namespace, y, w, key):
    result = namespace.quantile(y, SHARES, weights=w, by=key).lazy().collect()
    return result["quantile"].to_numpy()


def by_duckdb(files, limit, y, w, key):
    """Return the same quantiles from DuckDB, which sums by value before it sorts."""
    picks = ", ".join(f"min(y) filter (where through >= {p} * total)" for p in SHARES)
    query = f"""
        with heaps as (
            select {key} as key, {y} as y, sum({w}) as w from read_parquet({files})
            where {y} is not null group by all
        ), totals as (
            select key, sum(w) as total from heaps group by key
        ), steps as (
            select key, y, sum(w) over (
                partition by key order by y rows unbounded preceding
            ) as through from heaps
        )
        select key, {picks} from steps join totals using (key) group by key order by key
    """
    with tempfile.TemporaryDirectory() as folder:
        settings = {"memory_limit": limit, "temp_directory": folder}
        with duckdb.connect(config=settings) as database:
            return np.ravel([each[1:] for each in database.sql(query).fetchall()])


def streaming_mean(lf, y, w, key):
    """Return polars' own weighted means, which have no interval."""
    y, w = pl.col(y), pl.col(w)
    mean = (y.cast(pl.Float64) * w).sum() / (w * y.is_not_null()).cast(pl.Float64).sum()
    means = lf.group_by(key).agg(mean=mean).sort(key).collect(engine="streaming")
    return means["mean"].to_numpy()


def mean(n, _):
    heading(
        f"A weighted mean with its interval in 50 groups, {n:,} rows of lz4 parquet, "
        "a limit of 512MB",
        *("ours", "polars' streaming mean", "ratio", "target"),
    )
    lf = pl.scan_parquet(lz4_files(n))
    limited = lf.npq.using(memory_limit="512MB")
    query = limited.estimate({"mean": npq.of("y").mean()}, weights="w", by="g")
    theirs, expected = timed(partial(streaming_mean, lf, "y", "w", "g"), 3)
    ours, table = timed(query.collect, 3)
    same(table["estimate"], expected)
    row(f"{ours:.1f} s", f"{theirs:.2f} s", f"{ours / theirs:.1f}×", "3.3×")


def peer(n, _):
    heading(
        f"Three weighted quantiles in 50 groups, {n:,} rows of parquet, a limit of 128MB",
        *("data", "ours", "polars' streaming mean", "ratio", "DuckDB", "speed-up"),
    )
    for shape, (make, *columns) in SHAPES.items():
        files = files_of(n, make)
        lf = pl.scan_parquet(files)
        polars, _ = timed(partial(streaming_mean, lf, *columns), 3)
        limited = lf.npq.using(memory_limit="128MB")
        ours, answer = timed(partial(quantiles, limited, *columns), 2)
        for limit in ("128MB", "1GB"):
            try:
                theirs, expected = timed(partial(by_duckdb, files, limit, *columns), 1)
            except duckdb.OutOfMemoryException:
                continue
            same(answer, expected)
            more = (
                "" if limit == "128MB" else f" with {limit}; out of memory with 128MB"
            )
            cells = [f"{theirs:.1f} s{more}", f"{theirs / ours:.1f}×"]
            break
        else:
            cells = ["out of memory, even with 1GB", ""]
        row(shape, f"{ours:.1f} s", f"{polars:.2f} s", f"{ours / polars:.1f}×", *cells)


def files(n, _):
    heading("Ten times the files", "job", "time", "ten times as many", "growth")
    make, *columns = SHAPES["survey-shaped, text key"]

    def compare(job, few, many):
        (first, answer), (second, again) = timed(few, 2), timed(many, 1)
        # Listing every file ten times leaves the quantiles as they are.
        same(answer, again)
        row(job, f"{first:.2f} s", f"{second:.2f} s", f"{second / first:.1f}×")

    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(2) as pool:

        def written(count, rows):
            paths = [f"{folder}/{rows}-{i}.parquet" for i in range(count)]
            for seed, path in enumerate(paths):
                make(rows, seed).write_parquet(path)
            return paths

        def scanned(paths):
            return quantiles(
                pl.scan_parquet(paths).npq.using(memory_limit="32MB"), *columns
            )

        def partitioned(paths):
            parts = npq.partitioned(map(pl.scan_parquet, paths), executor=pool)
            return quantiles(parts, *columns)

        for job, call, paths in [
            ("80 files of 50,000 rows, a limit of 32MB", scanned, written(80, 50_000)),
            ("50 partitions of 1,000 rows", partitioned, written(50, 1000)),
        ]:
            compare(job, partial(call, paths), partial(call, paths * 10))

    y, w, key = columns
    code = f'f.quantile("{y}", {SHARES}, weights="{w}", by="{key}")'
    few, many = (run_capped(code, files_of(n, make) * times) for times in (1, 10))
    same(few[2], many[2])
    cells = [f"{seconds:.1f} s, {peak:.0f} MiB" for seconds, peak, _ in (few, many)]
    row(f"{n:,} rows under a 1 GiB cap", *cells, f"{many[0] / few[0]:.1f}×")


def waiting(n, _):
    n //= 5
    heading(
        f"What it costs to hold a result back, on {n:,} rows of parquet, a limit of 128MB",
        *("data", "job", "as from read-only files", "held back", "ratio"),
    )
    with tempfile.TemporaryDirectory() as folder:
        for shape, (make, y, *_) in SHAPES.items():
            limited = pl.scan_parquet(files_of(n, make)).npq.using(memory_limit="128MB")
            for job, query in [
                ("fractile_groups", limited.fractile_groups(y, 10)),
                ("cpit", limited.cpit(y)),
            ]:
                paths = [f"{folder}/{name}.parquet" for name in ("direct", "held")]
                # Permissions do not bind the superuser, so the answer is given here.
                with mock.patch("os.access", return_value=False):
                    direct, _ = timed(partial(query.sink_parquet, paths[0]), 2)
                held, _ = timed(partial(query.sink_parquet, paths[1]), 2)
                assert pl.read_parquet(paths[0]).equals(pl.read_parquet(paths[1]))
                times = f"{direct:.1f} s", f"{held:.1f} s", f"{held / direct:.2f}×"
                row(shape, f"`{job}`, sunk to parquet", *times)


class Metered(ThreadPoolExecutor):
    """One worker, and the pickled size of each task and result."""

    def __init__(self):
        super().__init__(1)
        self.tasks, self.results = [], []

    def submit(self, *call):
        future = super().submit(*call)
        self.tasks.append(len(cloudpickle.dumps(call)))
        self.results.append(len(cloudpickle.dumps(future.result())))
        return future


def worker(n, jobs):
    n //= 5
    heading(
        f"What travels to and from one worker with {n:,} rows",
        *("job", "passes", "largest task", "result of each pass"),
    )
    chosen = ("quantile, 50 groups", "fractile_quantiles", "rr_quantile", "tilt_fit")
    for job, code in jobs({job: JOBS[job] for job in chosen}):
        with Metered() as pool:
            parts = npq.partitioned([pl.scan_parquet(files_of(n))], executor=pool)
            answer = eval(f"{code}{SUMS}", globals() | {"f": parts})
        same(answer, in_memory(n)(code)[1])
        sizes = ", ".join(f"{size / 1e3:,.0f}" for size in pool.results)
        largest = f"{max(pool.tasks) / 1e3:,.0f} kB"
        row(f"`{job}`", len(pool.results), largest, f"{sizes} kB")


USUAL = (mean, peer, files, waiting, csv, worker, cap)
SECTIONS = {section.__name__: section for section in (*USUAL, sorting, uncapped)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("sections", nargs="*", help=", ".join(SECTIONS))
    parser.add_argument("--rows", type=int, default=100_000_000)
    parser.add_argument("--only", nargs="+", default=[""])
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"there is no section {', '.join(unknown)}")

    def jobs(table):
        return [
            pair for pair in table.items() if pair[0].startswith(tuple(options.only))
        ]

    warnings.simplefilter("ignore", npq.NpqWarning)
    for section in [SECTIONS[name] for name in options.sections] or USUAL:
        section(options.rows, jobs)
