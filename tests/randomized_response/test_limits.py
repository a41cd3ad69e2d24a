"""The limits of estimates, their warnings, and the planning of a sample."""

import warnings

import numpy as np
import polars as pl
import pytest
from scipy import stats

import polars_npq as npq
from tests import plain
from tests.forms import assert_same, in_every_form, quietly
from tests.randomized_response.surveys import (
    DESIGNS,
    TWO,
    answers,
    sample_weights,
    simulated,
    wilson,
)
from tests.samples import replicated

JULY = {"design": 0.5, "decoy": {1: 1 / 12, 0: 11 / 12}}
OPTIONS, COEFFICIENTS = DESIGNS["two"]


def coverage(table, truth):
    low, high = table["lower"] <= truth, table["upper"] >= truth
    return (low.fill_null(True) & high.fill_null(True)).mean()


@pytest.mark.filterwarnings("ignore:.*do not fit the stated randomization")
@pytest.mark.parametrize("yes", [0, 30])
def test_a_prevalence_has_wilsons_limits(yes):
    df = pl.DataFrame({"y": [1] * yes + [0] * (100 - yes)})
    got = df.npq.rr_estimate("y", "mean", **JULY, details=True)
    rates = wilson(yes / 100, 99, stats.t.ppf([0.025, 0.975], 99))
    assert got.select("lower", "upper").row(0) == pytest.approx(2 * rates - 1 / 12)
    assert got.select("df", "weight", "n_effective").row(0) == pytest.approx(
        (99, 100, 100)
    )
    shifted = {"design": 0.5, "decoy": {3: 1 / 12, 1: 11 / 12}}
    other = df.npq.rr_estimate(2 * pl.col("y") + 1, "mean", **shifted)
    assert other.row(0)[:4] == pytest.approx(
        2 * got[:, :4].to_numpy()[0] + [1, 0, 1, 1]
    )


@pytest.mark.parametrize("weight_of_yes", [0.2, 3])
def test_a_weighted_prevalence_has_the_size_of_its_error_up_to_its_rows(
    rng, weight_of_yes
):
    yes = np.arange(60) < 20
    w = rng.lognormal(0, 0.5, 60) * np.where(yes, weight_of_yes, 1)
    df = pl.DataFrame({"y": yes * 1, "w": w})
    got = df.npq.rr_estimate("y", "mean", **JULY, weights="w", details=True)
    rate, t = np.average(yes, weights=w), stats.t.ppf([0.025, 0.975], got["df"].item())
    size = rate * (1 - rate) / (got["se"].item() / 2) ** 2
    assert (size > 59) == (weight_of_yes < 1)
    rates = wilson(rate, min(size, 59), t)
    assert got.select("lower", "upper").row(0) == pytest.approx(2 * rates - 1 / 12)


def test_limits_of_two_samples_by_the_plain_formulas(rng):
    df = answers(rng, COEFFICIENTS, 80, rng.gamma(6, size=80))
    df = df.with_columns(y=(pl.col("y") > 6) * 1.0, g=0).vstack(df.with_columns(g=1))
    options = {**OPTIONS, "weights": "w", "by": "g", "details": True}
    got = in_every_form(df, "rr_estimate", "y", "mean", **options)
    for g, estimate, _, *limits, _, degrees, _, _ in got.rows():
        part = df.filter(g=g)
        samples = list(sample_weights(part, COEFFICIENTS, "w"))
        first, second = sum(plain.traces(w) * [c**2, c**4] for c, _, w in samples)
        assert degrees == pytest.approx(first**2 / second)
        u = np.concatenate([c * w * (y - y @ w) for c, y, w in samples])
        se, t = np.sqrt(u @ u * 40 / 39), stats.t.ppf(0.975, degrees)
        if g:
            want = plain.mean_limits(0, se, degrees, plain.johnson(u))
        else:
            rates = [(c, y @ w, 39 / 40 / (w @ w)) for c, y, w in samples]
            t *= max(se / np.sqrt(sum(c * c * r * (1 - r) / n for c, r, n in rates)), 1)
            want = [
                side
                * np.hypot(
                    *(
                        c * (wilson(r, n, side * np.sign(c) * t) - r)
                        for c, r, n in rates
                    )
                )
                for side in (-1, 1)
            ]
        np.testing.assert_allclose(np.subtract(limits, estimate), want)


