"""Drawing one subject's mixing variables given its outcomes, and drawing a subject afresh.

A sweep draws the effects with the process integrated out. It then goes back through the sites. At each it draws the
noise or the driver's increment with all the rest of the process integrated out, and the mixing variable given that.
"""

from __future__ import annotations

import math

from dlong.jit import lean
from dlong.models.nglmm.kernels import EXPONENTIAL, WALK, Pair, Triple, congruence
from dlong.models.nglmm.mixtures.cell_kernels import (
    GAMMA,
    SYMMETRIC,
    apply,
    carry,
    determinant,
    form,
    fuse,
    read_cell,
    turned,
)
from dlong.models.nglmm.mixtures.filter_kernels import (
    DRIVER,
    EFFECTS,
    FLAT,
    MU_DRIVER,
    MU_NOISE,
    NOISE,
    NU_DRIVER,
    NU_EFFECTS,
    NU_NOISE,
    VAR_DRIVER,
    VAR_NOISE,
    ZERO,
    Laws,
    Work,
    mixed_mean,
    mixed_value,
    run_filter,
    run_smoother,
    variance_at,
)
from dlong.models.nglmm.mixtures.handover_kernels import hand_over
from dlong.models.nglmm.mixtures.law_kernels import CAUCHY, NORMAL, conditional, prior
from dlong.numerics.arrays import Array, Floats
from dlong.numerics.variates import normal, uniform

#: While a chain warms up, residuals grow from so many deviations, by this factor in each sweep.
_ORDINARY, _GROWTH, _MOST_STEPS = 1.5, 1.06, 400


@lean
def sweep(
    stream: Array, laws: Laws, lengths: Floats, point: Floats, v: Floats, work: Work, spare: Work, scores: Floats
) -> None:
    """From the filter's results for v to those for a new v. `spare` and `scores` are overwritten."""
    q, c = len(work.mixes) - 1, 1.0 if laws.kind == SYMMETRIC else 0.0
    _draw_effects(stream, laws, point, v, work.mixes)
    if laws.driver != NORMAL and laws.kind != SYMMETRIC:
        hand_over(stream, laws, lengths, point, v, work, spare)
    own_noise, own_driver = laws.noise != NORMAL and not laws.by_subject, laws.driver != NORMAL
    J, j, mu = (c * FLAT, c * FLAT, c * FLAT), (0.0, 0.0), point[MU_NOISE]
    for k in range(len(lengths) - 1 if own_noise or own_driver else -1, -1, -1):
        if not math.isnan(work.values[k, q]):
            y = mixed_value(work, k, q)
            if own_noise:
                P = variance_at(work, k, 1)
                S, scale = fuse(P, J)
                x = carry(P, mixed_mean(work, k, 1, q), J, (-j[0], -j[1]), scale)
                v[k, NOISE] = _draw_noise(
                    stream, laws, point, v[k, NOISE], y - x[0] - c * x[1], form(S, (1.0, c), (1.0, c))
                )
            weight, y = 1 / (point[VAR_NOISE] * v[k, NOISE]), y - mu * (v[k, NOISE] - 1)
            J, j = (J[0] + weight, J[1] + c * weight, J[2] + c * weight), (j[0] + y * weight, j[1] + c * y * weight)
        if lengths[k]:
            if own_driver:
                v[k, DRIVER] = _draw_driver(stream, laws, lengths[k], point, v[k, DRIVER], work, k, J, j)
            (T, g, C), size = read_cell(work.cells, k, 0), point[VAR_DRIVER] * v[k, DRIVER]
            Q, drift = (size * C[0], size * C[1], size * C[2]), point[MU_DRIVER] * (v[k, DRIVER] - 1)
            blurred, scale = fuse(J, Q)
            j = apply(turned(T), carry(J, j, Q, (drift * g[0], drift * g[1]), scale))
            J = congruence(turned(T), blurred, ZERO)
    if laws.by_subject:
        _draw_shared_noise(stream, laws, lengths, point, v, work, spare, scores)
    run_filter(laws, lengths, point, v, work)


