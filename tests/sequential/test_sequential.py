import math
from fractions import Fraction

import numpy as np
import polars as pl
import pytest
from polars.io.plugins import register_io_source
from scipy import stats

import polars_npq as npq
from examples import sequential_table
from tests.forms import assert_same, in_every_form, quietly
from tests.samples import groups, replicated, with_holes


def plain_look(y, p, coefficients, cost, power, rule):
    """The estimate, se and n_needed, by sorting the prefix."""
    y, n = sorted(y), len(y)
    estimate, s = 0, []
    for each, c in zip(p, coefficients, strict=True):
        estimate += c * y[math.ceil(n * Fraction(str(each))) - 1]
        if rule == "paper":
            h = math.sqrt(n * each * (1 - each))
            a, b = (math.ceil(round(n * each + sign * h, 9)) for sign in (-1, 1))
        else:
            z = stats.norm.ppf(each)
            shape = (1.5 * stats.norm.pdf(z) ** 2 / (2 * z * z + 1)) ** (1 / 3)
            h = 0.7 * (1.96 * n) ** (2 / 3) * shape
            a, b = math.floor(n * each - h + 0.5), math.ceil(n * each + h + 0.5)
        a, b = (min(max(rank, 1), n) for rank in (a, b))
        factor = n / (2 * h) if rule == "paper" else (n + 1) / (b - a)
        s.append(c * (y[b - 1] - y[a - 1]) * factor)
    sigma = math.sqrt(s @ (np.minimum.outer(p, p) - np.outer(p, p)) @ s)
    k = math.gamma((power + 1) / 2) * 2 ** (power / 2) / math.gamma(0.5)
    return (
        estimate,
        sigma / math.sqrt(n),
        (cost * power / 2 * k * sigma**power) ** (2 / (power + 2)),
    )


def plain_path(y, min_n, *arguments):
    path = []
    for n in range(min_n, len(y) + 1):
        path.append((n, *plain_look(y[:n], *arguments)))
        if n >= path[-1][-1]:
            break
    return path


@pytest.mark.parametrize("rule", ["smooth", "paper"])
@pytest.mark.parametrize(
    ("p", "coefficients", "cost", "power", "min_n"),
    [
        ([0.5], None, 30_000, 2, 10),
        ([0.9], None, 2000, 1, 50),
        ([0.25, 0.75], [-1, 1], 20_000, 2, 20),
        ([0.75, 0.25], [0.5, 0.5], 1e5, 3.5, 20),
    ],
)
def test_the_stop_is_the_first_row_that_meets_the_rule(
    rng, rule, p, coefficients, cost, power, min_n
):
    g = rng.choice(3, 900, p=[0.6, 0.33, 0.07])
    df = pl.DataFrame({"g": g, "y": with_holes(rng, rng.normal(size=900))})
    options = {
        "error_cost": cost,
        "power": power,
        "coefficients": coefficients,
        "rule": rule,
    }
    path = in_every_form(df, "sequential_path", "y", p, by="g", **options)
    stops = in_every_form(df, "sequential_quantile", "y", p, by="g", **options)
    assert stops["stopped"][0]
    for key, part in enumerate(groups(df)):
        y = part["y"].drop_nulls().to_list()
        want = plain_path(y, min_n, p, coefficients or [1], cost, power, rule)
        np.testing.assert_allclose(
            path.filter(g=key).drop("g"), np.reshape(want, (-1, 4)), 1e-9
        )
        n = want[-1][0] if want else len(y)
        estimate, se, needed = plain_look(
            y[:n], p, coefficients or [1], cost, power, rule
        )
        last = (key, estimate, se, n, needed, bool(want) and n >= needed)
        assert stops.row(key) == pytest.approx(last)


