import numpy as np
import polars as pl
import pytest
from scipy import stats

import polars_npq as npq
from polars_npq._topics.tilt.model import fit
from tests import plain
from tests.forms import assert_same, in_every_form, quietly
from tests.samples import replicated

BASES = {
    "linear": lambda y: [y],
    "quadratic": lambda y: [y, y**2],
    "log": lambda y: [np.log(y)],
    "gamma": lambda y: [y, np.log(y)],
}


def gammas(rng, n, labels="abc"):
    s = rng.integers(len(labels), size=n)
    return pl.DataFrame(
        {"s": np.array(list(labels))[s], "y": rng.gamma(3 + s, 1 + s / 5)}
    )


def mean_excess(x, n):
    """Bartlett's ε = (3ρ₁₃ + 2ρ₂₃ − 3ρ₄)/12, from the cumulants of x ⊗ (a row's sample)."""
    shares, hat = n / n.sum(), x @ np.linalg.pinv(x)
    # The inner products of the standardised indicators of two samples.
    inner, h, free = np.diag(1 / shares) - 1, np.diag(hat), len(n) - 1
    own = shares * np.diag(inner)
    rho_13 = (h @ hat @ h) * (own @ inner @ own)
    rho_23 = (hat**3).sum() * (shares @ inner**3 @ shares)
    rho_4 = (h @ h) * (own @ np.diag(inner) - free * (free + 2))
    return (3 * rho_13 + 2 * rho_23 - 3 * rho_4) / 12


def test_the_papers_heart_disease_fit(reference_data):
    got = reference_data("chdage").npq.tilt_fit("age", "chd")
    assert got.select("sample", "term", pl.col("estimate").round(5)).rows() == [
        (1, "intercept", -5.02760),
        (1, "age", 0.11092),
    ]


def test_drmdel_values(reference_data):
    df = reference_data("wieand_pancreas")
    got = df.npq.tilt_fit("ca199", "status", basis="log")["estimate"]
    assert got.to_list() == pytest.approx([-3.456066, 0.965276], abs=2e-6)
    ratio = df.npq.tilt_test("ca199", "status", basis="log")["statistic"].item()
    assert ratio == pytest.approx(66.05008, abs=5e-6)
    five = reference_data("drmdel_example_simulated").npq.tilt_test(
        "x", "sample", basis="gamma"
    )
    assert five["statistic"].item() == pytest.approx(1035.261, abs=5e-4)
    assert stats.chi2.isf(five["pvalue"].item(), 8) == pytest.approx(1035.261, rel=0.02)


@pytest.mark.parametrize("labels", ["ab", "abcd"])
@pytest.mark.parametrize("basis", BASES)
def test_every_form_matches_statsmodels(rng, basis, labels):
    sm = pytest.importorskip("statsmodels.api")
    df = pl.concat(
        [
            gammas(rng, 240, labels).with_columns(g=0),
            gammas(rng, 90, "bxy").with_columns(g=1),
        ]
    )
    got = in_every_form(
        df, "tilt_fit", "y", "s", basis=basis, by="g", details=True, tolerance=1e-7
    )
    tests = in_every_form(df, "tilt_test", "y", "s", basis=basis, by="g")
    for g in (0, 1):
        part = df.filter(g=g)
        names, codes, n = np.unique(part["s"], return_inverse=True, return_counts=True)
        x = sm.add_constant(np.column_stack(BASES[basis](part["y"].to_numpy())))
        model = (sm.Logit if len(n) == 2 else sm.MNLogit)(codes, x).fit(disp=0)
        estimate, se = (
            np.reshape(a.T, (len(n) - 1, -1)).copy() for a in (model.params, model.bse)
        )
        estimate[:, 0] -= np.log(n[1:] / n[0])
        se[:, 0] = np.sqrt(se[:, 0] ** 2 - 1 / n[1:] - 1 / n[0])
        table = got.filter(g=g)
        assert table["sample"].to_list() == names[1:].repeat(x.shape[1]).tolist()
        np.testing.assert_allclose(table["estimate"], estimate.ravel(), 1e-7)
        np.testing.assert_allclose(table["se"], se.ravel(), 1e-6)
        df_test = (len(n) - 1) * (x.shape[1] - 1)
        factor = 1 + (mean_excess(x, n) - mean_excess(x[:, :1], n)) / df_test
        pvalue = stats.chi2.sf(model.llr / (factor if factor > 1.005 else 1), df_test)
        assert tests.row(g)[1:] == pytest.approx(
            (model.llr, pvalue, n.sum()), rel=1e-5, abs=0
        )
        covariance = np.array(model.cov_params())
        covariance[:: x.shape[1], :: x.shape[1]] -= np.diag(1 / n[1:]) + 1 / n[0]
        np.testing.assert_allclose(table["covariance"].to_list(), covariance, 1e-5)


