"""`balance=` and `decompose=` on samples from real populations.

The truth is the statistic of the whole file, under weights from a plain Newton's method.
A sample for which no weights exist is left out, and the row says how many are.
"""

from functools import partial

import numpy as np
import polars as pl

import polars_npq as npq
from trust_cases import REFERENCE_DATA, figures, reference_data, watched
from trust_cases.populations import (
    KINDS,
    PAIRED,
    PAIRS,
    factors,
    numbered,
    of_units,
    without_replacement,
)
from trust_cases.quantiles import with_replicates

TITLE = "Balanced comparisons"
c = pl.col
PARTS = "total", "explained", "unexplained"


def tilted(x, w, target):
    x = x - target
    x, slopes = x / x.std(axis=0), np.zeros(x.shape[1])
    for _ in range(60):
        v = w * np.exp(x @ slopes)
        step = np.linalg.solve(x.T * v @ x, v @ x)
        slopes -= step / max(abs(x @ step).max() / 2, 1)
    assert abs(v @ x).max() < 1e-8 * v.sum()
    return v


def truths(population, pairs, sample, mix, target):
    """Return each statistic's plain and tilted value, by sample.

    `target` is an expression for the rows that give the means of the `mix`.
    """
    values = {}
    for kind, column in pairs:
        rows = population.drop_nulls(column)
        categories = [name for name in mix if not rows[name].dtype.is_float()]
        x = (
            rows.select(mix).to_dummies(categories, drop_first=True)
            if categories
            else rows[mix]
        )
        x = x.to_numpy().astype(float)
        y, w = rows.select(column, "w").cast(pl.Float64).to_numpy().T
        in_target = rows.with_columns(inside=target)["inside"].to_numpy()
        means = np.average(x[in_target], axis=0, weights=w[in_target])
        for label in rows[sample].unique():
            k = (rows[sample] == label).to_numpy()
            plain = partial(KINDS[kind][1], y[k])
            values[f"{kind}, `{column}`", label] = (
                plain(w[k]),
                plain(tilted(x[k], w[k], means)),
            )
    return values


def statistics_of(pairs):
    return {f"{kind}, `{y}`": KINDS[kind][0](npq.of(y)) for kind, y in pairs}


def measured(setting, table, wanted):
    """Yield the worst of some `wanted` truths, whose keys are in the column `statistic`."""
    lacking = (
        table.filter(c("statistic").is_in(list(wanted)))["estimate"].is_null().mean()
    )
    shown = f"{setting[1]}, worst of {len(wanted)}"
    if lacking >= 0.005:
        shown += f"; {lacking:.0%} have no weights"
    return figures(TITLE, setting[0], lambda **_: table, wanted, shown)


def gaps(setting, df, population, pairs, sample, reference, mix, **options):
    """Measure `compare`: a decomposition, or the gaps at a pooled target."""
    pooled = options.get("target") == "pooled"
    target = pl.lit(True) if pooled else c(sample) == reference
    values = truths(population, pairs, sample, mix, target)
    options |= {"reference": reference, "balance": mix, "decompose": not pooled}
    call = partial(df.npq.compare, statistics_of(pairs), sample, **options)
    table, _ = watched(lambda: call(by="trial", details="all"))
    table = table.with_columns(statistic=pl.format("{} in {}", "statistic", "sample"))
    for part in ["pooled target"] if pooled else PARTS[1:]:
        wanted = {
            f"{name} in {label}": plain - even
            if part == "explained"
            else even - values[name, reference][1]
            for (name, label), (plain, even) in values.items()
            if label != reference
        }
        rows = table if pooled else table.filter(part=part)
        yield from measured((setting, part), rows, wanted)


def wages(rng, trials):
    path = REFERENCE_DATA / "cps_men_1983_2005.parquet"
    if not path.exists():
        return
    men = pl.read_parquet(path).with_columns(w="weight", log_wage=c("wage").log())
    pairs = [("mean", "log_wage"), ("median", "log_wage"), ("Gini index", "wage")]
    pairs += [("poverty rate", "wage")]
    mix = ["union", "education", "experience"]
    for n in (400, 2000):
        df = men[rng.integers(men.height, size=trials * n)]
        df = df.with_columns(trial=np.arange(trials).repeat(n))
        setting = f"CPS, {n:,} men of two periods, on 17 categories"
        yield from gaps(setting, df, men, pairs, "year", "2003-2005", mix, weights="w")


