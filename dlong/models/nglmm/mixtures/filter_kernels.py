"""One subject given its mixing variables, when all is normal: the filter, the smoother, and the scores.

A subject is a row of sites. Each has a cell of the mesh, or an outcome, or first the one and then the other. A forward
pass keeps the state's law given the earlier outcomes. A backward pass carries the later ones as the information
`exp(j'x - x'Jx / 2)`. The random effects are `L e`, and the columns of `Z L` are filtered beside the residuals.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from dlong.jit import lean
from dlong.models.nglmm.kernels import Pair, Triple, congruence
from dlong.models.nglmm.mixtures.cell_kernels import (
    GAMMA,
    SLOPES,
    SYMMETRIC,
    apply,
    carry,
    determinant,
    fill_cells,
    form,
    fuse,
    read_cell,
    trace,
    turned,
)
from dlong.models.nglmm.mixtures.law_kernels import shape_score
from dlong.numerics.arrays import Floats, Floats1, Floats2, Floats3, Floats4, Ints1

#: A point holds these, and then beta, the effects' skewness `L^-1 mu`, and L by rows. Scores lie in the same order.
#: Those of the first six are in their logarithms, and those of L in the D of `L (I + D) L'`.
VAR_DRIVER, KAPPA, VAR_NOISE, NU_DRIVER, NU_NOISE, NU_EFFECTS, MU_DRIVER, MU_NOISE, BETA = range(9)
#: The columns of the mixing variables, which have a row for each site. That of the effects is in the first row.
DRIVER, NOISE, EFFECTS = range(3)
#: The variance of B at its start, and one over that of its end.
FLAT = 1e30
ZERO = (0.0, 0.0, 0.0)


class Laws(NamedTuple):
    """The kind of process, and the mixing law of each part."""

    kind: int
    driver: int
    noise: int
    effects: int
    by_subject: bool  # whether a subject's rows share the noise's mixing variable


class Series(NamedTuple):
    """Subjects on their meshes. An outcome that is NaN is not seen."""

    offsets: Ints1  # of the sites
    lengths: Floats1  # of each site's cell, or zero
    rows: Ints1  # each site's row, or -1
    X: Floats2  # (rows, p)
    Z: Floats2  # (rows, q)
    y: Floats1


class Work(NamedTuple):
    """Room for one subject. There are q + 1 columns, of which the residuals come last."""

    cells: Floats2  # (sites, CELL_WIDTH)
    values: Floats2  # (sites, columns), where a residual of NaN marks a site with nothing to see
    variances: Floats3  # (sites, 2, 3): of the state before the site's cell, and after it
    means: Floats4  # (sites, 2, columns, 2): likewise
    gram: Floats2  # (columns, columns)
    mixes: Floats2  # (columns, columns): rows that combine the columns, to a root of e's variance and e's residual
    carried: Floats2  # (columns, 2)
    found: Floats2  # (sites, 5 + 2 columns): the posterior of the noise, the driver, and the state


@lean
def load(laws: Laws, series: Series, i: int, point: Floats, work: Work, with_cells: bool) -> None:
    """Fill in subject i's values at a point."""
    start, stop, X, Z, values = series.offsets[i], series.offsets[i + 1], series.X, series.Z, work.values
    p, q = X.shape[1], Z.shape[1]
    if with_cells:
        fill_cells(laws.kind, series.lengths[start:stop], point[KAPPA], work.cells)
    for k in range(stop - start):
        row, residual = series.rows[start + k], math.nan
        if row >= 0:
            residual = series.y[row]
            for a in range(p):
                residual -= X[row, a] * point[BETA + a]
            for b in range(q):
                total = 0.0
                for a in range(q):
                    total += Z[row, a] * point[BETA + p + q * (1 + a) + b]
                values[k, b] = total
        values[k, q] = residual


