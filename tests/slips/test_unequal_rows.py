"""A Statistic whose Variables have lost different rows."""

import numpy as np
import polars as pl
import pytest

import polars_npq as npq
from tests.forms import FORMS

c = pl.col
X, Y = npq.of("x"), npq.of("y")
TREND = {
    "trend": (npq.of(c("y") * c("x")).mean() - X.mean() * Y.mean()) / X.var(ddof=0)
}
LOG = npq.of(c("y") * c("y").log())
THEIL = {"Theil": LOG.mean() / Y.mean() - Y.mean().log()}
BY_NULLS = 'do not have the same rows, because of nulls in "y",'


@pytest.fixture
def df():
    """In the group b alone, y lacks its later values."""
    rng = np.random.default_rng(0)
    x = np.tile(np.arange(100.0), 4)
    df = pl.DataFrame(
        {"x": x, "y": rng.uniform(1, 9, 400) + x / 50, "g": list("aabb") * 100}
    )
    return df.with_columns(y=pl.when((c("g") == "a") | (c("x") < 70)).then("y"))


@pytest.mark.parametrize("form", FORMS)
def test_a_trend_from_means_warns_in_the_group_with_gaps(df, form):
    with pytest.warns(npq.NpqWarning, match=f"for 'trend', its Variables {BY_NULLS}"):
        got = FORMS[form](df, "estimate", TREND, by="g", details="all")
    assert got["warning"].is_not_null().to_list() == [False, True]
    assert "NaN" not in got["warning"][1]


def test_the_cure_gives_the_least_squares_slope(df):
    x, y = df.drop_nulls().select("x", "y").to_numpy().T
    got = df.npq.estimate(TREND, where=c("y").is_not_null())
    assert got["estimate"].item() == pytest.approx(np.polyfit(x, y, 1)[0])


@pytest.mark.parametrize("form", FORMS)
def test_nan_from_a_logarithm_is_named(df, form):
    zeros = df.with_columns(y=c("y") * (c("x") > 9))
    with pytest.warns(
        npq.NpqWarning, match='because of NaN in "y".*logarithm'
    ) as caught:
        FORMS[form](zeros, "estimate", THEIL)
    assert not any("because of nulls" in str(w.message) for w in caught)


def test_a_value_for_nan_gives_theils_index_with_zeros(df):
    zeros = df.with_columns(y=c("y") * (c("x") > 9))
    filled = npq.of((c("y") * c("y").log()).fill_nan(0))
    got = zeros.npq.estimate({"Theil": filled.mean() / Y.mean() - Y.mean().log()})
    y = zeros["y"].drop_nulls().to_numpy()
    relative = y[y > 0] / y.mean()
    assert got["estimate"].item() == pytest.approx(relative @ np.log(relative) / len(y))


@pytest.mark.parametrize(
    "statistic",
    [
        Y.total() / X.total(),
        Y.median() - X.median(),
        Y.cdf(X.median() / 10),
        Y.mean() / X.mean().over(),
        Y.where(c("x") > 5).mean() / X.where(c("x") > 5).mean(),
        npq.imputed(["y", c("y") + 1]).mean() / X.mean(),
    ],
)
def test_any_kind_of_statistic_warns(df, statistic):
    with pytest.warns(npq.NpqWarning, match=BY_NULLS):
        df.npq.estimate({"it": statistic})


def test_equally_many_rows_are_not_the_same_rows(df):
    shifted = df.with_columns(x=c("y").reverse())
    with pytest.warns(npq.NpqWarning, match='nulls in "y" and "x"'):
        shifted.npq.estimate({"it": Y.median() - X.median()})


@pytest.mark.parametrize("reference", ["a", "b"])
def test_a_comparison_warns_of_either_sample(df, reference):
    with pytest.warns(npq.NpqWarning, match=BY_NULLS):
        df.npq.compare(TREND, "g", reference=reference, survey=npq.Survey())


def test_a_test_of_equality_warns(df):
    with pytest.warns(npq.NpqWarning, match=BY_NULLS):
        df.npq.equality_test(TREND, "g")


def test_what_is_meant_or_lies_outside_where_is_quiet(df):
    own = {"ratio": Y.where(c("y").is_not_null()).mean() / X.mean()}
    expected = df["y"].mean() / df["x"].mean()
    assert df.npq.estimate(own)["estimate"].item() == pytest.approx(expected)
    df.npq.estimate({"x": X.mean(), "y": Y.mean(), "r": Y.corr(X), "b": Y.slope(X)})
    df.npq.estimate({"it": Y.ranked_by("x").gini()})
    df.npq.estimate({"it": Y.total() / X.total()}, where=c("g") == "a")


def test_a_plain_number_warns_and_a_filter_mends_it(df):
    trend = TREND["trend"].alias("trend").to_expr()
    with pytest.warns(npq.NpqWarning, match=rf"{BY_NULLS}.* in filter\(\)"):
        df.group_by("g").agg(trend)
    complete = df.filter(c("y").is_not_null())
    slope = np.polyfit(complete["x"], complete["y"], 1)[0]
    assert complete.select(trend).item() == pytest.approx(slope)


def test_a_balanced_call_is_offered_only_the_cure_that_it_takes(df):
    people = df.with_columns(z=np.sin(c("x")))
    ratio = Y.mean() / X.mean()
    with pytest.warns(npq.NpqWarning, match=f"{BY_NULLS}.* in where=$"):
        people.npq.compare(ratio, "g", balance=["z"])
    people.npq.compare(ratio, "g", balance=["z"], where=c("y").is_not_null())


def test_a_response_rate_is_quiet(df):
    got = df.npq.estimate(Y.count() / X.count())
    assert got["estimate"].item() == pytest.approx(df["y"].count() / df.height)
