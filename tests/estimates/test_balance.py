"""`balance=`, `target=` and `decompose=`, against R and against plain refits of the weights."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from scipy import stats

import polars_npq as npq
from tests.forms import FORMS, FRAME_FORMS, assert_same, in_every_form, quietly

# The samples are small, and their warnings of that are checked apart.
pytestmark = pytest.mark.filterwarnings("ignore:.*a few rows")
c = pl.col
Y = npq.of("y")
MIX = ["band", "age"]
STANDARD = {"band": {"a": 0.3, "b": 0.3, "c": 0.4}, "age": 0.2}
SMOOTH = {"mean": Y.mean(), "gini": Y.gini(), "low": Y.cdf(1.5)}
CLUSTERS = npq.Survey("w", strata="stratum", cluster="cluster")


@pytest.fixture(scope="module")
def df():
    """Three samples that differ in `band` and `age`, and share 24 clusters."""
    rng = np.random.default_rng(0)
    n = 720
    s, cluster = rng.integers(3, size=n), rng.integers(24, size=n)
    band = rng.binomial(2, 0.4 + 0.1 * s)
    age = rng.normal(0.2 * s, 1) + np.sin(cluster) / 3
    y = np.exp(0.3 * band + 0.3 * age + 0.1 * s + rng.normal(0, 0.4, n))
    return pl.DataFrame(
        {
            "s": s,
            "band": np.array(list("abc"))[band],
            "age": age,
            "y": y,
            "z": y + rng.normal(size=n),
            "w": rng.uniform(1, 3, n),
            "stratum": cluster % 3,
            "cluster": cluster,
            "g": rng.integers(2, size=n),
        }
    )


def x_of(df):
    return df.select(c("band") == "b", "age", c=c("band") == "c").to_numpy() * 1.0


def tilted(w, x, target):
    """Entropy balancing, by plain Newton steps."""
    x, slopes = x - target, np.zeros(x.shape[1])
    for _ in range(12):
        v = w * np.exp(x @ slopes)
        slopes -= np.linalg.solve(x.T * v @ x, v @ x)
    return v


def plain_statistics(y, w):
    mean = np.average(y, weights=w)
    gini = w @ abs(y[:, None] - y) @ w / (2 * mean * w.sum() ** 2)
    return np.array([mean, gini, np.average(y <= 1.5, weights=w)])


def plain(df, mode):
    """Return the function from the weights to the estimates of SMOOTH, in a table's order."""
    x, y, s = x_of(df), df["y"].to_numpy(), df["s"].to_numpy()

    def estimates(w):
        target = np.array([0.3, 0.2, 0.4])
        if not mode.startswith("known"):
            rows = s >= 0 if mode.startswith("pooled") else s == 0
            target = np.average(x[rows], axis=0, weights=w[rows])
        samples = [s == k for k in range(3)]
        raw = np.array([plain_statistics(y[k], w[k]) for k in samples])
        even = np.array(
            [plain_statistics(y[k], tilted(w[k], x[k], target)) for k in samples]
        )
        if mode.endswith("estimate"):
            return even.ravel()
        if mode == "decompose":
            return np.stack([raw - raw[0], raw - even, even - raw[0]], -1)[1:].ravel()
        if mode == "decompose ratio":
            return np.stack([raw / raw[0], raw / even, even / raw[0]], -1)[1:].ravel()
        return (even - even[0])[1:].ravel()

    return estimates


MODES = {
    "known estimate": {"balance": STANDARD},
    "pooled estimate": {"balance": MIX},
    "known": {"balance": STANDARD},
    "reference": {"balance": MIX},
    "pooled": {"balance": MIX, "target": "pooled"},
    "decompose": {"balance": MIX, "decompose": True},
    "decompose ratio": {"balance": MIX, "decompose": True, "ratio": True},
}


def call(df, mode, statistics=SMOOTH, form=FORMS["eager"], **options):
    if mode.endswith("estimate"):
        return form(df, "estimate", statistics, by="s", **MODES[mode], **options)
    return form(df, "compare", statistics, "s", **MODES[mode], **options)


def cluster_totals(df, estimates):
    """Return each cluster's total of the influence: the derivative by its weights."""
    w, cluster = df["w"].to_numpy(), df["cluster"].to_numpy()
    nudges = [1e-5 * w * (cluster == k) for k in range(24)]
    return np.array([(estimates(w + d) - estimates(w - d)) / 2e-5 for d in nudges])


