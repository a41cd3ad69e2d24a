"""`npq.table` of the results for several columns at once."""

import polars as pl
import pytest

import polars_npq as npq

ANSWERS = pl.DataFrame({"q1": [1, 2, 2, 2] * 10, "q3": [1, 1, 1, 2] * 10}).with_columns(
    q2=pl.lit(None, pl.Int64)
)


def test_a_statistic_of_one_column_has_no_variable():
    report = {"mean": npq.of(["q1", "q3"]).mean(), "top": npq.of("q1").mean() - 1}
    table = npq.table(ANSWERS.npq.estimate(report), cell="{estimate:g}")
    assert table.rows() == [
        ("q1", "mean", "1.75"),
        ("q3", "mean", "1.25"),
        ("", "top", "0.75"),
    ]


def test_a_question_that_was_not_asked_adds_no_nameless_category():
    with pytest.warns(npq.NpqWarning, match="no categories to list"):
        got = ANSWERS.npq.estimate({"%": npq.of(["q1", "q2", "q3"]).proportions()})
    assert npq.table(got, on="level", cell="{estimate:.0%}").to_dict(
        as_series=False
    ) == {
        "variable": ["q1", "q3"],
        "statistic": ["%", "%"],
        "1": ["25%", "75%"],
        "2": ["75%", "25%"],
    }
    assert npq.table(got, on="variable")["level"].to_list() == ["1", "2"]
