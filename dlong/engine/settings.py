"""The `dlong.*` settings in `dask.config`, and the memory budget that follows from them."""

from __future__ import annotations

import contextlib
import os
from dataclasses import dataclass
from pathlib import Path

import dask.config
from dask.utils import format_bytes, parse_bytes, parse_timedelta

from dlong.errors import DlongError

_PARTITION_BYTES = 64_000_000
#: Slices of a table in memory need no reading, so the work on each is short beside Python's, unless they are larger.
_SLICE_BYTES = 256_000_000
_WORKER_TIMEOUT = 300.0
_LEAST_THREAD_BYTES = 1_000_000
#: Python with its libraries and kernels, before any data is read.
_IDLE_BYTES = 350_000_000
#: A running task holds its piece as read, as complete rows and as a design, besides its temporaries.
_WORKING_COPIES = 5
#: A Parquet row group cannot be cut without a trip through the disk, so it may exceed a piece by this much, and its
#: design is then built in portions.
_OVERSIZE = _OVERSIZE_COPIES = 3


@dataclass(frozen=True)
class Allowance:
    """How one process divides its share of the memory budget."""

    share: int
    threads: int
    piece_bytes: int
    largest_bytes: int  # of a piece that is still read whole
    slice_bytes: int

    @property
    def task_bytes(self) -> int:
        """The memory that a step may use beside its partition."""
        return self.share // (4 * self.threads)

    def cache_bytes(self, largest: int = 0) -> int:
        """What is left beside the running tasks, if the largest piece has this size.

        What the tasks leave of their quarter goes to Python itself before it goes to the cache.
        """
        working = self.threads * max(_WORKING_COPIES * self.piece_bytes, _OVERSIZE_COPIES * largest)
        return max(self.share - max(working, min(working + _IDLE_BYTES, self.share // 4)), 0)


def allowance(processes: int, threads: int, process_memory: int, room: int | None = None) -> Allowance:
    """Divide `dlong.memory`, or by default half of the processes' memory. `threads` is for one process.

    No process gets more than its `room`.
    """
    total = _size("memory")
    share = process_memory // 2 if total is None else total // processes
    share = share if room is None else min(share, room)
    if share < threads * _LEAST_THREAD_BYTES:
        raise DlongError(
            f"A memory budget of {format_bytes(share * processes)} is too small for {processes * threads} threads. "
            'Give it with a unit, such as "4GB".'
        )
    if chosen := _size("partition-size"):
        return Allowance(share, threads, chosen, _OVERSIZE * chosen, chosen)
    room, largest = share // (4 * _WORKING_COPIES * threads), share // (_OVERSIZE_COPIES * threads)
    return Allowance(
        share, threads, min(_PARTITION_BYTES, room), min(_OVERSIZE * _PARTITION_BYTES, largest), min(_SLICE_BYTES, room)
    )


def partition_bytes() -> int:
    """`dlong.partition-size`, for work that keeps nothing in memory."""
    return _size("partition-size") or _PARTITION_BYTES


def journal_folder() -> Path | None:
    """`dlong.journal`."""
    folder = dask.config.get("dlong.journal", None)
    if folder is not None and not isinstance(folder, str | os.PathLike):
        raise DlongError(f"The setting `dlong.journal` must be the path of a folder, not {folder!r}.")
    return Path(folder).expanduser() if folder else None


def worker_timeout(default: float | None = None) -> float:
    """`dlong.worker-timeout`, in seconds."""
    if (value := dask.config.get("dlong.worker-timeout", None)) is None:
        return default or _WORKER_TIMEOUT
    with contextlib.suppress(ValueError, TypeError, LookupError, AttributeError):
        if (seconds := parse_timedelta(value)) > 0:
            return float(seconds)
    raise DlongError(f'The setting `dlong.worker-timeout` must be a time such as "30 minutes", not {value!r}.')


def wants_progress() -> bool:
    """`dlong.progress`."""
    return bool(dask.config.get("dlong.progress", True))


def _size(name: str) -> int | None:
    value = dask.config.get(f"dlong.{name}", None)
    if value is None:
        return None
    with contextlib.suppress(ValueError, TypeError, AttributeError, OverflowError):
        if (size := parse_bytes(value)) > 0:
            return int(size)
    raise DlongError(f'The setting `dlong.{name}` must be a size such as "256MB", not {value!r}.')
