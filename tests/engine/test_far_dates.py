"""Keys and labels that polars can hold and Python cannot."""

import datetime as dt
import re

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import polars_npq as npq
from polars_npq._engine.frames.python_values import python_values
from tests.forms import quietly, streamed

c, Y = pl.col, npq.of("y")
LAST_DAY = (dt.date.max - dt.date(1970, 1, 1)).days
DAY = 86_400_000
# A dtype, the steps of a value beyond Python's range, and how a message writes it.
FAR = [
    (pl.Date, LAST_DAY + 1, "10000-01-01"),
    (pl.Date, 2**31 - 1, "5881580-07-11"),
    (pl.Datetime("us"), (LAST_DAY + 1) * DAY * 1000, "10000-01-01T00:00:00.000000"),
    (
        pl.Datetime("ms", "Asia/Tokyo"),
        (LAST_DAY + 1) * DAY - 1,
        "9999-12-31T23:59:59.999 UTC",
    ),
    (pl.Duration("ms"), 10**17, "100000000000000000ms"),
]


def table(dtype, steps):
    """`key` has the far value in one row, and `code` is the same key as an integer."""
    return pl.DataFrame(
        {
            "code": [0] * 20 + [1] * 19 + [steps],
            "y": np.arange(40.0),
            "x": [1.0, None, np.nan, 1.0] * 10,
            "half": [0, 1] * 20,
        }
    ).with_columns(key=c("code").cast(dtype))


@pytest.mark.parametrize(("dtype", "steps", "text"), FAR)
@pytest.mark.parametrize("margins", [False, True])
def test_a_warning_names_a_far_key(dtype, steps, text, margins):
    df = table(dtype, steps)
    with pytest.warns(npq.NpqWarning, match=re.escape(f"the group key={text})")):
        df.npq.estimate({"it": Y.mean()}, by="key", margins=margins)


@pytest.mark.parametrize(
    "call",
    [
        lambda ns, k: ns.quantile_interval("y", 0.5, by=[k, "x"], margins=True),
        lambda ns, k: ns.estimate({"it": Y.mean() / Y.mean().over()}, by=[k, "x"]),
        lambda ns, k: ns.compare({"it": Y.mean()}, k, by="half"),
        lambda ns, k: ns.estimate({"it": Y.mean()}, imputation=k),
    ],
)
def test_far_keys_give_the_table_of_their_integers(call):
    df = table(pl.Date, LAST_DAY + 1)
    with quietly():
        want = call(df.npq, c("code").alias("key"))
        for got in (call(df.npq, "key"), call(streamed(df), "key").collect()):
            assert_frame_equal(got.cast({pl.Date: pl.Int64}), want)


def test_an_error_names_a_far_label():
    df = table(pl.Date, LAST_DAY + 1)
    with pytest.raises(ValueError, match='stratum 10000-01-01 of column "key"'):
        df.npq.estimate({"it": Y.mean()}, survey=npq.Survey(strata="key"))


def test_a_reference_is_found_beside_a_far_label():
    df = table(pl.Date, LAST_DAY + 1)
    with quietly():
        got = df.npq.compare({"it": Y.mean()}, "key", reference=dt.date(1970, 1, 2))
    assert got["estimate"].to_list() == pytest.approx([9.5 - 29, 39 - 29])


def test_values_within_range_stay_as_they_are_at_any_depth():
    first_day = (dt.date.min - dt.date(1970, 1, 1)).days
    days = pl.Series("day", [first_day, LAST_DAY, None, LAST_DAY + 1]).cast(pl.Date)
    *held, far = python_values(days)
    assert held == [dt.date.min, dt.date.max, None]
    nested = (
        days.implode().alias("days").to_frame().to_struct().extend_constant(None, 1)
    )
    assert python_values(nested) == [{"days": [*held, far]}, None]
