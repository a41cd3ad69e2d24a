"""The rows that a chart draws: labelled, in order, and not too many."""

from __future__ import annotations

import polars as pl

from polars_npq.plot._keys import Key

# Altair refuses more than 5,000 rows, and a page shows no more anyway.
MOST_ROWS = 4000
MOST_SERIES = 40
_SERIES = ("panel_order", "colour_order")
_LINES = ("position", "estimate", "plain", "falling")
# Pixels between points that would otherwise hide each other's intervals.
DODGE = 6


def drawn(
    data: pl.DataFrame, colour: Key | None, panel: Key | None
) -> tuple[pl.DataFrame, list[str]]:
    """Return the rows to draw, and notes on what was left out.

    A series is one colour in one panel. Vega reads dots and brackets in a column's name
    as syntax, so the columns have names of ours, and the user's labels are their values.
    """
    data = data.with_columns(
        panel_order=0 if panel is None else panel.codes,
        colour_order=0 if colour is None else colour.codes,
    )
    data = data.drop_nulls("position").sort(*_SERIES, "position", maintain_order=True)
    series, notes = pl.struct(_SERIES).rle_id(), []
    found = data.select(series.n_unique()).item()
    if not data["estimate"].count():
        notes.append("The table has no estimate to draw.")
    if found > MOST_SERIES:
        notes.append(f"Only the first {MOST_SERIES} of {found:,} series are shown.")
        data = data.filter(series < MOST_SERIES)
    if data.height > MOST_ROWS:
        notes.append("Thinned for display.")
        data = _thinned(data, MOST_ROWS // min(found, MOST_SERIES))
    for name, key in {"colour": colour, "panel": panel}.items():
        if key is not None:
            labels = pl.Series(name, key.labels, dtype=pl.String)
            data = data.with_columns(labels.gather(data[f"{name}_order"]))
    return data, notes


def dodged(data: pl.DataFrame) -> pl.DataFrame:
    """Add `shift`, the pixels that set apart the points at one position."""
    middle = pl.int_range(pl.len()) - (pl.len() - 1) / 2
    return data.with_columns(shift=(DODGE * middle).over("panel_order", "position"))


def _thinned(data: pl.DataFrame, room: int) -> pl.DataFrame:
    """Keep each series' two ends, and rows at even distances along its line.

    Every tenth row would not do: it would move the jumps of heaped data. A stretch of the
    line that has a `signal` keeps one.
    """

    def travelled(name: str) -> pl.Expr:
        steps = pl.col(name).forward_fill().diff().abs().fill_null(0)
        return (steps.cum_sum() / steps.sum()).fill_nan(0)

    lines = [name for name in _LINES if name in data.columns]
    signals = "signal" in data.columns
    stretches = room // (1 + signals) - 2
    stretch = (pl.mean_horizontal(map(travelled, lines)) * stretches).floor()
    if signals:
        stretch = 2 * stretch + pl.col("signal")
    last = pl.int_range(pl.len()) == pl.len() - 1
    return data.filter((stretch.is_first_distinct() | last).over(_SERIES))


def banded(data: pl.DataFrame, unless: pl.Expr | bool = False) -> pl.DataFrame:
    """Keep the limits only of rows that have both, as a band needs, `unless` it has none."""
    both = pl.col("lower").is_not_null() & pl.col("upper").is_not_null()
    return data.with_columns(pl.when(both | unless).then(pl.col("lower", "upper")))
