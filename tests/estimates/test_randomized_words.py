"""Totals, frequency tables, curves and chances by row, for randomized answers."""

import numpy as np
import polars as pl
import pytest

import polars_npq as npq
from polars_npq import rr
from tests.estimates.formulas import DESIGN, design_se, households, influence
from tests.forms import assert_same, in_every_form, quietly
from tests.plain import margin
from tests.samples import replicated, with_holes

APPS = ["c", "a", "b"]
FIELDS = ["estimate", "lower", "upper", "se", "n"]
ARMS = {"A": 0.8, "B": 0.2}
DECOY = {"a": 0.25, "b": 0.75}
# Each design of the column `app`, with the arguments for whether it is one category.
CATEGORICAL = {
    "listed": (
        {"design": rr.local_dp(2, APPS)},
        lambda _: {"design": rr.local_dp(2, 3)},
    ),
    "counted": ({"design": rr.local_dp(2, 3)}, lambda _: {"design": rr.local_dp(2, 3)}),
    "by row": (
        {"design": rr.local_dp("epsilon", APPS)},
        lambda _: {"design": rr.local_dp("epsilon", 3)},
    ),
    "decoy": (
        {"design": 0.7, "decoy": DECOY},
        lambda k: {
            "design": 0.7,
            "decoy": {1: DECOY.get(k, 0), 0: 1 - DECOY.get(k, 0)},
        },
    ),
    "samples": (
        {"design": ARMS, "sample": "arm"},
        lambda _: {"design": ARMS, "sample": "arm"},
    ),
}
SAMPLING = {"plain": {}, "weights": {"weights": "w"}, "survey": {"survey": DESIGN}}


def reports(rng, n=240):
    return households(rng, n).with_columns(
        app=with_holes(rng, rng.choice(APPS, n)),
        code=rng.integers(1, 4, n),
        yes=rng.random(n) < 0.45,
        arm=rng.choice(["A", "B"], n),
        epsilon=with_holes(rng, rng.choice([1.0, 3.0], n)),
        p=rng.choice([0.25, 0.8, 1], n),
    )


def test_the_frequency_table_of_local_privacy():
    tally = pl.DataFrame({"app": list("abcd"), "k": [3550, 2500, 2050, 1900]})
    apps = {
        "apps": npq.of("app").randomized(rr.local_dp(1, list("abcd"))).proportions()
    }
    got = in_every_form(tally, "estimate", apps, counts="k")
    assert got["level"].to_list() == list("abcd")
    assert got["estimate"].to_list() == pytest.approx(
        [0.599430, 0.25, 0.100244, 0.050326], abs=1e-6
    )
    assert got["se"][0] == pytest.approx(0.015925, abs=1e-6)


def test_the_plagiarism_study(reference_data):
    df = reference_data("rr_plagiarism").filter(partial=1)
    copied = npq.of("response").randomized(rr.crosswise("chance"))
    wanted = {"mean": copied.mean(), "table": copied.proportions()}
    got = df.npq.compare(wanted, pl.col("method") != "DQ").filter(
        pl.col("level").ne_missing("0")
    )
    for row in got.select("value", "estimate", "se").rows():
        assert row == pytest.approx((0.2225806, 0.1496640, 0.0608174), abs=1e-7)


@pytest.mark.parametrize("sampling", SAMPLING)
@pytest.mark.parametrize("kind", CATEGORICAL)
def test_each_category_is_the_prevalence_of_its_own_question(rng, kind, sampling):
    df, (design, of_one), options = reports(rng), CATEGORICAL[kind], SAMPLING[sampling]
    wanted = {"apps": npq.of("app").randomized(**design).proportions()}
    with quietly():
        got = df.npq.estimate(wanted, by="g", **options)
        for app in APPS:
            one = df.npq.rr_estimate(
                pl.col("app") == app, "mean", by="g", **of_one(app), **options
            )
            own, exact = got.filter(level=app), ["estimate", "se", "n"]
            assert_same(own[exact], one[exact])
            # Under a design, the degrees of freedom of two samples are combined in another way.
            slack = 0.005 if kind == "samples" and sampling == "survey" else 0
            np.testing.assert_allclose(own[FIELDS[1:3]], one[FIELDS[1:3]], atol=slack)
    assert got["estimate"].sum() == pytest.approx(2)


@pytest.mark.parametrize("kind", ["listed", "by row", "samples"])
def test_tables_agree_in_every_form(rng, kind):
    app = npq.of("app").randomized(**CATEGORICAL[kind][0])
    wanted = {"shares": app.proportions(), "people": app.proportions() * app.count()}
    with quietly():
        got = in_every_form(reports(rng, 120), "compare", wanted, "g", weights="w")
    assert got["upper"].is_finite().all()


