"""The exact Gaussian likelihood, with the mean and a common factor of all variances profiled out.

A point is an angle, the logarithm of kappa, and the random effects' covariance, as far as the process has them. The
noise has the share cos^2 of the factor and the process sin^2, so either can reach zero at an ordinary point.
Derivatives in the covariance are analytic. Those in the other two are central differences, all from one round.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dlong.components.overview import Overview
from dlong.engine.steps import Runner
from dlong.engine.summary import all_finite
from dlong.models.lmm.criterion import Profile, derivatives, next_contrasts
from dlong.models.nglmm import steps
from dlong.models.nglmm.processes import parameter_count, power_of_kappa
from dlong.numerics.arrays import Floats
from dlong.numerics.batch_newton import Derivatives
from dlong.numerics.linalg import block_diagonal, square_root, turned_over
from dlong.numerics.newton import Evaluation

_STEP = 2e-4
_STENCILS = [
    np.zeros((1, 0)),
    np.array([[0.0], [1], [-1]]),
    np.array([[0.0, 0], [1, 0], [-1, 0], [0, 1], [0, -1], [1, 1], [-1, -1]]),
]
#: The noise keeps this share, since the filter divides by it where the process is known.
LEAST_NOISE = 1e-13
#: With a slope and a curvature below this, a direction has nothing left to gain, and is held.
_FLAT = 1e-5


class Detail(NamedTuple):
    """What else a round shows. The profile's slopes are along all entries of the point."""

    profile: Profile
    hessian: Floats  # before any direction is held
    flat: Floats  # the directions that are held, among the angle and kappa


@dataclass
class Likelihood:
    """`size` is the process's variance at an angle of 45 degrees, over the noise's; for a walk, its driver's."""

    runner: Runner
    overview: Overview
    process: str
    reml: bool = False
    size: float = 1.0

    def __post_init__(self) -> None:
        self._contrasts = np.append(-self.overview.beta, 1.0)[None] / np.sqrt(self.overview.residual_variance)

    def shares(self, own: Floats) -> Floats:
        """The driver's variance, kappa and the noise's variance, for rows of the angle and kappa's logarithm."""
        angle, log_kappa = np.pad(own, ((0, 0), (0, 2 - own.shape[1]))).T
        power = power_of_kappa(self.process)
        with np.errstate(over="ignore", invalid="ignore"):
            # The unit leaves the start's total variance alone, whatever the size, and with no process at all.
            unit = 2 / (1 + self.size * (power > 0)) if own.shape[1] else 1.0
            driver = unit * self.size * np.sin(angle) ** 2 * (power + 1) * np.exp(power * log_kappa)
            return np.column_stack([driver, np.exp(log_kappa), unit * (np.cos(angle) ** 2 + LEAST_NOISE)])

    def at(self, shares: Floats, theta: Floats) -> tuple[Derivatives, Profile, Floats]:
        """One round, for rows of `shares`. Raises `LinAlgError` where the arithmetic fails."""
        overview, sample = self.overview, self.overview.sample
        sums = self.runner.reduce(
            steps.criterion,
            process=self.process,
            points=np.asarray(np.nan_to_num(shares, posinf=1e300)),
            mean_axes=overview.mean.packed,
            random_axes=overview.random.packed,
            factor=overview.directions @ square_root(overview.structure.matrix(theta)),
            directions=overview.directions,
            contrasts=self._contrasts,
        )
        if not all_finite(sums):
            raise np.linalg.LinAlgError("the sums overflow")
        totals = {"subjects": sample.weighted_subjects, "rows": sample.weighted_rows, "contrasts": self._contrasts}
        return derivatives({**sums, **totals}, overview.structure, self.reml)

    def __call__(self, point: Floats) -> Evaluation[Detail] | None:
        count = parameter_count(self.process)
        try:
            found, fits, contrasts = self.at(self.shares(point[:count] + _STEP * _STENCILS[count]), point[count:])
            cross = _slopes(found.gradient, count)
            hessian = np.block([[_second_differences(found.value, count), cross], [cross.T, found.hessian[0]]])
            gradient = np.append(_slopes(found.value, count), found.gradient[0])
            expected = block_diagonal(1e-3 * np.eye(count), found.information[0])
            guide = turned_over(hessian, expected) if count else expected
        except np.linalg.LinAlgError:
            return None
        self._contrasts = next_contrasts(contrasts[0], self.overview)
        profile = Profile(*(values[0] for values in vars(fits).values()))
        profile = replace(profile, slopes=np.concatenate([-_slopes(fits.products, count), profile.slopes]))
        eigenvalues, directions = np.linalg.eigh(hessian[:count, :count])
        noise = _FLAT + 1e-14 * abs(found.value[0]) / _STEP**2
        flat = directions[:, (np.abs(eigenvalues) < noise) & (np.abs(gradient[:count] @ directions) < _FLAT)]
        evaluation = Evaluation(float(found.value[0]), gradient, hessian, guide, Detail(profile, hessian, flat))
        return evaluation.holding(flat, 0) if flat.size else evaluation


def _slopes(values: Floats, count: int) -> Floats:
    return (values[1 : 2 * count : 2] - values[2 : 2 * count + 1 : 2]) / (2 * _STEP)


def _second_differences(values: Floats, count: int) -> Floats:
    along = ((values[1::2] - values[0]) + (values[2::2] - values[0])) / _STEP**2
    out = np.diag(along[:count])
    if count == 2:
        out[0, 1] = out[1, 0] = (along[2] - along[0] - along[1]) / 2
    return out
