"""The first round of a mixed model: check that it can be estimated, choose axes, and find starting values."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dlong.components import checks
from dlong.components.axes import Axes
from dlong.components.estimate import Sample
from dlong.components.screen import CrossProducts, Screen
from dlong.engine.margins import keep_margins
from dlong.engine.steps import Runner, Step
from dlong.engine.summary import Summary
from dlong.errors import DlongError
from dlong.formula.design import Design
from dlong.numerics.arrays import Floats
from dlong.numerics.covariance import Structure
from dlong.numerics.linalg import inverse, inverse_root, unit_diagonal

# A cross-product matrix with a smaller eigenvalue than this has lost digits that matter, and the round is repeated
# with whitened columns. The random effects' bound is stricter, since the start uses their fourth moments.
_LEAST_EIGENVALUE = {"mean": 1e-5, "random": 1e-3}
_MAX_ROUNDS = 4


@dataclass(frozen=True)
class Overview:
    """What the first round shows. Coefficients and variances are on the internal axes."""

    parameters: Mapping[str, Any]  # the last request's, which name the projections
    summary: Summary
    sample: Sample
    mean: Axes  # of the mean's columns and the outcome
    random: Axes
    structure: Structure
    beta: Floats  # by least squares
    residual_variance: float
    directions: Floats  # a further transform of the random axes, in which `theta` is well scaled
    theta: Floats  # the entries of the random effects' covariance along `directions`, over the residual variance

    @property
    def gram(self) -> Floats:
        """The cross-products of the mean's columns and the outcome."""
        q = len(self.directions)
        return self.summary["between"][q:, q:] + self.summary["within"]

    def screen(self, correction: str, variance: Axes | None = None) -> Screen:
        """For a sandwich of the mean, and of any variance model on these axes, which are orthonormal over the rows."""
        parts = {"mean": CrossProducts(self.gram[:-1, :-1], self.mean)}
        if variance:
            parts["variance"] = CrossProducts(self.sample.weighted_rows * np.eye(len(variance.shift)), variance)
        return Screen.of(correction, self.sample, parts)


def take_overview(runner: Runner, step: Step, means: Mapping[str, float], **others: Any) -> Overview:
    """Run `step`, which gives `lmm.steps.describe`'s summary, on axes in which cross-products are accurate."""
    design = runner.design
    centre = outcome_centre(design, means)
    structure = Structure(design.block_sizes("random"))
    q = sum(structure.sizes)
    mean, random = (Axes.centred(design.columns["mean"], means, centre), Axes.centred(design.columns["random"], means))

    for attempt in range(_MAX_ROUNDS):
        parameters = {"mean_axes": mean.packed, "random_axes": random.packed, "centre": centre}
        summary = runner.reduce(step, **parameters, **others)
        random_gram, gram = summary["between"][:q, :q], summary["between"][q:, q:] + summary["within"]
        if attempt == 0:
            sums = (summary[name] for name in ("between", "within", "AA", "BB"))
            sample, first_gram = checks.check_sample(summary, centre, design, *sums), gram
            keep_margins(runner, summary, sample.weighted_rows)
            checks.check_columns(design, "mean", gram[:-1, :-1], mean, sample)
            checks.check_columns(design, "random", random_gram, random, sample)
        random_gram, whitened = structure.masked(random_gram), mean.then(rough_whitener(gram))
        checks.check_remainders(design, whitened, np.diag(first_gram), sample)
        if is_accurate(gram, "mean") and is_accurate(random_gram, "random"):
            break
        mean, random = whitened, random.then(rough_whitener(random_gram))
    else:
        raise DlongError("The mean model's columns and the outcome are too nearly collinear. Remove some terms.")

    beta = inverse(gram[:-1, :-1]) @ gram[:-1, -1]
    residual_variance = _residual_variance(summary, gram, sample, design)
    whitener = inverse_root(random_gram / sample.weighted_subjects)
    theta = _relative_covariance(
        summary, np.append(-beta, 1.0) / np.sqrt(residual_variance), whitener, structure, design
    )
    spread = inverse_root(inverse(theta + np.eye(q)))
    along = structure.vector(np.linalg.solve(spread, np.linalg.solve(spread, theta).T))
    return Overview(
        parameters, summary, sample, mean, random, structure, beta, residual_variance, whitener @ spread, along
    )


def outcome_centre(design: Design, means: Mapping[str, float]) -> float:
    """A rough mean of the outcome less the offsets."""
    specification = design.specification
    return means.get(str(specification.outcome), 0.0) - sum(means.get(str(o), 0.0) for o in specification.offsets)


def is_accurate(gram: Floats, part: str) -> bool:
    """Whether cross-products have kept the digits that matter."""
    return bool(np.linalg.eigvalsh(unit_diagonal(gram)[0])[0] > _LEAST_EIGENVALUE[part])


def rough_whitener(gram: Floats) -> Floats:
    """`inverse_root`, with a ridge that stands in for digits that are lost. The next round shows what it hid."""
    unit, scale = unit_diagonal(gram)
    return inverse_root(unit + 1e-14 * len(unit) * np.eye(len(unit))) / scale[:, None]


def _residual_variance(summary: Summary, gram: Floats, sample: Sample, design: Design) -> float:
    """The residual variance of the regression that gives each subject its own coefficients for Z."""
    whitener = inverse_root(gram)
    within = whitener.T @ summary["within"] @ whitener  # the outcome's column is now the least-squares residual
    shares, vectors = np.linalg.eigh(within[:-1, :-1])
    varying = shares > 1e-9
    squares = within[-1, -1] - np.sum((vectors.T @ within[:-1, -1])[varying] ** 2 / shares[varying])
    rows, unit = summary["within_rows"], whitener[-1, -1] ** -2
    if rows - varying.sum() < 0.5 * min(sample.weighted_rows / sample.rows, 1):
        return float(unit / sample.weighted_rows / 2)
    if squares <= 1e-12 * within[-1, -1] + 1e-22:
        raise checks.no_residual_error(design)
    return float(unit * squares / (rows - varying.sum()))


def _relative_covariance(
    summary: Summary, residual: Floats, whitener: Floats, structure: Structure, design: Design
) -> Floats:
    """A method-of-moments covariance of the effects on whitened axes, over the residual variance.

    Every subject counts alike, or one long series could pull the start to zero. For the same reason the result
    is kept well inside the cone: a likelihood can have a second, lower peak at the boundary.
    """
    q, to_axes = len(whitener), structure.congruence(whitener)
    normal = to_axes.T @ structure.pair_traces(summary["AA"]) @ to_axes
    noise = to_axes.T @ structure.traces(summary["A"])
    checks.check_identified(design, np.block([[normal, noise[:, None]], [noise, summary["inverse_sizes"]]]))
    products = np.einsum("i,iajb,j->ab", residual, summary["BB"].reshape(len(residual), q, -1, q), residual)
    values, vectors = structure.eigen(
        structure.matrix(inverse(normal) @ (to_axes.T @ structure.traces(products) - noise))
    )
    return (vectors * np.maximum(np.abs(values), 0.1)) @ vectors.T