def test_a_start_from_a_subsample_ends_at_the_full_maximum(rng):
    sm = pytest.importorskip("statsmodels.api")
    df = gammas(rng, 400_000, "ab").sort("s")
    want = sm.Logit(
        (df["s"] == "b").to_numpy(), sm.add_constant(df["y"].to_numpy())
    ).fit(disp=0)
    for namespace in (df.npq, df.npq.using(memory_limit="2MB")):
        got = namespace.tilt_fit("y", "s").row(1)
        assert got[2:] == pytest.approx((want.params[1], want.bse[1]), rel=1e-8)


def test_a_list_of_expressions_names_its_terms(rng):
    df, y = gammas(rng, 200), pl.col("y")
    got = in_every_form(
        df, "tilt_fit", "y", "s", basis=[y, y.log().alias("ln")], reference="b"
    )
    named = df.npq.tilt_fit("y", "s", basis="gamma", reference="b")
    assert got["term"].to_list() == ["intercept", "y", "ln"] * 2
    assert got["sample"].to_list() == ["a"] * 3 + ["c"] * 3
    assert_same(got.drop("term"), named.drop("term"), 1e-7)
    against_a = df.npq.tilt_fit("y", "s", basis="gamma").head(3)
    assert_same(named.head(3)[:, 2:], against_a.select(-pl.col("estimate"), "se"))
    with pytest.raises(ValueError, match="distinct names"):
        df.npq.tilt_fit("y", "s", basis=[y, y**2])


@pytest.mark.parametrize(
    ("sizes", "normal", "exponential"),
    [
        ((50, 10), (0.88474, 0.74210), (0.87092, 0.92136)),
        ((40, 20), (0.82944, 0.67449), (0.78696, 0.84783)),
        ((30, 30), (0.78488, 0.65671), (0.73369, 0.77869)),
        ((20, 40), (0.74121, 0.67449), (0.70686, 0.71573)),
        ((10, 50), (0.68918, 0.74210), (0.71565, 0.67143)),
    ],
)
def test_the_papers_tables_1_and_2(sizes, normal, exponential):
    n0, n1 = (size * 5000 for size in sizes)
    u0, u1 = ((np.arange(n) + 0.5) / n for n in (n0, n1))
    # The parametric variances of (3.2), over ours on samples laid out at their quantiles.
    cases = [
        (stats.norm.ppf(u0), stats.norm.ppf(u1) + 1, [1 / n1, 1 / n0 + 1 / n1], normal),
        (
            stats.expon.ppf(u0),
            stats.expon.ppf(u1) / 2,
            [1 / n0 + 1 / n1, 1 / n0 + 4 / n1],
            exponential,
        ),
    ]
    for first, second, parametric, want in cases:
        df = pl.DataFrame(
            {"s": np.repeat([0, 1], [n0, n1]), "y": np.append(first, second)}
        )
        se = df.npq.tilt_fit("y", "s")["se"].to_numpy()
        assert parametric / se**2 == pytest.approx(want, abs=3e-4)


@pytest.mark.parametrize("n_samples", [2, 3])
def test_the_equality_test_keeps_its_size(rng, n_samples):
    df = replicated(
        4000, y=rng.gamma(2, size=(4000, 300)), s=np.arange(300) % n_samples
    )
    got = df.npq.tilt_test("y", "s", basis="log", by="trial")
    assert plain.within_error((got["pvalue"] <= 0.05).mean(), 0.05, 4000)


@pytest.mark.parametrize(("n_samples", "n"), [(5, 20), (10, 5), (2, 10)])
def test_the_equality_test_keeps_its_size_in_small_skewed_samples(rng, n_samples, n):
    s = np.arange(n_samples).repeat(n)
    df = replicated(600, y=rng.lognormal(size=(600, len(s))), s=s)
    with quietly():
        got = df.npq.tilt_test("y", "s", basis="quadratic", by="trial")
    assert 0.01 < (got["pvalue"] <= 0.05).mean() <= 0.075


