import polars as pl
import pytest

import polars_npq as npq
from tests.forms import quietly
from tests.plot.drawing import (
    DECILES,
    DESIGN,
    PEOPLE,
    Picture,
    notes_of,
    place,
    rows_of,
)

pytest.importorskip("altair")

FOOD = npq.of("food")
DRAWN = ("estimate", "lower", "upper")


def test_each_point_lies_in_its_groups_row_in_the_tables_order():
    table = PEOPLE.npq.quantile_interval("food", 0.5, by="region").sort(
        "quantile", descending=True
    )
    picture = Picture(npq.plot.estimates(table))
    assert picture.texts("axis-label")[-4:] == list(table["region"])
    x, y = zip(*map(place, picture.marks("symbol")), strict=True)
    assert list(y) == sorted(y)
    assert pl.DataFrame({"x": x, "q": table["quantile"]}).select(
        pl.corr("x", "q")
    ).item() == pytest.approx(1)


def test_margins_are_called_all_and_a_null_key_is_not():
    df = PEOPLE.with_columns(pl.col("region").replace("west", None))
    table = df.npq.quantile_interval("food", 0.5, by=["region", "arm"], margins=True)
    picture = Picture(npq.plot.estimates(table))
    assert picture.texts("axis-label")[-5:] == [
        "east",
        "north",
        "south",
        "(missing)",
        "All",
    ]
    assert picture.texts("legend-label") == ["A", "B", "All"]
    assert len({place(mark)[1] for mark in picture.marks("symbol")}) == 15


def test_statistics_have_scales_of_their_own_unless_overlaid():
    table = PEOPLE.npq.estimate({"mean": FOOD.mean(), "Gini": FOOD.gini()}, by="arm")
    apart, together = (
        [
            place(m)[0]
            for m in Picture(npq.plot.estimates(table, layout=layout)).marks("symbol")
        ]
        for layout in ("auto", "overlay")
    )
    assert abs(apart[2] - apart[3]) > 5
    assert abs(together[2] - together[3]) < 0.1


@pytest.mark.parametrize(
    ("ratio", "level", "title"),
    [(False, 0, "Difference in mean"), (True, 1, "Ratio of mean")],
)
def test_a_comparison_has_a_line_at_no_difference(ratio, level, title):
    table = PEOPLE.npq.compare({"mean": FOOD.mean()}, "region", ratio=ratio)
    chart = npq.plot.estimates(table)
    assert set(rows_of(chart)["level"]) == {level}
    assert rows_of(chart).select(DRAWN).rows() == table.select(DRAWN).rows()
    picture = Picture(chart)
    assert picture.texts("axis-title") == [title, "sample"]
    assert picture.texts("axis-label")[-3:] == ["north", "south", "west"]


@pytest.mark.parametrize(
    ("sample", "ratio", "heading", "axis"),
    [
        (
            "arm",
            False,
            "“B” against the reference",
            "Difference in mean: “B” minus the reference",
        ),
        (
            pl.col("arm").cast(pl.Enum(["B", "A"])),
            False,
            "“A” against “B”",
            "Difference in mean: “A” minus “B”",
        ),
        (
            pl.col("arm").cast(pl.Enum(["A", "B", "C"])),
            True,
            "“B” against the reference",
            "Ratio of mean: “B” over the reference",
        ),
        (
            pl.col("age") >= 65,
            True,
            "“True” against “False”",
            "Ratio of mean: “True” over “False”",
        ),
    ],
)
def test_two_samples_are_named_in_the_titles_and_get_no_legend(
    sample, ratio, heading, axis
):
    table = PEOPLE.npq.compare({"mean": FOOD.mean()}, sample, ratio=ratio, by="region")
    picture = Picture(npq.plot.estimates(table))
    assert picture.texts("legend-label") == []
    assert picture.texts("title-text") == [f"{heading}, with confidence intervals"]
    assert picture.texts("axis-title") == [axis, "region"]