@pytest.mark.parametrize(
    ("column", "design", "levels"),
    [
        (pl.col("app"), rr.local_dp(2, [*APPS, "none"]), [*APPS, "none"]),
        (pl.col("app").cast(pl.Enum(["x", *APPS])), rr.local_dp(2, APPS), APPS),
        (pl.col("app").cast(pl.Categorical), rr.local_dp(2, 3), ["a", "b", "c"]),
        (pl.col("code"), rr.local_dp(2, [3, 1.0, 2]), ["3", "1", "2"]),
        (pl.col("yes"), rr.local_dp(2, APPS), ["false", "true"]),
        (pl.col("yes").cast(pl.Int8), rr.warner(0.3), ["0", "1"]),
    ],
)
def test_a_named_design_decides_the_categories(rng, column, design, levels):
    wanted = {"table": npq.of(column).randomized(design).proportions()}
    with quietly():
        got = reports(rng).npq.estimate(wanted)
    assert got["level"].to_list() == levels
    assert got["estimate"].sum() == pytest.approx(1)


def test_a_decoy_answer_that_nobody_gave_is_listed_and_warned_of(rng):
    app = npq.of("app").randomized(0.5, decoy={"A": 1}).proportions()
    with pytest.warns(npq.NpqWarning, match="at 'A', the answers do not fit"):
        got = reports(rng).npq.estimate({"apps": app})
    assert got.select("level", "estimate").row(0) == ("A", -1)


@pytest.mark.parametrize("p", [0.3, "p"])
def test_a_mirrored_design_keeps_its_correlations(rng, p):
    df = reports(rng).drop_nulls("g")
    yes, w, g = (df[name].to_numpy() for name in ("yes", "w", "g"))
    chance = df[p].to_numpy() if p == "p" else p
    z = (yes - 1 + chance) / (2 * chance - 1)

    def gap(w):
        return np.average(yes - z, weights=w * (g == "a"))

    inside = npq.of("yes").where(pl.col("g") == "a")
    true, recorded = inside.randomized(rr.warner(p)), inside.mean()
    wanted = {
        "mean": recorded - true.mean(),
        "cdf": recorded - 1 + true.cdf(0),
        "table": recorded - true.proportions(),
    }
    with quietly():
        got = df.npq.estimate(wanted, survey=DESIGN).filter(
            pl.col("level").ne_missing("false")
        )
    expected = gap(w), design_se(df, influence(gap, w))
    for row in got.select("estimate", "se").rows():
        assert row == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("kind", ["decoy", "by row", "samples"])
def test_a_total_is_that_of_the_plain_formula(rng, kind):
    df = reports(rng).drop_nulls("epsilon")
    y, w, arm, e = (df[name].to_numpy() for name in ("code", "w", "arm", "epsilon"))
    slope = np.expm1(e) / (np.exp(e) + 2)
    design, total = {
        "decoy": ({"design": 0.8, "decoy": {1: 1}}, lambda w: w @ (y - 0.2) / 0.8),
        "by row": (
            {"design": rr.local_dp("epsilon", [1, 2, 3])},
            lambda w: w @ ((y - 2 * (1 - slope)) / slope),
        ),
        "samples": (
            {"design": ARMS, "sample": "arm"},
            lambda w: (
                w.sum()
                * sum(
                    c * np.average(y, weights=w * (arm == label))
                    for c, label in ((4 / 3, "A"), (-1 / 3, "B"))
                )
            ),
        ),
    }[kind]
    code = npq.of("code").randomized(**design)
    wanted = {
        "total": code.total(),
        "ratio": code.total() / code.count(),
        "mean": code.mean(),
    }
    with quietly():
        got = in_every_form(df, "estimate", wanted, survey=DESIGN)
    assert got.select("estimate", "se").row(0) == pytest.approx(
        (total(w), design_se(df, influence(total, w))), rel=1e-6
    )
    assert got[FIELDS].row(1) == got[FIELDS].row(2)


