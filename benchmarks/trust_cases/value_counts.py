"""`value_counts` on samples from real populations, and on simulated randomized answers."""

import numpy as np
import polars as pl

import polars_npq as npq
from trust_cases import figures, reference_data, stacked
from trust_cases.populations import (
    PAIRED,
    PAIRS,
    numbered,
    of_units,
    stratified,
    without_replacement,
)

TITLE = "Counts of categories"
# A category is shown as rare if a sample is expected to have fewer rows of it than this.
RARE = 10


def by_rarity(setting, df, survey, truths, variable=None):
    """Yield the figures of each category of the column `y`, as rare or as common."""
    variable = npq.of("y") if variable is None else variable
    rows_per_trial = df["y"].count() / df["trial"].n_unique()

    def call(**options):
        table = df.npq.estimate(variable.value_counts(), survey=survey, **options)
        return table.with_columns(statistic="level")

    for row in figures(TITLE, setting, call, truths):
        expected_rows = rows_per_trial * truths[row.statistic] / sum(truths.values())
        rarity = "rare" if expected_rows < RARE else "common"
        yield row._replace(statistic=f"worst {rarity} category", detail=row.statistic)


def sizes(population, scale=1):
    counts = population.drop_nulls("y").group_by(pl.col("y").cast(pl.String))
    return dict(sorted(counts.agg(scale * pl.sum("w")).rows()))


def schools(rng, trials, population):
    bands = pl.col("api00").bin_intervals(
        [420, 500, 650, 800, 920], labels=list("abcdef")
    )
    population = numbered(population, "dnum").select("unit", "stype", y=bands, w=1.0)
    truths = sizes(population)
    size_of = {"E": 100, "H": 50, "M": 50}.get
    sample = stratified(rng, trials, population, "stype", size_of)
    yield from by_rarity("`apipop`, 100, 50 and 50 by `stype`", *sample, truths)

    size = population["unit"].n_unique()
    survey = npq.Survey("w", strata="trial", cluster="cluster", fpc=size)
    for count in (15, 40):
        picks = without_replacement(rng, trials, size, count)[..., None]
        df = of_units(population, picks).with_columns(w=size / count)
        yield from by_rarity(f"`apipop`, {count} districts", df, survey, truths)


def nhanes(rng, trials, population):
    population = numbered(population, "SDMVSTRA", "SDMVPSU")
    size = population["unit"].n_unique()
    old_men = (pl.col("Gender") == "male") & (pl.col("Age") // 5 == 15)
    rows = population.filter(old_men, pl.col("WTMEC2YR") > 0)
    rows = rows.select("unit", y="Race1", w="WTMEC2YR")
    df = of_units(rows, rng.integers(size, size=(trials, 2 * PAIRS, 1)))
    truths = sizes(rows, scale=2 * PAIRS / size)
    yield from by_rarity("NHANES, men of 75 to 79", df, PAIRED, truths)


def simulated(rng, trials):
    chances = np.array([0.005, 0.02, 0.275, 0.7])
    survey = npq.Survey("w", strata="trial")
    for n, randomized in ((100, False), (500, True)):
        y = rng.choice(4, size=(trials, n), p=chances)
        truths = {str(code): n * chance for code, chance in enumerate(chances)}
        variable = npq.of("y")
        if randomized:
            y = np.where(rng.random(y.shape) < 0.7, y, rng.integers(4, size=y.shape))
            variable = variable.randomized(0.7, decoy=dict.fromkeys(range(4), 0.25))
        # These weights have the mean 1.
        df = stacked(y=y, w=rng.lognormal(-0.125, 0.5, y.shape))
        setting = f"{n} simulated{' randomized' * randomized} answers, unequal weights"
        yield from by_rarity(setting, df, survey, truths, variable)


def cases(trials):
    rng = np.random.default_rng(0)
    if (population := reference_data("apipop")) is not None:
        yield from schools(rng, trials, population)
    if (population := reference_data("nhanes_2009_2012")) is not None:
        yield from nhanes(rng, trials, population)
    yield from simulated(rng, trials)
