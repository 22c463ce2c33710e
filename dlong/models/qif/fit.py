"""Plain QIF: one block, and no time basis."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dlong.components.estimate import Estimate
from dlong.components.parameters import parameters_of
from dlong.engine.steps import Runner
from dlong.models.qif import diagnosis
from dlong.models.qif.blocks import Solved, solve
from dlong.models.qif.correction import Estimated, Fixed, corrected
from dlong.models.qif.overview import Overview, take_overview
from dlong.models.qif.problem import Problem
from dlong.numerics.arrays import Floats


class GoodnessOfFit(NamedTuple):
    """`Q = N g'C^+ g` at the estimate, and by how much the rank of C exceeds the number of coefficients."""

    statistic: float
    df: int


def fit(runner: Runner, means: Mapping[str, float], family: str, correlation: str, correction: str) -> Estimate:
    """The root of `S'C^+ g`, whose plain covariance is `(S'C^+ S)^-1 / N`."""
    overview = take_overview(runner, Problem(runner.design, family, correlation), means, edges_given=False)
    solved, notes = _solve_or_simplify(runner, overview, correction)
    (block,) = solved.blocks
    gain, identity = np.linalg.pinv(block.slope), np.eye(len(block.theta))[None]
    beta, plain, df = gain @ block.target, gain @ solved.spread @ gain.T, block.weighting.rank - len(block.theta)
    test = GoodnessOfFit(float(block.remainder @ block.remainder) if df else 0.0, df)
    if df and not solved.failure:
        reference = solved.in_units(*solved.independent[0])
        notes += diagnosis.far_from_independence(overview, solved.in_units(beta, plain)[0], *reference, *test)

    def report(covariance: Floats | None) -> Estimate:
        found = solved.in_units(beta, plain if covariance is None else covariance)
        parameters = parameters_of(runner.design, "mean")
        return solved.estimate(parameters, *found, test, *notes, is_corrected=covariance is not None)

    is_fixed = len(block.slope) == len(beta)
    weights = Fixed(beta, plain, block.information) if is_fixed else Estimated(identity)
    return corrected(runner, solved, identity, weights, report)


def _solve_or_simplify(runner: Runner, overview: Overview, correction: str) -> tuple[Solved, list[str]]:
    """Where the subjects are too few to weigh the second moments, the fit goes without them, and says so."""
    if correction == "none" or overview.problem.bases == 1 or not diagnosis.has_few_subjects(overview):
        return solve(runner, overview, correction), []
    with contextlib.suppress(diagnosis.WeightsError):
        if not (solved := solve(runner, overview, correction)).failure:
            return solved, []
    simpler = replace(overview, problem=replace(overview.problem, correlation="independence"))
    return solve(runner, simpler, correction), [diagnosis.without_weights(overview)]