def stratified_error(totals):
    by_stratum = totals.reshape(8, 3, -1)
    return np.sqrt(8 * by_stratum.var(axis=0, ddof=1).sum(axis=0))


@pytest.mark.parametrize("mode", MODES)
def test_estimates_and_errors_are_those_of_refitting_the_weights(df, mode):
    estimates = plain(df, mode)
    got = call(df, mode, survey=CLUSTERS)
    np.testing.assert_allclose(got["estimate"], estimates(df["w"].to_numpy()), 1e-9)
    se = stratified_error(cluster_totals(df, estimates))
    np.testing.assert_allclose(got["se"], se, rtol=1e-6)


@pytest.mark.parametrize("mode", ["pooled estimate", "decompose"])
def test_replicates_need_no_refit(df, mode):
    w, cluster = df["w"].to_numpy(), df["cluster"].to_numpy()
    replicates = {f"r{k}": w * (cluster != k) * 24 / 23 for k in range(24)}
    design = npq.Survey("w", replicates=list(replicates), replicate_method="jk1")
    got = call(df.with_columns(**replicates), mode, survey=design)
    totals = cluster_totals(df, plain(df, mode))
    se = np.sqrt(24 * totals.var(axis=0, ddof=1))
    np.testing.assert_allclose(got["se"], se, rtol=0.03)


@pytest.mark.parametrize("mode", ["known", "pooled estimate", "decompose"])
def test_rows_as_the_units_give_the_errors_of_clusters_of_one_row(df, mode):
    design = npq.Survey("w", strata="s" if mode != "pooled estimate" else None)
    numbered = df.with_row_index()
    want = call(numbered, mode, survey=replace(design, cluster="index"))["se"]
    np.testing.assert_allclose(call(df, mode, survey=design)["se"], want)
    np.testing.assert_allclose(call(df, mode, weights="w")["se"], want)


def test_under_calibrated_weights_the_error_is_that_of_refitting_both(df):
    df = df.with_columns(c("g").cast(pl.String), base="w")
    g = df["g"].to_numpy() == "1"
    estimates = plain(df, "decompose")
    counts = np.bincount(g, df["w"])

    def after_post_stratifying(w):
        return estimates(w * (counts / np.bincount(g, w))[g * 1])

    got = call(df, "decompose", survey=replace(CLUSTERS, calibrated_on="g"))
    se = stratified_error(cluster_totals(df, after_post_stratifying))
    np.testing.assert_allclose(got["se"], se, rtol=1e-6)


EVERY_WORD = {
    "median": Y.median(),
    "curve": Y.quantile([0.2, 0.8]),
    "poor": Y.cdf(0.6 * Y.median()),
    "gap": Y.poverty_gap(Y.mean()),
    "top": Y.share(0.8, 1),
    "cv": Y.std() / Y.mean(),
    "ranked": Y.ranked_by("z").gini(),
    "ranked share": Y.ranked_by("z").share(0, 0.5),
    "heaped": npq.of(c("y").round()).gini(),
    "kinds": npq.of("g").proportions(),
    "corr": Y.corr("z"),
    "slope": Y.slope("z") / Y.std(),
    "totals": Y.total() / npq.of("z").total(),
}


def test_every_statistic_is_that_under_calibrated_weights(df):
    got = call(df, "known estimate", EVERY_WORD, weights="w")
    raked = df.npq.calibrate("w", STANDARD, by="s")
    design = npq.Survey("calibrated", base_weights="calibrated", calibrated_on=MIX)
    for (s,), rows in got.group_by("s"):
        want = raked.filter(s=s).npq.estimate(EVERY_WORD, survey=design)
        np.testing.assert_allclose(rows["estimate"], want["estimate"])
        # A quantile's error comes from its limits, which differ in their degrees of freedom.
        smooth = ~rows["statistic"].is_in(["median", "curve", "poor", "gap"])
        np.testing.assert_allclose(*(t["se"].filter(smooth) for t in (rows, want)))
        np.testing.assert_allclose(rows["se"], want["se"], rtol=0.2)


@pytest.mark.parametrize("mode", ["known estimate", "pooled", "decompose"])
def test_every_form(df, mode):
    report = {"gini": Y.gini(), "median": npq.of("z").median()}
    holes = df.with_columns(z=pl.when(c("cluster") % 5 > 0).then("z"))
    call(holes, mode, report, in_every_form, weights="w", details="all")


