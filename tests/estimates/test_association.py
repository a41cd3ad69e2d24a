"""`corr` and `slope`."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

import polars_npq as npq
from tests.estimates.formulas import DESIGN, design_se, households, influence
from tests.forms import assert_same, in_every_form, quietly

c, Y, X = pl.col, npq.of("y"), npq.of("x")
BOTH = {"corr": Y.corr("x"), "slope": Y.slope(X)}


@pytest.fixture(autouse=True)
def _small_samples_warn():
    with quietly():
        yield


def corr(y, x, w):
    (xx, xy), (_, yy) = np.cov(x, y, aweights=w)
    return xy / np.sqrt(xx * yy)


def slope(y, x, w):
    return np.polyfit(x, y, 1, w=np.sqrt(w))[0]


PLAIN = {"corr": corr, "slope": slope}


def scores(df, name):
    """The estimate on the complete pairs, and every row's numerical influence on it."""
    y, x, w = df.select("y", "x", "w").to_numpy().T
    has = ~np.isnan(y + x)

    def statistic(w):
        return PLAIN[name](y[has], x[has], w[has])

    return statistic(w), influence(statistic, w)


def test_they_agree_with_r(reference_data):
    # svyglm(api00 ~ ell), and svycontrast of the correlation from the five means.
    design = npq.Survey("pw", cluster="dnum", fpc="fpc")
    y = npq.of("api00")
    got = reference_data("apiclus1").npq.estimate(
        {"corr": y.corr("ell"), "slope": y.slope("ell")}, survey=design
    )
    assert got["estimate"].to_list() == pytest.approx([-0.5941042015, -3.7214297934])
    assert got["se"].to_list() == pytest.approx([0.0777557689, 0.4669581192])


def test_they_use_the_complete_pairs_in_every_form(rng):
    df = households(rng)
    got = in_every_form(df, "estimate", BOTH, weights="w", by="g")
    for g, name, estimate, n in got.select("g", "statistic", "estimate", "n").rows():
        pairs = df.filter(g=g).select("y", "x", "w").drop_nulls().drop_nans()
        assert n == pairs.height
        assert estimate == pytest.approx(PLAIN[name](*pairs.to_numpy().T))


@pytest.mark.parametrize("name", BOTH)
def test_the_error_is_the_delta_methods_under_clusters_and_replicates(rng, name):
    df = households(rng)
    estimate, u = scores(df, name)
    wanted = {name: BOTH[name]}
    got = df.npq.estimate(wanted, survey=DESIGN, details="all").row(0, named=True)
    assert got["estimate"] == pytest.approx(estimate)
    assert got["se"] == pytest.approx(design_se(df, u), rel=1e-6)
    assert got["deff"] > 0

    # A replicate's estimate is linearised: the weighted mean of the score.
    factors = rng.uniform(0.5, 1.5, (20, df.height))
    has_pair = (c("y") + c("x")).is_not_nan()
    wide = df.with_columns(
        *((c("w") * pl.lit(f)).alias(f"r{j}") for j, f in enumerate(factors)),
        score=pl.when(has_pair).then(
            pl.lit(u) / c("w") * c("w").filter(has_pair).sum()
        ),
    )
    survey = npq.Survey("w", replicates=c(r"^r\d+$"), replicate_method="bootstrap")
    wanted |= {"score": npq.of("score").mean()}
    got, expected = wide.npq.estimate(wanted, survey=survey)["se"]
    assert got == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    "survey",
    [
        npq.Survey("w", strata="stratum", fraction=0.3),
        npq.Survey("w", strata="stratum", cluster=["cluster", "s"], fpc=[9, 5]),
        npq.Survey("w", strata="stratum", cluster="cluster", calibrated_on="g"),
    ],
    ids=["strata", "stages", "calibrated"],
)
def test_they_have_the_errors_of_their_formulas_in_means(rng, survey):
    df = households(rng).drop_nulls().drop_nans()
    covariance = npq.of(c("x") * c("y")).mean() - X.mean() * Y.mean()
    formulas = {
        "corr": covariance / (X.var(0) * Y.var(0)).sqrt(),
        "slope": covariance / X.var(0),
    }
    got, expected = (
        df.npq.estimate(wanted, survey=survey, interval="wald", by="g")
        for wanted in (BOTH, formulas)
    )
    assert_same(got, expected, 1e-7)


