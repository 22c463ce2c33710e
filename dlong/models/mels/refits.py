"""The location-scale model's part in resampling."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np

from dlong.components.estimate import Estimate
from dlong.engine.local import LocalRunner
from dlong.engine.partition import Partition
from dlong.engine.steps import Locality, Runner, SubsetRunner, site_step
from dlong.engine.summary import Summary
from dlong.errors import DlongError
from dlong.models.mels import fastregls, fit, steps
from dlong.models.mels.likelihood import derivatives
from dlong.models.mels.optimum import Optimum
from dlong.models.mels.setting import Setting, set_up
from dlong.models.mels.space import Space
from dlong.numerics.arrays import Bools, Floats
from dlong.numerics.newton import ROUGH
from dlong.resampling import at_sites
from dlong.resampling.contracts import scores_contract
from dlong.resampling.refits import Refitter, Truth, normal_draws


class MelsRefitter(Refitter):
    """Replicates keep the subset's axes. Whatever is not plain sailing is left to the ordinary fit."""

    @staticmethod
    def check(model: Any, runner: Runner, means: Mapping[str, float]) -> None:
        set_up(runner, means, model)

    @staticmethod
    def without_scores(model: Any) -> str | None:
        return None if model.method == "ml" else "FastRegLS"

    @staticmethod
    def moves(
        model: Any, runner: Runner, means: Mapping[str, float], full: Estimate, ask: Callable[..., Summary]
    ) -> Floats:
        """What lies on a boundary gets no interval, since a step along the boundary cannot leave it."""
        space = Space.around(full, runner.design, means, model)
        point = space.point(space.from_units(full.values))
        found = derivatives(space, point, partial(ask, resampled_scores), full.sample.rows / full.sample.subjects)
        optimum = Optimum(space, point, space.singular_blocks(point))
        moves = found.summary["scores"] @ found.to_step @ optimum.response(found, 0 * point).bread.T
        return np.where(full.at_boundary, np.nan, moves)

    def refit(self, partition: Partition, near: Floats) -> tuple[Floats, Bools]:
        runner, setting, weights = (
            LocalRunner(partition, self.subset.design),
            self._setting,
            partition.subject_weights(),
        )
        with contextlib.suppress(np.linalg.LinAlgError, DlongError):
            if self.subset.model.method == "fastregls":
                algorithm = fastregls.Algorithm(runner, setting, float(weights @ np.diff(partition.offsets)))
                outcome = algorithm.run(self.subset.model.iterations, weights.sum(), self._thetas)
                if algorithm.converged:
                    return fastregls.in_units(setting, outcome)[::3]
            else:
                start = setting.space.from_units(near)
                solution = fit.search(runner, setting, start, weights.sum(), self.subset.model.reml, ROUGH)
                optimum = Optimum(setting.space, solution.point, solution.singular)
                if not solution.failure and self._is_ordinary(optimum, near):
                    return setting.space.in_units(optimum.parameters)[0], optimum.at_boundary
        return super().refit(partition, near)

    def _is_ordinary(self, optimum: Optimum, near: Floats) -> bool:
        """A rough search cannot tell a log variance that has moved far from one that has no finite estimate."""
        own = self._setting.space
        moves = (optimum.point - own.point(own.from_units(near)))[own.slices[1].start : -len(own.cone)]
        return bool(np.abs(moves).max() < 1)

    @cached_property
    def _setting(self) -> Setting:
        partition, design, means, options = self.subset
        return set_up(LocalRunner(partition, design), means, options)

    @cached_property
    def _thetas(self) -> list[float]:
        (partition, design, _, options), sample = self.subset, self.own.sample
        algorithm = fastregls.Algorithm(LocalRunner(partition, design), self._setting, sample.weighted_rows)
        return algorithm.run(options.iterations, sample.weighted_subjects).thetas

    def draw(self, partition: Partition, truth: Truth, stream: np.random.Generator) -> Floats:
        """Normal effects, scales and errors."""
        beta, tau, alpha, scale = (
            truth.values[self.own.positions(p)] for p in ("mean", "variance", "between", "scale")
        )
        draws, errors = normal_draws(partition, len(truth.random_factor) + 1, stream)
        effects, log_variance = truth.cholesky @ draws[:-1], partition.product("variance", tau)
        log_variance += np.sqrt(scale[-1:].sum()) * draws[-1] + scale[:-1] @ effects[: len(scale[:-1])]
        Z = partition.product("random", np.eye(len(effects)))
        Z *= np.exp(partition.product("between", alpha) / 2) if len(alpha) else 1.0
        return partition.product("mean", beta) + np.sum(Z * effects, axis=0) + np.exp(log_variance / 2) * errors


@site_step("blb-mels-scores")
def resampled_scores(runner: SubsetRunner, site: Locality, **given: Any) -> Summary:
    """The replicates' scores, with the likelihood's derivatives."""
    moved, point = at_sites.resampled_scores(runner, site, steps.subject_scores, given)
    return moved + runner.reduce(steps.likelihood, **point)


CONTRACT = scores_contract(resampled_scores, steps.LIKELIHOOD_CONTRACT)
