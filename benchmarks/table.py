"""`npq.table` on results of 100,000 rows and ten times that, beside a pivot by hand."""

import numpy as np
import polars as pl
from harness import heading, row, timed

import polars_npq as npq

STATISTICS = [f"statistic {i}" for i in range(10)]
FORMAT = "{estimate:.1f} ({lower:.1f} to {upper:.1f})"
FEW = pl.col("n") < 30


def simulated_result(rows):
    """Return a simulated result of `estimate`: areas by five ages by ten statistics."""
    rng, index = np.random.default_rng(0), np.arange(rows)
    estimate, margin = rng.uniform(20, 80, rows), rng.uniform(1, 9, rows)
    return pl.DataFrame(
        {
            "area": "area " + pl.Series(index // 50).cast(pl.String).str.zfill(6),
            "age": index // 10 % 5,
            "statistic": pl.Series(STATISTICS).gather(index % 10),
            "estimate": estimate,
            "lower": estimate - margin,
            "upper": estimate + margin,
            "se": margin / 2,
            "n": rng.integers(1, 500, rows),
        }
    )


def by_hand(result):
    numbers = pl.col("estimate", "lower", "upper").round(1)
    text = pl.format("{} ({} to {})", "estimate", "lower", "upper")
    return (
        result.with_columns(numbers, pl.col("age").cast(pl.String))
        .with_columns(cell=pl.when(FEW).then(pl.lit("withheld")).otherwise(text))
        .pivot("statistic", index=["area", "age"], values="cell")
    )


def layouts():
    jobs = {
        "a pivot by hand": by_hand,
        "default digits": lambda r: npq.table(r, on="statistic", withhold=FEW),
        "a format": lambda r: npq.table(r, on="statistic", withhold=FEW, cell=FORMAT),
        "nothing across": npq.table,
    }
    small, large = simulated_result(100_000), simulated_result(1_000_000)
    assert jobs["a format"](small).equals(by_hand(small))
    assert jobs["default digits"](small).equals(by_hand(small))
    heading("Laying out a result", "job", "100,000 rows", "1M rows", "ratio")
    for job, function in jobs.items():
        first, _ = timed(lambda function=function: function(small))
        second, _ = timed(lambda function=function: function(large), repeats=3)
        row(job, f"{first:.2f} s", f"{second:.2f} s", f"{second / first:.1f}×")


if __name__ == "__main__":
    layouts()