def test_each_variable_is_balanced_on_its_own_rows(df):
    holes = df.with_columns(z=pl.when(c("age") < 1.5).then("z"))
    z = npq.of("z")
    report = {"y": Y.mean(), "z": z.median(), "some": Y.where(c("g") == 0).mean()}
    subsets = [holes, holes.drop_nulls(), holes.filter(g=0)]
    for mode in ("known estimate", "decompose"):
        got = call(holes, mode, report, weights="w")
        for (label, statistic), rows in zip(report.items(), subsets, strict=True):
            want = call(rows, mode, {label: statistic}, weights="w")
            assert_same(got.filter(statistic=label), want)
    with pytest.warns(npq.NpqWarning, match="do not have the same rows"):
        means = call(
            holes, "pooled estimate", [Y.mean(), z.mean(), Y.mean() - z.mean()]
        )
    of_y, of_z, gap = means["estimate"].to_numpy().reshape(3, 3).T
    np.testing.assert_allclose(gap, of_y - of_z)


def test_a_null_covariate_leaves_its_row_out(df):
    holes = df.with_columns(
        band=pl.when(c("cluster") != 3).then("band"),
        age=pl.when(c("cluster") != 4).then("age").otherwise(np.nan),
    )
    complete = df.filter(~c("cluster").is_in([3, 4]))
    assert_same(call(holes, "decompose"), call(complete, "decompose"))


def test_a_decomposition_has_the_plain_gap_and_the_balanced_one(df):
    report = {"median": Y.median(), "mean": Y.mean()}
    got = call(df, "decompose", report, details=True)
    assert got.columns[:4] == ["sample", "statistic", "part", "value"]
    total, explained, unexplained = (
        got.filter(part=part).drop("part")
        for part in ("total", "explained", "unexplained")
    )
    assert_same(total, df.npq.compare(report, "s", details=True))
    assert_same(unexplained, call(df, "reference", report, details=True))
    assert explained["value"].equals(total["value"])
    assert explained["reference_value"].equals(unexplained["value"])


@pytest.mark.parametrize("mode", ["pooled estimate", "decompose"])
def test_counts_are_as_repeated_rows(df, mode):
    counted = df.with_columns(times=1 + c("cluster") % 3)
    repeated = counted[np.arange(df.height).repeat(counted["times"])]
    report = {**SMOOTH, "median": Y.median()}
    for options in ({}, {"survey": CLUSTERS}):
        got = call(counted, mode, report, counts="times", details=True, **options)
        assert_same(got, call(repeated, mode, report, details=True, **options), 1e-8)


@pytest.mark.parametrize("mode", ["pooled estimate", "pooled", "decompose"])
def test_imputations_are_fitted_one_by_one(df, mode):
    second = df.with_columns(c("age") + c("g") / 2, y=c("y") * (1 + c("g") / 9))
    stacked = pl.concat([df.with_columns(m=1), second.with_columns(m=2)])
    got = call(stacked, mode, survey=CLUSTERS, imputation="m")
    a, b = (call(frame, mode, survey=CLUSTERS) for frame in (df, second))
    between = (a["estimate"] - b["estimate"]) ** 2 / 2
    np.testing.assert_allclose(got["estimate"], (a["estimate"] + b["estimate"]) / 2)
    variance = (a["se"] ** 2 + b["se"] ** 2) / 2 + 1.5 * between
    np.testing.assert_allclose(got["se"] ** 2, variance)
    side_by_side = call(df, mode, npq.imputed(["y", "z"]).mean())["estimate"]
    y, z = (call(df, mode, npq.of(name).mean())["estimate"] for name in "yz")
    np.testing.assert_allclose(side_by_side, (y + z) / 2)


def test_each_by_group_has_its_own_target_and_where_narrows_it(df):
    for mode in ("pooled", "decompose"):
        got = call(df, mode, survey=CLUSTERS, by="g").filter(g=1).drop("g")
        assert_same(got, call(df, mode, survey=CLUSTERS, where=c("g") == 1))


def test_margins_are_balanced_to_everybody_and_the_grand_total_is_plain(df):
    options = {"survey": CLUSTERS, "balance": MIX}
    got = df.npq.estimate(SMOOTH, by=["s", "g"], margins=True, **options)
    by_s = got.filter(pooled="g").drop("g", "pooled")
    assert_same(by_s, df.npq.estimate(SMOOTH, by="s", **options))
    grand = got.filter(pooled="s, g").drop("s", "g", "pooled")
    assert_same(grand, df.npq.estimate(SMOOTH, survey=CLUSTERS))


