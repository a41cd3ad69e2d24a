"""A method bound to its inputs' dtypes, and how it runs on rows in memory."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from polars_npq._base.errors import GroupError
from polars_npq._base.threads import BATCH_ROWS, parallel_map, thread_count
from polars_npq._base.types import Array
from polars_npq._engine.frames.factors import rows_at
from polars_npq._engine.frames.inputs import Reader, slot
from polars_npq._engine.frames.keys import Dictionary
from polars_npq._engine.frames.outputs import to_frame, to_series, with_gaps
from polars_npq._engine.frames.typed_labels import label_warnings
from polars_npq._engine.frames.warner import Warner, first_in
from polars_npq._engine.spec.settings import UNLIMITED, Settings
from polars_npq._engine.spec.spec import Recipe
from polars_npq._rows.counts import check_counts
from polars_npq._rows.memory import MemoryRows
from polars_npq._rows.pieces import PieceRows
from polars_npq._rows.results import PerRow, Table, TableInPieces, Value
from polars_npq._rows.rows import Batch, Context, Labels, Rows, one_group

# Each slice of a frame costs some calls into polars, however short it is.
_LEAST_SLICE = 1 << 10
# Threads wait less for the interpreter's lock with longer slices. They are used where
# memory is no concern, and each thread still gets a few.
_LONG_SLICE = 2 * BATCH_ROWS
_LEAST_LONG_SLICES = 3


@dataclass(frozen=True)
class Coding:
    """The dictionary of each label input, with how many rows have each label."""

    dictionaries: Mapping[str, Dictionary]
    counts: Mapping[str, Callable[[], Array]]
    # The result of a `PriorRun`, which also covers the whole input.
    prior: Any = None

    def labels(self) -> dict[str, Labels]:
        return {k: d.labels(self.counts[k]) for k, d in self.dictionaries.items()}


@dataclass(frozen=True)
class TypedPrior:
    """A `PriorRun`, bound to its inputs' dtypes."""

    reader: Reader
    kernel: Callable[[Rows], Any]

    def added_to(self, coding: Coding, rows: Rows, warner: Warner) -> Coding:
        with np.errstate(all="ignore"):
            prior = self.kernel(rows)
        warner.issue(rows.context.warnings, None)
        return replace(coding, prior=prior)


