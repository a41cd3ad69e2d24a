"""Charts of the curves and categories of `estimate` and `compare`."""

import io

import polars as pl
import pytest

import polars_npq as npq
from tests.forms import quietly
from tests.plot.drawing import DECILES, PEOPLE, Picture, notes_of, place, rows_of

pytest.importorskip("altair")

FOOD = npq.of("food")
LORENZ = {"Lorenz": FOOD.share(0, DECILES)}
REGIONS = {"regions": npq.of("region").proportions()}
DRAWN = ("estimate", "lower", "upper")


@pytest.mark.parametrize("details", [False, "all"])
def test_a_curve_is_a_line_with_its_band_for_each_group(details):
    table = PEOPLE.npq.estimate(LORENZ, by="arm", margins=True, details=details)
    chart = npq.plot.estimates(table)
    assert rows_of(chart).select("position", *DRAWN).rows() == (
        table.select("at", *DRAWN).rows()
    )
    picture = Picture(chart)
    assert [len(picture.marks(k)) for k in ("line", "area", "symbol")] == [3, 3, 0]
    assert picture.texts("legend-label") == ["A", "B", "All"]


@pytest.mark.parametrize(
    ("layout", "by", "panels", "colours"),
    [
        ("auto", "arm", 2, 2),
        ("auto", "region", 8, 0),
        ("auto", ["region", "arm"], 8, 2),
        ("overlay", "arm", 0, 4),
        ("panels", "arm", 4, 0),
    ],
)
def test_layout_divides_curves_among_colours_and_panels(layout, by, panels, colours):
    both = {"food": FOOD.quantile(DECILES), "age": npq.of("age").quantile(DECILES)}
    rows = rows_of(npq.plot.estimates(PEOPLE.npq.estimate(both, by=by), layout=layout))
    found = [rows[k].n_unique() if k in rows else 0 for k in ("panel", "colour")]
    assert found == [panels, colours]


def test_each_curve_fills_its_panel_whatever_its_points():
    curves = {"cdf": FOOD.cdf([4000, 9000]), "quantile": FOOD.quantile([0.2, 0.8])}
    picture = Picture(npq.plot.estimates(PEOPLE.npq.estimate(curves)))
    places = [place(mark) for mark in picture.marks("symbol")]
    assert [x for x, _ in places[:2]] == pytest.approx([x for x, _ in places[2:]])
    assert places[1][0] - places[0][0] > 200


@pytest.mark.parametrize("p", [[0.1, 0.9], DECILES[:7]])
def test_a_curve_of_few_points_has_bars_and_no_band(p):
    table = PEOPLE.npq.estimate({"few": FOOD.quantile(p)}, by="arm")
    picture = Picture(npq.plot.estimates(table))
    drawn = [len(picture.marks(kind)) for kind in ("area", "symbol", "rule")]
    assert drawn == [0, 2 * len(p), 4 * len(p)]
    assert len({place(mark)[0] for mark in picture.marks("symbol")}) == len(p)


def test_a_long_curve_keeps_its_band_beside_a_short_one():
    curves = {"few": FOOD.quantile([0.1, 0.9]), "many": FOOD.quantile(DECILES)}
    picture = Picture(npq.plot.estimates(PEOPLE.npq.estimate(curves)))
    assert [len(picture.marks(kind)) for kind in ("area", "symbol")] == [1, 2]


def test_a_null_limit_is_a_gap_in_the_band_or_a_dotted_line():
    def chart(p):
        with quietly():
            table = PEOPLE.head(25).npq.estimate({"q": FOOD.quantile(p)})
        assert table["lower"].has_nulls()
        return npq.plot.estimates(table)

    assert notes_of(chart(DECILES)) == [
        "There is no band where the sample lacks a limit."
    ]
    assert "dotted" in notes_of(chart([0.1, 0.5]))[0]


