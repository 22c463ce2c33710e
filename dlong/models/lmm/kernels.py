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

from typing import NamedTuple

import numpy as np

from dlong.jit import helper, kernel, out_of_line
from dlong.numerics import stacks
from dlong.numerics.arrays import Floats, Floats1, Floats2, Floats3, Floats4
from dlong.numerics.orthogonal import orthogonalise
from dlong.numerics.products import add_products, add_products_fetching
from dlong.numerics.simd import WIDTH, load, store
from dlong.numerics.stacks import flat, outer, times, view, wide
from dlong.numerics.tiles import Columns, Subjects, add_squares, new_buffer, over_rows, read_tile


class LikelihoodSums(NamedTuple):
    """Sums over subjects, in `criterion_sums`'s letters. The symmetric ones hold their lower triangles."""

    CC: Floats2  # C' H^-1 C
    BB: Floats2  # vec(B) vec(B)'
    A: Floats2  # vec(A), as a column
    AA: Floats2  # vec(A) vec(A)'
    AU: Floats2  # vec(A) vec(U)'


@kernel
def project(columns: Columns, subjects: Subjects, blocks: Floats4, within: Floats2) -> None:
    """Fill `blocks` from the columns `[Z X y]`, and add to the lower triangle of `within` (p + 1, p + 1)."""
    width, q, lanes = blocks.shape[1:]
    buffer, start = new_buffer(subjects, width), 0
    while start < len(subjects.sizes):
        tile = read_tile(buffer, columns, subjects, start)
        projected = orthogonalise(tile.values, q, tile.shared)
        remainder = tile.values[q:]
        if subjects.weighted:
            stacks.scale(remainder, remainder, tile.row_roots)
        add_squares(within, remainder, tile)
        done = 0
        while done < tile.count:
            block, lane = divmod(start + done, lanes)
            count = min(tile.count - done, lanes - lane)
            _copy_lanes(flat(blocks[block]), lane, flat(projected), done, count)
            done += count
        start += tile.count


@kernel
def within_products(columns: Columns, subjects: Subjects, q: int, out: Floats2) -> None:
    """Each subject's own part of `project`'s `within`, without its weight. `out` is ((p + 1)^2, subjects)."""
    buffer, start = new_buffer(subjects, len(columns.kinds)), 0
    while start < len(subjects.sizes):
        tile = read_tile(buffer, columns, subjects, start)
        orthogonalise(tile.values, q, tile.shared)
        _copy_lanes(out, start, flat(over_rows(tile.shared, tile.values[q:], tile.values[q:])), 0, tile.count)
        start += tile.count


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
    blocks: Floats4, roots: Floats2, factor: Floats2, directions: Floats2, contrasts: Floats2, out: LikelihoodSums
) -> float:
    """Add to the weighted sums over subjects in `out`, and return that of `log det H`.

    `factor` is L. Derivatives are taken along the columns of `directions`, T (q, q):

        A = T'R' H^-1 R T    (q, q)       B = T'R' H^-1 C    (q, p + 1)
        U = B K' K B'        (q, q)       for the `contrasts` K (any number, p + 1)

    Without contrasts, CC is left out too.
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
        if len(contrasts):
            add_products(out.CC, wide(Dt), wide(Dt))
        _add_squares(out.BB, flat(Bt), blocks, block + 1)
        add_products(out.A, flat(root_A), view(root, (1, lanes)))
        add_products(out.AA, flat(root_A), flat(root_A))
        add_products(out.AU, flat(A), flat(outer(KB, KB)))
    return log_determinant


@helper
def _add_squares(out: Floats, rows: Floats, blocks: Floats, block: int) -> None:
    """Add the rows' products with themselves, and meanwhile fetch a block."""
    size, length = blocks[0].size, rows.shape[1]
    ahead = stacks.allocate((size // length, 2), np.int64)
    for k in range(len(ahead)):
        ahead[k, 0], ahead[k, 1] = np.int64(blocks.ctypes.data) + 8 * (block * size + k * length), 8
    add_products_fetching(out, rows, rows, np.int64(ahead.ctypes.data), len(ahead))  # type: ignore[arg-type]


@kernel
def second_order_sums(
    blocks: Floats4, roots: Floats2, factor: Floats2, directions: Floats2, E: Floats3, out: Floats2
) -> None:
    """Add the weighted sum of `B' E[k] A E[l] B` to the block (k, l) of the lower triangle of `out`.

    The letters are `criterion_sums`'s, and E (entries, q, q) has the derivatives of the effects' covariance.
    """
    q, lanes = blocks.shape[2:]
    width = blocks.shape[1] - q
    Lt, Tt = (stacks.transposed(stacks.repeated(factor, lanes)), stacks.transposed(stacks.repeated(directions, lanes)))
    BEG, EG = stacks.empty(len(E) * width, q, lanes), stacks.empty(q, q, lanes)
    for block in range(len(blocks)):
        RL = stacks.transposed(times(Lt, blocks[block, :q]))
        J = stacks.whitener(outer(RL, RL))
        Gt = outer(times(Tt, blocks[block, :q]), J)
        Bt = outer(outer(blocks[block, q:], stacks.scaled(J, roots[block])), Gt)
        for k in range(len(E)):
            stacks.times_into(BEG[k * width : (k + 1) * width], Bt, stacks.combine_rows(EG, E[k], Gt))
        add_products(out, wide(BEG), wide(BEG))


class Replicates(NamedTuple):
    """What differs between replicates of one subset. Each array's first axis counts them."""

    roots: Floats3  # or one for all
    outcomes: Floats4  # the last column of C, (replicates, blocks, q, lanes), or none to keep the subset's own
    factors: Floats3
    contrasts: Floats3


class ReplicateSums(NamedTuple):
    """`LikelihoodSums` with a first axis for the replicates."""

    CC: Floats3
    BB: Floats3
    A: Floats3
    AA: Floats3
    AU: Floats3


@kernel
def replicate_sums(
    blocks: Floats4, each: Replicates, directions: Floats2, out: ReplicateSums, log_determinants: Floats1
) -> None:
    """`criterion_sums` for each replicate. With new outcomes, this overwrites those in `blocks`."""
    for k in range(len(log_determinants)):
        for block in range(len(blocks) if len(each.outcomes) else 0):
            _copy_lanes(blocks[block, -1], 0, each.outcomes[k, block], 0, blocks.shape[3])
        roots = each.roots[min(k, len(each.roots) - 1)]
        sums = LikelihoodSums(out.CC[k], out.BB[k], out.A[k], out.AA[k], out.AU[k])
        log_determinants[k] = criterion_sums(blocks, roots, each.factors[k], directions, each.contrasts[k], sums)


@kernel
def between_products(blocks: Floats4, roots: Floats2, out: Floats2) -> None:
    """Add the weighted sum of `[R C]'[R C]` to the lower triangle of `out`."""
    weighted = stacks.empty(blocks.shape[1], blocks.shape[2], blocks.shape[3])
    for block in range(len(blocks)):
        stacks.scale(weighted, blocks[block], roots[block])
        _add_squares(out, wide(weighted), blocks, block + 1)
