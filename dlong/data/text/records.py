"""A text file's content in blocks of whole records, and the faults that reading it from the start shows."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from dlong.data.pieces import MiscutError
from dlong.data.reading import BLANK
from dlong.data.text import kernels
from dlong.data.text.dialect import MAX_LINE, SEPARATORS, Dialect, line_too_long
from dlong.errors import DlongError, listed, option
from dlong.numerics.arrays import Array, Ints


class Block(NamedTuple):
    """Whole records, and the line of the first. That is None if the cuts were guessed."""

    data: bytes
    line: int | None


class Tidied(NamedTuple):
    """Regular records, each with its line from zero; and how many bytes and lines of the block they took."""

    data: Array
    lines: Ints
    longest: int
    taken: int
    lines_taken: int


def count_lines(data: bytes) -> int:
    """Its line ends, if they are all of one kind."""
    end = b"\n" if b"\n" in data else b"\r"
    is_small = len(data) < 1 << 18  # and so does not wait for the compiler
    return data.count(end) if is_small else kernels.occurrences(np.frombuffer(data, np.uint8), ord(end))


def tidied(block: Block, dialect: Dialect, keep_empty: bool = False, is_last: bool = True) -> Tidied:
    """`kernels.tidy`, with its faults as errors. Unless the block `is_last`, it may end within a record."""
    data, width = np.frombuffer(block.data, np.uint8), len(dialect.names)
    out, lines = np.empty(len(data) + 2, np.uint8), np.empty(len(data) // max(width, 2) + 2, np.int64)
    separator = kernels.BLANKS if dialect.separator == BLANK else ord(dialect.separator)
    fault, taken, line, size, count, fields, longest = kernels.tidy(
        data, separator, width, dialect.most, keep_empty, is_last, out, lines
    )
    if fault == kernels.SOUND and max(longest, len(data) - taken) <= MAX_LINE:
        return Tidied(out[:size], lines[:count], longest, taken, line)
    if block.line is None:
        raise MiscutError
    if fault == kernels.SOUND:
        long = re.search(rb"(?<![^\r\n])[^\r\n]{%d}" % (MAX_LINE - 2), block.data)
        raise line_too_long(dialect.file, block.line + (count_lines(block.data[: long.start()]) if long else line))
    text = block.data[taken : taken + 400].splitlines()[0].decode(errors="replace")
    place = f"Line {block.line + line:,} of {dialect.file}, {listed([text])},"
    if fault != kernels.RAGGED:
        outcome = "is never closed" if fault == kernels.UNCLOSED else "ends within a field of a later line"
        raise DlongError(f'{place} opens a quote that {outcome}. Close it, or double it within quotes: `"a ""b"`.')
    between = SEPARATORS.get(dialect.separator, listed([dialect.separator]))
    cause = "The file may be cut short, or have notes below the table"
    cause = cause if fields < width else "A value that holds the separator needs quotes"
    names = f"the header in line {dialect.header_line:,}" if dialect.header_line else "`names`"
    raise DlongError(
        f"{place} has {fields:,} field{'s' * (fields != 1)} between {between}, but {names} has {width:,}. {cause}. "
        f"If the table starts elsewhere, give {option('skip', 2)}; for another separator, {option('separator', ';')}."
    )


def blocks(stream: Any, dialect: Dialect, size: int, checked: bool = False) -> Iterator[Block]:
    """All records, from a stream at the content's start. If they are `checked`, the first fault is an error."""
    stream.read(dialect.start)
    rest, line = b"", dialect.first_line
    while more := stream.read(max(size, len(rest))):
        rest += more
        if checked or b'"' in rest:
            end, lines = tidied(Block(rest, line), dialect, is_last=False)[-2:]
        else:
            end = (rest.rfind(b"\n") if b"\n" in rest else rest.rfind(b"\r", 0, -1)) + 1
            lines = count_lines(rest[:end])
        if len(rest) - end > MAX_LINE:
            raise line_too_long(dialect.file, line + lines)
        if end:
            yield Block(rest[:end], line)
        rest, line = rest[end:], line + lines
    yield Block(rest, line)


def guessed_cuts(stream: Any, dialect: Dialect, target: int) -> list[int] | None:
    """A line's start about every `target` bytes, which may lie within quotes. None if a line is too long."""
    cuts = [dialect.start]
    while (place := cuts[-1] + target) + target // 2 < dialect.file.size:
        for size in (1 << 12, 1 << 18, MAX_LINE):
            stream.seek(place)
            if end := re.search(rb"\n|\r(?=[^\n])", stream.read(min(size, dialect.file.size - place))):
                break
        if not end:
            return None
        cuts.append(place + end.end())
    return cuts