@pytest.mark.parametrize("dtype", [pl.String, pl.Enum(["A", "B"]), pl.Int8, pl.Boolean])
def test_a_sample_without_a_say_counts_only_in_totals(rng, dtype):
    df, labels = reports(rng), ("A", "B")
    if dtype in (pl.Int8, pl.Boolean):
        df, labels = df.with_columns(pl.col("arm") == "B"), (0, 1)
    df = df.with_columns(pl.col("arm").cast(dtype))
    design = dict(zip(labels, (1, 0.5), strict=True))
    old = npq.of("code").randomized(design, sample="arm").where("yes")
    got = df.npq.estimate(
        {"mean": old.mean(), "total": old.total()}, survey=npq.Survey()
    )
    asked = df.filter(
        "yes",
        pl.col("arm").to_physical() == labels[0]
        if dtype != pl.Enum
        else pl.col("arm") == "A",
    )["code"]
    everyone = df["yes"].sum()
    assert got["n"].to_list() == [len(asked), everyone]
    assert got["estimate"].to_list() == pytest.approx(
        [asked.mean(), asked.mean() * everyone]
    )


@pytest.mark.parametrize("sampling", SAMPLING)
def test_chances_by_row_give_what_the_rr_methods_give(rng, sampling):
    df, design, options = (
        reports(rng),
        rr.local_dp("epsilon", [2, 1, 3]),
        SAMPLING[sampling],
    )
    code, at = npq.of("code").randomized(design), [0, 1, 2.5, 3]
    wanted = {"mean": code.mean(), "cdf": code.cdf(at), "x": npq.of("code").mean()}
    with quietly():
        got = in_every_form(df, "estimate", wanted, by="g", **options)
        mean = df.npq.rr_estimate("code", "mean", design, by="g", **options)
        cdf = df.npq.rr_distribution("code", design, at=at, by="g", **options)
    assert_same(got.filter(statistic="mean")[FIELDS], mean[FIELDS])
    curve = got.filter(statistic="cdf").select("se", cdf="estimate")
    np.testing.assert_allclose(curve, cdf["se", "cdf"], atol=1e-7)
    # A null chance costs no other variable its row.
    assert got.filter(statistic="x")["n"].sum() == df.height


def test_constant_chances_in_a_column_change_nothing(rng):
    def table(epsilon):
        code = npq.of("code").randomized(rr.local_dp(epsilon, [1, 2, 3]))
        wanted = {"cdf": code.cdf([1, 2]), "below": code.cdf(code.mean(), strict=True)}
        with quietly():
            return df.npq.estimate(wanted, by="g", survey=DESIGN)[FIELDS]

    df = reports(rng).with_columns(epsilon=2.0)
    assert_same(table("epsilon"), table(2), 1e-6)


def test_the_points_of_a_curve_are_its_lone_statistics(rng):
    df, y = reports(rng), npq.of("y").randomized(ARMS, sample="arm")
    p, at = [0.6, 0.3, 0.5], [25, 10]
    curves = {"quantile": y.quantile(p), "cdf": y.cdf(at)}
    with quietly():
        got = df.npq.compare(curves, "g", survey=DESIGN)
        lone = [*map(y.quantile, p), *map(y.cdf, at)]
        each = [df.npq.compare({"lone": one}, "g", survey=DESIGN) for one in lone]
    assert_same(got[FIELDS], pl.concat(each)[FIELDS])


@pytest.mark.parametrize("kind", ["listed", "by row", "samples"])
def test_over_gives_every_group_the_table_of_all(rng, kind):
    df, app = reports(rng), npq.of("app").randomized(**CATEGORICAL[kind][0])
    code = npq.of("code").randomized(rr.local_dp("epsilon", [1, 2, 3]))
    wanted = {"apps": app.proportions(), "total": code.total(), "cdf": code.cdf([1, 2])}
    with quietly():
        whole = df.npq.estimate(wanted, survey=DESIGN)
        pooled = {label: each.over() for label, each in wanted.items()}
        got = df.npq.estimate(pooled, by="g", survey=DESIGN)
    assert_same(got.filter(g="b")[FIELDS[:4]], whole[FIELDS[:4]])


def test_a_census_keeps_the_noise_of_randomizing(rng):
    df = reports(rng).drop_nulls("app").with_columns(size=pl.len())
    app = npq.of("app").randomized(rr.local_dp(2, APPS))
    yes = npq.of("yes").randomized(rr.warner("p"))
    wanted = {"apps": app.proportions(), "yes": yes.proportions(), "total": yes.total()}
    got = df.npq.estimate(wanted, survey=npq.Survey(fpc="size"))
    assert_same(got["estimate", "se"], df.npq.estimate(wanted)["estimate", "se"])


