"""`calibrated_on=` as users meet it: in every method and form, and with bad input."""

import inspect
from dataclasses import replace

import numpy as np
import polars as pl
import polars.selectors as cs
import pytest

import polars_npq as npq
from polars_npq._engine.streaming.ranges import KeyRanges
from tests import calls
from tests.forms import FRAME_FORMS, assert_same, in_every_form, partitioned, quietly

y = npq.of("y")
STATISTICS = {"mean": y.mean(), "total": y.total(), "median": y.median()}
SURVEY = npq.Survey("w", strata="h", cluster="c", calibrated_on=["kind", "x"])
METHODS = [
    method
    for method in calls.EVERY_CALL
    if "survey"
    in inspect.signature(getattr(npq.frame(pl.DataFrame()), method)).parameters
]
WITHOUT_ERRORS = ("quantile", "median", "fractile_groups", "tilt_weights")
# These take a design effect of at least 1, so they gain only where they have clusters.
FLOORED = ("fractile_coverage", "fractile_test", "rr_quantile")
OTHERWISE = {
    "rr_estimate": {"statistic": "mean"},
    "rr_distribution": {"at": [20, 60]},
    "tilt_distribution": {"details": True},
}


def simulated(n, groups=3):
    rng = np.random.default_rng(1)
    x = rng.normal(size=n)
    columns = {"h": rng.integers(2, size=n), "c": rng.integers(12, size=n), "x": x}
    columns |= {
        "kind": rng.choice(["a", "b", "c"], n),
        "g": rng.integers(groups, size=n),
    }
    columns |= {"y": x + rng.normal(size=n), "w": rng.uniform(1, 3, n)}
    return pl.DataFrame(columns)


@pytest.fixture
def df():
    return simulated(400)


def estimated(df, survey=SURVEY, statistics=STATISTICS, **options):
    with quietly():
        return df.npq.estimate(statistics, survey=survey, **options)


