"""Sorted rows and their running sums, in memory and through the disk."""

import math
import tracemalloc

import numpy as np
import pytest

from polars_npq._ecdf.cumulative import Cumulative
from polars_npq._rows.deferred import Deferred
from polars_npq._rows.memory import MemoryRows
from polars_npq._rows.ordering import sorted_rows
from polars_npq._rows.pieces import PieceRows
from polars_npq._rows.rows import Batch, Context, concatenate, one_group

ROOMY = 1 << 40
# Memory, one merge, and merges in stages.
LIMITS = pytest.mark.parametrize(
    ("budget", "batch_rows"), [(ROOMY, 1000), (ROOMY, 7), (40_000, 50), (6_000, 7)]
)


def context(budget, batch_rows):
    return Context({}, {}, budget, batch_rows, whole_input=True)


def rows_of(batch, n_groups, *limits, **kwargs):
    return MemoryRows(n_groups, context(*limits), [batch], **kwargs)


def heaped(n=600, dtype=float):
    """Groups 0 and 3 of five are empty, and half of the rows are in one heap."""
    random = np.random.default_rng(1)
    y = np.where(random.random(n) < 0.5, 3, random.integers(-40, 40, n)).astype(dtype)
    columns = {"y": y, "w": random.normal(size=n), "row": np.arange(n)}
    return Batch(columns, random.choice([1, 2, 4], n, p=[0.7, 0.02, 0.28]))


def whole(rows):
    return concatenate(list(rows.scan()))


@LIMITS
@pytest.mark.parametrize("dtype", [float, np.int64])
def test_rows_come_in_order_with_their_other_columns(budget, batch_rows, dtype):
    batch = heaped(dtype=dtype)
    ordered = sorted_rows(rows_of(batch, 5, budget, batch_rows), "y")
    got, order = whole(ordered), np.lexsort([batch["y"], batch.group])
    assert got["y"].tolist() == batch["y"][order].tolist()
    assert got.group.tolist() == batch.group[order].tolist()
    assert sorted(got["row"]) == list(range(len(batch)))
    assert (got["w"] == batch["w"][got["row"]]).all()
    assert (got["y"] == batch["y"][got["row"]]).all()
    assert ordered.n.tolist() == np.bincount(batch.group).tolist()


@LIMITS
@pytest.mark.parametrize("among_ties", [False, True])
def test_rows_are_numbered_across_batches(budget, batch_rows, among_ties):
    ordered = sorted_rows(rows_of(heaped(), 5, budget, batch_rows), "y")
    got = whole(ordered.numbered("place", among_ties=among_ties))
    alike = got.group[:, None] == got.group
    if among_ties:
        alike &= got["y"][:, None] == got["y"]
    assert got["place"].tolist() == np.tril(alike, -1).sum(axis=1).tolist()


@LIMITS
@pytest.mark.parametrize("keep", [lambda b: b["row"] >= 0, lambda b: b["row"] % 9 == 0])
def test_running_sums_match_the_plain_formula(budget, batch_rows, keep):
    ordered = sorted_rows(rows_of(heaped(), 5, budget, batch_rows), "y")
    ordered = ordered.map(lambda b: b.take(keep(b)))
    batch = heaped().take(keep(heaped()))

    def terms(b):
        return {"w": b["w"], "odd": b["row"] % 2 == 1}

    sums = Cumulative(ordered, terms)
    at_rows, at_values = whole(sums.at_rows()), whole(sums.at_values())
    assert len(at_rows) == len(batch)
    assert list(zip(at_values.group, at_values["y"], strict=True)) == sorted(
        set(zip(batch.group, batch["y"], strict=True))
    )
    for name, term in terms(batch).items():
        assert sums.total[name] == pytest.approx(np.bincount(batch.group, term, 5))
        for got in (at_rows, at_values):
            own = got.group[:, None] == batch.group
            for side, compare in (("below", np.greater), ("through", np.greater_equal)):
                want = ((own & compare(got["y"][:, None], batch["y"])) * term).sum(1)
                assert got[f"{name}_{side}"] == pytest.approx(want, abs=1e-12)
        last = np.flatnonzero(np.diff(at_values.group, append=5))
        ends = at_values[f"{name}_through"][last]
        assert (ends == sums.total[name][at_values.group[last]]).all()


@pytest.mark.parametrize("batch_rows", [100, 1 << 17])
def test_running_sums_do_not_drift(batch_rows):
    n = 100_000
    batch = Batch({"y": np.arange(n), "w": np.full(n, 0.1)}, one_group(n))
    ordered = sorted_rows(rows_of(batch, 1, ROOMY, batch_rows), "y")
    got = whole(Cumulative(ordered, lambda b: {"w": b["w"]}).at_values())["w_through"]
    np.testing.assert_allclose(got, 0.1 * np.arange(1, n + 1), rtol=5e-16)
    assert got[-1] == math.fsum(batch["w"])


@LIMITS
def test_deferred_columns_stay_with_their_rows(budget, batch_rows):
    batch = heaped()
    many = Deferred.of([batch["w"], batch["row"].astype(np.int16)])
    batch = Batch({**batch.columns, "many": many}, batch.group)
    got = whole(sorted_rows(rows_of(batch, 5, budget, batch_rows), "y"))
    assert np.array_equal(got["many"].gathered(), [got["w"], got["row"]])


def test_no_rows_give_empty_columns():
    ordered = sorted_rows(rows_of(heaped(0), 2, ROOMY, 7), "y")
    sums = Cumulative(ordered.numbered("place"), lambda b: {"w": b["w"]})
    assert sums.total["w"].tolist() == [0, 0]
    assert len(whole(sums.at_values())["w_through"]) == 0
    assert len(whole(sums.at_rows())["place"]) == 0


def test_a_heap_larger_than_the_limit_stays_within_it():
    budget, size, n_pieces = 2 << 20, 4096, 100

    def piece():
        y = np.where(np.arange(size) % 8, 1.0, np.arange(size))
        return Batch({"y": y}, one_group(size))

    tracemalloc.start()
    ordered = sorted_rows(PieceRows(1, context(budget, size), [piece] * n_pieces), "y")
    rows = Cumulative(ordered, lambda b: {"n": np.ones(len(b), bool)}).at_rows()
    heap = {n for b in rows.scan() for n in b["n_through"][b["y"] == 1][::99]}
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert heap == {n_pieces * (size * 7 // 8 + 1)}
    assert peak < budget
