"""A random-intercept model by maximum likelihood, from rounds that each give its likelihood as a series in theta."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from dlong.engine.summary import Summary
from dlong.numerics.arrays import Floats
from dlong.numerics.linalg import inverse_root

#: Of the series' radius: how far it is followed, and how far it is exact to ten digits.
_REACH, _EXACT = 0.5, 0.14
_MAX_ROUNDS, _MAX_STEPS = 40, 30


class Intercepts(NamedTuple):
    """The fit at one `theta`, the intercepts' variance over the residual variance."""

    theta: float
    coefficients: Floats
    covariance: Floats
    residual_variance: float
    error: float  # the standard error of the intercepts' variance
    step: float  # in theta, towards the maximum
    distance: float  # the same in standard errors

    @property
    def variance(self) -> float:
        """The intercepts'."""
        return self.theta * self.residual_variance


def fit_intercepts(sums_at: Callable[[float], Summary], theta: float, rows: float) -> tuple[Intercepts, bool]:
    """The fit, and whether it converged. Raises `LinAlgError` if the columns are collinear or the sums overflow."""
    low, high = -math.inf, math.inf  # the maximum lies between them
    for _ in range(_MAX_ROUNDS):
        sums = sums_at(theta)
        radius, here = sums["powers"][-2] / sums["powers"][-1], profile(sums, theta, theta, rows)
        low, high = (theta, high) if here.step > 0 else (low, theta)
        for _ in range(_MAX_STEPS):
            if here.distance < 1e-9 or abs(here.theta + here.step - theta) > _REACH * radius:
                break
            here = profile(sums, theta, here.theta + here.step, rows)
        if here.distance < 1e-6 and abs(here.theta - theta) <= _EXACT * radius:
            return here, True
        theta = here.theta + here.step if low < here.theta + here.step < high else (max(low, 0.0) + high) / 2
        theta = theta if math.isfinite(theta) else 2 * low + radius
    return here, False


def profile(sums: Summary, centre: float, theta: float, rows: float) -> Intercepts:
    """From the series around `centre`. The last column is the outcome."""
    orders, derivatives = np.arange(len(sums["powers"]) - 1), np.arange(3)[:, None]
    factors = scipy.special.binom(orders, derivatives) * (centre - theta) ** np.maximum(orders - derivatives, 0)
    (by_h, by_square, by_cube), (h, square, _) = (
        np.tensordot(factors, sums["between"][1:], 1),
        factors @ sums["powers"][1:],
    )
    root = inverse_root(sums["within"] + by_h)
    residual, squares, root = root[:, -1] / root[-1, -1], root[-1, -1] ** -2, root[:-1, :-1]
    fall, cross = residual @ by_square @ residual / squares, (by_square @ residual)[:-1] @ root

    gradient, information = (h - rows * fall) / 2, (square - h**2 / rows) / 2
    hessian = (rows * (2 * (residual @ by_cube @ residual - cross @ cross) / squares - fall**2) - square) / 2
    if not information > 0:
        raise np.linalg.LinAlgError("the intercepts' variance is not identified")
    curvature = hessian if hessian > 0 and abs(gradient) < 0.2 * hessian * h / square else information
    step, variance = max(-gradient / curvature, -theta), squares / rows
    error = variance * math.sqrt((1 - theta * fall) ** 2 / curvature + 2 * theta**2 / rows)
    return Intercepts(
        theta, -residual[:-1], variance * root @ root.T, variance, error, step, abs(step) * information**0.5
    )
