"""`estimate` on samples from real populations, by linearisation and by replicates.

`apipop` lists every school of California. NHANES's 62 clusters, with their weights, stand
for a population, as do the households of `eusilc_synthetic` and the men of
`cps_men_1983_2005`. The truth is the statistic of the whole file, by a plain formula.
A file that is not beside the checkout is skipped.
"""

from functools import partial

import numpy as np
import polars as pl
from scipy import linalg

import polars_npq as npq
from trust_cases import figures, reference_data, stacked
from trust_cases.quantiles import bootstrap, jackknife, replicated, with_replicates

REAL, REPLICATES = "Real populations", "Replicate weights"
# Each trial has strata of its own, and is a domain.
PAIRED = npq.Survey("w", strata=["trial", "stratum"], cluster="cluster")
PAIRS = 15


def mean(y, w):
    return w @ y / w.sum()


def median(y, w):
    return np.quantile(y, 0.5, weights=w, method="inverted_cdf")


def lorenz(y, w):
    order = np.argsort(y)
    return (np.r_[0, np.cumsum(a[order])] / a.sum() for a in (w, w * y))


def gini(y, w):
    people, income = lorenz(y, w)
    return 1 - np.diff(people) @ (income[1:] + income[:-1])


def top(y, w, part=0.1):
    return 1 - np.interp(1 - part, *lorenz(y, w))


def std(y, w):
    return np.sqrt(mean((y - mean(y, w)) ** 2, w))


def theil(y, w):
    ratio = y / mean(y, w)
    return mean(ratio * np.log(ratio), w)


# Each kind of statistic, of a Variable and by its plain formula.
KINDS = {
    "mean": (lambda y: y.mean(), mean),
    "proportion": (lambda y: y.mean(), mean),
    "median": (lambda y: y.median(), median),
    "Gini index": (lambda y: y.gini(), gini),
    "top tenth": (lambda y: y.share(0.9, 1), top),
    "top 1%": (lambda y: y.share(0.99, 1), partial(top, part=0.01)),
    "poverty rate": (
        lambda y: y.cdf(0.6 * y.median(), strict=True),
        lambda y, w: mean(y < 0.6 * median(y, w), w),
    ),
}


def wanted(population, *pairs):
    """Return the Statistics and their truths, for pairs of a kind and a column."""
    statistics, truths = {}, {}
    for kind, column in pairs:
        label, (statistic, plain) = f"{kind}, `{column}`", KINDS[kind]
        rows = population.select(column, "w").drop_nulls().cast(pl.Float64)
        statistics[label] = statistic(npq.of(column))
        truths[label] = plain(*rows.to_numpy().T)
    return statistics, truths


def measured(setting, df, survey, statistics, truths, title=REAL):
    call = partial(df.npq.estimate, statistics, survey=survey)
    return figures(title, setting, call, truths)


def without_replacement(rng, trials, size, drawn):
    return np.argsort(rng.random((trials, size)), axis=1)[:, :drawn]


