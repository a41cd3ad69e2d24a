"""What the simulations of `trust.py` share.

Each module here has `cases(trials)`, which yields a `Case`, `Figures` or `Rejections` for
each of its settings. A null limit leaves its side of an interval open. For a row of `Figures`:

    df = stacked(y=rng.lognormal(size=(trials, 50)))
    mean = partial(df.npq.estimate, {"mean": npq.of("y").mean()})
    yield from figures("Hard cases", "50 lognormal values", mean, {"mean": np.exp(0.5)})
"""

import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import stats

import polars_npq as npq

REFERENCE_DATA = Path(__file__).parents[3] / "shared" / "data"

FURTHER = "Calibration, further statistics and imputations"
KINDS = (
    "continuous",
    "heaped",
    "skewed",
    "dominant weights",
    "few or unequal clusters",
    "small domains",
    "small n",
)


class Case(NamedTuple):
    # The call, as the table shows it, and one of KINDS.
    method: str
    kind: str
    # The simulated data, in a few words.
    setting: str
    # Coverage of a 95% interval or, for a test, how often it rejects at 5%.
    rate: float
    # Whether the call warned of the cause in this setting.
    warned: bool = False
    is_test: bool = False


class Figures(NamedTuple):
    """A row of the table `title`. Rows that agree up to `statistic` show as their worst."""

    title: str
    setting: str
    statistic: str
    coverage: float
    # Shares of the samples: those that miss with no warning, that have a null limit, and
    # that have a warning.
    silent: float
    null: float
    warned: float
    # The median of the width over that of Wald's interval.
    width: float
    # What sets the row apart from those that it shows with.
    detail: str = ""


class Rejections(NamedTuple):
    """A cell of the table `title`, for a test at 5%."""

    title: str
    setting: str
    statistic: str
    # Shares of the samples in which the hypothesis is true: those that reject it, that do
    # so with no warning, that have a null test, and that have a warning.
    size: float
    silent: float
    null: float
    warned: float
    # The share that reject it where it is false.
    power: float


def figures(title, setting, call, truths, shown_as=""):
    """Yield `Figures` for each statistic of `truths`, from a call on stacked trials.

    `call` is `estimate` or `compare`, with all its arguments but `by` and `details`. With
    `shown_as`, the table has one row of that name for all the statistics.
    """
    table, _ = watched(lambda: call(by="trial", details="all"))
    for name, truth in truths.items():
        own = table.filter(pl.col("estimate").is_not_null(), statistic=name)
        lower, upper, se, df = (
            own.select("lower", "upper", "se", "design_df").to_numpy().T
        )
        # Rounding must not decide whether a limit on a heap holds the truth.
        slack = 1e-12 * abs(truth)
        missed = (lower > truth + slack) | (upper < truth - slack)
        warned, width = own["warning"].is_not_null().to_numpy(), upper - lower
        shown = (se > 0) & (df > 0) & ~np.isnan(width)
        ratio = width[shown] / (2 * stats.t.ppf(0.975, df[shown]) * se[shown])
        shares = np.mean([~missed, missed & ~warned, np.isnan(width), warned], axis=1)
        label, detail = (shown_as, name) if shown_as else (name, "")
        yield Figures(title, setting, label, *shares, np.median(ratio), detail)


def reference_data(name):
    """Return a published data set, or None if it is not beside the checkout."""
    path = REFERENCE_DATA / f"{name}.csv"
    if path.with_suffix(".parquet").exists():
        return pl.read_parquet(path.with_suffix(".parquet"))
    if path.exists():
        return pl.read_csv(path, infer_schema_length=None)
    warnings.warn(
        f"{name} is not beside the checkout; its rows are left out", stacklevel=2
    )
    return None


def stacked(**columns):
    """Return independent trials as one frame, from (trials, n) or (n,) arrays."""
    shape = np.broadcast_shapes(*map(np.shape, columns.values()))
    flat = {name: np.broadcast_to(a, shape).ravel() for name, a in columns.items()}
    return pl.DataFrame({"trial": np.arange(shape[0]).repeat(shape[1]), **flat})


def watched(call):
    """Return a call's result, and the text of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", npq.NpqWarning)
        result = call()
    return result, " ".join(str(warning.message) for warning in caught)


def coverage(table, truth):
    low, high = (pl.col("lower") <= truth), (pl.col("upper") >= truth)
    return table.select((low.fill_null(True) & high.fill_null(True)).mean()).item()


def size(table):
    return (table["pvalue"] <= 0.05).mean()
