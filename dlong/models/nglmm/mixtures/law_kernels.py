"""The laws of a mixing variable v, which has mean one, or under Cauchy's law no mean.

For a driver, v is the mixing variable of a cell over the cell's length h, and the shape is `nu h`; under Cauchy's law
it is h. For the other parts the shape is `nu`.
"""

from __future__ import annotations

import math

from dlong.jit import lean
from dlong.numerics.arrays import Array
from dlong.numerics.variates import gamma, gig, inverse_gaussian, normal

NORMAL, NIG, GAL, CAUCHY, STUDENT = range(5)
#: Below this a variance adds nothing, and the score of its shape no longer depends on it.
_LEAST = 1e-30


@lean
def conditional(stream: Array, law: int, shape: float, count: float, skew: float, squares: float) -> float:
    """v, given `count` numbers that are `N(s v, v I)`. `skew` is `s's`, and `squares` their own sum of squares."""
    p, a, b = -0.5, shape if law == NIG else 0.0, shape
    if law == GAL:
        p, a, b = shape, 2 * shape, 0.0
    elif law == STUDENT:
        p, b = -shape / 2, shape - 2
    return max(gig(stream, p - count / 2, a + skew, b + squares), _LEAST)


@lean
def prior(stream: Array, law: int, shape: float) -> float:
    """v, given nothing."""
    if law == NIG:
        return inverse_gaussian(stream, shape)
    if law == CAUCHY:
        return shape / normal(stream) ** 2
    if law == GAL:
        return max(gamma(stream, shape), _LEAST)
    return conditional(stream, law, shape, 0.0, 0.0, 0.0) if law == STUDENT else 1.0


@lean
def log_prior(law: int, shape: float, v: float) -> float:
    """The logarithm of the density of `log v`."""
    if law in (NIG, CAUCHY):
        return (math.log(shape / (2 * math.pi * v)) - shape * ((v - 1) ** 2 if law == NIG else 1.0) / v) / 2
    k, y = (shape, shape * v) if law == GAL else (shape / 2, (shape / 2 - 1) / v)
    return k * math.log(y) - y - math.lgamma(k)


@lean
def _log_less_digamma(x: float) -> float:
    total, y = 0.0, x
    while 0 < y < 10:
        total, y = total + 1 / y, y + 1
    z = 1 / (y * y)
    series = z * (1 / 12 - z * (1 / 120 - z * (1 / 252 - z * (1 / 240 - z / 132))))
    return total + math.log(x / y) + 0.5 / y + series


@lean
def shape_score(law: int, shape: float, v: float, information: float) -> tuple[float, float]:
    """The score of the shape's logarithm is `own + drift * d log p(y | v) / d log v`. Returns `own` and `drift`.

    Holding v fixed gives a drift of zero, but where the data says little of v that score is nearly all Monte Carlo
    noise. So v drifts with the shape, about as its quantile does, and `own` includes the Jacobian. Any drift leaves
    the expectation as it is. It is slowed as far as the data pins `log v` down, of which `information` is a guess.
    """
    if law == NIG:  # the quantile's drift has Mills's ratio, for which `2 / (x + sqrt(x^2 + c))` stands
        spread = (4 - 1 / (1 + shape)) / shape
        root = math.sqrt((1 + v) ** 2 + spread * v)
        part, held = v / (1 + v + root), 0.5 - shape * (v - 1) ** 2 / (2 * v)
        drift, jacobian = 1 - 4 * part, 4 * part * (part * (1 + (1 + v + spread / 2) / root) - 1)
        moved = held + jacobian - drift * (1 + shape * (v - 1 / v)) / 2
    elif law in (GAL, STUDENT):
        k, y = (shape, v) if law == GAL else (shape / 2, (shape - 2) / (shape * v))  # y is gamma, with shape k
        u, held = y * k / (k + 0.4), k * (_log_less_digamma(k) - y + 1 + math.log(y))
        x = math.log(u)
        if abs(x) < 1e-2:
            drift, jacobian = -x * (0.5 - x / 12 + x**3 / 720), -0.5 + x / 6 - x**3 / 180
        else:
            drift, jacobian = x / (u - 1) - 1, u * (u - 1 - x) / (u - 1) ** 2 - 1
        moved = held + jacobian + drift * k * (1 - y)
        if law == STUDENT:
            held, drift = held + k * (1 - y) / (k - 1), 1 / (k - 1) - drift
    else:
        return 0.0, 0.0
    precision = 0.5 + (shape / 2 if law == STUDENT else shape)
    share = precision / (precision + information)
    return held + share * (moved - held), share * drift
