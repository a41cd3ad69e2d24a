"""The default reference of `compare`, where the first sample has no values."""

import numpy as np
import polars as pl
import pytest

import polars_npq as npq
from tests.forms import assert_same, in_every_form, quietly

c = pl.col
X, Y = {"x": npq.of("x").mean()}, {"y": npq.of("y").mean()}
MOVED = "for 'y', the first sample, 2018, has no values, so the reference is 2019"


def waves():
    """The question y was first asked in 2019, and its mean rises by 20 a year."""
    year = np.repeat([2018, 2019, 2020, 2021], 20)
    noise = np.tile([-2.0, -1, 0, 1, 2], 16)
    df = pl.DataFrame({"year": year, "g": ["a", "b"] * 40, "x": noise + year})
    return df.with_columns(y=pl.when(c("year") > 2018).then(20 * c("year") + noise))


def test_a_statistic_keeps_its_numbers_beside_another():
    with pytest.warns(npq.NpqWarning, match=MOVED):
        got = waves().npq.compare(X | Y, "year", details="all")
    assert got.select("sample", "statistic", c("estimate").round(9)).rows() == [
        (2019, "x", 1),
        (2020, "x", 2),
        (2020, "y", 20),
        (2021, "x", 3),
        (2021, "y", 40),
    ]
    assert got["warning"].is_not_null().to_list() == [False, False, True, False, True]


@pytest.mark.parametrize("options", [{}, {"survey": npq.Survey(cluster="x")}])
def test_the_reference_moves_only_in_the_groups_that_need_it(options):
    df = waves().with_columns(y=pl.when(g="a").then("y").otherwise("x"))
    with quietly():
        got = in_every_form(df, "compare", X | Y, "year", by="g", **options)
        for name, alone in (("x", X), ("y", Y)):
            expected = df.npq.compare(alone, "year", by="g", **options)
            assert_same(got.filter(statistic=name), expected)
    assert got.filter(statistic="y")["sample"].to_list() == [
        2020,
        2021,
        2019,
        2020,
        2021,
    ]


@pytest.mark.parametrize("where", [None, c("x") > 0])
def test_a_statistic_by_itself_names_its_reference_too(where):
    message = "lacks the first sample, 2018, so its own first, 2019, is its reference"
    with pytest.warns(npq.NpqWarning, match=message):
        got = waves().npq.compare(Y, "year", where=where)
    assert got["estimate"].to_list() == pytest.approx([20, 40])


def test_a_sequential_comparison_names_its_reference():
    with pytest.warns(npq.NpqWarning, match="2018, so its own first, 2019, is"):
        waves().npq.sequential_compare("y", "year", 0.5)


def test_a_statistic_with_one_sample_does_not_vanish_in_silence():
    with pytest.warns(npq.NpqWarning, match=MOVED):
        got = waves().filter(c("year") < 2020).npq.compare(X | Y, "year")
    assert got["statistic"].to_list() == ["x"]


def test_naming_the_reference_or_leaving_out_the_sample_is_quiet():
    got = waves().npq.compare(X | Y, "year", where=c("year") > 2018)
    assert got["estimate"].to_list() == pytest.approx([1, 20, 2, 40])
    got = waves().npq.compare(Y, "year", reference=2019)
    assert got["estimate"].to_list() == pytest.approx([20, 40])


def test_many_groups_with_samples_of_their_own_give_few_warnings():
    df = pl.concat(waves().with_columns(c("year") + 10 * j, g=j) for j in range(9))
    with pytest.warns(npq.NpqWarning) as caught:
        got = df.npq.compare(X | Y, "year", by="g", details="all")
    assert sum("has no values" in str(w.message) for w in caught) == 6
    assert got.filter(statistic="y")["warning"].str.contains("has no values").all()


@pytest.mark.parametrize("others", [pl.lit(True), c("x") > c("year") - 2])
def test_a_total_is_not_warned_of_a_sample_that_where_leaves_out(others):
    total, where = npq.of("x").total(), (c("year") > 2018) & others
    with pytest.warns(npq.NpqWarning, match="fixed in advance") as caught:
        got = waves().npq.compare(total, "year", where=where)
    assert not any("reference" in str(w.message) for w in caught)
    with quietly():
        assert_same(
            got, waves().npq.compare(total, "year", where=where, reference=2019)
        )


def test_a_total_takes_a_condition_in_python_on_its_samples():
    total = npq.of("x").total()
    later = c("year").map_elements(lambda year: 2019 in range(year + 1), pl.Boolean)
    with quietly():
        expected = waves().npq.compare(total, "year", where=c("year") > 2018)
        assert_same(waves().npq.compare(total, "year", where=later), expected)
