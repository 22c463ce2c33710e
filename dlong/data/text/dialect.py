"""What a text file's first lines show: its encoding, its separator, its header and its decimal mark."""

from __future__ import annotations

import contextlib
import functools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from dlong import spelling
from dlong.data import code_pages, header
from dlong.data.compression import compression_of, unpacked
from dlong.data.files import File
from dlong.data.reading import BLANK, Reading
from dlong.data.signatures import require_text
from dlong.data.text.encodings import UTF8, Recoded, encoding_of, is_cuttable
from dlong.errors import DlongError, listed, option

MAX_LINE, MAX_COLUMNS = 16_000_000, 200_000
SEPARATORS = {",": "commas", "\t": "tabs", ";": "semicolons", "|": "bars", BLANK: "blanks", " ": "single spaces"}
_SAMPLE_BYTES, _LEAST_LINES, _AMPLE_BYTES = 1 << 15, 12, 1 << 20
_LINE = re.compile(r"([^\r\n]*)(?:\r\n?|\n|\Z)")
#: What shows that a name is part of a row with another separator: more after a number, or an empty field in quotes.
_OF_A_ROW = re.compile(r'\d[\t; ]+\S|[\t; ]""(?![^\t; ])')


@dataclass(frozen=True)
class Dialect:
    """How one file is written. `names` has an empty one for each column without a name, up to the last with one."""

    file: File
    compression: str | None
    encoding: str
    code_page: str | None  # of the bytes that are not UTF-8, if it is stated or has been found safe to assume
    separator: str
    names: tuple[str, ...]
    most: int  # the header's fields
    fields: int  # those of the usual record
    header_line: int | None  # None if the user gave the names
    lacks_header: bool  # whether the names look like data
    guessed: tuple[str, ...]  # the names that are read in the Western code page, though none is stated
    start: int  # the first record's place in `content`
    first_line: int
    marks: frozenset[str]  # the decimal marks that whole columns of the first rows show
    is_regular: bool  # whether Arrow can parse the first rows as they are
    has_breaks: bool  # within quotes

    @property
    def is_seekable(self) -> bool:
        """Whether the file can be entered in the middle."""
        return self.compression is None and is_cuttable(self.encoding)

    def content(self) -> contextlib.AbstractContextManager[Any]:
        """Unpacked, and in an encoding that can be cut."""
        return _content(self.file, self.compression, self.encoding)

    def in_utf8(self, block: bytes) -> bytes:
        """Some of the content."""
        return code_pages.to_utf8(block, self.code_page, self.code_page == self.encoding) if self.code_page else block


class _Record(NamedTuple):
    cells: list[str]
    start: int
    stop: int
    is_padded: bool


@contextlib.contextmanager
def _content(file: File, compression: str | None, encoding: str) -> Iterator[Any]:
    with unpacked(file, compression, f"text in {encoding}") as stream:
        yield stream if is_cuttable(encoding) else Recoded(stream, encoding)


def line_too_long(file: File, line: int) -> DlongError:
    """The refusal of a record beyond the limit."""
    return DlongError(
        f"Line {line:,} of {file} is longer than the limit of {MAX_LINE:,} bytes. Check that the file is a table, and "
        "that no quote there is left open."
    )


