"""An optimum of the Gaussian likelihood in the user's units, with its covariance and its boundaries."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dlong.components import estimate
from dlong.components.estimate import Estimate
from dlong.errors import DlongError
from dlong.formula.design import Design
from dlong.models.lmm.criterion import restricted_constant
from dlong.models.lmm.degrees import satterthwaite
from dlong.models.nglmm.likelihood import Detail, Likelihood
from dlong.models.nglmm.processes import KAPPA, parameter_count, parameters, power_of_kappa
from dlong.numerics.arrays import Bools, Floats
from dlong.numerics.boundary import along_boundary
from dlong.numerics.linalg import block_diagonal, is_definite, pseudo_inverse
from dlong.numerics.newton import Solution

_LEAST_EIGENVALUE = 1e-5  # the least eigenvalue of an identified fit's Hessian, with ones on its diagonal
_UNIDENTIFIED = (
    "The process cannot be told from the noise or from the random effects, so the estimates of its parameters and of "
    'those variances are not unique. Use `process="none"`, a walk, or fewer random effects.'
)


def with_zero_process(plain: Estimate, design: Design, process: str, kappa: float) -> Estimate:
    """Kappa has no meaning then, and any value serves."""
    before = [len(plain.values) - 1] * 2
    return replace(
        plain,
        parameters=parameters(design, process),
        values=np.insert(plain.values, before, [0.0, kappa]),
        covariance=np.insert(np.insert(plain.covariance, before, 0.0, axis=0), before, 0.0, axis=1),
        at_boundary=np.insert(plain.at_boundary, before, True),
    )


def report(likelihood: Likelihood, solution: Solution[Detail], df: str) -> Estimate:
    """Where Sigma is singular, the other variances' standard errors keep its rank."""
    overview, count, detail = likelihood.overview, parameter_count(likelihood.process), solution.last.detail
    profile, point = detail.profile.moved(solution.last_step), solution.point
    rows = overview.sample.weighted_rows - likelihood.reml * len(overview.beta)
    unit, factor = estimate.outcome_unit(overview.mean), float(profile.squares) / rows
    mean, mean_slope = estimate.mean_in_units(-profile.residual[:-1], overview.mean)
    random, random_slope, random_factor = estimate.random_in_units(
        point[count:], overview.structure, overview.random.then(overview.directions), unit * np.sqrt(factor)
    )
    own, own_slope, lost, warnings = _process_values(likelihood, solution, factor * unit**2)
    values, singular = (
        np.concatenate([mean, random, own]),
        estimate.singular_entries(overview.structure, solution.singular),
    )

    # Given the point, the factor's logarithm varies about its profiled value. Kappa alone is free of the factor.
    found = parameters(likelihood.runner.design, likelihood.process)
    scales = np.append(random, own) * [parameter != KAPPA for parameter in found[len(mean) :]]
    slope = np.roll(block_diagonal(own_slope, random_slope), len(random), axis=0)
    slope -= np.outer(scales, profile.slopes @ profile.residual @ profile.residual / profile.squares)
    along, hessian = along_boundary(overview.structure, solution)
    spread = slope @ along @ pseudo_inverse(hessian) @ (slope @ along).T
    if count and not (warnings or lost[0] or is_definite(hessian, _LEAST_EIGENVALUE)):
        lost, warnings = np.ones(len(lost), bool), [_UNIDENTIFIED]
    root = mean_slope @ profile.root
    covariance = block_diagonal(factor * root @ root.T, spread + np.outer(scales, scales) * 2 / rows)

    loglik = -solution.value - rows * np.log(unit) + likelihood.reml * restricted_constant(mean_slope, unit)
    rule = satterthwaite(overview.structure, solution, profile, rows, np.sqrt(factor) * root)
    return Estimate(
        found,
        values=values,
        covariance=covariance,
        at_boundary=np.concatenate([np.zeros(len(mean), bool), singular | bool(warnings), lost]),
        random_factor=random_factor,
        sample=overview.sample,
        loglik=float(loglik),
        converged=solution.failure is None,
        warnings=(*estimate.convergence_warnings(solution.failure), *warnings),
        degrees={"mean": rule} if df == "satterthwaite" else {},
    )


def _process_values(
    likelihood: Likelihood, solution: Solution[Detail], factor: float
) -> tuple[Floats, Floats, Bools, list[str]]:
    """The process's parameters and the noise's variance; their derivatives; which lie on a boundary; any warning."""
    count, detail = parameter_count(likelihood.process), solution.last.detail
    own, kept = solution.point[:count], [*range(count), 2]
    driver, kappa, noise = likelihood.shares(own[None])[0] * [factor, 1, factor]
    if not count:
        return np.array([noise]), np.zeros((1, 0)), np.zeros(1, bool), []
    # A share is zero if the angle lies within a thousandth of a standard error of there.
    shares = np.array([np.sin(own[0]), np.cos(own[0])]) ** 2
    no_process, no_noise = (shares < 1e-6 / max(detail.hessian[0, 0], 1.0)).tolist()
    sample, gaps = likelihood.overview.sample, likelihood.overview.summary["spacing"][1]
    if no_noise and gaps < (sample.weighted_rows - sample.weighted_subjects) * (1 - 1e-12):
        raise DlongError(
            "The likelihood is unbounded as the noise goes to zero, since a subject's rows at one time always have the "
            "same outcome. Remove the duplicated rows."
        )
    driver, noise = 0.0 if no_process else driver, 0.0 if no_noise else noise
    tangent = np.tan(own[0]) or np.inf
    slope = np.array(
        [
            [2 * driver / tangent, power_of_kappa(likelihood.process) * driver],
            [0, kappa],
            [-2 * noise * np.tan(own[0]), 0],
        ]
    )
    is_flat = bool(detail.flat.size) and not no_process
    lost = np.array([no_process, no_process, no_noise]) | is_flat
    return np.array([driver, kappa, noise])[kept], slope[kept, :count], lost[kept], [_UNIDENTIFIED] * is_flat
