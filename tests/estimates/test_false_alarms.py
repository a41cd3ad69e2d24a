"""Warnings that must stay away from sound results, and come for their doubtful twins."""

import numpy as np
import polars as pl
import pytest

import polars_npq as npq
from tests.forms import quietly, streamed

Y = npq.of("y")


def warnings_of(frame, statistics, **options):
    with quietly():
        table = frame.estimate(statistics, details="all", **options).lazy().collect()
    return [text or "" for text in table["warning"]]


@pytest.mark.parametrize("frame", [npq.frame, streamed])
def test_a_grand_total_does_not_depend_on_the_sizes_of_its_groups(rng, frame):
    df = pl.DataFrame({"y": rng.uniform(1, 2, 60), "g": np.arange(60) % 2})
    *groups, grand = warnings_of(frame(df), {"it": Y.total()}, by="g", margins=True)
    assert ["numbers of rows were fixed" in text for text in groups] == [True, True]
    assert grand == ""


def test_parts_are_doubted_by_the_effective_clusters_and_not_by_the_largest(rng):
    def rate(sizes):
        cluster = np.arange(len(sizes)).repeat(sizes)
        df = pl.DataFrame({"y": rng.uniform(1, 9, len(cluster)), "cluster": cluster})
        poor = {"it": Y.cdf(0.6 * Y.median())}
        with quietly():
            got = df.npq.estimate(
                poor, survey=npq.Survey(cluster="cluster"), details="all"
            )
        return got.row(0, named=True)

    # Kish's numbers of these clusters are 14 and 4.
    many, few = rate([120] + [10] * 39), rate([120] + [20] * 7)
    assert many["df"] < 6
    assert many["warning"] is None
    assert "how the statistic's parts move together" in few["warning"]


def test_a_rate_of_few_independent_rows_is_not_doubted_but_a_formula_is(rng):
    df = pl.DataFrame({"y": rng.uniform(1, 9, 40), "small": np.arange(40) < 5})
    statistics = {"rate": Y.cdf(Y.median().over()), "between": Y.cdf(6) - Y.cdf(3)}
    texts = warnings_of(df.npq, statistics, survey=npq.Survey(), by="small")
    assert ["move together" in text for text in texts] == [False, False, False, True]


@pytest.mark.parametrize("top", [Y.share(0.99, 1), Y.ranked_by("y").share(0.99, 1)])
def test_an_oversampled_tail_is_not_thin(top):
    y = np.r_[np.linspace(1, 2, 400), np.linspace(3, 4, 100)]
    oversampled = np.where(y > 2, 1.0, 25.0)
    # As many rows lie beyond the cut, but three of them hold most of its weight.
    lopsided = np.where(y > 2, np.where(y > 3.97, 30, 0.11), 25.0)
    df = pl.DataFrame({"y": y, "even": 1.0, "over": oversampled, "lopsided": lopsided})
    thin = [
        "fewer than 25 effective rows" in warnings_of(df.npq, {"it": top}, weights=w)[0]
        for w in ("even", "over", "lopsided")
    ]
    assert thin == [True, False, True]


def test_only_amounts_are_to_be_capped():
    rare = np.arange(400) < 5
    cluster = np.arange(373).repeat([1] * 370 + [10] * 3)
    df = pl.DataFrame({"y": 7.0 * rare, "flag": 1 * rare, "cluster": cluster, "w": 2})
    report = {
        "amounts": Y.total(),
        "count": Y.count(),
        "total of flags": npq.of("flag").total(),
        "proportion": npq.of("flag").total() / Y.count(),
    }
    said = warnings_of(df.npq, report, survey=npq.Survey("w", cluster="cluster"))
    assert all("a few rows or clusters decide" in text for text in said)
    assert ["cap" in text for text in said] == [True, False, False, False]
