"""Text files as a source: cut between records, and parsed once.

Only reading from the start shows whether a line end lies within quotes, and that would take one thread through all of
the file. So the cuts are guessed, and each piece checks that it ends outside quotes. If the first does, the second
began outside them, and so on. If any does not, the cuts are found again, with care.

Likewise a file is taken for UTF-8 until a piece is not. The careful plan then sees whether a code page may be assumed.
"""

from __future__ import annotations

import posixpath
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa

from dlong.data import code_pages, header
from dlong.data.columns import concatenate
from dlong.data.conversion import RAW
from dlong.data.files import File, batches, require_once
from dlong.data.pieces import Convention, Plan, Request, Source
from dlong.data.reading import Reading
from dlong.data.text import parsing
from dlong.data.text.dialect import SEPARATORS, Dialect, dialect_of
from dlong.data.text.records import Block, blocks, guessed_cuts
from dlong.errors import ColumnError, DlongError, listed, option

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

    untyped = is_text = True

    def __init__(self, files: Sequence[File], reading: Reading) -> None:
        reading.allow("a text file", ("decimal", "separator", "encoding", "skip", "names", "row_names"))
        self._dialects = [dialect_of(file, reading) for file in files]
        self._assumed = {own.file for own in self._dialects if own.guessed}  # those known to be read as Western

    @property
    def names(self) -> Sequence[str]:
        return list(filter(None, self._dialects[0].names))

    def version(self) -> Any:
        files = [(str(own.file), own.file.version) for own in self._dialects]
        return [files, RAW] if any(own.code_page for own in self._dialects) else files

    def facts(self) -> dict[str, str]:
        def among(values: Any) -> str:
            return "; ".join(dict.fromkeys(values))

        own, marks = self._dialects, self.reading.decimal or self._convention.marks
        return {
            "Format": among("text" + f", compressed by {d.compression}" * bool(d.compression) for d in own),
            "Files": f"{len(own):,}",
            "Encoding": among(f"{code_pages.WESTERN}, assumed" if d.file in self._assumed else d.encoding for d in own),
            "Separator": among(SEPARATORS.get(d.separator, d.separator) for d in own),
            "Decimal mark": among({".": "point", ",": "comma"}[mark] for mark in sorted(marks))
            or "not in the first rows",
            "Header": among(f"line {d.header_line:,}" if d.header_line else "none" for d in own),
        }

    def hint(self, is_misspelt: bool = False) -> str:
        if (first := self._dialects[0]).lacks_header:
            return _no_header(first)
        if first.guessed:
            return f"A name in the header of {first.file} is not valid UTF-8. {code_pages.remedy(first.guessed[0])}"
        if is_misspelt or not first.header_line:
            return ""
        between = SEPARATORS.get(first.separator, listed([first.separator]))
        return (
            f"The names were taken from line {first.header_line:,}, between {between}. "
            f"If that is wrong, give {option('skip', 2)}, or the separator likewise."
        )

    def locate(self, column: str, values: Sequence[str]) -> dict[str, str]:
        found: dict[str, str] = {}
        for dialect in map(_assuming, self._dialects):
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
        for dialect in self._dialects:
            if dialect.lacks_header and not set(request.names) <= set(dialect.names):
                raise DlongError(f"{_no_header(dialect)} All files need a header, or none.")
            require_once(dialect.file, dialect.names, request.names)
        assumed = self._in_code_page(request.names or self.names[:1]) if request.careful else []
        dialects = map(_assuming, self._dialects) if assumed else self._dialects
        spans = [span for dialect in dialects for span in _spans(dialect, target, request.careful)]
        runs = batches([span.size for span in spans], target)
        streams = [(_stream, tuple(spans[run.start : run.stop]), request) for run in runs]
        assumed += [(name, name) for own in self._dialects for name in own.guessed if name in request.names]
        notes = [_no_header(own) for own in self._dialects if own.lacks_header][:1]
        notes += [code_pages.note(dict(assumed))] if assumed else []
        return Plan(streams=streams, convention=self._convention, notes=notes)

    def _in_code_page(self, names: Sequence[str]) -> list[tuple[str, str]]:
        """Each of these columns that is not UTF-8, with a value of it. The Western code page must be safe to assume."""
        dialects = [own for own in self._dialects if not own.code_page]
        if all(code_pages.is_utf8(block.data) for own in dialects for block in _read_through(own)):
            return []
        values: dict[str, dict[str, dict[bytes, None]]] = {name: {} for name in names}
        examples: dict[str, str] = {}
        for dialect in dialects:
            found = (own for block in _read_through(dialect) for own in parsing.beyond_ascii(block, dialect, names))
            for name, value, line in found:
                values[name].setdefault(str(dialect.file), {})[value] = None
                if code_pages.is_utf8(value):
                    continue
                if self.reading.encoding or not code_pages.is_only_spelling(value):
                    advice = code_pages.remedy(code_pages.spelt(value))
                    raise ColumnError(f"`{name}` in line {line:,} of {dialect.file} is not valid UTF-8. {advice}", name)
                examples[name] = examples.get(name) or code_pages.spelt(value)
                self._assumed.add(dialect.file)
        for name in examples:
            code_pages.require_one_spelling(name, values[name])
        return list(examples.items())

    @property
    def _convention(self) -> Convention:
        """Semicolons are the separator of countries with a decimal comma."""
        marks = frozenset(mark for own in self._dialects for mark in own.marks)
        return Convention(marks, all(own.separator != ";" for own in self._dialects))


def _no_header(dialect: Dialect) -> str:
    return header.missing(f"line {dialect.header_line:,} of {posixpath.basename(dialect.file.path)}", dialect.names)


def _read_through(dialect: Dialect) -> Iterator[Block]:
    with dialect.content() as stream:
        yield from blocks(stream, dialect, _BLOCK_BYTES)


def _assuming(dialect: Dialect) -> Dialect:
    return replace(dialect, code_page=dialect.code_page or code_pages.WESTERN)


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
