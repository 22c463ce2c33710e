"""Minus the log-likelihood or the REML criterion, with the mean and the residual variance profiled out."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dlong.engine.steps import Runner
from dlong.engine.summary import Summary
from dlong.models.lmm import steps
from dlong.models.overview import Overview
from dlong.numerics.arrays import Floats
from dlong.numerics.linalg import inverse_root, square_root, symmetric
from dlong.numerics.newton import Evaluation

#: With this many subjects for each mean coefficient, REML's part of the Hessian is formed as if the design were
#: balanced. The error is a small share of a term that is itself the reciprocal of this, and the round is faster.
_MANY = 1_000


@dataclass(frozen=True)
class Profile:
    """The generalised least squares at one `theta`, from `S = sigma^2 [X y]' V^-1 [X y]`."""

    products: Floats  # S
    slopes: Floats  # minus the derivative of S along each entry of theta
    root: Floats  # upper triangular, with root root' the inverse of S's part for X
    residual: Floats  # (-beta, 1)
    squares: float  # residual' S residual

    @classmethod
    def of(cls, products: Floats, slopes: Floats) -> Profile:
        """Solve the normal equations. Raises `LinAlgError` if they are singular."""
        root = inverse_root(products)
        return cls(products, slopes, root[:-1, :-1], root[:, -1] / root[-1, -1], float(root[-1, -1] ** -2))

    def moved(self, step: Floats) -> Profile:
        """The same after a tiny step in `theta`."""
        return self.of(self.products - np.tensordot(step, self.slopes, 1), self.slopes)


class Criterion:
    """Evaluates the criterion at a `theta`, in one round.

    The Hessian holds a sum that depends on the mean coefficients, which are known only once the round is over.
    So each round forms it with the previous round's, and the difference is made up as if the design were
    balanced. What remains vanishes with the step, and Newton's method keeps its speed.
    """

    def __init__(self, runner: Runner, overview: Overview, reml: bool) -> None:
        self._runner, self._overview, self._reml = runner, overview, reml
        self.degrees = overview.sample.weighted_rows - reml * len(overview.beta)
        self._contrasts = np.append(-overview.beta, 1.0)[None] / np.sqrt(overview.residual_variance)

    def __call__(self, theta: Floats) -> Evaluation[Profile] | None:
        overview = self._overview
        summary = self._runner.reduce(
            steps.criterion,
            **overview.parameters,
            factor=overview.directions @ square_root(overview.structure.matrix(theta)),
            directions=overview.directions,
            contrasts=self._contrasts,
        )
        if not all(np.isfinite(value).all() for value in summary.values()):
            return None
        try:
            return self._evaluation(summary)
        except np.linalg.LinAlgError:
            return None

    def _evaluation(self, summary: Summary) -> Evaluation[Profile]:
        structure, sample = self._overview.structure, self._overview.sample
        q, width = len(summary["A"]), len(summary["CC"])
        products = summary["BB"].reshape(width, q, width, q).transpose(0, 2, 1, 3)
        fit = Profile.of(
            self._overview.summary["within"] + summary["CC"], np.moveaxis(structure.traces(products), 2, 0)
        )

        # The criterion's first-order change is tr(K'K dS) / 2, for these contrasts K.
        contrasts = fit.residual[None] * np.sqrt(self.degrees / fit.squares)
        value = summary["log_determinant"] + self.degrees * (1 + np.log(2 * np.pi * fit.squares / self.degrees))
        mean_rows = np.column_stack([fit.root.T, np.zeros(width - 1)])
        if self._reml:
            contrasts = np.vstack([contrasts, mean_rows])
            value -= 2 * np.log(np.diag(fit.root)).sum()
        traces = structure.traces(summary["A"])
        gradient = traces - np.tensordot(fit.slopes, contrasts.T @ contrasts, 2)

        missed = np.tensordot(contrasts.T @ contrasts - self._contrasts.T @ self._contrasts, products, 2)
        curvature = summary["AU"] + np.outer(summary["A"] / sample.weighted_subjects, missed)
        pulls = fit.slopes @ contrasts[0]
        scale_pulls, mean_pulls = pulls @ contrasts[0], pulls @ mean_rows.T
        expected = structure.pair_traces(summary["AA"])
        hessian = 2 * symmetric(structure.pair_traces(curvature)) - expected
        hessian -= np.outer(scale_pulls, scale_pulls) / self.degrees + 2 * mean_pulls @ mean_pulls.T
        if self._reml:
            whitened = (mean_rows @ fit.slopes @ mean_rows.T).reshape(len(structure), -1)
            hessian -= whitened @ whitened.T

        self._contrasts = contrasts[:1] if sample.subjects > _MANY * width else contrasts
        information = expected - np.outer(traces, traces) / sample.weighted_rows
        return Evaluation(float(value / 2), gradient / 2, hessian / 2, information / 2, fit)
