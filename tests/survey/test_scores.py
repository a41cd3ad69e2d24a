"""The one routine for errors, against a plain version with a matrix of scores."""

from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl
import polars.selectors as cs
import pytest

import polars_npq as npq
from polars_npq._engine.spec.spec import Input, Recipe, Spec
from polars_npq._engine.spec.survey import design_inputs, sampling_of
from polars_npq._inference import score_errors
from polars_npq._inference.error_table import Entry
from polars_npq._inference.score_errors import ScoreErrors
from polars_npq._inference.standard_errors import side_by_side
from polars_npq._inference.turns import Room
from polars_npq._inference.variance import unit_sums
from polars_npq._inference.variance.pools import GroupPairs
from polars_npq._inference.variance.scores import Among, AtMost, Values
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
ENTRIES = [Entry("shares", 0), Entry("shares", 1), Entry("mean"), Entry("total")]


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


def table_of(namespace, survey, ask, counts=None, n_parts=2, **options):
    """The table that `ask` gets of a `ScoreErrors` whose groups are the column "part"."""
    found = []

    def kernel(rows, sampling):
        parts = rows.map(lambda b: Batch(b.columns, b["part"].astype(np.intp)), n_parts)
        found.append(ask(ScoreErrors(parts, sampling, **options)).result())
        return Table({"done": np.zeros(1)})

    def recipe(dtypes):
        sampling = sampling_of(survey, dtypes)
        return Recipe("record", {"done": pl.Float64}, lambda r: kernel(r, sampling))

    inputs = {"y": Input(None, "finite"), "part": Input(pl.col("part"), "finite")}
    inputs |= design_inputs(None if survey else "w", survey, None, counts)
    namespace._run("y", Spec("errors", inputs, recipe), None).lazy().collect()
    return found[-1]


def errors_of(namespace, survey, counts=None, coefficients=None):
    """Two indicators, a mean over a domain and a total over it, in each of two parts.

    Returns their errors, and the matrix of their covariances.
    """
    scores = {
        "shares": AtMost("y", THRESHOLDS, tied=np.tile([1, 0.25], (2, 1))),
        "mean": Values(lambda b: [b["y"] ** 2], domain=positive),
        "total": Values(lambda b: [b["y"]], domain=positive, estimand="total"),
    }
    groups = np.arange(2 if coefficients is None else 1)
    across = GroupPairs.within(0 * groups)

    def ask(errors):
        return errors.table(scores, jointly=[ENTRIES], across=across, skewness=True)

    table = table_of(namespace, survey, ask, counts, coefficients=coefficients)
    matrix = table.matrix(ENTRIES, groups[None]).reshape(4 * len(groups), -1)
    return side_by_side([table.errors(key) for key in scores]), matrix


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
    return covariance_of_totals(df, u, design)


def covariance_of_totals(df, u, design):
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
        got, matrix = errors_of(namespace, DESIGNS[design], counts)
        np.testing.assert_allclose(got.value.ravel(), values)
        np.testing.assert_allclose(matrix, want, atol=1e-10)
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
    got, matrix = errors_of(df.npq, DESIGNS[design], coefficients=np.array([1.5, -0.5]))
    mix = np.hstack([1.5 * np.eye(4), -0.5 * np.eye(4)])
    want = mix @ plain_covariance(df, design) @ mix.T
    np.testing.assert_allclose(got.value[0], mix @ estimates(df, df["w"].to_numpy())[0])
    np.testing.assert_allclose(got.se[0] ** 2, np.diag(want))
    np.testing.assert_allclose(matrix, want)


def test_scores_of_one_kind_are_joined_and_keep_their_variables():
    batch = Batch({"y": np.array([0.0, 1, 2]), "code": np.arange(3)}, np.zeros(3, int))
    for first, second, want in [
        (Values(lambda b: [b["y"]]), Values(lambda b: [-b["y"]]), [[0, 1, 2], [0, -1, -2]]),
        (AtMost("y", np.ones((1, 1))), AtMost("y", np.zeros((1, 1))), [[1, 1, 0], [1, 0, 0]]),
        (Among("code", np.array([2])), Among("code", np.array([0])), [[0, 0, 1], [1, 0, 0]]),
    ]:  # fmt: skip
        assert first.kind == second.kind != replace(second, domain=positive).kind
        joined = first.joined([first, second])
        np.testing.assert_array_equal(list(joined.variables(batch, np.arange(2))), want)


@pytest.mark.parametrize("design", ["strata", "clusters", "replicates"])
@pytest.mark.parametrize("least_products", [0, 10**9])
def test_many_scores_across_many_groups(df, design, least_products, rng, monkeypatch):
    monkeypatch.setattr(unit_sums, "_LEAST_PRODUCTS", least_products)
    df = df.with_columns(part=rng.integers(5, size=150))
    cuts, family = np.array([-1, 0.5, 0]), np.array([7, 3, 7, -1, 7])
    scores = {cut: AtMost("y", np.full((5, 1), cut)) for cut in cuts}
    entries = [Entry(cut) for cut in cuts]

    def ask(errors):
        return errors.table(scores, jointly=[entries], across=GroupPairs.within(family))

    table, groups = table_of(df.npq, DESIGNS[design], ask, n_parts=5), [4, 0, 2]
    z = np.tile(df.select("y").to_numpy() <= cuts, 3)
    inside = df.select("part").to_numpy() == np.repeat(groups, 3)

    def shares(column):
        w = df.select(column).to_numpy() * inside
        return w / w.sum(axis=0)

    value = (shares("w") * z).sum(axis=0)
    if design == "replicates":
        gaps = np.array([(shares(f"r{r}") * z).sum(axis=0) - value for r in range(20)])
        want = 0.1 * gaps.T @ gaps
    else:
        want = covariance_of_totals(df, shares("w") * (z - value), design)
    got = table.matrix(entries, np.array([groups])).reshape(9, 9)
    np.testing.assert_allclose(got, want, atol=1e-14)


