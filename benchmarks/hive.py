"""One state of 50 hive partitions, filtered after the call and before it."""

import numpy as np
import polars as pl
import polars.selectors as cs
from harness import DATA, heading, row, survey_shaped, timed
from polars.testing import assert_frame_equal

import polars_npq as npq

N_ROWS = 10_000_000
N_REPLICATES = 10
STATE = pl.col("state") == "State 25"
DESIGN = npq.Survey(
    "weight", replicates=cs.starts_with("rep"), replicate_method="bootstrap"
)
JOBS = {
    "three weighted quantiles": lambda lf: lf.npq.quantile(
        "income", [0.1, 0.5, 0.9], weights="weight", by="state"
    ),
    f"a mean under {N_REPLICATES} replicate weights": lambda lf: lf.npq.estimate(
        {"mean": npq.of("income").mean()}, survey=DESIGN, by="state"
    ),
}


def partitions():
    """Return the folder of the partitions, which are written once."""
    folder = DATA / "hive"
    if not folder.exists():
        factors = np.random.default_rng(0).poisson(size=(N_REPLICATES, 2000))
        unit = pl.col("stratum") * 20 + pl.col("cluster")
        replicates = {
            f"rep{r}": pl.col("weight") * pl.lit(factor.astype(np.int16)).gather(unit)
            for r, factor in enumerate(factors)
        }
        rows = survey_shaped(N_ROWS).with_columns(**replicates)
        rows.write_parquet(DATA / "hive.part", partition_by="state", mkdir=True)
        (DATA / "hive.part").rename(folder)
    return folder


def race(job, call, folder):
    before, want = timed(
        lambda: call(pl.scan_parquet(folder).filter(STATE)).collect(), 15
    )
    after, got = timed(
        lambda: call(pl.scan_parquet(folder)).filter(STATE).collect(), 15
    )
    assert_frame_equal(got, want)
    row(job, f"{after:.3f} s", f"{before:.3f} s", f"{after / before:.2f}×")


if __name__ == "__main__":
    heading(
        f"One state of 50, in {N_ROWS:,} rows",
        *("job", "filtered after", "filtered before", "ratio (target 1.3×)"),
    )
    for job, call in JOBS.items():
        race(job, call, partitions())
