"""P-values and simultaneous intervals for a family of t tests."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from dlong.inference import linear
from dlong.numerics.arrays import Floats
from dlong.numerics.linalg import unit_diagonal

ADJUSTMENTS = ("tukey", "dunnett", "holm", "bonferroni", "none")
#: Directions are drawn in batches, and each one's reach is shared out between the two nearest of some even steps.
_BATCHES, _BATCH, _STEPS = 16, 2**14, 2048
#: Critical values for more degrees of freedom than this are interpolated.
_NODES = 12
#: A smaller chance of a studentized range lies beyond the grid that integrates it.
_BEYOND_GRID = 1e-17


@dataclass(frozen=True)
class Family:
    """Tests whose estimates have this `covariance`. For Tukey's method they are the differences of so many `means`."""

    adjust: str
    covariance: Floats
    df: Floats
    means: int

    def p_values(self, statistics: Floats) -> Floats:
        """Each is the least level, for the whole family, at which its test rejects."""
        plain, count = linear.p_values(statistics, self.df), len(self.df)
        if self.adjust == "none" or count == 1:
            return plain
        if self.adjust == "holm":
            order = np.argsort(plain)
            return np.minimum(np.maximum.accumulate(plain[order] * np.arange(count, 0, -1)), 1.0)[np.argsort(order)]
        bound = np.minimum(count * plain, 1.0)
        if self.adjust == "bonferroni":
            return bound
        return np.clip([self._tail(abs(t), df) for t, df in zip(statistics, self.df, strict=True)], plain, bound)

    def critical_values(self, level: float) -> Floats:
        """How many standard errors each interval reaches. Holm's method has no intervals, and takes Bonferroni's."""
        plain, count = linear.critical_values(self.df, level), len(self.df)
        if self.adjust == "none" or count == 1:
            return plain
        if self.adjust in ("holm", "bonferroni"):
            return linear.critical_values(self.df, 1 - (1 - level) / count)

        def logarithms(reciprocals: Floats) -> Floats:
            return np.log([self._critical_value(1 / own if own else np.inf, level) for own in reciprocals])

        distinct, places = np.unique((1 / self.df).astype(np.float32).astype(np.float64), return_inverse=True)
        if len(distinct) <= _NODES:
            return np.exp(logarithms(distinct))[places]
        return np.exp(np.polynomial.Chebyshev.interpolate(logarithms, _NODES, distinct[[0, -1]])(distinct))[places]

    def _critical_value(self, df: float, level: float) -> float:
        """It lies between a single test's and Bonferroni's."""
        from scipy.optimize import brentq  # slow to import

        def excess(value: float) -> float:
            return self._tail(value, df) - (1 - level)

        low, high = (float(linear.critical_values(df, 1 - (1 - level) / count)) for count in (1, len(self.df)))
        return low if excess(low) <= 0 else high if excess(high) >= 0 else float(brentq(excess, low, high, xtol=1e-9))

    @cached_property
    def _tail(self) -> Callable[[float, float], float]:
        """The chance that any statistic passes a value, on some degrees of freedom."""
        if self.adjust == "tukey":
            return lambda value, df: range_tail(np.sqrt(2) * value, self.means, df)
        return LargestT(unit_diagonal(self.covariance)[0]).tail


def range_tail(value: float, means: int, df: float) -> float:
    """The chance that the studentized range of so many means passes a value.

    The trapezoid rule runs over the largest mean, and over the logit of the estimated deviation's quantile. scipy's
    own is adaptive, and too slow for a table of intervals. Beyond the grid's reach this gives Bonferroni's bound.
    """
    bound = means * (means - 1) / 2 * float(linear.p_values(np.array(value / np.sqrt(2)), df))
    if bound < _BEYOND_GRID:
        return bound
    logits, largest = np.arange(-50, 26, 0.125), np.arange(-8, 16, 0.125)
    chances = scipy.special.expit(logits)
    deviations, weights = np.ones(1), np.ones(1)
    if df < 1e9:
        deviations, weights = np.sqrt(2 * scipy.special.gammaincinv(df / 2, chances) / df), chances * (1 - chances) / 8
    below = scipy.special.ndtr(largest)
    far_below = np.minimum(scipy.special.ndtr(largest - value * deviations[:, None]) / below, 1.0)
    with np.errstate(divide="ignore"):
        beyond = -np.expm1((means - 1) * np.log1p(-far_below))
    density = means * below ** (means - 1) * np.exp(-(largest**2) / 2) / np.sqrt(2 * np.pi)
    return float(weights @ beyond @ density / 8)


class LargestT:
    """The largest absolute value in a multivariate t with this correlation, which may be singular.

    The vector is a direction, times a radius whose square follows the F distribution. So the radius is integrated
    exactly, and the direction over Sobol's points, which are the same in every run. Those give the chance that any
    statistic passes a value only as a share of the sum of the single chances, which keeps a small one precise.
    """

    def __init__(self, correlation: Floats) -> None:
        from scipy.stats import qmc  # slow to import

        values, vectors = np.linalg.eigh(correlation)
        root = vectors[:, values > 1e-10] * np.sqrt(values[values > 1e-10])
        self._count, self._rank = root.shape
        points, shift = qmc.Sobol(self._rank, scramble=False), np.random.default_rng(0).random(self._rank)
        self._largest, self._each = np.zeros(_STEPS + 1), np.zeros(_STEPS + 1)
        for _ in range(_BATCHES):
            normal = scipy.special.ndtri((points.random(_BATCH) + shift) % 1)
            reaches = np.abs(normal @ root.T) / np.linalg.norm(normal, axis=1, keepdims=True)
            self._largest += _binned(reaches.max(axis=1))
            self._each += _binned(reaches.ravel())

    def tail(self, value: float, df: float) -> float:
        """The chance that it passes a value."""
        squares = (value * _STEPS / np.maximum(np.arange(_STEPS + 1), 1e-9)) ** 2
        beyond = (
            scipy.special.fdtrc(self._rank, df, squares / self._rank)
            if df < 1e9
            else scipy.special.chdtrc(self._rank, squares)
        )
        share = (self._largest @ beyond) / total if (total := self._each @ beyond) else 1.0
        return float(share * self._count * linear.p_values(np.array(value), df))


def _binned(reaches: Floats) -> Floats:
    lower = np.minimum((places := reaches * _STEPS).astype(np.intp), _STEPS - 1)
    upper = np.bincount(lower + 1, places - lower, _STEPS + 1)
    return np.bincount(lower, minlength=_STEPS + 1) - np.roll(upper, -1) + upper