@pytest.mark.parametrize("design", DESIGNS)
def test_a_covariance_that_was_not_computed_is_an_error(df, design):
    scores = {cut: AtMost("y", np.full((3, 1), cut)) for cut in range(3)}
    a, b, c = map(Entry, scores)
    zero, one, two = np.arange(3)[:, None]

    def ask(errors):
        return errors.table(scores, jointly=[[a, b]], across=GroupPairs(zero, one))

    table = table_of(df.with_columns(part="h").npq, DESIGNS[design], ask, n_parts=3)
    assert table.covariance(b, a, one, zero) == table.covariance(a, b, zero, one)
    for question in [(a, c, zero), (c, c, zero, one), (a, b, zero, two)]:
        with pytest.raises(LookupError, match="not computed"):
            table.correlation(*question)
    with pytest.raises(LookupError, match="not computed"):
        table.covariance(a, b, zero, simple=True)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("counts", [None, "times"])
def test_a_tilt_is_as_other_weights_for_those_scores_alone(df, design, counts):
    def tilt(batch):
        return np.where(positive(batch), np.exp(batch["y"]), np.nan)

    def table(frame, tilt):
        scores = {
            "mean": Values(lambda b: [b["y"]], domain=positive, tilt=tilt),
            "share": AtMost("y", THRESHOLDS + 1.2, domain=positive, tilt=tilt),
            "untilted": Values(lambda b: [b["y"]], domain=positive),
        }
        options = {"jointly": [[Entry("mean"), Entry("share")]], "skewness": True}
        ask = partial(ScoreErrors.table, scores=scores, **options)
        return table_of(frame.npq, DESIGNS[design], ask, counts)

    reweighted = df.with_columns(cs.matches("^(w|r.*)$") * pl.col("y").exp())
    got, as_given, want = table(df, tilt), table(df, None), table(reweighted, None)
    for key, other in [("mean", want), ("share", want), ("untilted", as_given)]:
        for field in ("value", "se", "df", "n", "n_effective", "skewness"):
            np.testing.assert_allclose(
                getattr(got.errors(key), field),
                getattr(other.errors(key), field),
                rtol=1e-6,
            )
    pair = Entry("mean"), Entry("share"), np.arange(2)
    np.testing.assert_allclose(got.covariance(*pair), want.covariance(*pair))


@pytest.mark.parametrize("design", DESIGNS)
def test_wide_scores_are_cut_into_runs_that_meet_in_turns(df, design, monkeypatch):
    centre = np.tile([0.2, 0.4, 0.6], (2, 1))
    cuts, tied = np.tile([0.0, 0.0, 1.0], (2, 1)), np.tile([0.3, 0.8, 0.5], (2, 1))
    scores = {
        "shares": AtMost("y", cuts, tied, centre=centre),
        "powers": Values(lambda b: [b["y"] ** k for k in (1, 2, 3)], 3, centre=centre),
    }
    entries = [Entry(key, j) for key in scores for j in range(3)]

    def matrix():
        across = GroupPairs.within(np.zeros(2))
        ask = partial(
            ScoreErrors.table, scores=scores, jointly=[entries], across=across
        )
        return table_of(df.npq, DESIGNS[design], ask).matrix(
            entries, np.array([[0, 1]])
        )

    want = matrix()
    monkeypatch.setattr(score_errors, "Room", lambda _, *sizes: Room(1, *sizes))
    np.testing.assert_allclose(matrix(), want, atol=1e-14)


def test_products_of_indicators_come_from_their_table(rng):
    y, code = rng.integers(4, size=(2, 60))
    batch = Batch({"y": y * 1.0, "code": code}, np.zeros(60, int))
    w, centre = rng.uniform(size=60), rng.uniform(size=(1, 3))
    j, k = np.indices((3, 3)).reshape(2, -1)
    for scores in [
        Among("code", np.array([2, 0, 2])),
        AtMost("y", np.array([[2.0, 0, 1]])),
        AtMost("y", np.array([[2.0, 1, 2]]), np.array([[0.3, 0.5, 0.9]])),
    ]:
        slot, _ = scores.entries(batch, batch.group)
        table = np.bincount(slot, w, scores.shape[1])[None]
        z = np.array(list(scores.variables(batch, np.arange(3)))) - centre.T
        got = scores.centred_products(table, np.zeros(1, int), centre, j, k)
        np.testing.assert_allclose(got.reshape(3, 3), (w * z) @ z.T)
