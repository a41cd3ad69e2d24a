"""Functions, variances, poverty gaps, ranks and a Statistic as p."""

from dataclasses import dataclass

import numpy as np
import polars as pl
import pytest

import polars_npq as npq
from polars_npq._topics.estimates.language.wording import MethodCall
from polars_npq._topics.estimates.statistics.leaves import PovertyGap
from polars_npq._topics.estimates.statistics.nodes import LeafAt
from tests.estimates import formulas
from tests.estimates.formulas import DESIGN, households
from tests.forms import assert_same, in_every_form, quietly, streamed
from tests.samples import replicated

c, Y = pl.col, npq.of("y")
LOG_Y, RANKED = npq.of(c("y").log()), Y.ranked_by("rank")
LINE = 0.6 * Y.median()


def gap(y, w, line, power=1):
    return formulas.mean(np.maximum(1 - y / line, 0) ** power, w)


def variance(y, w):
    return float(np.cov(y, aweights=w, ddof=0))


def ranked_share(y, w, x, p):
    """The part of the total below p, where each heap of x is divided."""
    below, through = (
        np.array([w[op(x, v)].sum() for v in x]) for op in (np.less, np.less_equal)
    )
    return (w * y) @ ((p * w.sum() - below) / (through - below)).clip(0, 1) / (w @ y)


def concentration(y, w, x):
    return (
        w
        @ (np.subtract.outer(y, y) * np.sign(np.subtract.outer(x, x)))
        @ w
        / (2 * w.sum() * (w @ y))
    )


SMOOTH = {
    "variance": (Y.var(0), lambda y, w, x: variance(y, w)),
    "variation": (
        Y.std(0) / Y.mean(),
        lambda y, w, x: variance(y, w) ** 0.5 / formulas.mean(y, w),
    ),
    "geometric": (
        LOG_Y.mean().exp(),
        lambda y, w, x: np.exp(formulas.mean(np.log(y), w)),
    ),
    "deviation": (
        Y.mean().log() - LOG_Y.mean(),
        lambda y, w, x: np.log(formulas.mean(y, w)) - formulas.mean(np.log(y), w),
    ),
    "powers": (
        Y.mean() ** -2 * Y.gini() ** 1.5,
        lambda y, w, x: formulas.gini(y, w) ** 1.5 / formulas.mean(y, w) ** 2,
    ),
    "gap": (Y.poverty_gap(15), lambda y, w, x: gap(y, w, 15)),
    "severity": (Y.poverty_gap(15, 2.5), lambda y, w, x: gap(y, w, 15, 2.5)),
    "index": (RANKED.gini(), concentration),
    "share": (RANKED.share(0, 0.3), lambda y, w, x: ranked_share(y, w, x, 0.3)),
}
STEPPED = {
    "gap at a line": (
        Y.poverty_gap(LINE),
        lambda y, w, x: gap(y, w, 0.6 * formulas.median(y, w)),
    ),
    "gap at the mean": (
        Y.poverty_gap(Y.mean(), 1.5),
        lambda y, w, x: gap(y, w, formulas.mean(y, w), 1.5),
    ),
    "median of the poor": (
        Y.quantile(Y.cdf(15, strict=True) / 2),
        lambda y, w, x: formulas.median(y[y < 15], w[y < 15]),
    ),
}
WORDS = {name: statistic for name, (statistic, _) in (SMOOTH | STEPPED).items()}


@pytest.fixture
def df(rng):
    """The ranks are four heaps, and 0.3 lies well within the second."""
    df = households(rng, 240).with_columns(c("y") + 1)
    return df.with_columns(rank=rng.choice([1, 2, 3, 4], 240, p=[0.1, 0.45, 0.2, 0.25]))


def arrays(df):
    return [df.drop_nulls("y")[name].to_numpy() for name in ("y", "w", "rank")]


@pytest.mark.parametrize("options", [{"weights": "w"}, {"survey": DESIGN}])
def test_the_plain_formulas_in_every_form(df, options):
    with quietly():
        got = in_every_form(df, "estimate", WORDS, by="g", **options)
    want = [
        f(*arrays(df.filter(g=g))) for g in "ab" for _, f in (SMOOTH | STEPPED).values()
    ]
    assert got["estimate"].to_list() == pytest.approx(want, rel=1e-12)
    assert got.select(c("estimate").is_between("lower", "upper").all()).item()


