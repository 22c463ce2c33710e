"""The exact likelihood as the driver sees it: its derivatives in Omega, and what guides the search."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dlong.engine.summary import Summary
from dlong.errors import DlongError
from dlong.models.mels.space import Space
from dlong.numerics.arrays import Floats
from dlong.numerics.covariance import Structure
from dlong.numerics.linalg import block_diagonal, inverse, symmetric, turned_over
from dlong.numerics.newton import Evaluation

#: Times the rows of a subject. Where the scale variance is smaller, derivatives in Omega would lose their digits.
_LEAST_SCALE_VARIANCE = 2e-4
#: With a slope and a curvature below this, a log variance has nothing left to gain, and is held.
_FLAT = 1e-5
#: The series back from a shifted point fails if its second term is this share of the likelihood, as at absurd trials.
_SERIES_LIMIT = 1e-4


class VanishingError(DlongError):
    """The likelihood rises without bound."""


class Derivatives(NamedTuple):
    """Of minus the log-likelihood, in beta, tau, alpha and all entries of Omega."""

    value: float
    gradient: Floats
    hessian: Floats
    products: Floats  # of the subjects' scores
    to_step: Floats  # the derivative of the step's own parameters in these
    summary: Summary
    request: dict[str, Any]  # what the step was given
    flat: Floats = np.zeros((0, 0))  # the directions among the search's log variances that have run off to infinity


@dataclass
class Likelihood:
    """Each evaluation is a round. `Setting` explains `length` and `noise`."""

    space: Space
    reduce: Callable[..., Summary]
    length: float
    noise: Floats
    _least: float = np.inf

    def __call__(self, point: Floats) -> Evaluation[Derivatives] | None:
        found = derivatives(self.space, point, self.reduce, self.length)
        if found.summary["vanishing"] and (self._least == np.inf or found.value < self._least):
            count = found.summary["vanishing"]
            raise VanishingError(
                f"The likelihood is unbounded, since the within-subject variance of {count:,} "
                f"subject{'s' * (count > 1)} tends to zero. Their outcome is constant, or follows the model exactly. "
                "Leave those subjects out, or use `wiser`, which has no random scale."
            )
        if not all(np.isfinite(part).all() for part in found[:4]):
            return None
        slope = self.space.slope(point)
        hessian, products = slope.T @ found.hessian @ slope, slope.T @ found.products @ slope
        hessian += self._holding(np.abs(np.diag(hessian)) + np.diag(products))
        hessian += self.space.curvature(point, -found.to_step.T @ found.summary["score"])  # from where the Hessian is
        try:
            guide = turned_over(hessian + slope.T @ self._to_expected(point, found.gradient) @ slope, products)
        except np.linalg.LinAlgError:
            return None
        self._least = min(self._least, found.value)
        logs, gradient = slice(self.space.slices[1].start, -len(self.space.cone)), slope.T @ found.gradient
        eigenvalues, directions = np.linalg.eigh(hessian[logs, logs])
        flat = directions[:, np.maximum(np.abs(eigenvalues), np.abs(gradient[logs] @ directions)) < _FLAT]
        evaluation = Evaluation(found.value, gradient, hessian, guide, found._replace(flat=flat))
        return evaluation.holding(flat, logs.start) if flat.size else evaluation

    def _holding(self, sizes: Floats) -> Floats:
        """Curvature against the moves that change nothing: of the log scale's parts between blocks, and of Sigma."""
        space, first = self.space, len(sizes) - len(self.space.cone)
        parts = np.append(np.zeros(first), space.embedding[sum(space.structure.sizes)])
        out = 1e-8 * (parts @ sizes) * (np.diag(parts) - np.outer(parts, parts) / max(parts.sum(), 1))
        out[first, first] += 10 * sizes[first] * bool(space.between)
        return out

    def _to_expected(self, point: Floats, gradient: Floats) -> Floats:
        """What turns the Hessian into the expected information, if each subject observed its effects with `noise`."""
        joint, free = self.space.joint, self.space.free
        noise = self.noise.copy()
        noise[:-1, :-1] *= np.exp(min(point[self.space.slices[1].start], 0.0))  # of the typical row, not the mean one
        precision, by_omega = inverse(self.space.omega(point) + noise), joint.symmetric_gradient(gradient[free:])
        return block_diagonal(np.zeros((free, free)), 2 * symmetric(joint.pair_traces(np.outer(precision, by_omega))))


def derivatives(space: Space, point: Floats, reduce: Callable[..., Summary], length: float) -> Derivatives:
    """Near a scale variance of zero they are formed a little way off, and brought back by Taylor's series."""
    omega = space.omega(point)
    left = omega[-1, -1] - omega[-1, :-1] @ np.linalg.pinv(omega[:-1, :-1], 1e-12, hermitian=True) @ omega[-1, :-1]
    shift, place = (
        max(_LEAST_SCALE_VARIANCE / length - max(left, 0), 0) * space.scale,
        space.free + len(omega) - 1,
    )
    omega[-1, -1] += shift
    summary = reduce(**(request := space.request(point, omega)))
    with np.errstate(all="ignore"):
        slope, curvature = _chain_rule(space.joint, request, -summary["score"][space.free :])
        slope = block_diagonal(np.eye(space.free), slope)
        gradient, hessian = -slope.T @ summary["score"], symmetric(slope.T @ summary["hessian"] @ slope)
        hessian[space.free :, space.free :] += curvature
        value = summary["likelihood"] - shift * (gradient[place] - shift * hessian[place, place] / 2)
        if not shift**2 * abs(hessian[place, place]) < _SERIES_LIMIT * (1 + abs(summary["likelihood"])):
            value = np.inf
        products = slope.T @ summary["score_products"] @ slope
        return Derivatives(value, gradient - shift * hessian[place], hessian, products, slope, summary, request)


def _chain_rule(joint: Structure, request: dict[str, Any], gradient: Floats) -> tuple[Floats, Floats]:
    """The derivative of (k, c, sigma) in Omega's entries, and their second derivatives times their `gradient`.

    Omega's last row is `k (c, k)`, and the rest is `sigma + c c'`.
    """
    k, c, basis = request["k"] or np.inf, request["c"], joint.basis
    own = Structure((len(c),))
    G = own.symmetric_gradient(gradient[1 + len(c) :])
    dk = basis[:, -1, -1] / (2 * k)
    dc = (basis[:, -1, :-1] - np.outer(dk, c)) / k
    dsigma = own.vector(basis[:, :-1, :-1] - 2 * symmetric(dc[:, :, None] * c))
    by_c = gradient[1 : 1 + len(c)] - 2 * G @ c
    curvature = (by_c @ c / k - gradient[0]) * np.outer(dk, dk) / k - 2 * symmetric(np.outer(dc @ by_c, dk)) / k
    return np.column_stack([dk, dc, dsigma]).T, curvature - 2 * dc @ G @ dc.T
