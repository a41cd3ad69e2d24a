"""The size and power of `equality_test`, on simulated samples and on real populations.

Simulated incomes are lognormal. For the power, the first sample's logarithms are higher by
a quarter of their standard deviation, and a quarter more spread out. In a real file the
power is that against the samples' real differences. For the size, each sample's values are
replaced, rank for rank, by those of the whole file. That keeps the clusters and weights.
"""

from functools import partial

import numpy as np
import polars as pl
from scipy import stats

import polars_npq as npq
from trust_cases import Rejections, reference_data, stacked, watched
from trust_cases.populations import (
    PAIRED,
    PAIRS,
    factors,
    numbered,
    of_units,
    without_replacement,
)
from trust_cases.quantiles import with_replicates

TITLE, FURTHER = "Tests of equality", "Further tests of equality"
BALANCED = "Tests of equality under `balance=`"
Y = npq.of("y")
USUAL = {
    "table": npq.of("band").proportions(),
    "mean": Y.mean(),
    "heaped median": npq.of("heaped").median(),
    "P90/P10": Y.quantile(0.9) / Y.quantile(0.1),
    "Gini index": Y.gini(),
}
CLUSTERED = npq.Survey("w", strata=["trial", "stratum"], cluster="cluster")
SIGMA = 0.6


def rejections(title, setting, same, different, statistics, **options):
    """Yield each statistic's `Rejections`, from stacked trials of two kinds."""

    def tested(df):
        call = partial(df.npq.equality_test, statistics, "sample", **options)
        return watched(lambda: call(by="trial", details="all"))[0]

    rejected, warned = pl.col("pvalue") <= 0.05, pl.col("warning").is_not_null()
    of_same, of_different = tested(same), tested(different)
    for name in statistics:
        rates = of_same.filter(statistic=name).select(
            size=rejected.fill_null(False).mean(),
            silent=(rejected & ~warned).fill_null(False).mean(),
            null=pl.col("pvalue").is_null().mean(),
            warned=warned.mean(),
        )
        power = of_different.filter(statistic=name).select(rejected.fill_null(False))
        yield Rejections(title, setting, name, *rates.row(0), power.mean().item())


def recorded(df, edges, step):
    """Add the column of five bands, and that of rounded values."""
    y = pl.col("y")
    band = pl.sum_horizontal((y > edge).cast(pl.Int8) for edge in edges)
    return df.with_columns(
        band=pl.when(y.is_not_null()).then(band), heaped=(y / step).round() * step
    )


def incomes(df):
    """Return the trials with samples that are the same, and different, from normal `z`."""
    z = pl.col("z")
    edges = np.exp(SIGMA * stats.norm.ppf([0.05, 0.25, 0.55, 0.85]))
    changed = pl.when(pl.col("sample") == 0).then(0.25 + 1.25 * z).otherwise(z)
    # The median lies near the edge of a heap, which is the hard case.
    return [
        recorded(df.with_columns(y=(SIGMA * logs).exp()), edges, step=0.23)
        for logs in (z, changed)
    ]


def independent(rng, trials, *sizes):
    z = rng.normal(size=(trials, sum(sizes)))
    sample = np.arange(len(sizes)).repeat(sizes)
    return stacked(z=z, sample=sample, w=rng.lognormal(0, 0.7, z.shape))


def clusters(rng, trials, count, per_stratum, sample_of=None, spread=0.3, size=20):
    """Clusters with a correlation of 0.1, whose weights are lognormal with σ = `spread`.

    Three samples cut across them, unless `sample_of` gives each cluster's.
    """
    shared, weight = rng.normal(size=(2, trials, count)).repeat(size, axis=2)
    cluster = np.arange(count).repeat(size)
    if sample_of is None:
        sample = rng.choice(3, shared.shape, p=[0.25, 0.3, 0.45])
    else:
        sample = sample_of(cluster)
    return stacked(
        z=0.1**0.5 * shared + 0.9**0.5 * rng.normal(size=shared.shape),
        w=np.exp(spread * weight),
        cluster=cluster,
        stratum=cluster // per_stratum,
        sample=sample,
    )


def imputed(rng, df, m=5, missing=0.4):
    """Stack m proper imputations of `z`, from a normal model for each trial's sample."""
    keys = ["trial", "sample"]
    df = df.with_columns(seen=rng.random(df.height) > missing)
    seen = pl.col("z").filter("seen")
    fits = (
        df.group_by(keys).agg(n=seen.len(), mean=seen.mean(), sd=seen.std()).sort(keys)
    )
    n, mean, sd = fits.select("n", "mean", "sd").to_numpy().T
    place = df.select(pl.struct(keys).rank("dense") - 1).to_series().to_numpy()
    completed = []
    for number in range(m):
        sigma = sd * np.sqrt((n - 1) / rng.chisquare(n - 1))
        mu = rng.normal(mean, sigma / np.sqrt(n))
        drawn = pl.Series(rng.normal(mu[place], sigma[place]))
        z = pl.when("seen").then("z").otherwise(drawn)
        completed.append(df.with_columns(z=z, imputation=number))
    return pl.concat(completed)


