"""The grammar of records, byte by byte. Arrow's parser is faster, but takes only regular ones, and counts no lines.

A quote opens a field only at its start, after any blanks. Elsewhere it is a character, as in `5'10"`.
"""

from __future__ import annotations

import numpy as np

from dlong.jit import lean, lean_kernel
from dlong.numerics.arrays import Array, Bytes, Ints1

SOUND, RAGGED, UNCLOSED, STRAY = range(4)
#: The separator's code if any run of blanks is one.
BLANKS = 256
_TAB, _LF, _CR, _END, _SPACE, _QUOTE = 9, 10, 13, 26, 32, 34
_RUN = 128


@lean
def _is_line_end(byte: int) -> bool:
    return (byte == _LF) | (byte == _CR)


@lean
def _is_visible(byte: int) -> bool:
    """Most bytes are, and need no closer look."""
    return (byte > _SPACE) & (byte != 0xC2)


@lean
def _blank(data: Array, at: int, stop: int, separator: int) -> int:
    """The length of the blank that starts here, if one does. A no-break space has two bytes."""
    byte = data[at]
    if byte == 0xC2 and at + 1 < stop and data[at + 1] == 0xA0:
        return 2
    return 1 if byte != separator and (byte == _SPACE) | (byte == _TAB) | (byte == _END) else 0


@lean
def _copy(data: Array, start: int, stop: int, out: Array, to: int) -> int:
    """Without blanks and line ends around it, and with each line end within as a line feed."""
    while start < stop and (_is_line_end(data[start]) or _blank(data, start, stop, -1) > 0):
        start += 2 if data[start] == 0xC2 else 1
    kept = to
    while start < stop:
        if _is_visible(data[start]):
            out[to], to, kept, start = data[start], to + 1, to + 1, start + 1
            continue
        byte, blank = data[start], _blank(data, start, stop, -1)
        if blank == 2:
            out[to], to, start, byte = byte, to + 1, start + 1, data[start + 1]
        if byte != _CR or start + 1 == stop or data[start + 1] != _LF:
            out[to], to = _LF if byte == _CR else byte, to + 1
        kept, start = kept if blank or _is_line_end(byte) else to, start + 1
    return kept


@lean_kernel
def occurrences(data: Bytes, byte: int) -> int:
    """Short runs are counted in single bytes, so that the processor takes a whole register of them at once."""
    total, wanted = 0, np.uint8(byte)
    for start in range(0, len(data), _RUN):
        count, run = np.uint8(0), data[start : start + _RUN]
        for k in range(len(run)):
            count = np.uint8(count + (run[k] == wanted))
        total += int(count)
    return total


@lean_kernel
def tidy(
    data: Bytes, separator: int, width: int, most: int, keep_empty: bool, is_last: bool, out: Bytes, lines: Ints1
) -> tuple[int, int, int, int, int, int, int]:
    """Write the first `width` fields of each whole record to `out`, trimmed, and its line from zero to `lines`.

    A record may have up to `most` fields, or any number if all after `width` are empty. Empty records are left out,
    but with `keep_empty` only those that are too short. Tabs take the place of `BLANKS`.

    Returns the fault; the bytes and lines before it, or before the unfinished record; the bytes and records that were
    written; the faulty record's fields; and the longest record's bytes.
    """
    size, at, line, to, count, longest = len(data), 0, 0, 0, 0, 0
    while at < size:
        start, first_line, first_to, fields, filled, is_over = at, line, to, 0, 0, False
        while not is_over:
            while at < size and _blank(data, at, size, separator) > 0:
                at += 2 if data[at] == 0xC2 else 1
            if separator == BLANKS and (at == size or _is_line_end(data[at])):
                break
            before, opened, closed, opening_line = to, at, -1, line
            if 0 < fields < width:
                out[to], to = _TAB if separator == BLANKS else separator, to + 1
            if at < size and data[at] == _QUOTE:
                at += 1
                while at < size and (data[at] != _QUOTE or (at + 1 < size and data[at + 1] == _QUOTE)):
                    line += data[at] == _LF or (data[at] == _CR and (at + 1 == size or data[at + 1] != _LF))
                    at += 2 if data[at] == _QUOTE else 1
                if at == size:
                    return UNCLOSED if is_last else SOUND, start, first_line, first_to, count, 0, longest
                closed, at = at, at + 1
            is_bare = closed < 0
            while is_bare and at < size and _is_visible(data[at]) & (data[at] != separator):
                at += 1
            while at < size and data[at] != separator and not _is_line_end(data[at]):
                step = _blank(data, at, size, separator)
                if step == 1 and separator == BLANKS:
                    break
                is_bare, at = is_bare or step == 0, min(at + max(step, 1), size)
            if is_bare and line > opening_line and (is_last or at < size):  # two stray quotes swallow what lies between
                return STRAY, start, first_line, first_to, count, 0, longest
            if is_bare:
                end = _copy(data, opened, at, out, to)
            else:
                out[to], end = _QUOTE, _copy(data, opened + 1, closed, out, to + 1)
                out[end], end = _QUOTE, end + 1 if end > to + 1 else to
            fields += 1
            filled, to = fields if end > to else filled, end if fields <= width else before
            is_over = at == size or _is_line_end(data[at])
            at += not is_over
        if not is_last and at + (at < size and data[at] == _CR) >= size:
            return SOUND, start, first_line, first_to, count, 0, longest
        at = min(at + (2 if at + 1 < size and data[at] == _CR and data[at + 1] == _LF else 1), size)
        line, longest = line + 1, max(longest, at - start)
        if filled == 0 and not (keep_empty and fields >= max(width, 2)):
            to = first_to
        elif fields < width or (fields > most and filled > width):
            return RAGGED, start, first_line, first_to, count, fields, longest
        else:
            out[to], to, lines[count], count = _LF, to + 1, first_line, count + 1
    return SOUND, at, line, to, count, 0, longest