def test_a_rare_trait_is_covered_in_a_small_sample(rng):
    df = replicated(2000, y=rng.random((2000, 30)) < 0.5 * 0.01 + 0.5 / 12)
    assert coverage(df.npq.rr_estimate("y", "mean", **JULY, by="trial"), 0.01) >= 0.93


def test_an_extreme_quantile_does_not_lock_onto_noise(rng):
    arm, shape = np.arange(500) % 2, (500, 500)
    y = rng.normal(size=shape) - 3 * (rng.random(shape) > np.where(arm, 0.3, 0.7))
    with pytest.warns(npq.NpqWarning, match="rows are too few for this p"):
        got = replicated(500, y=y, arm=arm).npq.rr_quantile(
            "y", 0.01, {0: 0.7, 1: 0.3}, sample="arm", by="trial"
        )
    assert got["upper"].null_count() == 0
    assert (got["upper"] < stats.norm.ppf(0.01)).mean() <= 0.04


@pytest.mark.parametrize(
    ("statistic", "truth"), [("mean", 5), ("variance", 4), ("quantile", 5)]
)
def test_a_dominant_weight_is_allowed_for(rng, statistic, truth):
    df = simulated(rng, 500, 50, stats.norm(5, 2), stats.norm(8, 3))
    options = {**OPTIONS, "by": "trial"}
    options["weights"] = 1 + 149 * (pl.int_range(pl.len()) % 100 == 0)
    if statistic == "quantile":
        with pytest.warns(npq.NpqWarning, match="few rows carry most of the weight"):
            got = df.npq.rr_quantile("y", 0.5, **options)
    elif statistic == "variance":
        with quietly(), pytest.warns(npq.NpqWarning, match="trim the largest weights"):
            got = df.npq.rr_estimate("y", statistic, **options)
    else:
        got = df.npq.rr_estimate("y", statistic, **options)
    assert coverage(got, truth) >= 0.92


def test_a_census_still_has_the_error_of_randomizing(rng):
    df = pl.DataFrame({"y": rng.random(200) < 0.3, "w": 1, "size": 200})
    survey = npq.Survey("w", fpc="size")
    got = df.npq.rr_estimate("y", "mean", **JULY, survey=survey)
    assert_same(got, df.npq.rr_estimate("y", "mean", **JULY))
    half = npq.Survey("w", fpc=2 * pl.col("size"))
    assert_same(df.npq.rr_estimate("y", "mean", **JULY, survey=half), got)
    direct = df.npq.rr_estimate("y", "mean", 1, decoy={0: 1}, survey=survey)
    assert direct.select("se", "lower", "upper").row(0) == (
        0,
        *[direct["estimate"][0]] * 2,
    )


