"""A table of errors whose sums do not all fit in memory, worked out in turns.

Each turn sums some of the scores, in passes of its own. Two scores whose covariance is
wanted must meet in a turn, so a score may be in several.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from polars_npq._base.types import Array
from polars_npq._inference.error_table import Covariances, WantedPairs
from polars_npq._inference.from_totals import Computed
from polars_npq._inference.standard_errors import side_by_side
from polars_npq._inference.variance.scores import Scores


class Room(NamedTuple):
    """What a turn may take, in bytes, and what its sums need."""

    budget: int
    # For one slot of some scores in every cell, and for the products of one pair.
    slot_bytes: Callable[[Scores], int]
    pair_bytes: int


class Turn(NamedTuple):
    all_scores: list[Scores]
    # In the turn's own numbering of the columns.
    wanted: WantedPairs
    # The places in the whole table of its columns, and of its two kinds of pairs.
    columns: Array
    within: Array
    across: Array


class _Run(NamedTuple):
    """Neighbouring columns of one `Scores`, which stay together."""

    scores: Scores
    columns: range
    # The bytes of their own slots, and of the one more that all of their kind share.
    n_bytes: int
    shared_bytes: int


@dataclass
class _Load:
    """The runs of one turn, by number, and the places of its pairs among all pairs."""

    runs: set[int] = field(default_factory=set)
    kinds: set[Hashable] = field(default_factory=set)
    pairs: list[int] = field(default_factory=list)
    n_bytes: int = 0

    def bytes_with(self, runs: dict[int, _Run]) -> int:
        new = [run for number, run in runs.items() if number not in self.runs]
        shared = {run.scores.kind: run.shared_bytes for run in new}
        new_kinds = sum(size for kind, size in shared.items() if kind not in self.kinds)
        return self.n_bytes + sum(run.n_bytes for run in new) + new_kinds

    def add(self, runs: dict[int, _Run], pairs: Sequence[int]) -> None:
        self.n_bytes = self.bytes_with(runs)
        self.runs.update(runs)
        self.kinds.update(run.scores.kind for run in runs.values())
        self.pairs += pairs


def fit_one_turn(all_scores: Sequence[Scores], wanted: WantedPairs, room: Room) -> bool:
    runs = {i: _run(scores, range(0), room) for i, scores in enumerate(all_scores)}
    pair_bytes = room.pair_bytes * (len(wanted.within) + len(wanted.across))
    return _Load().bytes_with(runs) + pair_bytes <= room.budget


def plan_turns(
    all_scores: Sequence[Scores], wanted: WantedPairs, room: Room
) -> list[Turn]:
    """Fill one turn after another. A turn has at least one run, or one pair of them."""
    runs = list(_runs(all_scores, room))
    loads = [_Load()]
    for numbers, pairs in _meetings(runs, wanted, room):
        meeting = {number: runs[number] for number in numbers}
        pair_bytes = room.pair_bytes * (len(loads[-1].pairs) + len(pairs))
        fits = loads[-1].bytes_with(meeting) + pair_bytes <= room.budget
        if loads[-1].runs and not fits:
            loads.append(_Load())
        loads[-1].add(meeting, pairs)
    return [_turn(load, runs, wanted) for load in loads]


def _run(scores: Scores, columns: range, room: Room) -> _Run:
    depth, width = scores.shape
    slot_bytes = room.slot_bytes(scores)
    return _Run(scores, columns, (depth * width - 1) * slot_bytes, slot_bytes)


def _runs(all_scores: Sequence[Scores], room: Room) -> Iterator[_Run]:
    """Cut each `Scores` into runs, of which two fit in a turn."""
    first = 0
    for scores in all_scores:
        columns = range(first, first + scores.m)
        first += scores.m
        whole = _run(scores, columns, room)
        most = (
            scores.m * (room.budget // 2 - whole.shared_bytes) // max(whole.n_bytes, 1)
        )
        # A ratio's column stays with the next, which is its denominator's.
        step = max(most - most % 2, 2) if scores.estimand == "ratio" else max(most, 1)
        if step >= scores.m:
            yield whole
            continue
        for start in range(0, scores.m, step):
            span = slice(start, start + step)
            yield _run(scores.only(span), columns[span], room)


def _meetings(
    runs: Sequence[_Run], wanted: WantedPairs, room: Room
) -> Iterator[tuple[tuple[int, ...], list[int]]]:
    """Yield the runs that must share a turn, with the pairs that they answer.

    The runs are put in bands of half a turn. All that two bands owe each other comes
    together, which keeps the turns few if every pair is wanted.
    """
    run_of = np.arange(len(runs)).repeat([len(run.columns) for run in runs])
    run_pairs = np.sort(run_of[np.vstack([wanted.within, wanted.across])], axis=1)
    answered: dict[tuple[int, int], list[int]] = {}
    for place, (a, b) in enumerate(run_pairs.tolist()):
        answered.setdefault((a, b), []).append(place)
    band = np.cumsum([run.n_bytes for run in runs]) // max(room.budget // 2, 1)
    for a, b in sorted(answered, key=lambda pair: (band[pair[0]], band[pair[1]], pair)):
        yield (a, b), answered[a, b]
    for alone in np.setdiff1d(np.arange(len(runs)), run_pairs).tolist():
        yield (alone,), []


def _turn(load: _Load, runs: Sequence[_Run], wanted: WantedPairs) -> Turn:
    chosen = [runs[number] for number in sorted(load.runs)]
    columns = np.array([column for run in chosen for column in run.columns], np.intp)
    pairs = np.array(load.pairs, dtype=np.intp)
    within = pairs[pairs < len(wanted.within)]
    across = pairs[pairs >= len(wanted.within)] - len(wanted.within)
    renumbered = WantedPairs(
        columns.searchsorted(wanted.within[within]),
        columns.searchsorted(wanted.across[across]),
        wanted.groups,
    )
    return Turn([run.scores for run in chosen], renumbered, columns, within, across)


def gathered(turns: Sequence[Turn], results: Sequence[Computed]) -> Computed:
    """Return the whole table's contents. A column comes from the first turn that had it."""
    columns = _first_places([turn.columns for turn in turns])
    within = _first_places([turn.within for turn in turns])
    across = _first_places([turn.across for turn in turns])

    def joined(by_turn: Sequence[Covariances]) -> Covariances:
        return Covariances(
            np.hstack([some.variance for some in by_turn])[:, columns],
            np.hstack([some.within for some in by_turn])[:, within],
            np.hstack([some.across for some in by_turn])[:, across],
        )

    simple = [r.simple_covariances for r in results if r.simple_covariances is not None]
    return Computed(
        side_by_side([result.errors for result in results]).columns(columns),
        joined([result.covariances for result in results]),
        joined(simple) if simple else None,
    )


def _first_places(by_turn: Sequence[Array]) -> Array:
    """Return where 0, 1, 2… first occur, when the turns' numbers are put end to end."""
    _, first = np.unique(np.concatenate(by_turn), return_index=True)
    return first
