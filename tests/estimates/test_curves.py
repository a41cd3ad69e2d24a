"""Curves and frequency tables."""

import numpy as np
import polars as pl
import pytest

import polars_npq as npq
from tests.estimates.formulas import DESIGN, households
from tests.forms import assert_same, in_every_form, quietly

c, Y, T = pl.col, npq.of("y"), npq.of("tenure")
POINTS = [0.5, 0.25, 0.75]
LEVELS = ["free", "own", "rent"]


@pytest.fixture
def df(rng):
    tenure = pl.Series(rng.choice(LEVELS, 300)).scatter([1, 5], None)
    df = households(rng, 300).with_columns(tenure=tenure)
    return df.filter((c("g") == "a") | c("tenure").ne_missing("free"))


@pytest.mark.parametrize(
    "curve",
    [
        Y.quantile,
        lambda p: Y.share(0, p),
        lambda p: Y.share(p, 1) / Y.gini(),
        lambda p: Y.cdf(p) + Y.poverty_gap(p),
        lambda p: Y.quantile(p).log() - Y.mean(),
    ],
)
def test_a_curve_is_its_points(df, curve):
    df, options = (
        df.with_columns(c("y") / 40),
        {"weights": "w", "by": "g", "simultaneous": True},
    )
    with quietly():
        got = in_every_form(
            df, "estimate", {"it": curve(POINTS), "one": Y.mean()}, **options
        )
        want = df.npq.estimate(
            {str(p): curve(p) for p in POINTS} | {"one": Y.mean()}, **options
        )
    assert got.columns[:3] == ["g", "statistic", "at"]
    assert got["at"].to_list() == 2 * [*POINTS, None]
    assert_same(got.drop("statistic", "at"), want.drop("statistic"))


def test_the_points_of_shares(df):
    wanted = {
        "Lorenz": Y.share(0, [0, 1]),
        "halves": Y.share(np.array([0, 0.5]), (0.5, 1)),
    }
    got = df.npq.estimate(wanted, weights="w")
    assert got["at"].to_list() == [0, 1, 0.5, 1]
    np.testing.assert_allclose(
        got[:2]["estimate", "lower", "upper"], [[0] * 3, [1] * 3]
    )
    assert got["estimate"][2:].sum() == pytest.approx(1)


@pytest.mark.parametrize("options", [{"weights": "w"}, {"survey": DESIGN}])
def test_proportions_are_the_means_of_their_indicators(df, options):
    means = {level: npq.of(c("tenure") == level).mean() for level in LEVELS}
    options = {"by": "g", "details": "all", **options}
    with quietly():
        got = in_every_form(df, "estimate", {"tenure": T.proportions()}, **options)
        want = df.npq.estimate(means, **options)
        gaps = df.npq.compare({"tenure": T.proportions()}, "s", margins=True, **options)
        wanted_gaps = df.npq.compare(means, "s", margins=True, **options)
    assert got.filter(g="b", level="free")["estimate"].item() == 0
    assert_same(got.drop("statistic").rename({"level": "statistic"}), want)
    assert_same(gaps.drop("statistic").rename({"level": "statistic"}), wanted_gaps)


@pytest.mark.parametrize(
    ("values", "levels", "shares"),
    [
        (pl.Series(["b", "a", None, "b"], dtype=pl.Categorical), ["a", "b"], [1, 2]),
        (
            pl.Series(["b", "a", None, "b"], dtype=pl.Enum(["c", "b", "a"])),
            ["c", "b", "a"],
            [0, 2, 1],
        ),
        ([10, 9, None, 10], ["9", "10"], [1, 2]),
        ([True, True, None, True], ["false", "true"], [0, 3]),
    ],
)
def test_the_order_of_the_categories(values, levels, shares):
    got = in_every_form(
        pl.DataFrame({"tenure": values}), "estimate", {"it": T.proportions()}
    )
    assert got["level"].to_list() == levels
    assert (3 * got["estimate"]).to_list() == pytest.approx(shares)


def test_a_table_of_counts_and_a_gap_between_subpopulations(df):
    wanted = {
        "n": T.proportions() * T.count(),
        "gap": T.where(c("g") == "b").proportions()
        - T.where(c("g") == "a").proportions(),
    }
    totals = {level: npq.of(c("tenure") == level).total() for level in LEVELS}
    with quietly():
        got = df.npq.estimate(wanted, survey=DESIGN)["estimate", "se"]
        want = [
            df.npq.estimate(totals, survey=DESIGN),
            df.npq.compare({"gap": T.proportions()}, "g", survey=DESIGN),
        ]
    assert_same(got, pl.concat([each["estimate", "se"] for each in want]))


def test_an_enums_labels_are_levels(df):
    df = df.cast({"tenure": pl.Enum(LEVELS)})
    wanted = {
        "before": T.cdf(LEVELS) - T.proportions(),
        "below": T.cdf(LEVELS, strict=True),
        "y": Y.cdf([20]),
    }
    got = df.npq.estimate(wanted)
    assert got.columns[:3] == ["statistic", "at", "level"]
    assert got["at", "level"].rows() == [*2 * [(None, x) for x in LEVELS], (20, None)]
    assert got["estimate"][:3].to_list() == pytest.approx(
        got["estimate"][3:6].to_list()
    )


def test_a_warning_names_its_point(df):
    with pytest.warns(
        npq.NpqWarning, match="for 'it' at 0.999, a confidence limit is null"
    ):
        df.npq.estimate({"it": Y.quantile([0.5, 0.999])})


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (
            lambda: Y.quantile([0.1, 0.2]) - Y.quantile([0.2, 0.1]),
            ValueError,
            "same points",
        ),
        (
            lambda: T.proportions() - npq.of("s").proportions(),
            ValueError,
            "same points",
        ),
        (lambda: T.proportions() * Y.quantile([0.5]), ValueError, "same points"),
        (
            lambda: npq.of("x").proportions(),
            TypeError,
            'categories, but column "x" is Float64',
        ),
        (
            lambda: npq.of(pl.int_range(pl.len())).proportions(),
            ValueError,
            "at most 1,000",
        ),
        (lambda: Y.cdf([Y.mean(), Y.median()]), TypeError, "a label of its own"),
        (lambda: Y.quantile([]), ValueError, "p must not be empty"),
        (lambda: Y.share([0, 0.1], [0.5]), ValueError, "equally long"),
        (lambda: Y.share([0, 0.6], 0.5), ValueError, "low must not be above high"),
    ],
)
def test_a_mistake_is_named(df, make, error, message):
    with pytest.raises(error, match=message):
        pl.concat([df] * 5).npq.estimate({"it": make()})


def test_r_survey_on_nhanes(reference_data):
    race, design = (
        npq.of("Race1"),
        npq.Survey("WTMEC2YR", strata="SDMVSTRA", cluster="SDMVPSU"),
    )
    wanted = {"share": race.proportions(), "count": race.proportions() * race.count()}
    got = (
        reference_data("nhanes_2009_2012")
        .npq.estimate(wanted, survey=design)
        .filter(level="Black")
    )
    assert got["estimate"].to_list() == pytest.approx([0.1223977, 74483232], rel=1e-6)
    assert got["se"].to_list() == pytest.approx([0.01282, 6391991], rel=4e-4)
