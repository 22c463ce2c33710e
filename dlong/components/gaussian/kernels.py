"""The kernel of WiSER's estimating equations and their derivatives, in time linear in a subject's rows.

A subject has the working covariance `V0 = D0 + Z L L' Z'` with `D0 = diag(exp(W tau0))`, and the modelled
covariance `V = diag(exp(W tau)) + Z Sigma Z'`. Each row of Z, X and `r = y - X beta` is first divided by the
root of its `D0`. Then the inverse working covariance is `P = I - U U'`, where U has q columns, and

    e    (n,)      exp(W (tau - tau0))             h    (n,)      the diagonal of U U'
    rho  (n,)      P r                             G    (n, q)    P Z
    u    (q,)      Z' P r                          A    (q, q)    Z' P Z
    excess (n,)    the diagonal of P (r r' - V) P
    M    (n, p + l)   [X, rho * W]

Stacks hold the transposes of the matrices that have n rows. `pairs` (k, 2) lists the free entries of Sigma.
"""

# ruff: noqa: E741  (l is the paper's letter)

from __future__ import annotations

import math
from typing import NamedTuple

from dlong.jit import helper, kernel, out_of_line
from dlong.numerics import stacks
from dlong.numerics.arrays import Floats, Floats2, Ints, Ints2
from dlong.numerics.products import add_products
from dlong.numerics.simd import WIDTH, fill, fma, load, store
from dlong.numerics.stacks import combine_rows, empty, flat, minus, outer, scale, scale_columns, times, transposed, wide
from dlong.numerics.tiles import Columns, Subjects, Tile, add_squares, new_buffer, over_lanes, over_rows, read_tile


class Point(NamedTuple):
    """Where the equations are evaluated. Vectors are matrices of one row."""

    residual: Floats2  # (-beta, 1)
    working_tau: Floats2
    working_factor: Floats2  # L
    tau_change: Floats2  # tau - tau0, or no row if they are the same
    sigma: Floats2  # (q, q)
    sigma_entries: Floats2
    pairs: Ints2
    all_pairs: Ints2  # those of an unstructured matrix, the diagonal first


class ScoreSums(NamedTuple):
    """Weighted sums over subjects. The symmetric ones hold their lower triangles."""

    terms: Floats2  # t t', for the subject's terms t that `_subject_terms` lists
    MM: Floats2  # M'M
    MUUM: Floats2  # M'U U'M
    MGu: Floats2  # vec(G'M) u'
    AA: Floats2  # vec(A) vec(A)'
    Auu: Floats2  # vec(A) vec(u u')'
    uu: Floats2  # u u'
    WW: Floats2  # W' diag(e^2 (1 - 2 h)) W
    WUUW: Floats2  # W' diag(e) (U U' * U U') diag(e) W, with * elementwise
    WGG: Floats2  # W' diag(e) [the diagonal of G E[k] G' for each k]
    excess: Floats2  # W' diag(e * excess) W


@kernel
def equation_sums(columns: Columns, subjects: Subjects, point: Point, out: ScoreSums) -> float:
    """Add to `out` from the columns `[Z W X y]`, and return the sum of `log det V0 - log det D0`."""
    buffer = new_buffer(subjects, len(columns.kinds) + point.working_tau.shape[1] - 1)
    log_determinant, start = 0.0, 0
    while start < len(subjects.sizes):
        tile = read_tile(buffer, columns, subjects, start)
        log_determinant += _add_tile(tile, subjects.weighted, point, out)
        start += tile.count
    return log_determinant


