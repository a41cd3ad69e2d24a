"""Each correction of docs/limits.md against its plain formula, and on a case that needs it."""

from dataclasses import replace

import numpy as np
import polars as pl
import polars.selectors as cs
import pytest
from scipy import linalg, stats

import polars_npq as npq
from tests import plain
from tests.estimates.formulas import DESIGN, gini, households, influence, share
from tests.forms import in_every_form, quietly
from tests.samples import replicated as stacked

Y, c = npq.of("y"), pl.col
LIMITS = "lower", "upper"
NHANES = npq.Survey("WTMEC2YR", strata="SDMVSTRA", cluster="SDMVPSU")


def one(df, statistic, **options):
    with quietly():
        found = df.npq.estimate({"it": statistic}, details="all", **options)
    return found.row(0, named=True)


def limits(row):
    return pytest.approx((row["lower"], row["upper"]))


def by_cluster(df, **columns):
    return df.group_by("stratum", "cluster").agg(**columns).sort("stratum", "cluster")


def with_factors(df, factors, method, **options):
    """Return the rows and their design, from (clusters, replicates) factors."""
    names = [f"r{r}" for r in range(factors.shape[1])]
    survey = npq.Survey(
        "w",
        replicates=cs.matches(r"^r\d"),
        replicate_method=method,
        replicate_factors=True,
        **options,
    )
    own = pl.DataFrame(factors[df["cluster"].to_numpy()], names, orient="row")
    return df.hstack(own), survey


