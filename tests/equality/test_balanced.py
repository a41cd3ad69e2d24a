"""`equality_test` under `balance=`, against a plain version of its rule."""

import numpy as np
import polars as pl
import pytest

import polars_npq as npq
from tests.equality.test_equality import BAND, DESIGN, FIELDS, Y, people, rule
from tests.forms import assert_same, in_every_form

c = pl.col
STANDARD = {"age": {"young": 0.6, "old": 0.4}}
REPORT = {"table": BAND.proportions(), "mean": Y.mean(), "median": Y.median()}


@pytest.fixture(scope="module")
def df():
    """The samples differ in age, which bears on y, and more so in the first."""
    rng = np.random.default_rng(0)
    rows = people(rng, 720)
    old = rng.random(720) < 0.25 + 0.2 * rows["s"].to_numpy()
    return rows.with_columns(
        age=np.where(old, "old", "young"),
        y=c("y") + pl.Series(old) * (0.5 + 0.3 * (c("s") == 0)),
    )


def plain(df, r, estimated, clustered):
    """Standardise directly. Then e is r less its cell's mean, and b the gap of two cells."""
    w, old = df["w"].to_numpy(), (df["age"] == "old").to_numpy()
    target = w @ old / w.sum() if estimated else 0.4
    samples = [df["s"].to_numpy() == k for k in range(3)]
    shares = np.array([w[i].sum() for i in samples]) / w.sum()
    v, leverage, fitted = np.zeros(len(w)), np.zeros(len(w)), np.zeros_like(r)
    for i in samples:
        for cell, share in ((i & old, target), (i & ~old, 1 - target)):
            leverage[cell] = w[cell] / w[cell].sum()
            v[cell] = share * leverage[cell]
            fitted[cell] = leverage[cell] @ r[cell]
    theta = np.array([v[i] @ r[i] for i in samples])
    pooled = shares @ theta
    spread = ((r - pooled).T * v * shares[df["s"]]) @ (r - pooled)

    columns = []
    for i, estimate in zip(samples, theta, strict=True):
        u = (i * v)[:, None] * (r - fitted + estimate - pooled)
        slope = fitted[i & old][0] - fitted[i & ~old][0]
        u += estimated * np.outer(w / w.sum() * (old - target), slope)
        columns.append(u / (1 - np.average(leverage[i], weights=v[i] ** 2)))
    u = np.hstack(columns)
    covariance, nu = len(w) * np.cov(u.T), len(w) - 1
    if clustered:
        totals = np.array([u[df["c"] == k].sum(axis=0) for k in range(24)])
        covariance, nu = sum(6 * np.cov(h.T) for h in np.split(totals, 4)), 20
    return rule(len(w), theta.ravel(), shares, spread, covariance, nu)


@pytest.mark.parametrize("options", [{"weights": "w"}, {"survey": DESIGN}])
@pytest.mark.parametrize("balance", [STANDARD, ["age"]])
def test_it_follows_the_rule_on_the_residuals(df, balance, options):
    report = {"table": BAND.proportions(), "mean": Y.mean()}
    report["ratio of a total"] = Y.total() / Y.count()
    got = df.npq.equality_test(report, "s", balance=balance, **options)
    y = df.select("y").to_numpy()
    expected = [
        plain(df, r, balance is not STANDARD, "survey" in options)
        for r in (np.eye(4)[df["band"]], y, y)
    ]
    np.testing.assert_allclose(got.select(FIELDS), expected, rtol=1e-6)


def test_every_form_gives_the_same_and_a_margin_is_the_test_of_all(df):
    options = {"survey": DESIGN, "balance": ["age"]}
    got = in_every_form(
        df, "equality_test", REPORT, "s", by="g", margins=True, **options
    )
    whole = df.npq.equality_test(REPORT, "s", **options)
    assert_same(got.filter(pooled="g").drop("g", "pooled"), whole)


def test_a_list_has_the_mix_of_all_the_groups_as_in_estimate(df):
    """The error of that mix adds little."""
    two = df.filter(c("s") < 2).with_columns(
        age=pl.when(g=1, h=0).then(pl.lit("old")).otherwise("age")
    )
    old = two.select((c("w") * (c("age") == "old")).sum() / c("w").sum()).item()
    known = {"age": {"old": old, "young": 1 - old}}
    estimated, fixed = (
        two.npq.equality_test(Y.mean(), "s", weights="w", by="g", balance=balance)["f"]
        for balance in (["age"], known)
    )
    np.testing.assert_allclose(estimated, fixed, rtol=0.02)


def test_identical_imputations_change_no_statistic(df):
    stacked = pl.concat(df.with_columns(imp=k) for k in (1, 2))
    options = {"survey": DESIGN, "balance": ["age"]}
    got = stacked.npq.equality_test(REPORT, "s", imputation="imp", **options)
    np.testing.assert_allclose(
        got["f"], df.npq.equality_test(REPORT, "s", **options)["f"]
    )


def test_a_target_of_zero_leaves_its_rows_out(df):
    with_children = df.with_columns(
        age=pl.when(c("x") < 0).then(pl.lit("child")).otherwise("age")
    )
    standard = {"age": {**STANDARD["age"], "child": 0}}
    got = with_children.npq.equality_test(REPORT, "s", survey=DESIGN, balance=standard)
    adults = df.npq.equality_test(
        REPORT, "s", survey=DESIGN, balance=STANDARD, where=c("x") >= 0
    )
    assert got["n"].equals(adults["n"])
    # The samples keep their shares of the weight, which differ a little.
    np.testing.assert_allclose(got["f"], adults["f"], rtol=0.1)


def test_a_sample_that_lacks_a_category_makes_its_own_test_null(df):
    lacking = df.remove(g=0, s=1, age="old")
    with pytest.warns(npq.NpqWarning, match="no weights balance.*'old'") as caught:
        got = lacking.npq.equality_test(REPORT, "s", by="g", balance=STANDARD)
    assert len(caught) == 1
    assert got["pvalue"].is_null().to_list() == [True] * 3 + [False] * 3


@pytest.mark.parametrize("balance", [STANDARD, ["age"]])
def test_a_covariate_itself_has_no_test(df, balance):
    age = npq.of("age").proportions()
    with pytest.warns(npq.NpqWarning, match="no sampling error.*balance="):
        got = df.npq.equality_test(age, "s", survey=DESIGN, balance=balance)
    assert got["pvalue"].item() is None


def test_what_cannot_be_balanced_is_refused(df):
    with pytest.raises(ValueError, match="'rao_scott' takes no balance="):
        df.npq.equality_test(REPORT["table"], "s", method="rao_scott", balance=STANDARD)
    some = npq.of(pl.when(c("g") == 1).then("y"))
    with pytest.raises(ValueError, match="do not have the same rows; pass where="):
        df.npq.equality_test(some.mean() / Y.mean(), "s", balance=STANDARD)


def test_samples_that_differ_only_in_age_are_rejected_at_the_level():
    rng = np.random.default_rng(0)
    trial, s = np.divmod(np.arange(400 * 300) // 100, 3)
    old = rng.random(len(s)) < 0.25 + 0.2 * s
    df = pl.DataFrame(
        {"trial": trial, "s": s, "age": np.where(old, "old", "young")}
    ).with_columns(y=pl.Series(rng.random(len(s)) < 0.15 + 0.45 * old))
    crude, balanced = (
        (
            df.npq.equality_test(Y.mean(), "s", by="trial", balance=b)["pvalue"] < 0.05
        ).mean()
        for b in (None, STANDARD)
    )
    assert crude > 0.5
    assert 0.02 < balanced < 0.075
