"""Statistics with `over`, in groups that are taken a range at a time."""

import numpy as np
import polars as pl
import polars.selectors as cs
import pytest

import polars_npq as npq
from polars_npq._base.errors import OverBudgetError
from polars_npq._engine.streaming.streamed import StreamedRows
from polars_npq._topics.estimates.tables import outcomes
from tests.forms import assert_same, partitioned, quietly, streamed

c, Y, X = pl.col, npq.of("y"), npq.of("x")
CLUSTERS = {"strata": "stratum", "cluster": "cluster"}
DESIGNS = {
    "none": {"weights": "w"},
    "counts": {"counts": "k"},
    "strata": {"survey": npq.Survey("w", strata="stratum", fraction=0.3)},
    "clusters": {"survey": npq.Survey("w", **CLUSTERS, lonely="average")},
    "stages": {
        "survey": npq.Survey(
            "w", strata="stratum", cluster=["cluster", "k"], fpc=20, lonely="adjust"
        )
    },
    "replicates": {
        "survey": npq.Survey("w", replicates=cs.starts_with("rep"), scale=0.2)
    },
    "calibrated": {"survey": npq.Survey("w", strata="stratum", calibrated_on="sex")},
}
REPORT = {
    "poor": Y.cdf(0.6 * Y.median().over()),
    "part": Y.total() / Y.total().over("year"),
    "two pools": Y.mean() - X.mean().over("year") * (Y.std() / Y.mean()).over(),
    "Gini": Y.gini() - Y.gini().over(),
    "own": X.mean(),
}


def people(n=1200, n_areas=6):
    """The last stratum has one cluster, and some rows count only in the replicates."""
    rng = np.random.default_rng(3)
    cluster = rng.integers(25, size=n)
    w = rng.uniform(1, 3, n)
    factors = rng.choice([0.5, 1.5], (6, 25))[:, cluster]
    return pl.DataFrame(
        {
            "area": rng.integers(n_areas, size=n),
            "year": rng.integers(2, size=n),
            "sex": rng.choice(["f", "m"], n),
            "y": rng.lognormal(size=n),
            "x": np.where(rng.random(n) < 0.1, np.nan, rng.normal(3, 1, n)),
            "w": w * (rng.random(n) > 0.02),
            "k": rng.integers(1, 4, n),
            "stratum": cluster // 6,
            "cluster": cluster,
            **{f"rep{r}": w * factor for r, factor in enumerate(factors)},
        }
    )


def same_in_ranges(monkeypatch, call, df, form=lambda df: df.lazy().npq, most=7):
    """Check a call against itself, where only so many cases fit at once."""
    at_once, sizes = outcomes._at_once, []

    def limited(groups, *args):
        if len(groups.sides[0]) > most:
            raise OverBudgetError("the summaries")
        sizes.append(len(groups.sides[0]) if len(args) == 5 else 0)
        return at_once(groups, *args)

    with quietly():
        want = call(df.npq)
        monkeypatch.setattr(outcomes, "_at_once", limited)
        got = call(form(df)).collect()
    assert np.count_nonzero(sizes) > 1
    assert_same(got, want, 1e-7)


@pytest.mark.parametrize("design", DESIGNS)
def test_every_design(monkeypatch, design):
    options = {"by": ["area", "year"], "details": "all", **DESIGNS[design]}
    same_in_ranges(monkeypatch, lambda ns: ns.estimate(REPORT, **options), people())


@pytest.mark.parametrize("design", ["none", "clusters", "replicates", "calibrated"])
def test_a_comparison_with_pools_of_each_sample(monkeypatch, design):
    wanted = {"it": Y.cdf(Y.median().over("sex")) / X.mean().over()}
    options = {"by": "area", "details": "all", **DESIGNS[design]}
    df = people().filter((c("area") > 0) | (c("sex") == "m"))
    same_in_ranges(
        monkeypatch,
        lambda ns: ns.compare(wanted, "sex", reference="f", **options),
        df,
        most=3,
    )


@pytest.mark.parametrize("form", [lambda df: streamed(df, 500), partitioned])
def test_margins_of_imputations_out_of_core(monkeypatch, form):
    df = people(400, 3)
    stacked = pl.concat(df.with_columns(c("y") + j * c("k"), j=j) for j in range(2))
    wanted = {"it": Y.total() / X.total().over("year") - Y.gini().over()}
    options = {"by": ["area", "year"], "margins": True, "imputation": "j"}
    options |= DESIGNS["replicates"]
    same_in_ranges(
        monkeypatch, lambda ns: ns.estimate(wanted, **options), stacked, form, most=12
    )


def test_other_kinds_of_pooled_leaves(monkeypatch):
    answer = npq.of(c("k") == 1).randomized(npq.rr.warner(0.8))
    ranked = Y.ranked_by("x").gini()
    wanted = {
        "nested": Y.mean() * Y.cdf(0.6 * Y.median()).over(),
        "curve": Y.cdf([1, 2]) - Y.cdf([1, 2]).over(),
        "only pooled": Y.mean().over("year"),
        "concentration": ranked - ranked.over(),
        "randomized": answer.mean() - answer.mean().over(),
        "slope": Y.slope(X) - Y.slope(X).over(),
    }
    options = {"by": ["area", "year"], **DESIGNS["clusters"]}
    same_in_ranges(monkeypatch, lambda ns: ns.estimate(wanted, **options), people())


@pytest.mark.parametrize("pool", [(), ("area",)])
def test_the_source_is_read_no_more_often_for_more_groups(monkeypatch, pool):
    def passes(n_areas):
        df, count = people(8 * n_areas, n_areas), 0

        def counted(method):
            def read(self, *args):
                nonlocal count
                count += 1
                return method(self, *args)

            return read

        wanted = {"it": Y.mean() / Y.mean().over(*pool)}
        with quietly(), monkeypatch.context() as patch:
            for name in ("fold", "scan", "load"):
                patch.setattr(StreamedRows, name, counted(getattr(StreamedRows, name)))
            tight = streamed(df, 20_000, memory_limit=1_500_000)
            got = tight.estimate(wanted, by=["year", "area"]).collect()
            assert_same(got, df.npq.estimate(wanted, by=["year", "area"]))
        return count

    assert passes(3000) <= passes(750) + 4