def test_for_two_values_the_correction_is_williams():
    counts = np.array([[7, 2, 4], [3, 9, 5]])
    y, s = (index.ravel().repeat(counts.ravel()) for index in np.indices(counts.shape))
    g = stats.chi2_contingency(counts, lambda_="log-likelihood").statistic
    margins = [(30 / counts.sum(axis=axis)).sum() - 1 for axis in (0, 1)]
    pvalue = stats.chi2.sf(g / (1 + np.prod(margins) / (6 * 30 * 2)), 2)
    got = pl.DataFrame({"y": y, "s": s}).npq.tilt_test("y", "s")
    assert got.row(0) == pytest.approx((g, pvalue, 30))


def test_the_data_counts_as_one_of_the_resamples(rng):
    s = np.arange(400) % 2
    df = pl.DataFrame({"s": s, "y": rng.normal(0, 10**s)})
    for resamples in (1, 19):
        got = df.npq.tilt_test("y", "s", "model", resamples=resamples)
        assert got["pvalue"].item() == 1 / (resamples + 1)


def test_where_is_a_filter(rng):
    df, wanted = (
        gammas(rng, 200).with_columns(keep=rng.random(200) < 0.8),
        pl.col("keep"),
    )
    for method in ("tilt_fit", "tilt_quantiles", "tilt_distribution", "tilt_test"):
        got = getattr(df.lazy().npq, method)("y", "s", where=wanted).collect()
        assert_same(got, getattr(df.filter(wanted).npq, method)("y", "s"))
    got = df.npq.tilt_weights("y", "s", "b", where="keep")
    assert_same(got.filter(wanted), df.filter(wanted).npq.tilt_weights("y", "s", "b"))
    assert got["tilt_weight"].is_null().equals(~df["keep"])


def test_the_model_test_keeps_its_size_and_detects_a_wrong_basis(rng):
    s = np.arange(100) % 2

    def rejections(trials, spread, basis):
        df = replicated(trials, y=rng.normal(0.7 * s, spread**s, (trials, 100)), s=s)
        got = df.npq.tilt_test("y", "s", "model", basis=basis, resamples=39, by="trial")
        return (got["pvalue"] <= 0.05).mean()

    assert plain.within_error(rejections(1000, 1, "linear"), 0.05, 1000, 3)
    assert rejections(100, 3, "linear") > 0.8
    assert rejections(100, 3, "quadratic") < 0.15


def test_the_model_test_is_reproducible(rng):
    df = gammas(rng, 180).with_columns(pl.col("y").round(1), g=np.arange(180) % 2)
    options = {"null": "model", "resamples": 49, "by": "g"}
    got = in_every_form(df, "tilt_test", "y", "s", **options)
    assert_same(df.reverse().npq.tilt_test("y", "s", **options), got)
    assert_same(df.filter(g=1).npq.tilt_test("y", "s", **options), got[1])
    assert_same(
        df.cast({"s": pl.Enum(["c", "a", "b"])}).npq.tilt_test("y", "s", **options), got
    )
    assert not df.npq.tilt_test("y", "s", seed=1, **options).equals(got)
    sizes = df.group_by("g", sample="s").len()
    curves = df.npq.tilt_distribution("y", "s", by="g").join(sizes, on=["g", "sample"])
    gaps = curves.group_by("g").agg(
        ((pl.col("cdf") - pl.col("plain_cdf")).abs() * pl.col("len").sqrt()).max()
    )
    assert got["statistic"].to_list() == pytest.approx(gaps.sort("g")["cdf"].to_list())
    with pytest.raises(ValueError, match="would resample 180,000,000 rows"):
        df.npq.tilt_test("y", "s", "model", resamples=10**6)


