"""The kernels of the exact likelihood: its value and two derivatives, and the subjects' posteriors.

The log scale is `s = k t` and the effects are `c t + L e`, for independent standard normal t and e. Given t, a
subject's residuals `y - X beta` are normal with the mean `Z c t` and the covariance `V = lam D + Z L L' Z'`, where
`lam = exp(s)` and `D = diag(exp(W tau))`. Each row is divided by the root of its D. Then `Z = Q R`, with orthonormal
columns in Q that are turned until `R L L' R' = diag(g)`. What Q leaves of X and of the residuals is X and r below.

    C = Q'X    (q, p)        a = Q'residuals    (q,)        b = R c    (q,)        rho = r'r
    h = 1 / (lam + g)        eps = h (a - b t)              omega = g h

So `V^-1 = (I - Q Q') / lam + Q diag(h) Q'`, and `V^-1 (residuals - Z c t) = phi'B / lam` for `phi = [1, lam eps]` and
`B = [r Q]'`. A node then costs nothing for each row.

Derivatives are taken in (beta, tau, k, c, the `pairs` of L L'). The Hessian is the posterior mean of the normal
density's, plus the posterior covariance of its score. With `m = dmean + dV V^-1 residuals` the former is
`-m' V^-1 m + tr(V^-1 dV V^-1 dV) / 2`, and a term in the second derivative of V. Stacks hold transposes.
"""

# ruff: noqa: E741  (l is the paper's letter)

from __future__ import annotations

from typing import NamedTuple

from dlong.jit import helper, kernel, out_of_line
from dlong.models.mels.integral_kernels import Integrand, Rule, integrate
from dlong.numerics import stacks
from dlong.numerics.arrays import Floats, Floats1, Floats2, Floats3, Ints, Ints2
from dlong.numerics.orthogonal import orthogonalise, rotate_to_orthogonal
from dlong.numerics.products import add_products
from dlong.numerics.simd import WIDTH, exp, fill, fma, load, sqrt, store
from dlong.numerics.stacks import (
    all_products,
    combine_rows,
    empty,
    flat,
    outer,
    scale_columns,
    scaled,
    times,
    view,
    wide,
)
from dlong.numerics.tiles import Columns, Subjects, Tile, new_buffer, over_rows, read_tile


class Point(NamedTuple):
    """Where the likelihood is evaluated. Vectors are matrices of one row."""

    residual: Floats2  # (-beta, 1)
    tau: Floats2
    k: float
    c: Floats2
    factor: Floats2  # L', (q, q)
    pairs: Ints2
    alpha: Floats2  # with a row, the first columns are U, and Z is U times `exp(U alpha / 2)`
    lanes: int  # the most subjects in a tile, so that their nodes stay in the cache


class PosteriorSums(NamedTuple):
    """Weighted sums over subjects, of posterior means. The symmetric ones hold their lower triangles."""

    terms: Floats2  # t t', for a subject's score, its log-likelihood, and 1
    flags: Floats1  # the inexact and the vanishing subjects, without weights
    spread: Floats2  # the score's posterior covariance
    inside: Floats2  # m'Q diag(h) Q'm
    scaled: Floats2  # m'Q Q'm / lam, for tau and k
    XX: Floats2  # the rest of minus the Hessian in beta,
    XW: Floats2  # in beta and tau,
    WW: Floats2  # and twice that in tau
    traces: Floats2  # tr(V^-1 dV V^-1 dV) within Q, for tau and the pairs
    k_row: Floats2  # the rest of the Hessian's row for k
    gradient: Floats2  # twice the derivative in every entry of L L'; this and the next only with `alpha`
    UU: Floats2  # the score of Z's first column times U, with that U


class _Subjects(NamedTuple):
    """A tile once it is projected."""

    integrand: Integrand
    projected: Floats  # [R C a]'
    B: Floats
    X: Floats
    U: Floats
    sums: Floats  # of W's columns


class _Nodes(NamedTuple):
    """(1 or q, nodes, lanes) each."""

    phi: Floats  # (1 + q)
    inverse: Floats  # 1 / lam
    h: Floats
    eps: Floats
    omega: Floats
    lam_h: Floats


