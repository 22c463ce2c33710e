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

from dlong.jit import helper, lean, out_of_line
from dlong.numerics.arrays import Array, Floats, Floats1, Floats2, Floats3, Ints, Ints1
from dlong.numerics.products import Three, add_products_fetching
from dlong.numerics.simd import (
    PADDING,
    WIDTH,
    Vector,
    above,
    at_least,
    at_most,
    fill,
    fma,
    gather,
    gather_four,
    load,
    prefetch,
    store,
    total,
)
from dlong.numerics.stacks import allocate, empty, outer, view, wide

#: A column's kind is the size of its elements.
_ONES, _FLOAT64, _FLOAT32, _BOOL = 0, 8, 4, 1
_KINDS = {np.dtype(np.float64): _FLOAT64, np.dtype(np.float32): _FLOAT32, np.dtype(np.bool_): _BOOL}
_NOTHING_SEEN = np.array([[np.inf], [-np.inf], [0.0]])
_TILE_ELEMENTS = 16_000
_LONG = 512  # rows
NEIGHBOURS = 1024  # subjects that are sorted by length together, and so are read from memory together


class Columns(NamedTuple):
    """Where a kernel finds its columns, and how it turns them into `(column - shift) @ transform`."""

    addresses: Ints1
    kinds: Ints1
    shift: Floats1
    scales: Floats1  # the diagonal of the transform, which is upper triangular
    factors: Floats2  # row j has what column j takes of each scaled one before it; or there is no row
    firsts: Ints1  # the first that it takes anything of
    rows: int
    seen: Floats3  # (columns, 3, WIDTH): the least, the greatest and the sum less the shift of all that was read

    def ends(self) -> dict[int, tuple[float, float, float]]:
        """Once a kernel has read all rows, `column_kernels.ends` of each column by its address."""
        with np.errstate(all="ignore"):
            sums = self.seen[:, 2].sum(axis=1) / self.scales + self.rows * self.shift
        found = zip(
            self.seen[:, 0].min(axis=1).tolist(), self.seen[:, 1].max(axis=1).tolist(), sums.tolist(), strict=True
        )
        return dict(zip(self.addresses.tolist(), found, strict=True))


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
    ahead: Ints  # for each column, where the next tile begins and the size of an element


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
    scales, mixes = np.diagonal(transform).astype(np.float64), (transform != 0) | np.eye(len(arrays), dtype=bool)
    factors = np.zeros((len(arrays) * bool(mixes.sum() > len(arrays)), len(arrays)))
    if len(factors):
        np.divide(transform.T, scales, out=factors, where=transform.T != 0)
    seen = np.tile(_NOTHING_SEEN, (len(arrays), 1, WIDTH))
    return Columns(addresses, kinds, np.array(shift, np.float64), scales, factors, mixes.argmax(axis=0), rows, seen)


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
        return np.argsort((np.arange(len(sizes)) // NEIGHBOURS << 40) + sizes, kind="stable")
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

    # Lane s has `lengths[s]` rows, from `firsts[s]` on and `step` apart.
    firsts, lengths, step = allocate((lanes,), np.int64), allocate((lanes,), np.float64), WIDTH if shared else 1
    row_roots, subject_roots, last = allocate((lanes,), np.float64), allocate((lanes,), np.float64), 0
    for lane in range(lanes):
        subject = start + min(lane, count - 1)
        first, size = subjects.starts[subject], subjects.sizes[subject]
        firsts[lane] = first + lane if shared else first
        lengths[lane] = (size - lane + WIDTH - 1) // WIDTH if shared else size if lane < count else 0
        row_roots[lane], last = math.sqrt(subjects.weights[subject]), max(last, first)
        subject_roots[lane] = row_roots[lane] if lane < count else 0.0

    upcoming = subjects.starts[min(start + count, len(subjects.starts) - 1)]
    ahead, in_fours = (
        allocate((2 * len(columns.kinds),), np.int64),
        0 if shared else min(rows, columns.rows - last) // 4 * 4,
    )
    for j in range(len(columns.kinds)):
        ahead[2 * j + 1] = columns.kinds[j]
        ahead[2 * j] = columns.addresses[j] + columns.kinds[j] * upcoming if columns.kinds[j] else buffer.ctypes.data
    index, present = allocate((rows * lanes,), np.int64), allocate((rows * lanes,), np.float64)
    for r in range(rows):
        for s in range(0, lanes, WIDTH):
            store(present, (r * lanes + s,), above(load(lengths, (s,)), fill(r), fill(1.0)))
        for lane in range(lanes if r >= in_fours else 0):
            index[r * lanes + lane] = firsts[lane] + r * step if r < lengths[lane] else firsts[lane]

    values = view(buffer, (width, rows, lanes))
    _fill(values, columns, firsts, index, present, ahead, in_fours)
    if len(columns.factors):
        _mix(values, columns.factors, columns.firsts, ahead)
    return Tile(values, count, shared, row_roots, subject_roots, ahead)


@helper
def add_squares(out: Floats, stack: Floats, tile: Tile) -> None:
    """Add the products of a stack's rows. Meanwhile ask again for the next tile, since a busy core drops requests."""
    add_products_fetching(out, wide(stack), wide(stack), np.int64(tile.ahead.ctypes.data), len(tile.ahead) // 2)  # type: ignore[arg-type]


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


@lean
def _fill(
    values: Floats,
    columns: Columns,
    firsts: Ints,
    index: Ints,
    present: Floats,
    ahead: Ints,
    in_fours: int,
) -> None:
    """The first `in_fours` rows are read four at a time. Beyond a short subject's end they are its neighbour's."""
    out_of_line()
    lanes = values.shape[2]
    for j in range(len(columns.kinds)):
        address, kind = columns.addresses[j], columns.kinds[j]
        scaling = fill(columns.shift[j]), fill(columns.scales[j])
        seen = load(columns.seen, (j, 0, 0)), load(columns.seen, (j, 1, 0)), load(columns.seen, (j, 2, 0))
        place = address, ahead[2 * j]
        if kind == _FLOAT64:
            seen = _fill_in_fours(values, j, place, np.float64, 8, firsts, present, scaling, seen, in_fours)
        elif kind == _FLOAT32:
            seen = _fill_in_fours(values, j, place, np.float32, 4, firsts, present, scaling, seen, in_fours)
        elif kind == _BOOL:
            seen = _fill_in_fours(values, j, place, np.uint8, 1, firsts, present, scaling, seen, in_fours)
        for k in range(in_fours * lanes if kind else 0, len(index), WIDTH):
            prefetch(ahead[2 * j] + kind * k)
            if kind == _FLOAT64:
                entry = gather(address, np.float64, index, k)
            elif kind == _FLOAT32:
                entry = gather(address, np.float32, index, k)
            elif kind == _BOOL:
                entry = gather(address, np.uint8, index, k)
            else:
                entry = fill(1.0)
            seen = (
                at_most(seen[0], entry),
                at_least(seen[1], entry),
                seen[2] + _put(values, j, k, entry, present, scaling),
            )
        store(columns.seen, (j, 0, 0), seen[0])
        store(columns.seen, (j, 1, 0), seen[1])
        store(columns.seen, (j, 2, 0), seen[2])


@lean
def _fill_in_fours(
    values: Floats,
    j: int,
    place: tuple[int, int],
    element: type,
    size: int,
    firsts: Ints,
    present: Floats,
    scaling: tuple[Vector, Vector],
    seen: Three,
    rows: int,
) -> Three:
    """`place` has the column's address, and that of the next tile's part, which the processor cannot foresee."""
    (address, ahead), lanes, (low, high, sums) = place, values.shape[2], seen
    for s in range(0, lanes, WIDTH):
        for top in range(0, rows, 4):
            for line in range(0, size * 4 * WIDTH, 64):
                prefetch(ahead + line)
            e0, e1, e2, e3 = gather_four(address + size * top, element, firsts, s)
            k, ahead = top * lanes + s, ahead + size * 4 * WIDTH
            low = at_most(low, at_most(at_most(e0, e1), at_most(e2, e3)))
            high = at_least(high, at_least(at_least(e0, e1), at_least(e2, e3)))
            first = _put(values, j, k, e0, present, scaling) + _put(values, j, k + lanes, e1, present, scaling)
            second = _put(values, j, k + 2 * lanes, e2, present, scaling) + _put(
                values, j, k + 3 * lanes, e3, present, scaling
            )
            sums = sums + (first + second)
    return low, high, sums


@lean
def _put(values: Floats, j: int, k: int, entry: Vector, present: Floats, scaling: tuple[Vector, Vector]) -> Vector:
    entry = (entry - scaling[0]) * scaling[1] * load(present, (k,))
    store(values, (j, 0, k), entry)
    return entry


@lean
def _mix(values: Floats, factors: Floats, firsts: Ints, ahead: Ints) -> None:
    """Add to each column those from its first on, times their factors. Four vectors at a time stay in the cache."""
    out_of_line()
    width, length = len(factors), values.shape[1] * values.shape[2]
    for k in range(0, length, 4 * WIDTH):
        k1, k2, k3 = (
            min(k + WIDTH, length - WIDTH),
            min(k + 2 * WIDTH, length - WIDTH),
            min(k + 3 * WIDTH, length - WIDTH),
        )
        for j in range(width - 1, 0, -1):
            if firsts[j] < j:
                for line in range(0, 4 * WIDTH * ahead[2 * j + 1], 64):
                    prefetch(ahead[2 * j] + k * ahead[2 * j + 1] + line)
                e0, e1, e2, e3 = (
                    load(values, (j, 0, k)),
                    load(values, (j, 0, k1)),
                    load(values, (j, 0, k2)),
                    load(values, (j, 0, k3)),
                )
                for i in range(firsts[j], j):
                    factor = fill(factors[j, i])
                    e0, e1 = fma(factor, load(values, (i, 0, k)), e0), fma(factor, load(values, (i, 0, k1)), e1)
                    e2, e3 = fma(factor, load(values, (i, 0, k2)), e2), fma(factor, load(values, (i, 0, k3)), e3)
                store(values, (j, 0, k), e0)
                store(values, (j, 0, k1), e1)
                store(values, (j, 0, k2), e2)
                store(values, (j, 0, k3), e3)


@helper
def over_rows(shared: bool, left: Floats, right: Floats) -> Floats:
    """`A B'` for stacks that have one column for each row of a tile: sums over each subject's rows."""
    out_of_line()
    return over_lanes(shared, outer(left, right))


@helper
def over_lanes(shared: bool, out: Floats) -> Floats:
    """In a tile that one subject shares out, put each sum over its lanes in all of them."""
    for k in range(0, out.size if shared else 0, WIDTH):
        store(out, (0, 0, k), fill(total(load(out, (0, 0, k)))))
    return out
