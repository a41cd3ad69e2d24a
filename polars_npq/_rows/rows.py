"""The row protocol: all that a statistic sees of its input. It knows no polars.

A statistic is written once against `Rows`, which may be in memory, in a LazyFrame or
on a cluster. Functions handed to `map` and `fold` run in threads or on other machines,
on batches of any size and in any order: they must not keep state of their own, write
into a batch, or capture the `Rows`.

A batch's columns have the names that the topic gave its inputs. Code outside the topic
is told which to read, except for `batch.weight` and `batch.counts`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Generic, Self, TypeAlias, TypeVar

import numpy as np

from polars_npq._base.errors import OverBudgetError
from polars_npq._base.types import Array
from polars_npq._rows.deferred import Deferred

S = TypeVar("S")
T = TypeVar("T")
WideDtypes: TypeAlias = Mapping[str, type[np.generic]]

# Work on loaded rows needs room for several copies of them: orders, sums and results.
WORKING_COPIES = 6
# The inputs that hold the weights, and how many observations each row stands for.
WEIGHT, COUNTS = "weights", "counts"


def one_group(n: int) -> Array:
    """Return the group codes of `n` rows in a single group, at no cost in memory."""
    return np.broadcast_to(np.intp(0), (n,))


def is_one_group(group: Array) -> bool:
    """Say if the codes come from `one_group`."""
    return group.strides == (0,) and not group[:1].any()


@dataclass(frozen=True)
class Batch:
    """Some rows: complete columns, and each row's group code."""

    columns: Mapping[str, Array]
    group: Array

    def __len__(self) -> int:
        return len(self.group)

    def __getitem__(self, name: str) -> Array:
        return self.columns[name]

    def get(self, name: str) -> Array | None:
        return self.columns.get(name)

    @property
    def weight(self) -> Array | None:
        """Return each row's whole weight, its count included; None without either."""
        return self.columns.get(WEIGHT)

    @property
    def counts(self) -> Array | None:
        """Return how many observations each row stands for, as floats; None for one."""
        return self.columns.get(COUNTS)

    def many(self, name: str) -> list[Array]:
        """Return the variables of an input that takes several: `name.0`, `name.1`…"""
        return [a for key, a in self.columns.items() if key.startswith(f"{name}.")]

    def of(self, per_group: Array) -> Array:
        """Return each row's entry of `per_group`, in a form that broadcasts."""
        if len(per_group) == 1:
            return per_group
        return per_group.take(self.group, axis=0)

    def take(self, index: Array | slice) -> Batch:
        """Return the rows at some positions, in a slice, or under a mask."""
        if isinstance(index, np.ndarray) and index.dtype == bool:
            index = np.flatnonzero(index)
        columns = {name: array[index] for name, array in self.columns.items()}
        if columns and not isinstance(index, slice) and is_one_group(self.group):
            return Batch(columns, one_group(len(next(iter(columns.values())))))
        return Batch(columns, self.group[index])

    def widened(self, dtypes: WideDtypes) -> Batch:
        """Return rows that were stored narrow as a kernel reads them."""
        columns = {
            name: array.astype(dtypes.get(name, array.dtype), copy=False)
            for name, array in self.columns.items()
        }
        return Batch(columns, self.group.astype(np.intp, copy=False))

    def only(self, *names: str) -> Batch:
        """Keep those of the named columns that exist."""
        return Batch({n: self[n] for n in names if n in self.columns}, self.group)

    def without(self, names: Sequence[str]) -> Batch:
        dropped = set(names)
        return self.only(*(name for name in self.columns if name not in dropped))

    def undeferred(self) -> Batch:
        """Return what the other passes see of rows that came `with_deferred`."""
        many = [n for n, array in self.columns.items() if isinstance(array, Deferred)]
        if not many:
            return self
        batch, weight = self.without(many), self.weight
        return batch if weight is None or weight.all() else batch.take(weight != 0)

    def slices(self, size: int) -> list[Batch]:
        """Cut into views of `size` rows. No rows give one empty slice."""
        starts = range(0, max(len(self), 1), size)
        return [self.take(slice(start, start + size)) for start in starts]

    @property
    def nbytes(self) -> int:
        return self.group.nbytes + sum(a.nbytes for a in self.columns.values())


def concatenate(batches: Sequence[Batch]) -> Batch:
    if len(batches) == 1:
        return batches[0]
    columns = {n: _joined([b[n] for b in batches]) for n in batches[0].columns}
    if all(is_one_group(b.group) or not len(b) for b in batches):
        return Batch(columns, one_group(sum(map(len, batches))))
    return Batch(columns, np.concatenate([b.group for b in batches]))


