"""One scan of several files, given to `partitioned`, is split into its files."""

from concurrent.futures import ThreadPoolExecutor

import polars as pl
import polars.selectors as cs
import pytest
from polars.testing import assert_frame_equal

import polars_npq as npq
from polars_npq._engine.scans.splitting import by_file
from tests.forms import assert_same

c = pl.col
SMALL = pl.LazyFrame({"g": [0, 1, 1, 7], "k": [5, 6, 7, 8]})
ROWS = pl.select(y=pl.int_range(60) * 7 % 23, g=pl.int_range(60) // 20, w=1.5)


@pytest.fixture(scope="module")
def pool():
    with ThreadPoolExecutor(2) as pool:
        yield pool


def write(folder, kind="parquet"):
    for index, rows in enumerate(ROWS.iter_slices(20)):
        getattr(rows, f"write_{kind}")(folder / f"{index}.{kind}")
    return folder / f"*.{kind}"


@pytest.fixture
def scan(tmp_path):
    return pl.scan_parquet(write(tmp_path))


def assert_splits(query, n_files=3):
    pieces = by_file(query)
    assert len(pieces) == n_files
    assert_frame_equal(pl.concat(pl.collect_all(pieces)), query.collect())


@pytest.mark.parametrize("kind", ["parquet", "ipc", "csv", "ndjson"])
def test_each_file_of_a_pattern_is_a_task(tmp_path, kind):
    tasks = []

    class Counting(ThreadPoolExecutor):
        def submit(self, *task):
            tasks.append(task)
            return super().submit(*task)

    scan = getattr(pl, f"scan_{kind}")(write(tmp_path, kind), include_file_paths="file")
    with Counting(1) as pool:
        got = npq.partitioned(scan, executor=pool).fractile_groups("y", 4, by="g")
        assert_same(got.collect(), scan.collect().npq.fractile_groups("y", 4, by="g"))
    assert len({task[2] for task in tasks}) == 3


@pytest.mark.parametrize(
    "scanned",
    [
        lambda folder: pl.scan_parquet(folder),
        lambda folder: pl.scan_parquet(f"{folder}/"),
        lambda folder: pl.scan_parquet(
            folder, hive_schema={"g": pl.Int8, "t": pl.String}
        ),
        lambda folder: pl.scan_parquet(folder, hive_partitioning=False),
        lambda folder: pl.scan_parquet(folder / "**/*.parquet"),
        lambda folder: pl.scan_parquet(folder / "**/*.parquet", hive_partitioning=True),
        lambda folder: pl.scan_parquet(folder).filter(c("g") > 0, c("t") != "1"),
    ],
)
def test_hive_folders_keep_their_keys_and_dtypes(tmp_path, scanned):
    """Alone, the first folder's `t` would be a number. The run is no key of the table."""
    table = tmp_path / "run=é" / "table"
    for g, t in enumerate(["1", "a%20b", "__HIVE_DEFAULT_PARTITION__"]):
        (folder := table / f"g={g}" / f"t={t}").mkdir(parents=True)
        ROWS.filter(g=g).drop("g").write_parquet(folder / "rows.parquet")
    assert_splits(scanned(table))


def test_every_file_takes_the_dtypes_and_columns_of_the_whole(tmp_path):
    (tmp_path / "a.csv").write_text("y;t\n1.5;x\n")
    (tmp_path / "b.csv").write_text("y;t\n2;007\n")
    assert_splits(pl.scan_csv(tmp_path / "*.csv", separator=";"), 2)
    assert_splits(
        pl.scan_csv(tmp_path / "*.csv", separator=";", new_columns=["u", "v"]), 2
    )
    ROWS.write_parquet(tmp_path / "a.parquet")
    ROWS.select("w", "y").write_parquet(tmp_path / "b.parquet")
    assert_splits(pl.scan_parquet(tmp_path / "*.parquet", missing_columns="insert"), 2)


@pytest.mark.parametrize(
    "query",
    [
        lambda lf: lf.filter(c("y") > 4, c("g").is_in([0, 2]), c("w") < float("inf")),
        lambda lf: lf.drop_nulls("y").rename({"y": "z"}).drop("g"),
        lambda lf: lf.with_columns(cs.numeric() * 2, one=1).filter(g=2),
        lambda lf: lf.with_columns(c("y").map_elements(abs, pl.Int64)),
        lambda lf: lf.join(SMALL, on="g", maintain_order="left_right").filter(
            c("k") > 5
        ),
        lambda lf: lf.join(SMALL, on="g", how="left", maintain_order="left_right"),
        lambda lf: lf.join(SMALL, on="g", how="anti", maintain_order="left"),
    ],
)
def test_steps_that_treat_each_row_by_itself_go_with_each_file(scan, query):
    assert_splits(query(scan))


def test_a_concat_gives_the_files_of_each_scan(scan):
    assert_splits(pl.concat([scan, scan.filter(g=1)]).with_columns(z=c("y") + 1), 6)


@pytest.mark.parametrize(
    "query",
    [
        lambda lf: lf.filter(c("y") > c("y").mean()),
        lambda lf: lf.filter(c("y").is_first_distinct()),
        lambda lf: lf.filter(c("g").is_in(c("y").implode())),
        lambda lf: lf.with_columns(cs.numeric().cum_sum()),
        lambda lf: lf.with_columns(n=pl.len().over("g")),
        lambda lf: lf.with_columns(n=pl.len()),
        lambda lf: lf.with_columns(z=pl.Series(range(60))),
        lambda lf: lf.with_columns(c("y").map_batches(lambda y: y - y.min(), pl.Int64)),
        lambda lf: lf.select(one=1),
        lambda lf: lf.with_row_index(),
        lambda lf: lf.filter(g=1).with_row_index(),
        lambda lf: lf.select(c("y").filter(c("g") > 0), c("g").filter(c("g") < 2)),
        lambda lf: lf.head(30),
        lambda lf: lf.unique("g"),
        lambda lf: lf.sort("y"),
        lambda lf: lf.join(SMALL, on="g", how="full"),
        lambda lf: lf.join(SMALL, on="g", validate="1:m"),
        lambda lf: lf.join(SMALL.unique("g"), on="g"),
        lambda lf: lf.collect().lazy(),
    ],
)
def test_a_step_that_looks_beyond_its_row_is_not_split(scan, query):
    assert by_file(query(scan)) is None


@pytest.mark.parametrize("kind", ["parquet", "csv"])
@pytest.mark.parametrize("options", [{"n_rows": 30}, {"row_index_name": "row"}])
def test_a_scan_that_counts_across_its_files_is_not_split(tmp_path, kind, options):
    assert (
        by_file(getattr(pl, f"scan_{kind}")(write(tmp_path, kind), **options)) is None
    )


def test_a_lone_frame_that_cannot_be_split_warns_and_is_right(scan, tmp_path, pool):
    for lf in (scan.sort("y"), ROWS.lazy(), pl.scan_parquet(tmp_path / "0.parquet")):
        with pytest.warns(npq.NpqWarning, match="cannot be split") as caught:
            whole = npq.partitioned(lf, executor=pool)
        assert caught[0].filename == __file__
        assert_same(
            whole.quantile("y", 0.5).collect(), lf.collect().npq.quantile("y", 0.5)
        )


def test_an_argument_that_needs_all_the_files_gets_them(scan, pool):
    centred = c("y") - c("y").mean()
    with pytest.warns(npq.NpqWarning, match="one worker will read all the files"):
        got = npq.partitioned(scan, executor=pool).quantile(centred, 0.1, by="g")
    assert_same(got.collect(), ROWS.npq.quantile(centred, 0.1, by="g"))


@pytest.mark.parametrize(
    "given", [lambda lf: lf, lambda lf: [lf]], ids=["lone", "list"]
)
def test_workers_read_no_file_that_came_later(scan, tmp_path, pool, given):
    query = scan.filter(c("y") >= 0)
    query.collect_schema()
    (ROWS + 100).cast(ROWS.schema).write_parquet(tmp_path / "3.parquet")
    got = npq.partitioned(given(query), executor=pool).quantile("y", 0.9)
    (ROWS + 100).cast(ROWS.schema).write_parquet(tmp_path / "4.parquet")
    assert_same(got.collect(), ROWS.npq.quantile("y", 0.9))
