"""Fitting WiSER: to convergence, or with the paper's fixed number of reweightings."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from dlong.components import estimate
from dlong.components.axes import Axes
from dlong.components.estimate import Estimate, Sample
from dlong.components.gaussian.equations import Equations, EquationValues, Parameters
from dlong.components.overview import Overview, take_overview
from dlong.components.parameters import parameters_of
from dlong.components.variance import moved_by, orthonormal_axes, part_warnings
from dlong.engine.steps import Runner
from dlong.errors import DlongError
from dlong.inference.sandwich import corrected, sandwich_of, sandwich_warnings
from dlong.models.wiser import starts, steps
from dlong.models.wiser.collapse import collapsed, hold_collapsed
from dlong.models.wiser.sampling import Sampled, is_near
from dlong.numerics.arrays import Floats
from dlong.numerics.newton import Evaluation, Solution, first_step, minimise

PARTS = ("mean", "variance", "random")
#: A name, values by (component, term), or None for the default.
Start = str | Mapping[tuple[str, str], float] | None
_SIZEABLE = 0.25  # standard errors
_SHORT = 0.25  # in the log variance
#: With this many subjects, so many standard errors in a working covariance hardly reach the next estimate.
_MANY, _WORKING_ERROR = 500, 0.03


class _Outcome(NamedTuple):
    point: Parameters
    solution: Solution[EquationValues]
    previous: Parameters | None = None  # before the last reweighting, if their number was fixed


def fit(
    runner: Runner, means: Mapping[str, float], *, reweightings: int | None, start: Start, correction: str
) -> Estimate:
    """Estimate the mean, the log within-subject variance and the random effects' covariance."""
    overview, equations = set_up(runner, means, correction)
    try:
        point = _start(start, reweightings, overview, equations, len(runner.design.columns["variance"]))
        if reweightings is None:
            outcome = _converge(equations, point, overview.sample, is_default=start is None)
        else:
            outcome = _reweight(equations, point, reweightings, overview.sample)
    except np.linalg.LinAlgError:
        remedy = "Leave out `start` and `reweightings`" if start or reweightings else "Simplify the variance model"
        raise DlongError(
            f"WiSER's working covariance became singular, as it can from a poor start. {remedy}."
        ) from None
    plain, sums, slope = (
        _report(outcome, equations, overview),
        outcome.solution.last.detail,
        equations.in_units(outcome.point)[1],
    )
    return corrected(plain, runner.design, equations.screen, slope, sums.summary["information"], sums.leverages)


def set_up(runner: Runner, means: Mapping[str, float], correction: str = "none") -> tuple[Overview, Equations]:
    """Check that the model can be estimated, and state it on well-scaled axes."""
    centred = Axes.centred(runner.design.columns["variance"], means)
    overview = take_overview(runner, steps.overview, means, variance_shift=centred.shift)
    variance = orthonormal_axes(runner.design, "variance", centred, overview)
    random = overview.random.then(overview.directions * np.sqrt(overview.residual_variance))
    return overview, Equations(
        runner, overview.mean, random, variance, overview.structure, overview.screen(correction, variance)
    )


def _start(start: Start, reweightings: int | None, overview: Overview, equations: Equations, count: int) -> Parameters:
    constant = starts.constant_variance(overview, count)
    if isinstance(start, Mapping):
        return starts.given(start, constant, equations)
    if start == "moments":
        # The paper's equation 3: the loss whose working covariance is a multiple of the identity.
        identity = constant._replace(sigma=0 * constant.sigma)
        return constant.replaced(_minimise_loss(equations, constant, identity, overview.sample).point)
    return starts.least_squares(overview, equations) if start or reweightings else constant


def _converge(equations: Equations, start: Parameters, sample: Sample, is_default: bool) -> _Outcome:
    """Where reweighting changes nothing, the equations are the Gaussian scores. So maximise that likelihood."""

    def search(first: Parameters, known: EquationValues | None = None, **more: Any) -> _Outcome:
        def sums_at(trial: Floats) -> EquationValues:
            return known if known and np.array_equal(trial, first.vector) else equations.at(start.replaced(trial))

        solution = _search(sums_at, EquationValues.quasi_likelihood, first.vector, equations, sample, **more)
        return _Outcome(start.replaced(solution.point), solution)

    few = Sampled(equations, sample, start)
    if is_default and (nearer := few.start()):
        with contextlib.suppress(np.linalg.LinAlgError):
            if is_near(sums := equations.at(nearer)):
                outcome = search(nearer, sums, refine=few.refined)
                if not (outcome.solution.failure or collapsed(outcome.solution.last.detail, sample.weighted_rows).size):
                    return outcome
    return search(start)


