import numpy as np
import polars as pl
import pytest
from scipy import stats

import polars_npq as npq
from tests.forms import in_every_form
from tests.samples import groups, replicated

CLUSTERED = npq.Survey("w", cluster="cluster")


def clustered(rng, trials, clusters=40, rows=15):
    shape = (trials, clusters)
    shared, w = rng.normal(size=shape), rng.lognormal(0, 0.4, shape)
    y = 0.6 * shared.repeat(rows, 1) + 0.8 * rng.normal(size=(trials, clusters * rows))
    cluster = np.arange(clusters).repeat(rows)
    return replicated(
        trials, y=y, x=rng.random(y.shape), w=w.repeat(rows, 1), cluster=cluster
    )


def test_z_divides_kishs_size_by_the_design_effect(rng):
    df = clustered(rng, 1)
    options = {"k": 3, "survey": CLUSTERED, "details": True}
    got = in_every_form(df, "fractile_coverage", "y", "x", {0.4: 0}, **options)
    found = []
    for cell in groups(df.npq.fractile_groups("x", 3, weights="w"), "fractile"):
        w, below = cell["w"].to_numpy() / cell["w"].sum(), cell["y"].to_numpy() <= 0
        totals = np.bincount(cell["cluster"], w * (below - w @ below))
        found.append((w @ below, 40 / 39 * totals @ totals, 1 / (w @ w)))
    share, variance, kish = np.array(found).T
    own = variance * kish / (share * (1 - share))
    pooled = np.average(own, weights=share * (1 - share))
    se = np.sqrt(0.24 * np.maximum(own, pooled) / kish)
    assert own.min() < pooled > 1
    np.testing.assert_allclose(
        got["share", "se", "n_effective"].to_numpy().T, [share, se, kish]
    )
    np.testing.assert_allclose(got["z"], (share - 0.4) / se)


def test_the_p_value_is_clopper_and_pearsons_at_the_effective_size():
    df = pl.DataFrame({"x": 0, "y": [0] * 18 + [2] * 23, "w": 0.1})
    got = in_every_form(df, "fractile_test", "y", "x", {0.3: 1}, k=1, weights="w")
    # The sample variance divides by n − 1, so equal weights make the size 40.
    above, below = 40 * 18 / 41, 24 - 40 * 18 / 41
    want = stats.beta.cdf(0.3, above, 41 - above) + stats.beta.sf(
        0.3, below + 1, 40 - below
    )
    assert got["pvalue"].item() == pytest.approx(want)


@pytest.mark.parametrize("p", [0.5, 0.9])
def test_a_survey_keeps_the_size_that_its_weights_alone_lose(rng, p):
    df = clustered(rng, 400)

    def rejected(shift=0.0, **design):
        curves = {p: stats.norm.ppf(p) + shift}
        got = df.npq.fractile_test("y", "x", curves, k=2, by="trial", **design)
        assert (
            (got["pvalue"] <= 0.05) == (got["statistic"] > got["critical_value"])
        ).all()
        return (got["pvalue"] <= 0.05).mean()

    assert 0 < rejected(survey=CLUSTERED) <= 0.06
    with pytest.warns(npq.NpqWarning, match="neighbouring rows"):
        assert rejected(weights="w") > 0.08
    assert rejected(-0.6, survey=CLUSTERED) > 0.9


def test_weights_that_depend_on_y_keep_the_size(rng):
    # Values above the population's median are drawn at a quarter of the others' rate.
    high = rng.random((500, 600)) < 0.2
    y = abs(rng.normal(size=high.shape)) * np.where(high, 1, -1)
    df = replicated(500, x=rng.random(y.shape), y=y, w=np.where(high, 4, 1))
    curves = {p: stats.norm.ppf(p) for p in (0.1, 0.5, 0.9)}
    got = df.npq.fractile_coverage("y", "x", curves, k=3, weights="w", by="trial")
    inside = pl.col("share").is_between("lower", "upper").all()
    assert 0.94 <= got.group_by("trial").agg(inside)["share"].mean() < 1


def test_rows_on_a_curve_and_rounded_rows_count_in_part():
    df = pl.DataFrame({"x": 0, "y": [0, 1, 2] * 5, "w": [1, 2, 1] * 5})

    def shares(curves, **options):
        got = df.npq.fractile_coverage("y", "x", curves, k=1, weights="w", **options)
        return got["share"].to_list()

    assert shares({0.1: 1, 0.6: 1, 0.9: 1}) == pytest.approx([0.25, 0.6, 0.75])
    assert shares({0.5: 1.25}, resolution=1) == pytest.approx([0.25 + 0.75 * 0.5])


def test_clear_messages(rng):
    df = clustered(rng, 1)
    with pytest.raises(
        ValueError, match="must have one curve; got 2.*fractile_coverage"
    ):
        df.npq.fractile_test("y", "x", {0.2: 0, 0.8: 1}, weights="w")
    with pytest.raises(TypeError, match="resolution needs numbers"):
        df.select(pl.col("cluster").cast(pl.Date)).npq.fractile_test(
            "cluster", "cluster", {0.5: "cluster"}, resolution=1
        )
    with pytest.warns(npq.NpqWarning, match="no two clusters in one stratum"):
        got = df.npq.fractile_test("y", "cluster", {0.5: 0}, k=40, survey=CLUSTERED)
    assert got["pvalue"].item() is None


def test_few_clusters_thicken_the_tails_as_students_does(rng):
    df, options = clustered(rng, 1, clusters=8), {"k": 1, "survey": CLUSTERED}
    cell = df.npq.fractile_coverage("y", "x", {0.5: 0.6}, details=True, **options)
    size, share = 0.25 / cell["se"].item() ** 2, cell["share"].item()
    tail = stats.beta.cdf(0.5, size * share, size * (1 - share) + 1)
    want = 2 * stats.t.cdf(stats.norm.ppf(tail), cell["df"].item())
    got = df.npq.fractile_test("y", "x", {0.5: 0.6}, **options)
    assert cell["df"].item() < 7
    assert got["pvalue"].item() == pytest.approx(want)


def test_the_limits_of_several_curves_hold_for_every_share_together(rng):
    options = {"k": 3, "weights": "w", "calibration": "chi2", "details": True}
    df = clustered(rng, 1).sort("x")
    got = df.npq.fractile_coverage("y", "x", {0.3: 0, 0.6: 1}, **options)
    reach = stats.norm.ppf((1 + 0.95 ** (1 / 6)) / 2) * got["se"]
    np.testing.assert_allclose(got["upper"] - got["p"], reach)
