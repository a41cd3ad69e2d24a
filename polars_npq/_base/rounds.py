"""Lets formulas that are written one at a time share their passes over the rows.

A formula is an `async def` that awaits what it needs to know of the rows. `run` takes all
formulas as far as their next question, answers the questions of each kind together, and
goes on. There is no event loop, and nothing runs at the same time as anything else.
"""

from __future__ import annotations

from collections.abc import Callable, Coroutine, Generator, Hashable, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, Generic, TypeAlias, TypeVar

K = TypeVar("K", bound=Hashable)
Q = TypeVar("Q")
T = TypeVar("T")
Task: TypeAlias = Coroutine[Any, Any, T]
# A function that answers many requests at once, and one request for it.
_Question: TypeAlias = tuple[Callable[[Any], Sequence[Any]], Any]


@dataclass(frozen=True)
class _Asking:
    questions: list[_Question]

    def __await__(self) -> Generator[list[_Question], list[Any], list[Any]]:
        return (yield self.questions)


async def ask(answer_all: Callable[[list[Q]], Sequence[T]], request: Q) -> T:
    """Return the answer to a request, which `answer_all` gets with the round's others."""
    return (await _Asking([(answer_all, request)]))[0]


async def together(tasks: Iterable[Task[T]]) -> list[T]:
    """Return the tasks' results. Their questions go into the same rounds."""
    results: dict[int, T] = {}
    with ExitStack() as stack:
        started = list(tasks)
        for task in started:
            stack.callback(task.close)
        answers: dict[int, list[Any] | None] = dict.fromkeys(range(len(started)))
        while True:
            asked = {}
            for index, given in answers.items():
                try:
                    asked[index] = started[index].send(given)
                except StopIteration as finished:
                    results[index] = finished.value
            if not asked:
                return [results[index] for index in range(len(started))]
            replies = iter(await _Asking([q for own in asked.values() for q in own]))
            answers = {i: [next(replies) for _ in own] for i, own in asked.items()}


class Once(Generic[K, T]):
    """Runs the task of each key just once, however many other tasks wait for it."""

    def __init__(self) -> None:
        self._started: set[K] = set()
        self._results: dict[K, T] = {}

    async def result(self, key: K, start: Callable[[], Task[T]]) -> T:
        if key not in self._started:
            self._started.add(key)
            self._results[key] = await start()
        while key not in self._results:
            # Asking nothing lets a round go by, in which the first to come goes on.
            await _Asking([])
        return self._results[key]


def run(task: Task[T]) -> T:
    """Answer a task's questions, round by round, and return its result."""
    answers = None
    try:
        while True:
            questions = task.send(answers)
            answers = [None] * len(questions)
            for answer_all, places in places_of(q[0] for q in questions).items():
                found = answer_all([questions[place][1] for place in places])
                for place, answer in zip(places, found, strict=True):
                    answers[place] = answer
    except StopIteration as finished:
        return finished.value
    finally:
        task.close()


def places_of(keys: Iterable[K]) -> dict[K, list[int]]:
    """Return the positions at which each distinct key occurs."""
    places: dict[K, list[int]] = {}
    for place, key in enumerate(keys):
        places.setdefault(key, []).append(place)
    return places
