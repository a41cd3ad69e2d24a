"""Temporary storage: on disk, or in memory while there is room."""

from __future__ import annotations

import errno
import io
import os
import pickle
import shutil
import struct
import tempfile
import threading
import weakref
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache, partial
from itertools import islice
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")

# A store leaves others a tenth of the space that it found free, up to a gigabyte.
_LEFT_DIVISOR = 10
_MOST_LEFT = 1 << 30
# An item in the file is a head, the size of each of its blocks, and those blocks.
# The head has the size of the whole item, and its number of blocks.
_HEAD = struct.Struct("2q")
# Blocks start at multiples of this, so that arrays are aligned when they come back.
_ALIGNMENT = 16
# macOS refuses to read or write 2 GiB at one go.
_MOST_AT_ONCE = 1 << 30

# The stores opened so far under `closing_temp_files`.
_opened: ContextVar[weakref.WeakSet[TempStore]] = ContextVar("opened")


class NoRoomError(OSError):
    """The folder for temporary files takes no more: it is full, or it has gone."""


def _folder() -> str:
    """Return the folder for temporary files, as the environment names it now."""
    named = os.environ.get("TMPDIR")
    return _checked(named) if named else tempfile.gettempdir()


@cache
def _checked(named: str) -> str:
    """Refuse a name that never was a folder's, where `tempfile` would pick another."""
    if named != tempfile.tempdir and not os.path.isdir(named):
        raise NotADirectoryError(
            f'TMPDIR must name a folder for temporary files; "{named}" is none'
        )
    return named


def free_bytes() -> int:
    folder = _folder()
    try:
        return shutil.disk_usage(folder).free
    except OSError:
        return 0


@contextmanager
def _writing_to(folder: str) -> Iterator[None]:
    """Turn the system's refusal to write into an error that names the cures."""
    try:
        yield
    except OSError as error:
        raise NoRoomError(
            error.errno,
            f"the temporary files need more room than {folder} gives "
            f"({error.strerror}); name another folder in the environment variable "
            "TMPDIR, or raise the memory limit with npq.using(memory_limit=...)",
        ) from None


def closing_temp_files(items: Generator[T, None, None]) -> Generator[T, None, None]:
    """Run a generator, and close every store that it opened when it ends.

    An exception's traceback would keep them open for as long as somebody holds it.
    """
    opened: weakref.WeakSet[TempStore] = weakref.WeakSet()
    context = copy_context()
    context.run(_opened.set, opened)
    try:
        # The next item comes in a list, so that no name holds it once it is yielded.
        while holder := context.run(list, islice(items, 1)):
            yield holder.pop()
    finally:
        items.close()
        for store in list(opened):
            store.close()


