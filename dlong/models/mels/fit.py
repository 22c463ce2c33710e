"""Fitting the location-scale model by exact maximum likelihood, or without a random scale by REML."""

from __future__ import annotations

import functools
from collections.abc import Mapping

import numpy as np

from dlong.components import estimate
from dlong.components.estimate import Estimate
from dlong.components.parameters import fixed_among, positions_of
from dlong.components.screen import Screen
from dlong.components.variance import moved_by, part_warnings
from dlong.engine.steps import Runner
from dlong.errors import DlongError
from dlong.inference.sandwich import sandwich, sandwich_warnings
from dlong.models.mels import degrees, steps
from dlong.models.mels.likelihood import Derivatives, Likelihood, VanishingError
from dlong.models.mels.optimum import Optimum
from dlong.models.mels.options import MelsOptions
from dlong.models.mels.restricted import Restricted
from dlong.models.mels.setting import Setting, constant_warnings, set_up
from dlong.models.mels.space import Parameters, parameters
from dlong.numerics.arrays import Bools
from dlong.numerics.linalg import block_diagonal, inverse_root, symmetric
from dlong.numerics.newton import Solution, minimise

_LOG_CHI_SQUARE_VARIANCE = np.pi**2 / 2
_FIRST_THETA = 0.1
#: The scale variance starts within these. Well inside the cone, but short of where constant subjects take over.
_START_RANGE = (0.05, 4.0)
#: If the typical row's log variance lies further than this below the pooled one, outliers have inflated Sigma too.
_OUTLYING = 2.0
_NEAR = 0.3  # standard errors
_LOCAL = (
    "That makes the likelihood unbounded as the scale variance grows, so this fit is a local maximum, and "
    "`var(scale)` may be too large. Compare it with a fit that leaves those subjects out."
)


def fit(runner: Runner, means: Mapping[str, float], options: MelsOptions, correction: str) -> Estimate:
    """Newton's method on the exact likelihood, from a regression of log squared residuals."""
    setting = set_up(runner, means, options)
    screen = setting.overview.screen(correction if options.robust else "none", setting.space.variance)
    start, subjects = _start(runner, setting, screen), setting.overview.sample.weighted_subjects
    if options.reml:  # whose rounds are dearer, so the likelihood leads the way
        near = search(runner, setting, start, subjects, rough=_NEAR)
        if not (near.failure or near.last.detail.flat.size):
            start = Optimum(setting.space, near.point, near.singular).parameters
    solution = search(runner, setting, start, subjects, options.reml)
    if solution.failure and (constant := constant_warnings(runner.design, setting.overview, "")) and options.scale:
        raise VanishingError(
            f"The likelihood is unbounded, and the search found no local maximum. {constant[0]}Leave those subjects "
            "out, or use `wiser`, which has no random scale."
        )
    return _report(runner, setting, solution, options, screen)


def search(
    runner: Runner, setting: Setting, start: Parameters, subjects: float, reml: bool = False, rough: float = 0.0
) -> Solution[Derivatives]:
    """The maximum near a start."""
    space, reduce = setting.space, Restricted(runner) if reml else functools.partial(runner.reduce, steps.likelihood)
    likelihood = Likelihood(space, reduce, setting.length, setting.noise)
    try:
        return minimise(likelihood, space.point(start), space.cone, subjects, rough, runner.watch)
    except np.linalg.LinAlgError:
        raise DlongError("The likelihood cannot be evaluated at its start. Simplify the variance model.") from None


def _start(runner: Runner, setting: Setting, screen: Screen) -> Parameters:
    """FastRegLS's initialisation, for any random effects and with its variances by moments."""
    space = setting.space
    axes = {"mean": space.mean.packed, "random": space.random.packed, "variance": space.variance.packed}
    sums = screen.reduce(runner.reduce, steps.start, axes=axes, beta=setting.beta, theta=_FIRST_THETA)
    gram, (_, sizes, squares) = sums["within"] + sums["between"][1], sums["powers"]
    ridge = setting.overview.sample.weighted_subjects / setting.overview.sample.subjects * np.eye(len(gram) - 1)
    tau = np.linalg.solve(gram[:-1, :-1] + ridge, gram[:-1, -1])
    residual = np.append(-tau, 1.0)
    excess = residual @ sums["between"][2] @ residual - _LOG_CHI_SQUARE_VARIANCE * sizes
    variance = np.clip(_FIRST_THETA * _LOG_CHI_SQUARE_VARIANCE + excess / (squares or np.inf), *_START_RANGE)
    if not space.scale:
        tau[0] += variance / 2
    alpha = np.zeros(space.free - space.slices[-1].start)
    sigma = setting.sigma * np.exp(min(tau[0] + _OUTLYING, 0.0))
    return Parameters(setting.beta, tau, alpha, sigma, np.zeros(len(sigma)), variance * space.scale)


