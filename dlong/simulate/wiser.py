"""The two scenarios of the WiSER paper (German, Sinsheimer, Zhou and Zhou, 2022, sections 5.1 and 5.2).

Both have `y = x'beta + z'gamma + e`, with `Var e = exp(w'tau + s)` given a subject's own log scale `s`. All
covariates are independent and standard normal. WiSER's variance intercept absorbs `log E exp(s)`.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from dlong.numerics.arrays import Floats
from dlong.simulate.scenario import Scenario, coefficient_truth, linear, named, random_truth
from dlong.simulate.simulation import Draw

_BETA = (0.1, 6.5, -3.5, 1.0, 5.0)
_TAU = (0.0, 0.5, -0.2, 0.5, 0.0)
#: The covariance of (gamma, omega) in section 5.1. That of gamma is the same in section 5.2.
_JOINT = np.array([[1.5, 0.5, 0.3, 0.2], [0.5, 1.0, 0.2, 0.1], [0.3, 0.2, 0.5, 0.05], [0.2, 0.1, 0.05, 1.0]])
_SIGMA = _JOINT[:3, :3]
_FACTOR = np.linalg.cholesky(_JOINT)
#: The paper's equation 1 has `s = l'gamma + omega`, where l begins the factor's last row.
_LOG_SCALE = np.append(_FACTOR[3, :3], 1.0)
#: The shape at which the logarithm of an inverse-gamma variable has variance one, and the digamma function there.
_SHAPE, _DIGAMMA = 1.4262551202150793, -0.03479920621437527
_T_DEGREES = 6


def _rows(stream: np.random.Generator, gamma: Floats, log_scale: Floats, visits: int) -> dict[str, Floats]:
    x, z, w, (noise,) = np.split(stream.standard_normal((11, len(log_scale), visits)), [4, 6, 10])
    errors = np.exp((linear(_TAU, w) + log_scale[:, None]) / 2) * noise
    y = linear(_BETA, x) + linear(gamma[:, :, None], z) + errors
    return {"y": y, **named("x", x), **named("z", z), **named("w", w)}


def _normal(stream: np.random.Generator, subjects: int, visits: int) -> dict[str, Floats]:
    effects = np.einsum("ab,bs->as", _FACTOR, stream.standard_normal((4, subjects)))
    return _rows(stream, effects[:3], np.einsum("a,as->s", _LOG_SCALE, effects), visits)


def _heavy_tailed(stream: np.random.Generator, subjects: int, visits: int) -> dict[str, Floats]:
    # A multivariate gamma: each pair of effects shares a gamma variable whose variance is their covariance.
    own = np.maximum(2 * np.diag(_SIGMA) - _SIGMA.sum(axis=1), 0.0)
    gamma = stream.standard_gamma(own[:, None], (3, subjects)) - np.diag(_SIGMA)[:, None]
    for pair in itertools.combinations(range(3), 2):
        gamma[list(pair)] += stream.standard_gamma(_SIGMA[pair], subjects)
    omega = _DIGAMMA - np.log(stream.standard_gamma(_SHAPE, subjects))
    # A multivariate t with the given covariance is a normal whose rows share one more scale, of mean one.
    t_scale = np.log((_T_DEGREES - 2) / stream.chisquare(_T_DEGREES, subjects))
    return _rows(stream, gamma, omega + t_scale, visits)


def _scenario(name: str, draw: Draw, log_mean_scale: float) -> Scenario:
    truth = coefficient_truth("mean", "x", _BETA) | random_truth(_SIGMA)
    truth |= coefficient_truth("variance", "w", (_TAU[0] + log_mean_scale, *_TAU[1:]))
    return Scenario(name, "y ~ x1 + x2 + x3 + x4 + (z1 + z2 | id)", "~ w1 + w2 + w3 + w4", truth, 10, draw)


#: Normal errors, normal effects and a log-normal scale.
wiser_normal = _scenario("wiser-normal", _normal, _LOG_SCALE @ _JOINT @ _LOG_SCALE / 2)
#: Multivariate t errors, multivariate gamma effects and an inverse-gamma scale.
wiser_heavy_tailed = _scenario("wiser-heavy-tailed", _heavy_tailed, _DIGAMMA - math.log(_SHAPE - 1))
