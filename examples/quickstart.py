"""Conditional quantiles of Engel's data: food spending at each level of income."""

import polars as pl

import polars_npq as npq

pl.Config(
    float_precision=2, tbl_hide_column_data_types=True, tbl_formatting="ASCII_MARKDOWN"
)
engel = npq.datasets.engel()

print("Median food spending in five income groups, with 95% intervals:")
print(engel.npq.fractile_quantiles("foodexp", "income", 0.5, k=5))

print("\nThe same tools as expressions: food's share of income, by thirds of income:")
share = pl.col("foodexp") / pl.col("income")
print(
    engel.group_by(third=pl.col("income").npq.fractile_groups(3))
    .agg(median_share=share.npq.quantile(0.5))
    .sort("third")
)
