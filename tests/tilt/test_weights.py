"""The tilt under weights, counts and survey designs."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from scipy import stats

import polars_npq as npq
from tests.forms import assert_same, in_every_form, quietly

CALLS = {
    "tilt_fit": {"details": True},
    "tilt_quantiles": {"p": [0.3, 0.6], "details": "all", "covariance": True},
    "tilt_distribution": {"at": [0.5, -9, 9], "details": True, "bandwidth": 0.5},
    "tilt_test": {},
}
CLUSTERS = npq.Survey("w", cluster="c")


def clustered(rng, n_clusters=40, size=9, n_samples=2, shift=0.5):
    c = np.arange(n_clusters).repeat(size)
    s = rng.integers(n_samples, size=len(c))
    y = 0.45 * rng.normal(size=n_clusters)[c] + 0.9 * rng.normal(size=len(c))
    w, k = rng.uniform(1, 4, len(c)) * (1 + s), rng.integers(1, 4, len(c))
    return pl.DataFrame({"y": y + shift * s, "s": s, "c": c, "w": w, "k": k})


def with_jackknife(df):
    count = df["c"].n_unique()
    w = pl.col("w") * count / (count - 1)
    replicates = {f"r{i}": w * (pl.col("c") != i) for i in range(count)}
    survey = npq.Survey("w", replicates=list(replicates), replicate_method="jk1")
    return df.with_columns(**replicates), survey


def by_statsmodels(df, at):
    """The intercept, the slope, both samples' F̃(at), and the first sample's gap there."""
    y, s, w = (df[name].to_numpy() for name in "ysw")
    n = np.bincount(s)
    w = w * (n / np.bincount(s, w))[s]
    offset = np.full(len(y), np.log(n[1] / n[0]))
    model = sm.GLM(s, sm.add_constant(y), sm.families.Binomial(), offset, var_weights=w)
    fit = model.fit(tol=1e-12)
    cdf = np.array([1 - fit.mu, fit.mu]) @ (w * (y <= at)) / n
    return np.r_[fit.params, cdf, w @ ((y <= at) & (s == 0)) / n[0] - cdf[0]]


def test_nhanes_body_mass_by_sex(reference_data):
    df, log = reference_data("nhanes_2009_2012"), pl.col("BMI").log()
    options = {
        "basis": [log, (log**2).alias("square")],
        "survey": npq.Survey("WTMEC2YR", strata="SDMVSTRA", cluster="SDMVPSU"),
        "where": pl.col("Age") >= 20,
    }
    fit = df.npq.tilt_fit("BMI", "Gender", **options)["estimate"]
    np.testing.assert_allclose(fit, [-52.499865, 31.227950, -4.624259], atol=1e-6)
    got = df.npq.tilt_distribution("BMI", "Gender", at=30, details=True, **options)
    expected = pytest.approx((0.6446586, 0.0085381), abs=1e-7)
    assert got.select("cdf", "se").row(0) == expected


@pytest.mark.filterwarnings("ignore:.*a confidence limit is null")
def test_the_manuals_gains_in_small_domains_of_nhanes(reference_data):
    df, c = reference_data("nhanes_2009_2012"), pl.col
    options = {
        "survey": npq.Survey("WTMEC2YR", strata="SDMVSTRA", cluster="SDMVPSU"),
        "by": ["Gender", c("Age") // 10],
        "where": c("Age").is_between(20, 69),
        "details": "all",
    }
    ranks, gamma, log = (
        df.npq.tilt_quantiles("BMI", "Race1", [0.1, 0.5, 0.9], basis=basis, **options)
        for basis in ("ranks", "gamma", "log")
    )
    width = (c("upper") - c("lower")) / (c("plain_upper") - c("plain_lower"))
    gains = [
        table.filter(c("sample") != "White")
        .group_by("p", maintain_order=True)
        .agg(c("variance_ratio").median(), width.median())
        .rows()
        for table in (ranks, gamma)
    ]
    page = (Path(__file__).parents[2] / "docs" / "tilt.md").read_text("utf-8")
    for (p, ratio, shrunk), (_, *of_gamma) in zip(*gains, strict=True):
        both = ", ".join(f"{figure:.2f}" for figure in of_gamma)
        assert f"| {p} | {ratio:.2f} | {shrunk:.2f} | {both} |" in page
    for table in (ranks, gamma):
        assert (
            f"of {log['fit_z'].std():.1f}, against {table['fit_z'].std():.1f}" in page
        )


def test_the_errors_are_those_of_a_jackknife_of_the_fit(rng):
    df = clustered(rng, 60, 20)
    table = df.npq.tilt_quantiles("y", "s", survey=CLUSTERS, details="all")
    at = table["quantile"][0]
    expected = by_statsmodels(df, at)
    # The infinitesimal jackknife: take a little off each cluster's weight in turn.
    moved = [
        by_statsmodels(
            df.with_columns(pl.col("w") * (1 - 1e-4 * (pl.col("c") == c))), at
        )
        for c in range(60)
    ]
    se = np.sqrt(60 * np.var(moved, axis=0, ddof=1)) / 1e-4
    for frame, survey in ((df, CLUSTERS), with_jackknife(df)):
        fit = frame.npq.tilt_fit("y", "s", survey=survey)
        curve = frame.npq.tilt_distribution(
            "y", "s", at=at, details=True, survey=survey
        )
        np.testing.assert_allclose([*fit["estimate"], *curve["cdf"]], expected[:4])
        np.testing.assert_allclose([*fit["se"], *curve["se"]], se[:4], rtol=5e-3)
    assert table["fit_z"][0] == pytest.approx(expected[4] / se[4], rel=1e-3)

    test = df.npq.tilt_test("y", "s", survey=CLUSTERS)
    assert test["statistic"].item() == pytest.approx((expected[1] / se[1]) ** 2, 1e-3)
    tails = stats.f.sf(test["statistic"].item(), 1, [59, 50])
    assert tails[0] < test["pvalue"].item() < tails[1]


@pytest.mark.parametrize("method", CALLS)
@pytest.mark.parametrize("design", ["weights", "clusters", "replicates"])
def test_every_form_agrees_and_no_group_harms_another(rng, method, design):
    df = clustered(rng, 12, 20, n_samples=3).with_columns(g=pl.row_index() % 2)
    df = df.filter((pl.col("g") == 0) | (pl.col("s") != 1))
    df, jackknife = with_jackknife(df)
    options = (
        CALLS[method]
        | {
            "weights": {"weights": "w"},
            "clusters": {"survey": CLUSTERS},
            "replicates": {"survey": jackknife},
        }[design]
    )
    with quietly():
        got = in_every_form(df, method, "y", "s", by="g", tolerance=1e-7, **options)
        alone = getattr(df.npq, method)("y", "s", where=pl.col("g") == 1, **options)
    assert_same(got.filter(g=1).drop("g"), alone, 1e-7)
    assert alone.select(pl.col("^(se|pvalue)$")).null_count().item() == 0


@pytest.mark.parametrize("method", CALLS)
@pytest.mark.parametrize("design", [{}, {"weights": "w"}, {"survey": CLUSTERS}])
def test_counts_are_repeated_rows(rng, method, design):
    df = clustered(rng, 20, n_samples=3)
    repeated = df[np.arange(len(df)).repeat(df["k"])]
    with quietly():
        got, expected = (
            getattr(frame.npq, method)("y", "s", **more, **design, **CALLS[method])
            for frame, more in ((df, {"counts": "k"}), (repeated, {}))
        )
    assert_same(got, expected, 1e-7)


def test_equal_weights_give_the_papers_fit_and_a_samples_scale_does_not_matter(rng):
    df = clustered(rng)
    even = pl.when(s=0).then(0.1).otherwise(3e8)
    for method, column in (("tilt_fit", "estimate"), ("tilt_distribution", "cdf")):
        call = getattr(df.npq, method)
        np.testing.assert_allclose(
            call("y", "s", weights=even)[column], call("y", "s")[column]
        )
    for method, options in CALLS.items():
        got, expected = (
            getattr(df.npq, method)("y", "s", weights=w, **options).drop("^weight$")
            for w in (pl.col("w") * even, "w")
        )
        assert_same(got, expected, 1e-7)


def test_the_weights_the_distribution_and_the_quantiles_agree(rng):
    df = clustered(rng).with_columns(pl.col("y").round(1))
    design = {"survey": CLUSTERS, "counts": "k"}
    jumps = in_every_form(df, "tilt_weights", "y", "s", 1, **design)
    curve = in_every_form(df, "tilt_distribution", "y", "s", **design).filter(sample=1)
    by_value = jumps.group_by("y").agg(pl.col("tilt_weight").sum()).sort("y")
    np.testing.assert_allclose(curve["cdf"], by_value["tilt_weight"].cum_sum())
    table = df.npq.tilt_quantiles("y", "s", [0.2, 0.5], **design).filter(sample=1)
    expected = jumps.npq.quantile("y", [0.2, 0.5], weights="tilt_weight")
    assert table["quantile"].equals(expected["quantile"])


def test_the_plain_columns_are_those_of_quantile_interval(rng):
    df, p = clustered(rng, 80), np.linspace(0.2, 0.8, 40).tolist()
    got = df.npq.tilt_quantiles("y", "s", p, survey=CLUSTERS, details=True)
    expected = df.npq.quantile_interval("y", p, survey=CLUSTERS, by="s", details=True)
    for name in ("quantile", "lower", "upper"):
        assert got[f"plain_{name}"].equals(expected[name])
    sizes = ["df", "weight", "n_effective"]
    assert_same(got[sizes], expected[sizes])
    # So many p are taken in turns, unless their covariances are wanted.
    at_once = df.npq.tilt_quantiles(
        "y", "s", p, survey=CLUSTERS, details=True, covariance=True
    )
    assert_same(got, at_once.drop("covariance"))


def test_intervals_cover_and_the_test_keeps_its_size_in_clusters(rng):
    df = clustered(rng, 400 * 20, 10, shift=0).with_columns(trial=pl.col("c") // 20)
    design = {"survey": npq.Survey("w", strata="trial", cluster="c"), "by": "trial"}
    with quietly():
        table = df.npq.tilt_quantiles("y", "s", details=True, **design).filter(sample=1)
        unweighted = df.npq.tilt_quantiles("y", "s", by="trial")

    def covers(table, prefix=""):
        return ((table[f"{prefix}lower"] <= 0) & (table[f"{prefix}upper"] >= 0)).mean()

    assert covers(unweighted) < 0.9
    assert 0.92 < covers(table) < 0.98
    assert 0.92 < covers(table, "difference_") < 0.99
    assert 0.02 < (df.npq.tilt_test("y", "s", **design)["pvalue"] < 0.05).mean() < 0.075


def test_a_wrong_basis_is_seen_under_a_design(rng):
    df = clustered(rng, 100, 30, shift=1)
    with pytest.warns(npq.NpqWarning, match="tilt does not fit"):
        df.npq.tilt_quantiles(pl.col("y").exp(), "s", survey=CLUSTERS)


def test_a_sample_within_one_cluster_has_no_error(rng):
    df = clustered(rng).with_columns(s=pl.when(c=0).then(2).otherwise("s"))
    for method, nulls in (("tilt_quantiles", 1), ("tilt_fit", 2), ("tilt_test", 1)):
        with pytest.warns(npq.NpqWarning, match="no degrees of freedom"):
            got = getattr(df.npq, method)("y", "s", survey=CLUSTERS)
        missing = got.select(pl.col("^(se|pvalue)$").is_null()).to_series()
        assert missing.sum() == missing.tail(nulls).sum() == nulls


def test_too_few_clusters_for_the_coefficients_give_no_test(rng):
    df = clustered(rng, 3, 100, n_samples=5)
    with pytest.warns(npq.NpqWarning, match="fewer degrees of freedom than"):
        assert df.npq.tilt_test("y", "s", survey=CLUSTERS)["pvalue"].item() is None


def test_what_is_refused(rng):
    call = clustered(rng).npq
    for design in ({"weights": "w"}, {"counts": "k"}, {"survey": CLUSTERS}):
        with pytest.raises(ValueError, match="takes no weights, counts or survey"):
            call.tilt_test("y", "s", "model", **design)
    with pytest.raises(ValueError, match="needs at="):
        call.tilt_distribution("y", "s", weights="w", details=True)


@pytest.mark.parametrize("method", CALLS)
@pytest.mark.parametrize("rows", [0, 1, 3])
def test_too_few_rows_give_the_usual_schema(rng, method, rows):
    df = clustered(rng)
    for design in ({"weights": "w"}, {"survey": npq.Survey("w", lonely="adjust")}):
        with quietly():
            got, whole = (
                getattr(frame.npq, method)("y", "s", **design, **CALLS[method])
                for frame in (df.head(rows), df)
            )
        assert got.schema == whole.schema
