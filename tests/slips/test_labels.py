"""Labels as people type them, and codes as an SPSS file stores them."""

import numpy as np
import polars as pl
import pytest

import polars_npq as npq
from tests.forms import FORMS, FRAME_FORMS

c = pl.col
MEAN = {"mean": npq.of("y").mean()}
NORTH = 'column "place" has labels that differ only.*"NORTH", "North", "north "'


def places(*labels, n=240):
    rng = np.random.default_rng(0)
    place = [labels[j % len(labels)] for j in range(n)]
    return pl.DataFrame({"place": place, "y": rng.normal(size=n), "x": rng.random(n)})


TYPED = places("North", "north ", "NORTH", "South")
USES = {
    "by": lambda f: f.estimate(MEAN, by="place"),
    "two keys": lambda f: f.quantile("y", 0.5, by=[c("x") > 0.5, "place"]),
    "margins": lambda f: f.quantile_interval("y", 0.5, by="place", margins=True),
    "a column": lambda f: f.fractile_groups("y", 2, by="place"),
    "samples": lambda f: f.compare(MEAN, "place"),
    "tilt": lambda f: f.tilt_quantiles("y", "place"),
    "sequential": lambda f: f.sequential_compare("y", "place", 0.5),
    "categories": lambda f: f.estimate({"t": npq.of("place").proportions()}),
    "controls": lambda f: f.fractile_means("y", "x", k=2, controls="place"),
    "within": lambda f: f.cpit_test("y", within="place"),
    "strata": lambda f: f.estimate(MEAN, survey=npq.Survey(strata="place")),
    "clusters": lambda f: f.quantile_interval(
        "y", 0.5, survey=npq.Survey(cluster="place")
    ),
    "calibration": lambda f: f.estimate(
        MEAN, survey=npq.Survey(c("x") + 1, calibrated_on="place")
    ),
}


@pytest.mark.parametrize("use", USES)
def test_spellings_of_one_label_are_quoted_wherever_they_divide_rows(use):
    with pytest.warns(npq.NpqWarning, match=NORTH) as caught:
        USES[use](TYPED.npq)
    assert len(caught) == 1


@pytest.mark.parametrize("form", FORMS)
def test_every_form_warns(form):
    with pytest.warns(npq.NpqWarning, match=NORTH):
        FORMS[form](TYPED, "compare", MEAN, "place")
    if form in FRAME_FORMS:
        with pytest.warns(npq.NpqWarning, match=NORTH):
            FORMS[form](TYPED, "quantile", "y", 0.5, by="place")


@pytest.mark.parametrize("dtype", [pl.String, pl.Categorical])
@pytest.mark.parametrize(
    ("labels", "quoted"),
    [
        (["Zu\u0308rich", "Z\u00fcrich"], r"'Zu\\u0308rich'"),
        (["New York", "New\u00a0York"], r"'New\\xa0York'"),
        (["New York", "New  York"], '"New  York", "New York"'),
        (["\ufeffOslo", "Oslo"], r"'\\ufeffOslo'"),
        (["a", "A", "b", "B"], '"A", "a", and 1 more'),
    ],
)
def test_other_spellings(labels, quoted, dtype):
    with pytest.warns(npq.NpqWarning, match=quoted):
        places(*labels).cast({"place": dtype}).npq.quantile("y", 0.5, by="place")


def test_the_cures_are_quiet():
    joined = c("place").str.normalize("NFKC").str.strip_chars().str.to_lowercase()
    assert TYPED.npq.estimate(MEAN, by=joined)["n"].to_list() == [180, 60]
    genes = places("AA", "Aa", "aa").cast({"place": pl.Enum(["AA", "Aa", "aa"])})
    assert genes.npq.estimate(MEAN, by="place").height == 3


def test_identifiers_may_differ_by_case():
    ids = pl.DataFrame({"id": [f"{x}{j}" for j in range(5001) for x in "aA"], "y": 1})
    assert ids.npq.quantile("y", 0.5, by="id").height == 10_002


@pytest.mark.parametrize("kind", ["sav", "dta"])
def test_the_missing_text_of_a_file_is_named(tmp_path, kind):
    pyreadstat = pytest.importorskip("pyreadstat")
    path = tmp_path / f"wave.{kind}"
    getattr(pyreadstat, f"write_{kind}")(places("own", "rent", "own", None), path)
    df, _ = getattr(pyreadstat, f"read_{kind}")(path, output_format="polars")
    with pytest.warns(npq.NpqWarning, match='"place" has the blank text ""'):
        df.npq.estimate({"tenure": npq.of("place").proportions()})
    mended = npq.of(c("place").str.strip_chars().replace("", None))
    got = df.npq.estimate({"tenure": mended.proportions()})
    assert got["estimate"].to_list() == pytest.approx([2 / 3, 1 / 3])


def banded(codes):
    """The mean of y is known from the bands' counts, but not from their codes' total."""
    rng = np.random.default_rng(0)
    band = np.resize(np.array(codes, dtype=float), 600)
    return pl.DataFrame(
        {"band": band, "y": 10 * (band % 2) + rng.normal(size=600), "w": 2.0}
    )


@pytest.mark.parametrize("form", FRAME_FORMS)
def test_codes_that_calibration_takes_as_one_total_are_named(form):
    design = npq.Survey("w", calibrated_on=["band"])
    message = r'"band" as one number.*just 3 values.*from 1 to 3.*cast\(pl.String\)'
    with pytest.warns(npq.NpqWarning, match=message):
        FRAME_FORMS[form](
            banded([1, 2, 3]).sort("band"), "estimate", MEAN, survey=design
        )


def test_a_cast_says_what_the_codes_mean():
    df = banded([1, 2, 3])
    se = {
        dtype: df.npq.estimate(
            MEAN, survey=npq.Survey("w", calibrated_on=c("band").cast(dtype))
        )["se"].item()
        for dtype in (pl.String, pl.Float64)
    }
    within = df.select((c("y") - c("y").mean().over("band")).std()).item()
    assert se[pl.String] == pytest.approx(within / 600**0.5)
    assert se[pl.Float64] > 4 * se[pl.String]


@pytest.mark.parametrize(
    ("codes", "warns"),
    [
        ([0, 1], False),
        (range(20), True),
        (range(21), False),
        ([1, 2, 3] * 199 + [0.5], False),
    ],
)
def test_only_a_few_whole_numbers_look_like_codes(codes, warns, recwarn):
    design = npq.Survey("w", calibrated_on=pl.selectors.starts_with("ba"))
    banded(codes).npq.quantile_interval("y", 0.5, survey=design)
    assert len(recwarn) == warns
