"""Rows written to disk by ranges of keys come back whole, in order and in few frames."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from polars_npq._engine.streaming.ranges import KeyRanges
from polars_npq._engine.streaming.spill import Spill
from polars_npq._rows.temp_store import TempStore

N = 6000


@pytest.fixture
def rows(rng):
    """Keys that skip a range, and a column that has nulls in some buffers only."""
    key = rng.choice([*range(10), *range(12, 40)], N)
    return pl.DataFrame({"key": key, "row": np.arange(N)}).with_columns(
        gaps=pl.when(pl.col("row") % 1000 > 20).then("row").cast(pl.Int16),
        text=pl.format("row {}", "row"),
        label=pl.Series(rng.choice(["a", "b"], N), dtype=pl.Enum(["b", "a"])),
    )


@pytest.fixture
def spill(rows):
    ranges = KeyRanges(pl.DataFrame({"key": range(1, 38, 2)}))
    spill = Spill(ranges, rows.columns, 8 * rows.width * 200)
    spill.write([*rows.iter_slices(100), rows.clear()], keep_whole=True)
    return spill


def test_each_range_has_its_rows_in_order(rows, spill):
    wanted = rows.sort(pl.col("key") // 2, maintain_order=True)
    for columns in (None, ["label", "gaps"]):
        frames = [
            frame for source in spill.sources() for frame in source.frames(columns)
        ]
        assert_frame_equal(pl.concat(frames), wanted.select(columns or "*"))
    sizes = wanted.group_by(pl.col("key") // 2, maintain_order=True).len()["len"]
    assert [source.n_rows for source in spill.sources()] == sizes.to_list()


def test_a_pass_reads_only_its_own_columns(rows, monkeypatch):
    wide = rows.select("key", **{f"r{j}": pl.col("row") * j for j in range(20)})
    spill = Spill(KeyRanges(pl.DataFrame({"key": [20]})), wide.columns, 8 * 21 * 2000)
    spill.write(wide.iter_slices(1000), keep_whole=False)
    sizes, read = [], TempStore._read
    monkeypatch.setattr(
        TempStore, "_read", lambda s, n, at: sizes.append(n) or read(s, n, at)
    )
    got = pl.concat(
        f for source in spill.sources() for f in source.frames(["r7", "key"])
    )
    assert_frame_equal(got.sort("r7"), wide["r7", "key"])
    assert 2 * 8 * N < sum(sizes) < 2.1 * 8 * N


def test_small_pieces_are_joined_but_not_beyond_a_buffer(spill):
    # There are 30 buffers of 200 rows, and a range has about 10 rows of each.
    for source in spill.sources():
        heights = [frame.height for frame in source.frames()]
        assert len(heights) <= 10
        assert max(heights) <= 200


@pytest.mark.parametrize("name", ["row", "gaps", "text", "label"])
def test_a_result_returns_to_the_order_of_the_rows(rows, spill, name):
    results = (
        pl.concat(source.frames()).select(result=name).iter_slices(37)
        for source in spill.sources()
    )
    got = pl.concat(spill.interleave(results, "result"))
    assert_frame_equal(got, rows.with_columns(result=name))
