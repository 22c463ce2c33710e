"""The corrected sandwich of one block or several: a one-step jackknife, in one round. docs/qif.md has its equations."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dlong.components.estimate import Estimate
from dlong.components.screen import FOR_A_COEFFICIENT, IN_A_CELL
from dlong.engine.steps import Runner
from dlong.engine.summary import all_finite
from dlong.inference import sandwich
from dlong.inference.anchors import Anchors
from dlong.inference.degrees import Jackknife
from dlong.models.qif import deletions
from dlong.models.qif.blocks import Solved
from dlong.numerics.arrays import Floats
from dlong.numerics.linalg import block_diagonal, inverse_root, is_definite, transposed


class Enough(NamedTuple):
    """With so many subjects, the correction is about 0.5% of a standard error."""

    for_a_moment: int
    in_a_cell: int


#: Estimated weights need more than leverage alone does. Several blocks need fewer, since their plain covariance has the
#: part of the correction that the mean leverage gives.
_FIXED, _ESTIMATED, _SEVERAL = Enough(FOR_A_COEFFICIENT, IN_A_CELL), Enough(400, 400), Enough(50, 200)


class Fixed(NamedTuple):
    """GEE under independence at `phi`, whose plain sandwich is `covariance`."""

    phi: Floats
    covariance: Floats
    information: Floats


class Estimated(NamedTuple):
    """Weights from the residuals. `gains` take each block's theta to phi, with any factor for the weights among blocks.

    With `phi`, that is what the blocks' own weights make of them. `between` is a subject's mean leverage on the
    weights that join the blocks.
    """

    gains: Floats
    phi: Floats | None = None
    between: float = 0.0


def corrected(
    runner: Runner,
    solved: Solved,
    constraints: Floats,
    weights: Fixed | Estimated,
    report: Callable[[Floats | None], Estimate],
    size: int = 1,
) -> Estimate:
    """The estimate with the sandwich and the tests that the option `correction` asks for.

    Block j has `theta = constraints[j] @ phi`, and each curve has `size` of phi's entries. `report` gives the estimate
    from phi's corrected covariance, or with the plain one from None.
    """
    plain = report(None)
    if solved.screen.correction == "none":
        return plain
    screens = _screens(solved, isinstance(weights, Fixed))
    information = weights.information if isinstance(weights, Fixed) else _information(solved, constraints)
    if solved.failure or screens is None or not is_definite(information, 1e-13):
        return sandwich.with_constant_degrees(plain)

    whitener = inverse_root(information)
    influence, identity = solved.units(size)[1] @ whitener, np.eye(solved.overview.problem.varying)
    varying = runner.design.columns.get("varying", ())
    chosen = [identity[[own.term == term for own in varying]] for term in dict.fromkeys(own.term for own in varying)]
    chosen += [row[None] for own in chosen if len(own) > 1 for row in own]
    hypotheses = [np.kron(own, shape) for own in chosen for shape in (np.eye(size), np.diff(np.eye(size), axis=0))]
    anchors = Anchors.of(runner.design, plain, hypotheses)  # that a curve is zero, and that it is constant
    request = solved.overview.request | {"constraints": constraints @ whitener, "screens": screens}
    request |= anchors.request(plain, influence)
    if isinstance(weights, Fixed):
        sums, covariance = (
            runner.reduce(deletions.shares, **request, theta=constraints @ weights.phi),
            weights.covariance,
        )
    else:
        own, covariance = _weights_request(solved, constraints, weights, whitener)
        sums = runner.reduce(deletions.deletions, **request, **own)
    if not all_finite(sums):
        return sandwich.with_constant_degrees(plain)

    subjects = plain.sample.copies
    covariance = (1 - 1 / subjects) * (covariance + sandwich.sandwich(whitener, sums["added_products"]))
    estimate = sandwich.with_rules(
        report(covariance), runner.design, anchors.rules(plain, influence, sums, bool(screens))
    )
    leverage = savings = np.zeros_like(whitener)
    if isinstance(weights, Estimated):
        leverage = sums["weight_leverage"] + weights.between * np.eye(len(whitener))
        savings = leverage if len(constraints) > 1 else _savings(solved, constraints[0] @ whitener)
    return _with_jackknife_degrees(estimate, influence, leverage, savings)


def _screens(solved: Solved, is_fixed: bool) -> dict[str, Floats] | None:
    """Whom the correction is for: None if it cannot matter, or else what `screen.influential` takes."""
    overview = solved.overview
    problem, screen = overview.problem, solved.screen
    subjects = np.maximum(overview.summary["present"], overview.summary["lengths"][0])
    enough = _SEVERAL if problem.blocks > 1 else _FIXED if is_fixed else _ESTIMATED
    if (subjects < enough.for_a_moment * np.array(solved.ranks)).any() or (
        enough is _ESTIMATED and solved.has_outliers
    ):
        return {}
    return None if screen.is_passed(enough.in_a_cell * overview.sample.copies / subjects.min()) else screen.axes


def _information(solved: Solved, constraints: Floats) -> Floats:
    """That of phi under independence."""
    return np.sum(transposed(constraints) @ np.array([b.information for b in solved.blocks]) @ constraints, axis=0)


def _weights_request(
    solved: Solved, constraints: Floats, weights: Estimated, whitener: Floats
) -> tuple[dict[str, Any], Floats]:
    """The parameters that `deletions` has beside those of `shares`, and the covariance to which its sums add."""
    blocks, m = solved.blocks, constraints.shape[1]
    size = solved.overview.problem.bases * m
    shapes = {"roots": (size, size), "slopes": (size, m), "remainders": (size,)}
    found = {name: np.zeros((len(blocks), *shape)) for name, shape in shapes.items()}
    for j, (block, free) in enumerate(zip(blocks, solved.overview.free, strict=True)):
        rows = np.r_[: len(free), m : m + len(block.slope) - len(free)]  # the second moments begin at m
        found["roots"][j, rows], found["slopes"][j, rows] = block.weighting.root, block.slope
        found["remainders"][j, rows] = block.remainder
    theta, feedback = np.array([block.theta for block in blocks]), np.array([block.feedback for block in blocks])
    steps = [own @ np.linalg.pinv(block.slope * own.any(axis=1)) for own, block in zip(feedback, blocks, strict=True)]
    covariance = sandwich.sandwich(np.hstack(list(weights.gains)) @ block_diagonal(*steps), solved.spread)
    gaps = None
    if weights.phi is not None:
        parts = zip(blocks, constraints @ weights.phi, strict=True)
        gaps = np.array([np.linalg.lstsq(b.slope, b.target - b.slope @ joined, 1e-10)[0] for b, joined in parts])
    more = {"correlation": solved.overview.problem.correlation, "theta": theta, "feedback": feedback, "gaps": gaps}
    return {**found, **more, "gains": np.linalg.solve(whitener, weights.gains)}, covariance


def _savings(solved: Solved, axes: Floats) -> Floats:
    """The share of the variance under independence that one block's weights seem to save, on these axes of theta."""
    back = np.linalg.inv(axes)
    weighed = sandwich.sandwich(back @ np.linalg.pinv(solved.blocks[0].slope), solved.spread)
    values, vectors = np.linalg.eigh(sandwich.sandwich(back, solved.independent[0][1]))
    left, vectors = np.linalg.eigh(sandwich.sandwich(vectors / np.sqrt(values) @ vectors.T, weighed))
    return vectors * np.maximum(1 - left, 0.0) @ vectors.T


def _with_jackknife_degrees(estimate: Estimate, influence: Floats, leverage: Floats, savings: Floats) -> Estimate:
    degrees = dict(estimate.degrees)
    for name, rule in estimate.degrees.items():
        rows, subjects = influence[estimate.coefficients(name)], np.array(estimate.sample.copies)
        own = sandwich.sandwich(rows, leverage), sandwich.sandwich(rows, savings)
        degrees[name] = Jackknife(**vars(rule), weight_leverage=own[0], savings=own[1], subjects=subjects)
    return replace(estimate, degrees=degrees)
