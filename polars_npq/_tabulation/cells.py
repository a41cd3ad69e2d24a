"""The text of a cell, for each row of a result."""

from __future__ import annotations

from collections.abc import Mapping
from string import Formatter
from typing import NamedTuple

import polars as pl

from polars_npq._tabulation.headings import as_text, first_rows
from polars_npq._tabulation.reading import Reading
from polars_npq._tabulation.rounding import formatted, margins_of_error, rounded

DASH, WITHHELD, WARNED = "\N{EN DASH}", "withheld", "\N{DAGGER}"
_EXAMPLE = '"{estimate:.1f} ({se:.1f})"'


class _Piece(NamedTuple):
    """Some text of a format, and the field that follows it, if any, with its spec."""

    text: str
    field: str | None
    spec: str


def cells(
    result: Reading,
    cell: str | Mapping[str, str] | None,
    withhold: pl.Expr | str | None,
) -> pl.Series:
    frame = result.frame
    formats = _formats(result, cell)
    withheld = _withheld(frame, withhold)
    statistic = first_rows([key.values for key in result.statistics], frame.height)
    texts = pl.repeat(WITHHELD, frame.height, eager=True)
    for template, wanted in formats.items():
        pieces = _parsed(template, frame.columns)
        # Withheld numbers have no say in how the others are rounded.
        rows = (wanted & ~withheld).arg_true()
        if len(rows):
            fields = _Fields(result, frame[rows], statistic[rows])
            texts.scatter(rows, _filled(pieces, fields))
    if frame.schema.get("warning") != pl.String:
        return texts
    warned = (frame["warning"].fill_null("") != "") & ~withheld
    return (texts + f" {WARNED}").zip_with(warned, texts)


def _formats(
    result: Reading, cell: str | Mapping[str, str] | None
) -> dict[str, pl.Series]:
    """Return each format, with the mask of its rows."""
    everywhere = pl.repeat(True, result.frame.height, eager=True)
    default = f"{{{result.estimate}}}"
    if result.has_limits:
        default += " ({lower} to {upper})"
    if cell is None or isinstance(cell, str):
        return {default if cell is None else cell: everywhere}
    if not isinstance(cell, Mapping) or not all(
        isinstance(template, str) for template in cell.values()
    ):
        raise TypeError(
            f"cell must be a format such as {_EXAMPLE}, or a dict of them by "
            f"statistic; got {cell!r}"
        )
    check_statistics("cell", list(cell), result)
    statistic = result.frame["statistic"].cast(pl.String)
    chosen = statistic.replace_strict(
        dict(cell), default=pl.lit(default), return_dtype=pl.String
    )
    return {
        template: chosen == template
        for template in dict.fromkeys([default, *cell.values()])
    }


def check_statistics(argument: str, names: list[str], result: Reading) -> None:
    """Refuse the names of statistics that the result lacks."""
    if not result.statistics:
        raise ValueError(
            f"{argument} names statistics, which only a result of estimate or compare "
            "has; this one has no column statistic"
        )
    known = result.frame["statistic"].unique(maintain_order=True).to_list()
    if known and (unknown := set(names).difference(known)):
        first = next(name for name in names if name in unknown)
        raise ValueError(
            f"{argument} names the statistic {first!r}, which the result lacks; it has "
            f"{known[:20]}{' and more' if len(known) > 20 else ''}"
        )


def _withheld(frame: pl.DataFrame, withhold: pl.Expr | str | None) -> pl.Series:
    if withhold is None:
        return pl.repeat(False, frame.height, eager=True)
    if not isinstance(withhold, pl.Expr | str):
        raise TypeError(
            f'withhold must be a condition, such as pl.col("n") < 30; got {withhold!r}'
        )
    condition = pl.col(withhold) if isinstance(withhold, str) else withhold
    for name in condition.meta.root_names():
        _check_field("withhold", name, frame.columns)
    answers = frame.select(condition)
    if answers.dtypes != [pl.Boolean] or answers.height not in (1, frame.height):
        raise TypeError(
            "withhold must give one Boolean for each row of the result; it gives "
            f"{answers.height} rows of {answers.dtypes}"
        )
    mask = answers.to_series().fill_null(False)
    return mask.new_from_index(0, frame.height) if len(mask) == 1 else mask


def _check_field(argument: str, name: str, columns: list[str]) -> None:
    if name not in columns:
        raise ValueError(
            f"{argument} names the field {name!r}, which the result lacks; it has "
            f"{columns}, and details= may add more"
        )


def _parsed(template: str, columns: list[str]) -> list[_Piece]:
    advice = f"cell must be a format such as {_EXAMPLE}; got {template!r}"
    try:
        parsed = list(Formatter().parse(template))
    except ValueError as error:
        raise ValueError(f"{advice}. Double a brace to print it") from error
    for _, field, _, conversion in parsed:
        if conversion is not None:
            raise ValueError(f"{advice}. Leave out the !{conversion}")
        if field is not None:
            _check_field("cell", field, columns)
    return [_Piece(text, field, spec or "") for text, field, spec, _ in parsed]


class _Fields:
    """Writes the fields of some rows of a result. A null or NaN is left null."""

    def __init__(self, result: Reading, rows: pl.DataFrame, statistic: pl.Series):
        self.height = rows.height
        self._rows = rows.fill_nan(None)
        self._statistic = statistic
        self._keys = [key.name for key in result.groups + result.measures]
        self._texts: dict[str, pl.Series] = {}
        self._interval = [result.estimate]
        if result.has_limits:
            self._interval += ["lower", "upper"]

    def written(self, name: str, spec: str) -> pl.Series:
        if spec:
            return _by_spec(self._rows[name], spec)
        if name not in self._texts:
            self._texts |= self._by_default(name)
        return self._texts[name]

    def _by_default(self, name: str) -> dict[str, pl.Series]:
        """Write a field, and those that are rounded with it."""
        if name in self._keys or not self._rows[name].dtype.is_float():
            return {name: as_text(self._rows[name])}
        pairs = (self._interval, ["value", "reference_value"], ["x_min", "x_max"])
        together = next((names for names in pairs if name in names), [name])
        columns = [self._rows[field] for field in together if self._is_number(field)]
        margin = self._margin() if name in (*self._interval, "se") else None
        texts = rounded(columns, self._statistic, margin)
        return {column.name: text for column, text in zip(columns, texts, strict=True)}

    def _is_number(self, name: str) -> bool:
        in_result = name in self._rows.columns and name not in self._keys
        return in_result and self._rows[name].dtype.is_numeric()

    def _margin(self) -> pl.Series | None:
        if len(self._interval) == 1 or not all(map(self._is_number, self._interval)):
            return None
        estimate, lower, upper = self._rows[self._interval].cast(pl.Float64)
        return margins_of_error(estimate, lower, upper)


def _by_spec(values: pl.Series, spec: str) -> pl.Series:
    try:
        return formatted(values, spec)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"cell cannot write the field {values.name!r}, which is {values.dtype}, "
            f"with the format {spec!r}: {error}"
        ) from error


def _filled(pieces: list[_Piece], fields: _Fields) -> pl.Series:
    """Fill in a format. A cell whose fields are all null is a single dash."""
    texts = pl.repeat("", fields.height, eager=True)
    has_fields = any(piece.field is not None for piece in pieces)
    all_null = pl.repeat(has_fields, fields.height, eager=True)
    for piece in pieces:
        texts += piece.text
        if piece.field is not None:
            written = fields.written(piece.field, piece.spec)
            texts += written.fill_null(DASH)
            all_null &= written.is_null()
    return texts.scatter(all_null.arg_true(), DASH)