@lean
def run_filter(laws: Laws, lengths: Floats, point: Floats, v: Floats, work: Work) -> None:
    """The forward pass, which ends with e's posterior in `mixes`."""
    values, variances, means, gram, m = work.values, work.variances, work.means, work.gram, work.carried
    q, c, n = len(gram) - 1, 1.0 if laws.kind == SYMMETRIC else 0.0, len(lengths)
    for a in range(q + 1):
        m[a, 0] = m[a, 1] = 0.0
        for b in range(q + 1):
            gram[a, b] = 0.0
    P = (0.0, 0.0, c * FLAT)
    for k in range(n):
        for side in range(2):
            if side and lengths[k]:
                (T, g, C), size = read_cell(work.cells, k, 0), point[VAR_DRIVER] * v[k, DRIVER]
                P, drift = (
                    congruence(T, P, (size * C[0], size * C[1], size * C[2])),
                    point[MU_DRIVER] * (v[k, DRIVER] - 1),
                )
                for a in range(q + 1):
                    m[a, 0], m[a, 1] = apply(T, (m[a, 0], m[a, 1]))
                m[q, 0] += drift * g[0]
                m[q, 1] += drift * g[1]
            variances[k, side, 0], variances[k, side, 1], variances[k, side, 2] = P
            for a in range(q + 1):
                means[k, side, a, 0], means[k, side, a, 1] = m[a, 0], m[a, 1]
        is_end = c > 0 and k == n - 1
        if is_end or not math.isnan(values[k, q]):
            R, gain = 1 / FLAT if is_end else point[VAR_NOISE] * v[k, NOISE], (P[0] + c * P[1], P[1] + c * P[2])
            scale, d = 1 / (gain[0] + c * gain[1] + R), determinant(P)
            for a in range(q + 1):
                y = 0.0 if is_end else values[k, a] - (point[MU_NOISE] * (v[k, NOISE] - 1) if a == q else 0.0)
                work.mixes[0, a] = innovation = y - m[a, 0] - c * m[a, 1]
                for b in range(a + 1):
                    gram[a, b] += innovation * scale * work.mixes[0, b]
                unseen = gain[0] * m[a, 1] - gain[1] * m[a, 0]
                m[a, 0] = (R * m[a, 0] + gain[0] * y - c * unseen) * scale
                m[a, 1] = (R * m[a, 1] + gain[1] * y + unseen) * scale
            P = (R * P[0] + c * d) * scale, (R * P[1] - c * d) * scale, (R * P[2] + d) * scale
    _effects(point[len(point) - q * (q + 1) :], v[0, EFFECTS], gram, work.mixes)


@lean
def _effects(skew: Floats, v: float, gram: Floats, mixes: Floats) -> None:
    """For `e ~ N(skew (v - 1), v I)`: a root of its posterior variance in the first rows, and last `(-mean, 1)`."""
    q = len(gram) - 1
    for a in range(q):  # the precision's Cholesky factor takes the place of the gram, and its inverse goes to `mixes`
        for b in range(a + 1):
            total = gram[a, b] + (1 / v if a == b else 0.0)
            for j in range(b):
                total -= gram[a, j] * gram[b, j]
            gram[a, b] = math.sqrt(max(total, 1 / v)) if a == b else total / gram[b, b]
        for b in range(q + 1):
            total = 1.0 if a == b else 0.0
            for j in range(a):
                total -= gram[a, j] * mixes[j, b]
            mixes[a, b] = total / gram[a, a]
    for b in range(q + 1):
        mixes[q, b] = 1.0 if b == q else 0.0
    for a in range(q):
        total = 0.0
        for b in range(q):
            total += mixes[a, b] * (gram[q, b] + skew[b] * (v - 1) / v)
        for b in range(q):
            mixes[q, b] -= total * mixes[a, b]


