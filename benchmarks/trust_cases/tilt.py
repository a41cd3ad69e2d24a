"""Coverage and size of the density-ratio methods."""

import re
from functools import partial
from itertools import product
from unittest import mock

import numpy as np
import polars as pl
from scipy import stats

import polars_npq as npq
from polars_npq._topics.tilt import misfit
from trust_cases import (
    REFERENCE_DATA,
    Case,
    Figures,
    coverage,
    reference_data,
    size,
    stacked,
    watched,
)

NORMAL, LOGNORMAL, POISSON = stats.norm, stats.lognorm, stats.poisson
# The kind, the setting, the samples' distributions and sizes, and a basis that holds.
SETTINGS = [
    ("continuous", "N(0, 1) and N(1, 1)", [NORMAL(), NORMAL(1)], [100, 100], "linear"),
    ("heaped", "Poisson(2.67) twice", [POISSON(2.67)] * 2, [300, 300], "linear"),
    ("heaped", "Poisson 1.4 and 2.3", [POISSON(1.4), POISSON(2.3)], [50, 50], "linear"),
    (
        "skewed",
        "lognormals of σ = 1.5, one twice the other",
        [LOGNORMAL(1.5), LOGNORMAL(1.5, scale=2)],
        [100, 100],
        "log",
    ),
    ("small n", "N(0, 1) and N(1, 1)", [NORMAL(), NORMAL(1)], [15, 15], "linear"),
    (
        "small n",
        "N(0, 1) and N(0.5, 1.5²)",
        [NORMAL(), NORMAL(0.5, 1.5)],
        [15, 200],
        "quadratic",
    ),
]
# Equal samples, for the test of equality.
EQUAL = [
    ("continuous", "normal", NORMAL(), [100] * 3, "linear"),
    ("heaped", "Poisson(2.67)", POISSON(2.67), [100] * 3, "quadratic"),
    ("skewed", "lognormal", LOGNORMAL(1), [20] * 5, "quadratic"),
    ("skewed", "lognormal of σ = 2", LOGNORMAL(2), [100] * 3, "quadratic"),
    ("small n", "normal", NORMAL(), [5] * 10, "quadratic"),
    ("small n", "normal", NORMAL(), [10, 10], "linear"),
]
# The kind, the setting, the samples' sizes, the spread of the log weights, the number of
# clusters, whether each cluster holds one sample alone, and whether values are rounded.
DESIGNS = [
    ("continuous", "weights", [100, 100], 0.5, 0, False, False),
    ("heaped", "weights, whole numbers", [200, 200], 0.5, 0, False, True),
    ("dominant weights", "weights of σ = 1.5", [200, 200], 1.5, 0, False, False),
    ("few or unequal clusters", "60 clusters", [300, 300], 0.5, 60, False, False),
    ("few or unequal clusters", "10 clusters", [150, 150], 0.5, 10, False, False),
    (
        "few or unequal clusters",
        "8 clusters a sample",
        [160, 160],
        0.5,
        16,
        True,
        False,
    ),
    ("small domains", "30 clusters", [600, 20, 40], 0.5, 30, False, False),
    ("small n", "weights", [20, 20], 0.5, 0, False, False),
]
# The share of the variance that lies between clusters.
BETWEEN = 0.2
P = [0.1, 0.5, 0.75]
REAL, REAL_P = "The density ratio on real populations", [0.1, 0.25, 0.5, 0.75, 0.9]
# The fewest resamples at which a 5% test has its full size; each is a fit.
RESAMPLES = 19
CHECK = "`tilt_quantiles`, its check at 1%"


def simulated(rng, trials, distributions, sizes):
    pairs = zip(distributions, sizes, strict=True)
    y = np.hstack([d.rvs((trials, n), random_state=rng) for d, n in pairs])
    return stacked(y=y, sample=np.arange(len(sizes)).repeat(sizes))


