"""Errors under calibrated weights, against residuals that are formed row by row."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import polars_npq as npq
from polars_npq._inference.calibration import whole_sample
from polars_npq._inference.error_table import Entry
from polars_npq._inference.variance.pools import Pools
from polars_npq._inference.variance.scores import AtMost, Values
from tests.forms import streamed
from tests.survey.test_scores import errors_of, estimates, table_of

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
        got, matrix = errors_of(namespace, DESIGNS[design], counts)
        np.testing.assert_allclose(matrix, want, atol=1e-9)
        np.testing.assert_allclose(got.se.ravel() ** 2, np.diag(want))
        # The second form keeps the clusters' totals as those of very many are kept.
        monkeypatch.setattr(whole_sample, "_MOST_DENSE", 0)
        monkeypatch.setattr(whole_sample, "_DENSE_SHARE", 1)


@pytest.mark.parametrize("design", DESIGNS)
def test_a_combination_of_parts(df, design):
    got, matrix = errors_of(df.npq, DESIGNS[design], coefficients=np.array([1.5, -0.5]))
    mix = np.hstack([1.5 * np.eye(4), -0.5 * np.eye(4)])
    want = plain_covariance(df, estimates(df, df["w"].to_numpy())[1] @ mix.T, design)
    np.testing.assert_allclose(got.se[0] ** 2, np.diag(want))
    np.testing.assert_allclose(matrix, want)


@pytest.mark.parametrize("design", DESIGNS)
def test_scores_that_pool_the_groups(df, design):
    everyone = Pools(np.zeros(2, dtype=np.intp), 1)
    scores = {
        "mean": Values(lambda b: [b["y"]]),
        "overall mean": Values(lambda b: [b["y"]], pools=everyone),
        "overall share": AtMost("y", np.zeros((1, 1)), pools=everyone),
    }
    entries = [Entry(key) for key in scores]

    def ask(errors):
        return errors.table(scores, jointly=[entries])

    table = table_of(df.npq, DESIGNS[design], ask, pooled=True)
    se = np.hstack([table.errors(key).se for key in scores])
    y, w, part = df.select("y", "w", "part").to_numpy().T
    for group in range(2):
        means = (y, w * (part == group)), (y, w), (y <= 0, w)
        u = [own * (z - np.average(z, weights=own)) / own.sum() for z, own in means]
        want = plain_covariance(df, np.transpose(u), design)
        np.testing.assert_allclose(se[group] ** 2, np.diag(want))
        matrix = table.matrix(entries, np.array([[group]]))
        np.testing.assert_allclose(matrix.squeeze(), want)
