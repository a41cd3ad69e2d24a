"""How Statistics print, and the errors and warnings that they give."""

import datetime as dt
import pickle

import numpy as np
import polars as pl
import pytest

import polars_npq as npq
from tests.estimates.formulas import DESIGN, households

Y = npq.of("y")
LEVELS = pl.Enum(["low", "high"])
FRAME = pl.DataFrame(
    {
        "y": [1.0, 2.0],
        "day": [dt.date(2020, 1, 1)] * 2,
        "level": pl.Series(["low", "high"], dtype=LEVELS),
    }
)
LEVEL = npq.of("level")


@pytest.mark.parametrize(
    "text",
    [
        "npq.of('y', resolution=0.5).where('old').quantile(0.9)",
        "npq.of('y').quantile(0.1, method='linear') / 2",
        "npq.of('y').cdf(0.6 * npq.of('y').median(), strict=True)",
        "1 - (npq.of('y').share(0.9, 1) - npq.of('y').gini())",
        "-(npq.of('y').total() + 1) / (2 * npq.of('y').count())",
        "npq.of('y').randomized({'A': 0.8, 'B': 0.2}, sample='arm', question=2).mean()",
        "npq.of('y').randomized(0.5, decoy={0: 1}).cdf('low')",
    ],
)
def test_a_statistic_prints_as_it_was_written(text):
    statistic = eval(text)
    assert repr(statistic) == repr(pickle.loads(pickle.dumps(statistic))) == text
    with pytest.raises(AttributeError, match="cannot be changed"):
        statistic.anything = 1


def estimate(statistic, frame=FRAME, **options):
    return frame.npq.estimate({"it": statistic}, **options)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: npq.estimate({}), ValueError, "at least one entry"),
        (lambda: npq.estimate({Y.mean()}), TypeError, "a dictionary from labels"),
        (lambda: npq.estimate({1: Y.mean()}), TypeError, "text labels; got 1"),
        (lambda: estimate(pl.col("y").mean()), TypeError, "polars expression.*npq.of"),
        (lambda: estimate(Y), TypeError, "got the Variable.*median"),
        (lambda: Y.mean() / pl.col("y").mean(), TypeError, "polars expression.*npq.of"),
        (lambda: Y.cdf(pl.col("y").median()), TypeError, "at must.*polars expression"),
        (lambda: npq.of(Y.mean()), TypeError, "y must be a column.*got the Statistic"),
        (lambda: Y.where(Y.mean()), TypeError, "condition must.*got the Statistic"),
        (lambda: estimate(Y.mean(), weights=Y), TypeError, "weights must be a column"),
        (lambda: FRAME.select(Y.mean()), TypeError, "Statistic"),
        (lambda: 1 if Y.mean() else 0, TypeError, "cannot be true or false"),
        (lambda: Y.mean() > 0, TypeError, "cannot be compared"),
        (lambda: Y.median() > Y, TypeError, r"share below a Statistic is y\.cdf"),
        (lambda: Y == 0, TypeError, "cannot be compared"),
        (lambda: Y.mean() * np.inf, ValueError, "must be finite"),
        (lambda: sum([Y.mean()] * 121), ValueError, "at most 120 operations"),
        (lambda: npq.Statistic(), TypeError, "start from npq.of"),
        (lambda: Y.where(pl.all()), ValueError, "condition must be one column"),
        (lambda: npq.of("y", resolution=0), ValueError, "resolution must be positive"),
        (
            lambda: Y.share(0.9, 0.1),
            ValueError,
            "low must not be above high; got low=0.9",
        ),
        (lambda: Y.share(90, 100), ValueError, "low must be between 0 and 1"),
        (lambda: Y.quantile(1), ValueError, "p must be strictly between"),
        (lambda: Y.cdf(np.nan), ValueError, "at must not be NaN"),
        (lambda: estimate(Y.cdf("low")), TypeError, "at must have numbers"),
        (lambda: estimate(LEVEL.cdf("mid")), ValueError, "categories.*got 'mid'"),
        (
            lambda: estimate(Y.quantile(0.5, method="floor"), weights="y"),
            ValueError,
            "with weights, method",
        ),
        (lambda: estimate(npq.of("day").median()), TypeError, '"day".*give it a unit'),
        (lambda: estimate(LEVEL.mean()), TypeError, '"level" must be numeric.*Enum'),
        (lambda: estimate(LEVEL.median() - 1), TypeError, '"level".*no distance'),
        (lambda: estimate(LEVEL.cdf(Y.median())), TypeError, '"level".*no distance'),
        (lambda: estimate(Y.cdf(LEVEL.median())), TypeError, '"level".*no distance'),
        (
            lambda: FRAME.npq.estimate({"a": LEVEL.median(), "b": LEVEL.count()}),
            TypeError,
            '"level".*no distance',
        ),
        (
            lambda: FRAME.npq.compare({"a": LEVEL.median()}, "y"),
            TypeError,
            "no distance",
        ),
        (lambda: estimate(Y.where("y").mean()), TypeError, '"y" must be Boolean'),
    ],
)
def test_a_mistake_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


