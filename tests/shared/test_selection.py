"""Selection on rows too many to sort: its answers, and how many passes it makes."""

from functools import cache

import numpy as np
import pytest

from polars_npq._ecdf.distribution import Distribution
from polars_npq._rows.memory import MemoryRows
from polars_npq._rows.rows import Batch, Context, one_group

N, GROUPS = 200_000, 3
P = np.array([0.1, 0.5, 0.9])
WEIGHTS = {
    "none": lambda random: None,
    "whole": lambda random: random.integers(1, 900, N).astype(np.int16),
    "whole and huge": lambda random: random.integers(1, 900, N) * 2.0**40,
    "whole but for the last": lambda random: np.append(np.ones(N - 1), 0.5),
    "fractions": lambda random: random.integers(1, 900, N) / 64,
}
VALUES = {
    "continuous": lambda random: random.normal(size=N),
    "heaped": lambda random: incomes(random).astype(np.int32),
    "heaped on fractions": lambda random: incomes(random) / 7,
}


def incomes(random):
    return random.lognormal(10, 1, N).round(-3) * (random.random(N) > 0.1)


def drawn(values, weights):
    random = np.random.default_rng(0)
    y, w = VALUES[values](random), WEIGHTS[weights](random)
    group = random.choice(GROUPS, N, p=[0.2, 0.3, 0.5]).astype(np.uint8)
    return Batch({"y": y} if w is None else {"y": y, "w": w}, group)


def rows_of(batch, budget=1 << 40):
    context = Context({}, {}, budget, 30_000, whole_input=True)
    return MemoryRows(GROUPS, context, [batch], {"y": np.float64, "w": np.float64})


def plain(batch, p):
    """Every sum of these weights is exact, so numpy's answer is too."""
    weight = batch.columns.get("w", np.ones(N)).astype(float)
    return [
        np.quantile(batch["y"][own], p, weights=weight[own], method="inverted_cdf")
        for own in batch.group == np.arange(GROUPS)[:, None]
    ]


@cache
def near_and_far(values, weights):
    levels = P, P + 0.0031416, np.array([0, 0.3141593, 0.5010007, 1])
    return [(p, plain(drawn(values, weights), p)) for p in levels]


@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("values", VALUES)
@pytest.mark.parametrize("budget", [1 << 40, 1 << 20])
@pytest.mark.parametrize("view", [lambda r: r, lambda r: r.map(lambda b: b)])
def test_questions_near_and_far_match_numpy(values, weights, budget, view):
    batch = drawn(values, weights)
    weight = "w" if "w" in batch.columns else None
    distribution = Distribution(view(rows_of(batch, budget)), "y", weight)
    for p, want in near_and_far(values, weights):
        np.testing.assert_array_equal(distribution.quantile(p), want)


@pytest.mark.parametrize("values", VALUES)
def test_limits_near_the_answers_take_no_pass_and_heaps_are_not_gathered(values):
    read, passes = [], 2 if values == "heaped" else 3

    def counted(batch):
        read.append(len(batch))
        return batch

    distribution = Distribution(rows_of(drawn(values, "whole")).map(counted), "y", "w")
    distribution.quantile(P)
    assert sum(read) == passes * N
    error = np.sqrt(P * (1 - P) / distribution.n[:, None])
    distribution.quantile(np.hstack([P - 4 * error, P + 4 * error]))
    assert sum(read) == passes * N


@np.errstate(all="ignore")  # As the engine runs every kernel.
@pytest.mark.parametrize(
    ("heaps", "missed"),
    [
        ([0.0, 100, 200, 300], [150.5, -1e300, 1e300]),
        ([-100, -0.0, 0.0, 100], [5e-324, -5e-324, np.inf]),
        ([-30, 0, 30, 90], [-(2**63), 61, 2**63 - 1]),
        (2**62 + np.array([0, 2, 4, 5]), [2**62 + 1, -(2**63), 2**63 - 1]),
    ],
)
@pytest.mark.parametrize("view", [lambda r: r, lambda r: r.map(lambda b: b)])
def test_values_that_the_sample_missed_are_found_between_the_heaps(heaps, missed, view):
    y = np.resize(heaps, N)
    y[[11, 15, 19]] = missed
    batch = Batch({"y": y}, one_group(N))
    distribution = Distribution(
        view(MemoryRows(1, rows_of(batch).context, [batch])), "y", None
    )
    ordered = np.sort(y)
    ranks = (ordered.searchsorted(y[:20])[:, None] + [0, 1, 2]).clip(1, N).ravel()
    found = distribution.locate(distribution.at_rank(ranks[None].astype(float))).value
    assert found[0].tolist() == ordered[ranks - 1].tolist()
