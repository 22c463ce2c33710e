"""Reading parts of Parquet files. Only the requested columns are read, and small files are normalised together."""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
import tempfile
import weakref
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dlong.atomic import writing
from dlong.data import parquet_pages
from dlong.data.columns import concatenate, declared_columns, normalise
from dlong.data.files import File
from dlong.data.pieces import IDS, Piece, Request
from dlong.data.scratch import scratch_folder
from dlong.errors import DlongError

_FORMAT = "Parquet (it may be cut short, damaged or still being written)"
_LOCAL_BUFFER, _REMOTE_BUFFER = 1 << 16, 1 << 20
_SMALL_FILE = 1 << 19  # bytes, which one request fetches sooner than several fetch parts of them
_COLUMNS_AT_ONCE = 100
#: Writers end a page at about a megabyte, which holds more rows than this only if they compress well.
_USUAL_PAGE_ROWS = 1 << 20


@dataclass
class Footer:
    """What a file says of itself. For as long as anything holds this, the process does not read it again."""

    metadata: pq.FileMetaData


_FOOTERS: weakref.WeakValueDictionary[File, Footer] = weakref.WeakValueDictionary()


@functools.lru_cache(maxsize=256)
def footer_of(file: File) -> Footer:
    """That of a file."""
    if (footer := _FOOTERS.get(file)) is None:
        with file.open(_FORMAT) as stream:
            (reader := pq.ParquetReader()).open(stream)
            footer = _FOOTERS[file] = Footer(reader.metadata)
    return footer


@contextlib.contextmanager
def _open(file: File, streaming: bool, coded: Sequence[str] = ()) -> Iterator[pq.ParquetFile]:
    options = _options(coded)
    with file.open(_FORMAT) as stream:
        if file.size <= _SMALL_FILE:
            known = _FOOTERS.get(file)
            whole = pa.BufferReader(getattr(stream, "read_buffer", stream.read)(file.size))
            yield pq.ParquetFile(whole, metadata=known and known.metadata, pre_buffer=False, **options)
            return
        # Small reads stay in the processor's cache, and are only slow where each is a request over a network.
        size = _LOCAL_BUFFER if file.is_local else _REMOTE_BUFFER if streaming else 0
        yield pq.ParquetFile(stream, metadata=footer_of(file).metadata, buffer_size=size, pre_buffer=False, **options)


def _options(coded: Sequence[str]) -> dict[str, Any]:
    """Spark's old datetimes reach the year 9999, and would wrap around in nanoseconds."""
    return {"coerce_int96_timestamp_unit": "us", "read_dictionary": coded or None}


def whole_column(file: File, name: str) -> pa.ChunkedArray | None:
    """As it is stored, if it is."""
    with _open(file, streaming=False) as reader:
        return reader.read([name])[name] if name in reader.schema_arrow.names else None