@kernel
def likelihood_sums(columns: Columns, subjects: Subjects, point: Point, out: PosteriorSums, each: Floats2) -> None:
    """Add to `out` from the columns `[Z X y W]`. If `each` has rows, they get each subject's terms."""
    buffer, start = new_buffer(subjects, len(columns.kinds)), 0
    while start < len(subjects.sizes):
        tile = read_tile(buffer, columns, _some(subjects, start + point.lanes), start)
        own = _project(tile, point)
        rule = integrate(own.integrand)
        terms = _add_tile(tile, own, rule, _at_nodes(own.integrand, rule.t), point, out)
        for lane in range(tile.count):
            out.flags[0] += rule.inexact[0, 0, lane] * (tile.subject_roots[lane] > 0)
            out.flags[1] += rule.vanishing[0, 0, lane] * (tile.subject_roots[lane] > 0)
            for i in range(len(each)):
                each[i, start + lane] = terms[i, 0, lane]
        add_products(out.terms, flat(stacks.scale(terms, terms, tile.subject_roots)), flat(terms))
        start += tile.count


@kernel
def posteriors(columns: Columns, subjects: Subjects, point: Point, out: Floats3) -> None:
    """Fill `out`, (2 q + 3, q + 2, subjects), with posterior means, for `u = Z'V^-1 (residuals - Z c t)`.

    Its first rows have `v = [t, u, lam]`, then `v v'` about that mean, and then `Z'V^-1 Z`.
    """
    buffer, start, q = new_buffer(subjects, len(columns.kinds)), 0, len(point.factor)
    while start < len(subjects.sizes):
        tile = read_tile(buffer, columns, _some(subjects, start + point.lanes), start)
        own = _project(tile, point)
        rule = integrate(own.integrand)
        nodes, Rt, (_, count, lanes) = _at_nodes(own.integrand, rule.t), own.projected[:q], rule.t.shape
        v = empty(q + 2, count, lanes)
        scale_columns(v[:1], rule.t, nodes.phi[:1])
        stacks.times_into(v[1 : q + 1], Rt, nodes.eps)
        scale_columns(v[q + 1 :], stacks.exponentials(rule.t, point.k), nodes.phi[:1])
        mean = outer(rule.probability, v)
        v = stacks.minus(v, times(stacks.transposed(mean), nodes.phi[:1]))
        A = outer(all_products(Rt, outer(rule.probability, nodes.h)), Rt)
        row = 0
        for part in (mean, outer(all_products(rule.probability, v), v), A):
            for i in range(part.shape[0]):
                for j in range(part.shape[1]):
                    for lane in range(tile.count):
                        out[row + i, j, start + lane] = part[i, j, lane]
            row += len(part)
        start += tile.count


@helper
def _some(subjects: Subjects, stop: int) -> Subjects:
    return Subjects(subjects.starts, subjects.sizes[:stop], subjects.weights, subjects.weighted)


@helper
def _project(tile: Tile, point: Point) -> _Subjects:
    out_of_line()
    q, p, (_, n, lanes) = len(point.factor), point.residual.shape[1] - 1, tile.values.shape
    values, W, shared = tile.values[: q + p + 1], tile.values[q + p + 1 :], tile.shared
    Z, r = values[:q], values[q + p :]
    U = all_products(W[:1], Z[: q * len(point.alpha)])
    if len(U):
        scale_columns(Z, Z, stacks.exponentials(combine_rows(empty(1, n, lanes), point.alpha, U), 0.5))
    combine_rows(r, point.residual, values[q:])
    scale_columns(values, values, stacks.exponentials(combine_rows(empty(1, n, lanes), point.tau, W), -0.5))

    projected = orthogonalise(values, q, shared)
    RL = stacks.transposed(combine_rows(empty(q, q, lanes), point.factor, projected[:q]))
    turn = rotate_to_orthogonal(RL)
    projected, B = outer(projected, turn), empty(1 + q, n, lanes)
    scale_columns(B[:1], r, W[:1])
    stacks.times_into(B[1:], turn, Z)
    g, sums = empty(1, q, lanes), over_rows(shared, W, W[:1])
    for a in range(q):
        stacks.outer_into(view(g, (q, 1, lanes))[a : a + 1], RL[a : a + 1], RL[a : a + 1])
    b = combine_rows(empty(1, q, lanes), point.c, projected[:q])
    integrand = Integrand(point.k, sums[:1], over_rows(shared, r, r), projected[q + p :], b, g)
    return _Subjects(integrand, projected, B, values[q : q + p], U, sums)


