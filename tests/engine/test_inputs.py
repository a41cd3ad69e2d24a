"""Arguments that are compared with a column, and columns' names."""

import datetime as dt
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
import pytest

import polars_npq as npq
from tests.calls import DESIGN, typical
from tests.forms import assert_same, in_every_form, quietly


def test_a_time_without_a_zone_is_not_read_as_utc():
    start = dt.datetime(2024, 1, 1, tzinfo=ZoneInfo("Asia/Tokyo"))
    df = pl.DataFrame(
        {"t": [start + dt.timedelta(hours=h) for h in range(24)], "x": [0, 1] * 12}
    )
    middle = start + dt.timedelta(hours=11.5)
    for curve in (middle, middle.astimezone(dt.UTC)):
        assert (
            df.npq.fractile_test("t", "x", {0.5: curve}, k=2)["statistic"].item() == 0
        )
    for naive in (middle.replace(tzinfo=None), middle.date()):
        with pytest.raises(TypeError, match="time zone to both or neither"):
            df.npq.fractile_test("t", "x", {0.5: naive})
        with pytest.raises(TypeError, match="time zone to both or neither"):
            df.npq.rr_distribution("t", 1, decoy={start: 1}, at=[naive])


def test_numpy_dates_are_dates():
    df = pl.DataFrame({"d": range(10)}).cast(pl.Date)
    at = np.array(["1970-01-03"], "datetime64[ns]")
    got = df.npq.rr_distribution("d", 1, decoy={dt.date(1970, 1, 1): 1}, at=at)
    assert got.row(0)[:2] == (dt.date(1970, 1, 3), pytest.approx(0.3))


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("rr_distribution", {"design": 0.8, "decoy": {0.1: 1}, "at": [0.1]}),
        ("rr_distribution", {"design": 0.8, "decoy": {0.1: 1}}),
        ("tilt_distribution", {"sample": "s", "at": [0.1]}),
        ("fractile_test", {"x": "s", "curves": {0.4: 0.1}}),
    ],
)
def test_constants_meet_float32_ties_as_they_do_in_polars(method, options):
    df = pl.DataFrame({"y": [0.1, 0.2, 0.3] * 20, "s": [0, 1] * 30})
    with quietly():
        got = in_every_form(df.cast({"y": pl.Float32}), method, "y", **options)
        assert_same(got, getattr(df.npq, method)("y", **options), 1e-6)


def test_powers_of_one_column_need_no_aliases():
    df, square = typical(), pl.col("x") ** 2
    want = df.npq.cpit("y", x=["x", square.alias("square")])
    assert_same(in_every_form(df, "cpit", "y", x=["x", square]), want)
    assert df.npq.fractile_quantiles("y", ["x", square], k=2)["path"].struct.fields == [
        "x",
        "x_2",
    ]


def test_a_column_with_a_private_name_is_not_lost():
    with pytest.raises(ValueError, match='"__npq_y" is reserved'):
        typical().with_columns(__npq_y=1).npq.cpit("y")


@pytest.mark.parametrize(("scale", "advice"), [(1e306, "down"), (1e-320, "up")])
def test_randomized_response_refuses_weights_out_of_range(scale, advice):
    with pytest.raises(ValueError, match=f'scale column "w" {advice}'):
        npq.frame(typical()).rr_quantile(
            "y", 0.5, weights=pl.col("w") * scale, **DESIGN
        )
