"""Keeping values between rounds within a memory budget: in memory, on disk, or as a recipe.

Which of these holds a value never changes an answer. Each process keeps its own account, so the same code serves
Dask's threads and a cluster's workers.
"""

from __future__ import annotations

import contextlib
import math
import sys
import tempfile
import threading
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyarrow as pa

from dlong.atomic import OUT_OF_DESCRIPTORS, cause_of
from dlong.data.columns import from_bytes, to_bytes
from dlong.data.mapping import mapped
from dlong.data.pieces import Piece
from dlong.errors import DlongError
from dlong.numerics.arrays import Array

#: How much of the cache the stages before an estimator's own view may fill.
EARLY_SHARE = 0.4

_ALIGNMENT = 64
#: A scratch file takes no more after so many bytes, or a quarter of all before it. Then it can go with its last value.
_FILE_BYTES = 1 << 30


class Handle(Protocol):
    """A value that can be had at any time. Its `__sizeof__` tells Dask what it holds in memory."""

    def get(self) -> Any:
        """The value."""


@dataclass(frozen=True)
class Budget:
    """How much each process may keep in memory for one fit, and where the rest goes."""

    token: str
    limit: int
    scratch: str | None

    def keep(self, value: Any, share: float = 1.0, recipe: Handle | None = None) -> Handle:
        """Hold a value in memory while at most `share` of the limit is used; else as `recipe`, or on disk.

        A value for the disk is an Arrow table or a named tuple of arrays.
        """
        account = _account(self.token)
        if account.reserve(value.nbytes, share * self.limit):
            return _InMemory(value, account, self, share, spills=recipe is None)
        return recipe or _OnDisk(value, account, self, share)

    def has_room(self, share: float) -> bool:
        """Whether much less than `share` of the limit is used."""
        return _account(self.token).reserve(0, 0.98 * share * self.limit)

    def keep_table(self, table: pa.Table) -> Piece:
        """Hold rows that cannot be read again cheaply, leaving room for what is derived from them."""
        return _KeptPiece(self.keep(table.combine_chunks(), EARLY_SHARE))

    def keep_bytes(self, data: Array) -> KeptBytes:
        """The same for rows as records."""
        return KeptBytes(self.keep(_Bytes(data), EARLY_SHARE))

    def close(self) -> None:
        """Free this process's scratch file now, even if a traceback still refers to it."""
        _account(self.token).close()


@dataclass(frozen=True)
class Recipe:
    """A value that is built again from its parent whenever it is needed."""

    build: Callable[[Any], Any]
    parent: Handle

    def get(self) -> Any:
        return self.build(self.parent.get())

    def __sizeof__(self) -> int:
        return self.parent.__sizeof__()


class _Account:
    """One fit's use of one process's memory and disk."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._used = self._written = 0
        self._idle: list[_ScratchFile] = []
        self._files: weakref.WeakSet[_ScratchFile] = weakref.WeakSet()

    def reserve(self, size: int, limit: float) -> bool:
        with self._lock:
            fits = self._used + size <= limit
            self._used += size * fits
            return fits

    def release(self, size: int) -> None:
        with self._lock:
            self._used -= size

    def write(self, buffers: Sequence[Any], folder: str | None) -> tuple[_ScratchFile, int, int]:
        """Append buffers, each aligned, and return their file, where they start and how long they are.

        Threads that write at once get a file each, since the system would let them take turns on one.
        """
        with writing_scratch(folder):
            with self._lock:
                self._files.add(file := self._idle.pop() if self._idle else _ScratchFile(folder))
            start, length = file.append(buffers)
        with self._lock:
            self._written += length
            self._idle += [file] * (file.size < max(_FILE_BYTES, self._written // 4))
        return file, start, length

    def close(self) -> None:
        for file in list(self._files):
            file.close()


class _ScratchFile:
    """It has no name, so the system reclaims it however the process ends."""

    def __init__(self, folder: str | None) -> None:
        self.stream, self.size = tempfile.TemporaryFile(prefix="dlong-", dir=folder), 0  # noqa: SIM115
        self.close, self._lock = weakref.finalize(self, _close_quietly, self.stream), threading.Lock()

    def append(self, buffers: Sequence[Any]) -> tuple[int, int]:
        with self._lock:
            start = self.stream.seek(self.size)
            for buffer in buffers:
                self.stream.write(buffer)
                self.stream.write(bytes(_ALIGNMENT - self.stream.tell() % _ALIGNMENT))
            self.stream.flush()
            self.size = self.stream.tell()
            return start, self.size - start

    def read(self, start: int, length: int) -> memoryview:
        with self._lock if sys.platform == "win32" else contextlib.nullcontext():  # there it moves the position
            return mapped(self.stream.fileno(), start, length, writable=True)


def _close_quietly(file: Any) -> None:
    with contextlib.suppress(OSError):  # on a full disk, closing tries once more to write
        file.close()


@contextlib.contextmanager
def writing_scratch(folder: str | None) -> Iterator[None]:
    """Report a failure to write scratch files, with the remedy."""
    try:
        yield
    except OSError as error:
        remedy = " Free some space, raise `dlong.memory`, or set Dask's `temporary-directory`."
        raise DlongError(
            f"Data that exceeds the memory budget cannot be written to {folder or tempfile.gettempdir()}: "
            f"{cause_of(error)}.{remedy * (error.errno not in OUT_OF_DESCRIPTORS)}"
        ) from error


_ACCOUNTS: weakref.WeakValueDictionary[str, _Account] = weakref.WeakValueDictionary()
_ACCOUNTS_LOCK = threading.Lock()


def _account(token: str) -> _Account:
    with _ACCOUNTS_LOCK:
        return _ACCOUNTS.setdefault(token, _Account())


def _scratch(budget: Budget) -> str | None:
    """On a cluster each worker has a folder of its own, since the client's may not exist there."""
    with contextlib.suppress(KeyError, AttributeError, ValueError):
        return str(sys.modules["distributed"].get_worker().local_directory)
    return budget.scratch