def test_many_short_groups_stop_where_each_would_alone(rng):
    y = rng.normal(size=(1500, 260))
    df = replicated(1500, y=y)
    stops = df.npq.sequential_quantile("y", 0.4, error_cost=15_000, by="trial")
    assert 0.3 < (stops["n"] > 128).mean() < 0.95
    for trial, estimate, se, n, needed, _ in stops.gather_every(150).rows():
        want = plain_path(y[trial].tolist(), 13, [0.4], [1], 15_000, 2, "smooth")[-1]
        assert (n, estimate, se, needed) == pytest.approx(want)


def test_a_long_sequence(rng):
    y = rng.exponential(size=400_000)
    path = pl.DataFrame({"y": y}).npq.sequential_path("y", 0.3, error_cost=2e11)
    assert 200_000 < path["n"][-1] < 400_000
    assert (path["n"] >= path["n_needed"]).arg_true().to_list() == [path.height - 1]
    for n, *rest in path[[100, 131_055, 131_056, -1]].rows():
        assert rest == pytest.approx(plain_look(y[:n], [0.3], [1], 2e11, 2, "smooth"))


@pytest.mark.parametrize("size", [1, 7, 500])
def test_live_sampling_stops_at_the_same_row(rng, size):
    y = with_holes(rng, rng.normal(size=500))
    want = y.to_frame("y").npq.sequential_quantile("y", 0.7, error_cost=20_000)
    sampler = npq.SequentialQuantile(0.7, error_cost=20_000)
    before = sampler.result()
    answers = [
        sampler.update(y[i] if size == 1 else y[i : i + size].to_list())
        for i in range(0, 500, size)
    ]
    assert (
        answers.index(True) == y.is_not_null().arg_true()[want["n"].item() - 1] // size
    )
    assert_same(sampler.result(), want)
    assert before.row(0) == (None, None, 0, None, False)


def test_live_sampling_checks_its_values():
    sampler = npq.SequentialQuantile(0.5, error_cost=1)
    with pytest.raises(TypeError, match="values must be numbers or None; got '1,234'"):
        sampler.update([1, "1,234"])
    assert sampler.result()["n"].item() == 0


def test_a_lazy_frame_is_read_only_as_far_as_the_stop(rng):
    served = []

    def source(*_):
        for _ in range(2000):
            served.append(1)
            yield pl.DataFrame({"y": rng.normal(size=100_000)})

    lf = register_io_source(source, schema={"y": pl.Float64})
    assert (
        lf.npq.sequential_quantile("y", 0.5, error_cost=1000)
        .collect()["stopped"]
        .item()
    )
    assert len(served) < 50 + 10 * pl.thread_pool_size()


@pytest.mark.parametrize("power", [1, 2])
def test_rescaling_data_and_cost_together_leaves_the_stop(rng, power):
    df = replicated(50, y=rng.normal(size=(50, 300)))

    def stops(unit):
        y, cost = pl.col("y") * unit + 5, 900 / unit**power
        return df.npq.sequential_quantile(
            y, 0.5, error_cost=cost, power=power, by="trial"
        )["n"]

    assert stops(1).equals(stops(3700))
    assert stops(1).n_unique() > 10


@pytest.mark.parametrize(
    "case",
    [
        ("normal", 0.5, 400),
        ("exponential", 0.75, 1000),
        ("Cauchy", 0.5, 4000),
        ("Laplace", 0.5, 1000),
    ],
)
def test_rows_of_the_papers_table(case):
    row = sequential_table.compare(*case, trials=3000)
    assert abs(row["z of n"]) < 3.5
    assert abs(row["z of risk"]) < 3.5


def test_the_default_rules_efficiency_over_the_papers_table():
    efficiencies = []
    for seed, case in enumerate(sequential_table.PUBLISHED):
        for cost in sequential_table.START:
            _, loss, least = sequential_table.simulate(
                *case, cost, "smooth", 2000, seed
            )
            efficiencies.append(least / loss.mean())
    assert np.mean(efficiencies) >= 0.98