def errors(method, form="eager", **design):
    """A call's standard errors, else its widths, else its numbers but the p-values."""
    df = calls.typical(2000).with_columns(
        pl.col("y") + pl.col("x") / 100,
        band=(pl.col("y") // 25 * 2 + pl.col("s")).cast(pl.String),
        w=1 + pl.col("y") // 50,
    )
    options = calls.arguments(
        method, by=None, survey=npq.Survey("w", df=np.inf, **design)
    )
    options.pop("weights", None)
    options |= OTHERWISE.get(method, {})
    with quietly():
        table = FRAME_FORMS[form](df, method, calls.subject(method), **options)
    if "se" not in table.columns and "lower" in table.columns:
        table = table.with_columns(se=pl.col("upper") - pl.col("lower"))
    numbers = cs.float() - cs.ends_with("pvalue")
    return table.select("se" if "se" in table.columns else numbers).to_numpy()


@pytest.mark.parametrize("method", METHODS)
def test_post_strata_are_as_good_as_strata_in_every_method(method):
    # With equal weights in each, the two variances differ only in their n/(n − 1).
    got = errors(method, calibrated_on="band")
    np.testing.assert_allclose(got, errors(method, strata="band"), rtol=0.03, atol=1e-9)
    np.testing.assert_allclose(
        got, errors(method, "streamed", calibrated_on="band"), atol=1e-9
    )
    design = {"cluster": "band"} if method in FLOORED else {}
    both = errors(method, calibrated_on="band", **design), errors(method, **design)
    assert np.allclose(*both, rtol=0.05, equal_nan=True) == (method in WITHOUT_ERRORS)


@pytest.mark.parametrize("cluster", ["c", None])
def test_rows_that_are_left_out_are_in_the_regression(df, cluster):
    survey, inside = replace(SURVEY, cluster=cluster), pl.col("g") == 1
    # No row is left out of this total, whose values are 0 outside the domain.
    want = estimated(df, survey, {"total": npq.of(pl.col("y") * inside).total()})["se"]
    total = {"total": y.total()}
    holed = df.with_columns(y=pl.when(inside).then("y"))
    with quietly():
        found = [
            in_every_form(df, "estimate", total, survey=survey, where=inside),
            in_every_form(holed, "estimate", total, survey=survey),
            in_every_form(df, "estimate", total, survey=survey, by="g").filter(inside),
            estimated(df, survey, total, by="g", margins=True).filter(inside),
        ]
    assert pl.concat(table["se"] for table in found).to_list() == pytest.approx(
        [*want] * 4
    )


def test_a_statistic_over_all_groups(df):
    inside = pl.col("g") == 1
    with quietly():
        gap = {"gap": y.mean() - y.mean().over()}
        got = in_every_form(df, "estimate", gap, survey=SURVEY, by="g").filter(inside)
    want = estimated(df, statistics={"gap": y.where(inside).mean() - y.mean()})
    assert_same(got.select("estimate", "se"), want.select("estimate", "se"))


def test_groups_that_are_taken_a_range_at_a_time(monkeypatch):
    cuts, balanced = [], KeyRanges.balanced
    monkeypatch.setattr(
        KeyRanges, "balanced", lambda *a: cuts.append(a) or balanced(*a)
    )
    df, options = simulated(3000, groups=150), {"survey": SURVEY, "by": "g"}
    mean, limit = {"mean": y.mean()}, 400_000
    with quietly():
        want = df.npq.estimate(mean, **options)
        for namespace in (df.lazy().npq, partitioned(df)):
            got = namespace.using(memory_limit=limit).estimate(mean, **options)
            assert_same(got.collect(), want)
            assert cuts
            cuts.clear()


@pytest.mark.parametrize("cluster", ["c", None])
@pytest.mark.parametrize("interval", ["adjusted", "wald", "korn_graubard"])
def test_what_is_fixed_has_no_error_and_no_warning(df, cluster, interval):
    df = df.with_columns(
        pl.col("x") + 1e3, lone=(pl.col("h") == 0) & (pl.col("c") == 0)
    )
    x, first = npq.of("x"), npq.of(pl.col("kind") == "a")
    fixed = {
        "mean": x.mean(),
        "total": x.total(),
        "size": y.count(),
        "proportion": first.mean(),
        "count": first.total(),
        "count in one cluster": y.where("lone").count(),
        "share below": npq.of(pl.col("kind").cast(pl.Enum(list("abc")))).cdf("b"),
        "ratio": x.total() / first.total(),
        "difference": first.mean() - npq.of(pl.col("kind") == "b").mean(),
    }
    survey = replace(SURVEY, cluster=cluster, calibrated_on=["kind", "x", "lone"])
    got = df.npq.estimate(fixed, survey=survey, interval=interval)
    counts = df.npq.compare({"n": y.count()}, "kind", survey=survey, interval=interval)
    for table in (got, counts):
        assert not table["se"].to_numpy().any()
        np.testing.assert_allclose(table["lower"], table["estimate"], rtol=1e-12)
        np.testing.assert_allclose(table["upper"], table["estimate"], rtol=1e-12)


def test_a_sample_without_spread_is_not_taken_for_fixed(df):
    with pytest.warns(npq.NpqWarning, match="no spread"):
        df.with_columns(y=0.1).npq.estimate({"mean": y.mean()}, survey=SURVEY)
    ends = {
        "none": y.cdf(-99),
        "all": y.cdf(99),
        "true": npq.of(pl.col("y") < 99).mean(),
    }
    got = estimated(df, statistics=ends)
    assert (got["upper"] - got["lower"]).min() > 0.005


@pytest.mark.parametrize(
    "on",
    [
        ["x", "kind", pl.col("kind") == "a", pl.col("x") * 3 - 1, pl.lit(0.1), "kind"],
        [pl.col("kind") == "a", pl.col("kind") == "b", pl.col("x") + 1e8],
        [pl.col("kind").cast(pl.Categorical), pl.col("x") * 1e-200],
        [
            pl.col("kind").cast(pl.Enum(list("zcba"))),
            pl.col("x").cast(pl.Decimal(20, 12)),
        ],
        cs.by_name("kind", "x"),
    ],
)
def test_only_the_span_of_the_columns_matters(df, on):
    assert_same(estimated(df, replace(SURVEY, calibrated_on=on)), estimated(df), 1e-6)


def test_rows_without_weight_may_lack_their_values(df):
    blank = dict.fromkeys(["x", "kind", "h", "c"])
    unweighed = [df[:5].with_columns(w=w, **blank) for w in (0, None, np.nan)]
    survey = replace(SURVEY, base_weights="w")
    padded = pl.concat([df, *unweighed], how="vertical_relaxed")
    with quietly():
        assert_same(
            in_every_form(padded, "estimate", STATISTICS, survey=survey), estimated(df)
        )


@pytest.mark.parametrize("cluster", ["c", None])
@pytest.mark.parametrize("by", ["g", None])
def test_no_rows(df, cluster, by):
    survey = replace(SURVEY, cluster=cluster)
    for empty in (df.clear(), df.with_columns(w=0), df.with_columns(y=None)):
        with quietly():
            got = in_every_form(
                empty, "estimate", {"mean": y.mean()}, survey=survey, by=by
            )
        assert got["se"].null_count() == got.height


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("x", None, 'calibrated_on must not be null.*"x"'),
        ("x", np.nan, 'calibrated_on must not be null.*"x"'),
        ("kind", None, 'calibrated_on must not be null.*"kind"'),
        ("x", -np.inf, 'calibrated_on must be finite; column "x" has -inf'),
        ("d", None, 'base_weights must be positive.*"d" has a null'),
        ("d", 0.0, 'base_weights must be positive.*"d" has 0'),
        ("w", -1.0, 'calibrated weights must not be negative.*"w" has -1'),
    ],
)
def test_a_bad_value_is_refused_even_outside_the_domain(df, name, value, message):
    df = df.with_columns(d="w", inside=pl.int_range(400) != 7)
    df = df.with_columns(pl.when("inside").then(name).otherwise(pl.lit(value)))
    survey = replace(SURVEY, base_weights="d")
    for form in FRAME_FORMS.values():
        with pytest.raises(ValueError, match=message):
            form(df, "estimate", STATISTICS, survey=survey, where="inside")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"calibrated_on": []}, "at least one column"),
        ({"calibrated_on": "x", "weights": None}, "calibrated_on needs weights"),
        ({"base_weights": "d"}, "base_weights needs calibrated_on"),
        (
            {"calibrated_on": "x", "replicates": ["a", "b"]},
            "carry their own calibration",
        ),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        npq.Survey(**{"weights": "w"} | options)


