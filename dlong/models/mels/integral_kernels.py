"""The integral over a subject's scale: where its mass lies, and a quadrature rule whose accuracy is checked.

With the log scale `s = k t`, `lam = exp(s)` and t standard normal, the logarithm of the integrand is

    -(t^2 + (n - q) s + rho / lam + sum over a of [log(lam + g[a]) + (a[a] - b[a] t)^2 / (lam + g[a])]) / 2.

It may be skewed, or have two peaks, and Gauss-Hermite rules then converge slowly. The trapezoidal rule converges
geometrically on it, and its odd and even nodes are two coarser rules whose difference shows the error.

With `lam` fixed in the last term the logarithm is concave, and with `lam` too large there it is an upper bound. Such
bounds prove that no mass lies outside the nodes, whatever the number of peaks.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from dlong.jit import helper, out_of_line
from dlong.numerics.arrays import Floats
from dlong.numerics.simd import WIDTH, above, at_least, at_most, exp, fill, fma, load, log, sqrt, store
from dlong.numerics.simd import total as lane_sum
from dlong.numerics.stacks import empty

#: Outside the nodes, the logarithm of the integrand lies at least this far below its peak.
_DEPTH = 32.0
#: The first spacing: so many posterior standard deviations, and so much in the log scale.
_SPACING, _SPACING_IN_SCALE = 0.7, 0.35
#: How far the odd and even nodes' sums may differ. Halving a spacing cuts the error to its square or less.
_AGREEMENT = 1e-4
_FEWEST_NODES, _MOST_NODES = 16, 4096
#: Below this log scale, a subject's errors are smaller than the typical by half the digits of a double.
_VANISHING = -36.0


class Integrand(NamedTuple):
    """One subject in each lane."""

    k: float
    rows: Floats  # n, (1, 1, lanes)
    rho: Floats
    a: Floats  # (1, q, lanes)
    b: Floats
    g: Floats


class Rule(NamedTuple):
    """Nodes and their posterior probabilities, (1, nodes, lanes); and what they show of each subject."""

    t: Floats
    probability: Floats
    log_integral: Floats  # (1, 1, lanes), without the normal densities' constants
    inexact: Floats  # 1 where even the most nodes failed the check
    vanishing: Floats  # 1 where the subject's variance tends to zero


@helper
def integrate(f: Integrand) -> Rule:
    """Add nodes until every subject's integral passes the check."""
    out_of_line()
    lanes = f.rho.shape[2]
    bounds, found, needed = empty(5, 1, lanes), empty(2, 1, lanes), 0.0
    for s in range(0, lanes, WIDTH):
        _find_bounds(f, bounds, s)
    for count in bounds[3, 0]:
        needed = count if count > needed else needed  # NaN asks for none
    while True:
        nodes = int(min(max(needed + 2, _FEWEST_NODES), _MOST_NODES))
        t, probability = empty(1, nodes, lanes), empty(1, nodes, lanes)
        if not _apply_rule(f, bounds, t, probability, found) or nodes == _MOST_NODES:
            for lane in range(lanes):  # a spike between two nodes would pass the check
                if bounds[3, 0, lane] > nodes:
                    found[1, 0, lane] = 1.0
            return Rule(t, probability, found[:1], found[1:], bounds[4:])
        needed = 1.5 * nodes


@helper
def _log_integrand(f: Integrand, t: Any, growth: Any, s: int) -> tuple[Any, Any, Any, Any, Any]:
    """With `growth * lam` fixed in the last term: the value, the slope, and two parts of minus the second derivative.

    The first part is the same at all t, and the second grows to the left. Last comes what letting `lam` vary would
    add to the slope.
    """
    out_of_line()
    q, k, half, at = f.g.shape[1], fill(f.k), fill(0.5), (0, 0, s)
    lam, rows = exp(k * t), load(f.rows, at) - fill(q)
    chi_square = load(f.rho, at) / lam
    value, slope = t * t + rows * k * t + chi_square, half * k * (chi_square - rows) - t
    concavity, effect_slope = fill(1.0), fill(0.0)
    for a in range(q):
        g, b = load(f.g, (0, a, s)), load(f.b, (0, a, s))
        e, h = load(f.a, (0, a, s)) - b * t, fill(1.0) / fma(growth, lam, g)
        value = value + log(lam + g) + e * e * h
        slope = slope + b * e * h - half * k * lam / (lam + g)
        concavity, effect_slope = fma(b * b, h, concavity), fma(e * h * lam, e * h, effect_slope)
    return fill(-0.5) * value, slope, concavity, half * k * k * chi_square, half * k * effect_slope