@lean
def mixed_mean(work: Work, k: int, side: int, a: int) -> Pair:
    """The filtered mean of the combination a of the columns."""
    first = second = 0.0
    for b in range(len(work.mixes)):
        first += work.mixes[a, b] * work.means[k, side, b, 0]
        second += work.mixes[a, b] * work.means[k, side, b, 1]
    return first, second


@lean
def mixed_value(work: Work, k: int, a: int) -> float:
    """Its value."""
    total = 0.0
    for b in range(len(work.mixes)):
        total += work.mixes[a, b] * work.values[k, b]
    return total


@lean
def variance_at(work: Work, k: int, side: int) -> Triple:
    """The filtered variance."""
    return work.variances[k, side, 0], work.variances[k, side, 1], work.variances[k, side, 2]


@lean
def information_of(laws: Laws, part: int, count: int) -> float:
    """About how well the data knows the logarithm of a part's mixing variable, given the rows or the effects."""
    if part == DRIVER:
        return 0.0
    return 0.4 * count if part == EFFECTS or laws.by_subject else 0.4


@lean
def run_smoother(laws: Laws, lengths: Floats, point: Floats, v: Floats, work: Work, scores: Floats) -> None:
    """After the filter, the backward pass. It sets all scores but beta's, which is `X'u`.

    For each site, `found` gets u, which is `Var(y)^-1 (y - E y)`; the mean of the cell's increment over its root
    length; the state's variance given e; and the state's mean for each row of `mixes`.
    """
    found, j, q, c = work.found, work.carried, len(work.mixes) - 1, 1.0 if laws.kind == SYMMETRIC else 0.0
    for a in range(len(scores)):
        scores[a] = 0.0
    for a in range(q + 1):
        j[a, 0] = j[a, 1] = 0.0
    J, seen, noise_slope = (c * FLAT, c * FLAT, c * FLAT), 0, 0.0
    for k in range(len(lengths) - 1, -1, -1):
        P, is_seen = variance_at(work, k, 1), not math.isnan(work.values[k, q])
        (S, scale), R, shift = fuse(P, J), point[VAR_NOISE] * v[k, NOISE], point[MU_NOISE] * (v[k, NOISE] - 1)
        gain = S[0] + c * S[1], S[1] + c * S[2]
        D, u, squares = 1 / (gain[0] + c * gain[1] + R) if is_seen else 0.0, 0.0, 0.0
        for a in range(q + 1):
            x = carry(P, mixed_mean(work, k, 1, a), J, (-j[a, 0], -j[a, 1]), scale)
            if is_seen:
                y = mixed_value(work, k, a) - (shift if a == q else 0.0)
                u = (y - x[0] - c * x[1]) * D
                j[a, 0], j[a, 1], squares = j[a, 0] + y / R, j[a, 1] + c * y / R, squares + u * u
            found[k, 5 + 2 * a], found[k, 6 + 2 * a] = x[0] + gain[0] * u, x[1] + gain[1] * u
        found[k, 0], found[k, 1], found[k, 2] = u, 0.0, S[0] - gain[0] * gain[0] * D
        found[k, 3], found[k, 4] = S[1] - gain[0] * gain[1] * D, S[2] - gain[1] * gain[1] * D
        if is_seen:
            J, own, seen = (J[0] + 1 / R, J[1] + c / R, J[2] + c / R), R * (squares - D) / 2, seen + 1
            scores[VAR_NOISE] += own
            scores[MU_NOISE] += (v[k, NOISE] - 1) * u
            noise_slope += own + point[MU_NOISE] * v[k, NOISE] * u
            if not laws.by_subject:
                own, drift = shape_score(laws.noise, point[NU_NOISE], v[k, NOISE], information_of(laws, NOISE, 1))
                scores[NU_NOISE], noise_slope = scores[NU_NOISE] + own + drift * noise_slope, 0.0
        if lengths[k]:
            J = _cross_cell(laws, lengths[k], point, v[k, DRIVER], work, k, J, scores)
    if laws.by_subject:
        own, drift = shape_score(laws.noise, point[NU_NOISE], v[0, NOISE], information_of(laws, NOISE, seen))
        scores[NU_NOISE] = own + drift * noise_slope
    _score_effects(laws, point, v[0, EFFECTS], work.mixes, scores)


