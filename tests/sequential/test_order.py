"""Sorted rows stop the rule at once with a wrong answer, so they must bring a warning."""

import numpy as np
import polars as pl
import pytest

import polars_npq as npq
from tests.forms import FORMS
from tests.samples import replicated


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "y",
    [
        np.log(np.arange(1, 400)),
        -np.arange(400) // 7,
        # The stop comes among the zeros, and the one rise long after it.
        np.arange(400) > 150,
    ],
)
def test_sorted_rows_warn(form, y):
    with pytest.warns(npq.NpqWarning, match="sorted, far beyond chance.*shuffle"):
        FORMS[form](
            pl.DataFrame({"y": y}), "sequential_quantile", "y", 0.5, half_width=9
        )


def test_a_file_that_starts_with_a_heap_warns():
    df = pl.DataFrame({"y": np.maximum(np.arange(200_000) - 90_000, 0)})
    with pytest.warns(npq.NpqWarning, match="as in a sorted file|sorted, far beyond"):
        df.npq.sequential_path("y", 0.5, half_width=1)


def test_chdage_is_sorted(reference_data):
    df = reference_data("chdage")
    with pytest.warns(npq.NpqWarning, match="sorted"):
        got = df.npq.sequential_quantile("age", 0.5, error_cost=10)
    assert got["estimate"].item() == 28


def test_a_live_sampler_warns_too():
    sampler = npq.SequentialQuantile(0.5, error_cost=0.1)
    assert any(sampler.update(value) for value in range(50))
    with pytest.warns(npq.NpqWarning, match="sorted"):
        sampler.result()


@pytest.mark.parametrize("chance", [0.1, 0.5, 3])
def test_heaped_rows_in_random_order_do_not_warn(rng, chance):
    df = replicated(2000, y=rng.poisson(chance, (2000, 200)))
    assert df.npq.sequential_quantile("y", 0.5, half_width=1, by="trial")[
        "stopped"
    ].all()


ALIKE = "neighbouring rows resemble.*shuffle"


def waves(rng, n):
    """Each value is the sum of its own shock and the nine before it."""
    return np.convolve(rng.normal(size=n + 9), np.ones(10), "valid")


@pytest.mark.parametrize("form", FORMS)
def test_a_time_series_warns(rng, form):
    df = pl.DataFrame({"g": ["a", "b"] * 300, "y": waves(rng, 600)})
    with pytest.warns(npq.NpqWarning, match=ALIKE):
        FORMS[form](df, "sequential_quantile", "y", 0.5, half_width=2, by="g")


def test_a_live_series_warns_however_it_is_batched(rng):
    values = waves(rng, 150)
    for batches in ([values], values):
        sampler = npq.SequentialQuantile(
            [0.25, 0.75], coefficients=[-1, 1], error_cost=1e6
        )
        for batch in batches:
            sampler.update(batch)
        with pytest.warns(npq.NpqWarning, match=ALIKE):
            sampler.result()


def test_nearly_every_series_warns_and_none_does_once_shuffled(rng):
    for _ in range(20):
        df = pl.DataFrame({"y": waves(rng, 400)})
        with pytest.warns(npq.NpqWarning, match=ALIKE):
            df.npq.sequential_quantile("y", 0.5, half_width=1)
        df[rng.permutation(400)].npq.sequential_quantile("y", 0.5, half_width=1)


def test_sorted_rows_get_only_their_own_warning():
    df = pl.DataFrame({"y": np.sqrt(np.arange(400))})
    with pytest.warns(npq.NpqWarning) as caught:
        df.npq.sequential_path("y", 0.5, confidence=0.9)
    assert not any("neighbouring" in str(warning.message) for warning in caught)
