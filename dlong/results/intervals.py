"""Intervals for a batch of predictions. docs/predictions.md has the equations."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import scipy

from dlong.components.estimate import Estimate
from dlong.inference.linear import Combinations, combine, critical_values
from dlong.numerics.arrays import Floats
from dlong.numerics.linalg import square_root
from dlong.numerics.normal_mixture import quantile

#: The step of a numerical derivative, in standard errors.
STEP = 1e-4
_CELLS = 1 << 16
#: Equally likely values of a standard normal variable, with a variance of one.
_NODES = np.array([[NormalDist().inv_cdf((k + 0.5) / 64)] for k in range(64)])
_NODES /= _NODES.std()
#: A variance that its own standard error dwarfs would otherwise get no degrees of freedom, and an endless interval.
_LEAST_DF = 3.0


class Interval(NamedTuple):
    """The columns of the result."""

    estimate: Floats
    std_error: Floats
    df: Floats
    conf_low: Floats
    conf_high: Floats


class Law(NamedTuple):
    """What each row's subject adds to the fixed effects, if all parameters are known.

    `mean` and `variance` are those of the subject's own part, and `noise` is the variance of a new error. That may have
    a random factor, whose logarithm has the `scale_variance`, and the `scale_covariance` with the subject's own part.
    """

    mean: Floats
    variance: Floats
    noise: Floats | float = 0.0
    scale_variance: Floats | None = None
    scale_covariance: Floats | float = 0.0

    @property
    def total(self) -> Floats:
        """The variance of both together."""
        return self.variance + self.noise


def combined(
    estimate: Estimate, values: Floats, slopes: Mapping[str, Floats], others: Floats | None = None
) -> Combinations:
    """By the delta method, a few rows at a time.

    `slopes` has the derivatives in each component's parameters, (parameters, rows). `others` are those that all rows
    share, with an entry for each parameter.
    """
    size, errors, df = max(_CELLS // len(estimate.values), 1), np.empty(len(values)), np.empty(len(values))
    places = {component: estimate.positions(component) for component in slopes}
    for start in range(0, len(values), size):
        rows = slice(start, start + size)
        matrix = np.zeros((len(values[rows]), len(estimate.values))) + (0.0 if others is None else others)
        for component, own in slopes.items():
            matrix[:, places[component]] = own[:, rows].T
        _, errors[rows], df[rows] = combine(estimate, matrix)
    return Combinations(values, errors, df)


def symmetric(found: Combinations, level: float) -> Interval:
    """By t."""
    margins = _critical_values(found.df, level) * found.errors
    return Interval(*found, found.values - margins, found.values + margins)


def nudged(estimate: Estimate, step: Floats) -> Estimate:
    """With other values, from which the random effects' factor is taken anew."""
    factor = None if estimate.positions("random") else estimate.random_factor
    return replace(estimate, values=estimate.values + step, random_factor=factor)  # type: ignore[arg-type]


def variance_steps(estimate: Estimate) -> Floats:
    """Rows of uncorrelated steps in the parameters beside the mean's, each of `STEP` standard errors."""
    is_free = ~estimate.at_boundary & np.isfinite(np.diag(estimate.covariance))
    is_free[estimate.positions("mean")] = False
    steps = np.zeros((is_free.sum(), len(is_free)))
    steps[:, is_free] = STEP * square_root(np.nan_to_num(estimate.covariance[np.ix_(is_free, is_free)])).T
    return steps


def around(estimate: Estimate, fixed: Combinations, law: Law, changes: Iterable[Floats], level: float) -> Interval:
    """For the sum of the fixed effects and of a part with this law, whose variance `changes` along `variance_steps`.

    The degrees of freedom are Satterthwaite's for the sum of the two variances, whose estimates are taken to be
    perfectly correlated, as in a balanced design they nearly are.
    """
    variance, df = fixed.errors**2 + law.total, np.full(len(fixed.values), np.inf)
    if estimate.degrees:
        deviation = np.sqrt(sum(change**2 for change in changes)) / STEP + fixed.errors**2 * np.sqrt(2 / fixed.df)
        with np.errstate(all="ignore"):
            df = np.fmax(2 * (variance / deviation) ** 2, np.minimum(fixed.df, _LEAST_DF))
        if (estimate.at_boundary | np.isnan(np.diag(estimate.covariance))).any():  # some uncertainty is unknown
            df = np.minimum(df, fixed.df)
    found = symmetric(Combinations(fixed.values + law.mean, np.sqrt(variance), df), level)
    if law.scale_variance is None or not law.scale_variance.any():
        return found
    low, high = _mixture_ends(fixed.errors**2, law, scipy.special.ndtr(-_critical_values(df, level)))
    return found._replace(conf_low=found.estimate + low, conf_high=found.estimate + high)


def _mixture_ends(fixed: Floats, law: Law, tails: Floats) -> Floats:
    """Given its scale an observation is normal, so its quantiles are those of a mixture over the scale."""
    assert law.scale_variance is not None
    spreads, noise = np.sqrt(np.maximum(law.scale_variance, 1e-300)), np.broadcast_to(law.noise, fixed.shape)
    slopes, ends, size = law.scale_covariance / spreads, np.empty((2, len(fixed))), _CELLS // len(_NODES)
    left, tails = fixed + np.maximum(law.variance - slopes**2, 0.0), np.maximum(tails, 1e-15)
    for start in range(0, len(fixed), size):
        rows = slice(start, start + size)
        factors = np.exp(_NODES * spreads[rows] - spreads[rows] ** 2 / 2)
        means, deviations = _NODES * slopes[rows], np.sqrt(left[rows] + noise[rows] * factors)
        ends[:, rows] = quantile(means, deviations, tails[rows]), -quantile(-means, deviations, tails[rows])
    return ends


def _critical_values(df: Floats, level: float) -> Floats:
    """Once for each distinct `1 / df` to nine decimals, since a quantile costs more than all else of a row."""
    distinct, places = np.unique(np.round(1 / df, 9), return_inverse=True)
    with np.errstate(divide="ignore"):
        return critical_values(1 / distinct, level)[places]
