"""What every source offers: pieces of its table that can be read independently."""

from __future__ import annotations

import itertools
import math
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from dlong.data.reading import Reading

#: The column of a piece that holds the subject ids. No formula can name it, since it holds a backtick.
IDS = "`subject`"
#: The column that holds each row's number in the source, if the request is `numbered`.
ROW = "`row`"
#: Before the name of a column of ids as the source has them, if the request is `verbatim`.
VERBATIM = "`verbatim`"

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
    slice_bytes: int = 0  # and so may a slice of a table in memory, whose rows are grouped
    time: str | None = None  # a column to read as times, whether or not it is among `columns`
    optional: tuple[str, ...] = ()  # numbers whose rows are kept where they are missing, as NaN
    keeps_gaps: bool = False  # whether a row needs nothing but its id
    numbers: frozenset[str] = frozenset()  # columns that are computed with, so value labels must not replace them
    bare: frozenset[str] = frozenset()  # columns whose type alone says whether they are factors
    dates: frozenset[str] = frozenset()  # columns whose text may be read as dates
    reading: Reading = field(default_factory=Reading)
    careful: bool = False  # whether cuts must be found by reading from the start
    joined: tuple[str, ...] = ()  # the columns behind a subject such as `site:no`
    verbatim: bool = False  # whether pieces also hold the ids in their own spelling and type, for output
    numbered: bool = False  # whether they hold `ROW`, by which rows find their way back after grouping

    @property
    def id_columns(self) -> tuple[str, ...]:
        """The source's columns that hold the ids."""
        return self.joined or (() if self.subject is None else (self.subject,))

    def missing_codes(self, column: str) -> list[str]:
        """Those that the user has stated for a column."""
        return self.reading.missing_codes(column, column in self.id_columns)

    @cached_property
    def values(self) -> list[str]:
        """The columns that a piece holds beside the ids."""
        return list(dict.fromkeys([*self.columns, *([self.time] if self.time else [])]))

    @cached_property
    def names(self) -> list[str]:
        """The source's columns that are needed."""
        return list(dict.fromkeys([*self.values, *self.id_columns]))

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
class Changed(Piece):
    """A piece whose columns are changed, row by row, each time that it is read."""

    change: Callable[[pa.Table], pa.Table]
    piece: Piece

    def get(self) -> pa.Table:
        return self.change(self.piece.get())

    def get_to_keep(self) -> pa.Table:
        return self.change(self.piece.get_to_keep())

    def head(self, rows: int) -> pa.Table:
        return self.change(self.piece.head(rows))

    def __sizeof__(self) -> int:
        return self.piece.__sizeof__()


def numbered(start: int, table: pa.Table) -> pa.Table:
    """With the column `ROW`, which counts from `start`."""
    return table.append_column(ROW, pa.array(np.arange(start, start + len(table))))


class MiscutError(Exception):
    """A piece cannot be read, perhaps only because a cut was guessed. A careful request will tell."""


class Convention(NamedTuple):
    """The decimal marks that a file's first rows show; and whether `1.234` has a point if nothing else tells."""

    marks: frozenset[str]
    leans_to_point: bool


@dataclass(frozen=True)
class Plan:
    """How a source is read: as pieces, or as streams of tables that are too costly to read twice."""

    pieces: Sequence[Piece] = ()
    streams: Sequence[tuple[Callable[..., Iterator[pa.Table]], *tuple[Any, ...]]] = ()  # with their arguments
    graph: Mapping[Any, Any] = field(default_factory=dict)  # Dask tasks that those arguments refer to
    grouped: bool = False  # whether each subject is known to lie in one piece
    convention: Convention | None = None  # for a source whose text may stand for numbers or dates
    rows: int | None = None  # how many the streams must give
    notes: Sequence[str] = ()
    hints: Mapping[str, str] = field(default_factory=dict)  # by column, what may explain an error that names it


@dataclass(frozen=True)
class Reshaping:
    """How a source is read that is made from another, once that is cut: each of its rows gives `factor` rows."""

    source: Source
    request: Request
    reshape: Callable[[Piece], Piece]
    factor: int
    notes: Sequence[str] = ()


class Source(ABC):
    """A table, wherever it is."""

    #: Whether the source has no types of its own, so that a column may look numeric in one piece only.
    untyped = False
    #: Whether every value is text in the source, whatever it is then read as.
    is_text = False
    reading = Reading()
    #: Files that dlong put in order itself, by the numbers in their names.
    sorted_paths: Sequence[str] = ()
    #: Columns that are made of several of a wide table's.
    stacked: Sequence[str] = ()
    #: The files and folders that it is read from, which no output may replace.
    paths: Sequence[str] = ()
    #: Whether its plan answers a `numbered` request. Any other source is read in order, and numbered afterwards.
    numbers_rows = False

    @property
    @abstractmethod
    def names(self) -> Sequence[str]:
        """The names of its columns."""

    @abstractmethod
    def plan(self, request: Request) -> Plan | Reshaping:
        """How to read the requested columns."""

    def version(self) -> Any:
        """Plain data that changes when the source does, or None if only reading it can tell."""
        return None

    def fingerprint(self) -> Any:
        """The same, with how it is read."""
        known, stated = self.version(), self.reading.stated
        return [known, stated] if known is not None and stated else known

    def facts(self) -> dict[str, str]:
        """What it is and how it is read, for a person."""
        return {}

    def hint(self, is_misspelt: bool = False) -> str:
        """What may explain that a column is not found. If a like name is there, only what is sure to be amiss."""
        return ""

    def locate(self, column: str, values: Sequence[str]) -> dict[str, str]:
        """Where each of these texts first stands, as far as the source can tell."""
        return {}

    def index(self) -> Any:
        """The row labels for output that goes row by row, if the source has any."""
        return None

    def frame(self, names: Sequence[str]) -> Any:
        """These columns just as the user has them, with the row labels, if the source is a pandas table."""
        return None

    def row_warnings(self) -> list[str]:
        """For output that goes row by row: why it may not line up with the table as another program reads it."""
        if not (swapped := [pair for pair in itertools.pairwise(self.sorted_paths) if pair[0] > pair[1]]):
            return []
        first, second = (path[len(os.path.commonpath(swapped[0])) :].lstrip("/") for path in swapped[0])
        return [
            f"The values follow the order in which Dask reads the files, with `{first}` before `{second}`. pandas, "
            "Arrow and R read them in another order, so the values would land on other rows. Pass the table that you "
            "will add them to, or a list of the files in the order that you want."
        ]


class Derived(Source):
    """A source that is made from another."""

    numbers_rows = True

    def __init__(self, source: Source) -> None:
        self._source, self.stacked, self.paths = source, source.stacked, source.paths

    def facts(self) -> dict[str, str]:
        return self._source.facts()

    def hint(self, is_misspelt: bool = False) -> str:
        return self._source.hint(is_misspelt)

    def locate(self, column: str, values: Sequence[str]) -> dict[str, str]:
        return self._source.locate(column, values)

    def row_warnings(self) -> list[str]:
        return self._source.row_warnings()
