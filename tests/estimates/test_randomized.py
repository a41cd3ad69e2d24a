import numpy as np
import polars as pl
import pytest

import polars_npq as npq
from tests.estimates.formulas import DESIGN, design_se, households, influence
from tests.forms import assert_same, in_every_form, quietly
from tests.plain import margin
from tests.samples import replicated, with_holes

ARMS = {"design": {"B": 0.2, "A": 0.8}, "sample": "arm"}
FORCED = {"design": 0.7, "decoy": {10: 0.5, 30: 0.5}}
LIMITS = ["estimate", "lower", "upper"]


def answers(rng, n=400):
    arm = with_holes(rng, rng.choice(["A", "B"], n))
    forced = pl.Series(np.where(rng.random(n) < 0.3, rng.choice([10, 30], n), np.nan))
    df = households(rng, n).with_columns(arm=arm)
    return df.with_columns(y=pl.lit(forced).fill_nan(pl.col("y")))


@pytest.mark.parametrize("design", [ARMS, ARMS | {"question": 2}, FORCED])
@pytest.mark.parametrize("options", [{}, {"survey": DESIGN}], ids=["plain", "survey"])
def test_lone_statistics_are_those_of_the_rr_methods(rng, design, options):
    df, y = answers(rng), npq.of("y").randomized(**design)
    wanted = {
        "mean": y.mean(),
        "median": y.median(),
        "cdf": y.cdf(20),
        "x": npq.of("x").mean(),
    }
    with quietly():
        table = df.npq.estimate(wanted, by="g", **options)
        options = options | design | {"by": "g"}
        mean = df.npq.rr_estimate("y", statistic="mean", **options)
        median = df.npq.rr_quantile("y", p=0.5, **options).rename(
            {"quantile": "estimate"}
        )
        cdf = df.npq.rr_distribution("y", at=[20], **options).rename(
            {"cdf": "estimate"}
        )
    for name, want, fields in (
        ("mean", mean, [*LIMITS, "se", "n"]),
        ("median", median, LIMITS),
        ("cdf", cdf, ["estimate", "se"]),
    ):
        assert_same(table.filter(statistic=name)[fields], want[fields])
    # A null arm costs no other variable its row.
    assert table.filter(statistic="x")["n"].sum() == df["x"].is_not_nan().sum()


def test_every_form_agrees(rng):
    y = npq.of("y").randomized(**ARMS)
    wanted = {
        "gap": y.mean() - y.where(pl.col("x") > 5).median(),
        "low": y.cdf(y.mean()),
    }
    with quietly():
        got = in_every_form(answers(rng, 200), "compare", wanted, "g", weights="w")
    assert got["estimate"].is_finite().all()


def test_groups_that_share_clusters_are_correlated(rng):
    df = answers(rng, 200).drop_nulls()
    y, arm, g = (df[name].to_numpy() for name in ("y", "arm", "g"))

    def gap(w):
        def mean(inside):
            return np.average(y[inside], weights=w[inside])

        a, b = (
            (4 * mean((g == label) & (arm == "A")) - mean((g == label) & (arm == "B")))
            / 3
            for label in "ab"
        )
        return b - a

    wanted = {"mean": npq.of("y").randomized(**ARMS).mean()}
    with quietly():
        got = df.npq.compare(wanted, "g", survey=DESIGN)
    w = df["w"].to_numpy()
    assert got["estimate"].item() == pytest.approx(gap(w))
    assert got["se"].item() == pytest.approx(design_se(df, influence(gap, w)), rel=1e-6)


def test_a_difference_of_prevalences_keeps_its_coverage(rng):
    trials, group = 600, np.arange(2).repeat(150)
    draws = rng.random((3, trials, 300))
    yes = np.where(draws[0] < 0.6, draws[1] < 0.05 + 0.2 * group, draws[2] < 0.25)
    prevalence = npq.of("yes").randomized(0.6, decoy={1: 0.25, 0: 0.75}).mean()
    table = replicated(trials, yes=yes, group=group).npq.compare(
        {"prevalence": prevalence}, "group", by="trial"
    )
    rate = ((table["lower"] <= 0.2) & (table["upper"] >= 0.2)).mean()
    assert abs(rate - 0.95) < margin(0.95, trials)


def test_faults_are_named(rng):
    df, y = answers(rng), npq.of("y").randomized(**ARMS)
    with pytest.raises(TypeError, match=r"cdf, quantile and median; got gini\(\)"):
        y.gini()
    with pytest.raises(ValueError, match="method must be 'inverted_cdf'; got 'linear'"):
        y.quantile(0.5, method="linear")
    with pytest.raises(ValueError, match="as they were given"):
        y.randomized(**ARMS)
    with pytest.raises(ValueError, match="""column "arm" has 'C'"""):
        df.with_columns(pl.col("arm").replace("A", "C")).npq.estimate(
            {"mean": y.mean()}
        )
    lacking = df.filter(
        (pl.col("g") == "a") | (pl.col("s") != "w") | (pl.col("arm") == "A")
    )
    with pytest.warns(
        npq.NpqWarning, match="no rows in one of the randomization's samples.*g='b'"
    ):
        table = lacking.npq.compare({"cdf": y.cdf(20)}, "s", by="g")
    assert table["estimate"].is_null().to_list() == [False, False, False, True]


def test_a_nan_label_of_the_sample_is_missing(rng):
    df = answers(rng).with_columns(
        number=(pl.col("arm") == "A").cast(float).fill_null(np.nan)
    )
    numbered = npq.of("y").randomized({0: 0.2, 1: 0.8}, sample="number")
    wanted = {
        "text": npq.of("y").randomized(**ARMS).cdf(20),
        "numbers": numbered.cdf(20),
    }
    text, numbers = df.npq.estimate(wanted).drop("statistic").rows()
    assert numbers == pytest.approx(text)
