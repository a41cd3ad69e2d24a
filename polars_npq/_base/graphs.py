"""Ways through a formula, in which several operations may share one operand.

As a tree, `s = s + 0.02 * s` doubles in size with each repeat, so none of these comes to
an object twice.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Protocol, Self, TypeVar


class HasOperands(Protocol):
    @property
    def operands(self) -> Sequence[Self]: ...


T = TypeVar("T", bound=HasOperands)


def _never(_item: object) -> bool:
    return False


def each_once(root: T, stop: Callable[[T], bool] = _never) -> Iterator[T]:
    """Yield the root and all below it, from left to right, but go no further than a `stop`."""
    seen = set()
    waiting = [root]
    while waiting:
        item = waiting.pop()
        if id(item) in seen:
            continue
        seen.add(id(item))
        yield item
        if not stop(item):
            waiting += reversed(item.operands)


def operands_first(root: T, stop: Callable[[T], bool] = _never) -> list[T]:
    """Return the same as `each_once`, but with each item after all its operands."""
    ordered: dict[int, T] = {}

    def visit(item: T) -> None:
        if id(item) in ordered:
            return
        if not stop(item):
            for operand in item.operands:
                visit(operand)
        ordered[id(item)] = item

    visit(root)
    return list(ordered.values())
