"""`equality_test` against R's survey 4.5, and against the published reference values.

`Rscript r_svychisq.R > r_svychisq.csv` makes the numbers, from the same simulated tables.
"""

from pathlib import Path

import numpy as np
import polars as pl
import polars.selectors as cs
import pytest

import polars_npq as npq
from tests.forms import in_every_form, quietly

R = pl.read_csv(Path(__file__).with_name("r_svychisq.csv"))
FIELDS = ["f", "df1", "df2", "pvalue"]
TABLE = {"table": npq.of("y").proportions()}
CLUSTERS = npq.Survey("w", strata="h", cluster="c")
DESIGNS = {
    "weights": {"weights": "w"},
    "clusters": {"survey": CLUSTERS},
    "two_stages": {
        "survey": npq.Survey("w", strata="h", cluster=["c", "s"], fpc=["n1", "n2"])
    },
    "domain": {"survey": CLUSTERS, "where": "inside"},
    "jackknife": {
        "survey": npq.Survey(
            "w",
            replicates=cs.matches(r"^r\d"),
            replicate_method="jk1",
            replicate_factors=True,
        )
    },
}


def random_table(seed):
    u = [seed * 7919 * pow(16807, i, 2**31 - 1) % (2**31 - 1) for i in range(1, 961)]
    u = np.reshape(u, (4, 240)) / (2**31 - 1)
    i = np.arange(240)
    c = i // 15
    sample = np.floor((2 + seed % 4) * u[0] ** 1.5).astype(int)
    y = np.floor((3 + seed % 3) * (0.7 * u[1] + 0.3 * (c % 3) / 2) ** 2).astype(int)
    columns = {
        "seed": seed,
        # Each table has strata of its own, so that one call can test them all.
        "h": 4 * seed + i // 60,
        "c": c,
        "s": i // 5,
        "n1": 9,
        "n2": 7,
        "sample": sample,
        "y": np.where((sample == 1) & (y == 2), 0, y),
        "w": 1 + np.floor(20 * u[2] ** 2),
        "inside": (u[3] < 0.7) & (c != 5),
    }
    return pl.DataFrame(columns | {f"r{r}": (c != r) * 16 / 15 for r in range(16)})


TABLES = pl.concat(random_table(seed) for seed in range(1, 13))


@pytest.mark.parametrize("design", DESIGNS)
def test_random_tables_with_empty_cells_are_as_in_r(design):
    want = R.filter(design=design)
    assert want["empty"].min() > 0
    with quietly():
        got = TABLES.npq.equality_test(
            TABLE, "sample", method="rao_scott", by="seed", **DESIGNS[design]
        )
    np.testing.assert_allclose(got.select(FIELDS), want.select(FIELDS), rtol=1e-8)


def test_every_form_gives_the_numbers_of_r():
    with quietly():
        got = in_every_form(
            random_table(3),
            "equality_test",
            TABLE,
            "sample",
            method="rao_scott",
            **DESIGNS["jackknife"],
        )
    want = R.filter(design="jackknife", seed=3)
    np.testing.assert_allclose(got.select(FIELDS), want.select(FIELDS), rtol=1e-8)


HIGH = npq.of(pl.col("api00") >= 700).proportions()


@pytest.mark.parametrize(
    ("statistic", "method", "want"),
    [
        (HIGH, "adjusted", (0.97900908, 2, 0.38817657)),
        (HIGH, "rao_scott", (0.73735376, 1.89517075, 0.48105459)),
        (npq.of("api00").mean(), "adjusted", (1.27644538, 2, 0.29476787)),
    ],
)
def test_schools_by_type(reference_data, statistic, method, want):
    survey = npq.Survey("pw", cluster="dnum", fpc="fpc")
    with quietly():
        got = reference_data("apiclus1").npq.equality_test(
            statistic, "stype", method=method, survey=survey
        )
    assert got.select("f", "df1", "pvalue").row(0) == pytest.approx(want, rel=1e-7)


def test_diabetes_by_race(reference_data):
    people = reference_data("nhanes_2009_2012")
    for method, want in {
        "adjusted": (12.026637, 2.561213, 4.43397e-6),
        "rao_scott": (22.527607, 3.035568, 2.62817e-11),
    }.items():
        with quietly():
            got = people.npq.equality_test(
                npq.of("Diabetes").proportions(),
                "Race1",
                method=method,
                survey=npq.Survey("WTMEC2YR", strata="SDMVSTRA", cluster="SDMVPSU"),
                where=pl.col("Age") >= 60,
            )
        got = got.select("f", "df1", "pvalue").row(0)
        assert got == pytest.approx(want, rel=2e-6, abs=0)
