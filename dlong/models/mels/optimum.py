"""An optimum in Omega as the user's parameters: which lie on a boundary, and how the others answer to the data."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dlong.components import estimate
from dlong.models.mels.likelihood import Derivatives
from dlong.models.mels.space import Parameters, Space
from dlong.numerics.arrays import Bools, Floats
from dlong.numerics.linalg import block_diagonal, is_definite, pseudo_inverse, transposed

_ZERO = 1e-10  # on axes where the variances are about one


class Response(NamedTuple):
    """How an optimum answers to the data."""

    covariance: Floats  # of the user's parameters
    bread: Floats  # how a change in the score moves them
    is_maximum: bool
    step_covariance: Floats  # of the parameters of the likelihood's step


@dataclass(frozen=True)
class Optimum:
    """`singular` says which of the cone's blocks are."""

    space: Space
    point: Floats
    singular: Bools

    @cached_property
    def _eigen(self) -> tuple[Floats, Floats]:
        """Of Sigma, with exact zeros."""
        structure = self.space.structure
        values, vectors = structure.eigen(self.space.omega(self.point)[:-1, :-1])
        typical = np.exp(min(self.point[self.space.slices[1].start], 0.0))  # an outlier can set the axes' unit
        least = np.repeat(self.singular[: len(structure.sizes)], structure.sizes) * _ZERO * max(values.max(), typical)
        least *= (
            not self.space.between
        )  # whose Sigma is that of an average row, and may be tiny although others' is not
        return np.where(values > least, values, 0.0), vectors

    @cached_property
    def _inverse(self) -> Floats:
        values, vectors = self._eigen
        return (vectors / np.where(values > 0, values, np.inf)) @ vectors.T

    @cached_property
    def parameters(self) -> Parameters:
        """Where Sigma is singular, the association is the shortest that serves."""
        space, omega, (values, vectors) = self.space, self.space.omega(self.point), self._eigen
        association = self._inverse @ omega[-1, :-1]
        left = omega[-1, -1] - association @ omega[-1, :-1]
        touches = self.singular.all() if space.association else self.singular[-1]
        is_zero = left <= 0 or (touches and (values.all() or left < _ZERO * max(omega[-1, -1], 1)))
        beta, tau, alpha = (self.point[part] for part in space.slices)
        return Parameters(beta, tau, alpha, (vectors * values) @ vectors.T, association, 0.0 if is_zero else left)

    @property
    def at_boundary(self) -> Bools:
        """For each of the user's parameters."""
        space, (beta, tau, alpha) = self.space, self.space.slices
        singular = np.array([not self._eigen[0][block].all() for block in space.structure.blocks])
        random = np.append(estimate.singular_entries(space.structure, singular), np.zeros(alpha.stop - tau.stop))
        parts = [np.zeros(beta.stop), random, np.zeros(tau.stop - tau.start)]
        parts += [np.repeat(singular, space.structure.sizes)] * space.association
        return np.concatenate([*parts, [self.parameters.scale_variance == 0] * space.scale]).astype(bool)

    def response(self, found: Derivatives, step: Floats) -> Response:
        """`found` lies `step` before the optimum.

        With `Omega = F F'` and no zero column in F, the parameters move along
        the boundary that they lie on, and in the interior this is the inverse observed information.
        """
        space, free, given = self.space, self.space.free, self.parameters
        factor, changes = self._factor(), np.array([*self._changes()]).reshape(-1, *space.joint.basis.shape[1:])
        moves = changes @ factor.T + factor @ transposed(changes)
        along = block_diagonal(np.eye(free), space.joint.vector(moves).T)
        gradient = found.gradient + found.hessian @ space.slope(self.point) @ step
        hessian = along.T @ found.hessian @ along
        by_omega = space.joint.symmetric_gradient(gradient[free:])
        hessian[free:, free:] += 2 * np.einsum("mij,nij->mn", by_omega @ changes, changes)

        if count := found.flat.shape[1]:  # held here too, or their rounding would reach the other parameters
            own = slice(space.slices[1].start, None)
            eigenvalues, directions = np.linalg.eigh(hessian[own, own])
            flat = directions[:, np.argsort(np.abs(eigenvalues))[:count]]
            hessian[own, own] += flat @ flat.T

        a, d_sigma, d_last = given.association, moves[:, :-1, :-1], moves[:, -1]
        d_left = d_last[:, -1] - 2 * d_last[:, :-1] @ a + d_sigma @ a @ a
        natural = np.column_stack(
            [space.structure.vector(d_sigma), (d_last[:, :-1] - d_sigma @ a) @ self._inverse, d_left]
        )
        slope = space.in_units(given)[1] @ block_diagonal(np.eye(free), natural.T)
        covariance, to_step = pseudo_inverse(hessian), found.to_step @ along
        spread, is_maximum = slope @ covariance, bool(is_definite(hessian, 1e-13))
        return Response(spread @ slope.T, spread @ along.T, is_maximum, to_step @ covariance @ to_step.T)

    def _factor(self) -> Floats:
        (values, vectors), given = self._eigen, self.parameters
        factor = block_diagonal(vectors * np.sqrt(values), np.sqrt([[given.scale_variance]]))
        factor[-1, :-1] = given.association @ factor[:-1, :-1]
        return factor

    def _changes(self) -> Iterator[Floats]:
        """The directions in which F is free: triangular on Sigma's eigenvectors, so that none merely turns it."""
        (values, vectors), space = self._eigen, self.space
        axes, columns, q = block_diagonal(vectors, np.eye(1)), np.eye(len(values) + 1), len(values)
        pairs = [*space.structure.pairs.tolist(), *((j, q) for j in range(q) if space.association), (q, q)]
        for column, row in pairs:
            if np.append(values, self.parameters.scale_variance)[column] > 0:
                yield np.outer(axes[:, row], columns[column])