def of_units(population, picks):
    """Return the rows of the (trials, clusters, units) values of `unit` in `picks`.

    The clusters lie in pairs. One with no row gets an empty one, to stay in the design.
    """
    trial, cluster, _ = np.indices(picks.shape).reshape(3, -1)
    drawn = pl.DataFrame({"trial": trial, "cluster": cluster, "unit": picks.ravel()})
    rows = drawn.join(population, on="unit", how="left", maintain_order="left_right")
    return rows.with_columns(pl.col("w").fill_null(1), stratum=pl.col("cluster") // 2)


def numbered(population, *unit):
    rank = pl.struct(unit).rank("dense").cast(pl.Int64) - 1
    return population.with_columns(unit=rank)


def stratified(rng, trials, population, column, size_of):
    """Draw so many rows of each stratum, without replacement."""
    parts = []
    for (label,), rows in population.sort(column).group_by(column, maintain_order=True):
        n = size_of(label)
        picks = without_replacement(rng, trials, rows.height, n).ravel()
        design = {"w": pl.lit(rows.height / n), "size": pl.lit(rows.height)}
        parts.append(
            rows[picks].with_columns(trial=np.arange(trials).repeat(n), **design)
        )
    return pl.concat(parts), npq.Survey("w", strata=["trial", column], fpc="size")


def factors(rng):
    """Return each method's arguments, and its (clusters, replicates) factors."""
    stratum, side = np.divmod(np.arange(2 * PAIRS), 2)
    sign, together = (1 - 2 * side)[:, None], stratum[:, None] == stratum
    halves, rows = sign * linalg.hadamard(16)[stratum + 1], linalg.hadamard(32)[1:]
    return {
        '`"jk1"`': (replicated("jk1"), jackknife(2 * PAIRS)),
        '`"jk2"`': (replicated("jk2"), 1 + sign * together[:, ::2]),
        '`"jkn"`': (
            replicated("jkn", replicate_strata=stratum),
            1 + sign * sign.T * together,
        ),
        '`"brr"`': (replicated("brr"), 1 + halves),
        '`"brr"`, `fay=0.5`': (replicated("brr", fay=0.5), 1 + halves / 2),
        '`"sdr"`': (replicated("sdr"), 1 + (rows[:-1] - rows[1:]) / 8**0.5),
        '`"bootstrap"`, 50': (replicated("bootstrap"), bootstrap(rng, 2 * PAIRS, 50)),
    }


def by_replicates(rng, name, df, statistics, truths):
    """Take the same samples of 15 pairs of clusters under each method."""
    for method, (survey, own) in {"linearised": (PAIRED, None), **factors(rng)}.items():
        wide = df if own is None else with_replicates(df, own.astype(np.float32))
        for each in measured(name, wide, survey, statistics, truths, REPLICATES):
            detail = f"{name}, {each.statistic}"
            yield each._replace(setting=method, statistic="worst of 7", detail=detail)


def schools(rng, trials, population):
    population = numbered(population, "dnum").with_columns(
        pl.col("sch.wide") == "Yes", w=1.0
    )
    usual = ("mean", "api00"), ("proportion", "sch.wide"), ("median", "api00")
    size = population["unit"].n_unique()
    survey = npq.Survey("w", strata="trial", cluster="cluster", fpc=size)
    for count in (15, 40, 100):
        picks = without_replacement(rng, trials, size, count)[..., None]
        more = [("mean", "meals"), *[("Gini index", "api00")] * (count == 100)]
        statistics, truths = wanted(population, *usual, *more)
        if count == 100:
            label, fed = (
                "ratio, `meals`·`enroll` to `enroll`",
                pl.col("meals") * pl.col("enroll"),
            )
            statistics[label] = npq.of(fed).total() / npq.of("enroll").total()
            truths[label] = population.select(fed.sum() / pl.sum("enroll")).item()
        df = of_units(population, picks)
        yield from measured(
            f"`apipop`, {count} districts", df, survey, statistics, truths
        )

    asked = wanted(population, *usual[:2])
    for setting, column, size_of in (
        ("2 schools in each of 57 counties", "cnum", lambda _: 2),
        ("150, 3 and 3 schools by `stype`", "stype", {"E": 150, "H": 3, "M": 3}.get),
        ("100, 50 and 50 by `stype`", "stype", {"E": 100, "H": 50, "M": 50}.get),
    ):
        sample = stratified(rng, trials, population, column, size_of)
        yield from measured(f"`apipop`, {setting}", *sample, *asked)

    df = of_units(population, rng.integers(size, size=(trials, 2 * PAIRS, 1)))
    yield from by_replicates(rng, "`apipop`", df, *wanted(population, *usual))


def nhanes(rng, trials, population):
    population = numbered(population, "SDMVSTRA", "SDMVPSU").with_columns(
        pl.col("Diabetes") == "Yes", w="WTMEC2YR"
    )
    size, age = population["unit"].n_unique(), pl.col("Age")
    men, race = pl.col("Gender") == "male", pl.col("Race1")
    bmi = ("mean", "BMI"), ("median", "BMI")
    for setting, domain, pairs in (
        ("men under 40", men & (age < 40), bmi[:1]),
        (
            "Mexican men of 70 to 79",
            men & (race == "Mexican") & (age // 10 == 7),
            bmi[:1],
        ),
        (
            "Black men of 20 to 39",
            men & (race == "Black") & (age // 20 == 1),
            [("proportion", "Diabetes")],
        ),
        ("Mexican women from 60", ~men & (race == "Mexican") & (age >= 60), bmi),
    ):
        own = population.filter(domain, pl.col("w") > 0)
        own = own.select("unit", "w", "BMI", "Diabetes")
        df = of_units(own, rng.integers(size, size=(trials, 2 * PAIRS, 1)))
        asked = wanted(own, *pairs)
        yield from measured(f"NHANES, {setting}", df, PAIRED, *asked)
    yield from by_replicates(rng, "NHANES", df, *asked)

    weights = population.filter(pl.col("w") > 0)["w"].to_numpy()
    for yeses in (5, 20, 70):
        w, y = rng.choice(weights, trials * 500), rng.random(trials * 500) < yeses / 500
        df = pl.DataFrame({"trial": np.arange(trials).repeat(500), "w": w, "y": y})
        label = f"proportion, {yeses} yeses expected"
        call = partial(df.npq.estimate, {label: npq.of("y").mean()}, weights="w")
        setting = "NHANES's weights, 500 simulated answers"
        yield from figures(REAL, setting, call, {label: yeses / 500})


def households(rng, trials, population):
    population = numbered(population, "db030").select(
        "unit", "eqIncome", "hy090n", w="rb050"
    )
    kinds = "mean", "median", "poverty rate", "Gini index", "top tenth"
    pairs = [(kind, "eqIncome") for kind in kinds]
    size = population["unit"].n_unique()
    picks = rng.integers(size, size=(trials, 2 * PAIRS, 10))
    df = of_units(population, picks)
    asked = wanted(population, *pairs, ("top 1%", "eqIncome"), ("mean", "hy090n"))
    setting = "`eusilc_synthetic`, 30 clusters of 10 households"
    yield from measured(setting, df, PAIRED, *asked)
    homes = population.unique("unit", keep="first", maintain_order=True)
    yield from measured(
        "the same, with a row for each household",
        of_units(homes, picks),
        PAIRED,
        *wanted(homes, ("mean", "hy090n")),
    )
    yield from by_replicates(
        rng, "`eusilc_synthetic`", df, *wanted(population, *pairs[2:4])
    )


def wages(rng, trials, population):
    y, w = population.select("wage", "weight").to_numpy().T
    wage, y_log_y = npq.of("wage"), npq.of(pl.col("wage") * pl.col("wage").log())
    statistics = {
        "`std`, `wage`": wage.std(),
        "Theil's index, `wage`": y_log_y.mean() / wage.mean() - wage.mean().log(),
    }
    truths = dict(zip(statistics, (std(y, w), theil(y, w)), strict=True))
    for n in (100, 1000):
        picks = rng.integers(len(y), size=(trials, n))
        df, setting = (
            stacked(wage=y[picks], w=w[picks]),
            f"`cps_men_1983_2005`, {n:,} men",
        )
        yield from measured(setting, df, npq.Survey("w"), statistics, truths)


def cases(trials):
    for name, settings in (
        ("apipop", schools),
        ("nhanes_2009_2012", nhanes),
        ("eusilc_synthetic", households),
        ("cps_men_1983_2005", wages),
    ):
        if (population := reference_data(name)) is not None:
            yield from settings(np.random.default_rng(0), trials, population)
