"""Sums that need no subjects: a stretch of rows is read as it lies, with a row in each lane."""

from __future__ import annotations

import numpy as np

from dlong.jit import kernel, lean
from dlong.numerics.arrays import Floats, Floats1, Floats2
from dlong.numerics.memory import value_at
from dlong.numerics.products import Three, add_products, multiply_add
from dlong.numerics.simd import WIDTH, Vector, fill, fma, load, load_at, prefetch, store
from dlong.numerics.stacks import allocate
from dlong.numerics.tiles import Columns

_STRETCH = 96  # rows, a multiple of three vectors
_AHEAD = 384  # rows, of what is fetched meanwhile


@kernel
def squared_lengths(columns: Columns, transform: Floats2, out: Floats1) -> None:
    """That of each shifted row times an upper triangular matrix. `out` has a multiple of `_STRETCH` elements."""
    width, zeros = len(transform), (fill(0.0), fill(0.0), fill(0.0))
    values = allocate((width, _STRETCH), np.float64)
    for start in range(0, columns.rows, _STRETCH):
        _read(values, columns, start)
        for k in range(0, _STRETCH, 3 * WIDTH):
            sums = zeros
            for j in range(0, width, 3):
                j1, j2, a, b, c = min(j + 1, width - 1), min(j + 2, width - 1), zeros, zeros, zeros
                for i in range(j, j2 + 1):
                    size = columns.kinds[i]
                    for row in range(start + k + _AHEAD, start + k + _AHEAD + 3 * WIDTH, 8):
                        prefetch(columns.addresses[i] + size * row if size else columns.addresses.ctypes.data)
                for i in range(j2 + 1):
                    own = load(values, (i, k)), load(values, (i, k + WIDTH)), load(values, (i, k + 2 * WIDTH))
                    a, b = multiply_add(a, fill(transform[i, j]), own), multiply_add(b, fill(transform[i, j1]), own)
                    c = multiply_add(c, fill(transform[i, j2]), own)
                sums = _plus_squares(_plus_squares(sums, a), b if j1 > j else zeros)
                sums = _plus_squares(sums, c if j2 > j1 else zeros)
            store(out, (start + k,), sums[0])
            store(out, (start + k + WIDTH,), sums[1])
            store(out, (start + k + 2 * WIDTH,), sums[2])


def padded(rows: int) -> int:
    """The length of `squared_lengths`'s output."""
    return rows + -rows % _STRETCH


@kernel
def cross_products(columns: Columns, out: Floats2) -> None:
    """Add those of the shifted columns to the lower triangle of `out`."""
    values = allocate((len(out), 4 * _STRETCH), np.float64)
    for start in range(0, columns.rows, values.shape[1]):
        _read(values, columns, start)
        add_products(out, values, values)


@lean
def _plus_squares(sums: Three, values: Three) -> Three:
    return fma(values[0], values[0], sums[0]), fma(values[1], values[1], sums[1]), fma(values[2], values[2], sums[2])


@lean
def _read(values: Floats, columns: Columns, start: int) -> None:
    """Rows from `start` on, less the shift, and zeros beyond the last."""
    count = min(values.shape[1], columns.rows - start)
    for j in range(len(values)):
        size, shift = columns.kinds[j], columns.shift[j]
        address = columns.addresses[j] + size * start
        for k in range(0, count - WIDTH + 1, WIDTH):
            prefetch(address + size * (k + _AHEAD) if size else values.ctypes.data)
            store(values, (j, k), _vector_at(address + size * k, size) - fill(shift))
        for k in range(count - count % WIDTH, values.shape[1]):
            values[j, k] = _number_at(address + size * k, size) - shift if k < count else 0.0


@lean
def _vector_at(address: int, size: int) -> Vector:
    if size == 8:
        return load_at(address, np.float64)
    return load_at(address, np.float32) if size == 4 else load_at(address, np.uint8) if size else fill(1.0)


@lean
def _number_at(address: int, size: int) -> float:
    if size == 8:
        return float(value_at(address, np.float64))
    return float(np.float64(value_at(address, np.float32)) if size == 4 else value_at(address, np.uint8) if size else 1)
