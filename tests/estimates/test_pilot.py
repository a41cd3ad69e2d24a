"""A lazy mean takes one pass about a pilot's guesses, and is right however bad they are."""

import polars as pl
import pytest

import polars_npq as npq
from polars_npq._engine.streaming.decoding import DecodedCopy
from polars_npq._engine.streaming.streamed import StreamedRows
from tests.forms import assert_same, quietly, streamed

c, y = pl.col, npq.of("y")
N = 3000


@pytest.fixture
def df(rng):
    return pl.DataFrame(
        {
            "y": rng.lognormal(size=N),
            "w": rng.uniform(1, 3, N),
            "g": rng.integers(5, size=N),
            "times": rng.integers(1, 4, N),
        }
    )


@pytest.fixture
def folds(monkeypatch):
    """Each pass after the one that lists the groups."""
    made, fold = [], StreamedRows.fold
    monkeypatch.setattr(StreamedRows, "fold", lambda *a: made.append(1) or fold(*a))
    return made


def lazily(df, statistics, batch_rows=300, **options):
    with quietly():
        got = streamed(df, batch_rows).estimate(statistics, **options).collect()
        assert_same(got, df.npq.estimate(statistics, **options), 1e-10)
    return got


def test_a_weighted_mean_and_its_error_take_one_pass(df, folds):
    got = lazily(df, y.mean(), weights="w", by="g")
    assert len(folds) == 1
    mean = (c("w") * c("y")).sum() / c("w").sum()
    squares = ((c("w") * (c("y") - mean)) ** 2).sum() / c("w").sum() ** 2
    se = (squares * pl.len() / (pl.len() - 1)).sqrt()
    want = df.group_by("g").agg(estimate=mean, se=se).sort("g")
    assert_same(got["g", "estimate", "se"], want, 1e-12)


@pytest.mark.parametrize(
    ("statistics", "options"),
    [
        (y.mean(), {}),
        (y.total(), {"weights": "w"}),
        (y.mean(), {"counts": "times", "by": "g"}),
        (y.mean(), {"counts": "times", "weights": "w", "by": "g"}),
        ({"y": y.mean(), "far": npq.of(c("y") + 1e4).mean()}, {"weights": "w"}),
        (y.mean(), {"weights": "w", "by": "g", "where": c("times") > 1}),
    ],
)
def test_a_pilot_saves_other_means_and_totals_a_pass(
    df, folds, monkeypatch, statistics, options
):
    lazily(df, statistics, **options)
    with_pilot = len(folds)
    folds.clear()
    monkeypatch.setattr(StreamedRows, "pilot", lambda _: None)
    lazily(df, statistics, **options)
    assert with_pilot < len(folds)


@pytest.mark.parametrize(
    ("statistic", "order", "is_copied"),
    [(y.mean(), "w", False), (y.mean(), "g", True), (y.median(), "w", True)],
)
def test_a_file_is_copied_only_for_further_passes(
    df, tmp_path, monkeypatch, statistic, order, is_copied
):
    copied, add = [], DecodedCopy.add
    monkeypatch.setattr(DecodedCopy, "add", lambda *a: copied.append(1) or add(*a))
    df.sort(order).write_parquet(tmp_path / "rows")
    scan = streamed(pl.scan_parquet(tmp_path / "rows"), 300)
    with quietly():
        got = scan.estimate(statistic, weights="w", by="g").collect()
        assert_same(got, df.npq.estimate(statistic, weights="w", by="g"))
    assert bool(copied) == is_copied


def test_more_groups_than_are_sorted(df, folds):
    many = df.with_columns(g=pl.int_range(N) % 300)
    lazily(many, y.mean(), 1500, weights="w", by="g")
    assert len(folds) == 1


LATE = pl.int_range(pl.len()) >= 300


@pytest.mark.parametrize(
    "changed",
    [
        {
            "y": c("y") + 1e9 * ~LATE,
            "w": c("w") * pl.when(LATE).then(1).otherwise(1e-14),
        },
        {"w": c("w") * pl.when(LATE).then(1e150).otherwise(1)},
        {"w": c("w") * pl.when(LATE).then(1e-100).otherwise(1), "g": LATE},
        {"y": c("y") + 1e6 * LATE, "g": LATE},
        {"y": pl.when(LATE).then("y")},
        {"y": pl.when(LATE).then("y").otherwise(1.0)},
        {"y": pl.lit(0.1)},
        {"y": (c("y") > 1).cast(pl.Float64)},
    ],
)
def test_a_misleading_pilot_changes_no_result(df, changed):
    lazily(df.with_columns(**changed), y.mean(), weights="w", by="g")


def test_weights_that_overflow_after_the_pilot_are_refused(df):
    huge = df.with_columns(w=pl.when(LATE).then(1e307).otherwise(1e300))
    with pytest.raises(ValueError, match="weights must have a finite sum"):
        streamed(huge, 300).estimate(y.mean(), weights="w").collect()
