"""Weighted quantiles and fractile quantiles on 10M simulated rows."""

import duckdb
import numpy as np
import polars as pl
from harness import equal, goal, heading, race, row, simulated, timed

import polars_npq as npq

N = 10_000_000
P = [0.1, 0.25, 0.5, 0.75, 0.9]


def our_forms(df, weights, by=None, p=P):
    expr = npq.expr("y").quantile(p, weights=weights)

    def expression():
        lists = df.group_by(by).agg(expr).sort(by) if by else df.select(expr)
        return lists["y"].explode().to_numpy()

    def frame():
        return df.npq.quantile("y", p, weights=weights, by=by)["quantile"].to_numpy()

    return {"frame": frame, "expression": expression}


def weighted_peers(df, by=None):
    def with_polars():
        share = pl.col("w").cum_sum() / pl.col("w").sum()
        picked = pl.col("y").gather(share.search_sorted(pl.Series(P)))
        if not by:
            return df.select("y", "w").sort("y").select(picked)["y"].to_numpy()
        ranked = (
            df.select(by, "y", "w").sort(by, "y").with_columns(share=share.over(by))
        )
        firsts = [
            pl.col("y").filter(pl.col("share") >= p).first().alias(str(p)) for p in P
        ]
        return ranked.group_by(by).agg(firsts).sort(by).drop(by).to_numpy().ravel()

    def with_duckdb():
        within = f"partition by {by}" if by else ""
        picks = ", ".join(f"min(y) filter (share >= {p})" for p in P)
        query = f"""select {picks} from (
            select *, sum(w) over ({within} order by y rows unbounded preceding)
                / sum(w) over ({within}) as share from data
        ) {f"group by {by} order by {by}" if by else ""}"""
        return np.column_stack(list(database.sql(query).fetchnumpy().values())).ravel()

    def with_numpy():
        y, w = df["y"].to_numpy(), df["w"].to_numpy()
        order = np.argsort(y)
        total = np.cumsum(w[order])
        return y[order[np.searchsorted(total, total[-1] * np.array(P))]]

    database = duckdb.connect()
    database.sql("set enable_progress_bar = false")
    database.from_arrow(df.select("y", "w", *([by] if by else [])).to_arrow()).create(
        "data"
    )
    peers = {"polars": with_polars, "DuckDB": with_duckdb}
    return peers if by else {**peers, "numpy": with_numpy}


def own_quantile(df, p, by=None):
    # With n = 10M, "lower" and the inverted distribution pick the same row.
    expr = pl.col("y").quantile(p, "lower")
    return {"polars": lambda: df.select(expr)["y"].explode().to_numpy()}


def fractiles(df):
    p = [0.1, 0.5, 0.9]

    def with_polars():
        bins = pl.col("x").bin_ranks(100, labels=False)
        picks = [pl.col("y").quantile(each, "lower").alias(str(each)) for each in p]
        return df.group_by(bins).agg(picks).sort("x").drop("x").to_numpy().ravel()

    def expression():
        lists = df.select(npq.expr("y").fractile_quantiles("x", p, k=100))
        return lists["y"].explode().struct["quantile"].to_numpy()

    def frame():
        return df.npq.fractile_quantiles("y", "x", p, k=100)["quantile"].to_numpy()

    ours = {"frame": frame, "expression": expression}
    race(
        "100 fractiles × 3 quantiles, with intervals",
        ours,
        {"polars": with_polars},
        1.2,
    )


def main():
    df = simulated(N)
    heading("Quantiles")
    race("5 weighted quantiles", our_forms(df, "w"), weighted_peers(df), 8)
    for n_groups, target in ((1000, 5), (100_000, 2)):
        grouped = df.with_columns(pl.col("key") % n_groups)
        ours, peers = our_forms(grouped, "w", "key"), weighted_peers(grouped, "key")
        race(f"the same in {n_groups:,} groups", ours, peers, target)
    fractiles(df)
    race("5 unweighted quantiles", our_forms(df, None), own_quantile(df, P), 0.5)
    race(
        "1 unweighted median",
        our_forms(df, None, p=[0.5]),
        own_quantile(df, [0.5]),
        0.5,
    )

    heading("Awkward values", "job", "ours", "against the plain case", "target")
    plain, _ = timed(our_forms(df, "w")["frame"])
    cases = {
        "half the rows tied": pl.when(pl.col("sample") == 1).then(0.25).otherwise("y"),
        "one outlier of 1e300": pl.when(pl.row_index() == 7).then(1e300).otherwise("y"),
    }
    for job, y in cases.items():
        awkward = df.with_columns(y=y)
        seconds, answer = timed(our_forms(awkward, "w")["frame"])
        equal(answer, weighted_peers(awkward)["numpy"]())
        ratio = seconds / plain
        row(job, f"{seconds:.3f} s", f"{ratio:.2f}×", goal("at most 2×", ratio <= 2))


if __name__ == "__main__":
    main()
