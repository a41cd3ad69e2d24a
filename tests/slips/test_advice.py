"""Refusals that name a way round, and what the manual says of empty groups and clusters."""

import numpy as np
import polars as pl
import polars.selectors as cs
import pytest

import polars_npq as npq
from tests.forms import quietly

c = pl.col
Y = npq.of("y")
SCORE = npq.imputed(["pv1", "pv2"])
PUPILS = pl.DataFrame(
    {
        "pv1": [400, 510, 600, 700],
        "pv2": [505, 490, 600, 700],
        "y": [1.0, 2, 3, 4],
        "line": [2, 4, 3, 2],
    }
)


def estimate(statistic, **options):
    return PUPILS.npq.estimate({"it": statistic}, **options)["estimate"].item()


@pytest.mark.parametrize(
    "mistake",
    [
        lambda: SCORE > 500,
        lambda: Y.where(SCORE),
        lambda: Y.where(cs.starts_with("pv") > 500),
        lambda: estimate(Y.mean(), where=SCORE),
        lambda: estimate(Y.mean(), where=cs.starts_with("pv") > 500),
    ],
)
def test_a_condition_on_plausible_values_is_pointed_to_when(mistake):
    with pytest.raises((TypeError, ValueError), match=r"npq.imputed\(\[pl.when"):
        mistake()


def test_the_way_round_a_condition_on_plausible_values():
    above = npq.imputed([pl.when(c(pv) > 500).then("y") for pv in ("pv1", "pv2")])
    assert estimate(above.mean()) == pytest.approx((9 / 3 + 8 / 3) / 2)


@pytest.mark.parametrize("line", [c("line"), npq.of("line"), "line"])
@pytest.mark.parametrize("method", ["cdf", "poverty_gap"])
def test_a_line_for_each_row_is_pointed_to_a_ratio(method, line):
    with pytest.raises(TypeError, match=r'npq.of\(pl.col\("y"\) / pl.col\("line"\)\)'):
        estimate(getattr(Y, method)(line))


def test_the_way_round_a_line_for_each_row():
    relative = npq.of(c("y") / c("line"))
    assert estimate(relative.cdf(1, strict=True)) == 0.5
    assert estimate(relative.poverty_gap(1)) == 0.25


def test_a_group_that_where_empties_keeps_a_row_of_nulls():
    with quietly():
        got = PUPILS.npq.estimate({"it": Y.mean()}, by="line", where=c("line") < 4)
    assert got.select("line", "estimate", "n").rows() == [
        (2, 2.5, 2),
        (3, 3, 1),
        (4, None, 0),
    ]


def test_a_cluster_with_only_null_weights_stays_in_the_design():
    df = PUPILS.with_columns(w=pl.Series([1, 2, 3, None]))
    got = df.npq.estimate({"it": Y.total()}, survey=npq.Survey("w", cluster="pv1"))
    assert got["se"].item() == pytest.approx(np.sqrt(4 * np.var([1, 4, 9, 0], ddof=1)))
