"""Every method on 10M and 100M simulated rows of parquet, under a 1 GiB cap.

Name some jobs on the command line to run only those.
"""

import sys
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import numpy as np
import polars as pl
from harness import capped, goal, heading, parquet, row, timed

import polars_npq as npq

SMALL, LARGE = 10_000_000, 100_000_000
RR = '{0: 0.8, 1: 0.2}, sample="sample"'
FIT = 'pl.DataFrame({"fractile": [1, 2], "x_max": [0.0, 9.0], "p": 0.5, "quantile": [-1.0, 1.0]})'
P = "[0.1, 0.25, 0.5, 0.75, 0.9]"

# Each job is a call on the namespace `f`.
JOBS = {
    "quantile, 50 groups": f'f.quantile("y", {P}, weights="w", by="g")',
    "quantile, 1M groups": 'f.quantile("y", 0.5, weights="w", by="key")',
    "quantile_interval": 'f.quantile_interval("y", 0.5, weights="w", by="g")',
    "fractile_groups": 'f.fractile_groups("x", 100).select("fractile")',
    "fractile_quantiles": 'f.fractile_quantiles("y", "x", [0.1, 0.5, 0.9], k=100)',
    "fractile_test": 'f.fractile_test("y", "x", {0.5: 0.5 * pl.col("x") + 0.2}, k=100)',
    "fractile_predict": f'f.fractile_predict("x", {FIT}).select("fractile")',
    "cpit": 'f.cpit("x").select("cpit")',
    "cpit_cells": 'f.cpit_cells("x", cells=4).select(pl.col("cpit_cells").list.first())',
    "cpit_test": 'f.cpit_test("x", shuffle=False)',
    "uniformity_test": 'f.uniformity_test((pl.col("w") - 0.5) / 1.5)',
    "rr_distribution": f'f.rr_distribution("y", {RR}, at=np.linspace(-3, 3, 100))',
    "rr_quantile": f'f.rr_quantile("y", {P}, {RR})',
    "rr_estimate": f'f.rr_estimate("y", "variance", {RR})',
    "tilt_fit": 'f.tilt_fit("y", "sample")',
    "tilt_quantiles": 'f.tilt_quantiles("y", "sample")',
    "tilt_distribution": 'f.tilt_distribution("y", "sample", at=[-1, 0, 1])',
    "tilt_weights": 'f.tilt_weights("y", "sample", 1).select(pl.col("tilt_weight") ** 2)',
    "tilt_test": 'f.tilt_test("y", "sample")',
    "sequential_quantile": 'f.sequential_quantile("y", 0.5, error_cost=1e6, by="g")',
    "sequential_path": 'f.sequential_path("y", 0.5, error_cost=1e6, by="g")',
}
# These two have a target for the time per row against memory. They read these columns.
PER_ROW = {"quantile, 50 groups": ["y", "w", "g"], "fractile_quantiles": ["y", "x"]}
# Each column's sum stands for the result, however many rows that has.
SUMS = ".select(pl.selectors.numeric().cast(pl.Float64).sum()).collect().row(0)"


def run(job, namespace):
    return eval(f"{JOBS[job]}.lazy(){SUMS}", {"f": namespace, "pl": pl, "np": np})


def under_the_cap(jobs):
    heading(
        "Under a 1 GiB cap",
        "job",
        "10M rows",
        "100M rows",
        "time, at most 12×",
        "memory, at most 1.5×",
    )
    per_row, df = {}, pl.read_parquet(parquet(LARGE))
    for job in jobs:
        code = f"f = lf.npq; answer = {JOBS[job]}{SUMS}"
        small, large = (capped(code, parquet(n)) for n in (SMALL, LARGE))
        np.testing.assert_allclose(large[2], run(job, npq.frame(df)), 1e-6, 1e-9)
        if job in PER_ROW:
            in_memory, _ = timed(lambda job=job: run(job, npq.frame(df.head(SMALL))))
            per_row[job] = (large[0] / LARGE, in_memory / SMALL)
        time, memory = large[0] / small[0], large[1] / small[1]
        cells = [
            f"{seconds:.1f} s, {peak:.0f} MiB" for seconds, peak, _ in (small, large)
        ]
        row(
            f"`{job}`",
            *cells,
            goal(f"{time:.1f}×", time <= 12),
            goal(f"{memory:.2f}×", memory <= 1.5),
        )
    if not per_row:
        return
    heading(
        "Time per row",
        "job",
        "100M rows of parquet",
        "10M rows in memory",
        "at most 3×",
        "one bare scan",
    )
    for job, (streamed, held) in per_row.items():
        code = f"answer = sum(map(len, lf.select({PER_ROW[job]}).collect_batches()))"
        scan, ratio = capped(code, parquet(LARGE))[0] / LARGE, streamed / held
        times = [f"{seconds * 1e9:.0f} ns" for seconds in (streamed, held, scan)]
        row(f"`{job}`", *times[:2], goal(f"{ratio:.1f}×", ratio <= 3), times[2])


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


def on_a_worker():
    heading(
        "One worker with 100M rows",
        "job",
        "passes",
        "largest task",
        "result of each pass",
        "time",
    )
    for job in ("quantile, 50 groups", "fractile_quantiles", "rr_quantile", "tilt_fit"):
        with Metered() as pool:
            parts = npq.partitioned([pl.scan_parquet(parquet(LARGE))], executor=pool)
            seconds, _ = timed(lambda job=job, parts=parts: run(job, parts), repeats=1)
        sizes = ", ".join(f"{size / 1e3:,.0f}" for size in pool.results)
        row(
            f"`{job}`",
            len(pool.results),
            f"{max(pool.tasks) / 1e3:,.0f} kB",
            f"{sizes} kB",
            f"{seconds:.1f} s",
        )


if __name__ == "__main__":
    chosen = [job for job in JOBS if not sys.argv[1:] or job in sys.argv[1:]]
    under_the_cap(chosen)
    if not sys.argv[1:]:
        on_a_worker()
