"""The tables of docs/trust.md: coverage and size, by seeded simulation.

Run `python benchmarks/trust.py`, or name some modules of `trust_cases` to run just those.
"""

import argparse
import importlib
import pkgutil
from collections import defaultdict

import trust_cases
from harness import heading, row
from trust_cases import KINDS, Case, Figures, Rejections

LEAST_COVERAGE, MOST_SIZE, MOST_SILENT = 0.92, 0.075, 0.08
FIGURES = "coverage", "silent misses", "null", "warned", "width"


def marked(rate, holds):
    return f"{rate:.1%}" if holds else f"**{rate:.1%}**"


def shown(case):
    holds = case.rate <= MOST_SIZE if case.is_test else case.rate >= LEAST_COVERAGE
    return marked(case.rate, holds) + " W" * bool(case.warned)


def worst(cases):
    if not cases:
        return ""
    return shown(max(cases, key=lambda c: c.rate if c.is_test else -c.rate))


def worst_figures(rows):
    coverage, silent = min(r.coverage for r in rows), max(r.silent for r in rows)
    return (
        f"{coverage:.1%}",
        marked(silent, silent <= MOST_SILENT),
        f"{max(r.null for r in rows):.0%}",
        f"{max(r.warned for r in rows):.0%}",
        f"{max(r.width for r in rows):.2f}",
    )


def print_figures(found, every_setting):
    tables = defaultdict(lambda: defaultdict(list))
    for each in found:
        statistic = each.detail if every_setting and each.detail else each.statistic
        tables[each.title][each.setting, statistic].append(each)
    for title, rows in tables.items():
        heading(title, "sample", "statistic", *FIGURES)
        last = None
        for (setting, statistic), own in rows.items():
            row("" if setting == last else setting, statistic, *worst_figures(own))
            last = setting


def size_and_power(cell):
    warning = " W" * (cell.warned > 0.5)
    return f"{marked(cell.size, cell.size <= MOST_SIZE)}{warning} ({cell.power:.0%})"


def print_rejections(cells, every_setting):
    tables = defaultdict(lambda: defaultdict(dict))
    for cell in cells:
        tables[cell.title][cell.setting][cell.statistic] = size_and_power(cell)
    for title, rows in tables.items():
        statistics = list({name: None for texts in rows.values() for name in texts})
        heading(f"{title}: size (power)", "sample", *statistics)
        for setting, texts in rows.items():
            row(setting, *(texts.get(name, "") for name in statistics))
    if every_setting and cells:
        heading("The settings of those tests", "sample", *Rejections._fields[2:])
        for _, setting, statistic, *rates in cells:
            row(setting, statistic, *(f"{rate:.1%}" for rate in rates))


def print_worst(title, cases):
    kinds = sorted({case.kind for case in cases}, key=KINDS.index)
    heading(title, "method", *kinds)
    for method in dict.fromkeys(case.method for case in cases):
        own = [case for case in cases if case.method == method]
        row(method, *(worst([c for c in own if c.kind == kind]) for kind in kinds))


def print_cases(cases, every_setting):
    for title, is_test in (("Coverage of intervals", False), ("Size of tests", True)):
        if some := [case for case in cases if case.is_test == is_test]:
            print_worst(title, some)
    if every_setting and cases:
        heading("The settings", "method", "kind", "simulated data", "rate")
        for case in cases:
            row(case.method, case.kind, case.setting, shown(case))


def main():
    known = [module.name for module in pkgutil.iter_modules(trust_cases.__path__)]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("topics", nargs="*", default=known, help=", ".join(known))
    parser.add_argument("--trials", type=int, default=2000)
    parser.add_argument("--settings", action="store_true", help="list every setting")
    options = parser.parse_args()
    found = [
        each
        for topic in options.topics
        for each in importlib.import_module(f"trust_cases.{topic}").cases(
            options.trials
        )
    ]
    of_figures = [each for each in found if isinstance(each, Figures)]
    print_figures(of_figures, every_setting=False)
    if options.settings:
        print_figures([each for each in of_figures if each.detail], every_setting=True)
    of_tests = [cell for cell in found if isinstance(cell, Rejections)]
    print_rejections(of_tests, options.settings)
    print_cases([each for each in found if isinstance(each, Case)], options.settings)


if __name__ == "__main__":
    main()
