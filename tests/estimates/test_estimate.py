import numpy as np
import polars as pl
import pytest
from scipy import stats

import polars_npq as npq
from tests import plain
from tests.estimates import formulas
from tests.estimates.formulas import DESIGN, households
from tests.forms import assert_same, in_every_form, quietly
from tests.samples import SHAPES, awkward, groups

Y, X = npq.of("y"), npq.of("x")
LIMITS = ["estimate", "lower", "upper", "se", "n"]
REPORT = {
    "median": Y.median(),
    "spread": Y.quantile(0.75) / Y.quantile(0.25),
    "poor": Y.cdf(0.6 * Y.median(), strict=True),
    "below the mean": Y.cdf(Y.mean()),
    "at most 20": Y.cdf(20),
    "top": Y.share(0.8, 1),
    "Gini": Y.gini(),
    "Gini of u": Y.where(pl.col("s") == "u").gini(),
    "mixed": 1 - Y.total() / X.count() * -X.median(),
}
each_design = pytest.mark.parametrize(
    "options",
    [{}, {"weights": "w"}, {"survey": DESIGN}],
    ids=["plain", "weights", "survey"],
)


def present(df, name):
    df = df.filter(pl.col(name).is_not_nan())
    return df[name].to_numpy(), df["w"].to_numpy()


def plain_report(df):
    (y, w), (x, v) = present(df, "y"), present(df, "x")
    return [
        formulas.median(y, w),
        plain.quantile(y, 0.75, w) / plain.quantile(y, 0.25, w),
        formulas.mean(10 * y < 6 * formulas.median(y, w), w),
        formulas.mean(y <= formulas.mean(y, w), w),
        formulas.mean(y <= 20, w),
        formulas.share(y, w, 0.8, 1),
        formulas.gini(y, w),
        formulas.gini(*present(df.filter(s="u"), "y")),
        1 + w @ y / v.sum() * formulas.median(x, v),
    ]


def one(df, statistic, **options):
    return df.npq.estimate({"it": statistic}, **options).row(0, named=True)


@each_design
def test_estimates_follow_the_plain_formulas_in_every_form(rng, options):
    df = households(rng, 300)
    df = df if options else df.with_columns(w=1.0)
    with quietly():
        got = in_every_form(df, "estimate", REPORT, by="g", details=True, **options)
    assert got["statistic"].to_list() == 2 * list(REPORT)
    want = [value for group in groups(df) for value in plain_report(group)]
    assert got["estimate"].to_list() == pytest.approx(want, rel=1e-12)
    assert (got["lower"] <= got["estimate"]).all()
    assert (got["estimate"] <= got["upper"]).all()


def test_a_statistic_does_not_depend_on_the_others_in_its_table(rng, either_selection):
    df = households(rng, 400)
    for options in ({"weights": "w"}, {"survey": DESIGN}):
        with quietly():
            alone = [df.npq.estimate({k: v}, **options) for k, v in REPORT.items()]
            assert_same(df.npq.estimate(REPORT, **options), pl.concat(alone))


def test_errors_are_those_of_numerical_influence_functions(rng):
    df = households(rng, 120)
    y, x, w = (df[name].to_numpy() for name in "yxw")
    has_y, has_x, is_u = ~np.isnan(y), ~np.isnan(x), (df["s"] == "u").to_numpy()

    def on(mask, values, formula, *arguments):
        return lambda w: formula(values[mask], w[mask], *arguments)

    gini_u, mean_x = on(has_y & is_u, y, formulas.gini), on(has_x, x, formulas.mean)
    top, bottom = (on(has_y, y, formulas.share, *cuts) for cuts in ((0.8, 1), (0, 0.2)))
    cases = [
        (Y.gini(), on(has_y, y, formulas.gini)),
        (Y.share(0.25, 0.7), on(has_y, y, formulas.share, 0.25, 0.7)),
        (Y.share(0.8, 1) / Y.share(0, 0.2), lambda w: top(w) / bottom(w)),
        (
            Y.where(pl.col("s") == "u").gini() * X.mean() - Y.cdf(15),
            lambda w: gini_u(w) * mean_x(w) - formulas.mean(y[has_y] <= 15, w[has_y]),
        ),
        (Y.total() / X.count(), lambda w: w[has_y] @ y[has_y] / w[has_x].sum()),
    ]
    for statistic, formula in cases:
        want = formulas.design_se(df, formulas.influence(formula, w))
        with quietly():
            assert one(df, statistic, survey=DESIGN)["se"] == pytest.approx(
                want, rel=1e-6
            )


