"""A published table of percentiles from a simulated survey, in two calls.

It has two variables by sex and age, with totals, intervals and a rule for withholding.
"""

import polars as pl

import polars_npq as npq

pl.Config(tbl_rows=-1, tbl_cols=-1, tbl_width_chars=140, fmt_str_lengths=40)

# The simulated survey records no sex, so the rows take turns.
people = npq.datasets.simulated_survey(1500).with_columns(
    sex=pl.when(pl.col("id") // 80 % 2 == 0)
    .then(pl.lit("women"))
    .otherwise(pl.lit("men")),
    age=pl.when(pl.col("age") < 65)
    .then(pl.lit("18 to 64"))
    .otherwise(pl.lit("65 and over")),
)
percentiles = [0.05, 0.5, 0.95]

result = people.npq.estimate(
    {name: npq.of(name).quantile(percentiles) for name in ("income", "food")},
    survey=npq.Survey("weight", strata="stratum", cluster="cluster"),
    by=["sex", "age"],
    margins=True,
    details=True,
)

# This office withholds a cell with few effective rows or clusters, or without both limits.
unreliable = (pl.col("n_effective") < 250) | (pl.col("df") < 8) | pl.col("se").is_null()
print(npq.table(result, on="at", withhold=unreliable))
