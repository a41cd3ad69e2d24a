"""A paper's first table, of a simulated survey. Name a file, to get it as HTML too."""

import sys

import polars as pl

import polars_npq as npq

band = (pl.col("age") >= 40).cast(int) + (pl.col("age") >= 85)
ages = band.replace_strict({0: "18 to 39", 1: "40 to 84", 2: "85 and over"})
people = npq.datasets.simulated_survey(3000).with_columns(ages=ages)
design = npq.Survey("weight", strata="stratum", cluster="cluster")
report = {
    "Income, median": npq.of("income").median(),
    "Food spending, mean": npq.of("food").mean(),
    "Region, %": 100 * npq.of("region").proportions(),
    "Questionnaire, %": 100 * npq.of("arm").proportions(),
}
counted = {"Respondents": npq.of("age").count(), **report}
result = people.npq.estimate(counted, survey=design, by="ages", margins=True)
tests = people.npq.equality_test(report, "ages", survey=design)
table = npq.table(
    result,
    on="ages",
    cell={"Respondents": "{n:,}"},
    withhold=pl.col("n") < 50,
    tests=tests,
)

with pl.Config(tbl_rows=-1, tbl_width_chars=160, fmt_str_lengths=40):
    print(table)
if sys.argv[1:]:
    (
        table.style.tab_stub(rowname_col="level", groupname_col="statistic")
        .tab_header("Simulated adults by age", "Estimates, with 95% confidence limits")
        .tab_source_note("An estimate from fewer than 50 answers is withheld.")
        .tab_source_note(
            "The p-values are for equality across the ages (Rao and Scott)."
        )
        .tab_options(row_group_as_column=True)
        .opt_horizontal_padding(2)
        .cols_align("right", table.columns[2:])
        .write_raw_html(sys.argv[1], make_page=True)
    )
