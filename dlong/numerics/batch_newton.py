"""Newton's method for many like criteria at once, whose points end in the entries of a positive semi-definite matrix.

A replicate of a small fit takes microseconds in the kernel, so the algebra around it runs on stacks. It handles
the plain cases only, and leaves any other to `newton.minimise`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dlong.numerics.arrays import Bools, Floats, Ints
from dlong.numerics.covariance import Structure
from dlong.numerics.linalg import inverse_root, is_definite, times, transposed

#: What may be left after the last step, in standard errors. Monte Carlo error is several times this.
TOLERANCE = 0.01
_MAX_EVALUATIONS = 25
_MAX_PROJECTIONS = 60
_LEAST_EIGENVALUE = 0.2


class Derivatives(NamedTuple):
    """The fields of `newton.Evaluation`, with a leading axis if there are many criteria."""

    value: Floats
    gradient: Floats
    hessian: Floats
    information: Floats


class Solutions(NamedTuple):
    """Where each search ended. Only those that are `solved` mean anything."""

    points: Floats
    last_steps: Floats
    solved: Bools


def minimise_many(
    evaluate: Callable[[Ints, Floats], Derivatives],
    starts: Floats,
    structure: Structure,
    least: float,
    reach: float = 0.0,
) -> Solutions:
    """`evaluate` takes the numbers of some criteria and a point for each, and gives NaN where it fails.

    The criteria must depend on the matrix only through its sums with others whose eigenvalues are at least `least`.
    That bounds how fast their Hessians change. `reach` does for any parameters before the matrix: it is the
    greatest relative change in a term of a criterion, for a step of one standard error.
    """
    count = len(starts)
    out = Solutions(starts.copy(), 0 * starts, np.zeros(count, bool))
    active, values = np.arange(count), np.full(count, np.inf)
    for _ in range(_MAX_EVALUATIONS):
        here = evaluate(active, out.points[active])
        fell = here.value < values[active] + 1e-6 + 1e-12 * np.abs(here.value)
        fell &= is_definite(here.information, 1e-9) & np.isfinite(here.hessian).all(axis=(1, 2))
        back = active[~fell & np.isfinite(values[active])]
        out.last_steps[back] /= 2
        out.points[back] -= out.last_steps[back]
        if len(active := active[fell]):
            values[active], points = here.value[fell], out.points[active]
            targets, left = _steps(points, Derivatives(*(part[fell] for part in here)), structure, least, reach)
            out.points[active], out.last_steps[active], out.solved[active] = targets, targets - points, left < TOLERANCE
            active = active[left >= TOLERANCE]
        if not len(active := np.append(active, back)):
            break
    return out


def _steps(
    points: Floats, here: Derivatives, structure: Structure, least: float, reach: float
) -> tuple[Floats, Floats]:
    """The next points, and about how many standard errors they are from the optimum."""
    free = points.shape[1] - len(structure)
    spread = np.linalg.inv(structure.matrix(points[:, free:]) + least * np.eye(sum(structure.sizes)))

    def size_of(steps: Floats) -> Floats:
        return np.sqrt(np.abs(np.sum(steps * times(here.information, steps), axis=1)))

    def relative(steps: Floats) -> Floats:
        change = spread @ structure.matrix(steps[:, free:])
        return np.sqrt(np.abs(np.sum(change * transposed(change), axis=(1, 2)))) + reach * size_of(steps)

    # Far from the optimum the information is the better guide, and near it the Hessian.
    root = inverse_root(here.information)
    whitened = times(transposed(root), here.gradient)
    near = (relative(times(root, whitened)) < 0.2) | (np.sum(whitened**2, axis=1) < 0.1)
    eigenvalues, turn = np.linalg.eigh(transposed(root) @ here.hessian @ root)
    used, axes = np.where(near[:, None], np.maximum(eigenvalues, _LEAST_EIGENVALUE), 1.0), root @ turn
    targets = points - times(axes, times(transposed(axes), here.gradient) / used)
    nearest, outside = structure.nearest(targets[:, free:])

    trusted = np.ones(len(points), bool)
    if len(edge := np.flatnonzero(outside)):
        # With the free parameters at their best for each matrix, the model's curvature is the inverse of this block.
        inverse = axes[edge] / used[edge, None] @ transposed(axes[edge, free:])
        curvature, unbounded = np.linalg.inv(inverse[:, free:]), targets[edge, free:]
        gradient = times(curvature, points[edge, free:] - unbounded)
        entries, trusted[edge] = _on_the_cone(points[edge, free:], gradient, curvature, nearest[edge], structure)
        targets[edge] += times(inverse, times(curvature, entries - unbounded))
        targets[edge, free:] = entries
    steps = targets - points
    # Newton's method leaves the share of a step by which the Hessian changes over it.
    share = np.where((used == eigenvalues).all(axis=1), np.minimum(2 * relative(steps), 1.0), 2.0)
    return targets, np.where(trusted, size_of(steps) * share, np.inf)


def _on_the_cone(
    points: Floats, gradient: Floats, curvature: Floats, start: Floats, structure: Structure
) -> tuple[Floats, Bools]:
    """Minimise quadratic models over the cone by Nesterov's projected gradients, and say where that succeeded."""
    metric = structure.basis.sum(axis=(1, 2))
    low, high = np.linalg.eigvalsh(curvature / np.sqrt(np.outer(metric, metric))).T[[0, -1]]
    ratio = np.sqrt(high / low)
    momentum, rate = ((ratio - 1) / (ratio + 1))[:, None], 1 / (high[:, None] * metric)
    rise = np.sum((start - points) * (gradient + times(curvature, start - points) / 2), axis=1, keepdims=True)
    current = ahead = np.where(rise < 0, start, points)
    for _ in range(_MAX_PROJECTIONS):
        following, _ = structure.nearest(ahead - rate * (gradient + times(curvature, ahead - points)))
        reached = 2 * ratio * np.sqrt(high * ((following - ahead) ** 2 @ metric)) < TOLERANCE / 10
        current, ahead = following, following + momentum * (following - current)
        if reached.all():
            break
    return current, reached
