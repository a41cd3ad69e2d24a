"""A simulated survey, from a file to design-based estimates, in lazy plans."""

import tempfile
from pathlib import Path

import polars as pl

import polars_npq as npq

pl.Config(float_precision=2, tbl_cols=-1, tbl_width_chars=120)
design = npq.Survey("weight", strata="stratum", cluster="cluster")
prices = pl.LazyFrame(
    {"region": ["east", "north", "south", "west"], "prices": [0.9, 1, 1.05, 1.2]}
)

with tempfile.TemporaryDirectory() as folder:
    npq.datasets.simulated_survey(50_000).write_parquet(Path(folder, "survey.parquet"))
    people = (
        pl.scan_parquet(Path(folder, "survey.parquet"))
        .join(prices, on="region")
        .with_columns(pl.col("income", "food") / pl.col("prices"))
    )
    plans = {
        "Median real income of people under 65, by region": people.npq.quantile_interval(
            "income", 0.5, survey=design, where=pl.col("age") < 65, by="region"
        ),
        "Food spending by fifths of income": people.npq.fractile_quantiles(
            "food", "income", k=5, survey=design
        ),
        "Mean hours of undeclared work, from randomized response": people.npq.rr_estimate(
            "answer",
            "mean",
            {"A": 0.8, "B": 0.2},
            sample="arm",
            survey=design,
            by="region",
        ),
        "Median age in each region's own thirds of income": people.drop_nulls("income")
        .with_columns(
            third=pl.col("income")
            .npq.fractile_groups(3, weights="weight")
            .over("region")
        )
        .group_by("third")
        .agg(pl.col("age").npq.quantile(0.5, weights="weight"))
        .sort("third"),
    }
    for title, plan in plans.items():
        print(title, plan.collect(), sep="\n")
