"""The code in the docstrings, the README, the manual and the examples."""

import doctest
import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest

import polars_npq as npq
from tests.forms import quietly
from tests.test_public_api import public_callables

ROOT = Path(__file__).parents[1]
PAGES = [
    ROOT / "README.md",
    ROOT / "CONTRIBUTING.md",
    *sorted((ROOT / "docs").glob("*.md")),
]
FENCE = re.compile(r"^```(python|pycon)\n(.*?)^```", re.MULTILINE | re.DOTALL)
DOCUMENTED = dict(public_callables())


def run_session(text, name, names):
    test = doctest.DocTestParser().get_doctest(text, {}, name, name, 0)
    test.globs = names
    report = []
    outcome = doctest.DocTestRunner().run(test, out=report.append, clear_globs=False)
    assert outcome.attempted, f"{name} has no example"
    assert not outcome.failed, "".join(report)


@pytest.mark.parametrize("name", DOCUMENTED)
def test_docstring(name):
    run_session(inspect.getdoc(DOCUMENTED[name]), name, {"pl": pl, "npq": npq})


def test_every_docstring_says_where_else_to_look():
    assert not [
        name
        for name, member in DOCUMENTED.items()
        if "See Also\n--------" not in inspect.getdoc(member)
    ]


def test_the_reference_lists_every_public_name_and_no_other():
    page = (ROOT / "docs" / "reference.md").read_text("utf-8")
    public = {re.sub(r"^(expr|frame)\.", "", name) for name in DOCUMENTED}
    public.add("npq.NpqWarning")
    assert set(re.findall(r"^\| `([\w.]+)` \|", page, re.MULTILINE)) == public

    in_full = re.search(r"members: \[(.*)\]", page)[1].split(", ")
    top_level = {name for name in public if re.fullmatch(r"npq\.\w+", name)}
    assert {f"npq.{name}" for name in in_full} == top_level


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if FENCE.search(p.read_text("utf-8"))],
    ids=lambda page: page.name,
)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for kind, code in FENCE.findall(page.read_text("utf-8")):
        if kind == "python":
            exec(code, names)
        else:
            run_session(code, page.name, names)


@pytest.mark.parametrize(
    ("script", "printed"),
    [
        ("quickstart", "934.98"),
        ("survey_analysis", "undeclared work"),
        ("percentile_table", "65 and over"),
        ("table_one", "withheld"),
        ("income_report", "Relative median gap"),
        ("wage_gap", "The unexplained gap"),
        ("out_of_core", "shape: (10, 3)"),
        ("published_numbers", "0.06667"),
    ],
)
def test_example_runs_from_any_folder(script, printed, tmp_path):
    command = [
        sys.executable,
        "-W",
        "error::UserWarning",
        ROOT / "examples" / f"{script}.py",
    ]
    env = {**os.environ, "PYTHONUTF8": "1"}
    assert printed in subprocess.check_output(
        command, cwd=tmp_path, env=env, encoding="utf-8"
    )
    assert not list(tmp_path.iterdir())


def test_every_recipe_runs():
    page = (ROOT / "docs" / "estimates.md").read_text("utf-8")
    table = page[page.index("| to estimate |") :].split("\n\n")[0]
    recipes = re.findall(r"\| `([^`]+)` \|$", table, re.MULTILINE)
    assert len(recipes) == table.count("\n") - 1
    c, y = pl.col, npq.of("income")
    names = {"c": c, "npq": npq, "y": y, "line": 0.6 * y.median()}
    names["groups"] = [y.where(c("arm") == arm) for arm in "AB"]
    people = npq.datasets.simulated_survey(2000).with_columns(
        c("age") - 10,
        year=2019 + c("id") % 2,
        benefit="age",
        marker="food",
        ill=c("income") > 40_000,
        need=20_000,
        y2019="income",
        y2024="age",
    )
    with quietly():
        got = people.npq.estimate({r: eval(r, names) for r in recipes}, by="year")
    assert got["lower"].null_count() == 0
