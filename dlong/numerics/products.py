"""Sums of products over the long axis of padded arrays: the wide arithmetic of every kernel."""

from __future__ import annotations

import math

import numpy as np

from dlong.jit import helper, out_of_line
from dlong.numerics.arrays import Floats
from dlong.numerics.simd import PADDING, WIDTH, fill, fma, load, total

_STRETCH = 512  # elements at a time, so that the three rows of `left` stay in the first-level cache


@helper
def add_products(out: Floats, left: Floats, right: Floats) -> None:
    """`out += left @ right.T`, for rows of a padded length.

    When `left` is `right`, only the lower triangle of `out` is formed, and the rest means nothing.
    Three rows meet three rows at a time, which fits the sixteen registers of the smallest vector unit.
    """
    out_of_line()
    (rows, length), columns = left.shape, right.shape[0]
    symmetric = rows == columns and left.ctypes.data == right.ctypes.data
    for start in range(0, length, _STRETCH):
        stop = min(start + _STRETCH, length)
        for i in range(0, rows, 3):
            i1, i2 = min(i + 1, rows - 1), min(i + 2, rows - 1)
            for j in range(0, i + 1 if symmetric else columns, 3):
                j1, j2 = min(j + 1, columns - 1), min(j + 2, columns - 1)
                s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = fill(0.0)
                for r in range(start, stop, WIDTH):
                    a0, a1, a2 = load(left, (i, r)), load(left, (i1, r)), load(left, (i2, r))
                    b0, b1, b2 = load(right, (j, r)), load(right, (j1, r)), load(right, (j2, r))
                    s00, s01, s02 = fma(a0, b0, s00), fma(a0, b1, s01), fma(a0, b2, s02)
                    s10, s11, s12 = fma(a1, b0, s10), fma(a1, b1, s11), fma(a1, b2, s12)
                    s20, s21, s22 = fma(a2, b0, s20), fma(a2, b1, s21), fma(a2, b2, s22)
                sums = (
                    (total(s00), total(s01), total(s02)),
                    (total(s10), total(s11), total(s12)),
                    (total(s20), total(s21), total(s22)),
                )
                for a in range(3):
                    for b in range(3):
                        if i + a < rows and j + b < columns:
                            out[i + a, j + b] += sums[a][b]


def mirrored(lower: Floats) -> Floats:
    """The symmetric matrix whose lower triangle `add_products` formed, or a stack of them."""
    return np.tril(lower) + np.tril(lower, -1).swapaxes(-1, -2)


def aligned_zeros(shape: tuple[int, ...]) -> Floats:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = math.prod(shape)
    memory = np.zeros(size + PADDING)
    skip = -(memory.ctypes.data // 8) % PADDING
    return memory[skip : skip + size].reshape(shape)