def without_a_design(rng, trials):
    df = independent(rng, trials, 100, 200, 300)
    setting = "100, 200 and 300 rows"
    yield from rejections(TITLE, setting, *incomes(df), USUAL)
    setting = "the same, with lognormal weights"
    yield from rejections(TITLE, setting, *incomes(df), USUAL, weights="w")
    setting = "the same, 40% imputed five times"
    df = imputed(rng, df)
    yield from rejections(TITLE, setting, *incomes(df), USUAL, imputation="imputation")
    for small in (50, 20):
        df = independent(rng, trials, small, 1000)
        yield from rejections(TITLE, f"{small} rows and 1,000", *incomes(df), USUAL)


def under_designs(rng, trials):
    draw = partial(clusters, rng, trials)
    for setting, df in {
        "samples across 15 pairs of clusters": draw(2 * PAIRS, 2),
        "across 12 clusters of unequal weights": draw(12, 12, spread=0.7, size=50),
        "three sets of 10 whole clusters": draw(30, 30, lambda c: c // 10),
        "strata of 3, 12 and 15 clusters": draw(
            30, 30, lambda c: np.digitize(c, [3, 15])
        ).with_columns(stratum="sample"),
    }.items():
        both = incomes(df)
        yield from rejections(TITLE, setting, *both, USUAL, survey=CLUSTERED)
        table = {'`"rao_scott"`': USUAL["table"]}
        options = {"survey": CLUSTERED, "method": "rao_scott"}
        yield from rejections(TITLE, setting, *both, table, **options)


def by_replicates(rng, trials):
    df = clusters(rng, trials, 2 * PAIRS, 2)
    methods = factors(rng)
    for method in ('`"jkn"`', '`"brr"`, `fay=0.5`', '`"bootstrap"`, 50'):
        survey, by_cluster = methods[method]
        wide = with_replicates(df, by_cluster.astype(np.float32))
        setting = f"15 pairs, {method}"
        yield from rejections(TITLE, setting, *incomes(wide), USUAL, survey=survey)


def equalised(rng, population):
    """Give each sample the whole file's distribution of y, keeping its rows' order in y."""
    w = pl.col("w")
    ordered = population.sort("y", pl.Series(rng.random(population.height)))
    rank = ordered.select(((w.cum_sum() - w / 2) / w.sum()).over("sample")).to_series()
    y, weight = ordered.select("y", "w").to_numpy().T
    return ordered.with_columns(
        y=y[np.searchsorted(weight.cumsum() / weight.sum(), rank)]
    )


def from_file(rng, setting, population, picks, survey, step):
    population = population.select("unit", "y", "w", "sample").drop_nulls()
    edges = np.quantile(population["y"], [0.05, 0.25, 0.55, 0.85])
    both = [
        of_units(recorded(rows, edges, step), picks)
        for rows in (equalised(rng, population), population)
    ]
    yield from rejections(TITLE, setting, *both, USUAL, survey=survey)
    table = {'`"rao_scott"`': USUAL["table"]}
    yield from rejections(
        TITLE, setting, *both, table, survey=survey, method="rao_scott"
    )


def real_populations(rng, trials):
    if (schools := reference_data("apipop")) is not None:
        schools = numbered(schools, "dnum").with_columns(y=pl.col("api00") * 1.0, w=1.0)
        size = schools["unit"].n_unique()
        survey = npq.Survey("w", strata="trial", cluster="cluster", fpc=size)
        picks = without_replacement(rng, trials, size, 60)[..., None]
        for setting, sample in {
            "`apipop`, 60 districts, `api00` by `stype`": pl.col("stype"),
            "the same, by three sets of counties": pl.col("cnum") % 3,
        }.items():
            population = schools.with_columns(sample=sample)
            yield from from_file(rng, setting, population, picks, survey, step=25)
    if (people := reference_data("nhanes_2009_2012")) is not None:
        people = numbered(people, "SDMVSTRA", "SDMVPSU")
        picks = rng.integers(people["unit"].n_unique(), size=(trials, 2 * PAIRS, 1))
        women = people.filter(
            pl.col("Age") >= 60, pl.col("WTMEC2YR") > 0, Gender="female"
        ).with_columns(y="BMI", w="WTMEC2YR")
        for setting, sample in {
            "NHANES, women from 60, `BMI` by `Diabetes`": "Diabetes",
            "the same, by `Race1`": "Race1",
        }.items():
            population = women.with_columns(sample=sample)
            yield from from_file(rng, setting, population, picks, PAIRED, step=1)


def rare_outcomes(rng, trials):
    """For the power, the small sample's chance is three times the large one's."""
    table = {"table": npq.of("y").proportions()}
    df = independent(rng, trials, 100, 2000).with_columns(
        u=rng.random(trials * 2100), times=pl.when(sample=0).then(3).otherwise(1)
    )
    for chance in (0.01, 0.1):
        both = [
            df.with_columns(y=pl.col("u") < chance * k) for k in (1, pl.col("times"))
        ]
        setting = f"an outcome of {chance:.0%}, in 100 rows and 2,000"
        yield from rejections(FURTHER, setting, *both, table)
        yield from rejections(
            FURTHER, f"{setting}, weighted", *both, table, weights="w"
        )


def further_statistics(rng, trials):
    """x has the correlation 0.5 with log y. For the power that is 0.2 in the first sample."""
    for setting, df, options in (
        ("50 rows and 500", independent(rng, trials, 50, 500), {}),
        ("across 15 pairs", clusters(rng, trials, 2 * PAIRS, 2), {"survey": CLUSTERED}),
    ):
        noise = pl.Series(rng.normal(size=df.height))
        kept = pl.Series(rng.random(df.height) < 0.7)
        coin = pl.Series(rng.random(df.height) < 0.5)
        correlations = pl.lit(0.5), pl.when(sample=0).then(0.2).otherwise(0.5)
        both = [
            rows.with_columns(
                x=r * pl.col("z") + (1 - r * r).sqrt() * noise,
                answer=pl.when(kept).then(pl.col("y") > 1.5).otherwise(coin),
            )
            for rows, r in zip(incomes(df), correlations, strict=True)
        ]
        z = npq.of("z")
        answer = npq.of("answer").randomized(0.7, decoy={True: 0.5, False: 0.5})
        statistics = {
            "`corr`": z.corr("x"),
            "`slope`": npq.of("x").slope("z"),
            "quartiles": Y.quantile([0.25, 0.5, 0.75]),
            "poverty rate": Y.cdf(0.6 * Y.median()),
            "randomized share": answer.mean(),
        }
        yield from rejections(FURTHER, setting, *both, statistics, **options)


def standardised(rng, trials):
    """The samples differ in age, which adds to log y. For the size that is all."""
    standard = {"age": {0: 0.4, 1: 0.35, 2: 0.25}}
    rows = independent(rng, trials, 100, 200, 300)
    across = clusters(rng, trials, 2 * PAIRS, 2)
    whole = clusters(rng, trials, 30, 30, lambda c: c // 10)
    for setting, df, options in (
        ("100, 200 and 300 rows, weighted", rows, {"weights": "w"}),
        ("50 rows and 1,000", independent(rng, trials, 50, 1000), {}),
        ("samples across 15 pairs of clusters", across, {"survey": CLUSTERED}),
        ("three sets of 10 whole clusters", whole, {"survey": CLUSTERED}),
    ):
        age = rng.binomial(2, 0.35 + 0.15 * df["sample"].to_numpy())
        df = df.with_columns(age=age, z=0.9 * pl.col("z") + 0.6 * pl.Series(age - 1))
        yield from rejections(
            BALANCED, setting, *incomes(df), USUAL, balance=standard, **options
        )


def standardised_in_nhanes(rng, trials):
    """For the size, the races are made alike within each band of age."""
    if (people := reference_data("nhanes_2009_2012")) is None:
        return
    people = numbered(people, "SDMVSTRA", "SDMVPSU")
    picks = rng.integers(people["unit"].n_unique(), size=(trials, 2 * PAIRS, 1))
    races = pl.col("Race1").is_in(["Black", "Mexican", "White"])
    women = people.filter(
        races, pl.col("Age") >= 20, pl.col("WTMEC2YR") > 0, Gender="female"
    )
    age = (pl.col("Age") // 20).clip(1, 3)
    women = women.select("unit", y="BPSys1", w="WTMEC2YR", sample="Race1", age=age)
    women = women.drop_nulls().cast({"y": pl.Float64})
    alike = pl.concat(equalised(rng, band) for band in women.partition_by("age"))
    edges = np.quantile(women["y"], [0.05, 0.25, 0.55, 0.85])
    both = [of_units(recorded(rows, edges, step=2), picks) for rows in (alike, women)]
    standard = {"age": {1: 0.3966, 2: 0.3718, 3: 0.2316}}
    setting = "NHANES, women, `BPSys1` in three races"
    yield from rejections(
        BALANCED, setting, *both, USUAL, survey=PAIRED, balance=standard
    )


SETTINGS = (
    without_a_design,
    under_designs,
    by_replicates,
    real_populations,
    rare_outcomes,
    further_statistics,
    standardised,
    standardised_in_nhanes,
)


def cases(trials):
    for settings in SETTINGS:
        yield from settings(np.random.default_rng(0), trials)
