"""A Variable that stands for each of several columns."""

import numpy as np
import polars as pl
import polars.selectors as cs
import pytest

import polars_npq as npq
from tests.estimates.formulas import DESIGN, households
from tests.forms import assert_same, in_every_form, quietly

c, X = pl.col, npq.of("x")
QUESTIONS = ["q2", "q10", "q1"]


@pytest.fixture
def df(rng):
    """Answers from 1 to 5, each with gaps of its own."""
    answers = {
        name: pl.Series(rng.integers(6, size=240)).replace(0, None)
        for name in QUESTIONS
    }
    with quietly():
        yield households(rng).with_columns(**answers)


def one_by_one(call, names=QUESTIONS):
    """The longer way: a call for each column, with its name put before `statistic`."""
    tables = [call(name) for name in names]
    place = tables[0].columns.index("statistic")
    keys = tables[0].columns[:place]
    stacked = pl.concat(
        table.insert_column(place, pl.lit(name).alias("variable"))
        for name, table in zip(names, tables, strict=True)
    )
    return stacked.sort(keys, maintain_order=True) if keys else stacked


def report(q):
    return {
        "mean": q.mean(),
        "table": q.proportions(),
        "low": q.where(c("s") != "u").cdf([1, 2]),
        "relative": q.median() / X.mean(),
        "r": X.corr(q),
    }


def test_a_selector_gives_each_columns_table_in_every_form(df):
    battery = report(npq.of(cs.starts_with("q")))
    got = in_every_form(df, "estimate", battery, weights="w", by="g")
    expected = one_by_one(
        lambda name: df.npq.estimate(report(npq.of(name)), weights="w", by="g")
    )
    assert got.columns[:5] == ["g", "variable", "statistic", "at", "level"]
    assert_same(got, expected)


@pytest.mark.parametrize(
    ("columns", "names"),
    [
        (["q1", "q2"], ["q1", "q2"]),
        (("q1",), ["q1"]),
        (cs.ends_with("0"), ["q10"]),
        (r"^q\d$", ["q2", "q1"]),
        (["y", c("q1", "q2")], ["y", "q1", "q2"]),
    ],
)
def test_any_way_to_pick_columns_serves_a_comparison(df, columns, names):
    def gaps(y):
        return df.npq.compare({"it": npq.of(y).mean()}, "s", survey=DESIGN)

    assert_same(gaps(columns), one_by_one(gaps, names))


def test_an_expression_of_a_selector_keeps_polars_names(df):
    agrees = npq.of((cs.starts_with("q") >= 4).name.suffix(" agrees"))
    expected = df.select((cs.starts_with("q") >= 4).mean()).row(0)
    expression = npq.estimate(agrees.mean())
    for got in (
        df.npq.estimate(agrees.mean()),
        df.select(expression).explode("estimate").unnest("estimate"),
    ):
        assert got["variable"].to_list() == [f"{name} agrees" for name in QUESTIONS]
        assert got["estimate"].to_list() == pytest.approx(expected)


def test_two_sets_are_paired_by_name(df):
    def variance(y, square):
        wanted = {"it": npq.of(square).mean() - npq.of(y).mean() ** 2}
        return df.npq.estimate(wanted, survey=DESIGN)

    got = variance(sorted(QUESTIONS), [c(name) ** 2 for name in QUESTIONS])
    assert_same(got, one_by_one(lambda name: variance(name, c(name) ** 2)))


def test_a_statistic_of_one_column_has_a_null_variable(df):
    q = npq.of(["q1", "q2"])
    got = df.npq.estimate([X.mean(), q.mean(), q.median()])
    assert got.select("variable", "statistic").rows() == [
        (None, "mean(x)"),
        ("q1", "mean(variable)"),
        ("q1", "median(variable)"),
        ("q2", "mean(variable)"),
        ("q2", "median(variable)"),
    ]


def test_it_goes_with_imputations_randomizations_pools_and_margins(df):
    df = df.with_columns(cs.starts_with("q") > 2, x2=c("x") + 1)
    score = npq.imputed(["x", "x2"])

    def table(y):
        q = npq.of(y)
        wanted = {
            "slope": score.slope(q),
            "true": q.randomized(npq.rr.warner(0.8)).mean(),
            "index": q.mean() / q.mean().over(),
        }
        return df.npq.estimate(wanted, survey=DESIGN, by="g", margins=True)

    order = ["g", "variable", "statistic"]
    assert_same(table(QUESTIONS).sort(order), one_by_one(table).sort(order))

    stacked = pl.concat([df.with_columns(imp=1), df.reverse().with_columns(imp=2)])

    def pooled(y):
        return stacked.npq.estimate({"it": npq.of(y).mean()}, imputation="imp")

    assert_same(pooled(cs.starts_with("q")), one_by_one(pooled))


def test_each_column_is_balanced_on_its_own_rows(df):
    def gaps(y):
        wanted = {"it": npq.of(y).mean()}
        return df.npq.compare(wanted, "g", survey=DESIGN, balance=["s"], decompose=True)

    assert_same(gaps(QUESTIONS), one_by_one(gaps))


def test_a_warning_names_the_column():
    df = pl.DataFrame({"a": np.arange(40), "b": 0})
    with pytest.warns(npq.NpqWarning, match="for 'it' of column \"b\", an estimate is"):
        df.npq.estimate({"it": npq.of(pl.all()).median().log()})


@pytest.mark.parametrize(
    ("statistic", "message"),
    [
        (
            lambda: npq.of(cs.starts_with("k")).mean(),
            r"at least one column; cs\..*k.* matches none",
        ),
        (lambda: npq.of([]).mean(), "y must name at least one column"),
        (lambda: npq.of(["q1", c("q1") + 1]).mean(), 'two columns with the name "q1"'),
        (
            lambda: npq.of(QUESTIONS).mean() - npq.of(["q1", "q2"]).mean(),
            'must pick the same columns; only one of them has "q10"',
        ),
    ],
)
def test_a_mistake_is_named(df, statistic, message):
    with pytest.raises(ValueError, match=message):
        df.npq.estimate(statistic())
    with pytest.raises(ValueError, match=message):
        df.select(npq.estimate(statistic()))


@pytest.mark.parametrize(
    ("y", "error"), [(cs.starts_with("q"), ValueError), (QUESTIONS, TypeError)]
)
def test_the_other_methods_point_to_it(df, y, error):
    with pytest.raises(error, match=r"estimate\(npq\.of\(columns\)"):
        df.npq.quantile_interval(y, 0.5)


def test_a_short_name_calls_the_selected_column_variable(df):
    agrees = npq.of(cs.starts_with("q") >= 4).mean()
    assert set(df.npq.estimate(agrees)["statistic"]) == {"mean(variable >= 4)"}


@pytest.mark.parametrize(
    "score",
    [
        pl.sum_horizontal(cs.starts_with("q"), "x"),
        pl.mean_horizontal(cs.starts_with("q"), ignore_nulls=False) / 5,
        pl.concat_list(cs.starts_with("q")).list.median(),
    ],
)
def test_a_score_made_of_the_selected_columns_is_one_variable(df, score):
    def table(frame, total, complete):
        items = npq.of(cs.starts_with("q")).where(complete)
        report = {"mean": npq.of(total).mean(), "item and total": items.corr(total)}
        return frame.npq.estimate(report)

    complete = pl.all_horizontal(cs.starts_with("q").is_not_null())
    made = df.with_columns(total=score, complete=complete)
    assert_same(table(df, score, complete), table(made, "total", "complete"))