def dialect_of(file: File, reading: Reading) -> Dialect:
    """What the user has not stated is found in the first rows."""
    with unpacked(file, compression := compression_of(file), "text") as stream:
        require_text(file, first := stream.read(_SAMPLE_BYTES) if file.size else b"")
    encoding = encoding_of(first[:1024], reading.encoding)
    page = reading.encoding if reading.encoding not in (None, UTF8) and is_cuttable(str(reading.encoding)) else None
    with _content(file, compression, encoding) as stream:
        text = _sample(stream, file, reading.skip or 0).decode(errors="surrogateescape")
    if 0 < 20 * text.count("\0") < len(text) and re.match(r"[\t -~]+[\r\n]", text):  # a table, but for those
        line = _line_at(text, text.index("\0"))
        raise DlongError(f"Line {line:,} of {file} has a NUL byte, which is no text. Remove each, or save it again.")
    if "\0" in text or re.match(r"\W*<(\?xml|!doctype|html|table)\b", text, re.IGNORECASE):
        raise DlongError(
            f"{file} is neither a table of text, nor a Parquet, Excel, SAS, SPSS, Stata or SQLite file. Save it as one."
        )
    start, separator = int(text.startswith("\ufeff")), reading.separator
    if declared := re.compile(r'"?sep=([\t,;|])"?[\t,;| ]*(\r\n?|\n)').match(text, start):  # as Excel reads it
        start, separator = start if reading.skip else declared.end(), separator or declared[1]
    for _ in range(reading.skip or 0):
        start = next(_LINE.finditer(text, start)).end()
    separator, records = _separated(text, start, separator, reading, file)
    if not records:
        raise DlongError(f"{file} does not start with a line of {'data' if reading.names else 'column names'}.")

    top, rows = records[0], [record.cells for record in records[1:] if any(record.cells)]
    fields = Counter(map(len, rows)).most_common(1)[0][0] if rows else len(top.cells)
    has_row_names, line = reading.row_names, _line_at(text, top.start)
    if reading.names:
        place = f"line {line:,} of {file} (between {SEPARATORS.get(separator, listed([separator]))})"
        names = [""] * bool(has_row_names) + list(reading.names)
        names, guessed = header.supplied(names, rows, place, reading.skip is not None), []
    else:
        if has_row_names is None:
            has_row_names = fields == len(top.cells) + 1 and _has_row_names(text, records[1:], file)
        raw = [cell.encode(errors="surrogateescape") for cell in top.cells]
        names = [""] * (has_row_names and bool(top.cells[0])) + [_name(cell, page, encoding) for cell in raw]
        guessed = [code_pages.spelt(cell) for cell in raw if not page and not code_pages.is_utf8(cell)]
    width = max(k for k, name in enumerate(names, 1) if name or k == 1)
    has_breaks = any(re.search(r"[\r\n]", text[own.start : own.stop].rstrip("\r\n")) for own in records[1:])
    return Dialect(
        file,
        compression,
        encoding,
        page,
        separator,
        names=tuple(names[:width]),
        most=len(names),
        fields=fields,
        header_line=None if reading.names else line,
        lacks_header=not reading.names and header.is_data(names, rows),
        guessed=tuple(guessed),
        start=len(text[: top.stop].encode(errors="surrogateescape")),
        first_line=_line_at(text, top.stop),
        marks=_marks(rows, separator),
        is_regular=separator != BLANK
        and width <= fields <= len(names)
        and not has_breaks
        and not any(record.is_padded for record in records[1:]),
        has_breaks=has_breaks,
    )


def _name(cell: bytes, page: str | None, encoding: str) -> str:
    with contextlib.suppress(UnicodeError):
        cell = code_pages.to_utf8(cell, page, page == encoding) if page else cell
    return code_pages.spelt(cell)


def _line_at(text: str, place: int) -> int:
    return 1 + text.count("\n", 0, place) + text.count("\r", 0, place) - text.count("\r\n", 0, place)


def _sample(stream: Any, file: File, skipped: int) -> bytes:
    """Whole lines from the start."""
    data = b""
    while block := stream.read(max(len(data), _SAMPLE_BYTES)) if file.size else b"":
        data += block
        end, lines = max(data.rfind(b"\n"), data.rfind(b"\r", 0, -1)) + 1, max(data.count(b"\n"), data.count(b"\r"))
        if len(data) - end > MAX_LINE and b"\0" not in block:
            raise line_too_long(file, lines + 1)
        if b"\0" in block:
            break
        is_ample = lines >= skipped + (2 if len(data) > _AMPLE_BYTES else _LEAST_LINES)
        if len(block) >= _SAMPLE_BYTES and is_ample:
            return data[:end]
    return data


def _separated(text: str, start: int, stated: str | None, reading: Reading, file: File) -> tuple[str, list[_Record]]:
    """The separator, and the records from the header on. The right one fits the header, and shows the most numbers."""
    best: tuple[Any, str, list[_Record]] = ((False, -1, 0), ",", [])
    is_settled = False  # a later line may fit by chance, through a sign within a value
    for separator in [stated] if stated else SEPARATORS:
        is_blank = separator in (BLANK, " ")
        if not stated and separator != "," and (is_settled if is_blank else separator not in text):
            continue  # blanks also stand within values, so they come last
        records = _records(text, start, separator, file)
        used = [k for k, record in enumerate(records) if any(record.cells)]
        if not used:
            continue
        if reading.names:  # a header that takes no room, as wide as most rows
            width, place = Counter(len(records[k].cells) for k in used).most_common(1)[0][0], records[used[0]].start
            records.insert(used[0], _Record(["name"] * width, place, place, False))
            used = [used[0], *(k + 1 for k in used)]
        at = (
            used[0]
            if reading.names or reading.skip is not None
            else header.find_header([record.cells for record in records])
        )
        names, rows = records[at].cells, [records[k].cells for k in used if k > at][:_LEAST_LINES]
        width = max(k for k, name in enumerate(names, 1) if name)
        fitting = [row for row in rows if width <= len(row) <= len(names) + 1 or not any(row[width:] or [True])]
        is_fit = sum(map(bool, names)) > 1 and 2 * len(fitting) >= len(rows) and (at == used[0] or bool(rows))
        numbers = sum(spelling.looks_numeric(cell) for row in fitting for cell in row[:50])
        is_fit = is_fit and (
            at == used[0] or not is_blank or (numbers > 0 and not all(map(header.is_value, names[1:])))
        )
        is_fit = is_fit and (at == used[0] or not any(map(_OF_A_ROW.search, names)))
        if separator == BLANK and len(fitting) < len(rows) and not re.search(r"\t|   ", text):
            is_fit = is_fit and not _has_empty_fields(text, records[at].start, file)
        if is_blank and best[0][0] and (at != used[0] or len(fitting) < len(rows)):
            continue
        if (score := (is_fit, numbers if is_fit else -is_blank, width)) > best[0]:
            best, is_settled = (score, separator, records[at:]), is_fit and (at == used[0] or is_blank)
    return best[1:]


