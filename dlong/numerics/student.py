"""Student's t distribution. Infinite degrees of freedom give the normal one.

Importing scipy's special functions takes longer than a small fit does, so a small table's values are computed here.
"""

from __future__ import annotations

import math
import statistics
from collections.abc import Callable

import numpy as np
import scipy

from dlong.numerics.arrays import Floats

_FEW = 200  # values
#: The degrees of freedom within which the methods here keep eleven digits.
_LEAST, _MOST = 1.0, 2000.0


def tail(df: Floats | float, values: Floats) -> Floats:
    """The chance of more than each value's size."""
    df, sizes = np.broadcast_arrays(df, np.abs(values))
    if _is_small_table(df) and not (sizes > 1e100).any():
        return _each(_tail, df, sizes)
    return np.where(np.isinf(df), scipy.special.ndtr(-sizes), scipy.special.stdtr(df, -sizes))


def quantile(df: Floats | float, chance: float) -> Floats:
    """For a chance above a half."""
    df, chances = np.broadcast_arrays(df, chance)
    if _is_small_table(df) and 0.6 <= chance < 1:
        return _each(_quantile, df, chances)
    return np.where(np.isinf(df), scipy.special.ndtri(chance), scipy.special.stdtrit(df, chance))


def _is_small_table(df: Floats) -> bool:
    return df.size <= _FEW and not ((df < _LEAST) | ((df > _MOST) & (df < math.inf))).any()


def _each(function: Callable[[float, float], float], df: Floats, values: Floats) -> Floats:
    pairs = list(zip(df.ravel().tolist(), values.ravel().tolist(), strict=True))
    found = {pair: math.nan if math.isnan(sum(pair)) else function(*pair) for pair in set(pairs)}
    return np.reshape([found[pair] for pair in pairs], df.shape)


def _density(df: float, t: float) -> float:
    constant = math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - math.log(df * math.pi) / 2
    return math.exp(constant - (df + 1) / 2 * math.log1p(t * t / df))


def _tail(df: float, t: float) -> float:
    """Half an incomplete beta function, taken from the end at which its continued fraction converges."""
    if df == math.inf:
        return math.erfc(t / math.sqrt(2)) / 2
    if t * t * (df + 2) > 3 * df:
        return t * _density(df, t) / df * _fraction(df / 2, 0.5, df / (df + t * t))
    return 0.5 - t * _density(df, t) * _fraction(0.5, df / 2, t * t / (df + t * t))


def _fraction(a: float, b: float, x: float) -> float:
    """`1 / (1 + d1 / (1 + d2 / ...))` of DLMF 8.17.22, by Lentz's method."""
    value, above, below = 1.0, 1.0, 0.0
    for k in range(1, 1000):
        m = k // 2
        d = x * (-(a + m) * (a + b + m) if k % 2 else m * (b - m)) / ((a + k - 1) * (a + k))
        above, below = 1 + d / above, 1 / (1 + d * below)
        value *= above * below
        if k % 2 and abs(above * below - 1) < 3e-16:
            break
    return 1 / value


def _quantile(df: float, chance: float) -> float:
    """Newton's method from the normal quantile. The tail is convex, so no step goes too far."""
    t = statistics.NormalDist().inv_cdf(chance)
    while df < math.inf and (step := (_tail(df, t) - (1 - chance)) / _density(df, t)) > 0:
        t += step
        if step < 1e-8 * t:
            break
    return t