def test_two_samples_leave_the_colours_to_a_key():
    wanted = {"mean": FOOD.mean(), "median": FOOD.median()}
    table = PEOPLE.npq.compare(wanted, "arm", by=["region", pl.col("age") >= 50])
    picture = Picture(npq.plot.estimates(table))
    assert picture.texts("legend-label") == ["False", "True"]
    assert picture.texts("axis-title").count("“B” minus the reference") == 2


def test_a_comparison_without_its_sample_column_is_still_a_comparison():
    table = PEOPLE.npq.compare({"mean": FOOD.mean()}, "arm", by="region")
    chart = npq.plot.estimates(table.drop("sample"))
    assert set(rows_of(chart)["level"]) == {0}
    assert Picture(chart).texts("axis-title") == ["Difference in mean", "region"]


def test_years_run_along_the_horizontal_axis():
    table = PEOPLE.npq.quantile_interval("food", 0.5, by=["arm", "year"])
    picture = Picture(npq.plot.estimates(table))
    assert picture.texts("axis-label")[:4] == ["1970", "1971", "1972", "1973"]
    assert picture.texts("legend-label") == ["A", "B"]
    assert len(picture.marks("line")) == 2


@pytest.mark.parametrize(
    "time", [pl.col("year"), pl.date("year", 1, 1)], ids=["year", "date"]
)
def test_the_points_of_one_time_stand_one_above_another(time):
    table = PEOPLE.npq.quantile_interval("food", 0.5, by=["arm", time])
    picture = Picture(npq.plot.estimates(table))
    x = [place(mark)[0] for mark in picture.marks("symbol")]
    assert len(set(x)) == 4
    assert x[:4] == x[4:]
    assert {place(bar)[0] for bar in picture.marks("rule")} == set(x)


def test_points_at_one_rank_stand_one_above_another():
    twice = pl.concat([PEOPLE.with_columns(arm=pl.lit(arm)) for arm in "AB"])
    table = twice.npq.fractile_means("food", "income", k=3, by="arm")
    picture = Picture(npq.plot.fractiles(table, x_axis="rank"))
    x = [place(mark)[0] for mark in picture.marks("symbol")]
    assert len(set(x)) == 3
    assert x[:3] == x[3:]


def test_many_p_make_a_curve():
    table = PEOPLE.npq.rr_quantile("answer", DECILES, DESIGN, sample="arm")
    chart = npq.plot.estimates(table)
    assert (
        rows_of(chart).select("position", *DRAWN).rows()
        == table.select("p", "quantile", "lower", "upper").rows()
    )
    picture = Picture(chart)
    assert [len(picture.marks(kind)) for kind in ("area", "line", "symbol")] == [
        1,
        1,
        0,
    ]


def test_a_null_limit_runs_to_the_frame():
    with quietly():
        table = PEOPLE.head(30).npq.quantile_interval("food", [0.05, 0.5, 0.95])
    chart = npq.plot.estimates(table)
    dotted = [m for m in Picture(chart).marks("rule") if m.get("stroke-dasharray")]
    ends = [place(mark)[0] + float(mark.get("x2")) for mark in dotted]
    assert ends == pytest.approx([0, chart.width])
    assert notes_of(chart) == ["A dotted line runs where the sample gives no limit."]


def test_a_lone_estimate_is_drawn():
    table = PEOPLE.npq.rr_estimate("answer", "mean", DESIGN, sample="arm")
    assert len(Picture(npq.plot.estimates(table)).marks("symbol")) == 1


def test_a_sequential_comparison_is_drawn_as_any_other():
    table = PEOPLE.npq.sequential_compare("food", "region", [0.5, 0.9])
    chart = npq.plot.estimates(table)
    rows = rows_of(chart)
    assert rows["panel"].unique(maintain_order=True).to_list() == [
        "Median",
        "0.9 quantile",
    ]
    assert (
        rows["lower"].to_list()
        == table.sort("p", maintain_order=True)["lower"].to_list()
    )
    assert set(rows["level"]) == {0}
    assert {"north", "south", "west"} <= set(Picture(chart).texts("axis-label"))
    assert rows_of(npq.plot.estimates(table.clear())).is_empty()
