from datetime import date

import polars as pl
import pytest

import polars_npq as npq
from tests import plain
from tests.calls import typical
from tests.forms import assert_same, in_every_form


def test_it_is_the_weighted_median_in_every_form():
    df = typical()
    for g, median in in_every_form(df, "median", "y", weights="w", by="g").rows():
        y, w = df.filter(g=g).select("y", "w").to_numpy().T
        assert median == plain.quantile(y, 0.5, w)


@pytest.mark.parametrize(
    "options",
    [
        {"counts": "w", "resolution": 1},
        {"survey": npq.Survey("w", cluster="x"), "where": pl.col("x") > 30},
        {"by": ["g", "s"], "margins": True, "method": "linear"},
    ],
)
def test_it_takes_the_options_of_quantile(options):
    df = typical()
    expected = df.npq.quantile("y", 0.5, **options).drop("p")
    assert_same(df.npq.median("y", **options), expected.rename({"quantile": "median"}))


def test_averaged_it_is_polars_own_and_keeps_the_columns_name():
    df = pl.DataFrame({"g": [1, 1, 2, 2, 2], "y": [1, 2, 9, 4, 5]})
    ours = pl.col("y").npq.median(method="averaged_inverted_cdf")
    assert_same(df.select(ours.over("g")), df.select(pl.median("y").over("g")))


def test_that_of_dates_is_a_date():
    days = pl.DataFrame({"day": [date(2024, 1, d) for d in (9, 1, 5)]})
    assert days.npq.median("day").item() == date(2024, 1, 5)
