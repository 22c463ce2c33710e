"""Fitting the linear mixed model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dlong.components import estimate
from dlong.components.estimate import Estimate
from dlong.components.gaussian.equations import Equations, Parameters
from dlong.components.overview import Overview, take_overview
from dlong.components.parameters import RESIDUAL, Parameter, parameters_of
from dlong.engine.steps import Runner
from dlong.formula.design import Design
from dlong.inference.sandwich import corrected, sandwich, sandwich_of, sandwich_warnings
from dlong.models.lmm import steps
from dlong.models.lmm.criterion import Criterion, Profile, restricted_constant
from dlong.models.lmm.degrees import kenward_roger, satterthwaite
from dlong.numerics.arrays import Floats
from dlong.numerics.linalg import block_diagonal, pseudo_inverse
from dlong.numerics.newton import Solution, minimise


def parameters(design: Design) -> tuple[Parameter, ...]:
    """Those of the estimate."""
    return (*parameters_of(design, "mean", "random"), RESIDUAL)


def fit(
    runner: Runner, means: Mapping[str, float], *, reml: bool, df: str = "satterthwaite", correction: str | None = None
) -> Estimate:
    """Maximise over `theta`, the random effects' covariance over the residual variance. The rest is closed form."""
    return report(runner, *search(runner, means, reml), reml=reml, df=df, correction=correction)


def search(runner: Runner, means: Mapping[str, float], reml: bool) -> tuple[Overview, Solution[Profile]]:
    """The optimum, and the internal axes on which it is given."""
    overview = take_overview(runner, steps.overview, means)
    criterion = Criterion(runner, overview, reml)
    subjects = overview.sample.weighted_subjects
    return overview, minimise(criterion, overview.theta, overview.structure, subjects, watch=runner.watch)


def report(
    runner: Runner,
    overview: Overview,
    solution: Solution[Profile],
    *,
    reml: bool,
    df: str = "asymptotic",
    correction: str | None = None,
) -> Estimate:
    """An optimum in the user's units, with its covariance. With a `correction`, that is the sandwich."""
    profile = solution.last.detail.moved(solution.last_step)
    degrees = overview.sample.weighted_rows - reml * len(overview.beta)
    beta, variance = -profile.residual[:-1], float(profile.squares) / degrees

    # From (beta, variance * theta, log variance) on the internal axes to the user's units.
    unit = estimate.outcome_unit(overview.mean)
    mean, mean_slope = estimate.mean_in_units(beta, overview.mean)
    random, random_slope, factor = estimate.random_in_units(
        solution.point, overview.structure, overview.random.then(overview.directions), unit * np.sqrt(variance)
    )
    slope = block_diagonal(mean_slope, random_slope, np.array([[variance * unit**2]]))
    loglik = -solution.value - (degrees * np.log(unit) - reml * restricted_constant(mean_slope, unit))
    singular = estimate.singular_entries(overview.structure, solution.singular)
    found = Estimate(
        parameters(runner.design),
        values=np.concatenate([mean, random, [variance * unit**2]]),
        covariance=slope @ _model_covariance(solution, profile, degrees) @ slope.T,
        at_boundary=np.concatenate([np.zeros(len(mean), bool), singular, [False]]),
        random_factor=factor,
        sample=overview.sample,
        loglik=float(loglik),
        converged=solution.failure is None,
        warnings=tuple(estimate.convergence_warnings(solution.failure)),
    )
    if correction is not None:
        return _with_sandwich(
            found, runner, overview, Parameters(beta, np.log([variance]), solution.point), slope, correction
        )
    gain = np.sqrt(variance) * mean_slope @ profile.root
    if df == "kenward-roger":
        covariance = found.covariance.copy()
        covariance[: len(beta), : len(beta)], rule = kenward_roger(
            runner, overview, solution.point, profile, degrees, gain
        )
        return replace(found, covariance=covariance, degrees={"mean": rule})
    if df == "satterthwaite":
        return replace(found, degrees={"mean": satterthwaite(overview.structure, solution, profile, degrees, gain)})
    return found


def _model_covariance(solution: Solution[Profile], profile: Profile, degrees: float) -> Floats:
    """The covariance of beta, of Sigma over the fitted residual variance, and of the log of that variance.

    The variances' part inverts the observed information, or at a boundary the expected one. Given theta, the log
    residual variance has the variance 2 / degrees around its profiled value.
    """
    regular = solution.failure is None and not solution.singular.any()
    count = len(solution.point)
    independent = block_diagonal(
        pseudo_inverse(solution.last.hessian if regular else solution.last.information), np.array([[2 / degrees]])
    )
    log_variance = np.append(-profile.slopes @ profile.residual @ profile.residual / profile.squares, 1.0)
    slope = np.vstack([np.eye(count, count + 1) + np.outer(solution.point, log_variance), log_variance])
    return block_diagonal(profile.squares / degrees * profile.root @ profile.root.T, slope @ independent @ slope.T)


def _with_sandwich(
    found: Estimate, runner: Runner, overview: Overview, point: Parameters, slope: Floats, correction: str
) -> Estimate:
    """The sandwich is WiSER's with a constant within-subject variance, which its equations have before Sigma."""
    random, p = overview.random.then(overview.directions * np.exp(point.tau[0] / 2)), len(point.beta)
    screen = overview.screen(correction)
    sums = Equations(runner, overview.mean, random, None, overview.structure, screen).at(point)
    slope, warnings = slope[:, np.r_[:p, -1, p : len(slope) - 1]], sandwich_warnings(overview.sample, p)
    plain = replace(found, covariance=sandwich(slope, sandwich_of(sums.summary)), warnings=(*found.warnings, *warnings))
    return corrected(plain, runner.design, screen, slope, sums.summary["information"], sums.leverages)
