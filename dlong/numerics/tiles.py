"""Tiles: the rows of a few subjects, copied into a stack that stays in the processor's cache.

A tile has the shape (columns, rows, lanes). Subjects of about the same length take a lane each, and zeros pad
the shorter ones. A long subject has a tile to itself and is dealt across the lanes, so memory stays linear in
its rows. Kernels read the user's columns where they lie: no design matrix is ever formed.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dlong.jit import helper, out_of_line
from dlong.numerics.arrays import Array, Floats, Floats1, Floats2, Ints, Ints1
from dlong.numerics.simd import PADDING, WIDTH, fill, fma, gather, gather_four, load, prefetch, store, total
from dlong.numerics.stacks import empty, outer, view

_ONES, _FLOAT64, _FLOAT32, _BOOL = range(4)
_KINDS = {np.dtype(np.float64): _FLOAT64, np.dtype(np.float32): _FLOAT32, np.dtype(np.bool_): _BOOL}
_TILE_ELEMENTS = 24_000
_LONG = 512  # rows
_NEIGHBOURS = 1024  # subjects that are sorted by length together, and so are read from memory together


class Columns(NamedTuple):
    """Where a kernel finds its columns, and how it turns them into `(column - shift) @ transform`."""

    addresses: Ints1
    kinds: Ints1
    shift: Floats1
    transform: Floats2  # upper triangular
    rows: int


class Subjects(NamedTuple):
    """Each subject's first row, number of rows and weight, in the order in which kernels visit them."""

    starts: Ints1
    sizes: Ints1
    weights: Floats1
    weighted: bool


class Tile(NamedTuple):
    """A stack of rows, and what its lanes stand for."""

    values: Floats
    count: int  # type: ignore[assignment]  # subjects, which hold the first lanes
    shared: bool  # whether one long subject fills all lanes
    row_roots: Floats  # for sums over rows: the square root of each lane's weight
    subject_roots: Floats  # the same for sums over subjects, so zero in all but one lane of a shared tile


def locate(arrays: Sequence[Array | None], rows: int, shift: Floats, transform: Floats) -> Columns:
    """Describe `arrays` to a kernel; None is a column of ones. The caller keeps the arrays alive."""
    if shift.shape != (len(arrays),) or transform.shape != (len(arrays), len(arrays)):
        raise ValueError("the shift and the transform do not match the columns")
    addresses, kinds = np.zeros((2, len(arrays)), np.int64)
    for j, array in enumerate(arrays):
        if array is not None:
            if array.shape != (rows,) or not array.flags.c_contiguous:
                raise ValueError("a kernel needs contiguous columns of equal length")
            addresses[j], kinds[j] = array.ctypes.data, _KINDS[array.dtype]
    return Columns(addresses, kinds, np.array(shift, np.float64), np.array(transform, np.float64, order="C"), rows)


def arrange(offsets: Ints, weights: Floats | None) -> Subjects:
    """Order subjects so that neighbours have about the same length, and tiles hold little padding."""
    starts, sizes = offsets[:-1].astype(np.int64), np.diff(offsets).astype(np.int64, copy=False)
    values = np.ones(len(sizes)) if weights is None else np.array(weights, np.float64)
    if (order := by_length(sizes)) is not None:
        starts, sizes, values = starts[order], sizes[order], values[order]
    return Subjects(starts, sizes, values, weights is not None)