SYMMETRIC = list(np.linspace(-1, 1.1, 40))
ALL, LIMITS = ["estimate", "lower", "upper", "se"], ["lower", "upper"]


@pytest.mark.parametrize(
    ("y", "statistic", "message", "nulls"),
    [
        ([0] * 30 + [1] * 10, Y.mean() / Y.median(), "its denominator is zero", ALL),
        (SYMMETRIC, 1 / Y.mean(), "denominator's own interval holds zero", LIMITS),
        (SYMMETRIC, Y.cdf(0) / (Y.mean() - Y.median() + 1e-3), "holds zero", ALL[1:]),
        ([0] * 40, Y.gini(), "values sum to zero", ALL),
        ([-1, *range(40)], Y.gini(), "has negative values", []),
        ([-1, *range(60)], Y.share(0, 0.5), "has negative values", []),
        ([7] * 40, Y.mean(), "no spread", []),
        ([*range(40), 10_000], Y.mean(), "a few rows or clusters decide", []),
        (1e200 * np.arange(40), Y.mean(), "too large for floating point", ALL[1:]),
        ([7], Y.mean(), "too few rows or clusters", ALL[1:]),
        (
            range(40),
            Y.quantile(0.99) - Y.median(),
            "too few for this p",
            ["upper", "se"],
        ),
        (range(40), Y.mean() - Y.where(pl.col("y") < 0).mean(), "has no rows", ALL),
    ],
)
def test_a_doubtful_result_warns_of_its_own_cause(y, statistic, message, nulls):
    df = pl.DataFrame({"g": "odd", "y": pl.Series(y, dtype=pl.Float64)})
    with pytest.warns(npq.NpqWarning) as caught:
        row = estimate(statistic, df, by="g").row(0, named=True)
    (said,) = (str(warning.message) for warning in caught)
    assert said.startswith("estimate: for 'it', ")
    assert message in said
    assert said.endswith("g='odd')")
    assert [name for name in ALL if row[name] is None] == nulls


def test_few_clusters_warn_where_parts_are_combined(rng):
    df, inside = households(rng, 900), pl.col("stratum") == 0
    assert estimate(Y.cdf(20), df, survey=DESIGN, where=inside)["lower"].item() > 0
    with pytest.warns(npq.NpqWarning, match="how the statistic's parts move together"):
        estimate(Y.cdf(30) - Y.cdf(20), df, survey=DESIGN, where=inside)


def test_an_empty_domain_has_no_mean_and_a_count_of_zero():
    nobody = Y.where(pl.col("y") < 0)
    table = FRAME.npq.estimate({"mean": nobody.mean(), "count": nobody.count()})
    assert table["estimate", "n"].rows() == [(None, 0), (0, 0)]


def test_the_deepest_statistic_is_worked_out():
    df = pl.DataFrame({"y": range(100)})
    assert (
        estimate(sum([Y.median()] * 120), df.lazy()).collect()["estimate"][0]
        == 120 * 49
    )


def test_a_proportion_of_zero_warns_unless_the_rows_are_alike(rng):
    df = households(rng)
    for statistic in (Y.cdf(-1), npq.of(pl.col("y") >= 0).mean()):
        assert estimate(statistic, df)["se"].item() == 0
        with pytest.warns(npq.NpqWarning, match="a proportion is 0 or 1"):
            estimate(statistic, df, weights="w")
