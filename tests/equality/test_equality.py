"""`equality_test` against a plain version of its rule, on each row's r."""

import numpy as np
import polars as pl
import polars.selectors as cs
import pytest
from scipy import stats

import polars_npq as npq
from tests.forms import assert_same, in_every_form, quietly

FIELDS = ["f", "df1", "df2", "pvalue"]
Y, BAND = npq.of("y"), npq.of("band")
DESIGN = npq.Survey("w", strata="h", cluster="c")
REPORT = {"table": BAND.proportions(), "mean": Y.mean(), "median": Y.median()}


def people(rng, n=480):
    """Three samples that cut across four strata of six clusters."""
    c = np.arange(n) % 24
    y = rng.lognormal(rng.normal(0, 0.2, 24)[c], 0.5)
    return pl.DataFrame(
        {
            "h": c // 6,
            "c": c,
            "w": rng.uniform(1, 4, n),
            "s": rng.choice(3, n, p=[0.25, 0.35, 0.4]),
            "y": y,
            "x": y + rng.normal(size=n),
            "band": np.digitize(y, [0.7, 1.1, 1.6]),
            "g": rng.integers(2, size=n),
        }
    )


def evidence(df, r_of, clustered):
    """Return θ, s, S, V and ν. `r_of` gives r for one sample's rows, with their weights."""
    w, labels = df["w"].to_numpy(), df["s"].to_numpy()
    masks = [labels == label for label in np.unique(labels)]
    by_sample = [
        np.column_stack([r_of(df.filter(i), w[i] / w[i].sum())]) for i in masks
    ]
    r = np.zeros((len(w), by_sample[0].shape[1]))
    for i, of_sample in zip(masks, by_sample, strict=True):
        r[i] = of_sample
    theta = np.concatenate([w[i] @ r[i] / w[i].sum() for i in masks])
    s = np.array([w[i].sum() for i in masks]) / w.sum()
    centred = r - w @ r / w.sum()
    spread = (centred.T * w) @ centred / w.sum()
    u = np.hstack([(i * w / w[i].sum())[:, None] * centred for i in masks])
    if not clustered:
        return theta, s, spread, len(w) * np.cov(u.T), len(w) - 1
    totals = np.array([u[df["c"] == c].sum(axis=0) for c in range(24)])
    covariance = sum(6 * np.cov(stratum.T) for stratum in np.split(totals, 4))
    return theta, s, spread, covariance, 20


def matrix(s, spread, n):
    inverse = np.linalg.pinv(spread, 1e-10)
    return n * np.kron(np.diag(s) - np.outer(s, s), inverse)


def rule(n, theta, s, spread, covariance, nu, sparse=False):
    form = matrix(s, spread, n)
    effects = form @ covariance
    q = (len(s) - 1) * np.linalg.matrix_rank(spread, 1e-10)
    f = theta @ form @ theta / max(np.trace(effects), q * sparse)
    d = np.trace(effects) ** 2 / np.trace(effects @ effects)
    d = q if d >= nu else min(q, ((nu + 1) * d - 2) / (nu - d))
    return f, d, d * nu, stats.f.sf(f, d, d * nu)


def plain(df, r_of, clustered=False, sparse=False):
    return rule(df.height, *evidence(df, r_of, clustered), sparse)


def indicators(df, a):
    return np.eye(4)[df["band"]]


def values(df, a):
    return df["y"].to_numpy()


def by_influence(statistic):
    """Return r as the estimate plus its numerical derivative by each row's weight."""

    def r_of(df, a):
        y, x, step = df["y"].to_numpy(), df["x"].to_numpy(), 1e-6 * (np.eye(len(a)) - a)
        moved = [statistic(y, x, a + h) - statistic(y, x, a - h) for h in step]
        return statistic(y, x, a) + np.array(moved) / 2e-6

    return r_of


def correlation(y, x, a):
    dy, dx = y - a @ y, x - a @ x
    return a @ (dy * dx) / np.sqrt((a @ dy**2) * (a @ dx**2))


def slope(y, x, a):
    return a @ (y * (x - a @ x)) / (a @ (x - a @ x) ** 2)


X, HIGH = npq.of("x"), pl.col("x") > 1
SMOOTH = {
    "table": (BAND.proportions(), indicators),
    "percentages": (100 * BAND.proportions(), indicators),
    "complements": (1 - BAND.proportions(), indicators),
    "cdf": (Y.cdf([0.8, 1.5]), lambda df, a: values(df, a)[:, None] <= [0.8, 1.5]),
    "mean": (Y.mean(), values),
    "Gini": (Y.gini(), by_influence(lambda y, x, a: a @ abs(y[:, None] - y) @ a / (2 * a @ y))),
    "ratio": (Y.total() / X.total(), by_influence(lambda y, x, a: (a @ y) / (a @ x))),
    "log": (Y.mean().log(), by_influence(lambda y, x, a: np.log(a @ y))),
    "domains": (
        Y.where(HIGH).mean() - Y.mean(),
        by_influence(lambda y, x, a: a @ (y * (x > 1)) / (a @ (x > 1)) - a @ y),
    ),
    "counts": (Y.where(HIGH).count() / Y.count(), lambda df, a: df["x"] > 1),
    "corr": (Y.corr("x"), by_influence(correlation)),
    "slope": (Y.slope("x"), by_influence(slope)),
}  # fmt: skip