@pytest.mark.parametrize("shape", SHAPES)
def test_a_lone_quantile_is_that_of_quantile_interval(rng, shape, either_selection):
    df = awkward(rng, 200, shape).with_columns(
        stratum=pl.int_range(pl.len()) % 2, cluster=pl.int_range(pl.len()) % 9
    )
    p = [0.03, 0.25, 0.5, 0.9]
    calls = [({}, {"method": m}) for m in ("inverted_cdf", "linear", "floor")]
    calls += [
        ({"weights": "w"}, {"method": m}) for m in ("averaged_inverted_cdf", "linear")
    ]
    calls += [({"survey": DESIGN, "confidence": 0.8}, {})]
    for options, method in calls:
        wanted = {str(each): Y.quantile(each, **method) for each in p} | {
            "x": X.median()
        }
        with quietly():
            got = df.npq.estimate(wanted, by="g", details=True, **options)
            want = df.npq.quantile_interval(
                "y", p, by="g", details=True, **options, **method
            )
        got = got.filter(pl.col("statistic") != "x").drop("statistic")
        want = want.drop("p").rename({"quantile": "estimate"})
        assert got[LIMITS[:3]].equals(want[LIMITS[:3]])
        assert_same(got, want)


def test_a_resolution_interpolates_as_in_quantile_interval(rng):
    df = households(rng)
    for options in ({}, {"survey": DESIGN}):
        wanted = {"plain": Y.median(), "fine": npq.of("y", resolution=1).median()}
        got = df.npq.estimate(wanted, **options)[LIMITS].rows()
        for row, step in zip(got, (None, 1), strict=True):
            want = df.npq.quantile_interval("y", 0.5, resolution=step, **options)
            assert row == pytest.approx(want.row(0)[1:])
    with pytest.raises(ValueError, match='whole steps apart; column "x" has'):
        one(df, npq.of("x", resolution=1).median())


def test_a_proportion_has_wilsons_limits():
    for hits in (0, 3, 40):
        df = pl.DataFrame({"y": [True] * hits + [False] * (40 - hits)})
        # The sample's own variance makes the size n − 1, unless it shows none.
        n, t = 39 if hits == 3 else 40, stats.t.ppf(0.975, 39)
        share = hits / 40
        want = np.sort(np.roots([n + t * t, -2 * n * share - t * t, n * share**2]))
        for statistic in (Y.mean(), npq.of(~pl.col("y")).cdf(0)):
            got = one(df, statistic)
            assert [got["lower"], got["upper"]] == pytest.approx(want)


def test_a_mean_has_students_limits_with_the_long_side_widened(rng):
    y = rng.exponential(size=200)
    got, t = one(pl.DataFrame({"y": y}), Y.mean()), stats.t.ppf(0.975, 199)
    extra = stats.skew(y) / 200**0.5 * (2 * stats.norm.ppf(0.975) ** 2 + 1) / 6
    want = y.mean() + stats.sem(y) * np.array([-t, t + extra])
    assert [got["lower"], got["upper"]] == pytest.approx(want)


