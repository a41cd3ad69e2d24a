"""`calibrate` and `balance=`, on simulated rows of a survey's shape."""

from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
from census import DESIGN, FILE_ROWS, FILES, INCOME, census
from harness import capped, close, heading, parquet, row, survey_shaped, timed

import polars_npq as npq

SEXES = ["female", "male"]
SCHOOLING = ["primary", "lower secondary", "upper secondary", "college", "graduate"]
REGIONS = [f"Region {i}" for i in range(9)]
MARGINS = {
    "sex": dict(zip(SEXES, [0.51, 0.49], strict=True)),
    "schooling": dict(zip(SCHOOLING, [0.1, 0.2, 0.35, 0.25, 0.1], strict=True)),
    "region": dict(zip(REGIONS, np.arange(6, 15) / 90, strict=True)),
}
AGE_BANDS = dict(enumerate([0.1, 0.2, 0.2, 0.2, 0.2, 0.1]))


def with_covariates(n, seed=0):
    """Return rows of two years, which differ in three categories and two numbers."""
    rng, df = np.random.default_rng(seed + 1), survey_shaped(n, seed)
    late = rng.integers(2, size=n)
    schooling = rng.binomial(4, 0.45 + 0.1 * late)
    return df.with_columns(
        (pl.col("income") * (1 + 0.1 * pl.Series(schooling))).cast(pl.Int32),
        year=pl.Series(2005 + 20 * late, dtype=pl.Int16),
        sex=pl.Series(SEXES).gather(rng.binomial(1, 0.6 - 0.1 * late)),
        schooling=pl.Series(SCHOOLING).gather(schooling),
        region=pl.Series(REGIONS).gather(rng.binomial(8, 0.4 + 0.02 * schooling)),
        age=pl.col("age") * 2.0 + 20 + rng.binomial(4, 0.3 + 0.3 * late),
        hours=rng.normal(40 - 2 * late, 8).round(1),
    )


def raked_by_polars(df):
    """Rake the cells' weights in numpy, which is fastest for so few, and join them back."""
    keys = list(MARGINS)
    cells = df.group_by(keys).agg(old=pl.col("weight").cast(pl.Float64).sum())
    new = cells["old"].to_numpy(writable=True)
    total = new.sum()
    margins = [
        (cells[name].cast(pl.Enum(list(shares))).to_physical().to_numpy(), shares)
        for name, shares in MARGINS.items()
    ]
    for _ in range(50):
        for code, shares in margins:
            new *= (total * np.array([*shares.values()]) / np.bincount(code, new))[code]
    ratios = cells.select(*keys, ratio=pl.Series(new) / pl.col("old"))
    joined = df.lazy().join(ratios.lazy(), on=keys, how="left", maintain_order="left")
    return joined.with_columns(calibrated=pl.col("weight") * pl.col("ratio")).collect()


def raking(n=2_000_000):
    heading(
        f"calibrate, {n:,} rows to three margins; the target is 1.5×",
        "categories",
        "time",
        "polars, by cell",
        "ratio",
    )
    text = with_covariates(n)
    enums = text.cast({name: pl.Enum(list(shares)) for name, shares in MARGINS.items()})
    for name, df in (("text", text), ("Enums", enums)):
        seconds, got = timed(lambda df=df: df.npq.calibrate("weight", MARGINS))
        base, want = timed(lambda df=df: raked_by_polars(df))
        close(got["calibrated"], want["calibrated"])
        row(name, f"{seconds:.3f} s", f"{base:.3f} s", f"{seconds / base:.2f}×")


def raking_under_a_cap(sizes=(10_000_000, 100_000_000)):
    heading(
        "calibrate, sunk to parquet under a 1 GiB cap; ten times the rows may take 12×",
        "rows",
        "time",
        "peak memory",
        "against the first",
    )
    margins = {k: {c: float(s) for c, s in t.items()} for k, t in MARGINS.items()}
    first = None
    for n in sizes:
        files = parquet(n, with_covariates)
        out = files[0].replace(".parquet", "-calibrated.parquet")
        code = (
            f'lf.npq.calibrate("weight", {margins}).sink_parquet({out!r}); answer = 0'
        )
        seconds, peak, _ = capped(code, files)
        for name, shares in MARGINS.items():
            sums = pl.scan_parquet(out).group_by(name).agg(pl.col("calibrated").sum())
            by_category = dict(sums.collect(engine="streaming").rows())
            total = sum(by_category.values())
            close([by_category[c] / total for c in shares], [*shares.values()])
        Path(out).unlink()
        first = first or seconds
        row(f"{n:,}", f"{seconds:.1f} s", f"{peak:.0f} MiB", f"{seconds / first:.1f}×")


