"""A long list of `p` or `at` under a memory limit."""

import numpy as np
import pytest

from tests.forms import assert_same, quietly
from tests.tilt.test_weights import clustered

P = np.linspace(0.02, 0.98, 1000).tolist()
AT = np.linspace(-3, 3, 20_000).tolist()


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("tilt_quantiles", {"p": P}),
        ("tilt_quantiles", {"p": P, "details": "all", "by": "g", "basis": "ranks"}),
        ("tilt_quantiles", {"p": P[::5], "weights": "w", "bandwidth": 0.2}),
        ("tilt_distribution", {"at": AT, "details": True, "bandwidth": 0.2}),
    ],
)
def test_the_result_is_that_without_a_limit(rng, method, options):
    df = clustered(rng, 100, n_samples=3)
    df = df.with_columns(g=df["c"] % 2)
    limited = df.lazy().npq.using(memory_limit="4MB")
    with quietly():
        got = getattr(limited, method)("y", "s", **options).collect()
        assert_same(got, getattr(df.npq, method)("y", "s", **options))


@pytest.mark.parametrize("weights", [None, "w"])
def test_a_difference_is_the_same_whichever_other_p_are_asked_for(rng, weights):
    call = clustered(rng, n_samples=3).npq.tilt_quantiles
    options = {"weights": weights, "details": True, "reference": 1}
    alone = call("y", "s", 0.6, **options)
    for covariance in (False, True):
        among = call("y", "s", [0.3, 0.6, 0.5], covariance=covariance, **options)
        assert_same(among.filter(p=0.6).select(alone.columns), alone)
