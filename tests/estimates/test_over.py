"""Statistics that pool groups."""

import numpy as np
import polars as pl
import polars.selectors as cs
import pytest

import polars_npq as npq
from polars_npq._engine.forms import pooling
from polars_npq._topics.estimates.ranges import cases
from tests.estimates.formulas import DESIGN, households
from tests.forms import FRAME_FORMS, assert_same, in_every_form, quietly, streamed

c, Y = pl.col, npq.of("y")
LIMITS = ["estimate", "lower", "upper", "se"]
DESIGNS = {
    "rows": npq.Survey("w", strata="stratum"),
    "clusters": DESIGN,
    "replicates": npq.Survey("w", replicates=cs.starts_with("rep"), scale=0.1),
}


@pytest.fixture
def df(rng):
    df = households(rng, 400).with_columns(rank=rng.normal(size=400))
    factors = rng.uniform(0.3, 1.7, (12, 400))
    return df.with_columns(**{f"rep{r}": c("w") * f for r, f in enumerate(factors)})


def report(own, wider):
    """`wider(f)` is the statistic f of the wider population."""
    return {
        "poor": own.cdf(0.6 * wider(npq.Variable.median), strict=True),
        "gap": own.poverty_gap(wider(npq.Variable.mean)),
        "part": own.total() / wider(npq.Variable.total),
        "Gini": own.gini() - wider(npq.Variable.gini),
        "index": wider(lambda y: y.ranked_by("rank").gini() * y.cdf(20)) - own.mean(),
    }


def over(*keys):
    return report(Y, lambda f: f(Y).over(*keys))


def spelled_out(own, wider):
    return report(Y.where(own), lambda f: f(Y.where(wider)))


@pytest.mark.parametrize("design", DESIGNS)
def test_over_is_a_wider_domain_in_every_form(df, design):
    survey = DESIGNS[design]
    with quietly():
        got = in_every_form(df, "estimate", over("g"), survey=survey, by=["s", "g"])
        want = df.npq.estimate(
            spelled_out((c("s") == "v") & (c("g") == "b"), c("g") == "b"), survey=survey
        )
    assert_same(got.filter(s="v", g="b")[LIMITS], want[LIMITS])
    assert got.filter(s="v", g="b")["n"].to_list() == 5 * [
        df.filter(s="v", g="b")["y"].count()
    ]


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("keys", [(), ("s",), ("g",)])
def test_over_in_a_comparison(df, design, keys):
    survey, sides = DESIGNS[design], []
    for s in "vu":
        same = {"s": c("s") == s, "g": c("g") == "a"}
        wider = same[keys[0]] if keys else c("w") > 0
        sides.append(spelled_out(same["s"] & same["g"], wider))
    with quietly():
        got = df.npq.compare(over(*keys), "s", survey=survey, by="g").filter(
            g="a", sample="v"
        )
        want = df.npq.estimate(
            {k: v - sides[1][k] for k, v in sides[0].items()}, survey=survey
        )
    assert_same(got["estimate"].to_frame(), want["estimate"].to_frame())
    # The poverty rate's error is the width of limits that are tried at other points.
    assert got["se"][1:].to_list() == pytest.approx(want["se"][1:].to_list(), rel=1e-6)


def test_two_overs_whose_pools_cross(df):
    def mean(**keys):
        return Y.where(pl.all_horizontal(c(k) == v for k, v in keys.items())).mean()

    for survey in DESIGNS.values():
        with quietly():
            got = df.npq.estimate(
                {"it": Y.mean().over("g") - Y.mean().over("s")},
                survey=survey,
                by=["g", "s"],
            )
            want = df.npq.estimate({"it": mean(g="a") - mean(s="u")}, survey=survey)
        assert_same(got[:1][LIMITS], want[LIMITS])


def test_without_a_design_the_groups_are_domains_of_one_sample(df):
    options = {"by": "g", "where": c("stratum") > 0, "details": "all"}
    wanted = over() | {"own": Y.mean()}
    with quietly():
        want = df.npq.estimate(wanted, survey=npq.Survey("w"), **options)
        alone = df.npq.estimate({"own": Y.mean()}, weights="w", **options)
        for form in FRAME_FORMS.values():
            got = form(df, "estimate", wanted, weights="w", **options)
            assert_same(*(t.filter(c("statistic") != "own") for t in (got, want)))
            assert_same(got.filter(statistic="own"), alone)