def _joined(pieces: Sequence[Any]) -> Array:
    join = Deferred.joined if isinstance(pieces[0], Deferred) else np.concatenate
    return join(pieces)


def add_up(first: Any, second: Any) -> Any:
    """Merge two summaries that are arrays of sums, or tuples or lists of those."""
    if isinstance(first, np.ndarray):
        first += second
    else:
        for piece, other in zip(first, second, strict=True):
            add_up(piece, other)
    return first


def summary_bytes(summary: Any) -> int:
    """Return the size of the arrays in a summary."""
    if isinstance(summary, np.ndarray):
        return summary.nbytes
    if isinstance(summary, tuple | list):
        return sum(map(summary_bytes, summary))
    return sum(map(summary_bytes, getattr(summary, "__dict__", {}).values()))


@dataclass(frozen=True)
class Fold(Generic[S]):
    """A summary: how to start one, add a batch to it in place, and merge two."""

    start: Callable[[], S]
    add: Callable[[S, Batch], None]
    merge: Callable[[S, S], S] = add_up

    def beside(self, other: Fold[T]) -> Fold[tuple[S, T]]:
        """Return the fold that makes both summaries in one pass."""

        def add(both: tuple[S, T], batch: Batch) -> None:
            self.add(both[0], batch)
            other.add(both[1], batch)

        return Fold(
            lambda: (self.start(), other.start()),
            add,
            lambda a, b: (self.merge(a[0], b[0]), other.merge(a[1], b[1])),
        )


def in_one_pass(folds: Sequence[Fold[Any]]) -> Fold[list[Any]]:
    """Do `Fold.beside` for any number of folds."""

    def add(summaries: list[Any], batch: Batch) -> None:
        for fold, summary in zip(folds, summaries, strict=True):
            fold.add(summary, batch)

    def merge(first: list[Any], second: list[Any]) -> list[Any]:
        return [f.merge(a, b) for f, a, b in zip(folds, first, second, strict=True)]

    return Fold(lambda: [fold.start() for fold in folds], add, merge)


@dataclass(frozen=True)
class Labels:
    """The distinct values of a label input, sorted; a batch holds their positions.

    They cover the whole input: every group, and the rows that were left out too.
    """

    size: int
    # These are made on demand, because there may be millions.
    counts: Callable[[], Array]
    values: Callable[[], list[Any]]
    # For a Struct: one field's ranks among its values, from 0, and -1 at nulls.
    field_codes: Callable[[str], Array]
    field_values: Callable[[str], Array]

    def __len__(self) -> int:
        return self.size


@dataclass(frozen=True)
class Context:
    """What every view of one input shares."""

    # The user's name for each column of a batch, for messages.
    names: Mapping[str, str]
    labels: Mapping[str, Labels]
    budget: int
    batch_rows: int
    # False for an expression, whose kernel may get any subset of the groups.
    whole_input: bool
    # Each warning's reason, with the first group that it is about.
    warnings: dict[str, int] = field(default_factory=dict)
    # For a kernel that passes warnings on: the mask of all the groups of each reason.
    warned_groups: dict[str, Array] | None = None
    # For a kernel that looks past its groups: by some keys, a code that the groups which
    # are alike in those keys share.
    pools: Mapping[frozenset[str], Array] = field(default_factory=dict)
    # Under margins: the group that pools all the keys, or −1 if it is not among these.
    grand_total: int = -1
    # What a run over the whole input found before the kernel began, if one was asked for.
    prior: Any = None
    # The engine has several groups, so `OverBudgetError` makes it try again with fewer.
    divisible: bool = False

    def label_code(self, name: str, argument: str, wanted: Any) -> int:
        """Return the position of the label that an argument names; there must be labels.

        An absent one is an error, or -1 where this is only a piece of the input.
        """
        values = self.labels[name].values()
        if wanted in values:
            return values.index(wanted)
        if self.whole_input:
            raise ValueError(
                f'{argument} must be a label in column "{self.names[name]}", such as '
                f"{values[0]!r}; got {wanted!r}"
            )
        return -1


