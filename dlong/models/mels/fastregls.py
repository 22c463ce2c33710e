"""FastRegLS: Algorithm 1 of Gill and Hedeker (2023). The comments give its lines."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dlong.components import estimate
from dlong.components.estimate import Estimate
from dlong.components.variance import part_warnings
from dlong.engine.steps import Runner
from dlong.engine.summary import Summary, all_finite
from dlong.errors import DlongError
from dlong.models.mels import steps
from dlong.models.mels.degrees import with_constant_degrees
from dlong.models.mels.fast_kernels import LOG_CHI_SQUARE, Passes
from dlong.models.mels.intercepts import Intercepts, fit_intercepts
from dlong.models.mels.options import MelsOptions
from dlong.models.mels.setting import Setting, constant_warnings, set_up
from dlong.models.mels.space import Parameters, parameters
from dlong.numerics.arrays import Bools, Floats
from dlong.numerics.linalg import block_diagonal, inverse

_FIRST_THETA = 0.15
_NO_ASSOCIATION = (
    "In FastRegLS the random intercept's variance is zero, so there is no association with the scale to estimate. Ties "
    'on a rating scale can cause that too. Use `method="ml"`, or `association=False`.'
)
_CONSTANT = "Their tiny residuals inflate `var(scale)` and their weight in the mean, and more so with each iteration."
#: With n rows each, the last fit's squares exceed the fitted variances by less than the first plus the second over n.
_EXCESS, _EXCESS_OF_SHORT = 0.3, 4.0


class Outcome(NamedTuple):
    """The last fits of the mean and of the log squares, with the thetas of all fits in turn."""

    location: Intercepts
    scale: Intercepts
    thetas: list[float]


class Algorithm:
    """The passes so far, and the rounds that build on them."""

    def __init__(self, runner: Runner, setting: Setting, rows: float) -> None:
        self._runner, self._setting, self._space, self._rows = runner, setting, setting.space, rows
        p, w = len(setting.beta), len(setting.space.variance.shift)
        self._passes = Passes(*map(np.zeros, [(0, p + 1), (0,), (0, p + 1), (0, w + 1), (0,)]))
        self._regressors = np.r_[: w + self._space.association]
        self.converged, self.zeros = True, 0

    def run(self, iterations: int, subjects: float, guesses: list[float] | None = None) -> Outcome:
        """`guesses` are the thetas of a similar run, on which only the number of rounds depends."""
        thetas: list[float] = []

        def fit(target: str, guess: float) -> Intercepts:
            guess = guesses[len(thetas)] if guesses else guess
            found, converged = fit_intercepts(lambda theta: self.sums(target, theta), guess, self._rows)
            self.converged &= converged
            thetas.append(found.theta)
            return found

        def regress(before: Floats, variance: float, after: Floats, guess: float) -> Intercepts:
            new = [
                np.append(-before, 1.0),
                variance,
                np.append(-after, 1.0),
                np.zeros(len(self._space.variance.shift) + 1),
                0,
            ]
            self._passes = Passes(*(np.concatenate([old, [row]]) for old, row in zip(self._passes, new, strict=True)))
            found = fit("scale", guess)
            self._passes.coefficients[-1, self._regressors], self._passes.thetas[-1] = found.coefficients, found.theta
            return found

        first = fit("location", float(self._setting.sigma[0, 0] * self._space.random.matrix[0, 0] ** 2))  # 1 to 3
        if first.theta == 0 and self._space.association:
            raise DlongError(_NO_ASSOCIATION)
        beta, variance = first.coefficients, first.variance
        scale = regress(beta, first.theta, beta, _FIRST_THETA)  # 4 to 11
        for _ in range(iterations):
            sums, residual = self.sums("location", variance), np.append(-beta, 1.0)  # 13 to 16
            total, shrunk = (sums["within"] + sums["between"][power] for power in (0, 1))
            moved = beta + inverse(total[:-1, :-1]) @ (shrunk @ residual)[:-1]  # 17
            scale = regress(beta, variance, moved, scale.theta)  # 18 to 23
            beta, variance = moved, variance**2 * (residual @ sums["between"][2] @ residual) / subjects  # 24
        last = fit("location", first.variance)  # 26 to 28
        if last.theta == 0 and self._space.association:
            raise DlongError(_NO_ASSOCIATION)
        return Outcome(last, scale, thetas)

    def sums(self, target: str, theta: float) -> Summary:
        """One round. Without the association, v's column is left out."""
        axes = {"mean": self._space.mean.packed, "variance": self._space.variance.packed}
        passes = {name: values.copy() for name, values in self._passes._asdict().items()}
        found = self._runner.reduce(steps.fast_pass, axes=axes, passes=passes, target=target, theta=float(theta))
        self.zeros = found["zeros"]
        if not all_finite(found):
            raise np.linalg.LinAlgError("the sums overflow")
        kept = np.arange(len(found["within"])) if target == "location" else np.append(self._regressors, -1)
        return Summary(found, **{name: found[name][..., kept[:, None], kept] for name in ("within", "between")})

    def bias(self, outcome: Outcome) -> Floats:
        """A residual varies less than its error, since v is fitted. This is what that does to the last regression."""
        sums = self.sums("bias", outcome.scale.theta)
        gram = sums["within"] + sums["between"][1]
        return inverse(gram[:-1, :-1]) @ gram[:-1, -1]


