"""The error rates that the manual quotes, by seeded simulation."""

import warnings

import numpy as np
import polars as pl
from harness import heading, row
from scipy import stats

import polars_npq as npq

TRIALS = 4000
rng = np.random.default_rng(0)


def trials_of(**columns):
    shape = np.shape(columns["y"])
    flat = {
        name: np.broadcast_to(values, shape).ravel() for name, values in columns.items()
    }
    return npq.frame(
        pl.DataFrame({"trial": np.arange(shape[0]).repeat(shape[1]), **flat})
    )


def rejected(table):
    return f"{(table['pvalue'] <= 0.05).mean():.1%}"


def covered(table, truth):
    """A null limit leaves its side open."""
    held = pl.lit(truth).is_between("lower", "upper").fill_null(True)
    return f"{table.select(held.mean()).item():.1%}"


def woodruff():
    heading(
        "Coverage of the weighted median's interval, 2,000 rows",
        "values",
        '`"p"`',
        '`"cdf"`',
    )
    y = rng.normal(0.24, 1, (TRIALS, 2000))
    for name, values, truth in (
        ("continuous", y, 0.24),
        ("rounded to half a standard deviation", np.round(2 * y) / 2, 0),
    ):
        frame = trials_of(y=values, w=rng.uniform(0.5, 2, y.shape))
        tables = (
            frame.quantile_interval("y", 0.5, weights="w", center=c, by="trial")
            for c in ("p", "cdf")
        )
        row(name, *(covered(table, truth) for table in tables))


def fractile_sizes():
    calibrations = ("exact", "chi2", "gumbel")
    heading(
        "Size of `fractile_test`",
        "p",
        "rows per group, k",
        *(f"`{c}`" for c in calibrations),
    )
    for p, n, k in (
        ([0.99], 100, 100),
        ([0.05, 0.5, 0.95], 40, 50),
        (np.arange(1, 10) / 10, 200, 10),
    ):
        frame = trials_of(y=rng.random((TRIALS, n * k)), x=np.arange(n * k))
        curves = dict(zip(p, p, strict=True))
        tests = (
            frame.fractile_test("y", "x", curves, k=k, calibration=c, by="trial")
            for c in calibrations
        )
        row(", ".join(map(str, p)), f"{n}, {k}", *map(rejected, tests))


def cpit_power():
    heading("Rejections of normality", "data", "`neyman`", "`chi2`", "Shapiro–Wilk")
    key = np.arange(200).repeat(5)
    level, scale = rng.normal(0, 3, 200)[key], rng.lognormal(size=200)[key]
    cases = {
        "100 values of χ²₈": (rng.chisquare(8, (TRIALS, 100)), np.zeros(100)),
        "200 normal groups of 5": (
            level + scale * rng.normal(size=(TRIALS, 1000)),
            key,
        ),
        "200 exponential groups of 5": (
            level + scale * rng.exponential(size=(TRIALS, 1000)),
            key,
        ),
    }
    for name, (y, keys) in cases.items():
        frame = trials_of(y=y, key=keys)
        tests = [
            frame.cpit_test("y", within="key", statistic=s, by="trial")
            for s in ("neyman", "chi2")
        ]
        scores = stats.zscore(y.reshape(TRIALS, len(set(keys)), -1), axis=2).reshape(
            y.shape
        )
        tests.append(pl.DataFrame({"pvalue": stats.shapiro(scores, axis=1).pvalue}))
        row(name, *map(rejected, tests))


def randomized_response():
    heading(
        "Coverage at 500 per sample",
        "sensitive answer",
        "mean",
        "variance",
        "median",
        "0.9 quantile",
    )
    first = np.arange(1000) < 500
    options = {"design": {True: 0.8, False: 0.2}, "sample": "first", "by": "trial"}
    cases = {
        "normal": stats.norm(5, 2),
        "exponential": stats.expon(scale=5),
        "lognormal, σ = 1": stats.lognorm(1, scale=3),
    }
    for name, truth in cases.items():
        true = rng.random((TRIALS, 1000)) < np.where(first, 0.8, 0.2)
        y = np.where(
            true, truth.rvs(true.shape, random_state=rng), rng.normal(8, 3, true.shape)
        )
        frame = trials_of(y=y, first=first)
        row(
            name,
            covered(frame.rr_estimate("y", "mean", **options), truth.mean()),
            covered(frame.rr_estimate("y", "variance", **options), truth.var()),
            *(
                covered(frame.rr_quantile("y", p, **options), truth.ppf(p))
                for p in (0.5, 0.9)
            ),
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", npq.NpqWarning)
    woodruff()
    fractile_sizes()
    cpit_power()
    randomized_response()
