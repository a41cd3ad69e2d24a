"""The categories of `proportions`, in files as they come."""

import numpy as np
import polars as pl
import pytest

import polars_npq as npq
from tests.forms import assert_same, in_every_form, quietly

c = pl.col
TABLE = {"table": npq.of("code").proportions()}


def shares(df, statistics=TABLE, **options):
    return dict(
        df.npq.estimate(statistics, **options).select("level", "estimate").rows()
    )


def test_the_codes_of_an_spss_file_are_categories(tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    codes = pl.DataFrame({"code": [1, 1, 2, 10, None] * 8, "g": [0, 1] * 20})
    pyreadstat.write_sav(codes.cast(pl.Float64), tmp_path / "wave.sav")
    df, _ = pyreadstat.read_sav(tmp_path / "wave.sav", output_format="polars")
    assert df.schema["code"] == pl.Float64
    assert list(shares(df).items()) == [("1", 0.5), ("2", 0.25), ("10", 0.25)]
    got = in_every_form(df, "estimate", TABLE, by="g")
    assert_same(got.drop("g"), codes.npq.estimate(TABLE, by="g").drop("g"))


@pytest.mark.parametrize("dtype", [pl.Float32, pl.Float64, pl.Decimal(5, 1)])
def test_whole_numbers_of_any_dtype_are_categories(dtype):
    gap = np.nan if dtype.is_float() else None
    df = pl.DataFrame({"code": [-1.0, 0.0, -0.0, 2.0, gap] * 8}).cast(dtype)
    assert shares(df) == {"-1": 0.25, "0": 0.5, "2": 0.25}


def test_randomized_answers_may_be_floats():
    df = pl.DataFrame({"code": [1, 1, 2, 3, None] * 5})
    truth = npq.of("code").randomized(0.5, decoy={1: 0.5, 2: 0.4, 4: 0.1})
    got = shares(df.cast(pl.Float64).fill_null(np.nan), {"t": truth.proportions()})
    assert got == pytest.approx({"1": 0.5, "2": 0.1, "3": 0.5, "4": -0.1})


@pytest.mark.parametrize("odd", [2.5, np.inf])
def test_a_fraction_is_refused_in_the_rows_used(odd):
    df = pl.DataFrame({"code": [1.0, 2.0, odd] * 10})
    with pytest.raises(
        TypeError, match=f'"code" is Float64 and has {odd}.*bin_intervals'
    ):
        shares(df)
    assert shares(df, where=c("code") <= 2) == {"1": 0.5, "2": 0.5}


@pytest.mark.parametrize("dtype", [pl.String, pl.Categorical, pl.Float64, pl.Null])
def test_a_column_of_nulls_keeps_a_row_and_warns(dtype):
    df = pl.DataFrame({"code": pl.Series([None] * 4, dtype=dtype), "y": [1, 2, 3, 6]})
    report = {**TABLE, "mean": npq.of("y").mean()}
    with pytest.warns(npq.NpqWarning, match="for 'table', .* has only nulls"):
        got = df.npq.estimate(report)
    assert got.select("statistic", "level", "estimate", "n").rows() == [
        ("table", None, None, 0),
        ("mean", None, 3, 4),
    ]


@pytest.mark.parametrize("as_enum", [False, True])
def test_the_limit_of_categories_counts_only_the_rows_used(as_enum):
    towns = [f"{j:04}" for j in range(1500)]
    df = pl.DataFrame({"code": towns + ["0001", "0001", "0002"] * 20})
    df = df.with_columns(near=c("code").is_in(["0001", "0002"]))
    df = df.cast({"code": pl.Enum(towns)}) if as_enum else df
    expected = pytest.approx({"0001": 41 / 62, "0002": 21 / 62})
    assert shares(df, where="near") == expected
    assert shares(df, {"t": npq.of("code").where("near").proportions()}) == expected
    with pytest.raises(ValueError, match="at most 1,000 categories"):
        shares(df, where=~c("near"))


def test_a_few_categories_are_all_listed_whatever_the_rows_used():
    df = pl.DataFrame(
        {"code": list("aabc") * 10, "old": [True, True, True, False] * 10}
    )
    code = npq.of("code")
    gap = {"gap": code.where("old").proportions() - code.where(~c("old")).proportions()}
    with quietly():
        got = in_every_form(df, "estimate", TABLE, where="old")
        assert got["estimate"].to_list() == pytest.approx([2 / 3, 1 / 3, 0])
        assert shares(df, gap) == pytest.approx({"a": 2 / 3, "b": 1 / 3, "c": -1})


def test_a_comparison_of_a_column_of_nulls_says_why_it_is_empty():
    df = pl.DataFrame({"code": pl.Series([None] * 4, dtype=pl.String), "s": [0, 1] * 2})
    with pytest.warns(npq.NpqWarning, match="for 'table', .* has only nulls"):
        assert df.npq.compare(TABLE, "s").is_empty()
