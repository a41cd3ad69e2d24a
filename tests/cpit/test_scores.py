"""`cpit(output="normal")`: Quesenberry's Q statistics."""

import mpmath
import numpy as np
import polars as pl
import pytest
from scipy import stats

import polars_npq as npq
from tests import plain
from tests.forms import FORMS, in_every_form, quietly
from tests.samples import replicated, with_holes


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sigma": 2, "shuffle": True},
        {"family": "lognormal", "x": "x"},
        {"family": "exponential", "resolution": 0.01},
        {"family": "gamma", "shape": 2},
    ],
)
def test_scores_are_the_normal_quantiles_of_the_uniforms(rng, options):
    df = pl.DataFrame({"y": with_holes(rng, rng.gamma(2, size=90))})
    df = df.with_columns(x=rng.random(90), g=rng.integers(2, size=90))
    got = in_every_form(df, "cpit", "y", output="normal", by="g", **options)["cpit"]
    u = df.npq.cpit("y", by="g", **options)["cpit"]
    np.testing.assert_allclose(got, stats.norm.ppf(u), atol=1e-9)
    assert got.is_null().equals(u.is_null())


def test_several_variables_give_a_struct_of_scores(rng):
    df = pl.DataFrame(rng.normal(size=(30, 2)), schema=["a", "b"])
    got, u = (
        df.npq.cpit(["a", "b"], "multivariate_normal", output=output)["cpit"]
        for output in ("normal", "uniform")
    )
    np.testing.assert_allclose(got.struct.unnest(), stats.norm.ppf(u.struct.unnest()))


@pytest.mark.parametrize("last", [-1e4, -12, 12, 1e4])
def test_a_far_value_keeps_a_finite_score(rng, last):
    y = rng.normal(size=500)
    df = pl.DataFrame({"y": np.append(y, last)})
    z = (last - y.mean()) * np.sqrt(500 / 501)
    assert df.npq.cpit("y", sigma=1, output="normal")["cpit"][-1] == pytest.approx(z)
    t = z / y.std(ddof=1)
    tail = mpmath.betainc(499 / 2, 0.5, 0, 499 / (499 + t * t), regularized=True) / 2
    got = df.npq.cpit("y", output="normal")["cpit"][-1]
    assert np.sign(got) == np.sign(last)
    assert stats.norm.logsf(abs(got)) == pytest.approx(float(mpmath.log(tail)))


def test_piston_rings(reference_data):
    df = reference_data("pistonrings").with_row_index(offset=1)
    scores = df.npq.cpit("diameter", output="normal")
    signals = scores.filter(pl.col("cpit").abs() > 3)
    assert signals["index"].to_list() == [67, 186]
    assert signals["cpit"].to_list() == pytest.approx([-3.33867, 3.02466], abs=5e-6)


def test_short_stable_series_signal_at_the_normal_rate(rng):
    y = rng.normal(size=(20_000, 7)) * rng.lognormal(size=(20_000, 1)) + 50
    scores = replicated(20_000, y=y).npq.cpit("y", output="normal", by="trial")["cpit"]
    assert scores.count() == 100_000
    assert plain.within_error((scores.abs() > 3).mean(), 2 * stats.norm.sf(3), 100_000)


def test_an_unknown_output_is_refused():
    with pytest.raises(ValueError, match="output must be one of 'uniform', 'normal'"):
        pl.col("y").npq.cpit(output="z")


UNSCORED = "left unscored.*resolution="


@pytest.mark.parametrize("form", FORMS)
def test_a_jump_after_a_flat_start_is_said_to_be_unscored(form):
    df = pl.DataFrame({"y": [5] * 20 + [50, 5, 6]})
    with pytest.warns(npq.NpqWarning, match=UNSCORED) as caught:
        got = FORMS[form](df, "cpit", "y", output="normal")
    assert len(caught) == 1
    assert got["cpit"].is_null().to_list() == [True] * 21 + [False] * 2


@pytest.mark.parametrize(
    ("y", "options"),
    [
        ([0, 0, 0, 90], {"family": "exponential"}),
        ([2, 4, 6, 8, 90], {"x": pl.row_index()}),
    ],
)
def test_so_is_one_after_zeros_or_after_a_perfect_line(y, options):
    df = pl.DataFrame({"y": y})
    with pytest.warns(npq.NpqWarning, match=UNSCORED):
        df.npq.cpit("y", output="normal", **options)
    with quietly():
        scored = df.npq.cpit("y", output="normal", resolution=1, **options)
    assert scored["cpit"][-1] > 3
