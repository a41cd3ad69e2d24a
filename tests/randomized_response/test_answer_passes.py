"""How often the kernels read rows that are not in memory."""

import polars as pl
import pytest

from tests.tilt.test_passes import count_passes

ROUNDED = pl.col("y").round()


@pytest.mark.parametrize(
    ("method", "y", "options", "passes"),
    [
        ("rr_quantile", "y", {"p": [0.25, 0.5]}, 3),
        ("rr_quantile", "y", {"p": [0.25, 0.5], "weights": "w"}, 4),
        ("rr_quantile", ROUNDED, {"p": 0.5}, 2),
        ("rr_distribution", "y", {"at": [0, 10]}, 3),
        ("rr_distribution", ROUNDED, {"at": [0, 10], "weights": "w"}, 3),
        ("rr_estimate", pl.col("y") > 0, {"statistic": "mean"}, 1),
        ("rr_estimate", "y", {"statistic": "mean", "weights": "w"}, 3),
        ("rr_estimate", "y", {"statistic": "variance"}, 4),
        ("rr_estimate", "y", {"statistic": "gini_mean_difference"}, 1),
    ],
)
def test_passes(rng, method, y, options, passes):
    n = 500_000
    y_values = rng.uniform(-20, 20, n)
    df = pl.DataFrame(
        {"s": rng.integers(2, size=n), "y": y_values, "w": 1 + rng.random(n)}
    )
    design = {"design": {0: 0.8, 1: 0.2}, "sample": "s"}
    assert count_passes(df, method, y, **design, **options) == passes