def by_length(sizes: Ints) -> Ints | None:
    """The order in which `arrange` puts subjects of these sizes, or None if it is their own."""
    if len(sizes) and sizes.min() < sizes.max():
        return np.argsort((np.arange(len(sizes)) // _NEIGHBOURS << 40) + sizes, kind="stable")
    return None


@helper
def new_buffer(subjects: Subjects, width: int) -> Floats:
    """Memory for any tile of these subjects that has `width` columns."""
    out_of_line()
    longest = 0
    for size in subjects.sizes:
        longest = max(longest, size)
    slots = max(_TILE_ELEMENTS // width, min(longest, _LONG) * PADDING, longest) // PADDING + 1
    return empty(width, slots, PADDING)


@helper
def read_tile(buffer: Floats, columns: Columns, subjects: Subjects, start: int) -> Tile:
    """The tile that begins at subject `start`. Columns of the buffer beyond `columns` are left as they are."""
    out_of_line()
    width = buffer.shape[0]
    shared = subjects.sizes[start] > _LONG
    if shared:
        count, rows, lanes = 1, (subjects.sizes[start] + WIDTH - 1) // WIDTH, WIDTH
    else:
        count, rows = _choose_subjects(subjects.sizes[start:], _TILE_ELEMENTS // width)
        lanes = (count + PADDING - 1) // PADDING * PADDING

    index, present = np.empty(rows * lanes, np.int64), np.empty(rows * lanes)
    row_roots, subject_roots, last = np.empty(lanes), np.empty(lanes), 0
    for lane in range(lanes):
        subject = start + min(lane, count - 1)
        first, size = subjects.starts[subject], subjects.sizes[subject] if shared or lane < count else 0
        row_roots[lane], last = math.sqrt(subjects.weights[subject]), max(last, first)
        subject_roots[lane] = row_roots[lane] if lane < count else 0.0
        for r in range(rows):
            row = r * lanes + lane if shared else r
            index[r * lanes + lane] = first + row if row < size else first
            present[r * lanes + lane] = row < size

    values = view(buffer, (width, rows, lanes))
    upcoming = subjects.starts[min(start + count, len(subjects.starts) - 1)]
    in_fours = 0 if shared else min(rows, columns.rows - last) // 4 * 4
    _fill(values, columns, index, present, upcoming, in_fours)
    return Tile(values, count, shared, row_roots, subject_roots)


@helper
def _choose_subjects(sizes: Ints, room: int) -> tuple[int, int]:
    """How many of the next subjects share a tile of `room` slots, and how many rows the longest has."""
    count = rows = used = 0
    while count < len(sizes) and sizes[count] <= _LONG:
        longest = max(rows, sizes[count])
        slots = longest * (count // PADDING + 1) * PADDING
        if count >= PADDING and (slots > room or longest * count > 1.3 * used):
            break
        count, rows, used = count + 1, longest, used + sizes[count]
    return count, rows


@helper
def _fill(values: Floats, columns: Columns, index: Ints, present: Floats, upcoming: int, in_fours: int) -> None:
    """The first `in_fours` rows are read four at a time. Beyond a short subject's end they are its neighbour's."""
    out_of_line()
    lanes = values.shape[2]
    for j in range(len(columns.kinds)):
        address, kind = columns.addresses[j], columns.kinds[j]
        shift, factor = fill(columns.shift[j]), fill(columns.transform[j, j])
        fast = in_fours * lanes if kind in (_FLOAT64, _FLOAT32) else 0
        # Each gather also asks for the next tile's memory, which the processor cannot foresee.
        for top in range(0, fast, 4 * lanes):
            for s in range(0, lanes, WIDTH):
                k, ahead = top + s, upcoming + top + 4 * s
                if kind == _FLOAT64:
                    for line in range(0, 4 * WIDTH, 8):
                        prefetch(address + 8 * (ahead + line))
                    e0, e1, e2, e3 = gather_four(address, np.float64, index, k)
                else:
                    for line in range(0, 4 * WIDTH, 16):
                        prefetch(address + 4 * (ahead + line))
                    e0, e1, e2, e3 = gather_four(address, np.float32, index, k)
                k1, k2, k3 = k + lanes, k + 2 * lanes, k + 3 * lanes
                store(values, (j, 0, k), (e0 - shift) * factor * load(present, (k,)))
                store(values, (j, 0, k1), (e1 - shift) * factor * load(present, (k1,)))
                store(values, (j, 0, k2), (e2 - shift) * factor * load(present, (k2,)))
                store(values, (j, 0, k3), (e3 - shift) * factor * load(present, (k3,)))
        for k in range(fast, len(index), WIDTH):
            if kind == _FLOAT64:
                prefetch(address + 8 * (upcoming + k))
                entry = gather(address, np.float64, index, k)
            elif kind == _FLOAT32:
                prefetch(address + 4 * (upcoming + k))
                entry = gather(address, np.float32, index, k)
            elif kind == _BOOL:
                entry = gather(address, np.uint8, index, k)
            else:
                entry = fill(1.0)
            store(values, (j, 0, k), (entry - shift) * factor * load(present, (k,)))
    for j in range(len(columns.kinds) - 1, 0, -1):
        for i in range(j):
            if columns.transform[i, j] != 0.0:
                factor = fill(columns.transform[i, j] / columns.transform[i, i])
                for k in range(0, len(index), WIDTH):
                    store(values, (j, 0, k), fma(factor, load(values, (i, 0, k)), load(values, (j, 0, k))))


@helper
def over_rows(shared: bool, left: Floats, right: Floats) -> Floats:
    """`A B'` for stacks that have one column for each row of a tile: sums over each subject's rows."""
    out_of_line()
    out = outer(left, right)
    if shared:
        for k in range(0, out.size, WIDTH):
            store(out, (0, 0, k), fill(total(load(out, (0, 0, k)))))
    return out