@pytest.mark.parametrize(
    ("power", "cases"),
    [
        (
            2,
            [
                (stats.lognorm(1), [0.5]),
                (stats.uniform, [0.3]),
                (stats.t(3), [0.8]),
                (stats.gamma(2), [0.9]),
            ],
        ),
        (1, [(stats.norm, [0.5]), (stats.expon, [0.75]), (stats.logistic, [0.2])]),
        (2, [(stats.norm, [0.25, 0.75]), (stats.expon, [0.25, 0.75])]),
    ],
)
def test_efficiency_elsewhere_with_the_default_start(rng, power, cases):
    efficiencies, trials = [], 1500
    for distribution, p in cases:
        p, c = np.array(p), np.array([1] if len(p) == 1 else [-1, 1])
        q = distribution.ppf(p)
        s = c / distribution.pdf(q)
        sigma = np.sqrt(s @ (np.minimum.outer(p, p) - np.outer(p, p)) @ s)
        for multiple in (3, 8):
            best = multiple * round(5 / np.minimum(p, 1 - p).min())
            k = 1 if power == 2 else np.sqrt(2 / np.pi)
            cost = best ** (1 + power / 2) / (power / 2 * k * sigma**power)
            df = replicated(
                trials, y=distribution.rvs(size=(trials, 3 * best), random_state=rng)
            )
            got = df.npq.sequential_quantile(
                "y", p, error_cost=cost, power=power, coefficients=c, by="trial"
            )
            risk = (cost * (got["estimate"] - c @ q).abs() ** power + got["n"]).mean()
            efficiencies.append((1 + 2 / power) * best / risk)
    assert np.mean(efficiencies) >= 0.95


def test_heavy_ties_and_too_few_rows_warn():
    with pytest.warns(npq.NpqWarning, match="ties make a spacing"):
        got = pl.DataFrame({"y": [3] * 50}).npq.sequential_quantile(
            "y", 0.5, error_cost=1e9
        )
    assert got.row(0) == (3, 0, 10, 0, True)
    one_tied = pl.DataFrame({"y": [0, 5, 0, 0, 3, 0, 0, 9, 0, 4] * 2}).with_columns(
        pl.col("y") * pl.row_index()
    )
    with pytest.warns(npq.NpqWarning, match="ties make a spacing"):
        one_tied.npq.sequential_quantile(
            "y", [0.25, 0.75], coefficients=[-1, 1], error_cost=1
        )
    with pytest.warns(npq.NpqWarning, match="too few rows"):
        got = pl.DataFrame({"y": [3]}).npq.sequential_quantile("y", 0.5, error_cost=1)
    assert got.row(0) == (3, None, 1, None, False)
    with quietly():
        assert (
            pl.DataFrame({"y": [3]})
            .npq.sequential_path("y", 0.5, error_cost=1)
            .is_empty()
        )


@pytest.mark.parametrize(
    ("p", "options", "message"),
    [
        (0.5, {"error_cost": 0}, "error_cost must be positive; got 0"),
        (0.5, {"power": -1}, "power must be positive"),
        ([0.2, 0.8], {}, "one number for each of the 2 p"),
        (0.5, {"coefficients": [1, 1]}, "one number for each of the 1 p"),
        (0.5, {"min_n": 0}, "min_n must be at least 1"),
        (1, {}, "strictly between"),
        (0.5, {"confidence": 95}, "confidence must be strictly between"),
        (0.5, {"error_cost": None, "half_width": 0}, "half_width must be positive"),
        (
            0.5,
            {"error_cost": None, "half_width": 1, "power": 1},
            "power needs error_cost",
        ),
    ],
)
def test_clear_errors(p, options, message):
    for call in (pl.col("y").npq.sequential_quantile, npq.SequentialQuantile):
        with pytest.raises(ValueError, match=message):
            call(p, **{"error_cost": 1, **options})


def test_fewer_rows_than_min_n_warn():
    df = pl.DataFrame({"y": np.sin(np.arange(160))})
    for call in (df.npq.sequential_quantile, df.npq.sequential_path):
        with pytest.warns(npq.NpqWarning, match="min_n is 500"):
            call("y", 0.99, error_cost=5)
