"""The mixed model's part in resampling. Replicates share the subset's projections, and advance together."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dlong.components import estimate
from dlong.components.overview import Overview, take_overview
from dlong.engine.local import LocalRunner
from dlong.engine.steps import Runner
from dlong.formula.design import Design
from dlong.models.lmm import kernels, resamples, steps
from dlong.models.lmm.criterion import MANY, Profile, derivatives
from dlong.models.lmm.fit import report, search
from dlong.models.lmm.resamples import Resamples
from dlong.numerics.arrays import Floats, Ints
from dlong.numerics.batch_newton import Derivatives, minimise_many
from dlong.numerics.linalg import is_definite, square_root
from dlong.numerics.newton import ROUGH, Evaluation, minimise
from dlong.resampling.gaussian import GaussianRefitter
from dlong.resampling.refits import NOT_CONVERGED, Refits, Subset, Truth

_BATCH_ELEMENTS = 1_000_000
_SINGULAR = "The mean model cannot be estimated, as when none of a rare level's subjects is drawn"


class LmmRefitter(GaussianRefitter):
    """No replicate reads a row, but for one product with each subject's sums of squares."""

    def __init__(self, subset: Subset) -> None:
        runner, self._reml = LocalRunner(subset.partition, subset.design), subset.model.reml
        self._overview, solution = search(runner, subset.means, self._reml)
        self.subset, self.own = subset, report(runner, self._overview, solution, reml=self._reml)
        self._projections = runner.view(steps.PROJECTIONS, self._overview.parameters)
        self._theta, self._profile = solution.point, solution.last.detail

    @staticmethod
    def check(model: Any, runner: Runner, means: Mapping[str, float]) -> None:
        take_overview(runner, steps.overview, means)

    @staticmethod
    def batch_size(design: Design, subjects: int) -> int:
        sums = ((len(design.columns["mean"]) + 1) * len(design.columns["random"])) ** 2
        return min(max(_BATCH_ELEMENTS // (subjects + sums), 1), 1_000)

    def reweighted(self, weights: Floats) -> Refits:
        batch = resamples.reweighted(self.subset.partition, self._projections, self._overview.parameters, weights)
        return self._solve(batch, self._theta, self._profile.residual / np.sqrt(self._profile.squares))

    def simulated(self, truth: Truth, stream: np.random.Generator, count: int) -> Refits:
        """Exact, for a sample of the full size. The outcomes have mean zero and unit residual variance."""
        overview, p = self._overview, len(self._overview.beta)
        deviation = np.sqrt(truth.values[-1])
        factor = np.linalg.solve(overview.random.matrix, truth.random_factor / deviation)
        batch = resamples.simulated(self._projections, overview.summary, factor, self.subset.copies, stream, count)
        along = np.linalg.solve(overview.directions, factor)
        residual = np.eye(p + 1)[p] / np.sqrt(overview.sample.weighted_rows)
        values, boundary_counts, failures, _ = self._solve(batch, overview.structure.vector(along @ along.T), residual)

        scale = deviation / estimate.outcome_unit(overview.mean)
        origin = estimate.mean_in_units(np.zeros(p), overview.mean)[0]
        values = np.hstack([truth.values[:p] + scale * (values[:, :p] - origin), scale**2 * values[:, p:]])
        return Refits(values, boundary_counts, failures)

    def _solve(self, batch: Resamples, start: Floats, residual: Floats) -> Refits:
        """`residual` is (-beta, 1) at the start, over the root of its sum of squares."""
        overview, count = self._overview, len(batch.within)
        criteria = _Criteria(batch, overview, self._reml, residual, self._profile.root)
        q = len(overview.directions)
        longest = np.max(np.sum(np.einsum("ba,kbcs->kacs", overview.directions, batch.blocks[:, :q]) ** 2, axis=(1, 2)))
        points, last_steps, solved = minimise_many(
            criteria, np.tile(start, (count, 1)), overview.structure, 1 / longest
        )
        failures = Counter[str]()
        for k in np.flatnonzero(~solved).tolist():
            try:
                solution = minimise(criteria.one(k), start, overview.structure, self.subset.copies, ROUGH)
            except np.linalg.LinAlgError:
                failures[_SINGULAR] += 1
                continue
            points[k], last_steps[k], solved[k] = solution.point, solution.last_step, solution.failure is None
            failures[NOT_CONVERGED] += not solved[k]

        values = np.full((count, len(self.own.values)), np.nan)
        if solved.any():
            profile = Profile.of(criteria.products[solved], criteria.slopes[solved]).moved(last_steps[solved])
            values[solved] = self._in_units(profile, points[solved], batch.rows[solved])
        return Refits(values, np.zeros(values.shape[1], int), +failures)

    def _in_units(self, profile: Profile, points: Floats, rows: Floats) -> Floats:
        overview, structure = self._overview, self._overview.structure
        variance = (
            profile.squares / (rows - self._reml * len(overview.beta)) * estimate.outcome_unit(overview.mean) ** 2
        )
        factors = overview.random.then(overview.directions).matrix @ square_root(structure.matrix(points))
        random = structure.vector(factors @ factors.swapaxes(1, 2)) * variance[:, None]
        return np.column_stack([estimate.mean_in_units(-profile.residual[:, :-1], overview.mean)[0], random, variance])


class _Criteria:
    """`Criterion` for a batch of replicates. It keeps each one's latest products and their slopes."""

    def __init__(self, batch: Resamples, overview: Overview, reml: bool, residual: Floats, root: Floats) -> None:
        self._batch, self._overview, self._reml = batch, overview, reml
        count, width = batch.within.shape[:2]
        self.products = np.zeros((count, width, width))
        self.slopes = np.zeros((count, len(overview.structure), width, width))
        contrasts = [residual * np.sqrt(overview.sample.weighted_rows - reml * len(root))]
        if reml and overview.sample.weighted_subjects <= MANY * width:
            contrasts += list(np.pad(root.T, [(0, 0), (0, 1)]))
        self._contrasts = np.tile(contrasts, (count, 1, 1))

    def __call__(self, which: Ints, points: Floats) -> Derivatives:
        batch, structure, directions = self._batch, self._overview.structure, self._overview.directions
        roots, outcomes = (part[which] if len(part) > 1 else part for part in (batch.roots, batch.outcomes))
        factors, contrasts = directions @ square_root(structure.matrix(points)), self._contrasts[which]
        sums = {
            **steps.replicate_sums(batch.blocks, kernels.Replicates(roots, outcomes, factors, contrasts), directions),
            "within": batch.within[which],
            "rows": batch.rows[which],
            "subjects": self._overview.sample.weighted_subjects,
            "contrasts": contrasts,
        }
        # One singular matrix would stop the algebra of all, so it gets a stand-in.
        singular = ~is_definite(sums["within"] + sums["CC"], 1e-11)
        sums["within"][singular], sums["CC"][singular] = np.eye(contrasts.shape[2]), 0.0
        with np.errstate(all="ignore"):
            found, profile, following = derivatives(sums, structure, self._reml)
        found.value[singular] = np.nan
        self.products[which], self.slopes[which] = profile.products, profile.slopes
        self._contrasts[which[~singular]] = following[~singular, : contrasts.shape[1]]
        return found

    def one(self, k: int) -> Callable[[Floats], Evaluation[None] | None]:
        """One replicate's criterion, as `minimise` takes it."""

        def evaluate(theta: Floats) -> Evaluation[None] | None:
            value, gradient, hessian, information = (part[0] for part in self(np.array([k]), theta[None]))
            return Evaluation(float(value), gradient, hessian, information, None) if np.isfinite(value) else None

        return evaluate
