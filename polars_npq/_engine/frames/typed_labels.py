"""Text labels as people type them: "North" beside "north ", and "" for a missing one."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterator, Mapping

import polars as pl

from polars_npq._engine.spec.text import quoted

# With more values than this, a column has identifiers, in which case may well matter.
_MOST_LABELS = 10_000
# A warning quotes at most so many spellings.
_MOST_QUOTED = 5
# An Enum is not among them: its categories were declared, and so are meant.
_TYPED = (pl.String, pl.Categorical)


def label_warnings(keys: pl.DataFrame, names: Mapping[str, str]) -> Iterator[str]:
    """Yield the warnings for some distinct keys, whose columns may be Structs.

    `names` has the user's name for each column or field that travels under another.
    """
    for column in keys:
        if isinstance(column.dtype, pl.Struct):
            if column.dtype.fields:
                yield from label_warnings(column.struct.unnest(), names)
        elif column.dtype in _TYPED:
            name = names.get(column.name, column.name)
            # Polars would read a name such as "^a.*$" as a pattern.
            yield from _of_column(column.alias("label"), name)


def _of_column(column: pl.Series, name: str) -> Iterator[str]:
    # The first rows mostly settle that a column has identifiers.
    if len(column) > 2 * _MOST_LABELS and _too_many(column.head(2 * _MOST_LABELS)):
        return
    labels = column.unique().drop_nulls().cast(pl.String)
    if len(labels) > _MOST_LABELS:
        return
    plain = _plain(labels)
    if plain.n_unique() == len(plain) and "" not in plain:
        return
    spellings: dict[str, list[str]] = {}
    for label, meant in zip(labels.to_list(), plain.to_list(), strict=True):
        spellings.setdefault(meant, []).append(label)

    source = f"pl.col({quoted(name)})"
    if column.dtype != pl.String:
        source += ".cast(pl.String)"
    if blanks := sorted(spellings.pop("", [])):
        yield (
            f'column "{name}" has the blank text {_quoted(blanks)}, which counts as a '
            f"label of its own; if it stands for a missing value, as in an SPSS or Stata "
            f'file, mend it with {source}.str.strip_chars().replace("", None)'
        )
    if alike := sorted(sorted(texts) for texts in spellings.values() if len(texts) > 1):
        others = f", and {len(alike) - 1} more such sets" if len(alike) > 1 else ""
        yield (
            f'column "{name}" has labels that differ only in case, spaces or Unicode '
            f"spelling, and each counts by itself: {_quoted(alike[0])}{others}; join them "
            f'with {source}.str.normalize("NFKC").str.strip_chars().str.to_lowercase(), '
            "or with replace. If they do differ, cast the column to an Enum"
        )


def _plain(labels: pl.Series) -> pl.Series:
    """Strip labels of their case, their spare spaces and their choice of Unicode spelling."""
    text = pl.first()
    # Printable ASCII with single spaces needs none of the costly steps.
    if labels.str.contains(r"[^ -~]|  ").any():
        visible = text.str.normalize("NFKC").str.replace_all(r"\p{Cf}", "")
        text = visible.str.replace_all(r"\s+", " ")
    # Unlike lower case, upper case also joins "ß" and "ss".
    plain = text.str.strip_chars().str.to_uppercase()
    return labels.to_frame().select(plain).to_series()


def _too_many(column: pl.Series) -> bool:
    return column.n_unique() > _MOST_LABELS


def _quoted(texts: list[str]) -> str:
    """Quote some labels, with the code points of what cannot be told apart by eye."""
    shown = [quoted(text) for text in texts[:_MOST_QUOTED]]
    for place, text in enumerate(texts[:_MOST_QUOTED]):
        if not text.isprintable() or not unicodedata.is_normalized("NFKC", text):
            shown[place] += f" ({text!a})"
    return ", ".join(shown) + (", …" if len(texts) > _MOST_QUOTED else "")
