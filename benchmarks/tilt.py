"""Density-ratio quantiles on simulated rows."""

from functools import partial

import numpy as np
import polars as pl
import statsmodels.api as sm
from harness import close, heading, race, row, simulated, timed
from scipy import special
from trust_cases import watched

import polars_npq as npq

P = [0.25, 0.5, 0.75]


def by_hand(y, sample):
    chance = (
        sm.Logit(sample, np.column_stack([np.ones(len(y)), y])).fit(disp=0).predict()
    )
    return [
        np.quantile(y, P, weights=w, method="inverted_cdf")
        for w in (1 - chance, chance)
    ]


def main(n=4_000_000):
    heading("Density ratio")
    df = simulated(n)
    y, sample = df["y"].to_numpy(), df["sample"].to_numpy()
    race(
        f"`tilt_quantiles`, {n:,} rows",
        lambda: npq.frame(df).tilt_quantiles("y", "sample", P)["quantile"].to_numpy(),
        {"`Logit` and `np.quantile`": lambda: np.ravel(by_hand(y, sample))},
        same=close,
    )
    groups = df.head(n // 20).with_columns(g=pl.row_index() // 100)
    pairs = list(
        zip(
            y[: n // 20].reshape(-1, 100),
            sample[: n // 20].reshape(-1, 100),
            strict=True,
        )
    )
    race(
        f"the same in {len(pairs):,} groups of 100",
        lambda: (
            npq.frame(groups)
            .tilt_quantiles("y", "sample", P, by="g")["quantile"]
            .to_numpy()
        ),
        {"that in a loop": lambda: np.ravel([by_hand(*pair) for pair in pairs])},
        same=close,
    )
    design_costs(df)
    rank_costs(n // 4)


def design_costs(df):
    """Time the call under weights and a design, which no peer offers, against the plain."""
    heading("Density ratio under a design", "job", "time", "times the plain call")
    df = df.with_columns(cluster=pl.col("key") % 20)
    designs = {
        "plain": {},
        "`weights`": {"weights": "w"},
        "1,000 clusters": {"survey": npq.Survey("w", strata="g", cluster="cluster")},
    }
    times = {
        name: timed(partial(npq.frame(df).tilt_quantiles, "y", "sample", P, **design))[
            0
        ]
        for name, design in designs.items()
    }
    for name, seconds in times.items():
        row(
            f"`tilt_quantiles`, {name}",
            f"{seconds:.3f} s",
            f"{seconds / times['plain']:.1f}×",
        )


def rank_costs(n=1_000_000):
    """Time `basis="ranks"` against as many expressions. The aim is at most 2×.

    Those are powers of a column that already holds the normal scores of the exact ranks.
    """
    heading("The basis of ranks", "job", "ranks", "expressions", "ratio")
    df = simulated(n).with_columns(all=0, small=pl.row_index() // 200)
    jobs = {
        f"{n:,} rows": (df, "all", 8, {}),
        "the same, streamed": (df.lazy(), "all", 8, {}),
        "the same, with `weights`": (df, "all", 8, {"weights": "w"}),
        f"{n // 1000:,} groups of 200": (df.head(n // 5), "small", 4, {}),
    }
    for job, (frame, by, degree, options) in jobs.items():
        mid_rank = ((pl.col("y").rank() - 0.5) / pl.len()).over(by)
        rows = frame.lazy().with_columns(z=mid_rank).collect()
        rows = rows.with_columns(z=special.ndtri(rows["z"].to_numpy()))
        rows = npq.frame(rows) if isinstance(frame, pl.DataFrame) else streamed(rows)
        powers = [(pl.col("z") ** j).alias(f"z{j}") for j in range(1, degree + 1)]
        call = partial(quantiles_of, rows, by=by, **options)
        (ours, got), (theirs, expected) = (
            timed(partial(call, basis=basis), repeats=2) for basis in ("ranks", powers)
        )
        gaps = (got["quantile"] - expected["quantile"]) / expected["se"]
        assert gaps.abs().mean() < 0.1
        row(job, f"{ours:.3f} s", f"{theirs:.3f} s", f"{ours / theirs:.2f}×")


def streamed(df):
    return npq.frame(df.lazy()).using(memory_limit="64MB")


def quantiles_of(rows, **options):
    table, _ = watched(
        lambda: rows.tilt_quantiles("y", "sample", P, **options).lazy().collect()
    )
    return table


if __name__ == "__main__":
    main()
