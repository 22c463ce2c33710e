"""Fitting the model whose parts are all Gaussian, by its exact likelihood."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from dlong.engine.steps import Runner
from dlong.errors import DlongError
from dlong.formula.design import Design
from dlong.models import estimate
from dlong.models.estimate import Estimate
from dlong.models.nglmm import kernels, steps
from dlong.models.nglmm.likelihood import Detail, Likelihood
from dlong.models.nglmm.processes import KAPPA, KINDS, labels, parameter_count, power_of_kappa
from dlong.models.overview import Overview, take_overview
from dlong.numerics.arrays import Bools, Floats
from dlong.numerics.linalg import block_diagonal, pseudo_inverse
from dlong.numerics.newton import Evaluation, Solution, minimise

#: The start is the best of these: the process's variance over the noise's, and kappa times the typical gap.
_RATIOS, _DECAYS = (0.3, 1.5, 8.0), (0.02, 0.07, 0.2, 0.6, 1.5)
_WALK_POINTS = 12
#: Kappa times a subject's span of time, below which the process is all but constant.
_SLOW = 3e-3
_UNIDENTIFIED = (
    "The process cannot be told from the noise or from the random effects, so the estimates of its parameters and of "
    'those variances are not unique. Use `process="none"`, or a walk.'
)


class _NoProcessError(ArithmeticError):
    """The search is on its way to the model without a process."""


def fit(runner: Runner, means: Mapping[str, float], process: str) -> Estimate:
    """Newton's method from the best point of a grid."""
    overview = take_overview(runner, steps.overview, means, process=process)
    likelihood, count, least = Likelihood(runner, overview, process), parameter_count(process), np.inf

    def search(evaluate: Callable[[Floats], Evaluation[Detail] | None], start: Floats) -> Solution[Detail]:
        return minimise(evaluate, start, overview.structure, overview.sample.weighted_subjects)

    @functools.cache
    def plain() -> Solution[Detail]:
        return search(Likelihood(runner, overview, "none"), overview.theta)

    def evaluate(point: Floats) -> Evaluation[Detail] | None:
        """A process so slow that it is a random intercept, or so fast that it is noise, lies on an endless ridge."""
        nonlocal least
        if (found := likelihood(point)) and found.value < least:
            least = found.value
            if (
                count == 2
                and (found.detail.flat.size or _is_slow(overview, point[1]))
                and plain().last.value < least + 1e-4
            ):
                raise _NoProcessError
        return found

    try:
        return _report(likelihood, search(evaluate, np.append(_start(likelihood), overview.theta)))
    except _NoProcessError:
        return _with_zero_process(
            _report(Likelihood(runner, overview, "none"), plain()), runner.design, process, 1 / _gap(overview)
        )
    except np.linalg.LinAlgError:
        raise DlongError("The likelihood cannot be evaluated at its start. Rescale the times.") from None


def _gap(overview: Overview) -> float:
    """The geometric mean of the gaps between a subject's rows."""
    _, gaps, logs = overview.summary["spacing"]
    return float(np.exp(logs / gaps))


def _is_slow(overview: Overview, log_kappa: float) -> bool:
    span = _gap(overview) * overview.sample.weighted_rows / overview.sample.weighted_subjects
    return bool(log_kappa < np.log(_SLOW / span))


def _start(likelihood: Likelihood) -> Floats:
    """The angle and kappa's logarithm. It sets the likelihood's `size`."""
    overview, process = likelihood.overview, likelihood.process
    if not (count := parameter_count(process)):
        return np.zeros(0)
    if not overview.summary["spacing"][1]:
        time = likelihood.runner.design.specification.time
        raise DlongError(f'`{time}` varies within no subject, so there is no process to fit. Use `process="none"`.')
    if count == 2:
        grid = [(size, [np.pi / 4, np.log(decay / _gap(overview))]) for size in _RATIOS for decay in _DECAYS]
    else:
        # A walk that outgrows the noise within one gap gets a steeper angle, and not a greater size.
        times = np.array([overview.summary["spacing"][0] / overview.sample.weighted_rows, _gap(overview)])
        least, most = np.sort(1 / (times if KINDS[process] == kernels.WALK else times**3 / 3))
        ratios = np.geomspace(least / 10, 30 * most, _WALK_POINTS)
        grid = [(min(ratio, most), [np.arctan(np.sqrt(max(ratio / most, 1)))]) for ratio in ratios]
    shares = np.concatenate([likelihood.shares(np.array([own])) * [size, 1, 1] for size, own in grid])
    size, own = grid[int(np.argmin(likelihood.at(shares, overview.theta)[0].value))]
    likelihood.size = float(size)
    return np.array(own)


def _with_zero_process(plain: Estimate, design: Design, process: str, kappa: float) -> Estimate:
    """Kappa has no meaning then, and any value serves."""
    before = [len(plain.values) - 1] * 2
    return replace(
        plain,
        labels=labels(design, process),
        values=np.insert(plain.values, before, [0.0, kappa]),
        covariance=np.insert(np.insert(plain.covariance, before, 0.0, axis=0), before, 0.0, axis=1),
        at_boundary=np.insert(plain.at_boundary, before, True),
    )


def _report(likelihood: Likelihood, solution: Solution[Detail]) -> Estimate:
    overview, count, detail = likelihood.overview, parameter_count(likelihood.process), solution.last.detail
    profile, rows, point = detail.profile.moved(solution.last_step), overview.sample.weighted_rows, solution.point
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
    names = labels(likelihood.runner.design, likelihood.process)
    scales = np.append(random, own) * [label != KAPPA for label in names[len(mean) :]]
    slope = np.roll(block_diagonal(own_slope, random_slope), len(random), axis=0)
    slope -= np.outer(scales, profile.slopes @ profile.residual @ profile.residual / profile.squares)
    free = np.flatnonzero(~np.append(np.zeros(count, bool), singular))
    spread = slope[:, free] @ pseudo_inverse(solution.last.hessian[np.ix_(free, free)]) @ slope[:, free].T
    root = mean_slope @ profile.root
    covariance = block_diagonal(factor * root @ root.T, spread + np.outer(scales, scales) * 2 / rows)

    loglik = -(solution.last.value + solution.last.gradient @ solution.last_step / 2) - rows * np.log(unit)
    return Estimate(
        labels=names,
        values=values,
        covariance=covariance,
        at_boundary=np.concatenate([np.zeros(len(mean), bool), singular | bool(warnings), lost]),
        random_factor=random_factor,
        sample=overview.sample,
        loglik=float(loglik),
        converged=solution.failure is None,
        warnings=(*estimate.convergence_warnings(solution.failure), *warnings),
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
