"""Delimited text files in UTF-8, cut between records and parsed once."""

from __future__ import annotations

import contextlib
import csv
import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import IO, Any

import fsspec
import pyarrow as pa
import pyarrow.csv

from dlong.data.columns import concatenate, normalise
from dlong.data.files import File, batches
from dlong.data.pieces import Plan, Request, Source
from dlong.errors import DlongError, listed

MISSING = ("", "NA", "NaN", "nan", ".", "NULL", "#N/A")

_FORMAT = "UTF-8 text with a header line and comma, tab or semicolon separators"
_HEADER_BYTES = 1 << 20
_BLOCK_BYTES = 1 << 22


@dataclass(frozen=True)
class _Dialect:
    names: tuple[str, ...]
    delimiter: str
    header_bytes: int


@dataclass(frozen=True)
class _Span:
    """Whole records of a file. A compressed file cannot be entered in the middle, and is one span."""

    file: File
    dialect: _Dialect
    start: int
    stop: int | None

    @property
    def size(self) -> int:
        return 4 * self.file.size if self.stop is None else self.stop - self.start


class TextSource(Source):
    """CSV files that share the requested columns, in any order."""

    untyped = True

    def __init__(self, files: Sequence[File]) -> None:
        self._dialects = {file: _dialect(file) for file in files}

    @property
    def names(self) -> Sequence[str]:
        return next(iter(self._dialects.values())).names

    def fingerprint(self) -> Any:
        return [(str(file), file.version) for file in self._dialects]

    def plan(self, request: Request) -> Plan:
        total = sum(file.size for file in self._dialects)
        target = total // request.piece_count(total) + 1
        spans: list[_Span] = []
        for file, dialect in self._dialects.items():
            if missing := [name for name in request.names if dialect.names.count(name) != 1]:
                raise DlongError(f"{file} needs exactly one column named {listed(missing)}, as the first file has.")
            spans += _spans(file, dialect, target)
        runs = batches([span.size for span in spans], target)
        return Plan(streams=[(_stream, tuple(spans[run.start : run.stop]), request) for run in runs])


def _compression(file: File) -> str | None:
    return fsspec.utils.infer_compression(file.path)


@contextlib.contextmanager
def _open(file: File) -> Iterator[IO[bytes]]:
    with file.open(_FORMAT) as stream:
        compression = _compression(file)
        if compression is None:
            yield stream
        else:
            with fsspec.compression.compr[compression](stream, mode="rb") as inner:
                yield inner


def _dialect(file: File) -> _Dialect:
    with _open(file) as stream:
        start = stream.read(_HEADER_BYTES)
        if b"\0" in start:
            raise DlongError(f"{file} is neither Parquet nor UTF-8 text. Save it as CSV in UTF-8.")
        length = _record_end(start, 0) or len(start)
        header = start[:length].decode("utf-8-sig").strip("\r\n")
    if not header or length == _HEADER_BYTES:
        raise DlongError(f"{file} does not start with a line of column names.")
    try:
        readings = [(next(csv.reader(io.StringIO(header), delimiter=d)), d) for d in ",\t;"]
    except csv.Error as error:
        raise DlongError(f"The first line of {file} cannot be read as column names: {error}") from None
    names, delimiter = max(readings, key=lambda reading: len(reading[0]))
    return _Dialect(tuple(name.strip() for name in names), delimiter, length)


def _record_end(data: bytes, start: int, quoted: bool = False) -> int | None:
    """Just past the first line end from `start` on that lies outside quotes. `quoted` holds at the data's start."""
    newline = b"\n" if b"\n" in data else b"\r"
    counted = 0
    while (end := data.find(newline, start)) >= 0:
        quoted ^= data.count(b'"', counted, end) % 2 == 1
        if not quoted:
            return end + 1
        counted = start = end + 1
    return None


def _spans(file: File, dialect: _Dialect, target: int) -> list[_Span]:
    """Cut a file about every `target` bytes. Only counting quotes from its start shows where records end."""
    if _compression(file):
        return [_Span(file, dialect, dialect.header_bytes, None)]
    cuts = [dialect.header_bytes]
    if file.size > 1.5 * target:
        with _open(file) as stream:
            stream.seek(position := cuts[0])
            quoted = False
            while position + target // 2 < file.size and (block := stream.read(min(_BLOCK_BYTES, target))):
                due = cuts[-1] + target - position
                if due < len(block) and (end := _record_end(block, max(due, 0), quoted)):
                    cuts.append(position + end)
                quoted ^= b'"' in block and block.count(b'"') % 2 == 1
                position += len(block)
    return [_Span(file, dialect, start, stop) for start, stop in zip(cuts, [*cuts[1:], file.size], strict=True)]


def _stream(spans: Sequence[_Span], request: Request) -> Iterator[pa.Table]:
    waiting: list[pa.Table] = []
    for span in spans:
        with _open(span.file) as stream:
            for block in _blocks(stream, span, request.piece_bytes):
                if sum(table.nbytes for table in waiting) > request.piece_bytes // 2:
                    yield concatenate(waiting)
                    waiting = []
                waiting.append(_parse(block, span, request))
    yield concatenate(waiting)


def _blocks(stream: IO[bytes], span: _Span, size: int) -> Iterator[bytes]:
    if span.stop is not None:
        stream.seek(span.start)
        yield stream.read(span.stop - span.start)
        return
    stream.read(span.start)
    rest = b""
    while block := stream.read(size):
        rest += block
        if end := _record_end(rest, max(len(rest) - min(_HEADER_BYTES, size // 2), 0)):
            yield rest[:end]
            rest = rest[end:]
    yield rest


def _parse(block: bytes, span: _Span, request: Request) -> pa.Table:
    names = request.names or list(span.dialect.names[:1])
    if not block or block.isspace():
        return normalise(pa.table({name: pa.nulls(0) for name in names}), request)
    table = pyarrow.csv.read_csv(
        pa.py_buffer(block),
        pyarrow.csv.ReadOptions(column_names=span.dialect.names, use_threads=False),
        pyarrow.csv.ParseOptions(delimiter=span.dialect.delimiter, newlines_in_values=b'"' in block),
        pyarrow.csv.ConvertOptions(
            include_columns=names,
            # Ids stay text, so that 007 and 7 are two subjects and long ids keep every digit.
            column_types={name: pa.string() for name in names if name == request.subject or name in request.as_text},
            null_values=MISSING,
            strings_can_be_null=True,
            true_values=["TRUE", "True", "true"],
            false_values=["FALSE", "False", "false"],
        ),
    )
    if undecoded := [column.name for column in table.schema if pa.types.is_binary(column.type)]:
        raise DlongError(f"{listed(undecoded)} in {span.file} is not valid UTF-8. Save the file as CSV in UTF-8.")
    return normalise(table, request)
