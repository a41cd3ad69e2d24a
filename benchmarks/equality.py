"""`equality_test` of a table, on simulated rows of a survey's shape."""

import warnings
from functools import partial

import numpy as np
import polars as pl
import svy
from harness import capped, close, heading, parquet, row, survey_shaped, timed

import polars_npq as npq

DESIGN = npq.Survey("weight", strata="stratum", cluster="cluster")
TABLE = npq.of("age").proportions()


def with_samples(n, seed=0):
    """Return rows with 20 ages and 10 samples, both of which cut across the clusters."""
    rng = np.random.default_rng(seed + 1)
    return survey_shaped(n, seed).with_columns(
        sample=rng.integers(10, size=n, dtype=np.int8), key=rng.integers(100, size=n)
    )


def tested(df, **options):
    return df.npq.equality_test(TABLE, "sample", survey=DESIGN, **options)


def table(n=2_000_000):
    heading(
        f"A table of 20 categories by 10 samples, {n:,} rows; the target is at most 2×",
        *("method", "test", "`proportions()` by sample", "ratio"),
    )
    df = with_samples(n)
    estimated, _ = timed(partial(df.npq.estimate, TABLE, survey=DESIGN, by="sample"))
    for method in ("adjusted", "rao_scott"):
        seconds, _ = timed(partial(tested, df, method=method))
        row(
            method,
            f"{seconds:.3f} s",
            f"{estimated:.3f} s",
            f"{seconds / estimated:.2f}×",
        )


def against_svy(n=2_000_000):
    heading(f"The same table, {n:,} rows; the target is 10× as fast as svy")
    df = with_samples(n).select("age", "sample", "stratum", "cluster", "weight")
    df = df.with_columns(pl.col("weight").cast(pl.Float64))
    # svy's sample is built beforehand, so that only its test is timed.
    sample = svy.Sample(df, svy.Design(wgt="weight", stratum="stratum", psu="cluster"))
    theirs, answer = timed(partial(sample.categorical.tabulate, "sample", "age"))
    test = answer.stats.f
    for method in ("adjusted", "rao_scott"):
        ours, result = timed(partial(tested, df, method=method))
        if method == "rao_scott":
            close(result.select("f", "df1").row(0), (test.value, test.df_num))
        row(method, f"{ours:.3f} s", f"svy, {theirs:.3f} s", f"{theirs / ours:.1f}×")


def growth(n=2_000_000):
    heading(
        "Ten times as much; the target is at most 12×", "job", "from", "to", "ratio"
    )
    df = with_samples(n)
    jobs = {
        "the rows": [partial(tested, df.head(n // 10)), partial(tested, df)],
        "the `by` groups, from 10": [
            partial(tested, df, by=pl.col("key") % count) for count in (10, 100)
        ],
    }
    for job, calls in jobs.items():
        small, large = (timed(call, repeats=3)[0] for call in calls)
        row(job, f"{small:.3f} s", f"{large:.3f} s", f"{large / small:.1f}×")


def out_of_core(n=50_000_000):
    heading("The same table from files, within 1 GiB", "rows", "time", "peak")
    code = """
    design = npq.Survey("weight", strata="stratum", cluster="cluster")
    table = npq.of("age").proportions()
    answer = lf.npq.equality_test(table, "sample", survey=design).collect()["n"].item()
    """
    seconds, peak, answer = capped(code, parquet(n, with_samples))
    assert answer == n
    row(f"{n:,}", f"{seconds:.1f} s", f"{peak:.0f} MiB")


if __name__ == "__main__":
    warnings.simplefilter("ignore", npq.NpqWarning)
    table()
    against_svy()
    growth()
    out_of_core()
