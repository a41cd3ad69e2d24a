"""The CPIT on simulated rows."""

import numpy as np
import polars as pl
import statsmodels.api as sm
from harness import close, heading, race, simulated
from scipy import special, stats

import polars_npq as npq


def from_residuals(e):
    df = np.arange(1, len(e))
    return special.stdtr(df, e[1:] / np.sqrt(np.cumsum(e * e)[:-1] / df))


def main():
    heading("CPIT")
    df = simulated(10_000_000)

    def with_numpy():
        y = df["y"].to_numpy()
        j = np.arange(1, len(y))
        return from_residuals((y[1:] - np.cumsum(y)[:-1] / j) * np.sqrt(j / (j + 1)))

    ours = {
        "frame": lambda: npq.frame(df).cpit("y")["cpit"][2:].to_numpy(),
        "expression": lambda: df.select(npq.expr("y").cpit())["y"][2:].to_numpy(),
    }
    race("normal, 10M rows", ours, {"numpy and `stdtr`": with_numpy}, 3, close)

    rng = np.random.default_rng(0)
    wide = pl.DataFrame(rng.normal(size=(1_000_000, 5)), schema=list("yabcd"))
    model = sm.OLS(
        wide["y"].to_numpy(), sm.add_constant(wide.drop("y").to_numpy())
    ).fit()
    race(
        "regression on 4 covariates, 1M rows",
        lambda: npq.frame(wide).cpit("y", x=list("abcd"))["cpit"][6:].to_numpy(),
        {
            "statsmodels": lambda: from_residuals(
                sm.stats.diagnostic.recursive_olsresiduals(model)[4][5:]
            )
        },
        10,
        close,
    )

    y = rng.normal(size=(100_000, 20))
    groups = pl.DataFrame({"g": np.arange(len(y)).repeat(20), "y": y.ravel()})
    race(
        "`cpit_test` in 100,000 groups of 20",
        lambda: npq.frame(groups).cpit_test("y", by="g")["pvalue"].to_numpy(),
        {
            "`shapiro` by group": lambda: np.array(
                [stats.shapiro(row).pvalue for row in y]
            )
        },
        10,
        # They are different tests, so only their rates of rejection can agree.
        lambda a, b: np.testing.assert_allclose(
            (a < 0.05).mean(), (b < 0.05).mean(), atol=0.005
        ),
    )


if __name__ == "__main__":
    main()