@helper
def _at_nodes(f: Integrand, t: Floats) -> _Nodes:
    out_of_line()
    q, (_, count, lanes), one = f.g.shape[1], t.shape, fill(1.0)
    room = empty(5 * q + 2, count, lanes)
    phi, rest = room[: q + 1], room[q + 2 :]
    out = _Nodes(phi, room[q + 1 : q + 2], rest[:q], rest[q : 2 * q], rest[2 * q : 3 * q], rest[3 * q :])
    for j in range(count):
        for s in range(0, lanes, WIDTH):
            node = load(t, (0, j, s))
            lam = exp(fill(f.k) * node)
            store(phi, (0, j, s), one)
            store(out.inverse, (0, j, s), one / lam)
            for a in range(q):
                g = load(f.g, (0, a, s))
                h = one / (lam + g)
                eps = h * (load(f.a, (0, a, s)) - load(f.b, (0, a, s)) * node)
                store(phi, (a + 1, j, s), lam * eps)
                store(out.h, (a, j, s), h)
                store(out.eps, (a, j, s), eps)
                store(out.omega, (a, j, s), g * h)
                store(out.lam_h, (a, j, s), lam * h)
    return out


@helper
def _add_tile(tile: Tile, own: _Subjects, rule: Rule, nodes: _Nodes, point: Point, out: PosteriorSums) -> Floats:
    """Add all but the subjects' terms, and return those."""
    q, p, l, K = len(point.factor), len(own.X), len(own.sums), len(point.pairs)
    (_, n, lanes), B, X, W = tile.values.shape, own.B, own.X, tile.values[q + p + 1 :]
    WB = over_rows(tile.shared, all_products(W, B), B)  # B diag(w) B' for each column of W, one below the other
    QdVQ = _within_Q(WB, own.projected[:q], point.pairs)
    terms = _add_nodes(own, rule, nodes, over_rows(tile.shared, X, B[:1]), WB, QdVQ, tile.subject_roots, point, out)

    # The traces. For tau, V^-1 dV is `lam h` or, less the identity, `-omega`.
    mass = scaled(scaled(rule.probability, tile.subject_roots), tile.subject_roots)
    of_tau, of_pairs, mass_h = QdVQ[:l], QdVQ[l:], all_products(mass, nodes.h)
    weighted = empty(l + K, q * q, lanes)
    shares = view(outer(all_products(mass, nodes.omega), nodes.omega), (1, q * q, lanes))
    add_products(out.traces[:l], wide(scale_columns(weighted[:l], of_tau, shares)), wide(of_tau))
    scale_columns(weighted[:l], of_tau, view(outer(mass_h, nodes.lam_h), (1, q * q, lanes)))
    scale_columns(weighted[l:], of_pairs, view(outer(mass_h, nodes.h), (1, q * q, lanes)))
    add_products(out.traces[l:], wide(of_pairs), wide(weighted))

    # Sums over rows. The first row of Phi gives the posterior mean of `V^-1 (residuals - Z c t)`.
    mass = scaled(scaled(rule.probability, tile.row_roots), tile.row_roots)
    Phi, omega = outer(all_products(all_products(mass, nodes.inverse), nodes.phi), nodes.phi), outer(nodes.omega, mass)
    for s in range(0, lanes, WIDTH):
        for a in range(q):
            store(Phi, (a + 1, a + 1, s), load(Phi, (a + 1, a + 1, s)) + load(omega, (a, 0, s)))
    PhiB, squares = times(Phi, B), empty(1, n, lanes)
    for i in range(0, squares.size, WIDTH):
        entry = fill(0.0)
        for a in range(q + 1):
            entry = fma(load(PhiB, (a, 0, i)), load(B, (a, 0, i)), entry)
        store(squares, (0, 0, i), entry)
    add_products(out.WW, wide(all_products(squares, W)), wide(W))
    add_products(out.XW, wide(X), wide(all_products(PhiB[:1], W)))
    for s in range(0, lanes, WIDTH):
        store(Phi, (0, 0, s), sqrt(load(Phi, (0, 0, s))))
    add_products(out.XX, wide(stacks.scale(X, X, Phi[0, 0])), wide(X))
    if len(own.U):
        _add_between(tile, own, rule, nodes, point, out)
    return terms


