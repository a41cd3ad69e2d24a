import itertools

import numpy as np
import polars as pl
import pytest
from scipy import stats

import polars_npq as npq
from examples.published_numbers import SEN
from polars_npq._ecdf import ladders
from tests import plain
from tests.forms import assert_same, in_every_form, quietly
from tests.randomized_response.surveys import (
    DECOY,
    DESIGNS,
    TWO,
    answers,
    sample_weights,
    satterthwaite,
    simulated,
    wilson,
)
from tests.samples import SHAPES


def plain_cdf(df, coefficients, weights, inside):
    """F̂ and its standard error, for an indicator function of the answers."""
    value = variance = 0
    for arm, c in coefficients.items():
        if arm is None:
            value += c * np.dot(
                inside(pl.DataFrame({"y": list(DECOY)}, strict=False)),
                list(DECOY.values()),
            )
            continue
        part = df.filter(arm=arm)
        z, w = inside(part), part["w"].to_numpy() if weights else np.ones(part.height)
        mean = np.average(z, weights=w)
        value += c * mean
        variance += (
            c**2 * len(z) / (len(z) - 1) * ((w * (z - mean)) ** 2).sum() / w.sum() ** 2
        )
    return value, np.sqrt(variance)


def plain_table(df, coefficients, weights):
    values = np.unique([*df["y"], *(DECOY if None in coefficients else [])])
    rows = [
        plain_cdf(df, coefficients, weights, lambda d, v=v: d["y"].to_numpy() <= v)
        for v in values
    ]
    unbiased, se = np.transpose(rows)
    spread = 0
    for arm, c in coefficients.items():
        if arm:
            w = df.filter(arm=arm)["w"] ** (1 if weights else 0)
            spread += c**2 * (w**2).sum() / w.sum() ** 2
    highest, half = (
        np.maximum.accumulate(np.maximum(unbiased, 0)),
        stats.kstwobign.ppf(0.95) * np.sqrt(spread),
    )
    limits = np.clip([highest - half, highest + half], 0, 1)
    return np.column_stack([values, highest.clip(0, 1), unbiased, se, *limits])


def plain_limits(df, coefficients, weights, table, p):
    """The first value that F̂'s limits allow, and the first from which they rule all out."""
    values, unbiased, se = np.vstack([[np.nan, *[0] * 5], table])[:, [0, 2, 3]].T
    samples = [
        (c, (y <= values[:, None]) @ w, (len(w) - 1) / len(w) / (w @ w))
        for c, y, w in sample_weights(df, coefficients, weights)
    ]
    binomial = sum(c * c * g * (1 - g) / n for c, g, n in samples)
    # No sample counts for more than its rows.
    parts = [(c * c, w) for c, _, w in sample_weights(df, coefficients, weights)]
    least = sum(k / len(w) for k, w in parts) / sum(k * (w @ w) for k, w in parts)

    def reach(t):
        gaps = [c * (wilson(g, n, t * np.sign(c)) - g) for c, g, n in samples]
        return np.linalg.norm(gaps, axis=0)

    def lower(t):
        return np.argmax(unbiased + reach(t) >= p) or None

    def upper(t):
        last = np.flatnonzero(unbiased - reach(-t) < p)[-1]
        return last + 1 if last + 1 < len(values) else None

    def inflation(rows):
        total = binomial[rows].sum()
        return (
            np.sqrt(max((se[rows] ** 2).sum() / total, least)) if total > 1e-12 else 1
        )

    q = np.argmax(unbiased >= p - 1e-12)
    t = stats.t.ppf(0.975, satterthwaite(df, coefficients, weights))
    first = lower(t * inflation([q - 1, (lower(2) or q) - 1]))
    last = upper(t * inflation([q, upper(2) or q]))
    return tuple(None if row is None else values[row] for row in (q, first, last))


