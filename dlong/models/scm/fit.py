"""SCM: summarise each block of time by QIF, and combine the summaries into smooth curves."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dlong.data.times import NUMBERS
from dlong.engine.scan import freeze, freeze_with_span
from dlong.engine.steps import Runner
from dlong.errors import DlongError
from dlong.formula.design import Design
from dlong.models.estimate import Estimate, labels_of
from dlong.models.qif.blocks import solve
from dlong.models.qif.fit import Misfit
from dlong.models.qif.overview import Overview, redundant_constant_error, take_overview
from dlong.models.qif.problem import Problem
from dlong.models.scm.basis import Basis
from dlong.models.scm.combination import Combination
from dlong.models.scm.stacking import choose_weighting, misfit, stack
from dlong.numerics.arrays import Floats
from dlong.numerics.linalg import block_diagonal, first_dependent


class Smoothing(NamedTuple):
    """How the curves were made. Tests use the coefficients and the covariance without the penalty."""

    basis: Basis
    weighting: str
    rank: int
    penalty: float
    edf: float
    misfit: Misfit
    unpenalised: Floats
    unpenalised_covariance: Floats


def labels(design: Design, basis: Basis) -> tuple[tuple[str, str], ...]:
    """Each curve's B-spline coefficients, and then the constant ones."""
    curves = [("varying", f"{name}[{k}]") for name in design.names("varying") for k in range(basis.size)]
    return (*curves, *labels_of(design, "mean"))


def fit(runner: Runner, options: Mapping[str, Any]) -> tuple[Estimate, Smoothing]:
    """The scan is part of it, since that finds the times which a number of blocks divides."""
    given = not isinstance(options["blocks"], int)
    means, edges = (freeze(runner), options["blocks"]) if given else _equal_blocks(runner, options["blocks"])
    basis = Basis(tuple(edges), options["degree"], options["smoothness"])
    problem = Problem(
        runner.design, options["family"], options["correlation"], basis.edges, basis.degree, options["clock"] or NUMBERS
    )
    overview = take_overview(runner, problem, means, given)
    constraints = _constraints(overview, basis)
    solved = solve(runner, overview)

    weighting, notes = choose_weighting(solved, options["weighting"])
    constants = len(runner.design.columns["mean"])
    roughness = block_diagonal(np.kron(np.eye(problem.varying), basis.roughness()), np.zeros((0, constants)))
    unpenalised = problem.varying * basis.straight + constants
    combination = Combination(stack(solved, constraints, weighting), roughness, unpenalised)
    penalty = combination.choose(options["penalty"]) if isinstance(options["penalty"], str) else options["penalty"]
    smooth, rough = combination.at(penalty), combination.at(0.0)
    if problem.blocks > 1 and basis.degree <= basis.smoothness:
        notes.append("Straight pieces whose slopes match make one straight line. For a broken one, use `smoothness=0`.")
    estimate = solved.estimate(labels(runner.design, basis), *solved.in_units(*smooth[:2], basis.size), *notes)
    made = (replace(basis, clock=overview.problem.clock), weighting, sum(solved.ranks), penalty, smooth.edf)
    return estimate, Smoothing(*made, misfit(solved, constraints), *solved.in_units(*rough[:2], basis.size))


def _equal_blocks(runner: Runner, count: int) -> tuple[Mapping[str, float], list[float]]:
    means, (first, last) = freeze_with_span(runner)
    with np.errstate(all="ignore"):
        edges = np.linspace(first, last, count + 1)
        if not (np.diff(edges) > 0).all():
            time = runner.design.specification.time
            raise DlongError(f"There are too few distinct times for a curve: `{time}` does not vary, or hardly.")
    return means, edges.tolist()


def _constraints(overview: Overview, basis: Basis) -> list[Floats]:
    """Each block's R, with `theta = R phi`."""
    problem = overview.problem
    curves, constants = np.eye(problem.varying), np.eye(len(problem.design.columns["mean"]))
    constraints = [block_diagonal(np.kron(curves, piece), constants) for piece in basis.pieces]
    if any(len(free) < len(problem.owners) for free in overview.free):
        gram = sum(R.T @ slope @ R for R, slope in zip(constraints, overview.slopes, strict=True))
        if found := first_dependent(np.asarray(gram), 1e-10):
            raise redundant_constant_error(labels(problem.design, basis)[found[0]][1])
    return constraints