def schools(rng, trials, population):
    """Schools of three types, and poor against other schools, which overlap poorly."""
    population = numbered(population, "dnum").select(
        "unit",
        "stype",
        "api00",
        c("api99", "meals").cast(pl.Float64),
        c("sch.wide") == "Yes",
        poor=pl.when(c("meals") > 50).then(pl.lit("poor")).otherwise(pl.lit("other")),
        w=1.0,
    )
    pairs = [("mean", "api00"), ("median", "api00"), ("proportion", "sch.wide")]
    size = population["unit"].n_unique()
    df = of_units(population, without_replacement(rng, trials, size, 100)[..., None])
    survey = npq.Survey("w", strata="trial", cluster="cluster", fpc=size)
    setting = "`apipop`, 100 districts, three types of school, on `meals`"
    yield from gaps(
        setting, df, population, pairs, "stype", "E", ["meals"], survey=survey
    )

    df = population[rng.integers(population.height, size=trials * 400)]
    df = df.with_columns(trial=np.arange(trials).repeat(400))
    setting = "`apipop`, 400 schools, poor or not, on `api99`: poor overlap"
    yield from gaps(setting, df, population, pairs, "poor", "other", ["api99"])
    yield from gaps(
        setting, df, population, pairs, "poor", "other", ["api99"], target="pooled"
    )


def nhanes(rng, trials, population):
    adults = numbered(population, "SDMVSTRA", "SDMVPSU").filter(
        c("Age") >= 20, c("WTMEC2YR") > 0
    )
    adults = adults.select(
        "unit",
        "Race1",
        "Gender",
        "BMI",
        c("Diabetes") == "Yes",
        band=(c("Age") // 20).clip(1, 3).cast(pl.String),
        w="WTMEC2YR",
    )
    # A third of the adults keeps the simulation quick.
    adults = adults.filter(
        c("Race1").is_in(["Black", "Mexican", "White"])
    ).gather_every(3)
    pairs = [("mean", "BMI"), ("median", "BMI"), ("proportion", "Diabetes")]
    size = adults["unit"].max() + 1
    df = of_units(adults, rng.integers(size, size=(trials, 2 * PAIRS, 1)))
    fay, by_cluster = factors(rng)['`"brr"`, `fay=0.5`']
    wide = with_replicates(df, by_cluster.astype(np.float32))
    for name, rows, survey in (
        ("30 clusters", df, PAIRED),
        ("Fay's replicates", wide, fay),
    ):
        setting = f"NHANES, three races, on age and sex, {name}"
        compare = partial(
            gaps,
            setting,
            rows,
            adults,
            pairs,
            "Race1",
            "White",
            ["band", "Gender"],
            survey=survey,
        )
        yield from compare()
        yield from compare(target="pooled")
        yield from standardised(setting, rows, adults, pairs, survey)


def standardised(setting, df, population, pairs, survey):
    """Measure `estimate` by race, with a standard population of three age bands."""
    shares = {"1": 0.3966, "2": 0.3718, "3": 0.2316}
    wanted = {}
    for kind, column in pairs:
        for (race,), rows in population.drop_nulls(column).group_by("Race1"):
            v = c("w") * c("band").replace_strict(shares) / c("w").sum().over("band")
            y, v = rows.select(c(column).cast(pl.Float64), v).to_numpy().T
            wanted[f"{kind}, `{column}` in {race}"] = KINDS[kind][1](y, v)
    options = {"survey": survey, "balance": {"band": shares}, "details": "all"}
    call = partial(df.npq.estimate, statistics_of(pairs), **options)
    table, _ = watched(lambda: call(by=["trial", "Race1"]))
    table = table.with_columns(statistic=pl.format("{} in {}", "statistic", "Race1"))
    return measured((setting, "standardised to known ages"), table, wanted)


def cases(trials):
    trials //= 2
    yield from wages(np.random.default_rng(0), trials)
    for name, settings in (("apipop", schools), ("nhanes_2009_2012", nhanes)):
        if (population := reference_data(name)) is not None:
            yield from settings(np.random.default_rng(0), trials, population)