class _Kept(ABC):
    """When Dask moves a kept value to another worker, that worker's budget decides anew where it goes."""

    def __init__(self, budget: Budget, share: float, spills: bool) -> None:
        self._budget, self._share, self._spills = budget, share, spills

    @abstractmethod
    def get(self) -> Any:
        """The value."""

    def __reduce__(self) -> tuple[Any, ...]:
        value = self.get()
        is_table = isinstance(value, pa.Table)
        return _receive, (self._budget, to_bytes(value) if is_table else value, is_table, self._share, self._spills)


def _receive(budget: Budget, value: Any, is_table: bool, share: float, spills: bool) -> Handle:
    if spills:
        return budget.keep(from_bytes(value) if is_table else value, share)
    account = _account(budget.token)
    account.reserve(value.nbytes, math.inf)  # its recipe stayed behind, so it can only be held
    return _InMemory(value, account, budget, share, spills)


class _InMemory(_Kept):
    def __init__(self, value: Any, account: _Account, budget: Budget, share: float, spills: bool) -> None:
        super().__init__(budget, share, spills)
        self._value, self._size = value, value.nbytes
        weakref.finalize(self, account.release, self._size)

    def get(self) -> Any:
        return self._value

    def __sizeof__(self) -> int:
        return int(self._size)


class _OnDisk(_Kept):
    def __init__(self, value: Any, account: _Account, budget: Budget, share: float) -> None:
        super().__init__(budget, share, spills=True)
        self._account, self._type = account, type(value)
        arrays = [np.frombuffer(to_bytes(value), np.uint8)] if isinstance(value, pa.Table) else list(value)
        self._layout = [(array.dtype, array.shape, array.nbytes) for array in arrays]
        self.file, self.start, self._length = account.write(
            [np.ravel(array).view(np.uint8) for array in arrays], _scratch(budget)
        )

    def get(self) -> Any:
        data, arrays = self.file.read(self.start, self._length), []
        for dtype, shape, size in self._layout:
            arrays.append(np.frombuffer(data[:size], dtype).reshape(shape))
            data = data[size + _ALIGNMENT - size % _ALIGNMENT :]
        return from_bytes(arrays[0].data) if self._type is pa.Table else self._type(*arrays)


@dataclass(frozen=True)
class _KeptPiece(Piece):
    handle: Handle

    def get(self) -> pa.Table:
        return self.handle.get()

    def __sizeof__(self) -> int:
        return self.handle.__sizeof__()


class _Bytes(NamedTuple):
    data: Array

    @property
    def nbytes(self) -> int:
        return self.data.nbytes


@dataclass(frozen=True)
class KeptBytes:
    """Bytes of which a kernel can read a part where they lie."""

    handle: Handle

    def get(self) -> Array:
        """All of them."""
        return self.handle.get().data

    @property
    def place(self) -> tuple[Any, int]:
        """An open file and their position there, or None and their address."""
        if isinstance(self.handle, _OnDisk):
            return self.handle.file.stream, self.handle.start
        return None, self.get().ctypes.data

    def __sizeof__(self) -> int:
        return self.handle.__sizeof__()
