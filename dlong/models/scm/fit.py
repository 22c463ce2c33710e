"""SCM: summarise each block of time by QIF, and combine the summaries into smooth curves."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dlong.components.checks import check_finite
from dlong.components.estimate import Estimate
from dlong.components.parameters import CURVES, Parameter, parameters_of
from dlong.data.times import NUMBERS
from dlong.engine.steps import Runner
from dlong.formula.design import Design
from dlong.models.qif.blocks import solve
from dlong.models.qif.correction import Estimated, Fixed, corrected
from dlong.models.qif.fit import GoodnessOfFit
from dlong.models.qif.overview import Overview, redundant_constant_error, take_overview
from dlong.models.qif.problem import Problem
from dlong.models.qif.steps import moments
from dlong.models.scm.basis import Basis
from dlong.models.scm.combination import Combination, Joined
from dlong.models.scm.diagnosis import far_from_working
from dlong.models.scm.options import ScmOptions
from dlong.models.scm.stacking import (
    Stacked,
    choose_weighting,
    estimated_weights,
    goodness_of_fit,
    has_full_weights,
    stack,
    stack_working,
)
from dlong.numerics.arrays import Floats
from dlong.numerics.linalg import block_diagonal, first_dependent, transposed

#: In standard errors.
_TOLERATED_BIAS = 0.3
_BIASED = (
    "The subjects' scores are skewed, and weights that are estimated from them bias the curves by a sizeable part of "
    'their standard errors. Use `weighting="working"`.'
)


class Smoothing(NamedTuple):
    """How the curves were made. Tests use the coefficients and the covariance without the penalty."""

    basis: Basis
    weighting: str
    rank: int
    penalty: float
    edf: float
    goodness_of_fit: GoodnessOfFit
    unpenalised: Floats
    unpenalised_covariance: Floats


def parameters(design: Design, basis: Basis) -> tuple[Parameter, ...]:
    """Each curve's B-spline coefficients, and then the constant ones."""
    curves = [Parameter(CURVES, f"{name}[{k}]") for name in design.names("varying") for k in range(basis.size)]
    return (*curves, *parameters_of(design, "mean"))


def fit(runner: Runner, means: Mapping[str, float], edges: Sequence[float], options: ScmOptions) -> Estimate:
    """The curves, with their `Smoothing` as the estimate's details."""
    basis = Basis(tuple(edges), options.degree, options.smoothness)
    correlation = "independence" if options.weighting == "working" else options.correlation
    setting = options.family, correlation, basis.edges, basis.degree, options.clock or NUMBERS
    overview = take_overview(runner, Problem(runner.design, *setting), means, not isinstance(options.blocks, int))
    problem = overview.problem
    constraints = _constraints(overview, basis)
    solved = solve(runner, overview, options.correction)

    constants = len(runner.design.columns["mean"])
    roughness = block_diagonal(np.kron(np.eye(problem.varying), basis.roughness()), np.zeros((0, constants)))

    def combine(stacked: Stacked) -> tuple[Combination, float]:
        combination = Combination(stacked, roughness, problem.varying * basis.straight + constants)
        penalty = combination.choose(options.penalty) if isinstance(options.penalty, str) else options.penalty
        return combination, penalty

    weighting, notes = choose_weighting(solved, options.weighting)
    combination, penalty = combine(stack(solved, constraints, weighting))
    smooth, rough = combination.at(penalty), combination.at(0.0)
    is_biased = problem.blocks > 1 and _relative_bias(smooth, problem.varying, basis.size) > _TOLERATED_BIAS
    if options.weighting == "working" or (is_biased and options.weighting == "auto"):
        weighting = "working"
    elif is_biased:
        notes.append(_BIASED)
    sums = None
    if weighting == "working" or (problem.blocks > 1 and has_full_weights(solved)):
        theta, request = np.array(constraints) @ rough.values, overview.request | {"correlation": correlation}
        sums = runner.reduce(moments, **request, theta=theta, duals=None, joint=True)
        check_finite(*sums.values())
    if sums and weighting == "working":
        combination, penalty = combine(stack_working(solved, constraints, rough.values, sums))
        slopes = sums["slope"][:, : len(problem.owners)]
        information = np.sum(transposed(np.array(constraints)) @ slopes @ constraints, axis=0)
        weights: Fixed | Estimated = Fixed(rough.values, combination.at(0.0).covariance, information)
    else:
        weights = estimated_weights(solved, constraints, weighting, rough.values)
        notes += [] if solved.failure else far_from_working(solved, np.array(constraints), basis, rough.values)

    notes += _shape_warnings(problem, basis)
    rank = sum(map(len, overview.free)) if weighting == "working" else sum(solved.ranks)
    test = goodness_of_fit(solved, constraints, sums)

    def report(covariance: Floats | None) -> Estimate:
        smooth, rough = combination.at(penalty, covariance), combination.at(0.0, covariance)
        made = (replace(basis, clock=problem.clock), weighting, rank, penalty, smooth.edf)
        details = Smoothing(*made, test, *solved.in_units(*rough[:2], basis.size))
        found = parameters(runner.design, basis), *solved.in_units(*smooth[:2], basis.size), details
        return solved.estimate(*found, *notes, is_corrected=covariance is not None, is_weighed=weighting != "working")

    return corrected(runner, solved, np.array(constraints), weights, report, basis.size)


def _relative_bias(joined: Joined, curves: int, size: int) -> float:
    """The greatest of any curve, on average over time and in pointwise standard errors."""
    shares = joined.bias / np.sqrt(np.diag(joined.covariance))
    return float(np.abs(shares[: curves * size].reshape(curves, size).mean(axis=1)).max())


def _shape_warnings(problem: Problem, basis: Basis) -> Iterator[str]:
    if problem.blocks > 1 and basis.degree <= basis.smoothness:
        yield "Straight pieces whose slopes match make one straight line. For a broken one, use `smoothness=0`."
    design = problem.design
    factors = [
        c.term for c in design.columns["varying"] if len(c.factors) == 1 and str(c.factors[0][0]) in design.levels
    ]
    if factors and any(not column.factors for column in design.columns["mean"]):
        yield (
            f"The intercept is constant, so the first level of `{factors[0]}` has no curve and is taken to be flat in "
            'time. For a curve for every level, write `0 +` in the formula too, as in "y ~ 0 + age".'
        )


def _constraints(overview: Overview, basis: Basis) -> list[Floats]:
    """Each block's R, with `theta = R phi`."""
    problem = overview.problem
    curves, constants = np.eye(problem.varying), np.eye(len(problem.design.columns["mean"]))
    constraints = [block_diagonal(np.kron(curves, piece), constants) for piece in basis.pieces]
    if any(len(free) < len(problem.owners) for free in overview.free):
        gram = sum(R.T @ slope @ R for R, slope in zip(constraints, overview.slopes, strict=True))
        if found := first_dependent(np.asarray(gram), 1e-10):
            raise redundant_constant_error(parameters(problem.design, basis)[found[0]].term)
    return constraints
