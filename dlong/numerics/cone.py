"""One Newton step that keeps a covariance matrix positive semi-definite.

A point is a vector of free parameters followed by the entries of a covariance matrix. The step minimises a
quadratic model over all such points whose matrix is positive semi-definite. The model is in the matrix itself,
not in a Cholesky factor, so a zero step means that the true optimality conditions hold: a zero column of a
factor, which is always stationary, cannot pass for an optimum.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dlong.numerics.arrays import Bools, Floats
from dlong.numerics.covariance import Structure
from dlong.numerics.linalg import inverse, inverse_root, symmetric, unit_diagonal

_ZERO = 1e-9  # an eigenvalue below this many standard errors is zero
_MAX_ITERATIONS = 200


class Step(NamedTuple):
    """Where the quadratic model is least, and which blocks of the matrix are singular there."""

    target: Floats
    singular: Bools


def cone_step(point: Floats, gradient: Floats, curvature: Floats, metric: Floats, structure: Structure) -> Step:
    """Minimise `gradient'd + d' curvature d / 2` with `point + d` in the cone.

    `metric` is a positive definite stand-in for `curvature`, and decides when that has no minimum nearby. At a
    singular optimum the curvature need not be positive definite, since the cone's own curvature adds to it.
    """
    free = len(point) - len(structure)
    target = point - inverse(metric) @ gradient
    if _is_definite(structure.matrix(target[free:])):
        return Step(target, np.zeros(len(structure.sizes), bool))

    # Balance the matrix's coordinates, so that a unit change of any entry is about one standard error.
    information = inverse(inverse(metric)[free:, free:])
    balance = inverse_root(_row_information(information, structure))
    forward = structure.congruence(balance)
    current = structure.congruence(np.linalg.inv(balance)) @ point[free:]

    def solve(hessian: Floats, start: Floats | None) -> Step | None:
        profile = inverse(hessian[:free, :free]) @ np.column_stack([gradient[:free], hessian[:free, free:]])
        slope = forward.T @ (gradient[free:] - hessian[free:, :free] @ profile[:, 0])
        bend = forward.T @ (hessian[free:, free:] - hessian[free:, :free] @ profile[:, 1:]) @ forward
        if start is None:
            values, vectors = structure.eigen(structure.matrix(current - np.linalg.solve(bend, slope)))
            start = (vectors * np.maximum(values, 0.01)) @ vectors.T
        found = _descend(current, slope, symmetric(bend), start, structure)
        if found is None:
            return None
        entries = forward @ found.target
        rest = point[:free] - profile[:, 0] - profile[:, 1:] @ (entries - point[free:])
        return Step(np.concatenate([rest, entries]), found.singular)

    convex = solve(metric, None)
    if convex is None:
        raise np.linalg.LinAlgError("the quadratic model has no minimum")
    if curvature is metric or not _is_definite(curvature[:free, :free]):
        return convex
    exact = solve(curvature, structure.matrix(np.linalg.solve(forward, convex.target[free:])))
    if exact is None:
        return convex
    bold, safe = exact.target - point, convex.target - point
    return exact if gradient @ bold < 0 and bold @ metric @ bold <= 25 * safe @ metric @ safe else convex


def _is_definite(matrix: Floats) -> bool:
    try:
        np.linalg.cholesky(unit_diagonal(matrix)[0])
    except np.linalg.LinAlgError:
        return False
    return True


def _row_information(information: Floats, structure: Structure) -> Floats:
    """The block-diagonal `A` for which `information[k, l]` is about `tr(E[k] A E[l] A)`."""
    dual = structure.basis / structure.basis.sum(axis=(1, 2), keepdims=True)
    scaled = np.einsum("kac,kbc->ab", dual, np.tensordot(information, dual, 1))
    for block in structure.blocks:
        scaled[block, block] /= np.sqrt(np.trace(scaled[block, block]))
    return structure.masked(scaled)


def _descend(current: Floats, slope: Floats, bend: Floats, start: Floats, structure: Structure) -> Step | None:
    """Minimise the quadratic model over the cone, by Newton's method on a factor of the matrix.

    The factor is `V (sqrt(values) + D)` for the matrix's eigenvectors `V` and a lower triangular `D`. Negative
    curvature is turned over, which leads away from the factor's false stationary points.
    """
    column, row = structure.pairs.T
    values, vectors = structure.eigen(start)
    reach = 1e4 * (1 + np.abs(start).max() + np.abs(current).max())
    for _ in range(_MAX_ITERATIONS):
        factor = vectors * np.sqrt(np.maximum(values, 0.0))
        entries = structure.vector(factor @ factor.T)
        residual = slope + bend @ (entries - current)
        pull = vectors.T @ structure.matrix(residual * np.where(row == column, 1.0, 0.5)) @ vectors

        changes = vectors.T[row, :, None] * factor.T[column, None, :]
        jacobian = structure.vector(changes + changes.transpose(0, 2, 1)).T
        gradient = jacobian.T @ residual
        hessian = jacobian.T @ bend @ jacobian + 2 * pull[np.ix_(row, row)] * (column[:, None] == column)
        unit, scale = unit_diagonal(hessian)
        bends, directions = np.linalg.eigh(unit)
        step = -directions @ (directions.T @ (gradient / scale) / np.maximum(np.abs(bends), 1e-12)) / scale
        if bends[0] < -1e-6 and -gradient @ step < 1e-6:
            step += np.copysign(1.0, -gradient @ (directions[:, 0] / scale)) * directions[:, 0] / scale

        move = np.zeros_like(factor)
        move[row, column] = step
        move = vectors @ move
        for _ in range(60):
            change = structure.vector(move @ factor.T + factor @ move.T + move @ move.T)
            if change @ (residual + bend @ change / 2) <= 1e-22:
                break
            move /= 2
        values, vectors = structure.eigen(structure.matrix(entries + change))
        if not values.max() < reach:
            return None
        if np.abs(change).max() < 1e-11 * (1 + 0.01 * values.max()):
            values[values < _ZERO] = 0.0
            singular = np.array([values[block.stop - 1] == 0 for block in structure.blocks])
            return Step(structure.vector((vectors * values) @ vectors.T), singular)
    return None
