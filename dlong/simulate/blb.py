"""The large scenario of the bag-of-little-bootstraps paper (Zhou, Zhou and Zhou, section 5).

It has 20 fixed and 2 random effects, with standard normal covariates and errors. The paper does not give its
coefficients, so these are dlong's own.
"""

from __future__ import annotations

import numpy as np

from dlong.numerics.arrays import Floats
from dlong.simulate.scenario import Scenario, coefficient_truth, linear, named, random_truth

_BETA = np.ones(20)
_SIGMA = np.array([[1.0, 0.25], [0.25, 0.5]])


def _normal(stream: np.random.Generator, subjects: int, visits: int) -> dict[str, Floats]:
    effects = np.einsum("ab,bs->as", np.linalg.cholesky(_SIGMA), stream.standard_normal((2, subjects)))
    x, z, (errors,) = np.split(stream.standard_normal((21, subjects, visits)), [19, 20])
    return {"y": linear(_BETA, x) + linear(effects[:, :, None], z) + errors, **named("x", x), **named("z", z)}


blb_normal = Scenario(
    "blb-normal",
    f"y ~ {' + '.join(f'x{k}' for k in range(1, len(_BETA)))} + (z1 | id)",
    "~ 1",
    coefficient_truth("mean", "x", _BETA)
    | random_truth(_SIGMA)
    | {("residual", "var(Residual)"): 1.0, ("variance", "Intercept"): 0.0},
    20,
    _normal,
)