@dataclass(frozen=True)
class Rows(ABC):
    """The complete rows of `n_groups` groups, any of which may be empty."""

    n_groups: int
    context: Context
    transforms: tuple[Callable[[Batch], Batch], ...] = field(default=(), kw_only=True)
    # The same rows as `with_deferred` gives them. A `map` applies to both.
    deferred: Rows | None = field(default=None, kw_only=True)
    # The requests of `fold_deferred` that have had no pass yet. Views share the list.
    waiting: list[Any] = field(default_factory=list, kw_only=True)

    @abstractmethod
    def fold(self, fold: Fold[S]) -> S:
        """Summarise all rows in one pass."""

    @abstractmethod
    def scan(self) -> Iterator[Batch]:
        """Yield the batches in row order; at least one, which may be empty."""

    @abstractmethod
    def load(self) -> Batch:
        """Return all rows in order, with every column, or raise `OverBudgetError`."""

    @abstractmethod
    def precomputed(self) -> Rows:
        """Return the same rows, with `map` worked out once if they are in memory."""

    @abstractmethod
    def keep(self, batches: Iterable[Batch]) -> Rows:
        """Return other rows of these groups, kept in memory or on disk."""

    @abstractmethod
    def of_batch(self, batch: Batch, n_groups: int) -> Rows:
        """Return other rows, which are in memory, under the same limits."""

    def pilot(self) -> Batch | None:
        """Return the first batch, where a pass is costly and that batch is not.

        It is no random sample, so it may serve only for guesses that are checked.
        """
        return None

    def in_order(self, step: Callable[[Batch], Batch]) -> Rows:
        """Run `step`, which may carry state, once in row order, and keep its rows."""
        every = self.with_deferred()
        every = every.keep(map(step, every.scan()))
        if self.deferred is None:
            return every
        return replace(self.keep(map(Batch.undeferred, every.scan())), deferred=every)

    def in_memory(self) -> Rows:
        """Return the same rows in memory, or raise `OverBudgetError`."""
        return replace(
            self.of_batch(self.load(), self.n_groups), deferred=self.deferred
        )

    def map(
        self, transform: Callable[[Batch], Batch], n_groups: int | None = None
    ) -> Self:
        """Return a view of filtered, regrouped or derived rows. It reads nothing."""
        return replace(
            self,
            n_groups=self.n_groups if n_groups is None else n_groups,
            transforms=(*self.transforms, transform),
            deferred=self.deferred and self.deferred.map(transform, n_groups),
        )

    def regrouped(
        self, name: str, code_of: Callable[[Batch], Array], n_groups: int
    ) -> Self:
        """Return the rows in new groups, found from the old and from the column `name`.

        It is a `map`, except that rows `at_hand` work out their new codes only once.
        """
        return self.map(lambda batch: Batch(batch.columns, code_of(batch)), n_groups)

    def picked(self, pick: Callable[[Batch], Batch], n_groups: int) -> Self:
        """Do `map` for a transform that picks rows by their group codes alone."""
        return self.map(pick, n_groups)

    @property
    def at_hand(self) -> bool:
        """Say if the rows lie ready in memory, so that picking a few costs little."""
        return False

    def with_deferred(self) -> Rows:
        """Return the rows with their replicate weights, which no other view reads.

        Those are one `Deferred` column. This view alone also has the rows whose weight
        is 0, if a replicate gives them some. So a transform may meet a value or a label
        here that no other pass has seen.
        """
        return replace(self.deferred, context=self.context) if self.deferred else self

    def without_deferred(self) -> Self:
        """Return a view whose `in_order` need not keep the replicate weights."""
        return replace(self, deferred=None)

    def renamed(self, **columns: str | None) -> Self:
        """Return a view of just these columns, as `new="old"`; None is passed over."""
        return self.without_deferred().map(partial(_renamed, columns))

    @property
    def weight(self) -> str | None:
        """Return the name of the column `batch.weight`, if there is one."""
        return WEIGHT if self.weighted or COUNTS in self.context.names else None

    @property
    def weighted(self) -> bool:
        """Say if the user gave weights. Counts alone leave observations equal."""
        return WEIGHT in self.context.names

    def fits(self, n_bytes: float) -> bool:
        return n_bytes <= self.context.budget

    def reserve(self, n_bytes: float, what: str = "the summaries") -> None:
        """Call before allocating. Past the limit the engine retries fewer groups."""
        if not self.fits(n_bytes):
            raise OverBudgetError(what)

    def warn(self, groups: Array, reason: str) -> None:
        """Warn the user if the mask is true for any of the input's own groups."""
        if groups.any():
            self.context.warnings.setdefault(reason, int(groups.argmax()))
            if (masks := self.context.warned_groups) is not None:
                masks[reason] = masks.get(reason, False) | groups


def _renamed(columns: Mapping[str, str | None], batch: Batch) -> Batch:
    return Batch({new: batch[old] for new, old in columns.items() if old}, batch.group)


def transformed(batch: Batch, transforms: Sequence[Callable[[Batch], Batch]]) -> Batch:
    for transform in transforms:
        batch = transform(batch)
    return batch
