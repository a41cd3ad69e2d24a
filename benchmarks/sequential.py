"""The sequential median on simulated rows."""

import bisect
import math

import numpy as np
import polars as pl
from harness import goal, heading, race, row, timed

import polars_npq as npq

WIDTH = 0.7 * 1.96 ** (2 / 3) * (1.5 / (2 * math.pi)) ** (1 / 3)


def cost_for(n):
    """Return the cost at which a normal median's best sample size is n."""
    return n * n / (math.pi / 2)


def by_hand(values, cost):
    kept, root = [], math.sqrt(cost) / 2
    for n, value in enumerate(values, start=1):
        bisect.insort(kept, value)
        if n >= 10:
            h = WIDTH * n ** (2 / 3)
            a, b = (
                max(math.floor(n / 2 - h + 0.5), 1),
                min(math.ceil(n / 2 + h + 0.5), n),
            )
            if n >= root * (kept[b - 1] - kept[a - 1]) * (n + 1) / (b - a):
                break
    return n


def stops(df, best, by=None):
    return (
        npq.frame(df)
        .sequential_quantile("y", 0.5, error_cost=cost_for(best), by=by)["n"]
        .to_numpy()
    )


def main():
    heading("Sequential estimation")
    y = np.random.default_rng(0).normal(size=5_000_000)
    df, values = pl.DataFrame({"y": y}), y.tolist()
    peers = {"`insort` loop": lambda: by_hand(values, cost_for(1e6))}
    race("a stop near 1M rows", lambda: stops(df, 1e6)[0], peers, 10)

    groups = df.head(2_000_000).with_columns(g=pl.row_index() // 200)
    lists = y[:2_000_000].reshape(-1, 200).tolist()
    peers = {"`insort` loop": lambda: [by_hand(each, cost_for(100)) for each in lists]}
    race("10,000 groups that stop near 100", lambda: stops(groups, 100, "g"), peers, 3)

    heading("Growth of the sequential rule", "stop", "ours", "growth", "target")
    small, large = (timed(lambda n=n: stops(df, n))[0] for n in (1e5, 1e6))
    verdict = goal("at most 12×, as n log n", large / small <= 12)
    row(
        "from 100,000 to 1M rows",
        f"{small:.3f} s to {large:.3f} s",
        f"{large / small:.1f}×",
        verdict,
    )


if __name__ == "__main__":
    main()
