"""The scenarios of the bag-of-little-bootstraps paper (Zhou, Zhou and Zhou, section 5).

They have 20 fixed and 2 random effects. Covariates and errors are standard normal in one, and centred gamma in the
other. The paper does not give its coefficients, so these are dlong's own.
"""

from __future__ import annotations

import math

import numpy as np

from dlong.numerics.arrays import Floats
from dlong.simulate.scenario import Scenario, coefficient_truth, linear, named, random_truth
from dlong.simulate.simulation import Draw

_BETA = np.ones(20)
_SIGMA = np.array([[1.0, 0.25], [0.25, 0.5]])


def _normal(stream: np.random.Generator, subjects: int, visits: int) -> dict[str, Floats]:
    effects = _effects(stream, subjects)
    return _columns(effects, stream.standard_normal((21, subjects, visits)))


def _gamma(stream: np.random.Generator, subjects: int, visits: int) -> dict[str, Floats]:
    effects = _effects(stream, subjects)
    shapes = [*np.linspace(1, 6, len(_BETA))[1:], 6, 1]
    return _columns(effects, np.array([stream.gamma(shape, 2, (subjects, visits)) - 2 * shape for shape in shapes]))


def _effects(stream: np.random.Generator, subjects: int) -> Floats:
    return np.einsum("ab,bs->as", np.linalg.cholesky(_SIGMA), stream.standard_normal((2, subjects)))


def _columns(effects: Floats, draws: Floats) -> dict[str, Floats]:
    x, z, (errors,) = np.split(draws, [19, 20])
    return {"y": linear(_BETA, x) + linear(effects[:, :, None], z) + errors, **named("x", x), **named("z", z)}


def _scenario(name: str, residual_variance: float, draw: Draw) -> Scenario:
    truth = coefficient_truth("mean", "x", _BETA) | random_truth(_SIGMA)
    truth |= {("residual", "var(Residual)"): residual_variance, ("variance", "Intercept"): math.log(residual_variance)}
    return Scenario(
        name, f"y ~ {' + '.join(f'x{k}' for k in range(1, len(_BETA)))} + (z1 | id)", "~ 1", truth, 20, draw
    )


blb_normal = _scenario("blb-normal", 1.0, _normal)
blb_gamma = _scenario("blb-gamma", 4.0, _gamma)