@pytest.mark.parametrize(
    ("y", "s", "basis", "reason"),
    [
        ([1, 2, 3, 4, 5, 6], "aaabbb", "linear", "do not overlap"),
        ([1, 2, 3, 3, 5, 6], "aaabbb", "linear", "do not overlap"),
        ([1, 3, 3, 3, 3, 3], "aaabbb", "linear", "do not overlap"),
        ([1, 2, 3, 4, 5, 6], "aabbaa", "quadratic", "do not overlap"),
        ([1, 2, 3, 4, 8, 9], "ababcc", "linear", "do not overlap"),
        ([1, 2, 3, 4, 5, 6], "aaaaaa", "linear", "just one sample"),
        ([2, 2, 2, 2, 2, 2], "ababab", "linear", "collinear"),
        ([0.1] * 6, "ababab", "log", "collinear"),
        ([0, 0, 0, 1, 1, 1], "ababab", "quadratic", "collinear"),
        (
            [1, 2, 3, 4, 5, 6],
            "ababab",
            [pl.col("y"), (pl.col("y").clip(0, 6) / 3).alias("z")],
            "collinear",
        ),
    ],
)
def test_a_group_without_an_estimate_gets_nulls(rng, y, s, basis, reason):
    good = gammas(rng, 200).with_columns(g=0)
    df = pl.concat(
        [good, pl.DataFrame({"s": list(s), "y": np.array(y, float)}).with_columns(g=1)]
    )
    calls = {
        "tilt_fit": ((), "estimate"),
        "tilt_quantiles": ((), "quantile"),
        "tilt_distribution": ((), "cdf"),
        "tilt_weights": (("a",), "tilt_weight"),
        "tilt_test": ((), "pvalue"),
    }
    for method, (args, field) in calls.items():
        with pytest.warns(npq.NpqWarning, match=f"{reason}.*g=1"):
            got = getattr(df.npq, method)("y", "s", *args, basis=basis, by="g")
        assert got.filter(g=1)[field].is_null().all()
        assert_same(
            got.filter(g=0),
            getattr(good.npq, method)("y", "s", *args, basis=basis, by="g"),
            1e-7,
        )


def test_samples_overlap_exactly_when_there_is_a_fit(rng):
    s = np.arange(12) % 2
    y = rng.normal(2.5 * s, 1, (3000, 12)).round(1)
    with quietly():
        got = replicated(3000, y=y, s=s).npq.tilt_test("y", "s", by="trial")
    a, b = y[:, ::2], y[:, 1::2]
    overlap = (a.max(axis=1) > b.min(axis=1)) & (b.max(axis=1) > a.min(axis=1))
    assert np.array_equal(got["statistic"].is_not_null(), overlap)
    assert 0.2 < overlap.mean() < 0.8


def test_a_fit_that_does_not_converge_is_null(rng, monkeypatch):
    monkeypatch.setattr(fit, "MOST_ITERATIONS", 2)
    with pytest.warns(npq.NpqWarning, match="did not converge"):
        assert gammas(rng, 100).npq.tilt_fit("y", "s")["estimate"].is_null().all()


def test_clear_errors(rng):
    df = gammas(rng, 60)
    with pytest.raises(
        ValueError, match="'log' needs positive values; column \"y\" has 0"
    ):
        df.npq.tilt_fit(pl.col("y") * 0, "s", basis="log")
    with pytest.raises(
        ValueError, match="reference must be a label in column \"s\".*'z'"
    ):
        df.npq.tilt_fit("y", "s", reference="z")
    with pytest.warns(npq.NpqWarning, match="lacks the target 'z'"):
        assert df.select(pl.col("y").npq.tilt_weights("s", "z"))["y"].is_null().all()
    with pytest.raises(ValueError, match="basis.* must be one of"):
        df.npq.tilt_fit("y", "s", basis="cubic")


@pytest.mark.parametrize(("basis", "wild"), [("linear", -1e8), ("quadratic", 99_999)])
def test_a_wild_value_on_its_own_side_leaves_the_slope(rng, basis, wild):
    s = np.arange(200) % 2
    df = pl.DataFrame({"s": s, "y": rng.normal(s, 1.5 - s / 2)})
    spoiled = pl.concat([df, pl.DataFrame({"s": [0], "y": [float(wild)]})])
    slopes = [
        d.npq.tilt_fit("y", "s", basis=basis)["estimate"][1:] for d in (spoiled, df)
    ]
    np.testing.assert_allclose(*slopes, rtol=1e-4)


def test_large_samples_that_do_not_overlap_have_no_fit():
    df = pl.DataFrame({"s": [0, 1], "y": [0.0, 1.0]}).select(
        pl.all().repeat_by(1_500_000).explode()
    )
    with pytest.warns(npq.NpqWarning, match="do not overlap"):
        assert df.npq.tilt_test("y", "s")["statistic"].item() is None
