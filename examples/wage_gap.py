"""A simulated wage gap along the whole distribution: how much of it is education and age?"""

import numpy as np
import polars as pl

import polars_npq as npq

pl.Config(float_precision=3, tbl_rows=-1, tbl_cols=-1, tbl_width_chars=120)

# Migrants have fewer degrees and are younger. Their wages are also less spread out upward.
rng, n = np.random.default_rng(0), 40_000
migrant = rng.random(n) < 0.3
degree = rng.random(n) < np.where(migrant, 0.25, 0.45)
age = rng.uniform(20, np.where(migrant, 60, 65))
age = np.where(rng.random(n) < 0.2, rng.uniform(20, 65, n), age)
luck = rng.exponential(np.where(migrant, 0.25, 0.35)) + rng.normal(0, 0.2, n)
workers = pl.DataFrame(
    {
        "origin": np.where(migrant, "migrant", "native"),
        "degree": degree,
        "age": age,
        "wage": np.exp(2.2 + 0.45 * degree + 0.01 * age + luck),
        "weight": rng.uniform(50, 150, n),
    }
)

log_wage = npq.of(pl.col("wage").log())
gaps = workers.npq.compare(
    {"log wage": log_wage.quantile([k / 10 for k in range(1, 10)])},
    "origin",
    reference="native",
    weights="weight",
    balance=["degree", "age", pl.col("age") ** 2],
    decompose=True,
)
print("Migrants less natives, in log wages at each decile")
print(gaps.pivot("part", index="at", values="estimate"))
print("The unexplained gap, with its limits")
print(gaps.filter(part="unexplained").select("at", "estimate", "lower", "upper"))
# With the extra "plot" installed, npq.plot.estimates(gaps) draws the three curves.
