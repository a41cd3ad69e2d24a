"""The designs of `npq.rr`, with constant chances and with chances by row."""

import pickle

import numpy as np
import polars as pl
import pytest

import polars_npq as npq
from tests.forms import assert_same, in_every_form, quietly

rr = npq.rr
E = np.exp(1.5)
# Each design's arguments, and its chance of a recorded yes at the prevalence π.
DESIGNS = [
    (rr.warner, [0.7], lambda pi: 0.7 * pi + 0.3 * (1 - pi)),
    (rr.warner, [1], lambda pi: pi),
    (rr.crosswise, [0.25], lambda pi: 0.25 * pi + 0.75 * (1 - pi)),
    (rr.triangular, [0.2], lambda pi: pi + (1 - pi) * 0.2),
    (rr.forced, [0.2, 0.1], lambda pi: 0.2 + 0.7 * pi),
    (rr.forced, [0.8, 0.7], lambda pi: 0.3 * pi + 0.8 * (1 - pi)),
    (rr.unrelated, [0.6, 0.25], lambda pi: 0.6 * pi + 0.4 * 0.25),
    (rr.local_dp, [1.5, 5], lambda pi: (E * pi + (1 - pi)) / (E + 4)),
]
each_design = pytest.mark.parametrize(("make", "arguments", "chance"), DESIGNS)
SAMPLING = [
    {},
    {"weights": "w", "counts": "k"},
    {"survey": npq.Survey("w", cluster="c")},
]


