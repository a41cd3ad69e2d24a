"""Where temporary files go, what happens if they cannot, and when they close."""

import errno
import io
import os
import tempfile

import numpy as np
import polars as pl
import pytest

import polars_npq as npq
from polars_npq._rows import ordering, temp_store
from tests.calls import typical
from tests.engine.test_lazy import call
from tests.forms import assert_same, streamed


@pytest.fixture
def opened(monkeypatch):
    """Each temporary file that is opened, with its folder."""
    files, make = {}, tempfile.TemporaryFile

    def recorded(**options):
        files[file := make(**options)] = options["dir"]
        return file

    monkeypatch.setattr(tempfile, "TemporaryFile", recorded)
    return files


def spill():
    return call(streamed(typical(4000, 300), 500, memory_limit=100_000), "quantile")


def over_quota(monkeypatch, _folder):
    def refuse(*_):
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    monkeypatch.setattr(temp_store.TempStore, "_write", refuse)


def folder_gone(monkeypatch, folder):
    folder.mkdir()
    monkeypatch.setenv("TMPDIR", str(folder))
    temp_store.TempStore().close()
    folder.rmdir()


@pytest.mark.parametrize("mishap", [over_quota, folder_gone])
def test_only_work_that_needs_the_disk_fails_without_it(tmp_path, monkeypatch, mishap):
    df = typical(20_000)
    df.write_parquet(tmp_path / "file")
    scan = pl.scan_parquet(tmp_path / "file")
    mishap(monkeypatch, tmp_path / "folder")
    for lf in (scan, scan.filter(pl.col("x") > 0)):
        got = call(streamed(lf, 2000, memory_limit=400_000), "quantile")
        assert_same(got, call(df.npq, "quantile"))
    with pytest.raises(OSError, match=r"need more room than .*TMPDIR"):
        spill()


def test_a_failed_write_leaves_no_buffer_that_cannot_close(tmp_path, monkeypatch):
    """Python 3.14 prints "Exception ignored" when it collects such a buffer."""
    buffers, make = [], io.BytesIO
    over_quota(monkeypatch, tmp_path)
    store = temp_store.TempStore()
    monkeypatch.setattr(io, "BytesIO", lambda: buffers.append(make()) or buffers[-1])
    with pytest.raises(OSError, match="need more room") as held:
        store.put(np.arange(9))
    assert held.traceback
    (buffer,) = buffers
    buffer.close()
    assert buffer.closed


def test_tmpdir_is_read_on_each_call(tmp_path, monkeypatch, opened):
    tempfile.gettempdir()
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    spill()
    assert set(opened.values()) == {str(tmp_path)}


def test_a_mistyped_tmpdir_gets_no_rows_written_anywhere(tmp_path, monkeypatch, opened):
    monkeypatch.setenv("TMPDIR", str(tmp_path / "mistyped"))
    costly = typical(20_000).lazy().filter(pl.col("x") > 0)
    for work in (
        spill,
        lambda: call(streamed(costly, 2000, memory_limit=400_000), "quantile"),
    ):
        with pytest.raises(OSError, match=r"TMPDIR must name a folder.*mistyped"):
            work()
    assert not opened


def test_a_failed_sort_closes_its_file_while_the_error_is_held(monkeypatch, opened):
    monkeypatch.setattr(ordering._DiskSort, "_merge", lambda *_: 1 / 0)
    df = pl.DataFrame({"y": np.random.default_rng(0).random(20_000)})
    with pytest.raises(ZeroDivisionError) as held:
        df.npq.using(memory_limit="400kB").estimate({"gini": npq.of("y").gini()})
    assert held.traceback
    assert opened
    assert all(file.closed for file in opened)


@pytest.mark.skipif(not hasattr(os, "preadv"), reason="it watches positioned reads")
def test_a_large_item_is_written_and_read_in_several_calls(monkeypatch):
    sizes, write, read = [], os.pwrite, os.preadv
    monkeypatch.setattr(temp_store, "_MOST_AT_ONCE", 1000)
    monkeypatch.setattr(
        os, "pwrite", lambda f, b, at: sizes.append(len(b)) or write(f, b, at)
    )
    monkeypatch.setattr(
        os, "preadv", lambda f, b, at: sizes.append(len(b[0])) or read(f, b, at)
    )
    store = temp_store.TempStore()
    assert store.get(store.put(np.arange(999))).tolist() == list(range(999))
    assert max(sizes) == 1000
