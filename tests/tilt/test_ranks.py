"""The basis "ranks"."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from scipy import stats

import polars_npq as npq
from tests.forms import FRAME_FORMS, assert_same, in_every_form, quietly
from tests.tilt.test_misfit import two_samples
from tests.tilt.test_weights import CALLS, CLUSTERS, clustered, with_jackknife

RANKS = {"basis": "ranks"}
EVERY_CALL = {**CALLS, "tilt_weights": {"target": 1}}


def scaled_weights(s, w):
    return w * (np.bincount(s) / np.bincount(s, w))[s]


def banded_z(y, w):
    """The normal score of each row's band, as the manual describes it."""
    n = len(y)
    knots = 2 * min(int(np.ceil(2 * np.sqrt(n))), 128)
    shares = stats.norm.cdf(np.linspace(1, -1, knots) * stats.norm.ppf(0.5 / n))
    knots = np.unique(np.quantile(y, shares, weights=w, method="inverted_cdf"))
    band = knots.searchsorted(y, "left") + knots.searchsorted(y, "right")
    mass = np.bincount(band, w) / w.sum()
    mid_rank = (np.cumsum(mass) - mass / 2).clip(0.25 / n, 1 - 0.25 / n)
    return stats.norm.ppf(mid_rank)[band]


def powers(degree):
    return [(pl.col("z") ** j).alias(f"z{j}") for j in range(1, degree + 1)]


@pytest.mark.parametrize("step", [1e-9, 0.5], ids=["continuous", "heaped"])
@pytest.mark.parametrize("weights", [None, "w"])
def test_the_fit_is_a_logistic_regression_on_powers_of_z(rng, step, weights):
    df = clustered(rng).with_columns((pl.col("y") / step).round() * step)
    y, s = df["y"].to_numpy(), df["s"].to_numpy()
    w = scaled_weights(s, df["w"].to_numpy() if weights else np.ones(len(y)))
    x = banded_z(y, w)[:, None] ** np.arange(6)
    offset = np.full(len(y), np.log(s.mean() / (1 - s.mean())))
    model = sm.GLM(s, x, sm.families.Binomial(), offset, var_weights=w)
    got = df.npq.tilt_fit("y", "s", weights=weights, **RANKS)
    assert got["term"].to_list()[:3] == ["intercept", "z(y)", "z(y)^2"]
    # The ridge is all that parts the two.
    assert (abs(got["estimate"] - model.fit().params) < 0.01 * got["se"]).all()


def test_the_errors_are_those_of_the_same_powers_as_expressions(rng):
    df = clustered(rng, n_samples=3)
    y, s, w = (df[name].to_numpy() for name in "ysw")
    df = df.with_columns(z=banded_z(y, scaled_weights(s, w)))
    for method in ("tilt_fit", "tilt_distribution"):
        options = {"at": 0.5, "details": True} if method != "tilt_fit" else {}
        got, expected = (
            getattr(df.npq, method)("y", "s", basis=basis, survey=CLUSTERS, **options)
            for basis in ("ranks", powers(4))
        )
        np.testing.assert_allclose(got["se"], expected["se"], rtol=0.01)


def test_bands_give_nearly_the_curves_of_exact_ranks(rng):
    df = two_samples(rng.lognormal([[0], [0.7]], size=(1, 2, 20_000)))
    df = df.with_columns(z=stats.norm.ppf((df["y"].rank().to_numpy() - 0.5) / len(df)))
    got, exact = (
        df.npq.tilt_distribution("y", "s", basis=basis, at=[0.2, 1, 9], details=True)
        for basis in ("ranks", powers(8))
    )
    assert (abs(got["cdf"] - exact["cdf"]) < 0.05 * exact["se"]).all()


@pytest.mark.parametrize("method", ["tilt_quantiles", "tilt_weights"])
def test_every_form_agrees(rng, method):
    df = clustered(rng, 30).with_columns(g=pl.col("c") < 8)
    options = {"weights": "w", "counts": "k", "by": "g", **EVERY_CALL[method]}
    with quietly():
        in_every_form(df, method, "y", "s", **RANKS, **options)


