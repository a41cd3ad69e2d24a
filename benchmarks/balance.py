"""`calibrate` and `balance=`, on simulated rows of a survey's shape."""

from pathlib import Path

import numpy as np
import polars as pl
from harness import capped, close, heading, parquet, row, survey_shaped, timed

SEXES = ["female", "male"]
SCHOOLING = ["primary", "lower secondary", "upper secondary", "college", "graduate"]
REGIONS = [f"Region {i}" for i in range(9)]
MARGINS = {
    "sex": dict(zip(SEXES, [0.51, 0.49], strict=True)),
    "schooling": dict(zip(SCHOOLING, [0.1, 0.2, 0.35, 0.25, 0.1], strict=True)),
    "region": dict(zip(REGIONS, np.arange(6, 15) / 90, strict=True)),
}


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


if __name__ == "__main__":
    raking()
    raking_under_a_cap()
