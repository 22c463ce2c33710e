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
from dlong.numerics.tiles import Columns, Subjects, new_buffer, over_rows, read_tile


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


@kernel
def within_products(columns: Columns, subjects: Subjects, q: int, out: Floats) -> None:
    """Each subject's own part of `project`'s `within`, without its weight. `out` is ((p + 1)^2, subjects)."""
    buffer, start = new_buffer(subjects, len(columns.kinds)), 0
    while start < len(subjects.sizes):
        tile = read_tile(buffer, columns, subjects, start)
        _orthogonalise(tile.values, q, tile.shared)
        _copy_lanes(out, start, flat(over_rows(tile.shared, tile.values[q:], tile.values[q:])), 0, tile.count)
        start += tile.count


@helper
def _orthogonalise(values: Floats, q: int, shared: bool) -> Floats:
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


class Replicates(NamedTuple):
    """What differs between replicates of one subset. Each array's first axis counts them."""

    roots: Floats  # or one for all
    outcomes: Floats  # the last column of C, (replicates, blocks, q, lanes), or none to keep the subset's own
    factors: Floats
    contrasts: Floats


@kernel
def replicate_sums(blocks: Floats, each: Replicates, directions: Floats, out: Sums, log_determinants: Floats) -> None:
    """`criterion_sums` for each replicate. With new outcomes, this overwrites those in `blocks`."""
    for k in range(len(log_determinants)):
        for block in range(len(blocks) if len(each.outcomes) else 0):
            _copy_lanes(blocks[block, -1], 0, each.outcomes[k, block], 0, blocks.shape[3])
        roots = each.roots[min(k, len(each.roots) - 1)]
        sums = Sums(out.CC[k], out.BB[k], out.A[k], out.AA[k], out.AU[k])
        log_determinants[k] = criterion_sums(blocks, roots, each.factors[k], directions, each.contrasts[k], sums)


@kernel
def between_products(blocks: Floats, roots: Floats, out: Floats) -> None:
    """Add the weighted sum of `[R C]'[R C]` to the lower triangle of `out`."""
    weighted = stacks.empty(blocks.shape[1], blocks.shape[2], blocks.shape[3])
    for block in range(len(blocks)):
        stacks.scale(weighted, blocks[block], roots[block])
        add_products(out, wide(weighted), wide(weighted))
