"""Tests of true hypotheses, on simulated rows that are not independent or not complete."""

from functools import partial

import numpy as np
import polars as pl

import polars_npq as npq
from trust_cases import Case, size, stacked, watched

DAYS, HORIZON, BLOCK = 1000, 20, 50


def forecast_errors(rng, trials):
    """Each day's error is the sum of the next days' shocks, and x moves as slowly."""
    totals = rng.normal(size=(2, trials, DAYS + HORIZON)).cumsum(axis=2)
    x, y = totals[..., HORIZON:] - totals[..., :-HORIZON]
    df = stacked(x=x, y=y, block=np.arange(DAYS) // BLOCK)
    setting = f"{DAYS} daily forecasts for {HORIZON} days ahead"
    for method, survey in (
        ("overlapping forecast errors", None),
        (f"the same in blocks of {BLOCK}", npq.Survey(strata="trial", cluster="block")),
    ):
        test = partial(df.npq.fractile_test, "y", "x", {0.5: 0}, survey=survey)
        table, text = watched(partial(test, by="trial"))
        method, warned = f"`fractile_test`, {method}", "neighbouring" in text
        yield Case(method, "continuous", setting, size(table), warned, is_test=True)


def censored_lifetimes(rng, trials):
    """The study ends when a fifth are still alive, and their rows are left out."""
    df = stacked(y=rng.exponential(size=(trials, 200))).filter(pl.col("y") < np.log(5))
    table, text = watched(lambda: df.npq.cpit_test("y", "exponential", by="trial"))
    method, setting = "`cpit_test`, a fifth censored", "200 exponential lifetimes"
    yield Case(method, "skewed", setting, size(table), bool(text), is_test=True)


def cases(trials):
    rng = np.random.default_rng(0)
    yield from forecast_errors(rng, trials)
    yield from censored_lifetimes(rng, trials)