def surveyed(rng, trials, means, sizes, spread, clusters, nested, rounded):
    """Return normal samples in clusters, their distributions, and the design."""
    sample, n = np.arange(len(sizes)).repeat(sizes), sum(sizes)
    cluster = np.arange(n) * clusters // n if nested else np.arange(n) % (clusters or n)
    z = rng.normal(size=(trials, n))
    if clusters:
        shared = rng.normal(size=(trials, clusters))[:, cluster]
        z = np.sqrt(BETWEEN) * shared + np.sqrt(1 - BETWEEN) * z
    y, truth = z + means[sample], [NORMAL(mean) for mean in means]
    if rounded:
        truth = [POISSON(2 + mean) for mean in means]
        y = POISSON.ppf(NORMAL.cdf(z), 2 + means[sample])
    w = rng.lognormal(0, spread, y.shape)
    df = stacked(y=y, sample=sample, w=w, cluster=cluster)
    survey = npq.Survey("w", strata="trial", cluster="cluster")
    return df, truth, {"survey": survey} if clusters else {"weights": "w"}


def described(setting, sizes, basis):
    alike = len(set(sizes)) == 1
    rows = f"{len(sizes)} × {sizes[0]}" if alike else " and ".join(map(str, sizes))
    return f"{setting}; {rows} rows; `{basis}`"


def quantile_rates(df, distributions, basis, **design):
    """Return the worst coverage, over p and the samples, of each kind of interval."""
    table, _ = watched(
        lambda: df.npq.tilt_quantiles(
            "y", "sample", P, basis=basis, details=True, by="trial", **design
        ).drop_nulls("quantile")
    )
    reach, gap = 1.96 * pl.col("difference_se"), pl.col("difference")
    limits = {
        "`tilt_quantiles`": (pl.col("lower"), pl.col("upper")),
        "`tilt_quantiles`, difference": (
            pl.col("difference_lower"),
            pl.col("difference_upper"),
        ),
        "`tilt_quantiles`, difference ± 1.96 se": (gap - reach, gap + reach),
    }
    if design:
        # Under a design the critical value is Student's.
        del limits["`tilt_quantiles`, difference ± 1.96 se"]
    for method, (lower, upper) in limits.items():
        rates = []
        for (sample, p), part in table.group_by("sample", "p"):
            truth = distributions[sample].ppf(p)
            if "difference" in method:
                truth -= distributions[0].ppf(p)
            rates.append(coverage(part.select(lower=lower, upper=upper), truth))
        yield method, min(rates)


def rejections(df, null, basis, **design):
    options = {"basis": basis, "resamples": RESAMPLES, "by": "trial", **design}
    return size(watched(lambda: df.npq.tilt_test("y", "sample", null, **options))[0])


def flagged(df, p, basis, **design):
    """Return the trials that warn of a misfit. A call names the first, so go on from it."""
    found, step = [], 50
    for start in range(0, df["trial"].max() + 1, step):
        rest = df.filter(pl.col("trial").is_between(start, start + step - 1))
        while len(rest):
            call = rest.npq.tilt_quantiles
            _, text = watched(
                partial(call, "y", "sample", p, basis=basis, by="trial", **design)
            )
            if not (named := re.search(r"does not fit.*?trial=(\d+)", text)):
                break
            found.append(int(named[1]))
            rest = rest.filter(pl.col("trial") > found[-1])
    return found


def pointwise_rate(df, distributions, **design):
    """Return the worst coverage of `cdf` ± 1.96 se at the first sample's median."""
    at = distributions[0].ppf(0.5)
    table, _ = watched(
        lambda: df.npq.tilt_distribution(
            "y", "sample", at=at, details=True, by="trial", **design
        )
    )
    cdf, reach = pl.col("cdf"), 1.96 * pl.col("se")
    table = table.with_columns(lower=cdf - reach, upper=cdf + reach)
    return min(
        coverage(part, distributions[sample].cdf(at))
        for (sample,), part in table.group_by("sample")
    )


