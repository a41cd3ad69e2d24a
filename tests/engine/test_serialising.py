"""A lazy result, or an expression, that is made in one process and run in another."""

import io
import pickle
import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest

import polars_npq as npq
from tests.calls import EVERY_CALL, arguments, subject, typical
from tests.forms import assert_same, quietly


def queries():
    """Every method, and every kind of argument that `estimate` has to bind."""
    lazy = {
        method: getattr(typical(method=method).lazy().npq, method)(
            subject(method), **arguments(method)
        )
        for method in EVERY_CALL
    }
    lf, y = typical().lazy(), npq.of("y")
    answer = npq.of("s").randomized(npq.rr.warner(0.8))
    words = {
        "curve": y.where(pl.col("x") > 20).quantile([0.2, 0.8]),
        "table": npq.of("s").proportions(),
        "imputed": npq.imputed(["x", "y"]).mean(),
        "ranked": y.ranked_by("x").gini(),
        "prevalence": answer.mean(),
        "answers": answer.proportions(),
        "battery": npq.of(pl.col("x", "y") > 50).mean(),
        "deepest": sum([y.mean()] * 120),
    }
    pooled = words | {"pooled": y.mean() / y.mean().over()}
    design = npq.Survey("w", cluster="x")
    return lazy | {
        "words": lf.npq.estimate(pooled, survey=design, by="g", margins=True),
        "expression": lf.select(npq.estimate(words))
        .explode("estimate")
        .unnest("estimate"),
    }


def write_all(path):
    stored = {
        name: (pickle.dumps(lf), lf.serialize()) for name, lf in queries().items()
    }
    Path(path).write_bytes(pickle.dumps(stored))


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    # The other process has no conftest.py, so its cloudpickle is as it ships.
    path = tmp_path_factory.mktemp("plans") / "plans"
    code = (
        f"from tests.engine.test_serialising import write_all; write_all({str(path)!r})"
    )
    subprocess.run(
        [sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[2]
    )
    return pickle.loads(path.read_bytes())


def test_every_method_survives_pickling_and_serialising(stored):
    with quietly():
        for name, lf in queries().items():
            pickled, serialised = stored[name]
            expected = lf.collect()
            assert_same(pickle.loads(pickled).collect(), expected)
            restored = pl.LazyFrame.deserialize(io.BytesIO(serialised))
            assert_same(restored.collect(), expected)
