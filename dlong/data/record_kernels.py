"""Rows as records, in which they move between pieces at one or two cache lines each.

A record has each column of fixed width, a 32-bit length for each text, and then those texts' bytes.
"""

# Within a kernel, numpy's integers and Python's are the same.
# mypy: disable-error-code="arg-type,assignment,return-value"

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dlong.data.id_kernels import mixed, text_hash
from dlong.jit import kernel, lean, lean_kernel
from dlong.numerics.arrays import Bytes, Ints, Ints1, Words
from dlong.numerics.memory import copy, put, read_at, value_at
from dlong.numerics.simd import prefetch

LENGTH_BYTES = 4
_BLOCK = 64  # rows, whose records stay in the first-level cache while each column passes


class Fields(NamedTuple):
    """The columns' addresses. A text has its bytes, and Arrow's 64-bit offsets into them."""

    values: Ints1
    widths: Ints1
    texts: Ints1
    offsets: Ints1


@lean
def _target(key: np.uint64, count: int) -> int:
    return np.int64((mixed(key) >> np.uint64(32)) * np.uint64(count) >> np.uint64(32))


@lean
def _text_start(fields: Fields, j: int, row: int) -> int:
    return value_at(fields.offsets[j] + 8 * row, np.int64)


@lean
def _record_bytes(fields: Fields, size: int, row: int) -> int:
    for j in range(len(fields.texts)):
        size += _text_start(fields, j, row + 1) - _text_start(fields, j, row)
    return size


@lean
def _copy_text(to: int, source: int, length: int) -> None:
    """Most ids take two short copies that may overlap, and no call."""
    if 8 <= length <= 16:
        copy(to, source, 8)
        copy(to + length - 8, source + length - 8, 8)
    else:
        copy(to, source, length)


@lean
def _move(is_packing: bool, column: int, width: int, places: int, count: int, skip: int) -> None:
    for k in range(count):
        place = value_at(places + 8 * k, np.int64) + skip
        if is_packing:
            copy(place, column + k * width, width)
        else:
            copy(column + k * width, place, width)


@lean
def _move_fixed(is_packing: bool, fields: Fields, first: int, places: int, count: int) -> int:
    """Between `count` rows from `first` on and the records whose addresses lie at `places`.

    Returns where the lengths begin in those.
    """
    skip = 0
    for j in range(len(fields.widths)):
        width = fields.widths[j]
        column = fields.values[j] + first * width
        if width == 8:  # with a constant width, no copy is a call
            _move(is_packing, column, 8, places, count, skip)
        elif width == 4:
            _move(is_packing, column, 4, places, count, skip)
        elif width == 1:
            _move(is_packing, column, 1, places, count, skip)
        else:
            _move(is_packing, column, width, places, count, skip)
        skip += width
    return skip


@kernel
def pack(fields: Fields, size: int, keys: Words, out: int, starts: Ints1, rows: Ints1) -> None:
    """Write the records at `out`, sorted by the targets that their keys choose, and otherwise in the rows' order.

    `size` is a record's without the texts' bytes. `starts` gets each target's first byte, and `rows` its number of
    rows. Both begin as zeros.
    """
    count = len(rows)
    for row in range(len(keys)):
        target = _target(keys[row], count)
        starts[target + 1] += _record_bytes(fields, size, row)
        rows[target] += 1
    ends, places = np.empty(count, np.int64), np.empty(_BLOCK, np.int64)
    for target in range(count):
        starts[target + 1] += starts[target]
        ends[target] = out + starts[target]
    for first in range(0, len(keys), _BLOCK):
        length = min(_BLOCK, len(keys) - first)
        for k in range(length):
            target = _target(keys[first + k], count)
            places[k] = ends[target]
            ends[target] += _record_bytes(fields, size, first + k)
            prefetch(ends[target] + size)
        skip = _move_fixed(True, fields, first, np.int64(places.ctypes.data), length)
        for k in range(length):
            to = places[k] + size
            for j in range(len(fields.texts)):
                start = _text_start(fields, j, first + k)
                text_bytes = _text_start(fields, j, first + k + 1) - start
                put(places[k] + skip + LENGTH_BYTES * j, np.uint32(text_bytes))
                _copy_text(to, fields.texts[j] + start, text_bytes)
                to += text_bytes


