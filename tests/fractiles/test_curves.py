import itertools
import math

import numpy as np
import polars as pl
import pytest
from scipy import stats

import polars_npq as npq
from tests import plain
from tests.forms import in_every_form, quietly
from tests.samples import awkward, replicated

LINE = 81.48225 + 0.56018 * pl.col("income")
DECILES = [i / 10 for i in range(1, 10)]


def engel_test(curves, **options):
    # As they come, neighbouring households are alike enough to warn under three curves.
    df = npq.datasets.engel().sort("income")
    return in_every_form(
        df, "fractile_test", "foodexp", "income", curves, k=5, **options
    )


def test_engel():
    row = engel_test({0.5: LINE}).row(0, named=True)
    assert row["statistic"] == pytest.approx(1.732051, abs=5e-7)
    assert row["pvalue"] == pytest.approx(0.377743, abs=5e-7)
    assert (row["k"], row["n"], row["worst_fractile"]) == (5, 235, 3)
    income = npq.datasets.engel()["income"].sort()
    assert (row["x_min"], row["x_max"]) == (income[94], income[141])


def test_the_papers_critical_values():
    # Theorem 2 and remark II(a), with k = 5 and a level of 5%.
    loglog, three = math.log(math.log(5)), {0.25: LINE - 60, 0.5: LINE, 0.75: LINE + 60}
    theta = -math.log(-math.sqrt(math.pi) * math.log(0.95))
    theta_3 = -math.log(-math.gamma(1.5) * math.log(0.95))
    cases = [
        ({0.5: LINE}, "gumbel", math.sqrt(2 * (theta + math.log(5) - loglog / 2))),
        (three, "gumbel", 2 * (theta_3 + math.log(5) + loglog / 2)),
        ({0.5: LINE}, "chi2", stats.norm.ppf((1 + 0.95**0.2) / 2)),
        (three, "chi2", stats.chi2.ppf(0.95**0.2, 3)),
    ]
    for curves, calibration, want in cases:
        row = engel_test(curves, calibration=calibration).row(0, named=True)
        assert row["critical_value"] == pytest.approx(want)
        # At the level of its own p-value, the statistic is the critical value.
        again = engel_test(
            curves, calibration=calibration, confidence=1 - row["pvalue"]
        )
        assert again["critical_value"].item() == pytest.approx(row["statistic"])


@pytest.mark.parametrize("p", [[0.3], [0.2, 0.7], [0.1, 0.5, 0.8]])
def test_exact_matches_a_list_of_all_outcomes(rng, p):
    sizes, chances = [7, 9, 12], np.diff([0, *p, 1])
    df = pl.DataFrame({"x": np.repeat([0, 1, 2], sizes), "y": rng.random(28) ** 1.5})
    got = in_every_form(df, "fractile_test", "y", "x", {v: v for v in p[::-1]}, k=3)

    def chi2(counts):
        return stats.chisquare(counts, sum(counts) * chances).statistic

    tables = []
    for n in sizes:
        outcomes = [
            c for c in itertools.product(range(n + 1), repeat=len(p)) if sum(c) <= n
        ]
        outcomes = [(*c, n - sum(c)) for c in outcomes]
        tables.append(
            (
                np.array([chi2(c) for c in outcomes]),
                stats.multinomial.pmf(outcomes, n, chances),
            )
        )

    def at_most(t):
        return math.prod(chance[values <= t].sum() for values, chance in tables)

    largest = max(
        chi2(np.histogram(c["y"], [0, *p, 1])[0]) for c in df.partition_by("x")
    )
    every = np.sort(np.concatenate([values for values, _ in tables]))
    critical = next(t for t in every if at_most(t + 1e-9) >= 0.95)
    power = 0.5 if len(p) == 1 else 1
    want = (largest**power, 1 - at_most(largest - 1e-9), critical**power)
    assert got.row(0)[:3] == pytest.approx(want)


@pytest.mark.parametrize(
    ("p", "sizes", "trials"),
    [
        ([0.99], [100] * 100, 600),
        ([0.05, 0.5, 0.95], [40] * 50, 2000),
        (DECILES, [200] * 10, 2000),
        ([0.02, 0.5, 0.9], [30, 140, 400, 900, 55], 2000),
        ([0.9], [5, 20, 60, 300], 4000),
        ([0.3, 0.6], [700] * 4, 2000),
    ],
)
def test_exact_keeps_its_size(rng, p, sizes, trials):
    x = np.arange(len(sizes)).repeat(sizes)
    df = replicated(trials, x=x, y=rng.random((trials, len(x))))
    k = len(sizes) if len(set(sizes)) == 1 else 100
    got = df.npq.fractile_test("y", "x", {v: v for v in p}, k=k, by="trial")
    assert set(got["k"]) == {len(sizes)}
    rejected = got["pvalue"] <= 0.05
    assert 0 < rejected.mean() <= 0.05 + plain.margin(0.05, trials, 3)
    assert (rejected == (got["statistic"] > got["critical_value"])).all()


