"""Designs and replicate weights as real files have them, in every method with a design."""

import inspect
from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl
import polars.selectors as cs
import pytest
from scipy import stats

import polars_npq as npq
from tests.calls import EVERY_CALL, arguments, subject, typical
from tests.forms import COLUMNS, FRAME_FORMS, assert_same, in_every_form, quietly

Y = npq.of("y")
SUMS = {"mean": Y.mean(), "total": Y.total()}
WITH_A_DESIGN = [
    method
    for method in EVERY_CALL
    if "survey" in inspect.signature(getattr(pl.DataFrame().npq, method)).parameters
]
every_method = pytest.mark.parametrize("method", WITH_A_DESIGN)
CLUSTERED = npq.Survey("w", strata="h", cluster="c")
REPLICATED = npq.Survey("w", replicates=cs.matches(r"^r\d"), replicate_method="sdr")


def clustered():
    i = pl.int_range(pl.len())
    return typical(240).with_columns(h=i % 4, c=i // 4 % 5, j=i // 20 % 3)


def replicated(count=20):
    df = clustered()
    factors = np.random.default_rng(0).choice([0.3, 1, 1, 1.7], (count, df.height))
    return df.with_columns(**{f"r{r}": df["w"] * f for r, f in enumerate(factors)})


def call(method, df, survey, form="eager"):
    options = arguments(method, weights=None, survey=survey)
    if method == "rr_estimate":
        options["statistic"] = "mean"
    with quietly():
        found = FRAME_FORMS[form](df, method, subject(method), **options)
    return found.select(COLUMNS[method]) if method in COLUMNS else found


def assert_alike(method, df, survey, other_df, other_survey):
    assert_same(call(method, df, survey), call(method, other_df, other_survey), 1e-7)


@every_method
def test_the_scale_of_the_replicates_changes_nothing_that_is_free_of_scale(method):
    df = replicated()
    scaled = df.with_columns(cs.matches(r"^r\d") * 5)
    assert_alike(method, scaled, REPLICATED, df, REPLICATED)


def test_nor_does_it_change_a_formula_of_totals_that_is_free_of_scale():
    df, x = replicated(), npq.of("x")
    wanted = {
        "ratio": Y.total() / x.total(),
        "part": Y.where(pl.col("s") == 1).total() / Y.total(),
        "mixed": Y.total() / x.count() - Y.median(),
    }
    scaled = df.with_columns(cs.matches(r"^r\d") * 5)
    assert_same(
        in_every_form(scaled, "estimate", wanted, survey=REPLICATED),
        df.npq.estimate(wanted, survey=REPLICATED),
    )
    options = {"sample": "s", "ratio": True, "survey": REPLICATED}
    assert_same(scaled.npq.compare(SUMS, **options), df.npq.compare(SUMS, **options))


def test_the_acs_with_its_main_weight_divided(reference_data):
    df = reference_data("acs_washington_2015").filter(pl.col("WGTP") > 0)
    survey = npq.Survey(
        "WGTP", replicates=cs.matches(r"^wgtp\d"), replicate_method="sdr"
    )
    owners = {"owners": npq.of(pl.col("TEN") <= 2).total()}
    # The Census Bureau's own check of the file.
    found = df.npq.estimate(owners, survey=survey, interval="wald")
    assert found["estimate", "se"].row(0) == pytest.approx((1_705_159, 10_411), abs=0.5)

    fifth = replace(survey, weights=pl.col("WGTP") / 5)
    median = df.npq.quantile_interval("HINCP", 0.5, survey=fifth)
    assert_same(median, df.npq.quantile_interval("HINCP", 0.5, survey=survey))
    with pytest.warns(npq.NpqWarning, match="scale the replicates to match"):
        df.npq.estimate(owners, survey=fifth)


@pytest.mark.parametrize(("factor", "words"), [(5, "much more"), (0.01, "much less")])
@pytest.mark.parametrize("statistic", [Y.total(), Y.count(), Y.total() - 3 * Y.count()])
def test_totals_warn_of_replicates_on_another_scale(factor, words, statistic):
    df = replicated().with_columns(cs.matches(r"^r\d") * factor)
    for form in FRAME_FORMS.values():
        with pytest.warns(npq.NpqWarning, match=f"{words} than the main weights"):
            form(df, "estimate", {"it": statistic}, survey=REPLICATED)
    with pytest.warns(npq.NpqWarning, match="scale the replicates to match"):
        df.npq.compare({"it": statistic}, "s", survey=REPLICATED)


@pytest.mark.parametrize(
    "method", ["estimate", "compare", "quantile_interval", "fractile_means"]
)
def test_a_flag_among_the_replicates_is_named(method):
    df = replicated().with_columns(
        cs.matches(r"^r\d|^w$") * 100, r99_flag=pl.col("x") % 2
    )
    options = arguments(method, weights=None, survey=REPLICATED)
    with pytest.warns(npq.NpqWarning, match='"r99_flag" has a sum unlike'):
        getattr(df.npq, method)(subject(method), **options)


def test_a_lonely_cluster_of_a_total_is_centred_on_the_mean_cluster():
    df = pl.DataFrame({"h": [1, 1, 2, 2, 3], "w": 10, "y": [100, 104, 98, 102, 101]})
    df = df.with_columns(c=pl.int_range(5))
    for cluster in (None, "c"):
        survey = npq.Survey("w", strata="h", cluster=cluster, lonely="adjust")
        with quietly():
            got = in_every_form(df, "estimate", {"total": Y.total()}, survey=survey)
        # As in svy.
        assert got["se"].item() == pytest.approx(56.57, abs=0.005)

    # Moved off the mean, the lonely cluster adds its squared distance from it.
    moved = df.with_columns(y=pl.Series([100, 104, 98, 102, 111]))
    with quietly():
        got = moved.npq.estimate({"total": Y.total()}, survey=survey)
    assert got["se"].item() ** 2 == pytest.approx(40**2 + 40**2 + (1110 - 1030) ** 2)


CITY = pl.DataFrame(
    {
        "household": np.arange(6).repeat(2),
        "y": [3, 5, 8, 6, 1, 2, 9, 12, 4, 4, 7, 10],
        "w": 10,
    }
)


@pytest.mark.parametrize(
    ("cities", "errors"), [(1, [1.29277, 155.1322]), (2, [1.18322, 141.98591])]
)
def test_clusters_taken_with_certainty(cities, errors):
    df = CITY.with_columns(
        city=pl.col("household") * cities // 6, N1=cities, N2=60 // cities
    )
    survey = npq.Survey("w", cluster=["city", "household"], fpc=["N1", "N2"])
    got = in_every_form(df, "estimate", SUMS, survey=survey, details="all")
    # R: svymean and svytotal of svydesign(~city + household, fpc = ~N1 + N2).
    assert got["se"].to_list() == pytest.approx(errors, rel=5e-6)
    assert got["design_df"].to_list() == [6 - cities] * 2
    assert got["df"].to_list() == pytest.approx([6 - cities] * 2)


@every_method
def test_clusters_taken_with_certainty_are_strata(method):
    whole = npq.Survey("w", cluster=["h", "c"], fpc=[4, 50])
    assert_alike(method, clustered(), whole, clustered(), replace(CLUSTERED, fpc=50))


@every_method
def test_the_other_ways_to_state_a_design(method):
    df = clustered().with_columns(
        year=pl.col("h") // 2, stratum=pl.col("h") % 2, size=20, one=1
    )
    listed = npq.Survey("w", strata=["year", "stratum"], cluster="c", fraction=0.25)
    assert_alike(method, df, listed, df, replace(CLUSTERED, fpc="size"))
    unweighted = npq.Survey(strata="h", cluster="c", fpc=20)
    assert_alike(method, df, unweighted, df, replace(CLUSTERED, weights="one", fpc=20))
    jk2, scaled = (
        replace(REPLICATED, replicate_method=name, scale=scale)
        for name, scale in (("jk2", None), (None, 1))
    )
    assert_alike(method, replicated(), jk2, replicated(), scaled)


@every_method
@pytest.mark.parametrize("form", ["eager", "streamed"])
def test_rows_without_weight_need_no_place_in_the_design(method, form):
    df = clustered()
    unsurveyed = df[:4].with_columns(
        w=pl.Series([0.0, None, np.nan, 0.0]),
        h=pl.Series([None, None, 1, 2]),
        c=pl.Series([None, 1, None, None]),
    )
    got = call(method, pl.concat([df, unsurveyed]), CLUSTERED, form)
    assert_same(got[: df.height], call(method, df, CLUSTERED))


@every_method
def test_infinite_degrees_of_freedom_are_the_limit_of_many(method):
    normal, many = (replace(CLUSTERED, df=df) for df in (float("inf"), 1e12))
    got, want = (call(method, clustered(), survey) for survey in (normal, many))
    if method == "equality_test":
        assert got.drop_in_place("df2").is_infinite().all()
        want = want.drop("df2")
    assert_same(got, want, 1e-7)


def test_infinite_degrees_of_freedom_give_normal_limits():
    survey = replace(CLUSTERED, df=float("inf"))
    got = in_every_form(clustered(), "estimate", SUMS, survey=survey, interval="wald")
    reach = (got["upper"] - got["estimate"]) / got["se"]
    assert reach.to_list() == pytest.approx([stats.norm.ppf(0.975)] * 2)


def test_clusters_without_weights(reference_data):
    mean = {"mean": npq.of("api00").mean()}
    got = reference_data("apiclus1").npq.estimate(
        mean, survey=npq.Survey(cluster="dnum")
    )
    # R: svymean(~api00, svydesign(~dnum, data = apiclus1)).
    assert got["estimate", "se"].row(0) == pytest.approx((644.1694, 23.77901))


def test_unequal_chances_without_weights_warn():
    survey = npq.Survey(strata="h", cluster="c", fpc=10 + pl.col("h"))
    with pytest.warns(npq.NpqWarning, match="give Survey the weights"):
        clustered().npq.estimate({"mean": Y.mean()}, survey=survey)


@pytest.mark.parametrize(
    "column",
    [
        pl.Series(["a", None, "", "b"]),
        pl.Series(["a", None, "", "b"], dtype=pl.Categorical),
        pl.Series([date(2020, 1, 1), None, date(2021, 1, 1), date(2020, 1, 1)]),
        pl.Series([[1], None, [], [2]]),
    ],
    ids=lambda column: str(column.dtype),
)
def test_any_column_can_be_counted(column):
    df = pl.DataFrame({"y": column, "w": [1, 2, 4, 8]})
    with quietly():
        got = in_every_form(df, "estimate", {"n": Y.count()}, weights="w")
    assert got["estimate", "n"].row(0) == (13, 3)
    assert got["se"].item() == pytest.approx(np.std([1, 0, 4, 8], ddof=1) * 2)


def test_a_ratio_has_the_error_of_svyratio(reference_data):
    df, districts = reference_data("apiclus1"), 15
    ratio = {"ratio": npq.of("api.stu").total() / npq.of("enroll").total()}
    survey = npq.Survey("pw", cluster="dnum", fpc="fpc")
    with quietly():
        got = df.npq.estimate(ratio, survey=survey)
    # R: svyratio(~api.stu, ~enroll, design).
    assert got["estimate", "se"].row(0) == pytest.approx((0.8497087417, 0.008386297169))

    kept = [
        (pl.col("dnum").ne(label) * districts / (districts - 1)).alias(f"r{label}")
        for label in df["dnum"].unique()
    ]
    survey = replace(
        REPLICATED, weights="pw", replicate_method="jk1", replicate_factors=True
    )
    with quietly():
        got = df.with_columns(kept).npq.estimate(ratio, survey=survey)
    # R works out the whole ratio in each replicate of as.svrepdesign(design, mse = TRUE).
    assert got["se"].item() == pytest.approx(0.00961510203)


@pytest.mark.parametrize("argument", ["strata", "cluster", "fpc", "fraction"])
@pytest.mark.parametrize("names", [["g", "s"], []])
def test_a_selector_in_a_design_must_pick_one_column(argument, names):
    survey = npq.Survey("w", **{argument: cs.by_name(names)})
    with pytest.raises(
        ValueError, match=f"each entry of {argument} must be one column"
    ):
        typical().lazy().npq.estimate(SUMS, survey=survey)