@pytest.mark.parametrize("options", [{"weights": "w"}, {"survey": DESIGN}])
def test_smooth_statistics_follow_the_plain_rule(rng, options):
    df = people(rng, 288)
    wanted = {label: statistic for label, (statistic, _) in SMOOTH.items()}
    with quietly():
        got = df.npq.equality_test(wanted, "s", **options)
    assert got["statistic"].to_list() == list(SMOOTH)
    assert (got["n"] == df.height).all()
    want = [plain(df, r_of, "survey" in options) for _, r_of in SMOOTH.values()]
    np.testing.assert_allclose(got.select(FIELDS), want, rtol=1e-6)


def test_the_statistic_of_a_table_is_pearsons(rng):
    df = people(rng)
    got = df.npq.equality_test(BAND.proportions(), "s", details="all").row(
        0, named=True
    )
    counts = stats.contingency.crosstab(df["s"], df["band"]).count
    pearson = stats.chi2_contingency(counts)
    assert got["f"] * got["deff"] * pearson.dof == pytest.approx(pearson.statistic)


def quantile_r(p):
    """The longer side of `estimate`'s interval sets the slope of each indicator."""

    def r_of(df, a):
        y, n = df["y"].to_numpy(), df.height
        got = df.npq.estimate(Y.quantile(p), weights="w", details=True)
        q, lower, upper, nu = got.select("estimate", "lower", "upper", "df").row(0)
        sides = [below - a @ below for below in (y < q, y <= q)]
        errors = [np.sqrt(n / (n - 1) * a**2 @ side**2) for side in sides]
        c = max(q - lower, upper - q) / (stats.t.ppf(0.975, nu) * max(errors))
        return q - c * sides[np.argmax(errors)]

    return r_of


@pytest.mark.parametrize("step", [0.001, 0.2])
def test_quantiles_follow_the_plain_rule(rng, step):
    df = people(rng).with_columns((pl.col("y") / step).round() * step)
    wanted = [Y.median(), Y.quantile([0.25, 0.75]).alias("two")]
    got = df.npq.equality_test(wanted, "s", weights="w")
    pair = quantile_r(0.25), quantile_r(0.75)
    want = [
        plain(df, quantile_r(0.5)),
        plain(df, lambda df, a: np.column_stack([r_of(df, a) for r_of in pair])),
    ]
    np.testing.assert_allclose(got.select(FIELDS), want, rtol=1e-8)


def test_a_threshold_that_is_estimated_brings_its_error(rng):
    """With two large samples, F is nearly the square of the gap over its error."""
    df = people(rng, 24_000).with_columns(pl.col("s") % 2)
    wanted = [Y.cdf(0.8 * Y.median()), Y.quantile(0.9) / Y.quantile(0.1)]
    wanted += [Y.poverty_gap(Y.mean()), Y.quantile(X.cdf(1.0))]
    gaps = df.npq.compare(wanted, "s")
    got = df.npq.equality_test(wanted, "s")
    np.testing.assert_allclose(got["f"], (gaps["estimate"] / gaps["se"]) ** 2, rtol=0.3)


def test_a_sparse_table_has_at_least_the_design_effects_of_a_simple_sample():
    ones = np.r_[np.zeros(100), np.ones(20), np.zeros(1980)].astype(int)
    df = pl.DataFrame({"s": np.arange(2100) >= 100, "y": ones, "w": 1.0})
    got = df.npq.equality_test([Y.proportions(), Y.mean()], "s")
    np.testing.assert_allclose(got.select(FIELDS), [plain(df, values, sparse=True)] * 2)
    assert plain(df, values)[3] < 0.001 < 0.3 < got["pvalue"][0]


def test_every_form_agrees_and_groups_are_tested_apart(rng):
    df = people(rng)
    # The second group lacks a sample, and the first a category.
    df = df.filter(~((pl.col("g") == 1) & (pl.col("s") == 1)))
    df = df.filter(~((pl.col("g") == 0) & (pl.col("band") == 3)))
    with quietly():
        got = in_every_form(df, "equality_test", REPORT, "s", weights="w", by="g")
        apart = [
            df.filter(g=g).npq.equality_test(REPORT, "s", weights="w") for g in (0, 1)
        ]
    assert_same(got.drop("g"), pl.concat(apart))