@pytest.mark.parametrize(
    ("on", "error", "message"),
    [
        ("g", TypeError, r'"g" is Int64.*cast\(pl.Float64\).*cast\(pl.String\)'),
        (cs.starts_with("none"), ValueError, "at least one column"),
        (["x"] * 1001, ValueError, "at most 1,000 .* got 1,001"),
    ],
)
def test_columns_that_are_refused_before_a_row_is_read(df, on, error, message):
    with pytest.raises(error, match=message):
        df.lazy().npq.estimate(STATISTICS, survey=replace(SURVEY, calibrated_on=on))


def test_a_regression_with_few_rows_to_each_column_warns(df):
    survey = replace(
        SURVEY, calibrated_on=(pl.int_range(pl.len()) // 9).cast(pl.String)
    )
    with pytest.warns(npq.NpqWarning, match="fewer than ten rows"):
        df.npq.estimate({"mean": y.mean()}, survey=survey)
    assert df.npq.estimate({"size": y.count()}, survey=survey)["se"].item() == 0


def test_a_category_of_one_row_is_not_taken_for_fixed(df):
    df = df.with_columns(first=pl.int_range(400) == 0)
    got = estimated(
        df, replace(SURVEY, calibrated_on="first"), {"t": y.total()}, where="first"
    )
    assert got["se"].item() is None


def test_too_many_categories():
    df = simulated(1200).with_columns(kind=pl.int_range(1200).cast(pl.String))
    with pytest.raises(ValueError, match='got 1,201, of which column "kind" has 1,200'):
        estimated(df)


def test_coverage_of_post_stratified_means():
    rng, trials, n = np.random.default_rng(0), 400, 200
    # Each trial is a stratum, with post-strata of its own that hold half of it each.
    high = rng.random(trials * n) < 0.4
    df = pl.DataFrame({"trial": np.arange(trials).repeat(n), "high": high})
    df = df.with_columns(
        y=3 * high + rng.normal(size=trials * n),
        w=1 / pl.len().over("trial", "high"),
        cell=pl.format("{} {}", "trial", "high"),
    )
    survey = npq.Survey("w", strata="trial", calibrated_on="cell")
    got = estimated(df, survey, {"mean": y.mean()}, by="trial")
    assert 0.92 <= ((got["lower"] < 1.5) & (got["upper"] > 1.5)).mean() <= 0.98