def test_a_statistic_of_pairs_warns_of_small_samples():
    df = pl.DataFrame({"y": np.arange(40) // 2, "arm": ["A", "B"] * 20})
    df.npq.rr_estimate("y", "variance", **OPTIONS)
    df[1:].npq.rr_estimate("y", "mean", **OPTIONS)
    with pytest.warns(npq.NpqWarning, match="under 20 rows.*pool groups"):
        df[1:].npq.rr_estimate("y", "variance", **OPTIONS)


def test_skewed_scores_warn(rng):
    df = answers(rng, COEFFICIENTS, 200, stats.lognorm(1).ppf(np.arange(1, 201) / 201))
    df = df.with_columns(arm=np.resize(["B", "A"], 200))
    with pytest.warns(npq.NpqWarning, match="a few rows or clusters decide"):
        estimate, _, lower, upper, _ = df.npq.rr_estimate(
            "y", "variance", **OPTIONS
        ).row(0)
    assert upper - estimate > 1.3 * (estimate - lower)
    df.npq.rr_estimate(pl.col("y").log(), "variance", **OPTIONS)


@pytest.mark.parametrize(
    ("y", "arm", "reason", "limit"),
    [
        ([5, 5, 5, 5], "AABB", "shows no spread", 5),
        ([1, 5, 2, 7], "AAAB", "just one row", None),
    ],
)
def test_answers_that_show_no_error_warn(y, arm, reason, limit):
    df = pl.DataFrame({"y": y, "arm": list(arm)})
    with pytest.warns(npq.NpqWarning, match=reason):
        got = df.npq.rr_estimate("y", "mean", **OPTIONS)
    assert got.select("lower", "upper").row(0) == (limit, limit)


def test_a_domain_in_one_cluster_is_named(rng):
    df = answers(rng, COEFFICIENTS, 60, rng.normal(size=60))
    survey = npq.Survey("w", cluster=pl.int_range(pl.len()) // 20)
    with pytest.warns(npq.NpqWarning, match="no two clusters in one stratum"):
        got = df.npq.rr_estimate(
            "y", "mean", **OPTIONS, survey=survey, where=pl.int_range(pl.len()) < 20
        )
    assert got["lower"].item() is None


@pytest.mark.parametrize("by", [None, "g"])
def test_answers_in_another_coding_warn(rng, by):
    df = pl.DataFrame({"y": 1 + (rng.random(200) < 0.2), "g": np.arange(200) // 10})
    with pytest.warns(npq.NpqWarning, match="answer 0 is far rarer than the 0.458"):
        df.npq.rr_distribution("y", **JULY, by=by)
    df.npq.rr_distribution(pl.col("y") - 1, **JULY, by=by)


def test_a_decoy_answer_is_too_rare_below_half_its_share():
    def estimate(yes):
        tally = pl.DataFrame({"y": [1, 0], "k": [yes, 24_000 - yes]})
        return tally.npq.rr_estimate("y", "mean", **JULY, counts="k")

    # The decoy alone gives 1,000.
    with pytest.warns(npq.NpqWarning, match="do not fit the stated randomization"):
        assert estimate(550)["upper"].item() < 0
    with pytest.warns(npq.NpqWarning, match="answer 1 is far rarer"):
        estimate(450)


@pytest.mark.parametrize("options", [{}, {"weights": "w"}, {"confidence": 0.5}])
def test_a_prevalence_wholly_below_zero_warns(options):
    # One yes in 100 is within chance of the decoy's 1 in 24, and none is not.
    df = pl.DataFrame({"y": np.arange(200) == 0, "g": np.arange(200) // 100, "w": 2})
    prevalence = {"yes": npq.of("y").randomized(**JULY).mean()}
    for call in (
        lambda f: f.rr_estimate("y", "mean", **JULY, by="g", **options),
        lambda f: f.estimate(prevalence, by="g", **options),
    ):
        with pytest.warns(npq.NpqWarning, match="do not fit.*wholly below 0.*g=1"):
            assert call(df.npq)["upper"][1] < 0
        call(df.head(100).npq)


def test_two_samples_with_a_prevalence_wholly_above_one_warn():
    # The estimate is (4 × 0.95 − 0.2)/3 = 1.2.
    tally = pl.DataFrame(
        {"arm": list("AABB"), "y": [1, 0, 1, 0], "k": [950, 50, 200, 800]}
    )
    with pytest.warns(npq.NpqWarning, match="do not fit.*wholly above 1"):
        tally.npq.rr_estimate(
            "y", "mean", {"A": 0.8, "B": 0.2}, sample="arm", counts="k"
        )


def test_only_yes_or_no_answers_must_lie_between_their_codes():
    df = pl.DataFrame(
        {"y": [0, 1] * 50 + [0, 1, 5, 6] * 25, "g": np.arange(200) // 100}
    )
    assert df.npq.rr_estimate("y", "mean", **JULY, by="g")["lower"][1] > 1


@pytest.mark.parametrize("n", [100, 400, 2000])
@pytest.mark.parametrize(("prevalence", "most"), [(0, 0.03), (0.02, 0.005)])
def test_a_rare_trait_seldom_warns(n, prevalence, most):
    def warns(yes):
        tally = pl.DataFrame({"y": [1, 0], "k": [yes, n - yes]})
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            tally.npq.rr_estimate("y", "mean", **JULY, counts="k")
        return bool(caught)

    first_quiet = next(yes for yes in range(n) if not warns(yes))
    assert stats.binom.cdf(first_quiet - 1, n, prevalence / 2 + 1 / 24) < most


@pytest.mark.parametrize("design", [2 / 3, TWO])
def test_the_planned_size_gives_the_margin(rng, design):
    decoy, trials = {1: 0.3, 0: 0.7}, 1500
    planned = npq.rr_sample_size(design, decoy=decoy, prevalence=0.1, half_width=0.05)
    if design == TWO:
        arm = np.arange(2).repeat(list(planned.values()))
        truth, options = (
            np.where(arm, 0.2, 0.8),
            {"design": {0: 0.8, 1: 0.2}, "sample": "arm"},
        )
        # No other split of as many people has a smaller variance.
        first = np.arange(1, len(arm))
        variance = 16 * 0.14 * 0.86 / first + 0.26 * 0.74 / (len(arm) - first)
        assert abs(first[variance.argmin()] - planned["A"]) <= 1
    else:
        arm, truth, options = (
            np.zeros(planned),
            design,
            {"design": design, "decoy": decoy},
        )
    y = rng.random((trials, len(arm))) < truth * 0.1 + (1 - truth) * 0.3
    got = replicated(trials, y=y, arm=arm).npq.rr_estimate(
        "y", "mean", **options, by="trial"
    )
    assert plain.within_error(
        ((got["estimate"] - 0.1).abs() <= 0.05).mean(), 0.95, trials
    )
    assert (got["upper"] - got["lower"]).mean() / 2 == pytest.approx(0.05, rel=0.02)


def test_a_direct_question_needs_the_textbook_size():
    assert npq.rr_sample_size(1, prevalence=0.5, half_width=0.03) == 1068
    assert (
        npq.rr_sample_size(1, prevalence=0.5, half_width=0.05, confidence=0.99) == 664
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"decoy": None}, "needs decoy="),
        ({"decoy": {1: 0.5, 2: 0.5}}, r"chances of yes \(1\) and no \(0\)"),
        ({"design": TWO, "decoy": None}, r"chances of yes \(1\) and no \(0\)"),
        ({"design": DESIGNS["three"][0]["design"]}, "one sample or two"),
        ({"prevalence": 10}, "prevalence must be between 0 and 1"),
        ({"half_width": 0}, "half_width must be strictly between"),
    ],
)
def test_a_plan_has_clear_errors(changes, message):
    with pytest.raises(ValueError, match=message):
        npq.rr_sample_size(**{**JULY, "prevalence": 0.1, "half_width": 0.03, **changes})


def test_clusters_widen_a_quantiles_interval(rng):
    shape, cluster = (300, 400), np.arange(400) // 20
    true = np.sqrt(0.5) * (
        rng.normal(size=(300, 20))[:, cluster] + rng.normal(size=shape)
    )
    y = np.where(rng.random(shape) < 0.8, true, rng.choice([-9, 9], shape))
    df = replicated(300, y=y, cluster=cluster, w=1.0)
    options = {"design": 0.8, "decoy": {-9: 0.5, 9: 0.5}, "by": "trial"}
    survey = npq.Survey("w", strata="trial", cluster="cluster")
    assert (
        0.92
        <= coverage(df.npq.rr_quantile("y", 0.5, **options, survey=survey), 0)
        < 0.99
    )
    assert coverage(df.npq.rr_quantile("y", 0.5, **options), 0) < 0.8


def test_many_rows_with_efficient_weights_beat_kishs_size(rng):
    # The rare answer is oversampled, so its share is known better than Kish's size says.
    y = rng.random(4000) < 0.5
    df = pl.DataFrame({"y": y, "w": np.where(y, 1, 19)})
    got = df.npq.rr_estimate("y", "mean", 1, decoy={0: 1}, weights="w", details=True)
    share, t = got["estimate"].item(), stats.t.ppf([0.025, 0.975], got["df"].item())
    assert got["n_effective"].item() < 2400
    assert got.select("lower", "upper").row(0) == pytest.approx(wilson(share, 3999, t))


@pytest.mark.parametrize("added", [True, False])
def test_the_recipe_for_scrambled_answers_covers(rng, added):
    hours, noise = rng.gamma(2, 2, (400, 1000)), rng.random((400, 1000))
    df = replicated(400, z=hours + 12 * noise if added else hours * 2 * noise)
    z = pl.col("z") - 6 * added
    mean, square = npq.of(z).mean(), npq.of(z**2).mean()
    square = square - 12 if added else square / (4 / 3)
    with quietly():
        got = df.npq.estimate(
            {"mean": mean, "variance": square - mean * mean}, by="trial"
        )
    assert coverage(got.filter(statistic="mean"), 4) >= 0.92
    assert coverage(got.filter(statistic="variance"), 8) >= 0.92
