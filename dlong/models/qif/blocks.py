"""Solving all blocks' equations, which advance in the same rounds."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dlong.components.estimate import Estimate, mean_in_units
from dlong.components.parameters import Parameter
from dlong.components.screen import CrossProducts, Screen
from dlong.engine.steps import Runner
from dlong.models.qif import diagnosis, steps
from dlong.models.qif.overview import Overview
from dlong.models.qif.search import Linearised, Search, SeparationError
from dlong.models.qif.weighting import DegenerateMomentsError
from dlong.numerics.arrays import Floats
from dlong.numerics.linalg import symmetric

MAX_ROUNDS = 100
_NEAR = 0.05  # standard errors: after so short a step, the next round may well be the last
#: A leverage is high above both of these.
_HIGH_LEVERAGE, _TIMES_THE_MEAN = 0.01, 3
_OUTLYING_SHARE = 0.1
_BY_BLOCK = ("score", "slope", "spread", "response", "curvature")


@dataclass(frozen=True)
class Solved:
    """Each block's whitened moments near its estimate, and the spread of all of them together."""

    overview: Overview
    blocks: list[Linearised]
    spread: Floats
    skew: Floats  # as `steps.leverages` gives it
    has_outliers: bool  # whether subjects of high leverage hold a sizeable share of a first moment's variance
    independent: list[tuple[Floats, Floats]]  # as `Search.under_independence` gives them
    failure: str | None
    screen: Screen

    @property
    def ranks(self) -> list[int]:
        """How many of each block's moments are not redundant."""
        return [block.weighting.rank for block in self.blocks]

    def units(self, size: int = 1) -> tuple[Floats, Floats]:
        """The shift and matrix to the user's coefficients. Each curve has `size`, in a basis that adds up to one."""
        problem = self.overview.problem
        constants, matrix = mean_in_units(np.zeros(len(problem.design.predictor)), self.overview.axes)
        constants = np.append(np.repeat(constants[: problem.varying], size), constants[problem.varying :])
        return constants, problem.widened(matrix, np.ones(size))

    def in_units(self, values: Floats, covariance: Floats, size: int = 1) -> tuple[Floats, Floats]:
        """Coefficients and their covariance for the user."""
        constants, matrix = self.units(size)
        return constants + matrix @ values, symmetric(matrix @ covariance @ matrix.T)

    def estimate(
        self,
        parameters: tuple[Parameter, ...],
        values: Floats,
        covariance: Floats,
        details: Any,
        *notes: str,
        is_corrected: bool,
        is_weighed: bool = True,
    ) -> Estimate:
        """The estimate with these values in the user's units. It `is_weighed` unless it ignores the blocks' weights."""
        warnings = (
            *filter(None, [self.failure]),
            *diagnosis.cautions(self.overview, np.array(self.ranks), is_corrected, is_weighed),
            *notes,
        )
        sample, converged = self.overview.sample, not self.failure
        return Estimate(parameters, values, covariance, sample, converged=converged, warnings=warnings, details=details)


