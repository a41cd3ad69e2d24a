"""Fractile inference on simulated rows."""

import warnings

import binsreg
import numpy as np
import polars as pl
from harness import close, goal, heading, race, row, simulated, timed

import polars_npq as npq


def main():
    df = simulated(10_000_000)
    median = 0.5 * pl.col("x") + 0.2
    fit, _ = timed(lambda: npq.frame(df).fractile_quantiles("y", "x", k=100))
    test, result = timed(
        lambda: npq.frame(df).fractile_test("y", "x", {0.5: median}, k=100)
    )
    z = ((pl.col("y") <= median).mean() - 0.5).abs() * 2 * pl.len().sqrt()
    by_hand = df.group_by(pl.col("x").bin_ranks(100, labels=False)).agg(z=z)["z"].max()
    close(result["statistic"].item(), by_hand)

    heading("Fractile inference")
    peer = f"`fractile_quantiles`, {fit:.3f} s"
    row(
        "`fractile_test`, 10M rows, k = 100",
        f"{test:.3f} s",
        peer,
        f"{fit / test:.1f}×",
        goal("1×", test <= fit),
    )

    # An odd number of rows in each bin makes its median unique.
    small, k = df.head(20 * 50_001), 20
    x, y = small["x"].to_numpy(), small["y"].to_numpy()
    knots = npq.frame(small).fractile_quantiles("y", "x", k=k)
    knots = (knots["x_max"][:-1].to_numpy() + knots["x_min"][1:].to_numpy()) / 2

    def with_binsreg():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            found = binsreg.binsqreg(
                y, x, binspos=knots, dots=(0, 0), noplot=True, masspoints="off"
            )
        return found.data_plot[0].dots["fit"].to_numpy()

    race(
        "`fractile_quantiles`, 1M rows, 20 bins",
        lambda: (
            npq.frame(small).fractile_quantiles("y", "x", k=k)["quantile"].to_numpy()
        ),
        {"binsreg": with_binsreg},
        100,
        # binsreg iterates to a tolerance.
        lambda ours, theirs: np.testing.assert_allclose(ours, theirs, atol=1e-3),
    )


if __name__ == "__main__":
    main()
