"""The one routine for errors, against a plain version with a matrix of scores."""

import numpy as np
import polars as pl
import polars.selectors as cs
import pytest

import polars_npq as npq
from polars_npq._engine.spec.spec import Input, Recipe, Spec
from polars_npq._engine.spec.survey import design_inputs, sampling_of
from polars_npq._inference.score_errors import ScoreErrors
from polars_npq._inference.variance.scores import AtMost, Values
from polars_npq._rows.results import Table
from polars_npq._rows.rows import Batch
from tests import plain
from tests.forms import streamed

DESIGNS = {
    "weights": None,
    "strata": npq.Survey("w", strata="h"),
    "clusters": npq.Survey("w", strata="h", cluster="c"),
    "replicates": npq.Survey("w", replicates=cs.starts_with("r"), scale=0.1),
}
THRESHOLDS = np.array([[1.0, -1.0], [0.0, 0.5]])
PAIRS = [(j, k) for j in range(4) for k in range(4)]


@pytest.fixture
def df(rng):
    h, c, w = (
        rng.integers(3, size=150),
        rng.integers(4, size=150),
        rng.uniform(1, 9, 150),
    )
    factors = rng.uniform(0.2, 1.8, (12, 20))[4 * h + c]
    columns = {"h": h, "c": c, "w": w, "part": rng.integers(2, size=150)}
    columns |= {"y": rng.normal(size=150).round(1), "times": rng.integers(4, size=150)}
    return pl.DataFrame(columns | {f"r{r}": w * factors[:, r] for r in range(20)})


def positive(batch):
    return batch["y"] > 0


def errors_of(namespace, survey, counts=None, coefficients=None):
    """Two indicators, a mean over a domain and a total over it, in each of two parts."""
    found = []

    def kernel(rows, sampling):
        parts = rows.map(lambda b: Batch(b.columns, b["part"].astype(np.intp)), 2)
        scores = [
            AtMost("y", THRESHOLDS, tied=np.tile([1, 0.25], (2, 1))),
            Values(lambda b: [b["y"] ** 2], domain=positive),
            Values(lambda b: [b["y"]], domain=positive, estimand="total"),
        ]
        design = ScoreErrors(parts, sampling, coefficients=coefficients)
        pairs = {"pairs": [(0, 2)]}
        if coefficients is None:
            pairs = {"pairs": PAIRS, "across": PAIRS, "other": np.array([1, 0])}
        found.append(design.of(scores, **pairs, skewness=True).result())
        return Table({"done": np.zeros(1)})

    def recipe(dtypes):
        sampling = sampling_of(survey, dtypes)
        return Recipe("record", {"done": pl.Float64}, lambda r: kernel(r, sampling))

    inputs = {"y": Input(None, "finite"), "part": Input(pl.col("part"), "finite")}
    inputs |= design_inputs(None if survey else "w", survey, None, counts)
    namespace._run("y", Spec("errors", inputs, recipe), None).lazy().collect()
    return found[-1]


def estimates(df, w):
    """The eight estimates, their rows' scores, and their domains."""
    y, values, scores, domains = df["y"].to_numpy(), [], [], []
    for part, (a, b) in enumerate(THRESHOLDS):
        own = df["part"].to_numpy() == part
        means = [(y <= a, own), ((y < b) + (y == b) / 4, own), (y**2, own & (y > 0))]
        for z, inside in means:
            values.append(np.average(z, weights=w * inside))
            scores.append(w * inside * (z - values[-1]) / (w * inside).sum())
            domains.append(inside)
        scores.append(w * y * inside)
        values.append(scores[-1].sum())
        domains.append(own)
    return np.array(values), np.array(scores).T, np.array(domains).T


def plain_covariance(df, design):
    values, u, domains = estimates(df, df["w"].to_numpy())
    if design == "replicates":
        gaps = [
            estimates(df, r.to_numpy())[0] - values
            for r in df.select(cs.starts_with("r"))
        ]
        return 0.1 * np.transpose(gaps) @ gaps
    if design == "weights":
        n = domains.sum(axis=0)
        u = (u - u.sum(axis=0) / n) * domains * np.sqrt(n / (n - 1))
        return u.T @ u
    covariance = 0
    for h in range(3):
        t, c = u[df["h"] == h], df.filter(h=h)["c"].to_numpy()
        if design == "clusters":
            t = np.array([t[c == each].sum(axis=0) for each in np.unique(c)])
        covariance += len(t) * np.cov(t.T)
    return covariance


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("counts", [None, "times"])
def test_against_the_plain_matrix(df, design, counts):
    rows = df[np.arange(150).repeat(df["times"])] if counts else df
    values, u, domains = estimates(rows, rows["w"].to_numpy())
    want = plain_covariance(rows, design)
    for namespace in (df.npq, streamed(df, 60)):
        got = errors_of(namespace, DESIGNS[design], counts)
        np.testing.assert_allclose(got.value.ravel(), values)
        (a, ab), (b, ba) = got.covariance.reshape(2, 2, 4, 4)
        np.testing.assert_allclose(np.block([[a, ab], [ba, b]]), want, atol=1e-10)
        np.testing.assert_allclose(got.se.ravel() ** 2, np.diag(want))
    inside, w = domains[:, 6], rows["w"].to_numpy()
    assert (got.n[1, 2], got.weight[1, 2], got.n_effective[1, 2]) == pytest.approx(
        (inside.sum(), w[inside].sum(), plain.kish(w[inside]))
    )
    clusters = rows.filter(inside).n_unique(["h", "c"])
    df_left = {"weights": inside.sum() - 1, "strata": inside.sum() - 3}
    df_left |= {"clusters": clusters - 3, "replicates": clusters - 1}
    assert got.design_df[1, 2] == df_left[design]
    t = u[:, 6]
    if design == "clusters":
        totals = rows.with_columns(t=t).group_by("h", "c").agg(pl.sum("t"))
        t = totals.select(pl.col("t") - pl.col("t").mean().over("h"))["t"].to_numpy()
    if design == "strata":
        t = (
            rows.with_columns(t=t)
            .select(pl.col("t") - pl.col("t").mean().over("h"))["t"]
            .to_numpy()
        )
    assert got.skewness[1, 2] == pytest.approx((t**3).sum() / (t**2).sum() ** 1.5)


@pytest.mark.parametrize("design", DESIGNS)
def test_a_combination_of_parts(df, design):
    got = errors_of(df.npq, DESIGNS[design], coefficients=np.array([1.5, -0.5]))
    mix = np.hstack([1.5 * np.eye(4), -0.5 * np.eye(4)])
    want = mix @ plain_covariance(df, design) @ mix.T
    np.testing.assert_allclose(got.value[0], mix @ estimates(df, df["w"].to_numpy())[0])
    np.testing.assert_allclose(got.se[0] ** 2, np.diag(want))
    assert got.covariance.item() == pytest.approx(want[0, 2])