@lean
def _slot(slots: Ints, keys: Words, key: np.uint64) -> int:
    """Where a table with open addressing has the key's group, or has room for it."""
    slot = np.int64(mixed(key) >> np.uint64(32)) & len(slots) - 1
    while slots[slot] >= 0 and keys[slots[slot]] != key:
        slot = slot + 1 & len(slots) - 1
    return slot


@kernel
def find_groups(records: int, size: int, id_at: int, id_text: int, places: Ints1, text_bytes: Ints1) -> None:
    """Fill `places` with the first records' addresses, so that those with one key are together and in their order.

    The key is the hash of the text `id_text`, or the eight bytes at `id_at`. What there is not is -1.
    `text_bytes` begins as zeros, and gets each text's total.
    """
    rows, count, at = len(places), 0, records
    found, groups, sizes = np.empty(rows, np.int64), np.empty(rows, np.int32), np.empty(rows, np.int32)
    keys, slots, lengths = np.empty(rows, np.uint64), np.empty(0, np.int32), size - LENGTH_BYTES * len(text_bytes)
    row = 0
    while row < rows:
        slots = np.empty(max(4 * len(slots), 4096), np.int32)
        for slot in range(len(slots)):
            slots[slot] = -1
        for group in range(count):
            slots[_slot(slots, keys, keys[group])] = group
        while row < rows and 4 * count < len(slots):
            prefetch(at + 2048)
            key, found[row], end = value_at(at + id_at, np.uint64) if id_at >= 0 else np.uint64(0), at, at + size
            for j in range(len(text_bytes)):
                length = np.int64(value_at(at + lengths + LENGTH_BYTES * j, np.uint32))
                if j == id_text:
                    key = text_hash(end, end + length)
                text_bytes[j] += length
                end += length
            slot = _slot(slots, keys, key)
            if slots[slot] < 0:
                slots[slot], keys[count], sizes[count], count = count, key, 0, count + 1
            groups[row] = slots[slot]
            sizes[groups[row]] += 1
            row, at = row + 1, end
    total = 0
    for group in range(count):
        sizes[group], total = total, total + sizes[group]
    for row in range(rows):
        places[sizes[groups[row]]] = found[row]
        sizes[groups[row]] += 1


@lean_kernel
def unpack(fields: Fields, size: int, places: Ints1) -> None:
    """Fill the columns from the records at `places`. Each text's first offset is set."""
    for first in range(0, len(places), _BLOCK):
        length = min(_BLOCK, len(places) - first)
        skip = _move_fixed(False, fields, first, np.int64(places.ctypes.data) + 8 * first, length)
        for row in range(first, first + length):
            upcoming = places[min(row + _BLOCK, len(places) - 1)]
            for line in range(0, size + 64, 64):
                prefetch(upcoming + line)
            source = places[row] + size
            for j in range(len(fields.texts)):
                start = _text_start(fields, j, row)
                text_bytes = np.int64(value_at(places[row] + skip + LENGTH_BYTES * j, np.uint32))
                _copy_text(fields.texts[j] + start, source, text_bytes)
                put(fields.offsets[j] + 8 * (row + 1), start + text_bytes)
                source += text_bytes


@lean_kernel
def collect(descriptors: Ints1, starts: Ints1, lengths: Ints1, out: Bytes) -> bool:
    """Fill `out` with stretches of files, or of memory where the descriptor is -1. False if a file fails."""
    to = np.int64(out.ctypes.data)
    for k in range(len(starts)):
        done = 0
        if descriptors[k] < 0:
            copy(to, starts[k], lengths[k])
        while descriptors[k] >= 0 and done < lengths[k]:
            count = read_at(descriptors[k], to + done, lengths[k] - done, starts[k] + done)
            if count <= 0:
                return False
            done += count
        to += lengths[k]
    return True
