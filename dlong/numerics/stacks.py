"""Linear algebra on many small matrices at once.

A stack has the shape (rows, columns, lanes), with one subject's matrix in each lane and a padded number of
lanes. A vector instruction then serves several subjects, and one compiled kernel serves every matrix size.
"""

from __future__ import annotations

import math

import numpy as np

from dlong.jit import helper, instruction, lean, out_of_line
from dlong.numerics.arrays import Array, Floats, Ints
from dlong.numerics.products import multiply_add
from dlong.numerics.simd import WIDTH, Vector, exp, fill, fma, load, sqrt, store

Four = tuple[Vector, Vector, Vector, Vector]


@instruction
def allocate(shape: tuple[int, ...], element: type) -> Array:  # type: ignore[empty-body]
    """`np.empty` of up to eight bytes each, but quicker to compile. It starts on a cache line, as vectors should."""


@instruction
def view(array: Floats, shape: tuple[int, ...]) -> Floats:  # type: ignore[empty-body]
    """The first elements of a contiguous array in another shape, which is not checked."""


@helper
def empty(rows: int, columns: int, lanes: int) -> Floats:
    """An uninitialised stack."""
    return allocate((rows, columns, lanes), np.float64)


@helper
def repeated(matrix: Floats, lanes: int) -> Floats:
    """A stack with `matrix` in every lane."""
    out_of_line()
    out = empty(matrix.shape[0], matrix.shape[1], lanes)
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            for s in range(0, lanes, WIDTH):
                store(out, (i, j, s), fill(matrix[i, j]))
    return out


@helper
def flat(stack: Floats) -> Floats:
    """A view with one row for each matrix entry: (rows * columns, lanes)."""
    return view(stack, (stack.shape[0] * stack.shape[1], stack.shape[2]))


@helper
def wide(stack: Floats) -> Floats:
    """A view with all matrices side by side, whose product with itself is the sum of `A A'`."""
    return view(stack, (stack.shape[0], stack.shape[1] * stack.shape[2]))


@helper
def transposed(stack: Floats) -> Floats:
    """`A'`."""
    out_of_line()
    out = empty(stack.shape[1], stack.shape[0], stack.shape[2])
    for i in range(stack.shape[0]):
        for j in range(stack.shape[1]):
            for s in range(0, stack.shape[2], WIDTH):
                store(out, (j, i, s), load(stack, (i, j, s)))
    return out


@helper
def outer_into(out: Floats, left: Floats, right: Floats) -> Floats:
    """`A B'`, written to `out`."""
    _outer(out, left, right)
    return out


@lean
def _outer(out: Floats, left: Floats, right: Floats) -> None:
    """Two rows meet two rows at a time, to keep four sums in flight."""
    out_of_line()
    rows, columns = left.shape[0], right.shape[0]
    for i in range(0, rows, 2):
        i1 = min(i + 1, rows - 1)
        for j in range(0, columns, 2):
            j1 = min(j + 1, columns - 1)
            zeros = (fill(0.0), fill(0.0), fill(0.0), fill(0.0))
            if left.shape[1] == 2:  # as with a random slope, where the inner loop would cost more than its body
                for s in range(0, out.shape[2], WIDTH):
                    sums = _with_term(zeros, left, right, (i, i1, j, j1), 0, s)
                    _store_four(out, (i, i1, j, j1), s, _with_term(sums, left, right, (i, i1, j, j1), 1, s))
                continue
            for s in range(0, out.shape[2], WIDTH):
                sums = zeros
                for k in range(left.shape[1]):
                    sums = _with_term(sums, left, right, (i, i1, j, j1), k, s)
                _store_four(out, (i, i1, j, j1), s, sums)


@lean
def _with_term(sums: Four, left: Floats, right: Floats, rows: tuple[int, int, int, int], k: int, s: int) -> Four:
    a0, a1 = load(left, (rows[0], k, s)), load(left, (rows[1], k, s))
    b0, b1 = load(right, (rows[2], k, s)), load(right, (rows[3], k, s))
    return fma(a0, b0, sums[0]), fma(a0, b1, sums[1]), fma(a1, b0, sums[2]), fma(a1, b1, sums[3])


