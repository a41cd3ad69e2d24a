"""One typical call of every public frame method, on the columns of `typical`."""

import numpy as np
import polars as pl

import polars_npq as npq

DESIGN = {"design": {0: 0.8, 1: 0.2}, "sample": "s"}
FIT = pl.DataFrame(
    {"fractile": [1, 2], "x_max": [40.0, 99.0], "p": 0.5, "quantile": [1.0, 2.0]}
)

CALLS = {
    "median": {"weights": "w"},
    "quantile": {"p": [0.5, 0.3], "weights": "w"},
    "quantile_interval": {"p": 0.5, "weights": "w"},
    "fractile_groups": {"k": 3, "weights": "w"},
    "fractile_quantiles": {"x": "x", "k": 2, "weights": "w"},
    "fractile_means": {"x": "x", "k": 2, "controls": "s", "weights": "w"},
    "fractile_coverage": {"x": "x", "curves": {0.5: "curve"}, "k": 2, "weights": "w"},
    "fractile_test": {"x": "x", "curves": {0.5: "curve"}, "k": 2},
    "fractile_predict": {"fit": FIT},
    "cpit": {"x": "x"},
    "cpit_cells": {"cells": 3},
    "cpit_distribution": {"at": [20, 60]},
    "cpit_test": {},
    "uniformity_test": {},
    "sequential_quantile": {"p": 0.5, "error_cost": 5},
    "sequential_path": {"p": 0.5, "error_cost": 5},
    "sequential_compare": {"sample": "s", "p": [0.5, 0.3]},
    "rr_distribution": {**DESIGN, "weights": "w"},
    "rr_quantile": {**DESIGN, "p": 0.5, "weights": "w"},
    "rr_estimate": {**DESIGN, "statistic": "variance", "weights": "w"},
    "tilt_fit": {"sample": "s"},
    "tilt_quantiles": {"sample": "s", "covariance": True},
    "tilt_distribution": {"sample": "s", "at": [20, 60]},
    "tilt_weights": {"sample": "s", "target": 1},
    "tilt_test": {"sample": "s"},
    # Here y is the weights.
    "calibrate": {"targets": {"x": 50}},
}
# These take Statistics where the others take the column y.
OF_STATISTICS = {
    "estimate": {"weights": "w"},
    "compare": {"sample": "s", "weights": "w"},
    "equality_test": {"sample": "s", "weights": "w"},
}
EVERY_CALL = CALLS | OF_STATISTICS
ORDER_ONLY = {m for m in CALLS if m.startswith(("quantile", "fractile"))} - {
    "fractile_means"
} | {
    "median",
    "rr_distribution",
    "rr_quantile",
}


def typical(n=160, n_groups=2, method=""):
    """Whole numbers, so that every numeric dtype holds them; 0 or 1 for uniforms."""
    rng = np.random.default_rng(5)
    y = rng.integers(1, 100, n)
    return pl.DataFrame(
        {
            "g": rng.integers(n_groups, size=n),
            "y": (y > 40 if method == "uniformity_test" else y).astype(float),
            "x": rng.integers(1, 100, n).astype(float),
            "curve": 50.0,
            "w": rng.integers(1, 5, n).astype(float),
            "s": rng.integers(2, size=n),
        }
    )


def subject(method):
    """A frame method's first argument."""
    if method in CALLS:
        return "y"
    y = npq.of("y")
    return {"mean": y.mean(), "Gini": y.gini(), "low": y.cdf(y.median() / 2)}


def arguments(method, by="g", **changes):
    return (
        EVERY_CALL[method]
        | ({} if method == "fractile_predict" else {"by": by})
        | changes
    )
