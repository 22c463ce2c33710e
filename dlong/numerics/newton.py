"""Newton's method for criteria whose every evaluation costs a round."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from dlong.numerics.arrays import Bools, Floats
from dlong.numerics.cone import Step, cone_step
from dlong.numerics.covariance import Structure
from dlong.numerics.linalg import inverse_root, symmetric

Detail = TypeVar("Detail")

#: The search stops at a step of this many standard errors. That step is still taken, and Newton's method
#: squares the error, so what remains is far smaller.
TOLERANCE = 1e-5
MAX_EVALUATIONS = 100
_NEAR = 1.0  # standard errors


@dataclass(frozen=True)
class Evaluation(Generic[Detail]):
    """A criterion on the scale of minus a log-likelihood, and its derivatives at one point."""

    value: float
    gradient: Floats
    hessian: Floats
    information: Floats  # positive definite, and a better guide than the Hessian far from the optimum
    detail: Detail  # whatever else the model learnt in that round


@dataclass(frozen=True)
class Solution(Generic[Detail]):
    """Where the search ended."""

    point: Floats
    last: Evaluation[Detail]
    last_step: Floats  # from where `last` was evaluated to `point`
    singular: Bools  # for each block of the covariance matrix
    failure: str | None  # why the point is no optimum


def minimise(
    evaluate: Callable[[Floats], Evaluation[Detail] | None], start: Floats, structure: Structure
) -> Solution[Detail]:
    """Minimise over points that end in the entries of a positive semi-definite matrix.

    `evaluate` returns None at a point where the arithmetic breaks down. If that is so at the start,
    `LinAlgError` is raised.
    """
    point, here, evaluations = start, evaluate(start), 1
    if here is None:
        raise np.linalg.LinAlgError("the criterion cannot be evaluated at the start")
    interior = np.zeros(len(structure.sizes), bool)
    while True:
        try:
            proposal, size, least_bend = _propose(point, here, structure)
        except np.linalg.LinAlgError:
            return Solution(point, here, 0 * point, interior, "the information matrix became singular")
        step = proposal.target - point
        if size < TOLERANCE:
            flat = least_bend < 1e-6 and not proposal.singular.any()
            failure = "the criterion is flat in some direction, so the optimum is not unique" if flat else None
            return Solution(proposal.target, here, step, proposal.singular, failure)

        slope, fraction = here.gradient @ step, 1.0
        rounding = 1e-12 * abs(here.value) + 1e-8
        while True:
            if evaluations >= MAX_EVALUATIONS or fraction < 1e-8:
                failure = f"after {evaluations} evaluations the next step was {size:.2g} standard errors long"
                return Solution(point, here, 0 * point, interior, failure)
            trial, evaluations = evaluate(point + fraction * step), evaluations + 1
            if trial is not None and trial.value - here.value <= 1e-4 * fraction * slope + rounding:
                break
            # The least point of the parabola through both values and the slope, within safe limits.
            excess = np.inf if trial is None else trial.value - here.value - fraction * slope
            fraction *= float(np.clip(-fraction * slope / (2 * excess), 0.1, 0.5))
        point, here = point + fraction * step, trial


def _propose(point: Floats, here: Evaluation[Detail], structure: Structure) -> tuple[Step, float, float]:
    """The next step, its length in standard errors, and the least ratio of Hessian to information."""
    root = inverse_root(here.information)
    bends, directions = np.linalg.eigh(symmetric(root.T @ here.hessian @ root))

    def take(curvature: Floats, metric: Floats) -> tuple[Step, float, float]:
        step = cone_step(point, here.gradient, curvature, metric, structure)
        change = step.target - point
        return step, float(np.sqrt(abs(change @ metric @ change))), float(bends[0])

    # Scoring solves a balanced design in one step from anywhere; Newton's method is only good nearby.
    if bends[0] < 0.8 or bends[-1] > 1.25:
        scoring = take(here.information, here.information)
        if scoring[1] > _NEAR:
            return scoring
    if bends[0] > 0.02:
        return take(here.hessian, here.hessian)
    axes = here.information @ root @ directions
    return take(here.hessian, (axes * np.maximum(np.abs(bends), 0.02)) @ axes.T)