def test_a_statistic_leaves_out_the_rows_and_samples_without_its_values(rng):
    gaps = pl.when((pl.col("s") != 1) & (pl.col("x") > 0)).then("y")
    df = people(rng).with_columns(y=gaps)
    got = df.npq.equality_test(npq.of(["y", "x"]).mean(), "s", weights="w")
    assert got.columns == ["variable", "statistic", *FIELDS, "n"]
    assert got["n"].to_list() == [df["y"].count(), df.height]
    want = plain(df.drop_nulls(), values), plain(df, lambda df, a: df["x"])
    np.testing.assert_allclose(got.select(FIELDS), want)


def test_counts_stand_for_repeated_rows(rng):
    df = people(rng).with_columns(k=rng.integers(1, 4, 480))
    repeated = df[np.arange(480).repeat(df["k"])]
    for options in ({"weights": "w"}, {"survey": npq.Survey("w", strata="h")}):
        got = df.npq.equality_test(REPORT, "s", counts="k", details=True, **options)
        assert_same(
            got, repeated.npq.equality_test(REPORT, "s", details=True, **options)
        )


def test_margins_add_the_test_of_all_the_rows(rng):
    df = people(rng)
    got = df.npq.equality_test(REPORT, "s", by="g", margins=True)
    assert_same(got.tail(3)[:, -6:], df.npq.equality_test(REPORT, "s"))


def test_units_and_the_scale_of_the_weights_do_not_matter(rng):
    df = people(rng)
    scaled = df.with_columns(y=pl.col("y") * 1e-3 + 1e4, w=pl.col("w") * 1e200)
    for options in ({"weights": "w"}, {"survey": DESIGN}):
        got, want = (d.npq.equality_test(REPORT, "s", **options) for d in (scaled, df))
        assert_same(got, want, 1e-5)


