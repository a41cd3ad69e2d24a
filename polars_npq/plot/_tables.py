"""Reading a result table: which method it is from, its fields and its `by` keys."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from polars_npq._tabulation.reading import Frame, collected, key_columns
from polars_npq.plot._keys import Key, key, numbered

LIMITS = ("lower", "upper")


@dataclass(frozen=True)
class Kind:
    """The fields that a chart needs of some methods' table.

    `index` are those that tell one `by` group's rows apart.
    """

    methods: str
    index: tuple[str, ...]
    values: tuple[str, ...]

    def lacking(self, table: pl.DataFrame) -> list[str]:
        return [name for name in self.index + self.values if name not in table.columns]


@dataclass(frozen=True)
class Result:
    """A result table, split into its `by` keys and the fields that follow them."""

    kind: Kind
    keys: list[Key]
    fields: pl.DataFrame

    def estimates(self, name: str) -> pl.DataFrame:
        """Return the field `name` as `estimate`, with its limits."""
        return self.fields.select(pl.col(name).alias("estimate"), *LIMITS)


def read(table: Frame, *kinds: Kind) -> Result:
    """Read a table as the first of `kinds` whose fields it has.

    The keys are the columns before the first field. So a key may have the name of an
    optional field, and no field of `details=True` is taken for a key.
    """
    table = collected(table)
    kind = min(kinds, key=lambda kind: len(kind.lacking(table)))
    if lacking := kind.lacking(table):
        *others, last = dict.fromkeys(kind.methods for kind in kinds)
        methods = f"{', '.join(others)} or {last}" if others else last
        raise ValueError(f"table must be a result of {methods}; it lacks {lacking}")
    first = min(map(table.columns.index, kind.index + kind.values))
    _check_rows(table, table.columns[:first], kind)
    columns = table.get_columns()
    keys = [key(k.values, k.pooled) for k in key_columns(columns[:first])]
    return Result(kind, keys, pl.DataFrame(columns[first:]))


def _check_rows(table: pl.DataFrame, by: Sequence[str], kind: Kind) -> None:
    """Refuse tables that were stacked without a key: they would be drawn as one."""
    index = [*by, *kind.index]
    rows = table.select(*index, *kind.values).unique()
    if rows.height > (len(numbered(rows[index].get_columns())[1]) if index else 1):
        raise ValueError(
            f"table has several rows for one {' and '.join(index) or 'estimate'}; put "
            f'the columns that tell them apart before "{table.columns[len(by)]}"'
        )
