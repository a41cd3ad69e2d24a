"""Limits that hold at every look."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import optimize, stats

import polars_npq as npq
from tests.forms import in_every_form, quietly

Y = npq.of("y")
MEAN, P95 = {"mean": Y.mean()}, {"P95": Y.quantile(0.95)}


def plain_z(n, planned_n, alpha=0.05):
    best = optimize.brentq(
        lambda r: r - np.log((1 + r) / alpha**2), 0.1, 100, xtol=1e-14
    )
    r = 2 * best * n / planned_n
    return np.sqrt((1 + 1 / r) * np.log((1 + r) / alpha**2))


def plain_level(*args):
    return 2 * stats.norm.cdf(plain_z(*args)) - 1


@pytest.fixture
def trial(rng):
    n = 600
    return pl.DataFrame(
        {
            "y": rng.normal(10, 1, n),
            "gappy": pl.Series(rng.normal(10, 1, n)).scatter(range(0, n, 4), None),
            "arm": rng.integers(3, size=n),
            "g": rng.random(n) < 0.3,
            "user": rng.integers(80, size=n),
            "w": rng.uniform(1, 2, n),
            "k": rng.integers(1, 4, n),
        }
    )


@pytest.mark.parametrize(
    ("n", "z", "limits"),
    [(2000, 3.3471, (-2, 40)), (4000, 3.1167, (6, 34)), (20_000, 3.0640, (15, 27))],
)
def test_the_manuals_requests_have_the_limits_of_an_independent_prototype(n, z, limits):
    rng = np.random.default_rng(0)
    new = rng.random(20_000) < 0.5
    y = np.round(rng.lognormal(4, 0.5, 20_000) * np.where(new, 1.15, 1))
    log = pl.DataFrame({"new": new, "y": y}).head(n)
    assert plain_z(n, 20_000) == pytest.approx(z, abs=5e-5)
    got = log.npq.compare(P95, "new", planned_n=20_000)
    assert got.select("lower", "upper").row(0) == limits


@pytest.mark.parametrize("simultaneous", [False, True])
@pytest.mark.parametrize("method", ["estimate", "compare"])
@pytest.mark.parametrize(
    "options",
    [{"counts": "k"}, {"survey": npq.Survey("w", cluster="user"), "margins": True}],
    ids=["counts", "users"],
)
def test_each_row_has_the_usual_limits_at_the_level_of_its_own_n(
    trial, method, simultaneous, options
):
    report = {"mean": Y.mean(), "median": npq.of("gappy").median()}
    arguments = (report, "arm") if method == "compare" else (report,)

    def call(**more):
        return getattr(trial.npq, method)(*arguments, by="g", **options, **more)

    got = call(planned_n=900, confidence=0.9, simultaneous=simultaneous)
    claims = got.select(pl.len().over("g")).item(0, 0) if simultaneous else 1
    for i in (0, got.height - 1):
        level = plain_level(got["n"][i], 900, 0.1 / claims)
        assert_frame_equal(got[i], call(confidence=level)[i], rel_tol=1e-9)


def test_imputations_are_pooled_at_the_level_of_one_of_them(trial, rng):
    wide = trial.with_columns(y2=pl.col("y") + rng.normal(0, 0.3, trial.height))
    long = pl.concat(
        wide.select("arm", y=name, imputation=j) for j, name in enumerate(["y", "y2"])
    )
    side_by_side = {"mean": npq.imputed(["y", "y2"]).mean()}
    got = wide.npq.compare(side_by_side, "arm", planned_n=900)
    level = plain_level(got["n"][0], 900)
    assert_frame_equal(
        got[0], wide.npq.compare(side_by_side, "arm", confidence=level)[0]
    )
    stacked = long.npq.compare(MEAN, "arm", planned_n=900, imputation="imputation")
    assert_frame_equal(stacked, got)


def test_a_decomposition_has_the_level_of_its_two_samples(trial):
    two = trial.filter(pl.col("arm") < 2)
    options = {"balance": ["g"], "decompose": True}
    got = two.npq.compare(MEAN, "arm", planned_n=900, **options)
    level = plain_level(two.height, 900)
    assert_frame_equal(got, two.npq.compare(MEAN, "arm", confidence=level, **options))


def test_every_form_agrees(trial):
    got = in_every_form(trial, "compare", MEAN, "arm", ratio=True, planned_n=900)
    as_expression = trial.select(npq.compare(MEAN, "arm", ratio=True, planned_n=900))
    assert_frame_equal(as_expression.explode("compare").unnest("compare"), got)
    alone = trial.select(npq.estimate(MEAN, planned_n=900)).explode("estimate")
    assert_frame_equal(
        alone.unnest("estimate"), trial.npq.estimate(MEAN, planned_n=900)
    )


def test_limits_are_null_until_z_falls_to_eight(trial):
    assert plain_z(600, 100_000) > 8 > plain_z(600, 90_000)
    assert trial.npq.estimate(MEAN, planned_n=90_000)["lower"].item() < 10
    with pytest.warns(npq.NpqWarning, match="too small a start on planned_n"):
        early = trial.npq.estimate(MEAN, planned_n=100_000)
    usual = trial.npq.estimate(MEAN)
    assert early.select("lower", "upper").row(0) == (None, None)
    assert_frame_equal(early.drop("lower", "upper"), usual.drop("lower", "upper"))


def test_early_looks_at_amounts_that_are_mostly_zero_warn():
    revenue = pl.DataFrame({"y": np.r_[np.zeros(500), 20, 35, 90]})
    with pytest.warns(npq.NpqWarning, match="every value so far is 0"):
        revenue.head(500).npq.estimate({"it": 100 * Y.mean()}, planned_n=5000)
    with pytest.warns(npq.NpqWarning, match="a few rows or clusters decide"):
        revenue.npq.estimate(MEAN, planned_n=5000)
    converted = revenue.head(500).select(pl.col("y") > 0)
    assert converted.npq.estimate(MEAN, planned_n=5000)["upper"].item() > 0


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"planned_n": 0}, ValueError, "planned_n must"),
        ({"planned_n": "all"}, TypeError, "planned_n must"),
        ({"planned_n": True}, TypeError, "planned_n must"),
        ({"planned_n": 900, "interval": "wald"}, ValueError, "default interval"),
        (
            {"planned_n": 900, "interval": "korn_graubard"},
            ValueError,
            "default interval",
        ),
    ],
)
def test_a_bad_plan_is_refused(trial, options, error, message):
    with pytest.raises(error, match=message):
        trial.npq.estimate(MEAN, **options)


def test_returning_users_seldom_raise_a_false_alarm_where_usual_limits_often_do(rng):
    trials, n, users = 200, 500, 100
    trial, row = np.divmod(np.arange(trials * n), n)
    user = trial * users + rng.integers(users, size=len(row))
    y = rng.normal(size=trials * users)[user] + rng.normal(size=len(row))
    df = pl.DataFrame(
        {"trial": trial, "row": row, "user": user, "arm": user % 2, "y": y}
    )
    options = {"survey": npq.Survey(strata="trial", cluster="user"), "by": "trial"}

    def false_alarms(**plan):
        with quietly():
            looks = pl.concat(
                df.filter(pl.col("row") < seen).npq.compare(
                    MEAN, "arm", **options, **plan
                )
                for seen in range(50, n + 1, 50)
            )
        alarms = looks.filter((pl.col("lower") > 0) | (pl.col("upper") < 0))
        return alarms["trial"].n_unique() / trials

    assert false_alarms(planned_n=n) <= 0.05
    assert false_alarms() > 0.075