def design_cases(rng, trials):
    for kind, setting, sizes, *shape in DESIGNS:
        means = np.arange(len(sizes)) / 2
        df, truth, design = surveyed(rng, trials, means, sizes, *shape)
        setting = described(setting, sizes, "linear")
        for method, rate in quantile_rates(df, truth, "linear", **design):
            method = f"{method}, weighted"
            yield Case(method, kind, f"{setting}; worst of three p", rate)
        if kind == "continuous":
            rate = pointwise_rate(df, truth, **design)
            yield Case("`tilt_distribution` ± 1.96 se, weighted", kind, setting, rate)
        rate = len(flagged(df, P, "linear", **design)) / trials
        yield Case(f"{CHECK}, weighted", kind, setting, rate, is_test=True)
        df, _, design = surveyed(rng, trials, 0 * means, sizes, *shape)
        rate = rejections(df, "equal", "linear", **design)
        yield Case('`tilt_test("equal")`, weighted', kind, setting, rate, is_test=True)


def wrong_basis_cases(rng, trials):
    """Yield the coverage, and the same with a warned sample counted as no miss."""
    distributions = [LOGNORMAL(1), LOGNORMAL(1, scale=np.e)]
    df = simulated(rng, trials, distributions, [100, 100])
    setting = described("lognormals, whose tilt is in log y", [100, 100], "linear")
    _, rate = next(quantile_rates(df, distributions, "linear"))
    passed = 1 - rejections(df, "model", "linear")
    warned = flagged(df, P, "linear")
    share = len(warned) / trials
    yield Case(
        "`tilt_quantiles`, wrong basis",
        "skewed",
        f"{setting}; worst of three p; {share:.0%} warn; the model test passes {passed:.0%}",
        rate,
    )
    silent = df.filter(~pl.col("trial").is_in(warned))
    _, rate = next(quantile_rates(silent, distributions, "linear"))
    yield Case(
        "`tilt_quantiles`, wrong basis, covers or warns",
        "skewed",
        f"{setting}; worst of three p",
        1 - (1 - rate) * (1 - share),
    )


def real_populations():
    """Yield a name, and each sample's values in a whole file."""
    files = [
        ("wages by period", "cps_men_1983_2005.parquet", "wage", "year"),
        ("wages by union", "cps_men_1983_2005.parquet", "wage", "union"),
        ("incomes by tenure", "acs_washington_2015.parquet", "HINCP", "TEN"),
        ("rents by household size", "acs_washington_2015.parquet", "GRNTP", "NP"),
        ("enrolment by school type", "apipop", "enroll", "stype"),
        ("BMI by sex", "nhanes_2009_2012", "BMI", "Gender"),
    ]
    for name, file, y, sample in files:
        if not file.endswith(".parquet"):
            df = reference_data(file)
        else:
            path = REFERENCE_DATA / file
            df = pl.read_parquet(path, columns=[y, sample]) if path.exists() else None
        if df is not None:
            samples = df.drop_nulls([y, sample]).group_by(sample).agg(y).sort(sample)
            yield name, [values.to_numpy() for values in samples[y][:3]]


def population_figures(df, populations, basis):
    """Return the worst coverage and silent misses, the shares null and warned, and the width."""
    table, warned = with_misfits(df, basis)
    truths = [np.quantile(y, REAL_P, method="inverted_cdf") for y in populations]
    lower, upper, plain_lower, plain_upper = (
        table[name].to_numpy().reshape(-1, np.size(truths))
        for name in ("lower", "upper", "plain_lower", "plain_upper")
    )
    missed = (lower > np.ravel(truths)) | (upper < np.ravel(truths))
    widths = np.nansum(upper - lower, axis=0) / np.nansum(
        plain_upper - plain_lower, axis=0
    )
    return (
        1 - missed.mean(axis=0).max(),
        (missed & ~warned[:, None]).mean(axis=0).max(),
        np.isnan(upper - lower).mean(axis=0).max(),
        warned.mean(),
        np.median(widths),
    )


