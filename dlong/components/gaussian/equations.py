"""The equations as the driver sees them: two criteria to minimise."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dlong.components import estimate
from dlong.components.axes import Axes
from dlong.components.gaussian import steps
from dlong.components.gaussian.leverages import leverages
from dlong.components.screen import Screen
from dlong.engine.steps import Runner
from dlong.engine.summary import Summary, all_finite
from dlong.numerics.arrays import Floats
from dlong.numerics.covariance import Structure
from dlong.numerics.linalg import block_diagonal, inverse, inverse_root
from dlong.numerics.newton import Evaluation


class Parameters(NamedTuple):
    """A point on the internal axes. `sigma` holds the free entries of the random effects' covariance."""

    beta: Floats
    tau: Floats
    sigma: Floats

    @property
    def vector(self) -> Floats:
        """All of them in one array."""
        return np.concatenate(self)

    def replaced(self, vector: Floats) -> Parameters:
        """The same with `vector` for its last entries."""
        whole = np.concatenate([self.vector[: -len(vector)], vector])
        return Parameters(*np.split(whole, [len(self.beta), len(self.beta) + len(self.tau)]))


@dataclass(frozen=True)
class Equations:
    """The model on fixed axes. Without axes for the variance, the within-subject variance is constant."""

    runner: Runner
    mean: Axes
    random: Axes
    variance: Axes | None
    structure: Structure
    screen: Screen = field(default_factory=lambda: Screen("none", {}, 0.0))

    @property
    def axes(self) -> dict[str, Floats]:
        """The axes as the steps take them."""
        variance = self.variance or Axes(np.zeros(1), np.eye(1), 0)
        return {"mean": self.mean.packed, "random": self.random.packed, "variance": variance.packed}

    def in_units(self, point: Parameters) -> tuple[Floats, Floats, Floats]:
        """A point in the user's units, the derivative of that, and the factor of the random effects' covariance."""
        assert self.variance is not None
        unit = estimate.outcome_unit(self.mean)
        mean, mean_slope = estimate.mean_in_units(point.beta, self.mean)
        variance = self.variance.matrix @ point.tau + np.eye(len(point.tau))[0] * 2 * np.log(unit)
        random, random_slope, factor = estimate.random_in_units(point.sigma, self.structure, self.random, unit)
        slope = block_diagonal(mean_slope, self.variance.matrix, random_slope)
        return np.concatenate([mean, variance, random]), slope, factor

    def at(self, point: Parameters, working: Parameters | None = None) -> EquationValues:
        """One round: the equations at a point, weighted by the covariance of `working` or else of the point."""
        working = working or point
        request = {"axes": self.axes, "blocks": self.structure.sizes, **point._asdict()}
        request |= {"working_tau": working.tau, "working_sigma": working.sigma}
        summary = self.screen.reduce(self.runner.reduce, steps.equations, **request)
        ask = functools.partial(self.runner.reduce, leverages, **request)
        return EquationValues(summary, len(point.beta), len(point.tau), ask)


@dataclass(frozen=True)
class EquationValues:
    """A round's summary, with the numbers of mean and variance coefficients."""

    summary: Summary
    p: int
    w: int
    leverages: Callable[..., Summary]  # a further round at the same point, for the corrected sandwich

    @property
    def finite(self) -> bool:
        """Whether the arithmetic held."""
        return all_finite(self.summary)

    @property
    def tau_information(self) -> Floats:
        """The expected information about tau."""
        return self.summary["information"][self.p : self.p + self.w, self.p : self.p + self.w]

    def beta_step(self) -> Floats:
        """From the point's beta to the weighted least squares."""
        return inverse(self.summary["information"][: self.p, : self.p]) @ self.summary["score"][: self.p]

    def quasi_likelihood(self) -> Evaluation[EquationValues]:
        """Minus the Gaussian log-likelihood, in (beta, tau, sigma)."""
        return self._evaluation("likelihood", self.summary["hessian"], 0)

    def moment_loss(self) -> Evaluation[EquationValues]:
        """The paper's weighted loss for the covariance, halved and less a constant, in (tau, sigma)."""
        return self._evaluation("loss", self.summary["information"], self.p)

    def _evaluation(self, value: str, linear_part: Floats, first: int) -> Evaluation[EquationValues]:
        """`linear_part` is the Hessian that the criterion would have if the variances were linear in tau."""
        tau, excess = slice(self.p, self.p + self.w), self.summary["excess"]
        hessian, guide = linear_part.copy(), self.summary["information"].copy()
        hessian[tau, tau] -= excess
        guide[tau, tau] += _log_scale_correction(self.tau_information, excess)
        gradient = -self.summary["score"][first:]
        return Evaluation(self.summary[value], gradient, hessian[first:, first:], guide[first:, first:], self)


def _log_scale_correction(information: Floats, excess: Floats) -> Floats:
    """What to add to the information so that scoring cannot overshoot in the log variance.

    If squared residuals are c times too large, the right step is log c. Scoring takes c - 1, and with half the
    excess added it takes 2 (c - 1) / (c + 1). Where they are too small, the same term stops a variance that
    matters little beside the random effects from falling by more than a factor of e^2 in one step.
    """
    root = inverse_root(information + 1e-14 * np.trace(information) * np.eye(len(information)))
    ratios, directions = np.linalg.eigh(root.T @ excess @ root / 2)
    axes = np.linalg.solve(root.T, directions)
    return (axes * np.where(ratios > 0, ratios, np.maximum(-ratios - 1, 0))) @ axes.T