@dataclass(frozen=True)
class Part:
    """Row groups of one file, with the values that its folders' names give to all its rows.

    With `spans`, by the number of the column, it is only the `rows` of one row group.
    """

    file: File
    groups: tuple[int, ...]
    constants: Mapping[str, pa.Array]
    factors: tuple[str, ...] = field(default=(), kw_only=True)  # text that keeps the codes under which it is stored
    rows: range | None = field(default=None, kw_only=True)
    spans: Mapping[int, parquet_pages.Span] | None = field(default=None, kw_only=True)

    def stored(self, name: str | None) -> str | None:
        """A column's name within the file, if it is read from there."""
        return None if name in self.constants else name

    def columns(self, request: Request) -> list[str]:
        """Those to read. A table needs one to have a length."""
        names = [name for name in map(self.stored, request.names) if name is not None]
        return names or footer_of(self.file).metadata.schema.to_arrow_schema().names[:1]

    def count(self, rows: range) -> int:
        """How many of these stored rows are rows of the table."""
        return len(rows)

    def completed(self, table: pa.Table, request: Request, start: int = 0) -> pa.Table:
        """The requested columns, from what was read of the row groups, from their row `start` on."""
        for name in self.constants.keys() & request.names if self.constants else ():
            table = table.append_column(name, self.constants[name].take(np.zeros(len(table), np.int8)))
        return table

    def read(self, request: Request) -> pa.Table:
        """All its rows, completed."""
        names = self.columns(request)
        if coded := [name for name in self.factors if name in names]:
            with contextlib.suppress(DlongError):  # Arrow makes no codes of delta-encoded text
                return self._read(request, names, coded)
        return self._read(request, names, [])

    def _read(self, request: Request, names: list[str], coded: list[str]) -> pa.Table:
        if self.rows is None or self.spans is None:
            with _open(self.file, False, coded) as reader:
                if self.file.size > _SMALL_FILE:
                    self.file.expect(_byte_ranges(reader.metadata, self.groups, names))
                return self.completed(reader.read_row_groups(self.groups, names, use_threads=False), request)
        footer = footer_of(self.file).metadata
        spans = {k: span for k, span in self.spans.items() if footer.schema.column(k).path in names}
        spans = spans or dict([next(iter(self.spans.items()))])  # for the length, if the folders' names give all else
        self.file.expect(stretch for span in spans.values() for stretch in span.stretches if stretch[1])
        with self.file.open(_FORMAT) as stream:
            read_at = stream.read_at  # type: ignore[attr-defined]
            table = parquet_pages.read_rows(read_at, footer, self.groups[0], spans, len(self.rows), **_options(coded))
        return self.completed(table, request, self.rows.start)

    def cut(self, request: Request, count: int) -> list[Part] | None:
        """One row group in so many parts that can each be read alone. None if its pages are too large for that.

        Or if it is remote, where each page's header would cost a request.
        """
        footer = footer_of(self.file).metadata
        group, schema = footer.row_group(self.groups[0]), footer.schema.to_arrow_schema()
        numbers, names = {footer.schema.column(k).path: k for k in range(footer.num_columns)}, self.columns(request)
        # A column `a.b` has the path of a struct's field.
        if not (self.file.is_local and numbers.keys() >= set(names) and len(numbers) == footer.num_columns):
            return None
        ends = sorted({group.num_rows * k // count for k in range(count + 1)})
        spans: dict[range, dict[int, parquet_pages.Span]] = {range(*pair): {} for pair in itertools.pairwise(ends)}
        with self.file.open(_FORMAT) as stream:
            for name in names:
                pages = parquet_pages.find_pages(stream.read_at, group.column(numbers[name]), group.num_rows)  # type: ignore[attr-defined]
                if pages is None or np.diff(pages.rows).max() > max(ends[1], _USUAL_PAGE_ROWS):
                    return None
                has_levels = pa.types.is_dictionary(schema.field(name).type)
                for rows, own in spans.items():
                    own[numbers[name]] = pages.span(rows.start, rows.stop, has_levels)
        return [replace(self, rows=rows, spans=own) for rows, own in spans.items()]


def _byte_ranges(footer: pq.FileMetaData, groups: Sequence[int], names: Sequence[str]) -> Iterator[tuple[int, int]]:
    schema, chosen = footer.schema, set(names)
    wanted = [k for k in range(footer.num_columns) if schema.column(k).path in chosen]
    for chunk in (footer.row_group(group).column(k) for group in groups for k in wanted):
        yield parquet_pages.first_byte(chunk), chunk.total_compressed_size


def _stream(part: Part, request: Request, rows: int) -> Iterator[pa.Table]:
    if part.rows is not None:
        yield _normalised([part.read(request)], request)
        return
    with _open(part.file, streaming=True) as reader:
        names, groups = part.columns(request), part.groups
        tables: Iterator[pa.Table]
        if len(names) > _COLUMNS_AT_ONCE:
            tables = itertools.chain.from_iterable(_by_columns(reader, group, names, rows) for group in groups)
        else:
            tables = map(pa.table, reader.iter_batches(rows, groups, names, use_threads=False))
        start, metadata = 0, reader.schema_arrow.metadata
        for table in tables:
            table = table.replace_schema_metadata(metadata) if table.num_columns else table
            table, start = (
                part.completed(table, request, start),
                start + len(table),
            )
            yield _normalised([table], request)


def _by_columns(reader: pq.ParquetFile, group: int, names: Sequence[str], rows: int) -> Iterator[pa.Table]:
    """A wide row group in parts. A reader holds megabytes for each column, so a few at a time go through the disk."""
    folder = scratch_folder()
    place = f"A scratch file in {folder or tempfile.gettempdir()}"
    with writing(place):
        scratch = tempfile.TemporaryFile(prefix="dlong-", dir=folder)  # noqa: SIM115
    with scratch:
        ends = [0]
        for start in range(0, len(names), _COLUMNS_AT_ONCE):
            parts = reader.iter_batches(rows, [group], names[start : start + _COLUMNS_AT_ONCE], use_threads=False)
            first = next(parts)
            with writing(place):
                writer = pa.ipc.new_stream(scratch, first.schema)
            for part in itertools.chain([first], parts):
                with writing(place):
                    writer.write_batch(part)
                    scratch.flush()
            ends.append(scratch.tell())
        whole = pa.PythonFile(scratch, "r")
        streams = [pa.ipc.open_stream(whole.get_stream(a, b - a)) for a, b in itertools.pairwise(ends)]
        for parts in zip(*streams, strict=True):
            yield pa.Table.from_arrays(
                [c for part in parts for c in part.columns], [n for p in parts for n in p.schema.names]
            )


def _normalised(tables: Sequence[pa.Table], request: Request) -> pa.Table:
    """Neighbours of one schema and the same declared levels go through `normalise` as one, which then costs little."""
    found = []
    for (_, levels), alike in itertools.groupby(tables, lambda table: (table.schema, _declared_levels(table))):
        table, *more = alike
        if more and not table.num_columns:  # Arrow would lose their length
            found += [normalise(own, request) for own in (table, *more)]
            continue
        table = pa.concat_tables([table, *more]) if more else table
        if any(own.num_chunks > 1 for own in table.columns):
            table = pa.Table.from_arrays(list(map(_joined, table.columns)), schema=table.schema)
        found.append(normalise(table, request, levels))
    return concatenate(found)


def _declared_levels(table: pa.Table) -> dict[str, list[pa.Array]]:
    schema = table.schema
    is_ordered = any(getattr(kind, "ordered", False) for kind in schema.types)
    if not (is_ordered or b'"categorical"' in (schema.metadata or {}).get(b"pandas", b"")):  # which spares parsing that
        return {}
    return {name: [chunk.dictionary for chunk in table[name].chunks[:1]] for name in declared_columns(schema)}


def _joined(column: pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    """A copy in one chunk, unless it has too much text for that, or too many labels for the type of its codes."""
    try:
        return pa.concat_arrays(column.chunks)
    except (pa.ArrowInvalid, pa.ArrowCapacityError, pa.ArrowNotImplementedError):
        return column


def _tightened(table: pa.Table) -> pa.Table:
    """A copy. The reader rounds its buffers up to a power of two, which no size that Arrow reports shows."""
    columns = [pa.concat_arrays(column.chunks) if column.num_chunks else column for column in table.columns]
    return pa.Table.from_arrays(columns, schema=table.schema)


@dataclass(frozen=True)
class ParquetPiece(Piece):
    """Parts of one or more files."""

    parts: tuple[Part, ...]
    request: Request
    rows: int
    nbytes: int

    def get(self) -> pa.Table:
        return _normalised([part.read(self.request) for part in self.parts], self.request)

    def get_to_keep(self) -> pa.Table:
        return _tightened(self.get())

    def ids(self) -> pa.ChunkedArray:
        request = replace(self.request, columns=(), time=None)
        return _normalised([part.read(request) for part in self.parts], request)[IDS]

    def head(self, rows: int) -> pa.Table:
        if len(self.request.names) > _COLUMNS_AT_ONCE:
            return self.get().slice(0, rows)
        tables: list[pa.Table] = []
        for table in itertools.chain.from_iterable(_stream(part, self.request, rows) for part in self.parts):
            tables.append(table)
            if sum(map(len, tables)) >= rows:
                break
        return concatenate(tables).slice(0, rows) if tables else self.get()

    def outline(self) -> tuple[pa.Schema, int, int]:
        return pa.schema([]), self.rows, self.nbytes  # the plan has compared the files' schemas already

    def cut(self) -> list[ParquetPiece] | None:
        """Pieces of the requested size, if this is one row group that can be cut."""
        if len(self.parts) > 1 or len(self.parts[0].groups) > 1:
            return None
        parts = self.parts[0].cut(self.request, math.ceil(self.nbytes / self.request.piece_bytes))
        if parts is None:
            return None
        return [
            ParquetPiece((part,), self.request, rows, self.nbytes * rows // self.rows)
            for part in parts
            if (rows := part.count(part.rows or range(0)))
        ]

    def streamed(self) -> Iterator[pa.Table]:
        """In parts, from its start, for a row group that can neither be held nor cut."""
        if self.nbytes <= self.request.piece_bytes or self.parts[0].rows is not None:
            yield self.get_to_keep()
            return
        rows = max(self.rows * self.request.piece_bytes // self.nbytes, 1)
        for part in self.parts:
            yield from map(_tightened, _stream(part, self.request, rows))
