"""The mixed model's kernels.

For one subject, `Z = Q R` with orthonormal columns in Q. The likelihood sees the rows only through

    R              (q, q)
    C = Q'[X y]    (q, p + 1)
    the cross-products of `[X y] - Q C`, which add over subjects.

With `Sigma = sigma^2 L L'` and `H = I + R L L' R'`, the subject's `[X y]' V^-1 [X y]`, times `sigma^2`, is those
cross-products plus `C' H^-1 C`. Nothing is subtracted, so no digits cancel however much subjects differ.

`blocks` has the shape (blocks, q + p + 1, q, lanes), and holds `[R C]'` in each lane. `roots` has the shape
(blocks, lanes), and holds the square roots of the subjects' weights, with zero in unused lanes.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from dlong.numerics import stacks
from dlong.numerics.arrays import Floats
from dlong.numerics.jit import helper, kernel, out_of_line
from dlong.numerics.products import add_products
from dlong.numerics.simd import WIDTH, above, fill, fma, load, sqrt, store, total
from dlong.numerics.stacks import flat, outer, times, wide
from dlong.numerics.tiles import Columns, Subjects, new_buffer, read_tile


class Sums(NamedTuple):
    """Sums over subjects, in `criterion_sums`'s letters. The symmetric ones hold their lower triangles."""

    CC: Floats  # C' H^-1 C
    BB: Floats  # vec(B) vec(B)'
    A: Floats  # vec(A), as a column
    AA: Floats  # vec(A) vec(A)'
    AU: Floats  # vec(A) vec(U)'


@kernel
def project(columns: Columns, subjects: Subjects, blocks: Floats, within: Floats) -> None:
    """Fill `blocks` from the columns `[Z X y]`, and add to the lower triangle of `within` (p + 1, p + 1)."""
    width, q, lanes = blocks.shape[1:]
    buffer, start = new_buffer(subjects, width), 0
    while start < len(subjects.sizes):
        tile = read_tile(buffer, columns, subjects, start)
        projected = _orthogonalise(tile.values, q, tile.shared)
        remainder = tile.values[q:]
        if subjects.weighted:
            stacks.scale(remainder, remainder, tile.row_roots)
        add_products(within, wide(remainder), wide(remainder))
        done = 0
        while done < tile.count:
            block, lane = divmod(start + done, lanes)
            count = min(tile.count - done, lanes - lane)
            _copy_lanes(flat(blocks[block]), lane, flat(projected), done, count)
            done += count
        start += tile.count


@helper
def _orthogonalise(values: Floats, q: int, shared: bool) -> Floats:
    """Sweep the first q columns out of all later ones by modified Gram-Schmidt, and return `[R C]'`."""
    out_of_line()
    width, rows, lanes = values.shape
    out, zero = stacks.empty(width, q, lanes), fill(0.0)
    for a in range(q):
        for s in range(0, lanes, WIDTH):
            square = original = _dots(values, a, (a, a, a), s, shared)[0]
            for b in range(a):
                original = fma(load(out, (a, b, s)), load(out, (a, b, s)), original)
                store(out, (b, a, s), zero)
            # A subject with one row, say, has no second direction: what is left of the column is rounding.
            reciprocal = above(square, fill(1e-24) * original, fill(1.0) / sqrt(square))
            store(out, (a, a, s), square * reciprocal)
            for r in range(rows):
                store(values, (a, r, s), load(values, (a, r, s)) * reciprocal)
        for i in range(a + 1, width, 3):  # three columns at a time; at the end, the last one serves again
            j, k = min(i + 1, width - 1), min(i + 2, width - 1)
            for s in range(0, lanes, WIDTH):
                ci, cj, ck = _dots(values, a, (i, j, k), s, shared)
                store(out, (i, a, s), ci)
                store(out, (j, a, s), cj)
                store(out, (k, a, s), ck)
                for r in range(rows):
                    u = zero - load(values, (a, r, s))
                    xi, xj, xk = load(values, (i, r, s)), load(values, (j, r, s)), load(values, (k, r, s))
                    store(values, (i, r, s), fma(ci, u, xi))
                    store(values, (j, r, s), fma(cj, u, xj))
                    store(values, (k, r, s), fma(ck, u, xk))
    return out


@helper
def _dots(values: Floats, a: int, others: tuple[int, int, int], s: int, shared: bool) -> tuple[Any, Any, Any]:
    """Column a's dot products with three others, for the subjects from lane s on."""
    first = second = third = fill(0.0)
    for r in range(values.shape[1]):
        u = load(values, (a, r, s))
        first = fma(u, load(values, (others[0], r, s)), first)
        second = fma(u, load(values, (others[1], r, s)), second)
        third = fma(u, load(values, (others[2], r, s)), third)
    if shared:
        return fill(total(first)), fill(total(second)), fill(total(third))
    return first, second, third


@helper
def _copy_lanes(out: Floats, to: int, source: Floats, start: int, count: int) -> None:
    out_of_line()
    whole = count // WIDTH * WIDTH
    for i in range(source.shape[0]):
        for s in range(0, whole, WIDTH):
            store(out, (i, to + s), load(source, (i, start + s)))
        for s in range(whole, count):
            out[i, to + s] = source[i, start + s]


@kernel
def criterion_sums(
    blocks: Floats, roots: Floats, factor: Floats, directions: Floats, contrasts: Floats, out: Sums
) -> float:
    """Add to the weighted sums over subjects in `out`, and return that of `log det H`.

    `factor` is L. Derivatives are taken along the columns of `directions`, T (q, q):

        A = T'R' H^-1 R T    (q, q)       B = T'R' H^-1 C    (q, p + 1)
        U = B K' K B'        (q, q)       for the `contrasts` K (any number, p + 1)
    """
    q, lanes = blocks.shape[2:]
    width = blocks.shape[1] - q
    Lt = stacks.transposed(stacks.repeated(factor, lanes))
    Tt = stacks.transposed(stacks.repeated(directions, lanes))
    Dt, Bt, KBt = (stacks.empty(width, q, lanes), stacks.empty(width, q, lanes), stacks.empty(len(contrasts), q, lanes))
    log_determinant = 0.0
    for block in range(len(blocks)):
        Rt, Ct, root = blocks[block, :q], blocks[block, q:], roots[block]
        RL = stacks.transposed(times(Lt, Rt))
        J = stacks.whitener(outer(RL, RL))
        log_determinant += stacks.log_determinants(J, root)
        Gt = outer(times(Tt, Rt), J)
        A = outer(Gt, Gt)
        stacks.outer_into(Dt, Ct, stacks.scaled(J, root))  # from here on, D and B carry the weight's root
        stacks.outer_into(Bt, Dt, Gt)
        KB = stacks.transposed(stacks.combine_rows(KBt, contrasts, Bt))
        root_A = stacks.scaled(A, root)
        add_products(out.CC, wide(Dt), wide(Dt))
        add_products(out.BB, flat(Bt), flat(Bt))
        add_products(out.A, flat(root_A), root.reshape((1, lanes)))
        add_products(out.AA, flat(root_A), flat(root_A))
        add_products(out.AU, flat(A), flat(outer(KB, KB)))
    return log_determinant


@kernel
def between_products(blocks: Floats, roots: Floats, out: Floats) -> None:
    """Add the weighted sum of `[R C]'[R C]` to the lower triangle of `out`."""
    weighted = stacks.empty(blocks.shape[1], blocks.shape[2], blocks.shape[3])
    for block in range(len(blocks)):
        stacks.scale(weighted, blocks[block], roots[block])
        add_products(out, wide(weighted), wide(weighted))