# These answers are not drawn by the design, so they lack the decoy's.
@pytest.mark.filterwarnings("ignore:.*far rarer than")
@pytest.mark.parametrize("shape", ["normal", "counts", "half zero", "infinite"])
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.usefixtures("either_selection")
def test_every_form_matches_the_plain_formula(rng, design, weights, shape):
    options, coefficients = DESIGNS[design]
    options = {**options, "weights": weights}
    df = answers(rng, coefficients, 90, SHAPES[shape](rng, 90))
    want = plain_table(df, coefficients, weights)
    np.testing.assert_allclose(
        in_every_form(df, "rr_distribution", "y", **options), want, atol=1e-9
    )

    at = [0.4, -1.0, 0.0, 2.0, 0.4, 1e9]
    got = in_every_form(df, "rr_distribution", "y", at=at, **options)
    padded = np.vstack([np.zeros(4), want[:, :4]])[
        np.searchsorted(want[:, 0], at, "right")
    ]
    assert got["value"].to_list() == at
    np.testing.assert_allclose(got[:, 1:4], padded[:, 1:], atol=1e-9)

    with quietly():
        quantiles = in_every_form(df, "rr_quantile", "y", [0.6, 0.2, 0.5], **options)
    for p, *found in quantiles.rows():
        assert tuple(found) == plain_limits(df, coefficients, weights, want, p)


def test_each_limit_has_the_design_effect_of_its_own_side(rng):
    options, coefficients = DESIGNS["two"]
    df = answers(rng, coefficients, 200, rng.normal(size=200))
    # The weights are uneven among the low answers only.
    df = df.with_columns(w=np.where(df["y"] < -0.3, rng.choice([0.1, 4], 200), 1))
    table = plain_table(df, coefficients, "w")
    got = df.npq.rr_quantile("y", [0.4, 0.5], weights="w", details=True, **options)
    for p, *found, se, degrees, weight, n_effective in got.rows():
        assert tuple(found) == plain_limits(df, coefficients, "w", table, p)
        assert se == pytest.approx(
            (found[2] - found[1]) / 2 / stats.t.ppf(0.975, degrees)
        )
        kish = sum(1 / (w @ w) for _, _, w in sample_weights(df, coefficients, "w"))
        assert (weight, n_effective) == pytest.approx((df["w"].sum(), kish))


@pytest.mark.filterwarnings("ignore:.*far rarer than")
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("design", ["two", "decoy"])
def test_few_buckets_give_the_running_maximum_of_every_value(
    rng, design, shape, monkeypatch
):
    options, coefficients = DESIGNS[design]
    df = answers(rng, coefficients, 30_000, SHAPES[shape](rng, 30_000))
    # Past 1 the second sample alone answers, so F̂ peaks and falls between the points.
    df = df.with_columns(
        y=pl.when((pl.col("arm") == "A") & (pl.col("y") > 1))
        .then(pl.col("y") / 3)
        .otherwise("y"),
        g=rng.integers(3, size=30_000),
    )
    options = {**options, "weights": "w", "by": "g"}
    every = df.npq.rr_distribution("y", **options)
    at = np.unique(
        np.quantile(df["y"], [0.02, 0.3, 0.5, 0.8, 0.99], method="lower")
    ).tolist()
    wanted = (
        pl.DataFrame({"g": [0, 1, 2]})
        .join(pl.DataFrame({"value": at}), how="cross")
        .sort("g", "value")
    )
    want = wanted.join_asof(every, on="value", by="g", check_sortedness=False)
    p = [0.1, 0.5, 0.95]
    with monkeypatch.context() as patch:
        patch.setattr(ladders, "sorts_faster", lambda *_: True)
        by_sorting = df.npq.rr_quantile("y", p, **options)
    for g, level, q, _, _ in by_sorting.rows():
        assert q == every.filter(pl.col("cdf") >= level, g=g)["value"][0]
    for namespace in (df.npq, df.npq.using(memory_limit="300kB")):
        assert_same(namespace.rr_distribution("y", at=at, **options), want, 1e-7)
        assert namespace.rr_quantile("y", p, **options).equals(by_sorting)