def unequal_clusters(rng, count=12, size=10):
    cluster = np.arange(count).repeat(size)
    columns = {
        "w": rng.lognormal(0, 0.8, count)[cluster],
        "y": rng.normal(5, 1, len(cluster)),
    }
    return pl.DataFrame({"cluster": cluster, "stratum": cluster // 2, **columns})


def wilson(p, n, df):
    pull = stats.t.ppf(0.975, df) ** 2 / n
    reach = np.sqrt(pull * p * (1 - p) + pull**2 / 4)
    return (p + pull / 2 + np.array([-reach, reach])) / (1 + pull)


def test_a_mean_of_a_domain_of_clusters(rng):
    """Satterthwaite's degrees of freedom and Johnson's term, each with a fraction."""
    df = households(rng).with_columns(f=c("stratum") * 0.3)
    inside = (
        (c("y") > 0) & (c("g") == "a") & ((c("stratum") != 1) | (c("cluster") != 2))
    )
    w = (c("w") * inside).fill_null(0)
    mean = (w * c("y")).sum() / w.sum()
    df = df.with_columns(u=w * (c("y") - mean) / w.sum(), inside=inside, x=1)
    units = by_cluster(df, w=w.sum(), u=pl.sum("u"), f=pl.first("f"))
    units = units.with_columns(c("u") - c("u").mean().over("stratum"))
    weight, strata, f, u = units["w", "stratum", "f", "u"].to_numpy().T
    degrees, se = (
        plain.satterthwaite(weight, strata, f),
        np.sqrt((1 - f) @ u**2 * 4 / 3),
    )
    expected = plain.mean_limits(
        df.select(mean).item(), se, degrees, plain.johnson(u, f)
    )

    options = {
        "survey": replace(DESIGN, fraction="f"),
        "where": "inside",
        "details": True,
    }
    with quietly():
        tables = [
            in_every_form(df, "estimate", {"mean": Y.mean()}, **options),
            df.npq.fractile_means("y", "x", k=1, edges="fixed", **options),
            df.npq.rr_estimate("y", "mean", 1, decoy={0: 1}, **options),
        ]
    for table in tables:
        got = table.select("df", "se", *LIMITS).row(0)
        assert got == pytest.approx((degrees, se, *expected))


def test_a_stratum_of_two_clusters_takes_the_skewness_of_its_rows(rng):
    df = unequal_clusters(rng).with_columns(c("y").exp())
    row = one(df, Y.mean(), survey=DESIGN)
    u = c("w") * (c("y") - row["estimate"])
    u = df.select(u - u.mean().over("stratum")).to_series().to_numpy()
    expected = plain.mean_limits(
        row["estimate"], row["se"], row["df"], plain.johnson(u)
    )
    assert expected == limits(row)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_long_side_of_weighted_rows(rng, sign):
    y, w = sign * rng.lognormal(size=60), 1 / rng.random(60)
    row = one(pl.DataFrame({"y": y, "w": w}), Y.mean(), weights="w")
    term = plain.johnson(w * (y - row["estimate"]))
    assert (row["df"], row["design_df"]) == pytest.approx((plain.satterthwaite(w), 59))
    assert plain.mean_limits(row["estimate"], row["se"], row["df"], term) == limits(row)


def test_replicates_that_show_their_clusters_have_the_linearised_df(rng):
    df = unequal_clusters(rng)
    weights = by_cluster(df, w=pl.sum("w"))["w"].to_numpy()
    signs = linalg.hadamard(8)[np.arange(12) // 2 + 1] * np.resize([[1], [-1]], (12, 1))
    for design, strata in (
        (with_factors(df, (1 - np.eye(12)) * 12 / 11, "jk1"), 0),
        (with_factors(df, 1 + signs / 2, "brr", fay=0.5), np.arange(12) // 2),
    ):
        got = one(design[0], Y.mean(), survey=design[1])["df"]
        assert got == pytest.approx(plain.satterthwaite(weights, strata), rel=1e-5)


@pytest.mark.parametrize("heaviest", [1, 300])
def test_other_replicates_take_the_least_of_their_rank_and_the_rows_df(rng, heaviest):
    w = np.r_[heaviest, np.ones(199)]
    df = pl.DataFrame({"cluster": range(200), "y": rng.normal(size=200), "w": w})
    df, survey = with_factors(df, rng.uniform(0.5, 1.5, (200, 10)), "bootstrap")
    mean, median = (one(df, s, survey=survey) for s in (Y.mean(), Y.median()))
    assert mean["design_df"] == median["design_df"] == 9
    assert mean["df"] == pytest.approx(min(9, plain.satterthwaite(w)))
    assert median["df"] == pytest.approx(min(9, 199 * plain.kish(w) / 200))


def test_a_quantiles_df_shrink_with_unequal_clusters(rng):
    df = unequal_clusters(rng)
    evenness = plain.kish(by_cluster(df, w=pl.sum("w"))["w"].to_numpy()) / 12
    assert one(df, Y.median(), survey=DESIGN)["df"] == pytest.approx(6 * evenness)
    wide, survey = with_factors(df, (1 - np.eye(12)) * 12 / 11, "jk1")
    assert one(wide, Y.median(), survey=survey)["df"] == pytest.approx(11 * evenness)
    # They never fall below 1.
    pair = df.with_columns(w=1 + 9 * c("cluster")).filter(c("cluster") < 2)
    assert one(pair, Y.median(), survey=DESIGN)["df"] == 1


def test_a_lost_replicate_is_left_out_of_the_scale(rng):
    df, factors = unequal_clusters(rng), rng.uniform(0.2, 1.8, (12, 100))
    factors[:4, 0] = 0
    df, survey = with_factors(df, factors, "bootstrap")
    y, w = df.filter(c("cluster") < 4)["y", "w"].to_numpy().T
    others = factors[:4, 1:].repeat(10, axis=0).T * w
    gaps = others @ y / others.sum(axis=1) - np.average(y, weights=w)
    row = one(df, Y.mean(), survey=survey, where=c("cluster") < 4)
    assert row["se"] == pytest.approx(np.sqrt(gaps @ gaps / 98))
    assert "left out of that domain's variance" in row["warning"]


def test_fays_replicates_warn_of_three_clusters(rng):
    df, factors = unequal_clusters(rng), 1 + linalg.hadamard(16)[1:13] / 2
    df, fay = with_factors(df, factors, "brr", fay=0.5)
    for survey in (fay, replace(fay, replicate_method="sdr", fay=0)):
        three, four = (
            one(df, Y.mean(), survey=survey, where=c("cluster") < k) for k in (3, 4)
        )
        assert "three clusters or fewer" in three["warning"]
        assert "three clusters" not in (four["warning"] or "")


@pytest.mark.parametrize("statistic", [Y.mean(), Y.median()])
def test_fays_replicates_warn_if_their_factor_is_left_out(rng, statistic):
    df, signs = unequal_clusters(rng), linalg.hadamard(16)[1:13]
    for step, fay, warns in ((0.5, 0, True), (0.5, 0.5, False), (1, 0, False)):
        file, survey = with_factors(df, 1 + step * signs, "brr", fay=fay)
        with quietly():
            found = in_every_form(
                file, "estimate", {"it": statistic}, survey=survey, details="all"
            )
        assert ("pass Fay's factor" in (found["warning"].item() or "")) == warns


@pytest.mark.parametrize(
    ("statistic", "formula", "tail"),
    [
        (Y.share(0.9, 1), lambda y, w: share(y, w, 0.9, 1), 0.1),
        (Y.gini(), gini, 0.5),
    ],
)
def test_a_share_is_widened_for_few_clusters_and_a_thin_tail(
    rng, statistic, formula, tail
):
    y, w = rng.lognormal(0, 0.5, 80), rng.uniform(1, 3, 80)
    row = one(pl.DataFrame({"y": y, "w": w}), statistic, weights="w")
    u = influence(lambda w: formula(y, w), w)
    se = u.std(ddof=1) * 80**0.5
    widening = 1 + 1 / row["df"] + 1 / (tail * plain.kish(w))
    expected = plain.mean_limits(
        formula(y, w), se * widening, row["df"], plain.johnson(u)
    )
    assert row["se"] == pytest.approx(se)
    assert expected == limits(row)


@pytest.mark.parametrize(("n", "thin"), [(240, True), (250, False)])
def test_a_share_of_few_rows_warns(n, thin):
    df = pl.DataFrame({"y": np.arange(n)})
    for statistic in (Y.share(0.9, 1), Y.share(0.5, 1) / Y.share(0, 0.1)):
        assert (
            "25 effective rows beyond" in (one(df, statistic)["warning"] or "")
        ) == thin


@pytest.mark.parametrize(
    ("sizes", "capped"), [([10, 190, 190, 10], False), ([1, 199, 24, 1], True)]
)
def test_a_proportion_has_the_size_that_gives_its_error(sizes, capped):
    """Strata make it precise. With few yeses that is not believed."""
    y = np.repeat([True, False, True, False], sizes)
    df = pl.DataFrame({"y": y, "h": np.arange(len(y)) // 200})
    survey = npq.Survey(strata="h")
    row = one(df, Y.mean(), survey=survey)
    p, se = row["estimate"], row["se"]
    assert p * (1 - p) / se**2 > 2 * len(y)
    assert wilson(p, len(y) if capped else p * (1 - p) / se**2, row["df"]) == limits(
        row
    )
    if not capped:
        percent = one(df, npq.of(c("y") * 100).mean(), survey=survey)
        assert se == pytest.approx(0.0109, abs=5e-5)
        assert row["upper"] == pytest.approx(percent["upper"] / 100, abs=1e-4)
    for same in (Y.total() / Y.count(), 1 - Y.cdf(0)):
        other = one(df, same, survey=survey)
        assert (other["lower"], other["upper"]) == limits(row)


@pytest.mark.parametrize(("yeses", "fraction"), [(0, 0.75), (3, 0.75), (3, 0)])
def test_a_sampling_fraction_raises_a_rare_proportions_size(yeses, fraction):
    # The yeses are light, so their own error would give a size above the rows.
    yes = np.arange(100) < yeses
    df = pl.DataFrame({"y": yes, "w": np.where(yes, 0.2, 1)})
    row = one(df, Y.mean(), survey=npq.Survey("w", fraction=fraction))
    assert wilson(row["estimate"], 100 / (1 - fraction), row["df"]) == limits(row)


@pytest.mark.parametrize(
    ("n", "far", "warns"),
    [(10, 1, False), (10, 3, True), (400, 6, False), (400, 11, True)],
)
def test_skewness_warns_only_beyond_both_bounds(n, far, warns):
    y = stats.norm.ppf((np.arange(n) + 0.5) / n)
    y[-1] += far * (2 if n == 10 else 1.6)
    u = y - y.mean()
    skewness, bounds = np.sum(u**3) / (u @ u) ** 1.5, [0.3, 1.5 / (n - 1) ** 0.5]
    assert skewness > min(bounds)
    assert (skewness > max(bounds)) == warns
    assert (one(pl.DataFrame({"y": y}), Y.mean())["warning"] is not None) == warns


def test_a_smooth_formula_is_the_mean_of_its_score(rng):
    df = households(rng).drop_nans().drop_nulls()
    row = one(df, Y.total() / npq.of("x").total(), survey=DESIGN)
    x_mean = df.select(c("x").dot("w") / pl.sum("w")).item()
    score = row["estimate"] + (c("y") - row["estimate"] * c("x")) / x_mean
    alone = one(df, npq.of(score).mean(), survey=DESIGN)
    for name in ("estimate", "se", "df", "deff", *LIMITS):
        assert row[name] == pytest.approx(alone[name])


def test_a_denominator_that_cannot_be_negative_leaves_the_limits(rng):
    df = unequal_clusters(rng, 4).with_columns(w=1 + 30 * (c("cluster") == 0), x=2)
    assert one(df, npq.of("x").total(), survey=DESIGN)["lower"] < 0
    row, mean = (
        one(df, s, survey=DESIGN)
        for s in (2 * Y.total() / npq.of("x").total(), Y.mean())
    )
    assert (mean["lower"], mean["upper"]) == limits(row)


def test_a_denominator_that_may_be_zero_gives_no_limits(rng):
    df = pl.DataFrame({"y": rng.normal(5, 1, 40), "x": np.linspace(-1, 1.1, 40)})
    row = one(df, Y.mean() / npq.of("x").mean())
    assert (row["lower"], row["upper"]) == (None, None)
    assert "denominator's own interval holds zero" in row["warning"]
    assert one(df, Y.mean() / npq.of(c("x") + 0.9).mean())["lower"] > 0


def test_a_difference_of_proportions_has_newcombes_limits():
    df = pl.DataFrame(
        {"y": [1] * 2 + [0] * 58 + [1] * 9 + [0] * 31, "s": [0] * 60 + [1] * 40}
    )
    (a, a_limits), (b, b_limits) = (
        (p, wilson(p, n - 1, 39)) for p, n in ((9 / 40, 40), (2 / 60, 60))
    )
    reach = np.hypot(a_limits - a, b_limits[::-1] - b)
    expected = pytest.approx(a - b + reach * [-1, 1])
    assert df.npq.compare({"it": Y.mean()}, "s").select(LIMITS).row(0) == expected
    low, high = (Y.where(c("s") == s).mean() for s in (0, 1))
    assert df.npq.estimate({"it": high - low}).select(LIMITS).row(0) == expected


def test_proportions_are_never_merged_into_one_score(rng):
    df = pl.DataFrame({"y": np.arange(50) < 3, "x": np.zeros(50), "g": 0})
    other = df.with_columns(y=pl.Series(rng.normal(size=50)), g=1)
    both = pl.concat([df, other], how="vertical_relaxed")
    with quietly():
        got = both.npq.estimate({"it": Y.mean() + npq.of(c("x") + 2).mean()}, by="g")
    assert got.select(LIMITS).row(0) == pytest.approx(2 + wilson(0.06, 49, 49))
    assert (2 + one(other, Y.mean())["upper"]) == pytest.approx(got["upper"][1])


def test_a_formula_has_the_least_df_of_its_parts(rng):
    df = pl.DataFrame({"y": rng.normal(size=108), "s": np.arange(108) < 8})
    few, many = (Y.where(c("s") == s).mean() for s in (True, False))
    for statistic in (few - many, many - few):
        row = one(df, statistic)
        assert (row["df"], row["design_df"]) == (7, 7)
    assert df.npq.compare({"it": Y.mean()}, "s", details=True)["df"].item() == 7


def test_a_formula_of_quantiles_has_the_error_of_its_width(rng):
    row = one(households(rng), Y.quantile(0.8) / Y.quantile(0.2), weights="w")
    t = stats.t.ppf(0.975, row["df"])
    assert row["se"] == pytest.approx((row["upper"] - row["lower"]) / (2 * t))


def covered(table, truth):
    return ((table["lower"] <= truth) & (table["upper"] >= truth)).mean()


BANDS = np.array([2.5, 7.5, 12.5, 17.5, 22.5, 30, 40, 50, 60, 70, 87.5, 100])
BANDED = BANDS.repeat([2, 4, 6, 6, 7, 10, 9, 7, 7, 6, 13, 23])


def swept(y, part):
    """The limits of the share up to part·mean, over the whole edge of the region."""
    n, mean, s = len(y), y.mean(), np.sin(np.linspace(-np.pi / 2, np.pi / 2, 41))
    below, u = y <= part * mean, y - mean
    ends = plain.mean_limits(mean, stats.sem(y), n - 1, plain.johnson(u))
    lines = part * np.interp(s, [-1, 0, 1], [ends[0], mean, ends[1]])
    shares, rho = (y <= lines[:, None]).mean(axis=1), np.corrcoef(y, below)[0, 1]
    down, up = wilson(below.mean(), n - 1, n - 1) - below.mean()
    room = np.sqrt((1 - rho**2) * (1 - s**2))
    found = shares + np.interp(
        [rho * s - room, rho * s + room], [-1, 0, 1], [down, 0, up]
    )
    return found.min(), found.max()


def test_a_threshold_is_swept_across_a_heap_within_its_reach():
    y = BANDED.repeat(4)
    for gap in (-0.5, -0.2, 0.2, 0.5):
        part = 30 / (y.mean() + gap * 2 * stats.sem(y))
        row = one(pl.DataFrame({"y": y}), Y.cdf(part * Y.mean()))
        assert (row["lower"], row["upper"]) == pytest.approx(swept(y, part), abs=5e-4)


def test_a_threshold_among_smooth_values_is_not_swept(rng):
    """The sweep would follow the noise of F, and only add width."""
    y = rng.lognormal(0, 0.7, (40, 400))
    got = stacked(40, y=y).npq.estimate({"it": Y.cdf(Y.mean())}, by="trial")
    widths = np.ptp([swept(each, 1) for each in y], axis=1)
    assert np.mean((got["upper"] - got["lower"]).to_numpy() / widths) < 0.97


@pytest.mark.parametrize("part", [1, 0.55])
def test_the_share_below_a_mean_follows_the_steps_of_banded_incomes(rng, part):
    df = stacked(300, y=rng.choice(BANDED, (300, 400)))
    got = df.npq.estimate({"it": Y.cdf(part * Y.mean())}, by="trial")
    assert covered(got, np.mean(part * BANDED.mean() >= BANDED)) > 0.92


def test_the_error_of_a_poverty_rate_on_heaped_incomes(rng):
    incomes = npq.datasets.simulated_survey(20_000)["income"].drop_nulls().to_numpy()
    df = stacked(200, y=rng.choice(incomes, (200, 2000)))
    got = df.npq.estimate({"it": Y.cdf(0.6 * Y.median(), strict=True)}, by="trial")
    assert 0.85 < got["se"].mean() / got["estimate"].std() < 1.3
    assert covered(got, np.mean(incomes < 0.6 * np.median(incomes))) > 0.92


def test_two_rare_weighted_proportions_are_seldom_told_apart(rng):
    shape = (1000, 1000)
    y, w = rng.random(shape) < 0.02, rng.lognormal(0, 0.8, shape)
    df = stacked(1000, y=y, w=w, s=np.arange(1000) % 2)
    with quietly():
        got = df.npq.compare({"it": Y.mean()}, "s", weights="w", by="trial")
    assert covered(got, 0) > 0.92


def test_a_stratum_taken_whole_gives_no_warning_of_skewness():
    y = np.r_[np.arange(39), 1e6, np.arange(60)]
    df = pl.DataFrame({"y": y, "f": np.arange(100) < 40}).cast(pl.Float64)
    survey = npq.Survey(50 - 49 * c("f"), strata="f", fraction="f")
    got = df.npq.estimate({"total": Y.total()}, survey=survey)
    estimate, lower, upper = got["estimate", "lower", "upper"].row(0)
    assert estimate - lower == pytest.approx(upper - estimate)


def test_a_small_domain_of_nhanes_has_limits_that_are_possible(reference_data):
    df = reference_data("nhanes_2009_2012").filter(SurveyYr="2011_12")
    where = (c("Race1") == "Mexican") & (c("Gender") == "male") & (c("Age") // 10 == 7)
    row = one(df, npq.of("BMI").mean(), survey=NHANES, where=where)
    assert 20 < row["lower"] < row["estimate"] < row["upper"] < 35


def test_one_wild_value_in_nhanes_warns(reference_data):
    df, mean = reference_data("nhanes_2009_2012"), npq.of("BMI").mean()
    assert one(df, mean, survey=NHANES)["warning"] is None
    df = df.with_columns(df["BMI"].scatter(0, 1e6))
    assert "a few rows or clusters decide" in one(df, mean, survey=NHANES)["warning"]


def test_two_schools_from_each_county(rng, reference_data):
    schools = (
        reference_data("apipop").select("cnum", y=c("sch.wide") == "Yes").sort("cnum")
    )
    size = schools["cnum"].unique_counts().to_numpy().astype(int)
    first = rng.integers(size, size=(500, len(size)))
    second = (first + rng.integers(1, size, size=first.shape)) % size
    rows = np.hstack([first, second]) + np.tile(np.cumsum(size) - size, 2)
    own = {"size": np.tile(size, 2), "h": np.tile(np.arange(len(size)), 2)}
    df = stacked(500, y=schools["y"].to_numpy()[rows], **own)
    survey = npq.Survey(c("size") / 2, strata=["trial", "h"], fpc="size")
    got = df.npq.estimate({"it": Y.mean()}, survey=survey, by="trial")
    assert covered(got, schools["y"].mean()) > 0.93
