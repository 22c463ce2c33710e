"""Ids, byte by byte: where they change, their hashes, and their plain spelling.

Ids with one plain spelling are probably one subject's.
"""

from __future__ import annotations

import numpy as np

from dlong.jit import lean, lean_kernel
from dlong.numerics.arrays import Bytes, Ints1, Words
from dlong.numerics.memory import put, value_at

_SPACE, _QUOTE, _APOSTROPHE, _HYPHEN, _POINT, _SLASH, _ZERO, _COLON, _BACKSLASH, _UNDERSCORE = b" \"'-./0:\\_"
_GOLDEN, _MIXER = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xBF58476D1CE4E5B9)


@lean
def mixed(value: np.uint64) -> np.uint64:
    """Each bit reaches all the high ones."""
    value = (value ^ value >> np.uint64(32)) * _MIXER
    return (value ^ value >> np.uint64(29)) * _GOLDEN


@lean
def text_hash(at: int, stop: int) -> np.uint64:
    """That of the bytes between two addresses."""
    value, last = mixed(np.uint64(stop - at)), np.uint64(0)
    while at + 8 <= stop:
        value, at = mixed(value ^ value_at(at, np.uint64)), at + 8
    while at < stop:
        last, at = last << np.uint64(8) | np.uint64(value_at(at, np.uint8)), at + 1
    return mixed(value ^ last)


@lean_kernel
def hash_texts(address: int, offsets: Ints1, out: Words) -> None:
    """That of the bytes from each offset to the next."""
    for k in range(len(out)):
        out[k] = text_hash(address + offsets[k], address + offsets[k + 1])


@lean_kernel
def text_runs(address: int, offsets: Ints1, out: Ints1) -> int:
    """Write the position of each text that differs from the one before it, and return how many do."""
    count = 0
    for k in range(1, len(offsets) - 1):
        at, length = address + offsets[k - 1], offsets[k] - offsets[k - 1]
        stop, differences = at + length, np.uint64(0)
        if offsets[k + 1] - offsets[k] != length:
            at, differences = stop, np.uint64(1)
        while at + 8 <= stop:
            differences, at = differences | value_at(at, np.uint64) ^ value_at(at + length, np.uint64), at + 8
        while at < stop:
            differences, at = differences | np.uint64(value_at(at, np.uint8) != value_at(at + length, np.uint8)), at + 1
        out[count], count = k, count + (differences != 0)
    return count


@lean_kernel
def integer_runs(ids: Ints1, out: Ints1) -> tuple[int, bool]:
    """The same for integers, and whether they never fall."""
    count, falls, before, address = 0, False, ids[0], np.int64(out.ctypes.data)
    for k in range(1, len(ids)):
        put(address + 8 * count, k)  # type: ignore[arg-type]
        count, falls, before = count + (ids[k] != before), falls | (ids[k] < before), ids[k]
    return count, not falls


@lean
def _is_digit(byte: int) -> bool:
    return (byte >= _ZERO) & (byte <= _ZERO + 9)


@lean
def _is_separator(byte: int) -> bool:
    return (byte <= _SPACE) | (byte == _HYPHEN) | (byte == _SLASH) | (byte == _UNDERSCORE)


@lean_kernel
def plain_spelling(data: Bytes, offsets: Ints1, out: Bytes, out_offsets: Ints1, hashes: Words) -> None:
    """Write each id in lower case, without quotes, separators, a number's leading zeros or a closing `.0`.

    Id k is `data[offsets[k]:offsets[k + 1]]`. `hashes` gets FNV-1a of each result. What tells ids apart stays: a
    separator between digits (`1-11` and `11-1`), a sign, zeros before a letter (`01a2` and `1a02`) and those of a
    fraction (`1.1` and `1.10`). An id with a backslash, as a binary key has, stays whole.
    """
    to = 0
    for k in range(len(offsets) - 1):
        at, stop, first = offsets[k], offsets[k + 1], to
        for place in range(at, stop):
            if data[place] == _BACKSLASH:
                while at < stop:
                    out[to], to, at = data[at], to + 1, at + 1
        while at < stop:
            byte, end, before = data[at], at + 1, out[to - 1] if to > first else 0
            if _is_digit(byte):
                while end < stop and _is_digit(data[end]):
                    end += 1
                closes = end == stop or data[end] == _COLON
                if before == _POINT:
                    zeros = at
                    while zeros < end and data[zeros] == _ZERO:
                        zeros += 1
                    if closes and zeros == end and to - 2 >= first and _is_digit(out[to - 2]):
                        to, at = to - 1, end
                elif closes or data[end] == _POINT or _is_separator(data[end]):
                    while at + 1 < end and data[at] == _ZERO:
                        at += 1
                while at < end:
                    out[to], to, at = data[at], to + 1, at + 1
            elif _is_separator(byte):
                while end < stop and _is_separator(data[end]):
                    end += 1
                if end == stop or (to == first and byte > _SPACE) or (_is_digit(before) and _is_digit(data[end])):
                    out[to], to = _HYPHEN, to + 1
            elif byte != _QUOTE and byte != _APOSTROPHE:
                out[to], to = byte + 32 if 65 <= byte <= 90 else byte, to + 1
            at = end
        value = np.uint64(0xCBF29CE484222325)
        for place in range(first, to):
            value = (value ^ np.uint64(out[place])) * np.uint64(0x100000001B3)
        out_offsets[k + 1], hashes[k] = to, value