def _has_empty_fields(text: str, start: int, file: File) -> bool:
    """Whether all records have the same length between single spaces."""
    return len({len(record.cells) for record in _records(text, start, " ", file) if any(record.cells)}) == 1


@functools.cache
def _field(separator: str) -> re.Pattern[str]:
    ends = " \t" if separator == BLANK else re.escape(separator)
    blanks = re.escape(" \t\xa0".replace(separator, ""))
    return re.compile(rf'([{blanks}]*+)(?:"((?:[^"]++|"")*+)")?([^{ends}\r\n]*+)([{ends}]|\r\n?|\n|\Z)')


def _records(text: str, start: int, separator: str, file: File) -> list[_Record]:
    """In the grammar of `kernels.tidy`, which a regular file then need not compile."""
    records: list[_Record] = []
    while start < len(text) and len(records) < header.ROWS:
        line = next(_LINE.finditer(text, start))
        if line[1].count(separator[0] if separator != BLANK else " ") > 10 * MAX_COLUMNS:
            raise _too_wide(file)
        if '"' in line[1] or separator == BLANK:
            cells, stop = [], start
            for found in _field(separator).finditer(text, start):
                if separator != BLANK or found[2] is not None or found[3]:
                    cells.append(found[1] + (found[2] or "").replace('""', '"') + found[3])
                if ((stop := found.end()) == len(text) and not found[4]) or found[4] in ("\r\n", "\r", "\n"):
                    break
        else:
            cells, stop = line[1].split(separator), line.end()
        if len(cells) > MAX_COLUMNS:
            raise _too_wide(file)
        trimmed = [cell.strip(spelling.BLANKS) for cell in cells]
        records.append(_Record(trimmed, start, start := stop, trimmed != cells))
    return records


def ends_within_quotes(line: str, separator: str) -> bool:
    """Whether a record's first line leaves a quote open."""
    return any(found[2] is None and found[3].startswith('"') for found in _field(separator).finditer(line))


def _too_wide(file: File) -> DlongError:
    return DlongError(f"{file} has more than the limit of {MAX_COLUMNS:,} columns. Check that it has line ends.")


def _has_row_names(text: str, records: Sequence[_Record], file: File) -> bool:
    """Rows have one field more than the header. R writes their names so, but it may be a trailing separator."""
    records = [record for record in records if any(record.cells)]
    firsts = [record.cells[0] for record in records]
    are_quoted = all(text.startswith('"', record.start) for record in records)
    if len(set(firsts)) < len(firsts) or not (are_quoted or all(name.isdigit() for name in firsts)):
        return False
    if any(record.cells[-1] for record in records):
        return True
    raise DlongError(
        f"The rows of {file} have one field more than its header, and the last is empty. If the first holds R's row "
        f"names, give {option('row_names', True)}; and otherwise {option('row_names', False)}."
    )


def _marks(rows: Sequence[Sequence[str]], separator: str) -> frozenset[str]:
    """Between commas, one column with points settles it."""
    shown: set[str] = set()
    for column in zip(*rows, strict=False):
        possible = {".", ","}
        for cell in column:
            if (
                not cell.isdigit()
                and cell not in spelling.MISSING
                and not (possible := possible & spelling.marks_of(cell))
            ):
                break
        shown |= possible if len(possible) == 1 else set()
        if separator == "," and "." in shown:
            break
    return frozenset("." if separator == "," and "." in shown else shown)
