"""`blb` in a study for the models that solve the Gaussian score equations: each replicate is one Newton step."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dlong.components.axes import Axes
from dlong.components.contracts import Given, Sizes
from dlong.components.estimate import Estimate, mean_in_units
from dlong.components.gaussian import leverages, steps
from dlong.components.gaussian.equations import Equations, Parameters
from dlong.components.gaussian.scores import subject_scores
from dlong.components.overview import outcome_centre
from dlong.engine.steps import Locality, Runner, SubsetRunner, site_step
from dlong.engine.summary import Summary
from dlong.formula.design import Design
from dlong.kinds import Kinds, numbers
from dlong.numerics.arrays import Floats
from dlong.numerics.covariance import Structure
from dlong.numerics.linalg import inverse, is_definite, pseudo_inverse
from dlong.resampling import at_sites
from dlong.resampling.contracts import scores_contract
from dlong.resampling.refits import Refitter


class GaussianRefitter(Refitter):
    """With a formula for the within-subject variance, or with a constant one."""

    @staticmethod
    def without_scores(model: Any) -> None:
        return None

    @staticmethod
    def moves(
        model: Any, runner: Runner, means: Mapping[str, float], full: Estimate, ask: Callable[..., Summary]
    ) -> Floats:
        equations, point = _on_centred_axes(runner, means, full)
        sums = ask(resampled_scores, axes=equations.axes, blocks=equations.structure.sizes, **point._asdict())
        regular = full.converged and not full.at_boundary.any() and is_definite(sums["hessian"], 1e-12)
        changes = sums["scores"] @ (inverse(sums["hessian"]) if regular else pseudo_inverse(sums["information"]))
        moves = changes @ equations.in_units(point)[1].T
        if "variance" in runner.design.columns:
            return moves
        p = len(point.beta)  # the residual variance comes last, and is no logarithm
        return np.concatenate([np.delete(moves, p, axis=2), full.values[-1] * np.expm1(moves[..., [p]])], axis=2)


@site_step("blb-scores")
def resampled_scores(runner: SubsetRunner, site: Locality, **given: Any) -> Summary:
    """The replicates' scores, with the equations' derivatives."""
    moved, point = at_sites.resampled_scores(runner, site, subject_scores, given)
    sums = runner.reduce(steps.equations, **point, working_tau=point["tau"], working_sigma=point["sigma"])
    hessian, tau = sums["hessian"].copy(), slice(len(point["beta"]), len(point["beta"]) + len(point["tau"]))
    hessian[tau, tau] -= sums["excess"]
    return moved + Summary(information=sums["information"], hessian=hessian)


def _gives(design: Design, given: Given) -> Kinds:
    return dict.fromkeys(["information", "hessian"], numbers(*[Sizes.of(design).parameters] * 2))


#: Those of the equations, of their corrected sandwich, and of their replicates.
CONTRACTS = (
    steps.CONTRACT,
    leverages.CONTRACT,
    scores_contract(resampled_scores, steps.CONTRACT._replace(takes=steps.point_takes(*steps.POINT), gives=_gives)),
)


def _on_centred_axes(runner: Runner, means: Mapping[str, float], full: Estimate) -> tuple[Equations, Parameters]:
    """The Gaussian score equations, which both models solve, and the estimate as their point."""
    design, structure = runner.design, Structure(runner.design.block_sizes("random"))
    mean = Axes.centred(design.columns["mean"], means, outcome_centre(design, means))
    random, variance = Axes.centred(design.columns["random"], means), Axes(np.zeros(1), np.eye(1), 0)
    tau = np.log(full.values[full.positions("residual")])
    if "variance" in design.columns:
        variance = Axes.centred(design.columns["variance"], means)
        tau = np.linalg.solve(variance.matrix, full.values[full.positions("variance")])
    origin, slope = mean_in_units(np.zeros(len(design.columns["mean"])), mean)
    beta = np.linalg.solve(slope, full.values[full.positions("mean")] - origin)
    factor = np.linalg.solve(random.matrix, full.random_factor)
    return Equations(runner, mean, random, variance, structure), Parameters(
        beta, tau, structure.vector(factor @ factor.T)
    )
