"""Queries that may run on one slice of their scan at a time, and those that may not."""

import polars as pl
import polars.selectors as cs
import pytest

from polars_npq._engine.scans.steps import row_steps

c, SMALL = pl.col, pl.LazyFrame({"g": [0, 1, 1, 7], "k": [5, 6, 7, 8]})


@pytest.fixture
def scan(tmp_path):
    rows = pl.select(y=pl.int_range(40) * 7 % 23).with_columns(g=c("y") % 3)
    rows.write_parquet(tmp_path / "rows.parquet")
    return pl.scan_parquet(tmp_path / "rows.parquet")


@pytest.mark.parametrize(
    "query",
    [
        lambda lf: lf.filter(c("y") > 4, c("g").is_in([0, 2])),
        lambda lf: lf.drop_nulls("y").rename({"y": "z"}).drop("g"),
        lambda lf: lf.with_columns(cs.numeric() * 2, one=1).filter(g=2),
        lambda lf: lf.join(SMALL, on="g").filter(c("k") > 5),
        lambda lf: lf.join(SMALL, on="g", how="left"),
        lambda lf: lf.join(SMALL, on="g", how="anti"),
        lambda lf: lf.with_row_index().filter(g=1),
    ],
)
def test_slices_give_the_rows_of_the_whole(scan, query):
    steps = row_steps(query(scan))
    got = pl.concat(steps.on(steps.scan.slice(i, 9)) for i in range(0, 40, 9))
    assert got.sort("*").collect().equals(query(scan).sort("*").collect())


@pytest.mark.parametrize(
    "query",
    [
        lambda lf: lf.filter(c("y") > c("y").mean()),
        lambda lf: lf.filter(c("y").is_first_distinct()),
        lambda lf: lf.filter(c("g").is_in(c("y").implode())),
        lambda lf: lf.with_columns(cs.numeric().cum_sum()),
        lambda lf: lf.with_columns(n=pl.len().over("g")),
        lambda lf: lf.with_columns(z=pl.Series(range(40))),
        lambda lf: lf.with_columns(c("y").map_elements(abs, pl.Int64)),
        lambda lf: lf.select(one=1),
        lambda lf: lf.filter(g=1).with_row_index(),
        lambda lf: lf.select(c("y").filter(c("g") > 0), c("g").filter(c("g") < 2)),
        lambda lf: lf.head(20),
        lambda lf: lf.unique("g"),
        lambda lf: lf.join(SMALL, on="g", how="full"),
        lambda lf: lf.join(SMALL, on="g", validate="1:m"),
        lambda lf: lf.join(SMALL.unique("g"), on="g"),
        lambda lf: lf.join(SMALL, left_on=c("g").shift(), right_on="g"),
    ],
)
def test_a_step_that_looks_beyond_its_row_is_refused(scan, query):
    assert row_steps(query(scan)) is None
