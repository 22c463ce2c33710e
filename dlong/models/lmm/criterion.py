"""Minus the log-likelihood or the REML criterion, with the mean and the residual variance profiled out.

The algebra also runs on many replicates at once. Every array then has one more axis in front.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dlong.components.overview import Overview
from dlong.engine.steps import Runner
from dlong.engine.summary import all_finite
from dlong.models.lmm import steps
from dlong.numerics.arrays import Floats
from dlong.numerics.batch_newton import Derivatives
from dlong.numerics.covariance import Structure
from dlong.numerics.linalg import diagonal, inverse_root, square_root, symmetric, times, transposed
from dlong.numerics.newton import Evaluation

#: With this many subjects for each mean coefficient, REML's part of the Hessian is formed as if the design were
#: balanced. The error is a small share of a term that is itself the reciprocal of this, and the round is faster.
MANY = 1_000


@dataclass(frozen=True)
class Profile:
    """The generalised least squares at one `theta`, from `S = sigma^2 [X y]' V^-1 [X y]`."""

    products: Floats  # S
    slopes: Floats  # minus the derivative of S along each entry of theta
    root: Floats  # upper triangular, with root root' the inverse of S's part for X
    residual: Floats  # (-beta, 1)
    squares: Floats  # residual' S residual

    @classmethod
    def of(cls, products: Floats, slopes: Floats) -> Profile:
        """Solve the normal equations. Raises `LinAlgError` if they are singular."""
        root = inverse_root(products)
        return cls(products, slopes, root[..., :-1, :-1], root[..., -1] / root[..., -1:, -1], root[..., -1, -1] ** -2)

    def moved(self, step: Floats) -> Profile:
        """The same after a small step in `theta`."""
        change = step[..., None, :] @ _flat(self.slopes)
        return self.of(self.products - change.reshape(self.products.shape), self.slopes)


class Criterion:
    """Evaluates the criterion at a `theta`, in one round.

    The Hessian holds a sum that depends on the mean coefficients, which are known only once the round is over.
    So each round forms it with the previous round's, and the difference is made up as if the design were
    balanced. What remains vanishes with the step, and Newton's method keeps its speed.
    """

    def __init__(self, runner: Runner, overview: Overview, reml: bool) -> None:
        self._runner, self._overview, self._reml = runner, overview, reml
        self._contrasts = np.append(-overview.beta, 1.0)[None] / np.sqrt(overview.residual_variance)

    def __call__(self, theta: Floats) -> Evaluation[Profile] | None:
        overview, sample = self._overview, self._overview.sample
        summary = self._runner.reduce(
            steps.criterion,
            **overview.parameters,
            factor=overview.directions @ square_root(overview.structure.matrix(theta)),
            directions=overview.directions,
            contrasts=self._contrasts,
        )
        if not all_finite(summary):
            return None
        totals = {"within": overview.summary["within"], "subjects": sample.weighted_subjects}
        totals |= {"rows": sample.weighted_rows, "contrasts": self._contrasts}
        try:
            (value, *slopes), fit, contrasts = derivatives({**summary, **totals}, overview.structure, self._reml)
        except np.linalg.LinAlgError:
            return None
        self._contrasts = next_contrasts(contrasts, overview)
        return Evaluation(float(value), slopes[0], slopes[1], slopes[2], fit)


def next_contrasts(contrasts: Floats, overview: Overview) -> Floats:
    """Those that the next round takes: with many subjects, the residual's alone."""
    return contrasts[:1] if overview.sample.subjects > MANY * contrasts.shape[1] else contrasts


def restricted_constant(mean_slope: Floats, unit: float) -> float:
    """What the REML log-likelihood gains from the internal axes to the user's, beside the outcome's own unit."""
    return float(np.log(np.diag(mean_slope) / unit).sum())


def derivatives(sums: Mapping[str, Any], structure: Structure, reml: bool) -> tuple[Derivatives, Profile, Floats]:
    """The criterion, its least squares, and the contrasts for the next round.

    Beside the kernel's sums, `sums` holds the `contrasts` that it was given, the products `within` subjects, and
    the weighted numbers of `subjects` and `rows`.
    """
    lead, q, width = sums["A"].shape[:-2], sums["A"].shape[-1], sums["CC"].shape[-1]
    rows = np.asarray(sums["rows"])
    degrees = rows - reml * (width - 1)
    products = sums["BB"].reshape(*lead, width, q, width, q).swapaxes(-3, -2).reshape(*lead, width**2, q, q)
    slopes = transposed(structure.traces(products)).reshape(*lead, -1, width, width)
    fit = Profile.of(sums["within"] + sums["CC"], slopes)

    # The criterion's first-order change is tr(K'K dS) / 2, for these contrasts K.
    residual = fit.residual * np.sqrt(degrees / fit.squares)[..., None]
    mean_rows = np.concatenate([transposed(fit.root), np.zeros((*lead, width - 1, 1))], axis=-1)
    contrasts = np.concatenate([residual[..., None, :], *[mean_rows] * reml], axis=-2)
    value = sums["log_determinant"] + degrees * (1 + np.log(2 * np.pi * fit.squares / degrees))
    value -= 2 * reml * np.log(diagonal(fit.root)).sum(axis=-1)
    traces, weights = structure.traces(sums["A"]), _flat(transposed(contrasts) @ contrasts)
    gradient = traces - times(_flat(slopes), weights)

    missed = times(transposed(_flat(products)), weights - _flat(transposed(sums["contrasts"]) @ sums["contrasts"]))
    curvature = sums["AU"] + _outer(_flat(sums["A"]) / sums["subjects"], missed)
    residual_slopes = times(slopes, residual[..., None, :])
    scale_cross, mean_cross = times(residual_slopes, residual), residual_slopes @ transposed(mean_rows)
    expected = structure.pair_traces(sums["AA"])
    hessian = 2 * symmetric(structure.pair_traces(curvature)) - expected
    hessian -= _outer(scale_cross / degrees[..., None], scale_cross) + 2 * mean_cross @ transposed(mean_cross)
    if reml:
        whitened = _flat(mean_rows[..., None, :, :] @ slopes @ transposed(mean_rows)[..., None, :, :])
        hessian -= whitened @ transposed(whitened)
    information = expected - _outer(traces / rows[..., None], traces)
    return Derivatives(value / 2, gradient / 2, hessian / 2, information / 2), fit, contrasts


def _flat(matrix: Floats) -> Floats:
    return matrix.reshape(*matrix.shape[:-2], -1)


def _outer(left: Floats, right: Floats) -> Floats:
    return left[..., None] * right[..., None, :]