def test_many_rows_agree_in_memory_and_on_partitions(rng):
    df = clustered(rng, 2000, 10).with_columns(pl.col("y").round(2))
    eager, partitioned = (
        FRAME_FORMS[form](df, "tilt_fit", "y", "s", weights="w", **RANKS)
        for form in ("eager", "partitioned")
    )
    assert_same(partitioned, eager)


@pytest.mark.parametrize("method", EVERY_CALL)
def test_each_group_has_its_own_degree_and_result(rng, method):
    sizes = {"a": 30, "b": 400, "c": 9, "d": 90}
    parts = [clustered(rng, n, 1).with_columns(g=pl.lit(g)) for g, n in sizes.items()]
    parts.append(parts[1].with_columns(pl.col("y").sign(), g=pl.lit("e")))
    options = {"weights": "w", "by": "g", **RANKS, **EVERY_CALL[method]}
    with quietly():
        together, *alone = (
            getattr(df.npq, method)("y", "s", **options)
            for df in (pl.concat(parts), *parts)
        )
    assert_same(together, pl.concat(alone), 1e-7)


@pytest.mark.parametrize(
    ("sizes", "values", "degree"),
    [
        ([5, 5], 99, 1),
        ([100, 100], 99, 4),
        ([100, 9000], 99, 4),
        ([20, 600, 600], 99, 6),
        ([9000, 9000], 99, 8),
        ([600, 600], 3, 2),
    ],
)
def test_the_degree(rng, sizes, values, degree):
    s = np.arange(len(sizes)).repeat(sizes)
    df = pl.DataFrame({"s": s, "y": rng.integers(values, size=len(s))})
    fit = df.npq.tilt_fit("y", "s", details=True, **RANKS)
    assert len(fit) == (len(sizes) - 1) * (degree + 1)
    assert (fit["covariance"].list.len() == len(fit)).all()


def test_only_the_order_of_the_values_counts(rng):
    df = clustered(rng).with_columns(wild=(9 * pl.col("y")).exp(), minus=-pl.col("y"))
    plain, *others = (
        df.npq.tilt_weights(y, "s", 1, weights="w", **RANKS)
        for y in ("y", "wild", "minus")
    )
    for other in others:
        assert_same(other, plain)


@pytest.mark.parametrize("method", CALLS)
def test_counts_give_the_result_of_repeated_rows(rng, method):
    df, options = clustered(rng), {**RANKS, **CALLS[method]}
    repeated = df[np.arange(len(df)).repeat(df["k"])]
    with quietly():
        counted = getattr(df.npq, method)("y", "s", counts="k", **options)
        assert_same(counted, getattr(repeated.npq, method)("y", "s", **options))


def test_replicates_give_about_the_errors_of_their_clusters(rng):
    df, jackknife = with_jackknife(clustered(rng))
    # Rows of no weight lie beyond every band that holds any.
    beyond = df.head(2).with_columns(
        pl.col("^r.*$") * 1e-6, y=pl.Series([-99.0, 99.0]), w=0.0
    )
    options = {"at": [0, 1], "details": True, **RANKS}
    got = pl.concat([df, beyond]).npq.tilt_distribution(
        "y", "s", survey=jackknife, **options
    )
    expected = df.npq.tilt_distribution("y", "s", survey=CLUSTERS, **options)
    np.testing.assert_allclose(got["se"], expected["se"], rtol=0.03)


def test_where_nothing_can_be_borrowed_the_curves_are_the_plain_ones(rng):
    lacking_a_value = np.array([[[0, 1, 2] * 40, [0, 1, 1] * 40]])
    far_apart = rng.normal([[0], [30]], size=(1, 2, 120))
    # The two far samples share one band, of five rows.
    for y, rows in ((lacking_a_value, 0.1), (far_apart, 2.5)):
        got = two_samples(y).npq.tilt_distribution("y", "s", **RANKS)
        np.testing.assert_allclose(got["cdf"], got["plain_cdf"], atol=rows / 120)


def test_a_constant_has_no_fit():
    with pytest.warns(npq.NpqWarning, match="collinear or constant"):
        got = two_samples(np.ones((1, 2, 50))).npq.tilt_quantiles("y", "s", **RANKS)
    assert got["quantile"].is_null().all()