def test_a_calibration_is_refitted_in_each_imputation(rng):
    first = (
        reports(rng)
        .drop_nulls("g")
        .with_columns(size=rng.random(240)[0] + pl.col("code"))
    )
    copies = [first, first.with_columns(size=pl.col("yes") + rng.random(len(first)))]
    survey = npq.Survey("w", strata="stratum", cluster="cluster", calibrated_on="size")
    yes = npq.of("yes").randomized(ARMS, sample="arm")
    wanted = {"mean": yes.mean(), "cdf": yes.cdf(0)}
    with quietly():
        each = [df.npq.estimate(wanted, survey=survey, by="g")["se"] for df in copies]
        stacked = pl.concat(df.with_columns(copy=j) for j, df in enumerate(copies))
        got = stacked.npq.estimate(wanted, survey=survey, by="g", imputation="copy")
    assert not np.allclose(*each)
    np.testing.assert_allclose(got["se"], np.sqrt(np.mean(np.square(each), axis=0)))


def test_a_table_keeps_its_coverage_and_raises_no_false_alarm(rng):
    trials, n, truth = 500, 200, np.array([0.7, 0.25, 0.05, 0])
    kept = rng.random((trials, n)) < np.expm1(1.5) / (np.exp(1.5) + 3)
    app = np.where(
        kept, rng.choice(4, (trials, n), p=truth), rng.choice(4, (trials, n))
    )
    wanted = {
        "apps": npq.of("app").randomized(rr.local_dp(1.5, range(4))).proportions()
    }
    table = replicated(trials, app=app).npq.estimate(wanted, by="trial")
    lower, upper = (
        table[side].to_numpy().reshape(-1, 4) for side in ("lower", "upper")
    )
    rates = np.mean((lower <= truth) & (truth <= upper), axis=0)
    assert (abs(rates - 0.95) < margin(0.95, trials)).all()


@pytest.mark.parametrize("rows", [0, 1])
@pytest.mark.parametrize("kind", CATEGORICAL)
def test_too_few_rows_have_no_limits(rng, kind, rows):
    app = npq.of("app").randomized(**CATEGORICAL[kind][0])
    with quietly():
        got = (
            reports(rng)
            .drop_nulls()
            .head(rows)
            .npq.estimate({"apps": app.proportions()})
        )
    assert got["lower"].is_null().all()


@pytest.mark.parametrize(
    ("column", "design", "error", "message"),
    [
        ("app", {"design": rr.local_dp(1, ["a", "b"])}, ValueError, "\"app\" has 'c'"),
        (
            "app",
            {"design": rr.local_dp(1, 2)},
            ValueError,
            "has 3 categories, which is more",
        ),
        ("app", {"design": rr.warner(0.7)}, TypeError, "1 or True for yes.*is String"),
        (
            "code",
            {"design": rr.warner("p")},
            ValueError,
            'for no; column "code" has [23]',
        ),
        (
            "code",
            {"design": rr.local_dp(1, 3)},
            ValueError,
            "unless categories lists them",
        ),
        (
            "code",
            {"design": 0.5, "decoy": DECOY},
            TypeError,
            "coded as.*cannot hold 'a'",
        ),
        (
            "yes",
            {"design": rr.warner("code")},
            ValueError,
            'between 0 and 1; column "code"',
        ),
        ("yes", {"design": rr.warner("arm")}, TypeError, '"arm" must be numeric'),
        (
            pl.col("y") + 0.5,
            {"design": ARMS, "sample": "arm"},
            TypeError,
            "proportions needs categories.*bin_intervals",
        ),
    ],
)
def test_answers_that_contradict_the_design_are_refused(
    rng, column, design, error, message
):
    wanted = {"table": npq.of(column).randomized(**design).proportions()}
    with pytest.raises(error, match=message):
        reports(rng).npq.estimate(wanted)


def test_rows_outside_the_variable_may_have_any_answer_or_chance(rng):
    df = reports(rng).with_columns(
        epsilon=pl.when(pl.col("app") == "c").then(-1).otherwise("epsilon")
    )
    design, inside = rr.local_dp("epsilon", ["a", "b"]), pl.col("app") != "c"
    app = npq.of("app").randomized(design)
    expected = df.filter(inside).npq.estimate({"apps": app.proportions()})
    assert_same(df.npq.estimate({"apps": app.where(inside).proportions()}), expected)
    assert_same(df.npq.estimate({"apps": app.proportions()}, where=inside), expected)


def test_other_statistics_are_refused():
    y = npq.of("y").randomized(rr.warner(0.7))
    for call in (y.var, y.std, lambda: y.poverty_gap(1), lambda: y.share(0, 0.5)):
        with pytest.raises(TypeError, match="a randomized Variable has mean, total"):
            call()
    with pytest.raises(TypeError, match="takes only numbers as p"):
        y.quantile(y.mean())
    with pytest.raises(ValueError, match="a quantile needs chances that are the same"):
        npq.of("y").randomized(rr.warner("p")).median()
