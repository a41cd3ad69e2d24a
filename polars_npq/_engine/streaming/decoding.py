"""From frames to a kernel's batches: afresh on each pass, or once for all passes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import takewhile

import numpy as np
import polars as pl

from polars_npq._base.threads import alone, parallel_map, share_out, thread_count
from polars_npq._base.types import Array
from polars_npq._engine.frames.inputs import Reader, slot
from polars_npq._engine.frames.keys import Dictionary
from polars_npq._engine.streaming.frame_store import Fetch, held_bytes, spooled
from polars_npq._engine.streaming.key_inventory import GROUP, Factored
from polars_npq._engine.streaming.sources import StoredSource
from polars_npq._rows.rows import Batch, WideDtypes, is_one_group, one_group
from polars_npq._rows.temp_store import NoRoomError, SpooledStore


@dataclass(frozen=True)
class Decoder:
    """Turns a frame into batches, once its keys are known. It travels to the workers."""

    reader: Reader
    groups: Dictionary | None
    labels: Mapping[str, Dictionary]
    batch_rows: int

    def read(self, frame: pl.DataFrame) -> tuple[Batch, Array | None]:
        """Return the usable rows, and their mask unless all rows are usable."""
        return self.reader.read(frame, self._group(frame), self.labels)

    def __call__(self, frame: pl.DataFrame) -> Iterator[Batch]:
        with alone():
            group, label_codes = self._codes(frame)
            (whole,), _ = self.reader.narrow(frame, group, label_codes)
        for batch in whole.slices(self.batch_rows):
            yield batch.widened(self.reader.dtypes)

    def with_deferred(self, frame: pl.DataFrame) -> Iterator[Batch]:
        """Yield batches that have the replicate weights too."""
        with alone():
            group, label_codes = self._codes(frame)
        for span in self.reader.deferred_spans(frame, self.batch_rows):
            yield self.reader.with_deferred(frame, group, label_codes, span)

    def _codes(self, frame: pl.DataFrame) -> tuple[Array, dict[str, Array]]:
        """Return each row's code for its group, and for each label input."""
        label_codes = {
            name: dictionary.encode(frame[[slot(name)]])
            for name, dictionary in self.labels.items()
        }
        return self._group(frame), label_codes

    def _group(self, frame: pl.DataFrame) -> Array:
        if self.groups is None:
            return one_group(frame.height)
        return self.groups.encode(frame[self.groups.keys.columns])


@dataclass(frozen=True)
class _LocallyCoded:
    """A frame's usable rows, narrow, as they are kept before all keys are known.

    Their codes are *local*: they are positions among this frame's distinct keys.
    """

    height: int
    batch_fetchers: Sequence[Callable[[], Batch]]
    # The distinct keys, under GROUP and each label input's name.
    keys: Mapping[str, Fetch]


@dataclass(frozen=True)
class KeptFrame:
    """A frame's kept rows, with what turns their local codes into the source's."""

    height: int
    batch_fetchers: Sequence[Callable[[], Batch]]
    # Under GROUP and each label input's name, unless the two codes are the same.
    fetch_recodings: Callable[[], Mapping[str, Array]]
    dtypes: WideDtypes

    def __len__(self) -> int:
        return self.height

    def batches(self) -> Iterator[Batch]:
        recodings = self.fetch_recodings()

        def recoded(name: str, array: Array) -> Array:
            if name not in recodings:
                return array
            # The codes are in range, and this mode spares the check.
            return recodings[name].take(array, mode="wrap")

        for fetch in self.batch_fetchers:
            batch = fetch()
            columns = {n: recoded(n, array) for n, array in batch.columns.items()}
            yield Batch(columns, recoded(GROUP, batch.group)).widened(self.dtypes)