def test_a_correlations_limits_are_fishers_with_the_leverage(rng):
    n = 30
    x, noise = rng.normal(size=(2, n))
    df = pl.DataFrame({"x": x, "y": x + noise / 2, "w": 1.0})
    r, u = scores(df, "corr")
    columns = np.c_[np.ones(n), df.select("x", "y").to_numpy()]
    u = u / (1 - np.diag(columns @ np.linalg.pinv(columns)))
    half_width = stats.t.ppf(0.975, n - 1) * np.sqrt(n * u.var(ddof=1)) / (1 - r * r)
    expected = np.tanh(np.arctanh(r) + np.array([-half_width, half_width]))
    got = df.npq.estimate({"r": Y.corr(X)}).select("lower", "upper").row(0)
    assert got == pytest.approx(expected, rel=1e-6)


def test_a_slopes_limits_are_those_of_the_mean_of_its_hc3_scores(rng):
    df = pl.DataFrame({"x": rng.exponential(size=40), "y": rng.normal(size=40), "w": 1})
    estimate, u = scores(df.cast(float), "slope")
    columns = np.c_[np.ones(40), df["x"]]
    z = 40 * u / (1 - np.diag(columns @ np.linalg.pinv(columns)))
    of_scores = pl.DataFrame({"y": z - z.mean() + estimate})
    expected = of_scores.npq.estimate({"it": Y.mean()})
    got = df.npq.estimate({"it": Y.slope(X)})
    assert_same(got.drop("se"), expected.drop("se"), 1e-6)


def test_they_cover_in_small_samples_of_a_high_correlation(rng):
    x, noise = rng.normal(size=(2, 1000 * 30))
    y = 0.92 * x + np.sqrt(1 - 0.92**2) * noise
    df = pl.DataFrame({"trial": np.arange(1000).repeat(30), "x": x, "y": y})
    table = df.npq.estimate(BOTH, by="trial")
    covers = pl.lit(0.92).is_between("lower", "upper").mean()
    for _, rate in table.group_by("statistic").agg(covers).rows():
        assert 0.935 < rate < 0.985


def test_a_huge_offset_does_no_harm(rng):
    df = households(rng).with_columns((c("x") * 8).round() / 8)
    shifted = df.with_columns(c("x") + 1e9, c("y") - 1e9)
    got, expected = (d.npq.estimate(BOTH, survey=DESIGN) for d in (shifted, df))
    assert_same(got, expected, 1e-6)


def test_counts_are_repeated_rows(rng):
    df = households(rng, 60).with_columns(k=rng.integers(1, 4, 60))
    repeated = df[np.arange(60).repeat(df["k"])]
    got = df.npq.estimate(BOTH, counts="k", weights="w")
    assert_same(got, repeated.npq.estimate(BOTH, weights="w"))


def test_the_conditions_of_both_variables_apply(rng):
    df = households(rng)
    first, second = c("g") == "a", c("s") != "u"
    got = df.npq.estimate({"it": Y.where(first).corr(X.where(second))}, survey=DESIGN)
    expected = df.npq.estimate({"it": Y.corr(X)}, survey=DESIGN, where=first & second)
    assert_same(got, expected)


def test_they_can_be_compared_and_pooled(rng):
    df = households(rng)
    by_group = df.npq.estimate(BOTH, survey=DESIGN, by="g")["estimate"].to_numpy()
    gaps = df.npq.compare(BOTH, "g", survey=DESIGN)
    assert gaps["estimate"].to_numpy() == pytest.approx(by_group[2:] - by_group[:2])
    u_a, u_b = (
        scores(df.with_columns(pl.when(g=g).then("y")), "corr")[1] for g in "ab"
    )
    assert gaps["se"][0] == pytest.approx(design_se(df, u_b - u_a), rel=1e-6)

    pooled = {name: statistic.over() for name, statistic in BOTH.items()}
    got = df.npq.estimate(pooled, survey=DESIGN, by="g").filter(g="b")
    assert_same(got.drop("g", "n"), df.npq.estimate(BOTH, survey=DESIGN).drop("n"))


