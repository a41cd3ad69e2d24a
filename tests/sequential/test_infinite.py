"""Timeouts are logged as infinity, and count only by their place in the order."""

import numpy as np
import polars as pl
import pytest

import polars_npq as npq
from tests.forms import assert_same, in_every_form, quietly

INF = np.inf


@pytest.fixture
def log(rng):
    """Latencies of two servers; 3% of the old one's time out, and 30% of the new one's."""
    new = rng.random(1200) < 0.5
    timeout = rng.random(1200) < np.where(new, 0.3, 0.03)
    ms = np.where(timeout, INF, rng.lognormal(4, 0.5, 1200))
    return pl.DataFrame({"ms": ms, "new": new})


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("method", "arguments", "options"),
    [
        ("sequential_compare", ("new", 0.5), {}),
        ("sequential_quantile", (0.5,), {"half_width": 8}),
        ("sequential_path", (0.5,), {"error_cost": 30, "min_n": 60}),
    ],
)
def test_any_huge_number_would_do_as_well(log, sign, method, arguments, options):
    log = log.with_columns(sign * pl.col("ms"))
    got = in_every_form(log, method, "ms", *arguments, **options)
    huge = log.with_columns(pl.col("ms").clip(-1e9, 1e9))
    assert_same(got, getattr(huge.npq, method)("ms", *arguments, **options))


def test_a_quantile_among_the_timeouts_is_infinitely_worse(log):
    got = log.npq.sequential_compare("ms", "new", 0.85)
    assert got["estimate", "lower", "upper"].row(0) == (INF, INF, INF)
    huge = log.npq.sequential_compare(pl.col("ms").clip(0, 1e9), "new", 0.85)
    assert got["pvalue"].item() == huge["pvalue"].item() < 1e-6


def test_two_infinite_quantiles_have_no_known_difference():
    df = pl.DataFrame({"ms": [1.0, 2.0, *[INF] * 8] * 100, "arm": [0, 1] * 500})
    with pytest.warns(npq.NpqWarning, match="both quantiles are infinite"):
        got = df.npq.sequential_compare("ms", "arm", 0.5)
    assert got["estimate", "lower", "upper", "pvalue"].row(0) == (None, -INF, INF, 1)


@pytest.mark.parametrize("rule", [{"error_cost": 1}, {"half_width": 5}])
def test_the_rule_does_not_stop_among_the_timeouts(log, rule):
    sampler = npq.SequentialQuantile(0.9, **rule)
    assert not sampler.update(log["ms"])
    with pytest.warns(npq.NpqWarning, match="infinite values lie at or near"):
        got = sampler.result()
    assert got["estimate", "se", "n_needed", "n"].row(0) == (INF, None, None, 1200)


def test_a_path_that_starts_among_the_timeouts_can_be_drawn(log):
    pytest.importorskip("altair")
    with quietly():
        path = log.npq.sequential_path("ms", 0.8, confidence=0.95)
    assert path["upper"].is_infinite().any()
    assert "Infinity" not in npq.plot.sequential(path).to_json()
