"""The import rules of docs/architecture.md."""

import ast
import graphlib
from pathlib import Path

import polars_npq

PACKAGE = Path(polars_npq.__file__).parent
TOPICS = (
    "_quantiles",
    "_fractiles",
    "_cpit",
    "_randomized_response",
    "_tilt",
    "_sequential",
    "_survey",
)
# The files of a topic that face polars.
OUTWARD = ("api", "methods", "live", "prediction")
PROTOCOL = {"_engine.rows", "_engine.results"}


def imports():
    paths = {
        ".".join(p.relative_to(PACKAGE).with_suffix("").parts): p
        for p in PACKAGE.rglob("*.py")
    }
    graph = {}
    for module, path in paths.items():
        names = set()
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                names |= {
                    node.module,
                    *(f"{node.module}.{alias.name}" for alias in node.names),
                }
        graph[module] = {n.removeprefix("polars_npq.") for n in names} & {
            *paths,
            "polars",
        }
    return graph


def test_there_is_no_import_cycle():
    graph = imports()
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(graph)


def test_kernels_know_only_the_row_protocol():
    graph = imports()
    kernels = [
        module
        for module in graph
        if module in PROTOCOL
        or (module.startswith((*TOPICS, "_numerics")) and not module.endswith(OUTWARD))
    ]
    assert len(kernels) > 40
    for module in kernels:
        allowed = {*kernels, "_types", "_errors", "_checks", "_threads"}
        assert graph[module] <= allowed, module


def test_the_engine_and_numerics_know_no_topic():
    for module, names in imports().items():
        if module.startswith(("_engine", "_numerics")):
            assert not [name for name in names if name.startswith(TOPICS)], module
