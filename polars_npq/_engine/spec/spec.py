"""How a topic describes one call to the engine."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import polars as pl
from polars.datatypes import DataTypeClass

from polars_npq._base.types import Array
from polars_npq._engine.spec.lengths import equally_long
from polars_npq._rows.results import PerRow, Table, TableInPieces, Value
from polars_npq._rows.rows import COUNTS, WEIGHT, Rows

Column: TypeAlias = str | pl.Expr
Columns: TypeAlias = Column | Sequence[Column]
Dtype: TypeAlias = pl.DataType | DataTypeClass
Dtypes: TypeAlias = Mapping[str, pl.DataType]
ListedBy: TypeAlias = Literal["rows", "call", "dtype"]
Needs: TypeAlias = Literal["passes", "one_order", "one_scan", "whole_groups"]

# The dtype of every count of rows. Partitions may hold more than 2**32 of them.
COUNT = pl.Int64
# Ends the error for a `y` that is several columns.
SEVERAL_COLUMNS = (
    "; estimate and compare take several, as in "
    "frame.npq.estimate(npq.of(columns).median())"
)


@dataclass(frozen=True)
class Support:
    """An interval that values must lie in, and the sentence that says so."""

    holds: Callable[[Array], Array]
    rule: str


@dataclass(frozen=True)
class Input:
    """A column that a method reads. A row with a null or NaN in any is left out.

    | kind | the kernel gets |
    |---|---|
    | `ordered` | float64, infinities included; int64 from times and Enums |
    | `ranked` | the same, but int64 from Int64 too, so that none become ties |
    | `numeric` | float64, infinities included, from numbers alone |
    | `finite` | finite float64 |
    | `weight` | positive, finite float64; rows of zero weight are left out |
    | `count` | the same, and whole; it multiplies `batch.weight` |
    | `deferred` | one `Deferred` column, only `with_deferred`; NaN for null |
    | `sparse` | float64 with NaN for null; no row is left out |
    | `sparse_ordered` | the same, and from an Enum its positions |
    | `label` | positions in `rows.context.labels[name]`; a Struct is never null |
    | `filter` | nothing; rows where it is not true are left out |
    """

    # None stands for the column that the method is called on.
    expr: pl.Expr | None
    kind: Literal[
        "ordered",
        "ranked",
        "numeric",
        "finite",
        "weight",
        "count",
        "deferred",
        "sparse",
        "sparse_ordered",
        "label",
        "filter",
    ]
    # Takes a Struct or one column; the kernel reads them with `batch.many(name)`.
    several: bool = False
    support: Support | None = None
    # Another input that this one is compared with, and whose time unit it takes.
    like: str | None = None
    # It is one number, which also takes that input's precision.
    constant: bool = False
    # For `deferred`: the expressions that `expr` packs, so that each is read by itself.
    members: Sequence[pl.Expr] = ()
    # For `deferred`: they are whole weights, so a row of zero weight may count in them.
    weighs: bool = False
    # For `label`: what decides which labels a group's result takes into account. That is
    # all the rows; the call, which names them; or the dtype, if it is an Enum or Boolean.
    listed_by: ListedBy = "rows"
    # Expressions within `expr` that must be one column each, with their names in an error.
    singles: Sequence[tuple[str, pl.Expr]] = ()
    # For a `label` that is a Struct: the user's name for each field that has another.
    field_names: Mapping[str, str] = field(default_factory=dict)
    # Replaces the usual advice in the error for a text column.
    text_advice: str | None = None
    # Makes the call's one `PriorRun` from the frame, of which it reads just the schema.
    prior: Callable[[pl.LazyFrame], PriorRun] | None = None


@dataclass(frozen=True)
class PriorRun:
    """A summary of the whole frame, made before any group is worked on.

    Its kernel gets one group, of the rows that its own inputs let in. The call's kernel
    gets the summary as `rows.context.prior`, and those inputs too. One that both name is
    one column, which each reads as its own kind.
    """

    inputs: Mapping[str, Input]
    kernel: Callable[[Rows], Any]


@dataclass(frozen=True)
class Recipe:
    """The result's shape and fields, and the kernel that computes them.

    A record or table kernel returns a `Table`, or a `TableInPieces` if that may be as
    long as the input. A column has one field, and its kernel returns a `PerRow`.

    | `needs` | how the kernel reads its rows |
    |---|---|
    | `passes` | as often as it likes; the order may differ from one pass to the next |
    | `one_order` | as often as it likes, and each time in the same order |
    | `one_scan` | once, in order, and it may stop early, so nothing is read ahead |
    | `whole_groups` | all at once: a column kernel returns the values for `rows.load()` |
    """

    shape: Literal["column", "record", "table"]
    fields: Mapping[str, Dtype]
    kernel: Callable[[Rows], Table | TableInPieces | PerRow | Value]
    # As an expression, give the one field itself rather than a Struct of it.
    bare: bool = False
    needs: Needs = "passes"
    # A way round the memory limit that is this method's own.
    memory_advice: str = ""
    # For a column much wider than its inputs: what a row of it takes while it is made.
    row_bytes: int = 0
    # One pass will most likely do, if the pilot has every group. Any others still work.
    likely_one_pass: bool = False


@dataclass(frozen=True)
class Spec:
    """One call, its arguments checked. `recipe` gets each input's dtype."""

    name: str
    inputs: Mapping[str, Input]
    recipe: Callable[[Dtypes], Recipe]
    # The kernel works on each group by itself, so a query's filter on the keys may go down
    # to the source. It never does past a `PriorRun`, or labels that the rows list.
    groups_apart: bool = False