def test_held_out_rows_test_the_fitted_curve_and_not_its_family(rng):
    x = rng.normal(size=(400, 1250))
    y = x + rng.normal(size=x.shape)
    lines = [
        np.polyval(np.polyfit(a[:250], b[:250], 1), a[250:])
        for a, b in zip(x, y, strict=True)
    ]
    df = replicated(400, x=x[:, 250:], y=y[:, 250:], line=lines)
    got = df.npq.fractile_test("y", "x", {0.5: "line"}, by="trial")
    assert 0.1 < (got["pvalue"] <= 0.05).mean() < 0.25


def test_power_rises_to_one_against_a_local_fault(rng):
    power = []
    for n in (200, 1500, 10_000):
        x = rng.random((150, n))
        df = replicated(
            150, x=x, y=rng.normal(size=x.shape) + 0.5 * (abs(x - 0.35) < 0.05)
        )
        got = df.npq.fractile_test("y", "x", {0.5: 0}, by="trial")
        power.append((got["pvalue"] <= 0.05).mean())
    assert power[0] < power[1] < power[2] == 1
    assert got["x_min"].min() > 0.25
    assert got["x_max"].max() < 0.45


@pytest.mark.parametrize(
    ("xs", "cells"), [(["a"], 16), (["a", "b"], 16), (["a", "b", "c"], 27)]
)
def test_default_k_follows_the_number_of_rows(rng, xs, cells):
    df = pl.DataFrame({name: rng.random(4096) for name in "abcy"})
    assert df.npq.fractile_test("y", xs, {0.5: 0.5})["k"].item() == cells


@pytest.mark.parametrize("ties", ["together", "split"])
def test_several_covariates_count_the_rows_of_their_cells(rng, ties):
    df = (
        awkward(rng, 300, "counts")
        .with_columns(z=rng.random(300))
        .filter(pl.col("g") != "d")
    )
    got = in_every_form(
        df, "fractile_test", "z", ["x", "y"], {0.4: 0.4}, k=[3, 2], ties=ties, by="g"
    )
    z = ((pl.col("z") <= 0.4).mean() - 0.4).abs() / (0.24 / pl.len()).sqrt()
    cells = df.npq.fractile_groups(["x", "y"], [3, 2], ties=ties, by="g").drop_nulls(
        "fractile"
    )
    want = (
        cells.group_by("g", "fractile")
        .agg(z=z)
        .group_by("g")
        .agg(pl.max("z"))
        .sort("g")
    )
    assert got["statistic"].to_list() == pytest.approx(want["z"].to_list())


def test_dates_are_compared_with_dates(rng):
    df = pl.DataFrame({"x": range(60), "y": rng.permutation(60)})
    want = df.npq.fractile_test("y", "x", {0.5: 29}, k=3)
    days = df.cast({"y": pl.Date})
    assert days.npq.fractile_test("y", "x", {0.5: days["y"].sort()[29]}, k=3).equals(
        want
    )
    with pytest.raises(TypeError, match="cannot be compared"):
        days.npq.fractile_test("y", "x", {0.5: 29})


def test_clear_messages():
    df = pl.DataFrame({"x": range(40), "y": [0, 1] * 20})
    with pytest.raises(ValueError, match=r'must not cross; "x", for p=0.2, is 6.0'):
        df.npq.fractile_test("y", "x", {0.2: "x", 0.8: 5})
    with pytest.raises(
        ValueError, match="each p in curves must be strictly between 0 and 1; got 1"
    ):
        df.npq.fractile_test("y", "x", {1: 0})
    with pytest.raises(TypeError, match="curves must map each p"):
        df.npq.fractile_test("y", "x", 0.5)
    with pytest.warns(npq.NpqWarning, match="more cells than there are rows"):
        assert df.npq.fractile_test("y", "x", {0.5: 0.5}, k=41)["pvalue"].item() is None
    with pytest.warns(npq.NpqWarning, match="at least two cells"):
        got = df.npq.fractile_test("y", "x", {0.5: 0.5}, k=1, calibration="gumbel")
    assert got["pvalue"].item() is None
    with quietly():
        assert (
            in_every_form(df.clear(), "fractile_test", "y", "x", {0.5: 0})["n"].item()
            == 0
        )