@lean
def _cross_cell(
    laws: Laws, length: float, point: Floats, v: float, work: Work, k: int, J: Triple, scores: Floats
) -> Triple:
    """Add a cell's scores, and take the information back to its start.

    With the state's mean m and variance P after the cell, the log-likelihood changes by `r'dm + tr(E dP) / 2`.
    """
    (T, g, C), j, q, has_kappa = read_cell(work.cells, k, 0), work.carried, len(work.mixes) - 1, point[KAPPA] > 0
    P, size, drift = variance_at(work, k, 1), point[VAR_DRIVER] * v, point[MU_DRIVER] * (v - 1)
    Q, (dT, dg, dC) = (size * C[0], size * C[1], size * C[2]), read_cell(work.cells, k, SLOPES)
    (N, scale), (blurred, blur), r = fuse(J, P), fuse(J, Q), (0.0, 0.0)
    E = -N[0], -N[1], -N[2]
    for a in range(q + 1):
        own, shift = (j[a, 0], j[a, 1]), drift if a == q else 0.0
        r = carry(J, own, P, mixed_mean(work, k, 1, a), scale)
        E = E[0] + r[0] * r[0], E[1] + r[0] * r[1], E[2] + r[1] * r[1]
        j[a, 0], j[a, 1] = apply(turned(T), carry(J, own, Q, (shift * g[0], shift * g[1]), blur))
        if has_kappa:
            dm = apply(dT, mixed_mean(work, k, 0, a))
            scores[KAPPA] += r[0] * (dm[0] + shift * dg[0]) + r[1] * (dm[1] + shift * dg[1])
    along, spread, gamma = g[0] * r[0] + g[1] * r[1], trace(E, Q) / 2, work.cells[k, GAMMA]
    own_score, own_drift = shape_score(laws.driver, point[NU_DRIVER] * abs(length), v, information_of(laws, DRIVER, 1))
    scores[VAR_DRIVER] += spread
    scores[MU_DRIVER] += (v - 1) * along
    scores[NU_DRIVER] += own_score + own_drift * (spread + point[MU_DRIVER] * v * along)
    work.found[k, 1] = drift * gamma + size * along / gamma
    if has_kappa:
        before = variance_at(work, k, 0)
        scores[KAPPA] += size * trace(E, dC) / 2 + (dT[3] / T[3] if laws.kind == SYMMETRIC else 0.0)
        scores[KAPPA] += form(before, (dT[0], dT[1]), apply(turned(T), (E[0], E[1])))
        scores[KAPPA] += form(before, (dT[2], dT[3]), apply(turned(T), (E[1], E[2])))
    return congruence(turned(T), blurred, ZERO)


@lean
def _score_effects(laws: Laws, point: Floats, v: float, mixes: Floats, scores: Floats) -> None:
    q, slope = len(mixes) - 1, 0.0
    at = len(point) - q * (q + 1)
    for a in range(q):
        r = (-mixes[q, a] - point[at + a] * (v - 1)) / v
        scores[at + a], slope = (v - 1) * r, slope + v * point[at + a] * r
        for b in range(q):
            total = r * (-mixes[q, b] - point[at + b] * (v - 1)) - (1.0 if a == b else 0.0)
            for j in range(q):
                total += mixes[j, a] * mixes[j, b] / v
            scores[at + q * (1 + a) + b] = total / 2
        slope += scores[at + q * (1 + a) + a]
    own, drift = shape_score(laws.effects, point[NU_EFFECTS], v, information_of(laws, EFFECTS, q))
    scores[NU_EFFECTS] = own + drift * slope
