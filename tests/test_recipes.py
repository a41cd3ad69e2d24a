"""The manual's recipes and its claims about them, against plain formulas.

Each recipe's code is read from its page.
"""

import re
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from scipy import stats

import polars_npq as npq
from tests.forms import quietly
from tests.samples import replicated

DOCS = Path(__file__).parents[1] / "docs"


def page(name):
    return (DOCS / f"{name}.md").read_text("utf-8")


def run_block(name, marker, **names):
    """Run a page's block of code on other data, and return its variables."""
    blocks = re.findall(r"```python\n(.*?)```", page(name), re.DOTALL)
    (code,) = [block for block in blocks if marker in block]
    names |= {"pl": pl, "npq": npq}
    exec(code, names)
    return names


def estimated(df, words, **names):
    """Estimate the recipe of the table whose description starts with these words."""
    code = re.search(rf"^\| {words}.* \| `(.+)` \|$", page("estimates"), re.MULTILINE)[
        1
    ]
    statistic = eval(code, {"c": pl.col, "npq": npq, "y": npq.of("income"), **names})
    with quietly():
        return df.npq.estimate({"it": statistic})["estimate"].item()


@pytest.fixture
def charted(rng):
    """The scores of 200 gauges, each of whose readings keeps 80% of the one before."""
    reading = rng.normal(size=(200, 60))
    for hour in range(1, 60):
        reading[:, hour] += 0.8 * reading[:, hour - 1]
    log = replicated(200, reading=reading).rename({"trial": "gauge"})
    return run_block("cpit", "cusum=", log=log.lazy())["scores"].collect()


def test_a_chart_with_the_lag_scores_the_errors_of_prediction(charted):
    *earlier, y = charted.filter(gauge=3)["reading"]
    x = np.column_stack([np.ones(59), earlier])
    fit, (squares,), *_ = np.linalg.lstsq(x[:-1], earlier[1:])
    leverage = x[-1] @ np.linalg.solve(x[:-1].T @ x[:-1], x[-1])
    t = (y - x[-1] @ fit) / np.sqrt(squares / 56 * (1 + leverage))
    score = charted.filter(gauge=3)["cpit"][-1]
    assert score == pytest.approx(stats.norm.ppf(stats.t.cdf(t, 56)))
    assert (charted["cpit"].abs() > 3).mean() < 2 / 370


def test_the_cusum_column_is_the_recursion(charted):
    for gauge in (0, 7):
        total = 0
        for score, cusum in (
            charted.filter(gauge=gauge)["cpit", "cusum"].drop_nulls().rows()
        ):
            total = max(0, total + score - 0.5)
            assert cusum == pytest.approx(total, abs=1e-12)


def test_unary_encoding_has_a_third_of_the_error(rng):
    design = eval(
        re.search(r"`(npq.rr.forced\(1 / .*?)`", page("randomized-response"))[1]
    )
    own, other = rng.integers(100, size=4000), 1 / (np.e + 1)
    bits = rng.random((100, 4000)) < np.where(
        np.arange(100)[:, None] == own, 0.5, other
    )
    truthful = rng.random(4000) < (np.e - 1) / (np.e + 99)
    reports = pl.DataFrame({"y": np.where(truthful, own, rng.integers(100, size=4000))})
    with quietly():
        unary = replicated(100, y=bits).npq.rr_estimate("y", "mean", design, by="trial")
        direct = reports.npq.rr_estimate(
            pl.col("y") == 0, "mean", npq.rr.local_dp(1, 100)
        )
    plain = (bits.mean(axis=1) - other) / (0.5 - other)
    np.testing.assert_allclose(unary["estimate"], plain, atol=1e-12)
    assert unary["se"].mean() / direct["se"].item() == pytest.approx(1 / 3, rel=0.2)


def test_the_centile_curve_joins_the_midpoints_and_follows_the_truth(rng):
    age = rng.uniform(0, 16, 8000)
    income = 20 * np.log(age + 4) + rng.normal(size=8000)
    people = pl.DataFrame({"age": age, "income": income})
    centile = run_block("fractiles", "Pchip", people=people)["centile"]
    cell = np.argsort(age)[3000:4000]
    middle = (age[cell].min() + age[cell].max()) / 2
    assert centile(middle) == pytest.approx(np.sort(income[cell])[899])
    at = np.linspace(1, 15, 30)
    np.testing.assert_allclose(centile(at), 20 * np.log(at + 4) + 1.28, rtol=0.07)


def test_sensitivity_at_a_fixed_specificity(rng):
    ill = rng.random(500) < 0.3
    marker = rng.normal(size=500) + ill
    cut = np.quantile(marker[~ill], 0.9, method="inverted_cdf")
    got = estimated(pl.DataFrame({"marker": marker, "ill": ill}), "a marker's")
    assert got == pytest.approx((marker[ill] > cut).mean())


def test_theils_index_less_the_part_between_groups_is_that_within_them(rng):
    def theil(y):
        return np.mean(y / y.mean() * np.log(y / y.mean()))

    group = rng.integers(3, size=300)
    income = rng.lognormal(group / 2)
    df = pl.DataFrame({"income": income, "g": group})
    groups = [npq.of("income").where(pl.col("g") == g) for g in range(3)]
    between = estimated(df, "the part of it between", groups=groups)
    assert between == pytest.approx(
        theil(df.select(pl.mean("income").over("g"))["income"].to_numpy())
    )
    within = sum(y.sum() * theil(y) for y in (income[group == g] for g in range(3)))
    assert estimated(df, "Theil's") - between == pytest.approx(within / income.sum())


def test_the_sources_of_income_sum_to_the_gini_index(rng):
    sources = rng.lognormal(size=(2, 300))
    income = sources.sum(axis=0)
    frames = [pl.DataFrame({"income": income, "benefit": each}) for each in sources]
    added = [estimated(df, "what benefits add") for df in frames]
    rank = stats.rankdata(income) / 300
    covariance = np.cov(sources[0], rank, bias=True)[0, 1]
    assert added[0] == pytest.approx(2 * covariance / income.mean())
    gini = abs(income[:, None] - income).mean() / 2 / income.mean()
    assert sum(added) == pytest.approx(gini)


def test_the_range_of_p_values_that_the_manual_gives_for_the_shuffle():
    few = npq.datasets.engel().head(30)
    p = [few.npq.cpit_test("income", seed=seed)["pvalue"].item() for seed in range(20)]
    assert f"from {min(p):.2f} to {max(p):.2f}" in page("cpit")


def test_a_kernel_density_understates_a_poverty_rates_error_on_heaps(rng):
    def kernel_error(y):
        """Deville's linearisation, with a normal kernel and a bandwidth of sd/n^(1/5)."""
        median, bandwidth = np.median(y), y.std() / len(y) ** 0.2
        at_line, at_median = (
            stats.norm.pdf(y, at, bandwidth).mean() for at in (0.6 * median, median)
        )
        score = (y < 0.6 * median) - 0.6 * at_line / at_median * (y <= median)
        return score.std() / np.sqrt(len(y))

    incomes = npq.datasets.simulated_survey(100_000)["income"].drop_nulls().to_numpy()
    samples, y = rng.choice(incomes, (100, 1000)), npq.of("y")
    rate = y.cdf(0.6 * y.median(), strict=True)
    got = replicated(100, y=samples).npq.estimate({"rate": rate}, by="trial")
    smooth = np.mean([kernel_error(sample) for sample in samples])
    assert got["se"].median() / smooth == pytest.approx(1.5, abs=0.25)
    assert got["estimate"].std() > 1.2 * smooth
