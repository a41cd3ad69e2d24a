"""Errors under calibrated weights, against residuals that are formed row by row."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import polars_npq as npq
from polars_npq._engine.spec.spec import Input, Recipe, Spec
from polars_npq._engine.spec.survey import design_inputs, sampling_of
from polars_npq._inference.calibration import whole_sample
from polars_npq._inference.score_errors import ScoreErrors
from polars_npq._inference.variance.pools import Pools
from polars_npq._inference.variance.scores import AtMost, Values
from polars_npq._rows.results import Table
from polars_npq._rows.rows import Batch
from tests.forms import streamed
from tests.survey.test_scores import errors_of, estimates

SURVEY = npq.Survey(
    "w", strata="h", calibrated_on=["kind", "x", "sex"], base_weights="d"
)
DESIGNS = {
    "strata": SURVEY,
    "clusters": replace(SURVEY, cluster="c"),
    # The last stratum has one cluster.
    "adjust": replace(SURVEY, cluster="lone", lonely="adjust"),
}


@pytest.fixture
def df(rng):
    n = 150
    h, c, x = rng.integers(3, size=n), rng.integers(4, size=n), rng.normal(size=n)
    columns = {"h": h, "c": c, "lone": c * (h < 2), "x": x}
    columns |= {"w": rng.uniform(1, 9, n), "d": rng.uniform(1, 9, n)}
    columns |= {
        "kind": rng.choice(["a", "b", "c"], n),
        "sex": rng.choice(["f", "m"], n),
    }
    columns |= {"part": rng.integers(2, size=n), "times": rng.integers(4, size=n)}
    return pl.DataFrame(columns | {"y": (x + rng.normal(size=n)).round(1)})


def plain_covariance(df, u, design):
    """The covariances of the totals of the residuals of the scores u."""
    w, root = df.select("w").to_numpy(), df.select("d").to_numpy() ** 0.5
    X = df.select("kind", "sex").to_dummies().with_columns(df["x"]).to_numpy()
    e = u - w * X @ np.linalg.lstsq(X * root, u / w * root)[0]
    unit = {"strata": np.arange(len(df)), "clusters": df["c"], "adjust": df["lone"]}[
        design
    ]
    keys, place = np.unique(
        np.column_stack([df["h"], unit]), axis=0, return_inverse=True
    )
    t = np.array([e[place.ravel() == k].sum(axis=0) for k in range(len(keys))])
    same = keys[:, :1] == keys[:, 0]
    n = same.sum(axis=1, keepdims=True)
    t -= np.where(n > 1, same @ t / n, t.mean(axis=0))
    return t.T @ (t * n / (n - 1).clip(1))


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("counts", [None, "times"])
def test_against_the_plain_matrix(df, design, counts, monkeypatch):
    rows = df[np.arange(150).repeat(df["times"])] if counts else df
    u = estimates(rows, rows["w"].to_numpy())[1]
    want = plain_covariance(rows, u, design)
    for namespace in (df.npq, streamed(df, 60)):
        got = errors_of(namespace, DESIGNS[design], counts)
        (a, ab), (b, ba) = got.covariance.reshape(2, 2, 4, 4)
        np.testing.assert_allclose(np.block([[a, ab], [ba, b]]), want, atol=1e-9)
        np.testing.assert_allclose(got.se.ravel() ** 2, np.diag(want))
        # The second form keeps the clusters' totals as those of very many are kept.
        monkeypatch.setattr(whole_sample, "_MOST_DENSE", 0)
        monkeypatch.setattr(whole_sample, "_DENSE_SHARE", 1)


@pytest.mark.parametrize("design", DESIGNS)
def test_a_combination_of_parts(df, design):
    got = errors_of(df.npq, DESIGNS[design], coefficients=np.array([1.5, -0.5]))
    mix = np.hstack([1.5 * np.eye(4), -0.5 * np.eye(4)])
    want = plain_covariance(df, estimates(df, df["w"].to_numpy())[1] @ mix.T, design)
    np.testing.assert_allclose(got.se[0] ** 2, np.diag(want))
    assert got.covariance.item() == pytest.approx(want[0, 2])


@pytest.mark.parametrize("design", DESIGNS)
def test_scores_that_pool_the_groups(df, design):
    found, everyone = [], Pools(np.zeros(2, dtype=np.intp), 1)

    def kernel(rows, sampling):
        parts = rows.map(lambda b: Batch(b.columns, b["part"].astype(np.intp)), 2)
        scores = [
            Values(lambda b: [b["y"]]),
            Values(lambda b: [b["y"]], pools=everyone),
            AtMost("y", np.zeros((1, 1)), pools=everyone),
        ]
        errors = ScoreErrors(parts, sampling, pooled=True)
        found.append(errors.of(scores, pairs=[(0, 1), (0, 2), (1, 2)]).result())
        return Table({"done": np.zeros(1)})

    def recipe(dtypes):
        sampling = sampling_of(DESIGNS[design], dtypes)
        return Recipe("record", {"done": pl.Float64}, lambda r: kernel(r, sampling))

    inputs = {"y": Input(None, "finite"), "part": Input(pl.col("part"), "finite")}
    inputs |= design_inputs(None, DESIGNS[design], None)
    df.npq._run("y", Spec("errors", inputs, recipe), None)
    y, w, part = df.select("y", "w", "part").to_numpy().T
    for group in range(2):
        means = (y, w * (part == group)), (y, w), (y <= 0, w)
        u = [own * (z - np.average(z, weights=own)) / own.sum() for z, own in means]
        want = plain_covariance(df, np.transpose(u), design)
        np.testing.assert_allclose(found[0].se[group] ** 2, np.diag(want))
        np.testing.assert_allclose(
            found[0].covariance[group], want[np.triu_indices(3, 1)]
        )
