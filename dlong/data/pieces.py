"""What every source offers: pieces of its table that can be read independently."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pyarrow as pa

#: The column of a piece that holds the subject ids. No formula can name it, since it holds a backtick.
IDS = "`subject`"

_PARALLEL_PIECES = 8
_LEAST_BYTES = 1_500_000


@dataclass(frozen=True)
class Request:
    """What to read from a source, and how to cut it."""

    columns: tuple[str, ...]
    subject: str | None
    piece_bytes: int
    as_text: frozenset[str] = frozenset()  # columns, or `IDS`, to take as text whatever they look like
    grouped: bool = True  # False keeps the rows in their order, for output that goes row by row
    largest_bytes: int = 0  # what cannot be cut cheaply may be one piece up to this size
    time: str | None = None  # a column to read as times, whether or not it is among `columns`
    optional: tuple[str, ...] = ()  # numbers whose rows are kept where they are missing, as NaN

    @cached_property
    def values(self) -> list[str]:
        """The columns that a piece holds beside the ids."""
        return list(dict.fromkeys([*self.columns, *([self.time] if self.time else [])]))

    @cached_property
    def names(self) -> list[str]:
        """The source's columns that are needed."""
        return list(dict.fromkeys([*self.values, *([self.subject] if self.subject else [])]))

    def piece_count(self, total_bytes: int) -> int:
        """Enough pieces to respect the size, and a few more to keep threads busy on a middling table.

        The count ignores the number of cores, so the last digits of a result do too.
        """
        for_threads = 2 ** int(math.log2(max(total_bytes / _LEAST_BYTES, 1)))
        return max(math.ceil(total_bytes / self.piece_bytes), min(for_threads, _PARALLEL_PIECES))


class Piece(ABC):
    """Some rows of a source, in the form that `columns.normalise` gives, which can be read at any time."""

    @abstractmethod
    def get(self) -> pa.Table:
        """All of it."""

    def get_to_keep(self) -> pa.Table:
        """The same, in no more memory than its `nbytes` admits."""
        return self.get()

    def ids(self) -> pa.ChunkedArray:
        """The subject ids alone."""
        return self.get()[IDS]

    def head(self, rows: int) -> pa.Table:
        """The first rows."""
        return self.get().slice(0, rows)

    def outline(self) -> tuple[pa.Schema, int, int]:
        """The schema, the number of rows, and about how many bytes they take in memory."""
        table = self.get()
        return table.schema, table.num_rows, table.nbytes


@dataclass(frozen=True)
class Plan:
    """How a source is read: as pieces, or as streams of tables that are too costly to read twice."""

    pieces: Sequence[Piece] = ()
    streams: Sequence[tuple[Callable[..., Iterator[pa.Table]], *tuple[Any, ...]]] = ()  # with their arguments
    graph: Mapping[Any, Any] = field(default_factory=dict)  # Dask tasks that those arguments refer to
    grouped: bool = False  # whether each subject is known to lie in one piece


@dataclass(frozen=True)
class Reshaping:
    """How a source is read that is made from another, once that is cut: each of its rows gives `factor` rows."""

    source: Source
    request: Request
    reshape: Callable[[Piece], Piece]
    factor: int


class Source(ABC):
    """A table, wherever it is."""

    #: Whether the source has no types of its own, so that a column may look numeric in one piece only.
    untyped = False

    @property
    @abstractmethod
    def names(self) -> Sequence[str]:
        """The names of its columns."""

    @abstractmethod
    def plan(self, request: Request) -> Plan | Reshaping:
        """How to read the requested columns."""

    def fingerprint(self) -> Any:
        """Plain data that changes when the source does, or None if only reading it can tell."""
        return None

    def index(self) -> Any:
        """The row labels for output that goes row by row, if the source has any."""
        return None
