"""Copies of a sample, one below another: each has the errors that it would have alone."""

import numpy as np
import polars as pl
import pytest

import polars_npq as npq
from polars_npq._engine.spec.spec import Input, Recipe, Spec
from polars_npq._engine.spec.survey import design_inputs, sampling_of
from polars_npq._inference.distributions import student_critical
from polars_npq._inference.limits import of_mean
from polars_npq._inference.score_errors import ScoreErrors
from polars_npq._inference.variance.scores import Values
from polars_npq._rows.results import Table
from polars_npq._rows.rows import Batch
from tests.forms import quietly, streamed

DESIGNS = {
    "weights": {},
    "strata": {"strata": "h", "fpc": 90},
    "clusters": {"strata": "h", "cluster": "c", "fpc": 9},
    "calibrated rows": {"strata": "h", "calibrated_on": ["kind", "x"]},
    "calibrated clusters": {
        "strata": "h",
        "cluster": "c",
        "calibrated_on": ["kind", "x"],
    },
}


@pytest.fixture
def stacked(rng):
    design = {"h": rng.integers(2, size=80), "c": rng.integers(5, size=80)}
    copies = [
        pl.DataFrame(design).with_columns(
            copy=pl.lit(name),
            w=rng.uniform(1, 9, 80),
            y=rng.normal(3, 1, 80),
            x=rng.normal(size=80),
            kind=rng.choice(["a", "b", "c"], 80),
        )
        for name in "zab"
    ]
    return pl.concat(copies).sample(fraction=1, shuffle=True, seed=0)


def errors_of_totals(namespace, survey):
    def kernel(rows, sampling):
        by_copy = rows.map(lambda b: Batch(b.columns, b["copy"]), 3)
        design = ScoreErrors(by_copy, sampling, imputation=np.arange(3))
        total = Values(lambda b: [b["y"]], estimand="total")
        found = design.of([total], skewness=True).result()
        _, upper = of_mean(found, student_critical(0.95, found.df), 0.95)
        fields = {"se": found.se[:, 0], "upper": upper[:, 0]}
        return Table(fields, np.zeros(3, dtype=np.intp))

    def recipe(dtypes):
        sampling = sampling_of(survey, dtypes, imputation="copy")
        fields = {"se": pl.Float64, "upper": pl.Float64}
        return Recipe("table", fields, lambda rows: kernel(rows, sampling))

    inputs = {"y": Input(None, "finite"), "copy": Input(pl.col("copy"), "label")}
    inputs |= design_inputs(None, survey, pl.col("y") > 2, imputation="copy")
    return namespace._run("y", Spec("errors", inputs, recipe), None).lazy().collect()


@pytest.mark.parametrize("design", DESIGNS)
def test_each_copy_is_a_sample(stacked, design):
    survey = npq.Survey("w", **DESIGNS[design])
    options = {"survey": survey, "where": pl.col("y") > 2}
    with quietly():
        alone = pl.concat(
            stacked.filter(copy=name).npq.estimate(
                {"t": npq.of("y").total()}, **options
            )
            for name in "abz"
        )
    for namespace in (stacked.npq, streamed(stacked, 70)):
        got = errors_of_totals(namespace, survey)
        np.testing.assert_allclose(got, alone.select("se", "upper"))


def test_a_row_of_no_copy_is_refused(stacked):
    holed = stacked.with_columns(pl.col("copy").replace("z", None))
    with pytest.raises(ValueError, match='imputation must not be null; column "copy"'):
        errors_of_totals(holed.npq, npq.Survey("w"))