def plain_gap(df, categories, numbers):
    """Return the balanced gap in mean incomes, by Newton's method on a matrix of dummies."""
    df = df.drop_nulls("income")
    x = df.select(*categories, *numbers).to_dummies(categories, drop_first=True)
    x = x.to_numpy().astype(float)
    y, w = df.select("income", "weight").cast(pl.Float64).to_numpy().T
    late = (df["year"] > df["year"].min()).to_numpy()
    x = x[late] - np.average(x[~late], axis=0, weights=w[~late])
    slopes = np.zeros(x.shape[1])
    for _ in range(8):
        v = w[late] * np.exp(x @ slopes)
        slopes -= np.linalg.solve(x.T * v @ x, v @ x)
    return np.average(y[late], weights=v) - np.average(y[~late], weights=w[~late])


def gaps(n=2_000_000):
    heading(
        f"compare of a mean, a median and a Gini index, {n:,} rows, balanced on three "
        "categories and two numbers; the target is 5×",
        *("design", "time", "without", "ratio"),
    )
    df, numbers = with_covariates(n), ["age", "hours"]
    want = plain_gap(df, list(MARGINS), numbers)
    report = [INCOME.mean(), INCOME.median(), INCOME.gini()]
    clusters = npq.Survey("weight", strata="stratum", cluster="cluster")
    for name, design in (
        ("weights", {"weights": "weight"}),
        ("2,000 clusters", {"survey": clusters}),
    ):
        compare = partial(df.npq.compare, report, "year", **design)
        seconds, got = timed(partial(compare, balance=[*MARGINS, *numbers]), 3)
        base, _ = timed(compare, 3)
        close(got["estimate"][0], want)
        row(name, f"{seconds:.3f} s", f"{base:.3f} s", f"{seconds / base:.2f}×")


def census_with_ages(n, seed=0):
    band = np.random.default_rng(seed + 1).binomial(5, 0.45 + 0.02 * seed, n)
    return census(n, seed).with_columns(band=band)


def standardised(n_files=FILES):
    heading(
        f"Means and medians by state, on {n_files}M rows of the census file, standardised "
        "to six age bands; the target is 1.5×",
        *("to", "time", "without", "ratio"),
    )
    lf = pl.scan_parquet(parquet(n_files * FILE_ROWS, census_with_ages, FILE_ROWS))
    income, weight = pl.col("income"), pl.col("weight")
    cells = lf.drop_nulls("income").group_by("state", "band")
    cells = cells.agg(
        weight.sum(), mean=(income * weight).sum() / weight.sum()
    ).collect()
    everybody = dict(cells.group_by("band").agg(weight.sum()).rows())

    def estimate(balance=None):
        report = [INCOME.mean(), INCOME.median()]
        return lf.npq.estimate(
            report, survey=DESIGN, by="state", balance=balance
        ).collect()

    base, _ = timed(estimate, 3)
    for name, balance, counts in (
        ("a standard population", {"band": AGE_BANDS}, AGE_BANDS),
        ("everybody's mix", pl.col("band").cast(pl.String), everybody),
    ):
        seconds, got = timed(partial(estimate, balance), 3)
        share = pl.col("band").replace_strict(counts) / sum(counts.values())
        want = cells.group_by("state").agg((pl.col("mean") * share).sum()).sort("state")
        close(got["estimate"][::2], want["mean"])
        row(name, f"{seconds:.2f} s", f"{base:.2f} s", f"{seconds / base:.2f}×")


if __name__ == "__main__":
    raking()
    gaps()
    standardised()
    raking_under_a_cap()