class DecodedCopy:
    """Keeps the rows that one pass decodes, so that later passes need no source.

    Up to `room` bytes stay in memory, and the rest go to disk. It gives up, at no more
    cost than time, if they would take more than `most_bytes` in all.
    """

    def __init__(
        self,
        reader: Reader,
        batch_rows: int,
        room: int,
        most_bytes: int,
        n_rows: int | None,
    ) -> None:
        self._reader = reader
        self._batch_rows = batch_rows
        self._most_bytes = most_bytes
        self._n_rows = n_rows or 0
        self.spool = SpooledStore(room)
        self.started = False
        self.given_up = False
        self._rows_seen = 0
        self._bytes_seen = 0
        # By their places in the source, until they make up `_source`.
        self._frames: dict[int, _LocallyCoded] = {}
        self._source: StoredSource | None = None

    def add(self, index: int, frame: pl.DataFrame, factored: Factored | None) -> None:
        """Keep the frame at this place. Threads may call it in any order."""
        self.started = True
        if factored is None:
            # The groups are too many, and will be taken a range at a time.
            self._give_up()
            return
        if self.given_up:
            return
        keys = {name: distinct for name, (distinct, _) in factored.items()}
        codes = {name: array for name, (_, array) in factored.items()}
        group = codes.pop(GROUP, one_group(frame.height))
        (whole,), _ = self._reader.narrow(frame, group, codes)
        self._rows_seen += frame.height
        self._bytes_seen += _size(whole) + sum(map(held_bytes, keys.values()))
        if self._expected_bytes() > self._most_bytes:
            self._give_up()
            return
        try:
            batches = whole.slices(self._batch_rows)
            self._frames[index] = _LocallyCoded(
                frame.height,
                [self.spool.put(batch, _size(batch)) for batch in batches],
                {name: spooled(self.spool, keys[name]) for name in keys},
            )
        except NoRoomError:
            self._give_up()

    def _expected_bytes(self) -> float:
        """Judge by the frames so far what the whole source will take."""
        times = self._n_rows / max(self._rows_seen, 1)
        return self._bytes_seen * max(times, 1)

    def source(
        self, decoder: Decoder, read: Callable[[], Iterator[pl.DataFrame]], keep: bool
    ) -> StoredSource | None:
        """Return the kept frames, now that all keys are known, if there are any.

        Without keys no pass has been made yet, and `keep` has one made through `read`.
        """
        if keep and not self.started:
            frames = takewhile(lambda _: not self.given_up, enumerate(read()))
            share_out(self._add_all, frames, thread_count())
        if self._frames and not self.given_up:
            with suppress(NoRoomError):
                self._source = self._in_order(decoder)
            self._frames.clear()
        return self._source

    def _add_all(self, frames: Iterator[tuple[int, pl.DataFrame]]) -> None:
        for index, frame in frames:
            self.add(index, frame, {})

    def _in_order(self, decoder: Decoder) -> StoredSource:
        dictionaries = dict(decoder.labels)
        if decoder.groups is not None:
            dictionaries[GROUP] = decoder.groups
        frames = [self._frames[index] for index in sorted(self._frames)]
        kept = parallel_map(partial(self._with_recodings, dictionaries), frames)
        fetchers = [partial(_itself, frame) for frame in kept]
        return StoredSource(fetchers, sum(map(len, kept)))

    def _with_recodings(
        self, dictionaries: Mapping[str, Dictionary], frame: _LocallyCoded
    ) -> KeptFrame:
        recodings = {}
        for name, fetch in frame.keys.items():
            codes = dictionaries[name].encode(fetch(None)).astype(np.intp, copy=False)
            if (codes != np.arange(len(codes))).any():
                recodings[name] = codes
        size = sum(codes.nbytes for codes in recodings.values())
        return KeptFrame(
            frame.height,
            frame.batch_fetchers,
            self.spool.put(recodings, size),
            self._reader.dtypes,
        )

    def _give_up(self) -> None:
        self.given_up = True
        self._source = None
        self._frames.clear()
        # The file closes by itself, once no thread is writing to it.
        self.spool = SpooledStore(0)


def _itself(frame: KeptFrame, _columns: Sequence[str] | None) -> KeptFrame:
    return frame


def _size(batch: Batch) -> int:
    """Return a batch's bytes. The codes of a single group take none."""
    if is_one_group(batch.group):
        return batch.nbytes - batch.group.nbytes
    return batch.nbytes