@pytest.mark.parametrize("imputed", ["y", "x", "yx"])
def test_either_variable_may_be_imputed(rng, imputed):
    df = households(rng, 80)
    sets = [
        df.with_columns(*(c(v) + rng.normal(size=80) for v in imputed), imputation=j)
        for j in range(3)
    ]
    wide = df.with_columns(**{f"{v}{j}": sets[j][v] for v in imputed for j in range(3)})
    y, x = (npq.imputed(c(f"^{v}\\d$")) if v in imputed else npq.of(v) for v in "yx")
    got = wide.npq.estimate({"corr": y.corr(x), "slope": y.slope(x)}, weights="w")
    each = np.array([[scores(d, name)[0] for name in BOTH] for d in sets])
    assert got["estimate"].to_numpy() == pytest.approx(each.mean(axis=0))
    stacked = pl.concat(sets).npq.estimate(BOTH, weights="w", imputation="imputation")
    assert_same(got, stacked)


@pytest.mark.parametrize("name", BOTH)
@pytest.mark.parametrize(("bad", "other"), ["xy", "yx"])
def test_an_infinity_is_refused_unless_its_pair_is_incomplete(name, bad, other):
    df = pl.DataFrame({bad: [1, 2, 4, 3, np.inf], other: [1, 3, 2, 5, 4]}, strict=False)
    with pytest.raises(ValueError, match=f'must be finite.*column "{bad}" has inf'):
        df.npq.estimate({name: BOTH[name]})
    df[4, other] = None
    assert df.npq.estimate({name: BOTH[name]})["n"].item() == 4


@pytest.mark.parametrize(
    ("y", "x", "expected", "message"),
    [
        ([1, 2, 4, 3], [0.1] * 4, [None, None], "slope is null, because its x"),
        ([1e9 + 0.1] * 4, [1, 2, 4, 3], [None, 0], "correlation is null, because one"),
        ([0.9, 0.6, 0.3, 0], [1, 2, 3, 4], [-1, -0.3], "no spread"),
    ],
    ids=["constant x", "constant y", "a line"],
)
def test_a_degenerate_sample_says_so(y, x, expected, message):
    df = pl.DataFrame({"y": y, "x": x, "w": [0.3, 1.1, 0.7, 0.2]}, strict=False)
    got = df.npq.estimate(BOTH, weights="w", details="all")
    for field in ("estimate", "lower", "upper"):
        assert got[field].to_list() == pytest.approx(expected)
    assert got["warning"].str.contains(message).any()
    assert not got["warning"].str.contains("floating point").any()


def test_no_complete_pair_gives_nulls():
    df = pl.DataFrame({"y": [1, None], "x": [None, 2]})
    assert df.npq.estimate(BOTH).select("estimate", "n").rows() == [(None, 0)] * 2


ANSWER = npq.of("x").randomized(npq.rr.warner(0.8))


@pytest.mark.parametrize(
    ("statistic", "message"),
    [
        (lambda: Y.corr(X.mean()), "x must be a Variable, a column name or"),
        (lambda: Y.corr(ANSWER), "x must not be a randomized Variable"),
        (lambda: ANSWER.slope("y"), "a randomized Variable has mean"),
        (lambda: Y.slope("level"), '"level" must be numeric.*slope, but is an Enum'),
        (lambda: Y.corr("text"), 'column "text"'),
    ],
)
def test_a_mistake_is_named(statistic, message):
    df = pl.DataFrame({"y": [1, 2], "x": [0, 1], "text": ["a", "b"]})
    df = df.with_columns(level=c("text").cast(pl.Enum(["a", "b"])))
    with pytest.raises(TypeError, match=message):
        df.npq.estimate({"it": statistic()})
