import datetime as dt

import numpy as np
import polars as pl
import pytest
from scipy import stats

import polars_npq as npq
from tests import plain
from tests.forms import in_every_form, quietly
from tests.samples import awkward, groups, replicated

P = [0.5, 0.1, 0.75]


def test_apistrat_matches_r_survey(reference_data):
    # svyquantile(~api00, svydesign(~1, weights = ~pw, data = apistrat), c(.25, .5, .75))
    df = reference_data("apistrat")
    got = in_every_form(
        df, "quantile_interval", "api00", [0.25, 0.5, 0.75], weights="pw", center="cdf"
    )
    want = [(565, 535, 597), (668, 641, 695), (756, 726, 778)]
    assert got.select("quantile", "lower", "upper").rows() == want


@pytest.mark.parametrize("shape", ["normal", "counts"])
@pytest.mark.usefixtures("either_selection")
def test_unweighted_matches_scipy(rng, shape):
    df = awkward(rng, shape=shape)
    with quietly():
        got = in_every_form(df, "quantile_interval", "y", P, confidence=0.9, by="g")
    want = []
    for part in groups(df):
        y = part["y"].drop_nulls().to_numpy()
        for p in P:
            low, high = stats.quantile_test(y, p=p).confidence_interval(0.9)
            want.append((low, high, (high - low) / (2 * stats.norm.ppf(0.95)), len(y)))
    np.testing.assert_allclose(got.select("lower", "upper", "se", "n").to_numpy(), want)


@pytest.mark.parametrize("center", ["p", "cdf"])
@pytest.mark.parametrize("shape", ["normal", "counts", "half zero", "infinite"])
@pytest.mark.usefixtures("either_selection")
def test_weighted_matches_the_plain_formula(rng, shape, center):
    df = awkward(rng, 250, shape)
    with quietly():
        got = in_every_form(
            df, "quantile_interval", "y", P, weights="w", center=center, by="g"
        )
    want = []
    for part in groups(df):
        part = plain.usable(part, "y", weights="w")
        want += [plain.woodruff(part["y"], p, part["w"], center=center) for p in P]
    assert got.select("lower", "upper").rows() == want


@pytest.mark.parametrize("scale", [1e-200, 7.0, 1e200])
def test_the_scale_of_the_weights_does_not_matter(rng, scale):
    df = pl.DataFrame({"y": rng.normal(size=300), "w": rng.random(300)})
    got = df.npq.quantile_interval("y", 0.4, weights=pl.col("w") * scale)
    assert got.select("lower", "upper").row(0) == plain.woodruff(df["y"], 0.4, df["w"])


def test_the_interval_does_not_collapse_at_a_top_code():
    df = pl.DataFrame({"y": np.minimum(np.arange(400), 315), "w": 2.0})
    row = df.npq.quantile_interval("y", 0.8, weights="w").row(0, named=True)
    assert row["lower"] < row["quantile"] == row["upper"] == 315


@pytest.mark.parametrize("heaped", [False, True])
@pytest.mark.parametrize("weights", [None, "w"])
def test_coverage(rng, weights, heaped):
    trials, n, p = 2000, 300, np.array([0.1, 0.5, 0.85])

    def recorded(values):
        return np.minimum(np.round(values * 4) / 4, 1.0) if heaped else values

    y, w = recorded(rng.normal(size=(trials, n))), rng.uniform(0.5, 2, (trials, n))
    got = replicated(trials, y=y, w=w).npq.quantile_interval(
        "y", p, weights=weights, by="trial"
    )
    truth = np.tile(recorded(stats.norm.ppf(p)), trials)
    held = (got["lower"].to_numpy() <= truth) & (truth <= got["upper"].to_numpy())
    coverage = held.reshape(trials, -1).mean(axis=0)
    assert (coverage >= 0.95 - plain.margin(0.95, trials)).all()
    assert heaped or (coverage < 0.98).all()


def test_a_group_too_small_gets_null_limits_and_a_warning():
    df = pl.DataFrame({"g": ["big"] * 20 + ["tiny"], "y": range(21), "w": 1})
    for weights in (None, "w"):
        with pytest.warns(npq.NpqWarning, match="too few .* g='tiny'"):
            got = df.npq.quantile_interval("y", 0.5, weights=weights, by="g")
        assert got.row(1) == ("tiny", 0.5, 20, None, None, None, 1)
        assert got.head(1).null_count().sum_horizontal().item() == 0


def test_the_standard_error_of_a_date_is_a_duration():
    days = pl.DataFrame({"y": range(100)})
    got = in_every_form(days.cast(pl.Date), "quantile_interval", "y", 0.5)
    low, high = stats.quantile_test(np.arange(100)).confidence_interval()
    assert got["lower"].item() == dt.date(1970, 1, 1) + dt.timedelta(days=int(low))
    assert got["se"].item() / dt.timedelta(days=1) == pytest.approx(
        (high - low) / 2 / 1.959964
    )
