"""Files that store the incomplete original beside its imputations."""

import numpy as np
import polars as pl
import polars.selectors as cs
import pytest

import polars_npq as npq
from tests.forms import FORMS, assert_same, in_every_form, quietly

c = pl.col
Y = npq.of("y")
TOTAL = {"total": Y.total()}
N, GAPS = 120, 30
CLUSTERS = npq.Survey("w", cluster="psu")


@pytest.fixture
def long():
    """The original as imputation 0, and then three imputations of its first rows."""
    rng = np.random.default_rng(0)
    people = pl.DataFrame(
        {"id": range(N), "psu": np.arange(N) % 20, "w": rng.uniform(1, 2, N)}
    ).with_columns(y=rng.normal(10, 2, N), sex=c("id") // 2 % 2)
    fills = [None, *(pl.Series(rng.normal(10, 2, N)) for _ in range(3))]
    return pl.concat(
        people.with_columns(y=pl.when(c("id") >= GAPS).then("y").otherwise(fill), imp=j)
        for j, fill in enumerate(fills)
    )


def pooled(df, statistics=TOTAL, **options):
    return df.npq.estimate(statistics, imputation="imp", **options)


@pytest.mark.parametrize("kind", ["sav", "dta"])
def test_the_original_is_named_and_the_cure_gives_rubins_total(long, tmp_path, kind):
    pyreadstat = pytest.importorskip("pyreadstat")
    path = tmp_path / f"long.{kind}"
    getattr(pyreadstat, f"write_{kind}")(long, path)
    df, _ = getattr(pyreadstat, f"read_{kind}")(path, output_format="polars")
    message = f'imputation 0.* of column "imp" has {GAPS} nulls.*others have 0.*where='
    with pytest.warns(npq.NpqWarning, match=message):
        pooled(df)

    y = long.filter(c("imp") > 0)["y"].to_numpy().reshape(3, N)
    within = (N * y.var(axis=1, ddof=1)).mean()
    between = y.sum(axis=1).var(ddof=1)
    got = pooled(df, where=c("imp") > 0).row(0, named=True)
    assert got["estimate"] == pytest.approx(y.sum(axis=1).mean())
    assert got["se"] == pytest.approx(np.sqrt(within + 4 / 3 * between))
    assert got["n"] == N


@pytest.mark.parametrize("form", FORMS)
def test_every_form_warns(long, form):
    with pytest.warns(npq.NpqWarning, match="imputation 0 .* has 30 nulls"):
        FORMS[form](long, "estimate", {"mean": Y.mean()}, imputation="imp", by="sex")


@pytest.mark.parametrize(
    ("statistic", "options"),
    [
        (Y.mean(), {"where": c("id") >= GAPS}),
        (npq.of("w").mean(), {"where": c("y") > 9}),
        (npq.of("w").where(c("y") > 9).mean(), {}),
        (npq.of(c("y") > 9).mean(), {}),
    ],
)
def test_the_whole_file_is_judged_in_every_column_used(long, statistic, options):
    with pytest.warns(npq.NpqWarning, match="imputation 0 .* has 30 nulls"):
        pooled(
            long.with_columns(c("y").fill_null(np.nan)), {"it": statistic}, **options
        )


@pytest.mark.parametrize("where", [None, c("imp") > 0])
def test_a_file_that_stacks_only_the_imputed_rows_is_named(long, where):
    mlong = long.filter((c("imp") == 0) | (c("id") < GAPS))
    with pytest.warns(npq.NpqWarning, match="has 120 rows.*others have 30.*flong"):
        pooled(mlong, where=where)


def test_an_imputation_that_was_cut_short_is_named(long):
    with pytest.warns(npq.NpqWarning, match="imputation 3 .* has 115 rows.*have 120"):
        pooled(long[N:-5])


@pytest.mark.parametrize(
    "options",
    [
        {"weights": "w"},
        {"survey": npq.Survey("w")},
        {"survey": CLUSTERS},
        {"survey": npq.Survey("w", calibrated_on=c("sex") > 0)},
    ],
)
def test_an_excluded_imputation_is_as_if_it_were_not_there(long, options):
    report = {**TOTAL, "median": Y.median(), "index": Y.mean() / Y.mean().over()}
    options = {**options, "imputation": "imp", "details": "all"}
    imputed, older = c("imp") > 0, c("id") > 10
    with quietly():
        for method, more in (
            ("estimate", {"by": "sex"}),
            ("compare", {"sample": "sex"}),
        ):
            got = getattr(long.npq, method)(
                report, where=older & imputed, **options, **more
            )
            kept = long.filter(imputed)
            assert_same(
                got, getattr(kept.npq, method)(report, where=older, **options, **more)
            )


def test_any_way_to_write_the_condition_drops_the_imputation(long):
    expected = pooled(long.filter(c("imp") > 0), survey=CLUSTERS)
    everyone = c("id") >= 0
    for where in (
        c("imp").is_in([1, 2, 3]),
        everyone & (c("imp") != 0) & everyone,
        pl.all_horizontal(everyone, c("imp") > 0, everyone),
    ):
        assert_same(pooled(long, where=where, survey=CLUSTERS), expected)
    narrowed = {"total": Y.where(c("imp") > 0).total()}
    got = in_every_form(long, "estimate", narrowed, imputation="imp", survey=CLUSTERS)
    assert_same(got, expected)


def test_an_imputation_with_no_rows_in_the_domain_still_counts(long):
    df = long.filter(c("imp") > 0).with_columns(
        y=pl.when(imp=1, id=0).then(300.0).otherwise("y")
    )
    with quietly():
        assert pooled(df, where=c("y") > 100)["estimate"].item() == pytest.approx(100)


def test_a_condition_that_keeps_one_imputation_is_refused(long):
    with pytest.raises(ValueError, match='"imp" keeps, under where, only 2'):
        pooled(long, where=c("imp") == 2)


def test_nulls_that_differ_by_chance_or_by_design_are_quiet(long):
    df = long.filter(c("imp") > 0).with_columns(wage=pl.when(c("y") > 10).then("y"))
    assert df.group_by("imp").agg(c("wage").count())["wage"].n_unique() == 3
    pooled(df, {"wage": npq.of("wage").mean()})
    pooled(long, {"complete in all": npq.of("w").mean()})


def test_rows_with_no_number_are_left_out(long):
    df = long.with_columns(imp=c("imp").cast(pl.Float64).replace(0, np.nan))
    expected = pooled(long.filter(c("imp") > 0))
    assert_same(pooled(df), expected)
    assert_same(pooled(df.fill_nan(None)), expected)


def test_an_original_beside_its_imputations_is_named(long):
    wide = long.pivot("imp", index="id", values="y").rename({"0": "income"})
    with pytest.warns(npq.NpqWarning, match='column "income" has fewer values'):
        wide.npq.estimate({"mean": npq.imputed(~cs.by_name("id")).mean()})
    wide.npq.estimate({"mean": npq.imputed(["1", "2", "3"]).mean()})


def test_a_named_condition_drops_the_original_too(long):
    kept = ((c("imp") > 0) & (c("id") > 10)).alias("kept")
    expected = pooled(long.filter(c("imp") > 0), where=c("id") > 10)
    assert_same(pooled(long, where=kept), expected)


@pytest.mark.parametrize("balance", [["y"], {"y": 10}])
def test_the_originals_gaps_in_a_balanced_covariate_are_seen(long, balance):
    with pytest.warns(npq.NpqWarning, match="imputation 0 .* has 30 nulls"):
        pooled(long, npq.of("w").mean(), by="sex", balance=balance)