@helper
def _within_Q(WB: Floats, Rt: Floats, pairs: Ints) -> Floats:
    """`vec(Q' dV Q)` for each entry of tau, without the factor `lam`, and for each pair."""
    out_of_line()
    q, _, lanes = Rt.shape
    l = len(WB) // (q + 1)
    out = empty(l + len(pairs), q * q, lanes)
    for a in range(q):
        for b in range(q):
            for s in range(0, lanes, WIDTH):
                for i in range(l):
                    store(out, (i, a * q + b, s), load(WB, (i * (q + 1) + a + 1, b + 1, s)))
                for i in range(len(pairs)):
                    x, y = pairs[i, 0], pairs[i, 1]
                    entry = load(Rt, (x, a, s)) * load(Rt, (y, b, s)) + load(Rt, (y, a, s)) * load(Rt, (x, b, s))
                    store(out, (l + i, a * q + b, s), entry * fill(0.5 if x == y else 1.0))
    return out


@helper
def _add_nodes(
    own: _Subjects,
    rule: Rule,
    nodes: _Nodes,
    Xr: Floats,
    WB: Floats,
    QdVQ: Floats,
    roots: Floats,
    point: Point,
    out: PosteriorSums,
) -> Floats:
    """Add what is summed over nodes, and return the subjects' terms. k acts as tau's intercept does, times t."""
    out_of_line()
    q, p, l, K = len(point.factor), len(Xr), len(own.sums), len(point.pairs)
    (_, count, lanes), size, projected = rule.t.shape, p + l + 1 + q + K, own.projected
    k, half, zero = p + l, fill(0.5), fill(0.0)
    scores, m, m_scaled = empty(size, count, lanes), empty(size, q * count, lanes), empty(l + 1, q * count, lanes)
    k_row, terms, weights = empty(size, 1, lanes), empty(size + 2, 1, lanes), empty(2, q, WIDTH)
    N, dV_eps = times(WB, nodes.phi), times(view(QdVQ[l:], (K * q, q, lanes)), nodes.eps)
    for s in range(0, lanes, WIDTH):
        weight = load(roots, (s,)) * load(roots, (s,))
        for i in range(size):
            store(k_row, (i, 0, s), zero)
        for j in range(count):
            t, inverse = load(rule.t, (0, j, s)), load(nodes.inverse, (0, j, s))
            mass = weight * load(rule.probability, (0, j, s))
            mass_t, root_scaled = mass * t, sqrt(mass * inverse)
            for a in range(q):
                store(weights, (0, a, 0), sqrt(mass * load(nodes.h, (a, j, s))))
                store(weights, (1, a, 0), load(nodes.eps, (a, j, s)))
            for i in range(p + q):  # beta, and c, which acts as the coefficients of Z t
                place, column, factor = (i, q + i, fill(1.0)) if i < p else (i + l + 1, i - p, t)
                score = load(Xr, (i, 0, s)) * inverse if i < p else zero
                store(k_row, (place, 0, s), load(k_row, (place, 0, s)) - mass_t * score)
                for a in range(q):
                    entry = factor * load(projected, (column, a, s))
                    score = fma(entry, load(weights, (1, a, 0)), score)
                    store(m, (place, a * count + j, s), entry * load(weights, (0, a, 0)))
                store(scores, (place, j, s), score)
            for i in range(l + 1):
                column, factor = (i, fill(1.0)) if i < l else (0, t)
                squares, trace = load(N, (column * (q + 1), j, s)) * inverse, zero
                for a in range(q):
                    entry, omega = load(N, (column * (q + 1) + a + 1, j, s)), load(nodes.omega, (a, j, s))
                    share = omega * load(QdVQ, (column, a * q + a, s))
                    squares, trace = fma(entry, load(weights, (1, a, 0)), squares + share), fma(omega, share, trace)
                    store(m, (p + i, a * count + j, s), factor * entry * load(weights, (0, a, 0)))
                    store(m_scaled, (i, a * count + j, s), factor * entry * root_scaled)
                store(scores, (p + i, j, s), half * factor * (squares - load(own.sums, (column, 0, s))))
                store(k_row, (p + i, 0, s), fma(half * mass_t * factor, trace - squares, load(k_row, (p + i, 0, s))))
            for i in range(K):
                place, score, trace = k + 1 + q + i, zero, zero
                for a in range(q):
                    entry = load(dV_eps, (i * q + a, j, s))
                    share = load(nodes.h, (a, j, s)) * load(QdVQ, (l + i, a * q + a, s))
                    score = fma(entry, load(weights, (1, a, 0)), score - share)
                    trace = fma(load(nodes.lam_h, (a, j, s)), share, trace)
                    store(m, (place, a * count + j, s), entry * load(weights, (0, a, 0)))
                store(scores, (place, j, s), half * score)
                store(k_row, (place, 0, s), fma(half * mass_t, trace, load(k_row, (place, 0, s))))
        log_d = zero
        for i in range(l):
            log_d = fma(fill(point.tau[0, i]), load(own.sums, (i, 0, s)), log_d)
        store(terms, (size, 0, s), load(rule.log_integral, (0, 0, s)) - half * log_d)
        store(terms, (size + 1, 0, s), fill(1.0))

    stacks.outer_into(terms[:size], scores, rule.probability)
    for j in range(count):
        for s in range(0, lanes, WIDTH):
            root = load(roots, (s,)) * sqrt(load(rule.probability, (0, j, s)))
            for i in range(size):
                store(scores, (i, j, s), root * (load(scores, (i, j, s)) - load(terms, (i, 0, s))))
    add_products(out.spread, wide(scores), wide(scores))
    add_products(out.inside, wide(m), wide(m))
    add_products(out.scaled, wide(m_scaled), wide(m_scaled))
    add_products(out.k_row, flat(k_row), flat(terms[size + 1 :]))
    return terms


