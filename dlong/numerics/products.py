"""Sums of products over the long axis of padded arrays: the wide arithmetic of every kernel."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from dlong.jit import lean, out_of_line
from dlong.numerics.arrays import Bools, Floats
from dlong.numerics.memory import value_at
from dlong.numerics.simd import WIDTH, Vector, add_totals, fill, fma, load, prefetch

_STRETCH = 256  # elements at a time, so that the rows of `left` in a block stay in the first-level cache
Ahead = tuple[int, int]
Three = tuple[Vector, Vector, Vector]


@lean
def add_products(out: Floats, left: Floats, right: Floats) -> None:
    """`out += left @ right.T`, for rows of a padded length.

    When `left` is `right`, only the lower triangle of `out` is formed, and the rest means nothing.
    """
    add_products_fetching(out, left, right, 0, 0)


@lean
def add_products_fetching(out: Floats, left: Floats, right: Floats, ahead: int, count: int) -> None:
    """`add_products`, which meanwhile asks for memory that is needed next. All at once, that would stall the core.

    At `ahead` lie `count` pairs of an array's address and the size of its elements. For each square of three by three,
    as many elements of one array are fetched as a row has. One square fits sixteen registers, and two fit AVX-512's.
    """
    out_of_line()
    (rows, length), columns = left.shape, right.shape[0]
    symmetric = rows == columns and left.ctypes.data == right.ctypes.data
    for start in range(0, length, _STRETCH):
        stop, square, i = min(start + _STRETCH, length), 0, 0
        while i < rows:
            is_tall = WIDTH == 8 and rows - i > 3 and not (symmetric and i == 0 and (rows + 2) // 3 % 2)
            for j in range(0, min(i + 3 + 3 * is_tall, columns) if symmetric else columns, 3):
                first, second = _ahead(left, ahead, count, square), _ahead(left, ahead, count, square + 1)
                if is_tall and not (symmetric and j > i):
                    _add_two_squares(out, left, right, i, j, start, stop, first, second)
                    square += 2
                else:
                    _add_square(out, left, right, i + 3 * is_tall, j, start, stop, first)
                    square += 1
            i += 3 + 3 * is_tall


@lean
def _ahead(left: Floats, ahead: int, count: int, square: int) -> tuple[Any, Any]:
    if square < count:
        return value_at(ahead + 16 * square, np.int64), value_at(ahead + 16 * square + 8, np.int64)
    return np.int64(left.ctypes.data), np.int64(0)


@lean
def _add_square(out: Floats, left: Floats, right: Floats, i: int, j: int, start: int, stop: int, ahead: Ahead) -> None:
    i1, i2, j1, j2 = (
        min(i + 1, len(left) - 1),
        min(i + 2, len(left) - 1),
        min(j + 1, len(right) - 1),
        min(j + 2, len(right) - 1),
    )
    s0 = s1 = s2 = (fill(0.0), fill(0.0), fill(0.0))
    for r in range(start, stop, WIDTH):
        prefetch(ahead[0] + ahead[1] * r)
        b = load(right, (j, r)), load(right, (j1, r)), load(right, (j2, r))
        s0, s1, s2 = (
            multiply_add(s0, load(left, (i, r)), b),
            multiply_add(s1, load(left, (i1, r)), b),
            multiply_add(s2, load(left, (i2, r)), b),
        )
    _add_sums(out, len(left), len(right), i, j, s0, s1, s2)


@lean
def _add_two_squares(
    out: Floats, left: Floats, right: Floats, i: int, j: int, start: int, stop: int, first: Ahead, second: Ahead
) -> None:
    i4, i5, j1, j2 = (
        min(i + 4, len(left) - 1),
        min(i + 5, len(left) - 1),
        min(j + 1, len(right) - 1),
        min(j + 2, len(right) - 1),
    )
    s0 = s1 = s2 = s3 = s4 = s5 = (fill(0.0), fill(0.0), fill(0.0))
    for r in range(start, stop, WIDTH):
        prefetch(first[0] + first[1] * r)
        prefetch(second[0] + second[1] * r)
        b = load(right, (j, r)), load(right, (j1, r)), load(right, (j2, r))
        s0, s1 = multiply_add(s0, load(left, (i, r)), b), multiply_add(s1, load(left, (i + 1, r)), b)
        s2, s3 = multiply_add(s2, load(left, (i + 2, r)), b), multiply_add(s3, load(left, (i + 3, r)), b)
        s4, s5 = multiply_add(s4, load(left, (i4, r)), b), multiply_add(s5, load(left, (i5, r)), b)
    _add_sums(out, len(left), len(right), i, j, s0, s1, s2)
    _add_sums(out, len(left), len(right), i + 3, j, s3, s4, s5)


@lean
def multiply_add(sums: Three, a: Vector, b: Three) -> Three:
    """`sums + a * b`, for three vectors b."""
    return fma(a, b[0], sums[0]), fma(a, b[1], sums[1]), fma(a, b[2], sums[2])


@lean
def _add_sums(out: Floats, rows: int, columns: int, i: int, j: int, s0: Three, s1: Three, s2: Three) -> None:
    for row in range(i, min(i + 3, rows)):
        add_totals(out, (row, j), columns - j, s0[0], s0[1], s0[2])
        s0, s1 = s1, s2


def mirrored(lower: Floats) -> Floats:
    """The symmetric matrix whose lower triangle `add_products` formed, or a stack of them."""
    return np.where(_is_lower(lower.shape[-1]), lower, lower.swapaxes(-1, -2))


@functools.lru_cache(maxsize=16)
def _is_lower(size: int) -> Bools:
    return np.tri(size, dtype=bool)