@lean
def warm_up(
    stream: Array, laws: Laws, lengths: Floats, point: Floats, v: Floats, work: Work, spare: Work, scores: Floats
) -> None:
    """Start a chain anew, and end with the filter's results.

    A gross error can pass for two jumps, and a jump for a run of errors. A chain that began with the wrong one would
    hardly leave it. So the residuals are shrunk until none stands out, and grow back while the chain runs.
    """
    q, largest = len(work.mixes) - 1, 0.0
    for k in range(len(lengths)):
        v[k, DRIVER] = 2 * abs(lengths[k]) if laws.driver == CAUCHY and lengths[k] else 1.0
        v[k, NOISE] = v[k, EFFECTS] = 1.0
    run_filter(laws, lengths, point, v, work)
    if laws.driver == NORMAL:
        return
    run_smoother(laws, lengths, point, v, work, scores)
    for k in range(len(lengths)):
        noise, driver = work.found[k, 0] ** 2 * point[VAR_NOISE], work.found[k, 1] ** 2 / point[VAR_DRIVER]
        largest, spare.found[k, 1] = max(largest, noise, driver / v[k, DRIVER]), work.values[k, q]
    steps = math.log(largest / _ORDINARY**2) / (2 * math.log(_GROWTH)) if _ORDINARY**2 < largest < math.inf else 0.0
    for step in range(int(min(steps, _MOST_STEPS)), -1, -1):
        for k in range(len(lengths)):
            work.values[k, q] = spare.found[k, 1] / _GROWTH**step
        run_filter(laws, lengths, point, v, work)
        sweep(stream, laws, lengths, point, v, work, spare, scores)


@lean
def _draw_effects(stream: Array, laws: Laws, point: Floats, v: Floats, mixes: Floats) -> None:
    """The last row of `mixes` becomes the residual of a draw of e."""
    q, skews, squares = len(mixes) - 1, 0.0, 0.0
    for a in range(q):
        z = normal(stream)
        for b in range(q):
            mixes[q, b] += z * mixes[a, b]
    if laws.effects != NORMAL:
        for a in range(q):
            skew = point[len(point) - q * (q + 1) + a]
            skews, squares = skews + skew * skew, squares + (skew - mixes[q, a]) ** 2
        v[0, EFFECTS] = conditional(stream, laws.effects, point[NU_EFFECTS], float(q), skews, squares)


@lean
def _draw_noise(stream: Array, laws: Laws, point: Floats, v: float, residual: float, spread: float) -> float:
    """The other outcomes leave this residual, and give the level the variance `spread`."""
    mu, R = point[MU_NOISE], point[VAR_NOISE] * v
    share = R / (R + max(spread, 0.0))
    shifted = mu * v + share * (residual - mu * (v - 1)) + math.sqrt(share * max(spread, 0.0)) * normal(stream)
    return conditional(
        stream, laws.noise, point[NU_NOISE], 1.0, mu * mu / point[VAR_NOISE], shifted**2 / point[VAR_NOISE]
    )


@lean
def _given(A: Triple, b: Pair, skew: float, v: float) -> tuple[Pair, Triple, float, float]:
    """For `xi ~ N(skew v e1, v I)` with the likelihood `exp(b'xi - xi'A xi / 2)`: its mean and variance given that,
    and the likelihood of v, as the root of one factor and the logarithm of another."""
    mean, scale = skew * v, 1 / (1 + v * (max(A[0] + A[2], 0.0) + v * determinant(A)))
    S = v * scale * (1 + v * A[2]), -v * scale * v * A[1], v * scale * (1 + v * A[0])
    left = b[0] - A[0] * mean, b[1] - A[1] * mean
    move = apply((S[0], S[1], S[1], S[2]), left)
    return (mean + move[0], move[1]), S, scale, (mean * (b[0] + left[0]) + left[0] * move[0] + left[1] * move[1]) / 2


@lean
def _draw_driver(
    stream: Array, laws: Laws, length: float, point: Floats, v: float, work: Work, k: int, J: Triple, j: Pair
) -> float:
    """Gibbs's step moves `log v` by about one, and the law of a short cell's spans far more. So a draw from that law is
    proposed first, which the data seldom objects to. Gibbs's step finds the jumps that such a draw would not."""
    (T, g, _), gamma, mu = read_cell(work.cells, k, 0), work.cells[k, GAMMA], point[MU_DRIVER]
    P, m = congruence(T, variance_at(work, k, 0), ZERO), apply(T, mixed_mean(work, k, 0, len(work.mixes) - 1))
    (N, scale), tau = fuse(J, P), math.sqrt(point[VAR_DRIVER])
    G = tau / gamma * g[0], tau / gamma * g[1], tau * work.cells[k, GAMMA + 1], tau * work.cells[k, GAMMA + 2]
    A, b = congruence(G, N, ZERO), apply(G, carry(J, j, P, (m[0] - mu * g[0], m[1] - mu * g[1]), scale))
    shape, skew = point[NU_DRIVER] * abs(length), mu * gamma / tau

    proposal = prior(stream, laws.driver, shape)
    here, there = _given(A, b, skew, v), _given(A, b, skew, proposal)
    if uniform(stream) ** 2 * here[2] < there[2] * math.exp(2 * (there[3] - here[3])):
        here, v = there, proposal
    # The choice must not depend on v. `b'b` over the trace is the squared evidence of a jump, in standard errors.
    if b[0] * b[0] + b[1] * b[1] < 3 * (A[0] + A[2]) and A[0] + A[2] < 1 and uniform(stream) > 0.1:
        return v
    (mean, S, scale, _), z = here, normal(stream)
    first = mean[0] + math.sqrt(S[0]) * z
    if laws.kind in (WALK, EXPONENTIAL):
        return conditional(stream, laws.driver, shape, 1.0, skew * skew, first * first)
    second = mean[1] + (S[1] * z + v * math.sqrt(scale) * normal(stream)) / math.sqrt(S[0])
    return conditional(stream, laws.driver, shape, 2.0, skew * skew, first * first + second * second)