@helper
def _add_between(tile: Tile, own: _Subjects, rule: Rule, nodes: _Nodes, point: Point, out: PosteriorSums) -> None:
    """What the second derivative of Z's first column needs. Only that column has an effect, `gamma`."""
    out_of_line()
    q, (_, count, lanes), roots = len(point.factor), rule.t.shape, tile.subject_roots
    Rt, variance = own.projected[:q], fill(point.factor[0, 0] ** 2)
    u, Rh = times(Rt, nodes.eps), all_products(Rt, outer(rule.probability, nodes.h))
    gradient = stacks.minus(outer(all_products(rule.probability, u), u), outer(Rh, Rt))
    add_products(out.gradient, flat(scaled(gradient, roots)), view(roots, (1, lanes)))

    # A row's score is the posterior mean of `gamma V^-1 (residuals - Z c t)`, less `variance V^-1 Z`.
    gamma = empty(1, count, lanes)
    for i in range(0, gamma.size, WIDTH):
        mean = fma(fill(point.c[0, 0]), load(rule.t, (0, 0, i)), variance * load(u, (0, 0, i)))
        store(gamma, (0, 0, i), mean * load(rule.probability, (0, 0, i)) * load(nodes.inverse, (0, 0, i)))
    along = outer(gamma, nodes.phi)
    for s in range(0, lanes, WIDTH):
        for a in range(q):
            store(along, (0, a + 1, s), load(along, (0, a + 1, s)) - variance * load(Rh, (0, a, s)))
    scores = all_products(times(scaled(along, tile.row_roots), own.B), times(scaled(Rt[:1], tile.row_roots), own.B[1:]))
    add_products(out.UU, wide(all_products(scores, own.U)), wide(own.U))
