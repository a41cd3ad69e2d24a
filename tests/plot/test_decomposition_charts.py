"""Charts of results that have the column `part` or `variable`."""

import polars as pl
import pytest

import polars_npq as npq
from tests.forms import quietly
from tests.plot.drawing import DECILES, PEOPLE, Picture, rows_of

pytest.importorskip("altair")
PARTS = ["total", "explained", "unexplained"]


def decomposed(df, report, y, sample, **arguments):
    with quietly():
        return df.npq.compare(
            report(npq.of(y)), sample, balance="answer", decompose=True, **arguments
        )


def mean(y):
    return {"mean": y.mean()}


def quantiles(y):
    return {"quantile": y.quantile(DECILES)}


def test_the_parts_of_one_gap_are_rows():
    table = decomposed(PEOPLE, mean, "food", "arm")
    chart = npq.plot.estimates(table)
    assert rows_of(chart)["estimate"].equals(table["estimate"])
    assert set(rows_of(chart)["level"]) == {0}
    picture = Picture(chart)
    assert picture.texts("axis-label")[-3:] == PARTS
    assert picture.texts("axis-title") == [
        "Difference in mean: “B” minus the reference"
    ]


@pytest.mark.parametrize(
    ("report", "sample", "by", "panels"),
    [
        (mean, "region", None, 0),
        (mean, "arm", "region", 0),
        (mean, "region", 1970 + pl.col("age") % 3, 3),
        (quantiles, "arm", None, 0),
        (quantiles, "region", None, 3),
    ],
)
def test_otherwise_the_parts_are_the_colours(report, sample, by, panels):
    table = decomposed(PEOPLE, report, "food", sample, by=by)
    rows = rows_of(npq.plot.estimates(table))
    assert rows["colour"].unique(maintain_order=True).to_list() == PARTS
    assert (rows["panel"].n_unique() if "panel" in rows else 0) == panels
    assert sorted(rows.select("colour", "estimate", "lower", "upper").rows()) == sorted(
        table.select("part", "estimate", "lower", "upper").rows()
    )


def test_a_decomposed_curve_has_a_band_for_each_part():
    picture = Picture(npq.plot.estimates(decomposed(PEOPLE, quantiles, "food", "arm")))
    assert [len(picture.marks(kind)) for kind in ("line", "area")] == [3, 3]
    assert picture.texts("legend-label") == PARTS


def test_a_key_may_be_called_part():
    table = PEOPLE.npq.compare(
        mean(npq.of("food")), "arm", by=pl.col("region").alias("part")
    )
    assert Picture(npq.plot.estimates(table)).texts("axis-title")[-1] == "part"


def test_variables_are_rows_on_one_scale_or_else_panels():
    table = PEOPLE.npq.estimate(
        mean(npq.of(["income", "food"])), by="arm", margins=True
    )
    picture = Picture(npq.plot.estimates(table))
    assert picture.texts("axis-label")[-2:] == ["income", "food"]
    assert picture.texts("legend-label") == ["A", "B", "All"]
    rows = rows_of(npq.plot.estimates(table, layout="panels"))
    assert rows["panel"].to_list() == ["income, mean"] * 3 + ["food, mean"] * 3


def test_a_statistic_of_one_column_beside_a_battery_is_not_called_missing():
    report = mean(npq.of(["income", "food"])) | {"age": npq.of("age").mean()}
    table = PEOPLE.npq.estimate(report | {"arm": npq.of("arm").proportions()})
    picture = Picture(npq.plot.estimates(table))
    assert {"income", "food", "age"} <= set(picture.texts("axis-label"))
    assert picture.texts("axis-title")[-1] == "arm"
    rows = rows_of(npq.plot.estimates(table.head(3), layout="panels"))
    assert rows["panel"].to_list() == ["income, mean", "food, mean", "age"]


def test_variables_with_other_categories_get_other_axes():
    table = PEOPLE.npq.estimate({"share": npq.of(["arm", "region"]).proportions()})
    chart = npq.plot.estimates(table)
    assert [rows_of(section).height for section in chart.vconcat] == [2, 4]
    assert Picture(chart).texts("axis-title") == ["arm, share", "region, share"]


def test_several_variables_may_be_decomposed():
    table = decomposed(PEOPLE, quantiles, ["income", "food"], "arm")
    rows = rows_of(npq.plot.estimates(table))
    assert rows.select("panel", "colour").unique(maintain_order=True).rows() == [
        (y, part) for y in ("income", "food") for part in PARTS
    ]
