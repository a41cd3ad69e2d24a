"""The import rules of docs/architecture.md. Folders and topics are discovered."""

import ast
import graphlib
from collections import Counter
from functools import cache
from pathlib import Path

import pytest

import polars_npq

PACKAGE = Path(polars_npq.__file__).parent
# From the bottom up. A folder may import only those before it.
LAYERS = [
    "_base",
    "_arrays",
    "_rows",
    "_ecdf",
    "_inference.variance",
    "_inference.calibration",
    "_inference",
    "_mixtures",
    "_engine.spec",
    "_engine.frames",
    "_engine.scans",
    "_engine.streaming",
    "_engine.forms",
    "_topics",
    "rr",
    "datasets",
    "_tabulation",
    "plot",
    "",
]
# The files and folders of a topic that face polars. Every other file of a topic is a kernel.
OUTWARD = {"api", "specs", "live", "prediction", "language", "binding"}
# This lends kernels polars' count of threads, as a plain number.
LENT = ("_base.threads",)
MOST_MODULES = 13


@cache
def imports(package):
    """Each module's imports of polars and of other modules of the package."""
    paths = {
        ".".join(p.relative_to(package).with_suffix("").parts): p
        for p in package.rglob("*.py")
    }
    graph = {}
    for module, path in paths.items():
        names = set()
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{module} has a relative import"
                names |= {node.module, *(f"{node.module}.{a.name}" for a in node.names)}
        names = {n.removeprefix("polars_npq.") for n in names}
        graph[module] = (names & set(paths)) | (
            {n.split(".")[0] for n in names} & {"polars"}
        )
    return graph


def folder(module):
    return module.rpartition(".")[0]


def topic(module):
    return folder(module).split(".")[:2]


def layer(module):
    name = "_topics" if module.startswith("_topics.") else folder(module)
    assert name in LAYERS, f"give the folder of {module} its place in LAYERS"
    return LAYERS.index(name)


def is_kernel(module):
    if module.startswith("_topics."):
        return OUTWARD.isdisjoint(module.split(".")[2:])
    return layer(module) < LAYERS.index("_engine.spec") and module not in LENT


def faults(graph):
    for module, names in graph.items():
        for name in sorted(names):
            outward = name == "polars" or not (is_kernel(name) or name in LENT)
            if outward and is_kernel(module):
                yield f"the kernel {module} imports {name}"
            elif name == "polars":
                continue
            elif layer(name) > layer(module):
                yield f"{module} imports {name}, which is above it"
            elif layer(name) == layer(module) and topic(name) != topic(module):
                yield f"{module} imports {name}, of another topic"


def test_imports_run_downward_and_kernels_know_no_polars():
    assert list(faults(imports(PACKAGE))) == []


@pytest.mark.parametrize(
    ("module", "line", "fault"),
    [
        ("_topics/new/gini", "import polars as pl", "the kernel"),
        ("_topics/new/gini", "from polars.selectors import all", "the kernel"),
        ("_topics/new/gini", "from polars_npq._engine.spec import spec", "the kernel"),
        ("_topics/new/api", "from polars_npq._topics.old import api", "another topic"),
        ("_arrays/new", "from polars_npq._rows.rows import Rows", "above it"),
    ],
)
def test_a_new_file_that_breaks_a_rule_is_found(tmp_path, module, line, fault):
    files = dict.fromkeys(["_engine/spec/spec", "_topics/old/api", "_rows/rows"], "")
    for name, text in (files | {module: line}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / f"{name}.py").write_text(text)
    (found,) = faults(imports(tmp_path))
    assert fault in found


def test_there_is_no_import_cycle():
    graph = imports(PACKAGE)
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(graph)


def test_no_folder_is_crowded():
    modules = [m for m in imports(PACKAGE) if not m.endswith("__init__")]
    sizes = Counter(map(folder, modules))
    assert {name: n for name, n in sizes.items() if n > MOST_MODULES} == {}


def test_no_two_classes_share_a_name():
    names = Counter(
        node.name.lstrip("_")
        for path in PACKAGE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []
