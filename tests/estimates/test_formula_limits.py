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