def test_a_tight_memory_limit_takes_the_groups_in_turns(df):
    many = pl.concat([df.with_columns(s=c("s") + 3 * k) for k in range(10)])
    want = call(many, "pooled estimate", Y.mean(), survey=CLUSTERS)
    tight = many.lazy().npq.using(memory_limit=150_000)
    got = tight.estimate(Y.mean(), survey=CLUSTERS, by="s", balance=MIX)
    assert_same(got.collect(), want)


def test_a_target_of_zero_leaves_a_category_out(df):
    report = {"median": Y.median(), "sd": Y.std(), "gini": Y.gini()}
    shares = {"a": 0.5, "b": 0.5}
    got = df.npq.estimate(report, by="s", balance={"band": shares | {"c": 0}})
    two = df.filter(c("band") != "c")
    assert_same(got, two.npq.estimate(report, by="s", balance={"band": shares}))


def test_what_the_balance_fixes_has_no_error(df):
    report = [npq.of("band").proportions(), npq.of("age").mean()]
    got = call(df, "known estimate", report, weights="w")
    for name in ("estimate", "lower", "upper"):
        np.testing.assert_allclose(got[name], [0.3, 0.3, 0.4, 0.2] * 3)
    assert got["se"].to_list() == [0] * 12


def test_a_huge_offset_does_no_harm(df):
    far = df.with_columns(c("y", "age") + 1e9)
    got, want = (call(t, "decompose", Y.mean()) for t in (far, df))
    np.testing.assert_allclose(got["estimate"], want["estimate"], atol=1e-5)
    np.testing.assert_allclose(got["se"], want["se"], rtol=1e-5)


def test_only_the_default_limits_allow_for_leverage(df):
    rows = df.filter(s=0).head(60)
    v = tilted(rows["w"].to_numpy(), x_of(rows), np.array([0.3, 0.2, 0.4]))
    x = np.column_stack([np.ones(60), x_of(rows)]) * v[:, None] ** 0.5
    leverage = v**2 @ np.diag(x @ np.linalg.pinv(x)) / (v @ v)
    assert leverage > 0.1
    with pytest.warns(npq.NpqWarning, match="overlaps poorly"):
        got = rows.npq.estimate(
            SMOOTH["low"], weights="w", balance=STANDARD, details=True
        )

    p, lower, se, df = got.select("estimate", "lower", "se", "df").row(0)
    # Wilson's limit solves this, at the size that gives the widened error.
    size = min(p * (1 - p) / (se / (1 - leverage)) ** 2, 60)
    t = stats.t.ppf(0.975, df)
    assert (p - lower) ** 2 == pytest.approx(t**2 * lower * (1 - lower) / size)


def test_a_group_with_no_solution_gets_nulls_and_harms_no_other(df):
    lacking = df.filter((c("s") != 1) | (c("band") != "c"))
    message = (
        "no weights balance its rows: the category 'c' of column \"band\" has no rows"
    )
    with pytest.warns(npq.NpqWarning, match=message) as caught:
        got = call(lacking, "decompose", Y.median(), details="all")
    assert len(caught) == 1
    assert got["estimate"].is_null().to_list() == [False, True, True] + [False] * 3
    assert got["warning"].is_null().equals(got["estimate"].is_not_null())
    assert got["value"].is_null().to_list()[:3] == [False, False, True]
    want = call(df, "decompose", Y.median(), details="all")
    assert_same(got.tail(3), want.tail(3))
    with pytest.warns(npq.NpqWarning, match='"age" lies outside the range'):
        got = df.npq.estimate(Y.mean(), balance={"age": 9})
    assert got["estimate"].item() is None


def test_a_reference_without_values_gives_no_target(df):
    blank = df.with_columns(y=pl.when(c("s") > 0).then("y"))
    with pytest.warns(npq.NpqWarning, match="reference has no rows with a value"):
        got = call(blank, "reference", [Y.mean(), npq.of("z").mean()], reference=0)
    assert got["value"].is_null().to_list() == [True, False] * 2


@pytest.mark.parametrize("mode", ["known estimate", "pooled estimate", "decompose"])
def test_no_rows_give_the_usual_schema(df, mode):
    schema = call(df, mode).schema
    for empty in (df.clear(), df.with_columns(y=pl.lit(None, pl.Float64))):
        for form in ("eager", "streamed"):
            with quietly():
                got = call(empty, mode, form=FRAME_FORMS[form])
            assert got.schema == schema
            assert got["estimate"].count() == 0


