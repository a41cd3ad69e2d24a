import numpy as np
import polars as pl
import pytest

import polars_npq as npq


def test_engel_is_statsmodels_copy():
    theirs = pytest.importorskip("statsmodels.api").datasets.engel.load_pandas().data
    np.testing.assert_array_equal(npq.datasets.engel(), theirs[["income", "foodexp"]])


def test_the_simulated_survey_is_seeded_and_as_described():
    df = npq.datasets.simulated_survey(40_000)
    assert df.equals(npq.datasets.simulated_survey(40_000, seed=0))
    assert not df.equals(npq.datasets.simulated_survey(40_000, seed=1))
    assert npq.datasets.simulated_survey(0).schema == df.schema
    assert df.n_unique(["stratum", "cluster"]) == 80
    assert df["income"].max() == 200_000
    assert (df["income"] % 1000 == 0).mean() > 0.75
    assert df.select(pl.col("income", "food").is_null().mean()).row(0) == pytest.approx(
        (0.06, 0.03), abs=0.005
    )
    means = df.group_by("arm").agg(pl.mean("answer")).sort("arm")["answer"]
    assert means.to_list() == pytest.approx(
        [0.8 * 4 + 0.2 * 9, 0.2 * 4 + 0.8 * 9], abs=0.1
    )
