import datetime as dt

import numpy as np
import polars as pl
import pytest

import polars_npq as npq
from tests.forms import quietly
from tests.plot.drawing import Picture, notes_of, place, rows_of

pytest.importorskip("altair")


def signals(picture):
    return [m for m in picture.marks("symbol") if m.get("fill") == "#D55E00"]


def test_scores_run_in_order_and_those_beyond_the_limits_are_marked():
    df = pl.DataFrame({"cpit": [None, None, 0.5, -3.5, 3.0, float("nan"), 4.0]})
    chart = npq.plot.control(df)
    assert rows_of(chart)["position"].to_list() == [3, 4, 5, 7]
    picture = Picture(chart)
    middle, lower, upper = (place(rule)[1] for rule in picture.marks("rule"))
    low, high = (place(mark)[1] for mark in signals(picture))
    assert high < upper < middle < lower < low
    assert len(signals(Picture(npq.plot.control(df, limit=2)))) == 3


def test_each_group_has_a_cusum_of_its_own(rng):
    df = pl.DataFrame({"z": rng.normal(0.3, 1.5, 80), "g": ["b", "a"] * 40})
    df = df.with_columns(pl.when(pl.row_index() % 7 > 0).then("z"))
    chart = npq.plot.control(df.lazy(), "z", by="g", cusum=True, slack=0.25, limit=3)
    want = []
    for name in "ba":
        up = down = 0
        for z in df.filter(g=name)["z"].drop_nulls():
            up, down = max(0, up + z - 0.25), min(0, down + z + 0.25)
            want.append((up, down))
    picture = Picture(chart)
    assert picture.texts("title-text")[1:3] == ["b", "a"]
    np.testing.assert_allclose(rows_of(chart)["estimate", "falling"], want, atol=1e-12)
    assert len(signals(picture)) == (np.abs(want) > 3).sum() > 0


def test_the_nile_falls_in_1902(reference_data):
    with quietly():
        scores = reference_data("nile").npq.cpit("flow", output="normal")
    first = rows_of(npq.plot.control(scores, x="year", cusum=True)).filter("signal")[0]
    assert first["position", "falling"].row(0) == pytest.approx(
        (1902, -5.46612), abs=5e-6
    )


def test_thinning_keeps_the_signals(rng):
    z = rng.uniform(-2.9, 2.9, 50_000)
    z[777::1000] = 3.01
    chart = npq.plot.control(pl.DataFrame({"cpit": z}))
    assert notes_of(chart) == ["Thinned for display."]
    assert rows_of(chart).height <= 4000
    assert rows_of(chart).filter("signal")["position"].to_list() == [
        *range(778, 50_000, 1000)
    ]


@pytest.mark.parametrize("cusum", [False, True])
def test_an_infinite_score_signals_and_dates_run_along_the_axis(cusum):
    days = pl.date_range(dt.date(2024, 1, 1), dt.date(2024, 1, 3), eager=True)
    df = pl.DataFrame({"day": days, "cpit": [0.1, 0.2, -np.inf]})
    chart = npq.plot.control(df, x="day", cusum=cusum)
    assert len(signals(Picture(chart))) == 1
    assert notes_of(chart) == ["An infinite score is drawn as the largest."]
    empty = npq.plot.control(df.clear(), by="day", cusum=cusum)
    assert notes_of(empty) == ["The table has no estimate to draw."]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({}, ValueError, r'needs normal scores, from cpit\(output="normal"\)'),
        ({"score": "q"}, ValueError, "score must be one of the columns"),
        ({"score": pl.struct("y")}, TypeError, "of several variables, name one"),
        ({"score": "y", "x": pl.all()}, ValueError, "x must be one value for each row"),
        ({"slack": 1}, ValueError, "slack needs cusum=True"),
        ({"slack": -1, "cusum": True}, ValueError, "slack must not be negative"),
        ({"limit": 0}, ValueError, "limit must be positive"),
    ],
)
def test_clear_errors(rng, options, error, message):
    with pytest.raises(error, match=message):
        npq.plot.control(
            pl.DataFrame({"y": rng.normal(size=20)}).npq.cpit("y"), **options
        )


@pytest.mark.parametrize("cusum", [False, True])
def test_the_rows_of_a_flat_start_are_marked_as_unscored(cusum):
    flat, usual = [None] * 5 + [0.3, None, 1.0], [None, None, -0.5, 0.2]
    df = pl.DataFrame({"cpit": flat + usual, "g": ["a"] * 8 + ["b"] * 4})
    chart = npq.plot.control(df, by="g", cusum=cusum)
    marked = rows_of(chart).filter("unscored")["panel", "position"].rows()
    assert marked == [("a", 3), ("a", 4), ("a", 5)]
    picture = Picture(chart)
    assert sum(m.get("fill") == "#555555" for m in picture.marks("symbol")) == 3
    assert not signals(picture)
    assert notes_of(chart) == ["Crosses mark rows with no score, which cannot signal."]
