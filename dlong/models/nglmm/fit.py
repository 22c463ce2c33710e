"""Fitting the model whose parts are all Gaussian, by its exact likelihood."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from dlong.components.estimate import Estimate
from dlong.components.overview import Overview, take_overview
from dlong.engine.steps import Runner
from dlong.errors import DlongError
from dlong.formula.design import Design
from dlong.models.nglmm import kernels, steps
from dlong.models.nglmm.likelihood import Detail, Likelihood
from dlong.models.nglmm.processes import KINDS, parameter_count, typical_gap, typical_span
from dlong.models.nglmm.report import report, with_zero_process
from dlong.numerics.arrays import Floats
from dlong.numerics.newton import Evaluation, Solution, minimise

#: Starts are the best of these: the process's variance over the noise's, and kappa times the typical gap. The
#: likelihood often has one peak for a slow process and one for a fast one.
_RATIOS, _DECAYS = ((0.3, 3.0), (3.0, 12.0)), ((0.02, 0.1, 0.4, 1.2), (5.0, 11.0, 25.0, 60.0))
_FAINT = 0.02  # the ratio at which a process is tried again before it is called zero
_WALK_POINTS = 12
#: Kappa times a subject's span of time, below which the process is all but constant.
_SLOW = 3e-3
_SAME_PEAK = 0.5  # in the logarithm of kappa
_LATE = 30  # spans of time
Found = tuple[Likelihood, Solution[Detail]]
Start = tuple[float, list[float]]  # the likelihood's `size`, and the angle with kappa's logarithm


class _FutileError(ArithmeticError):
    """The search is on its way to the model without a process, or to a peak that is known."""


def fit(runner: Runner, means: Mapping[str, float], process: str, *, reml: bool, df: str) -> Estimate:
    """Newton's method from the best points of a grid."""
    found = maximise(runner, overview := first_round(runner, means, process), process, reml, df)
    return replace(found, warnings=(*found.warnings, *late_warnings(runner.design, overview, process)))


def first_round(runner: Runner, means: Mapping[str, float], process: str) -> Overview:
    """The first round."""
    overview, time = take_overview(runner, steps.overview, means, process=process), runner.design.specification.time
    if parameter_count(process) and not overview.summary["spacing"][1]:
        raise DlongError(f'`{time}` varies within no subject, so there is no process to fit. Use `process="none"`.')
    return overview


def maximise(runner: Runner, overview: Overview, process: str, reml: bool = False, df: str = "asymptotic") -> Estimate:
    """The other rounds."""
    likelihood, count = Likelihood(runner, overview, process, reml), parameter_count(process)
    try:
        if count == 2:
            return _stationary(likelihood, df)
        return report(*_search(likelihood, _best(likelihood, _walks(likelihood))[0] if count else (1.0, [])), df)
    except np.linalg.LinAlgError:
        raise DlongError("The likelihood cannot be evaluated at its start. Rescale the times.") from None


def late_warnings(design: Design, overview: Overview, process: str) -> list[str]:
    """What to tell the user if a walk starts long before the data."""
    mean_time = overview.summary["spacing"][0] / overview.sample.weighted_rows
    if parameter_count(process) != 1 or mean_time <= _LATE * typical_span(overview):
        return []
    return [
        f"The process `{process}` starts at time zero, long before the values of `{design.specification.time}`, and "
        "so can hardly be told from the random effects. Use the time since each subject's entry."
    ]


def _stationary(likelihood: Likelihood, df: str) -> Estimate:
    overview, peaks = likelihood.overview, list[Found]()
    plain = functools.cache(lambda: _search(replace(likelihood, process="none"), (1.0, [])))

    def watch(point: Floats, here: Evaluation[Detail]) -> None:
        """A process so slow that it is a random intercept, or so fast that it is noise, lies on an endless ridge."""
        is_extreme = (
            here.detail.flat.size or np.sin(point[0]) ** 2 < 1e-6 or point[1] < np.log(_SLOW / typical_span(overview))
        )
        if is_extreme and plain()[1].last.value < here.value + 1e-4:
            raise _FutileError
        if any(abs(point[1] - peak.point[1]) < _SAME_PEAK and peak.last.value < here.value for _, peak in peaks):
            raise _FutileError

    def try_from(start: Start, theta: Floats | None = None) -> None:
        with contextlib.suppress(_FutileError):
            peaks.append(_search(likelihood, start, theta, watch))

    def grid(ratios: Sequence[float], decays: Sequence[float]) -> list[Start]:
        return [(size, [np.pi / 4, np.log(decay / typical_gap(overview))]) for size in ratios for decay in decays]

    for start in _best(likelihood, *map(grid, _RATIOS, _DECAYS)):
        try_from(start)
    if plain.cache_info().currsize and all(peak.last.value > plain()[1].last.value - 1e-4 for _, peak in peaks):
        theta, faint = plain()[1].point, [(1.0, [_FAINT**0.5, own[1]]) for _, own in grid([1.0], sum(_DECAYS, ()))]
        try_from(_best(likelihood, faint, theta=theta)[0], theta)
        if all(peak.last.value > plain()[1].last.value - 1e-4 for _, peak in peaks):
            return with_zero_process(
                report(*plain(), df), likelihood.runner.design, likelihood.process, 1 / typical_gap(overview)
            )
    return report(*min(peaks, key=lambda peak: peak[1].last.value + 1e-3 * bool(peak[1].failure)), df)


def _search(
    likelihood: Likelihood,
    start: Start,
    theta: Floats | None = None,
    watch: Callable[[Floats, Evaluation[Detail]], None] = lambda *_: None,
) -> Found:
    """`watch` sees each point that is the best so far."""
    overview, own, least = likelihood.overview, replace(likelihood, size=start[0]), np.inf

    def evaluate(point: Floats) -> Evaluation[Detail] | None:
        nonlocal least
        if (here := own(point)) and here.value < least:
            least = here.value
            watch(point, here)
        return here

    first = np.append(start[1], overview.theta if theta is None else theta)
    subjects = overview.sample.weighted_subjects
    return own, minimise(evaluate, first, overview.structure, subjects, watch=likelihood.runner.watch)


def _best(likelihood: Likelihood, *grids: list[Start], theta: Floats | None = None) -> list[Start]:
    """The best start of each grid, the very best first, from one round. The grids are equally long."""
    shares = [replace(likelihood, size=size).shares(np.array([own])) for grid in grids for size, own in grid]
    values = likelihood.at(np.concatenate(shares), likelihood.overview.theta if theta is None else theta)[0].value
    values = values.reshape(len(grids), -1)
    return [grids[k][int(values[k].argmin())] for k in np.argsort(values.min(axis=1))]


def _walks(likelihood: Likelihood) -> list[Start]:
    """A walk that outgrows the noise within one gap gets a steeper angle, and not a greater size."""
    overview = likelihood.overview
    times = np.array([overview.summary["spacing"][0] / overview.sample.weighted_rows, typical_gap(overview)])
    least, most = np.sort(1 / (times if KINDS[likelihood.process] == kernels.WALK else times**3 / 3))
    ratios = np.geomspace(least / 10, 30 * most, _WALK_POINTS)
    return [(float(min(ratio, most)), [np.arctan(np.sqrt(max(ratio / most, 1)))]) for ratio in ratios]