@lean
def _draw_shared_noise(
    stream: Array, laws: Laws, lengths: Floats, point: Floats, v: Floats, work: Work, spare: Work, scores: Floats
) -> None:
    """All noise at once: that of a simulated subject, plus the smoothed noise of the difference in outcomes."""
    q, mu, shared = len(work.mixes) - 1, point[MU_NOISE], v[0, NOISE]
    draw_outcomes(stream, laws, lengths, point, v, work, 0.0, spare.values)
    for k in range(len(lengths)):
        spare.found[k, 0] = work.values[k, q]
        work.values[k, q] -= spare.values[k, 0] + spare.values[k, 1]
    run_filter(laws, lengths, point, v, work)
    run_smoother(laws, lengths, point, v, work, scores)
    count = squares = 0.0
    for k in range(len(lengths)):
        work.values[k, q] = spare.found[k, 0]
        if not math.isnan(work.values[k, q]):
            shifted = mu * shared + spare.values[k, 1] + point[VAR_NOISE] * shared * work.found[k, 0]
            count, squares = count + 1, squares + shifted * shifted / point[VAR_NOISE]
    shared = conditional(stream, laws.noise, point[NU_NOISE], count, count * mu * mu / point[VAR_NOISE], squares)
    for k in range(len(lengths)):
        v[k, NOISE] = shared


@lean
def draw_mixing(stream: Array, laws: Laws, lengths: Floats, point: Floats, v: Floats) -> None:
    """Given nothing."""
    v[0, EFFECTS] = prior(stream, laws.effects, point[NU_EFFECTS])
    for k in range(len(lengths)):
        v[k, DRIVER] = prior(stream, laws.driver, point[NU_DRIVER] * abs(lengths[k])) if lengths[k] else 1.0
        v[k, NOISE] = v[0, NOISE] if k and laws.by_subject else prior(stream, laws.noise, point[NU_NOISE])


@lean
def draw_outcomes(
    stream: Array, laws: Laws, lengths: Floats, point: Floats, v: Floats, work: Work, skewed: float, out: Floats
) -> None:
    """Given v, the sum of the effects and the process at each site, and beside it the noise. If `skewed` is zero, they
    lack the means that v gives them."""
    q, x, is_symmetric = len(work.mixes) - 1, (0.0, 0.0), laws.kind == SYMMETRIC
    for k in range(len(lengths)):
        if lengths[k]:
            (T, g, _), size = read_cell(work.cells, k, 0), math.sqrt(point[VAR_DRIVER] * v[k, DRIVER])
            first = skewed * point[MU_DRIVER] * (v[k, DRIVER] - 1) + size * normal(stream) / work.cells[k, GAMMA]
            second, x = size * normal(stream), apply(T, (x[0], 0.0 if is_symmetric else x[1]))
            x = (
                x[0] + first * g[0] + second * work.cells[k, GAMMA + 1],
                x[1] + first * g[1] + second * work.cells[k, GAMMA + 2],
            )
        out[k, 0], out[k, 1] = x
    future = 0.0
    for k in range(len(lengths) - 1, -1, -1):
        out[k, 0] += future
        if is_symmetric and lengths[k]:  # B is stable backwards
            future = (future - out[k, 1]) / work.cells[k, 3]
        out[k, 1] = skewed * point[MU_NOISE] * (v[k, NOISE] - 1) + math.sqrt(point[VAR_NOISE] * v[k, NOISE]) * normal(
            stream
        )
    for a in range(q):
        e = skewed * point[len(point) - q * (q + 1) + a] * (v[0, EFFECTS] - 1) + math.sqrt(v[0, EFFECTS]) * normal(
            stream
        )
        for k in range(len(lengths)):
            out[k, 0] += e * work.values[k, a]
