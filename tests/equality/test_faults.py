"""What `equality_test` refuses, and where it gives nulls or warns."""

import numpy as np
import polars as pl
import pytest

import polars_npq as npq

Y = npq.of("y")
i = np.arange(240)
ROWS = pl.DataFrame(
    {"s": i % 3, "c": i // 12, "y": i * 37 % 101 / 7, "k": i % 5, "w": 1 + i % 7 / 3}
)
CONSTANT = ROWS.with_columns(y=0.1, k=1)
TABLE = npq.of("k").proportions()


def test_correct_use_is_quiet():
    survey = npq.Survey("w", cluster="c")
    got = ROWS.npq.equality_test([TABLE, Y.mean(), Y.median()], "s", survey=survey)
    assert got["pvalue"].is_not_null().all()


@pytest.mark.parametrize(
    ("df", "statistics", "options", "cause"),
    [
        (
            ROWS,
            [Y.mean(), TABLE],
            {"where": pl.col("s") == 1},
            "fewer than two samples",
        ),
        (ROWS.head(1), TABLE, {"method": "rao_scott"}, "fewer than two samples"),
        (
            CONSTANT,
            [Y.mean(), Y.var(), Y.gini(), Y.median(), TABLE],
            {"weights": "w"},
            "no spread",
        ),
        (CONSTANT, TABLE, {"method": "rao_scott"}, "no spread"),
        (
            ROWS,
            [Y.mean(), TABLE],
            {"survey": npq.Survey(cluster="c"), "where": pl.col("c") == 0},
            "too few rows or clusters",
        ),
        (ROWS, [Y.mean(), TABLE], {"survey": npq.Survey(fraction=1.0)}, "census"),
        (ROWS.head(30), Y.quantile(0.95), {}, "both confidence limits"),
        (ROWS, Y.mean() / Y.where(pl.col("s") > 0).mean(), {}, "no finite estimate"),
        (ROWS.with_columns(pl.col("y") * 1e200), Y.mean(), {}, "too large"),
        (
            pl.concat(
                [ROWS.with_columns(j=1), ROWS.with_columns(s=pl.col("s") % 2, j=2)]
            ),
            Y.mean(),
            {"imputation": "j"},
            "imputations lack",
        ),
    ],
)
def test_a_test_that_cannot_be_made_is_null_and_says_why(
    df, statistics, options, cause
):
    with pytest.warns(npq.NpqWarning, match=cause) as caught:
        got = df.npq.equality_test(statistics, "s", details="all", **options)
    assert len(caught) == 1
    assert got.select("f", "df1", "df2", "pvalue").count().sum_horizontal().item() == 0
    assert got["warning"].str.contains(cause).to_list() == [True] * got.height
    assert got["n"].min() > 0


def test_samples_that_do_not_overlap_differ():
    df = ROWS.with_columns(y="s", k="s")
    wanted = [TABLE, Y.median(), npq.of(pl.col("y") > 0).mean()]
    assert (df.npq.equality_test(wanted, "s")["pvalue"] < 1e-9).to_list() == [True] * 3


def test_a_sample_with_few_rows_or_clusters_warns():
    with pytest.warns(npq.NpqWarning, match="few rows"):
        ROWS.head(60).npq.equality_test(Y.mean(), "s")
    with pytest.warns(npq.NpqWarning, match="few clusters"):
        ROWS.npq.equality_test(TABLE, pl.col("c") < 3, survey=npq.Survey(cluster="c"))


def test_an_incomplete_original_among_the_imputations_warns():
    df = ROWS.with_columns(y0=pl.when(pl.col("k") > 0).then("y"), y1="y", y2="y")
    with pytest.warns(npq.NpqWarning, match='"y0" has fewer values'):
        df.npq.equality_test(npq.imputed(["y0", "y1", "y2"]).mean(), "s")


@pytest.mark.parametrize(
    ("statistic", "options", "message"),
    [
        (Y.total(), {}, "grows with the weights"),
        (TABLE * npq.of("k").count(), {}, "grows with the weights"),
        (Y.mean() + Y.count(), {}, "grows with the weights"),
        (Y.cdf(Y.median().over()), {}, "does not take over"),
        (Y.mean(), {"method": "rao_scott"}, "takes only the proportions"),
        (Y.mean(), {"method": "wald"}, "method must be"),
    ],
)
def test_what_cannot_be_tested_is_refused_at_the_call(statistic, options, message):
    with pytest.raises(ValueError, match=message):
        ROWS.lazy().npq.equality_test(statistic, "s", **options)


def test_too_many_samples_times_points_are_refused():
    curve = Y.cdf(list(range(9)))
    with pytest.raises(ValueError, match=r"at most 2,000 .* 9 × 240 samples"):
        ROWS.npq.equality_test(curve, pl.int_range(pl.len()))
