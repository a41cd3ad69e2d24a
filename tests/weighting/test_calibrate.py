"""`calibrate`: the weights, against R, plain raking and linear programming."""

import numpy as np
import polars as pl
import pytest
from scipy import optimize

import polars_npq as npq
from tests.forms import FORMS, in_every_form, streamed

SEX = {"f": 0.52, "m": 0.48}
REGION = {"east": 0.2, "north": 0.5, "west": 0.3}
MARGINS = {"sex": SEX, "region": REGION}


@pytest.fixture(scope="module")
def poll():
    rng = np.random.default_rng(0)
    n = 300
    return pl.DataFrame(
        {
            "w": rng.uniform(1, 3, n),
            "sex": rng.choice(list(SEX), n, p=[0.35, 0.65]),
            "region": rng.choice(list(REGION), n),
            "age": rng.integers(18, 80, n),
            "wave": rng.integers(3, size=n),
        }
    )


def raked(df, margins):
    """Iterative proportional fitting."""
    v = df["w"].to_numpy().copy()
    total = v.sum()
    for _ in range(200):
        for name, shares in margins.items():
            for category, share in shares.items():
                members = (df[name] == category).to_numpy()
                if share or v[members].any():
                    v[members] *= share * total / v[members].sum()
    return v


def new_weights(df, targets, weights="w", **options):
    return df.npq.calibrate(weights, targets, **options)["calibrated"].to_numpy()


def test_margins_give_the_weights_of_plain_raking_in_every_form(poll):
    got = in_every_form(poll, "calibrate", "w", MARGINS, by="wave")
    for _, wave in got.group_by("wave"):
        np.testing.assert_allclose(wave["calibrated"], raked(wave, MARGINS), rtol=1e-11)


@pytest.mark.parametrize("bounds", [None, (0.35, 2.6)])
def test_numbers_meet_their_means_with_ratios_of_the_right_form(poll, bounds):
    targets = MARGINS | {"age": 46.5}
    got = in_every_form(poll, "calibrate", "w", targets, bounds=bounds)
    v, w = got["calibrated"].to_numpy(), poll["w"].to_numpy()
    x = poll.select("sex", "region", "age").to_dummies(["sex", "region"]).to_numpy()
    np.testing.assert_allclose(
        v @ x / w.sum(), [0.52, 0.48, 0.2, 0.5, 0.3, 46.5], 1e-12
    )
    ratio = v / w
    eta = np.log(ratio if bounds is None else (ratio - 0.35) / (2.6 - ratio))
    np.testing.assert_allclose(x @ np.linalg.lstsq(x, eta)[0], eta, atol=1e-9)


@pytest.mark.parametrize(
    ("bounds", "ratios", "mean", "se"),
    [
        # calibrate(dclus1, ~stype + api99, c(6194, 755, 1018, 3914069), calfun="raking")
        (None, (0.53423137, 1.99476124), 665.393796, 3.43775354),
        # The same with calfun="logit", bounds=c(0.6, 1.7)
        ((0.6, 1.7), (0.61829704, 1.68311996), 665.428681, 3.41791803),
    ],
)
def test_against_r(reference_data, bounds, ratios, mean, se):
    schools = reference_data("apiclus1").with_columns(pl.col("api99").cast(pl.Float64))
    targets = {"stype": {"E": 4421, "H": 755, "M": 1018}, "api99": 3914069 / 6194}
    got = in_every_form(schools, "calibrate", "pw", targets, bounds=bounds)
    ratio = got["calibrated"] / got["pw"]
    np.testing.assert_allclose([ratio.min(), ratio.max()], ratios, rtol=1e-7)
    design = npq.Survey(
        "calibrated",
        cluster="dnum",
        fpc="fpc",
        calibrated_on=list(targets),
        base_weights="pw",
    )
    table = got.npq.estimate({"mean": npq.of("api00").mean()}, survey=design)
    np.testing.assert_allclose(table.select("estimate", "se").row(0), (mean, se), 1e-7)