def _reweight(equations: Equations, point: Parameters, reweightings: int, sample: Sample) -> _Outcome:
    """The paper's equation 4, repeated."""
    for remaining in reversed(range(reweightings)):
        working, sums = point, equations.at(point)
        point = _nearer(point, sums, equations)._replace(beta=working.beta + sums.beta_step())
        rough = _WORKING_ERROR if remaining and sample.subjects >= _MANY else 0.0
        solution = _minimise_loss(equations, point, working, sample, rough)
        point = point.replaced(solution.point)
        if solution.failure:
            break
    return _Outcome(point, solution, working)


def _nearer(point: Parameters, sums: EquationValues, equations: Equations) -> Parameters:
    """The round that moves beta also shows a step in the variances, which is a better start if it is short."""
    with contextlib.suppress(np.linalg.LinAlgError):
        target = first_step(np.concatenate([point.tau, point.sigma]), sums.moment_loss(), equations.structure)
        if np.abs(point.replaced(target).tau - point.tau).max() < _SHORT:
            return point.replaced(target)
    return point


def _minimise_loss(
    equations: Equations, start: Parameters, working: Parameters, sample: Sample, rough: float = 0.0
) -> Solution[EquationValues]:
    variances = np.concatenate([start.tau, start.sigma])
    return _search(
        lambda trial: equations.at(start.replaced(trial), working),
        EquationValues.moment_loss,
        variances,
        equations,
        sample,
        rough,
    )


def _search(
    sums_at: Callable[[Floats], EquationValues],
    criterion: Callable[[EquationValues], Evaluation[EquationValues]],
    start: Floats,
    equations: Equations,
    sample: Sample,
    rough: float = 0.0,
    refine: Callable[..., Floats] | None = None,
) -> Solution[EquationValues]:
    def evaluate(trial: Floats) -> Evaluation[EquationValues] | None:
        sums = sums_at(trial)
        try:
            return hold_collapsed(criterion(sums), sample.weighted_rows) if sums.finite else None
        except np.linalg.LinAlgError:
            return None

    return minimise(
        evaluate, start, equations.structure, sample.weighted_subjects, rough, equations.runner.watch, refine
    )


def _report(outcome: _Outcome, equations: Equations, overview: Overview) -> Estimate:
    assert equations.variance is not None
    design, (point, solution, previous) = equations.runner.design, outcome
    values, slope, factor = equations.in_units(point)
    p, w = len(point.beta), len(point.tau)
    covariance = slope @ sandwich_of(solution.last.detail.summary) @ slope.T
    parameters = parameters_of(design, *PARTS)

    lost = collapsed(solution.last.detail, overview.sample.weighted_rows)
    unbounded = moved_by(lost, "variance", equations.variance, overview)
    singular = estimate.singular_entries(equations.structure, solution.singular)

    warnings = estimate.convergence_warnings(solution.failure)
    warnings += sandwich_warnings(overview.sample, max(p, w))
    warnings += part_warnings(design, "variance", overview, unbounded)
    if previous is not None:
        count = p + w
        moves = np.abs(slope @ (point.vector - previous.vector))[:count] / np.sqrt(np.diag(covariance)[:count] + 1e-300)
        if moves.max() > _SIZEABLE:
            component, term = parameters[int(moves.argmax())].label
            warnings.append(
                f"The last reweighting still moved the {component} coefficient of `{term}` by {moves.max():.2g} "
                "standard errors. Leave out `reweightings` to run to convergence."
            )
    return Estimate(
        parameters,
        values=values,
        covariance=covariance,
        at_boundary=np.concatenate([np.zeros(p, bool), unbounded, singular]),
        random_factor=factor,
        sample=overview.sample,
        loglik=None,
        converged=solution.failure is None,
        warnings=tuple(warnings),
    )
