"""The degrees of freedom that the patterns of replicate factors show."""

from itertools import product

import numpy as np
import polars as pl
import polars.selectors as cs
import pytest

import polars_npq as npq
from tests.forms import quietly, streamed

PATTERNS = np.array(list(product([0.3, 1.7], repeat=4)))


def sample(rng, patterns, as_factors=False):
    """600 clusters of two rows, each cluster with one of some patterns."""
    pattern = rng.integers(len(patterns), size=600).repeat(2)
    w = rng.uniform(1, 2, 1200) * (1 + pattern)
    replicates = patterns[pattern].T * (1 if as_factors else w)
    columns = {"y": rng.normal(size=1200), "w": w, "pattern": pattern}
    return pl.DataFrame(columns | {f"r{r}": a for r, a in enumerate(replicates)})


def degrees(namespace, **options):
    survey = npq.Survey("w", replicates=cs.starts_with("r"), **options)
    with quietly():
        got = namespace.estimate({"m": npq.of("y").mean()}, survey=survey, details=True)
    return got.lazy().collect()["df"].item()


def plain_degrees(df, patterns, scale):
    """Satterthwaite's, for Σ scale·gap² as a quadratic form in the patterns' mean errors."""
    x = np.bincount(df["pattern"], df["w"]) / df["w"].sum()
    gaps = x * (patterns - x @ patterns).T
    form = sum(s * np.outer(gap, gap) for s, gap in zip(scale, gaps, strict=True))
    eigenvalues = np.linalg.eigvalsh(form)
    return eigenvalues.sum() ** 2 / (eigenvalues**2).sum()


@pytest.mark.parametrize("as_factors", [False, True])
def test_patterns_that_differ_only_in_scale_are_told_apart(rng, as_factors):
    patterns = PATTERNS[[0, 3, 5, 6, 9, 15]]
    df = sample(rng, patterns, as_factors)
    want = plain_degrees(df, patterns, [1] * 4)
    for rows in (df.sort("pattern"), df.sort("pattern", descending=True)):
        for namespace in (rows.npq, streamed(rows, 500)):
            got = degrees(namespace, scale=0.5, replicate_factors=as_factors)
            assert got == pytest.approx(want, rel=1e-5)


def test_four_patterns_a_replicate_give_the_conventional_degrees(rng):
    df = sample(rng, PATTERNS)
    for rows in (df.sort("pattern"), df.sort("pattern", descending=True)):
        assert degrees(rows.npq, scale=0.5) == 3


def test_each_replicate_counts_by_its_own_scale(rng):
    patterns, scale = PATTERNS[[1, 3, 5, 6, 9, 12]], [0.1, 0.3, 0.5, 0.9]
    df = sample(rng, patterns)
    want = plain_degrees(df, patterns, scale)
    assert degrees(df.npq, scale=scale) == pytest.approx(want, rel=1e-5)
