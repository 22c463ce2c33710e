"""Newton's method for many replicates of one subset at once, on that subset's axes."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence

import numpy as np

from dlong.components import estimate
from dlong.components.gaussian.equations import Equations, Parameters
from dlong.components.gaussian.scores import subject_scores
from dlong.components.gaussian.steps import equations_of_many
from dlong.engine.partition import Partition
from dlong.numerics.arrays import Bools, Floats
from dlong.numerics.batch_newton import Derivatives, minimise_many
from dlong.numerics.linalg import inverse, inverse_root, is_definite, square_root, transposed

#: With so small a share of the information about a log variance, that may be on its way to zero.
_FAINT = 1e-6
#: The greatest relative change in a subject's terms that a first step from the scores may make.
_SHORT = 0.5


class Batches:
    """What all replicates share: how fast their criteria bend, and each subject's score at the subset's own fit."""

    def __init__(self, partition: Partition, equations: Equations, own: Parameters) -> None:
        self._partition, self._equations, self._own = partition, equations, own
        self._p, self._w, axes = len(own.beta), len(own.tau), equations.axes
        self._reach, self._least, self._moves = np.inf, np.inf, None
        with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            here = equations.at(own).quasi_likelihood()
            root = inverse_root(here.information)
            mean, variance = root[: self._p, : self._p], root[self._p : self._p + self._w, self._p :]
            inverses = np.exp(-_product(partition, "variance", axes["variance"], own.tau))
            shifts = _squares(partition, "mean", axes["mean"][:-1, :-1], mean) * inverses
            self._reach = np.sqrt(shifts.max()) + np.sqrt(
                _squares(partition, "variance", axes["variance"], variance).max()
            )
            effects = _squares(partition, "random", axes["random"], np.eye(sum(equations.structure.sizes)))
            self._least = 1 / partition.subject_sums(effects * inverses).max()
            scores = subject_scores(partition, axes=axes, blocks=equations.structure.sizes, **own._asdict())
            self._moves = scores @ inverse(here.hessian if is_definite(here.hessian, 1e-6) else here.information)
            self._information = here.information

    def solve(self, partitions: Sequence[Partition], near: Parameters) -> tuple[Floats, Bools, Bools]:
        """The values in the user's units, which of them lie on a boundary, and which replicates are solved."""
        structure, free, count = self._equations.structure, self._p + self._w, len(partitions)
        values, solved = np.full((count, len(near.vector)), np.nan), np.zeros(count, bool)
        at_boundary = np.zeros(values.shape, bool)
        if self._moves is not None and np.isfinite([self._reach, self._least]).all() and self._least > 0:
            with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
                points, _, solved = minimise_many(
                    lambda which, points: self._evaluate([partitions[k] for k in which], points),
                    self._starts(partitions, near),
                    structure,
                    self._least,
                    self._reach,
                )
                values[solved], matrices = self._in_units(points[solved]), structure.matrix(points[solved, free:])
                spectra = [np.linalg.eigvalsh(matrices[:, block, block]) for block in structure.blocks]
                singular = np.transpose([own[:, 0] <= 1e-12 * own[:, -1] for own in spectra])
                at_boundary[solved, free:] = estimate.singular_entries(structure, singular)
        return values, at_boundary, solved & np.isfinite(values).all(axis=1)

    def _starts(self, partitions: Sequence[Partition], near: Parameters) -> Floats:
        """Other weights for the subset's own rows give a first step that reads none."""
        if self._moves is None or partitions[0].outcome is not self._partition.outcome:
            return np.tile(near.vector, (len(partitions), 1))
        weights = np.array([partition.subject_weights() for partition in partitions])
        steps = (weights - self._partition.subject_weights()) @ self._moves
        kept = self._equations.structure.matrix(steps[:, self._p + self._w :] + (1 - _SHORT) * self._own.sigma)
        is_short = self._reach * np.sqrt(np.sum(steps @ self._information * steps, axis=1)) < _SHORT
        return np.where(
            (is_short & (np.linalg.eigvalsh(kept)[:, 0] > 0))[:, None], self._own.vector + steps, near.vector
        )

    def _evaluate(self, partitions: Sequence[Partition], points: Floats) -> Derivatives:
        equations, own = self._equations, slice(self._p, self._p + self._w)
        beta, tau, sigma = np.split(points, [own.start, own.stop], axis=1)
        sums = equations_of_many(partitions, equations.axes, equations.structure.sizes, beta, tau, sigma, tau, sigma)
        sums["hessian"][:, own, own] -= sums["excess"]
        rows = np.array([partition.subjects.weights @ partition.subjects.sizes for partition in partitions])
        is_sound: Bools = np.isfinite(sums["information"].sum(axis=(1, 2)) + sums["score"].sum(axis=1))
        is_sound[is_sound] = np.linalg.eigvalsh(sums["information"][is_sound, own, own])[:, 0] > _FAINT * rows[is_sound]
        return Derivatives(
            np.where(is_sound, sums["likelihood"], np.nan), -sums["score"], sums["hessian"], sums["information"]
        )

    def _in_units(self, points: Floats) -> Floats:
        equations, structure = self._equations, self._equations.structure
        assert equations.variance is not None
        beta, tau, sigma = np.split(points, [self._p, self._p + self._w], axis=1)
        unit = estimate.outcome_unit(equations.mean)
        variance = tau @ equations.variance.matrix.T + np.eye(self._w)[0] * 2 * np.log(unit)
        factors = unit * equations.random.matrix @ square_root(structure.matrix(sigma))
        random = structure.vector(factors @ transposed(factors))
        return np.hstack([estimate.mean_in_units(beta, equations.mean)[0], variance, random])


def _product(partition: Partition, part: str, axes: Floats, coefficients: Floats) -> Floats:
    return partition.product(part, axes[1:] @ coefficients, axes[0])


def _squares(partition: Partition, part: str, axes: Floats, matrix: Floats) -> Floats:
    """The squared length of each row of a part on its axes, times a matrix."""
    return sum((_product(partition, part, axes, column) ** 2 for column in matrix.T), np.zeros(partition.n_rows))
