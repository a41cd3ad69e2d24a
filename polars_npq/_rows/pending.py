"""Results that wait for the pass over the replicate weights, so that all can share it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar, cast

from polars_npq._rows.rows import Batch, Fold, Rows, in_one_pass, transformed

T = TypeVar("T")


class Pending(Generic[T]):
    """A result that is worked out once, when it is first needed."""

    def __init__(self, make: Callable[[], T]) -> None:
        self._make: Callable[[], T] | None = make

    @classmethod
    def of(cls, value: T) -> Pending[T]:
        return cls(lambda: value)

    def result(self) -> T:
        if self._make is not None:
            self._value, self._make = self._make(), None
        return self._value


@dataclass(eq=False)
class _AskedFold:
    rows: Rows
    fold: Fold[Any]
    n_bytes: int
    summary: Any = None


def fold_deferred(rows: Rows, fold: Fold[T], n_bytes: int) -> Pending[T]:
    """Ask for a fold of `rows.with_deferred()`, whose summary takes so many bytes.

    The pass also makes the other folds that have been asked for by then, on any view of
    the same rows, as far as they fit.
    """
    rows.reserve(n_bytes)
    request = _AskedFold(rows.with_deferred(), fold, n_bytes)
    (waiting := request.rows.waiting).append(request)

    def make() -> T:
        if request in waiting:
            waiting.remove(request)
            some, size = [request], n_bytes
            while waiting and rows.fits(size := size + waiting[0].n_bytes):
                some.append(waiting.pop(0))
            base = replace(request.rows, transforms=())
            found = base.fold(in_one_pass([_on_base(each) for each in some]))
            for each, summary in zip(some, found, strict=True):
                each.summary = summary
        return cast(T, request.summary)

    return Pending(make)


def _on_base(request: _AskedFold) -> Fold[Any]:
    """Return a request's fold for the rows as they are before its view's transforms."""
    fold, transforms = request.fold, request.rows.transforms

    def add(summary: Any, batch: Batch) -> None:
        if len(own := transformed(batch, transforms)):
            fold.add(summary, own)

    return replace(fold, add=add)
