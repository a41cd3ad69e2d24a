"""Keys of every kind get the codes that polars' own sort and join give them."""

import datetime as dt

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from polars_npq._base.threads import alone
from polars_npq._engine.frames.keys import Dictionary
from polars_npq._engine.streaming.key_inventory import GROUP, KeyInventory

LONG = "a text too long to lie inline "
VALUES = {
    "text": pl.Series(["", "a", "b", LONG, LONG + "2"]),
    "text with null": pl.Series(["", None, "a", LONG]),
    "many texts": pl.int_range(3000, eager=True).cast(pl.String),
    "all texts differ": pl.int_range(60_000, eager=True).cast(pl.String),
    "categorical": pl.Series(["z", "a", None], dtype=pl.Categorical),
    "enum": pl.Series(["z", "a"], dtype=pl.Enum(["z", "m", "a"])),
    "boolean": pl.Series([True, False, None]),
    "int8": pl.Series([-128, 127, 0], dtype=pl.Int8),
    "uint8 with null": pl.Series([0, 255, None], dtype=pl.UInt8),
    "least int64": pl.Series([-(2**63), 1 - 2**63, None]),
    "long range": pl.Series([-(2**63), 2**63 - 1, 5]),
    "sparse": pl.int_range(0, 300_000, 100, eager=True),
    "uint64": pl.Series([2**64 - 1, 0], dtype=pl.UInt64),
    "float": pl.Series([0.0, -0.0, np.nan, -np.nan, None, 1.5]),
    "date": pl.Series([dt.date(1969, 1, 1), dt.date(2020, 1, 1), None]),
    "null": pl.Series([None]),
    "list": pl.Series([[1], [1, 2], [], None]),
    "struct": pl.Series([{"a": 1, "b": "x"}, {"a": None, "b": None}]),
    "null struct": pl.Series([{"a": 1}, {"a": None}, None]),
}


def drawn(names, n):
    random = np.random.default_rng(0)
    columns = [VALUES[name] for name in names]
    keys = pl.DataFrame(
        {str(i): c[random.integers(len(c), size=n)] for i, c in enumerate(columns)}
    )
    return pl.concat([keys[: n // 3], keys[n // 3 :]], rechunk=False)


def check(keys):
    dictionary, codes = Dictionary.of(keys)
    assert_frame_equal(dictionary.keys, keys.unique().sort(pl.all(), nulls_last=True))
    assert_frame_equal(dictionary.keys[codes], keys)
    assert (dictionary.find(keys) == codes).all()


@pytest.mark.parametrize("n", [0, 9, 20_000])
@pytest.mark.parametrize("name", VALUES)
def test_one_key(name, n):
    check(drawn([name], n))


@pytest.mark.parametrize(
    "names",
    [
        ["text", "int8"],
        ["boolean", "struct", "float"],
        ["sparse", "date"],
        ["categorical", "float", "text with null"],
        ["many texts", "null"],
        ["sparse", "many texts", "sparse"],
    ],
)
def test_several_keys(names):
    check(drawn(names, 20_000))


def test_keys_that_the_sample_misses_and_a_late_least_key():
    n = 300_000
    rare = pl.when(pl.row_index() % 997 == 5).then(pl.row_index()).otherwise(7)
    keys = pl.DataFrame({"n": np.append(np.ones(n - 1, int), 0)})
    check(keys.with_columns(text=rare.cast(pl.String)))


def test_an_unknown_key_is_not_found():
    keys = drawn(["text"], 20_000)
    codes = Dictionary(pl.DataFrame({"0": ["b", "a"]})).find(keys)
    want = keys["0"].replace_strict({"a": 0, "b": 1}, default=-1)
    assert codes.tolist() == want.to_list()


@pytest.mark.parametrize("names", [["text"], ["float", "enum"], ["struct"]])
def test_frames_are_coded_rightly_as_new_keys_come_and_go(names):
    usual = drawn(names, 20_000).with_columns(late=0)
    rare = usual.with_columns(late=(pl.row_index() == 77).cast(pl.Int32))
    many = usual.with_columns(late=pl.row_index().cast(pl.Int32))
    frames = [usual] * 5 + [rare, usual.clear(), many, rare] + [usual] * 3
    decoded = {}

    def listen(index, _frame, factored):
        found, codes = factored[GROUP]
        decoded[index] = found[codes]

    blank = KeyInventory(usual.columns, [], 1 << 20, 0)
    with alone():
        inventory = blank.take(iter(frames), listen)
    for index, frame in enumerate(frames):
        assert_frame_equal(decoded[index], frame)
    assert_frame_equal(
        inventory.distinct_keys, pl.concat(frames).unique(), check_row_order=False
    )
