"""Text files as a source: cut between records, and parsed once.

Only reading from the start shows whether a line end lies within quotes, and that would take one thread through all of
the file. So the cuts are guessed, and each piece checks that it ends outside quotes. If the first does, the second
began outside them, and so on. If any does not, the cuts are found again, with care.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from dlong.data.columns import concatenate
from dlong.data.files import File, batches, require_once
from dlong.data.pieces import Convention, Plan, Request, Source
from dlong.data.reading import Reading
from dlong.data.text import encodings, parsing
from dlong.data.text.dialect import SEPARATORS, Dialect, dialect_of
from dlong.data.text.records import Block, blocks, guessed_cuts
from dlong.errors import listed, option

_BLOCK_BYTES = 1 << 22


@dataclass(frozen=True)
class _Span:
    """Whole records of a file. One that cannot be entered in the middle is one span, without a `stop`."""

    dialect: Dialect
    start: int
    stop: int | None
    line: int | None

    @property
    def size(self) -> int:
        return 4 * self.dialect.file.size if self.stop is None else self.stop - self.start


class TextSource(Source):
    """Text files that share the requested columns, in any order. Each may have a dialect of its own."""

    untyped = True

    def __init__(self, files: Sequence[File], reading: Reading) -> None:
        reading.allow("a text file", ("decimal", "separator", "encoding", "skip", "row_names"))
        self._dialects = [dialect_of(file, reading) for file in files]

    @property
    def names(self) -> Sequence[str]:
        return [name for name in self._dialects[0].names if name and _is_decoded(name)]

    def version(self) -> Any:
        return [(str(own.file), own.file.version) for own in self._dialects]

    def facts(self) -> dict[str, str]:
        def among(values: Any) -> str:
            return "; ".join(dict.fromkeys(values))

        own, marks = self._dialects, self.reading.decimal or self._convention.marks
        return {
            "Format": among("text" + f", compressed by {d.compression}" * bool(d.compression) for d in own),
            "Files": f"{len(own):,}",
            "Encoding": among(d.encoding for d in own),
            "Separator": among(SEPARATORS.get(d.separator, d.separator) for d in own),
            "Decimal mark": among({".": "point", ",": "comma"}[mark] for mark in sorted(marks))
            or "not in the first rows",
            "Header": among(f"line {d.header_line:,}" for d in own),
        }

    def hint(self) -> str:
        first = self._dialects[0]
        if undecoded := [name for name in first.names if not _is_decoded(name)]:
            name = undecoded[0].encode(errors="surrogateescape")
            return (
                f"A name in the header of {first.file} is not valid {first.encoding.upper()}. {encodings.remedy(name)}"
            )
        between = SEPARATORS.get(first.separator, listed([first.separator]))
        return (
            f"The names were taken from line {first.header_line:,}, between {between}. "
            f"If that is wrong, give {option('skip', 2)}, or the separator likewise."
        )

    def locate(self, column: str, values: Sequence[str]) -> dict[str, str]:
        found: dict[str, str] = {}
        for dialect in self._dialects:
            with dialect.content() as stream:
                for block in blocks(stream, dialect, _BLOCK_BYTES):
                    lines = parsing.locate(block, dialect, column, [value for value in values if value not in found])
                    found |= {value: f"in line {line:,} of {dialect.file}" for value, line in lines.items()}
                    if len(found) == len(values):
                        return found
        return found

    def plan(self, request: Request) -> Plan:
        total = sum(own.file.size for own in self._dialects)
        target = total // request.piece_count(total) + 1
        spans: list[_Span] = []
        for dialect in self._dialects:
            require_once(dialect.file, dialect.names, request.names)
            spans += _spans(dialect, target, request.careful)
        runs = batches([span.size for span in spans], target)
        streams = [(_stream, tuple(spans[run.start : run.stop]), request) for run in runs]
        return Plan(streams=streams, convention=self._convention)

    @property
    def _convention(self) -> Convention:
        """Semicolons are the separator of countries with a decimal comma."""
        marks = frozenset(mark for own in self._dialects for mark in own.marks)
        return Convention(marks, all(own.separator != ";" for own in self._dialects))


def _is_decoded(name: str) -> bool:
    return name.isascii() or not any("\udc80" <= character <= "\udcff" for character in name)


def _spans(dialect: Dialect, target: int, careful: bool) -> list[_Span]:
    """Cut a file about every `target` bytes."""
    if not dialect.is_seekable:
        return [_Span(dialect, dialect.start, None, None)]
    starts: dict[int, int | None] = {dialect.start: dialect.first_line}
    if dialect.file.size > 1.5 * target:
        with dialect.content() as stream:
            if not careful and not dialect.has_breaks and (cuts := guessed_cuts(stream, dialect, target)):
                starts = dict.fromkeys(cuts)
            else:
                stream.seek(0)
                place = last = dialect.start
                for block in blocks(stream, dialect, min(_BLOCK_BYTES, target // 4 + 1), checked=True):
                    if place - last >= target * 7 // 8:
                        starts[last := place] = block.line
                    place += len(block.data)
    stops = [*list(starts)[1:], dialect.file.size]
    return [_Span(dialect, start, stop, line) for (start, line), stop in zip(starts.items(), stops, strict=True)]


def _stream(spans: Sequence[_Span], request: Request) -> Iterator[pa.Table]:
    waiting: list[pa.Table] = []
    for span in spans:
        with span.dialect.content() as stream:
            for block in _blocks(stream, span, request.piece_bytes):
                if sum(table.nbytes for table in waiting) > request.piece_bytes // 2:
                    yield concatenate(waiting)
                    waiting = []
                waiting.append(parsing.parse(block, span.dialect, request))
    yield concatenate(waiting)


def _blocks(stream: Any, span: _Span, size: int) -> Iterator[Block]:
    if span.stop is None:
        yield from blocks(stream, span.dialect, size)
    else:
        stream.seek(span.start)
        yield Block(stream.read(span.stop - span.start) if span.stop > span.start else b"", span.line)
