"""How often the kernels read rows that are not in memory."""

from concurrent.futures import ThreadPoolExecutor
from tempfile import TemporaryDirectory

import polars as pl
import pytest

import polars_npq as npq


def count_passes(df, method, *args, **options):
    """Count the tasks for one partition, apart from that which finds the labels."""
    tasks = []

    class Counting(ThreadPoolExecutor):
        def submit(self, *call):
            tasks.append(call)
            return super().submit(*call)

    # A frame in memory would be pickled for every task, which is slow.
    with Counting(1) as pool, TemporaryDirectory() as folder:
        df.write_parquet(f"{folder}/rows", compression="uncompressed")
        rows = npq.partitioned([pl.scan_parquet(f"{folder}/rows")], executor=pool)
        getattr(rows, method)(*args, **options).collect()
    return len(tasks) - ("sample" in options)


@pytest.mark.parametrize("n_samples", [2, 4])
def test_further_samples_and_limits_take_no_further_passes(rng, n_samples):
    s = rng.integers(n_samples, size=300_000)
    y = rng.normal(0.3 * s)
    df = pl.DataFrame({"s": s, "y": y})
    fit = count_passes(df, "tilt_fit", "y", sample="s")
    assert fit <= 6
    options = {"sample": "s", "p": [0.25, 0.5], "details": True}
    assert count_passes(df, "tilt_quantiles", "y", **options) == fit + 3


def test_ranks_take_a_few_passes_however_many_the_knots(rng):
    s = rng.integers(2, size=60_000)
    df = pl.DataFrame({"s": s, "y": rng.normal(size=len(s))})
    ranks, linear = (
        count_passes(df, "tilt_fit", "y", sample="s", basis=basis)
        for basis in ("ranks", "linear")
    )
    assert ranks <= linear + 4