def test_the_papers_example():
    got = SEN.npq.rr_distribution("y", TWO, sample="arm")
    gap = (
        (got["cdf"] - got["cdf_unbiased"])
        .abs()
        .round(9)
        .filter(got["cdf_unbiased"] <= 1)
    )
    assert gap.max() == pytest.approx(0.0667, abs=5e-5)
    assert got.filter(value=9.41).select(
        pl.col("cdf") - pl.col("cdf_unbiased")
    ).item() == pytest.approx(gap.max())
    for band, half in (("asymptotic", 0.41737), ("finite", 0.4573)):
        row = SEN.npq.rr_distribution("y", TWO, sample="arm", at=0, band=band)
        assert row["upper"].item() == pytest.approx(half, abs=6e-5)


@pytest.mark.parametrize("sizes", [(3, 8, 5), (60, 500, 3000)])
def test_the_finite_band_is_a_quantile_of_summed_kolmogorov_statistics(rng, sizes):
    options, coefficients = DESIGNS["three"]
    df = pl.DataFrame({"arm": np.repeat(list(coefficients), sizes), "y": 1})
    got = df.npq.rr_distribution("y", at=0, band="finite", confidence=0.3, **options)[
        "upper"
    ].item()
    total = 0
    for c, n in zip(coefficients.values(), sizes, strict=True):
        d = np.linspace(0.5 / n, min(1, 3 / np.sqrt(n)), 300)
        total += abs(c) * np.interp(rng.random(400_000), stats.kstwo.cdf(d, n), d)
    assert got == pytest.approx(min(np.quantile(total, 0.3), 1), rel=2e-3)
    assert got < 1 or sizes[0] == 3


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("band", ["asymptotic", "finite"])
def test_the_bands_cover(rng, band, weights):
    trials, truth = 1500, stats.norm(5, 2)
    df = simulated(rng, trials, 150, truth, stats.norm(6, 2))
    got = df.npq.rr_distribution(
        "y", TWO, sample="arm", band=band, weights=weights, by="trial"
    )
    got = got.with_columns(true=truth.cdf(got["value"]))
    cdf, true = pl.col("cdf"), pl.col("true")
    checks = got.group_by("trial").agg(
        held=(
            (pl.col("lower") <= true)
            & (true.shift(-1, fill_value=1) <= pl.col("upper"))
        ).all(),
        proper=(
            (cdf.diff() >= 0) & cdf.is_between(0, 1) & cdf.is_between("lower", "upper")
        ).all(),
    )
    assert checks["held"].mean() >= 0.95 - plain.margin(0.95, trials, 2)
    assert checks["proper"].all()


@pytest.mark.parametrize("weights", [None, "w"])
def test_quantile_intervals_cover(rng, weights):
    truth = stats.norm(5, 2)
    df = simulated(rng, 2000, 500, truth, stats.norm(8, 3))
    got = df.npq.rr_quantile(
        "y", [0.25, 0.5, 0.75], TWO, sample="arm", weights=weights, by="trial"
    )
    held = (
        got.with_columns(true=truth.ppf(got["p"]))
        .group_by("p")
        .agg(pl.col("true").is_between("lower", "upper").mean())
    )
    assert held["true"].is_between(0.93, 0.98).all()


@pytest.mark.parametrize("weights", [None, "w"])
def test_the_joint_distribution_is_equation_4_21(rng, weights):
    options, coefficients = DESIGNS["two"]
    df = answers(rng, coefficients, 70, rng.integers(6, size=70))
    df = df.with_columns(z=rng.normal(size=70).round(1), g=np.arange(70) < 20)
    at = [(2, 0.3), (-1, 0), (9, 9), (4, -0.55)]
    got = in_every_form(
        df, "rr_distribution", ["y", "z"], at=at, weights=weights, by="g", **options
    )
    assert got["lower"].is_null().all()

    def cdf(part, a, b):
        return plain_cdf(
            part,
            coefficients,
            weights,
            lambda d: ((d["y"] <= a) & (d["z"] <= b)).to_numpy(),
        )

    for g, point, *values in got.drop("lower", "upper").rows():
        part = df.filter(g=g)
        corners = itertools.product(
            *({v for v in part[c] if v <= point[c]} for c in "yz")
        )
        highest = max([0, *(cdf(part, *corner)[0] for corner in corners)])
        assert values == pytest.approx(
            [min(highest, 1), *cdf(part, *point.values())], abs=1e-9
        )


