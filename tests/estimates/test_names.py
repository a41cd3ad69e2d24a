"""Statistics without a dictionary."""

import polars as pl
import pytest

import polars_npq as npq
from tests.estimates.formulas import DESIGN, households
from tests.forms import assert_same, quietly

c, Y, X = pl.col, npq.of("y"), npq.of("x")
NAMES = {
    "median(y)": Y.median(),
    "quantile(y, 0.9) / quantile(y, 0.1)": Y.quantile(0.9) / Y.quantile(0.1),
    "quantile(y, at, method='linear')": Y.quantile([0.2, 0.8], method="linear"),
    "share(y, 0, at)": Y.share(0, [0.2, 0.8]),
    "cdf(y, 0.6 * median(y).over(), strict=True)": Y.cdf(
        0.6 * Y.median().over(), strict=True
    ),
    "-log(mean(y) + 1) ** 2": -((Y.mean() + 1).log() ** 2),
    "1 - (std(y) - var(x, ddof=0))": 1 - (Y.std() - X.var(0)),
    "mean(y >= 25)": npq.of(c("y") >= 25).mean(),
    "mean(w.log())": npq.of(c("w").log()).mean(),
    'mean(s.is_in(["u", "v"]))': npq.of(c("s").is_in(["u", "v"])).mean(),
    'mean(y where (x > 4.5) & (s == "u"))': Y.where(
        (c("x") > 4.5) & (c("s") == "u")
    ).mean(),
    "total(doubled)": npq.of((2 * c("y")).alias("doubled")).total(),
    "gini(y ranked by x)": Y.ranked_by("x").gini(),
    "slope(y, x)": Y.slope(X),
    "corr(y, x)": Y.corr(c("x")),
    "proportions(s)": npq.of("s").proportions(),
    "mean(x to y)": npq.imputed(["x", "w", "y"]).mean(),
    "gap": (Y.mean() - X.mean()).alias("first").alias("gap"),
    "100 * gap": 100 * (Y.mean() - X.mean()).alias("gap"),
}


def test_a_list_is_the_dictionary_of_the_short_names(rng):
    df = households(rng)
    with quietly():
        got = df.npq.estimate(list(NAMES.values()), survey=DESIGN)
        assert_same(got, df.npq.estimate(NAMES, survey=DESIGN))


@pytest.mark.parametrize(
    ("method", "arguments"), [("estimate", []), ("compare", ["g"])]
)
def test_one_statistic_needs_no_list(rng, method, arguments):
    df = households(rng)
    expected = getattr(df.npq, method)({"median(y)": Y.median()}, *arguments)
    assert_same(getattr(df.npq, method)(Y.median(), *arguments), expected)
    table = df.select(getattr(npq, method)(Y.median(), *arguments))
    assert_same(table.explode(method).unnest(method), expected)


def test_a_label_of_a_dictionary_goes_before_an_alias(rng):
    statistic = Y.median().alias("middle")
    assert repr(statistic) == "npq.of('y').median().alias('middle')"
    assert households(rng).npq.estimate({"P50": statistic})["statistic"].item() == "P50"


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (
            lambda: npq.estimate([Y.median(), Y.mean().alias("median(y)")]),
            ValueError,
            r"two Statistics have the name 'median\(y\)'.*alias",
        ),
        (lambda: npq.estimate([]), ValueError, "at least one entry"),
        (lambda: npq.estimate([Y.mean(), Y]), TypeError, r"statistics\[1\] must be a"),
        (lambda: npq.estimate(Y), TypeError, "must be a Statistic.*got the Variable"),
        (lambda: npq.estimate("y"), TypeError, "must be a Statistic.*got 'y'"),
        (lambda: Y.mean().alias(1), TypeError, "alias takes a name"),
    ],
)
def test_a_mistake_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