def solve(runner: Runner, overview: Overview, correction: str) -> Solved:
    """Run each block's search until all have ended in one round."""
    problem, linear = overview.problem, overview.problem.family == "gaussian"
    starts = zip(overview.scores, overview.slopes, overview.free, strict=True)
    searches = [Search(score, slope, free, problem) for score, slope, free in starts]
    joint = problem.blocks == 1 or (linear and problem.bases == 1)
    leverages, gram = None, overview.sample.weighted_rows * np.eye(len(problem.design.predictor))
    screen = Screen.of(correction, overview.sample, {"predictor": CrossProducts(gram, overview.axes)})
    for round_ in range(1, MAX_ROUNDS + 1):
        theta, duals = np.array([s.theta for s in searches]), np.array([s.dual for s in searches])
        sums = screen.reduce(
            runner.reduce,
            steps.moments,
            **overview.request,
            correlation=problem.correlation,
            theta=theta,
            duals=duals if duals.any() else None,
            joint=joint,
        )
        for block, search in enumerate(searches):
            with _explained(search, overview, block):
                search.advance({name: sums[name][block] for name in _BY_BLOCK if name in sums})
        if leverages is None and all(search.paused is not None for search in searches):
            leverages = _resume(runner, overview, searches)
        _tell(runner, searches)
        if joint and all(search.settled for search in searches):
            break
        near = all(search.abandoned or search.distance < _NEAR for search in searches)
        joint = problem.blocks == 1 or near or round_ + 1 == MAX_ROUNDS

    blocks = [search.linearised for search in searches if search.linearised]
    failed = next((block for block, search in enumerate(searches) if not search.converged), None)
    if failed is not None and (len(blocks) < len(searches) or not np.isfinite(sums["joint"]).all()):
        raise diagnosis.breakdown_error(overview, failed)
    failure = None if failed is None else diagnosis.no_root(overview, failed)
    assert leverages is not None
    spread = whitened(sums["joint"], [block.weighting.root for block in blocks])
    return Solved(
        overview, blocks, spread, *leverages, [search.under_independence() for search in searches], failure, screen
    )


def _tell(runner: Runner, searches: list[Search]) -> None:
    """Half of the blocks' quadratic forms, and the longest step. Both are unknown while any block is scoring."""
    if len(found := [own.linearised.remainder for own in searches if own.linearised]) == len(searches):
        lengths = [0.0 if own.abandoned else own.distance for own in searches]
        runner.watch(sum(float(own @ own) for own in found) / 2 + sum(own**2 for own in lengths) / 2, max(lengths))


def _resume(runner: Runner, overview: Overview, searches: list[Search]) -> tuple[Floats, bool]:
    """One round for the subjects' leverages at the estimates under independence, unless nothing needs them.

    It gives `skew` and `has_outliers`.
    """
    roots, problem, m = [], overview.problem, len(searches[0].theta)
    for block, search in enumerate(searches):
        with _explained(search, overview, block):
            roots.append(search.whitener())
    ranks = np.array([[root[first:].any(axis=1).sum() for root in roots] for first in (0, m)])
    found: Mapping[str, Any] = {"trimmed": [None], "skew": np.zeros((1, len(roots[0])))}
    if problem.blocks > 1 or ranks[1].any():
        found = runner.reduce(
            steps.leverages,
            **overview.request,
            correlation=problem.correlation,
            theta=np.array([search.theta for search in searches]),
            roots=np.array(roots),
            high=np.maximum(_TIMES_THE_MEAN * ranks / overview.summary["lengths"][0], _HIGH_LEVERAGE),
        )
    for block, search in enumerate(searches):
        with _explained(search, overview, block):
            search.resume(found["trimmed"][block])
    lost = [0.0]
    for search, root, trimmed in zip(searches, roots, found["trimmed"], strict=True):
        if search.paused is not None and trimmed is not None:
            lost.append(np.linalg.eigvalsh(symmetric(root @ search.paused["spread"] @ root.T - trimmed)[:m, :m])[-1])
    return found["skew"], bool(max(lost) > _OUTLYING_SHARE)


@contextlib.contextmanager
def _explained(search: Search, overview: Overview, block: int) -> Iterator[None]:
    try:
        yield
    except SeparationError as error:
        raise diagnosis.separation_error(overview, block, error.direction) from None
    except DegenerateMomentsError as error:
        raise diagnosis.degenerate_error(overview, block, error.direction, error.first) from None
    except np.linalg.LinAlgError:
        raise diagnosis.breakdown_error(overview, block) from None
    if search.linearised and search.linearised.weighting.rank >= overview.summary["present"][block]:
        raise diagnosis.few_subjects_error(overview, block)


def whitened(joint: Floats, roots: list[Floats]) -> Floats:
    """`F V F'`, where F has the roots along its diagonal."""
    for _ in range(2):
        joint = np.vstack([root @ rows for root, rows in zip(roots, np.split(joint, len(roots)), strict=True)]).T
    return symmetric(joint)