def test_categories_are_the_rows_of_one_panel():
    table = PEOPLE.npq.estimate(REGIONS, by="arm", details="all")
    chart = npq.plot.estimates(table)
    assert rows_of(chart).select(DRAWN).rows() == table.select(DRAWN).rows()
    picture = Picture(chart)
    assert picture.texts("axis-label")[-4:] == ["east", "north", "south", "west"]
    assert picture.texts("legend-label") == ["A", "B"]
    assert len({place(mark)[1] for mark in picture.marks("symbol")}) == 8


@pytest.mark.parametrize("statistics", [LORENZ, REGIONS])
@pytest.mark.parametrize("ratio", [False, True])
def test_a_compared_curve_has_a_line_at_no_difference(statistics, ratio):
    table = PEOPLE.npq.compare(statistics, "arm", ratio=ratio)
    assert set(rows_of(npq.plot.estimates(table))["level"]) == {int(ratio)}


def test_ratios_that_were_pooled_over_imputations_are_still_ratios():
    food = npq.imputed(["food", pl.col("food") + 500 * (pl.col("arm") == "A")])
    table = PEOPLE.npq.compare({"mean": food.mean()}, "arm", ratio=True)
    assert set(rows_of(npq.plot.estimates(table))["level"]) == {1}


def test_a_mixed_table_is_drawn_in_parts_also_from_a_text_file():
    counts = {"counts": REGIONS["regions"] * npq.of("region").count()}
    report = {"mean": FOOD.mean(), **LORENZ, **REGIONS, "Gini": FOOD.gini(), **counts}
    report["old"] = npq.of(pl.col("age") > 60).proportions()
    table = PEOPLE.npq.estimate(report, by="arm", survey=npq.Survey())
    for each in (table, pl.read_csv(io.StringIO(table.write_csv()))):
        chart = npq.plot.estimates(each, title="Report")
        assert [rows_of(part).height for part in chart.vconcat] == [4, 18, 16, 4]
    picture = Picture(chart)
    assert len(picture.marks("line")) == 2
    assert len(picture.marks("symbol")) == 24
    assert {"west", "true"} <= set(picture.texts("axis-label"))


def test_parts_may_have_the_same_labels():
    report = {"mean": FOOD.mean(), "arms": npq.of("arm").proportions()}
    table = PEOPLE.npq.estimate(
        report, by=(pl.col("id") % 2).replace_strict({0: "A", 1: "B"})
    )
    assert Picture(npq.plot.estimates(table)).texts("axis-label").count("B") == 2


def test_charts_in_panels_stand_side_by_side():
    tables = [
        PEOPLE.npq.estimate({"mean": FOOD.mean(), "Gini": FOOD.gini()}, by="arm"),
        PEOPLE.npq.estimate(LORENZ, by="region"),
        PEOPLE.npq.estimate(LORENZ, by="year"),
    ]
    rows, regions, years = map(npq.plot.estimates, tables)
    picture = Picture(rows | rows | regions | years)
    assert [len(picture.marks(kind)) for kind in ("symbol", "area")] == [8, 8]


def test_categories_stay_text():
    labels = ["</script>", "constructor", "datum.x + '", "a.b[0]"]
    df = pl.DataFrame({"kind": labels * 10, "y": range(40)})
    report = {"__proto__": npq.of("kind").proportions(), "<!--": npq.of("y").mean()}
    chart = npq.plot.estimates(df.npq.estimate(report), title="</script>")
    assert "</script" not in chart.to_json()
    texts = Picture(chart).texts("axis-label")
    assert set(labels) <= {t.replace("\N{ZERO WIDTH SPACE}", "").strip() for t in texts}


def test_columns_of_the_users_own_may_be_called_at_and_level():
    table = PEOPLE.npq.estimate({"mean": FOOD.mean()}, by=pl.col("arm").alias("at"))
    picture = Picture(npq.plot.estimates(table.with_columns(level=0.95)))
    assert picture.texts("axis-label")[-2:] == ["A", "B"]


def test_a_curve_without_rows_says_so():
    table = PEOPLE.npq.estimate(LORENZ | REGIONS).clear()
    assert notes_of(npq.plot.estimates(table)) == ["The table has no estimate to draw."]
