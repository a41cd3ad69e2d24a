"""`Variable.value_counts`. R's numbers are from `survey` 4.5, on the frame `HOMES`."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from scipy import stats

import polars_npq as npq
from tests.forms import assert_same, in_every_form, quietly

c = pl.col
T = npq.of("t")
COUNTS = {"homes": T.value_counts()}
LEVELS = ["free", "own", "rent"]
_I = np.arange(60)
_TENURES = np.array(["own", "rent", "own", "free", "own", "rent", "own"])
HOMES = pl.DataFrame(
    {
        "h": _I // 20,
        "psu": _I // 4,
        "w": 10.0 + _I % 7,
        "t": _TENURES[(_I * _I + _I // 9) % 7],
        "g": np.array(["a", "b"])[_I % 2],
        "k": 1 + _I % 3,
    }
).with_columns(t=pl.when(pl.Series(_I % 13 != 5)).then("t"))
CLUSTERS = npq.Survey("w", strata="h", cluster="psu")
JACKKNIFE = npq.Survey(
    "w",
    replicates=[
        pl.when(psu=j).then(0).when(h=j // 5).then(5 / 4).otherwise(1).alias(f"r{j}")
        for j in range(15)
    ],
    replicate_factors=True,
    replicate_method="jkn",
    replicate_strata=[j // 5 for j in range(15)],
)


# svytotal(~t, design, na.rm = TRUE)
@pytest.mark.parametrize(
    ("options", "se"),
    [
        ({"survey": CLUSTERS}, [40.1310353716, 58.9957625597, 47.4394350725]),
        ({"survey": JACKKNIFE}, [40.1310353716, 58.9957625597, 47.4394350725]),
        (
            {"survey": replace(CLUSTERS, calibrated_on="g")},
            [40.4952322147, 55.1862386110, 48.1054009483],
        ),
        ({"weights": "w"}, [35.8442960500, 52.3683175018, 43.3470425946]),
    ],
    ids=["clusters", "replicates", "calibrated", "weights"],
)
def test_against_svytotal(options, se):
    got = in_every_form(HOMES, "estimate", COUNTS, **options)
    assert got["level"].to_list() == LEVELS
    assert got["estimate"].to_list() == pytest.approx([114, 406, 189])
    assert got["se"].to_list() == pytest.approx(se, rel=1e-10)
    assert got["n"].to_list() == [9, 31, 15]


def test_a_domain_and_the_design_effects_against_svytotal():
    # svytotal(~t, subset(design, g == "b"), na.rm = TRUE)
    for statistics, options in (
        (COUNTS, {"where": c("g") == "b"}),
        (COUNTS, {"by": "g"}),
        ({"homes": T.where(c("g") == "b").value_counts()}, {}),
    ):
        got = HOMES.npq.estimate(statistics, survey=CLUSTERS, **options).tail(3)
        assert got["estimate"].to_list() == pytest.approx([37, 227, 85])
        assert got["se"].to_list() == pytest.approx(
            [19.3390796058, 42.7083130081, 31.0724958766]
        )
    # svytotal(~t, design, na.rm = TRUE, deff = "replace")
    got = HOMES.npq.estimate(COUNTS, survey=CLUSTERS, details="all")
    assert got["deff"].to_list() == pytest.approx(
        [1.28213180009, 1.52780080964, 1.23653846154]
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weights": "w", "counts": "k", "where": c("h") > 0},
        {"survey": replace(CLUSTERS, fpc=10), "margins": True, "by": "h"},
        {"survey": JACKKNIFE, "sample": "g"},
        {"survey": CLUSTERS, "sample": "g", "ratio": True},
    ],
)
def test_each_row_is_the_count_of_its_category(options):
    method = getattr(HOMES.npq, "compare" if "sample" in options else "estimate")
    one_by_one = {level: T.where(c("t") == level).count() for level in LEVELS}
    fields = ["estimate", "se", "n", "weight", "n_effective"]
    with quietly():
        got = method(COUNTS, details=True, **options).select(fields)
        assert_same(got, method(one_by_one, details=True, **options).select(fields))


def test_formulas_keep_the_rows_of_the_category():
    report = {
        "thousands": T.value_counts() / 1000,
        "part of all": T.value_counts() / T.value_counts().over(),
    }
    with quietly():
        got = HOMES.npq.estimate(report, survey=CLUSTERS, by="g").filter(g="b")
    assert got["estimate"].to_list() == pytest.approx(
        [0.037, 0.227, 0.085, 37 / 114, 227 / 406, 85 / 189]
    )
    rows = HOMES.filter(g="b").drop_nulls()["t"].value_counts().sort("t")["count"]
    assert got["n"].to_list() == 2 * rows.to_list()


@pytest.mark.parametrize("factor", [None, 100])
def test_counts_over_their_sum_are_the_proportions(factor):
    def table(statistic):
        return HOMES.npq.estimate({"it": statistic}, survey=CLUSTERS)

    if factor is None:
        assert_same(table(T.value_counts() / T.count()), table(T.proportions()))
    else:
        got = table(factor * T.value_counts() / T.count())
        assert_same(got, table(factor * T.proportions()))


@pytest.mark.parametrize("sizes", [(0, 1, 39), (0, 0, 40), (35, 5, 60)])
def test_a_fixed_whole_has_wilsons_limits(sizes):
    df = pl.DataFrame({"t": np.repeat(LEVELS, sizes)}).cast(pl.Enum(LEVELS))
    n = df.height
    level = 2 * stats.norm.cdf(stats.t.ppf(0.975, n - 1)) - 1
    for row, k in zip(
        df.npq.estimate(COUNTS).iter_rows(named=True), sizes, strict=True
    ):
        # Student's variance divides by n − 1, unless the sample shows none.
        if k in (0, n):
            wilson = stats.binomtest(k, n).proportion_ci(level, "wilson")
            assert (row["lower"], row["upper"]) == pytest.approx(n * np.array(wilson))
        for limit in (row["lower"], row["upper"]) if 0 < k < n else ():
            error = np.sqrt(limit * (n - limit) / (n - 1))
            assert abs(limit - k) == pytest.approx(stats.t.ppf(0.975, n - 1) * error)
        assert (row["estimate"], row["n"]) == (k, k)


def test_a_free_whole_has_poissons_score_limits():
    """Each of 40 clusters has nobody or four, so the number of people varies widely."""
    t = [None] * 80 + ["own", "own", "own", "rent"] * 20
    df = pl.DataFrame({"t": t, "psu": np.arange(160) // 4})
    got = df.npq.estimate(COUNTS, survey=npq.Survey(cluster="psu", df=np.inf)).row(0)
    _, _, count, lower, upper, se, _ = got
    for limit in (lower, upper):
        error = se * np.sqrt(limit / count)
        assert abs(limit - count) == pytest.approx(stats.norm.ppf(0.975) * error)


def test_an_empty_category_has_an_upper_limit_and_says_what_it_cannot_show():
    df = HOMES.cast({"t": pl.Enum([*LEVELS, "boat"])})
    for survey in (CLUSTERS, replace(CLUSTERS, calibrated_on="g")):
        with pytest.warns(
            npq.NpqWarning, match="at 'boat', a category has none of the"
        ):
            got = df.npq.estimate(COUNTS, survey=survey, details="all")
        assert got["warning"].is_null().to_list() == [True, True, True, False]
        assert got["estimate", "lower", "se", "n"].row(3) == (0, 0, 0, 0)
        # Some four rows, of the mean weight 13.
        assert 3 * 13 < got["upper"][3] < 6 * 13


@pytest.mark.parametrize(
    "survey",
    [replace(CLUSTERS, calibrated_on="t"), npq.Survey("w", fraction=1)],
    ids=["calibrated", "census"],
)
def test_a_known_count_has_no_width(survey):
    got = HOMES.drop_nulls().npq.estimate(COUNTS, survey=survey)
    for field in ("estimate", "lower", "upper"):
        assert got[field].to_list() == pytest.approx([114, 406, 189], rel=1e-12)
    assert got["se"].to_list() == [0, 0, 0]


def test_a_count_that_large_strata_fix_has_no_width():
    df = pl.DataFrame({"t": np.repeat(LEVELS, 30), "w": np.repeat([1.1, 2.3, 7.7], 30)})
    got = df.npq.estimate(COUNTS, survey=npq.Survey("w", strata="t"))
    for field in ("lower", "upper"):
        assert got[field].to_list() == pytest.approx([33, 69, 231])


def test_a_group_with_no_values_counts_nobody():
    df = HOMES.with_columns(t=pl.when(g="a").then("t"))
    with pytest.warns(npq.NpqWarning, match="has no value in the group.*g='b'"):
        got = df.npq.estimate(COUNTS, survey=CLUSTERS, by="g").filter(g="b")
    assert got.select("estimate", "n").rows() == [(0, 0)] * 3


def test_imputations_are_pooled():
    df = HOMES.with_columns(
        first=c("t").fill_null("own"), second=c("t").fill_null("rent")
    )
    wide = df.npq.estimate(
        {"homes": npq.imputed(["first", "second"]).value_counts()}, survey=CLUSTERS
    )
    gaps = df.filter(c("t").is_null())["w"].sum()
    assert wide["estimate"].to_list() == [114, 406 + gaps / 2, 189 + gaps / 2]
    long = pl.concat(
        df.with_columns(t=name, imp=pl.lit(name)) for name in ("first", "second")
    )
    assert_same(long.npq.estimate(COUNTS, survey=CLUSTERS, imputation="imp"), wide)


def test_randomized_answers_give_the_counts_behind_them():
    df = pl.DataFrame({"t": np.repeat(LEVELS, [100, 120, 80]), "w": 10.0})
    truth = T.randomized(0.5, decoy=dict(zip(LEVELS, [0.4, 0.4, 0.2], strict=True)))
    got = in_every_form(df, "estimate", {"homes": truth.value_counts()}, weights="w")
    # Half of the 3,000 answer by the decoy.
    recorded = np.array([1000, 1200, 800])
    assert got["estimate"].to_list() == pytest.approx(2 * (recorded - [600, 600, 300]))
    p = recorded / 3000
    assert got["se"].to_list() == pytest.approx(6000 * np.sqrt(p * (1 - p) / 299))


def test_coverage_of_rare_and_common_categories(rng):
    trials, n = 300, 120
    chances = [0.01, 0.05, 0.3, 0.64]
    df = pl.DataFrame(
        {
            "trial": np.arange(trials).repeat(n),
            "t": rng.choice(4, trials * n, p=chances),
            "w": rng.uniform(0.2, 1.8, trials * n),
        }
    )
    with quietly():
        got = df.npq.estimate(
            COUNTS, by="trial", survey=npq.Survey("w", strata="trial")
        )
    truth = pl.Series(np.tile(n * np.array(chances), trials))
    covered = got.with_columns(ok=pl.lit(truth).is_between("lower", "upper"))
    assert (
        covered.group_by("level")
        .agg(c("ok").mean())["ok"]
        .is_between(0.92, 0.995)
        .all()
    )