@helper
def _add_tile(tile: Tile, weighted: bool, point: Point, out: ScoreSums) -> float:
    q, l, p = len(point.sigma), point.working_tau.shape[1], point.residual.shape[1] - 1
    shared, (_, n, lanes) = tile.shared, tile.values.shape
    Z, W, M = (tile.values[:q], tile.values[q : q + l], tile.values[q + l :])  # for now M holds X, y and spare room

    # Standardise the rows, and factor the inverse working covariance.
    log_d0 = combine_rows(empty(1, n, lanes), point.working_tau, W)
    inverse_roots = stacks.exponentials(log_d0, -0.5)
    r, Z_rho = _standardised_residuals(M, point.residual, inverse_roots), empty(q + 1, n, lanes)
    Z = scale_columns(Z_rho[:q], Z, inverse_roots)
    Lt, ZZ = transposed(stacks.repeated(point.working_factor, lanes)), over_rows(shared, Z, Z)
    J = stacks.whitener(outer(times(Lt, ZZ), Lt))
    Ft = times(J, Lt)
    U = times(Ft, Z)
    Ur = over_rows(shared, r, U)
    rho, G = stacks.minus_into(Z_rho[q:], r, times(Ur, U)), minus(Z, times(outer(ZZ, Ft), U))
    u, A = over_rows(shared, Z, rho), over_rows(shared, G, Z)

    # The diagonals that the variance equations need.
    e, We = W[:1], W  # the intercept is one in every row that counts
    if len(point.tau_change):
        e = stacks.exponentials(combine_rows(empty(1, n, lanes), point.tau_change, W), 1.0)
        We = scale_columns(empty(l, n, lanes), W, e)
    UU, GG = (stacks.pair_products(U, point.all_pairs, math.sqrt(2.0)), stacks.pair_products(G, point.pairs, 2.0))
    WUU = over_rows(shared, We, UU)  # its first row, the intercept's, holds U' diag(e) U
    own, excess = _diagonals(
        rho, e, UU, times(WUU[:1], UU), combine_rows(empty(1, n, lanes), point.sigma_entries, GG), q
    )

    scale_columns(M[p:], W, rho)
    both = over_lanes(shared, stacks.tall_outer(M, Z_rho))
    MZ, Mr = stacks.some_columns(both, 0, q), stacks.some_columns(both, q, q + 1)  # Mr has X' rho, and then W' rho^2
    effects = times(Ur, J)  # r'P r is the sum of the squares of rho and of these, with nothing to cancel
    terms = _subject_terms(
        Mr[:p],
        over_rows(shared, We, excess),
        minus(outer(u, u), outer(times(A, stacks.repeated(point.sigma, lanes)), A)),
        over_rows(shared, GG, We[:1]),
        over_rows(shared, log_d0, W[:1]),
        Mr[p : p + 1],
        outer(effects, effects),
        over_rows(shared, M[p : p + 1], scale_columns(empty(1, n, lanes), rho, e)),
        point.pairs,
    )

    # Sums over subjects, and then over rows.
    roots = tile.subject_roots
    MU = outer(scale(MZ, MZ, roots), Ft)
    MG, root_u = minus(MZ, outer(MU, outer(ZZ, Ft))), stacks.scaled(u, roots)
    root_A = stacks.scaled(A, roots)
    add_products(out.terms, flat(scale(terms, terms, roots)), flat(terms))
    add_products(out.MUUM, wide(MU), wide(MU))
    add_products(out.MGu, flat(MG), flat(root_u))
    add_products(out.AA, flat(root_A), flat(root_A))
    add_products(out.Auu, flat(A), flat(outer(root_u, root_u)))
    add_products(out.uu, flat(root_u), flat(root_u))
    add_products(out.WUUW, wide(scale(WUU, WUU, roots)), wide(WUU))

    weighted_We, spare = We, empty(l, n, lanes)
    if weighted:
        scale(M, M, tile.row_roots)
        weighted_We = stacks.scaled(stacks.scaled(We, tile.row_roots), tile.row_roots)
    add_squares(out.MM, M, tile)
    add_products(out.WGG, wide(weighted_We), wide(GG))
    add_products(out.WW, wide(weighted_We), wide(scale_columns(spare, W, own)))
    add_products(out.excess, wide(weighted_We), wide(scale_columns(spare, W, excess)))
    return stacks.log_determinants(J, roots)


@helper
def _standardised_residuals(Xy: Floats, residual: Floats, inverse_roots: Floats) -> Floats:
    """Scale the columns of `[X y]`, and return their combination. Each is read once."""
    out_of_line()
    out = empty(1, Xy.shape[1], Xy.shape[2])
    for k in range(0, out.size, WIDTH):
        store(out, (0, 0, k), fill(0.0))
    for j in range(residual.shape[1]):
        coefficient = fill(residual[0, j])
        for k in range(0, out.size, WIDTH):
            entry = load(Xy, (j, 0, k)) * load(inverse_roots, (0, 0, k))
            store(Xy, (j, 0, k), entry)
            store(out, (0, 0, k), fma(coefficient, entry, load(out, (0, 0, k))))
    return out


@helper
def _diagonals(rho: Floats, e: Floats, UU: Floats, UUeUU: Floats, GSigmaG: Floats, q: int) -> tuple[Floats, Floats]:
    """`e (1 - 2 h)` and `excess`. The first q rows of UU are the squares of U's columns."""
    out_of_line()
    own, excess = empty(1, e.shape[1], e.shape[2]), empty(1, e.shape[1], e.shape[2])
    for k in range(0, e.size, WIDTH):
        at, h = (0, 0, k), fill(0.0)
        for a in range(q):
            h = h + load(UU, (a, 0, k))
        store(own, at, load(e, at) * (fill(1.0) - h - h))
        store(excess, at, load(rho, at) * load(rho, at) - load(own, at) - load(UUeUU, at) - load(GSigmaG, at))
    return own, excess


@helper
def _subject_terms(
    Xrho: Floats,
    We_excess: Floats,
    uu_less_ASigmaA: Floats,
    GeG: Floats,
    log_d0: Floats,
    rho_rho: Floats,
    effects: Floats,
    rho_e_rho: Floats,
    pairs: Ints,
) -> Floats:
    """A column of each subject's scores for beta, tau and Sigma; `log det D0 + r'P r`; `rho' diag(e) rho`; and 1."""
    out_of_line()
    p, l, k, lanes = len(Xrho), len(We_excess), len(pairs), log_d0.shape[2]
    out, half = empty(p + l + k + 3, 1, lanes), fill(0.5)
    for s in range(0, lanes, WIDTH):
        at = (0, 0, s)
        for j in range(p):
            store(out, (j, 0, s), load(Xrho, (j, 0, s)))
        for j in range(l):
            store(out, (p + j, 0, s), half * load(We_excess, (j, 0, s)))
        for j in range(k):
            a, b = pairs[j, 0], pairs[j, 1]
            trace = fill(1.0 if a == b else 2.0) * load(uu_less_ASigmaA, (a, b, s))
            store(out, (p + l + j, 0, s), half * (trace - load(GeG, (j, 0, s))))
        store(out, (p + l + k, 0, s), load(log_d0, at) + load(rho_rho, at) + load(effects, at))
        store(out, (p + l + k + 1, 0, s), load(rho_e_rho, at))
        store(out, (p + l + k + 2, 0, s), fill(1.0))
    return out