@pytest.mark.parametrize("name", SMOOTH)
def test_errors_are_those_of_numerical_influence_functions(df, name):
    (statistic, formula), has = SMOOTH[name], df["y"].is_not_null().to_numpy()
    y, _, x = arrays(df)
    scores = formulas.influence(lambda w: formula(y, w[has], x), df["w"].to_numpy())
    with quietly():
        got = df.npq.estimate({name: statistic}, survey=DESIGN)
    assert got["se"].item() == pytest.approx(formulas.design_se(df, scores), rel=1e-5)


def test_counts_margins_and_comparisons(df, rng):
    df = df.with_columns(k=rng.integers(4, size=240))
    options = {"survey": DESIGN, "by": "g", "margins": True, "where": c("stratum") > 0}
    wanted = WORDS | {"sd": Y.std()}
    with quietly():
        got = df.npq.compare(wanted, "s", counts="k", **options)
        assert_same(
            got, df[np.arange(240).repeat(df["k"])].npq.compare(wanted, "s", **options)
        )


def test_a_continuous_ranking_has_errors_as_large_as_the_true_spread(rng):
    x = rng.normal(size=(400, 500))
    df = replicated(400, rank=x, y=np.exp(0.5 * x + 0.3 * rng.normal(size=x.shape)))
    with quietly():
        got = df.npq.estimate(
            {"share": RANKED.share(0, 0.2), "index": RANKED.gini()}, by="trial"
        )
    ratio = got.group_by("statistic").agg(c("se").mean() / c("estimate").std())["se"]
    assert ratio.to_list() == pytest.approx([1, 1], abs=0.1)


def test_ranking_takes_the_rows_with_both_and_little_memory(rng):
    df = households(rng, 30_000)
    ranked = Y.ranked_by("x")
    wanted = {"index": ranked.gini(), "share": ranked.share(0.5, 1)}
    want = df.npq.estimate(wanted, survey=DESIGN)
    both = df.drop_nulls("y").drop_nans("x")
    assert want["n"].to_list() == 2 * [both.height]
    assert_same(both.npq.estimate(wanted, survey=DESIGN), want)
    tight = streamed(df, 4000, memory_limit=1_000_000)
    assert_same(tight.estimate(wanted, survey=DESIGN).collect(), want)
    own = {"Gini": Y.ranked_by("y").gini(), "mean": ranked.mean()}
    assert_same(
        df.npq.estimate(own)[:, :2],
        df.npq.estimate({"Gini": Y.gini(), "mean": Y.mean()})[:, :2],
    )


def test_the_variance_is_polars_own_whatever_the_shift(rng):
    df = pl.DataFrame({"y": rng.integers(100, size=500) / 8})
    wanted = {"var": Y.var(), "sd": Y.std(), "plain": Y.var(0)}
    got = df.npq.estimate(wanted)
    assert got["estimate"].to_list() == pytest.approx(
        [df["y"].var(), df["y"].std(), df["y"].var(0)]
    )
    assert_same((df + 1e9).npq.estimate(wanted), got, 1e-6)


def test_a_function_of_one_leaf_keeps_its_limits(df):
    wanted = {
        "it": Y.mean(),
        "log": Y.mean().log(),
        "root": Y.mean().sqrt(),
        "inverse": Y.mean() ** -1,
    }
    own, *others = df.npq.estimate(wanted, weights="w")["lower", "upper"].to_numpy()
    np.testing.assert_allclose(others, [np.log(own), np.sqrt(own), 1 / own[::-1]])
    centre = own.mean()
    square = df.npq.estimate({"it": (Y.mean() - centre) ** 2}, weights="w")
    assert square["lower", "upper"].row(0) == pytest.approx((0, (own[1] - centre) ** 2))


@dataclass(frozen=True)
class RefittedGap(PovertyGap):
    given = LeafAt.given


@pytest.mark.parametrize("power", [1, 2, 3])
def test_a_leaf_that_only_fits_gets_the_error_of_its_argument(df, power):
    refitted = Y._leaf(RefittedGap, MethodCall("gap"), LINE._formula, float(power))
    with quietly():
        got, want = (
            df.npq.compare({"gap": each}, c("cluster") % 3, weights="w")
            for each in (refitted, Y.poverty_gap(LINE, power))
        )
    assert_same(got, want)


