"""A curve stays within the memory limit, however many its points and the clusters."""

import tracemalloc

import numpy as np
import polars as pl
import polars.selectors as cs
import pytest

import polars_npq as npq
from polars_npq._inference import score_errors
from tests.forms import assert_same, quietly

REPLICATES = cs.matches(r"^r\d+$")
DESIGNS = {
    "strata": npq.Survey("w", strata="region"),
    "replicates": npq.Survey("w", replicates=REPLICATES, scale=0.25),
    "calibrated": npq.Survey("w", cluster="region", calibrated_on="side"),
}
y, x = npq.of("y"), npq.of("x")


def households(rng, n):
    w = rng.uniform(1, 3, n)
    return pl.DataFrame(
        {
            "y": rng.lognormal(size=n),
            "x": rng.lognormal(size=n),
            "w": w,
            "kind": rng.choice(list("abcdefghijkl"), n),
            "side": rng.choice(["left", "right"], n),
            "region": rng.integers(10, size=n),
            "home": np.arange(n) // 2,
            "street": np.arange(n) // 4,
            **{f"r{r}": w * rng.uniform(0.5, 1.5, n) for r in range(4)},
        }
    )


@pytest.mark.parametrize("design", DESIGNS)
def test_a_long_curve_holds_few_of_its_columns_at_once(rng, design):
    df, lines = households(rng, 20_000), np.linspace(0.5, 3, 150)
    call = df.lazy().npq.using(memory_limit="12MB").estimate
    with quietly():
        call({"imports": y.mean()}, survey=DESIGNS[design]).collect()
        tracemalloc.start()
        got = call(
            {"gap": y.poverty_gap(list(lines))}, survey=DESIGNS[design]
        ).collect()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    # A column for each point would be 24 MB.
    assert peak < 12e6
    gaps = (1 - df.select("y").to_numpy() / lines).clip(0)
    want = np.average(gaps, axis=0, weights=df["w"])
    np.testing.assert_allclose(got["estimate"], want)
    if design == "replicates":
        others = [np.average(gaps, axis=0, weights=r) for r in df.select(REPLICATES)]
        np.testing.assert_allclose(got["se"] ** 2, ((others - want) ** 2).mean(axis=0))


def test_categories_and_thresholds_in_many_clusters(rng):
    df, cuts = households(rng, 6000), np.linspace(0.2, 4, 20)
    report = {"kind": npq.of("kind").proportions(), "cdf": y.cdf(list(cuts))}
    limited = df.lazy().npq.using(memory_limit="8MB")
    got = limited.estimate(report, survey=npq.Survey("w", cluster="home")).collect()
    z = np.hstack(
        [
            df.select("kind").to_numpy() == list("abcdefghijkl"),
            df[["y"]].to_numpy() <= cuts,
        ]
    )
    w = df.select("w").to_numpy() / df["w"].sum()
    share = (w * z).sum(axis=0)
    by_home = (w * (z - share)).reshape(3000, 2, -1).sum(axis=1)
    np.testing.assert_allclose(got["estimate"], share)
    np.testing.assert_allclose(got["se"] ** 2, 3000 * by_home.var(axis=0, ddof=1))


CUTS = [0.5, 1.0, 1.5, 2.0]
REPORT = {
    "kind": npq.of("kind").proportions(),
    "paired": y.poverty_gap(CUTS) / y.cdf(CUTS),
    "against one": y.cdf(CUTS) - x.cdf(1.0).over(),
    "quantile": y.quantile([0.3, 0.6]) / x.median(),
    "ratio": y.total() / x.total(),
}


@pytest.mark.parametrize(
    "survey",
    [
        npq.Survey("w", strata="street"),
        npq.Survey("w", strata="street", cluster="home", calibrated_on="side"),
        npq.Survey("w", replicates=cs.starts_with("many"), scale=0.01),
    ],
)
def test_turns_give_what_one_table_gives(rng, survey, monkeypatch):
    df = households(rng, 400)
    df = df.with_columns(
        **{f"many{r}": df["w"] * rng.uniform(size=400) for r in range(90)}
    )
    n_turns, plan_turns = [], score_errors.plan_turns

    def in_little_room(all_scores, wanted, room):
        budget = 8 * room.slot_bytes(all_scores[0])
        turns = plan_turns(all_scores, wanted, room._replace(budget=budget))
        n_turns.append(len(turns))
        return turns

    with quietly():
        want = df.npq.compare(REPORT, "side", survey=survey, details="all")
        monkeypatch.setattr(score_errors, "fit_one_turn", lambda *_: False)
        monkeypatch.setattr(score_errors, "plan_turns", in_little_room)
        got = df.npq.compare(REPORT, "side", survey=survey, details="all")
    assert n_turns[0] > 4
    assert_same(got, want)