def test_smooth_limits_are_near_the_delta_methods(rng):
    z = rng.normal(size=(2, 20_000))
    df = pl.DataFrame({"y": 10 + z[0], "x": 20 + z[0] + z[1]})
    for statistic in (Y.mean() / X.mean(), X.median() - Y.mean(), Y.cdf(X.mean() / 2)):
        got = one(df, statistic)
        assert got["upper"] - got["lower"] == pytest.approx(3.92 * got["se"], rel=0.15)
    # The mean and median of normal values have the covariance σ²/n.
    want = np.sqrt((np.pi / 2 - 1) / 20_000)
    assert one(df, Y.median() - Y.mean())["se"] == pytest.approx(want, rel=0.25)
    # F(mean) has the score 1{y ≤ μ} + φ(0)·(y − μ).
    want = np.sqrt((0.25 - 1 / (2 * np.pi)) / 20_000)
    assert one(df, Y.cdf(Y.mean()))["se"] == pytest.approx(want, rel=0.1)


def test_arithmetic_with_numbers_carries_the_limits_along(rng):
    df = households(rng)
    median = one(df, Y.median(), weights="w")
    turned = one(df, 3 - 2 * Y.median(), weights="w")
    assert (turned["lower"], turned["upper"]) == (
        3 - 2 * median["upper"],
        3 - 2 * median["lower"],
    )
    assert turned["se"] == pytest.approx(2 * median["se"])
    inverse = one(df, np.float64(1) / Y.median(), weights="w")
    assert (inverse["lower"], inverse["upper"]) == (
        1 / median["upper"],
        1 / median["lower"],
    )
    same = one(df, npq.of("y").median() - npq.of(pl.col("y")).median(), weights="w")
    assert [same[name] for name in LIMITS[:4]] == [0, 0, 0, 0]


def test_a_computed_threshold_meets_the_value_that_it_means():
    df = pl.DataFrame({"y": [0.3, 3, 3, 3, 3] * 20})
    assert 0.1 * 3 > 0.3
    assert one(df, Y.cdf(0.1 * Y.median(), strict=True))["estimate"] == 0
    assert one(df, Y.cdf(0.1 * Y.median()))["estimate"] == 0.2
    assert one(df.cast(pl.Float32), Y.cdf(0.3))["estimate"] == 0.2


def test_each_variable_loses_only_its_own_rows(rng):
    df = households(rng)
    wanted = {"y": Y.mean(), "x": X.mean(), "both": Y.mean() - X.mean()}
    with pytest.warns(npq.NpqWarning, match="for 'both', .* not have the same rows"):
        got = df.npq.estimate(wanted, weights="w", details=True)
    y, x = pl.col("y").is_not_null(), pl.col("x").is_not_nan()
    for row, used in zip(got.iter_rows(named=True), (y, x, y | x), strict=True):
        w = df.filter(used)["w"].to_numpy()
        assert row["n"] == len(w)
        assert (row["weight"], row["n_effective"]) == pytest.approx(
            (w.sum(), plain.kish(w))
        )


def test_where_and_by_are_domains_of_the_design(rng):
    df, inside = households(rng), (pl.col("g") == "a") & (pl.col("cluster") > 0)
    df = df.with_columns(part=inside, nulled=pl.when(inside).then(True))

    def table(y, **options):
        wanted = {"total": y.total(), "ratio": y.mean() / y.median()}
        return df.npq.estimate(wanted, survey=DESIGN, **options)[LIMITS]

    with quietly():
        want = table(Y, where=inside)
        assert_same(table(Y, by="part").tail(2), want)
        assert_same(table(Y.where("nulled")), want)
        assert_same(
            table(Y.where(pl.col("g") == "a").where(pl.col("cluster") > 0)), want
        )
    scores = df.select((inside * pl.col("w") * pl.col("y")).fill_null(0)).to_series()
    assert want["se"][0] == pytest.approx(formulas.design_se(df, scores))