@lean
def _store_four(out: Floats, rows: tuple[int, int, int, int], s: int, sums: Four) -> None:
    store(out, (rows[0], rows[2], s), sums[0])
    store(out, (rows[0], rows[3], s), sums[1])
    store(out, (rows[1], rows[2], s), sums[2])
    store(out, (rows[1], rows[3], s), sums[3])


@helper
def outer(left: Floats, right: Floats) -> Floats:
    """`A B'`."""
    out_of_line()
    return outer_into(empty(left.shape[0], right.shape[0], left.shape[2]), left, right)


@helper
def times_into(out: Floats, left: Floats, right: Floats) -> Floats:
    """`A B`, written to `out`."""
    out_of_line()
    for i in range(left.shape[0]):
        for j in range(right.shape[1]):
            for s in range(0, out.shape[2], WIDTH):
                entry = fill(0.0)
                for k in range(left.shape[1]):
                    entry = fma(load(left, (i, k, s)), load(right, (k, j, s)), entry)
                store(out, (i, j, s), entry)
    return out


@helper
def times(left: Floats, right: Floats) -> Floats:
    """`A B`."""
    out_of_line()
    return times_into(empty(left.shape[0], right.shape[1], left.shape[2]), left, right)


@helper
def combine_rows(out: Floats, matrix: Floats, stack: Floats) -> Floats:
    """`M A` for one matrix M in all lanes, written to `out`."""
    out_of_line()
    for i in range(matrix.shape[0]):
        for k in range(0, stack.shape[1] * stack.shape[2], WIDTH):
            entry = fill(0.0)
            for j in range(matrix.shape[1]):
                entry = fma(fill(matrix[i, j]), load(stack, (j, 0, k)), entry)
            store(out, (i, 0, k), entry)
    return out


@helper
def minus(left: Floats, right: Floats) -> Floats:
    """`A - B`."""
    return minus_into(empty(left.shape[0], left.shape[1], left.shape[2]), left, right)


@helper
def minus_into(out: Floats, left: Floats, right: Floats) -> Floats:
    """`A - B`, written to `out`."""
    out_of_line()
    for k in range(0, out.size, WIDTH):
        store(out, (0, 0, k), load(left, (0, 0, k)) - load(right, (0, 0, k)))
    return out


@helper
def scale_columns(out: Floats, stack: Floats, factors: Floats) -> Floats:
    """`A diag(f)` for a one-row stack `f`, written to `out`, which may be `stack`."""
    out_of_line()
    for i in range(stack.shape[0]):
        for k in range(0, factors.size, WIDTH):
            store(out, (i, 0, k), load(stack, (i, 0, k)) * load(factors, (0, 0, k)))
    return out


@helper
def scale(out: Floats, stack: Floats, factors: Floats) -> Floats:
    """Each lane's matrix times that lane's factor, written to `out`, which may be `stack`."""
    out_of_line()
    for i in range(stack.shape[0]):
        for j in range(stack.shape[1]):
            for s in range(0, stack.shape[2], WIDTH):
                store(out, (i, j, s), load(stack, (i, j, s)) * load(factors, (s,)))
    return out


@helper
def scaled(stack: Floats, factors: Floats) -> Floats:
    """Each lane's matrix times that lane's factor."""
    out_of_line()
    return scale(empty(stack.shape[0], stack.shape[1], stack.shape[2]), stack, factors)


@helper
def exponentials(stack: Floats, factor: float) -> Floats:
    """`exp(factor * A)`, entry by entry."""
    out_of_line()
    out = empty(stack.shape[0], stack.shape[1], stack.shape[2])
    for k in range(0, stack.size, WIDTH):
        store(out, (0, 0, k), exp(fill(factor) * load(stack, (0, 0, k))))
    return out


@helper
def pair_products(stack: Floats, pairs: Ints, off_diagonal: float) -> Floats:
    """One row for each pair (a, b): row a times row b, and times `off_diagonal` unless a is b."""
    out_of_line()
    out = empty(len(pairs), stack.shape[1], stack.shape[2])
    for i in range(len(pairs)):
        a, b = pairs[i, 0], pairs[i, 1]
        factor = fill(1.0 if a == b else off_diagonal)
        for k in range(0, stack.shape[1] * stack.shape[2], WIDTH):
            store(out, (i, 0, k), factor * load(stack, (a, 0, k)) * load(stack, (b, 0, k)))
    return out


