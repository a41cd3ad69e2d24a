"""A table whose groups look past their own rows: with `margins=True`, or with `over`.

The keys travel as one label and not as groups, so that the kernel sees all the rows. A
table with margins has the groups of every *subset* of the keys, the other keys being
pooled. Without margins the only subset is that of all the keys.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress, product
from typing import Any

import numpy as np
import polars as pl

from polars_npq._base import checks
from polars_npq._base.types import Array
from polars_npq._engine.forms.namespace import FrameT
from polars_npq._engine.forms.pooling import KEYS, RangeResult, in_ranges, number_rows
from polars_npq._engine.frames.warner import group_name
from polars_npq._engine.spec.spec import (
    Columns,
    Dtype,
    Dtypes,
    Input,
    Recipe,
    Spec,
    check_key_names,
    columns,
    fields_of,
    packed,
)
from polars_npq._rows.results import Coded, Table, Value, null_where
from polars_npq._rows.rows import Labels, Rows

# The result's column that names the keys which a row pools.
POOLED = "pooled"
# Each further key doubles the work.
_MOST_KEYS = 6
_ADVICE = "without margins=True, many groups are taken a few at a time"


def with_margins(
    run: Callable[[Spec, Columns | None], FrameT],
    spec: Spec,
    by: Columns | None,
    margins: Any,
    overs: Collection[frozenset[str]] = (),
) -> FrameT:
    """Return `run(spec, by)`, with the pooled rows too if `margins` is true.

    The kernel finds in `context.pools` which groups share the keys of each of `overs`.
    """
    margins = checks.flag("margins", margins)
    keys = [] if by is None else columns("by", by)
    if margins and not keys:
        raise ValueError("margins=True needs by=, the keys to pool; got none")
    if not (margins or (overs and keys)):
        return run(spec, by)
    inputs = {**spec.inputs, KEYS: Input(packed(keys), "label")}
    recipe = partial(_recipe, spec, margins, overs)
    return run(replace(spec, inputs=inputs, recipe=recipe), None)


def keys_of(dtypes: Dtypes) -> dict[str, pl.DataType]:
    """Return the `by` keys, if they travel as a label."""
    return fields_of(dtypes[KEYS]) if KEYS in dtypes else {}


def _recipe(
    spec: Spec, margins: bool, overs: Collection[frozenset[str]], dtypes: Dtypes
) -> Recipe:
    by_group = spec.recipe(dtypes)
    keys = keys_of(dtypes)
    if margins and len(keys) > _MOST_KEYS:
        raise ValueError(
            f"margins=True takes at most {_MOST_KEYS} keys; got {len(keys)}"
        )
    fields: dict[str, Dtype] = {POOLED: pl.String} if margins else {}
    fields |= by_group.fields
    check_key_names(keys, fields)
    return replace(
        by_group,
        shape="table",
        fields={**keys, **fields},
        kernel=partial(
            _table, recipe=by_group, keys=keys, margins=margins, overs=overs
        ),
        memory_advice="" if overs else _ADVICE,
    )


class _TableGroups:
    """The groups of every subset of the keys, numbered in the table's order.

    Attributes
    ----------
    subsets
        The (subsets, keys) mask of the keys that each subset keeps.
    of_label
        The (subsets, labels) group that each label falls in.
    subset, label
        By group: its subset, and one of its labels.
    """

    def __init__(self, labels: Labels, keys: Dtypes, *, margins: bool) -> None:
        self._labels = labels
        self._names = list(keys)
        choices = [True, False] if margins else [True]
        self.subsets = np.array(list(product(choices, repeat=len(keys))))
        if not len(labels):
            # The grand total is there even without a row. Its subset is the last.
            self.of_label = np.zeros((1, 1), dtype=np.intp)
            self.subset = np.array([len(self.subsets) - 1])
            self.label = np.zeros(1, dtype=np.intp)
            self._ranks = np.zeros((1, len(keys)), dtype=np.intp)
            return
        ranks = _ranks(labels, keys)
        # A key that is pooled sorts after all its values.
        ranks = np.where(self.subsets[:, None], ranks, ranks.max() + 1)
        ranks = ranks.reshape(-1, len(keys))
        group = number_rows(ranks)
        _, first = np.unique(group, return_index=True)
        self.of_label = group.reshape(len(self.subsets), len(labels))
        self.subset, self.label = np.divmod(first, len(labels))
        self._ranks = ranks[first]

    def pool_codes(self, over: frozenset[str]) -> Array:
        """Return a code that the groups of one subset share if they agree in some keys."""
        shared = [name in over for name in self._names]
        return number_rows(np.column_stack([self.subset, self._ranks[:, shared]]))

    def key_fields(self, group: Array) -> dict[str, Value]:
        """Return the keys of some groups, null where pooled, and the field `POOLED`."""
        subset = self.subset[group]
        fields: dict[str, Value] = {}
        for name, kept in zip(self._names, self.subsets.T, strict=True):
            label = null_where(~kept[subset], self.label[group])
            fields[name] = Coded(KEYS, label, name)
        pooled = [", ".join(compress(self._names, ~kept)) for kept in self.subsets]
        fields[POOLED] = np.array(pooled, dtype=object)[subset]
        return fields

    def described(self, group: int) -> str:
        """Name a group, for a message."""
        names = list(compress(self._names, self.subsets[self.subset[group]]))
        if not names:
            return "the grand total"
        label = self._labels.values()[self.label[group]]
        return group_name({name: label[name] for name in names})


def _ranks(labels: Labels, keys: Dtypes) -> Array:
    """Return the (labels, keys) ranks: values first, then NaN, then null."""
    by_key = []
    for name, dtype in keys.items():
        codes = labels.field_codes(name)
        ranks = np.where(codes < 0, len(labels), codes)
        if dtype.is_float() and (codes < 0).any():
            ranks += [label[name] is None for label in labels.values()]
        by_key.append(ranks)
    return np.column_stack(by_key)


def _table(
    rows: Rows,
    recipe: Recipe,
    keys: Dtypes,
    margins: bool,
    overs: Collection[frozenset[str]],
) -> Table:
    """Run the recipe's kernel on every group, and return one table with their keys."""
    labels = rows.context.labels[KEYS]
    groups = _TableGroups(labels, keys, margins=margins)
    pools = {over: groups.pool_codes(over) for over in overs}
    if margins:
        # Pooled keys sort last.
        last = len(groups.subset) - 1
        rows = replace(rows, context=replace(rows.context, grand_total=last))
    # Rows in memory are faster to regroup for one subset after another. Where passes are
    # costly, all the subsets share them.
    turns = groups.of_label[:, None] if rows.at_hand else [groups.of_label]
    results = [
        result
        for group_of in turns
        for result in in_ranges(rows, recipe.kernel, group_of, pools)
    ]

    group = np.concatenate([result.group for result in results])
    order = np.flatnonzero(group >= 0)
    order = order[np.argsort(group[order], kind="stable")]
    if margins or len(labels):
        _pass_warnings_on(rows, results, groups)
    else:
        # No rows make no groups. The kernel ran only to give the fields their types.
        order = order[:0]
    fields = groups.key_fields(group[order])
    for name in recipe.fields:
        fields[name] = _joined([result.fields[name] for result in results], order)
    # To the engine, all the rows are one group.
    return Table(fields, np.zeros(len(order), dtype=np.intp))


def _pass_warnings_on(
    rows: Rows, results: Sequence[RangeResult], groups: _TableGroups
) -> None:
    """Give each warning once, with the first group in the table that it is about."""
    warnings = [pair for result in results for pair in result.warnings.items()]
    first_group: dict[str, int] = {}
    for text, group in sorted(warnings, key=lambda pair: pair[1]):
        first_group.setdefault(text, group)
    for text, group in first_group.items():
        rows.warn(np.array([True]), f"{text} (first in {groups.described(group)})")


def _joined(pieces: list[Any], order: Array) -> Any:
    """Put one field of several tables end to end, and take its rows in an order."""
    if isinstance(pieces[0], Coded):
        codes = _joined([piece.codes for piece in pieces], order)
        return replace(pieces[0], codes=codes)
    values = np.concatenate([np.ma.getdata(piece) for piece in pieces])
    is_null = np.concatenate([np.ma.getmaskarray(piece) for piece in pieces])
    return null_where(is_null, values)[order]