@dataclass(frozen=True)
class TypedSpec:
    """One run of a method. Its frames hold the inputs and keys under private names."""

    name: str
    reader: Reader
    recipe: Recipe
    warner: Warner
    # The user's name for each `by` column, by its private name.
    keys: Mapping[str, str] = field(default_factory=dict)
    batch_rows: int = Settings.batch_rows
    budget: int = UNLIMITED
    # False for an expression, whose kernel may get any subset of the groups.
    whole_input: bool = True
    prior: TypedPrior | None = None

    def context(self, coding: Coding) -> Context:
        return Context(
            self.reader.names,
            coding.labels(),
            self.budget,
            self.batch_rows,
            self.whole_input,
            prior=coding.prior,
        )

    @property
    def _slice_rows(self) -> int:
        return max(self.batch_rows, _LEAST_SLICE)

    def _coded(
        self, frame: pl.DataFrame, coding: Coding | None
    ) -> tuple[Coding, dict[str, Array]]:
        """Return the coding, made from this frame if none is given, and the rows' codes."""
        labels = {name: frame.select(slot(name)) for name in self.reader.label_inputs}
        if coding is not None:
            return coding, {k: coding.dictionaries[k].encode(labels[k]) for k in labels}
        dictionaries, codes = {}, {}
        for name, column in labels.items():
            dictionaries[name], codes[name] = Dictionary.of(column)
        counts = {name: partial(np.bincount, codes[name]) for name in codes}
        coding = Coding(dictionaries, counts)
        self.check_labels(coding)
        if self.prior is not None:
            reader = self.prior.reader
            group = one_group(frame.height)
            pieces, _ = reader.narrow(frame, group, codes, self._slice_rows)
            rows = MemoryRows(1, self.context(coding), pieces, reader.dtypes)
            coding = self.prior.added_to(coding, rows, self.warner)
        return coding, codes

    def check_keys(self, keys: pl.DataFrame) -> None:
        """Warn of text that seems mistyped, among the whole input's distinct `by` keys."""
        self.warner.issue(dict.fromkeys(label_warnings(keys, self.keys), 0), None)

    def check_labels(self, coding: Coding) -> None:
        """Do the same for the label inputs."""
        for key, dictionary in coding.dictionaries.items():
            names = {slot(key): self.reader.names[key], **self.reader.field_names[key]}
            texts = label_warnings(dictionary.keys, names)
            self.warner.issue(dict.fromkeys(texts, 0), None)

    def on_frame(
        self, frame: pl.DataFrame, coding: Coding | None = None
    ) -> pl.DataFrame:
        """Return the result for a frame in memory, grouped by its keys.

        Pass a `coding` only if the frame has just some of the input's rows.
        """
        groups = None
        group = one_group(frame.height)
        if self.keys:
            groups, group = Dictionary.of(frame.select(list(self.keys)))
            if coding is None:
                self.check_keys(groups.keys)
        n_groups = 1 if groups is None else len(groups)
        result, owner = self.in_memory(frame, group, n_groups, coding, groups)
        if self.recipe.shape == "column":
            return frame.hstack(result)
        return self.with_keys(result, owner, groups)

    def in_memory(
        self,
        frame: pl.DataFrame,
        group: Array,
        n_groups: int,
        coding: Coding | None = None,
        groups: Dictionary | None = None,
    ) -> tuple[pl.DataFrame, Array]:
        """Return the result's fields, and the group of each of its rows.

        `group` has each row's code, and `groups` the codes' keys, for warnings to name.
        """
        if not n_groups:
            return pl.DataFrame(schema=self.recipe.fields), group
        if self._gains_from_long_slices(frame.height):
            longer = replace(self, batch_rows=_LONG_SLICE)
            return longer.in_memory(frame, group, n_groups, coding, groups)
        coding, codes = self._coded(frame, coding)
        rows, used = self._rows_of(frame, group, n_groups, coding, codes)
        if self.recipe.shape != "column":
            return self.table(rows, coding, groups)
        values = self._column(rows, coding, groups)
        self.warn(rows, groups)
        return with_gaps(values, used).to_frame(), group

    def _gains_from_long_slices(self, n_rows: int) -> bool:
        longest = n_rows // (_LEAST_LONG_SLICES * thread_count())
        return self.budget == UNLIMITED and self.batch_rows < _LONG_SLICE < longest

    def _rows_of(
        self,
        frame: pl.DataFrame,
        group: Array,
        n_groups: int,
        coding: Coding,
        codes: Mapping[str, Array],
    ) -> tuple[MemoryRows, Array | None]:
        """Return the usable rows and, for a column result, their mask unless all are."""
        reader = self.reader
        context = self.context(coding)
        pieces, used = reader.narrow(
            frame, group, codes, self._slice_rows, masked=self.recipe.shape == "column"
        )
        rows = MemoryRows(n_groups, context, pieces, reader.dtypes)
        if reader.deferred:
            read = partial(reader.with_deferred, frame, group, codes)
            spans = reader.deferred_spans(frame, self._slice_rows)
            wide = PieceRows(n_groups, context, [partial(read, span) for span in spans])
            rows = replace(rows, deferred=wide)
        return rows, used

    def _column(
        self, rows: MemoryRows, coding: Coding, groups: Dictionary | None
    ) -> pl.Series:
        """Run a column's kernel, and return a value for each of the rows."""
        result = self.call(rows, groups)
        assert not isinstance(result, Table | TableInPieces)
        if not isinstance(result, PerRow):
            return self._series(result, coding)
        values = self._compute(result, rows.pieces, coding)
        self.finish(result)
        return values

    def call(
        self, rows: Rows, groups: Dictionary | None
    ) -> Table | TableInPieces | PerRow | Value:
        """Run the kernel."""
        rows = replace(rows, context=replace(rows.context, divisible=rows.n_groups > 1))
        with np.errstate(all="ignore"):
            check_counts(rows)
            try:
                return self.recipe.kernel(rows)
            except GroupError as error:
                place = first_in(self._named_keys(groups), error.group)
                raise ValueError(f"{error}{place}") from None

    def _named_keys(self, groups: Dictionary | None) -> pl.DataFrame | None:
        return None if groups is None else groups.keys.rename(dict(self.keys))

    def table(
        self, rows: Rows, coding: Coding, groups: Dictionary | None
    ) -> tuple[pl.DataFrame, Array]:
        """Return the whole result's fields, and the group of each of its rows."""
        frames, owners = zip(*self.tables(rows, coding, groups), strict=True)
        return pl.concat(frames), np.concatenate(owners)

    def tables(
        self, rows: Rows, coding: Coding, groups: Dictionary | None
    ) -> Iterator[tuple[pl.DataFrame, Array]]:
        """Run the kernel now, and return what `table` does a piece at a time."""
        result = self.call(rows, groups)
        assert isinstance(result, Table | TableInPieces)
        pieces = iter([result] if isinstance(result, Table) else result.pieces)

        def draw() -> tuple[pl.DataFrame, Array] | None:
            with np.errstate(all="ignore"):
                table = next(pieces, None)
            self.warn(rows, groups)
            if table is None:
                return None
            frame = to_frame(table.fields, self.recipe.fields, coding.dictionaries)
            owner = np.arange(rows.n_groups) if table.group is None else table.group
            return frame, owner

        return iter(draw, None)

    def compute(self, per_row: PerRow, batch: Batch, coding: Coding) -> pl.Series:
        """Return a column's values for some rows."""
        return self._compute(per_row, [batch], coding)

    def _compute(
        self, per_row: PerRow, pieces: Sequence[Batch], coding: Coding
    ) -> pl.Series:
        def values(batch: Batch) -> pl.Series:
            wide = batch.widened(self.reader.dtypes)
            return self._series(per_row.compute(wide), coding)

        batches = [
            batch
            for piece in pieces
            for batch in piece.slices(self.batch_rows)
            if len(batch)
        ]
        if not batches:
            return pl.DataFrame(schema=self.recipe.fields).to_series()
        with np.errstate(all="ignore"):
            if per_row.ordered:
                return pl.concat([values(batch) for batch in batches])
            return pl.concat(parallel_map(values, batches))

    def finish(self, per_row: PerRow) -> None:
        if per_row.finish is not None:
            with np.errstate(all="ignore"):
                per_row.finish()

    def _series(self, value: Value, coding: Coding) -> pl.Series:
        ((name, dtype),) = self.recipe.fields.items()
        return to_series(name, value, dtype, coding.dictionaries)

    def with_keys(
        self, result: pl.DataFrame, owner: Array, groups: Dictionary | None
    ) -> pl.DataFrame:
        """Put the keys before a result; `owner` has the group of each of its rows."""
        if groups is None:
            return result
        return rows_at(groups.keys, owner).rename(dict(self.keys)).hstack(result)

    def warn(self, rows: Rows, groups: Dictionary | None) -> None:
        """Issue the warnings so far: the reader's, about no group, and the kernel's."""
        self.warner.issue(dict.fromkeys(self.reader.warnings.take(), 0), None)
        if rows.context.warnings:
            self.warner.issue(rows.context.warnings, self._named_keys(groups))
