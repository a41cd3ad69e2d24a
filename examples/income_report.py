"""The EU's income indicators by region, at the national poverty line. It is simulated."""

import polars as pl

import polars_npq as npq

people = npq.datasets.simulated_survey(40_000)
design = npq.Survey("weight", strata="stratum", cluster="cluster")

income = npq.of("income")
# Without over(), each region would have a line of its own.
threshold = 0.6 * income.median().over()
rate = income.cdf(threshold, strict=True)
median_of_the_poor = income.quantile(rate / 2)
report = {
    "At-risk-of-poverty rate, %": 100 * rate,
    "Threshold, thousands": threshold / 1000,
    "Relative median gap, %": 100 * (1 - median_of_the_poor / threshold),
    "S80/S20": income.share(0.8, 1) / income.share(0, 0.2),
    "Gini index, %": 100 * income.gini(),
}
result = people.npq.estimate(report, survey=design, by="region", margins=True)

table = npq.table(result, on="region")
with pl.Config(
    tbl_width_chars=150,
    fmt_str_lengths=40,
    tbl_hide_column_data_types=True,
    tbl_hide_dataframe_shape=True,
):
    print("Simulated incomes, with 95% limits.")
    print(table)