@pytest.mark.parametrize(
    ("statistic", "message"),
    [
        ((Y.mean() - 100).log(), "logarithm of zero or less"),
        ((Y.mean() - Y.var()).log(), "logarithm of zero or less"),
        ((Y.median() - 100).sqrt(), "root of a negative number"),
        (Y.var(100), "no more than ddof"),
        (Y.poverty_gap(Y.mean() - 100), "line is at or below zero"),
        (Y.quantile(Y.cdf(-1)), "not strictly between 0 and 1"),
    ],
)
def test_outside_its_domain_a_statistic_is_null(statistic, message):
    with pytest.warns(npq.NpqWarning) as caught:
        got = pl.DataFrame({"y": range(100)}).npq.estimate({"it": statistic})
    assert [message in str(each.message) for each in caught] == [True]
    assert got.row(0)[1:5] == (None,) * 4


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: Y.poverty_gap(0), ValueError, "poverty line, must be positive; got 0"),
        (lambda: Y.poverty_gap([5, -1]), ValueError, "poverty line, must be positive"),
        (lambda: Y.poverty_gap(5, -1), ValueError, "power must not be negative"),
        (lambda: Y.poverty_gap(c("z")), TypeError, "at must.*polars expression"),
        (lambda: Y.mean() ** Y.mean(), TypeError, r"\*\* takes a number"),
        (lambda: Y.var(-1), ValueError, "ddof must be at least 0"),
        (lambda: Y.ranked_by(Y), TypeError, "x must be a column"),
    ],
)
def test_a_mistake_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize(
    "text",
    [
        "(-npq.of('y').std(ddof=0) ** 2).exp().log().sqrt()",
        "npq.of('y').poverty_gap((0.6 * npq.of('y').median(method='linear')).over('g'), power=2)",
        "npq.of('y').ranked_by('x').share(0, [0.0, 0.5])",
        "npq.imputed(['a', 'b'], resolution=1).quantile(npq.of('y').cdf(1) / 2)",
    ],
)
def test_a_statistic_prints_as_it_was_written(text):
    assert repr(eval(text)) == text


def test_convey_on_the_synthetic_eu_silc(reference_data):
    """The numbers are those of convey 1.0.1 and survey 4.1, with their tolerances."""
    income, y = c("eqIncome"), npq.of("eqIncome")
    mean, logs, products = (
        npq.of(each).where(income > 0).mean()
        for each in (income, income.log(), income * income.log())
    )
    line, benefit = 0.6 * y.median(), npq.of(c("hy050n") / c("hsize")).ranked_by(income)
    poor = y.quantile(y.cdf(line, strict=True) / 2)
    known = [
        (y.var(), 108319746, 4552060, 1e-6),
        (mean.log() - logs, 0.13136923, 0.003610045, 1e-6),
        (products / mean - mean.log(), 0.120526921, 0.003136702, 1e-6),
        (1 - logs.exp() / mean, 0.123106061, 0.003165627, 1e-6),
        (y.poverty_gap(10_000), 0.032085418, 0.001667798, 1e-6),
        (y.poverty_gap(10_000, 2), 0.016189353, 0.0011192, 1e-4),
        (y.poverty_gap(line), 0.0398093707, 0.00176, 0.15),
        (benefit.share(0, 0.2), 0.212711957, 0.0080, 0.15),
        (benefit.gini(), -0.045238814, 0.0141, 0.15),
        # convey's kernel density gives 123 and 0.0097. These are a bootstrap's of households.
        (poor, 8803.735, 143, 0.15),
        (1 - poor / line, 0.189285968, 0.0110, 0.15),
    ]
    got = reference_data("eusilc_synthetic").npq.estimate(
        {str(i): each[0] for i, each in enumerate(known)},
        survey=npq.Survey("rb050", strata="db040", cluster="db030"),
    )
    for row, (_, estimate, se, tolerance) in zip(
        got.iter_rows(named=True), known, strict=True
    ):
        assert row["estimate"] == pytest.approx(estimate, rel=3e-8)
        assert row["se"] == pytest.approx(se, rel=tolerance)
