"""The curvature at an optimum whose covariance matrix may be singular, along the moves that keep its rank."""

from __future__ import annotations

from typing import Any

import numpy as np

from dlong.numerics.arrays import Floats
from dlong.numerics.covariance import Structure
from dlong.numerics.linalg import block_diagonal, symmetric
from dlong.numerics.newton import Solution


def along_boundary(structure: Structure, solution: Solution[Any]) -> tuple[Floats, Floats]:
    """The point's derivative in its first entries and a factor of the matrix with no zero column; the Hessian there."""
    count, last = len(solution.point) - len(structure), solution.last
    values, vectors = structure.eigen(structure.matrix(solution.point[count:]))
    values = np.where(values > 1e-10 * max(values.max(), 1) * np.repeat(solution.singular, structure.sizes), values, 0)
    column, row = structure.pairs[values[structure.pairs[:, 0]] > 0].T
    changes = vectors.T[row, :, None] * np.eye(len(values))[column, None, :]
    along = block_diagonal(np.eye(count), structure.vector(2 * symmetric(changes @ (vectors * np.sqrt(values)).T)).T)
    gradient = structure.symmetric_gradient((last.gradient + last.hessian @ solution.last_step)[count:])
    hessian = along.T @ last.hessian @ along
    hessian[count:, count:] += 2 * np.einsum("mij,nij->mn", gradient @ changes, changes)
    return along, hessian
