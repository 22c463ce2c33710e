"""Newton's method for criteria whose every evaluation costs a round."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from dlong.numerics.arrays import Bools, Floats
from dlong.numerics.cone import Cone, Step
from dlong.numerics.covariance import Structure
from dlong.numerics.linalg import inverse_root, symmetric

Detail = TypeVar("Detail")
#: Is told each point's criterion, and the next step's length in standard errors, or NaN if the point is rejected.
Watch = Callable[[float, float], None]

#: The search stops at a step of this many standard errors. That step is still taken, and Newton's method
#: squares the error, so what remains is far smaller.
TOLERANCE = 1e-5
#: What a replicate needs.
ROUGH = 0.01
MAX_EVALUATIONS = 100
#: Multiples of the information that are added to the Hessian, in turn, until a step is short enough to trust.
_DAMPING = (0.0, 0.03, 0.1, 0.3, 1.0)


@dataclass(frozen=True)
class Evaluation(Generic[Detail]):
    """A criterion on the scale of minus a log-likelihood, and its derivatives at one point."""

    value: float
    gradient: Floats
    hessian: Floats
    information: Floats  # positive definite, and a better guide than the Hessian far from the optimum
    detail: Detail  # whatever else the model learnt in that round

    def holding(self, directions: Floats, first: int) -> Evaluation[Detail]:
        """The same for a search that does not move along orthonormal columns, whose rows begin at the entry `first`."""
        held, own = np.zeros_like(self.hessian), slice(first, first + len(directions))
        held[own, own] = directions @ directions.T
        free = np.eye(len(held)) - held
        hessian, information = (free @ matrix @ free + held for matrix in (self.hessian, self.information))
        return replace(self, gradient=free @ self.gradient, hessian=hessian, information=information)


@dataclass(frozen=True)
class Solution(Generic[Detail]):
    """Where the search ended."""

    point: Floats
    last: Evaluation[Detail]
    last_step: Floats  # from where `last` was evaluated to `point`
    singular: Bools  # for each block of the covariance matrix
    failure: str | None  # why the point is no optimum

    @property
    def value(self) -> float:
        """The criterion at `point`, by the quadratic model that led there."""
        return float(self.last.value + self.last.gradient @ self.last_step / 2)


def unwatched(criterion: float, step: float) -> None:
    """The `Watch` of a search that nobody follows."""


def minimise(
    evaluate: Callable[[Floats], Evaluation[Detail] | None],
    start: Floats,
    structure: Structure,
    subjects: float = 1,
    rough: float = 0.0,
    watch: Watch = unwatched,
    refine: Callable[[Floats, Evaluation[Detail], Floats], Floats] | None = None,
) -> Solution[Detail]:
    """Minimise over points that end in the entries of a positive semi-definite matrix.

    `evaluate` returns None at a point where the arithmetic breaks down. If that is so at the start,
    `LinAlgError` is raised. A search that needs its point only to so many standard errors gives them as `rough`.
    `refine` may better the first step, given the start, its evaluation and that step.
    """
    point, here, evaluations = start, evaluate(start), 1
    if here is None:
        raise np.linalg.LinAlgError("the criterion cannot be evaluated at the start")
    interior = np.zeros(len(structure.sizes), bool)
    radius = 0.0  # in standard errors: how far the last step suggests that a quadratic model holds
    while True:
        try:
            proposal, distance, eigenvalues = _propose(point, here, structure, radius)
        except np.linalg.LinAlgError:
            return Solution(point, here, 0 * point, interior, "the information matrix became singular")
        watch(here.value, distance)
        step: Floats = proposal.target - point
        if distance < _tolerance(eigenvalues, subjects, rough):
            flat = eigenvalues[0] < 1e-6 and not proposal.singular.any()
            failure = "the criterion is flat in some direction, so the optimum is not unique" if flat else None
            return Solution(proposal.target, here, step, proposal.singular, failure)

        step = refine(point, here, step) if refine and evaluations == 1 else step
        slope, fraction = min(float(here.gradient @ step), -1e-300), 1.0
        while True:
            if evaluations >= MAX_EVALUATIONS or fraction < 1e-8:
                failure = f"after {evaluations} evaluations the next step was {distance:.2g} standard errors long"
                return Solution(point, here, 0 * point, interior, failure)
            trial, evaluations = evaluate(point + fraction * step), evaluations + 1
            fall = _fall(here, trial, fraction * step, fraction * slope)
            if trial is not None and fall > 1e-4:
                break
            watch(np.nan if trial is None else trial.value, np.nan)
            if fraction == 1 and proposal.singular.any():
                fraction = 0.8  # like a logarithm, the criterion may be fine until just before the boundary
            else:
                fraction *= max(0.5 / (1 - fall), 0.25)  # to the least point of a parabola
        radius = fraction * proposal.size * (2.5 if fall > 0.45 and fraction == 1 else 1.0 if fall > 0.25 else 0.5)
        point, here = point + fraction * step, trial


def first_step(point: Floats, here: Evaluation[Detail], structure: Structure) -> Floats:
    """Where `minimise` would go next, given an evaluation that is at hand."""
    return _propose(point, here, structure, 0.0)[0].target


def _tolerance(eigenvalues: Floats, subjects: float, rough: float) -> float:
    """The length of a last step, in standard errors.

    What limits it is that the information, and so the standard errors, are those from before that step. Their
    relative change is about the step over the root of the sample size, or over that of the few subjects behind
    some direction, which shows as a gap between Hessian and information.
    """
    change = max(np.abs(eigenvalues - 1).max(), subjects**-0.5, 1e-3)
    return float(rough / max(change, 0.1) if rough else max(TOLERANCE, 3e-6 / change))


def _fall(here: Evaluation[Detail], trial: Evaluation[Detail] | None, step: Floats, promised: float) -> float:
    """How much of the fall that the slope promised came true, allowing for rounding. A parabola gives a half."""
    if trial is None:
        return -np.inf
    change = trial.value - here.value - (1e-12 * abs(here.value) + 1e-8)
    if max(-promised, change) < 1e-5:  # rounding in the values may hide so small a fall, which the slopes still show
        change = min(change, float((here.gradient + trial.gradient) @ step) / 2)
    return float(change) / float(promised)


def _propose(
    point: Floats, here: Evaluation[Detail], structure: Structure, radius: float
) -> tuple[Step, float, Floats]:
    """The next step, the distance left in standard errors, and the extreme ratios of Hessian to information."""
    root = inverse_root(here.information)
    least, greatest = eigenvalues = np.linalg.eigvalsh(symmetric(root.T @ here.hessian @ root))[[0, -1]]
    cone = Cone(point, here.gradient, here.information, structure)
    if least > 0.8 and greatest < 1.25 and (step := cone.step(here.hessian)):
        return step, step.size, eigenvalues

    # Scoring solves a balanced design in one step from anywhere, so it goes first. It is also the way out of a
    # variance that is far too small, where the Hessian is far above the information and Newton's method creeps.
    scoring = cone.scoring
    if scoring.size < 1 or (radius > 0 and greatest < 4):
        for damping in _DAMPING:
            step = cone.step(here.hessian + damping * here.information)
            if step and step.size <= max(radius, 1.5 * scoring.size) and here.gradient @ (step.target - point) < 0:
                return step, max(step.size, scoring.size), eigenvalues
    return scoring, scoring.size, eigenvalues