def test_selectors_expressions_and_flags_may_be_covariates(df):
    want = call(df, "reference")
    flags = df.with_columns(is_b=c("band") == "b", is_c=c("band") == "c")
    balance = [pl.selectors.starts_with("is_"), 2 * c("age")]
    for form in ("eager", "expression"):
        assert_same(FORMS[form](flags, "compare", SMOOTH, "s", balance=balance), want)


@pytest.mark.parametrize(
    ("statistic", "options", "message"),
    [
        (Y.total(), {}, "a total or count grows with the weights"),
        (Y.count() / npq.of("z").count(), {}, "a total or count"),
        (Y.cdf(Y.median().over()), {}, "over pools the groups"),
        (Y.mean() - Y.where(c("g") == 0).mean(), {}, "differ in where.*compare"),
        (npq.of("g").randomized(npq.rr.warner(0.8)).mean(), {}, "randomized"),
        (Y.median(method="floor"), {}, "with weights, method must be"),
        (Y.mean(), {"balance": ["g"]}, r'"g" is Int64.*cast\(pl.String\)'),
        (Y.mean(), {"balance": []}, "at least one column"),
        (Y.mean(), {"balance": {"band": 0.5}}, 'give "band" a dict'),
        (
            Y.mean(),
            {"balance": {"band": {"a": 1, "b": 1}}},
            "every category.*lacks 'c'",
        ),
        (Y.mean(), {"balance": c("y").cast(pl.String)}, "at most 200.*has 720"),
        (Y.mean(), {"balance": None, "decompose": True}, "decompose= needs balance="),
        (Y.mean(), {"balance": STANDARD, "target": "pooled"}, "target= needs balance="),
        (Y.mean(), {"target": "pooled", "decompose": True}, "to its reference"),
        (Y.mean(), {"target": "all"}, "target must be one of"),
    ],
)
def test_what_cannot_be_balanced_is_refused(df, statistic, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        df.npq.compare(statistic, "s", **({"balance": MIX} | options))


def test_everybodys_mix_needs_the_other_groups(df):
    with pytest.raises(ValueError, match="needs by="):
        df.npq.estimate(SMOOTH, balance=MIX)
    with pytest.raises(ValueError, match="sees only its own rows"):
        npq.estimate(SMOOTH, balance=MIX)


def test_many_columns_give_the_same_errors_with_rows_as_the_units(df):
    """Their products are summed by a matrix product, unlike those of clusters."""
    wide = df.with_columns(c("cluster").cast(pl.String), times=1 + c("g"))
    repeated = wide[np.arange(df.height).repeat(wide["times"])].with_row_index()
    options = {"balance": [*MIX, "z", "cluster"], "decompose": True}
    design = npq.Survey("w", strata="stratum")
    got = wide.npq.compare(SMOOTH, "s", survey=design, counts="times", **options)
    by_row = replace(design, cluster="index")
    assert_same(got, repeated.npq.compare(SMOOTH, "s", survey=by_row, **options), 1e-7)


def test_floats_that_look_like_codes_are_warned_of(df):
    coded = df.with_columns(c("stratum").cast(pl.Float64))
    with pytest.warns(
        npq.NpqWarning, match='balance takes column "stratum" as one number'
    ):
        coded.npq.compare(Y.mean(), "s", balance="stratum")
    coded.npq.compare(Y.mean(), "s", balance=c("stratum").cast(pl.Float64))


def test_few_clusters_warn_no_more_of_what_is_explained_than_of_the_whole_gap(df):
    design = npq.Survey("w", cluster=c("cluster") % 5)
    with quietly():
        got = call(
            df,
            "decompose",
            [Y.mean(), Y.median() / Y.mean()],
            survey=design,
            details="all",
        )
    rough = got["warning"].str.contains("parts move together").fill_null(False)
    assert rough.to_list() == ([False] * 3 + [True] * 3) * 2


def test_a_category_that_the_reference_lacks_is_left_out_of_the_tilted_sample(df):
    lacking = df.filter((c("s") > 0) | (c("band") != "c"))
    got = call(lacking, "decompose", SMOOTH).filter(part="unexplained").drop("part")
    assert_same(got, call(df.filter(c("band") != "c"), "reference", SMOOTH))
