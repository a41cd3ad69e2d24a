"""A Statistic as a plain number in a query. The tests' settings make any warning an error."""

import numpy as np
import polars as pl
import polars.selectors as cs
import pytest

import polars_npq as npq
from polars_npq._inference.score_errors import ScoreErrors
from tests.estimates import formulas
from tests.estimates.formulas import households
from tests.forms import assert_same, quietly

c, Y, X = pl.col, npq.of("y"), npq.of("x")
ANSWER = npq.of(c("y") > 20).randomized(npq.rr.warner(0.8))
PLAIN = [
    Y.mean(),
    Y.total() / X.total(),
    npq.of("s").count(),
    Y.std(),
    Y.quantile(0.9, method="linear") / Y.quantile(0.1),
    npq.of("y", resolution=1).median(),
    Y.cdf(0.6 * Y.median(), strict=True),
    Y.quantile(Y.cdf(X.mean() * 4) / 2),
    Y.poverty_gap(Y.mean(), 2),
    Y.share(0.9, 1),
    Y.where(c("s") == "u").gini().log(),
    Y.ranked_by("x").gini(),
    Y.corr(X) + Y.slope(X),
    npq.imputed(cs.by_name("x", "y")).median(),
    npq.of(c("s").cast(pl.Enum(["u", "v", "w"]))).cdf("v"),
    Y.where(c("s") == "none").mean(),
    Y.where(c("s") == "none").total(),
    X.mean() / (Y.mean() - Y.mean()),
]


@pytest.mark.parametrize("engine", ["in-memory", "streaming"])
@pytest.mark.parametrize("sizes", [{}, {"weights": "w", "counts": "k"}])
def test_it_is_the_estimate_of_the_table(rng, engine, sizes):
    df = households(rng).with_columns(k=rng.integers(3, size=240))
    statistics = [*PLAIN, ANSWER.mean(), ANSWER.total()]
    with quietly():
        table = df.npq.estimate(statistics, by="g", **sizes)
    query = (
        df.lazy().group_by("g").agg(s.to_expr(**sizes) for s in statistics).sort("g")
    )
    # Some of the formulas join x with y, which has gaps. Any other warning is an error.
    with pytest.warns(npq.NpqWarning, match="do not have the same rows"):
        got = query.collect(engine=engine)
    assert got.schema == query.collect_schema()
    assert_same(got, table.pivot("statistic", index="g", values="estimate"))


def test_it_works_out_no_errors(rng, monkeypatch):
    monkeypatch.delattr(ScoreErrors, "__init__")
    df = households(rng).fill_nan(None).drop_nulls()
    assert df.select(s.to_expr("w") for s in PLAIN).height == 1
    with pytest.raises(TypeError, match="takes no arguments"):
        df.npq.estimate(Y.mean())


def test_it_serves_in_windows_filters_and_joins(rng):
    df = households(rng).drop_nulls("y")
    gini = {
        g: formulas.gini(*df.filter(g=g).select("y", "w").to_numpy().T) for g in "ab"
    }
    number = Y.gini().alias("gini").to_expr("w")
    expected = df.with_columns(gini=c("g").replace_strict(gini))
    assert_same(df.with_columns(number.over("g")), expected)
    joined = df.join(df.group_by("g").agg(number), on="g", maintain_order="left")
    assert_same(joined, expected)

    line = 0.6 * formulas.median(*df.select("y", "w").to_numpy().T)
    poor = df.filter(c("y") < (0.6 * Y.median()).to_expr("w"))
    assert_same(poor, df.filter(c("y") < line))


def test_several_columns_give_an_expression_each(rng):
    df = households(rng).fill_nan(None)
    ours = npq.of(cs.by_name("y", "x")).mean().to_expr()
    theirs = c("y", "x").mean()
    assert_same(df.select(ours.over("g")), df.select(theirs.over("g")))
    assert_same(
        df.group_by("g").agg(ours).sort("g"), df.group_by("g").agg(theirs).sort("g")
    )


def test_no_rows_give_null_or_no_groups():
    df = pl.DataFrame(schema={"g": pl.String, "y": pl.Int64})
    numbers = [s.to_expr() for s in (Y.gini(), Y.median(), Y.total())]
    assert df.select(numbers).row(0) == (None, None, 0)
    assert df.group_by("g").agg(numbers).height == 0


@pytest.mark.parametrize(
    ("number", "error", "message"),
    [
        (lambda: Y.quantile([0.5]).to_expr(), ValueError, "is a curve"),
        (lambda: Y.proportions().to_expr(), ValueError, "is a curve"),
        (lambda: Y.mean().over().to_expr(), ValueError, "over looks past a group"),
        (lambda: Y.mean().to_expr(1), TypeError, "weights must be a column"),
        (lambda: Y.mean().to_expr(-c("y")), ValueError, "must not be negative"),
        (
            lambda: npq.of(c("y") * np.inf).mean().to_expr(),
            ValueError,
            "must be finite",
        ),
        (lambda: npq.of("level").median().to_expr(), TypeError, '"level" is an Enum'),
    ],
)
def test_a_mistake_is_named(number, error, message):
    df = pl.DataFrame(
        {"y": [1, 2], "level": pl.Series(["a", "b"], dtype=pl.Enum(["a", "b"]))}
    )
    with pytest.raises(error, match=message):
        df.select(number())