def test_a_joint_distribution_with_a_decoy_and_its_limits(rng):
    df = pl.DataFrame({"y": [0, 0, 1, 1], "z": [0, 1, 1, 1]})
    got = df.npq.rr_distribution(
        ["y", "z"], 0.5, decoy={(0, 0): 0.2, (1, 1): 0.8}, at=[(0, 1)]
    )
    assert got["cdf_unbiased"].item() == pytest.approx((0.5 - 0.5 * 0.2) / 0.5)
    wide = pl.DataFrame(
        {"y": rng.random(8000), "z": rng.random(8000), "arm": ["A", "B"] * 4000}
    )
    with pytest.raises(ValueError, match=r"64,016,001 points.*limit is 50,000,000"):
        wide.npq.rr_distribution(["y", "z"], TWO, sample="arm", at=[(1, 1)])
    with pytest.raises(ValueError, match="several variables need at="):
        wide.npq.rr_distribution(["y", "z"], TWO, sample="arm")


def test_a_nearly_singular_design_gives_wide_limits(reference_data):
    df = reference_data("rr_ethbe").filter(RRmodel="UQM", Question="copied")
    got = df.npq.rr_distribution(
        "RR_response", {0.699: 0.699, 0.778: 0.778}, sample="p1", at=0
    )
    assert got["upper"].item() - got["lower"].item() > 0.5


def test_a_group_that_lacks_a_sample_gets_nulls_and_a_warning():
    df = pl.concat([SEN.with_columns(g=0), SEN.filter(arm="A").with_columns(g=1)])
    calls = [
        ("rr_distribution", {}),
        ("rr_distribution", {"at": 5}),
        ("rr_quantile", {"p": 0.5}),
    ]
    calls += [
        ("rr_estimate", {"statistic": s}) for s in ("mean", "variance", np.minimum)
    ]
    for method, options in calls:
        options = {**options, "design": TWO, "sample": "arm", "by": "g"}
        if options.get("statistic") is np.minimum:
            options["degree"] = 2
        with pytest.warns(
            npq.NpqWarning, match="no rows in one of the randomization's samples.*g=1"
        ):
            got = getattr(df.npq, method)("y", **options)
        assert (
            got.filter(g=1)
            .drop("g", "p", "n", "value", strict=False)
            .count()
            .sum_horizontal()
            .item()
            == 0
        )
        assert_same(
            got.filter(g=0), getattr(df.filter(g=0).npq, method)("y", **options)
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"design": {"A": 0.5, "B": 0.5}}, "equal chances"),
        (
            {
                "design": {
                    "A": [0.2, 0.3, 0.5],
                    "B": [0.4, 0.1, 0.5],
                    "C": [0.3, 0.2, 0.5],
                }
            },
            "singular",
        ),
        ({"design": {"A": [0.8, 0.3], "B": 0.2}}, r"design\['A'\] must sum to 1.*1\.1"),
        (
            {"design": {"A": 0.8, "B": 0.2, "C": 0.1}},
            "a chance for each of 3 questions",
        ),
        (
            {"design": {"A": 0.8, "b": 0.2}},
            "column \"arm\" has 'B', which is not among",
        ),
        ({"design": TWO, "question": 3}, "question must be at most 2"),
        ({"design": TWO, "sample": None}, "needs sample="),
        ({"design": 0.5, "sample": None}, "needs decoy="),
        (
            {"design": 0.5, "sample": None, "decoy": {0: 0.5, 1: 0.4}},
            "decoy must sum to 1",
        ),
        ({"design": TWO, "at": [1, float("nan")]}, "at must have no null or NaN"),
    ],
)
def test_clear_errors(options, message):
    with pytest.raises(ValueError, match=message):
        SEN.npq.rr_distribution("y", **{"sample": "arm", **options})