class TempStore:
    """Objects in one temporary file, which threads may read and write at once.

    The file has no name, so the system reclaims it however the process ends.
    """

    def __init__(self) -> None:
        self._folder = _folder()
        with _writing_to(self._folder):
            self._file = tempfile.TemporaryFile(  # noqa: SIM115
                prefix="polars-npq-", dir=self._folder, buffering=0
            )
        self._lock = threading.Lock()
        self._end = 0
        self._left_free = min(free_bytes() // _LEFT_DIVISOR, _MOST_LEFT)
        self.close = weakref.finalize(self, self._file.close)
        if (opened := _opened.get(None)) is not None:
            opened.add(self)

    def put(self, item: Any) -> int:
        """Store an object and return its place. Arrays go to the file with no copy."""
        buffers: list[pickle.PickleBuffer] = []
        pickled = io.BytesIO()
        pickler = _Pickler(
            pickled, pickle.HIGHEST_PROTOCOL, buffer_callback=buffers.append
        )
        pickler.dump(item)
        # Not `getbuffer`: if an error's traceback holds that view, the BytesIO cannot
        # close, and Python prints as much.
        stream = memoryview(pickled.getvalue())
        return self.put_blocks([stream, *(buffer.raw() for buffer in buffers)])

    def get(self, place: int) -> Any:
        pickled, *buffers = self.get_blocks(place)
        return pickle.loads(pickled, buffers=buffers)

    def put_blocks(self, blocks: Sequence[memoryview]) -> int:
        """Store some blocks of bytes as one item, and return its place."""
        sizes = [len(block) for block in blocks]
        *starts, item_size = _starts(sizes)
        head = _HEAD.pack(item_size, len(sizes)) + struct.pack(f"{len(sizes)}q", *sizes)
        with _writing_to(self._folder):
            if shutil.disk_usage(self._folder).free - item_size < self._left_free:
                raise OSError(errno.ENOSPC, "it is nearly full")
            with self._lock:
                place = self._end
                self._end += item_size
            self._write(memoryview(head), place)
            for start, block in zip(starts, blocks, strict=True):
                self._write(block, place + start)
        return place

    def get_blocks(
        self, place: int, positions: Sequence[int] | None = None
    ) -> list[memoryview]:
        """Return an item's blocks at some positions, or all. No other block is read."""
        item_size, n_blocks = _HEAD.unpack(self._read(_HEAD.size, place))
        if positions is None:
            positions = range(n_blocks)
        wants_all = len(positions) == n_blocks
        # One read is faster than many, so the blocks then come with their sizes.
        data = self._read(item_size if wants_all else _HEAD.size + 8 * n_blocks, place)
        sizes = struct.unpack_from(f"{n_blocks}q", data, _HEAD.size)
        starts = _starts(sizes)
        if wants_all:
            return [data[starts[i] : starts[i] + sizes[i]] for i in positions]
        return [self._read(sizes[i], place + starts[i]) for i in positions]

    def _write(self, data: memoryview, place: int) -> None:
        while data:
            if hasattr(os, "pwrite"):
                done = os.pwrite(self._file.fileno(), data[:_MOST_AT_ONCE], place)
            else:
                with self._lock:
                    self._file.seek(place)
                    done = self._file.write(data[:_MOST_AT_ONCE])
            data = data[done:]
            place += done

    def _read(self, size: int, place: int) -> memoryview:
        whole = np.empty(size, dtype=np.uint8).data
        rest = whole
        while rest:
            if hasattr(os, "preadv"):
                done = os.preadv(self._file.fileno(), [rest[:_MOST_AT_ONCE]], place)
            else:
                with self._lock:
                    self._file.seek(place)
                    done = self._file.readinto(rest[:_MOST_AT_ONCE])
            if not done:
                raise EOFError("a temporary file was cut short")
            rest = rest[done:]
            place += done
        return whole


class _Pickler(pickle.Pickler):
    """Gives arrays back with numpy's own dtype objects.

    With the copies that pickle makes of those, `np.add.at` is ten times slower.
    """

    def reducer_override(self, obj: Any) -> Any:
        if (
            type(obj) is not np.ndarray
            or obj.dtype.kind not in "biufc"
            or obj.ndim != 1
        ):
            return NotImplemented
        if obj.strides == (0,) and len(obj):
            # One value, repeated at no cost in memory.
            return np.broadcast_to, (obj[0], obj.shape)
        buffer = pickle.PickleBuffer(np.ascontiguousarray(obj).data)
        return np.frombuffer, (buffer, obj.dtype.str)


def _starts(sizes: Sequence[int]) -> list[int]:
    """Return where each block of an item starts, and then where the last one ends."""
    starts = []
    end = _HEAD.size + 8 * len(sizes)
    for size in sizes:
        # An empty block gets no padding, since the file would end before it.
        padding = -end % _ALIGNMENT if size else 0
        starts.append(end + padding)
        end += padding + size
    return [*starts, end]


class SpooledStore:
    """Keeps objects in memory up to `room` bytes, and the rest on disk."""

    def __init__(self, room: int) -> None:
        self.room = room
        self.held = 0
        self._lock = threading.Lock()
        self._store: TempStore | None = None

    def reserve(self, n_bytes: int) -> bool:
        """Count so many bytes as held in memory, if there is room for them."""
        with self._lock:
            fits = self.held + n_bytes <= self.room
            if fits:
                self.held += n_bytes
        return fits

    @property
    def store(self) -> TempStore:
        with self._lock:
            if self._store is None:
                self._store = TempStore()
        return self._store

    def put(self, item: T, n_bytes: int) -> Callable[[], T]:
        """Keep an object, and return the function that fetches it."""
        if self.reserve(n_bytes):
            return lambda: item
        return partial(self.store.get, self.store.put(item))

    def close(self) -> None:
        if self._store is not None:
            self._store.close()
