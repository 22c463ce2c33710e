"""Sums and ends of one long column, in one pass. numpy takes several, each slower than a search for NaN."""

from __future__ import annotations

from typing import Any

import numpy as np

from dlong.jit import kernel, lean, lean_kernel
from dlong.numerics.arrays import Array
from dlong.numerics.memory import value_at
from dlong.numerics.simd import WIDTH, Vector, at_least, at_most, fill, fma, load_at, prefetch, store, total

#: What `ends` gives, by the column's address.
Ends = dict[int, tuple[float, float, float]]
_LEAST_ROWS = 10_000
_STREAMS = 4  # places that are read side by side, since a core fetches one stream from memory at half the speed


@kernel
def ends(address: int, count: int, is_single: bool) -> tuple[float, float, float]:
    """The least and the greatest of contiguous floats, and their sum. That is not finite unless every value is."""
    low, high, sums = fill(np.inf), fill(-np.inf), fill(0.0)
    size, part = 4 if is_single else 8, count // (_STREAMS * WIDTH) * WIDTH
    for at in range(address, address + size * part, size * WIDTH):
        a, b = _values(at, is_single), _values(at + size * part, is_single)
        c, d = _values(at + 2 * size * part, is_single), _values(at + 3 * size * part, is_single)
        low = at_most(low, at_most(at_most(a, b), at_most(c, d)))
        high = at_least(high, at_least(at_least(a, b), at_least(c, d)))
        sums = sums + ((a + b) + (c + d))
    lanes = np.empty(2 * WIDTH)
    store(lanes, (0,), low)
    store(lanes, (WIDTH,), high)
    least, greatest, added = np.inf, -np.inf, total(sums)
    for k in range(WIDTH):
        least, greatest = min(least, lanes[k]), max(greatest, lanes[WIDTH + k])
    for at in range(address + size * _STREAMS * part, address + size * count, size):
        value = _value(at, is_single)
        least, greatest, added = min(least, value), max(greatest, value), added + value
    return least, greatest, added


@lean_kernel
def centred_sums(address: int, count: int, is_single: bool, centre: float) -> tuple[float, float]:
    """The sum and the squares of contiguous floats less a centre."""
    size, sums, squares = 4 if is_single else 8, fill(0.0), fill(0.0)
    end = address + size * (count - count % WIDTH)
    for at in range(address, end, size * WIDTH):
        values = _values(at, is_single) - fill(centre)
        sums, squares = sums + values, fma(values, values, squares)
    first, second = total(sums), total(squares)
    for at in range(end, address + size * count, size):
        value = _value(at, is_single) - centre
        first, second = first + value, second + value * value
    return first, second


def suits(values: Array) -> bool:
    """Whether these kernels take a column. A small table does not wait for the compiler."""
    return len(values) >= _LEAST_ROWS and values.dtype in (np.float64, np.float32) and values.flags.c_contiguous


@lean
def _value(address: int, is_single: bool) -> Any:
    return np.float64(value_at(address, np.float32)) if is_single else value_at(address, np.float64)


@lean
def _values(address: int, is_single: bool) -> Vector:
    prefetch(address + 1024)
    return load_at(address, np.float32) if is_single else load_at(address, np.float64)
