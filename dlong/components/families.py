"""The families of an outcome, each with its canonical link."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from dlong.numerics.arrays import Array, Floats


@dataclass(frozen=True)
class Link:
    """`forward` goes from the mean to the linear predictor, and `inverse` back."""

    name: str
    forward: Callable[[Floats], Floats]
    inverse: Callable[[Floats], Floats]


@dataclass(frozen=True)
class Family:
    """`variance` is a function of the mean, or None if the variance is a free constant.

    `start` gives means close to the outcomes, at which the link is finite.
    """

    name: str
    link: Link
    range: tuple[float, float]
    variance: Callable[[Floats], Floats] | None = None
    start: Callable[[Floats], Floats] = np.asarray

    def mean(self, predictor: Floats) -> Floats:
        """The inverse link."""
        with np.errstate(over="ignore"):
            return self.link.inverse(predictor)

    def working_outcome(self, outcome: Array) -> tuple[Array, Floats | None]:
        """The outcome and the roots of the weights for a first scoring step."""
        if self.variance is None:
            return outcome, None
        variance = self.variance(mean := self.start(y := np.clip(outcome, *self.range, dtype=np.float64)))
        return self.link.forward(mean) + (y - mean) / variance, np.sqrt(variance)


GAUSSIAN = Family("gaussian", Link("identity", np.asarray, np.asarray), (-math.inf, math.inf))
BINOMIAL = Family(
    "binomial",
    Link("logit", lambda mean: np.log(mean / (1 - mean)), lambda eta: scipy.special.expit(eta)),
    (0.0, 1.0),
    lambda mean: mean * (1 - mean),
    lambda y: (y + 0.5) / 2,
)
POISSON = Family("poisson", Link("log", np.log, np.exp), (0.0, math.inf), np.asarray, lambda y: y + 0.1)
#: Kernels know each by its position here.
FAMILIES = {family.name: family for family in (GAUSSIAN, BINOMIAL, POISSON)}
