"""Transforms whose constants come from the whole table: `scale`, `poly`, `bs` and `ns`."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dlong.formula.allowed import MAX_DEGREE
from dlong.numerics.arrays import Floats


@dataclass(frozen=True)
class Scaling:
    """`(x - centre) / spread`."""

    centre: float
    spread: float

    def __call__(self, x: Floats) -> Floats:
        return (x - self.centre) / self.spread

    def slope(self, x: Floats) -> Floats:
        """The derivative."""
        return np.full(len(x), 1 / self.spread)


@dataclass(frozen=True)
class Polynomials:
    """Orthogonal polynomials whose squares sum to one over the fitted rows, as in R."""

    centres: tuple[float, ...]
    links: tuple[float, ...]
    rows: float

    @property
    def suffixes(self) -> range:
        """The numbers that name the columns."""
        return range(1, len(self.links) + 1)

    def __call__(self, x: Floats) -> Floats:
        out = np.empty((len(self.links) + 1, len(x)))
        out[0] = self.rows**-0.5
        for k, link in enumerate(self.links):
            earlier = self.links[k - 1] * out[k - 1] if k else 0.0
            out[k + 1] = ((x - self.centres[k]) * out[k] - earlier) / link
        return out[1:]

    def slope(self, x: Floats) -> Floats:
        """The derivatives, by the same recurrence."""
        values, out = np.vstack([np.full(len(x), self.rows**-0.5), self(x)]), np.zeros((len(self.links) + 1, len(x)))
        for k, link in enumerate(self.links):
            earlier = self.links[k - 1] * out[k - 1] if k else 0.0
            out[k + 1] = (values[k] + (x - self.centres[k]) * out[k] - earlier) / link
        return out[1:]


@dataclass(frozen=True)
class Powers:
    """`x`, `x^2` and so on."""

    degree: int

    @property
    def suffixes(self) -> range:
        """The numbers that name the columns."""
        return range(1, self.degree + 1)

    def __call__(self, x: Floats) -> Floats:
        return np.cumprod(np.broadcast_to(x, (self.degree, len(x))), axis=0, dtype=np.float64)

    def slope(self, x: Floats) -> Floats:
        """The derivatives."""
        return np.array([k * x ** (k - 1) for k in self.suffixes])


@dataclass(frozen=True)
class Splines:
    """B-splines as R's `bs` gives them, or natural cubic splines as its `ns` does.

    Beyond the bounds, B-splines continue their outer polynomials and natural splines are straight.
    """

    knots: tuple[float, ...]
    bounds: tuple[float, ...]
    degree: int
    intercept: bool
    natural: bool

    @property
    def suffixes(self) -> range:
        """The numbers that name the columns."""
        return range(not self.intercept, len(self.knots) + self.degree + 1 - 2 * self.natural)

    def __call__(self, x: Floats) -> Floats:
        splines = self._splines()
        if not self.natural:
            return np.ascontiguousarray(splines(x).T)
        inside = np.clip(x, min(self.bounds), max(self.bounds))
        return np.ascontiguousarray(splines(inside).T + splines(inside, 1).T * (x - inside))

    def slope(self, x: Floats) -> Floats:
        """The derivatives."""
        return self._splines()(np.clip(x, min(self.bounds), max(self.bounds)) if self.natural else x, 1).T

    def _splines(self) -> Callable[..., Floats]:
        from scipy.interpolate import BSpline  # slow to import, and seldom needed

        low, high = self.bounds
        knots = np.array([low] * (self.degree + 1) + list(self.knots) + [high] * (self.degree + 1))
        coefficients = np.eye(len(knots) - self.degree - 1)[:, not self.intercept :]
        if self.natural:
            second_derivatives = BSpline(knots, coefficients, self.degree)(self.bounds, 2)
            coefficients = coefficients @ np.linalg.qr(second_derivatives.T, mode="complete").Q[:, 2:]
        return BSpline(knots, coefficients, self.degree)


Basis = Scaling | Polynomials | Powers | Splines


def is_sound(basis: Basis) -> bool:
    """Whether constants that were read from a file could have come from a scan."""
    match basis:
        case Scaling(centre, spread):
            return _finite(centre, spread) and spread != 0
        case Polynomials(tuple(centres), tuple(links), rows):
            return _finite(*centres, *links, rows) and len(centres) == len(links) and min(rows, *links) > 0
        case Powers(int(degree)):
            return 1 <= degree <= MAX_DEGREE
        case Splines(tuple(knots), (low, high), int(degree), bool(), bool()):
            rising = _finite(low, *knots, high) and low < high and [low, *knots, high] == sorted([low, *knots, high])
            return rising and 1 <= degree <= MAX_DEGREE
    return False


def _finite(*values: object) -> bool:
    return all(isinstance(value, int | float) and math.isfinite(value) for value in values)
