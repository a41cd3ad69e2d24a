"""Totals and counts of a part of the sample, whose size varies too."""

import numpy as np
import polars as pl
import pytest

import polars_npq as npq
from tests.estimates.formulas import households
from tests.forms import FORMS, assert_same, in_every_form

Y, INSIDE = npq.of("y"), pl.col("g") == "a"


def sums(y):
    return {"count": y.count(), "total": y.total(), "mean": y.mean()}


@pytest.mark.parametrize("options", [{"weights": "w"}, {}, {"counts": "cluster"}])
def test_where_makes_a_domain(rng, options):
    df = households(rng).drop_nulls("y")
    got = in_every_form(df, "estimate", sums(Y), where=INSIDE, **options)
    assert_same(got, df.npq.estimate(sums(Y.where(INSIDE)), **options))
    df = (
        df[np.arange(df.height).repeat(df[options["counts"]])]
        if "counts" in options
        else df
    )
    scores = df.select(
        INSIDE * (pl.col("w") if "weights" in options else 1)
    ).to_series()
    assert got["se"][0] == pytest.approx(scores.std() * df.height**0.5)


def test_a_mean_does_not_depend_on_whether_a_total_is_beside_it(rng):
    df, options = households(rng), {"weights": "w", "where": INSIDE, "details": "all"}
    others = {"mean": Y.mean(), "median": Y.median(), "Gini": Y.gini()}
    beside = df.npq.estimate({**others, "total": Y.total()}, **options)
    assert_same(beside[:3], df.npq.estimate(others, **options))


def test_where_hides_the_bad_values_and_weights_outside_it(rng):
    df = households(rng)
    spoilt = df.with_columns(
        y=pl.when(INSIDE).then("y").otherwise(np.inf),
        w=pl.when(INSIDE | (pl.col("s") == "u")).then("w").otherwise(-1),
    )
    got = in_every_form(spoilt, "estimate", sums(Y), weights="w", where=INSIDE)
    want = df.npq.estimate(sums(Y), weights="w", where=INSIDE)
    assert_same(got.select("estimate", "n"), want.select("estimate", "n"))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", ["count", "total"])
def test_totals_of_groups_or_samples_ask_for_a_design(rng, form, name):
    df, wanted = households(rng), {name: sums(Y)[name]}
    advice = r"npq\.Survey\(weights\).*npq\.Survey\(weights, strata=\.\.\.\)"
    with pytest.warns(npq.NpqWarning, match=f"groups' numbers of rows.*{advice}"):
        FORMS[form](df, "estimate", wanted, weights="w", by="g")
    with pytest.warns(npq.NpqWarning, match=f"samples' numbers of rows.*{advice}"):
        FORMS[form](df, "compare", wanted, "g", weights="w")


def test_the_two_designs_settle_it(rng):
    df, count = households(rng).drop_nulls("y"), {"count": Y.count()}
    scores = df.select(INSIDE * pl.col("w")).to_series()
    for strata, own in ((None, scores), ("g", scores.filter(scores > 0))):
        got = df.npq.estimate(count, survey=npq.Survey("w", strata=strata), by="g")
        assert got["se"][0] == pytest.approx(own.std() * len(own) ** 0.5)


@pytest.mark.parametrize("form", FORMS)
def test_the_total_of_no_values_warns(form):
    df = pl.DataFrame({"y": pl.Series([None] * 5, dtype=pl.Float64), "w": 2})
    with pytest.warns(npq.NpqWarning, match="0 only because its variable has no value"):
        got = FORMS[form](df, "estimate", {"total": Y.total()}, weights="w")
    assert got["estimate", "n"].row(0) == (0, 0)


@pytest.mark.parametrize(
    "statistic", [Y.total(), 2 * Y.total(), Y.total() + npq.of("w").total()], ids=repr
)
@pytest.mark.filterwarnings("ignore:.*do not have the same rows")
def test_only_the_group_with_no_values_warns(rng, statistic):
    df = households(rng).filter(
        pl.col("y").is_not_null() & (INSIDE | (pl.col("g") == "b"))
    )
    df = df.with_columns(y=pl.when(INSIDE).then("y"))
    with pytest.warns(npq.NpqWarning, match="has no value.*g='b'"):
        got = df.npq.estimate(
            {"it": statistic}, survey=npq.Survey("w"), by="g", details="all"
        )
    assert got["warning"].is_null().to_list() == [True, False]


@pytest.mark.parametrize("statistic", [Y.gini(), Y.share(0.5, 1)], ids=repr)
def test_debts_are_to_be_kept(statistic):
    df = pl.DataFrame({"y": np.arange(-20.0, 100)})
    with pytest.warns(npq.NpqWarning, match="as debts are, keep them") as caught:
        df.npq.estimate({"it": statistic})
    assert "clip" not in str(caught[0].message)
