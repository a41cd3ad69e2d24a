"""A query on a lazy result equals that query on the collected result, and spares work."""

import numpy as np
import polars as pl
import polars.selectors as cs
import pytest
from polars.io.plugins import register_io_source

import polars_npq as npq
from polars_npq._engine.frames.typed_spec import TypedSpec
from polars_npq._topics.quantiles import specs
from tests.calls import CALLS, DESIGN, arguments, typical
from tests.forms import COLUMNS, assert_same, partitioned, quietly, streamed

c, Y = pl.col, npq.of("y")
REPLICATED = npq.Survey("w", replicates=cs.starts_with("rep"), scale=0.2)
CLUSTERED = npq.Survey("w", strata="s", cluster="cluster")
REPORT = {"mean": Y.mean(), "total": Y.total(), "low": Y.cdf(Y.median() / 2)}
# The others list their samples from all the rows, or look past a group.
GROUPS_APART = (
    "median",
    "quantile",
    "fractile",
    "cpit",
    "uniformity",
    "rr",
    "sequential_q",
    "sequential_p",
)


def people(method=""):
    """Clusters, categories and samples differ by group, so a wrong filter would show."""
    df, rng = typical(360, 4, method), np.random.default_rng(1)
    cluster = 3 * df["g"].to_numpy() + rng.integers(6, size=df.height)
    factors = rng.choice([0.5, 1.5], (6, 20))[:, cluster]
    return df.with_columns(
        g=pl.when(c("g") < 3).then("g"),
        h=pl.Series(rng.choice(["a", "b"], df.height)),
        cluster=cluster,
        colour=pl.Series(cluster // 4).cast(pl.String),
        **{f"rep{r}": c("w") * factor for r, factor in enumerate(factors)},
    )


class Watched:
    """A source that notes how many rows it was left to give."""

    def __init__(self, df):
        self.heights = []

        def source(columns, predicate, n_rows, _):
            rows = df.head(df.height if n_rows is None else n_rows)
            rows = rows if predicate is None else rows.filter(predicate)
            self.heights.append(rows.height)
            yield rows if columns is None else rows[columns]

        self.npq = register_io_source(source, schema=df.schema).npq


def rows_read(df, call, query):
    """Check a query against the longer way, and return the most rows that it read."""
    source = Watched(df)
    with quietly():
        got = query(call(source.npq)).collect()
        want = query(call(df.npq))
    assert want.height
    assert_same(got, want)
    return max(source.heights)


def one_group(result):
    return result.filter(g=1)


@pytest.mark.parametrize("method", sorted(CALLS.keys() - {"fractile_predict"}))
def test_every_method_gives_the_rows_of_the_longer_way(method):
    df = people(method)
    read = rows_read(
        df, lambda ns: getattr(ns, method)("y", **arguments(method)), one_group
    )
    assert read == (one_group(df) if method.startswith(GROUPS_APART) else df).height


def estimate(statistics=REPORT, **options):
    return lambda ns: ns.estimate(statistics, **{"by": "g"} | options)


def colours(dtype):
    return {"table": npq.of(c("colour").cast(dtype)).proportions()}


PUSHED = {
    "weights": estimate(weights="w", where=c("x") > 20, details="all"),
    "counts": estimate(counts="w", simultaneous=True),
    "replicates": estimate(survey=REPLICATED, details=True),
    "listed categories": estimate(colours(pl.Enum(list("0123"))), where=c("x") > 20),
    "randomized answers": estimate(
        {"it": Y.randomized(DESIGN["design"], sample="s").mean()}
    ),
    "counts of listed categories": estimate(npq.of(c("x") > 90).value_counts()),
    "a selector": estimate(npq.of(["x", "y"]).mean(), weights="w"),
    "monitoring": estimate(Y.mean(), planned_n=100),
    "plausible values": estimate({"it": npq.imputed(["x", "y"]).mean()}),
    "a quantile's interval": lambda ns: ns.quantile_interval(
        "y", 0.5, survey=REPLICATED, by="g"
    ),
    "a design's weights alone": lambda ns: ns.quantile(
        "y", 0.5, survey=CLUSTERED, by="g"
    ),
}
KEPT = {
    "clusters": estimate(survey=CLUSTERED),
    "rows": estimate(survey=npq.Survey("w")),
    "calibrated": estimate(survey=npq.Survey("w", calibrated_on="h")),
    "the warnings of replicates": estimate(survey=REPLICATED, details="all"),
    "over": estimate({"it": Y.mean() / Y.mean().over()}),
    "margins": estimate(by=["g", "h"], margins=True),
    "categories": estimate(colours(pl.String)),
    "counts of categories": estimate(npq.of("colour").value_counts()),
    "a pooled target": estimate(Y.mean(), balance=["x"]),
    "an equality test": lambda ns: ns.equality_test(Y.mean(), "colour", by="g"),
    "imputations": estimate(imputation="colour"),
    "samples": lambda ns: ns.compare(REPORT, "colour", by="g"),
    "controls": lambda ns: ns.fractile_means("y", "x", k=2, controls="colour", by="g"),
    "an input that sees all rows": estimate(weights=c("w") / c("w").sum()),
    "a key that sees all rows": estimate(by=c("x").rank("ordinal").alias("g") % 3),
}


@pytest.mark.parametrize("name", PUSHED)
def test_a_filter_goes_down_where_groups_stand_alone(name):
    df = people()
    assert rows_read(df, PUSHED[name], one_group) == one_group(df).height


@pytest.mark.parametrize("name", KEPT)
def test_a_filter_stays_where_other_groups_count(name):
    df = people()
    assert rows_read(df, KEPT[name], one_group) == df.height


def test_a_filter_stays_unless_the_spec_allows_it(monkeypatch):
    df, spec_of = people(), specs.quantile

    def silent(*args, **options):
        spec = spec_of(*args, **options)
        return type(spec)(spec.name, spec.inputs, spec.recipe)

    monkeypatch.setattr(specs, "quantile", silent)
    assert rows_read(df, lambda ns: ns.quantile("y", 0.5, by="g"), one_group) == 360


def test_only_the_conditions_on_keys_go_down():
    df = people()
    keys = [c("g").is_null(), c("h").is_in(["b"])]
    both = [keys[0], c("estimate") > 1, keys[1], (c("h") == "b") | (c("n") > 0)]
    read = rows_read(df, estimate(by=["g", "h"]), lambda result: result.filter(both))
    assert read == df.filter(keys).height


def test_the_users_function_sees_only_the_result():
    seen = []

    def is_first(keys):
        seen.append(len(keys))
        return keys == 0

    test = c("g").map_batches(is_first, pl.Boolean, is_elementwise=True)
    rows_read(people(), estimate({"it": Y.mean()}), lambda result: result.filter(test))
    assert max(seen) == 4


def random_query(rng, names):
    """Return a few filters, slices and selections, in a random order."""
    value = c(names[-1]).cast(pl.Float64)
    conditions = [
        c("g") == int(rng.integers(3)),
        c("g").is_in([0, 2]),
        c("g").is_null(),
        c("g").ne_missing(1),
        c("h") == "a",
        (c("g") > 0) | (c("h") == "b"),
        (c("g") == 0) | (value > 2),
        value > 1,
        c("g") >= c("g").mean(),
    ]
    n = int(rng.integers(2, 40))
    steps = [
        lambda f, condition=condition: f.filter(condition) for condition in conditions
    ] + [lambda f: f.head(n), lambda f: f.tail(n), lambda f: f.slice(1, n)]
    chosen = [steps[i] for i in rng.integers(len(steps), size=rng.integers(1, 4))]
    kept = [name for name in names if rng.random() < 0.6] or [pl.len()]

    def query(frame):
        for step in chosen:
            frame = step(frame)
        return frame.select(kept)

    return query


@pytest.mark.parametrize(
    ("namespace", "keys"),
    [
        (lambda df: df.lazy().npq, ["g", "h"]),
        (lambda df: streamed(df, 200), [c("g") // 2, "h"]),
        (lambda df: partitioned(df, few=True), ["h", c("s").alias("g")]),
    ],
)
@pytest.mark.parametrize(
    "call",
    [
        lambda ns, by: ns.quantile_interval("y", 0.5, survey=REPLICATED, by=by),
        lambda ns, by: ns.fractile_groups("y", 4, weights="w", by=by),
    ],
)
def test_random_queries_give_the_rows_of_the_longer_way(rng, namespace, keys, call):
    df = people()
    with quietly():
        whole, lazy = call(df.npq, keys), call(namespace(df), keys)
        for _ in range(12):
            query = random_query(rng, whole.columns)
            engine = str(rng.choice(["in-memory", "streaming"]))
            assert_same(query(lazy).collect(engine=engine), query(whole))


@pytest.mark.parametrize("method", COLUMNS)
def test_a_column_that_is_dropped_is_not_worked_out(method, monkeypatch):
    df = people()
    source = Watched(df)
    result = getattr(source.npq, method)("y", **arguments(method))
    monkeypatch.delattr(TypedSpec, "call")
    got = result.filter(c("x") > 50).drop(COLUMNS[method]).collect()
    assert_same(got, df.filter(c("x") > 50))
    assert source.heights == [got.height]
    assert result.select(pl.len()).collect().item() == df.height
    with pytest.raises(Exception, match="has no attribute 'call'"):
        result.collect()


def test_only_the_hive_partition_that_is_wanted_is_opened(tmp_path):
    df = people().drop_nulls("g")
    df.write_parquet(tmp_path, partition_by="g")
    result = pl.scan_parquet(tmp_path).npq.quantile("y", 0.5, by="g").filter(g=1)
    (unwanted,) = (tmp_path / "g=2").iterdir()
    unwanted.write_bytes(b"no longer parquet")
    assert_same(result.collect(), df.npq.quantile("y", 0.5, by="g").filter(g=1))


def test_a_partitioned_sink_loses_no_row_where_the_column_is_dropped(tmp_path):
    row = pl.int_range(150_000)
    df = pl.select(y=row, g=row // 30_000, text=pl.format("a long text {}", row))
    target = pl.PartitionBy(tmp_path, key="g")
    df.lazy().sink_parquet(target)
    labelled = pl.scan_parquet(tmp_path).npq.using(memory_limit="2MB").cpit("y")
    # The first rows to leave overwrite the file that is read last.
    moved = labelled.drop("cpit").with_columns(g=4 - c("g"))
    moved.sink_parquet(target, row_group_size=1000)
    got = pl.scan_parquet(tmp_path).collect().sort("y")
    assert got.equals(df.with_columns(g=4 - c("g")))