def test_shares_keep_the_sum_and_counts_set_it(poll):
    want = raked(poll, MARGINS)
    percentages = {"sex": {"f": 52.052, "m": 48.048}, "region": REGION}
    np.testing.assert_allclose(new_weights(poll, percentages), want)
    counts = {"sex": {"f": 5200, "m": 4800}, "region": REGION}
    np.testing.assert_allclose(new_weights(poll, counts), want * 1e4 / want.sum())
    equal = raked(poll.with_columns(w=1.0), MARGINS)
    np.testing.assert_allclose(new_weights(poll, MARGINS, None), equal)


def test_bounds_need_not_hold_one(poll):
    counts = {"sex": {"f": 5200, "m": 4800}, "region": REGION}
    v = new_weights(poll, counts, None, bounds=(12, 80))
    assert 12 < v.min() < v.max() < 80
    assert v[(poll["sex"] == "f").to_numpy()].sum() == pytest.approx(5200)


def test_a_target_of_zero_takes_the_weight_away(poll):
    margins = {"sex": SEX, "region": {"east": 0, "north": 0.6, "west": 0.4}}
    got = new_weights(poll, margins | {"region": margins["region"] | {"south": 0}})
    np.testing.assert_allclose(got, raked(poll, margins))


def test_zero_weights_stay_zero_and_rows_left_out_are_null(poll):
    extra = pl.DataFrame(
        {"w": [0, None, 1], "sex": [None, "x", "x"], "age": None, "wave": [0, 0, 9]},
        strict=False,
    )
    df = pl.concat([poll, extra], how="diagonal_relaxed")
    for targets in (MARGINS, MARGINS | {"age": 45}):
        got = df.npq.calibrate("w", targets, where=pl.col("wave") < 9)["calibrated"]
        assert got.tail(3).to_list() == [0, None, None]
        np.testing.assert_allclose(got.head(-3), new_weights(poll, targets))


def test_a_selector_calibrates_each_replicate(poll):
    df = poll.with_columns(
        (pl.col("w") * (pl.col("wave") != k)).alias(f"rep{k}") for k in range(3)
    )
    got = df.select(pl.selectors.starts_with("rep").npq.calibrate(MARGINS))
    assert got.columns == ["rep0", "rep1", "rep2"]
    for name in got.columns:
        np.testing.assert_allclose(got[name], raked(df.with_columns(w=name), MARGINS))


def test_codes_flags_and_enums_are_categories_where_the_target_is_a_dict(poll):
    want = raked(poll, MARGINS)
    df = poll.with_columns(
        woman=pl.col("sex") == "f",
        code=pl.col("region").rank("dense"),
        region=pl.col("region").cast(pl.Enum(["west", "south", "north", "east"])),
    )
    for targets in (
        {"woman": {True: 0.52, False: 0.48}, "code": {1: 0.2, 2: 0.5, 3: 0.3}},
        {"woman": 0.52, "region": REGION},
    ):
        np.testing.assert_allclose(new_weights(df, targets), want)


def test_repeats_constants_and_a_huge_offset_change_nothing(poll):
    want = new_weights(poll, MARGINS | {"age": 45})
    df = poll.with_columns(far=pl.col("age") + 1e9, twice=2 * pl.col("age"), one=0.1)
    df = df.with_columns(again="sex")
    targets = MARGINS | {"far": 1e9 + 45, "twice": 90, "one": 0.3 / 3, "again": SEX}
    np.testing.assert_allclose(new_weights(df, targets), want, rtol=1e-9)


def test_a_rare_category_can_take_most_of_the_weight():
    df = pl.DataFrame({"w": [1e-7, 1, 1], "a": ["x", "y", "y"], "z": [1.0, 0, 3]})
    got = new_weights(df, {"a": {"x": 9, "y": 1}, "z": 1.1})
    np.testing.assert_allclose(got, [9, 1 / 3, 2 / 3])


