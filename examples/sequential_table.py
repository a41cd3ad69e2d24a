"""Table 1 of Navarro and Martinsek, simulated again with both rules."""

import numpy as np
import polars as pl
from scipy import stats

import polars_npq as npq

START = {400: 10, 1000: 15, 4000: 25, 10_000: 35}
DISTRIBUTIONS = {
    "normal": stats.norm,
    "exponential": stats.expon,
    "Cauchy": stats.cauchy,
    "Laplace": stats.laplace,
}
# For each cost in START: the mean stop, its standard error, the risk and its error.
PUBLISHED = {
    ("normal", 0.5): [
        (20.37, 0.08, 53.14, 0.48),
        (32.39, 0.12, 83.85, 0.75),
        (64.77, 0.24, 170.20, 1.62),
        (104.41, 0.34, 270.66, 2.50),
    ],
    ("normal", 0.75): [
        (21.02, 0.10, 59.83, 0.59),
        (33.77, 0.14, 94.59, 0.89),
        (68.76, 0.26, 192.85, 1.92),
        (110.77, 0.39, 297.41, 2.79),
    ],
    ("exponential", 0.25): [
        (11.84, 0.03, 22.47, 0.21),
        (18.26, 0.05, 36.35, 0.30),
        (33.25, 0.10, 74.09, 0.66),
        (50.88, 0.16, 119.20, 0.99),
    ],
    ("exponential", 0.5): [
        (16.78, 0.07, 40.08, 0.33),
        (26.09, 0.10, 64.04, 0.56),
        (51.31, 0.19, 134.11, 1.16),
        (82.02, 0.29, 216.73, 1.93),
    ],
    ("exponential", 0.75): [
        (25.76, 0.13, 77.86, 0.81),
        (42.11, 0.20, 123.21, 1.22),
        (87.16, 0.35, 246.58, 2.40),
        (142.63, 0.50, 381.17, 3.56),
    ],
    ("Cauchy", 0.5): [
        (26.37, 0.11, 65.93, 0.67),
        (41.69, 0.16, 105.12, 1.02),
        (82.80, 0.29, 215.84, 2.11),
        (133.17, 0.42, 337.46, 3.00),
    ],
    ("Laplace", 0.5): [
        (19.57, 0.08, 45.92, 0.45),
        (30.17, 0.11, 71.31, 0.68),
        (57.91, 0.21, 140.61, 1.32),
        (90.37, 0.30, 221.07, 2.09),
    ],
}


def simulate(name, p, cost, rule, trials, seed=0):
    """Return each trial's stop and loss, and the least risk of a fixed sample size."""
    distribution = DISTRIBUTIONS[name]
    truth = distribution.ppf(p)
    best_n = np.sqrt(cost * p * (1 - p)) / distribution.pdf(truth)
    length = int(2.5 * best_n) + 60
    y = distribution.rvs(
        size=trials * length, random_state=np.random.default_rng([seed, cost])
    )
    df = pl.DataFrame({"trial": np.arange(trials).repeat(length), "y": y})
    stops = npq.frame(df).sequential_quantile(
        "y", p, error_cost=cost, min_n=START[cost], rule=rule, by="trial"
    )
    return stops["n"], cost * (stops["estimate"] - truth) ** 2 + stops["n"], 2 * best_n


def compare(name, p, cost, trials):
    """Return one row of the table beside ours; z counts simulation errors between them."""
    n, n_se, risk, risk_se = PUBLISHED[name, p][list(START).index(cost)]
    stop, loss, least = simulate(name, p, cost, "paper", trials)
    return {
        "distribution": name,
        "p": p,
        "cost": cost,
        "published n": n,
        "n": stop.mean(),
        "z of n": (stop.mean() - n) / np.sqrt(n_se**2 + stop.var() / trials),
        "published risk": risk,
        "risk": loss.mean(),
        "z of risk": (loss.mean() - risk) / np.sqrt(risk_se**2 + loss.var() / trials),
        "efficiency": least / loss.mean(),
        "with smooth": least / simulate(name, p, cost, "smooth", trials)[1].mean(),
    }


if __name__ == "__main__":
    table = pl.DataFrame(
        [compare(*case, cost, 4000) for case in PUBLISHED for cost in START]
    )
    with pl.Config(tbl_rows=-1, tbl_cols=-1, tbl_width_chars=160, float_precision=2):
        print(table)
    with pl.Config(float_precision=3):
        print(
            "Mean risk efficiency:", table.select(pl.mean("efficiency", "with smooth"))
        )
