"""`corr` and `slope`, on normal rows and on samples from real files.

The truth is numpy's correlation or least-squares slope of the whole file.
"""

from functools import partial

import numpy as np

import polars_npq as npq
from trust_cases import figures, reference_data, stacked
from trust_cases.populations import numbered, of_units, without_replacement

TITLE = "Correlations and slopes"
WANTED = {"`corr`": npq.of("y").corr("x"), "`slope`": npq.of("y").slope("x")}


def truths(population):
    x, y = population.select("x", "y").to_numpy().T
    return {"`corr`": np.corrcoef(x, y)[0, 1], "`slope`": np.polyfit(x, y, 1)[0]}


def pairs(frame, y, x, *others):
    return frame.select(*others, y=y, x=x).cast({"x": float, "y": float}).drop_nulls()


def normal(rng, trials, r=0.92):
    x, noise = rng.normal(size=(2, trials, 30))
    df = stacked(x=x, y=r * x + np.sqrt(1 - r * r) * noise)
    call = partial(df.npq.estimate, WANTED)
    setting = f"30 simulated normal pairs, r = {r}"
    return figures(TITLE, setting, call, dict.fromkeys(WANTED, r))


def independent_rows(rng, trials, setting, population, n):
    x, y = population.select("x", "y").to_numpy().T
    picks = rng.integers(len(x), size=(trials, n))
    call = partial(stacked(x=x[picks], y=y[picks]).npq.estimate, WANTED)
    return figures(TITLE, setting, call, truths(population))


def districts(rng, trials, schools, count):
    population = numbered(pairs(schools, "api00", "meals", "dnum"), "dnum")
    size = population["unit"].n_unique()
    picks = without_replacement(rng, trials, size, count)[..., None]
    df = of_units(population.with_columns(w=1.0), picks)
    survey = npq.Survey("w", strata="trial", cluster="cluster", fpc=size)
    call = partial(df.npq.estimate, WANTED, survey=survey)
    setting = f"`apipop`, {count} districts, `api00` on `meals`"
    return figures(TITLE, setting, call, truths(population))


def cases(trials):
    rng = np.random.default_rng(0)
    yield from normal(rng, trials)
    engel = pairs(npq.datasets.engel(), "foodexp", "income")
    setting = "100 of Engel's households, food on income"
    yield from independent_rows(rng, trials, setting, engel, 100)
    if (schools := reference_data("apipop")) is not None:
        setting = "`apipop`, 30 schools, `api00` on `meals`"
        population = pairs(schools, "api00", "meals")
        yield from independent_rows(rng, trials, setting, population, 30)
        yield from districts(rng, trials, schools, 40)
    if (people := reference_data("eusilc_synthetic")) is not None:
        setting = "`eusilc_synthetic`, 100 people, `eqIncome` on `hy090n`"
        population = pairs(people, "eqIncome", "hy090n")
        yield from independent_rows(rng, trials, setting, population, 100)
