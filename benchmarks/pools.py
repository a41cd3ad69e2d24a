"""A statistic with `over` under a tight limit, in ten times the groups and rows."""

import warnings

import numpy as np
import polars as pl
import polars.selectors as cs
from harness import heading, row, timed
from polars.testing import assert_frame_equal

import polars_npq as npq

LIMIT = "32MB"
GROUPS = (10_000, 100_000)
ROWS_PER_GROUP = 10
Y = npq.of("y")
POOR = Y.cdf(0.6 * Y.median().over())
WEIGHTED = {"by": "g", "weights": "w"}
CLUSTERED = npq.Survey("w", strata="stratum", cluster="cluster")
REPLICATED = npq.Survey("w", replicates=cs.starts_with("rep"), scale=0.1)
JOBS = {
    "a poverty rate at the national line": (POOR, WEIGHTED),
    "the same in 200 clusters": (POOR, {"by": "g", "survey": CLUSTERED}),
    "the same with 10 replicate weights": (POOR, {"by": "g", "survey": REPLICATED}),
    "the same with margins": (
        POOR,
        {"by": ["sex", "area"], "weights": "w", "margins": True},
    ),
    "a line for every two groups": (
        Y.cdf(0.6 * Y.median().over("area")),
        {"by": ["sex", "area"], "weights": "w"},
    ),
    "a Gini index less the national one": (Y.gini() - Y.gini().over(), WEIGHTED),
}


def simulated(n_groups):
    rng = np.random.default_rng(0)
    n = ROWS_PER_GROUP * n_groups
    group, cluster = rng.integers(n_groups, size=n), rng.integers(200, size=n)
    w = rng.uniform(1, 3, n)
    factors = rng.choice([0.5, 1.5], (10, 200))
    return pl.DataFrame(
        {
            "y": rng.lognormal(size=n),
            "w": w,
            "g": group,
            "sex": group % 2,
            "area": group // 2,
            "cluster": cluster,
            "stratum": cluster // 10,
            **{f"rep{r}": w * factor[cluster] for r, factor in enumerate(factors)},
        }
    )


def seconds(df, statistic, options, check):
    limited = df.lazy().npq.using(memory_limit=LIMIT)
    best, got = timed(limited.estimate({"it": statistic}, **options).collect, 2)
    if check:
        want = df.npq.estimate({"it": statistic}, **options)
        assert_frame_equal(got, want, abs_tol=1e-6)
    return best


def main(check=True):
    warnings.simplefilter("ignore", npq.NpqWarning)
    frames = [simulated(n_groups) for n_groups in GROUPS]
    sizes = (f"{n_groups:,} groups" for n_groups in GROUPS)
    heading(f"Pools at {LIMIT}", "job", *sizes, "ratio (target 15×)")
    for job, call in JOBS.items():
        few, many = (seconds(df, *call, check) for df in frames)
        row(job, f"{few:.2f} s", f"{many:.2f} s", f"{many / few:.0f}×")


if __name__ == "__main__":
    main()
