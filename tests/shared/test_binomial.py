"""The binomial's quantiles, against exact fractions and against scipy."""

import subprocess
import sys
from fractions import Fraction
from itertools import accumulate
from math import comb

import numpy as np
import pytest
from scipy import stats

from polars_npq._inference.binomial import lower_quantile, upper_quantile


@pytest.mark.parametrize("p", [Fraction(1, 2), Fraction(1, 4), Fraction(7, 8)])
@pytest.mark.parametrize("tail", [Fraction(1, 4), Fraction(1, 16), Fraction(1, 40)])
def test_small_samples_whose_tails_may_be_met_exactly(p, tail):
    lower, upper = [], []
    for n in range(30):
        chances = (comb(n, k) * p**k * (1 - p) ** (n - k) for k in range(n + 1))
        cdf = list(accumulate(chances))
        lower.append(sum(up_to < tail for up_to in cdf))
        upper.append(sum(1 - up_to > tail for up_to in cdf))
    arguments = np.array(float(tail)), np.arange(30.0), np.array(float(p))
    assert lower_quantile(*arguments).tolist() == lower
    assert upper_quantile(*arguments).tolist() == upper


def test_sizes_chances_and_tails_of_every_order(rng):
    n = np.rint(10 ** rng.uniform(0, 10, 3000))
    p = 10 ** rng.uniform(-7, 0, 3000)
    p = np.where(rng.random(3000) < 0.5, p, 1 - p)
    tail = 10 ** rng.uniform(-9, -0.31, 3000)
    assert (lower_quantile(tail, n, p) == stats.binom.ppf(tail, n, p)).all()
    assert (upper_quantile(tail, n, p) == stats.binom.isf(tail, n, p)).all()


def test_no_chance_gives_no_quantile():
    got = lower_quantile(
        np.array([[0.025]]), np.array([[100.0]]), np.array([np.nan, 0.5])
    )
    np.testing.assert_array_equal(got, [[np.nan, 40]])


def test_a_medians_interval_does_not_import_scipy_stats():
    code = """
import sys, polars as pl, polars_npq as npq
df = pl.DataFrame({"y": range(100)})
df.npq.quantile_interval("y", 0.5)
df.npq.estimate({"median": npq.of("y").median()})
sys.exit("scipy.stats" in sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)