def _report(
    runner: Runner, setting: Setting, solution: Solution[Derivatives], options: MelsOptions, screen: Screen
) -> Estimate:
    design, overview, space, sample = runner.design, setting.overview, setting.space, setting.overview.sample
    optimum, found = Optimum(space, solution.point, solution.singular), solution.last.detail
    if space.between and not found.products[space.free, space.free] * optimum.parameters.sigma[0, 0] ** 2 > 1e-6:
        raise DlongError("The between-subject variance is zero, so `between` has nothing to model. Leave it out.")
    values, slope, factor = space.in_units(optimum.parameters)
    covariance, bread, regular, step_covariance = optimum.response(found, solution.last_step)

    own, at_boundary, warnings = parameters(design, options), optimum.at_boundary, list[str]()
    for part in ("variance", "between") if space.between else ("variance",):
        at_boundary[positions_of(own, part)] = lost = _unbounded(part, setting, solution)
        warnings += part_warnings(design, part, overview, lost)
    regular |= bool((at_boundary & fixed_among(own)).any())  # which leaves no information
    failure = solution.failure or (None if regular else "the information matrix is singular at the last point")
    warnings[:0] = estimate.convergence_warnings(failure)
    if options.robust:
        covariance = sandwich(bread, found.products)
        warnings += sandwich_warnings(sample, len(values))
    warnings += constant_warnings(design, overview, _LOCAL) if space.scale else []
    if count := found.summary["inexact"]:
        warnings.append(
            f"The integral over the scale could not be made accurate for {count:,} of the subjects, so the estimates "
            "may be inexact. A simpler model may avoid that."
        )
    constant = sample.weighted_rows * np.log(2 * np.pi * estimate.outcome_unit(space.mean) ** 2) / 2
    loglik = float(-solution.value - constant - sample.weighted_subjects * np.log(2 * np.pi) / 2)
    if options.reml:
        p = space.slices[0].stop
        root = inverse_root(found.summary["hessian"][:p, :p])
        loglik += float(np.linalg.slogdet(slope[:p, :p]).logabsdet + p * np.log(2 * np.pi) / 2)
        step_covariance = block_diagonal(root @ root.T, step_covariance[p:, p:])
        if not options.robust:  # as in `lmm`, the mean's covariance is that of its generalised least squares
            covariance = block_diagonal(sandwich(slope[:p, :p], step_covariance[:p, :p]), covariance[p:, p:])
    plain = Estimate(
        own, values, symmetric(covariance), sample, at_boundary, factor, loglik, not failure, tuple(warnings)
    )
    if screen.correction == "none" if options.robust else options.df == "asymptotic":
        return plain
    if options.robust:
        free, bread = slope[:, : space.free], bread @ found.to_step.T
        tested = degrees.with_corrected_sandwich(plain, runner, setting, found, free, bread, screen)
    else:
        tested = degrees.with_satterthwaite(plain, runner, setting, found, step_covariance, options.reml)
    return degrees.with_constant_degrees(tested, setting)


def _unbounded(part: str, setting: Setting, solution: Solution[Derivatives]) -> Bools:
    """A log variance runs off if it is held, or if its last step is long although a tiny share of a standard error."""
    (_, tau, alpha), flat = setting.space.slices, solution.last.detail.flat
    rows = np.r_[tau] if part == "variance" else np.r_[alpha.stop, alpha]
    step, flat = solution.last_step[rows], flat[rows - tau.start]
    is_long = step @ step * setting.overview.sample.rows > 0.25
    directions = np.column_stack([flat[:, np.linalg.norm(flat, axis=0) > 0.1], *[step] * int(is_long)])
    return moved_by(directions, part, getattr(setting.space, part), setting.overview)
