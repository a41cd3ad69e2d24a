"""Standardised rates and explained gaps on published data, and against a bootstrap."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

import polars_npq as npq
from tests.forms import in_every_form

c = pl.col
# The United States' standard population of 2000, from the age of 20.
AGES = {"age band": {"20-39": 0.3966, "40-59": 0.3718, "60+": 0.2316}}


def test_age_standardised_rates_are_those_of_r(reference_data):
    """svystandardize(design, by=~band, over=~Race1, population=…, excluding.missing=~BMI)"""
    band = pl.when(c("Age") < 40).then(pl.lit("20-39"))
    band = band.when(c("Age") < 60).then(pl.lit("40-59")).otherwise(pl.lit("60+"))
    people = reference_data("nhanes_2009_2012").with_columns(band.alias("age band"))
    bmi = npq.of("BMI")
    got = in_every_form(
        people,
        "estimate",
        {
            "obese": npq.of(c("BMI") >= 30).mean(),
            "mean": bmi.mean(),
            "median": bmi.median(),
        },
        survey=npq.Survey("WTMEC2YR", strata="SDMVSTRA", cluster="SDMVPSU"),
        where=c("Age") >= 20,
        by="Race1",
        balance=AGES,
        interval="korn_graubard",
        details="all",
    )
    obese = got.filter(Race1="Black", statistic="obese").row(0, named=True)
    p, se = 0.4882151875, 0.01435742874
    np.testing.assert_allclose([obese["estimate"], obese["se"]], [p, se])

    def korn_graubard(n):
        ratio = stats.t.ppf(0.975, n - 1) / stats.t.ppf(0.975, obese["design_df"])
        size = p * (1 - p) / se**2 * ratio**2
        ones, zeros = size * p, size * (1 - p)
        return stats.beta.ppf([0.025, 0.975], [ones, ones + 1], [zeros + 1, zeros])

    # After standardising, R's n counts the adults of every race. Ours is the domain's.
    np.testing.assert_allclose(korn_graubard(11_231), [0.45855341, 0.51793903])
    np.testing.assert_allclose(
        korn_graubard(obese["n"]), [obese["lower"], obese["upper"]]
    )
    _, mean, median = got.filter(Race1="Mexican").select("estimate", "se").rows()
    np.testing.assert_allclose([*mean, median[0]], [29.82930626, 0.2152399677, 29.13])


def test_the_wage_gap_of_fortin_lemieux_and_firpo(reference_data):
    """The values are those of a separate numpy version of the method."""
    men = reference_data("cps_men_1983_2005")
    log_wage = npq.of(c("wage").log())
    report = {"mean": log_wage.mean(), "gini": npq.of("wage").gini()}
    report["median"] = log_wage.median()
    options = {
        "reference": "2003-2005",
        "decompose": True,
        "survey": npq.Survey("weight"),
    }
    mix = ["union", "education", "experience"]
    got = in_every_form(men, "compare", report, "year", balance=mix, **options)
    np.testing.assert_allclose(
        got.filter(statistic="mean").select("estimate", "se"),
        [
            [-0.06205496, 0.00662810],
            [-0.08735219, 0.00446767],
            [0.02529723, 0.00562316],
        ],
        atol=1e-8,
    )
    _, gini, median = got.filter(part="unexplained").select("estimate", "se").rows()
    np.testing.assert_allclose(
        [gini[0], median[0]], [-0.03972144, 0.09700143], atol=1e-8
    )
    assert gini[1] == pytest.approx(0.0024126, abs=1e-7)

    # Their logistic fit to these cells explains −0.080587, with the error 0.004439.
    pairs = [pl.concat_str(mix[j], mix[j - 1], separator="|") for j in range(3)]
    got = men.npq.compare(report["mean"], "year", balance=pairs, **options)
    explained = got.filter(part="explained").select("estimate", "se").row(0)
    np.testing.assert_allclose(explained, [-0.08040539, 0.00454566], atol=1e-8)


def test_errors_agree_with_a_bootstrap_that_refits_the_weights(rng):
    n, resamples = 3000, 200
    late = np.arange(n) % 2
    x = np.column_stack([rng.random(n) < 0.35 + 0.3 * late, rng.normal(0.4 * late)])
    y = np.exp(x @ [0.5, 0.3] + rng.normal(0, 0.4, n))
    order = np.argsort(y)
    late, x, y, w = late[order], x[order], y[order], rng.uniform(1, 2, n)

    def statistics(w):
        share = w / w.sum()
        cdf = share.cumsum()
        gini = share @ (y * (2 * cdf - share - 1)) / (share @ y)
        median = y[cdf.searchsorted(0.5)]
        return np.array([gini, median, share @ (y <= 0.6 * median)])

    def unexplained(w):
        centred = x - np.average(x, axis=0, weights=w * (1 - late))
        slopes = np.zeros(2)
        for _ in range(6):
            v = w * late * np.exp(centred @ slopes)
            slopes -= np.linalg.solve(centred.T * v @ centred, v @ centred)
        return statistics(v) - statistics(w * (1 - late))

    draws = [unexplained(w * rng.poisson(size=n)) for _ in range(resamples)]
    income = npq.of("y")
    report = [income.gini(), income.median(), income.cdf(0.6 * income.median())]
    df = pl.DataFrame({"y": y, "w": w, "late": late, "a": x[:, 0] > 0, "b": x[:, 1]})
    got = df.npq.compare(report, "late", weights="w", balance=["a", "b"])
    np.testing.assert_allclose(got["estimate"], unexplained(w), atol=1e-7)
    np.testing.assert_allclose(got["se"], np.std(draws, axis=0), rtol=0.15)


@pytest.mark.filterwarnings("ignore:.*a few rows")
def test_the_intervals_of_a_decomposition_cover(rng):
    trials, n = 600, 300
    late = np.tile(np.arange(n) % 2, trials)
    x = rng.normal(0.5 * late)
    y = x + 0.3 * late + rng.normal(size=trials * n)
    df = pl.DataFrame(
        {"trial": np.arange(trials).repeat(n), "late": late, "x": x, "y": y}
    )
    report = [npq.of("y").mean(), npq.of("y").median()]
    got = df.npq.compare(report, "late", by="trial", balance="x", decompose=True)
    # A normal x is tilted to a normal x, so the medians move as the means do.
    truth = c("part").replace_strict(
        {"total": 0.8, "explained": 0.5, "unexplained": 0.3}
    )
    covers = truth.is_between("lower", "upper").mean()
    coverage = got.group_by("statistic", "part").agg(covers=covers)["covers"]
    assert 0.925 < coverage.min() <= coverage.max() < 0.985