def column(argument: str, value: Any) -> pl.Expr:
    """Return the expression for an argument that names a column."""
    if isinstance(value, pl.Expr):
        return value
    if isinstance(value, str):
        return pl.col(value)
    # A Variable or Statistic says where it belongs.
    advice = getattr(type(value), "_advice", "")
    if argument == "y" and isinstance(value, list | tuple):
        advice = SEVERAL_COLUMNS
    raise TypeError(
        f"{argument} must be a column name or an expression; got {value!r}{advice}"
    )


def columns(argument: str, value: Any) -> list[pl.Expr]:
    """Return the expressions for an argument that names one column or a list."""
    items = value if isinstance(value, list | tuple) else [value]
    return [column(argument, item) for item in items]


def each_column(frame: pl.LazyFrame, exprs: Sequence[pl.Expr]) -> list[pl.Expr]:
    """Return one expression for each column that these select."""
    single = []
    for expr in exprs:
        if not expr.meta.has_multiple_outputs():
            single.append(expr)
            continue
        single += [picked(expr, name) for name in frame.select(expr).collect_schema()]
    return single


def picked(expr: pl.Expr, name: str) -> pl.Expr:
    """Return one of the columns that an expression selects."""
    if not expr.meta.has_multiple_outputs():
        return expr
    # Plain columns let polars read only those that a pass needs.
    if expr.meta.is_column_selection():
        return pl.col(name)
    return pl.struct(expr).struct[name]


def shown(expr: pl.Expr) -> str:
    """Return the name by which messages call an expression."""
    return expr.meta.output_name(raise_if_undetermined=False) or str(expr)


def variables(argument: str, value: Any) -> pl.Expr:
    """Return one expression for one variable or several; several make a Struct."""
    exprs = columns(argument, value)
    if not exprs:
        raise ValueError(f"{argument} must name at least one column; got {value!r}")
    if len(exprs) == 1 and not exprs[0].meta.has_multiple_outputs():
        return exprs[0]
    # A column and its square have one name, so the later ones are numbered.
    seen: Counter[str | None] = Counter()
    for index, expr in enumerate(exprs):
        name = expr.meta.output_name(raise_if_undetermined=False)
        seen[name] += 1
        if name is not None and seen[name] > 1 and not expr.meta.has_multiple_outputs():
            exprs[index] = expr.alias(f"{name}_{seen[name]}")
    return packed(exprs)


def aligned(exprs: Sequence[pl.Expr]) -> list[pl.Expr]:
    """Return the expressions, made to raise by name where their lengths differ."""
    return equally_long(exprs, [shown(expr) for expr in exprs])


def packed(exprs: Sequence[pl.Expr]) -> pl.Expr:
    """Return a user's columns as one Struct. `pl.struct` would repeat a lone value."""
    return pl.struct(aligned(exprs))


def check_key_names(keys: Iterable[str], fields: Container[str]) -> None:
    """Refuse a `by` key that has the name of one of the result's other columns."""
    for key in keys:
        if key in fields:
            raise ValueError(
                f'the by column "{key}" is named like a field of the result; give it '
                f'an alias, as in by=pl.col("{key}").alias("{key}_group")'
            )


def weight_input(weights: Column | None) -> dict[str, Input]:
    """Return the input of the weights, if there are weights."""
    if weights is None:
        return {}
    return {WEIGHT: Input(column("weights", weights), "weight")}


def count_input(counts: Column | None) -> dict[str, Input]:
    """Return the input of the counts, if there are counts."""
    return {} if counts is None else {COUNTS: Input(column("counts", counts), "count")}


def is_stepped(dtype: Dtype) -> bool:
    """Say if a dtype is ordered by whole steps and is no number: a time or an Enum."""
    return dtype.is_temporal() or dtype == pl.Enum


def value_dtype(dtype: pl.DataType) -> pl.DataType:
    """Return the dtype of a quantile of this dtype."""
    return dtype if is_stepped(dtype) else pl.Float64()


def spread_dtype(dtype: pl.DataType) -> pl.DataType:
    """Return the dtype of a distance between two values of this dtype."""
    if isinstance(dtype, pl.Datetime | pl.Duration):
        return pl.Duration(dtype.time_unit)
    if dtype == pl.Time:
        return pl.Duration("ns")
    return pl.Duration("ms") if dtype == pl.Date else pl.Float64()


def spread_unit(dtype: pl.DataType) -> float:
    """Return how many units of `spread_dtype` one step of a kernel's values makes."""
    if dtype == pl.Enum:
        # Categories have an order but no distance.
        return float("nan")
    return 86_400_000 if dtype == pl.Date else 1


def fields_of(dtype: pl.DataType) -> dict[str, pl.DataType]:
    """Return a Struct's fields, and none for any other dtype."""
    return dict(pl.Schema(dtype.to_schema())) if isinstance(dtype, pl.Struct) else {}


def count_variables(dtype: pl.DataType) -> int:
    """Return how many variables an input that takes several has."""
    return max(len(fields_of(dtype)), 1)
