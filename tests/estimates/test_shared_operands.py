"""Formulas that use their own result twice. As trees they would have 2⁴⁰ nodes."""

import pickle

import numpy as np
import polars as pl
import pytest

import polars_npq as npq
from tests.estimates.formulas import DESIGN, households
from tests.forms import assert_same, quietly

Y, X = npq.of("y"), npq.of("x")
STEPS = 40
GROWTH = 1.02**STEPS


def compounded(s):
    for _ in range(STEPS):
        s = s + 0.02 * s
    return s


USES = {
    "mean": lambda grow: grow(Y.mean()),
    "quantiles": lambda grow: grow(Y.quantile([0.25, 0.5])),
    "two parts": lambda grow: grow(Y.median() - X.mean()),
    "threshold": lambda grow: Y.cdf(grow(Y.mean() / 3)),
    "denominator": lambda grow: X.median() / grow(Y.median()),
    "smooth denominator": lambda grow: Y.total() / grow(X.total()),
    "written twice": lambda grow: grow(Y.median()) + grow(Y.median()),
    "pooled": lambda grow: grow(Y.median()).over(),
    "imputed": lambda grow: grow(npq.imputed(["y", pl.col("y") + 1]).median()),
}


@pytest.mark.parametrize("use", USES.values(), ids=USES)
def test_compound_interest_is_a_plain_factor(rng, use):
    df = households(rng)
    with quietly():
        got, expected = (
            df.npq.estimate({"it": use(grow)}, survey=DESIGN, by="g")
            for grow in (compounded, lambda s: GROWTH * s)
        )
    assert_same(got, expected)


def test_so_it_is_in_a_comparison_and_for_a_proportion(rng):
    df = households(rng)
    with quietly():
        got, expected = (
            pl.concat(
                [
                    df.npq.compare({"it": grow(Y.median())}, "g", ratio=True),
                    df.npq.estimate({"it": grow(Y.cdf(20))}, interval="korn_graubard"),
                ],
                how="diagonal",
            )
            for grow in (compounded, lambda s: GROWTH * s)
        )
    assert_same(got, expected)


def test_a_leaf_may_share_its_argument_with_the_formula_around_it(rng):
    y = rng.uniform(0, 1, 60)
    s, expected = Y.mean(), y.mean()
    for _ in range(25):
        s = s + 0.01 * Y.cdf(s)
        expected += 0.01 * np.mean(y <= expected)
    with quietly():
        got = pl.DataFrame({"y": y}).npq.estimate({"it": s})
    assert got["estimate"].item() == pytest.approx(expected)


def test_the_text_and_the_pickle_stay_short():
    s = compounded(Y.mean())
    assert repr(s).startswith("npq.of('y').mean() + 0.02 * npq.of('y').mean() + ")
    assert len(repr(s)) <= 20_000
    assert len(pickle.dumps(s)) < 50_000
