"""`planned_n=` on simulated experiments that are looked at ten times, and a hundred.

One miss at any look spoils a trial. In `benchmarks`, `python -m trust_cases.looks` sets
the power and the false alarms beside those of `sequential_compare`.
"""

from functools import partial

import numpy as np
import polars as pl
from scipy import stats

import polars_npq as npq
from trust_cases import Figures, stacked, watched

TITLE = "Looking again and again"
Y = npq.of("y")
LATENCY = {"mean latency": Y.mean(), "P95 latency": Y.quantile(0.95)}
BY_USER = npq.Survey(strata="trial", cluster="user")


def looks(call, planned_n, count):
    """Return the tables of equally spaced looks. `call` takes the rows so far."""
    sizes = np.arange(1, count + 1) * planned_n // count
    return pl.concat(
        watched(partial(call, int(n)))[0].with_columns(look=j + 1)
        for j, n in enumerate(sizes)
    )


def misses(truth):
    return ((pl.col("lower") > truth) | (pl.col("upper") < truth)).fill_null(False)


def figures(setting, call, planned_n, truth=0):
    """Yield each statistic's figures over ten looks and over a hundred.

    The shares that are null or warned are of the looks, and the width is at the last.
    """
    options = {"planned_n": planned_n, "by": "trial", "details": "all"}
    table = looks(partial(call, **options), planned_n, 100)
    usual, _ = watched(partial(call, planned_n, by="trial", interval="wald"))
    warned = pl.col("warning").is_not_null()
    width = pl.col("upper") - pl.col("lower")
    for (statistic,), rows in table.group_by("statistic", maintain_order=True):
        last = rows.filter(look=100)
        wald = usual.filter(statistic=statistic).select(width.median()).item()
        for count in (10, 100):
            seen = rows.filter(pl.col("look") % (100 // count) == 0)
            spoilt = seen.group_by("trial").agg(
                missed=misses(truth).any(), silent=(misses(truth) & ~warned).any()
            )
            yield Figures(
                TITLE,
                setting,
                f"{statistic}, {count} looks",
                coverage=1 - spoilt["missed"].mean(),
                silent=spoilt["silent"].mean(),
                null=seen.select(width.is_null().mean()).item(),
                warned=seen.select(warned.mean()).item(),
                width=last.select(width.median()).item() / wald,
            )


def requests(rng, trials, n, users=None, slower=0.0):
    """Return lognormal latencies. Users are randomized whole, and some return far more."""
    z = rng.normal(size=(trials, n))
    if users is None:
        arm, user = rng.random(z.shape) < 0.5, np.arange(n)
    else:
        activity = stats.lognorm(1).ppf((np.arange(users) + 0.5) / users)
        user = rng.choice(users, z.shape, p=activity / activity.sum())
        effect = np.take_along_axis(rng.normal(size=(trials, users)), user, axis=1)
        arm = np.take_along_axis(rng.random((trials, users)) < 0.5, user, axis=1)
        z = np.sqrt(0.3) * effect + np.sqrt(0.7) * z
    y = np.exp(4 + 0.5 * z) * (1 + slower * arm)
    return stacked(y=y, arm=arm, user=user, row=np.arange(n))


def compare_requests(df, statistics, survey, n, **options):
    so_far = df.filter(pl.col("row") < n)
    return so_far.npq.compare(statistics, "arm", survey=survey, **options)


def visits(rng, trials, n, rate, amounts):
    """Return a function from the visits so far to their rows. Counts stand for the zeros."""
    trial = np.arange(trials).repeat(rng.binomial(n, rate, trials))
    row = rng.integers(n, size=len(trial))
    buyers = pl.DataFrame(
        {"trial": trial, "y": amounts(len(trial)), "k": 1, "row": row}
    )

    def so_far(seen):
        bought = buyers.filter(pl.col("row") < seen).drop("row")
        others = seen - np.bincount(bought["trial"], minlength=trials)
        zeros = pl.DataFrame({"trial": np.arange(trials), "y": False, "k": others})
        return pl.concat([bought, zeros], how="vertical_relaxed")

    return so_far


def compare_visits(arms, statistics, n, **options):
    df = pl.concat(arm(n // 2).with_columns(arm=j) for j, arm in enumerate(arms))
    return df.npq.compare(statistics, "arm", counts="k", **options)


def estimate_visits(so_far, statistics, n, **options):
    return so_far(n).npq.estimate(statistics, counts="k", **options)


def cases(trials):
    rng = np.random.default_rng(0)
    n = 20_000
    for rate in (0.01, 0.001):
        converted = partial(np.ones, dtype=bool)
        arms = [visits(rng, trials, n // 2, rate, converted) for _ in range(2)]
        call = partial(compare_visits, arms, {"difference of rates": Y.mean()})
        yield from figures(f"20,000 visits, {rate:.1%} convert", call, n)

    setting = "20,000 visits, 1% buy lognormal amounts"
    spent = partial(rng.lognormal, 3, 1)
    arms = [visits(rng, trials, n // 2, 0.01, spent) for _ in range(2)]
    call = partial(compare_visits, arms, {"difference of revenue": Y.mean()})
    yield from figures(setting, call, n)
    so_far = visits(rng, trials, n, 0.01, spent)
    call = partial(estimate_visits, so_far, {"`estimate` of revenue": Y.mean()})
    yield from figures(setting, call, n, truth=0.01 * np.exp(3.5))

    n = 5000
    for users in (1000, 200):
        df = requests(rng, trials // 4, n, users)
        call = partial(compare_requests, df, LATENCY, BY_USER)
        yield from figures(f"5,000 requests of {users:,} users", call, n)


def found_a_difference(df, survey, n):
    """Return how often each method leaves out 0 in ten looks at the P95."""

    def exact(seen):
        so_far = df.filter(pl.col("row") < seen)
        return so_far.npq.sequential_compare("y", "arm", 0.95, by="trial")

    p95 = {"P95": Y.quantile(0.95)}
    planned = partial(compare_requests, df, p95, survey, planned_n=n, by="trial")
    return [
        looks(call, n, 10).group_by("trial").agg(ever=misses(0).any())["ever"].mean()
        for call in (exact, planned)
    ]


if __name__ == "__main__":
    generator = np.random.default_rng(0)
    for name, users, slower in (
        ("independent requests, 5% slower", None, 0.05),
        ("1,000 returning users, no change", 1000, 0),
    ):
        log = requests(generator, 400, 20_000, users, slower)
        rates = found_a_difference(log, BY_USER if users else None, 20_000)
        print(f"{name}: sequential_compare {rates[0]:.1%}, planned_n {rates[1]:.1%}")