def test_the_warning_of_a_misfit_names_a_cure_that_is_not_in_use(rng):
    df = two_samples(rng.lognormal([[0], [1]], size=(1, 2, 1000)))
    with pytest.warns(npq.NpqWarning, match='does not fit.*pass basis="ranks"'):
        df.npq.tilt_quantiles("y", "s")
    df.npq.tilt_quantiles("y", "s", **RANKS)
    rounded = df.with_columns(pl.when(s=1).then(pl.col("y").round()).otherwise("y"))
    with pytest.warns(npq.NpqWarning, match="miss; use quantile_interval"):
        rounded.npq.tilt_quantiles("y", "s", **RANKS)


def test_intervals_cover_where_no_named_basis_holds(rng):
    trials, truths = 400, [stats.lognorm(1), stats.uniform(0.5, 6)]
    y = np.stack([d.rvs((trials, 100), random_state=rng) for d in truths], axis=1)
    with quietly():
        got = two_samples(y).npq.tilt_quantiles(
            "y", "s", [0.25, 0.75], by="trial", **RANKS
        )
    for (s, p), rows in got.group_by("sample", "p"):
        truth = truths[s].ppf(p)
        assert ((rows["lower"] <= truth) & (rows["upper"] >= truth)).mean() > 0.9


@pytest.mark.parametrize("weights", [None, "w"])
def test_the_test_of_equality_has_its_size_on_sparse_counts(rng, weights):
    trials, s = 200, np.arange(3).repeat([20, 70, 70])
    trial = np.arange(trials).repeat(len(s))
    df = pl.DataFrame({"trial": trial, "s": np.tile(s, trials)}).with_columns(
        y=rng.poisson(1, len(trial)), w=rng.lognormal(0, 0.6, len(trial))
    )
    options = {"weights": weights, "by": "trial", **RANKS}
    rejected = (df.npq.tilt_test("y", "s", **options)["pvalue"] < 0.05).sum()
    assert rejected <= stats.binom.isf(0.005, trials, 0.05)
    shifted = df.head(20 * len(s)).with_columns(pl.col("y") + 2 * (pl.col("s") == 2))
    assert (shifted.npq.tilt_test("y", "s", **options)["pvalue"] < 0.05).all()


def test_the_weighted_test_is_rao_and_scotts(rng):
    df = clustered(rng, 400, 10, shift=0.05)
    y, s, c = (df[name].to_numpy() for name in "ysc")
    w = scaled_weights(s, df["w"].to_numpy())
    x = banded_z(y, w)[:, None] ** np.arange(8)
    statistic = -np.subtract(
        *(
            sm.GLM(s, t, sm.families.Binomial(), var_weights=w).fit().deviance
            for t in (x, x[:, :1])
        )
    )

    def centred(rows):
        return x[:, 1:] - np.average(x[rows, 1:], axis=0, weights=w[rows])

    pooled = centred(s >= 0)
    information = s.var() * (pooled.T * w) @ pooled
    within = np.where(s[:, None], centred(s == 1), centred(s == 0))
    totals = np.eye(400)[c].T @ (within * (w * (s - s.mean()))[:, None])
    effects = np.linalg.eigvals(
        np.linalg.solve(information, 400 * np.cov(totals.T))
    ).real
    by_kish = sum((s != k).mean() * np.mean(w[s == k] ** 2) for k in (0, 1))
    count = effects.sum() ** 2 / (effects**2).sum()
    ratio = statistic / max(effects.sum(), 7 * by_kish)

    got = df.npq.tilt_test("y", "s", survey=CLUSTERS, **RANKS)
    assert got["statistic"].item() == pytest.approx(statistic, rel=1e-3)
    expected = stats.f.sf(ratio, count, 399 * count)
    assert got["pvalue"].item() == pytest.approx(expected, rel=0.01)


def test_the_model_test_passes_ranks_where_it_rejects_a_line(rng):
    df = two_samples(rng.lognormal([[0], [1]], size=(1, 2, 400)))
    linear, ranks = (
        df.npq.tilt_test("y", "s", "model", basis=basis, resamples=39)["pvalue"].item()
        for basis in ("linear", "ranks")
    )
    assert linear < 0.05 < ranks
