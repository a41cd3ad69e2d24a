"""Rows of a time series make true curves fail, so they must bring a warning."""

import warnings

import numpy as np
import polars as pl
import pytest
from scipy import stats

import polars_npq as npq
from polars_npq._arrays.neighbours import alike_groups
from tests.forms import FORMS, quietly
from tests.samples import replicated

ALIKE = r"neighbouring rows resemble.*Survey\(cluster=block\)"
MEDIAN = {0.5: 0}


def overlapping(rng, shape, steps=5):
    """The standard normal errors of daily forecasts that look so many steps ahead."""
    shocks = rng.normal(size=(*shape[:-1], shape[-1] + steps - 1))
    windows = np.lib.stride_tricks.sliding_window_view(shocks, steps, axis=-1)
    return windows.sum(axis=-1) / np.sqrt(steps)


@pytest.fixture
def series(rng):
    x, y = overlapping(rng, (2, 400))
    return pl.DataFrame({"x": x, "y": y, "w": rng.uniform(1, 3, 400)})


def warns(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return any("neighbouring" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("form", FORMS)
def test_a_series_warns_in_every_form(series, form):
    with pytest.warns(npq.NpqWarning, match=ALIKE):
        FORMS[form](series, "fractile_test", "y", "x", MEDIAN, weights="w")


@pytest.mark.parametrize(
    ("curves", "options"),
    [
        ({0.1: -1.28, 0.9: 1.28}, {}),
        ({0.5: (-0.67, 0.67)}, {}),
        (MEDIAN, {"resolution": 0.1}),
        (MEDIAN, {"survey": npq.Survey("w")}),
        (MEDIAN, {"ties": "split"}),
    ],
)
def test_every_kind_of_check_warns(series, curves, options):
    with pytest.warns(npq.NpqWarning, match=ALIKE):
        series.npq.fractile_coverage("y", "x", curves, k=3, **options)


def test_the_warning_names_the_series_among_interleaved_groups(rng):
    y = np.column_stack([rng.normal(size=400), overlapping(rng, (400,))]).ravel()
    df = pl.DataFrame({"g": ["calm", "wavy"] * 400, "x": rng.random(800), "y": y})
    with pytest.warns(npq.NpqWarning, match="wavy"):
        df.npq.fractile_test("y", "x", MEDIAN, by="g")


def test_short_series_show_it_together(rng):
    df = replicated(200, y=overlapping(rng, (200, 12)), x=rng.random((200, 12)))
    with pytest.warns(npq.NpqWarning, match=ALIKE):
        df.npq.fractile_test("y", "x", MEDIAN, k=1, by="trial")


@pytest.mark.parametrize("descending", [False, True])
@pytest.mark.parametrize("key", ["x", "y"])
def test_a_sorted_file_does_not_warn_though_its_curve_is_wrong(rng, key, descending):
    x = rng.integers(50, size=2000)
    df = pl.DataFrame({"x": x, "y": x / 5 - 5 + rng.normal(size=2000)})
    df = df.sort(key, descending=descending)
    assert df.npq.fractile_test("y", "x", MEDIAN, k=2)["pvalue"].item() < 1e-9


def test_a_wrong_curve_under_informative_weights_does_not_warn(rng):
    x, noise = rng.normal(size=(2, 5000))
    df = pl.DataFrame({"x": x, "y": x + noise + 1, "w": np.exp(noise)})
    assert df.npq.fractile_test("y", "x", MEDIAN, weights="w")["pvalue"].item() < 1e-9


def test_blocks_as_clusters_restore_the_size_and_end_the_warning(rng):
    x, y = overlapping(rng, (2, 200, 500), steps=10)
    df = replicated(200, x=x, y=y, block=np.arange(500) // 25)
    with quietly():
        plain = df.npq.fractile_test("y", "x", MEDIAN, k=3, by="trial")
    design = npq.Survey(strata="trial", cluster="block")
    blocked = df.npq.fractile_test("y", "x", MEDIAN, k=3, survey=design, by="trial")
    assert (plain["pvalue"] <= 0.05).mean() > 0.3
    assert (blocked["pvalue"] <= 0.05).mean() <= 0.075


@pytest.mark.parametrize("p", [0.5, 0.9])
def test_nearly_every_series_of_overlapping_errors_warns(rng, p):
    curve = {p: stats.norm.ppf(p)}
    frames = [pl.DataFrame({"x": x, "y": y}) for x, y in overlapping(rng, (20, 2, 500))]
    warned = [warns(lambda f=f: f.npq.fractile_test("y", "x", curve)) for f in frames]
    assert sum(warned) >= 19


@pytest.mark.parametrize(("p", "n_groups"), [(0.5, 1), (0.03, 1), (0.5, 20)])
def test_independent_rows_seldom_fail_the_check(rng, p, n_groups):
    group = np.arange(400) % n_groups
    residuals = (rng.random((2000, 400)) < p) - p
    alarms = sum(alike_groups(r, group, n_groups, []).any() for r in residuals)
    # One or two in a thousand are expected.
    assert alarms <= 8


@pytest.mark.parametrize(("turns", "alike"), [(34, True), (35, False)])
def test_the_bound_is_on_root_n_times_the_correlation(turns, alike):
    # Of 100 pairs, `turns` have opposite signs, so z = (100 − 2·turns)/10: 3.2 or 3.0.
    residual = (-1.0) ** np.minimum(np.arange(101), turns)
    assert alike_groups(residual, np.zeros(101, dtype=np.intp), 1, [])[0] == alike
