"""The outcome's family, each with its canonical link, and the bases of the inverse working correlation."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from dlong.numerics.arrays import Array, Floats

#: Kernels know each by its position here.
FAMILIES = ("gaussian", "binomial", "poisson")
CORRELATIONS = ("independence", "ar1", "exchangeable")

LINKS = {"gaussian": "identity", "binomial": "logit", "poisson": "log"}
RANGES = {"gaussian": (-math.inf, math.inf), "binomial": (0.0, 1.0), "poisson": (0.0, math.inf)}


def basis_count(correlation: str) -> int:
    """How many moments each coefficient has."""
    return 1 if correlation == "independence" else 2


def mean_of(family: str, predictor: Floats) -> Floats:
    """The inverse link."""
    if family == "gaussian":
        return predictor
    with np.errstate(over="ignore"):
        return special.expit(predictor) if family == "binomial" else np.exp(predictor)


def working_outcome(family: str, outcome: Array) -> tuple[Array, Floats | None]:
    """The outcome and the roots of the weights for a first scoring step, from means close to the outcomes."""
    if family == "gaussian":
        return outcome, None
    y = np.clip(outcome, *RANGES[family], dtype=np.float64)
    if family == "binomial":
        mean = (y + 0.5) / 2
        predictor, variance = np.log(mean / (1 - mean)), mean * (1 - mean)
    else:
        mean = variance = y + 0.1
        predictor = np.log(mean)
    return predictor + (y - mean) / variance, np.sqrt(variance)