def with_misfits(df, basis):
    """Return the quantiles, and the mask of the trials that warn of a misfit.

    A warning names only the first, and most may warn. So this looks in on the check.
    """
    call = partial(df.npq.tilt_quantiles, basis=basis, details=True, by="trial")
    with mock.patch.object(misfit, "misfits", wraps=misfit.misfits) as check:
        table, _ = watched(lambda: call("y", "sample", REAL_P))
    check.assert_called_once()
    return table, misfit.misfits(*check.call_args.args)


def real_cases(trials):
    """Yield the figures of two bases, for samples drawn from each real population."""
    rng = np.random.default_rng(40)
    for (name, populations), n in product(real_populations(), (100, 600)):
        y = np.hstack([rng.choice(values, (trials, n)) for values in populations])
        df = stacked(y=y, sample=np.arange(len(populations)).repeat(n))
        for basis in ("ranks", "linear"):
            figures = population_figures(df, populations, basis)
            yield Figures(REAL, f"{n} rows a sample", f"`{basis}`", *figures, name)


def rank_cases(trials):
    """Yield the size of the tests, and the coverage under designs, for `"ranks"`."""
    rng = np.random.default_rng(41)
    for kind, setting, distribution, sizes, _ in EQUAL:
        df = simulated(rng, trials, [distribution] * len(sizes), sizes)
        rate, setting = (
            rejections(df, "equal", "ranks"),
            described(setting, sizes, "ranks"),
        )
        yield Case('`tilt_test("equal")`, ranks', kind, setting, rate, is_test=True)
    for kind, setting, distributions, sizes, _ in SETTINGS:
        df = simulated(rng, trials, distributions, sizes)
        rate, setting = (
            rejections(df, "model", "ranks"),
            described(setting, sizes, "ranks"),
        )
        yield Case('`tilt_test("model")`, ranks', kind, setting, rate, is_test=True)
    for kind, setting, sizes, *shape in DESIGNS:
        means, setting = np.arange(len(sizes)) / 2, described(setting, sizes, "ranks")
        df, truth, design = surveyed(rng, trials, means, sizes, *shape)
        for method, rate in quantile_rates(df, truth, "ranks", **design):
            yield Case(
                f"{method}, ranks, weighted", kind, f"{setting}; worst of three p", rate
            )
        df, _, design = surveyed(rng, trials, 0 * means, sizes, *shape)
        rate = rejections(df, "equal", "ranks", **design)
        method = '`tilt_test("equal")`, ranks, weighted'
        yield Case(method, kind, setting, rate, is_test=True)


def cases(trials):
    rng = np.random.default_rng(2000)
    for kind, setting, distributions, sizes, basis in SETTINGS:
        df = simulated(rng, trials, distributions, sizes)
        setting = described(setting, sizes, basis)
        for method, rate in quantile_rates(df, distributions, basis):
            yield Case(method, kind, f"{setting}; worst of three p", rate)
        rate = len(flagged(df, P, basis)) / trials
        yield Case(CHECK, kind, setting, rate, is_test=True)
        rate = rejections(df, "model", basis)
        yield Case('`tilt_test("model")`', kind, setting, rate, is_test=True)

    for kind, setting, distribution, sizes, basis in EQUAL:
        df = simulated(rng, trials, [distribution] * len(sizes), sizes)
        rate, setting = rejections(df, "equal", basis), described(setting, sizes, basis)
        yield Case('`tilt_test("equal")`', kind, setting, rate, is_test=True)

    yield from wrong_basis_cases(rng, trials)
    yield from design_cases(rng, trials)
    yield from rank_cases(trials)
    yield from real_cases(trials)
