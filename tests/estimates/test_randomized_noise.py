"""A finite-population correction leaves the noise of randomizing, by one rule."""

import numpy as np
import polars as pl
import pytest

import polars_npq as npq

N = 300
RANDOMIZATIONS = {
    "Warner's": {"design": npq.rr.warner(0.8)},
    "Warner's, mirrored": {"design": npq.rr.warner(0.2)},
    "chances by row": {"design": npq.rr.warner(pl.col("p"))},
    "two samples": {"design": {0: 0.8, 1: 0.2}, "sample": "arm"},
}


@pytest.fixture
def answers(rng):
    yes = rng.random(N) < 0.45
    return pl.DataFrame(
        {
            "y": yes.astype(int),
            # The weights tell of the answers, so Kish's approximation would not do.
            "w": rng.lognormal(0, 0.5, N) * (1 + yes),
            "p": rng.choice([0.7, 0.9], N),
            "arm": np.arange(N) % 2,
            "g": np.arange(N) % 3,
        }
    )


@pytest.mark.parametrize("name", RANDOMIZATIONS)
def test_a_prevalence_has_one_error_however_it_is_asked_for(answers, name):
    y = npq.of("y").randomized(**RANDOMIZATIONS[name])
    report = {"mean": y.mean(), "table": y.proportions(), "cdf": y.cdf(0)}
    survey = npq.Survey("w", fraction=0.5)
    got = answers.npq.estimate(report, survey=survey, by="g")
    mean = got.filter(statistic="mean")
    for field in ("se", "lower", "upper"):
        assert got.filter(level="1")[field].to_numpy() == pytest.approx(mean[field])
    assert got.filter(statistic="cdf")["se"].to_numpy() == pytest.approx(mean["se"])


def test_the_correction_takes_nothing_from_independent_randomized_rows(answers):
    y, w = answers["y"].to_numpy(), answers["w"].to_numpy()
    influence = w * (y - np.average(y, weights=w)) / w.sum() / (2 * 0.8 - 1)
    expected = np.sqrt(N / (N - 1) * influence @ influence)
    table = {"it": npq.of("y").randomized(npq.rr.warner(0.8)).proportions()}
    got = answers.npq.estimate(table, survey=npq.Survey("w", fraction=0.5))
    assert got["se"].to_list() == pytest.approx([expected] * 2)
