"""The work that a query on a lazy result spares: groups, and a column, that it drops.

A filter on the `by` keys drops whole groups. It goes down to the source if no group's
result rests on the rows of another.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from polars_npq._engine.forms.frame_call import FrameCall
from polars_npq._engine.forms.lazy_result import Demand
from polars_npq._engine.scans.plans import is_repeatable
from polars_npq._engine.spec.conjunctions import joined_by_and
from polars_npq._engine.spec.fields import WARNING
from polars_npq._engine.spec.spec import Input, fields_of


@dataclass(frozen=True)
class Preparation:
    """The query that makes a source of the user's frame. It travels to the workers."""

    added: Sequence[pl.Expr]
    # The source's columns: some of the frame's, and those that are added.
    selected: Sequence[str]
    conditions: Sequence[pl.Expr] = ()
    # The conditions name the result's columns. These give added columns such names.
    aliases: Sequence[pl.Expr] = ()

    def __call__(self, frame: pl.LazyFrame) -> pl.LazyFrame:
        frame = frame.with_columns(self.added)
        # The filter comes after the inputs, and polars moves it only past those that work
        # row by row. So `pl.col("w") / pl.col("w").sum()` still sees all the rows.
        if self.aliases:
            frame = frame.with_columns(self.aliases)
        if self.conditions:
            frame = frame.filter(self.conditions)
        return frame.select(pl.selectors.by_name(*self.selected))


def drops_column(call: FrameCall, demand: Demand) -> bool:
    """Say if the method adds a column, which the query does not need."""
    if not call.adds_column or demand.columns is None:
        return False
    (name,) = call.typed.recipe.fields
    return name not in demand.columns


def without_inputs(call: FrameCall, demand: Demand) -> Preparation:
    """Prepare just the frame's own rows, for a query that `drops_column`."""
    carried = call.carried(demand.columns)
    # A frame of no columns would have no rows.
    blank = call.private[0]
    conditions = _conditions_on(carried, call, demand)
    return Preparation([pl.lit(False).alias(blank)], [*carried, blank], conditions)


def with_inputs(call: FrameCall, demand: Demand) -> Preparation:
    """Prepare the method's inputs and keys, in the groups that the query may keep."""
    selected = [*call.carried(demand.columns), *call.private]
    if demand.predicate is None or not _groups_stand_alone(call, demand):
        return Preparation(call.added, selected)
    keys = call.typed.keys
    if call.adds_column:
        # The result has the frame's columns, so a key counts only if it is one of them.
        names = [keys[key] for key in keys if call.given[key].meta.is_column()]
        return Preparation(call.added, selected, _conditions_on(names, call, demand))
    conditions = _conditions_on(list(keys.values()), call, demand)
    aliases = [pl.col(key).alias(name) for key, name in keys.items() if conditions]
    return Preparation(call.added, selected, conditions, aliases)


def _groups_stand_alone(call: FrameCall, demand: Demand) -> bool:
    """Say if what the query needs of each group rests on that group's rows alone.

    The spec must say so, and must not ask for anything that is found from all the rows.
    """
    if not call.groups_apart:
        return False
    if any(_spans_groups(item, call.dtypes[key]) for key, item in call.inputs.items()):
        return False
    # Whether replicate weights look wrong is judged from all the groups together.
    needed = call.schema if demand.columns is None else demand.columns
    lists_warnings = WARNING in call.typed.recipe.fields and WARNING in needed
    return not (lists_warnings and call.typed.reader.deferred)


def _spans_groups(item: Input, dtype: pl.DataType) -> bool:
    if item.prior is not None:
        return True
    if item.kind != "label" or item.listed_by == "call":
        return False
    if item.listed_by == "dtype":
        dtypes = list(fields_of(dtype).values()) or [dtype]
        return not all(listing in (pl.Enum, pl.Boolean) for listing in dtypes)
    return True


def _conditions_on(
    names: Sequence[str], call: FrameCall, demand: Demand
) -> list[pl.Expr]:
    """Return those of the query's conditions that need only these columns of the result.

    The result is filtered too, so one that draws at random, or runs the user's code, is
    left for that.
    """
    # A limit counts the rows before the predicate.
    if demand.predicate is None or demand.n_rows is not None:
        return []
    result = pl.LazyFrame(schema=call.schema)
    return [
        condition
        for condition in joined_by_and(demand.predicate)
        if set(condition.meta.root_names()) <= set(names)
        and is_repeatable(result.filter(condition))
    ]
