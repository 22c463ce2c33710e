"""Reading some rows of a large row group, which Arrow can only read from its start.

A column's pages follow one another, and each has a header with its length and its number of rows. So the headers show
which pages hold a range of rows. Arrow is then handed the file as if the column began with those.
"""

from __future__ import annotations

import io
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dlong.numerics.arrays import Ints

#: Gives so many of a file's bytes from a position on, or fewer at its end.
ReadAt = Callable[[int, int], bytes]
#: By parquet.thrift's numbers: the types of page, each one's field in a header, and the field there for its encoding.
_DATA, _DICTIONARY, _SECOND_DATA = 0, 2, 3
_FIELDS = {_DATA: (5, 2), _SECOND_DATA: (8, 4)}
_BY_DICTIONARY = (2, 8)
_HEADER_BYTES, _LONGEST_HEADER = 256, 1 << 24


class Span(NamedTuple):
    """The (position, length) of what holds some rows of a column, and how many rows there come before those."""

    stretches: tuple[tuple[int, int], ...]
    skip: int


class Pages(NamedTuple):
    """A column of a row group. Data page k has the bytes from `starts[k]` on, and the rows from `rows[k]` on."""

    first: int  # byte, where any dictionary is
    starts: Ints
    rows: Ints
    coded_rows: int  # up to where pages need the dictionary

    def span(self, start: int, stop: int, with_dictionary: bool) -> Span:
        """That of the rows from `start` to `stop`."""
        low, high = np.searchsorted(self.rows, start, "right") - 1, np.searchsorted(self.rows, stop)
        dictionary = int(self.starts[0]) - self.first if with_dictionary or start < self.coded_rows else 0
        pages = int(self.starts[low]), int(self.starts[high] - self.starts[low])
        return Span(((self.first, dictionary), pages), start - int(self.rows[low]))


def first_byte(chunk: pq.ColumnChunkMetaData) -> int:
    """Where Arrow begins to read a column of a row group."""
    return int(min(chunk.dictionary_page_offset or chunk.data_page_offset, chunk.data_page_offset))


def find_pages(read_at: ReadAt, chunk: pq.ColumnChunkMetaData, rows: int) -> Pages | None:
    """Those of a column that is not nested. None unless the headers account for just its bytes and its rows."""
    at = first = first_byte(chunk)
    end, starts, counts, coded_rows = first + chunk.total_compressed_size, [], [0], 0
    try:
        while counts[-1] < rows and at < end:
            header, length = _header(read_at, at)
            if header[1] != _DICTIONARY or at > first:
                field, encoding = _FIELDS[header[1]]
                starts.append(at)
                counts.append(counts[-1] + max(header[field][1], 0))
                coded_rows = counts[-1] if header[field][encoding] in _BY_DICTIONARY else coded_rows
            at += length + max(header[3], 0)
    except (LookupError, TypeError, RecursionError):  # Arrow will say what is wrong, if anything is
        return None
    return (
        Pages(first, np.array([*starts, at]), np.array(counts), coded_rows) if (counts[-1], at) == (rows, end) else None
    )


def read_rows(
    read_at: ReadAt, footer: pq.FileMetaData, group: int, spans: Mapping[int, Span], rows: int, **options: Any
) -> pa.Table:
    """The first rows of these spans, which are by the number of the column."""
    file, columns, fields = _Shifted(), [], []
    reader = pq.ParquetFile(file, metadata=footer, buffer_size=1 << 20, pre_buffer=False, **options)
    for column, span in spans.items():
        chunk = footer.row_group(group).column(column)
        file.show(
            first_byte(chunk), b"".join(read_at(length, position) for position, length in span.stretches if length)
        )
        batch = next(reader.iter_batches(span.skip + rows, [group], [chunk.path_in_schema], use_threads=False))
        if len(batch) != span.skip + rows:
            raise EOFError(f"a page of `{chunk.path_in_schema}` has fewer rows than its header says")
        columns.append(batch.column(0)[span.skip :])
        fields.append(batch.schema.field(0))
    return pa.Table.from_arrays(columns, schema=pa.schema(fields, reader.schema_arrow.metadata))


class _Shifted(io.RawIOBase):
    """A file of any length, of which only one stretch can be read."""

    def __init__(self) -> None:
        self._position = 0
        self.show(0, b"")

    def show(self, position: int, data: bytes) -> None:
        self._start, self._data = position, memoryview(data)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, 1 << 60)[whence]
        return self._position

    def read(self, size: int = -1) -> Any:
        data = self._data[self._position - self._start :][:size]
        self._position += len(data)
        return data


def _header(read_at: ReadAt, position: int) -> tuple[dict[int, Any], int]:
    """A page's header and its length. It is longer than usual if it has the least and greatest of long texts."""
    size = _HEADER_BYTES
    while True:
        try:
            return _struct(read_at(size, position), 0)
        except IndexError:
            if (size := 16 * size) > _LONGEST_HEADER:
                raise


def _struct(data: bytes, at: int) -> tuple[dict[int, Any], int]:
    """The integers and structs in a struct of Thrift's compact protocol, by their fields' numbers; and its end."""
    fields, number = dict[int, Any](), 0
    while head := data[at]:
        kind, at, number = head & 15, at + 1, number + (head >> 4)
        if head < 16 or kind not in (1, 2, 4, 5, 6, 8, 12):  # no page's header has a long step, a float or a list
            raise KeyError(head)
        if kind == 12:
            fields[number], at = _struct(data, at)
        elif kind > 2:
            value, shift = data[at] & 127, 7
            while data[at] > 127:
                at += 1
                value, shift = value | (data[at] & 127) << shift, shift + 7
            at += 1 + value if kind == 8 else 1
            fields[number] = value >> 1 ^ -(value & 1)
    return fields, at + 1
