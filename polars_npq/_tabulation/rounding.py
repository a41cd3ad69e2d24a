"""Numbers written to the digits that their errors support."""

from __future__ import annotations

from collections.abc import Sequence

import polars as pl

# The significant digits of a statistic's typical margin of error, and of its least.
_TYPICAL_MARGIN_DIGITS, _LEAST_MARGIN_DIGITS = 2, 1
# Those of a typical number that has no margin of error.
_PLAIN_DIGITS = 4
# A difference that is relatively smaller than this comes from floating point.
_NOISE = 1e-11
# Numbers that all lie in this range may be years, and read well without a comma anyway.
YEARS = (1000, 2999)
# Zeros beyond this many decimals are not looked for.
_MOST_TRIMMED = 12
# So few of Python's objects stay in the processor's cache.
_AT_A_TIME = 20_000


def margins_of_error(
    estimate: pl.Series, lower: pl.Series, upper: pl.Series
) -> pl.Series:
    """Return the mean distance to the finite limits, where it is positive."""
    limits = pl.DataFrame({"estimate": estimate, "lower": lower, "upper": upper})
    center = pl.col("estimate")
    sides = (center - pl.col("lower"), pl.col("upper") - center)
    margin = pl.mean_horizontal(pl.when(side.is_finite()).then(side) for side in sides)
    usable = margin > _NOISE * center.abs()
    return limits.select(pl.when(usable).then(margin)).to_series()


def rounded(
    columns: list[pl.Series], statistic: pl.Series, margin: pl.Series | None = None
) -> list[pl.Series]:
    """Write columns of numbers, all rounded alike where `statistic` is the same."""
    numbers = {f"x{i}": column.cast(pl.Float64) for i, column in enumerate(columns)}
    rows = pl.DataFrame({"statistic": statistic, **numbers}).with_columns(
        margin=pl.lit(margin, pl.Float64), row=pl.int_range(pl.len(), dtype=pl.UInt32)
    )
    styles = _styles(rows, list(numbers))
    # Many statistics share a few styles, so each style's numbers are written at once.
    alike = (
        rows.join(styles, on="statistic").sort("row").partition_by("decimals", "commas")
    )
    texts = [
        pl.repeat(None, len(statistic), dtype=pl.String, eager=True) for _ in columns
    ]
    for some in alike:
        decimals, commas = some["decimals"][0], some["commas"][0]
        for text, name in zip(texts, numbers, strict=True):
            text.scatter(some["row"], _written(some[name], decimals, commas))
    return texts


def _styles(rows: pl.DataFrame, names: list[str]) -> pl.DataFrame:
    """Return each statistic's `decimals`, and whether its numbers have `commas`."""
    margin = pl.col("margin")
    numbers = [pl.col(name) for name in names]
    sizes = [pl.when(x.is_finite() & (x != 0)).then(x.abs()) for x in numbers]
    by_margins = pl.max_horizontal(
        _decimals(pl.col("typical_margin"), _TYPICAL_MARGIN_DIGITS),
        _decimals(pl.col("least_margin"), _LEAST_MARGIN_DIGITS),
    )
    # An exact number, such as a count, keeps all its whole digits.
    by_size = _decimals(pl.col("typical_size"), _PLAIN_DIGITS).clip(0)
    styles = (
        rows.with_columns(size=pl.max_horizontal(sizes))
        .group_by("statistic")
        .agg(
            typical_margin=margin.median(),
            least_margin=margin.min(),
            typical_size=pl.col("size").median(),
            commas=~pl.col("size").is_between(*YEARS).all(),
        )
        .select("statistic", "commas", decimals=pl.coalesce(by_margins, by_size, 0))
    )
    return _without_idle_zeros(styles, rows, sizes)


def _decimals(number: pl.Expr, digits: int) -> pl.Expr:
    """Return the decimals that give a number so many digits. −2 stands for hundreds."""
    return digits - 1 - (number.log10() + _NOISE).floor().cast(pl.Int32)


def _without_idle_zeros(
    styles: pl.DataFrame, rows: pl.DataFrame, sizes: Sequence[pl.Expr]
) -> pl.DataFrame:
    """Drop the decimals that are exactly 0 throughout a statistic, as of a median age."""
    decimals = pl.col("decimals")
    most = styles.select(decimals.max().clip(0, _MOST_TRIMMED)).item() or 0
    for fewer in range(most):
        exact = pl.all_horizontal(
            size.is_close(size.round(fewer), rel_tol=_NOISE).fill_null(True)
            for size in sizes
        )
        inexact = rows.remove(exact)["statistic"].unique()
        keep = pl.col("statistic").is_in(inexact.implode())
        styles = styles.with_columns(
            pl.when(keep).then(decimals).otherwise(decimals.clip(upper_bound=fewer))
        )
    return styles


def _written(numbers: pl.Series, decimals: int, commas: bool) -> pl.Series:
    if decimals < 0:
        step = 10.0**-decimals
        numbers = (numbers / step).round() * step
    # "z" writes what rounds to zero without a minus sign.
    return formatted(numbers, f"z{',' if commas else ''}.{max(decimals, 0)}f")


def formatted(values: pl.Series, spec: str) -> pl.Series:
    """Write values by one of Python's formats, which polars lacks. A null stays null."""
    pieces = [pl.Series(dtype=pl.String)]
    for start in range(0, len(values), _AT_A_TIME):
        some = values.slice(start, _AT_A_TIME).to_list()
        texts = [None if value is None else format(value, spec) for value in some]
        pieces.append(pl.Series(texts, dtype=pl.String))
    return pl.concat(pieces, rechunk=True)