@each_design
def test_counts_equal_repeated_rows(rng, options):
    df = households(rng, 150).with_columns(k=rng.integers(0, 5, 150))
    long = df[np.arange(150).repeat(df["k"])]
    for method, arguments in (("estimate", ()), ("compare", ("g",))):
        with quietly():
            got, want = (
                getattr(frame.npq, method)(
                    REPORT, *arguments, details=True, **options, **more
                )
                for frame, more in ((df, {"counts": "k"}), (long, {}))
            )
        assert_same(got, want)


def test_simultaneous_limits_are_bonferronis(rng):
    df, wanted = households(rng), {"a": Y.mean(), "b": Y.median()}
    got = df.npq.estimate(wanted, by="g", simultaneous=True)
    assert_same(got, df.npq.estimate(wanted, by="g", confidence=0.975))


def test_margins_add_the_pooled_rows(rng):
    df = households(rng, 400)
    with quietly():
        got = (
            df.lazy()
            .npq.estimate(REPORT, survey=DESIGN, by="g", margins=True)
            .collect()
        )
        want = [
            df.npq.estimate(REPORT, survey=DESIGN, by=by)[LIMITS] for by in ("g", None)
        ]
    assert_same(got[LIMITS], pl.concat(want))


def test_an_enum_is_taken_in_its_own_order(rng):
    levels = pl.Enum(["poor", "fair", "good", "excellent"])
    codes = pl.Series("y", rng.integers(4, size=200)).scatter([3, 9], None)
    numbered = pl.DataFrame({"y": codes, "old": rng.random(200) < 0.5})
    df = numbered.with_columns(y=levels.categories.cast(levels).gather(codes))

    def shares(at):
        old = Y.where("old")
        return {"a": Y.cdf(at), "b": old.cdf(Y.median(), strict=True), "c": old.count()}

    assert_same(
        in_every_form(df, "estimate", shares("fair")), numbered.npq.estimate(shares(1))
    )
    got = df.npq.estimate({"median": Y.median()})
    want = df.npq.quantile_interval("y", 0.5)
    assert got["estimate"].dtype == levels
    assert got.row(0)[1:] == want.row(0)[1:]


def test_infinite_values_count_where_only_order_matters():
    df = pl.DataFrame({"y": [*range(90), *[np.inf] * 10]}, strict=False)
    assert one(df, Y.cdf(Y.median()))["estimate"] == 0.5
    assert one(df, Y.quantile(0.88))["upper"] == np.inf
    with pytest.raises(ValueError, match='must be finite.*column "y" has inf'):
        one(df, Y.gini())


def test_extreme_scales_change_nothing(rng):
    df = households(rng)
    wanted = {"Gini": Y.gini(), "ratio": Y.mean() / Y.median(), "top": Y.share(0.5, 1)}
    want = df.npq.estimate(wanted, survey=DESIGN)
    for y, w in ((2.0**80, 1e200), (2.0**-80, 1e-200)):
        scaled = df.with_columns(pl.col("y") * y, pl.col("w") * w)
        assert_same(scaled.npq.estimate(wanted, survey=DESIGN), want)


def test_a_ratio_of_totals_that_move_together_has_the_limits_of_their_contrast(rng):
    sizes = np.ceil(rng.lognormal(2, 0.5, 15)).astype(int)
    cluster = np.arange(15).repeat(sizes)
    x = rng.normal(600, 60, len(cluster))
    df = pl.DataFrame(
        {"x": x, "y": x * rng.normal(1.06, 0.02, 15)[cluster], "c": cluster}
    )
    design = npq.Survey(pl.lit(1), cluster="c")
    for ratio in (Y.total() / X.total(), Y.total() / Y.count() / X.mean()):
        with quietly():
            got = one(df, ratio, survey=design, details=True)
        reach = stats.t.ppf(0.975, got["df"]) * got["se"]
        for side in (got["estimate"] - got["lower"], got["upper"] - got["estimate"]):
            assert 0.95 < side / reach < 2