def people(rng, chance, n=400):
    columns = {"w": rng.uniform(1, 3, n), "k": rng.integers(1, 3, n)}
    columns |= {"c": np.arange(n) // 10, "g": np.arange(n) % 2}
    return pl.DataFrame({"y": rng.random(n) < chance, **columns})


@each_design
def test_a_design_recovers_the_prevalence_and_plans_for_it(make, arguments, chance):
    yes, design = chance(0.2), make(*arguments)
    slope = chance(1) - chance(0)
    df = pl.DataFrame({"y": [1, 0], "k": np.rint(np.array([yes, 1 - yes]) * 1e9)})
    got = df.npq.rr_estimate("y", "mean", design, counts="k")
    assert got["estimate"].item() == pytest.approx(0.2, abs=1e-8)
    assert got["se"].item() == pytest.approx(
        np.sqrt(yes * (1 - yes) / 1e9) / abs(slope)
    )
    assert got["lower"].item() < 0.2 < got["upper"].item()
    size = yes * (1 - yes) * (1.959964 / 0.03 / slope) ** 2
    assert npq.rr_sample_size(design, prevalence=0.2, half_width=0.03) == np.ceil(size)

    curve = df.npq.rr_distribution("y", design, counts="k")
    np.testing.assert_allclose(curve["cdf"], [0.8, 1], atol=1e-8)
    quantiles = df.npq.rr_quantile("y", [0.7, 0.9], design, counts="k")
    assert quantiles.select("lower", "quantile", "upper").rows() == [(0,) * 3, (1,) * 3]
    variance = df.npq.rr_estimate("y", "variance", design, counts="k")["estimate"]
    assert variance.item() == pytest.approx(0.16, abs=1e-7)
    of = {"mean": npq.of("y").randomized(design).mean()}
    names = ["estimate", "se", "lower", "upper"]
    assert_same(df.npq.estimate(of, counts="k")[names], got[names])


def test_a_chance_below_a_half_mirrors_one_above(rng):
    df = people(rng, 0.65)
    got = in_every_form(df, "rr_estimate", "y", "mean", rr.crosswise(0.25), weights="w")
    expected = df.npq.rr_estimate(
        ~pl.col("y"), "mean", 0.5, decoy={0: 0.5, 1: 0.5}, weights="w"
    )
    assert_same(got, expected)


def test_the_plagiarism_study(reference_data):
    df = reference_data("rr_plagiarism").filter(partial=1)
    got = df.npq.rr_estimate(
        "response", "mean", rr.crosswise("chance"), by=(pl.col("method") == "DQ")
    )
    crosswise, direct = got.iter_rows(named=True)
    assert crosswise["estimate"] == pytest.approx(0.2225806, abs=1e-7)
    assert crosswise["estimate"] - direct["estimate"] == pytest.approx(
        0.149664, abs=1e-7
    )
    assert np.hypot(crosswise["se"], direct["se"]) == pytest.approx(0.0608174, abs=1e-7)


def test_a_frequency_table_under_local_privacy():
    kind = pl.Enum(list("abcd"))
    df = pl.DataFrame(
        {"y": pl.Series(list("abcd"), dtype=kind), "k": [3550, 2500, 2050, 1900]}
    )
    expected = [0.599430, 0.25, 0.100244, 0.050326]
    listed = rr.local_dp(1, list("abcd"))
    curve = df.npq.rr_distribution("y", listed, counts="k")
    np.testing.assert_allclose(curve["cdf"], np.cumsum(expected), atol=1e-6)
    for design in (rr.local_dp(1, 4), listed):
        got = df.npq.rr_estimate(pl.col("y") == "a", "mean", design, counts="k")
        found = got.select("estimate", "se").row(0)
        assert found == pytest.approx((expected[0], 0.015925), abs=1e-6)


@pytest.mark.parametrize("sampling", SAMPLING)
@each_design
def test_a_constant_column_is_the_number(rng, make, arguments, chance, sampling):
    df = people(rng, chance(0.3)).with_columns(first=arguments[0])
    designs = make("first", *arguments[1:]), make(*arguments)
    options = {"by": "g", "details": True, **sampling}
    assert_same(*(df.npq.rr_estimate("y", "mean", d, **options) for d in designs))
    for more in ({}, {"at": [7, 0.5, -1], "band": "finite"}):
        with quietly():
            tables = [
                df.npq.rr_distribution("y", d, **options, **more) for d in designs
            ]
        # At the last answer the error is rounding.
        assert_same(*(table.with_columns(pl.col("se").round(7)) for table in tables))


@pytest.mark.parametrize("sampling", SAMPLING)
def test_a_mixed_study_is_the_mean_of_its_scores(rng, sampling):
    # A direct question, the crosswise at p = 0.75 and at 0.25, and the triangular.
    arms = np.array([[0, 0], [0.25, 0.25], [0.75, 0.75], [0.2, 0]])
    yes, no = arms[rng.integers(4, size=400)].T
    df = people(rng, yes + (1 - yes - no) * 0.3).with_columns(yes=yes, no=no)
    df[5, "no"] = None
    design, c = rr.forced("yes", pl.col("no")), pl.col
    got = in_every_form(df, "rr_estimate", "y", "mean", design, by="g", **sampling)
    score = npq.of((c("y") - c("yes")) / (1 - c("yes") - c("no")))
    expected = df.npq.estimate({"mean": score.mean()}, by="g", **sampling)
    assert_same(got["estimate", "se", "n"], expected["estimate", "se", "n"])
    with quietly():
        curve = in_every_form(
            df, "rr_distribution", "y", design, at=0, by="g", **sampling
        )
    np.testing.assert_allclose(curve["cdf_unbiased"], 1 - got["estimate"])
    np.testing.assert_allclose(curve["se"], got["se"])


def test_many_categories_with_an_epsilon_for_each_row(rng):
    labels, epsilon = np.arange(40.0, 0, -2), rng.choice([2.0, 4.0], 2000)
    slope = np.expm1(epsilon) / (np.exp(epsilon) + 19)
    y = np.where(
        rng.random(2000) < slope, *rng.choice(labels, (2, 2000)).clip([[10], [0]])
    )
    df, design = pl.DataFrame({"y": y, "e": epsilon}), rr.local_dp("e", labels)
    got = in_every_form(df, "rr_estimate", "y", "mean", design)
    score = (y - (1 - slope) * labels.mean()) / slope
    expected = score.mean(), score.std(ddof=1) / np.sqrt(2000)
    assert got.select("estimate", "se").row(0) == pytest.approx(expected)
    curve = df.npq.rr_distribution("y", design)
    inside = y[:, None] <= labels[::-1]
    scores = (inside - np.outer(1 - slope, np.arange(1, 21) / 20)) / slope[:, None]
    np.testing.assert_allclose(curve["cdf_unbiased"], scores.mean(axis=0))
    np.testing.assert_allclose(curve["cdf"], curve["cdf_unbiased"].cum_max().clip(0, 1))


@pytest.mark.parametrize(("share", "n"), [(0.01, 40), (0.3, 200)])
def test_the_interval_of_a_mixed_study_covers(rng, share, n):
    p = np.resize([1, 1, 1, 0.25, 0.8], 2000 * n)
    y = rng.random(len(p)) < p * share + (1 - p) * (1 - share)
    df = pl.DataFrame({"y": y, "p": p, "trial": np.arange(len(p)) // n})
    with quietly():
        got = df.npq.rr_estimate("y", "mean", rr.crosswise("p"), by="trial")
    assert 0.93 < ((got["lower"] <= share) & (got["upper"] >= share)).mean() < 0.98


def test_a_census_keeps_the_noise_of_chances_by_row(rng):
    df = people(rng, 0.4).with_columns(p=0.7, one=1, size=400)
    census = npq.Survey("one", fpc="size")
    got = df.npq.rr_estimate("y", "mean", rr.warner("p"), survey=census)
    assert got["se"].item() == pytest.approx(df["y"].std() / 20 / 0.4)


@pytest.mark.parametrize("design", [rr.warner(0.7), rr.warner("p")], ids=str)
def test_answers_that_do_not_fit_are_warned_of(rng, design):
    df = people(rng, 0.2).with_columns(p=0.7)
    with pytest.warns(npq.NpqWarning, match="wholly below 0"):
        df.npq.rr_estimate("y", "mean", design)


def test_the_least_rate_of_a_mirrored_design_is_its_chance(rng):
    people(rng, 0.1, 4000).npq.rr_distribution("y", rr.crosswise(0.1))
    with pytest.warns(npq.NpqWarning, match="answer 1 is far rarer than the 0.1 "):
        people(rng, 0.01, 4000).npq.rr_distribution("y", rr.crosswise(0.1))


@pytest.mark.parametrize("design", [rr.warner(0.7), rr.warner("p")], ids=str)
def test_answers_in_another_coding_are_refused(design):
    def estimate(y):
        return pl.DataFrame({"y": y, "p": 0.7}).npq.rr_estimate("y", "mean", design)

    with pytest.raises(ValueError, match='1 or True for yes.*column "y" has 2.0'):
        estimate([1, 2, 1])
    with pytest.raises(ValueError, match="1 or True for yes.*has 0.5"):
        estimate([0.0, 0.5, 1.0])


def test_a_boolean_is_one_category_whatever_the_list_holds():
    df = pl.DataFrame({"y": [True, False, False] * 10})
    assert_same(
        *(df.npq.rr_estimate("y", "mean", rr.local_dp(1, k)) for k in ([4, 5, 6], 3))
    )


def test_a_variable_refuses_another_coding_too():
    mean = npq.of("y").randomized(rr.local_dp(1, 3)).mean()
    with pytest.raises(ValueError, match="unless categories lists them"):
        pl.DataFrame({"y": [0, 1, 2]}).npq.estimate({"mean": mean})


@pytest.mark.parametrize("rows", [0, 1])
def test_too_few_rows_give_what_a_constant_gives(rng, rows):
    df = people(rng, 0.5).head(rows).with_columns(p=0.7)
    for method, more in (("rr_estimate", ["mean"]), ("rr_distribution", [])):
        with quietly():
            call = getattr(df.npq, method)
            assert_same(*(call("y", *more, rr.warner(p)) for p in ("p", 0.7)))


DF = pl.DataFrame({"y": [0, 1, 1], "p": [0.7, 0.5, 0.7], "big": 1.5}).npq
GOAL = {"prevalence": 0.1, "half_width": 0.03}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rr.warner(0.5), "some say.*p=0.5"),
        (lambda: rr.triangular(1), "some say"),
        (lambda: rr.forced(0.7, 0.3), "some say.*yes=0.7, no=0.3"),
        (lambda: rr.unrelated(0.5, 8), "rate must be between 0 and 1; got 8"),
        (lambda: rr.local_dp(0, 3), "epsilon must be positive"),
        (lambda: rr.local_dp(1, 2.5), "whole number"),
        (lambda: rr.local_dp(1, ["a", "a"]), "once each"),
        (lambda: DF.rr_estimate("y", "mean", rr.warner("p")), "some say.*p=0.5"),
        (lambda: DF.rr_estimate("y", "mean", rr.warner("big")), '"big" has 1.5'),
        (lambda: DF.rr_estimate("y", "mean", 0.7), r"npq\.rr\.warner"),
        (lambda: DF.rr_estimate("y", "mean", rr.warner(1), sample="p"), "no sample"),
        (lambda: DF.rr_estimate("y", "variance", rr.warner("p")), "same in every row"),
        (lambda: DF.rr_quantile("y", 0.5, rr.warner("p")), "same in every row"),
        (lambda: DF.rr_distribution(["y", "p"], rr.warner(1), at=[(0, 0)]), "takes 1"),
        (lambda: npq.rr_sample_size(rr.warner("p"), **GOAL), "must be numbers"),
    ],
)
def test_clear_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_design_prints_as_it_was_written_and_can_travel():
    design = pickle.loads(pickle.dumps(rr.local_dp("e", ["a", "b"])))
    assert repr(design) == "npq.rr.local_dp('e', ['a', 'b'])"
    with pytest.raises(TypeError, match="a number, a column name or an expression"):
        rr.warner([0.7])
