"""Scenarios with known coefficient curves, none of which is a spline.

Times are evenly spaced from 0 to 1. The covariates `arm` (0 or 1) and `age` belong to the subject, and `x` changes
from row to row. A Gaussian AR-1 series gives the errors, or else the ranks of the outcomes, whose means stay exact.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import scipy

from dlong.numerics.arrays import Floats
from dlong.simulate.scenario import Scenario

_AGE, _CORRELATION, _VISITS = 0.2, 0.7, 96
_CURVES: Mapping[str, Callable[[Floats], Floats]] = {
    "Intercept": lambda t: 0.3 + 0.6 * np.sin(2 * np.pi * t),
    "arm": lambda t: 0.5 * np.exp(-(((t - 0.6) / 0.2) ** 2)),
    "x": lambda t: 0.3 * np.exp(-2 * t) - 0.1,
}


@dataclass(frozen=True, eq=False)
class CurveScenario(Scenario):
    """A `Scenario` with varying coefficients, for `dlong.scm`. Its subjects are in `id`, and its times in `t`.

    `truth` holds the constant coefficients, and `curves` gives the varying ones.

    Attributes:
        varying: The formula of the terms that have curves, to pass as `varying`.
        family: The outcome's family, to pass as `family`.

    Examples:
        >>> scenario = dlong.simulate.scm_poisson
        >>> scenario.formula, scenario.varying, scenario.family
        ('y ~ 0 + age', '~ 1 + arm + x', 'poisson')
    """

    variance: str = field(repr=False)
    varying: str
    family: str

    def curves(self, times: Any) -> pd.DataFrame:
        """Give the true curves, to set beside a fit's.

        Args:
            times: The times at which to evaluate them, from 0 to 1.

        Returns:
            The rows that `ScmFit.curves` has at these times, with the columns `term`, `time` and `truth`.

        Examples:
            >>> dlong.simulate.scm_gaussian.curves([0.6]).round(2)
                    term  time  truth
            0  Intercept   0.6  -0.05
            1        arm   0.6   0.50
            2          x   0.6  -0.01
        """
        times = np.atleast_1d(np.asarray(times, np.float64))
        tables = [pd.DataFrame({"term": term, "time": times, "truth": curve(times)}) for term, curve in _CURVES.items()]
        return pd.concat(tables, ignore_index=True)


def _draw(family: str, stream: np.random.Generator, subjects: int, visits: int) -> dict[str, Floats]:
    t = np.linspace(0, 1, visits)
    arm, age = stream.integers(2, size=(subjects, 1)), stream.standard_normal((subjects, 1))
    x, errors = stream.standard_normal((2, subjects, visits))
    errors[:, 1:] *= np.sqrt(1 - _CORRELATION**2)
    for lag in 2 ** np.arange(min(visits.bit_length(), 8)):  # the recursion, by doubling, until nothing is left to add
        errors[:, lag:] += _CORRELATION**lag * errors[:, :-lag]
    predictor = _CURVES["Intercept"](t) + _CURVES["arm"](t) * arm + _CURVES["x"](t) * x + _AGE * age
    if family == "gaussian":
        y = predictor + errors
    elif family == "binomial":
        y = scipy.special.ndtr(errors) > scipy.special.expit(-predictor)
    else:
        y = _poisson_quantiles(scipy.special.ndtr(errors), np.exp(predictor))
    columns = {"t": t, "arm": arm, "age": age, "x": x, "y": y}
    return {name: np.broadcast_to(values, x.shape) for name, values in columns.items()}


def _poisson_quantiles(shares: Floats, means: Floats) -> Floats:
    counts, chance, count = np.zeros(means.shape), np.exp(-means), 0
    left = shares - chance
    while (beyond := (left > 0) & (chance > 0)).any():
        count += 1
        counts += beyond
        chance = chance * means / count
        left -= chance
    return counts


def _scenario(family: str) -> CurveScenario:
    truth, draw = {("mean", "age"): _AGE}, functools.partial(_draw, family)
    return CurveScenario(f"scm-{family}", "y ~ 0 + age", "~ 1", truth, _VISITS, draw, "~ 1 + arm + x", family)


scm_gaussian, scm_binomial, scm_poisson = map(_scenario, ("gaussian", "binomial", "poisson"))