@helper
def _find_bounds(f: Integrand, bounds: Floats, s: int) -> None:
    """Store the ends of the interval, the peak's height, the spacings needed, and whether the variance vanishes."""
    k, one, zero, at = fill(f.k), fill(1.0), fill(0.0), (0, 0, s)
    unit = fill(1.0 / max(f.k, 1e-9))  # of the log scale, in t

    # Climb to a peak. Nothing rests on its being the highest, or on reaching it.
    rows = at_least(load(f.rows, at) - fill(f.g.shape[1]), zero)
    mode = k * rows * log((load(f.rho, at) + fill(0.01)) / (rows + fill(0.01))) / fma(k * k, rows, fill(2.0))
    step = zero
    for _ in range(40):
        mode = mode + step
        peak, slope, concavity, steepness, effect_slope = _log_integrand(f, mode, one, s)
        curvature = concavity + steepness + k * effect_slope
        step = at_most(at_least((slope + effect_slope) / curvature, fill(-2.0) * unit), fill(2.0) * unit)
        if not _any_above(step * step * curvature, fill(0.5)):
            break

    # Parabolas that lie above the integrand on each side, and then safe steps inwards.
    floor, for_scale = peak - fill(_DEPTH), steepness + k * effect_slope
    low = mode + (slope - sqrt(slope * slope + fill(2 * _DEPTH) * (concavity + steepness))) / (concavity + steepness)
    value, slope, _, _, _ = _log_integrand(f, mode, fill(1e200), s)
    high = mode + slope + sqrt(slope * slope + fill(2.0) * (value - floor))
    for _ in range(40):
        value, slope, concavity, steepness, _ = _log_integrand(f, high, one, s)
        down = _safe_step(floor - value, zero - slope, concavity + steepness)
        reach = at_most(fill(0.5) * unit, (mode - low) * fill(0.3))
        value, slope, concavity, _, _ = _log_integrand(f, low, exp(k * reach), s)
        up = at_most(_safe_step(floor - value, slope, concavity), reach)
        low, high = low + up, high - down
        if not _any_above(up + down, fill(0.03) * (high - low)):
            break

    sharpest = one + for_scale
    for a in range(f.g.shape[1]):  # each term is sharpest about where its residual is zero
        b = load(f.b, (0, a, s))
        centre = at_most(at_least(load(f.a, (0, a, s)) * b / fma(b, b, fill(1e-300)), low), high)
        sharpest = sharpest + b * b / (exp(k * at_most(centre, mode)) + load(f.g, (0, a, s)))
    density = sqrt(sharpest / fill(_SPACING**2) + fill((f.k / _SPACING_IN_SCALE) ** 2))
    store(bounds, (0, 0, s), low)
    store(bounds, (1, 0, s), high)
    store(bounds, (2, 0, s), peak)
    store(bounds, (3, 0, s), (high - low) * density)
    store(bounds, (4, 0, s), above(fill(_VANISHING), k * mode, one))


@helper
def _safe_step(gap: Any, slope: Any, concavity: Any) -> Any:
    """How far a parabola with this slope and concavity goes before it has risen by `gap`."""
    gap = at_least(gap, fill(0.0))
    root = sqrt(at_least(slope * slope - fill(2.0) * concavity * gap, fill(0.0)))
    return (gap + gap) / at_least(slope + root, fill(1e-100))


@helper
def _any_above(value: Any, threshold: Any) -> bool:
    return lane_sum(above(value, threshold, fill(1.0))) > 0


@helper
def _apply_rule(f: Integrand, bounds: Floats, t: Floats, probability: Floats, found: Floats) -> bool:
    """Fill in the rule, with each logarithm of the integral and its check in `found`. Returns whether any failed."""
    nodes, one, failed = t.shape[1], fill(1.0), False
    for s in range(0, t.shape[2], WIDTH):
        low, peak = load(bounds, (0, 0, s)), load(bounds, (2, 0, s))
        spacing = (load(bounds, (1, 0, s)) - low) / fill(nodes - 1)
        for j in range(nodes):
            node = fma(fill(j), spacing, low)
            value = _log_integrand(f, node, one, s)[0]
            store(t, (0, j, s), node)
            store(probability, (0, j, s), value)
            peak = at_least(peak, value)
        mass = alternating = fill(0.0)
        for j in range(nodes):
            height = exp(at_least(load(probability, (0, j, s)) - peak, fill(-200.0)))
            store(probability, (0, j, s), height)
            mass, alternating = mass + height, height - alternating
        share = one / mass
        for j in range(nodes):
            store(probability, (0, j, s), load(probability, (0, j, s)) * share)
        error = alternating * share
        store(found, (0, 0, s), peak + log(mass * spacing))
        store(found, (1, 0, s), above(error * error, fill(_AGREEMENT**2), one))
        failed |= _any_above(error * error, fill(_AGREEMENT**2))
    return failed