@helper
def all_products(left: Floats, right: Floats) -> Floats:
    """Each row of `left` times each row of `right`, of which the latter varies faster."""
    out_of_line()
    count = len(right)
    out = empty(len(left) * count, right.shape[1], right.shape[2])
    for i in range(len(left)):
        scale_columns(out[i * count : (i + 1) * count], right, left[i : i + 1])
    return out


@helper
def whitener(stack: Floats) -> Floats:
    """The lower triangular `J` with `J (I + A) J' = I`, for positive semi-definite `A`."""
    out_of_line()
    size, lanes = stack.shape[0], stack.shape[2]
    factor, out = empty(size, size, lanes), empty(size, size, lanes)
    zero, one = fill(0.0), fill(1.0)
    for i in range(size):
        for s in range(0, lanes, WIDTH):
            pivot = one + load(stack, (i, i, s))
            for j in range(i):
                entry = load(stack, (i, j, s))
                for k in range(j):
                    entry = entry - load(factor, (i, k, s)) * load(factor, (j, k, s))
                entry = entry * load(out, (j, j, s))
                store(factor, (i, j, s), entry)
                pivot = pivot - entry * entry
            reciprocal = one / sqrt(pivot)
            store(out, (i, i, s), reciprocal)
            for j in range(i):
                entry = zero
                for k in range(j, i):
                    entry = entry - load(factor, (i, k, s)) * load(out, (k, j, s))
                store(out, (i, j, s), entry * reciprocal)
                store(out, (j, i, s), zero)
    return out


@helper
def log_determinants(whiteners: Floats, roots: Floats) -> float:
    """The sum over lanes of `root^2 log det(I + A)`, from `whitener(A)`."""
    out_of_line()
    result, product, weight = 0.0, 1.0, 0.0
    for s in range(len(roots)):
        for i in range(whiteners.shape[0]):
            # Lanes of equal weight share one logarithm for as long as their product cannot underflow.
            if roots[s] * roots[s] != weight or product < 1e-150:
                result += weight * math.log(product)
                product, weight = 1.0, roots[s] * roots[s]
            product *= whiteners[i, i, s]
    return -2.0 * (result + weight * math.log(product))


@helper
def tall_outer(left: Floats, right: Floats) -> Floats:
    """`outer`, for many long rows on the left. Four of them meet three at a time, so they are read less often."""
    out_of_line()
    rows, columns, zeros = left.shape[0], right.shape[0], (fill(0.0), fill(0.0), fill(0.0))
    out = empty(rows, columns, left.shape[2])
    for i in range(0, rows, 4):
        i1, i2, i3 = min(i + 1, rows - 1), min(i + 2, rows - 1), min(i + 3, rows - 1)
        for j in range(0, columns, 3):
            j1, j2 = min(j + 1, columns - 1), min(j + 2, columns - 1)
            for s in range(0, out.shape[2], WIDTH):
                s0 = s1 = s2 = s3 = zeros
                for k in range(left.shape[1]):
                    b = load(right, (j, k, s)), load(right, (j1, k, s)), load(right, (j2, k, s))
                    s0, s1 = multiply_add(s0, load(left, (i, k, s)), b), multiply_add(s1, load(left, (i1, k, s)), b)
                    s2, s3 = multiply_add(s2, load(left, (i2, k, s)), b), multiply_add(s3, load(left, (i3, k, s)), b)
                for row in range(i, i3 + 1):
                    store(out, (row, j2, s), s0[2])
                    store(out, (row, j1, s), s0[1])
                    store(out, (row, j, s), s0[0])
                    s0, s1, s2 = s1, s2, s3
    return out


@helper
def some_columns(stack: Floats, start: int, stop: int) -> Floats:
    """A copy of `A[:, start:stop]`."""
    out_of_line()
    out = empty(stack.shape[0], stop - start, stack.shape[2])
    for i in range(stack.shape[0]):
        for k in range(0, (stop - start) * stack.shape[2], WIDTH):
            store(out, (i, 0, k), load(stack, (i, start, k)))
    return out
