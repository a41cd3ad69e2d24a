"""What the limits of a formula take over from its leaves."""

import numpy as np
import polars as pl
import pytest

import polars_npq as npq

y, z = npq.of("y"), npq.of("z")


@pytest.mark.parametrize("centre", [z.mean(), z.median()], ids=["smooth", "in parts"])
def test_an_odd_power_of_either_sign_leaves_a_ratio_open_on_both_sides(centre):
    df = pl.DataFrame({"y": np.linspace(1, 2, 41), "z": np.linspace(-1, 1.1, 41)})
    with pytest.warns(npq.NpqWarning, match="denominator's own interval holds zero"):
        odd = df.npq.estimate({"it": y.mean() / centre**3}).row(0, named=True)
    assert odd["estimate"] == pytest.approx(1.5 / 0.05**3)
    assert (odd["lower"], odd["upper"]) == (None, None)


def test_a_formula_of_shares_is_widened_and_doubted_as_its_thinnest_tail_is():
    df = pl.DataFrame({"y": np.random.default_rng(0).uniform(1, 9, 200)})
    top = y.share(0.95, 1)
    report = {"top": top, "padded": top + 0 * y.share(0, 0.5)}
    with pytest.warns(npq.NpqWarning, match="beyond its cut"):
        alone, padded = df.npq.estimate(report, details="all").rows(named=True)
    for field in ("estimate", "lower", "upper"):
        assert padded[field] == pytest.approx(alone[field])
    assert "beyond its cut" in padded["warning"]


@pytest.mark.filterwarnings("ignore:.*shows no spread")
@pytest.mark.parametrize(
    "survey", [npq.Survey("w"), npq.Survey("w", strata="s", cluster="c")]
)
def test_what_has_no_variance_has_no_design_effect(rng, survey):
    rows = np.arange(200)
    df = pl.DataFrame({"y": rng.uniform(0, 2, 200), "s": rows % 4, "c": rows % 40})
    df = df.with_columns(w=rng.uniform(1, 3, 200), z=3 * pl.col("y"))
    report = {
        "smooth": z.mean() - 3 * y.mean(),
        "in parts": y.cdf(1) + npq.of(pl.col("y") > 1).mean(),
    }
    got = df.npq.estimate(report, survey=survey, details="all")
    assert got["deff"].to_list() == [None, None]


@pytest.mark.filterwarnings("ignore:.*shows no spread")
def test_equal_clusters_leave_no_design_effect_but_rounding():
    cluster, row = np.divmod(np.arange(240), 20)
    replicates = {f"r{j}": 1.1 * (cluster != j) * 12 / 11 for j in range(12)}
    df = pl.DataFrame({"y": row / 7 + 0.1, "w": 1.1, **replicates})
    survey = npq.Survey("w", replicates=list(replicates), replicate_method="jk1")
    report = {"mean": y.mean(), "total": y.total(), "cdf": y.cdf(1)}
    got = df.npq.estimate(report, survey=survey, details="all")
    assert got["se"].to_list() == pytest.approx([0] * 3, abs=1e-9)
    assert got["deff"].to_list() == [None] * 3
