"""Seeded, awkward data."""

import numpy as np
import polars as pl

SHAPES = {
    "normal": lambda rng, n: rng.normal(size=n),
    "skewed": lambda rng, n: rng.lognormal(0, 4, n),
    "counts": lambda rng, n: rng.poisson(2, n).astype(float),
    "half zero": lambda rng, n: rng.normal(size=n) * (rng.random(n) < 0.5),
    "zero or positive": lambda rng, n: rng.lognormal(size=n) * (rng.random(n) < 0.6),
    "outliers": lambda rng, n: rng.normal(size=n) * rng.choice([1, 1e300, 1e-300], n),
    "last digits": lambda rng, n: 1e9 + rng.integers(0, 40, n) * 2.0**-23,
    "infinite": lambda rng, n: (
        np.where(rng.random(n) < 0.1, np.inf, 1) * rng.normal(size=n)
    ),
}


def with_holes(rng, values, share=0.08):
    return pl.Series(values).scatter(
        np.flatnonzero(rng.random(len(values)) < share), None
    )


def awkward(rng, n=160, shape="normal"):
    """Columns x, y and w, with nulls and zero weights, in uneven groups g."""
    groups = rng.choice(["b", "a", "c", "d"], n, p=[0.55, 0.3, 0.13, 0.02])
    return pl.DataFrame(
        {
            "g": with_holes(rng, groups),
            "x": with_holes(rng, SHAPES[shape](rng, n)),
            "y": with_holes(rng, SHAPES[shape](rng, n)),
            "w": with_holes(rng, rng.choice([0, 0.1, 0.2, 0.7, 3], n)),
        }
    )


def replicated(trials, **columns):
    """A frame of independent trials, from arrays of shape (trials, n) or (n,)."""
    n = np.shape(next(iter(columns.values())))[-1]
    flat = {k: np.broadcast_to(v, (trials, n)).ravel() for k, v in columns.items()}
    return pl.DataFrame({"trial": np.arange(trials).repeat(n), **flat})


def groups(df, key="g"):
    """The groups in the order of a result."""
    return df.sort(key, nulls_last=True, maintain_order=True).partition_by(key)
