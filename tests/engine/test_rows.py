"""A kernel sees the same columns wherever its rows are."""

import numpy as np
import polars as pl
import pytest

from polars_npq._engine.spec.spec import Input, Recipe, Spec
from polars_npq._rows.results import Table
from polars_npq._rows.rows import Fold
from tests.forms import partitioned, streamed

DF = pl.DataFrame({"y": range(50), "a": 2.0, "b": 3.0})


def folded(rows):
    def add(total, batch):
        total += summed(batch)

    return rows.fold(Fold(lambda: np.zeros(1), add))[0]


def summed(batch):
    return batch["many"].gathered().sum() if "many" in batch.columns else 0


@pytest.mark.parametrize("form", [lambda df: df.npq, streamed, partitioned])
@pytest.mark.parametrize(
    "view",
    [lambda r: r, lambda r: r.in_order(lambda b: b), lambda r: r.in_memory()],
)
@pytest.mark.parametrize(
    ("read", "want"),
    [
        (lambda rows: summed(rows.with_deferred().load()), 250),
        (lambda rows: sum(map(summed, rows.with_deferred().scan())), 250),
        (lambda rows: folded(rows.with_deferred()), 250),
        (folded, 0),
        (lambda rows: summed(rows.load()), 0),
    ],
)
def test_deferred_columns_come_and_go_alike_in_every_form(form, view, read, want):
    members = [pl.col("a"), pl.col("b")]
    inputs = {
        "y": Input(None, "finite"),
        "many": Input(pl.struct(members), "deferred", several=True, members=members),
    }

    def kernel(rows):
        return Table({"sum": np.array([float(read(view(rows)))])})

    spec = Spec("sum", inputs, lambda _: Recipe("record", {"sum": pl.Float64}, kernel))
    assert form(DF)._run("y", spec, None).lazy().collect().item() == want