@pytest.mark.parametrize("bounds", [None, (0.4, 2.5)])
def test_it_fails_just_where_linear_programming_finds_no_weights(bounds):
    rng = np.random.default_rng(1)
    solved = []
    for _ in range(40):
        x = np.column_stack([rng.normal(size=(10, 2)), np.arange(10) % 2])
        target = [*rng.normal(0, 0.5, 2), rng.uniform(0.25, 0.75)]
        df = pl.DataFrame(x, schema=["a", "b", "c"])
        constraints = np.vstack([x.T, np.ones(10)]) / 10
        program = optimize.linprog(
            np.zeros(10),
            A_eq=constraints,
            b_eq=[*target, 1],
            bounds=bounds or (0, None),
        )
        targets = {
            "a": target[0],
            "b": target[1],
            "c": {0: 1 - target[2], 1: target[2]},
        }
        solved.append(program.success)
        if program.success:
            v = new_weights(df, targets, None, bounds=bounds)
            np.testing.assert_allclose(constraints @ v, [*target, 1], atol=1e-11)
        else:
            with pytest.raises(ValueError, match="reach the targets|outside the range"):
                new_weights(df, targets, None, bounds=bounds)
    assert 5 < sum(solved) < 35


@pytest.mark.parametrize(
    ("targets", "bounds", "message"),
    [
        ({"sex": {"f": 1}}, None, "every category of column \"sex\".*lacks 'm'"),
        ({"sex": {"f": 5, "m": 4, "x": 1}}, None, "'x' of column \"sex\" has no rows"),
        ({"sex": SEX, "woman": 0.6}, None, 'columns "sex" and "woman" contradict'),
        ({"region": REGION, "one": 2}, None, 'of column "one" lies outside the range'),
        ({"sex": SEX, "age": 14_000}, None, '"age" lies outside.*not its total'),
        (
            MARGINS,
            (0.8, 1.2),
            "'f' of column \"sex\" would have to .* beyond the bounds",
        ),
        (MARGINS, (0.55, 1.7), 'within the bounds .* "sex" and "region" together'),
        ({"gap": SEX}, None, 'must not be null.*column "gap"'),
        ({"hole": 40}, None, 'must not be null.*column "hole"'),
        ({"wild": 40}, None, 'must be finite; column "wild" has inf'),
    ],
)
def test_targets_that_the_rows_cannot_meet_are_errors(poll, targets, bounds, message):
    first = pl.int_range(pl.len()) == 0
    df = poll.with_columns(
        woman=pl.col("sex") == "f",
        one=1,
        gap=pl.when(~first).then("sex"),
        hole=pl.when(~first).then("age"),
        wild=pl.when(first).then(np.inf).otherwise("age"),
    )
    for form in ("eager", "expression"):
        with pytest.raises(ValueError, match=message):
            FORMS[form](df, "calibrate", "w", targets, bounds=bounds)


def test_the_error_names_the_group(poll):
    df = poll.filter((pl.col("wave") != 1) | (pl.col("region") != "west"))
    for namespace in (df.npq, streamed(df, 100)):
        with pytest.raises(ValueError, match=r"'west'.*no rows.*in the group wave=1\)"):
            namespace.calibrate("w", MARGINS, by="wave").lazy().collect()


@pytest.mark.parametrize(
    ("targets", "bounds", "message"),
    [
        (["sex"], None, "targets must be a dict"),
        ({}, None, "at least one column"),
        ({"sex": [0.5, 0.5]}, None, 'target of "sex" must be its mean, or a dict'),
        ({"sex": {"f": -1, "m": 2}}, None, "must not be negative"),
        ({"sex": {"f": 0}}, None, "positive sum"),
        ({"sex": {None: 1}}, None, "fill_null"),
        ({"sex": 0.5}, None, 'give "sex" a dict'),
        ({"sex": {"f": 5, "m": 5}, "wave": {0: 11}}, None, 'of "sex" sum to 10 and'),
        ({"age": dict.fromkeys(range(1001), 1)}, None, "at most 1,000"),
        (MARGINS, (2, 0.5), "0 <= lower < upper"),
        (MARGINS, 3, "bounds must be a pair"),
    ],
)
def test_bad_arguments_fail_at_the_call(poll, targets, bounds, message):
    with pytest.raises((TypeError, ValueError), match=message):
        poll.lazy().npq.calibrate("w", targets, bounds=bounds)


def test_negative_weights_are_refused(poll):
    with pytest.raises(ValueError, match='must not be negative; column "w" has -'):
        new_weights(poll.with_columns(-pl.col("w")), MARGINS)