def test_replicates_are_near_linearisation(rng):
    df = people(rng, 2400)
    mates = (pl.col("h") == r // 6 for r in range(24))
    factors = {
        f"r{r}": pl.when(c=r).then(0).when(mate).then(6 / 5).otherwise(1)
        for r, mate in enumerate(mates)
    }
    survey = npq.Survey(
        "w",
        replicates=cs.matches(r"^r\d"),
        replicate_method="jkn",
        replicate_strata=np.arange(24) // 6,
        replicate_factors=True,
    )
    # One sample has no values, and so no mean in any replicate.
    wanted = {**REPORT, "two": Y.where(pl.col("s") > 0).mean()}
    got = df.with_columns(**factors).npq.equality_test(wanted, "s", survey=survey)
    want = df.npq.equality_test(wanted, "s", survey=DESIGN)
    np.testing.assert_allclose(got["f"], want["f"], rtol=0.03)


def test_calibration_sharpens_a_test_of_what_it_explains(rng):
    """Each sample's total of x is known, so only the residuals of y on x vary."""
    df = people(rng).with_columns(y=pl.col("x") + rng.normal(0, 0.1, 480))
    df = df.with_columns(
        **{f"x{s}": pl.col("x") * (pl.col("s") == s) for s in range(3)}
    )
    survey = npq.Survey("w", calibrated_on=[pl.col("s").cast(str), "x0", "x1", "x2"])
    got = df.npq.equality_test(Y.mean(), "s", survey=survey)

    def variance(rows):
        y, x, w = rows.select("y", "x", "w").to_numpy().T
        residuals = y - np.polyval(np.polyfit(x, y, 1, w=w**0.5), x)
        return ((w * residuals / w.sum()) ** 2).sum()

    theta, s, spread, _, nu = evidence(df, values, clustered=False)
    covariance = np.diag([variance(df.filter(s=label)) for label in range(3)])
    f, *_ = rule(df.height, theta, s, spread, covariance, nu)
    assert got["f"].item() == pytest.approx(f, rel=0.02)


def imputations(rng, m=4):
    df = people(rng)
    missing = rng.random(df.height) < 0.3
    draws = np.where(missing, rng.lognormal(0, 0.5, (m, df.height)), df["y"])
    return [df.with_columns(y=y, number=number) for number, y in enumerate(draws)]


def test_imputations_take_rubins_total_covariance(rng):
    completed = imputations(rng)
    n, m = completed[0].height, len(completed)
    thetas, *others = zip(
        *(evidence(df, values, True) for df in completed), strict=True
    )
    s, spread, within, nu = (np.mean(other, axis=0) for other in others)
    between = (1 + 1 / m) * np.cov(np.transpose(thetas))
    form = matrix(s, spread, n)
    fraction = np.trace(form @ between) / np.trace(form @ (within + between))
    observed = (nu + 1) / (nu + 3) * nu * (1 - fraction)
    nu = 1 / (fraction**2 / (m - 1) + 1 / observed)
    want = rule(n, np.mean(thetas, axis=0), s, spread, within + between, nu)

    stacked = pl.concat(completed)
    got = stacked.npq.equality_test(Y.mean(), "s", survey=DESIGN, imputation="number")
    assert got.select(FIELDS).row(0) == pytest.approx(want)
    assert got["n"].item() == n
    wide = completed[0].with_columns(
        **{f"y{j}": d["y"] for j, d in enumerate(completed)}
    )
    mean = npq.imputed(cs.matches(r"^y\d")).mean().alias(got["statistic"].item())
    assert_same(wide.npq.equality_test(mean, "s", survey=DESIGN), got)


@pytest.mark.parametrize("method", ["adjusted", "rao_scott"])
def test_equal_imputations_give_the_f_of_one(rng, method):
    df = people(rng)
    twice = pl.concat(df.with_columns(number=number) for number in (1, 2))
    options = {"method": method, "survey": DESIGN, "by": "g"}
    with quietly():
        got = twice.npq.equality_test(
            BAND.proportions(), "s", imputation="number", **options
        )
        want = df.npq.equality_test(BAND.proportions(), "s", **options)
    np.testing.assert_allclose(got["f"], want["f"])


def test_one_randomization_leaves_the_test_of_the_recorded_answers(rng):
    df = people(rng).with_columns(yes=HIGH)
    band, yes = BAND.randomized(npq.rr.local_dp(1, [0, 1, 2, 3])), npq.of("yes")
    true = {
        "table": band.proportions(),
        "yes": yes.randomized(npq.rr.warner(0.3)).mean(),
    }
    recorded = {"table": BAND.proportions(), "yes": yes.mean()}
    with quietly():
        got, want = (
            df.npq.equality_test(x, "s", survey=DESIGN) for x in (true, recorded)
        )
    assert_same(got, want)


def test_a_census_keeps_the_noise_of_randomizing(rng):
    df = people(rng, 4800).with_columns(yes=HIGH, s=pl.col("g"), arm=pl.col("c") % 2)
    wanted = {
        "share": npq.of("yes").randomized(npq.rr.warner(0.8)).mean(),
        "arms": Y.randomized({0: 0.9, 1: 0.2}, sample="arm").mean(),
    }
    census = npq.Survey("w", fraction=1.0)
    with quietly():
        got = df.npq.equality_test(wanted, "s", survey=census)
        gaps = df.npq.compare(wanted, "s", survey=census)
    np.testing.assert_allclose(
        got["f"], (gaps["estimate"] / gaps["se"]) ** 2, rtol=0.02
    )


def test_a_randomized_median_is_near_the_gap_over_its_error(rng):
    df = people(rng, 9600).with_columns(s=pl.col("g"), arm=pl.col("c") % 2)
    median = Y.randomized({0: 0.9, 1: 0.2}, sample="arm").median()
    with quietly():
        gap = df.npq.compare(median, "s")
        got = df.npq.equality_test(median, "s")
    np.testing.assert_allclose(got["f"], (gap["estimate"] / gap["se"]) ** 2, rtol=0.4)


def test_size_and_power_where_the_samples_are_sets_of_clusters(rng):
    trials, shape = 500, (500, 24, 8)
    trial, c, _ = np.indices(shape).reshape(3, -1)
    z = (0.5 * rng.normal(size=(*shape[:2], 1)) + rng.normal(size=shape)).ravel()
    df = pl.DataFrame({"trial": trial, "c": c, "s": c // 8, "z": z})
    z, shifted = pl.col("z"), pl.col("z") + (pl.col("s") == 0)
    wanted = {
        "table": npq.of(z.round().clip(-1, 1).cast(int)).proportions(),
        "mean": npq.of(z).mean(),
        "heaped median": npq.of((2 * z + 0.4).round()).median(),
        "shifted": npq.of(shifted).mean(),
    }
    survey = npq.Survey(strata="trial", cluster="c")
    with quietly():
        got = df.npq.equality_test(wanted, "s", survey=survey, by="trial")
    *sizes, power = (got["pvalue"] <= 0.05).to_numpy().reshape(trials, -1).mean(axis=0)
    assert max(sizes) <= 0.075
    assert min(sizes[:2]) >= 0.02
    assert power >= 0.8


def test_many_samples_that_share_clusters_are_paired_a_few_at_a_time(rng):
    """150 samples in 24 clusters have 268,200 pairs of totals."""
    df = people(rng, 7200).with_columns(s=np.arange(7200) // 48)
    got = df.npq.equality_test(Y.mean(), "s", survey=DESIGN)
    assert got.select(FIELDS).row(0) == pytest.approx(plain(df, values, clustered=True))
