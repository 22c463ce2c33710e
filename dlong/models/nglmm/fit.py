"""Fitting the model whose parts are all Gaussian, by its exact likelihood."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping

import numpy as np

from dlong.engine.steps import Runner
from dlong.errors import DlongError
from dlong.models.estimate import Estimate
from dlong.models.nglmm import kernels, steps
from dlong.models.nglmm.likelihood import Detail, Likelihood
from dlong.models.nglmm.processes import KINDS, parameter_count
from dlong.models.nglmm.report import report, with_zero_process
from dlong.models.overview import Overview, take_overview
from dlong.numerics.arrays import Floats
from dlong.numerics.newton import Evaluation, Solution, minimise

#: The start is the best of these: the process's variance over the noise's, and kappa times the typical gap.
_RATIOS, _DECAYS = (0.3, 1.5, 8.0), (0.02, 0.07, 0.2, 0.6, 1.5)
_WALK_POINTS = 12
#: Kappa times a subject's span of time, below which the process is all but constant.
_SLOW = 3e-3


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
        return report(likelihood, search(evaluate, np.append(_start(likelihood), overview.theta)))
    except _NoProcessError:
        return with_zero_process(
            report(Likelihood(runner, overview, "none"), plain()), runner.design, process, 1 / _gap(overview)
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
