import gc
import os
from pathlib import Path

import cloudpickle
import numpy as np
import polars as pl
import pytest

from polars_npq._ecdf import ladders

REFERENCE_DATA = Path(__file__).parents[2] / "shared" / "data"


def pytest_configure():
    # The workers fill the cores already, and idle BLAS threads spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("POLARS_MAX_THREADS", "2")
    keep_to_one_core()
    remember_submodules()


def keep_to_one_core():
    """Tiny calls mostly wake threads, which is cheaper on the same core."""
    if "PYTEST_XDIST_WORKER" in os.environ and hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        if int(os.environ["PYTEST_XDIST_WORKER_COUNT"]) == len(cores):
            index = int(os.environ["PYTEST_XDIST_WORKER"].removeprefix("gw"))
            os.sched_setaffinity(0, {cores[index]})


def remember_submodules():
    """For each closure, cloudpickle searches all of the thousands of modules in use here."""
    module, known = cloudpickle.cloudpickle, {}
    if find := getattr(module, "_find_imported_submodules", None):

        def remembered(code, dependencies):
            if code not in known:
                known[code] = find(code, dependencies)
            return list(known[code])

        module._find_imported_submodules = remembered


def pytest_collection_finish():
    # The collector would otherwise walk all the tests and modules, again and again.
    gc.freeze()


@pytest.fixture
def reference_data():
    """Read a published data set that the project may not ship, or skip."""

    def read(name):
        path = REFERENCE_DATA / f"{name}.csv"
        if path.with_suffix(".parquet").exists():
            return pl.read_parquet(path.with_suffix(".parquet"))
        if not path.exists():
            pytest.skip(f"the reference data set {name} is not beside the checkout")
        return pl.read_csv(path, infer_schema_length=None)

    return read


@pytest.fixture
def rng():
    return np.random.default_rng(20240607)


@pytest.fixture(params=["sorted", "narrowed"])
def either_selection(request, monkeypatch):
    """Run a test twice: as small data goes, and on the path that large data takes."""
    if request.param == "narrowed":
        monkeypatch.setattr(ladders, "SORT_ROWS", 0)
        monkeypatch.setattr(ladders, "SORT_GROUP_ROWS", 2)