@pytest.mark.parametrize("form", ["eager", "streamed"])
def test_a_margin_pools_the_keys_that_it_dropped(df, form):
    def table(wanted, by, **options):
        with quietly():
            return FRAME_FORMS[form](
                df, "estimate", wanted, survey=DESIGN, by=by, **options
            )

    got = table(over("g"), ["g", "s"], margins=True)
    for pooled, keys, by in (
        ("", ["g"], ["g", "s"]),
        ("g", [], "s"),
        ("s", ["g"], "g"),
    ):
        assert_same(
            got.filter(pooled=pooled)[LIMITS], table(over(*keys), by)[LIMITS], 1e-6
        )


@pytest.mark.parametrize(
    ("method", "arguments"), [("estimate", ()), ("compare", ("s",))]
)
def test_over_holds_when_the_groups_are_taken_a_range_at_a_time(
    rng, monkeypatch, method, arguments
):
    df = households(rng, 8000).with_columns(area=rng.integers(60, size=8000))
    wanted = {
        "poor": Y.cdf(0.6 * Y.median().over("g")),
        "part": Y.total() / Y.total().over(),
    }
    options, sizes, run = {"survey": DESIGN, "by": ["area", "g"]}, [], pooling._run
    with quietly():
        want = getattr(df.npq, method)(wanted, *arguments, **options)
        monkeypatch.setattr(
            pooling, "_run", lambda *a: sizes.append(len(a[4])) or run(*a)
        )
        # Pools that are too many are left to the engine.
        monkeypatch.setattr(cases, "_POOL_BYTES", 1 << 30)
        tight = streamed(df, 4000, memory_limit=2_000_000)
        assert_same(
            getattr(tight, method)(wanted, *arguments, **options).collect(), want
        )
    assert sizes[-1] < sizes[0] == 120


def test_one_row_has_no_error():
    with pytest.warns(npq.NpqWarning, match="too few rows"):
        got = pl.DataFrame({"y": [3]}).npq.estimate({"it": Y.mean().over()})
    assert got.row(0) == ("it", 3, None, None, None, 1)


def test_no_rows_give_no_groups(df):
    got = in_every_form(df.clear(), "estimate", over(), survey=DESIGN, by="g")
    assert got.shape == (0, 7)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (
            lambda df: df.npq.estimate(over("s"), by="g"),
            ValueError,
            r"by=, which are \['g'\]; got 's'",
        ),
        (
            lambda df: df.lazy().npq.compare(over("g"), "s"),
            ValueError,
            r"sample=, which are \['s'\]",
        ),
        (lambda df: npq.estimate(over()), ValueError, "sees only its own rows"),
        (lambda df: Y.mean().over(c("g")), TypeError, "names of keys"),
        (
            lambda df: Y.cdf(Y.mean().over("g")).over(),
            ValueError,
            "only keys of the outer one",
        ),
    ],
)
def test_a_mistake_is_named(df, call, error, message):
    with pytest.raises(error, match=message):
        call(df)


def test_convey_on_the_synthetic_eu_silc(reference_data):
    y = npq.of("eqIncome")
    wanted = {
        "rate": y.cdf(0.6 * y.median().over(), strict=True),
        "part": y.total() / y.total().over(),
    }
    design = npq.Survey("rb050", strata="db040", cluster="db030")
    got = reference_data("eusilc_synthetic").npq.estimate(
        wanted, survey=design, by="db040"
    )
    (rate, part), burgenland = (
        got.filter(db040="Vienna")["estimate", "se"].rows(),
        got.row(0),
    )
    assert (rate[0], burgenland[2]) == pytest.approx((0.172346832, 0.195398365))
    assert (rate[1], burgenland[5]) == pytest.approx((0.0130, 0.0309), rel=0.05)
    np.testing.assert_allclose(part, (0.20107961, 0.0036342678), rtol=1e-7)
    assert burgenland[6] == 549
