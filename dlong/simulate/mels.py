"""The scenarios of the FastRegLS paper (Gill and Hedeker, 2023, Tables 2 and 3).

Both have `y = x'beta + v + e`, with `Var e = exp(w'tau + 0.3 v + omega)`. The covariates, v and omega are independent
and standard normal.
"""

from __future__ import annotations

import functools

import numpy as np

from dlong.numerics.arrays import Floats
from dlong.simulate.scenario import Scenario, coefficient_truth, linear, named, random_truth

_BETA = (-0.626, 0.184, -0.836, 1.595)
_TAU = (0.330, -0.820, 0.487, 0.738)
_ASSOCIATION = 0.3


def _draw(skewed_share: float, stream: np.random.Generator, subjects: int, visits: int) -> dict[str, Floats]:
    v, omega = stream.standard_normal((2, subjects, 1))
    x, w, (noise,) = np.split(stream.standard_normal((7, subjects, visits)), [3, 6])
    if skewed_share:
        noise = np.where(stream.random(noise.shape) < skewed_share, stream.standard_exponential(noise.shape) - 1, noise)
    y = linear(_BETA, x) + v + np.exp((linear(_TAU, w) + _ASSOCIATION * v + omega) / 2) * noise
    return {"y": y, **named("x", x), **named("w", w)}


def _scenario(name: str, skewed_share: float) -> Scenario:
    truth = coefficient_truth("mean", "x", _BETA) | random_truth(np.eye(1)) | coefficient_truth("variance", "w", _TAU)
    truth |= {("scale", "assoc(Intercept)"): _ASSOCIATION, ("scale", "var(scale)"): 1.0}
    draw = functools.partial(_draw, skewed_share)
    return Scenario(name, "y ~ x1 + x2 + x3 + (1 | id)", "~ w1 + w2 + w3", truth, 30, draw)


#: Normal errors.
mels_normal = _scenario("mels-normal", 0.0)
#: A fifth of the errors are exponential, with the same mean and variance.
mels_skewed = _scenario("mels-skewed", 0.2)