def fit(runner: Runner, means: Mapping[str, float], options: MelsOptions) -> Estimate:
    """With the paper's Wald covariance, in which each fit takes the other's estimates as known."""
    setting = set_up(runner, means, options)
    design, overview, sample = runner.design, setting.overview, setting.overview.sample
    algorithm = Algorithm(runner, setting, sample.weighted_rows)
    try:
        outcome = algorithm.run(options.iterations, sample.weighted_subjects)
        bias = algorithm.bias(outcome)
    except np.linalg.LinAlgError:
        raise DlongError(
            "FastRegLS broke down, since the variance of some subjects tends to zero or a term is redundant. "
            f'{"".join(constant_warnings(design, overview, ""))}Use fewer `iterations`, or `method="ml"`.'
        ) from None
    values, slope, factor, at_boundary = in_units(setting, outcome)
    (location, scale, _), regression = outcome, slice(len(setting.beta) + 1, -1)
    parts = location.covariance, np.array([[location.error**2]]), scale.covariance, np.array([[scale.error**2]])
    covariance = slope @ block_diagonal(*parts) @ slope.T

    warnings = estimate.convergence_warnings(None if algorithm.converged else "one of its mixed models has no maximum")
    warnings += part_warnings(design, "variance", overview) + constant_warnings(design, overview, _CONSTANT)
    if location.residual_variance > 1 + _EXCESS + _EXCESS_OF_SHORT * sample.subjects / sample.rows:
        warnings.append(
            f"The residuals' squares are {location.residual_variance:.2g} times the fitted variances, so FastRegLS's "
            "weights are distorted, as they are by ties on a rating scale or by heavy tails. Do not rely on any of its "
            'numbers; use `method="ml"`.'
        )
    if algorithm.zeros > 1e-6 * sample.rows:
        warnings.append(
            f"{algorithm.zeros:,} residuals are zero, and have no logarithm. They count as 1e-10 standard deviations, "
            'which distorts the variance model. Use `method="ml"`.'
        )
    if (np.abs(slope[regression, regression] @ bias) > np.sqrt(np.diag(covariance)[regression])).any():
        warnings.append(
            f"With {sample.weighted_subjects:,.0f} subjects and {sample.rows / sample.subjects:.3g} rows for each, the "
            "bias of FastRegLS's variance model exceeds its standard errors, so its intervals will often miss. Use "
            '`method="ml"`.'
        )
    own = parameters(design, options)
    found = Estimate(own, values, covariance, sample, at_boundary, factor, None, algorithm.converged, tuple(warnings))
    return found if options.df == "asymptotic" else with_constant_degrees(found, setting)


def in_units(setting: Setting, outcome: Outcome) -> tuple[Floats, Floats, Floats, Bools]:
    """The user's values; their derivative in the two fits' coefficients and variances; the factor; the boundary."""
    space, (location, scale, _) = setting.space, outcome
    p, w, size = len(setting.beta), len(space.variance.shift), space.random.matrix[0, 0]
    tau = scale.coefficients[:w] + LOG_CHI_SQUARE * np.eye(w)[0]
    sigma, association = np.array([[location.variance / size**2]]), size * scale.coefficients[w:].sum(keepdims=True)
    given = Parameters(location.coefficients, tau, np.zeros(0), sigma, association, scale.variance)
    values, slope, factor = space.in_units(given)
    slope[:, p + w : -1] *= [size**-2, size]
    at_boundary = np.zeros(len(values), bool)
    at_boundary[[p, -1]] = location.theta == 0, scale.theta == 0
    return (
        values,
        slope[:, np.r_[:p, p + w, p : p + w, [p + w + 1] * space.association, -1].astype(int)],
        factor,
        at_boundary,
    )
