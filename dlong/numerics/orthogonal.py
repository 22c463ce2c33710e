"""Orthogonal transformations of stacks: Gram-Schmidt on a tile's columns, and Jacobi's rotations."""

from __future__ import annotations

from typing import Any

from dlong.jit import helper, out_of_line
from dlong.numerics import stacks
from dlong.numerics.arrays import Floats
from dlong.numerics.simd import WIDTH, above, fill, fma, load, sqrt, store, total

_MOST_SWEEPS = 30


@helper
def orthogonalise(values: Floats, q: int, shared: bool) -> Floats:
    """Sweep the first q columns out of all later ones by modified Gram-Schmidt, and return `[R C]'`."""
    out_of_line()
    width, _, lanes = values.shape
    out = stacks.empty(width, q, lanes)
    for a in range(0, q, 2):
        b = min(a + 1, q - 1)
        _normalise(values, a, out, shared)
        if b > a:
            _sweep(values, a, a, b + 1, out, shared)
            _normalise(values, b, out, shared)
        _sweep(values, a, b, width, out, shared)
    return out


@helper
def _normalise(values: Floats, a: int, out: Floats, shared: bool) -> None:
    out_of_line()
    for s in range(0, values.shape[2], WIDTH):
        square = original = _dot(values, a, a, s, shared)
        for b in range(a):
            original = fma(load(out, (a, b, s)), load(out, (a, b, s)), original)
            store(out, (b, a, s), fill(0.0))
        # A subject with one row, say, has no second direction: what is left of the column is rounding.
        reciprocal = above(square, fill(1e-24) * original, fill(1.0) / sqrt(square))
        store(out, (a, a, s), square * reciprocal)
        for r in range(values.shape[1]):
            store(values, (a, r, s), load(values, (a, r, s)) * reciprocal)


@helper
def _sweep(values: Floats, a: int, b: int, stop: int, out: Floats, shared: bool) -> None:
    """Sweep the unit columns a and b, which may be the same, out of those after b and before `stop`.

    Both go in one pass over the memory. Allowing for their overlap gives what two passes would, and makes b's
    coefficient zero if b is a.
    """
    out_of_line()
    _, rows, lanes = values.shape
    zero, overlaps = fill(0.0), stacks.empty(1, 1, lanes)
    for s in range(0, lanes, WIDTH):
        store(overlaps, (0, 0, s), _dot(values, a, b, s, shared) if b > a else fill(1.0))
    for i in range(b + 1, stop, 3):  # three columns at a time; at the end, the last one serves again
        j, k = min(i + 1, stop - 1), min(i + 2, stop - 1)
        for s in range(0, lanes, WIDTH):
            ai = aj = ak = bi = bj = bk = zero
            for r in range(rows):
                u, v = load(values, (a, r, s)), load(values, (b, r, s))
                xi, xj, xk = load(values, (i, r, s)), load(values, (j, r, s)), load(values, (k, r, s))
                ai, aj, ak = fma(u, xi, ai), fma(u, xj, aj), fma(u, xk, ak)
                bi, bj, bk = fma(v, xi, bi), fma(v, xj, bj), fma(v, xk, bk)
            if shared:
                ai, aj, ak = fill(total(ai)), fill(total(aj)), fill(total(ak))
                bi, bj, bk = fill(total(bi)), fill(total(bj)), fill(total(bk))
            overlap = load(overlaps, (0, 0, s))
            bi, bj, bk = bi - overlap * ai, bj - overlap * aj, bk - overlap * ak
            for column, first, second in ((i, ai, bi), (j, aj, bj), (k, ak, bk)):
                store(out, (column, b, s), second)
                store(out, (column, a, s), first)
            for r in range(rows):
                u, v = zero - load(values, (a, r, s)), zero - load(values, (b, r, s))
                xi, xj, xk = load(values, (i, r, s)), load(values, (j, r, s)), load(values, (k, r, s))
                store(values, (i, r, s), fma(bi, v, fma(ai, u, xi)))
                store(values, (j, r, s), fma(bj, v, fma(aj, u, xj)))
                store(values, (k, r, s), fma(bk, v, fma(ak, u, xk)))


@helper
def _dot(values: Floats, a: int, b: int, s: int, shared: bool) -> Any:
    """The dot product of two columns, for the subjects from lane s on."""
    product = fill(0.0)
    for r in range(values.shape[1]):
        product = fma(load(values, (a, r, s)), load(values, (b, r, s)), product)
    return fill(total(product)) if shared else product


@helper
def rotate_to_orthogonal(rows: Floats) -> Floats:
    """Overwrite each square B with `U'B`, whose rows are orthogonal, and return the orthogonal `U'`.

    So `B B' = U diag(g) U'`, where g holds the new rows' sums of squares. Small ones keep their relative accuracy.
    """
    out_of_line()
    q, _, lanes = rows.shape
    out, one, tiny = stacks.empty(q, q, lanes), fill(1.0), fill(1e-300)
    for s in range(0, lanes, WIDTH):
        for i in range(q):
            for j in range(q):
                store(out, (i, j, s), fill(1.0 if i == j else 0.0))
        for _ in range(_MOST_SWEEPS):
            oblique = 0.0
            for i in range(q):
                for j in range(i):
                    ii, jj, ij = _dot(rows, i, i, s, False), _dot(rows, j, j, s, False), _dot(rows, i, j, s, False)
                    noise, gap = fill(1e-30) * (ii + jj), jj - ii
                    oblique += total(above(ij * ij, fill(1e-29) * (ii + noise) * (jj + noise), one))
                    sign = above(gap, fill(0.0), fill(2.0)) - one
                    tangent = sign * (ij + ij) / (sign * gap + sqrt(gap * gap + fill(4.0) * ij * ij + tiny))
                    cosine = one / sqrt(one + tangent * tangent)
                    for matrix in (rows, out):
                        for k in range(q):
                            x, y = load(matrix, (i, k, s)), load(matrix, (j, k, s))
                            store(matrix, (i, k, s), cosine * (x - tangent * y))
                            store(matrix, (j, k, s), cosine * (y + tangent * x))
            if not oblique:
                break
    return out
