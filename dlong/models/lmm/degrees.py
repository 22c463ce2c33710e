"""The degrees of freedom of the mean's coefficients, from the sums that the criterion already has.

With the residual variance `s`, their covariance is `s S^-1`. `gain` is the user's coefficients' derivative in whitened
ones, for which S is the identity, times the root of s. So that covariance is `gain gain'`.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from dlong.components.overview import Overview
from dlong.engine.steps import Runner
from dlong.inference.degrees import KenwardRoger, Satterthwaite, spread_of
from dlong.models.lmm import steps
from dlong.models.lmm.criterion import Profile
from dlong.numerics.arrays import Floats
from dlong.numerics.boundary import along_boundary
from dlong.numerics.covariance import Structure
from dlong.numerics.linalg import square_root, symmetric
from dlong.numerics.newton import Solution


def satterthwaite(
    structure: Structure, solution: Solution[Any], profile: Profile, degrees: float, gain: Floats
) -> Satterthwaite:
    """By the observed information, as in lmerTest. A singular covariance of the effects keeps its rank.

    Given the point, the logarithm of s has the variance 2 / degrees around its profiled value.
    """
    identity, (along, hessian) = np.eye(len(gain)), along_boundary(structure, solution)
    log_variance = -profile.slopes @ profile.residual @ profile.residual / profile.squares
    slopes = _whitened(profile.slopes, profile) + log_variance[:, None, None] * identity
    slopes = np.tensordot(along @ spread_of(hessian), slopes, (0, 0))
    return Satterthwaite(gain @ np.array([*slopes, np.sqrt(2 / degrees) * identity]) @ gain.T)


def kenward_roger(
    runner: Runner, overview: Overview, theta: Floats, profile: Profile, degrees: float, gain: Floats
) -> tuple[Floats, KenwardRoger]:
    """The adjusted covariance and its rule, in one round. The information is REML's expected one, as in pbkrtest.

    V is linear in theta and in a factor of the whole of it. That factor comes last, and adjusts nothing.
    """
    structure, identity, k = overview.structure, np.eye(len(gain)), len(theta)
    factor = overview.directions @ square_root(structure.matrix(theta))
    sums = runner.reduce(
        steps.second_order, **overview.parameters, factor=factor, directions=overview.directions, blocks=structure.sizes
    )
    P, Q = _whitened(profile.slopes, profile), _whitened(sums["BAB"], profile)
    excess = Q - P[:, None] @ P
    information = np.full((k + 1, k + 1), degrees)
    information[:k, :k] = structure.pair_traces(sums["AA"]) - np.einsum("klii->kl", Q + excess)
    information[k, :k] = information[:k, k] = structure.traces(sums["A"]) - np.einsum("kii->k", P)
    spread = spread_of(symmetric(information) / 2)
    adjusted = identity + 2 * symmetric(np.tensordot(spread[:k] @ spread[:k].T, excess, 2))
    slopes = np.tensordot(spread, np.array([*P, identity]), (0, 0))
    return gain @ adjusted @ gain.T, KenwardRoger(gain @ slopes @ gain.T, gain @ gain.T)


def _whitened(products: Floats, profile: Profile) -> Floats:
    """Matrices in the columns and the outcome, for the whitened columns alone."""
    return profile.root.T @ products[..., :-1, :-1] @ profile.root
